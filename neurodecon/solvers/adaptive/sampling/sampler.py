"""The Gibbs sampler of adaptive deconvolution. Each series has a chain of its own.

A round draws the background, the nuisance and the typical sizes, and then sweeps over the events.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from neurodecon.solvers.adaptive.sampling.background import (
    add_ongoing,
    apply_precision,
    draw_background,
    draw_nuisance,
    misfits,
    slide,
)
from neurodecon.solvers.adaptive.sampling.events import (
    Events,
    Pools,
    add_responses,
    clear_events,
    draw_pools,
    draw_typical,
    fill_odds,
    move_events,
    new_events,
    toggle_events,
)
from neurodecon.solvers.adaptive.sampling.prior import (
    ATYPICAL_SIZE,
    RATE_SHAPES,
    Backgrounds,
    Marks,
    Prior,
)
from neurodecon.solvers.adaptive.sampling.start import largest_size, merge_events
from neurodecon.solvers.adaptive.sampling.tally import (
    ONGOING,
    ROUNDS,
    SUPPORT,
    SUSTAINED_SIZE,
    tally_background,
    tally_events,
)
from neurodecon.solvers.compiled import inline, kernel

# In the first rounds the noise is as the Gaussian posterior has it, there is no ongoing activity,
# and events are made likelier. A chain loses events that it does not need far sooner than it finds
# those that it lacks.
_QUIET_ROUNDS, _EAGER_ROUNDS = 2, 3
_EAGER_COUNTS = np.array([3.0, 5.0, 0.0, 0.0])
_LEAST_FIRST_SIZE, _FIRST_SHARE_OF_LARGEST = 3.0, 0.85
# The warm-up goes on for three more rounds whenever the background's power falls by a fifth.
_WARM_UP_ROUNDS, _LONGEST_WARM_UP, _STILL_FALLING = 5, 25, 0.8
_OVERSHOOT = 0.6

# A series' score is its skew plus this much of the chain's support for its events.
SUPPORT_WEIGHT = 0.2
# Effort goes where it changes the answer: least to a series with a low score, whose chain will
# count for little, and most to one with faint events, which come and go.
_LOW_SCORE, _PROMISING_SCORE, _AMPLE_SUPPORT = 1.3, 2.0, 22.0
_FEW_ROUNDS, _ROUNDS, _DOUBTFUL_ROUNDS = 3, 11, 18
_SWEEPS, _DOUBTFUL_SWEEPS = 2, 8


class Hints(NamedTuple):
    """What the Gaussian posterior tells a chain, per series."""

    noise_row: np.ndarray
    noise_power: np.ndarray
    sign: np.ndarray  # of the events to start from
    skew: np.ndarray  # as it counts for the score


class _Model(NamedTuple):
    hrf: np.ndarray  # padded for `slide`
    backgrounds: Backgrounds
    marks: Marks
    pools: Pools
    jitter: np.ndarray  # these three are for `misfits` and `draw_background`
    taps_by_lag: np.ndarray
    penalty: np.ndarray
    log_counts: np.ndarray  # (eager, kind, count): the log of the count plus the rate's shape
    regressors: np.ndarray  # (k, scans)
    factors: np.ndarray
    positive: bool


class _Buffers(NamedTuple):
    residual: np.ndarray  # the series without its events and nuisance, with margins
    weighted: np.ndarray  # Σ⁻¹ times that
    taps: np.ndarray
    misfit: np.ndarray
    step: np.ndarray
    typical: np.ndarray  # the peak of a typical response, brief and sustained
    atypical: np.ndarray  # the spread of the others' peaks
    units: np.ndarray  # the same for one standard error


@inline
def _redraw_background(
    model: _Model, buffers: _Buffers, match: np.ndarray, turn: int, row: int, variance: float
) -> tuple[int, float]:
    """Draw the background's row, its noise variance and the nuisance; bring `match` up to date."""
    backgrounds, margin, hrf = model.backgrounds, model.marks.margin, model.hrf
    residual, weighted, misfit = buffers.residual, buffers.weighted, buffers.misfit
    n_scans = residual.size - 2 * margin
    if turn >= _QUIET_ROUNDS:
        misfits(model.taps_by_lag, residual, margin, n_scans, misfit)
        row = draw_background(misfit, model.penalty, model.jitter)
        variance = misfit[row] / np.random.chisquare(n_scans)
    taps, corner, lags = backgrounds.taps[row], backgrounds.corners[row], backgrounds.n_lags[row]
    apply_precision(taps, corner, lags, residual, margin, buffers.taps, weighted)
    noise, overshoot = np.sqrt(variance), _OVERSHOOT if turn else 0.0
    factor, step = model.factors[row], buffers.step
    draw_nuisance(model.regressors, factor, noise, overshoot, weighted, margin, step, residual)
    apply_precision(taps, corner, lags, residual, margin, buffers.taps, weighted)
    slide(hrf, hrf.size, weighted, margin - hrf.size, match, margin - hrf.size, n_scans + hrf.size)
    return row, variance


