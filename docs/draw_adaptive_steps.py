"""Draw a picture for each step of `adaptive`: python docs/draw_adaptive_steps.py"""

import io
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from draw_pictures import DATA, ESTIMATE, EVENT, TRUTH, save, use_style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from neurodecon import AdaptiveDeconvolution
from neurodecon.hrf.canonical import sample_hrf
from neurodecon.simulation.patches import Tissue
from neurodecon.solvers.adaptive.chains import COURSE, sample_events
from neurodecon.solvers.adaptive.courses import Analysis
from neurodecon.solvers.adaptive.levels import two_levels
from neurodecon.solvers.adaptive.model import AdaptiveSettings, baseline_only, build_model
from neurodecon.solvers.adaptive.preparation import prepare
from neurodecon.solvers.adaptive.significance import plan_tests
from neurodecon.solvers.adaptive.windows import Windows

TISSUE, SLICE = Tissue(snr=2.0, pattern=0.4), 3
SECONDS = TISSUE.tr * np.arange(TISSUE.n_scans)
MODEL = build_model(sample_hrf("spm", TISSUE.tr), TISSUE.tr, baseline_only(TISSUE.n_scans))
REGIONS = TISSUE.regions.reshape(TISSUE.shape)[..., SLICE].T


def panels(*titles: str, widths: list[int] | None = None) -> tuple[Figure, list[Axes]]:
    figure, axes = plt.subplots(
        1, len(titles), figsize=(8, 1.9), width_ratios=widths, squeeze=False
    )
    for axis, title in zip(axes[0], titles, strict=True):
        axis.set_title(title)
    return figure, list(axes[0])


def show(axis: Axes, values: np.ndarray, voxels: np.ndarray | slice = slice(None)) -> None:
    """A slice of a map, with the true regions outlined."""
    volume = np.full(TISSUE.regions.size, np.nan)
    volume[voxels] = values
    limit = np.abs(values).max()
    axis.imshow(volume.reshape(TISSUE.shape)[..., SLICE].T, "RdBu_r", vmin=-limit, vmax=limit)
    for region in (1, 2, 3):
        y, x = np.nonzero(region == REGIONS)
        corner, size = (x.min() - 0.5, y.min() - 0.5), (np.ptp(x) + 1, np.ptp(y) + 1)
        axis.add_patch(plt.Rectangle(corner, *size, fill=False, linewidth=0.7))
    axis.set_axis_off()


def trace(axis: Axes, **lines: np.ndarray) -> None:
    colours = {"data": DATA, "truth": TRUTH, "estimate": ESTIMATE, "other": EVENT}
    for role, values in lines.items():
        axis.plot(SECONDS, values, color=colours[role])
    axis.set(xlabel="Time (s)", xlim=(0, SECONDS[-1]))


