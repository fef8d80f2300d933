"""How many threads a job's memory allows."""

import math

from neurodecon.engine.job import Job, Plan
from neurodecon.engine.settings import Running
from neurodecon.errors import InputError
from neurodecon.parallel import memory_budget, resolve_jobs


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
