"""The built image, as a stranger without a network would use it. `make image-test` runs this."""

import subprocess
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import only

from neurodecon.simulation.demo import simulate_demo
from neurodecon_cli.main import METHODS

STRANGER = 54321
FIRST = "/data/bold {out} participant --participant-label 01"
ARGUMENTS = {
    "sparse": f"{FIRST} --confounds motion",
    "stability": f"{FIRST} --n-surrogates 10",
    "auc-to-estimates": f"{FIRST} --auc /out/stability-first",
    "lowrank": "/data/artefacts {out} participant --debias",
    "hrf-fit": FIRST,
    "mtrf": "-i /data/speech/*_response.tsv -s /data/speech/*_stimulus.tsv -d {out} -o speech",
    "iem": "/data/memory {out} participant --participant-label 01 --task-label encoding "
    "--feature-column angle --atlas /data/memory/truth/regions.nii.gz",
}


def open_folder(path):
    path.mkdir(exist_ok=True)
    path.chmod(0o777)
    return path


@pytest.fixture(scope="module")
def root():
    """Anyone may write to these folders, so only their mounts can make them read-only."""
    with tempfile.TemporaryDirectory() as name:
        root = open_folder(Path(name))
        simulate_demo(open_folder(root / "data"))
        open_folder(root / "home")
        open_folder(root / "out")
        yield root


def inside(root, temporary, script):
    """Only /out and /tmp can be written, so a new `temporary` makes a fresh container."""
    mounts = {"data": "/data:ro", "home": "/home/stranger:ro", "out": "/out"}
    mounts[open_folder(root / f"tmp-{temporary}").name] = "/tmp"
    command = ["unshare", "--net", "buildah", "run", f"--user={STRANGER}:{STRANGER}"]
    command += [f"--volume={root / folder}:{target}" for folder, target in mounts.items()]
    command += ["--env=HOME=/home/stranger", "--env=NUMBA_DEBUG_CACHE=1", "neurodecon"]
    done = subprocess.run([*command, "--", "bash", "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_the_stranger_can_write_only_output_and_temporary_files(root):
    folders = "/ /data $HOME /opt/neurodecon /opt/neurodecon/compiled/* /out /tmp"
    script = f"id -u; for f in {folders}; do if touch $f/probe; then echo $f; fi; done"
    assert inside(root, "probe", script).stdout.split() == [str(STRANGER), "/out", "/tmp"]


@pytest.mark.parametrize("method", METHODS)
def test_a_first_run_compiles_nothing_and_is_about_as_quick_as_a_second(root, method):
    seconds = []
    for turn in ("first", "second"):
        arguments = ARGUMENTS[method].format(out=f"/out/{method}-{turn}")
        done = inside(root, method, f"TIMEFORMAT='%U %S'; time neurodecon {method} {arguments}")
        assert "data saved" not in done.stdout
        assert only(root / "out" / f"{method}-{turn}", "*_report.html").stat().st_uid == STRANGER
        seconds.append(sum(map(float, done.stderr.split()[-2:])))
    print(f"\n{method}: {seconds[0]:.1f} s of CPU at first, then {seconds[1]:.1f} s")
    assert seconds[0] <= 1.5 * seconds[1]


def test_another_processor_compiles_for_itself_and_agrees(root):
    activities = []
    for name, setting in (("level", ""), ("generic", "NUMBA_CPU_NAME=generic")):
        arguments = f"{FIRST.format(out=f'/out/{name}')} --criterion ut --no-report"
        done = inside(root, name, f"{setting} neurodecon sparse {arguments}")
        assert ("data saved" in done.stdout) == (name == "generic")
        activities.append(nib.load(only(root / "out" / name, "*Activity_bold.nii.gz")).get_fdata())
    assert activities[0].any()
    np.testing.assert_allclose(*activities, atol=1e-4)
