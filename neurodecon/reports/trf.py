"""Figures of temporal response functions. Kernels are (features, lags, channels), best first."""

from typing import TYPE_CHECKING

import numpy as np

from neurodecon.reports.style import DIVERGING, GREY, PALETTE, literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_CURVES, _NAMED = 6, 100, 4


def _lag_axis(lags: np.ndarray) -> tuple[np.ndarray, str]:
    return (1000 * lags, "Lag (ms)") if np.abs(lags).max() < 3 else (lags, "Lag (s)")


def response_curves(
    kernels: np.ndarray, lags: np.ndarray, features: list[str], channels: list[str], units: str
) -> "Figure":
    """A panel for each of the strongest features, with a curve per channel."""
    strength = np.square(kernels[:, :, :_NAMED]).sum(axis=(1, 2))
    shown = np.sort(np.argsort(-strength, kind="stable")[:_MOST_PANELS])
    columns = min(len(shown), 3) if len(shown) != 4 else 2
    rows = -(-len(shown) // columns)
    figure, axes = new_figure(rows, columns, 1.0 + 2.4 * rows, sharex=True)
    times, label = _lag_axis(lags)
    for axis, feature in zip(axes.flat, shown, strict=False):
        if len(channels) > _NAMED:
            others = kernels[feature, :, _NAMED:_MOST_CURVES]
            axis.plot(times, others, color=GREY, linewidth=0.5, alpha=0.5)
        lines = [
            axis.plot(times, curve, color=colour, marker="." if lags.size < 20 else "")[0]
            for curve, colour in zip(kernels[feature].T[:_NAMED], PALETTE, strict=False)
        ]
        axis.axhline(0, color="#222222", linewidth=0.5)
        axis.set_title(literal(features[feature][:40]), loc="right", fontsize="medium")
    for axis in axes.flat[len(shown) :]:
        axis.set_axis_off()
    names = [literal(name[-32:]) for name in channels[:_NAMED]]
    figure.legend(lines, names, loc="outside upper right", ncols=_NAMED, frameon=False)
    figure.supxlabel(label, fontsize="medium")
    figure.supylabel(units, fontsize="medium")
    return figure


def feature_images(
    kernels: np.ndarray, lags: np.ndarray, features: list[str], channels: list[str], units: str
) -> "Figure":
    count = min(len(channels), _NAMED)
    figure, axes = new_figure(1, count, 3.6, sharey=True)
    times, label = _lag_axis(lags)
    limit, half = np.abs(kernels[:, :, :count]).max() or 1.0, (times[1] - times[0]) / 2
    for index, axis in enumerate(axes[0]):
        image = axis.imshow(
            kernels[:, :, index],
            origin="lower",
            aspect="auto",
            interpolation="nearest",
            cmap=DIVERGING,
            vmin=-limit,
            vmax=limit,
            extent=(times[0] - half, times[-1] + half, -0.5, len(features) - 0.5),
        )
        axis.set_title(literal(channels[index][-28:]), fontsize="medium")
        axis.set_xlabel(label)
    ticks = range(0, len(features), -(-len(features) // 12))
    axes[0, 0].set_yticks(ticks, [literal(features[k][:20]) for k in ticks])
    figure.colorbar(image, ax=axes[0], pad=0.01, label=units)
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


def _flatten_scalp(positions: np.ndarray) -> np.ndarray:
    """Angles from the top of the sphere that fits the sensors; the equator lies at radius 1."""
    design = np.column_stack([2 * positions, np.ones(len(positions))])
    fitted, _, rank, _ = np.linalg.lstsq(design, np.square(positions).sum(axis=1), rcond=1e-6)
    if rank < 4:  # a flat layout
        centred = positions[:, :2] - positions[:, :2].mean(axis=0)
        return centred / (np.hypot(*centred.T).max() or 1)
    x, y, z = (positions - fitted[:3]).T
    radius, angle = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])


def sensor_maps(
    positions: np.ndarray, panels: dict[str, tuple[np.ndarray, str]], on_scalp: bool
) -> "Figure":
    """A map per title, from values and their units. Positions are right, front and up."""
    figure, axes = new_figure(1, len(panels), 3.4)
    points = _flatten_scalp(positions) if on_scalp else positions[:, :2]
    spans_area = np.linalg.matrix_rank(points - points.mean(axis=0), tol=1e-3) == 2
    turn = np.linspace(0, 2 * np.pi, 100)
    for axis, (title, (values, units)) in zip(axes[0], panels.items(), strict=True):
        limit = np.abs(values).max() or 1.0
        colours = {"cmap": DIVERGING, "vmin": -limit, "vmax": limit}
        if on_scalp:
            if spans_area:
                axis.tricontourf(*points.T, values, np.linspace(-1, 1, 42) * limit, **colours)
            axis.plot(np.cos(turn), np.sin(turn), color="#222222", linewidth=1)
            axis.plot([-0.12, 0, 0.12], [0.99, 1.13, 0.99], color="#222222", linewidth=1)
        size = 14 if on_scalp else 45
        dots = axis.scatter(*points.T, size, values, edgecolors="k", linewidths=0.4, **colours)
        axis.set_title(literal(title), fontsize="medium")
        axis.set_aspect("equal", "datalim")
        axis.set_axis_off()
        figure.colorbar(dots, ax=axis, location="bottom", shrink=0.7, label=units)
    return figure
