"""Compare output trees, and run the command in other processes."""

import os
import sys
from pathlib import Path

from neurodecon.simulation.bold import Study, simulate_bold

COMMAND = [sys.executable, "-m", "neurodecon"]
QUICK = ["--criterion", "ut", "--no-report"]
# For processes that import the tests' own modules.
WITH_TESTS = os.environ | {
    "PYTHONPATH": os.pathsep.join(
        filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")])
    )
}


def simulate_chunked(root, participants):
    """Short runs of four chunks each."""
    simulate_bold(root, Study(participants=participants, scans=40, shape=(20, 20, 16)))
    return root


def results(tree):
    """The bytes of every file but logs and unfinished work."""
    return {
        str(path.relative_to(tree)): path.read_bytes()
        for path in tree.rglob("*")
        if path.is_file() and path.relative_to(tree).parts[0] not in ("logs", ".neurodecon")
    }


def assert_same_results(tree, reference):
    found, expected = results(tree), results(reference)
    assert any(name.endswith(".nii.gz") for name in expected)
    assert sorted(found) == sorted(expected)
    assert [name for name in expected if found[name] != expected[name]] == []


def logged(tree):
    return "".join(path.read_text() for path in sorted((tree / "logs").glob("*.log")))
