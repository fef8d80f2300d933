"""Parametric impulse responses, for many parameter rows at once.

As in SPM, a gamma's shape is delay / dispersion and its rate is 1 / dispersion.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from neurodecon.errors import InputError, check_choice
from neurodecon.hrf.densities import (
    BatchDimensionError,
    as_columns,
    finite_array,
    gamma_slopes,
    gamma_values,
)

HRF_SECONDS = 32.0
_POSITIVE = ("delay", "dispersion", "undershoot", "u_dispersion")
_NORMS: dict[str, Any] = {"sum": np.sum, "mean": np.mean, "max": np.max, "norm": np.linalg.norm}


def _as_floats(values: np.ndarray, dtype: DTypeLike | None) -> np.ndarray:
    try:
        if np.dtype(dtype).kind == "f":
            return values.astype(dtype, copy=False)
    except TypeError:
        pass
    raise InputError(f"dtype must be float16, float32 or float64; got {dtype!r}.")


class Impulse(ABC):
    """Call it with a table of parameters to get one response per row, (rows, frames).

    Parameters
    ----------
    duration : seconds that the frames cover.
    offset : time of the first frame in seconds.
    resolution : seconds between frames.
    norm : divide each response by its "sum", "mean", "max" or Euclidean "norm"; None for nothing.
    default_parameters : values for the parameters that the table lacks.
    """

    parameter_names: ClassVar[tuple[str, ...]]

    def __init__(
        self,
        duration: float = HRF_SECONDS,
        offset: float = 1e-4,
        resolution: float = 1.0,
        norm: str | None = "sum",
        default_parameters: Mapping[str, float] | None = None,
    ) -> None:
        finite_array("duration, offset and resolution", [duration, offset, resolution])
        if not 0 < resolution <= duration:
            raise InputError(
                f"resolution must be positive and at most the duration ({duration:g} s); "
                f"got {resolution:g}."
            )
        if norm is not None:
            check_choice("norm", norm, _NORMS)
        self.duration, self.offset, self.resolution, self.norm = duration, offset, resolution, norm
        self.default_parameters = dict(default_parameters or {})
        for name in self.default_parameters:
            check_choice("A key of default_parameters", name, self.parameter_names)

    @property
    def num_frames(self) -> int:
        return int(self.duration / self.resolution + 1e-9)

    @property
    def frames(self) -> np.ndarray:
        """The frames' times in seconds."""
        return self.offset + np.arange(self.num_frames) * self.resolution

    @staticmethod
    @abstractmethod
    def evaluate(t: np.ndarray, *parameters: Any) -> np.ndarray:
        """The response at any times, unchecked and unscaled, for parameters in their order."""

    def __call__(self, parameters: Any = None, dtype: DTypeLike | None = None) -> np.ndarray:
        """`parameters` is a DataFrame, or a mapping from names to numbers or vectors.

        `dtype` is the result's floating-point type; float64 by default.
        """
        if parameters is not None and not hasattr(parameters, "keys"):
            raise InputError(
                f"parameters must be a DataFrame or a mapping with the keys "
                f"{', '.join(self.parameter_names)}; got {type(parameters).__name__}."
            )
        given = self.default_parameters | ({} if parameters is None else dict(parameters))
        missing = [name for name in self.parameter_names if name not in given]
        if missing:
            raise InputError(
                f"{type(self).__name__} lacks {', '.join(missing)}. Give each as a column, or in "
                "default_parameters."
            )
        columns = as_columns({name: given[name] for name in self.parameter_names}, _POSITIVE)
        responses = self.evaluate(self.frames[None], *columns)
        if hasattr(parameters, "index") and hasattr(parameters, "columns"):
            responses = np.broadcast_to(responses, (len(parameters), self.frames.size)).copy()
        if self.norm is None:
            return _as_floats(responses, dtype)
        scale = _NORMS[self.norm](responses, axis=1, keepdims=True)
        if (scale == 0).any():
            raise InputError(
                f"The response of row {np.argmax(scale == 0)} has a {self.norm} of zero over the "
                "frames, and cannot be normalised. Check its parameters, or set norm=None."
            )
        return _as_floats(responses / scale, dtype)


class ShiftedGammaImpulse(Impulse):
    """One gamma density that starts `shift` seconds late."""

    parameter_names = ("delay", "dispersion", "shift")

    @staticmethod
    def evaluate(t: np.ndarray, *parameters: Any) -> np.ndarray:
        delay, dispersion, shift = parameters
        return gamma_values(t - shift, delay / dispersion, 1 / dispersion)


def _difference(density: Any, t: np.ndarray, *parameters: Any) -> np.ndarray:
    delay, dispersion, undershoot, u_dispersion, ratio = parameters
    peak = density(t, delay / dispersion, 1 / dispersion)
    return peak - ratio * density(t, undershoot / u_dispersion, 1 / u_dispersion)


class TwoGammaImpulse(Impulse):
    """A gamma density minus `ratio` times a later one, the undershoot."""

    parameter_names = ("delay", "dispersion", "undershoot", "u_dispersion", "ratio")

    @staticmethod
    def evaluate(t: np.ndarray, *parameters: Any) -> np.ndarray:
        return _difference(gamma_values, t, *parameters)


class DerivativeTwoGammaImpulse(Impulse):
    """The two-gamma response minus `weight_deriv` times its slope; a positive weight delays it."""

    parameter_names = (*TwoGammaImpulse.parameter_names, "weight_deriv")

    @staticmethod
    def evaluate(t: np.ndarray, *parameters: Any) -> np.ndarray:
        *gammas, weight = parameters
        slope = _difference(gamma_slopes, t, *gammas)
        return _difference(gamma_values, t, *gammas) - weight * slope


class SPMImpulse(Impulse):
    """SPM's six-parameter form: the two-gamma response, starting at `onset` seconds."""

    parameter_names = (*TwoGammaImpulse.parameter_names, "onset")

    @staticmethod
    def evaluate(t: np.ndarray, *parameters: Any) -> np.ndarray:
        *gammas, onset = parameters
        return _difference(gamma_values, t - onset, *gammas)


def convolve_impulse_response(signal: ArrayLike, impulse: ArrayLike) -> np.ndarray:
    """Convolve each row of `signal` with the same row of `impulse`, keeping the signal's length.

    Before its start, a row is taken to have stayed at its first value.
    """
    signals, impulses = finite_array("signal", signal), finite_array("impulse", impulse)
    for name, values in (("signal", signals), ("impulse", impulses)):
        if values.ndim != 2 or not values.shape[1]:
            raise InputError(f"{name} must have shape (rows, frames); got {values.shape}.")
    if len(signals) != len(impulses):
        raise BatchDimensionError(
            f"signal has {len(signals)} rows and impulse has {len(impulses)}; expected one "
            "impulse response per row."
        )
    padded = np.pad(signals, ((0, 0), (impulses.shape[1] - 1, 0)), mode="edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, impulses.shape[1], axis=1)
    return np.einsum("rtl,rl->rt", windows, impulses[:, ::-1])


def convolve_prf_impulse_response(
    prf_response: ArrayLike, impulse_response: ArrayLike, dtype: DTypeLike | None = None
) -> np.ndarray:
    """`convolve_impulse_response` under prfmodel's names, with a result of type `dtype`."""
    return _as_floats(convolve_impulse_response(prf_response, impulse_response), dtype)
