"""The group level on the outputs of the default criterion."""

import numpy as np
from helpers import load, only, run
from trees import put_in_space

from neurodecon.simulation.bold import Study, simulate_bold


def test_event_rates_come_from_the_detected_events_alone(tmp_path):
    simulate_bold(tmp_path / "bold", Study(participants=1, shape=(6, 6, 3), scans=90))
    folders, out = [put_in_space(tmp_path / "bold"), tmp_path / "out"], tmp_path / "out"
    labels = {"a": [], "b": ["--criterion", "bic"], "c": ["--outputs", "activity"]}
    for label, options in labels.items():
        run("sparse", *folders, "participant", "--label", label, "--no-report", *options)
    assert only(out, "*desc-a_events.tsv") and only(out, "*aEventLabels_bold.nii.gz")
    for label in "ac":
        contrast = ["--contrast", f"label-{label}", "label-b"]
        run("sparse", *folders, "group", "--label", label, "--no-report", *contrast)
    found, other = (
        np.count_nonzero(load(out, f"*{name}_bold.nii.gz"), axis=3) / 3  # minutes
        for name in ("aEvents", "bActivity")
    )
    assert found.any()
    np.testing.assert_allclose(load(out, "*stat-effect_desc-a_*.gz"), found - other, atol=1e-5)
    assert not list(out.rglob("*stat-effect_desc-c_*"))
