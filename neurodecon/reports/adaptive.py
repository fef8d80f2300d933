"""Figures of adaptive deconvolution: the run's events, and single series with their errors."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from neurodecon.reports.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    SKY,
    label_stack,
    literal,
    set_title,
    stacked_figure,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Task = tuple[np.ndarray, np.ndarray, list[str]]  # onsets, durations and trial types
_PATTERN_COLOURS = np.array([GREY, BLUE, ORANGE, GREEN, PURPLE])
_MOST_CONDITIONS, _LONGEST_NAME = 12, 20


class EventRows(NamedTuple):
    onset: np.ndarray
    duration: np.ndarray
    size: np.ndarray  # negative for a fall
    pattern: np.ndarray  # from 1; 0 for none
    significant: np.ndarray
    moved: np.ndarray
    outstanding: np.ndarray  # from the run's ongoing fluctuations


def _draw_motion(axis: Any, times: np.ndarray, motion: np.ndarray) -> None:
    axis.plot(times, motion, color=INK, linewidth=1)
    axis.set(ylabel="Head motion\n(FD, mm)", ylim=(0, None))


def _draw_events(axis: Any, rows: EventRows, noun: str, step: float) -> None:
    start = rows.onset - step / 4 * (rows.duration == 0)
    end = start + np.maximum(rows.duration, step / 2)
    colours = _PATTERN_COLOURS[rows.pattern]
    for chosen, width, alpha in ((~rows.significant, 1.5, 0.45), (rows.significant, 4, 1)):
        spans = (values[chosen] for values in (rows.size, start, end))
        axis.hlines(*spans, colors=list(colours[chosen]), linewidth=width, alpha=alpha)
    flagged = rows.moved & rows.significant
    axis.plot((start + end)[flagged] / 2, rows.size[flagged], "x", color=INK)
    ringed = rows.outstanding
    middles = (start + end)[ringed] / 2, rows.size[ringed]
    axis.scatter(*middles, s=70, facecolors="none", edgecolors=colours[ringed], linewidths=0.9)
    for pattern in np.unique(rows.pattern):
        label = f"Pattern {pattern}" if pattern else "Other"
        axis.plot([], [], color=_PATTERN_COLOURS[pattern], linewidth=4, label=label)
    if rows.size.size:
        axis.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=5, frameon=False)
    else:
        axis.text(0.5, 0.5, "No events", ha="center", color=GREY, transform=axis.transAxes)
    largest = np.abs(rows.size).max(initial=1)
    linear_below = max(1, 10 ** np.floor(np.log10(largest) - 1))
    axis.set_yscale("symlog", linthresh=linear_below)
    axis.set_yticks(linear_below * np.array([-100, -10, -1, 0, 1, 10, 100]))
    axis.set(ylabel=f"Size ({noun})", ylim=(1.5 * rows.size.min(initial=0), 1.5 * largest))
    axis.yaxis.set_major_formatter("{x:,.0f}")


def _draw_task(axis: Any, task: Task, step: float) -> None:
    onsets, durations, types = task
    names, which = np.unique(types, return_inverse=True)
    if names.size > _MOST_CONDITIONS:
        names, which = np.array(["all events"]), 0 * which
    axis.barh(which, np.maximum(durations, step / 2), 0.7, onsets, color=INK)
    ticks = [literal(name[:_LONGEST_NAME]) for name in names]
    axis.set_yticks(range(names.size), ticks, fontsize="small")
    axis.set_ylabel("Task")


def timeline(
    times: np.ndarray,
    rows: EventRows,
    noun: str,
    motion: np.ndarray | None,
    motion_limit: float,
    task: Task | None,
) -> "Figure":
    """The run's events, over the task's events and head motion where those are known."""
    n_conditions = 0 if task is None else len(set(task[2]))
    heights = [2.4, *[0.5 + 0.14 * min(n_conditions, _MOST_CONDITIONS)] * bool(n_conditions)]
    heights += [1.0] * (motion is not None)
    longest = min(max(map(len, task[2]), default=0), _LONGEST_NAME) if task else 0
    figure, axes = stacked_figure(heights, left=max(1.0, 0.5 + 0.085 * longest))
    step = times[1] - times[0]
    _draw_events(axes[0, 0], rows, noun, step)
    if task is not None and n_conditions:
        _draw_task(axes[1, 0], task, step)
    if motion is not None:
        axes[-1, 0].axhline(motion_limit, color=GREY, linestyle="--", linewidth=1)
        _draw_motion(axes[-1, 0], times, motion)
    axes[-1, 0].set(xlabel="Time (s)", xlim=(times[0] - step, times[-1] + step))
    return figure


def s0_and_motion(
    times: np.ndarray, s0: np.ndarray, units: str, motion: np.ndarray | None
) -> "Figure":
    """The mean and the root mean square of a (scans, series) sample."""
    figure, axes = stacked_figure([1.7] + [1.0] * (motion is not None))
    axes[0, 0].plot(times, np.sqrt(np.mean(s0**2, axis=1)), color=GREY, label="Root mean square")
    axes[0, 0].plot(times, s0.mean(axis=1), color=BLUE, label="Mean")
    axes[0, 0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    axes[0, 0].set_ylabel(f"S0\n({units})")
    if motion is not None:
        _draw_motion(axes[1, 0], times, motion)
    axes[-1, 0].set(xlabel="Time (s)", xlim=(times[0], times[-1]))
    return figure


def activity_bands(
    times: np.ndarray,
    activity: np.ndarray,
    uncertainty: np.ndarray,
    events: np.ndarray,
    titles: list[str],
    units: str,
) -> "Figure":
    """One panel per column of the (scans, series) arrays."""
    figure, axes = stacked_figure([1.15] * len(titles), top=0.6)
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
        set_title(axis, titles[index])
    label_stack(figure, times, units)
    return figure
