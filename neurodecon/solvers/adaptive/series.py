"""Adaptive deconvolution of a chunk of series: what each shares, and then what is its own.

docs/adaptive.md walks through the method. Inside, arrays are float32 (series, scans).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from neurodecon.memory import turned
from neurodecon.parallel import blocks
from neurodecon.solvers.adaptive.blending import Shared, blend_windows
from neurodecon.solvers.adaptive.chains import (
    ALONE,
    REMAINDER,
    Estimate,
    has_rare_falls,
    sample_events,
)
from neurodecon.solvers.adaptive.courses import Courses, Members, chance_of_own_activity
from neurodecon.solvers.adaptive.gaussian import TINY, correlate
from neurodecon.solvers.adaptive.levels import two_levels
from neurodecon.solvers.adaptive.model import Model
from neurodecon.solvers.adaptive.peaks import event_reach, likely_events, pool
from neurodecon.solvers.adaptive.preparation import Prepared
from neurodecon.solvers.adaptive.scores import look_for_events
from neurodecon.solvers.adaptive.significance import Run, Tests, run_tests, surer
from neurodecon.solvers.adaptive.spectra import DELAY_SPREAD

_PIECE_VALUES = 160_000  # a piece's arrays then stay in the cache
# By what share a series' heights may scatter around the shared ones, and how likely that is.
_HEIGHT_SPREADS, _SPREAD_PROBABILITIES = np.array([0, 0.5, 1.2]), np.array([0.75, 0.2, 0.05])
_EXCEPTIONS = 0.02  # the share of series whose spectrum is unlike their neighbours'


class AdaptiveSolution(NamedTuple):
    """In the data's units. Five arrays are (scans, series), and four (series,)."""

    activity: np.ndarray
    uncertainty: np.ndarray
    events: np.ndarray
    significance: np.ndarray  # -log p at the events, corrected for the whole run
    significance_ongoing: np.ndarray
    noise: np.ndarray  # its standard deviation, at the last echo
    autocorrelation: np.ndarray
    sparsity: np.ndarray
    event_error: np.ndarray  # the standard error of a brief event's height, from this series alone


def fit_own_heights(model: Model, modes: np.ndarray, shared: Shared) -> Shared:
    """Let each brief event that a series shares have a height of its own there.

    The heights scatter around the shared ones by a share that the series itself shows. Responses to
    different events are taken not to overlap.
    """
    is_event = shared.events != 0
    is_brief = is_event & (pool(is_event, 1) == 1)
    gaussian, rows = model.gaussian, np.flatnonzero(is_brief.any(axis=1))
    if not rows.size:
        return shared
    which, scans = np.divmod(np.flatnonzero(is_brief[rows]), modes.shape[1])
    at, heights = (rows[which], scans), shared.events[rows[which], scans]
    left = modes[rows] - model.response(shared.smooth[rows] + shared.sharp[rows])
    precision = 1 / (shared.noise[rows] @ gaussian.noises)
    precision *= gaussian.freedom / (np.vecdot(left * left, precision) + TINY)[:, None]
    energy = (precision @ gaussian.response_power())[which]
    missing = gaussian.matched_filter(left, precision)[which, scans] / energy

    # For each spread: the share of what is missing that is believed, and the evidence for it.
    ratio = (_HEIGHT_SPREADS[:, None] * heights) ** 2 * energy
    believed = ratio / (1 + ratio)
    log_factors = (believed * missing**2 * energy - np.log1p(ratio)) / 2
    evidence = np.array([np.bincount(which, terms, rows.size) for terms in log_factors])
    weights = softmax(evidence + np.log(_SPREAD_PROBABILITIES)[:, None], axis=0)
    believed = np.sum(weights[:, which] * believed, axis=0)

    sharp, events = shared.sharp.copy(), shared.events.copy()
    least_squares = pool(sharp[rows], event_reach(model.tr))[which, scans] + missing
    own = heights + believed * (least_squares - heights)
    sharp[at] += believed * missing
    # A series need not take part in every event of its course.
    events[at] = own * (own * heights > 0)
    return shared._replace(sharp=sharp, events=events)


