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
from neurodecon.solvers.adaptive.sampling.draws import Pools, draw_place, new_pools, seed_places
from neurodecon.solvers.adaptive.sampling.events import (
    Events,
    Odds,
    Rules,
    add_responses,
    draw_typical,
    fill_odds,
    list_events,
    new_events,
    toggle_events,
)
from neurodecon.solvers.adaptive.sampling.moves import move_events
from neurodecon.solvers.adaptive.sampling.prior import (
    ATYPICAL_SIZE,
    RATE_SHAPES,
    Backgrounds,
    Marks,
    Prior,
    whole_vectors,
)
from neurodecon.solvers.adaptive.sampling.start import largest_sum, merge_events
from neurodecon.solvers.adaptive.sampling.tally import (
    ONGOING,
    ROUNDS,
    SUPPORT,
    Tally,
    new_tally,
    tally_background,
)
from neurodecon.solvers.compiled import inline, kernel
from neurodecon.solvers.simd import SINGLES, aligned_zeros, at, put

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


class _Background(NamedTuple):
    """The tables and the room with which the background is drawn."""

    hrf: np.ndarray  # padded for `slide`
    jitter: np.ndarray
    taps_by_lag: np.ndarray
    penalty: np.ndarray
    regressors: np.ndarray  # (k, scans)
    roots: np.ndarray
    residual: np.ndarray  # the series without its events and nuisance, with margins
    weighted: np.ndarray  # Σ⁻¹ times that
    mirrored: np.ndarray
    misfit: np.ndarray
    spare: np.ndarray


class _Sizes(NamedTuple):
    """Each for brief and for sustained events."""

    typical: np.ndarray  # the peak of a typical response
    atypical: np.ndarray  # the spread of the others' peaks
    units: np.ndarray  # the peak for one standard error


@inline
def _clear(values: np.ndarray) -> None:
    for index in range(values.size):
        put(values, index, 0)


@inline
def _chi_square(freedom: int, normal: float) -> float:
    """From a normal draw, after Wilson and Hilferty."""
    variance = 2 / (9 * freedom)
    root = max(1 - variance + normal * np.sqrt(variance), 0.1)
    return float(freedom * root * root * root)


@kernel
def _run_chains(
    backgrounds: Backgrounds,
    marks: Marks,
    pools: Pools,
    own: _Background,
    sizes: _Sizes,
    events: Events,
    odds: Odds,
    tally: Tally,
    log_counts: np.ndarray,
    positive: bool,
    data: np.ndarray,
    seeds: np.ndarray,
    hints: Hints,
    scans: np.ndarray,
    totals: np.ndarray,
) -> None:
    n_scans, margin, hrf, total = data.shape[1], marks.margin, own.hrf, tally.totals
    residual, weighted, match = own.residual, own.weighted, events.match
    for series in range(len(data)):
        seed_places(pools.state, seeds[series])
        for t in range(n_scans):
            put(residual, margin + t, at(data, series * n_scans + t))
        _clear(events.marks)
        _clear(events.sorts)
        _clear(events.counts)
        _clear(tally.scans)
        _clear(total)
        row, variance, sign = hints.noise_row[series], hints.noise_power[series], hints.sign[series]
        warm_up, lowest, doubtful = _WARM_UP_ROUNDS, np.inf, False
        for turn in range(_LONGEST_WARM_UP + _DOUBTFUL_ROUNDS):
            if turn >= _QUIET_ROUNDS:
                misfits(own.taps_by_lag, residual, margin, own.mirrored, own.spare, own.misfit)
                row = draw_background(own.misfit, own.penalty, own.jitter, draw_place(pools.state))
                variance = at(own.misfit, row) / _chi_square(
                    n_scans, at(pools.normal, draw_place(pools.state))
                )
            taps, corner, lags = (
                backgrounds.taps[row],
                backgrounds.corners[row],
                backgrounds.n_lags[row],
            )
            for step in range(2):
                apply_precision(taps, corner, lags, residual, margin, own.spare, weighted)
                if step == 0:
                    noise, overshoot = np.sqrt(variance), _OVERSHOOT if turn else 0.0
                    draw_nuisance(
                        own.regressors,
                        own.roots[row],
                        noise,
                        overshoot,
                        pools,
                        weighted,
                        margin,
                        own.spare,
                        residual,
                    )
            slide(
                hrf,
                hrf.size,
                weighted,
                margin - hrf.size,
                match,
                margin - hrf.size,
                n_scans + hrf.size,
            )

            energy = backgrounds.energy[row]
            typical, units = sizes.typical, sizes.units
            for kind in range(2):
                if turn == 0:
                    duration = marks.reference if kind else 1
                    units[kind] = marks.peaks[duration] * np.sqrt(variance / energy[duration])
                    largest = (
                        largest_sum(match, marks, duration, sign)
                        / energy[duration]
                        * marks.peaks[duration]
                    )
                    size = max(_LEAST_FIRST_SIZE * units[kind], _FIRST_SHARE_OF_LARGEST * largest)
                    typical[kind] = sign * size
                    sizes.atypical[kind] = max(ATYPICAL_SIZE * units[kind], size)
                elif turn >= _QUIET_ROUNDS:
                    typical[kind] = draw_typical(events, marks, pools, kind, units[kind], positive)
            fill_odds(odds, marks, energy, variance, typical, sizes.atypical)

            power = variance * (1 + backgrounds.ratio[row])
            if _QUIET_ROUNDS <= turn <= warm_up and power < _STILL_FALLING * lowest:
                warm_up, lowest = min(turn + 3, _LONGEST_WARM_UP), power
            kept = turn >= warm_up
            if kept:
                tally_background(backgrounds, row, variance, total)
            if kept and backgrounds.ratio[row] > 0:
                decay, scale = backgrounds.decay[row], backgrounds.variance[row]
                add_ongoing(match, margin, hrf.size, decay, scale, tally.scans[ONGOING])

            n_sweeps = _DOUBTFUL_SWEEPS if doubtful else _SWEEPS
            overlap, band = backgrounds.overlap[row], hrf.size + lags - 1
            usual = Rules(overlap, band, log_counts[0], positive)
            rules = Rules(overlap, band, log_counts[int(turn < _EAGER_ROUNDS)], positive)
            add_responses(events, marks, 1.0, residual)
            for sweep in range(n_sweeps):
                # Sustained events cost more to draw, so few sweeps add, drop or stretch them.
                thorough = sweep == 0 or sweep == n_sweeps // 2
                for sustained in range(1 + thorough):
                    if sustained and not kept:
                        list_events(events, marks.n_onsets)
                        merge_events(events, odds, marks, usual)
                    support = toggle_events(
                        events, odds, marks, pools, rules, sustained, not kept, kept and thorough
                    )
                    total[SUPPORT] += support / 2
                list_events(events, marks.n_onsets)
                move_events(
                    events, odds, marks, pools, rules, own.spare, thorough, tally, kept / n_sweeps
                )
            add_responses(events, marks, -1.0, residual)

            if kept:
                support = total[SUPPORT] / total[ROUNDS]
                score = hints.skew[series] + SUPPORT_WEIGHT * support
                doubtful = score > _PROMISING_SCORE and support < _AMPLE_SUPPORT
                needed = _ROUNDS if score > _LOW_SCORE else _FEW_ROUNDS
                if total[ROUNDS] >= (_DOUBTFUL_ROUNDS if doubtful else needed):
                    break
        share = np.float32(1 / total[ROUNDS])
        for row in range(len(scans)):
            for t in range(uint64(n_scans)):
                scans[row, series, t] = share * tally.scans[row, uint64(SINGLES) + t]
        for row in range(len(totals)):
            totals[row, series, 0] = share * total[row]


