"""Compare output trees, and run the command in other processes."""

import os
import sys
from pathlib import Path

from neurodecon.simulation.bold import Study, simulate_bold
from neurodecon.simulation.memory import REGIONS, MemoryStudy, simulate_memory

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


def put_in_space(root, space="MNI152NLin2009cAsym"):
    """Name a simulated dataset's images as if they were in a standard space."""
    for pattern in ("*_desc-preproc_bold.*", "*_desc-brain_mask.*"):
        for path in list(root.rglob(pattern)):
            path.rename(path.with_name(path.name.replace("_desc-", f"_space-{space}_desc-")))
    return root


def every_method(folder):
    """Small datasets of two participants, and for each method its dataset and options, in order."""
    bold, memory = folder / "bold", folder / "memory"
    simulate_bold(bold, Study(shape=(8, 8, 4), scans=120))
    put_in_space(bold)
    simulate_memory(memory, MemoryStudy(participants=2, encoding_runs=2, memory_runs=1, scans=120))
    rois = [memory / "truth" / f"{name}.nii.gz" for name in REGIONS]
    decoding = ["--feature-column", "angle", "--train-task", "encoding", "--test-task", "memory"]
    return {
        "sparse": (bold, ["--criterion", "bic"]),
        "stability": (bold, ["--n-surrogates", 4, "--n-lambdas", 6]),
        "auc-to-estimates": (bold, []),
        "lowrank": (bold, []),
        "hrf-fit": (bold, []),
        "mtrf": (bold, ["--tmax", 12, "--alpha", 0.01, 0.1]),
        "iem": (memory, [*decoding, "--n-permutations", 20, "--roi", *rois]),
    }
