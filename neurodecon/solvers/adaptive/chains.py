"""Activity as separate events: which series get chains, how many, and what their draws say."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from neurodecon.solvers.adaptive.gaussian import GaussianPosterior, correlate
from neurodecon.solvers.adaptive.model import AdaptiveSettings, Model
from neurodecon.solvers.adaptive.sampling import tally
from neurodecon.solvers.adaptive.sampling.prior import LEAST_NOISE_POWER, PLAIN_NOISES
from neurodecon.solvers.adaptive.sampling.sampler import SUPPORT_WEIGHT, Hints, Sampler

# The log odds that a series holds events rise by this much per unit of its score, and are even
# here, which simulated noise passes in a few series out of 100.
EVEN_SCORE, ODDS_PER_SCORE = 3.6, 1.6
# One chain is worth about this many independent draws.
_DRAWS_PER_CHAIN = 4
_HARMLESS_SHARE = 0.1  # of a series' variance: smaller residuals speak against no HRF
_FIRST_AUTOCORRELATION = 0.25  # at the most: events that are yet to be found inflate it
# Falls that take more of the run than this are rest: three brief ones of 2 s in two minutes.
_MOST_FALLS, _BRIEF_SECONDS = 0.05, 2.0
_SKEWNESS_OF_FALLS = -1.0  # that of two levels, when the lower one takes a quarter of the run
LEAST_HEIGHT = 0.3  # of the expected or the greatest one, below which an event does not count
_CLEAN = 0.75  # chains reach about this on brief events alone, since they doubt and explore
SHARP = 0.25  # from this sharpness on, a series counts as one of brief events
_EVENT_SECONDS = 1.5  # to either side of a brief event, within which its probability is pooled


class Effort(NamedTuple):
    least_skew: float  # below which a series gets no chain
    tolerance: float  # chains are added until their error is this share of the activity
    least_chains: int  # for a series that may hold events, since one chain can miss them all
    most_chains: int
    worth: np.ndarray | None = None  # per series; chains after the first are shared out by it


# Two seeds then differ by less than a tenth. Below a skew of 1 a chain hardly ever reaches a score
# that counts. Parcels are few and speak for many series, and they leave less to the series' own.
ALONE, PARCEL, OWN_PART = (
    Effort(1.0, 0.042, 1, 12),
    Effort(0.0, 0.03, 6, 16),
    Effort(1.75, 0.06, 1, 3),
)
# A block's parcels share these chains by their worth, the series' worth of variance that each
# explains, and get at least so many for each unit of it.
_SPARE_CHAINS, _LEAST_CHAINS_PER_WORTH = 32, 2
# The values that single series' chains may cover in a run: a few seconds' work, or one chain each.
_BUDGET = 40_000_000


def affordable_chains(n_series: int, n_scans: int) -> int:
    return max(1, _BUDGET // (n_series * n_scans))


class Chains(NamedTuple):
    """Three (series, scans) arrays, and columns of shape (series, 1)."""

    activity: np.ndarray
    variance: np.ndarray
    events: np.ndarray  # those that are more likely than not, at their least-squares heights
    score: np.ndarray
    probability: np.ndarray  # that the series holds events
    sparsity: np.ndarray  # the share of the response that is put down to brief events
    explained: np.ndarray  # the same for all events
    sharpness: np.ndarray  # how far `activity` is to replace the Gaussian estimate
    noise_power: np.ndarray
    autocorrelation: np.ndarray

    def replace(self, rows: np.ndarray, others: "Chains") -> None:
        for whole, part in zip(self, others, strict=True):
            whole[rows] = part

    def scaled(self, rows: np.ndarray | slice, factor: np.ndarray) -> "Chains":
        """The chains of series that are `factor` times the given rows."""
        powers = (1, 2, 1, 0, 0, 0, 0, 0, 2, 0)
        return Chains(*(part[rows] * factor**n for part, n in zip(self, powers, strict=True)))


def event_reach(tr: float) -> int:
    return max(1, round(_EVENT_SECONDS / tr))


def pool(values: np.ndarray, reach: int) -> np.ndarray:
    return correlate(values, np.ones(2 * reach + 1), reach)


def _seeds(data: np.ndarray, seed: int) -> np.ndarray:
    """A seed from each series' own signs, so that its place among the others does not matter."""
    signs = np.packbits(data > 0, axis=1)
    salt = np.random.default_rng(seed).integers(1 << 32, size=signs.shape[1], dtype=np.uint32)
    return signs @ salt


