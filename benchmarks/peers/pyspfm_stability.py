"""pySPFM's stability selection on the given series."""

import sys
import time

import numpy as np
from pySPFM import StabilitySelection

given = np.load(sys.argv[1])
began = time.perf_counter()
model = StabilitySelection(tr=float(given["tr"]), n_surrogates=50, n_lambdas=30, n_jobs=1)
model.fit(given["bold"])
np.savez(sys.argv[2], seconds=time.perf_counter() - began)
