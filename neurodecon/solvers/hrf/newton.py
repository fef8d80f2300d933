"""The compiled loops of `shape`: a search over a grid of HRFs, and its bounded refinement.

The amplitudes are linear, so each Gauss-Newton step solves for them exactly and moves only the
HRF's coordinates (variable projection).
"""

import math
from typing import NamedTuple

import numpy as np

from neurodecon.hrf.densities import log_gamma_density
from neurodecon.hrf.regressors import N_SPLINES
from neurodecon.solvers.kernels.compiled import bare_kernel, inline, kernel
from neurodecon.solvers.kernels.simd import LANES, at, load, splat, store, where_greater

# Every parametric family is this one with some parameters at zero.
SLOTS = ("delay", "dispersion", "undershoot", "u_dispersion", "ratio", "onset", "weight_deriv")
_RATIO, _ONSET, _WEIGHT, _VALUE = 4, 5, 6, 7
# Keeps conditions that are absent or collinear at an amplitude of zero, or at equal shares.
RIDGE = 1e-10
LEAST_RSS = 1e-8  # of yᵀy; below it the splines' own error would decide
_TOLERANCE = 0.01  # log-probability that another step is expected to gain
assert N_SPLINES == 3 * LANES  # `_combine` holds a spline in three vectors

_log_density = inline(log_gamma_density)


class CurveTables(NamedTuple):
    slots: np.ndarray  # per coordinate of the gammas, its place in SLOTS
    centre: np.ndarray  # per slot
    spread: np.ndarray  # per coordinate
    nodes: np.ndarray
    log_nodes: np.ndarray
    projector: np.ndarray  # (splines, nodes)
    linear: np.ndarray  # per further coordinate, the spline that it adds, (coordinates, splines)


@inline
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for k in range(left.size):
        total += left[k] * right[k]
    return total


