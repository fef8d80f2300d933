"""How much memory, and so how many threads, a job may use."""

import os
from pathlib import Path

from neurodecon.errors import InputError
from neurodecon.parallel import resolve_jobs
from neurodecon.workflows.job import Job, Plan
from neurodecon.workflows.settings import Running


def memory_budget(mem_gb: float | None) -> float:
    """Bytes: `--mem-gb`, or else the least of the machine's, the container's and SLURM's."""
    if mem_gb:
        return mem_gb * 1e9
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        path = Path("/sys/fs/cgroup") / name
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    if (megabytes := os.environ.get("SLURM_MEM_PER_NODE", "")).isdigit() and int(megabytes):
        limits.append(int(megabytes) * 2**20)
    return min(limits)


def affordable_threads(job: Job, plan: Plan, running: Running) -> int:
    """The most threads, up to `--n-jobs`, whose memory fits; a refusal if not even one does."""
    budget = memory_budget(running.mem_gb)
    for n_threads in range(resolve_jobs(running.n_jobs), 0, -1):
        if plan.memory(n_threads) <= budget:
            return n_threads
    raise InputError(
        f"{job.name} needs about {plan.memory(1) / 1e9:.2f} GB of memory and may use "
        f"{budget / 1e9:.2f} GB. {plan.remedy}"
    )
