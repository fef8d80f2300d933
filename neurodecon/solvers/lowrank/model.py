"""Low rank plus sparse, Y = H S + L + noise: two ways to find L.

`find_artefacts` unmixes the leading components of Y, and sums those that are artefacts.

`solve_lowrank` minimises ½‖Y - H S - L‖² + λ_L‖L‖_* + the penalty of `sparse`, as in
Uruñuela et al. 2021, doi:10.1109/ISBI48211.2021.9433821.
The best S for a given L is a sparse fit to Y - L, and the best L for a given S shrinks the singular
values of Y - H S. Alternating the two is a proximal gradient method in L, which is extrapolated.
L is only ever held as two thin factors. The stopping rule is the relative duality gap.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from neurodecon.errors import InputError
from neurodecon.hrf.design import Design
from neurodecon.parallel import blocks, single_threaded_blas, thread_map
from neurodecon.solvers.lasso.joint import JOINT_TOLERANCE, JointSolution, solve_joint
from neurodecon.solvers.lasso.pivoting import Pivoting
from neurodecon.solvers.lasso.proximal import row_dual_norm, row_penalty
from neurodecon.solvers.lasso.sparse import (
    SparseSettings,
    median_lambda,
    voxel_lambdas,
)
from neurodecon.solvers.lowrank.evidence import ARTEFACTS, Diagnostics, Evidence
from neurodecon.solvers.lowrank.spectrum import (
    RESOLUTION,
    TILE,
    Extrapolation,
    LowRank,
    choose_rank,
    leading_components,
    left_singular,
    noise_edge,
)
from neurodecon.solvers.lowrank.unmixing import unmix
from neurodecon.solvers.signal.noise import wavelet_noise

# L is about to move again, so a joint fit to Y - L need not be finished.
_JOINT_STEPS = 30
MOST_CANDIDATES = 60


@dataclass(frozen=True)
class LowRankSettings(SparseSettings):
    criterion: str = "ut"
    eigval_threshold: float = 0.1
    rank: int | None = None
    nuclear_norm: bool = False
    keep: Sequence[int] = ()
    remove: Sequence[int] = ()

    @property
    def judges(self) -> bool:
        """Whether L holds the components judged to be artefacts, rather than the strongest."""
        return self.rank is None and not self.nuclear_norm

    def check_rank(self, n_rows: int, n_series: int) -> None:
        if self.rank and self.rank >= min(n_rows, n_series):
            raise InputError(
                f"A rank of {self.rank} leaves nothing of {n_series} series with {n_rows} samples "
                f"each; expected less than {min(n_rows, n_series)}."
            )


class RankChoice(NamedTuple):
    singular_values: np.ndarray  # of the data
    noise_floor: float
    rank: int
    lam: float  # λ_L; infinite at rank 0


class Candidates(NamedTuple):
    """The components that were considered for L, strongest first. They are numbered from 1."""

    factors: LowRank
    shares: np.ndarray  # of the series' variance, on average
    evidence: list[Evidence]
    removed: np.ndarray  # true for those in L
    reasons: list[str]

    def table(self) -> dict[str, list]:
        return {
            "candidate": list(range(1, len(self.reasons) + 1)),
            "decision": ["removed" if removed else "kept" for removed in self.removed],
            "reason": self.reasons,
            "variance": self.shares.tolist(),
        } | {name: [getattr(row, name) for row in self.evidence] for name in Evidence._fields}


class Separation(NamedTuple):
    low_rank: LowRank
    share: float  # L's, of the data's sum of squares
    candidates: Candidates
    choice: RankChoice  # from `find_artefacts`, of the scaled series and with no shrinkage
    converged: bool


class LowRankSolution(NamedTuple):
    coef: np.ndarray  # (scans, series), before any debiasing
    low_rank: LowRank
    lambdas: np.ndarray  # (series,)
    choice: RankChoice
    gap: float
    n_iter: int
    converged: bool


class _Problem:
    """The data and the current S, with the steps that do not depend on the penalty's form."""

    def __init__(self, design: Design, data: np.ndarray, n_jobs: int | None) -> None:
        self.design, self.data, self.n_jobs = design, data, n_jobs
        self.tiles = blocks(data.shape[1], TILE)
        self.coef = np.zeros((design.n_scans, data.shape[1]))

    def over_tiles(self, function: Callable[[slice], np.ndarray]) -> np.ndarray:
        return np.concatenate(thread_map(function, self.tiles, self.n_jobs), axis=-1)

    def without(self, low_rank: LowRank, tile: slice) -> np.ndarray:
        values = low_rank.columns(tile)
        return np.subtract(self.data[:, tile], values, out=values)

    def unexplained(self, tile: slice) -> np.ndarray:
        values = self.design.predict(self.coef[:, tile])
        return np.subtract(self.data[:, tile], values, out=values)

    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        return left_singular(self.unexplained, self.data.shape, self.n_jobs)

    def shrink(self, values: np.ndarray, vectors: np.ndarray, lam: float) -> tuple[LowRank, float]:
        """The best L, given the spectrum of Y - H S, and the objective's first two terms."""
        excess = values[values > lam] - lam
        courses = np.ascontiguousarray(vectors[:, : excess.size])
        weighted = courses * (excess / values[: excess.size])
        filtered = self.design.correlate(weighted) if excess.size else np.zeros((len(self.coef), 0))
        loadings = self.over_tiles(
            lambda tile: weighted.T @ self.data[:, tile] - filtered.T @ self.coef[:, tile]
        )
        courses *= self.design.row_mask[:, None]  # zero but for rounding
        return LowRank(courses, loadings), float(values @ values - excess @ excess) / 2

    def dual(self, low_rank: LowRank, scales: Callable[[np.ndarray], np.ndarray]) -> float:
        """A lower bound on the objective, from the residual after `shrink`.

        That residual's spectral norm is within λ_L, and stays so when its columns are scaled down
        to meet the sparse penalty's constraint.
        """
        gradient = np.empty(self.coef.shape)

        def measure(tile: slice) -> np.ndarray:
            residual = self.unexplained(tile) - low_rank.columns(tile)
            gradient[:, tile] = self.design.correlate(residual)
            return np.array(
                [np.einsum("tv,tv->v", residual, other) for other in (self.data[:, tile], residual)]
            )

        on_data, energy = self.over_tiles(measure)
        scale = scales(gradient)
        return float(np.sum(on_data / scale - energy / (2 * scale**2)))


