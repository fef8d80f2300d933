"""The group's page and its figures."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from neurodecon.reports.encoding import SIGNIFICANT
from neurodecon.reports.page import Report, counted, label_of, shown, templates
from neurodecon.reports.style import BLUE, GREY, INK, ORANGE, PALETTE, literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

MOST_PANELS, MOST_LINES = 9, len(PALETTE)
_MOST_NAMES = 40
STAR_NOTE = f"Stars mark any corrected p ≤ {SIGNIFICANT}."
DOT_NOTE = f"Dots mark any corrected p ≤ {SIGNIFICANT}."
CURVE_NOTE = f"Bands are standard errors. {DOT_NOTE}"
# What stands for a run's result: the first of these that the summaries have.
_HEADLINES = {
    "n_significant_events": "the number of events that stand out from noise is {}",
    "events_per_minute": "there are {} events per series and minute",
    "median_peak_auc": "the median peak AUC is {}",
    "median_seconds_to_peak": "the median HRF peaks at {} s",
    "best_r": "the best held-out r is {}",
    "lowest_error": "the best ROI's mean error is {}",
}


@dataclass(frozen=True)
class RunRow:
    name: str
    state: str
    link: str | None  # to its report, from the group's page
    summary: Mapping[str, Any]
    outliers: Sequence[str]  # keys of the summary
    flags: Sequence[str]
    warnings: Sequence[str]


def _headline(runs: Sequence[RunRow]) -> tuple[str, str] | None:
    """Its key in the summaries, and its range over the runs in words."""
    for key, words in _HEADLINES.items():
        if values := [run.summary[key] for run in runs if run.summary.get(key) is not None]:
            return key, words.format(
                " to ".join(dict.fromkeys(map(shown, (min(values), max(values)))))
            )
    return None


def _opening(runs: Sequence[RunRow], n_participants: int, tests: str) -> str:
    done, headline = sum(run.state == "done" for run in runs), _headline(runs)
    if not done:
        return "No run has finished, so there is nothing to sum up. The flagged runs below say why."
    if flagged := sum(bool(run.flags) for run in runs):
        worry = f"Before relying on this, look at the {counted(flagged, 'flagged run')} below."
    elif warned := sum(bool(run.warnings) for run in runs):
        worry = f"No run is flagged, but {warned:,} came with warnings."
    else:
        worry = "No run is flagged, and none came with a warning."
    return (
        f"{done:,} of {counted(len(runs), 'run')} finished, from "
        f"{counted(n_participants, 'participant')}{f'; {headline[1]}' if headline else ''}. "
        f"{tests} {worry}"
    )


class GroupReport(Report):
    """Its finding is the sentence on the tests, which it sets between two on the runs."""

    def set_runs(self, runs: Sequence[RunRow], measures: Sequence[str]) -> None:
        """The runs, and the keys of their summaries to show."""
        headline = _headline(runs)
        self._runs = runs
        self._measures = list(dict.fromkeys([*measures, *(headline or ())[:1]]))

    def render(
        self, summary: Mapping[str, Any], warnings: Sequence[str], parameters: Mapping[str, Any]
    ) -> str:
        return (
            templates()
            .get_template("group.html")
            .render(
                title=self._title,
                method=self._method,
                summary=summary,
                warnings=warnings,
                finding=_opening(self._runs, summary["n_participants"], self._finding),
                sections=self._sections,
                methods=self._methods,
                runs=self._runs,
                measures=self._measures,
                parameters=parameters,
            )
        )


def _panels(count: int, row_height: float, **options: Any) -> tuple["Figure", list[Any]]:
    rows = math.ceil(count / 3)
    figure, axes = new_figure(rows, min(count, 3), 0.2 + rows * row_height, **options)
    for axis in axes.flat[count:]:
        axis.set_axis_off()
    return figure, list(axes.flat[:count])


def strips(named: Mapping[str, Sequence[tuple[float | None, bool]]]) -> "Figure":
    """For each key of the summaries, every run's value and whether it is an outlier."""
    figure, axes = _panels(len(named), 1.2)
    for axis, (key, runs) in zip(axes, named.items(), strict=True):
        values, is_outlier = np.array(runs, float).T
        colours = np.where(is_outlier > 0, ORANGE, BLUE)
        axis.scatter(values, np.linspace(0, 1, len(values)), s=18, c=colours, linewidths=0)
        axis.axvline(np.nanmedian(values), color=GREY, linewidth=1, zorder=0)
        axis.set(xlabel=literal(label_of(key)), yticks=[], ylim=(1.2, -0.2))
        axis.locator_params(axis="x", nbins=3)
        axis.ticklabel_format(axis="x", useOffset=False)
        axis.spines["left"].set_visible(False)
    return figure


