"""Response functions of BOLD voxels, vertices and regions."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from neurodecon.bold.acquisition import Acquisition, input_files, inspect_run
from neurodecon.bold.cleaning import Status
from neurodecon.bold.illustration import add_maps, describe_preparation, series_name
from neurodecon.bold.pooling import PooledBold
from neurodecon.bold.prepared import Bold, load_bold
from neurodecon.bold.writing import write_status
from neurodecon.engine.job import Context, Job, Plan
from neurodecon.engine.logs import muted
from neurodecon.engine.settings import Preparation
from neurodecon.errors import InputError
from neurodecon.io.bids.runs import Run
from neurodecon.io.derivatives.writer import Layout
from neurodecon.io.formats.geometry import Timing
from neurodecon.io.formats.regions import Regions
from neurodecon.io.scratch import TILE_WIDTH
from neurodecon.io.signals import stimuli
from neurodecon.io.signals.resampling import same_rate
from neurodecon.io.signals.stimulus_files import find_stimulus
from neurodecon.solvers.trf.folds import Folds
from neurodecon.solvers.trf.lagged import Lagged
from neurodecon.workflows.mtrf import results as trf_results
from neurodecon.workflows.mtrf.model import Fit, Model, Scores, fit_trials, lagged_stimuli
from neurodecon.workflows.mtrf.voxels import VoxelFit, by_run, fit_voxels

_DRAWN_SERIES = 100


@dataclass(frozen=True)
class _Setup:
    acquisitions: list[Acquisition]
    presented: list[stimuli.Stimulus]
    features: list[stimuli.Feature]
    lags: range
    covered: list[np.ndarray]  # per run and volume

    @property
    def names(self) -> list[str]:
        return [feature.name for feature in self.features]


@dataclass
class BoldJob(Job):
    """Runs that are fitted together, as trials."""

    name: str
    folder: Path
    runs: list[Run]
    stimulus_files: Sequence[Path | None]
    preparation: Preparation
    choice: stimuli.FeatureChoice
    model: Model
    sfreq: float | None = None  # only to be checked

    def inputs(self) -> list[Path]:
        with muted():
            setup = self._inspect()
        files = [file for run in self.runs for file in input_files(run, self.preparation)]
        files += [f for s in setup.presented for f in stimuli.input_files(s, setup.features)]
        return list(dict.fromkeys(files))

    def parameters(self) -> dict[str, Any]:
        given = {"stimuli": [path.name for path in self.stimulus_files if path]}
        return asdict(self.model) | asdict(self.choice) | asdict(self.preparation) | given

    def check(self) -> Plan:
        setup, model = self._inspect(), self.model
        first, n_lags = setup.acquisitions[0], len(setup.lags)
        geometry, n_series = first.geometry, min(each.n_series for each in setup.acquisitions)
        folds = model.make_folds(setup.covered, setup.lags, first.timing.step)
        n_rows = sum(each.n_rows for each in setup.acquisitions)
        if model.backward:
            shared, each = model.memory(n_series * n_lags, len(setup.features), folds)
            shared += 16.0 * n_rows * n_series
            size = f"{n_series:,} {geometry.noun}"
            remedy = "Use --atlas or a smaller mask"
        else:
            model.factors(setup.names)
            n_columns, width = len(setup.features) * n_lags, min(n_series, TILE_WIDTH)
            shared, each = model.memory(n_columns, width, folds, in_chunks=True)
            shared, each = shared + 16.0 * n_rows * n_columns, each + 48.0 * n_rows * width
            size, remedy = f"{len(setup.features):,} features", "Choose fewer --features"
        # Surface formats are read and written whole.
        frames = max(first.timing.n_frames, len(setup.features) * n_lags)
        whole = 0 if geometry.series_extension == ".nii.gz" else 12.0 * frames * geometry.size
        return Plan(
            self._outputs(first),
            shared + whole + (64 + 10 * len(self.runs)) * geometry.size,
            each,
            f"The {model.direction} model has {size} × {n_lags:,} lags. {remedy}, narrow --tmin "
            "and --tmax, or raise --mem-gb.",
        )

    def _outputs(self, first: Acquisition) -> list[str]:
        model, geometry = self.model, first.geometry
        images = ["trf_weights_image", *["trf_patterns_image"] * model.backward]
        if not model.backward:
            images += ["trf_r", "trf_alpha", "trf_l1_ratio"]
            images += ["trf_group_penalty"] * bool(model.group_penalty)
            images += ["trf_p", "trf_p_uncorrected"] * bool(model.n_permutations)
        if isinstance(geometry, Regions):
            return trf_results.table_outputs(model) + (images if geometry.parent else [])
        predicted = ["trf_predicted" if model.backward else "trf_predicted_image"]
        tables = ["trf_scores"] * model.backward + predicted * model.save_predictions
        return [*images, *tables, "status", "mask"]

    def _inspect(self) -> _Setup:
        acquisitions = [inspect_run(run, self.preparation) for run in self.runs]
        first, presented = acquisitions[0], []
        if self.sfreq and abs(self.sfreq * first.timing.step - 1) > 0.01:
            raise InputError(
                f"{first.run.files[0]} has a TR of {first.timing.step:g} s, and --sfreq is "
                f"{self.sfreq:g} Hz. Use --tr for the BOLD, or --stimulus-sfreq for the stimulus."
            )
        for each, given in zip(acquisitions, self.stimulus_files, strict=True):
            if not (
                same_rate(each.timing.step, first.timing.step)
                and each.geometry.matches(first.geometry)
            ):
                raise InputError(
                    f"{each.run.files[0]} and {first.run.files[0].name} differ in their TR or "
                    "their grid, so they cannot be trials of one model. Use --per-run."
                )
            files = find_stimulus(each.run, given)
            presented.append(
                stimuli.open_stimulus(files, self.choice, [each.timing], each.run.files[0].name)
            )
        features = stimuli.choose_features(presented, self.name)
        timings = [each.timing for each in acquisitions]
        covered = [s.covered(features, t) for s, t in zip(presented, timings, strict=True)]
        setup = _Setup(acquisitions, presented, features, self.model.lags(timings), covered)
        regions = first.geometry.names if isinstance(first.geometry, Regions) else []
        trf_results.check_names(self.name, self.model, setup.names, regions)
        return setup

    def run(self, context: Context) -> None:
        with muted():  # the check has just said it all
            setup = self._inspect()
        load = partial(load_bold, preparation=self.preparation, scratch=context.scratch)
        bold = PooledBold.of([load(each, n_jobs=context.n_jobs) for each in setup.acquisitions])
        runs, model = bold.runs, self.model
        timings = [run.timing for run in runs]
        usable = [mask[run.n_dummies :] for mask, run in zip(setup.covered, runs, strict=True)]
        folds = model.make_folds(usable, setup.lags, bold.tr)
        named = isinstance(bold.geometry, Regions) or model.backward
        labels = trf_results.Labels(
            setup.names,
            [series_name(bold.layout, k) for k in range(bold.n_series if named else 0)],
            np.array(setup.lags) * bold.tr,
            timings,
            [run.acquisition.run.files[0].name for run in runs],
            bold.units,
        )
        context.writer.metadata |= bold.sidecar_fields()
        context.writer.metadata["DummyScans"] = [run.n_dummies for run in runs]
        if model.backward:
            self._decode(context, setup, bold, labels, folds)
        else:
            self._encode(context, setup, bold, labels, folds)

    def _decode(
        self,
        context: Context,
        setup: _Setup,
        bold: PooledBold,
        labels: trf_results.Labels,
        folds: Folds,
    ) -> None:
        sampled = lagged_stimuli(setup.presented, setup.features, labels.timings, range(1)).series
        outputs = [
            run.without_nuisance(values - values[0])
            for run, values in zip(bold.runs, sampled, strict=True)
        ]
        lagged = Lagged(by_run(bold, bold.columns(slice(None))), setup.lags, backward=True)
        fit = fit_trials(context, self.model, lagged, labels.channels, outputs, folds)
        trf_results.describe(context, self.model, labels, fit.scores, bold.n_series)
        as_regions = isinstance(bold.geometry, Regions)
        trf_results.write_tables(context, self.model, labels, fit, with_kernels=as_regions)
        units = trf_results.decoder_units(labels)
        _write_kernels(context, bold, labels, "trf_weights_image", [fit.kernels], Units=units)
        _write_kernels(context, bold, labels, "trf_patterns_image", [fit.patterns])
        if not as_regions:
            write_status(context, bold, np.full(bold.n_series, Status.FITTED))
        if context.report:
            trf_results.illustrate(
                context.report, self.model, labels, fit, describe_preparation(bold)
            )

    def _encode(
        self,
        context: Context,
        setup: _Setup,
        bold: PooledBold,
        labels: trf_results.Labels,
        folds: Folds,
    ) -> None:
        lagged = lagged_stimuli(setup.presented, setup.features, labels.timings, setup.lags)
        found = fit_voxels(context, self.model, bold, lagged, setup.names, folds)
        scores, shape = found.scores, (len(setup.features), len(setup.lags), -1)
        trf_results.describe(context, self.model, labels, scores, bold.n_series)
        _write_kernels(context, bold, labels, "trf_weights_image", found.kernels.slabs())
        _write_maps(context, bold, self.model, scores)
        if isinstance(bold.geometry, Regions):
            runs = by_run(bold, found.predicted.rows()) if found.predicted else []
            pieces = sorted([*folds.pieces, *folds.gaps]) if runs else []
            predictions = ((p, runs[p.trial][p.start : p.stop]) for p in pieces)
            fit = Fit(scores, found.kernels.rows().reshape(shape), None, None, predictions)
            trf_results.write_tables(context, self.model, labels, fit)
        else:
            write_status(context, bold, found.status)
            self._write_predictions(context, bold, found)
        if context.report:
            best = np.argsort(-scores.r, kind="stable")[:_DRAWN_SERIES]
            drawn = replace(labels, channels=[series_name(bold.layout, k) for k in best])
            some = replace(scores, r=scores.r[best], p=scores.p[best], choice=scores.choice[best])
            fit = Fit(some, found.kernels.columns(best).reshape(shape), None, None, iter(()))
            add_maps(context.report, bold, {"held-out r": scores.r})
            trf_results.illustrate(
                context.report, self.model, drawn, fit, describe_preparation(bold)
            )

    def _write_predictions(self, context: Context, bold: PooledBold, found: VoxelFit) -> None:
        if found.predicted is None:
            return
        names, first = [run.acquisition.run.name for run in bold.runs], 0
        if len(names) > 1 and (self.folder == Path() or len(set(names)) < len(names)):
            names = [f"{self.name}_run-{k}" for k in range(1, len(names) + 1)]
        for name, run in zip(names, bold.runs, strict=True):
            scans = range(first, first + run.n_scans)
            slabs = (found.predicted.rows(slice(k, min(k + 16, scans.stop))) for k in scans[::16])
            context.writer.series(
                "trf_predicted_image",
                slabs,
                bold.layout,
                run.acquisition.timing,
                skipped=run.n_dummies,
                source=name if len(names) > 1 else None,
            )
            first = scans.stop


def _image_layout(bold: Bold) -> tuple[Layout, np.ndarray] | None:
    """Where results go in an image, and the series behind each position. A table has no image."""
    geometry = bold.geometry
    if not isinstance(geometry, Regions):
        return bold.layout, np.arange(bold.n_series)
    if geometry.parent is None or geometry.labels is None:
        return None
    inside = np.flatnonzero(np.isin(geometry.labels, bold.layout.positions))
    series = np.searchsorted(bold.layout.positions, geometry.labels[inside])
    return Layout(geometry.parent, inside), series


def _write_kernels(
    context: Context, bold: Bold, labels: trf_results.Labels, key: str, slabs: Any, **fields: Any
) -> None:
    if placed := _image_layout(bold):
        layout, series = placed
        timing = Timing(len(labels.features) * labels.lags.size, bold.tr, float(labels.lags[0]))
        frames = (row[None, series] for slab in slabs for row in slab.reshape(-1, bold.n_series))
        context.writer.series(key, frames, layout, timing, **fields)


def _write_maps(context: Context, bold: Bold, model: Model, scores: Scores) -> None:
    placed = _image_layout(bold)
    if placed is None:
        return
    layout, series = placed
    alpha, l1_ratio, rows = scores.penalties.values(scores.choice)
    maps = {"trf_r": scores.r, "trf_alpha": alpha, "trf_l1_ratio": l1_ratio}
    for key, values in (
        maps | ({"trf_group_penalty": rows + 1} if model.group_penalty else {})
    ).items():
        context.writer.map(key, values[series], layout)
    if model.n_permutations:
        everywhere = Layout(layout.geometry, np.arange(layout.geometry.size))
        for key, values in (("trf_p", scores.p), ("trf_p_uncorrected", scores.p_uncorrected)):
            full = np.ones(layout.geometry.size)  # a zero would pass every threshold
            full[layout.positions] = values[series]
            context.writer.map(key, full, everywhere)
