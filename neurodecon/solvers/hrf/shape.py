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
from neurodecon.hrf.families import Family, FreeCurve, Parametric
from neurodecon.hrf.regressors import N_SPLINES, NODES, spline_projector
from neurodecon.parallel import blocks
from neurodecon.solvers.hrf.newton import RIDGE, SLOTS, CurveTables, refine, residuals_on_grid
from neurodecon.solvers.kernels.simd import LANES
from neurodecon.solvers.signal.noise_model import LEVELS, NoiseFit
from neurodecon.solvers.stats.shrinkage import Prior

FALSE_RESPONSE_RATE = 0.001
_MAX_ITER = 200
_CACHED_VALUES = 200_000
_SKEW_STEP = 0.2  # posterior deviations
# Where blood arrives late, as behind a stenosis: means and standard deviations.
_LATE = {"delay": (13.0, 3.0), "dispersion": (0.7, 0.4), "undershoot": (23.0, 4.0)}
_LATE_SHARE, _LATE_FROM = 0.01, 8.0  # it is tried where the delay is above this


class ShapeFit(NamedTuple):
    coordinates: np.ndarray  # (series, family.size)
    shapes: np.ndarray  # (series, splines)
    amplitudes: np.ndarray  # (series, conditions)
    covariances: np.ndarray  # of the coordinates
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


class Begun(NamedTuple):
    """The part of a fit that no learnt prior changes."""

    products: np.ndarray  # Xᵀy
    canonical_amplitudes: np.ndarray
    responds: np.ndarray
    statistics: list[np.ndarray]  # of those that respond: noise level, degrees of freedom, Xᵀy, yᵀy
    weak: _Mode  # theirs under the weak prior


@cache
def _late_prior(family: Parametric) -> Prior:
    rows = zip(family.parameter_names, family.mean, family.spread, strict=True)
    mean, spread = np.array([_LATE.get(name, usual) for name, *usual in rows]).T
    return Prior(family.coordinates(mean), np.diag((family.spread / spread) ** 2), _LATE_SHARE)


@cache
def canonical_shape() -> np.ndarray:
    return canonical_curve(NODES) @ spline_projector()


@cache
def _grid(family: Family) -> np.ndarray:
    """With the last row repeated, to fill whole vectors."""
    return np.pad(family.grid, ((0, -len(family.grid) % LANES), (0, 0)), mode="edge")


@cache
def _grid_shapes(family: Family) -> np.ndarray:
    return family.curves(_grid(family), NODES) @ spline_projector()


@cache
def curve_tables(family: Family) -> CurveTables:
    """The family in the form that compiled code evaluates."""
    gamma, linear = family, np.zeros((0, N_SPLINES))
    if isinstance(family, FreeCurve):
        gamma, linear = family.gamma, np.ascontiguousarray(family.modes)
    assert isinstance(gamma, Parametric)
    slots = np.array([SLOTS.index(name.replace("shift", "onset")) for name in gamma.canonical])
    centre = np.zeros(len(SLOTS))
    centre[slots] = list(gamma.canonical.values())
    projector = np.ascontiguousarray(spline_projector().T / gamma.height)
    spread = np.array(gamma.spread)
    return CurveTables(slots[: gamma.size], centre, spread, NODES, np.log(NODES), projector, linear)


