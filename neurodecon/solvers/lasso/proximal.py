"""The sparse-group penalty l1 ‖x/w‖₁ + l2 ‖x/w‖₂ of one scan's row x over voxels with weights w.

Every function takes `costs`, which is 1/w, and an empty array when there are no weights.
"""

import numpy as np

from neurodecon.solvers.compiled import kernel


@kernel
def shrink_row(
    row: np.ndarray, l1: float, l2: float, costs: np.ndarray, positive: bool, out: np.ndarray
) -> None:
    """Write the proximal point of `row` to `out`."""
    floor = 0.0 if positive else -np.inf
    energy = 0.0
    if costs.size == 0:
        for v in range(row.size):
            value = max(row[v] - min(max(row[v], -l1), l1), floor)
            out[v] = value
            energy += value * value
        factor = 1.0 - l2 / np.sqrt(energy) if energy > l2 * l2 else 0.0
        for v in range(row.size):
            out[v] *= factor
        return
    for v in range(row.size):
        out[v] = max(row[v] - min(max(row[v], -l1 * costs[v]), l1 * costs[v]), floor)
        energy += (out[v] / costs[v]) ** 2
    if energy <= l2 * l2:
        out[:] = 0.0
        return
    if l2 == 0:
        return
    # The result's weighted norm solves a secular equation; Newton rises to it monotonically.
    norm = 0.0
    for _ in range(100):
        total, derivative = 0.0, 0.0
        for v in range(row.size):
            inverse = 1.0 / (norm + l2 * costs[v] ** 2)
            term = (out[v] * costs[v] * inverse) ** 2
            total += term
            derivative += term * inverse
        norm += (np.sqrt(total) - 1.0) * total / derivative
        if total - 1.0 < 1e-9:
            break
    for v in range(row.size):
        out[v] *= norm / (norm + l2 * costs[v] ** 2)


@kernel
def row_penalty(row: np.ndarray, l1: float, l2: float, costs: np.ndarray) -> float:
    absolute, energy = 0.0, 0.0
    for v in range(row.size):
        value = row[v] * costs[v] if costs.size else row[v]
        absolute += abs(value)
        energy += value * value
    return l1 * absolute + l2 * np.sqrt(energy)


@kernel
def row_dual_norm(
    row: np.ndarray, l1: float, l2: float, costs: np.ndarray, positive: bool, at_least: float
) -> float:
    """The smallest s >= `at_least` with ‖soft(row × w, s l1)‖₂ <= s l2."""
    scale = at_least
    for _ in range(100):
        absolute, energy = 0.0, 0.0
        for v in range(row.size):
            value = row[v] / costs[v] if costs.size else row[v]
            excess = max((value if positive else abs(value)) - scale * l1, 0.0)
            absolute += excess
            energy += excess * excess
        norm = np.sqrt(energy)
        if norm <= scale * l2:
            break
        step = (norm - scale * l2) / (l1 * absolute / norm + l2)
        scale += step
        if step < 1e-11 * scale:
            break
    return scale
