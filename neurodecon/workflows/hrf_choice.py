"""The HRF, or HRFs, that `--hrf-model` asks for."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neurodecon.errors import InputError
from neurodecon.hrf.canonical import NAMED_HRFS, sample_hrf
from neurodecon.io.runs import Run
from neurodecon.io.tables import read_matrix
from neurodecon.workflows.acquisition import Acquisition
from neurodecon.workflows.bold import Bold


@dataclass(frozen=True)
class Hrfs:
    """HRFs sampled at the TR with a peak of 1, and which of them each series uses."""

    kernels: list[np.ndarray]
    assignment: np.ndarray | None  # (series,) indices into `kernels`; None if there is one
    description: str  # completes "The response was modelled by ..."

    def single(self, feature: str) -> np.ndarray:
        """The one HRF, for a method that couples the series."""
        if self.assignment is not None:
            raise _needs_one_hrf(feature)
        return self.kernels[0]


def _needs_one_hrf(feature: str) -> InputError:
    return InputError(
        f"{feature} solves all series together with one HRF, so --hrf-model cannot be an hrf-fit "
        "folder. Give spm, glover or a file."
    )


@dataclass(frozen=True)
class HrfChoice:
    hrf_model: str = "spm"
    hrf_step: float | None = None

    @property
    def is_fitted(self) -> bool:
        return self.hrf_model not in NAMED_HRFS and Path(self.hrf_model).is_dir()

    def require_single(self, feature: str) -> None:
        if self.is_fitted:
            raise _needs_one_hrf(feature)

    def files(self, run: Run) -> list[Path]:
        return [] if self.hrf_model in NAMED_HRFS else [Path(self.hrf_model)]

    def check(self, acquisition: Acquisition) -> None:
        self._sample(acquisition)

    def resolve(self, bold: Bold) -> Hrfs:
        description = f"the HRF in {Path(self.hrf_model).name}"
        if self.hrf_model in NAMED_HRFS:
            description = "the canonical SPM HRF" if self.hrf_model == "spm" else "the Glover HRF"
        return Hrfs([self._sample(bold.acquisition)], None, description)

    def _sample(self, acquisition: Acquisition) -> np.ndarray:
        timing = acquisition.timing
        if self.hrf_model in NAMED_HRFS:
            return sample_hrf(self.hrf_model, timing.step)
        path = Path(self.hrf_model)
        if not path.exists():
            raise InputError(
                f"--hrf-model {path} is not spm, glover, a file or an hrf-fit output folder."
            )
        values = read_matrix(path)[0]
        try:
            hrf = sample_hrf(values, timing.step, self.hrf_step)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        peak = np.argmax(np.abs(hrf)) * timing.step
        if hrf.size > timing.n_frames or peak > 30:
            raise InputError(
                f"{path} lasts {hrf.size * timing.step:g} s and peaks at {peak:g} s; expected a "
                f"response shorter than the run ({timing.n_frames * timing.step:g} s) that peaks "
                "within 30 s. If it is not sampled at the TR, give its step with --hrf-step."
            )
        return hrf
