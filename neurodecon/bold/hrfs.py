"""The HRFs of a run's series."""

from dataclasses import dataclass

import numpy as np

from neurodecon.errors import InputError


@dataclass(frozen=True)
class Hrfs:
    """HRFs sampled at the TR with a peak of 1, and which of them each series uses."""

    kernels: list[np.ndarray]
    assignment: np.ndarray | None  # (series,) indices into `kernels`; None if there is one
    description: str  # completes "The response was modelled by ..."

    def single(self, feature: str) -> np.ndarray:
        """The one HRF, for a method that couples the series."""
        if self.assignment is not None:
            raise needs_one_hrf(feature)
        return self.kernels[0]


def needs_one_hrf(feature: str) -> InputError:
    return InputError(
        f"{feature} solves all series together with one HRF, so --hrf-model cannot be an hrf-fit "
        "folder. Give spm, glover or a file."
    )
