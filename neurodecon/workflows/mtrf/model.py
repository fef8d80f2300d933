"""The settings of a response model, and fitting it to trials that are in memory."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from neurodecon.engine.job import Context
from neurodecon.engine.progress import progress
from neurodecon.errors import InputError
from neurodecon.io.formats.geometry import Timing
from neurodecon.io.signals.stimuli import Feature, Stimulus, matching
from neurodecon.solvers.trf import validation
from neurodecon.solvers.trf.folds import (
    Folds,
    draw_shifts,
    drift_warning,
    make_folds,
    usable_pieces,
)
from neurodecon.solvers.trf.lagged import Lagged, Piece, lag_samples
from neurodecon.solvers.trf.penalties import (
    MAX_CANDIDATES,
    Penalties,
    make_penalties,
    redundancy_warning,
    spreads,
)
from neurodecon.solvers.trf.regression import MAX_ITER, TOLERANCE, Regression, memory_needed

log = logging.getLogger(__name__)

# Keeping factorisations spares a few of them even in a single pass, so small ones are kept.
_SMALL_FACTORS_BYTES = 200e6
_UNEQUAL_SPREADS = 100


@dataclass(frozen=True)
class Model:
    tmin: float
    tmax: float
    tune: str  # shared or channel
    direction: str = "forward"
    alpha: Sequence[float] = ()
    l1_ratio: Sequence[float] = (0.0,)
    group_penalty: Sequence[tuple[str, tuple[float, ...]]] = ()
    standardize: bool = False
    folds: int | None = None
    gap: float | None = None
    n_permutations: int = 0
    seed: int = 0
    tol: float = TOLERANCE
    max_iter: int = MAX_ITER
    save_predictions: bool = False

    @property
    def backward(self) -> bool:
        return self.direction == "backward"

    def group_factors(self) -> list[dict[str, float]]:
        """Each combination of the groups' factors."""
        patterns = [pattern for pattern, _ in self.group_penalty]
        if np.prod([len(values) for _, values in self.group_penalty], dtype=float) > MAX_CANDIDATES:
            raise InputError("--group-penalty has too many combinations. Try fewer factors.")
        rows = product(*(values for _, values in self.group_penalty))
        return [dict(zip(patterns, row, strict=True)) for row in rows]

    def lags(self, timings: Sequence[Timing]) -> range:
        step, longest = timings[0].step, max(timing.n_frames for timing in timings)
        lags = lag_samples(self.tmin, self.tmax, 1 / step)
        if max(-lags[0], lags[-1]) >= longest:
            raise InputError(
                f"Lags of {self.tmin:g} to {self.tmax:g} s reach beyond the longest trial "
                f"({longest * step:g} s). Give --tmin and --tmax in seconds."
            )
        return lags

    def factors(self, names: Sequence[str]) -> np.ndarray:
        """(combinations, inputs): what multiplies α. Inputs in no group keep a factor of 1."""
        rows = self.group_factors()
        factors, taken = np.ones((len(rows), len(names))), set[str]()
        for pattern, _ in self.group_penalty:
            members = set(matching(names, pattern))
            if not members or members & taken:
                problem = "overlaps another group" if members else "matches nothing"
                raise InputError(
                    f"--group-penalty {pattern} {problem}. The inputs are {', '.join(names[:20])}."
                )
            taken |= members
            factors[:, [name in members for name in names]] = [[row[pattern]] for row in rows]
        return factors

    def penalties(
        self, factors: np.ndarray, input_spreads: np.ndarray, output_spreads: np.ndarray
    ) -> Penalties:
        scales = input_spreads if self.standardize else None
        alphas = self.alpha or None
        return make_penalties(
            alphas, self.l1_ratio, factors, scales, (input_spreads, output_spreads)
        )

    def _most_candidates(self) -> int:
        n_alphas = len(set(self.alpha)) or 18
        return n_alphas * len(set(self.l1_ratio)) * len(self.group_factors())

    def make_folds(self, usable: Sequence[np.ndarray], lags: range, step: float) -> Folds:
        gap = max(len(lags) - 1, round(1 / step)) if self.gap is None else round(self.gap / step)
        tuned = self._most_candidates() > 1
        return make_folds(usable_pieces(usable), self.folds, gap, tuned, self.gap is None)

    def n_kept(self, n_columns: int, folds: Folds, in_chunks: bool = False) -> int:
        """How many factorisations to keep: all if they are used again or are small, else none."""
        tuned = self._most_candidates() > 1
        count = len(self.group_factors()) * folds.n_fits(tuned)
        is_small = tuned and 8 * count * n_columns**2 < _SMALL_FACTORS_BYTES
        return count if in_chunks or self.n_permutations or is_small else 0

    def memory(
        self, n_columns: int, n_outputs: int, folds: Folds, in_chunks: bool = False
    ) -> tuple[float, float]:
        """Bytes that all threads share, and that each needs."""
        repeated = in_chunks or self.n_permutations > 0
        width = max(n_outputs, validation.OUTPUTS_AT_ONCE) if self.n_permutations else n_outputs
        n_units, kept = len(folds.units), self.n_kept(n_columns, folds, in_chunks)
        shared, each = memory_needed(n_columns, width, n_units, kept)
        scores = 8.0 * (
            n_units**2 * self._most_candidates() * width + self.n_permutations * n_outputs
        )
        targets = 8.0 * 3 * n_units * n_columns * width
        return shared + 2 * scores, each + repeated * (2 * scores + targets)

    def regression(
        self, lagged: Lagged, folds: Folds, penalties: Penalties, n_jobs: int, in_chunks: bool
    ) -> Regression:
        keep = self.n_kept(lagged.n_columns, folds, in_chunks) > 0
        return Regression(lagged, folds, penalties, n_jobs, keep, self.tol, self.max_iter)