def _is_significant(table: "DataFrame") -> np.ndarray:
    return np.asarray(table.get("p_corrected", np.ones(len(table))) <= SIGNIFICANT)


def by_name(
    table: "DataFrame", names: str, units: Mapping[str, str], tested: str | None = None
) -> "Figure":
    """The mean and standard error of each column in `units`, row by row, with stars on `tested`."""
    figure, axes = new_figure(len(units), 1, 1.0 + 1.6 * len(units), sharex=True)
    for axis, (name, unit) in zip(axes[:, 0], units.items(), strict=True):
        axis.errorbar(range(len(table)), table[name], table[f"{name}_sem"], fmt=".", color=BLUE)
        axis.set_ylabel(literal(f"{name}\n{textwrap.fill(f'({unit})', 20)}"))
        if name == tested:
            axis.axhline(0, color=GREY, linewidth=0.8, zorder=0)
            starred = np.flatnonzero(_is_significant(table))
            axis.margins(y=0.2)
            along_the_top = {"transform": axis.get_xaxis_transform(), "color": INK}
            axis.plot(starred, np.full(starred.size, 0.95), "*", **along_the_top)
    if len(table) <= _MOST_NAMES:
        ticks = [literal(str(name)[:24]) for name in table[names]]
        slant = {"rotation": 45, "ha": "right"} if len(table) > 4 else {}
        axes[-1, 0].set_xticks(range(len(table)), ticks, **slant)
    axes[-1, 0].set(xlabel=f"{names}; bars are standard errors", xlim=(-0.5, len(table) - 0.5))
    return figure


def curves(
    table: "DataFrame", x: str, y: str, labels: tuple[str, str], panel: str | None, line: str | None
) -> "Figure":
    """`y` and its standard error against `x`: a panel per value of `panel`, a line per `line`."""

    def split(rows: "DataFrame", column: str | None, most: int) -> list[tuple[Any, "DataFrame"]]:
        return list(rows.groupby(column, sort=False))[:most] if column else [("", rows)]

    panels = split(table, panel, MOST_PANELS)
    # ROIs are there to be compared; features each have units of their own.
    figure, axes = _panels(len(panels), 2.9, sharey=panel == "roi")
    colours: dict[str, str] = {}
    handles = {}
    for axis, (title, rows) in zip(axes, panels, strict=True):
        for name, points in split(rows, line, MOST_LINES):
            order = np.argsort(points[x].to_numpy(float))
            at, mean, error = points[[x, y, f"{y}_sem"]].to_numpy(float)[order].T
            colour = colours.setdefault(name, PALETTE[len(colours) % len(PALETTE)])
            (handles[literal(name)],) = axis.plot(at, mean, color=colour)
            axis.fill_between(at, mean - error, mean + error, color=colour, alpha=0.2, linewidth=0)
            passed = _is_significant(points)[order]
            axis.plot(at[passed], mean[passed], "o", color=colour, markersize=4)
        axis.set(xlabel=literal(labels[0]), ylabel=literal(labels[1]))
        axis.set_title(literal(title), loc="left", fontsize="medium")
    if len(handles) > 1:
        figure.legend(handles.values(), handles, loc="outside right upper", frameon=False)
    return figure