@inline
def _redraw_sizes(
    model: _Model,
    buffers: _Buffers,
    events: Events,
    row: int,
    variance: float,
    turn: int,
    sign: int,
) -> None:
    """Draw the typical sizes, and tabulate the odds of events under them."""
    marks, energy = model.marks, model.backgrounds.energy[row]
    typical, units = buffers.typical, buffers.units
    for kind in range(2):
        if turn == 0:
            duration = marks.reference if kind else 1
            units[kind] = marks.peaks[duration] * np.sqrt(variance / energy[duration])
            largest = largest_size(events, marks, duration, energy[duration], sign)
            size = max(_LEAST_FIRST_SIZE * units[kind], _FIRST_SHARE_OF_LARGEST * largest)
            typical[kind] = sign * size
            buffers.atypical[kind] = max(ATYPICAL_SIZE * units[kind], size)
        elif turn >= _QUIET_ROUNDS:
            gumbel, positive = model.pools.gumbel, model.positive
            typical[kind] = draw_typical(events, marks, gumbel, kind, units[kind], positive)
    fill_odds(events.odds, marks, energy, variance, typical, buffers.atypical)


@inline
def _sweep(
    model: _Model, events: Events, row: int, eager: bool, thorough: bool, warming: bool
) -> float:
    """Draw the events once, and return the support for them.

    Sustained events cost more to draw, so only a `thorough` sweep adds, drops or stretches them.
    """
    marks, pools, positive = model.marks, model.pools, model.positive
    overlap, priors = model.backgrounds.overlap[row], model.log_counts[int(eager)]
    band, support = model.hrf.size + model.backgrounds.n_lags[row] - 1, 0.0
    for sustained in range(1 + thorough):
        if sustained and warming:
            merge_events(events, marks, overlap, band, model.log_counts[0], positive)
        support += toggle_events(
            events, marks, pools, overlap, band, priors, sustained, positive, warming
        )
    move_events(events, marks, pools, overlap, band, priors, thorough, positive)
    return support


