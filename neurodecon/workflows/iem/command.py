"""The `iem` command."""

import logging
import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from neurodecon.bold.held_out_runs import bold_runs, one_run_per_file
from neurodecon.bold.pooling import common_entities, name_pool
from neurodecon.engine.job import Context, Job, Plan
from neurodecon.engine.logs import muted
from neurodecon.engine.settings import Options, Preparation, Selection
from neurodecon.errors import InputError
from neurodecon.io.bids.names import GRID_KEYS
from neurodecon.io.bids.run_files import fill_template, is_template
from neurodecon.io.bids.runs import Run
from neurodecon.io.derivatives.writer import Layout
from neurodecon.io.formats.tables import read_table
from neurodecon.parallel import thread_map
from neurodecon.solvers.encoding.circular import N_ANGLES, count_distinct, to_phases
from neurodecon.solvers.encoding.model import EncodingSettings, warn_of_odd_angles
from neurodecon.workflows.iem.decoding import Analysis, Permutations, RoiResult
from neurodecon.workflows.iem.results import describe_method, illustrate, write_tables
from neurodecon.workflows.iem.rois import WHOLE_MASK, RoiChoice, Rois, union
from neurodecon.workflows.iem.sources import BoldSource, Outline, PatternSource
from neurodecon.workflows.iem.trials import Schedule, TrialChoice

log = logging.getLogger(__name__)

# Runs that differ in these are other brains, other grids, or the same scans over again.
_KEPT_APART = ("sub", "rec", *GRID_KEYS)
_BETAS = re.compile(r"_desc-\w+Trials_(bold|timeseries)\.")


def make_jobs(options: Options) -> list[Job]:
    settings, selection = options.build(EncodingSettings), options.build(Selection)
    tasks = {
        key: tuple(label.removeprefix("task-") for label in options[key])
        for key in ("train_task", "test_task")
    }
    choice = options.build(TrialChoice, **tasks)
    preparation = options.build(Preparation, atlas=None)
    if options["refit_permutations"] and not options["n_permutations"]:
        log.warning("--refit-permutations has no effect with --n-permutations 0.")

    def job(named_after: list[Run], source: BoldSource | PatternSource) -> Job:
        entities = common_entities([run.entities for run in named_after])
        pool = name_pool(named_after, selection.prefix)
        rois = options.build(RoiChoice)
        permutations = options.build(Permutations)
        model = settings, permutations, options["generalisation"]
        return EncodingJob(pool.name, pool.folder, entities, source, choice, rois, *model)

    def bold_job(runs: list[Run], events: Sequence[Path] = ()) -> Job:
        tested = [run for run in runs if choice.tests_on(run.entities.get("task"))]
        return job(
            tested or runs, BoldSource(_labelled(runs), events, preparation, _patterns(options))
        )

    if selection.bids_dir:
        runs = replace(selection, task_label=_tasks(choice) or selection.task_label).runs()
        choice.check_tasks({run.entities.get("task") for run in runs}, str(selection.bids_dir))
        return [bold_job(pooled) for pooled in _pool(runs, choice, bool(selection.task_label))]
    unprefixed = replace(selection, prefix=None)  # the runs keep their own names as labels
    if options["trials"]:
        runs = one_run_per_file(unprefixed)
        tables = list(dict.fromkeys(_per_run(options["trials"], runs, "--trials")))
        source = PatternSource(selection.files, tables, runs[0].mask, preparation.scale)
        return [job(runs, source)]
    if betas := next((file for file in selection.files if _BETAS.search(file.name)), None):
        raise InputError(
            f"{betas} holds single-trial betas, and is no BOLD run. Give the tables that were "
            "written beside them with --trials."
        )
    runs = bold_runs(unprefixed, len(preparation.echo_times))
    events = _per_run(options["events"], runs, "--events")
    if events and len(events) != len(runs):
        raise InputError(
            f"-i gives {len(runs)} runs and --events {len(events)} tables; "
            "expected one table per run, in the same order."
        )
    return [bold_job(runs, events)]


def _per_run(paths: Sequence[Path], runs: list[Run], flag: str) -> Sequence[Path]:
    """The paths, with each run's labels in place of placeholders such as {run}."""
    if len(paths) == 1 and is_template(paths[0]):
        paths = [paths[0]] * len(runs)
    if len(paths) != len(runs):
        return paths
    return [fill_template(path, run.files[0], flag) for path, run in zip(paths, runs, strict=True)]