class _EachSeries:
    """The penalty with g = 0, whose fit is exact."""

    def __init__(self, problem: _Problem, lambdas: np.ndarray, positive: bool) -> None:
        self._problem, self._lambdas, self._positive = problem, lambdas, positive
        self._solver = Pivoting(problem.design, positive)

    def fit(self, low_rank: LowRank, tol: float) -> float:
        """Update S, and return its penalty."""
        problem = self._problem

        def fit(tile: slice) -> np.ndarray:
            correlations = problem.design.correlate(problem.without(low_rank, tile))
            start = problem.coef[:, tile]
            coef = self._solver.solve(correlations, self._lambdas[tile], np.ones(1), start).coef
            problem.coef[:, tile] = coef
            return np.abs(coef).sum(axis=0)

        return float(problem.over_tiles(fit) @ self._lambdas)

    def dual_scales(self, gradient: np.ndarray) -> np.ndarray:
        largest = gradient.max(axis=0)
        if not self._positive:
            largest = np.maximum(largest, -gradient.min(axis=0))
        return np.maximum(largest / np.where(self._lambdas > 0, self._lambdas, 1.0), 1.0)


class _AllSeries:
    """The penalty with g > 0, whose fit goes on from where the last one stopped."""

    def __init__(
        self,
        problem: _Problem,
        lam: float,
        group: float,
        weights: np.ndarray | None,
        positive: bool,
    ) -> None:
        self._problem, self._lam, self._group = problem, lam, group
        self._weights, self._positive = weights, positive
        self._terms = (
            lam * (1 - group),
            lam * group,
            np.empty(0) if weights is None else 1 / weights,
        )
        self._last: JointSolution | None = None

    def fit(self, low_rank: LowRank, tol: float) -> float:
        problem, cleaned = self._problem, np.empty(self._problem.data.shape)

        def clean(tile: slice) -> None:
            cleaned[:, tile] = problem.without(low_rank, tile)

        thread_map(clean, problem.tiles, problem.n_jobs)
        self._last = solve_joint(
            problem.design,
            cleaned,
            self._lam,
            self._group,
            weights=self._weights,
            positive=self._positive,
            tol=tol,
            max_iter=_JOINT_STEPS if len(low_rank.loadings) else None,
            n_jobs=problem.n_jobs,
            start=self._last,
        )
        problem.coef = self._last.coef
        return sum(row_penalty(row, *self._terms) for row in self._last.coef)

    def dual_scales(self, gradient: np.ndarray) -> np.ndarray:
        scale = 1.0
        for row in gradient:
            scale = row_dual_norm(row, *self._terms, self._positive, scale)
        return np.array(scale)


