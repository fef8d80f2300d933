"""The cores and memory that this process may use, and threads over blocks of series.

Blocks never depend on the job count, so neither do results.
"""

import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import copy_context
from functools import cache, lru_cache, partial, wraps
from pathlib import Path
from threading import Lock
from typing import Any, TypeVar

from neurodecon.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
ContextFactory = Callable[[], AbstractContextManager[Any]]

# Where SLURM, PBS Pro, Torque and SGE state a job's CPUs.
_CPU_VARIABLES = (
    *("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"),
    *("NCPUS", "PBS_NUM_PPN", "PBS_NP", "NSLOTS"),
)
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _cgroup_numbers(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in the named files, for each control group above this process that sets them.

    `controller` is empty for the second version of control groups.
    """
    for line in _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else ():
        _, controllers, own = line.split(":", 2)
        if controller in controllers.split(","):
            group = Path(own.lstrip("/"))
            for folder in (_CGROUPS / controller / level for level in (group, *group.parents)):
                try:
                    numbers = [
                        int(n) for name in names for n in (folder / name).read_text().split()
                    ]
                except (OSError, ValueError):  # absent, or "max"
                    continue
                if numbers and min(numbers) > 0:
                    yield numbers


def _allocated(variable: str) -> int:
    """A count that a batch system has put in the environment, or 0."""
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else 0


def available_cpus() -> int:
    """The CPUs this process may use: its affinity, its container's quota and its allocation."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    quotas = [
        *_cgroup_numbers("", "cpu.max"),
        *_cgroup_numbers("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    ]
    limits += [math.ceil(quota / period) for quota, period in quotas]
    limits += map(_allocated, _CPU_VARIABLES)
    return min((limit for limit in limits if limit), default=1)


def memory_budget(mem_gb: float | None = None) -> float:
    """Bytes: `--mem-gb`, or else the least of the machine's, the container's and SLURM's."""
    if mem_gb:
        return mem_gb * 1e9
    limits = [_allocated("SLURM_MEM_PER_NODE") * 2**20]
    limits.append(_allocated("SLURM_MEM_PER_CPU") * _allocated("SLURM_CPUS_ON_NODE") * 2**20)
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        limits += [numbers[0] for numbers in _cgroup_numbers(controller, name)]
    return min(filter(None, limits), default=math.inf)


def resolve_jobs(n_jobs: int | None) -> int:
    """None and -1 mean every available CPU, -2 all but one, and so on."""
    if n_jobs == 0:
        raise InputError("n_jobs must be a positive count, or -1 for all CPUs; got 0.")
    if n_jobs is None or n_jobs < 0:
        return max(1, available_cpus() + 1 + (n_jobs or -1))
    return n_jobs


def blocks(total: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


def once(function: Callable[[], Result]) -> Callable[[], Result]:
    """The first thread to ask works out the result, and the others wait for it."""
    lock, cached = Lock(), cache(function)

    def result() -> Result:
        with lock:
            return cached()

    return result


def shared_context(make: ContextFactory) -> ContextFactory:
    """Share a process-wide setting among nested and parallel uses; the last one out undoes it."""
    lock, stack, users, value = Lock(), ExitStack(), 0, None

    @contextmanager
    @wraps(make)
    def shared() -> Iterator[Any]:
        nonlocal users, value
        with lock:
            if users == 0:
                value = stack.enter_context(make())
            users += 1
        try:
            yield value
        finally:
            with lock:
                users -= 1
                if users == 0:
                    stack.close()

    return shared


@lru_cache(maxsize=1)
def _loaded_libraries(n_modules: int) -> Any:
    """Searching takes longer than a small fit, so it is only repeated after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@shared_context
@contextmanager
def single_threaded_blas() -> Iterator[Any]:
    """Hold the BLAS libraries that are loaded to one thread, and give their controller."""
    controller = _loaded_libraries(len(sys.modules))
    with controller.limit(limits=1):
        yield controller


def load_blas_single_threaded() -> None:
    """Hold the BLAS libraries that are yet to be loaded to one thread, for good."""
    for library in ("OPENBLAS", "OMP", "MKL", "BLIS"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ["VECLIB_MAXIMUM_THREADS"] = "1"


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], n_jobs: int | None
) -> list[Result]:
    """Apply `function` to each item on at most `n_jobs` cores, BLAS included; keep the order."""
    items = list(items)
    n_threads = min(resolve_jobs(n_jobs), len(items))
    with single_threaded_blas() as controller:
        if n_threads <= 1:
            return [function(item) for item in items]
        # OpenMP, on which some builds of BLAS run, keeps its limit per thread.
        pool = ThreadPoolExecutor(n_threads, initializer=partial(controller.limit, limits=1))
        try:
            futures = [pool.submit(copy_context().run, function, item) for item in items]
            return [future.result() for future in futures]
        finally:
            pool.shutdown(cancel_futures=True)
