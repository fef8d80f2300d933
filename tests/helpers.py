"""What tests of several commands share."""

import json
import os
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote, urlparse

import nibabel as nib
import numpy as np
import pandas as pd
from click.testing import CliRunner

from neurodecon.hrf.canonical import sample_hrf
from neurodecon_cli.main import main


def run(*arguments, status=0):
    """Run the command in this process, check its exit status, and return all that it printed."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    assert "Traceback" not in result.output
    assert "Unexpected" not in result.output, result.output
    return result.output


def only(folder, pattern):
    (path,) = Path(folder).rglob(pattern)
    return path


def load(folder, pattern):
    return nib.load(only(folder, pattern)).get_fdata()


def sidecar(folder, pattern):
    return json.loads(only(folder, pattern).read_text())


def as_image(values, tr=2.0, affine=None):
    image = nib.Nifti1Image(
        np.asarray(values, np.float32), np.diag([3.0, 3, 3, 1]) if affine is None else affine
    )
    image.header.set_xyzt_units("mm", "sec")
    if image.ndim == 4:
        image.header.set_zooms((*image.header.get_zooms()[:3], tr))
    return image


def save(path, values, tr=2.0, affine=None):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nib.save(as_image(values, tr, affine), path)
    return path


def flags_for(options):
    """The command line's words for the options of a function."""
    words = []
    for name, value in options.items():
        values = value if isinstance(value, list | tuple) else [] if value is True else [value]
        words += [f"--{name.replace('_', '-')}", *values]
    return words


def drifting_run(seed=0, n_series=24, n_scans=120, gain=1.0):
    """Intensities at a TR of 2 s, with events of 4%, drift and motion; the motion; the events.

    Half the series respond to each of two conditions.
    """
    rng = np.random.default_rng(seed)
    scans = np.arange(6, n_scans - 12, 9) + rng.integers(0, 3, len(range(6, n_scans - 12, 9)))
    kinds, angles = np.arange(scans.size) % 2, rng.uniform(0, 360, scans.size)
    activity = np.zeros((n_scans, n_series))
    activity[scans] = 4.0 * (kinds[:, None] == np.arange(n_series) % 2)
    hrf = sample_hrf("spm", 2.0)
    percent = gain * np.apply_along_axis(lambda s: np.convolve(s, hrf)[:n_scans], 0, activity)
    motion = pd.DataFrame(rng.normal(size=(n_scans, 2)).cumsum(axis=0), columns=["nod", "turn"])
    percent += motion.to_numpy() @ rng.normal(0, 0.2, (2, n_series))
    percent += np.outer(np.cos(np.linspace(0, 2 * np.pi, n_scans)), rng.normal(size=n_series))
    percent += np.random.default_rng([seed, int(10 * gain)]).normal(0, 0.4, percent.shape)
    events = {"onset": 2.0 * scans, "duration": 0.0, "trial_type": np.array(["a", "b"])[kinds]}
    events["angle"] = angles
    return (1000 + 10 * percent).astype(np.float32), motion, pd.DataFrame(events)


def as_volumes(series):
    """(scans, series) as an image of 4 × 3 × k voxels; `as_series` undoes it."""
    return as_image(series.T.reshape(4, 3, -1, len(series)))


def as_series(image):
    return image.get_fdata().reshape(np.prod(image.shape[:3]), -1).T


def assert_valid_tree(root):
    """The BIDS validator finds no error, and every `Sources` entry resolves."""
    root = Path(root)
    result = subprocess.run(
        [Path(sys.executable).with_name("bids-validator-deno"), root, "--format", "json"],
        capture_output=True,
        text=True,
        env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"},
    )
    issues = json.loads(result.stdout)["issues"]["issues"]
    errors = [issue for issue in issues if issue["severity"] == "error"]
    assert not errors, errors[:5]
    links = json.loads((root / "dataset_description.json").read_text())["DatasetLinks"]
    sources = [
        uri
        for path in root.rglob("*.json")
        for uri in json.loads(path.read_text()).get("Sources", [])
    ]
    assert sources
    for uri in set(sources):
        _, name, relative = uri.split(":", 2)
        home = Path(unquote(urlparse(links[name]).path)) if name else root
        assert (home / relative).exists(), uri
