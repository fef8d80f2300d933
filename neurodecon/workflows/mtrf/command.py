"""The `mtrf` command."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

from neurodecon.bold.held_out_runs import bold_runs, one_run_per_file
from neurodecon.engine.job import Job
from neurodecon.engine.settings import Options, Preparation, Selection
from neurodecon.errors import InputError
from neurodecon.io.bids.discovery import RECORDINGS
from neurodecon.io.bids.runs import Run
from neurodecon.io.formats.regions import is_table
from neurodecon.io.signals.stimuli import FeatureChoice
from neurodecon.workflows.mtrf.bold import BoldJob
from neurodecon.workflows.mtrf.model import Model
from neurodecon.workflows.mtrf.sensors import SensorJob, SensorPreparation

log = logging.getLogger(__name__)

_IMAGE_ENDINGS = (".nii", ".gii", ".hdr", ".img", ".head", ".brik")
_BOLD_DEFAULTS = {"tmin": 0.0, "tmax": 20.0, "tune": "channel"}
_SWITCHED_OFF = {"high_pass": 0, "dummy_scans": 0, "scale": "none"}
_SENSOR_DEFAULTS = {"tmin": -0.1, "tmax": 0.4, "tune": "shared"}


def make_jobs(options: Options) -> list[Job]:
    selection, given = options.build(Selection), options["stimulus"]
    if selection.bids_dir is None:
        runs = one_run_per_file(selection)
        if all(_is_bold(run, options) for run in runs):
            runs = bold_runs(selection, len(options["echo_times"]))
        groups = [[run] for run in runs] if options["per_run"] else [runs]
    else:
        runs = _runs_from_dataset(selection, options["datatype"])
        groups = [[run] for run in runs] if options["per_run"] else _pool(runs)

    jobs: list[Job] = []
    for group in groups:
        paired: Sequence[Path | None] = given or [None] * len(group)
        if selection.bids_dir is None and len(given) == len(runs):
            paired = [given[runs.index(run)] for run in group]
        elif len(given) == 1:
            paired = [given[0]] * len(group)
        elif given and (selection.bids_dir is None or len(given) != len(group)):
            raise InputError(
                f"-s gives {len(given)} stimulus files, and {group[0].name} has "
                f"{len(group if selection.bids_dir else runs)} trials. Give one each, in order, "
                "or one for all."
            )
        jobs.append(_job(options, group, paired))
    if len({(job.folder, job.name) for job in jobs}) < len(jobs):
        raise InputError("With --per-run the inputs need different names, and no -o.")
    _refuse_unused(options, jobs)
    return jobs


def _job(options: Options, runs: list[Run], paired: Sequence[Path | None]) -> Job:
    kinds = {_is_bold(run, options) for run in runs}
    if len(kinds) > 1:
        raise InputError(f"{runs[0].files[0]} and the other trials mix BOLD with other recordings.")
    is_bold = kinds.pop()
    defaults = _BOLD_DEFAULTS if is_bold else _SENSOR_DEFAULTS
    unset = {key: value for key, value in defaults.items() if options[key] is None}
    model, choice = options.build(Model, **unset), options.build(FeatureChoice)
    name, folder = _pooled_name(runs, options["prefix"])
    if is_bold:
        sfreq = options["sfreq"] if options["files"] else None
        return BoldJob(name, folder, runs, paired, options.build(Preparation), choice, model, sfreq)
    return SensorJob(name, folder, runs, paired, options.build(SensorPreparation), choice, model)


def _is_bold(run: Run, options: Options) -> bool:
    path = run.files[0]
    if is_table(path):
        states_tr = "RepetitionTime" in run.metadata(path) and options["sfreq"] is None
        return options["tr"] is not None or states_tr
    return path.name.lower().removesuffix(".gz").endswith(_IMAGE_ENDINGS)


def _refuse_unused(options: Options, jobs: list[Job]) -> None:
    """Refuse options that no job would heed, unless they ask for what happens anyway."""
    harmless = {name for name, value in _SWITCHED_OFF.items() if options[name] == value}
    harmless |= {"sfreq"} if options["files"] else set()  # BOLD checks it against the TR
    for kind, settings, extra, words in (
        (BoldJob, Preparation, ["mask"], "BOLD (an image, or a table with --tr)"),
        (SensorJob, SensorPreparation, [], "EEG, iEEG, MEG and tables without --tr"),
    ):
        names = [*(field.name for field in fields(settings)), *extra]
        unused = [name for name in names if name in options.given and name not in harmless]
        if unused and not any(isinstance(job, kind) for job in jobs):
            raise InputError(
                f"--{unused[0].replace('_', '-')} applies to {words}, and {jobs[0].name} is not "
                "that. Leave it out."
            )


def _has_recordings(selection: Selection, root: Path, suffix: str) -> bool:
    labels = [label.removeprefix("sub-") for label in selection.participant_label] or ["*"]
    return any(
        any(root.glob(f"sub-{label}/{session}{RECORDINGS[suffix][0]}/*_{suffix}.*"))
        for label in labels
        for session in ("", "ses-*/")
    )


def _is_of_a_task(run: Run) -> bool:
    """Not MEG's calibration or empty-room files, nor the later parts of a split recording."""
    entities = run.entities
    if run.folder.name != "meg":
        return True
    is_first_part = entities.get("split", "1").lstrip("0") == "1"
    return is_first_part and entities.get("task", "noise") != "noise"


def _runs_from_dataset(selection: Selection, datatypes: Sequence[str]) -> list[Run]:
    """Each kind is sought by itself, because raw EEG may lie beside preprocessed BOLD."""
    root = selection.bids_dir or Path()
    kinds = datatypes or [kind for kind in RECORDINGS if _has_recordings(selection, root, kind)]
    runs, errors = list[Run](), list[InputError]()
    for suffixes in [[kind] for kind in dict.fromkeys(kinds)] or [list(RECORDINGS)]:
        try:
            runs += filter(_is_of_a_task, selection.runs(suffixes))
        except InputError as error:
            errors.append(error)
    if errors and (datatypes or not runs):
        raise errors[0]
    if not runs:
        raise InputError(f"{root} has only empty-room and calibration recordings that match.")
    for problem in errors:
        log.warning("%s", problem)
    return runs


def _pool(runs: list[Run]) -> list[list[Run]]:
    """Runs that differ only in their number are the trials of one model."""
    groups: dict[tuple[Path, str], list[Run]] = defaultdict(list)
    for run in runs:
        parts = [part for part in run.name.split("_") if not part.startswith(("run-", "split-"))]
        groups[run.folder, "_".join(parts)].append(run)
    return [
        sorted(group, key=lambda run: run.entities.get("run", "").zfill(9))
        for group in groups.values()
    ]


def _pooled_name(runs: list[Run], prefix: str | None) -> tuple[str, Path]:
    """The entities that all the runs share."""
    first = runs[0]
    if prefix or "sub" not in first.entities:
        return first.name, first.folder
    shared = [
        part
        for part in first.name.split("_")
        if all(part in run.name.split("_") for run in runs) and not part.startswith("split-")
    ]
    same_folder = all(run.folder == first.folder for run in runs)
    return "_".join(shared) or first.name, first.folder if same_folder else Path()
