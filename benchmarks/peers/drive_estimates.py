"""Activity by pySPFM under three criteria, and by rsHRF's Wiener filter in both of its modes."""

import sys
from contextlib import redirect_stderr, redirect_stdout

import numpy as np
from pySPFM import SparseDeconvolution
from rsHRF.iterative_wiener_deconv import rsHRF_iterative_wiener_deconv

given = np.load(sys.argv[1])
estimates = {}
for case, tr in enumerate(given["trs"].tolist()):
    bold, hrf = given[f"bold{case}"], given[f"hrf{case}"]
    for criterion in ("bic", "ut", "mad"):
        with redirect_stdout(None), redirect_stderr(None):  # advice about Dask, at every fit
            model = SparseDeconvolution(tr=tr, criterion=criterion, n_jobs=1).fit(bold)
        estimates[f"pySPFM {case} {criterion}"] = model.coef_
    for mode in ("rest", "task"):
        estimates[f"rsHRF {case} {mode}"] = np.column_stack(
            [rsHRF_iterative_wiener_deconv(series, hrf, TR=tr, Mode=mode) for series in bold.T]
        )
np.savez(sys.argv[2], **estimates)
