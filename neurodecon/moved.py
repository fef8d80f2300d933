"""Released module paths that have moved. Scripts and pickles that name them keep working."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

# Each old path below `neurodecon`, and the modules that now hold its names.
MOVED = {
    "api_inputs": "api.inputs",
    "api_results": "api.results",
    "bold.cautions": "workflows.reporting.cautions",
    "bold.illustration": "workflows.reporting.illustration",
    "bold.pictures": "workflows.reporting.pictures",
    "bold_options": "options.deconvolution options.hrf_fit",
    "iem_options": "options.iem",
    "io.audio": "io.formats.audio",
    "io.confounds": "io.bids.confounds",
    "io.derivatives": "io.derivatives.writer",
    "io.discovery": "io.bids.discovery",
    "io.electrophysiology": "io.signals.electrophysiology",
    "io.events": "io.bids.events",
    "io.fitted_hrfs": "io.derivatives.fitted_hrfs",
    "io.geometry": "io.formats.geometry",
    "io.matlab": "io.formats.matlab",
    "io.names": "io.bids.names",
    "io.onsets": "io.bids.onsets",
    "io.outputs": "io.derivatives.outputs",
    "io.recordings": "io.formats.recordings",
    "io.records": "io.derivatives.records",
    "io.regions": "io.formats.regions",
    "io.resampling": "io.signals.resampling",
    "io.runs": "io.bids.runs",
    "io.signals": "io.signals.sampled",
    "io.stimuli": "io.signals.stimuli",
    "io.stimulus_files": "io.signals.stimulus_files",
    "io.surfaces": "io.formats.surfaces",
    "io.tables": "io.formats.tables",
    "io.text": "io.formats.text",
    "io.tree": "io.derivatives.tree",
    "io.volumes": "io.formats.volumes",
    "mtrf_options": "options.mtrf",
    "option_types": "options.types",
    "reports.family": "reports.stability reports.lowrank",
    "shared_options": "options.shared options.group",
    "solvers.adaptive": "solvers.adaptive.series solvers.adaptive.model",
    "solvers.adaptive.assembly": "solvers.adaptive.series",
    "solvers.adaptive.block": "solvers.adaptive.preparation",
    "solvers.adaptive.null": "solvers.adaptive.significance",
    "solvers.adaptive.parcels": "solvers.adaptive.windows",
    "solvers.adaptive.sampling.background": "solvers.adaptive.sampling.sampler",
    "solvers.adaptive.sampling.draws": "solvers.adaptive.sampling.events",
    "solvers.adaptive.sampling.moves": "solvers.adaptive.sampling.events",
    "solvers.adaptive.sampling.start": "solvers.adaptive.sampling.sampler",
    "solvers.adaptive.shared": "solvers.adaptive.courses",
    "solvers.adaptive.space": "solvers.adaptive.windows",
    "solvers.adaptive_background": "solvers.adaptive.sampling.sampler",
    "solvers.adaptive_events": "solvers.adaptive.sampling.events",
    "solvers.adaptive_gaussian": "solvers.adaptive.gaussian",
    "solvers.adaptive_null": "solvers.adaptive.significance",
    "solvers.adaptive_prior": "solvers.adaptive.sampling.prior",
    "solvers.adaptive_sampler": "solvers.adaptive.sampling.sampler",
    "solvers.adaptive_start": "solvers.adaptive.sampling.sampler",
    "solvers.adaptive_tally": "solvers.adaptive.sampling.tally",
    "solvers.admm": "solvers.trf.admm",
    "solvers.angle_posterior": "solvers.encoding.angle_posterior",
    "solvers.angle_scores": "solvers.encoding.angle_scores",
    "solvers.autoregression": "solvers.signal.autoregression",
    "solvers.banded": "solvers.lasso.banded",
    "solvers.channels": "solvers.encoding.channels",
    "solvers.circular": "solvers.encoding.circular",
    "solvers.compiled": "solvers.kernels.compiled",
    "solvers.echoes": "solvers.signal.echoes",
    "solvers.encoding": "solvers.encoding.model",
    "solvers.estimates": "solvers.lasso.estimates",
    "solvers.factorisations": "solvers.trf.factorisations",
    "solvers.gpfa": "solvers.gpfa.model",
    "solvers.gpfa_likelihood": "solvers.gpfa.likelihood",
    "solvers.gpfa_posterior": "solvers.gpfa.posterior",
    "solvers.gpfa_search": "solvers.gpfa.search",
    "solvers.homotopy": "solvers.lasso.homotopy",
    "solvers.hrf_blind": "solvers.hrf.blind",
    "solvers.hrf_events": "solvers.hrf.events",
    "solvers.hrf_newton": "solvers.hrf.newton",
    "solvers.hrf_sampler": "solvers.hrf.sampler",
    "solvers.hrf_shape": "solvers.hrf.shape",
    "solvers.joint": "solvers.lasso.joint",
    "solvers.lagged": "solvers.trf.lagged",
    "solvers.lasso.evidence": "solvers.lowrank.evidence",
    "solvers.lasso.lowrank": "solvers.lowrank.model",
    "solvers.lasso.spectrum": "solvers.lowrank.spectrum",
    "solvers.lasso.unmixing": "solvers.lowrank.unmixing",
    "solvers.lowrank": "solvers.lowrank.model",
    "solvers.noise": "solvers.signal.noise",
    "solvers.noise_model": "solvers.signal.noise_model",
    "solvers.nuisance": "solvers.signal.nuisance",
    "solvers.permutation": "solvers.stats.permutation",
    "solvers.pivoting": "solvers.lasso.pivoting",
    "solvers.proximal": "solvers.lasso.proximal",
    "solvers.refit": "solvers.lasso.refit",
    "solvers.shrinkage": "solvers.stats.shrinkage",
    "solvers.sign_flips": "solvers.stats.sign_flips",
    "solvers.simd": "solvers.kernels.simd",
    "solvers.simd_math": "solvers.kernels.simd_math",
    "solvers.skyline": "solvers.lasso.skyline",
    "solvers.sparse": "solvers.lasso.sparse",
    "solvers.spectrum": "solvers.lowrank.spectrum",
    "solvers.stability": "solvers.lasso.stability",
    "solvers.support_lines": "solvers.lasso.support_lines",
    "solvers.trf": "solvers.trf.regression",
    "solvers.trf_folds": "solvers.trf.folds",
    "solvers.trf_penalties": "solvers.trf.penalties",
    "solvers.trf_validation": "solvers.trf.validation",
    "solvers.whitening": "solvers.signal.projection",
    "workflows.acquisition": "bold.acquisition",
    "workflows.adaptive": "workflows.deconvolution.adaptive.command",
    "workflows.attempt": "engine.attempt",
    "workflows.auc_source": "workflows.deconvolution.auc_to_estimates.source",
    "workflows.auc_thresholds": "workflows.deconvolution.auc_to_estimates.thresholds",
    "workflows.auc_to_estimates": "workflows.deconvolution.auc_to_estimates.command",
    "workflows.batch": "engine.batch",
    "workflows.bold": "bold.prepared",
    "workflows.chunks": "bold.chunks",
    "workflows.cleaning": "bold.cleaning solvers.signal.nuisance",
    "workflows.cluster": "engine.cluster",
    "workflows.deconvolution": "workflows.deconvolution.job",
    "workflows.deconvolution.adaptive": "workflows.deconvolution.adaptive.command",
    "workflows.deconvolution.adaptive_report": "workflows.deconvolution.adaptive.report",
    "workflows.deconvolution.auc_source": "workflows.deconvolution.auc_to_estimates.source",
    "workflows.deconvolution.auc_thresholds": "workflows.deconvolution.auc_to_estimates.thresholds",
    "workflows.deconvolution.auc_to_estimates": "workflows.deconvolution.auc_to_estimates.command",
    "workflows.deconvolution.event_table": "workflows.deconvolution.adaptive.event_table",
    "workflows.deconvolution.lowrank": "workflows.deconvolution.lowrank.command",
    "workflows.deconvolution.lowrank_results": "workflows.deconvolution.lowrank.results",
    "workflows.deconvolution.sparse": "workflows.deconvolution.sparse.command",
    "workflows.deconvolution.stability": "workflows.deconvolution.stability.command",
    "workflows.group": "workflows.group.command",
    "workflows.group_curves": "workflows.group.curves",
    "workflows.group_maps": "workflows.group.maps",
    "workflows.group_means": "workflows.group.means",
    "workflows.group_runs": "workflows.group.runs",
    "workflows.held_out_runs": "bold.held_out_runs",
    "workflows.hrf_choice": "workflows.deconvolution.hrf_choice",
    "workflows.hrf_fit": "workflows.hrf_fit.command",
    "workflows.hrf_gpfa": "workflows.hrf_fit.gpfa",
    "workflows.hrf_job": "workflows.hrf_fit.job",
    "workflows.iem": "workflows.iem.command",
    "workflows.iem_decoding": "workflows.iem.decoding",
    "workflows.iem_results": "workflows.iem.results",
    "workflows.iem_rois": "workflows.iem.rois",
    "workflows.iem_sources": "workflows.iem.sources",
    "workflows.iem_timing": "workflows.iem.timing",
    "workflows.iem_trials": "workflows.iem.trials",
    "workflows.illustration": (
        "workflows.reporting.illustration workflows.deconvolution.illustration"
    ),
    "workflows.job": "engine.job",
    "workflows.logs": "engine.logs",
    "workflows.lowrank": "workflows.deconvolution.lowrank.command",
    "workflows.mtrf": "workflows.mtrf.command",
    "workflows.pooling": "bold.pooling",
    "workflows.progress": "engine.progress workflows.deconvolution.progress",
    "workflows.raw_series": "bold.raw_series",
    "workflows.resources": "engine.resources",
    "workflows.runner": "engine.runner",
    "workflows.settings": "engine.settings",
    "workflows.sparse": "workflows.deconvolution.sparse.command",
    "workflows.stability": "workflows.deconvolution.stability.command",
    "workflows.trf_bold": "workflows.mtrf.bold",
    "workflows.trf_model": "workflows.mtrf.model",
    "workflows.trf_results": "workflows.mtrf.results",
    "workflows.trf_sensors": "workflows.mtrf.sensors",
    "workflows.trf_voxels": "workflows.mtrf.voxels",
    "workflows.worker": "engine.worker",
}


def _successors(old: str) -> list[str]:
    names = MOVED.get(old.removeprefix("neurodecon."), "")
    return [f"neurodecon.{name}" for name in names.split()]


def forward_names(old: str) -> Callable[[str], Any]:
    """The `__getattr__` of a package that has taken a module's path."""

    def find(name: str) -> Any:
        # `from package import module` asks for the attribute first, and must not be answered here.
        if not (name.startswith("__") or find_spec(f"{old}.{name}")):
            for module in map(import_module, _successors(old)):
                if hasattr(module, name):
                    return getattr(module, name)
        raise AttributeError(f"module {old!r} has no attribute {name!r}")

    return find


class _Finder(MetaPathFinder, Loader):
    """Comes after Python's own finders, so it is asked only for paths that have no file."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_moved = fullname.startswith("neurodecon.") and _successors(fullname)
        return ModuleSpec(fullname, self) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        successors = [import_module(name) for name in _successors(module.__name__)]
        if len(successors) == 1:
            sys.modules[module.__name__] = successors[0]
        else:
            for successor in reversed(successors):
                vars(module).update({k: v for k, v in vars(successor).items() if k[:2] != "__"})


def keep_old_paths() -> None:
    sys.meta_path.append(_Finder())
