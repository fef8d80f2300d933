import gc
import os
from pathlib import Path

import pytest

from neurodecon.parallel import load_blas_single_threaded

# As in the command, and before NumPy is loaded: BLAS's idle threads would spin on the cores of
# the other test processes.
load_blas_single_threaded()
# The libraries are millions of objects, which Python would search for garbage again and again.
gc.set_threshold(50_000)

WITHOUT_KERNELS = ("/iem/", "/mtrf/", "/encoding/", "/trf/")


def pytest_collection_modifyitems(items):
    """Keep two processes from compiling the same kernels at the same time.

    The second starts in the middle of the list, so the tests that need no kernel go there.
    """
    if "PYTEST_XDIST_WORKER" in os.environ:
        plain, others, middle = [], [], len(items) // 2
        for item in items:
            is_plain = any(folder in item.nodeid for folder in WITHOUT_KERNELS)
            (plain if is_plain else others).append(item)
        items[:] = [*others[:middle], *plain, *others[middle:]]


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def no_waiting_for_the_disk():
    """Only a power cut would show the difference. test_resuming.py checks the calls themselves."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda descriptor: None)
        yield


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("NEURODECON_DATA")
    if not folder:
        pytest.skip("NEURODECON_DATA is not set, so the real data are not available")
    return Path(folder).absolute()


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """A dataset of two participants. Tests share it, so they must not change it."""
    from neurodecon.simulation.bold import Study, simulate_bold

    root = tmp_path_factory.mktemp("simulated") / "bold"
    simulate_bold(root, Study(shape=(10, 10, 5), scans=150))
    return root