@dataclass(frozen=True)
class Scores:
    """One value per output, unless said otherwise."""

    penalties: Penalties
    folds: Folds
    choice: np.ndarray
    curve: np.ndarray  # per candidate: held-out R², averaged over the outputs
    r: np.ndarray
    p: np.ndarray
    p_uncorrected: np.ndarray
    converged: np.ndarray


@dataclass(frozen=True)
class Fit:
    scores: Scores
    kernels: np.ndarray  # (features, lags, channels), in either direction
    patterns: np.ndarray | None  # likewise
    intercept: np.ndarray | None
    predictions: Iterator[tuple[Piece, np.ndarray]]  # computed when asked for


def lagged_stimuli(
    stimuli: Sequence[Stimulus], features: Sequence[Feature], timings: Sequence[Timing], lags: range
) -> Lagged:
    """The features at the responses' times, and as far beyond them as the lags reach."""
    lead, tail = max(lags[-1], 0), max(-lags[0], 0)
    series = [
        stimulus.sample(features, Timing(lead + t.n_frames + tail, t.step, t.start - lead * t.step))
        for stimulus, t in zip(stimuli, timings, strict=True)
    ]
    return Lagged(series, lags, leads=[lead] * len(series))


def during_responses(lagged: Lagged, pieces: Sequence[Piece]) -> list[np.ndarray]:
    lead = lagged.leads[0] if lagged.leads else 0
    return [lagged.series[p.trial][lead + p.start : lead + p.stop] for p in pieces]


def survey_inputs(
    name: str, model: Model, inputs: Sequence[np.ndarray], names: Sequence[str]
) -> np.ndarray:
    """The inputs' standard deviations, after warning of what will mislead."""
    spread = spreads(inputs)
    if not spread.any():
        kind = "channel" if model.backward else "stimulus feature"
        raise InputError(f"{name}: every {kind} is constant, so there is nothing to fit.")
    if not model.backward and (message := redundancy_warning(inputs, names)):
        log.warning("%s: %s", name, message)
    ratio = spread.max() / spread[spread > 0].min()
    if ratio > _UNEQUAL_SPREADS and not (model.standardize or model.group_penalty):
        log.warning(
            "%s: the inputs' scales differ %.2g-fold, so one penalty suppresses the small ones. "
            "Consider --standardize.",
            *(name, ratio),
        )
    return spread


def plan_permutations(
    name: str, model: Model, lagged: Lagged, outputs: Sequence[np.ndarray], folds: Folds
) -> np.ndarray:
    """The surrogates' shifts, with a warning if the outputs, or a sample of them, do not suit."""
    if model.n_permutations:
        stretches = [outputs[piece.trial][piece.start : piece.stop] for piece in folds.pieces]
        if message := drift_warning(during_responses(lagged, folds.pieces), stretches):
            log.warning("%s: %s", name, message)
    return draw_shifts(folds, model.n_permutations, model.seed)


def fit_trials(
    context: Context,
    model: Model,
    lagged: Lagged,
    input_names: Sequence[str],
    outputs: Sequence[np.ndarray],
    folds: Folds,
) -> Fit:
    pieces = sorted([*folds.pieces, *folds.gaps])
    penalties = model.penalties(
        model.factors(input_names),
        survey_inputs(context.name, model, during_responses(lagged, pieces), input_names),
        spreads([outputs[piece.trial][piece.start : piece.stop] for piece in pieces]),
    )
    regression = model.regression(lagged, folds, penalties, context.n_jobs, in_chunks=False)
    shifts = plan_permutations(context.name, model, lagged, outputs, folds)
    with progress(context.name, 1 + len(shifts)) as advance:
        found = validation.validate(
            regression, outputs, model.tune == "channel", shifts, context.n_jobs, advance=advance
        )
    solution = found.solution
    if failed := np.count_nonzero(~solution.converged):
        log.warning(
            "%s: the solver did not converge for %d outputs. Raise --max-iter or --alpha.",
            *(context.name, failed),
        )
    if constant := np.count_nonzero(np.isnan(found.r)):
        log.warning("%s: %d outputs are constant, and have no score.", context.name, constant)
    scores = Scores(
        penalties,
        folds,
        found.choice,
        found.curves.mean(axis=1),
        found.r,
        validation.p_values(found.r, validation.highest(found.null)),
        validation.p_values(found.r, found.null),
        solution.converged,
    )
    kernels, patterns = lagged.as_kernels(solution.weights), None
    if model.backward:
        kernels, patterns = kernels.T, lagged.as_kernels(regression.patterns(solution.weights)).T
    predictions = validation.held_out_predictions(regression, found.by_fold)
    return Fit(scores, kernels, patterns, solution.intercept, predictions)
