"""LDLᵀ factors of the Gram matrix of a support that is sorted by time.

Responses further apart than the HRF's length do not overlap, so that matrix is a narrow skyline.
In the block model the same holds in the basis of segments (from one innovation to the next).

`lower[i, j - first[i]]` is L[i, j] for first[i] <= j < i, and `pivots[i]` is 1 / D[i].
"""

import numpy as np

from neurodecon.solvers.compiled import kernel

# A column this close to the span of the others carries no information of its own.
_DEPENDENT = 1e-12


@kernel
def _segment_product(gram: np.ndarray, support: np.ndarray, size: int, i: int, j: int) -> float:
    value = gram[support[i], support[j]]
    if j + 1 < size:
        value -= gram[support[i], support[j + 1]]
    if i + 1 < size:
        value -= gram[support[i + 1], support[j]]
        if j + 1 < size:
            value += gram[support[i + 1], support[j + 1]]
    return value


@kernel
def factor(
    gram: np.ndarray,
    reach: int,
    block: bool,
    support: np.ndarray,
    size: int,
    changed: int,
    lower: np.ndarray,
    pivots: np.ndarray,
    first: np.ndarray,
    scratch: np.ndarray,
) -> bool:
    """Factor again after `support[changed:]` changed. False if the columns are dependent."""
    start = max(changed - 1, 0) if block else changed
    low = first[start - 1] if start > 0 else 0
    for i in range(start, size):
        time = support[i]
        while low < i and time - (support[low + 1] - 1 if block else support[low]) > reach:
            low += 1
        first[i] = low
        diagonal = _segment_product(gram, support, size, i, i) if block else gram[time, time]
        remainder = diagonal
        for j in range(low, i):
            value = _segment_product(gram, support, size, i, j) if block else gram[time, support[j]]
            offset = low - first[j]
            for m in range(j - low):
                value -= scratch[m] * lower[j, offset + m]
            scratch[j - low] = value
            entry = value * pivots[j]
            lower[i, j - low] = entry
            remainder -= value * entry
        if not remainder > _DEPENDENT * diagonal:
            return False
        pivots[i] = 1.0 / remainder
    return True


@kernel
def solve(
    block: bool,
    size: int,
    lower: np.ndarray,
    pivots: np.ndarray,
    first: np.ndarray,
    values: np.ndarray,
) -> None:
    """Overwrite `values[:size]` with G⁻¹ values, G the Gram matrix of the support."""
    if block:
        for i in range(size - 1):
            values[i] -= values[i + 1]
    for i in range(size):
        low = first[i]
        value = values[i]
        for m in range(i - low):
            value -= lower[i, m] * values[low + m]
        values[i] = value
    for i in range(size):
        values[i] *= pivots[i]
    for i in range(size - 1, 0, -1):
        low = first[i]
        value = values[i]
        for m in range(i - low):
            values[low + m] -= lower[i, m] * value
    if block:
        for i in range(size - 1, 0, -1):
            values[i] -= values[i - 1]
