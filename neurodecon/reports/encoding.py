"""Figures of an inverted encoding model. Each dictionary is keyed by ROI."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from neurodecon.reports.style import DIVERGING, GREY, INK, PALETTE, SEQUENTIAL, literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS_PER_ROW = 4
SIGNIFICANT = 0.05


def angle_unit(period: float) -> str:
    return "rad" if period < 7 else "°" if period in (180, 360) else f"period {period:g}"


def _angle(label: str, period: float) -> str:
    return f"{label} ({angle_unit(period)})"


def _ticks(period: float, centred: bool = False) -> np.ndarray:
    return np.round((np.arange(5) - 2 * centred) * period / 4, 2)


def _panels(titles: list[str], height: float, x: str, y: str) -> tuple["Figure", list[Any]]:
    rows = math.ceil(len(titles) / _PANELS_PER_ROW)
    columns = math.ceil(len(titles) / rows)
    figure, axes = new_figure(rows, columns, 0.4 + height * rows, sharey=True)
    for axis in axes.flat[len(titles) :]:
        axis.remove()
    for axis, title in zip(axes.flat, titles, strict=False):
        axis.set_title(literal(title), loc="left")
        axis.set_xlabel(x)
    for axis in axes[:, 0]:
        axis.set_ylabel(y)
    return figure, list(axes.flat[: len(titles)])


def _legend(figure: "Figure", lines: list[Any], names: list[str]) -> None:
    labels = [literal(name) for name in names]
    figure.legend(lines, labels, loc="outside upper right", ncols=min(len(names), 4), frameon=False)


def heat_maps(
    maps: dict[str, np.ndarray],
    times: np.ndarray,
    period: float,
    quantity: str,
    limits: tuple[float, float],
) -> "Figure":
    """(times, angles) reconstructions, on one colour scale."""
    figure, axes = _panels(
        list(maps), 2.9, "Time after onset (s)", _angle("Distance from the true angle", period)
    )
    for axis, values in zip(axes, maps.values(), strict=True):
        angles = np.linspace(-period / 2, period / 2, values.shape[1], endpoint=False)
        image = axis.pcolormesh(times, angles, values.T, cmap=SEQUENTIAL, clim=limits)
        axis.set_yticks(_ticks(period, centred=True))
    figure.colorbar(image, ax=axes, pad=0.01, label=quantity)
    return figure


def generalisation(matrices: dict[str, dict[str, np.ndarray]], times: np.ndarray) -> "Figure":
    """Each ROI's (training times, test times) fidelity, and p_corrected if it was tested."""
    figure, axes = _panels(list(matrices), 3.2, "Test time (s)", "Training time (s)")
    limit = max(np.abs(np.nan_to_num(own["fidelity"])).max() for own in matrices.values()) or 1.0
    for axis, own in zip(axes, matrices.values(), strict=True):
        image = axis.pcolormesh(times, times, own["fidelity"], cmap=DIVERGING, clim=(-limit, limit))
        if "p_corrected" in own:
            train, test = np.nonzero(own["p_corrected"] <= SIGNIFICANT)
            size = min(4, 60 / times.size)
            axis.plot(times[test], times[train], "o", color=INK, ms=size, mec="white", mew=size / 8)
        axis.set_aspect("equal")
    figure.colorbar(image, ax=axes, pad=0.01, label="Fidelity")
    return figure


