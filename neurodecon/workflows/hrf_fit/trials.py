"""`hrf-fit --single-trial`: after the HRFs, a beta for every event."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from neurodecon.bold.acquisition import Acquisition
from neurodecon.bold.chunks import Fits, fit_in_chunks
from neurodecon.bold.pooling import PooledBold
from neurodecon.engine.job import Context, Plan
from neurodecon.engine.logs import muted
from neurodecon.errors import InputError
from neurodecon.hrf.stimuli import Stimuli, join_stimuli
from neurodecon.io.formats.geometry import Timing
from neurodecon.io.formats.tables import Table
from neurodecon.io.scratch import TILE_WIDTH, DiskArray
from neurodecon.parallel import blocks, thread_map
from neurodecon.reports import hrf as figures
from neurodecon.reports.page import Report
from neurodecon.solvers.hrf.events import check_trial_types
from neurodecon.solvers.hrf.trials import (
    TRIAL,
    HrfFit,
    TrialModel,
    describe_inseparable,
    library_bytes,
    repeatability,
    without_conditions,
)
from neurodecon.solvers.signal.projection import run_slices
from neurodecon.workflows.hrf_fit.events import EventsJob
from neurodecon.workflows.hrf_fit.job import has_own_hrf, sample_bytes
from neurodecon.workflows.reporting.illustration import add_maps

log = logging.getLogger(__name__)

_PER_RUN = ("trial_betas", "trial_events")
_SLAB_VALUES = 4_000_000
_DRAWN_SERIES = 100


def _cells(table: Table, name: str) -> Sequence[Any]:
    """A column as it was written, but with decimal points for decimal commas, as BIDS requires.

    Unless the onsets have commas too, a cell such as 1,2 may well list two things.
    """
    cells = table.text(name)
    if all(any(cell and "," in cell for cell in own) for own in (cells, table.text("onset"))):
        with suppress(InputError):
            return table.numbers(name, allow_missing=True).tolist()
    return cells


def events_table(events: Stimuli) -> dict[str, Any]:
    """The events' timing, and every other column of the table that lists them."""
    columns: dict[str, Any] = {"onset": events.onsets, "duration": events.durations}
    table: Table | None = next((origin[0] for origin in events.origins if origin), None)
    if table is None or None in events.origins:  # FSL's and AFNI's files are named by condition
        columns["trial_type"] = events.conditions
        if (events.weights != 1).any():
            columns["modulation"] = events.weights
    if table is None:
        return columns
    for index, name in enumerate(table.columns):
        is_type = "trial_type" in table and index == table.index("trial_type")
        if (key := "trial_type" if is_type else name).lower() not in columns:
            cells = _cells(table, name)
            columns[key] = [origin and cells[origin[1]] for origin in events.origins]
    return columns


def _fit_chunk(
    model: TrialModel,
    conditions: np.ndarray,
    runs: np.ndarray,
    data: np.ndarray,
    groups: np.ndarray,
) -> dict[str, np.ndarray]:
    results = model.fit(data, groups)
    repeats = repeatability(results["trial_betas"], conditions, runs)
    return results if repeats is None else results | {"repeatability": repeats}


