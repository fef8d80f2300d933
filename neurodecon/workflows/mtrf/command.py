"""The `mtrf` command."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path

from neurodecon.bold.held_out_runs import bold_runs, one_run_per_file
from neurodecon.engine.job import Job
from neurodecon.engine.settings import Options, Preparation, Selection
from neurodecon.errors import InputError
from neurodecon.io.bids.discovery import RECORDINGS
from neurodecon.io.bids.run_files import fill_template, owners
from neurodecon.io.bids.runs import Run
from neurodecon.io.formats.regions import is_table
from neurodecon.io.formats.volumes import is_image
from neurodecon.io.signals.stimuli import FeatureChoice
from neurodecon.io.signals.trials import one_path_per_trial
from neurodecon.workflows.mtrf.bold import BoldJob
from neurodecon.workflows.mtrf.model import Model
from neurodecon.workflows.mtrf.other_data import OtherData
from neurodecon.workflows.mtrf.sensors import SensorJob, SensorPreparation

log = logging.getLogger(__name__)

_BOLD_DEFAULTS = {"tmin": 0.0, "tmax": 20.0, "tune": "channel"}
_SWITCHED_OFF = {"high_pass": 0, "dummy_scans": 0, "scale": "none", "outliers": "keep"}
_SENSOR_DEFAULTS = {"tmin": -0.1, "tmax": 0.4, "tune": "shared"}


def make_jobs(options: Options) -> list[Job]:
    options = _with_trials(options)
    selection, given = options.build(Selection), options["stimulus"]
    if options["compare"] and not options["n_permutations"]:
        log.info("--compare gives p-values only with --n-permutations.")
    from_files = selection.bids_dir is None
    runs, tests = (_runs_from_files if from_files else _runs_from_tasks)(options, selection)
    if options["per_run"]:
        groups = [[run] for run in runs]
    else:
        groups = [runs] if from_files else _pool(runs, across_tasks=bool(options["train_task"]))

    jobs: list[Job] = []
    for group in groups:
        paired: Sequence[Path | None] = given or [None] * len(group)
        if from_files and len(given) == len(runs):
            paired = [given[runs.index(run)] for run in group]
        elif len(given) == 1:
            paired = [given[0]] * len(group)
        elif given and (from_files or len(given) != len(group)):
            raise InputError(
                f"-s gives {len(given)} stimulus files, and {group[0].name} has "
                f"{len(runs if from_files else group)} trials. Give one each, in order, or one "
                "for all."
            )
        elif given:
            paired = _by_name(given, group)
        paired = [
            path and fill_template(path, run.files[0], "-s")
            for path, run in zip(paired, group, strict=True)
        ]
        jobs.append(_job(options, group, paired, tests if from_files else _own_tests(group, tests)))
    if len({(job.folder, job.name) for job in jobs}) < len(jobs):
        raise InputError("With --per-run the inputs need different names, and no -o.")
    _refuse_unused(options, jobs)
    return jobs


def _with_trials(options: Options) -> Options:
    """A file of several trials stands for them all."""
    if not options["files"]:
        return options
    files, stimuli = one_path_per_trial(options["files"], options["stimulus"])
    tests = one_path_per_trial(options["test_input"], ())[0]
    trials = {"files": files, "stimulus": stimuli, "test_input": tests}
    return replace(options, values={**options.values, **trials})


def _by_name(paths: Sequence[Path], runs: list[Run]) -> Sequence[Path]:
    """In the runs' order if each file names its own: a shell puts run-10 before run-2."""
    found = owners(paths, [run.files[0] for run in runs])
    if sorted(found) != [[index] for index in range(len(runs))]:
        return paths
    return [paths[found.index([index])] for index in range(len(runs))]


def _runs_from_files(options: Options, selection: Selection) -> tuple[list[Run], list[Run]]:
    """Those to train on and those to test on. They are read together, so that none is both."""
    together = replace(selection, files=[*selection.files, *options["test_input"]])
    runs = one_run_per_file(together)
    if all(_is_bold(run, options) for run in runs):
        runs = bold_runs(together, len(options["echo_times"]))
    tests = [run for run in runs if set(run.files) & set(options["test_input"])]
    if mixed := [run for run in tests if set(run.files) & set(selection.files)]:
        raise InputError(f"-i and --test-input share the echoes of {mixed[0].name}. Give it once.")
    return [run for run in runs if run not in tests], tests