def pictures() -> Iterator[tuple[str, Figure]]:
    bold, drive = TISSUE.simulate(seed=21)
    windows, settings = Windows(TISSUE.coordinates, None, TISSUE.n_scans), AdaptiveSettings()
    prepared = prepare(MODEL, bold[:, windows.order], np.ones(1))
    group = windows.group(slice(0, windows.n_windows))
    analysis = Analysis(MODEL, group, prepared.modes[group.series], prepared.echo_noise)
    batch, voxels = analysis.batch, windows.order[group.series]
    # The window that holds the most of two regions.
    held = [group.taper @ (TISSUE.regions[voxels] == region) for region in (1, 2)]
    window = int(np.argmax(np.minimum(*held)))
    inside = batch.is_inside[window]
    members = voxels[batch.series[window, inside]]
    voxel = np.flatnonzero(TISSUE.regions == 1)[40]

    figure, axes = panels(
        "A voxel (grey), and the response in it (black)", "Its spectrum", widths=[2, 1]
    )
    trace(axes[0], data=bold[:, voxel], truth=MODEL.gaussian.respond(drive[:, [voxel]].T)[0])
    hertz = np.arange(TISSUE.n_scans) / (2 * TISSUE.seconds)
    for values, colour in (
        (MODEL.to_modes(bold[:, [voxel]].T.astype("f4")), DATA),
        (MODEL.response(drive[:, [voxel]].T), TRUTH),
    ):
        power = MODEL.gaussian.at_modes(MODEL.gaussian.in_bands(values**2))[0]
        axes[1].plot(hertz[1:], power[1:], color=colour)
    axes[1].set_xlabel("Frequency (Hz)")
    yield "prepare", figure

    figure, axes = panels("One window's taper", "Another's", "The sum of all tapers")
    for axis, row in zip(axes, np.argsort(-group.taper.sum(axis=1))[:2], strict=False):
        show(axis, group.taper[[row]].toarray()[0], voxels)
    show(axes[2], group.fade @ group.taper, voxels)
    yield "windows", figure

    courses = analysis.regional_courses()
    strongest = np.argsort(-analysis.posterior(courses)[1].skew.reshape(len(courses), -1)[window])
    for name, found, order in (
        ("components", analysis.components, range(3)),
        ("rotation", courses, strongest[:3]),
    ):
        noun = "component" if name == "components" else "course"
        figure, axes = panels(*(f"The map of {noun} {number}" for number in (1, 2, 3)))
        for axis, index in zip(axes, order, strict=True):
            show(axis, batch.project(found)[window, index, inside], members)
        yield name, figure

    posterior, brief = analysis.posterior(courses)
    rows, row = courses.reshape(-1, TISSUE.n_scans), window * courses.shape[1] + strongest[0]
    estimate = sample_events(MODEL, rows, posterior, brief.skew, settings, COURSE)
    figure, axes = panels("Course 1", "The Wiener filters (orange), and the sampler (blue)")
    trace(axes[0], data=MODEL.to_scans(rows[[row]])[0])
    trace(axes[1], estimate=estimate.sharp[row], other=posterior.activity[row])
    yield "courses", figure

    tests = analysis.test(courses, posterior, brief, plan_tests(MODEL, windows, settings))
    figure, axes = panels("-log p against noise", "-log p_ongoing")
    for axis, values in zip(axes, tests.significance[row].clip(0), strict=True):
        trace(axis, estimate=values)
        axis.axhline(-np.log(0.05), color=DATA, linestyle="--")
    yield "tests", figure

    fitted = AdaptiveDeconvolution(TISSUE.tr, coordinates=TISSUE.coordinates).fit(bold)
    scan = int(drive[:, voxel].argmax())
    figure, axes = panels("The loadings on course 1", "All windows, at one event", "The truth")
    loadings = analysis.fit_loadings(courses, analysis.response(estimate.smooth + estimate.sharp))
    show(axes[0], loadings.value[window, strongest[0], inside], members)
    show(axes[1], fitted.activity_[scan])
    show(axes[2], drive[scan])
    yield "loadings", figure

    figure, axes = panels("A voxel's true heights (black), and Activity (blue)", "Its neighbour's")
    for axis, index in zip(axes, (voxel, voxel + 1), strict=True):
        trace(axis, estimate=fitted.activity_[:, index])
        times = drive[:, index] != 0
        axis.plot(SECONDS[times], drive[times, index], "o", color=TRUTH, fillstyle="none")
    yield "remainder", figure

    blocks = Tissue("blocks", snr=4)
    bold, drive = (values[:, [voxel]].T for values in blocks.simulate(seed=21))
    wiener = MODEL.gaussian.posterior(MODEL.to_modes(bold.astype("f4")))
    levels = two_levels(wiener.activity, wiener.variance, blocks.tr, MODEL.gaussian.lost)
    figure, axes = panels("Blocks (black), and the Wiener filters", "Read as two levels")
    trace(axes[0], truth=drive[0], other=wiener.activity[0])
    trace(axes[1], truth=drive[0], estimate=(levels.activity - levels.rest)[0])
    for axis in axes:
        axis.set_ylim(-1, 1.7)
    yield "levels", figure


if __name__ == "__main__":
    use_style()
    for name, figure in pictures():
        figure.savefig(drawn := io.BytesIO(), dpi=100)
        save(Image.open(drawn), Path(__file__).parent / "pictures" / f"adaptive-{name}.png")