def _patterns(options: Options) -> str:
    """How BOLD becomes a pattern per trial. The classic decoder was published with a window."""
    has_window = options["window"] or options["test_window"] or options["decoder"] == "classic"
    return options["patterns"] or ("window" if has_window else "betas")


def _tasks(choice: TrialChoice) -> list[str]:
    return [*choice.train_task, *choice.test_task]


def _pool(runs: list[Run], choice: TrialChoice, tasks_were_named: bool) -> list[list[Run]]:
    keys = _KEPT_APART if choice.train_task else (*_KEPT_APART, "task")
    pools = defaultdict(list)
    for run in runs:
        pools[tuple(map(run.entities.get, keys))].append(run)
    if choice.train_task or tasks_were_named:
        return list(pools.values())

    def has_angles(run: Run) -> bool:
        path = run.events_file()
        try:
            return path is not None and choice.feature_column in read_table(path, header=True)
        except InputError:  # its own job will say what is wrong
            return True

    # A task such as rest is passed over. If all are, each job says what it lacks.
    tasks = {run.entities.get("task") for run in runs}
    usable = {run.entities.get("task") for run in runs if has_angles(run)} or tasks
    for task in sorted(map(str, tasks - usable)):
        log.info("Task %s has no events with %r, and is left out.", task, choice.feature_column)
    return [pool for pool in pools.values() if pool[0].entities.get("task") in usable]


def _labelled(runs: list[Run]) -> dict[str, Run]:
    """Label the runs by what tells them apart."""
    common = common_entities([run.entities for run in runs])
    shared = {f"{key}-{value}" for key, value in common.items()}
    labels = [
        "_".join(p for p in run.name.split("_") if p not in shared) or run.name for run in runs
    ]
    if len(set(labels)) < len(runs):
        labels = [f"{number}_{label}" for number, label in enumerate(labels, 1)]
    return dict(zip(labels, runs, strict=True))


