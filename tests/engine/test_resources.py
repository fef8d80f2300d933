"""Cores, memory, --dry-run and progress."""

import logging
import os
import re
import subprocess
import sys
import threading
import time
import warnings

import numpy as np
import pytest
from helpers import load, run, sidecar
from threadpoolctl import threadpool_info, threadpool_limits
from trees import QUICK, assert_same_results, logged, results, simulate_chunked

from neurodecon import parallel
from neurodecon.bold import chunks
from neurodecon.engine.job import BASE_BYTES, Plan
from neurodecon.engine.logs import collecting_warnings, muted
from neurodecon.workflows.deconvolution.sparse import command as sparse


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return simulate_chunked(tmp_path_factory.mktemp("chunked") / "bold", 1)


@pytest.fixture
def node(tmp_path, monkeypatch):
    """A machine with 64 CPUs, on which this process is in the control group /job/step."""
    for name in [n for n in os.environ if n.startswith(("SLURM_", "PBS_", "NCPUS", "NSLOTS"))]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(parallel, "_CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(parallel, "_OWN_CGROUPS", tmp_path / "own")
    (tmp_path / "own").write_text("4:memory:/job/step\n2:cpu,cpuacct:/job/step\n0::/job/step\n")

    def limit(settings):
        for name, value in settings.items():
            if name.isupper():
                monkeypatch.setenv(name, value)
            else:
                (tmp_path / "cgroup" / name).parent.mkdir(parents=True, exist_ok=True)
                (tmp_path / "cgroup" / name).write_text(value)

    return limit


@pytest.fixture
def busy(monkeypatch):
    """For each chunk: how many were being fitted at once, and how many threads BLAS had."""
    fit, active, seen = chunks._Task.__call__, set(), []

    def watched(*arguments):
        active.add(threading.get_ident())
        time.sleep(0.1)
        seen.append((len(active), max(pool["num_threads"] for pool in threadpool_info())))
        active.remove(threading.get_ident())
        return fit(*arguments)

    monkeypatch.setattr(chunks._Task, "__call__", watched)
    return seen


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, 64),
        ({"SLURM_CPUS_PER_TASK": "2", "SLURM_CPUS_ON_NODE": "8"}, 2),
        ({"SLURM_CPUS_ON_NODE": "8"}, 8),
        ({"NCPUS": "3"}, 3),
        ({"PBS_NUM_PPN": "4", "PBS_NP": "12"}, 4),
        ({"PBS_NP": "7"}, 7),
        ({"NSLOTS": "5"}, 5),
        ({"cpu.max": "150000 100000"}, 2),
        ({"job/cpu.max": "400000 100000", "job/step/cpu.max": "max 100000"}, 4),
        ({"cpu/cpu.cfs_quota_us": "600000", "cpu/cpu.cfs_period_us": "100000"}, 6),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_cpus_of_an_allocation(node, settings, expected):
    node(settings)
    assert parallel.available_cpus() == expected


@pytest.mark.parametrize(
    "settings",
    [
        {"SLURM_MEM_PER_NODE": "1024"},
        {"SLURM_MEM_PER_CPU": "512", "SLURM_CPUS_ON_NODE": "2"},
        {"job/memory.max": str(2**30), "job/step/memory.max": "max", "SLURM_MEM_PER_NODE": "0"},
        {"memory/job/memory.limit_in_bytes": str(2**30)},
    ],
)
def test_memory_of_an_allocation(node, settings):
    node(settings)
    assert parallel.memory_budget() == 2**30


@pytest.mark.parametrize(
    ("options", "settings"), [(["--n-jobs", 2], {}), ([], {"SLURM_CPUS_PER_TASK": "2"})]
)
def test_two_cores_stay_two_and_give_the_numbers_of_one(
    dataset, tmp_path, node, busy, options, settings
):
    node(settings)
    with threadpool_limits(2):
        run("sparse", dataset, tmp_path / "two", "participant", *QUICK, *options)
    assert np.max(busy, axis=0).tolist() == [2, 1]
    run("sparse", dataset, tmp_path / "one", "participant", *QUICK, "-j", 1)
    assert_same_results(tmp_path / "two", tmp_path / "one")


def test_no_command_loads_blas_before_its_threads_are_limited():
    code = "import sys; from neurodecon_cli.main import main; "
    code += "main(['--help'], standalone_mode=False); sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.DEVNULL)


