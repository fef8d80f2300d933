"""Hemodynamic response functions: densities, impulse models and their convolution."""

from neurodecon.hrf.canonical import sample_hrf
from neurodecon.hrf.densities import (
    BatchDimensionError,
    derivative_gamma_density,
    gamma_density,
    shifted_gamma_density,
)
from neurodecon.hrf.impulse import (
    DerivativeTwoGammaImpulse,
    ShiftedGammaImpulse,
    SPMImpulse,
    TwoGammaImpulse,
    convolve_impulse_response,
    convolve_prf_impulse_response,
)

__all__ = [
    "BatchDimensionError",
    "DerivativeTwoGammaImpulse",
    "SPMImpulse",
    "ShiftedGammaImpulse",
    "TwoGammaImpulse",
    "convolve_impulse_response",
    "convolve_prf_impulse_response",
    "derivative_gamma_density",
    "gamma_density",
    "sample_hrf",
    "shifted_gamma_density",
]
