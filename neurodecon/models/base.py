"""What the deconvolution estimators share: checking BOLD, and building its design."""

import warnings
from collections.abc import Sequence
from dataclasses import fields
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from neurodecon.errors import InputError
from neurodecon.hrf.canonical import sample_hrf
from neurodecon.hrf.design import Design
from neurodecon.limits import MAX_SCANS, MIN_SCANS

Settings = TypeVar("Settings")


def settings_of(estimator: object, kind: type[Settings]) -> Settings:
    """A solver's settings, from the estimator's parameters of the same names."""
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: getattr(estimator, name) for name in names})


def check_series(values: ArrayLike, name: str = "X") -> np.ndarray:
    """A finite float array of shape (scans, series); one series may be given as a vector."""
    data = np.asarray(values)
    if data.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers; got dtype {data.dtype}.")
    data = data.astype(float, copy=False)
    if data.ndim == 1:
        data = data[:, None]
    if data.ndim != 2 or data.size == 0:
        raise InputError(f"{name} must have shape (scans, series); got {data.shape}.")
    bad = np.flatnonzero(~np.isfinite(data).all(axis=0))
    if bad.size:
        raise InputError(f"{name} has NaN or infinity in {bad.size} series, first in {bad[0]}.")
    return data


def design_for(
    data: np.ndarray,
    tr: float,
    te: Sequence[float] | None,
    hrf_model: str | ArrayLike,
    block: bool = False,
) -> Design:
    """The design for data whose echoes are stacked in the order of `te`."""
    n_echoes = 1 if te is None else np.size(te)
    if n_echoes == 0 or len(data) % n_echoes:
        raise InputError(f"X has {len(data)} rows, which {n_echoes} echoes do not divide.")
    n_scans = len(data) // n_echoes
    if not MIN_SCANS <= n_scans <= MAX_SCANS:
        raise InputError(
            f"X has {n_scans} scans; expected {MIN_SCANS} to {MAX_SCANS}, along the first axis."
        )
    hrf = sample_hrf(hrf_model, tr)
    if not isinstance(hrf_model, str) and hrf.size > n_scans:
        raise InputError(
            f"The HRF has {hrf.size} samples and the run {n_scans} scans. Sample it at the TR."
        )
    return Design(hrf, n_scans, te, block)


def warn_unconverged(converged: np.ndarray, remedy: str = "Raise max_iter.") -> None:
    failed = np.count_nonzero(~converged)
    if failed:
        message = f"{failed} of {converged.size} series did not converge. {remedy}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
