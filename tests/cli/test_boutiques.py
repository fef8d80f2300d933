"""Boutiques descriptors. They are given as local files, so Boutiques fetches nothing."""

import json
import shlex

import boutiques
import pytest
from helpers import run

from neurodecon_cli.main import METHODS, main


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("descriptors")
    run("boutiques", folder, "--image", "neurodecon:test")
    return folder


def arguments_for(descriptor, invocation, tmp_path):
    file = tmp_path / "invocation.json"
    file.write_text(json.dumps(invocation))
    return shlex.split(boutiques.execute("simulate", str(descriptor), "-i", str(file)).stdout)[1:]


@pytest.mark.parametrize("method", METHODS)
def test_each_is_valid_and_offers_only_flags_that_the_command_has(folder, method):
    path = folder / f"neurodecon-{method}.json"
    assert boutiques.validate(str(path)) in (None, "OK")
    flags = {entry.get("command-line-flag") for entry in json.loads(path.read_text())["inputs"]}
    known = {name for param in main.get_command(None, method).params for name in param.opts}
    assert {"--participant-label", "--mem-gb", "--mask"} < flags - {None} < known


def test_an_invocation_runs(folder, simulated, tmp_path):
    invocation = {"bids_dir": str(simulated), "output_dir": str(tmp_path / "out")}
    invocation |= {"analysis_level": "participant", "participant_label": ["01", "02"]}
    invocation |= {"criterion": "ut", "no_report": True, "high_pass": 100, "n_jobs": 1}
    run(*arguments_for(folder / "neurodecon-sparse.json", invocation, tmp_path))
    records = [json.loads(path.read_text()) for path in tmp_path.rglob("*_record.json")]
    assert [record["parameters"]["high_pass"] for record in records] == [100, 100]


@pytest.mark.parametrize("wrong", [{"criterion": "best"}, {"mem_gb": 0}, {"seed": 0.5}])
def test_choices_and_ranges_carry_over(folder, tmp_path, wrong):
    invocation = {"bids_dir": "in", "output_dir": "out", "analysis_level": "group"}
    with pytest.raises(Exception, match=f"instance\\['{next(iter(wrong))}'\\]"):
        arguments_for(folder / "neurodecon-sparse.json", invocation | wrong, tmp_path)
