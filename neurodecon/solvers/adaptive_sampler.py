"""The Gibbs sampler of adaptive deconvolution. Each series has a chain of its own.

A round draws the background, the nuisance and the typical sizes, then sweeps over the events.
"""

from functools import lru_cache

import numpy as np
from numpy import uint64

from neurodecon.solvers.adaptive_background import (
    apply_precision,
    draw_background,
    draw_nuisance,
    misfits,
    ongoing_mean,
    slide,
)
from neurodecon.solvers.adaptive_events import (
    Events,
    Pools,
    count_events,
    draw_typical,
    fill_odds,
    move_events,
    new_events,
    toggle_events,
)
from neurodecon.solvers.adaptive_prior import (
    NEGATIVE_PROBABILITY,
    NOISES,
    RATE_SHAPES,
    Backgrounds,
    Marks,
    Prior,
    nuisance_factors,
)
from neurodecon.solvers.compiled import inline, kernel

_N_NOISES = len(NOISES)
_POOL_SIZE = 1 << 15
# A series has a variance of 1 here. Noise below this would be lost in float32's rounding.
_LEAST_NOISE_VARIANCE = 1e-5

# In the first rounds events are made likelier and have no ongoing activity to compete with. A
# chain loses events that it does not need far sooner than it finds those that it lacks.
_QUIET_ROUNDS, _EAGER_ROUNDS, _WARM_UP_ROUNDS = 2, 3, 5
_EAGER_COUNTS = np.array([4.0, 2.0, 0.0, 0.0])
_FIRST_SIZE = 3.0
KEPT_ROUNDS = 12
# Faint events come and go, so a promising series with little support for them gets more sweeps.
_SWEEPS, _DOUBTFUL_SWEEPS, _AMPLE_SUPPORT = 2, 8, 25.0

# Posterior means per scan. BRIEF and SUSTAINED are probabilities, and their _SIZE rows hold
# probability times least-squares height.
ISOLATED, EPISODES, ONGOING, SQUARE, BRIEF, BRIEF_SIZE, SUSTAINED, SUSTAINED_SIZE = range(8)
# Posterior means per series. A _POWER is the mean square of that part's response.
NOISE_POWER, BRIEF_POWER, SUSTAINED_POWER, ONGOING_POWER = range(4)
AUTOCORRELATION, UNRESOLVED, SUPPORT = range(4, 7)


@lru_cache(maxsize=4)
def _pools(proposal: tuple[float, ...], kinds: tuple[int, ...]) -> Pools:
    rng = np.random.default_rng(0)
    quantiles = (np.arange(_POOL_SIZE) + 0.5) / _POOL_SIZE
    shares = [np.where(np.array(kinds) % 2 == sustained, proposal, 0) for sustained in (0, 1)]
    return Pools(
        rng.permutation(np.log(quantiles)).astype(np.float32),
        rng.permutation(-np.log(-np.log(quantiles))).astype(np.float32),
        rng.standard_normal(_POOL_SIZE, np.float32),
        np.array([np.searchsorted(np.cumsum(share), quantiles) for share in shares], np.int16),
    )


@inline
def _add_responses(events: Events, tables: Marks, sign: float, residual: np.ndarray) -> None:
    n_scans = residual.size - 2 * tables.margin
    for event in range(count_events(events)):
        t = events.onsets[event]
        duration, first = uint64(tables.duration[events.marks[t]]), uint64(tables.margin + t)
        height = np.float32(sign * events.heights[t])
        for i in range(uint64(min(tables.responses.shape[1], n_scans - t))):
            residual[first + i] += height * tables.responses[duration, i]


@inline
def _has_company(events: Events, tables: Marks, event: int) -> bool:
    """Whether another event of the same sign and of some size is near a brief one."""
    onset = events.onsets[event]
    for other in range(max(event - 2, 0), min(event + 3, count_events(events))):
        start = events.onsets[other]
        duration = tables.duration[events.marks[start]]
        near = other != event and start - tables.near <= onset < start + duration + tables.near
        if near and 3 * events.heights[start] * tables.peaks[duration] / events.heights[onset] > 1:
            return True
    return False


