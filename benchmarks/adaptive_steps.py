"""The default beside what a user could write in five lines, and with each step switched off."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from copy import copy
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import nibabel as nib
import numpy as np
from scipy.interpolate import interp1d
from scipy.spatial import KDTree

from benchmarks.harness import print_table, real_data
from benchmarks.lowrank import high_pass, task_run
from neurodecon import AdaptiveDeconvolution
from neurodecon.hrf.canonical import sample_hrf
from neurodecon.hrf.design import Design
from neurodecon.simulation.drive import correlation, event_f1, noise
from neurodecon.simulation.patches import Tissue
from neurodecon.solvers.adaptive import courses, series, significance
from neurodecon.solvers.adaptive.gaussian import GaussianModel


class Case(NamedTuple):
    bold: np.ndarray
    places: np.ndarray
    tr: float
    drive: np.ndarray
    scored: np.ndarray  # the voxels that respond


def real_case(folder: Path, tr: float, start: float, least_r2: float) -> Case:
    """The back quarter of a whole brain, or all of a small mask."""
    bold, _, conditions = task_run(folder, tr, start)
    image, mask = (nib.load(next(folder.rglob(f"*_{end}.nii.gz"))) for end in ("bold", "mask"))
    inside = (mask.get_fdata() > 0) & (np.ptp(image.get_fdata(dtype="f4"), axis=-1) > 0)
    places = nib.affines.apply_affine(image.affine, np.argwhere(inside))
    kept = (places[:, 1] < np.quantile(places[:, 1], 0.25)) | (len(places) < 5000)
    bold, places = bold[:, kept], places[kept]
    regressors = high_pass(Design(sample_hrf("spm", tr), len(bold)).respond(conditions), tr)
    betas, misfit, *_ = np.linalg.lstsq(regressors, bold)
    scored = (1 - misfit / np.sum(bold**2, axis=0) > least_r2) & (betas.mean(axis=0) > 0)
    spread = bold.std(axis=0)
    return Case(bold / spread, places, tr, conditions @ betas / spread, scored)


def simulated_case(tissue: Tissue) -> Case:
    bold, drive = tissue.simulate(seed=21)
    return Case(bold, tissue.coordinates, tissue.tr, drive, tissue.regions > 0)


def lagging_case() -> Case:
    """The second of two touching regions repeats the first one's events 2 s later."""
    tissue = Tissue("none", tr=1.0, seconds=300, extent_mm=(42, 24, 18))
    first = 2.0 * np.isin(np.arange(300), [12, 45, 70, 104, 139, 165, 200, 236, 271])
    x = tissue.coordinates[:, 0]
    drive = np.outer(first, (x > 6) & (x < 21)) + np.outer(np.roll(first, 2), (x > 21) & (x < 36))
    bold = tissue.simulate(seed=21)[0] + Design(sample_hrf("spm", 1.0), 300).respond(drive)
    return Case(bold, tissue.coordinates, 1.0, drive, drive.any(axis=0))


def cases() -> dict[str, Case]:
    found = {}
    if folder := real_data():
        found["Localizer"] = real_case(folder / "localizer", 2.4, 0.0, 0.15)
        found["studyforrest"] = real_case(folder / "forrest", 2.0, 1.0, 0.4)
    return found | {
        "Neighbour 2 s later": lagging_case(),
        "Brief events": simulated_case(Tissue()),
        "Unsmoothed, faint": simulated_case(Tissue(snr=0.8, fwhm_mm=0)),
        "Brief, own heights": simulated_case(Tissue(snr=2.5, pattern=0.6)),
        "Blocks, own heights": simulated_case(Tissue("blocks", snr=2.5, pattern=0.6)),
    }


def smoothed(case: Case) -> np.ndarray:
    tree, sigma = KDTree(case.places), 6 / 2.355
    kernel = tree.sparse_distance_matrix(tree, 3 * sigma, output_type="coo_matrix")
    kernel.data = np.exp(-0.5 * (kernel.data / sigma) ** 2)
    return (kernel @ high_pass(case.bold, case.tr).T / np.asarray(kernel.sum(axis=1))).T


def shift(case: Case) -> np.ndarray:
    """Smooth by 6 mm, move back by 5 s, and divide by the response to lasting activity."""
    times = case.tr * np.arange(len(case.bold))
    moved = interp1d(times, smoothed(case), axis=0, bounds_error=False, fill_value=0)(times + 5)
    return moved / sample_hrf("spm", case.tr).sum()


def ridge(case: Case) -> np.ndarray:
    """Smooth by 6 mm and deconvolve, with whichever of five penalties follows the truth best."""
    matrix = high_pass(Design(sample_hrf("spm", case.tr), len(case.bold)).matrix(), case.tr)
    gram, match = matrix.T @ matrix, matrix.T @ smoothed(case)
    fits = [np.linalg.solve(gram + a * np.eye(len(gram)), match) for a in (0.3, 1, 3, 10, 30)]
    return max(fits, key=lambda activity: score(case, activity)[0])


def fit(case: Case, **options: Any) -> AdaptiveDeconvolution:
    model = AdaptiveDeconvolution(case.tr, coordinates=case.places, high_pass=128)
    return model.set_params(**options).fit(case.bold)


def score(case: Case, activity: np.ndarray) -> tuple[float, float]:
    """The correlation with the drive, and the slope on it."""
    found, true = (high_pass(x[:, case.scored], case.tr) for x in (activity, case.drive))
    return correlation(found, true), np.sum(found * true) / np.sum(true * true)


