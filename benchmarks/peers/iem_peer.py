"""Cross-validate with the inverted-encoding package, once per channel count."""

import sys
import time

import numpy as np
import scipy.signal

# The package calls this by a name that SciPy has dropped.
scipy.signal.gaussian = scipy.signal.windows.gaussian

from inverted_encoding import IEM  # noqa: E402

given = np.load(sys.argv[1])
decoded, seconds = [], []
for n_channels in given["channel_counts"]:
    began = time.perf_counter()
    # It takes whole degrees only, and its folds are consecutive blocks.
    angles = np.round(given["degrees"]).astype(int) % 360
    result = IEM(
        given["patterns"],
        angles,
        360,
        int(given["n_folds"]),
        nchannels=int(n_channels),
        calc_confidence=False,
    )
    seconds.append(time.perf_counter() - began)
    decoded.append(result[0])
np.savez(sys.argv[2], decoded=decoded, seconds=seconds)