def deconvolve_remainder(
    model: Model, modes: np.ndarray, echo_noise: np.ndarray, shared: Shared | None, run: Run
) -> tuple[Estimate, Tests]:
    """Filter, sample and test what the courses leave of each series, or all of a series alone."""
    gaussian, effort = model.gaussian, ALONE
    priors: tuple[np.ndarray, ...] = ()
    if shared is not None:
        smooth = model.response(shared.smooth)
        modes, effort = modes - smooth - model.response(shared.sharp), REMAINDER
        ratio = np.vecdot(smooth, smooth) / (np.vecdot(modes, modes) + TINY)
        priors = shared.noise + _EXCEPTIONS * gaussian.noise_prior, chance_of_own_activity(ratio)
    if echo_noise.size:  # the echoes measure the noise, so no prior need stand in
        priors = (gaussian.noise_probabilities(gaussian.expected_power(echo_noise), 1),)
    wiener = gaussian.posterior(modes, *priors)
    brief = look_for_events(model, modes, wiener)
    effort = effort.within_budget(run.n_series, modes.shape[1])
    return (
        sample_events(model, modes, wiener, brief.skew, run.settings, effort),
        run_tests(model, modes, wiener, brief, run, run.series_correction),
    )


def _join(own: Estimate, tests: Tests, shared: Shared | None, rate: float, tr: float) -> Shared:
    """The sum of both parts of each series."""
    events = likely_events(own.chance * (tests.p <= rate), own.unshrunk, tr)
    if shared is None:
        return Shared(
            smooth=own.smooth,
            sharp=own.sharp,
            variance=own.variance,
            smooth_variance=own.smooth_variance,
            sparsity=own.sparsity,
            noise=np.empty(0),
            events=events,
            p=tests.p,
            significance=tests.significance,
        )
    return shared._replace(
        smooth=shared.smooth + own.smooth,
        sharp=shared.sharp + own.sharp,
        variance=shared.variance + own.variance,
        smooth_variance=shared.smooth_variance + own.smooth_variance,
        sparsity=np.maximum(shared.sparsity, own.sparsity),
        events=shared.events * (shared.p <= rate) + events,
        p=np.minimum(shared.p, tests.p),
        significance=surer(shared.significance, tests.significance),
    )


