"""The named HRFs, and sampling of any HRF at the scans."""

import math

import numpy as np
from numpy.typing import ArrayLike

from neurodecon.errors import InputError, check_choice
from neurodecon.hrf.impulse import HRF_SECONDS, TwoGammaImpulse

# Delay, undershoot delay, dispersion of both gammas, and the undershoot's weight.
NAMED_HRFS = {"spm": (6.0, 16.0, 1.0, 1 / 6), "glover": (6.0, 12.0, 0.9, 0.48)}


def named_hrf(name: str, times: np.ndarray) -> np.ndarray:
    """The `spm` or `glover` response, unscaled, at any times in seconds; zero up to time 0."""
    check_choice("hrf_model", name, NAMED_HRFS)
    delay, undershoot, dispersion, ratio = NAMED_HRFS[name]
    parameters = delay, dispersion, undershoot, dispersion, ratio
    return TwoGammaImpulse.evaluate(np.asarray(times, dtype=float), *parameters)


def sample_hrf(model: str | ArrayLike, tr: float, step: float | None = None) -> np.ndarray:
    """The HRF at 0, TR, 2 TR..., scaled so that its largest magnitude is 1.

    `model` is `spm`, `glover`, or samples that start at time 0 and lie `step` seconds apart
    (default: one TR). A negative-going response keeps its sign.
    """
    if not (np.isfinite(tr) and 0 < tr < HRF_SECONDS):
        raise InputError(f"tr must be in seconds, between 0 and {HRF_SECONDS:g}; got {tr}.")
    if isinstance(model, str):
        hrf = named_hrf(model, np.arange(math.ceil(HRF_SECONDS / tr - 1e-9)) * tr)
    else:
        hrf = np.squeeze(np.asarray(model, dtype=float))
        if hrf.ndim > 1:
            raise InputError(f"A custom HRF must be one row or one column; got shape {hrf.shape}.")
        hrf = np.atleast_1d(hrf)
        if not np.isfinite(hrf).all():
            raise InputError("A custom HRF must hold finite numbers only.")
        if step is not None and hrf.size:
            given = np.arange(hrf.size) * step
            hrf = np.interp(np.arange(int(given[-1] / tr + 1e-9) + 1) * tr, given, hrf)
    peak = np.abs(hrf).max(initial=0.0)
    if peak == 0:
        raise InputError("The HRF is zero at every scan; check its values and its sampling step.")
    # A vanishing tail only widens the band of the design.
    return hrf[: np.flatnonzero(np.abs(hrf) > 1e-14 * peak)[-1] + 1] / peak
