"""A deconvolution's opening sentences agree with its outputs."""

import numpy as np
from helpers import load, only, run

from neurodecon.simulation.bold import Study, simulate_bold


def test_the_counts_are_those_of_the_outputs(tmp_path):
    simulate_bold(tmp_path / "bold", Study(participants=1, shape=(6, 6, 3), scans=60))
    confounds, out = only(tmp_path, "*confounds_timeseries.tsv"), tmp_path / "out"
    header, values = confounds.read_text().split("\n")[0], np.zeros((60, 6))
    values[20:, 0], values[40:, 1] = 0.8, 0.3
    np.savetxt(confounds, values, delimiter="\t", header=header, comments="")
    run("sparse", tmp_path / "bold", out, "participant", "--criterion", "bic")
    active, mask = load(out, "*Activity_bold.nii.gz").any(axis=3), load(out, "*_mask.nii.gz")
    assert 0 < active.sum() < mask.sum()
    explained = np.median(load(out, "*stat-r2_*.gz")[active])
    page = only(out, "*.html").read_text()
    for words in (
        f'"finding">Activity was found in {active.sum()} of {mask.sum():.0f} voxels',
        f"a median of {explained:.0%} of the variance",
        "more than 0.5 mm in 1 of 60 fitted scans",
        "median noise (percent signal change)",
        'id="viewer"',
    ):
        assert words in page
