"""The group level: sum up what the participant level left in the output tree."""

import logging
import os
import tempfile
from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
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
from neurodecon.parallel import memory_budget, resolve_jobs
from neurodecon.reports import group as figures
from neurodecon.reports.group import GroupReport, RunRow
from neurodecon.reports.libraries import default_style
from neurodecon.workflows.group import overview
from neurodecon.workflows.group.contrast import Contrast, find_contrast
from neurodecon.workflows.group.curves import average_curves
from neurodecon.workflows.group.decoding import average_decoding
from neurodecon.workflows.group.edges import average_edges
from neurodecon.workflows.group.identities import (
    name_participants,
    settle_kinds,
    warn_of_absentees,
    warn_of_repeats,
)
from neurodecon.workflows.group.images import write_effect_maps
from neurodecon.workflows.group.inference import Finding, Tester
from neurodecon.workflows.group.kept_contrasts import PATTERNS, KeptContrasts
from neurodecon.workflows.group.maps import average_maps, average_regions
from neurodecon.workflows.group.means import Page, Pooling, Source, own_uris
from neurodecon.workflows.group.participants import Design, listed_labels, read_design
from neurodecon.workflows.group.questions import Question, answer
from neurodecon.workflows.group.runs import (
    Entry,
    by_kind,
    find_entries,
    flag_odd_settings,
    flag_outliers,
    measures,
)
from neurodecon.workflows.group.wording import some_of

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
    question: Question
    options: Options
    n_labels: int

    def meshes(self, entry: Entry) -> list[Path]:
        """Those that are named now, or were named for the run, or else the participant's own."""
        earlier = filter(Path.exists, map(Path, entry.parameters.get("mesh") or ()))
        named = self.options.values.get("mesh") or earlier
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
    table = options["participants"] or bids_dir / "participants.tsv"
    with collecting_warnings(notices):
        entries = find_entries(tree, method, filters)
        if datatypes := options.values.get("datatype"):
            wanted = {None, *("func" if name == "bold" else name for name in datatypes)}
            entries = [entry for entry in entries if entry.datatype in wanted]
        name_participants(entries, partial(listed_labels, table))
        settle_kinds(entries)
    labels = sorted({entry.label for entry in entries})
    if not labels or ("label" in options.given and running.label not in labels):
        which = f" labelled {running.label}, only {', '.join(labels)}" if labels else ""
        if filters:
            which += " that match the selection"
        raise InputError(
            f"{tree.root} has no results of {method}{which}. Run the participant level first, "
            "with the same OUT_DIR."
        )
    labels = [running.label] if "label" in options.given else labels
    labelled = {label: [entry for entry in entries if entry.label == label] for label in labels}
    with collecting_warnings(notices):
        if "pattern_extent" in options.given and not options["n_patterns"]:
            log.warning("--pattern-extent has no effect without --n-patterns.")
        design = _design(table, options, [entry for entry in entries if entry.label in labels])
    contrast = _contrast(method, options, entries, labels)
    question = Question(contrast, design, options["between"] or "")
    if running.dry_run:
        for label, own in labelled.items():
            print(f"{label}: {len(own)} to sum up\n  writes {tree.root / _FOLDER}/*_desc-{label}*")
        return []

    asked = [f"sub-{label}" for label in filters.get("subject", ()) if label != "*"]
    expected = asked or sorted(path.name for path in bids_dir.glob("sub-*") if path.is_dir())
    tree.create()
    with logging_to_file(tree.root / "logs", f"{method}_group"):
        study = _Study(tree, method, entries, expected, question, options, len(labels))
        return [_sum_up(study, own, list(notices)) for own in labelled.values()]