def _runs_from_tasks(options: Options, selection: Selection) -> tuple[list[Run], list[Run]]:
    train, test = (
        [label.removeprefix("task-") for label in options[name]]
        for name in ("train_task", "test_task")
    )
    if both := sorted(set(train) & set(test)):
        raise InputError(
            f"The task {both[0]} would be both trained and tested on. Leave it out of "
            "--test-task: the scores of the training tasks are cross-validated anyway."
        )
    if not train:
        return _runs_from_dataset(selection, options["datatype"]), []
    runs = _runs_from_dataset(replace(selection, task_label=train + test), options["datatype"])
    tasks = [run.entities.get("task") for run in runs]
    if missing := [label for label in train + test if label not in tasks]:
        raise InputError(f"No run of the task {missing[0]} matches in {selection.bids_dir}.")
    tests = [run for run in runs if run.entities.get("task") in test]
    return [run for run in runs if run not in tests], tests


def _own_tests(group: list[Run], tests: list[Run]) -> list[Run]:
    """The test runs of the same session, or else of the same participant."""
    for apart in (("task-",), ("task-", "ses-", "acq-", "dir-")):
        if own := [run for run in tests if _kind(run, apart) == _kind(group[0], apart)]:
            return _in_order(own)
    if tests:
        log.warning("%s has no run of --test-task, and is fitted without a test.", group[0].name)
    return []


def _job(options: Options, runs: list[Run], paired: Sequence[Path | None], tests: list[Run]) -> Job:
    kinds = {_is_bold(run, options) for run in [*runs, *tests]}
    if len(kinds) > 1:
        raise InputError(f"{runs[0].files[0]} and the other trials mix BOLD with other recordings.")
    is_bold = kinds.pop()
    defaults = _BOLD_DEFAULTS if is_bold else _SENSOR_DEFAULTS
    unset = {key: value for key, value in defaults.items() if options[key] is None}
    narrow_lags = is_bold and options["direction"] == "forward" and {"tmin", "tmax"} <= set(unset)
    model = options.build(Model, narrow_lags=narrow_lags, **unset)
    choice = options.build(FeatureChoice)
    name, folder = _pooled_name(runs, options["prefix"], bool(options["train_task"]))
    other = OtherData()
    if tests:
        named = (options[f"test_{key}"] for key in ("stimulus", "correct", "windows"))
        other = OtherData(tests, *named)
    trials = name, folder, runs, paired
    if is_bold:
        sfreq = options["sfreq"] if options["files"] else None
        return BoldJob(*trials, options.build(Preparation), choice, model, sfreq, other)
    return SensorJob(*trials, options.build(SensorPreparation), choice, model, other)


def _is_bold(run: Run, options: Options) -> bool:
    path = run.files[0]
    if is_table(path):
        states_tr = "RepetitionTime" in run.metadata(path) and options["sfreq"] is None
        return options["tr"] is not None or states_tr
    return is_image(path)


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


def _kind(run: Run, apart: tuple[str, ...]) -> tuple[str, ...]:
    """What a run shares with those that differ only in their number and in `apart`."""
    parts = (
        part for part in run.name.split("_") if not part.startswith(("run-", "split-", *apart))
    )
    return run.folder.name, *parts


def _in_order(runs: list[Run]) -> list[Run]:
    def place(run: Run) -> list[str]:
        return [run.entities.get(key, "").zfill(9) for key in ("ses", "task", "run")]

    return sorted(runs, key=place)


def _pool(runs: list[Run], across_tasks: bool) -> list[list[Run]]:
    """Runs that differ only in their number are the trials of one model."""
    groups: dict[tuple[object, ...], list[Run]] = defaultdict(list)
    for run in runs:
        groups[run.folder, _kind(run, ("task-",) if across_tasks else ())].append(run)
    return [_in_order(group) for group in groups.values()]


def _pooled_name(runs: list[Run], prefix: str | None, across_tasks: bool) -> tuple[str, Path]:
    """The entities that all the runs share."""
    first = runs[0]
    if prefix or "sub" not in first.entities:
        return first.name, first.folder
    tasks = "+".join(sorted({run.entities.get("task", "") for run in runs}))
    shared = [
        f"task-{tasks}" if is_joined else part
        for part in first.name.split("_")
        if (is_joined := across_tasks and part.startswith("task-"))
        or (all(part in run.name.split("_") for run in runs) and not part.startswith("split-"))
    ]
    same_folder = all(run.folder == first.folder for run in runs)
    return "_".join(shared) or first.name, first.folder if same_folder else Path()
