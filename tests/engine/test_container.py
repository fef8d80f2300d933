"""What the image rests on: its lock file, and running where nothing but the output is writable."""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import pytest
from helpers import only, sidecar
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from trees import COMMAND, QUICK

from neurodecon import caches
from neurodecon.errors import InputError

CHECKOUT = Path(__file__).parents[2]
STRANGER = 54321  # a user id without a name or a home


def test_the_lock_file_pins_all_that_the_project_needs():
    lines = (CHECKOUT / "requirements.lock").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    pins = {canonicalize_name(name): version for name, version in pins.items()}
    config = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
    extras = config["project"]["optional-dependencies"]
    needed = [*config["project"]["dependencies"], *config["build-system"]["requires"]]
    for requirement in map(Requirement, [*needed, *extras["eeg"], *extras["cluster"]]):
        if not requirement.marker or requirement.marker.evaluate({"sys_platform": "linux"}):
            assert pins[canonicalize_name(requirement.name)] in requirement.specifier


def test_the_wheel_holds_every_package():
    """An editable install finds one that is not listed; a wheel, and so the image, lacks it."""
    config = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["tool"]["setuptools"]
    found = {
        ".".join([name, *path.parent.relative_to(CHECKOUT / folder).parts])
        for name, folder in config["package-dir"].items()
        for path in (CHECKOUT / folder).rglob("*.py")
    }
    assert found == set(config["packages"])


def set_modes(root, files, folders):
    for path in (root, *root.rglob("*")):
        path.chmod(folders if path.is_dir() else files)


@pytest.fixture
def read_only(simulated):
    """A copy of the package without machine code, a dataset and a home; and a way to run there."""
    become_stranger = []
    if os.getuid() == 0:  # root would ignore the permissions
        # The stranger may still read everything, since Python may live in root's home.
        become_stranger = ["setpriv", f"--reuid={STRANGER}", f"--regid={STRANGER}"]
        become_stranger += ["--clear-groups", "--inh-caps=+dac_read_search"]
        become_stranger += ["--ambient-caps=+dac_read_search"]
        if not shutil.which("setpriv") or subprocess.run([*become_stranger, "true"]).returncode:
            pytest.skip("setpriv cannot start a process under another user id here")
    with tempfile.TemporaryDirectory() as name:
        root, uncompiled = Path(name), shutil.ignore_patterns("*.nbi", "*.nbc")
        shutil.copytree(CHECKOUT / "neurodecon", root / "site/neurodecon", ignore=uncompiled)
        shutil.copytree(CHECKOUT / "cli", root / "site/neurodecon_cli", ignore=uncompiled)
        shutil.copytree(simulated, root / "bold")
        for folder in ("home", "tmp", "out", "closed"):
            (root / folder).mkdir()
        set_modes(root, 0o444, 0o555)
        (root / "tmp").chmod(0o777)
        (root / "out").chmod(0o777)
        folders = {"HOME": "home", "TMPDIR": "tmp", "PYTHONPATH": "site"}
        environment = {key: str(root / folder) for key, folder in folders.items()}
        environment |= {k: v for k, v in os.environ.items() if k.startswith(("PATH", "OPENBLAS"))}
        # What matters here is where the code is kept, and it compiles sooner unoptimised.
        environment |= {"NUMBA_DEBUG_CACHE": "1", "NUMBA_OPT": "0"}

        def sparse(out, *options):
            command = [*become_stranger, *COMMAND, "sparse", root / "bold", root / out]
            return subprocess.run(
                [*command, "participant", *options],
                cwd=root / "home",
                env=environment,
                capture_output=True,
                text=True,
            )

        yield root, sparse