def set_rest_to_zero(model: Model, whole: Shared, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """The activity and the events, with the smooth part read as two levels: at rest, or on."""
    settings = run.settings
    is_falling = has_rare_falls(whole.smooth + whole.sharp) & (not settings.positive)
    sign = np.where(is_falling, np.float32(-1), np.float32(1))
    levels = two_levels(sign * whole.smooth, whole.smooth_variance, model.tr, model.gaussian.lost)
    dense = levels.activity if settings.positive else sign * (levels.activity - levels.rest)
    # Beside brief events, the smooth part is their pattern, which goes either way.
    sharp, smooth = (np.vecdot(part, part)[:, None] for part in (whole.sharp, whole.smooth))
    sharp_share = sharp / (sharp + smooth + TINY)
    activity = whole.sharp + dense + sharp_share * (whole.smooth - dense)
    stretches = sign * levels.events(model.events.n_onsets)
    stretches *= (whole.p <= run.rate_per_kind) & (sharp_share < 0.5)
    return activity, np.where(whole.events != 0, whole.events, stretches)


def expected_error(model: Model, activity: np.ndarray, whole: Shared) -> np.ndarray:
    """The root mean square distance of the true activity from this one."""
    # The sampler takes the HRF for known, and events for lying at scans. Neither is so.
    peak = np.argmax(np.abs(model.gaussian.hrf))
    spread = np.hypot(DELAY_SPREAD * peak, 12**-0.5)
    reach, sharp = int(np.ceil(2 * spread)), whole.sharp
    chances = np.diff(ndtr((np.arange(-reach, reach + 2) - 0.5) / spread))
    displaced, squares = (correlate(x, chances, reach) for x in (sharp, sharp * sharp))
    variance = whole.variance + np.maximum(
        squares + sharp * (chances.sum() * sharp - 2 * displaced), 0
    )
    # The last scans' responses fall after the run, so they may be anything that the run shows.
    unseen = slice(model.events.n_onsets, None)
    variance[:, unseen] += (activity**2 + variance).mean(axis=1, keepdims=True)
    return np.sqrt(variance)


def _solve(
    model: Model, modes: np.ndarray, echo_noise: np.ndarray, shared: Shared | None, run: Run
) -> AdaptiveSolution:
    settings = run.settings
    if shared is not None:
        shared = fit_own_heights(model, modes, shared)
    own, tests = deconvolve_remainder(model, modes, echo_noise, shared, run)
    whole = _join(own, tests, shared, run.rate_per_kind, model.tr)
    activity, events = set_rest_to_zero(model, whole, run)
    uncertainty = expected_error(model, activity, whole)
    if settings.positive:
        activity, events = np.maximum(activity, 0), np.maximum(events, 0)
    if settings.debias:
        activity = np.where(pool(events != 0, event_reach(model.tr)) > 0, events, activity)
    significance = np.maximum(whole.significance * np.sign(events)[:, None], 0)
    return AdaptiveSolution(
        activity=activity,
        uncertainty=uncertainty,
        events=events,
        significance=significance[:, 0],
        significance_ongoing=significance[:, 1],
        noise=np.sqrt(own.noise_power),
        autocorrelation=own.autocorrelation,
        sparsity=whole.sparsity,
        event_error=np.sqrt(own.noise_power / np.float32(model.gaussian.hrf @ model.gaussian.hrf)),
    )


def deconvolve(
    model: Model,
    prepared: Prepared,
    gains: np.ndarray,
    run: Run,
    windows: tuple[Courses, Members] | None = None,
    series: np.ndarray | None = None,
) -> AdaptiveSolution:
    """Solve series whose echoes have these `gains`, with what the `windows` over their chunk found.

    `series` are their rising indices in that chunk; by default they are all of it.
    """
    modes, echo_noise = prepared.modes, prepared.echo_noise
    series = np.arange(len(modes)) if series is None else series
    is_shared = np.isin(series, [] if windows is None else windows[1].series)
    size = max(16, _PIECE_VALUES // modes.shape[1])
    scale, varies = prepared.scale, prepared.scale > 0
    in_units = np.empty((3, *modes.shape[::-1]))  # the data's, which may need double precision
    significances = np.empty((2, *modes.shape[::-1]), np.float32)
    found = AdaptiveSolution._make([*in_units, *significances, *np.empty((4, len(modes)))])
    for rows in (np.flatnonzero(is_shared), np.flatnonzero(~is_shared)):
        for piece in (rows[part] for part in blocks(rows.size, size)):
            shared = None
            if windows is not None and is_shared[piece[0]]:
                shared = blend_windows(*windows, series[piece], model.tr)
            is_contiguous = piece[-1] - piece[0] < piece.size  # a slice is much faster
            places = slice(piece[0], piece[-1] + 1) if is_contiguous else piece
            solved = _solve(model, modes[places], echo_noise[places], shared, run)
            for values, part in zip(found, solved, strict=True):
                values[..., places] = turned(part)
    in_units *= scale
    return found._replace(
        noise=np.hypot(found.noise * scale * gains.max(), prepared.last_echo_noise) * varies,
        autocorrelation=found.autocorrelation * varies,
        sparsity=found.sparsity * varies,
        event_error=found.event_error * scale,
    )
