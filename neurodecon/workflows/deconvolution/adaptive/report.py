"""The report of criterion `adaptive`, which opens with the run's events."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from neurodecon.bold.chunks import Fits
from neurodecon.bold.prepared import Bold
from neurodecon.engine.logs import muted
from neurodecon.errors import InputError
from neurodecon.io.bids.events import read_events
from neurodecon.reports import adaptive as figures
from neurodecon.reports.page import Report, counted
from neurodecon.solvers.adaptive.table import SIGNIFICANT
from neurodecon.workflows.deconvolution.adaptive.event_table import RunEvents
from neurodecon.workflows.deconvolution.illustration import illustrate_estimate
from neurodecon.workflows.reporting.cautions import MOTION_MM, describe_motion
from neurodecon.workflows.reporting.illustration import add_maps, carpet_columns, series_name

log = logging.getLogger(__name__)

_DRAWN = 4000  # rows of the table, at the most
_LISTED = 12


def _task(bold: Bold) -> figures.Task | None:
    """The dataset's own events, which are only shown, so that a faulty file stops nothing."""
    try:
        path = bold.acquisition.run.events_file()
        with muted():
            events = read_events(path, bold.timing.times[-1] + bold.tr) if path else None
    except InputError as error:
        log.warning("The report leaves out the task's events: %s", error)
        return None
    return None if events is None else (events.onsets, events.durations, events.trial_types)


def _finding(bold: Bold, events: RunEvents, rate: float) -> str:
    table, noun = events.table, bold.geometry.noun
    significant = table.p <= SIGNIFICANT
    text = (
        f"{table.n_series:,} of {bold.n_series:,} {noun} show events; noise alone would give "
        f"up to {rate * bold.n_series:,.0f}. "
    )
    if not significant.any():
        return (
            f"{text}No single event stands out from noise after correcting for the whole run. "
            f"{describe_motion([bold])}"
        )
    text += (
        f"Could noise have made them? {counted(significant.sum(), 'event')} stood out from noise "
        f"(p ≤ {SIGNIFICANT}, corrected for the whole run). That shows that the brain was active, "
        "as it is in a task and also at rest. Was any moment special? "
    )
    if n_outstanding := np.count_nonzero(table.p_ongoing <= SIGNIFICANT):
        text += (
            f"{n_outstanding:,} of them also stood out from the run's own ongoing fluctuations "
            f"(p_ongoing ≤ {SIGNIFICANT}), the largest covering "
            f"{table.size[table.p_ongoing <= SIGNIFICANT].max():,} of the {noun}. "
        )
    else:
        text += (
            "None of them stood out from the run's own ongoing fluctuations (p_ongoing), which is "
            "what rest and regular tasks give. "
        )
    if bold.acquisition.motion is None:
        return text + describe_motion([bold])
    if moved := np.count_nonzero(events.columns["motion"][significant] > MOTION_MM):
        return f"{text}Distrust the {moved:,} that came with head motion above {MOTION_MM} mm."
    return f"{text}None came with head motion above {MOTION_MM} mm."


def _open_with_events(
    report: Report, bold: Bold, events: RunEvents, sharing: str, meshes: Sequence[Path]
) -> None:
    table, columns, noun = events.table, events.columns, bold.geometry.noun
    motion, moved = bold.acquisition.motion, columns["motion"] > MOTION_MM
    rows = figures.EventRows(
        columns["onset"],
        columns["duration"],
        table.size * np.sign(table.amplitude),
        events.patterns,
        table.p <= SIGNIFICANT,
        moved,
        table.p_ongoing <= SIGNIFICANT,
    )
    shown = "Each line is a row of the events table"
    if table.p.size > _DRAWN:
        # Rows of one size are thinned evenly over time.
        rank = (
            table.size
            + bold.n_series * rows.significant
            + bold.n_series * rows.outstanding
            + np.random.default_rng(0).random(table.p.size)
        )
        chosen = np.argpartition(-rank, _DRAWN)[:_DRAWN]
        rows = figures.EventRows(*(values[chosen] for values in rows))
        shown = f"Each line is one of the {_DRAWN:,} main rows of the events table"
    report.add_figure(
        "When",
        figures.timeline(
            bold.timing.times,
            rows,
            noun,
            None if motion is None else motion[bold.n_dummies :],
            MOTION_MM,
            _task(bold),
        ),
        f"{shown}, at the height of its size; falls lie below zero. "
        f"Bold ones stand out from noise (p ≤ {SIGNIFICANT}), a ring marks those that stand out "
        "from the ongoing fluctuations too, and a cross marks head motion. The task is only "
        f"shown: the fit never sees it. {sharing}",
    )
    maps = {}
    for pattern in np.unique(events.patterns[events.patterns > 0]):
        members = np.flatnonzero(events.patterns == pattern)
        share = events.coverage[members].sum(axis=0) / members.size
        size = np.median(table.size[members])
        label = f"Pattern {pattern}: {counted(members.size, 'event')} of size {size:,.0f}"
        maps[f"{label}, least p {table.p[members].min():.2g}"] = np.where(share > 0, share, np.nan)
    if maps:
        caption = (
            "Recurring patterns: three or more events that cover much the same place, and their "
            f"median size in {noun}. The colour is the share of them that reach it."
        )
        add_maps(report, bold, maps, caption, "Where", viewer=False, meshes=meshes)


