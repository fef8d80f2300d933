"""The group level: sum up what the participant level left in the output tree."""

import logging
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from neurodecon.engine.attempt import Outcome
from neurodecon.engine.logs import collecting_warnings, logging_to_file
from neurodecon.engine.runner import output_tree
from neurodecon.engine.settings import Options, Running, Selection
from neurodecon.errors import InputError
from neurodecon.io.derivatives.records import Record, read_record, record_name
from neurodecon.io.derivatives.tree import Tree
from neurodecon.io.derivatives.writer import Writer
from neurodecon.reports import group as figures
from neurodecon.reports.group import GroupReport, RunRow
from neurodecon.workflows.group.curves import average_curves
from neurodecon.workflows.group.maps import average_maps, average_regions, is_shared_space, mask_of
from neurodecon.workflows.group.means import Pooling, own_uris
from neurodecon.workflows.group.runs import (
    Entry,
    by_kind,
    find_entries,
    flag_odd_settings,
    flag_outliers,
    measures,
)

log = logging.getLogger(__name__)

_FOLDER, _NAME = Path("group"), "group"


def run_group(method: str, options: Options) -> list[Outcome]:
    """One table and page for each of the method's labels, or for the one that --label names."""
    tree, running, bids_dir = output_tree(options), options.build(Running), options["bids_dir"]
    if not bids_dir.is_dir():
        raise InputError(f"{bids_dir} is not a folder; expected a BIDS dataset.")
    suffixes = ("eeg", "ieeg", "meg", "bold") if method == "mtrf" else ("bold",)
    filters = options.build(Selection, desc=None).filters(suffixes)
    notices: list[str] = []
    with collecting_warnings(notices):
        entries = find_entries(tree, method, filters)
    labels = sorted({entry.label for entry in entries})
    if not labels or ("label" in options.given and running.label not in labels):
        raise InputError(
            f"{tree.root} has no results of {method}"
            + (f" labelled {running.label}, only {', '.join(labels)}" if labels else "")
            + (" that match the selection" if filters else "")
            + ". Run the participant level first, with the same OUT_DIR."
        )
    labels = [running.label] if "label" in options.given else labels
    labelled = {label: [entry for entry in entries if entry.label == label] for label in labels}
    if running.dry_run:
        for label, own in labelled.items():
            print(f"{label}: {len(own)} to sum up\n  writes {tree.root / _FOLDER}/*_desc-{label}*")
        return []

    asked = [f"sub-{label}" for label in filters.get("subject", ()) if label != "*"]
    expected = asked or sorted(path.name for path in bids_dir.glob("sub-*") if path.is_dir())
    tree.create()
    with logging_to_file(tree.root / "logs", f"{method}_group"):
        return [
            _sum_up(tree, method, own, expected, running, list(notices))
            for own in labelled.values()
        ]


def _sum_up(
    tree: Tree,
    method: str,
    entries: list[Entry],
    expected: Sequence[str],
    running: Running,
    warnings: list[str],
) -> Outcome:
    label = entries[0].label
    flag_outliers(entries)
    record = Record(method, label, _NAME, flag_odd_settings(entries), inputs=[])
    page = None if running.no_report else GroupReport(f"Group results: {label}", method)
    key, record_file = f"{_NAME}_desc-{label}", tree.root / _FOLDER / record_name(_NAME, label)
    with tree.lock(key), tempfile.TemporaryDirectory(dir=tree.private) as staging:
        writer = Writer(tree, _FOLDER, record, Path(staging))
        with collecting_warnings(warnings):
            _warn(entries, expected)
            for kind, alike in by_kind(entries).items():
                _pool(Pooling(tree, kind, alike, writer, page))
        record.summary, record.warnings = _counts(entries), warnings
        records = [e.folder / record_name(e.name, label) for e in entries if e.record]
        writer.table("group_runs", _columns(tree, entries), Sources=own_uris(tree, records))
        if page:
            page.set_runs([_row(tree, entry) for entry in entries], measures(entries))
            writer.report(page.render(record.summary, warnings, record.parameters))
        earlier = read_record(record_file).outputs if record_file.exists() else []
        writer.commit(earlier, running.overwrite)
    counts = record.summary
    log.info("%s: %d done, %d flagged.", label, counts["n_done"], counts["n_flagged"])
    return Outcome(key, "done", report=tree.root / _FOLDER / f"{key}_report.html" if page else None)


def _pool(pooling: Pooling) -> None:
    alike, page = pooling.entries, pooling.report
    if page and (keys := measures(alike)):
        values = {key: [(e.summary.get(key), key in e.outliers) for e in alike] for key in keys}
        caption = "Each dot is a run, and outliers are orange."
        if mask_of(alike[0]) and not is_shared_space(alike[0]):
            caption += " These runs name no standard space, so their maps are not averaged."
        page.add_figure(pooling.title("Runs compared"), figures.strips(values), caption)
    average_maps(pooling)
    average_regions(pooling)
    average_curves(pooling)


def _warn(entries: list[Entry], expected: Sequence[str]) -> None:
    present = {entry.participant for entry in entries}
    for what, names in (
        ("Participants with no results", [name for name in expected if name not in present]),
        ("Runs that failed", [entry.name for entry in entries if entry.state == "failed"]),
        ("Unfinished runs", [entry.name for entry in entries if entry.state == "unfinished"]),
        (
            "Runs whose settings differ from most, and are averaged all the same",
            [entry.name for entry in entries if entry.odd_settings],
        ),
    ):
        if names:
            more = f" and {len(names) - 10} more" if len(names) > 10 else ""
            log.warning("%s: %s%s.", what, ", ".join(names[:10]), more)


def _counts(entries: list[Entry]) -> dict[str, Any]:
    states = [entry.state for entry in entries]
    return {
        "n_participants": len({entry.participant for entry in entries if entry.record}),
        **{f"n_{state}": states.count(state) for state in ("done", "failed", "unfinished")},
        "n_flagged": sum(bool(entry.flags) for entry in entries),
    }


def _report_link(start: Path, entry: Entry) -> str | None:
    reports = filter(Path.exists, entry.outputs(f"desc-{entry.label}_report", [".html"]))
    return next((Path(os.path.relpath(report, start)).as_posix() for report in reports), None)


def _columns(tree: Tree, entries: list[Entry]) -> dict[str, list[Any]]:
    entities = dict.fromkeys(key for entry in entries for key in entry.entities if key != "sub")
    summaries = dict.fromkeys(key for entry in entries for key in entry.summary)
    return {
        "name": [entry.name for entry in entries],
        "participant_id": [entry.participant for entry in entries],
        **{key: [entry.entities.get(key) for entry in entries] for key in entities},
        "state": [entry.state for entry in entries],
        **{key: [entry.summary.get(key) for entry in entries] for key in summaries},
        "n_warnings": [len(entry.record.warnings) if entry.record else None for entry in entries],
        "outlier": [",".join(entry.outliers) or None for entry in entries],
        "flags": [" ".join(entry.flags) or None for entry in entries],
        "report": [_report_link(tree.root, entry) for entry in entries],
    }


def _row(tree: Tree, entry: Entry) -> RunRow:
    return RunRow(
        entry.name,
        entry.state,
        _report_link(tree.root / _FOLDER, entry),
        entry.summary,
        list(entry.outliers),
        entry.flags,
        entry.record.warnings if entry.record else [],
    )
