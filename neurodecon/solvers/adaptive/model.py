"""What the steps of adaptive deconvolution share: its settings, and the tables for a design."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.fft import idct

from neurodecon.options.deconvolution import SparseOptions
from neurodecon.options.types import defaults_of
from neurodecon.solvers.adaptive.gaussian import GaussianModel
from neurodecon.solvers.adaptive.sampling.prior import EventPrior, build_prior


@dataclass(frozen=True)
class AdaptiveSettings:
    false_positive_rate: float = defaults_of(SparseOptions)["false_positive_rate"]
    positive: bool = False
    debias: bool = False
    seed: int = 0


class Model(NamedTuple):
    tr: float
    nuisance: np.ndarray  # (scans, k), orthonormal
    gaussian: GaussianModel
    events: EventPrior

    def cleared(self, series: np.ndarray) -> np.ndarray:
        """(series, scans) without their nuisance."""
        basis = self.nuisance.astype(series.dtype, copy=False)
        return series - series @ basis @ basis.T

    def to_modes(self, series: np.ndarray) -> np.ndarray:
        """The cosine modes of (series, scans), without the nuisance."""
        return self.gaussian.transform(self.cleared(series))

    def to_scans(self, modes: np.ndarray) -> np.ndarray:
        return self.cleared(idct(modes, norm="ortho"))

    def response(self, activity: np.ndarray) -> np.ndarray:
        """The modes of the response to (series, scans) activity, as the data would show it."""
        return self.to_modes(self.gaussian.respond(activity))


def baseline_only(n_scans: int) -> np.ndarray:
    return np.full((n_scans, 1), n_scans**-0.5)


def build_model(hrf: np.ndarray, tr: float, nuisance: np.ndarray) -> Model:
    """The tables take a few MB, and chunks and threads share them."""
    n_scans = len(nuisance)
    return _cached_model(tuple(hrf[:n_scans]), float(tr), n_scans, nuisance.tobytes())


@lru_cache(maxsize=16)
def _cached_model(samples: tuple[float, ...], tr: float, n_scans: int, basis: bytes) -> Model:
    hrf, nuisance = np.array(samples), np.frombuffer(basis).reshape(n_scans, -1)
    gaussian = GaussianModel(hrf, tr, nuisance)
    return Model(tr, nuisance, gaussian, build_prior(gaussian, tr))
