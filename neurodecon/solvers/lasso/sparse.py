"""Sparse deconvolution: choose the penalty λ by a criterion, and solve the LASSO.

For BOLD y and the convolution H with the HRF, the activity s minimises ½‖y - H s‖² + λ‖s‖₁
(Caballero-Gaudes et al. 2013, doi:10.1002/hbm.21452). `homotopy` solves each series by itself, and
`joint` solves all together. The estimate of the noise and the block model follow Karahanoğlu et al.
2013, doi:10.1016/j.neuroimage.2013.01.067.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from neurodecon.errors import InputError
from neurodecon.hrf.design import Design
from neurodecon.options.deconvolution import PATH_CRITERIA
from neurodecon.parallel import blocks, thread_map
from neurodecon.solvers.lasso.homotopy import PathSolution, follow_path
from neurodecon.solvers.lasso.joint import JointSolution, Snapshot, solve_joint
from neurodecon.solvers.lasso.refit import refit_support
from neurodecon.solvers.signal.noise import wavelet_noise

BLOCK_WIDTH = 256


@dataclass(frozen=True)
class SparseSettings:
    criterion: str = "bic"
    group: float = 0.0
    factor: float = 1.0
    pcg: float = 0.8
    positive: bool = False
    debias: bool = False
    max_iter: int | None = None
    tol: float | None = None


def check_weights(weights: np.ndarray, n_series: int) -> None:
    if weights.shape != (n_series,):
        raise InputError(f"weights must have shape ({n_series},); got {weights.shape}.")
    bad = np.count_nonzero(~(np.isfinite(weights) & (weights > 0)))
    if bad:
        raise InputError(f"weights must be positive and finite; {bad} of {n_series} are not.")


def _match_noise(
    design: Design, data: np.ndarray, noise: np.ndarray, positive: bool, max_steps: int | None
) -> PathSolution:
    """The fixed point of `mad_update`: the λ at which the residual's rms equals σ."""
    floor = np.maximum(1e-3 * noise, 1e-9 * np.abs(data).max(axis=0))
    found = follow_path(
        design,
        data,
        stop_lambdas=floor,
        stop_rss=design.n_kept_rows * noise**2,
        positive=positive,
        max_steps=max_steps,
    )
    reached = (found.lambdas > floor) | ~data.any(axis=0)
    return found._replace(converged=found.converged & reached)


def noise_level(design: Design, given: np.ndarray, equalised: np.ndarray) -> np.ndarray:
    """σ per series of (rows, series), from the echoes as given and after `equalise_noise`.

    It is the last echo's noise. Where that echo has decayed, this would silence the others, so σ
    stops at the level that treats the weighted mean of the echoes as one echo would be treated.
    """
    last = wavelet_noise(design.kept_last_echo(given))
    if equalised is given:
        return last
    most = np.linalg.norm(design.echo_gains) * wavelet_noise(design.kept_last_echo(equalised))
    return np.minimum(last, most)


def voxel_lambdas(
    design: Design,
    data: np.ndarray,
    settings: SparseSettings,
    n_joint: int = 1,
    noise: np.ndarray | None = None,
) -> np.ndarray:
    """Each series' λ under a noise-based criterion; `n_joint` series are solved together.

    `noise` is their `noise_level`; without it, σ is measured at the last echo of `data`.
    """
    if settings.criterion == "pcg":
        return settings.pcg * np.abs(design.correlate(data)).max(axis=0)
    if noise is None or settings.criterion == "mad_update":  # which matches the data's residual
        noise = wavelet_noise(design.kept_last_echo(data))
    if settings.criterion == "mad_update":
        positive = settings.positive and not design.block
        return _match_noise(design, data, noise, positive, None).lambdas
    log_scans = np.log(design.n_kept)
    multiples = {
        "mad": 1.0,
        "factor": settings.factor,
        "ut": np.sqrt(2 * log_scans),
        "lut": np.sqrt(2 * log_scans - np.log(1 + 4 * log_scans)),
        "eigval": np.sqrt(design.n_kept_rows) + np.sqrt(n_joint),
    }
    return multiples[settings.criterion] * noise


def solve_voxels(
    design: Design,
    data: np.ndarray,
    settings: SparseSettings,
    weights: np.ndarray | None = None,
    noise: np.ndarray | None = None,
) -> PathSolution:
    """Solve each series of (rows, series) by itself, before any debiasing."""
    positive, max_steps = settings.positive and not design.block, settings.max_iter
    if settings.criterion in PATH_CRITERIA:
        penalty = np.log(design.n_kept_rows) if settings.criterion == "bic" else 2.0
        return follow_path(design, data, penalty=penalty, positive=positive, max_steps=max_steps)
    if settings.criterion == "mad_update" and weights is None:
        noise = wavelet_noise(design.kept_last_echo(data))
        return _match_noise(design, data, noise, positive, max_steps)
    lambdas = voxel_lambdas(design, data, settings, 1, noise) / (
        1.0 if weights is None else weights
    )
    # Noise-free series have σ = 0, where the problem has no unique solution.
    lambdas = np.maximum(lambdas, 1e-9 * np.abs(data).max(axis=0))
    found = follow_path(design, data, stop_lambdas=lambdas, positive=positive, max_steps=max_steps)
    return found._replace(lambdas=lambdas)


def median_lambda(lambdas: np.ndarray) -> float:
    lam = float(np.median(lambdas))
    if not lam > 0:
        raise InputError("Most series are free of noise, so λ would be 0. Use criterion pcg.")
    return lam


def joint_lambda(
    design: Design,
    data: np.ndarray,
    settings: SparseSettings,
    n_jobs: int | None = 1,
    noise: np.ndarray | None = None,
) -> float:
    """The one λ of a joint fit: the median of the voxels' values."""
    n_series = data.shape[1]
    parts = thread_map(
        lambda part: voxel_lambdas(
            design,
            data[:, part].astype(float),
            settings,
            n_series,
            None if noise is None else noise[part],
        ),
        blocks(n_series, BLOCK_WIDTH),
        n_jobs,
    )
    return median_lambda(np.concatenate(parts))


def solve_together(
    design: Design,
    data: np.ndarray,
    settings: SparseSettings,
    weights: np.ndarray | None = None,
    n_jobs: int | None = 1,
    on_check: Callable[[int, float], None] | None = None,
    resumed: Snapshot | None = None,
    on_snapshot: Callable[[Snapshot], None] | None = None,
    noise: np.ndarray | None = None,
) -> tuple[JointSolution, float]:
    """Solve all series jointly, before any debiasing; return the solution and its λ."""
    lam = joint_lambda(design, data, settings, n_jobs, noise)
    solution = solve_joint(
        design,
        data,
        lam,
        settings.group,
        weights=weights,
        positive=settings.positive and not design.block,
        tol=settings.tol,
        max_iter=settings.max_iter,
        n_jobs=n_jobs,
        on_check=on_check,
        resumed=resumed,
        on_snapshot=on_snapshot,
    )
    return solution, lam


def debiased(
    design: Design,
    data: np.ndarray,
    coef: np.ndarray,
    settings: SparseSettings,
    nuisance: np.ndarray | None = None,
) -> np.ndarray:
    """`coef`, refitted on its support if the settings ask for it."""
    if not settings.debias:
        return coef
    return refit_support(design, data, coef != 0, settings.positive, nuisance)
