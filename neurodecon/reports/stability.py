"""Figures for stability selection."""

from typing import TYPE_CHECKING

import numpy as np

from neurodecon.reports.style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    ColourScale,
    label_colours,
    new_figure,
    set_title,
    stacked_figure,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def auc_carpet(
    times: np.ndarray, auc: np.ndarray, mean: np.ndarray, noun: str, motion: np.ndarray | None
) -> "Figure":
    """A carpet of the (scans, series) AUC over its mean, and over head motion if that is known."""
    heights = [2.7, 1.0] if motion is None else [2.7, 1.0, 1.0]
    figure, axes = stacked_figure(heights, top=0.2)
    half = (times[1] - times[0]) / 2
    axes[0, 0].imshow(
        auc.T,
        aspect="auto",
        cmap="Oranges",
        vmin=0,
        vmax=1,
        interpolation="nearest" if len(times) < 800 else "auto",
        extent=(times[0] - half, times[-1] + half, auc.shape[1], 0),
    )
    axes[0, 0].set(ylabel=noun.capitalize(), yticks=[])
    label_colours(axes[0, 0], ColourScale("Oranges", 0, 1), "AUC")
    axes[1, 0].fill_between(times, mean, step="mid", color=ORANGE, linewidth=0)
    axes[1, 0].set(ylabel="Mean AUC", ylim=(0, None))
    if motion is not None:
        axes[2, 0].plot(times, motion, color=INK, linewidth=1)
        axes[2, 0].set(ylabel="Head motion\n(FD, mm)", ylim=(0, None))
    axes[-1, 0].set_xlabel("Time (s)")
    return figure


def auc_series(
    times: np.ndarray, data: np.ndarray, auc: np.ndarray, titles: list[str], units: str
) -> "Figure":
    """One panel per column of the (scans, series) arrays."""
    figure, axes = stacked_figure([1.15] * len(titles))
    for index, axis in enumerate(axes[:, 0]):
        axis.plot(times, data[:, index], color=GREY, linewidth=0.9)
        set_title(axis, titles[index])
        right = axis.twinx()
        right.fill_between(times, auc[:, index], step="mid", color=ORANGE, linewidth=0, alpha=0.8)
        right.set_ylim(0, 1)
        right.set_ylabel("AUC", color=ORANGE)
        right.spines["top"].set_visible(False)
    figure.supylabel(f"Prepared data ({units})", fontsize="medium")
    axes[-1, 0].set(xlabel="Time (s)", xlim=(times[0], times[-1]))
    return figure


def auc_thresholds(
    times: np.ndarray, samples: dict[str, np.ndarray], threshold: np.ndarray, label: str
) -> "Figure":
    """The distribution of each named sample of the AUC, beside the threshold of each scan."""
    figure, axes = new_figure(1, 2, 3.2)
    left, right = axes[0]
    for (name, values), colour in zip(samples.items(), (ORANGE, BLUE), strict=False):
        counts, edges = np.histogram(values, np.linspace(0, 1, 41))
        left.stairs(counts / values.size, edges, color=colour, label=name, linewidth=1.5)
    left.axvline(float(np.median(threshold)), color=INK, linestyle="--", label="Median threshold")
    left.set(xlabel="AUC", ylabel="Share of scans", yscale="log", xlim=(0, 1))
    left.legend(frameon=False)
    right.plot(times, np.broadcast_to(threshold, times.shape), color=INK, linewidth=1)
    right.set(xlabel="Time (s)", ylabel=label, ylim=(0, 1), xlim=(times[0], times[-1]))
    return figure