def _design(table: Path, options: Options, entries: list[Entry]) -> Design:
    if not (options["between"] or options["covariates"]):
        return Design()
    participants = sorted({entry.participant for entry in entries if entry.record})
    return read_design(table, options["between"], options["covariates"], participants)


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
    running, question = Running.of(options), study.question
    tester = Tester(
        options["n_sign_flips"],
        options["seed"],
        running.n_jobs,
        options["correction"],
        _common_entities(entries),
    )
    flag_outliers(entries)
    record = Record(method, label, _NAME, flag_odd_settings(entries), inputs=[])
    report = None if running.no_report else GroupReport(f"Group results: {label}", method)
    key, record_file = f"{_NAME}_desc-{label}", tree.root / _FOLDER / record_name(_NAME, label)
    with tree.lock(key), tempfile.TemporaryDirectory(dir=tree.private) as staging:
        writer = Writer(tree, _FOLDER, record, Path(staging))
        writer.metadata |= {"SignFlips": tester.n_resamples, "Seed": tester.seed}
        page = Page(tree, writer, report, tester, memory_budget(running.mem_gb), study.meshes)
        kept = KeptContrasts(tree, _FOLDER, label)
        tag = kept.tag(question) if question.fields else ""
        with collecting_warnings(warnings), default_style() if report else nullcontext():
            _warn(entries, study.expected)
            answered, asked = _test(study, page, entries, tag)
            renewed = [tag] if answered else []
            if options["n_patterns"]:
                renewed.append(PATTERNS)
            kept.warn_of_stale(study.entries, renewed)
            _warn_of_tests(study, page, entries)
            if report:
                overview.add_overview(report, tester, asked, question.design)
        if shortfall := overview.shortfall(tester):  # the page has it among the tests
            log.warning("%s: %s", label, shortfall)
        record.summary, record.warnings = _counts(entries), warnings
        records = [entry.record_file for entry in entries if entry.record]
        writer.table("group_runs", _columns(tree, entries), Sources=own_uris(tree, records))
        html = None
        if report:
            report.set_methods(_methods(study, tester, bool(answered)))
            report.set_runs([_row(tree, entry) for entry in entries], measures(entries))
            writer.report(html := report.render(record.summary, warnings, record.parameters))
        earlier = read_record(record_file).outputs if record_file.exists() else []
        writer.commit(kept.replaced(earlier, renewed), running.overwrite)
        if answered:
            kept.keep(question, tag, record, answered, html)
        if options["n_patterns"]:
            kept.keep_patterns(options["n_patterns"], record, entries)
    counts = record.summary
    log.info("%s: %d done, %d flagged.", label, counts["n_done"], counts["n_flagged"])
    if asked:
        log.info("%s", overview.verdict(asked))
    path = tree.root / _FOLDER / f"{key}_report.html" if report else None
    return Outcome(key, "done", report=path)


def _test(
    study: _Study, page: Page, entries: list[Entry], tag: str
) -> tuple[list[Entry], list[Finding]]:
    """Write all means and tests. Returns the runs and the findings that answer the question."""
    options, question, more = study.options, study.question, list[Source]()
    if options["n_patterns"]:
        from neurodecon.workflows.group.patterns import Patterns  # only this needs scikit-learn

        n_jobs, extent = resolve_jobs(page.tester.n_jobs), options["pattern_extent"] / 100
        patterns = Patterns(page, options["n_patterns"], extent, options["seed"], n_jobs)
        patterns.write(entries)
        more = patterns.sources()
    answered = _answer(study, page, entries, tag, more) if tag else []
    asked = list(page.tester.findings.values())
    if page.report:
        page.report.end_opening()
    # Covariates belong to the question. Without one, they adjust the tests that are always made.
    design = Design() if tag else question.design
    for pooling in page.poolings(by_kind(entries), design):
        _pool(pooling)
    if page.tester.findings and not tag:
        _write_design(page, design, _NAME)
    return answered, asked


def _answer(
    study: _Study, page: Page, entries: list[Entry], tag: str, more: list[Source]
) -> list[Entry]:
    question, contrast = study.question, study.question.contrast
    poolings = page.poolings(question.pools(entries, study.entries), question.design, tag)
    with page.report.at_the_top() if page.report else nullcontext():
        written = [pooling for pooling in poolings if answer(pooling, question, more)]
    if (
        question.design.between
        and poolings
        and not page.tester.findings
        and page.tester.n_resamples
    ):
        why = overview.shortfall(page.tester) or "No measure of theirs can be compared."
        message = f"--between tested nothing in the results labelled {entries[0].label}. {why}"
        if study.n_labels == 1:
            raise InputError(message)
        log.warning("%s", message)
    elif contrast and poolings and not written:
        log.warning(
            "No participant has results for both %s and %s, so there is no contrast.",
            contrast.a,
            contrast.b,
        )
    if written:
        _write_design(page, question.design, f"{_NAME}_{tag}")
    for pooling in written if contrast else ():
        _warn_of_mixed_versions(pooling.entries)
    return [entry for pooling in written for entry in pooling.entries]