@kernel
def _run_chains(
    model: _Model,
    buffers: _Buffers,
    events: Events,
    data: np.ndarray,
    seeds: np.ndarray,
    hints: Hints,
    scans: np.ndarray,
    totals: np.ndarray,
) -> None:
    backgrounds, marks = model.backgrounds, model.marks
    for series in range(len(data)):
        np.random.seed(seeds[series])
        for t in range(data.shape[1]):
            buffers.residual[uint64(marks.margin + t)] = data[series, t]
        clear_events(events)
        row, variance = hints.noise_row[series], hints.noise_power[series]
        sums, total = scans[series], totals[series]
        warm_up, lowest, doubtful = _WARM_UP_ROUNDS, np.inf, False
        for turn in range(_LONGEST_WARM_UP + _DOUBTFUL_ROUNDS):
            row, variance = _redraw_background(model, buffers, events.match, turn, row, variance)
            _redraw_sizes(model, buffers, events, row, variance, turn, hints.sign[series])
            power = variance * (1 + backgrounds.ratio[row])
            if _QUIET_ROUNDS <= turn <= warm_up and power < _STILL_FALLING * lowest:
                warm_up, lowest = min(turn + 3, _LONGEST_WARM_UP), power
            kept = turn >= warm_up
            if kept:
                tally_background(backgrounds, row, variance, total)
            if kept and backgrounds.ratio[row] > 0:
                decay, scale = backgrounds.decay[row], backgrounds.variance[row]
                add_ongoing(events.match, marks.margin, model.hrf.size, decay, scale, sums[ONGOING])

            n_sweeps = _DOUBTFUL_SWEEPS if doubtful else _SWEEPS
            add_responses(events, marks, 1.0, buffers.residual)
            for sweep in range(n_sweeps):
                thorough = sweep == 0 or sweep == n_sweeps // 2
                support = _sweep(model, events, row, turn < _EAGER_ROUNDS, thorough, not kept)
                if kept:
                    total[SUPPORT] += thorough * support / 2
                    tally_events(events, marks, backgrounds.overlap[row], 1 / n_sweeps, sums, total)
            add_responses(events, marks, -1.0, buffers.residual)

            if kept:
                support = total[SUPPORT] / total[ROUNDS]
                score = hints.skew[series] + SUPPORT_WEIGHT * support
                doubtful = score > _PROMISING_SCORE and support < _AMPLE_SUPPORT
                needed = _ROUNDS if score > _LOW_SCORE else _FEW_ROUNDS
                if total[ROUNDS] >= (_DOUBTFUL_ROUNDS if doubtful else needed):
                    break


class Sampler:
    """Runs chains, on one thread, for a prior and an orthonormal (scans, k) nuisance."""

    def __init__(
        self, prior: Prior, nuisance: np.ndarray, factors: np.ndarray, positive: bool = False
    ) -> None:
        backgrounds, marks, n_scans = prior.backgrounds, prior.marks, len(nuisance)
        pools = draw_pools(tuple(marks.proposal), tuple(marks.kind))
        penalty = np.exp((backgrounds.log_determinant - 2 * backgrounds.log_prior) / n_scans)
        shapes = np.array([RATE_SHAPES, RATE_SHAPES + _EAGER_COUNTS])
        self._model = _Model(
            hrf=np.pad(prior.hrf, (0, -prior.hrf.size % 4)),
            backgrounds=backgrounds,
            marks=marks,
            pools=pools,
            jitter=np.exp(pools.gumbel * np.float32(-2 / n_scans)),
            taps_by_lag=np.ascontiguousarray(backgrounds.taps.T),
            penalty=penalty.astype(np.float32),
            log_counts=np.log(shapes[..., None] + np.arange(n_scans + 1)),
            regressors=np.ascontiguousarray(nuisance.T, np.float32),
            factors=factors,
            positive=bool(positive),
        )
        self._events = new_events(marks, n_scans)
        self._buffers = _Buffers(
            residual=np.zeros_like(self._events.match),
            weighted=np.zeros_like(self._events.match),
            taps=np.zeros(2 * backgrounds.taps.shape[1] + 4, np.float32),
            misfit=np.zeros(penalty.size, np.float32),
            step=np.zeros(nuisance.shape[1]),
            typical=np.zeros(2),
            atypical=np.zeros(2),
            units=np.zeros(2),
        )

    def means(
        self, data: np.ndarray, seeds: np.ndarray, hints: Hints
    ) -> tuple[np.ndarray, np.ndarray]:
        """Posterior means for float32 (series, scans) data of unit variance.

        Returns those per scan, (rows, series, scans), and those per series, (rows, series, 1).
        """
        scans = np.zeros((len(data), SUSTAINED_SIZE + 1, data.shape[1]), np.float32)
        totals = np.zeros((len(data), ROUNDS + 1))
        _run_chains(self._model, self._buffers, self._events, data, seeds, hints, scans, totals)
        sums = totals.T[..., None].astype(np.float32)
        return scans.swapaxes(0, 1) / sums[ROUNDS], sums / sums[ROUNDS]
