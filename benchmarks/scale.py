"""Large studies and large runs: the cost of choosing one participant, and memory under --mem-gb."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.harness import measure_command, print_table
from neurodecon.hrf.canonical import sample_hrf
from neurodecon.hrf.design import Design
from neurodecon.simulation.bold import Study, simulate_bold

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
    arguments += [folder / "out", "--mem-gb", str(MEM_GB), *QUICK]
    preview = subprocess.check_output([sys.executable, "-m", "neurodecon", *arguments, "--dry-run"])
    ((planned_gb, n_threads),) = re.findall(r"about (\S+) GB of memory on (\d+)", preview.decode())
    cost = measure_command(*arguments)
    mask = nib.load(folder / "out" / "long_desc-sparse_mask.nii.gz").get_fdata()
    print_table(
        f"One long run with its report, criterion pcg, under --mem-gb {MEM_GB}",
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


def main() -> None:
    for case in (choosing, long_run):
        with tempfile.TemporaryDirectory() as folder:
            case(Path(folder))


if __name__ == "__main__":
    main()
