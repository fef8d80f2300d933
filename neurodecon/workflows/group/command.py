"""The group level: sum up what the participant level left in the output tree."""

import logging
import os
import tempfile
from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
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
from neurodecon.io.formats.meshes import anatomical_meshes
from neurodecon.parallel import memory_budget
from neurodecon.reports import group as figures
from neurodecon.reports.group import GroupReport, RunRow
from neurodecon.reports.libraries import default_style
from neurodecon.workflows.group.contrast import Contrast, find_contrast, write_contrast
from neurodecon.workflows.group.curves import average_curves
from neurodecon.workflows.group.decoding import average_decoding
from neurodecon.workflows.group.images import write_effect_maps
from neurodecon.workflows.group.inference import Tester
from neurodecon.workflows.group.kept_contrasts import KeptContrasts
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
_FIRST_RELEASE = "0.1.0"


@dataclass(frozen=True)
class _Study:
    """What the pages of all labels share."""

    tree: Tree
    method: str
    entries: list[Entry]
    expected: Sequence[str]  # participants
    contrast: Contrast | None
    options: Options

    def meshes(self, entry: Entry) -> list[Path]:
        """Those that --mesh names now, or named for the run, or else the participant's own."""
        earlier = entry.record.parameters.get("mesh") if entry.record else None
        named = self.options.values.get("mesh") or filter(Path.exists, map(Path, earlier or ()))
        folder = self.options["bids_dir"] / entry.folder.relative_to(self.tree.root)
        return list(named) or anatomical_meshes(folder / f"{entry.name}.gii", entry.entities)


def run_group(method: str, options: Options) -> list[Outcome]:
    """One table and page for each of the method's labels, or for the one that --label names."""
    tree, running, bids_dir = output_tree(options), Running.of(options), options["bids_dir"]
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
    contrast = _contrast(method, options, entries, labels)
    if running.dry_run:
        for label, own in labelled.items():
            print(f"{label}: {len(own)} to sum up\n  writes {tree.root / _FOLDER}/*_desc-{label}*")
        return []

    asked = [f"sub-{label}" for label in filters.get("subject", ()) if label != "*"]
    expected = asked or sorted(path.name for path in bids_dir.glob("sub-*") if path.is_dir())
    tree.create()
    with logging_to_file(tree.root / "logs", f"{method}_group"):
        study = _Study(tree, method, entries, expected, contrast, options)
        return [_sum_up(study, own, list(notices)) for own in labelled.values()]


def _contrast(
    method: str, options: Options, entries: list[Entry], labels: list[str]
) -> Contrast | None:
    if not (names := options["contrast"]):
        return None
    wanted = {*labels, *(name.removeprefix("label-") for name in names)}
    contrast = find_contrast(names, [e for e in entries if e.label in wanted], method)
    if contrast.dimension == "label" and contrast.a not in labels:
        raise InputError(
            f"A contrast of labels goes with the results of the first, {contrast.a}, and --label "
            f"names {labels[0]}. Leave --label out."
        )
    return contrast