def _list_main_events(report: Report, bold: Bold, events: RunEvents) -> None:
    table, columns, noun = events.table, events.columns, bold.geometry.noun
    motion, moved = bold.acquisition.motion, columns["motion"] > MOTION_MM
    ranked = np.lexsort((-table.size, table.p > SIGNIFICANT, table.p_ongoing > SIGNIFICANT))
    main = np.sort(ranked[:_LISTED])
    report.add_table(
        "The main events",
        [
            "Row",
            "Onset (s)",
            "Duration (s)",
            f"Amplitude ({bold.units})",
            noun.capitalize(),
            "Peak",
            "p",
            "p_ongoing",
            "Type",
            "Head motion",
        ],
        (
            [
                row + 1,
                *(f"{round(columns[key][row], 2):g}" for key in ("onset", "duration")),
                float(columns["amplitude"][row]),
                table.size[row],
                columns["peak"][row]
                if np.isnan(columns["x"][row])
                else ", ".join(str(round(columns[axis][row])) for axis in "xyz") + " mm",
                f"{table.p[row]:.2g}",
                f"{table.p_ongoing[row]:.2g}",
                columns["trial_type"][row],
                None if motion is None else bool(moved[row]),
            ]
            for row in main
        ),
        f"The largest of {counted(table.p.size, 'row')}, significant ones first.",
    )


def _add_examples(report: Report, bold: Bold, fits: Fits) -> None:
    r2, sparsity = fits.maps["r2"], fits.maps["sparsity"]
    choices = {
        "Best fit with brief events": np.argmax(r2 * sparsity),
        "Best fit without": np.argmax(r2 * (1 - sparsity)),
        "Median fit": np.argsort(r2, kind="stable")[r2.size // 2],
    }
    titles = [
        f"{role} ({series_name(bold.layout, column)}): sparsity {sparsity[column]:.2f}"
        for role, column in choices.items()
    ]
    activity, uncertainty, events = (
        fits.series[key].columns(np.array(list(choices.values())))
        for key in ("activity", "uncertainty", "events")
    )
    report.add_figure(
        "Uncertainty and detected events",
        figures.activity_bands(
            bold.timing.times, activity, uncertainty, events, titles, bold.units
        ),
    )


def illustrate_series(report: Report, bold: Bold, fits: Fits, meshes: Sequence[Path]) -> None:
    """The part of the report that needs no table of events."""
    if "s0" in fits.series:
        motion = bold.acquisition.motion
        report.add_figure(
            "Changes of S0",
            figures.s0_and_motion(
                bold.timing.times,
                fits.series["s0"].columns(carpet_columns(bold)),
                bold.units,
                None if motion is None else motion[bold.n_dummies :],
            ),
            "Changes that do not grow with the echo time, such as those of motion and inflow. "
            "They were kept out of the activity.",
        )
    illustrate_estimate(report, bold, fits, meshes)
    _add_examples(report, bold, fits)


def illustrate_events(
    report: Report, bold: Bold, events: RunEvents, rate: float, sharing: str, meshes: Sequence[Path]
) -> None:
    """The report's opening. `sharing` is a sentence on which series shared evidence."""
    with report.opening():
        _open_with_events(report, bold, events, sharing, meshes)
        if events.table.p.size:
            _list_main_events(report, bold, events)
    report.set_finding(_finding(bold, events, rate))