def _hints(skew: np.ndarray, gaussian: GaussianPosterior, positive: bool) -> Hints:
    rising = skew.astype(float)
    # Falls of activity are the rarer kind, so they need more skew.
    falling = np.zeros_like(rising) if positive else np.maximum(-rising - 1, 0)
    plain = [rho for rho, _, _ in PLAIN_NOISES]
    return Hints(
        noise_row=np.abs(
            np.minimum(gaussian.autocorrelation, _FIRST_AUTOCORRELATION) - plain
        ).argmin(axis=1),
        noise_power=gaussian.noise_power[:, 0].astype(float),
        sign=np.where(falling > 1, -1, 1),
        skew=np.maximum(rising, falling),
    )


def _detect(scans: np.ndarray, tr: float) -> np.ndarray:
    reach, at_scan, sustained = event_reach(tr), scans[tally.BRIEF], scans[tally.SUSTAINED]
    brief = pool(at_scan, reach)
    likely = brief + sustained > 0.5
    is_brief = likely & (brief > np.minimum(sustained, 0.5))
    rank = at_scan + np.float32(1e-3) * brief
    for lag in range(1, reach + 1):
        is_brief[:, lag:] &= rank[:, lag:] > rank[:, :-lag]
        is_brief[:, :-lag] &= rank[:, :-lag] >= rank[:, lag:]
    is_sustained = likely & (sustained > np.minimum(brief, 0.5))
    events = np.zeros_like(brief)
    # Where one draw holds two events in the window, the pooled probability counts both.
    sizes = pool(scans[tally.BRIEF_SIZE], reach)[is_brief]
    events[is_brief] = sizes / np.minimum(brief[is_brief], 1)
    events[is_sustained] += scans[tally.SUSTAINED_SIZE][is_sustained] / np.minimum(
        sustained[is_sustained], 1
    )
    return events


def _judge(skew: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, ...]:
    """The score, probability, the two shares and the sharpness of `Chains`."""
    score = skew[:, None].astype(np.float32) + SUPPORT_WEIGHT * totals[tally.SUPPORT]
    probability = expit(ODDS_PER_SCORE * (score - EVEN_SCORE))
    noise, brief, sustained, ongoing = totals[: tally.ONGOING_POWER + 1]
    per_power = probability / np.maximum(brief + sustained + ongoing, 1e-20)
    sparsity, explained = per_power * brief, per_power * (brief + sustained)
    # A wrong HRF turns smooth activity into spikes, and leaves slow residuals. So single scans
    # are believed as far as brief events make up the response and leave nothing but noise.
    harmless = np.maximum(noise, _HARMLESS_SHARE)
    clean = (
        (1 - ongoing / (harmless + ongoing))
        * brief
        / np.maximum(brief + sustained + ongoing, 1e-20)
    )
    return score, probability, sparsity, explained, probability * np.minimum(clean / _CLEAN, 1)


def without_pauses(chains: Chains, tr: float, smooth: np.ndarray | None = None) -> Chains:
    """Drop the chains that take pauses for falls. `smooth` is the series' Gaussian activity."""
    falls = chains.events < -LEAST_HEIGHT * np.abs(chains.events).max(axis=1, keepdims=True)
    continued = np.count_nonzero(falls[:, 1:] & falls[:, :-1], axis=1)
    seconds = continued * tr + _BRIEF_SECONDS * (np.count_nonzero(falls, axis=1) - continued)
    kept = (seconds <= _MOST_FALLS * falls.shape[1] * tr)[:, None]
    if smooth is not None:
        # A chain may mark only the deepest pauses, so the series as a whole must show rare falls.
        rows = np.flatnonzero(chains.events.sum(axis=1) < 0)
        unit = smooth[rows] / np.maximum(smooth[rows].std(axis=1, keepdims=True), 1e-20)
        kept[rows, 0] &= np.mean(unit**3, axis=1) < _SKEWNESS_OF_FALLS
    dropped = ("events", "score", "sparsity", "explained", "sharpness")
    return chains._replace(**{name: getattr(chains, name) * kept for name in dropped})