def _sum_up(study: _Study, entries: list[Entry], warnings: list[str]) -> Outcome:
    tree, method, options, label = study.tree, study.method, study.options, entries[0].label
    running = Running.of(options)
    tester = Tester(options["n_sign_flips"], options["seed"], running.n_jobs, _common_grid(entries))
    flag_outliers(entries)
    record = Record(method, label, _NAME, flag_odd_settings(entries), inputs=[])
    page = None if running.no_report else GroupReport(f"Group results: {label}", method)
    key, record_file = f"{_NAME}_desc-{label}", tree.root / _FOLDER / record_name(_NAME, label)
    with tree.lock(key), tempfile.TemporaryDirectory(dir=tree.private) as staging:
        writer = Writer(tree, _FOLDER, record, Path(staging))
        writer.metadata |= {"SignFlips": tester.n_flips, "Seed": tester.seed}
        shared = writer, page, tester, memory_budget(running.mem_gb), study.meshes
        methods = "Each participant's runs were averaged, and participants were weighed equally."
        kept, contrast = KeptContrasts(tree, _FOLDER, label), study.contrast
        tag, contrasted = None, list[Entry]()
        with collecting_warnings(warnings), default_style() if page else nullcontext():
            _warn(entries, study.expected)
            # It comes first, as it is what was asked for, and so gets the page's one viewer.
            if contrast and (pools := contrast.pools(entries, study.entries)):
                own = kept.tag(contrast)
                poolings = [Pooling(tree, k, runs, *shared, own) for k, runs in pools.items()]
                if contrasted := _write_contrasts(poolings, contrast):
                    tag, methods = own, f"{methods} {contrast.describe()}"
            for kind, alike in by_kind(entries).items():
                _pool(Pooling(tree, kind, alike, *shared))
            kept.warn_of_stale(study.entries, tag)
            if tester.findings:
                _warn_of_first_release(method, entries)
        if tester.shortfall:  # no fault of the runs, so the page has it among the tests
            log.warning("%s: %s", label, tester.shortfall)
        record.summary, record.warnings = _counts(entries), warnings
        records = [entry.record_file for entry in entries if entry.record]
        writer.table("group_runs", _columns(tree, entries), Sources=own_uris(tree, records))
        html = None
        if page:
            tester.add_overview(page)
            page.set_methods(f"{methods} {tester.describe()}")
            page.set_runs([_row(tree, entry) for entry in entries], measures(entries))
            writer.report(html := page.render(record.summary, warnings, record.parameters))
        earlier = read_record(record_file).outputs if record_file.exists() else []
        writer.commit(kept.replaced(earlier, tag), running.overwrite)
        if contrast and tag:
            kept.keep(contrast, tag, record, contrasted, html)
    counts = record.summary
    log.info("%s: %d done, %d flagged.", label, counts["n_done"], counts["n_flagged"])
    return Outcome(key, "done", report=tree.root / _FOLDER / f"{key}_report.html" if page else None)


def _common_grid(entries: list[Entry]) -> frozenset[str]:
    kinds = [frozenset(entry.kind.split("_")) for entry in entries]
    return frozenset(p for p in frozenset.intersection(*kinds) if not p.startswith("task-"))


def _pool(pooling: Pooling) -> None:
    alike, page = pooling.entries, pooling.report
    if page and (keys := measures(alike)):
        values = {key: [(e.summary.get(key), key in e.outliers) for e in alike] for key in keys}
        caption = "Each dot is a run, and outliers are orange."
        if mask_of(alike[0]) and not is_shared_space(alike[0]):
            caption += " These runs name no standard space, so their maps are not averaged."
        page.add_figure(pooling.title("Runs compared"), figures.strips(values), caption)
    _warn_of_mixed_versions(alike)
    average_maps(pooling)
    write_effect_maps(pooling)
    average_regions(pooling)
    average_curves(pooling)
    average_decoding(pooling)


def _write_contrasts(poolings: list[Pooling], contrast: Contrast) -> list[Entry]:
    """Returns the runs of the poolings that gave one."""
    written = [pooling for pooling in poolings if write_contrast(pooling, contrast)]
    for pooling in written:
        _warn_of_mixed_versions(pooling.entries)
    if not written:
        log.warning(
            "No participant has results for both %s and %s, so there is no contrast.",
            *(contrast.a, contrast.b),
        )
    return [entry for pooling in written for entry in pooling.entries]


def _warn_of_mixed_versions(entries: list[Entry]) -> None:
    records = [entry.record for entry in entries if entry.record]
    versions = Counter(r.version for r in records if r.parameters.get("criterion") == "adaptive")
    if len(versions) > 1:
        log.warning(
            "Results of the default criterion, adaptive, are pooled from different versions of "
            "neurodecon: %s. Its estimates change between versions, so refit the older runs with "
            "--overwrite before relying on these means and tests.",
            ", ".join(f"{count} runs from {version}" for version, count in versions.items()),
        )


def _warn_of_first_release(method: str, entries: list[Entry]) -> None:
    """Its biases are the same in every participant, so a test over them would find them."""
    first = [e.record for e in entries if e.record and e.record.version == _FIRST_RELEASE]
    if method == "mtrf" and first:
        fault = "overrated held-out r for BOLD with confounds, and for repeated stimuli"
    elif method == "iem" and any(record.parameters["condition_column"] for record in first):
        fault = "misjudged chance for conditions that go with the angle, such as hemifields"
    else:
        return
    log.warning(
        "Version %s made some of these results, and %s. If that applies, refit with --overwrite "
        "before relying on the tests.",
        *(_FIRST_RELEASE, fault),
    )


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
        (
            "Runs that were fitted with --outputs, and are missing from the means and tests of "
            "what they did not keep",
            [f"{e.name} (kept {' '.join(e.chosen_outputs)})" for e in entries if e.chosen_outputs],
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