class Sampler:
    """Runs chains, on one thread, for a prior and an orthonormal (scans, k) nuisance."""

    def __init__(
        self, prior: Prior, nuisance: np.ndarray, roots: np.ndarray, positive: bool = False
    ) -> None:
        backgrounds, marks, n_scans = prior.backgrounds, prior.marks, len(nuisance)
        pools, (events, odds) = new_pools(marks.proposal, marks.kind), new_events(marks, n_scans)
        penalty = np.exp((backgrounds.log_determinant - 2 * backgrounds.log_prior) / n_scans)
        shapes = np.array([RATE_SHAPES, RATE_SHAPES + _EAGER_COUNTS])
        taps_by_lag, size = whole_vectors(backgrounds.taps.T, 2), events.match.size
        background = _Background(
            hrf=np.pad(prior.hrf, (0, -prior.hrf.size % 4)),
            jitter=np.exp(pools.gumbel * np.float32(-2 / n_scans)),
            taps_by_lag=taps_by_lag,
            penalty=penalty.astype(np.float32),
            regressors=whole_vectors(nuisance.T, 2),
            roots=roots,
            residual=aligned_zeros(size, np.float32),
            weighted=aligned_zeros(size, np.float32),
            mirrored=aligned_zeros(2 * size, np.float32),
            misfit=aligned_zeros(taps_by_lag.shape[1], np.float32),
            spare=aligned_zeros(2 * max(roots.shape[2], marks.margin), np.float32),
        )
        self._tally = new_tally(n_scans)
        log_counts = np.log(shapes[..., None] + np.arange(n_scans + 1), dtype=np.float32)
        sizes = _Sizes(*np.zeros((3, 2)))
        self._arguments = (
            backgrounds,
            marks,
            pools,
            background,
            sizes,
            events,
            odds,
            self._tally,
            log_counts,
            bool(positive),
        )

    def means(
        self, data: np.ndarray, seeds: np.ndarray, hints: Hints
    ) -> tuple[np.ndarray, np.ndarray]:
        """Posterior means for float32 (series, scans) data of unit variance.

        Returns those per scan, (rows, series, scans), and those per series, (rows, series, 1).
        """
        scans = np.empty((len(self._tally.scans), *data.shape), np.float32)
        totals = np.empty((ROUNDS + 1, len(data), 1), np.float32)
        _run_chains(*self._arguments, np.ascontiguousarray(data), seeds, hints, scans, totals)
        return scans, totals
