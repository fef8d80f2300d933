"""Fitted HRFs as curves on one time axis, and what is measured on them."""

import numpy as np

from neurodecon.hrf.canonical import named_hrf
from neurodecon.hrf.impulse import HRF_SECONDS

CURVE_STEP = 0.25
CURVE_TIMES = np.arange(0, HRF_SECONDS, CURVE_STEP)


def peak_of(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Time and height of each row's maximum, from the parabola through the three top samples."""
    top = np.clip(curves.argmax(axis=1), 1, curves.shape[1] - 2)
    before, at, after = np.take_along_axis(curves, top[:, None] + (-1, 0, 1), axis=1).T
    bend = np.minimum(before - 2 * at + after, -1e-300)
    offset = np.clip((before - after) / 2, bend, -bend) / bend
    return (top + offset) * CURVE_STEP, at + offset * ((after - before) + offset * bend) / 2


def _width_at_half(curves: np.ndarray) -> np.ndarray:
    """Seconds for which each row, of height 1, stays above one half around its maximum."""
    rows, last = np.arange(len(curves)), curves.shape[1] - 1
    low = curves < 0.5
    late = np.arange(last + 1) > curves.argmax(axis=1)[:, None]
    falls, rises = low & late, (low & ~late)[:, ::-1]

    def crossing(below: np.ndarray, found: np.ndarray, inward: int, edge: int) -> np.ndarray:
        outer, inner = curves[rows, below], curves[rows, np.clip(below + inward, 0, last)]
        share = (0.5 - outer) / np.maximum(inner - outer, 1e-12)
        return np.where(found, below + inward * share, edge)

    end = crossing(falls.argmax(axis=1), falls.any(axis=1), -1, last)
    return (end - crossing(last - rises.argmax(axis=1), rises.any(axis=1), 1, 0)) * CURVE_STEP


def canonical_curve(times: np.ndarray = CURVE_TIMES) -> np.ndarray:
    """The SPM HRF, with a height of 1."""
    return named_hrf("spm", times) / _CANONICAL_HEIGHT


def describe_curves(curves: np.ndarray) -> dict[str, np.ndarray]:
    """For (series, CURVE_TIMES): the curves at height 1 as (times, series), and their measures."""
    time_to_peak, height = peak_of(curves)
    scaled = curves / height[:, None]
    return {"hrf_curve": scaled.T, "time_to_peak": time_to_peak, "fwhm": _width_at_half(scaled)}


_CANONICAL_HEIGHT = peak_of(named_hrf("spm", CURVE_TIMES)[None])[1][0]
