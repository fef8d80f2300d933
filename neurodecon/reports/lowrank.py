"""Figures for the low-rank part."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from neurodecon.reports.style import BLUE, GREY, INK, ORANGE, PURPLE, new_figure, stacked_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def scree(values: np.ndarray, noise_floor: float, rank: int, units: str) -> "Figure":
    """The leading singular values, with the candidates for the low-rank part marked."""
    figure, axes = new_figure(1, 1, 3.2)
    axis, shown = axes[0, 0], values[: max(30, 2 * rank)]
    shown = shown[shown > 1e-6 * shown[0]]
    positions = np.arange(1, shown.size + 1)
    if rank:
        axis.plot(positions[:rank], shown[:rank], "o", color=PURPLE, label="Candidates")
    axis.plot(positions[rank:], shown[rank:], "o", color=GREY, markersize=4, label="The rest")
    axis.axhline(noise_floor, color=GREY, linestyle="--", label="Noise floor")
    axis.set(xlabel="Component", ylabel=f"Singular value\n({units})", ylim=(0, None))
    axis.xaxis.get_major_locator().set_params(integer=True)
    axis.legend(frameon=False)
    return figure


def component_courses(
    times: np.ndarray,
    courses: np.ndarray,
    motion: np.ndarray | None,
    names: Sequence[str],
    removed: np.ndarray,
) -> "Figure":
    """One panel per column of the (scans, components) array, over head motion if that is known."""
    n_panels = courses.shape[1] + (motion is not None)
    figure, axes = stacked_figure([0.8] * n_panels, top=0.2)
    for index, course in enumerate(courses.T):
        axes[index, 0].plot(times, course, color=ORANGE if removed[index] else BLUE, linewidth=1)
        axes[index, 0].set_ylabel(f"{names[index]}\n(unit rms)")
    if motion is not None:
        axes[-1, 0].plot(times, motion, color=INK, linewidth=1)
        axes[-1, 0].set(ylabel="Head motion\n(FD, mm)", ylim=(0, None))
    axes[-1, 0].set(xlabel="Time (s)", xlim=(times[0], times[-1]))
    return figure
