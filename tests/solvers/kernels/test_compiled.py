"""Kernels in a fresh process: on a processor without extensions, and with indices checked."""

import os
import subprocess
import sys

import numpy as np
import pytest

from neurodecon.solvers.kernels.simd import LANES

SCRIPT = """
import gc, logging, numpy as np
from neurodecon.engine.logs import is_public, with_messages
from neurodecon.solvers.kernels.compiled import kernel
from neurodecon.solvers.kernels.simd import *

@kernel
def mixture(values, places, singles, index):
    prefetch(values, 10**9)
    picked, near = gather(values, places, 0, places, 1), load(values, index)
    store(singles, 0, 2.0 * magnitude(load(singles, 1)) + zeros_for(singles))
    bits = greater_bits(near, picked)
    kept = where_greater(near, picked, near / 2.0, 0.0)
    return total(kept), largest(picked), count_bits(bits), lowest_bit(without_lowest_bit(bits))

mixture.py_func.__module__ = "neurodecon.solvers.kernels.simd"
logging.basicConfig(level=logging.INFO)
logging.root.handlers[0].addFilter(is_public)
values, singles = np.sin(np.arange(20.0)), -np.arange(17, dtype=np.float32)
places = np.arange(9, dtype=np.uint32)
print(*with_messages(mixture, values, places, singles, 12)[0], singles[15])
assert gc.isenabled(), "compiling left the garbage collector off"
for bad in ((places, singles, 13), (places, singles, -1), (places * 2, singles, 0),
            (places[:8], singles, 0), (places, singles[:16], 0)):
    try:
        mixture(values, *bad)
    except IndexError:
        print("refused")
"""


def test_vectors_on_a_plain_processor_with_their_bounds_checked(tmp_path):
    (script := tmp_path / "vectors.py").write_text(SCRIPT)
    settings = {
        "CPU_NAME": "generic",
        "CPU_FEATURES": "",
        "BOUNDSCHECK": "1",
        "CACHE_DIR": tmp_path,
    }
    env = os.environ | {f"NUMBA_{name}": str(value) for name, value in settings.items()}
    done = subprocess.run([sys.executable, script], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    numbers, *refusals = done.stdout.splitlines()

    values = np.sin(np.arange(20.0))
    picked, near = values[1 : 2 * LANES : 2], values[12:]
    above = np.flatnonzero(near > picked)
    expected = [near[above].sum() / 2, picked.max(), above.size, above[1], 32]
    assert list(map(float, numbers.split())) == pytest.approx(expected)
    assert refusals == ["refused"] * 5
    # Said at once, although the messages of a chunk are held back.
    assert done.stderr.count("Compiling the solver") == 1
    again = subprocess.run([sys.executable, script], env=env, capture_output=True, text=True)
    assert (again.stdout, again.stderr) == (done.stdout, "")
