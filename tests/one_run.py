"""A tiny run with two known events, for the tests of inputs."""

import json
from pathlib import Path

import numpy as np
from helpers import load, run, save
from scipy import stats

SHAPE, N_SCANS, EVENTS = (4, 3, 2), 90, (20, 55)
FAST = ("--criterion", "ut", "--debias", "--no-report", "-j", 1)
ACTIVITY = "*Activity_bold.nii.gz"


def response(tr=2.0):
    """Two responses that peak at 1."""
    lags = (np.arange(N_SCANS)[:, None] - EVENTS) * tr
    responses = stats.gamma.pdf(lags, 6) - stats.gamma.pdf(lags, 16) / 6
    return (responses / responses.max(axis=0)).sum(axis=1)


def intensities(percent=2.0, baseline=1000.0, seed=0, tr=2.0):
    noise = np.random.default_rng(seed).normal(0, 0.05, (*SHAPE, N_SCANS))
    return baseline * (1 + (percent * response(tr) + noise) / 100)


def write_json(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(json.dumps(content))
    return path


def deconvolve(out, *files, options=(), status=0):
    return run("sparse", "-i", *files, "-d", out, *FAST, *options, status=status)


def activity_of(out, *files, options=()):
    deconvolve(out, *files, options=options)
    return load(out, ACTIVITY)


def new_dataset(root, *names, kind="derivative"):
    """A dataset of the named runs, each with a sidecar."""
    write_json(
        root / "dataset_description.json",
        {"Name": "Test", "BIDSVersion": "1.10.0", "DatasetType": kind},
    )
    for seed, name in enumerate(names):
        folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
        stem = root.joinpath(*folders, "func", f"{name}_bold")
        save(f"{stem}.nii.gz", intensities(seed=seed))
        write_json(f"{stem}.json", {"RepetitionTime": 2.0})
    return root


def deconvolve_dataset(root, out, *options, status=0):
    return run("sparse", root, out, "participant", *FAST, *options, status=status)


def outputs_of(out):
    return sorted(path.name.split("_desc-")[0] for path in Path(out).rglob(ACTIVITY))
