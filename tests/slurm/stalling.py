"""Preloaded into Dask workers: the first to finish two chunks names its job, and stalls."""

import os
import time
from itertools import count
from pathlib import Path

from neurodecon.bold import chunks


def dask_setup(worker):
    stalled, fit, started = Path(os.environ["STALLED"]), chunks._Task.__call__, count()

    def stalling_fit(*arguments):
        if next(started) == 2 and not stalled.exists():
            stalled.write_text(os.environ["SLURM_JOB_ID"])
            time.sleep(600)
        return fit(*arguments)

    chunks._Task.__call__ = stalling_fit
