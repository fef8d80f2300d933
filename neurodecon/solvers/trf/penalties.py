"""The penalties among which cross-validation chooses, and what to say about the inputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from neurodecon.errors import InputError
from neurodecon.parallel import blocks
from neurodecon.solvers.trf.lagged import typical_level

MAX_CANDIDATES = 5_000
_DECADES = 4


class Candidate(NamedTuple):
    alpha: float
    l1_ratio: float
    factors: int  # a row of `Penalties.factors`


@dataclass(frozen=True)
class Penalties:
    """Input i's weights are penalised by α × factors[row, i], after multiplying by scales[i]."""

    candidates: list[Candidate]  # α falls within each path, so that a fit starts the next
    factors: np.ndarray  # (rows, inputs)
    scales: np.ndarray  # (inputs,)

    def __len__(self) -> int:
        return len(self.candidates)

    def per_lag(self, n_lags: int) -> "Penalties":
        """For a design in which each lag of each input is an input of its own."""
        factors, scales = (np.repeat(v, n_lags, axis=-1) for v in (self.factors, self.scales))
        return Penalties(self.candidates, factors, scales)

    def values(self, choice: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """α, the L1 ratio and the row of factors, for indices of candidates."""
        alpha, l1_ratio, rows = np.array(self.candidates)[choice].T
        return alpha, l1_ratio, rows.astype(int)

    def edge_warning(self, choice: np.ndarray) -> str | None:
        """What to say if chosen values of α lie at an end of their grid."""
        edges = np.zeros(len(self), int)
        for index, chosen in enumerate(self.candidates):
            path = [c.alpha for c in self.candidates if c[1:] == chosen[1:]]
            edges[index] = (chosen.alpha == path[0]) - (0 < chosen.alpha == path[-1])
        edges[[c.alpha == 0 for c in self.candidates]] = 0
        low, high = np.count_nonzero(edges[choice] < 0), np.count_nonzero(edges[choice] > 0)
        if not low + high:
            return None
        found = [
            f"{end} for {count:,} of {choice.size:,} outputs ({advice})"
            for count, end, advice in (
                (low, "its smallest value", "try smaller ones"),
                (high, "its largest value", "try larger ones, unless there is nothing to predict"),
            )
            if count
        ]
        return f"The best alpha is at the edge of the grid: {' and '.join(found)}."


def covariance(series: Sequence[np.ndarray], diagonal: bool = False) -> np.ndarray:
    """Between the columns, or only their variances, over all trials."""
    level, width = typical_level(series[0]), series[0].shape[1]
    sums, products = np.zeros(width), np.zeros(width if diagonal else (width, width))
    for trial in series:
        for part in blocks(len(trial), max(1, 500_000 // width)):
            values = trial[part] - level
            sums += np.ones(len(values)) @ values
            products += np.einsum("ti,ti->i", values, values) if diagonal else values.T @ values
    count = sum(map(len, series))
    return (products - (sums**2 if diagonal else np.outer(sums, sums)) / count) / count


def spreads(series: Sequence[np.ndarray]) -> np.ndarray:
    return np.sqrt(np.maximum(covariance(series, diagonal=True), 0))


def redundancy_warning(series: Sequence[np.ndarray], names: Sequence[str]) -> str | None:
    """What to say if inputs are constant or determine each other, as a full one-hot code does."""
    matrix = covariance(series)
    spread = np.sqrt(np.maximum(np.diag(matrix), 0))
    varying = np.flatnonzero(spread > 0)
    values, vectors = np.linalg.eigh(
        matrix[np.ix_(varying, varying)] / np.outer(spread[varying], spread[varying])
    )
    tied = varying[(np.abs(vectors[:, values < 1e-10]) > 1e-4).any(axis=1)]

    def listed(indices: np.ndarray) -> str:
        return ", ".join(names[i] for i in indices[:6]) + (", ..." if indices.size > 6 else "")

    found = [
        f"{kind} ({listed(indices)})"
        for kind, indices in (
            ("constant", np.flatnonzero(spread == 0)),
            ("collinear, as in a full one-hot code", tied),
        )
        if indices.size
    ]
    if not found:
        return None
    return (
        f"Some features are {' or '.join(found)}. Their weights rest on the penalty and the "
        "trials' edges, so do not interpret them one by one."
    )


def _typical(spread: np.ndarray) -> float:
    return float(np.sqrt(np.mean(spread[spread > 0] ** 2))) if spread.any() else 1.0


def default_alphas(l1_ratio: float, input_spread: float, output_spread: float) -> np.ndarray:
    """Half decades, from a penalty that leaves next to nothing to one that is hardly felt."""
    ridge = input_spread**2 / (1 - l1_ratio) if l1_ratio < 1 else np.inf
    lasso = input_spread * output_spread / l1_ratio if l1_ratio > 0 else np.inf
    top = min(np.log10(ridge) + _DECADES, np.log10(lasso))
    bottom = np.log10(min(ridge, lasso)) - _DECADES
    return 10 ** (np.arange(round(2 * top), round(2 * bottom) - 1, -1) / 2)


def make_penalties(
    alphas: Sequence[float] | None,
    l1_ratios: Sequence[float],
    factors: np.ndarray,
    scales: np.ndarray | None = None,
    data_spreads: tuple[np.ndarray, np.ndarray] | None = None,
) -> Penalties:
    """Every combination. Without `alphas`, the spreads of the inputs and outputs set them."""
    if alphas is not None and not (len(alphas) and all(0 <= a < np.inf for a in alphas)):
        raise InputError(f"alpha must be finite and not negative; got {list(alphas)}.")
    if not (len(l1_ratios) and all(0 <= ratio <= 1 for ratio in l1_ratios)):
        raise InputError(f"l1_ratio must lie between 0 and 1; got {list(l1_ratios)}.")
    if not (np.isfinite(factors) & (factors > 0)).all():
        raise InputError("The features' penalty factors must be positive and finite.")
    scales = np.ones(factors.shape[1]) if scales is None else np.where(scales > 0, scales, 1)
    inputs, outputs = data_spreads or (scales, scales)
    candidates = [
        Candidate(float(alpha), float(ratio), row)
        for row in range(len(factors))
        for ratio in sorted(set(l1_ratios))
        for alpha in (
            default_alphas(ratio, _typical(inputs / scales), _typical(outputs))
            if alphas is None
            else sorted(set(alphas), reverse=True)
        )
    ]
    if len(candidates) > MAX_CANDIDATES:
        raise InputError(
            f"The grid has {len(candidates):,} combinations of penalties; the limit is "
            f"{MAX_CANDIDATES:,}. Try fewer values."
        )
    return Penalties(candidates, factors, scales)