@dataclass
class EncodingJob(Job):
    """The runs that are pooled into one model per ROI."""

    name: str
    folder: Path
    entities: dict[str, str]
    source: BoldSource | PatternSource
    choice: TrialChoice
    rois: RoiChoice
    settings: EncodingSettings
    permutations: Permutations
    generalisation: bool = False

    def inputs(self) -> list[Path]:
        return self.source.inputs() + self.rois.files

    def parameters(self) -> dict[str, Any]:
        groups = (self.choice, self.rois, self.settings, self.permutations)
        own = {key: value for group in groups for key, value in asdict(group).items()}
        return self.source.parameters() | own | {"generalisation": self.generalisation}

    def _analysis(self, schedule: Schedule) -> Analysis:
        trials, period = schedule.trials, self.settings.period
        folds = schedule.folds(period)
        try:
            settings = self.settings.settled(
                min(fold.train.size for fold in folds),
                min(count_distinct(to_phases(trials.angle[f.train], period)) for f in folds),
            )
        except InputError as error:
            held_out = ", with its test trials held out" if len(folds) > 1 else ""
            raise InputError(f"{self.name}{held_out}: {error}") from error
        return Analysis(schedule, folds, settings, self.permutations, self.generalisation)

    def _large_enough(self, rois: Rois, settings: EncodingSettings) -> Rois:
        """One small region of an atlas does not stop the others."""
        kept, refusals = {}, []
        for roi, members in rois.items():
            try:
                settings.check_voxels(members.size)
                kept[roi] = members
            except InputError as error:
                refusals.append(f"{self.name}, ROI {roi}: {error}")
        if not kept:
            raise InputError(refusals[0])
        for refusal in refusals:
            log.warning("%s It is left out.", refusal)
        return kept

    def check(self) -> Plan:
        self.rois.check_names(self.entities)
        outline = self.source.outline(self.choice, self.name)
        with warnings.catch_warnings(action="ignore"):  # said when the job runs
            analysis = self._analysis(outline.schedule)
        everywhere = np.ones(outline.geometry.size, bool) if outline.mask is None else outline.mask
        rois = self.rois.read(outline.geometry) or {WHOLE_MASK: np.flatnonzero(everywhere)}
        with muted():
            rois = self._large_enough(rois, analysis.settings)
        return self._plan(outline, analysis, [members.size for members in rois.values()])

    def _plan(self, outline: Outline, analysis: Analysis, sizes: list[int]) -> Plan:
        schedule, widest = outline.schedule, max(sizes)
        n_trials, n_frames = len(schedule.trials), schedule.frame_times.size
        cells, n_channels = len(analysis.members) * n_frames, analysis.settings.basis.n_channels
        held = sum(sizes) * (100 + 16 * n_channels)
        held += len(sizes) * ((64 * cells + 16 * n_trials) * N_ANGLES + 250 * n_trials * n_frames)
        if isinstance(self.source, PatternSource):
            held += 8 * outline.n_rows * sum(sizes)
        fitting = widest * (16 * outline.n_rows + 32 * n_trials + 500 * n_channels)
        fitting += 40 * min(widest, n_trials) ** 2 + 40 * N_ANGLES * schedule.train_rows.size
        fitting += 8 * len(analysis.folds) * cells * N_ANGLES
        if self.generalisation:
            cells *= n_frames
            held += 200 * len(sizes) * cells
            fitting += 32 * n_trials * n_frames**2
        shuffling = self.permutations.n_permutations * (8 * n_trials + 100 * cells)
        outputs = ["iem_trials", "iem_summary", "iem_reconstruction", "iem_weights"]
        optional = {
            "iem_timecourse": n_frames > 1,
            "iem_posterior": analysis.has_posteriors,
            "iem_generalisation": self.generalisation,
        }
        return Plan(
            outputs + [key for key, is_written in optional.items() if is_written],
            shared_bytes=held + 64 * outline.geometry.size,
            thread_bytes=max(80e6, fitting + shuffling + outline.thread_bytes),
            remedy="Raise --mem-gb, or use smaller or fewer ROIs, or a shorter --epoch.",
        )

    def _warn_of_design(self, analysis: Analysis) -> None:
        trials = analysis.schedule.trials
        warn_of_odd_angles(trials.angle[trials.is_train], self.settings.period)
        if self.choice.align_column or not analysis.trains_on_test_trials:
            warn_of_odd_angles(trials.target[trials.is_test], self.settings.period)
        if not trials.run_index.max():
            log.warning(
                "%s has one run, so %d parts of it are left out in turn. They share slow noise, "
                "which separate runs would not.",
                self.name,
                len(analysis.folds),
            )
        for warning in analysis.chance.warnings if self.permutations.n_permutations else ():
            log.warning("%s: %s", self.name, warning)

    def run(self, context: Context) -> None:
        with muted():  # the check has just said it all
            geometry = self.source.outline(self.choice, self.name).geometry
            rois = self.rois.read(geometry)
        patterns = self.source.load(self.choice, union(rois, geometry), context)
        analysis, usable = self._analysis(patterns.schedule), patterns.layout.positions
        self._warn_of_design(analysis)
        columns = {
            roi: np.flatnonzero(np.isin(usable, members))
            for roi, members in (rois or {WHOLE_MASK: usable}).items()
        }
        columns = self._large_enough(columns, analysis.settings)
        by_roi = len(columns) >= 2 * context.n_jobs or len(analysis.folds) == 1

        def analyse(roi: str) -> RoiResult:
            log.debug("%s: decoding %s from %d series.", self.name, roi, columns[roi].size)
            try:
                n_jobs = 1 if by_roi else context.n_jobs
                return analysis.analyse(patterns.read(columns[roi], n_jobs), n_jobs)
            except InputError as error:
                raise InputError(f"{self.name}, ROI {roi}: {error}") from error

        analysed = thread_map(analyse, columns, context.n_jobs if by_roi else 1)
        results = dict(zip(columns, analysed, strict=True))
        context.writer.bold_units = patterns.units
        context.writer.metadata["Channels"] = analysis.settings.basis.n_channels
        if self.permutations.n_permutations:
            is_tied = analysis.chance.conditions_go_with_angles
            context.writer.metadata["ConditionsGoWithAngles"] = is_tied
        layouts = {roi: Layout(geometry, usable[own]) for roi, own in columns.items()}
        write_tables(context.writer, analysis, results, layouts)
        errors = [result.summary["error"][0, 0] for result in analysed]
        context.summary |= {
            "n_regions": len(results),
            "n_series": usable.size,
            "n_trials": int(analysis.schedule.trials.is_test.sum()),
            "n_folds": len(analysis.folds),
            "best_region": list(results)[np.argmin(errors)],
            "lowest_error": float(min(errors)),
            "median_error": float(np.median(errors)),
        }
        if context.report:
            illustrate(context.report, analysis, results, patterns.units)
            context.report.set_methods(f"{patterns.description} {describe_method(analysis)}")