def _choose(problem: _Problem, values: np.ndarray, settings: LowRankSettings) -> RankChoice:
    design, data = problem.design, problem.data
    noise = problem.over_tiles(
        lambda tile: wavelet_noise(design.kept_last_echo(data[:, tile].astype(float)))
    )
    floor = noise_edge(noise, design.n_kept_rows)
    rank = settings.rank
    if rank is None:
        rank = choose_rank(values, floor, settings.eigval_threshold)
    elif rank and not values[rank] > RESOLUTION * values[0]:
        raise InputError(
            f"A rank of {rank} leaves nothing of the data, which have only "
            f"{np.count_nonzero(values > RESOLUTION * values[0])} independent components. Lower it."
        )
    lam = max(values[rank], RESOLUTION * values[0]) if rank else np.inf
    return RankChoice(values, floor, rank, float(lam))


def _sparse_lambdas(
    problem: _Problem, low_rank: LowRank, settings: LowRankSettings, weights: np.ndarray | None
) -> np.ndarray:
    """λ as in `sparse`, but from the data less L: artefacts would otherwise pass for noise."""
    n_series = problem.data.shape[1]

    def lambdas(tile: slice) -> np.ndarray:
        cleaned = problem.without(low_rank, tile)
        if settings.group > 0:
            return voxel_lambdas(problem.design, cleaned, settings, n_series)
        found = voxel_lambdas(problem.design, cleaned, settings)
        found /= 1.0 if weights is None else weights[tile]
        return np.maximum(found, 1e-9 * np.abs(problem.data[:, tile]).max(axis=0))

    found = problem.over_tiles(lambdas)
    return found if settings.group == 0 else np.full(n_series, median_lambda(found))


def solve_lowrank(
    design: Design,
    data: np.ndarray,
    settings: LowRankSettings,
    weights: np.ndarray | None = None,
    n_jobs: int | None = 1,
    on_check: Callable[[int, float], None] | None = None,
    start: LowRank | None = None,
    on_step: Callable[[LowRank], None] | None = None,
) -> LowRankSolution:
    """Solve for data of shape (rows, series), which may be in single precision.

    `on_check` hears the iteration and the gap, or a figure that the gap is known to exceed.
    `on_step` hears each new L, and one of those as `start` takes the fit up from there.
    """
    settings.check_rank(*data.shape)
    tol, max_iter = settings.tol or JOINT_TOLERANCE, settings.max_iter or 5000
    positive = settings.positive and not design.block
    with single_threaded_blas():
        problem = _Problem(design, data, n_jobs)
        values, vectors = problem.spectrum()
        choice = _choose(problem, values, settings)
        low_rank, objective = problem.shrink(values, vectors, choice.lam)
        lambdas = _sparse_lambdas(problem, low_rank, settings, weights)
        penalty = (
            _AllSeries(problem, lambdas[0], settings.group, weights, positive)
            if settings.group > 0
            else _EachSeries(problem, lambdas, positive)
        )
        point, history, gap = start or low_rank, Extrapolation(data.shape[1]), np.inf
        inner_tol = max(tol, 1e-2) if choice.rank else tol
        for n_iter in range(1, max_iter + 1):
            before = objective
            objective = penalty.fit(point, inner_tol)
            low_rank, smooth = problem.shrink(*problem.spectrum(), choice.lam)
            objective += smooth
            scale = max(objective, np.finfo(float).tiny)
            # While the objective still falls by more than the tolerance, the gap is wider too.
            gap = fall = (before - objective) / scale
            if fall <= tol or n_iter == max_iter or not choice.rank:
                gap = (objective - problem.dual(low_rank, penalty.dual_scales)) / scale
            if on_check:
                on_check(n_iter, gap)
            if gap <= tol:
                break
            if on_step:
                on_step(low_rank)
            point = history.next_point(point, low_rank, restart=fall < 0)
            inner_tol = max(tol / 4, min(inner_tol, 3 * abs(fall)))
    return LowRankSolution(
        problem.coef, low_rank.standardised(), lambdas, choice, gap, n_iter, gap <= tol
    )