def time_courses(
    courses: dict[str, dict[str, np.ndarray]],
    times: np.ndarray,
    window: tuple[float, float],
    period: float,
) -> "Figure":
    """Each ROI's columns of the summary table."""
    figure, ((fidelity, error),) = new_figure(1, 2, 3.4, sharex=True)
    lines = []
    for course, colour in zip(courses.values(), PALETTE, strict=False):
        lines += fidelity.plot(times, course["fidelity"], color=colour)
        error.plot(times, course["error"], color=colour)
        if "p_corrected" in course:
            fidelity.plot(times, course["null_fidelity95"], ":", color=colour, linewidth=1)
            passed = course["p_corrected"] <= SIGNIFICANT
            fidelity.plot(
                times[passed], course["fidelity"][passed], "o", color=colour, markersize=4
            )
    for axis, chance in ((fidelity, 0), (error, period / 4)):
        axis.axhline(chance, color=GREY, linewidth=0.8)
        axis.axvspan(*window, color=GREY, alpha=0.15, linewidth=0)
        axis.set_xlabel("Time after onset (s)")
    fidelity.set_ylabel("Fidelity")
    error.set(ylabel=_angle("Mean error", period), ylim=(0, None))
    _legend(figure, lines, list(courses))
    return figure


def profiles(
    curves: dict[str, dict[str, np.ndarray]], offsets: np.ndarray, period: float, quantity: str
) -> "Figure":
    """One aligned reconstruction per condition, the first being that of all trials."""
    figure, axes = _panels(
        list(curves), 2.7, _angle("Distance from the true angle", period), quantity
    )
    for axis, by_condition in zip(axes, curves.values(), strict=True):
        colours = ("#222222", *PALETTE[:6], GREY)
        lines = [
            axis.plot(offsets, curve, color=colour)[0]
            for curve, colour in zip(by_condition.values(), colours, strict=False)
        ]
        axis.axvline(0, color=GREY, linewidth=0.8, zorder=0)
        axis.set_xticks(_ticks(period, centred=True))
    if len(lines) > 1:
        _legend(figure, lines, list(by_condition))
    return figure


def decoded_against_true(trials: dict[str, dict[str, np.ndarray]], period: float) -> "Figure":
    """Each ROI's columns of the table of trials."""
    figure, axes = _panels(
        list(trials), 3.0, _angle("True angle", period), _angle("Decoded angle", period)
    )
    spreads = np.concatenate([columns["uncertainty"] for columns in trials.values()])
    for axis, columns in zip(axes, trials.values(), strict=True):
        axis.plot([0, period], [0, period], color=GREY, linewidth=0.8, zorder=0)
        points = axis.scatter(
            columns["true"],
            columns["decoded"],
            c=columns["uncertainty"],
            s=12,
            cmap=SEQUENTIAL,
            vmin=0,
            vmax=np.percentile(spreads, 95),
        )
        axis.set(xticks=_ticks(period), yticks=_ticks(period))
    figure.colorbar(points, ax=axes, pad=0.01, label=_angle("Uncertainty", period), extend="max")
    return figure


def model(
    basis: np.ndarray,
    centres: np.ndarray,
    preferred: dict[str, np.ndarray],
    mean_weights: dict[str, np.ndarray],
    period: float,
    units: str,
) -> "Figure":
    """The (angles, channels) basis, and how each ROI's voxels are spread over the channels."""
    figure, ((curves, histogram, weights),) = new_figure(1, 3, 3.3, sharex=True)
    angles = np.linspace(0, period, len(basis), endpoint=False)
    curves.plot(angles, basis, color=GREY, linewidth=0.6)
    curves.plot(angles, basis[:, centres.size // 2], color="#222222")
    edges, lines = np.linspace(0, period, centres.size + 1), []
    for roi, colour in zip(preferred, PALETTE, strict=False):
        counts = np.histogram(preferred[roi][~np.isnan(preferred[roi])], edges)[0]
        histogram.stairs(100 * counts / preferred[roi].size, edges, color=colour, linewidth=1.3)
        lines += weights.plot(centres, mean_weights[roi], ".-", color=colour)
    curves.set(xlabel=_angle("Angle", period), ylabel="Channel response", xticks=_ticks(period))
    histogram.set(xlabel=_angle("Preferred channel", period), ylabel="Voxels (%)")
    weights.set(xlabel=_angle("Channel", period), ylabel=f"Mean weight\n({units})")
    _legend(figure, lines, list(preferred))
    return figure