def _average(
    model: Model,
    data: np.ndarray,
    hints: Hints,
    settings: AdaptiveSettings,
    effort: Effort,
    size: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The means of `Sampler` over as many chains as each series needs."""
    sampler = Sampler(model.prior, model.nuisance, model.roots, settings.positive)
    seeds = _seeds(data, settings.seed)
    scans, totals = sampler.means(data, seeds, hints)
    counts, per_worth = np.ones((len(data), 1), np.float32), 0.0
    scatter = np.zeros(len(data))  # the sum of squares of the chains' sharpness about its mean
    for done in range(1, effort.most_chains):
        _, probability, *_, sharpness = (x[:, 0] for x in _judge(hints.skew, totals))
        mean = scans[tally.MEAN]
        power = np.vecdot(mean, mean)
        error = sharpness**2 * (scans[tally.SQUARE].sum(axis=1) - power) / _DRAWS_PER_CHAIN
        # Chains also disagree on the sharpness. The first guess is most where it is near one half.
        error += ((sharpness * (1 - sharpness)) ** 2 + scatter) / done * power
        wanted = error / done > effort.tolerance**2 * (sharpness**2 * power + size)
        wanted |= (probability > 0.1) & (done < effort.least_chains)
        if effort.worth is not None:
            per_worth = per_worth or _SPARE_CHAINS / max(effort.worth[wanted].sum(), 1e-9)
            wanted &= max(per_worth, _LEAST_CHAINS_PER_WORTH) * effort.worth > done
        rows = np.flatnonzero(wanted)
        if not rows.size:
            break
        some = Hints(*(part[rows] for part in hints))
        more = sampler.means(data[rows], seeds[rows] + np.uint32(done), some)
        counts[rows] += 1
        apart = _judge(some.skew, more[1])[-1][:, 0] - sharpness[rows]
        scatter[rows] += apart**2 * (1 - 1 / counts[rows, 0])
        for means, new in zip((scans, totals), more, strict=True):
            means[:, rows] += (new - means[:, rows]) / counts[rows]
    return scans, totals


def run_chains(
    model: Model,
    data: np.ndarray,
    modes: np.ndarray,
    settings: AdaptiveSettings,
    effort: Effort = ALONE,
    known: tuple[GaussianPosterior, np.ndarray] | None = None,
    beside: np.ndarray | float = 0.0,
) -> Chains:
    """Sample the rows of `data` that are skewed enough; the others get zeros.

    `known` is their Gaussian posterior, if that is at hand. `beside` is the sum of squares of the
    activity that theirs will be added to, against which the chains' error is judged.
    """
    gaussian, weights = known or model.gaussian.posterior(modes, model.gaussian.usual_prior)
    skew = model.gaussian.skew(modes, weights, model.prior.marks.shift)
    hints, power = _hints(skew, gaussian, settings.positive), np.mean(data * data, axis=1)
    rows = np.flatnonzero((hints.skew >= effort.least_skew) & (power > LEAST_NOISE_POWER))
    chains = Chains(*np.zeros((3, *data.shape), np.float32), *np.zeros((7, len(data), 1), "f4"))
    if not rows.size:
        return chains
    size = np.vecdot(gaussian.activity, gaussian.activity) + beside
    hints, power = Hints(*(part[rows] for part in hints)), power[rows]
    hints.noise_power[:] /= power
    effort = effort if effort.worth is None else effort._replace(worth=effort.worth[rows])
    scale, size = np.sqrt(power)[:, None], size[rows] / power
    scans, totals = _average(model, data[rows] / scale, hints, settings, effort, size)

    mean, hrf = scans[tally.MEAN], model.prior.hrf
    # A short chain does not visit every faint event that might be there.
    unvisited = 0.03 * totals[tally.NOISE_POWER] / (hrf @ hrf)
    found = Chains(
        mean + scans[tally.ONGOING],
        np.maximum(scans[tally.SQUARE] - mean * mean, unvisited) + totals[tally.UNRESOLVED],
        _detect(scans, model.tr),
        *_judge(hints.skew, totals),
        *totals[[tally.NOISE_POWER, tally.AUTOCORRELATION]],
    )
    chains.replace(rows, found.scaled(slice(None), scale))
    return without_pauses(chains, model.tr, gaussian.activity)
