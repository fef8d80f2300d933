"""The choices among fMRIPrep's confounds that depend on the run, as nilearn makes them.

nilearn finds a table from an image's name and knows only fMRIPrep's own spelling of both, so it is
handed a copy of what our reader found.
"""

import json
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from neurodecon.io.formats.regions import write_columns

# nilearn's defaults, which differ between its versions.
SCRUBBING_FD_MM, _SCRUBBING_DVARS, _SHORTEST_STRETCH = 0.5, 1.5, 5


def _load(columns: Mapping[str, np.ndarray], sidecar: Mapping[str, Any], **choice: Any) -> Any:
    from nilearn.interfaces.fmriprep import load_confounds

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        table = Path(folder, "sub-0_task-0_desc-confounds_timeseries.tsv")
        write_columns(table, columns)
        table.with_suffix(".json").write_text(json.dumps(sidecar))
        image = table.with_name("sub-0_task-0_desc-preproc_bold.nii.gz")
        return load_confounds(str(image), demean=False, **choice)


def combined_compcor(
    columns: Mapping[str, np.ndarray], sidecar: Mapping[str, Any], count: int
) -> list[str]:
    """The first aCompCor components of white matter and CSF together."""
    strategy = ("high_pass", "compcor")
    chosen = _load(columns, sidecar, strategy=strategy, compcor="anat_combined", n_compcor=count)[0]
    return list(chosen.columns)


def scrubbed(displacement: np.ndarray, std_dvars: np.ndarray, limit: float) -> np.ndarray:
    """True for the volumes above either limit, and for short stretches between them."""
    kept = _load(
        {"framewise_displacement": displacement, "std_dvars": std_dvars},
        {},
        strategy=("scrub",),
        scrub=_SHORTEST_STRETCH,
        fd_threshold=limit,
        std_dvars_threshold=_SCRUBBING_DVARS,
    )[1]
    volumes = np.arange(displacement.size)
    return ~np.isin(volumes, volumes if kept is None else kept)