class ShapeSolver:
    """Fits series whose designs X differ only in the level of the noise that whitened them.

    The data have `dof` independent values. Call `add_level` for each level before it is used.
    """

    def __init__(self, n_conditions: int, dof: float, family: Family) -> None:
        self._dof, self._family = float(dof), family
        pairs = n_conditions, n_conditions
        # Zeros take no memory until they are written to, and most levels never are.
        self._grams = np.zeros((len(LEVELS), *pairs, N_SPLINES, N_SPLINES))
        self._whiteners = np.zeros((len(LEVELS), *pairs, len(_grid(family))))
        self._canonical_inverses = np.zeros((len(LEVELS), *pairs))
        self._penalties = np.exp((_grid(family) ** 2).sum(axis=1) / self._dof)

    def add_level(self, level: int, gram: np.ndarray) -> None:
        """Take XᵀX for one level of the noise."""
        n_conditions = len(gram) // N_SPLINES
        by_pair = gram.reshape(n_conditions, N_SPLINES, n_conditions, N_SPLINES)
        self._grams[level] = by_pair.transpose(0, 2, 1, 3)
        shapes = np.vstack([_grid_shapes(self._family), canonical_shape()])
        grams = np.einsum("cdgk,gk->gcd", shapes @ self._grams[level], shapes)
        ridge = RIDGE * np.trace(grams, axis1=1, axis2=2) + 1e-300
        whiteners = np.linalg.inv(
            np.linalg.cholesky(grams + ridge[:, None, None] * np.eye(n_conditions))
        )
        self._whiteners[level] = whiteners[:-1].transpose(1, 2, 0)
        self._canonical_inverses[level] = whiteners[-1].T @ whiteners[-1]

    def _canonical_amplitudes(self, levels: np.ndarray, products: np.ndarray) -> np.ndarray:
        matched = (products.reshape(-1, N_SPLINES) @ canonical_shape()).reshape(levels.size, -1)
        return np.einsum("vcd,vd->vc", self._canonical_inverses[levels], matched)

    def _search_grid(
        self, levels: np.ndarray, products: np.ndarray, squares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each series' best row of the grid under the weak prior, and its residual there."""
        best, rss = np.zeros(levels.size, int), np.zeros(levels.size)
        shapes = _grid_shapes(self._family)
        for part in blocks(levels.size, max(_CACHED_VALUES // products.shape[1] // len(shapes), 8)):
            matched = products[part].reshape(-1, N_SPLINES) @ shapes.T
            matched = matched.reshape(-1, products.shape[1], len(shapes))
            each = np.empty((len(matched), len(shapes)))
            residuals_on_grid(self._whiteners, levels[part], matched, squares[part], each)
            best[part] = (each * self._penalties).argmin(axis=1)
            rss[part] = each[np.arange(len(each)), best[part]]
        return best, rss

    def _refine(
        self,
        prior: Prior,
        start: np.ndarray,
        *statistics: np.ndarray,
        max_iter: int = _MAX_ITER,
        slack: float = 0.0,
    ) -> _Mode:
        family, (count, size) = self._family, start.shape
        found = _Mode(
            u=start.copy(),
            shapes=np.zeros((count, N_SPLINES)),
            amplitudes=np.zeros((count, self._grams.shape[1])),
            precisions=np.zeros((count, size, size)),
            scores=np.zeros((count, size)),
            costs=np.zeros(count),
            converged=np.zeros(count, bool),
        )
        model = curve_tables(family), family.lower - slack, family.upper + slack, self._grams
        levels, dof, products, squares = statistics
        refine(
            *model, prior.mean, prior.precision, max_iter, levels, dof, products, squares, *found
        )
        return found

    def _skew(self, found: _Mode, statistics: list[np.ndarray]) -> np.ndarray:
        """The log-likelihood's gradient averaged over the posterior, less that at its mode.

        It is zero for a linear model. Here a narrow curve is fixed more sharply than a wide one,
        so modes are too narrow, and a prior learnt from them would multiply that error.
        """
        size = self._family.size
        axes = np.linalg.cholesky(np.linalg.inv(found.precisions)).transpose(2, 0, 1)
        steps = _SKEW_STEP * np.concatenate([axes, -axes])
        repeated = (np.concatenate([values] * 2 * size) for values in statistics)
        points = (found.u + steps).reshape(-1, size)
        scores = self._refine(
            Prior.weak(size), points, *repeated, max_iter=1, slack=_SKEW_STEP
        ).scores
        skew = size * (scores.reshape(steps.shape).mean(axis=0) - found.scores) / _SKEW_STEP**2
        # Beyond one deviation, the expansion says nothing.
        length = np.linalg.norm(np.einsum("kvi,vi->vk", axes, skew), axis=1, keepdims=True)
        return skew / np.maximum(length, 1)

    def _mixture(self, begun: Begun, learnt: Prior | None) -> tuple[_Mode, np.ndarray, list[Prior]]:
        """The modes under each prior, their chances by Laplace's method, and the priors."""
        family, first = self._family, begun.weak
        weak = Prior.weak(family.size)._replace(share=1 - learnt.share if learnt else 1.0)
        others = [(learnt, np.ones(len(first.u), bool))] if learnt else []
        if isinstance(family, Parametric):
            late = family.parameters(first.u)["delay"] > _LATE_FROM
            others += [(_late_prior(family), late)] if late.any() else []
        modes = _Mode(*(np.stack([values] * (1 + len(others))) for values in first))
        modes.costs[1:] = np.inf
        for index, (prior, rows) in enumerate(others, 1):
            found = self._refine(prior, first.u[rows], *(v[rows] for v in begun.statistics))
            for whole, part in zip(modes, found, strict=True):
                whole[index, rows] = part
        priors = [weak, *(prior for prior, _ in others)]
        log_peaks = [[np.log(p.share) + np.linalg.slogdet(p.precision)[1] / 2] for p in priors]
        evidence = log_peaks - modes.costs - np.linalg.slogdet(modes.precisions)[1] / 2
        return modes, softmax(evidence, axis=0), priors

    def begin(self, products: np.ndarray, squares: np.ndarray, noise: NoiseFit) -> Begun:
        """From Xᵀy, (series, conditions, splines), and yᵀy, (series,).

        The noise's two probes are the response and the changes of its shape.
        """
        best, rss = self._search_grid(noise.levels, products, squares)
        # The grid's search counts as one or two more regressors, and finds the noisier probe.
        spent = products.shape[1] + 1.5
        left = max(self._dof - spent, 1)
        variance = np.maximum(rss / left * noise.inflation.max(axis=0), 1e-300)
        ratio = np.maximum(squares - rss, 0) / spent / variance
        responds = fdtrc(spent, np.minimum(noise.dof[0], left), ratio) < FALSE_RESPONSE_RATE
        # Student's t has a larger variance than the normal distribution.
        dof = left / noise.inflation[1] / (1 + 2 / noise.dof[1])
        statistics = [values[responds] for values in (noise.levels, dof, products, squares)]
        weak = self._refine(
            Prior.weak(self._family.size), _grid(self._family)[best[responds]], *statistics
        )
        amplitudes = self._canonical_amplitudes(noise.levels, products)
        return Begun(products, amplitudes, responds, statistics, weak)

    def likelihoods(self, begun: Begun, learnt: Prior | None) -> tuple[np.ndarray, np.ndarray]:
        """The responsive series' posterior means and precisions under the weak prior.

        Each likelihood is taken to be Gaussian, with the slope that it has where `learnt` puts it.
        """
        modes, chances, priors = self._mixture(begun, learnt)
        likeliest = chances.argmax(axis=0), np.arange(chances.shape[1])
        mode = _Mode(*(values[likeliest] for values in modes))
        information = mode.precisions - np.array([p.precision for p in priors])[likeliest[0]]
        slopes = mode.scores + self._skew(mode, begun.statistics)
        pulls = information @ mode.u[..., None] + slopes[..., None]
        precisions = information + np.eye(self._family.size)
        return np.linalg.solve(precisions, pulls)[..., 0], precisions

    def fit(self, begun: Begun, learnt: Prior | None) -> ShapeFit:
        """The posterior under the mixture of priors."""
        count, size = begun.responds.size, self._family.size
        fit = ShapeFit(
            coordinates=np.zeros((count, size)),
            shapes=np.tile(canonical_shape(), (count, 1)),
            amplitudes=begun.canonical_amplitudes.copy(),
            covariances=np.tile(np.eye(size), (count, 1, 1)),
            on_bound=np.zeros(count, bool),
            fallback=~begun.responds,
            converged=np.ones(count, bool),
        )
        if not begun.responds.any():
            return fit
        modes, chances, priors = self._mixture(begun, learnt)
        mean, final = np.einsum("mv,mvi->vi", chances, modes.u), begun.weak
        if len(chances) > 1:
            final = self._refine(Prior.weak(size), mean, *begun.statistics, max_iter=1)
        apart = modes.u - mean
        # A series for which a prior was not tried holds a copy of its weak mode, without a chance.
        tried = np.isfinite(modes.costs)[..., None, None]
        pairs = zip(priors, modes.precisions, tried, strict=True)
        errors = [p.errors((own - p.precision) * was) for p, own, was in pairs]
        spreads = errors + apart[..., None] * apart[..., None, :]
        likeliest = chances.argmax(axis=0), np.arange(len(mean))
        found = ShapeFit(
            coordinates=mean,
            shapes=final.shapes,
            amplitudes=final.amplitudes,
            covariances=np.einsum("mv,mvij->vij", chances, spreads),
            on_bound=self._family.on_bound(modes.u[likeliest]),
            fallback=np.zeros(len(mean), bool),
            converged=modes.converged[likeliest],
        )
        for whole, part in zip(fit, found, strict=True):
            whole[begun.responds] = part
        return fit
