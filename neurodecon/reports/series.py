"""Figures over time."""

from typing import TYPE_CHECKING

import numpy as np

from neurodecon.reports.style import (
    BLUE,
    DIVERGING,
    GREY,
    ORANGE,
    ColourScale,
    label_colours,
    label_stack,
    set_title,
    stacked_figure,
    symmetric_limit,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def carpets(
    panels: dict[str, np.ndarray],
    times: np.ndarray,
    units: str,
    noun: str,
    outliers: np.ndarray | None = None,
) -> "Figure":
    """One carpet per (scans, series) array. Triangles mark the times of `outliers`."""
    figure, axes = stacked_figure([1.75] * len(panels))
    half = (times[1] - times[0]) / 2
    for axis, (title, values) in zip(axes[:, 0], panels.items(), strict=True):
        limit = symmetric_limit(values)
        axis.imshow(
            values.T,
            aspect="auto",
            cmap=DIVERGING,
            vmin=-limit,
            vmax=limit,
            interpolation="nearest" if values.shape[0] < 800 else "auto",
            extent=(times[0] - half, times[-1] + half, values.shape[1], 0),
        )
        set_title(axis, title, "large")
        axis.set(ylabel=noun.capitalize(), yticks=[])
        label_colours(axis, ColourScale(DIVERGING, -limit, limit), units)
    if outliers is not None and outliers.size:
        axes[0, 0].plot(outliers, np.zeros(outliers.size), "v", color="black", clip_on=False)
    axes[-1, 0].set_xlabel("Time (s)")
    return figure


def events_and_motion(
    times: np.ndarray,
    positive: np.ndarray,
    negative: np.ndarray,
    noun: str,
    motion: np.ndarray | None,
) -> "Figure":
    heights = [1.9] if motion is None else [1.9, 1.0]
    figure, axes = stacked_figure(heights)
    axis = axes[0, 0]
    axis.fill_between(times, positive, step="mid", color=ORANGE, linewidth=0, label="Positive")
    axis.fill_between(times, -negative, step="mid", color=BLUE, linewidth=0, label="Negative")
    axis.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    axis.set(ylabel=f"{noun.capitalize()} with an event", xlim=(times[0], times[-1]))
    axis.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    if motion is not None:
        axes[1, 0].plot(times, motion, color="#222222", linewidth=1)
        axes[1, 0].set(ylabel="Head motion\n(FD, mm)", ylim=(0, None))
    axes[-1, 0].set_xlabel("Time (s)")
    return figure


def fitted_series(
    times: np.ndarray,
    data: np.ndarray,
    fitted: np.ndarray,
    activity: np.ndarray,
    titles: list[str],
    units: str,
) -> "Figure":
    """One panel per column of the (scans, series) arrays."""
    figure, axes = stacked_figure([1.15] * len(titles), top=0.6)
    for index, axis in enumerate(axes[:, 0]):
        axis.plot(times, data[:, index], color=GREY, linewidth=0.8, label="Data")
        axis.plot(times, fitted[:, index], color=BLUE, linewidth=1.2, label="Fit")
        axis.fill_between(
            times,
            activity[:, index],
            step="mid",
            color=ORANGE,
            linewidth=0,
            label="Activity",
            zorder=3,
            alpha=0.85,
        )
        set_title(axis, titles[index])
    label_stack(figure, times, units)
    return figure
