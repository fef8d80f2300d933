"""What the estimators share: checking BOLD, filtering it, and building its design."""

import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning

from neurodecon.errors import InputError
from neurodecon.hrf.canonical import NAMED_HRFS, sample_hrf
from neurodecon.hrf.design import Design
from neurodecon.io.formats.tables import read_hrf
from neurodecon.limits import MAX_SCANS, MIN_SCANS
from neurodecon.options.shared import PreparationOptions
from neurodecon.options.types import (
    FILE,
    NON_NEGATIVE,
    REPETITION_TIME,
    SWITCH,
    Number,
    Option,
    Switch,
    UsageError,
    options_of,
)
from neurodecon.solvers.signal.nuisance import nuisance_basis

Settings = TypeVar("Settings")

# What an error says of a parameter, by its option's placeholder in the help.
_UNITS = {"MM": ", a distance in mm", "SECONDS": ", a time in seconds", "HZ": ", a rate in Hz"}


def settings_of(estimator: "Estimator", kind: type[Settings]) -> Settings:
    """A solver's settings, from the estimator's parameters, as the command would parse them."""
    options = options_of(estimator._options)
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: _parsed(name, getattr(estimator, name), options[name]) for name in names})


class Estimator(BaseEstimator):
    """The base of every estimator. Each `fit` starts by calling `_begin_fit`.

    `_options` is the table of the command that does the same job. A numeric parameter or a switch
    with the name of one of its options is held to that option's range, so that the command and the
    estimator refuse the same values.
    """

    _options: ClassVar[type] = PreparationOptions

    def _begin_fit(self) -> None:
        """Forget all that an earlier fit found, and check the parameters."""
        for name in list(vars(self)):
            if name.endswith("_") and not name.startswith("_"):
                delattr(self, name)
        options = options_of(self._options)
        for name, value in self.get_params(deep=False).items():
            if name == "tr":
                check_tr(value)
            elif name == "high_pass":  # its range depends on the TR; see `nuisance_for`
                continue
            elif name in options and isinstance(options[name].kind, Number | Switch):
                _parsed(name, value, options[name])


def check_tr(tr: Any) -> None:
    """Refuse a repetition time that the commands would refuse."""
    try:
        REPETITION_TIME.convert(np.asarray(tr)[()] if isinstance(tr, np.ndarray) else tr)
    except UsageError as error:
        raise UsageError(f"tr must be in seconds: {error}") from None


def _parsed(name: str, value: Any, option: Option) -> Any:
    """A parameter's value as its option would have it; None stays None."""

    def parse(each: Any) -> Any:
        # Scripts write 1e4 for a count, and 0 or 1 for a switch.
        if isinstance(each, float) and each.is_integer():
            each = int(each)
        if option.kind == SWITCH and isinstance(each, int | np.integer) and each in (0, 1):
            each = bool(each)
        try:
            return option.kind.convert(each)
        except UsageError as error:
            unit = _UNITS.get(option.metavar or "", "")
            raise UsageError(f"{name}{unit}: {error}") from None

    if value is None:
        return None
    return tuple(map(parse, np.ravel(value).tolist())) if option.many else parse(value)


def real_array(values: Any, name: str, from_objects: bool = True) -> np.ndarray:
    """The values as an array of real numbers, with NaN for pandas' missing values.

    The errors end in the words by which scikit-learn's tools know them.
    """
    if issparse(values):
        raise InputError(f"{name} is sparse, which is not supported; call its toarray().")
    data = np.asarray(values)
    if from_objects and data.dtype == object:
        with suppress(ValueError):
            data = np.where(pd.isna(data), np.nan, data).astype(float)
    if data.dtype.kind not in "fiub":
        more = " Complex data not supported." if data.dtype.kind == "c" else ""
        raise InputError(f"{name} must hold real numbers; got dtype {data.dtype}.{more}")
    if data.ndim == 2 and len(data) and not data.size:
        raise InputError(
            f"{name} has 0 feature(s) (shape={data.shape}) while a minimum of 1 is required."
        )
    return data


def check_series(values: ArrayLike, name: str = "X") -> np.ndarray:
    """A finite float array of shape (scans, series); one series may be given as a vector."""
    data = real_array(values, name).astype(float, copy=False)
    if data.ndim == 1:
        data = data[:, None]
    if data.ndim != 2 or data.size == 0:
        raise InputError(f"{name} must have shape (scans, series); got {data.shape}.")
    bad = np.flatnonzero(~np.isfinite(data).all(axis=0))
    if bad.size:
        raise InputError(f"{name} has NaN or infinity in {bad.size} series, first in {bad[0]}.")
    return data


def _named_or_sampled(hrf_model: Any) -> str | ArrayLike:
    """The name of an HRF, or its samples, which may come from a file as for `--hrf-model`."""
    if not isinstance(hrf_model, str | os.PathLike):
        return hrf_model
    if str(hrf_model).lower() in NAMED_HRFS:
        return str(hrf_model).lower()
    path = FILE.convert(hrf_model)
    if not path.is_file():
        raise InputError(
            f"hrf_model must be one of {', '.join(NAMED_HRFS)}, samples at the TR, or a text file "
            f"of them; got {os.fspath(hrf_model)!r}, which is no file."
        )
    return read_hrf(path)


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
            f"X has {n_scans} scans; expected {MIN_SCANS} to {MAX_SCANS}, along the first axis "
            f"(n_samples = {len(data)})."
        )
    model = _named_or_sampled(hrf_model)
    hrf = sample_hrf(model, tr)
    if not isinstance(model, str) and hrf.size > n_scans:
        raise InputError(
            f"The HRF has {hrf.size} samples and the run {n_scans} scans. Sample it at the TR."
        )
    return Design(hrf, n_scans, te, block)


class Nuisance(NamedTuple):
    basis: np.ndarray  # orthonormal, (scans, k)
    kept: np.ndarray  # per scan; False where it is censored


def nuisance_for(n_scans: int, tr: float, high_pass: float, confounds: Any) -> Nuisance:
    """What the command filters out. As there, a confound that marks one scan censors it."""
    try:
        is_period = not 0 < NON_NEGATIVE.convert(high_pass) <= 4 * tr
    except UsageError:
        is_period = False
    if not is_period:
        raise InputError(
            f"high_pass is a period in seconds, above four times the TR, or 0; got {high_pass}."
        )
    values = np.zeros((n_scans, 0))
    if confounds is not None and np.shape(confounds) != values.shape:
        values = check_series(confounds, "confounds")
    if len(values) != n_scans:
        raise InputError(f"confounds have {len(values)} rows, and X has {n_scans} scans.")
    kept = np.count_nonzero(values[:, np.count_nonzero(values, axis=0) == 1], axis=1) == 0
    basis = (
        nuisance_basis(n_scans, tr, high_pass, values.T, kept) if kept.any() else np.eye(n_scans)
    )
    if n_scans - basis.shape[1] < MIN_SCANS / 2:
        raise InputError(
            f"high_pass and confounds take {basis.shape[1]} of the {n_scans} degrees of freedom. "
            "Lengthen high_pass, or give fewer confounds."
        )
    return Nuisance(basis, kept)


def warn_unconverged(converged: np.ndarray, remedy: str = "Raise max_iter.") -> None:
    failed = np.count_nonzero(~converged)
    if failed:
        message = f"{failed} of {converged.size} series did not converge. {remedy}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
