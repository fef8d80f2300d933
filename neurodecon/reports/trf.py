"""Figures of temporal response functions. Kernels are (features, lags, channels), best first."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from neurodecon.reports.libraries import imported
from neurodecon.reports.style import (
    BLUE,
    DIVERGING,
    GREY,
    INK,
    ORANGE,
    PALETTE,
    ColourScale,
    fixed_figure,
    label_colours,
    literal,
    new_figure,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_CURVES, _NAMED = 6, 100, 4
_MOST_DOTS = 2000


def _lag_axis(lags: np.ndarray) -> tuple[np.ndarray, str]:
    return (1000 * lags, "Lag (ms)") if np.abs(lags).max() < 3 else (lags, "Lag (s)")


def response_curves(
    kernels: np.ndarray, lags: np.ndarray, features: list[str], channels: list[str], units: str
) -> "Figure":
    """A panel for each of the strongest features, with a curve per channel."""
    strength = np.square(kernels[:, :, :_NAMED]).sum(axis=(1, 2))
    shown = np.sort(np.argsort(-strength, kind="stable")[:_MOST_PANELS])
    columns = min(len(shown), 3) if len(shown) != 4 else 2
    rows = math.ceil(len(shown) / columns)
    figure, axes = fixed_figure([2.2] * rows, columns, top=0.65, between=0.75, sharex=True)
    times, label = _lag_axis(lags)
    for axis, feature in zip(axes.flat, shown, strict=False):
        if len(channels) > _NAMED:
            others = kernels[feature, :, _NAMED:_MOST_CURVES]
            curves = [np.column_stack([times, curve]) for curve in others.T]
            bundle = imported("matplotlib.collections").LineCollection
            axis.add_collection(bundle(curves, color=GREY, linewidth=0.5, alpha=0.5))
        lines = [
            axis.plot(times, curve, color=colour, marker="." if lags.size < 20 else "")[0]
            for curve, colour in zip(kernels[feature].T[:_NAMED], PALETTE, strict=False)
        ]
        axis.axhline(0, color="#222222", linewidth=0.5)
        axis.ticklabel_format(axis="y", scilimits=(-3, 4))  # the margins are fixed
        axis.set_title(literal(features[feature][:40]), loc="right", y=1, fontsize="medium")
    for axis in axes.flat[len(shown) :]:
        axis.set_axis_off()
    names = [literal(name[-32:]) for name in channels[:_NAMED]]
    figure.legend(lines, names, loc="upper right", ncols=_NAMED, frameon=False)
    figure.supxlabel(label, fontsize="medium")
    figure.supylabel(units, x=0.005, fontsize="medium")
    return figure


def feature_images(
    kernels: np.ndarray, lags: np.ndarray, features: list[str], channels: list[str], units: str
) -> "Figure":
    count = min(len(channels), _NAMED)
    ticks = range(0, len(features), math.ceil(len(features) / 12))
    names = [literal(features[k][:20]) for k in ticks]
    left = 0.3 + 0.1 * max(map(len, names))
    figure, axes = fixed_figure([2.7], count, left=left, right=1.1, between=0.2)
    times, label = _lag_axis(lags)
    limit, half = np.abs(kernels[:, :, :count]).max() or 1.0, (times[1] - times[0]) / 2
    for index, axis in enumerate(axes[0]):
        axis.imshow(
            kernels[:, :, index],
            origin="lower",
            aspect="auto",
            interpolation="nearest",
            cmap=DIVERGING,
            vmin=-limit,
            vmax=limit,
            extent=(times[0] - half, times[-1] + half, -0.5, len(features) - 0.5),
        )
        axis.set_title(literal(channels[index][-28:]), y=1, fontsize="small")
        axis.set(xlabel=label, yticks=[])
    axes[0, 0].set_yticks(ticks, names)
    label_colours(axes[0, -1], ColourScale(DIVERGING, -limit, limit), units)
    return figure


def tuning_curves(alphas: np.ndarray, paths: list[str], r2: np.ndarray, chosen: int) -> "Figure":
    """R² against α, for the best of the `paths` that the candidates belong to."""
    figure, axes = new_figure(1, 1, 3.2)
    axis = axes[0, 0]
    best = list(dict.fromkeys(paths[k] for k in np.argsort(-r2, kind="stable")))[: len(PALETTE)]
    lines = []
    for path, colour in zip(best, PALETTE, strict=False):
        members = [k for k, name in enumerate(paths) if name == path]
        lines += axis.plot(alphas[members], r2[members], ".-", color=colour)
    axis.plot(alphas[chosen], r2[chosen], "o", color="#222222", fillstyle="none", markersize=10)
    if alphas.min() > 0:
        axis.set_xscale("log")
    elif alphas.max() > 0:
        axis.set_xscale("symlog", linthresh=alphas[alphas > 0].min())
    if alphas.max() > 100 * alphas.min():  # matplotlib's own labels need its slow typesetter
        axis.xaxis.set_major_formatter("{x:g}")
        axis.minorticks_off()
    if r2.min() < -2 * r2.max() < 0:  # overfitted candidates would flatten the peak
        axis.set_ylim(-2 * r2.max(), 1.3 * r2.max())
    axis.set(xlabel="α", ylabel="Held-out R²")
    figure.legend(lines, map(literal, best), loc="outside right upper", frameon=False)
    return figure


def highest_peaks(values: np.ndarray, count: int) -> np.ndarray:
    """Where the highest local maxima lie, in order. Slight ones do not count."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    peaks = peaks[values[peaks] >= 0.05 * values.max()]
    return np.sort(peaks[np.argsort(-values[peaks], kind="stable")[:count]])


