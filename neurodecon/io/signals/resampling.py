"""Filter signals and bring them onto a common time axis, without delaying them."""

import math

import numpy as np

from neurodecon.io.formats.geometry import Timing

_ANTI_ALIAS = 0.4  # of the new rate
# Samples this close to the grid, as a fraction of a step, lie on it.
ON_GRID = 1e-3


def same_rate(left: float, right: float) -> bool:
    return math.isclose(left, right, rel_tol=1e-7)


def _both_ways(column: np.ndarray, rate: float, cutoff: float, kind: str, order: int) -> np.ndarray:
    from scipy.signal import butter, sosfiltfilt

    sections = butter(order, cutoff, kind, fs=rate, output="sos")
    padding = min(len(column) - 1, math.ceil(order * rate / cutoff))
    return sosfiltfilt(sections, column, padtype="even", padlen=padding)


def band_pass(column: np.ndarray, rate: float, low: float, high: float) -> np.ndarray:
    """Fourth-order Butterworth filters, run forward and backward. An edge of 0 is left open."""
    for cutoff, kind in ((low, "highpass"), (high, "lowpass")):
        column = _both_ways(column, rate, cutoff, kind, 4) if cutoff else column
    return column


def resample(column: np.ndarray, rate: float, start: float, timing: Timing) -> np.ndarray:
    """The values at the times of `timing`, and zero where the signal does not reach."""
    positions = (timing.times - start) * rate
    inside = (positions > -ON_GRID) & (positions < len(column) - ON_GRID)
    positions, result = positions[inside], np.zeros(timing.n_frames)
    is_coarser = rate * timing.step > 1 + ON_GRID
    if column.min() == column.max():
        result[inside] = column[0]
        return result
    if is_coarser:
        column = _both_ways(column, rate, _ANTI_ALIAS / timing.step, "lowpass", 8)
    nearest = np.minimum(np.round(positions), len(column) - 1)
    if (np.abs(positions - nearest) < ON_GRID).all():
        result[inside] = column[nearest.astype(int)]
    elif rate * timing.step > 1 - ON_GRID:
        from scipy.ndimage import map_coordinates

        result[inside] = map_coordinates(column, [positions], order=3, mode="nearest")
    else:  # splines would ring at the steps that slow stimuli often have
        result[inside] = np.interp(positions, np.arange(len(column)), column)
    return result


def event_train(
    onsets: np.ndarray, durations: np.ndarray, heights: np.ndarray, timing: Timing
) -> np.ndarray:
    """Impulses, or boxcars if they last. One between two samples is shared between them."""
    starts = (onsets - timing.start) / timing.step
    starts = np.where(np.abs(starts - np.round(starts)) < ON_GRID, np.round(starts), starts)
    train = np.zeros(timing.n_frames)

    def share_before(offset: np.ndarray) -> np.ndarray:
        offset = np.clip(offset, -1, 1)
        return 0.5 + offset - offset * np.abs(offset) / 2

    for start, width, height in zip(starts, durations / timing.step, heights, strict=True):
        near = np.arange(max(int(start) - 1, 0), min(int(start + width) + 2, len(train)))
        if width > 0:
            shares = share_before(start + width - near) - share_before(start - near)
        else:
            shares = np.maximum(1 - np.abs(near - start), 0)
        train[near] += height * shares
    return train
