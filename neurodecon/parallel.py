"""Threads over blocks of series. Blocks never depend on the job count, so neither do results."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from pathlib import Path
from threading import Lock
from typing import Any, TypeVar

from neurodecon.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")


def available_cpus() -> int:
    """The CPUs this process may use: its affinity, its container's quota and its SLURM share."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        limits.append(math.ceil(int(quota) / int(period)))
    except (OSError, ValueError):
        pass
    allocated = os.environ.get("SLURM_CPUS_PER_TASK", "")
    if allocated.isdigit():
        limits.append(int(allocated))
    return min((limit for limit in limits if limit), default=1)


def resolve_jobs(n_jobs: int | None) -> int:
    """None and -1 mean every available CPU, -2 all but one, and so on."""
    if n_jobs == 0:
        raise InputError("n_jobs must be a positive count, or -1 for all CPUs; got 0.")
    if n_jobs is None or n_jobs < 0:
        return max(1, available_cpus() + 1 + (n_jobs or -1))
    return n_jobs


def blocks(total: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


_limit_lock = Lock()
_limit_users = 0
_limit: Any = None


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread. The limit is process-wide, so nested and parallel uses share it."""
    from threadpoolctl import threadpool_limits

    global _limit, _limit_users
    with _limit_lock:
        if _limit_users == 0:
            _limit = threadpool_limits(limits=1)
        _limit_users += 1
    try:
        yield
    finally:
        with _limit_lock:
            _limit_users -= 1
            if _limit_users == 0:
                _limit.restore_original_limits()


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], n_jobs: int | None
) -> list[Result]:
    """Apply `function` to each item on at most `n_jobs` cores, BLAS included; keep the order."""
    items = list(items)
    n_threads = min(resolve_jobs(n_jobs), len(items))
    with single_threaded_blas():
        if n_threads <= 1:
            return [function(item) for item in items]
        pool = ThreadPoolExecutor(n_threads)
        try:
            futures = [pool.submit(copy_context().run, function, item) for item in items]
            return [future.result() for future in futures]
        finally:
            pool.shutdown(cancel_futures=True)