def _energies(data: np.ndarray) -> np.ndarray:
    tiles = blocks(data.shape[1], TILE)
    return np.hstack([np.sum(data[:, tile].astype(float) ** 2, axis=0) for tile in tiles])


def _shares(factors: LowRank, energies: np.ndarray) -> np.ndarray:
    """Each component's share of a series' sum of squares, on average."""
    relative = factors.loadings**2 / np.where(energies > 0, energies, np.inf)
    return np.sum(factors.courses**2, axis=0) * relative.mean(axis=1)


def _total_share(standardised: LowRank, energies: np.ndarray) -> float:
    energy = len(standardised.courses) * np.sum(standardised.loadings**2)
    return float(energy / max(energies.sum(), np.finfo(float).tiny))


def describe_strongest(
    solution: LowRankSolution, data: np.ndarray, diagnostics: Diagnostics
) -> Separation:
    """The evidence on the L of `solve_lowrank`, whose components all go, whatever it says."""
    low_rank, energies = solution.low_rank, _energies(data)
    maps = low_rank.loadings / np.sqrt(np.where(energies > 0, energies, np.inf))
    with single_threaded_blas():
        evidence = diagnostics.measure(low_rank.courses, maps, np.zeros(len(maps)))
    reasons = [f"within the rank (evidence: {row.verdict()})" for row in evidence]
    candidates = Candidates(
        low_rank, _shares(low_rank, energies), evidence, np.ones(len(maps), bool), reasons
    )
    share = _total_share(low_rank, energies)
    return Separation(low_rank, share, candidates, solution.choice, solution.converged)


def _decide(evidence: list[Evidence], settings: LowRankSettings) -> tuple[np.ndarray, list[str]]:
    reasons = [row.verdict() for row in evidence]
    removed = np.array([reason in ARTEFACTS for reason in reasons], bool)
    for name, numbers in (("keep", settings.keep), ("remove", settings.remove)):
        for number in set(numbers):
            if number > len(reasons):
                raise InputError(
                    f"{name} names candidate {number}, and these data have {len(reasons)}. Take "
                    "the numbers from a fit of the same data with the same settings."
                )
            removed[number - 1] = name == "remove"
            reasons[number - 1] = f"the user's choice (evidence: {reasons[number - 1]})"
    return removed, reasons


def find_artefacts(
    data: np.ndarray, diagnostics: Diagnostics, settings: LowRankSettings, n_jobs: int | None = 1
) -> Separation:
    """L for data of shape (rows, series), which may be in single precision."""
    design, n_series, energies = diagnostics.design, data.shape[1], _energies(data)
    with single_threaded_blas():
        leading = leading_components(
            lambda tile: diagnostics.cleared(data[:, tile].astype(float)),
            design.row_mask > 0,
            n_series,
            min(MOST_CANDIDATES, diagnostics.freedom // 3, n_series // 2),
            settings.eigval_threshold,
            n_jobs,
        )
        matrix, converged = unmix(leading, diagnostics)
        maps = np.linalg.solve(matrix, leading.maps)
        # Data that still have their means hold the artefacts' means too.
        means = diagnostics.by_echo(data).mean(axis=1, dtype=float) / leading.scales
        levels = np.repeat(means @ np.linalg.pinv(maps), design.n_scans, axis=0)
        courses = (leading.courses @ matrix + levels) * design.row_mask[:, None]
        lengths = np.linalg.norm(courses, axis=0)
        found = LowRank(courses / lengths, lengths[:, None] * maps * leading.scales)
        shares = _shares(found, energies)
        order = np.argsort(-shares, kind="stable")[: leading.rank]
        found = LowRank(found.courses[:, order], found.loadings[order])
        noise = leading.noise @ matrix[:, order] ** 2
        evidence = diagnostics.measure(found.courses, maps[order], noise)
        removed, reasons = _decide(evidence, settings)
        low_rank = LowRank(found.courses[:, removed], found.loadings[removed]).principal()
    low_rank.courses[design.row_mask == 0] = 0  # as they are, but for rounding
    low_rank, lam = low_rank.standardised(), 0.0 if removed.any() else np.inf
    return Separation(
        low_rank,
        _total_share(low_rank, energies),
        Candidates(found.standardised(), shares[order], evidence, removed, reasons),
        RankChoice(leading.singular_values, leading.noise_floor, len(reasons), lam),
        converged,
    )
