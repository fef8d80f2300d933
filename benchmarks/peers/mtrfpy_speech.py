"""mTRFpy's ridge fit in both directions, and its leave-one-out tuning."""

import sys
import time

import numpy as np
from mtrf.model import TRF
from threadpoolctl import threadpool_limits

given = np.load(sys.argv[1])
cuts = np.cumsum(given["lengths"])[:-1]
trials = np.split(given["stimulus"], cuts), np.split(given["response"], cuts)
threadpool_limits(int(given["n_jobs"]))

results = {}
for name, direction, penalty in (
    ("forward", 1, float(given["single"])),
    ("backward", -1, float(given["single"])),
    ("tuned", 1, given["grid"].tolist()),
):
    model = TRF(direction=direction)
    began, cpu_before = time.perf_counter(), time.process_time()
    model.train(*trials, 100, 0, 0.3, penalty, k=-1, verbose=False)
    results[f"{name}_seconds"] = time.perf_counter() - began, time.process_time() - cpu_before
    results[name] = model.weights
np.savez(sys.argv[2], **results)