@inline
def _products(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """out = left @ right.T, for matrices too small to be worth a call to BLAS."""
    for i in range(left.shape[0]):
        for j in range(right.shape[0]):
            total = 0.0
            for k in range(left.shape[1]):
                total += left[i, k] * right[j, k]
            out[i, j] = total


@inline
def _factor(matrix: np.ndarray) -> None:
    """Cholesky's factor, in the lower triangle."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = math.sqrt(max(rest, 1e-300)) if i == j else rest / matrix[j, j]


@inline
def _forward(factor: np.ndarray, values: np.ndarray) -> None:
    for i in range(values.size):
        for k in range(i):
            values[i] -= factor[i, k] * values[k]
        values[i] /= factor[i, i]


@inline
def _backward(factor: np.ndarray, values: np.ndarray) -> None:
    for i in range(values.size - 1, -1, -1):
        values[i] /= factor[i, i]
        for k in range(i):
            values[k] -= factor[i, k] * values[i]


@inline
def _sample_gammas(tables: CurveTables, values: np.ndarray, out: np.ndarray) -> None:
    """At the nodes, the curve's derivative by each slot, and in the last row the curve."""
    out.fill(0.0)
    onset, weight = values[_ONSET], values[_WEIGHT]
    for first in (0, 2):
        if values[first] == 0:
            continue
        share = -values[_RATIO] if first else 1.0
        rate = 1 / values[first + 1]
        shape, log_rate = values[first] * rate, math.log(rate)
        log_gamma = math.lgamma(shape)
        digamma = (math.lgamma(shape + 1e-3) - math.lgamma(shape - 1e-3)) / 2e-3
        for n in range(tables.nodes.size):
            t = tables.nodes[n] - onset
            if t <= 0:
                continue
            log_t = math.log(t) if onset else tables.log_nodes[n]
            density = math.exp(_log_density(t, log_t, shape, rate, shape * log_rate - log_gamma))
            over_t = density / t
            slope = (shape - 1) * over_t - rate * density
            curve = density - weight * slope
            by_shape = curve * (log_rate + log_t - digamma) - weight * over_t
            by_log_rate = curve * (shape - rate * t) + weight * rate * density
            out[first, n] = share * rate * by_shape
            out[first + 1, n] = -share * rate * (shape * by_shape + by_log_rate)
            out[_RATIO, n] = -curve  # the undershoot's, which comes last
            out[_ONSET, n] -= share * slope  # no family has both an onset and a weight
            out[_WEIGHT, n] -= share * slope
            out[_VALUE, n] += share * curve


@inline
def spline_and_slopes(
    tables: CurveTables, u: np.ndarray, values: np.ndarray, sampled: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` with ∂b/∂u, and b in its last row. `values` and `sampled` are work space."""
    size, n_gamma, n_splines = u.size, tables.slots.size, out.shape[1]
    for slot in range(values.size):
        values[slot] = tables.centre[slot]
    for p in range(n_gamma):
        values[tables.slots[p]] += u[p] * tables.spread[p]
    _sample_gammas(tables, values, sampled)
    for k in range(n_splines):
        out[size, k] = _dot(sampled[_VALUE], tables.projector[k])
        for p in range(n_gamma):
            out[p, k] = tables.spread[p] * _dot(sampled[tables.slots[p]], tables.projector[k])
        for p in range(n_gamma, size):
            out[p, k] = tables.linear[p - n_gamma, k]
            out[size, k] += u[p] * out[p, k]


@inline
def _combine(weights: np.ndarray, rows: np.ndarray, first: int, step: int, out: np.ndarray) -> None:
    """A weighted sum of splines, which lie `step` apart in `rows`, from element `first`."""
    early = middle = late = splat(0.0)
    for i in range(weights.size):
        weight, place = at(weights, i), first + i * step
        early = early + weight * load(rows, place)
        middle = middle + weight * load(rows, place + LANES)
        late = late + weight * load(rows, place + 2 * LANES)
    store(out, 0, early)
    store(out, LANES, middle)
    store(out, 2 * LANES, late)


@inline
def _solve_amplitudes(
    gram: np.ndarray,
    products: np.ndarray,
    shape: np.ndarray,
    spread: np.ndarray,
    factor: np.ndarray,
    amplitudes: np.ndarray,
) -> float:
    """Return the explained sum of squares, and leave X_cᵀ X_d b in `spread`."""
    n_conditions, trace = amplitudes.size, 0.0
    for c in range(n_conditions):
        for d in range(n_conditions):
            _combine(shape, gram[d, c], 0, N_SPLINES, spread[c, d])
            factor[c, d] = _dot(spread[c, d], shape)
        trace += factor[c, c]
        amplitudes[c] = _dot(products[c], shape)
    for c in range(n_conditions):
        factor[c, c] += RIDGE * trace
    _factor(factor)
    _forward(factor, amplitudes)
    explained = _dot(amplitudes, amplitudes)
    _backward(factor, amplitudes)
    return explained


@inline
def _curve_equations(
    gram: np.ndarray,
    products: np.ndarray,
    spread: np.ndarray,
    amplitudes: np.ndarray,
    pairs: np.ndarray,
    pull: np.ndarray,
    curvature: np.ndarray,
    coupling: np.ndarray,
) -> None:
    """Of half the residual sum of squares: -∂/∂b, ∂²/∂b², and Gauss-Newton's ∂²/∂a∂b."""
    n_conditions = amplitudes.size
    for c in range(n_conditions):
        _combine(amplitudes, spread, c * N_SPLINES, n_conditions * N_SPLINES, coupling[c])
        for d in range(n_conditions):
            pairs[c, d] = amplitudes[c] * amplitudes[d]
    for k in range(N_SPLINES):
        _combine(pairs, gram, k * N_SPLINES, N_SPLINES**2, curvature[k])
    _combine(amplitudes, products, 0, N_SPLINES, pull)
    for c in range(n_conditions):
        for d in range(n_conditions):
            for k in range(N_SPLINES):
                pull[k] -= pairs[c, d] * spread[c, d, k]


@bare_kernel
def residuals_on_grid(
    whiteners: np.ndarray,
    levels: np.ndarray,
    matched: np.ndarray,
    squares: np.ndarray,
    rss: np.ndarray,
) -> None:
    """Fill in the residual sums of squares, (series, shapes). The shapes fill whole vectors.

    `matched` is Xᵀy for each shape, (series, conditions, shapes). `whiteners` are the inverses of
    the Cholesky factors of XᵀX, (levels, conditions, conditions, shapes).
    """
    n_conditions, n_shapes = matched.shape[1:]
    for v in range(len(matched)):
        own, products, least = whiteners[levels[v]], matched[v], LEAST_RSS * squares[v]
        for shape in range(0, n_shapes, LANES):
            left = splat(squares[v])
            for c in range(n_conditions):
                white = splat(0.0)
                for d in range(c + 1):
                    weight = load(own, (c * n_conditions + d) * n_shapes + shape)
                    white = white + weight * load(products, d * n_shapes + shape)
                left = left - white * white
            store(rss, v * n_shapes + shape, where_greater(least, left, least, left))


@kernel
def refine(
    tables: CurveTables,
    lower: np.ndarray,
    upper: np.ndarray,
    grams: np.ndarray,
    prior_mean: np.ndarray,
    prior_precision: np.ndarray,
    max_iter: int,
    levels: np.ndarray,
    dof: np.ndarray,
    products: np.ndarray,
    squares: np.ndarray,
    u: np.ndarray,
    shapes: np.ndarray,
    amplitudes: np.ndarray,
    precisions: np.ndarray,
    scores: np.ndarray,
    costs: np.ndarray,
    converged: np.ndarray,
) -> None:
    """Fill the last seven arrays, a row per series, starting from `u`.

    `grams` has XᵀX for each level of the noise, (levels, conditions, conditions, splines, splines).
    `scores` takes the log-likelihood's gradient, and `precisions` the posterior's curvature.
    """
    size, n_conditions, n_splines = lower.size, grams.shape[1], grams.shape[3]
    values, sampled = np.empty(_VALUE), np.empty((_VALUE + 1, tables.nodes.size))
    curve = np.empty((size + 1, n_splines))
    slopes, shape = curve[:size], curve[size]
    spread = np.empty((n_conditions, n_conditions, n_splines))
    factor, gains = np.empty((n_conditions, n_conditions)), np.empty(n_conditions)
    pairs = np.empty((n_conditions, n_conditions))
    pull, curvature = np.empty(n_splines), np.empty((n_splines, n_splines))
    coupling, bent = np.empty((n_conditions, n_splines)), np.empty((size, n_splines))
    cross, matrix = np.empty((size, n_conditions)), np.empty((size, size))
    trial, step, restoring = np.empty(size), np.empty(size), np.empty(size)
    for v in range(len(u)):
        gram, best, expected = grams[levels[v]], np.inf, np.inf
        step.fill(0.0)
        for _ in range(max_iter):
            for p in range(size):
                trial[p] = min(max(u[v, p] + step[p], lower[p]), upper[p])
            spline_and_slopes(tables, trial, values, sampled, curve)
            explained = _solve_amplitudes(gram, products[v], shape, spread, factor, gains)
            rss = max(squares[v] - explained, 0.0) + LEAST_RSS * squares[v]
            cost, weight = dof[v] * math.log(rss) / 2, dof[v] / rss
            for p in range(size):
                restoring[p] = _dot(prior_precision[p], trial) - _dot(
                    prior_precision[p], prior_mean
                )
                cost += restoring[p] * (trial[p] - prior_mean[p]) / 2
            if not cost < best:
                expected /= 3
                for p in range(size):
                    step[p] /= 3
            else:
                best = cost
                for k in range(n_splines):
                    shapes[v, k] = shape[k]
                for c in range(n_conditions):
                    amplitudes[v, c] = gains[c]
                _curve_equations(gram, products[v], spread, gains, pairs, pull, curvature, coupling)
                _products(slopes, curvature, bent)
                _products(slopes, bent, matrix)
                _products(slopes, coupling, cross)
                for p in range(size):
                    u[v, p] = trial[p]
                    _forward(factor, cross[p])
                    for q in range(p + 1):
                        matrix[p, q] = (matrix[p, q] - _dot(cross[p], cross[q])) * weight
                        matrix[p, q] += prior_precision[p, q]
                        precisions[v, p, q] = precisions[v, q, p] = matrix[p, q]
                    scores[v, p] = _dot(slopes[p], pull) * weight
                    step[p] = scores[v, p] - restoring[p]
                    if trial[p] == (upper[p] if step[p] > 0 else lower[p]):
                        matrix[p, p] = 1e100  # holds it at its bound
                _factor(matrix)
                _forward(matrix, step)
                expected = _dot(step, step) / 2
                _backward(matrix, step)
            if expected <= _TOLERANCE:
                break
        costs[v], converged[v] = best, expected <= _TOLERANCE
