"""Slow, direct versions of the stability and low-rank solvers, for tests and benchmarks."""

import numpy as np
from sklearn.linear_model import lars_path


def plain_auc(matrix, series, subsamples, n_lambdas=30):
    """One series' AUC by scikit-learn's LARS. Echoes are stacked along the rows of `matrix`."""
    n_scans = matrix.shape[1]
    fractions = np.geomspace(0.95, 0.05, n_lambdas)
    auc = np.zeros(n_scans)
    for scans in subsamples:
        rows = (np.arange(0, len(matrix), n_scans)[:, None] + scans).ravel()
        design, values = matrix[rows], series[rows]
        alphas = fractions * np.abs(design.T @ values).max() / len(rows)
        knots, _, path = lars_path(
            design, values, method="lasso", alpha_min=0.99 * alphas[-1], max_iter=10_000
        )
        after = np.searchsorted(-knots, -alphas)
        # A coefficient that leaves the path keeps a remainder of rounding size.
        active = np.abs(path) > 1e-12
        auc += (active[:, after - 1] | active[:, after]) @ fractions
    return auc / (len(subsamples) * fractions.sum())


def shrink_rows(values, lam, group):
    """The proximal point of the sparse-group penalty."""
    values = np.sign(values) * np.maximum(np.abs(values) - lam * (1 - group), 0)
    norms = np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-300)
    return values * np.maximum(1 - np.max(lam) * group / norms, 0)


def lowrank_objective(matrix, data, coef, low_rank, lambdas, low_rank_lambda, group=0.0):
    misfit = np.sum((data - matrix @ coef - low_rank) ** 2) / 2
    penalty = (1 - group) * np.sum(lambdas * np.abs(coef))
    penalty += group * lambdas[0] * np.linalg.norm(coef, axis=1).sum()
    return misfit + penalty + low_rank_lambda * np.linalg.norm(low_rank, "nuc")


def plain_lowrank(matrix, data, lambdas, low_rank_lambda, group=0.0, positive=False, n_iter=1500):
    """S and L by FISTA on both at once, with a full SVD per step."""
    scale = np.linalg.norm(matrix, 2) ** 2
    current = ahead = (np.zeros((matrix.shape[1], data.shape[1])), np.zeros(data.shape))
    for step in range(n_iter):
        residual = data - matrix @ ahead[0] - ahead[1]
        coef = ahead[0] + matrix.T @ residual / (2 * scale)
        coef = shrink_rows(np.maximum(coef, 0) if positive else coef, lambdas / (2 * scale), group)
        left, values, right = np.linalg.svd(ahead[1] + residual / 2, full_matrices=False)
        new = coef, left * np.maximum(values - low_rank_lambda / 2, 0) @ right
        ahead = [a + step / (step + 3) * (a - b) for a, b in zip(new, current, strict=True)]
        current = new
    return current