def _write_design(page: Page, design: Design, name: str) -> None:
    if not design.table.empty:
        table = design.table.rename_axis("participant_id").reset_index(allow_duplicates=True)
        page.writer.table("group_design", table, name, **design.sidecar_fields)


def _methods(study: _Study, tester: Tester, is_answered: bool) -> str:
    sentences = ["Each participant's runs were averaged, and participants were weighed equally."]
    if count := study.options["n_patterns"]:
        sentences.append(
            f"The Activity of volumes with events in at least {study.options['pattern_extent']:g}% "
            f"of their series was pooled over participants, and divided into {count} recurring "
            "patterns by k-means with the cosine distance (Liu and Duyn 2013)."
        )
    if study.question.contrast and is_answered:
        sentences.append(study.question.contrast.describe())
    return " ".join([*sentences, overview.describe(tester)])


def _common_entities(entries: list[Entry]) -> frozenset[str]:
    return frozenset.intersection(*(frozenset(entry.kind.split("_")) for entry in entries))


def _pool(pooling: Pooling) -> None:
    alike, report = pooling.entries, pooling.page.report
    if report and (keys := measures(alike)):
        values = {key: [(e.summary.get(key), key in e.outliers) for e in alike] for key in keys}
        caption = "Each dot is a run, and outliers are orange."
        if alike[0].mask and not alike[0].shared_mask:
            caption += " These runs name no standard space, so their maps are not averaged."
        report.add_figure(pooling.title("Runs compared"), figures.strips(values), caption)
    _warn_of_mixed_versions(alike)
    average_maps(pooling)
    if pooling is pooling.hemispheres[0]:
        write_effect_maps(pooling)
    average_regions(pooling)
    average_edges(pooling)
    average_curves(pooling)
    average_decoding(pooling)


def _warn_of_tests(study: _Study, page: Page, entries: list[Entry]) -> None:
    findings, design = page.tester.findings.values(), study.question.design
    if respelt := [f"{name} as {usual}" for name, usual in page.spellings.respelt.items()]:
        log.warning("Names that are spelt differently were matched: %s.", some_of(respelt))
    if findings:
        _warn_of_first_release(study.method, entries)
    if design.covariates and not any(found.hypothesis.design is design for found in findings):
        log.warning("--covariates has no effect, as there is no test to adjust.")
    if page.tester.correction == "tfce" and all(found.correction != "tfce" for found in findings):
        log.warning("--correction tfce has no effect, as no map was tested. Tables get max.")
    if design.between and (native := [e.name for e in entries if e.mask and not e.shared_mask]):
        log.warning(
            "These runs name no standard space, so their maps are not compared: %s.",
            some_of(native),
        )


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
        _FIRST_RELEASE,
        fault,
    )


def _warn(entries: list[Entry], expected: Sequence[str]) -> None:
    present = {entry.participant for entry in entries}
    for what, names in (
        ("Participants with no results", [name for name in expected if name not in present]),
        ("Runs that failed", [entry.name for entry in entries if entry.state == "failed"]),
        ("Runs whose latest attempt failed", [e.name for e in entries if e.record and e.problem]),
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
            log.warning("%s: %s.", what, some_of(names))
    warn_of_absentees(entries)
    warn_of_repeats(entries)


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
    datatypes = [entry.datatype for entry in entries]
    summaries = dict.fromkeys(key for entry in entries for key in entry.summary)
    return {
        "name": [entry.name for entry in entries],
        "participant_id": [entry.participant for entry in entries],
        **{key: [entry.entities.get(key) for entry in entries] for key in entities},
        **({"datatype": datatypes} if len(set(datatypes) - {None}) > 1 else {}),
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
