"""The settings of a response model, and what follows from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from neurodecon.errors import InputError
from neurodecon.io.formats.geometry import Timing
from neurodecon.io.signals.stimuli import Feature, Stimulus, matching
from neurodecon.solvers.trf.folds import Folds, make_folds, usable_pieces
from neurodecon.solvers.trf.lagged import Lagged, lag_samples
from neurodecon.solvers.trf.nuisance import CleanedRegression, Nuisance
from neurodecon.solvers.trf.penalties import MAX_CANDIDATES, Penalties, make_penalties
from neurodecon.solvers.trf.regression import MAX_ITER, TOLERANCE, Regression, memory_needed
from neurodecon.solvers.trf.surrogates import OUTPUTS_AT_ONCE

# Keeping factorisations spares a few of them even in a single pass, so small ones are kept.
_SMALL_FACTORS_BYTES = 200e6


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
    compare: Sequence[str] = ()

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

    def folding(self, lags: range, step: float) -> tuple[int | None, int, bool, bool]:
        """How many folds, the gap in samples, whether they nest, and whether the gap may shrink."""
        gap = max(len(lags) - 1, round(1 / step)) if self.gap is None else round(self.gap / step)
        return self.folds, gap, self._most_candidates() > 1, self.gap is None

    def make_folds(self, usable: Sequence[np.ndarray], lags: range, step: float) -> Folds:
        """The folds as far as headers can tell, before the stimulus is searched for repeats."""
        return make_folds(usable_pieces(usable), *self.folding(lags, step))

    def compared(
        self, features: Sequence[Feature], presented: Sequence[Stimulus]
    ) -> dict[str, np.ndarray]:
        """Each entry of --compare, and which of the features it stands for."""
        names, groups = [feature.name for feature in features], {}
        for entry in self.compare:
            members = set[str]()
            for request in [entry] if entry in names else entry.split(","):
                found = matching(names, request) or [
                    f.name for each in presented for f in each.expand(request) if f in features
                ]
                if not found:
                    raise InputError(
                        f"--compare {request} is none of the model's features: "
                        f"{', '.join(names[:20])}. Add it with --features."
                    )
                members.update(found)
            if len(members) == len(names):
                raise InputError(
                    f"--compare {entry} leaves no feature for the model to compare with. Add "
                    "others with --features; r and p already test them all together."
                )
            groups[entry] = np.array([name in members for name in names])
        return groups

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
        width = max(n_outputs, OUTPUTS_AT_ONCE) if self.n_permutations else n_outputs
        n_units, kept = len(folds.units), self.n_kept(n_columns, folds, in_chunks)
        shared, each = memory_needed(n_columns, width, n_units, kept)
        scores = 8.0 * (
            n_units**2 * self._most_candidates() * width + self.n_permutations * n_outputs
        )
        targets = 8.0 * 3 * n_units * n_columns * width
        # Chunks keep every reduced model, and each thread builds its own surrogate designs.
        n_models = 1 + (len(self.compare) if in_chunks else bool(self.compare))
        if in_chunks and self.n_permutations:
            each += 8.0 * (n_units + 2) * n_columns**2
        return n_models * shared + 2 * scores, each + repeated * (2 * scores + targets)

    def regression(
        self, lagged: Lagged, folds: Folds, penalties: Penalties, n_jobs: int
    ) -> Regression:
        keep = self.n_kept(lagged.n_columns, folds) > 0
        return Regression(lagged, folds, penalties, n_jobs, keep, self.tol, self.max_iter)

    def cleaned_regression(
        self,
        design: np.ndarray,
        nuisance: Nuisance,
        folds: Folds,
        penalties: Penalties,
        n_jobs: int,
        in_chunks: bool = False,
    ) -> CleanedRegression:
        keep = self.n_kept(design.shape[1], folds, in_chunks) > 0
        limits = self.tol, self.max_iter
        return CleanedRegression(design, nuisance, folds, penalties, n_jobs, keep, *limits)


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
