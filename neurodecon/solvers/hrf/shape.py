"""Fit one HRF and an amplitude per condition to many series, from sufficient statistics.

With b(u) the spline coefficients of a family's curve, minimise over u and the amplitudes a

    (n / 2) log ‖y - Σ_c a_c X_c b(u)‖² + ½‖u‖²

within the family's bounds: first over a grid, by matrix products, then by Gauss-Newton steps.
The last term is the weak prior. The search is repeated under the prior learnt from the run, and
under one for late responses, and the results are averaged by their evidence.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, softmax

from neurodecon.hrf.curves import canonical_curve
from neurodecon.hrf.families import Family, Parametric
from neurodecon.hrf.regressors import N_SPLINES, NODES, spline_projector
from neurodecon.solvers.hrf.newton import LEAST_RSS, RIDGE, SLOTS, CurveTables, refine
from neurodecon.solvers.noise_model import NoiseFit
from neurodecon.solvers.shrinkage import Prior

FALSE_RESPONSE_RATE = 0.001
_MAX_ITER = 200
# Where blood arrives late, as behind a stenosis: means and standard deviations.
_LATE = {"delay": (13.0, 3.0), "dispersion": (0.7, 0.4), "undershoot": (23.0, 4.0)}
_LATE_SHARE, _LATE_FROM = 0.01, 8.0  # it is tried where the delay is above this


class ShapeFit(NamedTuple):
    coordinates: np.ndarray  # (series, family.size)
    shapes: np.ndarray  # (series, splines)
    amplitudes: np.ndarray  # (series, conditions)
    covariances: np.ndarray  # of the coordinates
    # The posterior under the weak prior, were the curve linear around the likeliest coordinates.
    weak_means: np.ndarray
    weak_precisions: np.ndarray
    on_bound: np.ndarray
    fallback: np.ndarray  # no response was found, so the shape is the canonical one
    converged: np.ndarray


class _Mode(NamedTuple):
    u: np.ndarray
    shapes: np.ndarray
    amplitudes: np.ndarray
    precisions: np.ndarray
    scores: np.ndarray
    costs: np.ndarray
    converged: np.ndarray


@cache
def _late_prior(family: Parametric) -> Prior:
    rows = zip(family.parameter_names, family.mean, family.spread, strict=True)
    mean, spread = np.array([_LATE.get(name, usual) for name, *usual in rows]).T
    return Prior(family.coordinates(mean), np.diag((family.spread / spread) ** 2), _LATE_SHARE)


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
    """For one whitened design X, given as XᵀX, with `dof` independent values."""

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

    def _refine(
        self, prior: Prior, start: np.ndarray, *statistics: np.ndarray, max_iter: int = _MAX_ITER
    ) -> _Mode:
        family, (count, size) = self._family, start.shape
        found = _Mode(
            *(start.copy(), np.zeros((count, N_SPLINES)), np.zeros((count, len(self._blocks)))),
            *(
                np.zeros((count, size, size)),
                np.zeros(start.shape),
                np.zeros(count),
                np.zeros(count, bool),
            ),
        )
        model = curve_tables(family), family.lower, family.upper, self._blocks
        dof, products, squares = statistics
        refine(*model, prior.mean, prior.precision, max_iter, dof, products, squares, *found)
        return found

    def _average(
        self, start: np.ndarray, statistics: list[np.ndarray], learnt: Prior | None
    ) -> ShapeFit:
        """The posterior under the mixture of priors, by Laplace's method for each."""
        family, everyone = self._family, np.ones(len(start), bool)
        weak = Prior.weak(family.size)._replace(share=1 - learnt.share if learnt else 1.0)
        first = self._refine(weak, start, *statistics)
        others = [(learnt, everyone)] if learnt else []
        if isinstance(family, Parametric):
            late = family.parameters(first.u)["delay"] > _LATE_FROM
            others += [(_late_prior(family), late)] if late.any() else []
        modes = [first]
        for prior, rows in others:
            found = self._refine(prior, first.u[rows], *(values[rows] for values in statistics))
            modes.append(_Mode(*(values.copy() for values in first)))
            modes[-1].costs[:] = np.inf
            for whole, part in zip(modes[-1], found, strict=True):
                whole[rows] = part
        u, _, _, precisions, scores, costs, converged = map(np.array, zip(*modes, strict=True))
        priors = [weak, *(prior for prior, _ in others)]
        sharpness = [[np.log(p.share) + np.linalg.slogdet(p.precision)[1] / 2] for p in priors]
        chances = softmax(sharpness - costs - np.linalg.slogdet(precisions)[1] / 2, axis=0)
        mean = np.einsum("mv,mvi->vi", chances, u)
        spreads = np.linalg.inv(precisions) + (u - mean)[..., None] * (u - mean)[..., None, :]
        final = self._refine(weak, mean, *statistics, max_iter=1) if others else first
        likeliest = chances.argmax(axis=0), np.arange(len(start))
        held = np.array([prior.precision for prior in priors])[likeliest[0]]
        information = precisions[likeliest] - held
        pulls = information @ u[likeliest][..., None] + scores[likeliest][..., None]
        unheld = information + weak.precision
        return ShapeFit(
            *(mean, final.shapes, final.amplitudes, np.einsum("mv,mvij->vij", chances, spreads)),
            *(np.linalg.solve(unheld, pulls)[..., 0], unheld),
            *(family.on_bound(u[likeliest]), ~everyone, converged[likeliest]),
        )

    def fit(
        self, products: np.ndarray, squares: np.ndarray, noise: NoiseFit, learnt: Prior | None
    ) -> ShapeFit:
        """From Xᵀy, (series, conditions, splines), and yᵀy, (series,).

        The noise's two probes are the response and the changes of its shape.
        """
        u, rss = self._search_grid(products, squares)
        # The search over the grid is worth one or two more regressors, and finds the noisier probe.
        spent = products.shape[1] + 1.5
        left = max(self._dof - spent, 1)
        variance = np.maximum(rss / left * noise.inflation.max(axis=0), 1e-300)
        ratio = np.maximum(squares - rss, 0) / spent / variance
        responds = fdtrc(spent, np.minimum(noise.dof[0], left), ratio) < FALSE_RESPONSE_RATE
        count, size = u.shape
        fit = ShapeFit(
            *(np.zeros(u.shape), np.tile(canonical_shape(), (count, 1))),
            *(self.canonical_amplitudes(products), np.tile(np.eye(size), (count, 1, 1))),
            *(np.zeros(u.shape), np.tile(np.eye(size), (count, 1, 1))),
            *(np.zeros(count, bool), ~responds, np.ones(count, bool)),
        )
        if responds.any():
            # Student's t has a larger variance than the normal distribution.
            dof = left / noise.inflation[1] / (1 + 2 / noise.dof[1])
            statistics = [values[responds] for values in (dof, products, squares)]
            for whole, part in zip(
                fit, self._average(u[responds], statistics, learnt), strict=True
            ):
                whole[responds] = part
        return fit
