"""rsHRF's blind HRF estimate with its default settings, on one core; no deconvolution."""

import sys
import time

import numpy as np
from rsHRF import parameters
from rsHRF.basis_functions.basis_functions import get_basis_function
from rsHRF.processing.rest_filter import rest_IdealFilter
from rsHRF.utils.default_parameters import default_parameters
from rsHRF.utils.hrf_estimation import apply_localK_default, compute_hrf
from scipy.stats import zscore

given = np.load(sys.argv[1])
bold, tr = given["bold"], float(given["tr"])
step = tr / default_parameters["T"]
first, last = (int(default_parameters[f"{end}_onset_search"] / step) for end in ("min", "max"))
settings = default_parameters | {"TR": tr, "dt": step, "lag": np.arange(first, last + 1)}
apply_localK_default(settings)

began = time.perf_counter()
filtered = rest_IdealFilter(zscore(bold, ddof=1), tr, settings["passband"])
basis = get_basis_function(filtered.shape, settings)
weights, _ = compute_hrf(filtered, settings, [], 1, bf=basis)
curves = basis @ weights[: basis.shape[1]]
peaks = [parameters.get_parameters(curve, step)[1] for curve in curves.T]
np.savez(sys.argv[2], seconds=time.perf_counter() - began, time_to_peak=peaks)
