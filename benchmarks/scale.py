"""Large studies and large runs: choosing one participant, memory and growth."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.harness import measure_command, measure_release, print_table
from neurodecon.hrf.canonical import sample_hrf
from neurodecon.hrf.design import Design
from neurodecon.io.formats.geometry import Timing
from neurodecon.io.formats.surfaces import Grayordinates
from neurodecon.simulation.artefacts import spikes
from neurodecon.simulation.bold import Study, simulate_bold
from neurodecon.simulation.files import save_volume

# Memory does not depend on the criterion, and this one takes the least time.
QUICK = ("--criterion", "pcg", "-q")
MNI_2MM = (91, 109, 91)
N_VOXELS, N_SCANS, TR, MEM_GB = 230_000, 1_200, 0.72, 4


def make_study(root: Path, n_participants: int) -> None:
    """Every participant has the files of the first, and an HTML report as fMRIPrep leaves one."""
    simulate_bold(root, Study(participants=1))
    files = list((root / "sub-01" / "func").iterdir())
    for number in range(2, n_participants + 1):
        name = f"sub-{number:02}"
        (root / name / "func").mkdir(parents=True)
        (root / f"{name}.html").touch()
        for file in files:
            os.link(file, root / name / "func" / file.name.replace("sub-01", name))


def choosing(folder: Path) -> None:
    sizes = (10, 2000)
    for size in sizes:
        make_study(folder / str(size), size)
    rows = []
    for title, options in (("--dry-run", ["--dry-run"]), ("fit", ["--overwrite", "--no-report"])):
        seconds = np.empty((3, len(sizes)))
        for repeat, column in np.ndindex(seconds.shape):
            study = folder / str(sizes[column])
            arguments = [study, f"{study}-out", "participant", "--participant-label", "07"]
            cost = measure_command("sparse", *arguments, *QUICK, *options)
            seconds[repeat, column] = cost.seconds
        few, many = seconds.min(axis=0)
        rows.append((title, few, many, many / few))
    print_table(
        "One participant from a study, best of three; the ratio must be at most 2",
        ["Command", "From 10 (s)", "From 2,000 (s)", "Ratio"],
        rows,
    )


def make_long_run(folder: Path) -> None:
    """An ellipsoid of voxels that respond to events at an SNR of 4, written scan by scan."""
    rng = np.random.default_rng(0)
    axes = np.meshgrid(*(np.linspace(-1, 1, n) for n in MNI_2MM), indexing="ij")
    inside = np.sort(np.argsort(sum(axis**2 for axis in axes).ravel("F"))[:N_VOXELS])
    events = 20.0 * (rng.random((N_SCANS, 500)) < TR / 20)
    responses = Design(sample_hrf("spm", TR), N_SCANS).respond(events).astype(np.float32)
    source = rng.integers(500, size=N_VOXELS)

    affine, volume = np.diag([2.0, 2, 2, 1]), np.zeros(np.prod(MNI_2MM), np.int16)
    volume[inside] = 1
    nib.save(nib.Nifti1Image(volume.reshape(MNI_2MM, order="F"), affine), folder / "mask.nii")
    header = nib.load(folder / "mask.nii").header.copy()
    header.set_data_shape((*MNI_2MM, N_SCANS))
    header.set_zooms((2, 2, 2, TR))
    with (folder / "long.nii").open("wb") as file:
        header.write_to(file)
        for response in responses:
            volume[inside] = 1000 + response[source] + 5 * rng.standard_normal(N_VOXELS, np.float32)
            file.write(volume.data)


def long_run(folder: Path) -> None:
    make_long_run(folder)
    arguments = ["sparse", "-i", folder / "long.nii", "-m", folder / "mask.nii", "-d"]
    arguments += [folder / "out", "--mem-gb", str(MEM_GB), "-q"]
    preview = subprocess.check_output([sys.executable, "-m", "neurodecon", *arguments, "--dry-run"])
    ((planned_gb, n_threads),) = re.findall(r"about (\S+) GB of memory on (\d+)", preview.decode())
    cost = measure_command(*arguments)
    mask = nib.load(folder / "out" / "long_desc-sparse_mask.nii.gz").get_fdata()
    print_table(
        f"One long run with its report, by default, under --mem-gb {MEM_GB}",
        ["Voxels fitted", "Scans", "Threads", "Seconds", "Planned (GB)", "Peak (GB)"],
        [
            (
                f"{int(mask.sum()):,}",
                f"{N_SCANS:,}",
                n_threads,
                cost.seconds,
                planned_gb,
                cost.peak_gb,
            )
        ],
    )


def make_cifti(path: Path) -> None:
    """91,282 grayordinates, of which the last third are voxels, with the events of a long run."""
    rng, models = np.random.default_rng(0), nib.cifti2.BrainModelAxis
    voxels = np.arange(32**3).reshape(32, 32, 32) < 31_870
    places = models.from_surface(np.arange(29_696), 32_492, "CortexLeft")
    places += models.from_surface(np.arange(29_716), 32_492, "CortexRight")
    places += models.from_mask(voxels, "BrainStem", np.diag([2.0, 2, 2, 1]))
    events = 20.0 * (rng.random((N_SCANS, 500)) < TR / 20)
    responses = Design(sample_hrf("spm", TR), N_SCANS).respond(events).astype(np.float32)
    source = np.arange(len(places)) * 500 // len(places)
    slabs = (
        1000 + part[:, source] + 5 * rng.standard_normal((len(part), source.size), np.float32)
        for part in np.array_split(responses, 30)
    )
    Grayordinates(places).write(path, slabs, Timing(N_SCANS, TR))


def make_meshes(folder: Path) -> list[Path]:
    """Spheres with the area of a hemisphere, whose vertices wind from pole to pole."""
    steps = np.arange(32_492)
    height, angle = 1 - (2 * steps + 1) / steps.size, np.pi * (3 - 5**0.5) * steps
    ring = np.sqrt(1 - height**2)
    points = 90 * np.c_[ring * np.cos(angle), ring * np.sin(angle), height]
    paths = [folder / f"hemi-{side}_midthickness.surf.gii" for side in "LR"]
    for path, offset in zip(paths, (-200, 300), strict=True):
        moved = (points + np.array([offset, 0, 0])).astype(np.float32)
        nib.save(nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(moved, "pointset")]), path)
    return paths


def cifti_rows(path: Path, *options: object) -> Iterator[list[object]]:
    for name, measure, chosen in (
        ("The release", measure_release, ()),
        ("Today", measure_command, ()),
        ("Today, `--outputs activity`", measure_command, ("--outputs", "activity")),
    ):
        with tempfile.TemporaryDirectory(dir=path.parent) as out:
            cost = measure("sparse", "-i", path, "-d", out, "-j", 2, *options, *chosen)
            written = sum(file.stat().st_size for file in Path(out).iterdir())
        yield [name, cost.seconds, cost.cpu_seconds, cost.peak_gb, written / 1e9]


def cifti_run(folder: Path) -> None:
    make_cifti(path := folder / "run.dtseries.nii")
    small = ("sparse", "-i", make_spikes(folder, 100), "--overwrite", "--no-report", "-d", folder)
    for measure in (measure_release, measure_command):
        for options in (QUICK, ("-q",)):
            measure(*small, *options)  # compiles
    for title, options in (
        ("criterion pcg", QUICK),
        ("the default", ("-q",)),
        ("the default, with meshes", ("-q", "--mesh", *make_meshes(folder))),
    ):
        print_table(
            f"A CIFTI run of 91,282 × {N_SCANS:,} with its report, on two threads: {title}",
            ["Version", "Seconds", "CPU seconds", "Peak (GB)", "Written (GB)"],
            cifti_rows(path, *options),
        )


def make_spikes(folder: Path, n_voxels: int) -> Path:
    bold, path = spikes(np.random.default_rng(0), 150, n_voxels, 2.0, 3.0).bold, folder / "bold.nii"
    save_volume(path, (1000 + 10 * bold.T).reshape(10, 10, -1, 150), 2.0)
    return path


def growth(folder: Path) -> None:
    def rows() -> Iterator[list[object]]:
        for command in (("sparse",), ("stability", "--n-surrogates", 5)):
            flags = ("-d", folder, "--overwrite", "--no-report", "-q", "-j", 2)
            _, few, many = (
                measure_command(*command, "-i", make_spikes(folder, count), *flags)
                for count in (100, 5_000, 50_000)  # the first compiles
            )
            ratio = many.cpu_seconds / few.cpu_seconds
            yield [command[0], few.cpu_seconds, many.cpu_seconds, ratio, few.peak_gb, many.peak_gb]

    print_table(
        "5,000 and 50,000 voxels of 150 scans; the ratio must be at most 12",
        ["Command", "Few (CPU s)", "Many (CPU s)", "Ratio", "Few (GB)", "Many (GB)"],
        rows(),
    )


def main() -> None:
    for case in (choosing, long_run, cifti_run, growth):
        with tempfile.TemporaryDirectory() as folder:
            case(Path(folder))


if __name__ == "__main__":
    main()
