import os
from pathlib import Path

import pytest

from neurodecon.simulation.bold import Study, simulate_bold


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("NEURODECON_DATA")
    if not folder:
        pytest.skip("NEURODECON_DATA is not set, so the real data are not available")
    return Path(folder).absolute()


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """A dataset of two participants. Tests share it, so they must not change it."""
    root = tmp_path_factory.mktemp("simulated") / "bold"
    simulate_bold(root, Study(shape=(10, 10, 5), scans=150))
    return root
