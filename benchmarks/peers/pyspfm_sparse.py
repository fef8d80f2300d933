"""Time pySPFM's SparseDeconvolution, in its faster thread setting and after compilation."""

import sys
import time

import numpy as np
from pySPFM import SparseDeconvolution

given = np.load(sys.argv[1])
criterion = str(given["criterion"])
follows_path = criterion in ("bic", "aic")
seconds = []
# The path criteria take n_jobs. The others compile on the first call, and use every core anyway.
for n_jobs in (1, -1) if follows_path else (-1, -1):
    model = SparseDeconvolution(
        tr=float(given["tr"]),
        criterion=criterion,
        block_model=bool(given["block"]),
        group=float(given["group"]),
        debias=False,
        n_jobs=n_jobs,
    )
    began = time.perf_counter()
    model.fit(given["bold"])
    seconds.append(time.perf_counter() - began)
np.savez(sys.argv[2], seconds=min(seconds))
