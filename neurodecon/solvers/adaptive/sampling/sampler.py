"""The Gibbs sampler of adaptive deconvolution. Each series has a chain of its own.

A series is taken for the response to some events on a Gaussian *background*, which is noise and
any ongoing activity. A *round* fits the background's spectrum to what the events leave, and then
makes some *sweeps* over the run, each of which redraws one event in every stretch of onsets.

In a clean series, two events that flank a true one fit too well for either to go or to move. So the
warm-up also *merges* all events of a stretch into one, if that fits nearly as well. That is no fair
draw, and nor are its further steps where there are more events, so the warm-up is not tallied.
"""

import numpy as np
from scipy.fft import idct

from neurodecon.solvers.adaptive.gaussian import LEAST_NOISE_POWER, correlate
from neurodecon.solvers.adaptive.model import Model
from neurodecon.solvers.adaptive.sampling.events import (
    Chain,
    Odds,
    draw_place,
    fill_odds,
    redraw_event,
    replace_events,
)
from neurodecon.solvers.adaptive.sampling.prior import TYPICAL, EventPrior
from neurodecon.solvers.adaptive.sampling.tally import Tally, tally_stretch
from neurodecon.solvers.kernels.compiled import bare_kernel, inline
from neurodecon.solvers.kernels.simd import SINGLES, at, count_bits, greater_bits, load, put

_SWEEPS = 16  # in a round; every other one is tallied
_FIRST_TYPICAL = 0.6  # as a share of the highest brief event that the series could hold
_LEAST_TYPICAL = 1.5  # in standard errors of one event's height
_PRIOR_COST = 4.0  # of an event, roughly, in log likelihood
_MERGING_PRICE = 1.0  # at which a merge gives up an event; far less, so that few true ones go


@inline
def _draw_typical(prior: EventPrior, chain: Chain, variance: float) -> None:
    """From the normal approximation to its distribution, given the typical events' heights."""
    count = at(chain.counts, TYPICAL)
    if count:
        error = at(prior.spread, 1) * at(prior.normal, draw_place(chain)) / np.sqrt(count)
        least = _LEAST_TYPICAL * np.sqrt(variance / at(chain.energy, 1))
        put(chain.typical, 0, max(at(chain.sums, TYPICAL) / count * (1 + error), least))


@bare_kernel
def _sweep(
    prior: EventPrior,
    chains: Chain,
    odds: Odds,
    freedom: float,
    is_warm_up: bool,
    allows_boxes: bool,
    tally: Tally,
) -> None:
    """The sweeps of one round, for every chain. One that warms up has fewer, and tallies none."""
    for row in range(len(chains.marks)):
        chain = Chain(
            chains.marks[row],
            chains.heights[row],
            chains.counts[row],
            chains.sums[row],
            chains.typical[row],
            chains.misfit[row],
            chains.state[row],
            chains.match[row],
            chains.overlap[row],
            chains.energy[row],
        )
        for sweep in range(_SWEEPS - 4 * is_warm_up):
            # The misfit is followed through the stationary Σ, which is trusted only so far.
            variance = max(at(chain.misfit, 0) / freedom, 0.02)
            # Sustained events cost far more to draw, so most sweeps leave them as they are.
            has_boxes = allows_boxes and sweep % 4 == 3
            n_marks = prior.kind.size if has_boxes else 3
            _draw_typical(prior, chain, variance)
            fill_odds(prior, chain, odds, n_marks, variance)
            start, end = 1 + draw_place(chain) % SINGLES, SINGLES + prior.n_onsets
            for first in range(start, end, SINGLES):
                marks, heights = load(chain.marks, first), load(chain.heights, first)
                n_events, misfit = count_bits(greater_bits(marks, 0.0)), at(chain.misfit, 0)
                is_merging = is_warm_up and has_boxes and n_events > 1
                if is_merging:
                    replace_events(prior, chain, first, 0.0 * marks, heights)
                # One loop makes both kinds of step, since each call takes a second to compile.
                n_steps = 1 + is_warm_up * n_events
                while n_steps:
                    redraw_event(prior, chain, odds, first, n_marks)
                    n_steps -= 1
                    if is_merging:
                        allowed = 2 * variance * _MERGING_PRICE * (n_events - 1)
                        if at(chain.misfit, 0) - misfit > allowed:
                            replace_events(prior, chain, first, marks, heights)
                        n_steps = 1 + count_bits(greater_bits(load(chain.marks, first), 0.0))
                        is_merging = False
            if sweep % 2 and not is_warm_up:
                for first in range(start, end, SINGLES):
                    tally_stretch(prior, chain, odds, first, tally, row)