@contextmanager
def _patched(*changes: tuple[Any, str, Any]) -> Iterator[None]:
    with ExitStack() as stack:
        for change in changes:
            stack.enter_context(patch.object(*change))
        yield


def _unsmoothed(batch: Any, *rest: Any, find: Any = courses.principal_components) -> Any:
    plain = copy(batch)
    plain.near = None
    return find(plain, *rest)


def _unshrunk(batch: Any, raw: Any, variance: Any, shrink: Any = courses.shrink_loadings) -> Any:
    return shrink(batch, raw, variance)._replace(value=raw, variance=variance)


def _one_level(model: Any, whole: Any, run: Any, read: Any = series.set_rest_to_zero) -> Any:
    return whole.smooth + whole.sharp, read(model, whole, run)[1]


def _unwitnessed(self: Any, found: Any, posterior: Any, brief: Any, run: Any) -> Any:
    unshared = self.model.gaussian.noise_probabilities(self.spectrum, 16).repeat(found.shape[1], 0)
    rows = found.reshape(-1, found.shape[2])
    correction = run.course_correction
    return significance.run_tests(self.model, rows, posterior, brief, run, correction, unshared)


def _flat(gaussian: GaussianModel, group: Any, modes: np.ndarray) -> np.ndarray:
    return np.tile(gaussian.is_kept.astype("f4"), (group.taper.shape[0], 1, 1))


def _never(effort: Any) -> Any:
    return effort._replace(least_skew=1e9, full_skew=2e9)


# What each step is replaced by.
WITHOUT: dict[str, list[tuple[Any, str, Any]]] = {
    "Whitening": [(courses, "whitening_filter", _flat)],
    "Smoothing before the PCA": [(courses, "principal_components", _unsmoothed)],
    "Rotation to regions": [(courses.Analysis, "regional_courses", lambda self: self.components)],
    "The sampler": [
        (courses, "COURSE", _never(courses.COURSE)),
        (series, "REMAINDER", _never(series.REMAINDER)),
    ],
    "Shrinking the loadings": [(courses, "shrink_loadings", _unshrunk)],
    "Pooling again": [(courses.Analysis, "pool_again", lambda self, found, loadings: found)],
    "Favouring the main course": [(courses, "favour_main_course", lambda loadings, *_: loadings)],
    "Weighing the windows": [(courses, "weigh_windows", lambda taper, explained: taper)],
    "Own heights": [(series, "fit_own_heights", lambda model, modes, shared: shared)],
    "Own ongoing activity": [(series, "chance_of_own_activity", lambda ratio: 0 * ratio)],
    "Two levels": [(series, "set_rest_to_zero", _one_level)],
    "Noise from further components": [(courses.Analysis, "test", _unwitnessed)],
}


def _cell(case: Case, activity: np.ndarray) -> str:
    return "{:.2f} / {:.2f}".format(*score(case, activity))


def ablations(found: dict[str, Case]) -> Iterator[list[object]]:
    noises = [
        simulated_case(Tissue("none", noise=kind, fwhm_mm=6)) for kind in ("ar", "shared ar+white")
    ]
    contexts: dict[str, Callable[[], AbstractContextManager[None]]] = {"Nothing": nullcontext}
    contexts |= {step: lambda step=step: _patched(*WITHOUT[step]) for step in WITHOUT}
    for step, context in (contexts | {"All sharing": nullcontext}).items():
        options = {"neighbourhood": 0} if step == "All sharing" else {}
        with context():
            models = {name: fit(case, **options) for name, case in found.items()}
            smooth, slow = (fit(case, **options) for case in noises)
        f1 = event_f1(models["Brief events"].events_, found["Brief events"].drive)
        passed, false = high_pass(smooth.fitted_, 2.0).std(), slow.events_.any(axis=0).mean()
        cells = [_cell(case, models[name].activity_) for name, case in found.items()]
        yield [step, *cells, f"{f1:.2f}", f"{passed:.2f}", f"{false:.2f}"]


def echoes() -> Iterator[list[object]]:
    """Slow BOLD that two echoes agree on, in regions, against the truth without noise."""
    rng = np.random.default_rng(0)
    bold = high_pass(noise(rng, (300, 60), 0.7), 2.0)
    pair = [gain * bold + rng.normal(0, 0.7, bold.shape) for gain in (1, 2.5)]
    fitted = AdaptiveDeconvolution(2.0, [15, 37.5], high_pass=128, regions=True)
    single = AdaptiveDeconvolution(2.0, high_pass=128, regions=True)
    estimates = {
        "Both echoes": fitted.fit(np.concatenate(pair)).fitted_[:300],
        "Their weighted mean as one echo": single.fit((pair[0] + 2.5 * pair[1]) / 7.25).fitted_,
    }
    for name, values in estimates.items():
        values = high_pass(values, 2.0)
        yield [name, correlation(values, bold), np.sum(values * bold) / np.sum(bold**2)]


def main() -> None:
    found = cases()
    methods = {"adaptive": lambda case: fit(case).activity_, "Shift": shift, "Ridge": ridge}
    rows = ([name, *(_cell(x, run(x)) for x in found.values())] for name, run in methods.items())
    print_table("Beside simple methods: r / size", ["Method", *found], rows)
    header = ["Switched off", *found, "Event F1", "Noise that passes", "False events"]
    print_table("Each step switched off: r / size", header, ablations(found))
    print_table("Slow BOLD in regions", ["Given", "r", "Size"], echoes())


if __name__ == "__main__":
    main()
