"""What tests of several commands share."""

import json
import os
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote, urlparse

import nibabel as nib
import numpy as np
from click.testing import CliRunner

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


def save(path, values, tr=2.0, affine=None):
    image = nib.Nifti1Image(
        np.asarray(values, np.float32), np.diag([3.0, 3, 3, 1]) if affine is None else affine
    )
    image.header.set_xyzt_units("mm", "sec")
    if image.ndim == 4:
        image.header.set_zooms((*image.header.get_zooms()[:3], tr))
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nib.save(image, path)
    return path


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
