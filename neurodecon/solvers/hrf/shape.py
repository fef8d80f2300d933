"""Fit one HRF and an amplitude per condition to many series, from sufficient statistics.

With b(u) the spline coefficients of a family's curve, minimise over u and the amplitudes a

    (n / 2) log ‖y - Σ_c a_c X_c b(u)‖² + ½‖u‖²

within the family's bounds: first over a grid, by matrix products, then by Gauss-Newton steps.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from neurodecon.hrf.curves import canonical_curve
from neurodecon.hrf.families import Family, Parametric
from neurodecon.hrf.regressors import N_SPLINES, NODES, spline_projector
from neurodecon.solvers.hrf.newton import LEAST_RSS, RIDGE, SLOTS, CurveTables, refine

FALSE_RESPONSE_RATE = 0.001


class ShapeFit(NamedTuple):
    coordinates: np.ndarray  # (series, family.size)
    shapes: np.ndarray  # (series, splines)
    amplitudes: np.ndarray  # (series, conditions)
    fallback: np.ndarray  # no response was found, so the shape is the canonical one
    converged: np.ndarray


@cache
def canonical_shape() -> np.ndarray:
    return canonical_curve(NODES) @ spline_projector()


@cache
def _grid_shapes(family: Family) -> np.ndarray:
    return family.curves(family.grid, NODES) @ spline_projector()


@cache
def curve_tables(family: Family) -> CurveTables:
    """The family in the form that compiled code evaluates."""
    centre, origin = np.zeros(len(SLOTS)), np.zeros((1, family.size))
    if isinstance(family, Parametric):
        slots = np.array([SLOTS.index(n.replace("shift", "onset")) for n in family.parameter_names])
        centre[slots] = family.mean
        projector = np.ascontiguousarray(spline_projector().T / family.height)
        spread, linear = np.array(family.spread), np.zeros((0, 0))
    else:
        slots, spread, projector = np.zeros(0, int), np.zeros(0), np.zeros((0, 0))
        curve = family.curves(origin, NODES)
        linear = np.vstack([family.jacobian(origin, NODES, curve)[0], curve]) @ spline_projector()
    return CurveTables(slots, centre, spread, NODES, np.log(NODES), projector, linear)


class ShapeSolver:
    """For one whitened design X, given as XᵀX, with `dof` scans less nuisance regressors."""

    def __init__(self, gram: np.ndarray, dof: float, family: Family) -> None:
        n_conditions = len(gram) // N_SPLINES
        blocks = gram.reshape(n_conditions, N_SPLINES, n_conditions, N_SPLINES)
        self._blocks = np.ascontiguousarray(blocks.transpose(0, 2, 1, 3))
        self._dof, self._family = float(dof), family
        shapes = np.vstack([_grid_shapes(family), canonical_shape()])
        grams = np.einsum("cdgk,gk->gcd", shapes @ self._blocks, shapes)
        ridge = RIDGE * np.trace(grams, axis1=1, axis2=2) + 1e-300
        whiteners = np.linalg.inv(
            np.linalg.cholesky(grams + ridge[:, None, None] * np.eye(n_conditions))
        )
        self._whiteners, self._canonical_whitener = whiteners[:-1], whiteners[-1]

    def canonical_amplitudes(self, products: np.ndarray) -> np.ndarray:
        whitener = self._canonical_whitener
        return products @ canonical_shape() @ whitener.T @ whitener

    def _search_grid(self, products: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each series' best point of the grid, and its residual sum of squares there."""
        grid = self._family.grid
        matched = _grid_shapes(self._family) @ products.T.reshape(N_SPLINES, -1)
        white = self._whiteners @ matched.reshape(len(grid), -1, squares.size)
        rss = np.maximum(squares - np.einsum("gcv,gcv->gv", white, white), LEAST_RSS * squares)
        best = (rss * np.exp((grid**2).sum(axis=1) / self._dof)[:, None]).argmin(axis=0)
        return grid[best], rss[best, np.arange(best.size)]

    def fit(self, products: np.ndarray, squares: np.ndarray) -> ShapeFit:
        """From Xᵀy, (series, conditions, splines), and yᵀy, (series,)."""
        family = self._family
        u, rss = self._search_grid(products, squares)
        # The search over the grid is worth about one more regressor.
        spent = products.shape[1] + 1
        left = max(self._dof - spent, 1)
        threshold = fdtri(spent, left, 1 - FALSE_RESPONSE_RATE) * spent / left
        responds = squares - rss > threshold * rss
        u[~responds] = 0
        shapes = np.tile(canonical_shape(), (len(u), 1))
        amplitudes, converged = self.canonical_amplitudes(products), np.ones(len(u), bool)
        refine(
            *(curve_tables(family), family.lower, family.upper, self._blocks, self._dof),
            *(np.flatnonzero(responds), products, squares),
            *(u, shapes, amplitudes, converged),
        )
        return ShapeFit(u, shapes, amplitudes, ~responds, converged)
