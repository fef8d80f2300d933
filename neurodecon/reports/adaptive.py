"""The figure of adaptive deconvolution: activity with its uncertainty and its events."""

from typing import TYPE_CHECKING

import numpy as np

from neurodecon.reports.style import BLUE, ORANGE, SKY, literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def activity_bands(
    times: np.ndarray,
    activity: np.ndarray,
    uncertainty: np.ndarray,
    events: np.ndarray,
    titles: list[str],
    units: str,
) -> "Figure":
    """One panel per column of the (scans, series) arrays."""
    figure, axes = new_figure(len(titles), 1, 0.9 + 1.5 * len(titles), sharex=True)
    for index, axis in enumerate(axes[:, 0]):
        centre, band, found = activity[:, index], 2 * uncertainty[:, index], events[:, index] != 0
        axis.fill_between(
            times,
            centre - band,
            centre + band,
            color=SKY,
            alpha=0.45,
            linewidth=0,
            label="± 2 × uncertainty",
        )
        axis.plot(times, centre, color=BLUE, linewidth=1.1, label="Activity")
        axis.plot(times[found], events[found, index], ".", color=ORANGE, label="Detected event")
        axis.set_title(literal(titles[index]), loc="left", fontsize="medium")
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False
    )
    figure.supylabel(units.capitalize(), fontsize="medium")
    axes[-1, 0].set(xlabel="Time (s)", xlim=(times[0], times[-1]))
    return figure