@pytest.mark.skipif(sys.platform != "linux", reason="the image runs Linux")
def test_a_stranger_can_work_and_cache_with_everything_else_read_only(read_only):
    root, sparse = read_only
    first = sparse("out", "--criterion", "ut", "--participant-label", "01", "-q")
    assert (first.returncode, first.stderr) == (0, "")
    assert only(root / "out", "*_report.html").stat().st_uid != 0
    assert sidecar(root / "out", "*_record.json")["warnings"] == []
    assert only(root / "tmp", "fontlist*.json")
    assert f"data saved to '{root / 'tmp'}" in first.stdout

    (root / "out/sub-02/func").mkdir(parents=True)
    set_modes(root / "out/sub-02", 0o444, 0o555)
    second = sparse("out", *QUICK, "--label", "again")
    assert "data loaded" in second.stdout
    assert "data saved" not in second.stdout
    assert f"Cannot write to {root / 'out/sub-02/func'}" in second.stderr
    assert "sub-02_task-demo_run-1: started" not in second.stderr

    closed = sparse("closed/out", *QUICK)
    assert closed.returncode == 1
    assert closed.stderr.startswith(f"Error: Cannot write to {root / 'closed/out'}")


@pytest.fixture
def homeless(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path / "file" / "home")})
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "file" / "tmp"))
    return tmp_path


def test_without_a_temporary_folder_caches_go_to_the_output(homeless):
    caches.redirect_unwritable_caches(homeless / "out")
    assert os.environ["XDG_CACHE_HOME"] == os.environ["TMPDIR"] == str(homeless / "out")
    assert os.environ["MPLCONFIGDIR"] == str(homeless / "out" / "matplotlib")


def test_with_nowhere_to_write_the_output_folder_is_named(homeless):
    with pytest.raises(InputError, match=r"Cannot write to .*out"):
        caches.redirect_unwritable_caches(homeless / "file" / "out")


def test_a_chosen_cache_folder_also_serves_the_fonts(homeless):
    os.environ["XDG_CACHE_HOME"] = str(homeless / "cache")
    caches.redirect_unwritable_caches()
    assert os.environ["MPLCONFIGDIR"] == str(homeless / "cache" / "matplotlib")


def test_a_cache_folder_that_others_may_write_to_is_not_trusted(homeless, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(homeless))
    shared = homeless / f"neurodecon-cache-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    caches.redirect_unwritable_caches()
    assert Path(os.environ["XDG_CACHE_HOME"]).stat().st_mode & 0o777 == 0o700


@pytest.fixture
def in_image(homeless, monkeypatch):
    """The image's compiled solvers, before numba is imported, on a processor of their level."""
    (homeless / "compiled/build-1/lasso").mkdir(parents=True)
    (homeless / "compiled/build-1/lasso/kernel.nbi").write_text("built")
    (homeless / "cpuinfo").write_text(f"processor : 0\nflags : {' '.join(caches._LEVEL_FLAGS)}\n")
    monkeypatch.setattr(caches, "_CPU_INFO", homeless / "cpuinfo")
    monkeypatch.delitem(sys.modules, "numba", raising=False)
    os.environ["NEURODECON_PRECOMPILED"] = str(homeless / "compiled")
    os.environ["XDG_CACHE_HOME"] = str(homeless / "cache")
    return homeless


def test_compiled_solvers_are_copied_once_for_each_build(in_image):
    def start():
        os.environ.pop("NUMBA_CACHE_DIR", None)
        caches.redirect_unwritable_caches()
        return Path(os.environ["NUMBA_CACHE_DIR"], "lasso/kernel.nbi")

    assert start().read_text() == "built"
    assert os.environ["NUMBA_CPU_NAME"] == "x86-64-v3"
    start().write_text("added to")
    assert start().read_text() == "added to"
    (in_image / "compiled/build-1").rename(in_image / "compiled/build-2")
    assert start().read_text() == "built"


def test_an_older_processor_compiles_for_itself(in_image):
    (in_image / "cpuinfo").write_text((in_image / "cpuinfo").read_text().replace("avx2", ""))
    caches.redirect_unwritable_caches()
    assert "NUMBA_CPU_NAME" not in os.environ


@pytest.mark.parametrize("variable", ["NUMBA_CPU_NAME", "NUMBA_CACHE_DIR"])
def test_the_users_own_numba_settings_stand(in_image, variable):
    os.environ[variable] = "mine"
    caches.redirect_unwritable_caches()
    assert os.environ[variable] == "mine"
    assert "NUMBA_CPU_FEATURES" not in os.environ