@inline
def _record(
    events: Events,
    tables: Marks,
    energy: np.ndarray,
    weight: float,
    scans: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add a draw of the events to the sums."""
    for event in range(count_events(events)):
        onset = events.onsets[event]
        duration, height = tables.duration[events.marks[onset]], events.heights[onset]
        unexplained = 0.0
        for t in range(onset, onset + duration):
            unexplained += events.match[uint64(tables.margin + t)]
        unshrunk = height + unexplained / energy[duration]
        totals[BRIEF_POWER + (duration > 1)] += weight * height**2 * tables.powers[duration]
        row = uint64(SUSTAINED if duration > 1 else BRIEF)
        part = uint64(EPISODES if duration > 1 or _has_company(events, tables, event) else ISOLATED)
        for t in range(uint64(onset), uint64(onset + duration)):
            scans[part, t] += weight * height
            scans[SQUARE, t] += weight * height * height
            scans[row, t] += weight
            scans[row + uint64(1), t] += weight * unshrunk


@kernel
def _run_chains(
    data: np.ndarray,
    seeds: np.ndarray,
    promising: np.ndarray,
    hrf: np.ndarray,
    backgrounds: Backgrounds,
    tables: Marks,
    pools: Pools,
    jitter: np.ndarray,
    taps_by_lag: np.ndarray,
    penalty: np.ndarray,
    log_counts: np.ndarray,
    regressors: np.ndarray,
    factors: np.ndarray,
    log_negative: float,
    events: Events,
    series_buffers: np.ndarray,
    small_buffers: np.ndarray,
    scans: np.ndarray,
    totals: np.ndarray,
    n_kept: int,
) -> None:
    n_scans, margin, positive = data.shape[1], tables.margin, log_negative == -np.inf
    size, match = events.match.size, events.match
    residual, weighted = series_buffers[0, :size], series_buffers[1, :size]
    work, ongoing = series_buffers[2], series_buffers[3, :n_scans]
    misfit = series_buffers[4, : penalty.size]
    typical, units, step = small_buffers[0], small_buffers[1], small_buffers[2]

    for series in range(len(data)):
        np.random.seed(seeds[series])
        for t in range(n_scans):
            residual[uint64(margin + t)] = data[series, t]
        events.marks[:], events.counts[:] = 0, 0
        sums, total, usual = scans[series], totals[series], 0.0
        for turn in range(_WARM_UP_ROUNDS + n_kept):
            kept = turn >= _WARM_UP_ROUNDS
            misfits(taps_by_lag, residual, margin, n_scans, misfit)
            n_rows = _N_NOISES if turn < _QUIET_ROUNDS else misfit.size
            row = draw_background(misfit, penalty, jitter, n_rows)
            variance = max(misfit[row] / np.random.chisquare(n_scans), _LEAST_NOISE_VARIANCE)
            taps, corner = backgrounds.taps[row], backgrounds.corners[row]
            lags, energy = backgrounds.n_lags[row], backgrounds.energy[row]
            noise = np.sqrt(variance)
            for refresh in range(2):
                apply_precision(taps, corner, lags, residual, margin, n_scans, work, weighted)
                if not refresh:
                    draw_nuisance(regressors, factors[row], noise, weighted, margin, step, residual)
            before = margin - hrf.size
            slide(hrf, hrf.size, weighted, before, match, before, n_scans + hrf.size)

            if kept:
                if backgrounds.ratio[row] > 0:
                    decay, power = backgrounds.decay[row], backgrounds.variance[row]
                    ongoing_mean(match, margin, hrf.size, decay, power, ongoing)
                    for t in range(n_scans):
                        sums[ONGOING, t] += ongoing[t]
                total[NOISE_POWER] += variance
                total[AUTOCORRELATION] += backgrounds.autocorrelation[row]
                total[UNRESOLVED] += variance * backgrounds.unresolved[row]
                total[ONGOING_POWER] += variance * backgrounds.ratio[row]

            for kind in range(2):
                if turn == 0:
                    duration = tables.reference if kind else 1
                    units[kind] = noise * tables.peaks[duration] / np.sqrt(energy[duration])
                    typical[kind] = _FIRST_SIZE * units[kind]
                elif turn >= _QUIET_ROUNDS:
                    typical[kind] = draw_typical(
                        events, tables, pools.gumbel, kind, units[kind], log_negative
                    )
            fill_odds(events.odds, tables, energy, variance, typical, units)

            overlap, band = backgrounds.overlap[row], hrf.size + lags - 1
            priors = log_counts[int(turn < _EAGER_ROUNDS)]
            doubtful = kept and promising[series] and usual < _AMPLE_SUPPORT
            n_sweeps = _DOUBTFUL_SWEEPS if doubtful else _SWEEPS
            _add_responses(events, tables, 1.0, residual)
            for sweep in range(n_sweeps):
                # Sustained events cost more to draw, and get two turns however many sweeps.
                thorough = sweep == 0 or sweep == n_sweeps // 2
                support = 0.0
                for sustained in range(1 + thorough):
                    support += toggle_events(
                        events, tables, pools, overlap, band, priors, sustained, positive
                    )
                move_events(events, tables, pools, overlap, band, priors, thorough, positive)
                if thorough:
                    usual += 0.25 * (support - usual)
                    total[SUPPORT] += 0.5 * support * kept
                if kept:
                    _record(events, tables, energy, 1 / n_sweeps, sums, total)
            _add_responses(events, tables, -1.0, residual)


class Sampler:
    """Runs chains, on one thread, for a prior and an orthonormal (scans, k) nuisance."""

    def __init__(self, prior: Prior, nuisance: np.ndarray, positive: bool = False) -> None:
        backgrounds, marks, n_scans = prior.backgrounds, prior.marks, len(nuisance)
        pools, size = _pools(tuple(marks.proposal), tuple(marks.kind)), n_scans + 2 * marks.margin
        penalty = np.exp((backgrounds.log_determinant - 2 * backgrounds.log_prior) / n_scans)
        shapes = np.array([RATE_SHAPES, RATE_SHAPES + _EAGER_COUNTS])
        self._arguments = (
            np.pad(prior.hrf, (0, -prior.hrf.size % 4)),
            backgrounds,
            marks,
            pools,
            np.exp(pools.gumbel * np.float32(-2 / n_scans)),
            np.ascontiguousarray(backgrounds.taps.T),
            penalty.astype(np.float32),
            np.log(shapes[..., None] + np.arange(n_scans + 1)),
            np.ascontiguousarray(nuisance.T, np.float32),
            nuisance_factors(backgrounds, nuisance),
            -np.inf if positive else np.log(NEGATIVE_PROBABILITY / (1 - NEGATIVE_PROBABILITY)),
            new_events(marks, n_scans),
            np.zeros((5, max(size, penalty.size)), np.float32),
            np.zeros((3, max(nuisance.shape[1], 2))),
        )

    def means(
        self, data: np.ndarray, seeds: np.ndarray, promising: np.ndarray, n_kept: int = KEPT_ROUNDS
    ) -> tuple[np.ndarray, np.ndarray]:
        """Posterior means for float32 (series, scans) data of unit variance.

        Returns those per scan, (rows, series, scans), and those per series, (rows, series, 1).
        """
        scans = np.zeros((len(data), SUSTAINED_SIZE + 1, data.shape[1]), np.float32)
        totals = np.zeros((len(data), SUPPORT + 1))
        _run_chains(data, seeds, promising, *self._arguments, scans, totals, n_kept)
        scans /= np.float32(n_kept)
        return scans.swapaxes(0, 1), (totals.T[..., None] / n_kept).astype(np.float32)