def test_a_blas_that_is_loaded_between_two_fits_is_limited_too():
    code = """
import numpy, threadpoolctl
from neurodecon.parallel import thread_map
thread_map(abs, [1], 1)
import scipy.linalg
with threadpoolctl.threadpool_limits(2):
    (pools,) = thread_map(lambda _: threadpoolctl.threadpool_info(), [1], 1)
assert all(pool["num_threads"] == 1 for pool in pools), pools
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_mem_gb_lowers_the_thread_count_and_then_refuses(dataset, tmp_path, busy, monkeypatch):
    monkeypatch.setattr(sparse.SparseJob, "plan", lambda *_: Plan([], 1e9 - BASE_BYTES, 1e9))
    arguments = ["sparse", dataset, tmp_path, "participant", *QUICK, "-j", 4, "--mem-gb"]
    printed = run(*arguments, 1.9, status=1)
    assert "needs about 2.00 GB of memory and may use 1.90 GB" in printed
    assert not busy
    run(*arguments, 3.5)
    assert max(busy)[0] == 2


def test_a_dry_run_lists_what_a_real_one_writes_and_writes_nothing(simulated, tmp_path):
    arguments = ["sparse", simulated, tmp_path / "out", "participant", *QUICK, "-j", 2]
    printed = run(*arguments, "--dry-run")
    assert not (tmp_path / "out").exists()
    assert len(re.findall(r"run-1: about [\d.]+ GB of memory on 2 threads", printed)) == 2
    assert f"reads  {simulated}/sub-01/func/sub-01_task-demo_run-1_desc-preproc_bold.nii" in printed
    run(*arguments)
    before = results(tmp_path / "out")
    written = {f"{tmp_path}/out/{name.partition('.')[0]}" for name in before if "sub-" in name}
    listed = set(re.findall(r"writes (.*)\.\*", printed))
    assert listed == {stem for stem in written if not stem.endswith("_record")}
    assert run(*arguments, "--dry-run").count("already done") == 2
    assert "--overwrite" in run(*arguments, "--block", "--dry-run", status=1)
    assert not (tmp_path / "out/logs/failures").exists()


def test_progress_comes_as_occasional_plain_lines(dataset, tmp_path, monkeypatch):
    arguments = ["sparse", dataset, tmp_path, "participant", *QUICK, "--overwrite", "-j", 1]
    assert "left" not in run(*arguments)
    monkeypatch.setattr("neurodecon.engine.progress.SECONDS_BETWEEN_LINES", 0)
    printed = run(*arguments)
    assert re.findall(r"run-1: (\d+)%, about \d:\d\d:\d\d left\n", printed) == ["25", "50", "75"]
    assert not set(printed) & {"\r", "\x1b"}
    assert "75%" in logged(tmp_path)
    assert run(*arguments, "-q") == ""


def test_a_series_that_breaks_the_solver_leaves_the_others(dataset, tmp_path, monkeypatch):
    run("sparse", dataset, tmp_path / "clean", "participant", *QUICK)
    fit, cursed = sparse.fit_chunk, []

    def failing(data, **keywords):
        cursed[:] = cursed or [data[0, 700]]
        if cursed[0] in data[0]:
            raise np.linalg.LinAlgError("singular")
        return fit(data, **keywords)

    monkeypatch.setattr(sparse, "fit_chunk", failing)
    run("sparse", dataset, tmp_path / "out", "participant", *QUICK, "-j", 1)
    failed = load(tmp_path / "out", "*stat-status*.nii.gz") == 6
    assert failed.sum() == 1
    assert "failed in 1 of" in sidecar(tmp_path / "out", "*_record.json")["warnings"][0]
    found, clean = (load(tmp_path / name, "*Activity_bold.nii.gz") for name in ("out", "clean"))
    np.testing.assert_allclose(found[~failed], clean[~failed], atol=1e-6)
    assert not found[failed].any()


def test_jobs_in_one_process_never_get_or_lose_each_others_warnings():
    together = threading.Barrier(3)

    def job(name):
        texts = []
        with collecting_warnings(texts), muted() if name == "muted" else collecting_warnings([]):
            together.wait()
            logging.getLogger("neurodecon.test").warning(name)
            warnings.warn("from a library", stacklevel=1)
            together.wait()
        return texts

    heard = parallel.thread_map(job, ["a", "muted", "b"], 3)
    assert heard == [["a", "from a library"], [], ["b", "from a library"]]