def gains(names: Sequence[str], deltas: Sequence[np.ndarray], p: Sequence[np.ndarray]) -> "Figure":
    """A row of dots per compared feature, one dot per output."""
    figure, axes = new_figure(1, 1, 1.2 + 0.45 * len(names))
    axis = axes[0, 0]
    for row, (delta, own) in enumerate(zip(deltas, p, strict=True)):
        shown = np.argsort(-np.nan_to_num(delta))[:: math.ceil(delta.size / _MOST_DOTS)]
        heights = row + np.random.default_rng(0).uniform(-0.25, 0.25, shown.size)
        colours = np.where(own[shown] <= 0.05, ORANGE, GREY)
        axis.scatter(delta[shown], heights, 22 if delta.size < 200 else 5, colours, linewidths=0)
    axis.axvline(0, color=INK, linewidth=0.5)
    axis.set_yticks(range(len(names)), [literal(name[:30]) for name in names])
    axis.set(xlabel="Gain in held-out r", ylim=(len(names) - 0.5, -0.5))
    return figure


def decoding(
    r: np.ndarray,
    right: Sequence[int],
    window: np.ndarray,
    accuracy: np.ndarray,
    chance: np.ndarray,
) -> "Figure":
    """`r` is (trials, candidates). A window of NaN stands for whole trials."""
    figure, axes = new_figure(1, 2, 3.8)
    pairs, curve = axes[0]
    limit, extent = np.abs(r).max() or 1.0, (0.5, r.shape[1] + 0.5, len(r) + 0.5, 0.5)
    image = pairs.imshow(r, DIVERGING, aspect="auto", vmin=-limit, vmax=limit, extent=extent)
    pairs.plot(np.add(right, 1), np.arange(len(r)) + 1, "o", mfc="white", mec=INK, markersize=5)
    pairs.locator_params(integer=True, min_n_ticks=1)
    pairs.set(xlabel="Candidate", ylabel="Test trial")
    figure.colorbar(image, ax=pairs, pad=0.01, label="r")
    curve.plot(100 * accuracy, "o-", color=BLUE, label="Right one wins", clip_on=False)
    curve.plot(100 * chance, "_--", color=GREY, label="Chance")
    curve.set_xticks(range(window.size), [f"{w:.3g}" if w == w else "trial" for w in window])
    curve.set(xlabel="Window (s)", ylabel="%", ylim=(0, 100))
    curve.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 0.1))
    return figure