def _drawn_activity(prior: EventPrior, chains: Chain, n_scans: int) -> np.ndarray:
    rows, onsets = np.divmod(np.flatnonzero(chains.marks > 0), chains.marks.shape[1])
    durations = prior.duration[chains.marks[rows, onsets].astype(int)]
    scans = np.arange(durations.sum()) + np.repeat(
        onsets - durations.cumsum() + durations, durations
    )
    activity = np.zeros((len(chains.marks), n_scans), np.float32)
    covered = np.repeat(rows, durations) * n_scans + scans - SINGLES
    np.add.at(activity.ravel(), covered, np.repeat(chains.heights[rows, onsets], durations))
    return activity


def _under_background(
    model: Model, chains: Chain, weighted: np.ndarray, precision: np.ndarray
) -> Chain:
    """The chains, given Σ⁻¹r for their residuals as modes, and Σ⁻¹ in bands, up to a factor."""
    gaussian, prior = model.gaussian, model.events
    match = correlate(idct(weighted, norm="ortho"), gaussian.hrf)
    chains.match[:, SINGLES : SINGLES + match.shape[1]] = match
    chains.misfit[:] = gaussian.freedom
    return chains._replace(overlap=precision @ prior.overlap, energy=precision @ prior.energy)


def run_chains(
    model: Model, modes: np.ndarray, seeds: np.ndarray, positive: bool, rounds: range
) -> Tally:
    """The posterior means of one chain for each of (series, modes), whose events mostly rise.

    After a warm-up it runs to the end of `rounds`, and those are the ones that count.
    """
    gaussian, prior, (n_series, n_scans) = model.gaussian, model.events, modes.shape

    def zeros(width: int = n_scans + 2 * SINGLES + prior.duration[-1]) -> np.ndarray:
        return np.zeros((n_series, width), np.float32)

    # Multiplied, or the generators of neighbouring seeds would keep in step.
    state = seeds.astype(np.uint64)[:, None] * np.uint64(0x9E3779B97F4A7C15)
    chains = Chain(
        marks=zeros(),
        heights=zeros(),
        counts=np.zeros((n_series, 3), int),
        sums=zeros(3),
        typical=zeros(1),
        misfit=zeros(1),
        state=state,
        match=zeros(),
        overlap=zeros(0),
        energy=zeros(0),
    )
    odds = Odds._make([*np.zeros((5, prior.kind.size), np.float32), bool(positive)])
    tally = Tally(*(zeros() for _ in range(5)), *(zeros(1) for _ in range(4)))

    # The warm-up has a background of plain noise, since ongoing activity would hide the events.
    # It takes censored scans as they were filled, or an event would shun them with its peak.
    precision = gaussian.plain_precision(modes * modes)
    weighted = gaussian.weighted(modes, precision, filled=True)
    chains = _under_background(model, chains, weighted, precision)
    energy = chains.energy[:, 1:2]
    z = chains.match[:, : SINGLES + prior.n_onsets].max(axis=1, keepdims=True) / np.sqrt(energy)
    chains.typical[:] = np.maximum(_FIRST_TYPICAL * z, 2 * _LEAST_TYPICAL) / np.sqrt(energy)
    # While the misfit is still large, a box would swallow a quick train of brief events for good.
    # So boxes wait for the next round, unless that counts already.
    _sweep(prior, chains, odds, gaussian.freedom, True, 0 in rounds, tally)

    floor = LEAST_NOISE_POWER * np.mean(modes * modes, axis=1, keepdims=True)
    for turn in range(rounds.stop):
        residual = modes - model.response(_drawn_activity(prior, chains, n_scans))
        spectra = gaussian.fit_spectra(residual * residual + floor)
        fit = spectra.evidence - _PRIOR_COST * chains.counts.sum(axis=1, dtype=np.float32)
        precision = gaussian.precision(spectra)
        chains = _under_background(model, chains, gaussian.weighted(residual, precision), precision)
        _sweep(prior, chains, odds, gaussian.freedom, turn not in rounds, True, tally)
    in_run, n_draws = slice(SINGLES, SINGLES + n_scans), len(rounds) * _SWEEPS // 2
    per_scan = [sums[:, in_run] / n_draws for sums in tally[:-4]]
    noise = spectra.noise_power, gaussian.autocorrelation(spectra)
    return Tally._make([*per_scan, tally.support / n_draws, *noise, fit[:, None]])
