"""How much memory, and so how many threads, a job may use."""

import math
import os

from neurodecon.errors import InputError
from neurodecon.parallel import allocated, cgroup_numbers, resolve_jobs
from neurodecon.workflows.job import Job, Plan
from neurodecon.workflows.settings import Running


def memory_budget(mem_gb: float | None) -> float:
    """Bytes: `--mem-gb`, or else the least of the machine's, the container's and SLURM's."""
    if mem_gb:
        return mem_gb * 1e9
    limits = [allocated("SLURM_MEM_PER_NODE") * 2**20]
    limits.append(allocated("SLURM_MEM_PER_CPU") * allocated("SLURM_CPUS_ON_NODE") * 2**20)
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        limits += [numbers[0] for numbers in cgroup_numbers(controller, name)]
    return min(filter(None, limits), default=math.inf)


def affordable_threads(job: Job, plan: Plan, running: Running) -> int:
    """The most threads, up to `--n-jobs`, whose memory fits; a refusal if not even one does."""
    # This machine's memory says nothing about a worker's, which checks again for itself.
    budget = math.inf if running.scheduler and not running.mem_gb else memory_budget(running.mem_gb)
    for n_threads in range(resolve_jobs(running.n_jobs), 0, -1):
        if plan.memory(n_threads) <= budget:
            return n_threads
    raise InputError(
        f"{job.name} needs about {plan.memory(1) / 1e9:.2f} GB of memory and may use "
        f"{budget / 1e9:.2f} GB. {plan.remedy}"
    )