@dataclass
class TrialsJob(EventsJob):
    noise_regressors: int

    amplitudes = "one amplitude for all trials"

    def parameters(self) -> dict[str, Any]:
        own = {"single_trial": True, "noise_regressors": self.noise_regressors}
        return super().parameters() | own

    def _is_trial(self, events: Stimuli) -> np.ndarray:
        return events.of(self.trial_types or set(events.conditions))

    def modelled_events(self, runs: list[Acquisition]) -> tuple[list[Stimuli], Sequence[str]]:
        listed = [events.in_order() for events in self.listed_events(runs)]
        check_trial_types(listed, self.trial_types)
        return [without_conditions(own, self._is_trial(own)) for own in listed], [TRIAL]

    def _trials(self, runs: list[Acquisition]) -> list[Stimuli]:
        """Each run's events that get a beta, in order of onset."""
        with muted():  # `modelled_events` has said it all
            return [own.where(self._is_trial(own)).in_order() for own in self.listed_events(runs)]

    def _sources(self) -> list[str]:
        """What the names of each run's files begin with. A prefix is the same for all runs."""
        names = [run.name for run in self.pool.runs]
        if len(set(names)) == len(names):
            return names
        digits = len(str(len(names)))
        return [f"{self.name}_run-{number:0{digits}}" for number in range(1, len(names) + 1)]

    def plan(self, runs: list[Acquisition]) -> Plan:
        plan, trials = super().plan(runs), self._trials(runs)
        for own in trials:
            events_table(own)  # refuses a table whose columns cannot be told apart
        with muted():
            n_events = [own.onsets.size for own in self.listed_events(runs)]
        pairs = zip(self._sources(), trials, strict=True)
        sources = [source for source, own in pairs if own.onsets.size]
        conditions = join_stimuli(trials).conditions
        outputs = [*plan.outputs, *_PER_RUN, "trial_shrinkage"]
        if 1 < np.unique(conditions).size < conditions.size:
            outputs.append("repeatability")
        designs = library_bytes([run.timing.n_frames for run in runs], n_events)
        return replace(
            plan,
            outputs=outputs,
            per_run=dict.fromkeys(_PER_RUN, sources),
            shared_bytes=plan.shared_bytes + designs + sample_bytes(runs),
            thread_bytes=plan.thread_bytes
            + 64 * sum(n_events) * TILE_WIDTH
            + runs[0].geometry.whole_bytes(max(n_events)),
        )

    def fit(self, context: Context, bold: PooledBold) -> Fits:
        fits = super().fit(context, bold)
        model = TrialModel(self.task_runs(bold)[0])
        inseparable = model.inseparable()
        for source, onsets in zip(self._sources(), inseparable, strict=True):
            if onsets.size:
                log.warning("%s: %s", source, describe_inseparable(onsets))
        hrfs = HrfFit(fits.series["hrf_curve"].columns, has_own_hrf(fits), fits.maps["r2"])
        groups = model.learn(bold.columns, hrfs, self.noise_regressors)
        trials = self._trials([run.acquisition for run in bold.runs])
        conditions = join_stimuli(trials).conditions
        runs = np.repeat(np.arange(len(trials)), [own.onsets.size for own in trials])
        fit = partial(_fit_chunk, model, conditions, runs)
        found = fit_in_chunks(context, bold, fit, extras={"groups": groups}, step="trials")
        context.writer.metadata["NoiseRegressors"] = model.n_noise_regressors
        self._write_runs(context, bold, found.series["trial_betas"], trials, inseparable)
        context.summary |= {
            "n_trials": conditions.size,
            "n_conditions": np.unique(conditions).size,
            "n_noise_regressors": model.n_noise_regressors,
        }
        status = np.maximum(fits.status, found.status)
        return Fits(fits.series | found.series, fits.maps | found.maps, status)

    def _write_runs(
        self,
        context: Context,
        bold: PooledBold,
        betas: DiskArray,
        trials: list[Stimuli],
        inseparable: list[np.ndarray],
    ) -> None:
        places, sources = run_slices([own.onsets.size for own in trials]), self._sources()

        def write(index: int) -> None:
            rows, source = np.arange(betas.shape[0])[places[index]], sources[index]
            parts = blocks(rows.size, max(1, _SLAB_VALUES // bold.n_series))
            slabs = (betas.rows(slice(rows[p][0], rows[p][-1] + 1)) for p in parts)
            fields: dict[str, Any] = bold.runs[index].sidecar_fields() | {
                "RepetitionTime": 1.0,
                "StartTime": 0.0,
                "InseparableOnsets": inseparable[index],
            }
            timing = Timing(rows.size, 1.0)
            context.writer.series(
                "trial_betas", slabs, bold.layout, timing, source=source, **fields
            )
            context.writer.table("trial_events", events_table(trials[index]), source)

        thread_map(write, [k for k, own in enumerate(trials) if own.onsets.size], context.n_jobs)

    def illustrate(self, report: Report, bold: PooledBold, fits: Fits) -> None:
        super().illustrate(report, bold, fits)
        repeats, noun = fits.maps.get("repeatability"), bold.geometry.noun
        best = np.argsort(-fits.maps["r2"], kind="stable")[:_DRAWN_SERIES]
        caption = (
            "A vertical stripe is a trial that differs from the others everywhere, as motion "
            "makes it. "
        )
        shown = {"shrinkage": fits.maps["trial_shrinkage"]}
        if repeats is None:
            caption += "It takes two conditions, and repeats of one, to show how betas repeat."
        else:
            shown = {"repeatability\n(r)": repeats} | shown
            caption += (
                "The betas were estimated without their conditions, so noise alone repeats by 0 on "
                "average, and a tail to the right shows series that tell the conditions apart."
            )
        betas = fits.series["trial_betas"].columns(best)
        figure = figures.single_trials(betas, repeats, has_own_hrf(fits), noun)
        report.add_figure("Single trials, and how well they repeat", figure, caption)
        add_maps(report, bold, shown, title="Maps of the single trials", viewer=False)

    def describe_method(self, context: Context) -> str:
        count = context.summary["n_noise_regressors"]
        removed = (
            f" {count} principal components of series without a response were removed as noise."
        )
        return (
            f"{super().describe_method(context)} Each trial's response was then estimated with "
            "the series' HRF, by a ridge regression that drew the trials towards their mean, with "
            "a penalty per series that was chosen by marginal likelihood."
            f"{removed if count else ''} No step used the trials' conditions."
        )
