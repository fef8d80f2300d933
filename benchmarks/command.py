"""The whole `sparse` command on a brain-sized run, beside nibabel loading and saving that run."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import measure_command, measure_python, print_table
from benchmarks.sparse import simulate
from neurodecon.simulation.files import save_volume

N_VOXELS, SHAPE = 100_000, (60, 70, 48)
LOAD_AND_SAVE = """
import sys, nibabel, numpy
image = nibabel.load(sys.argv[1])
values = numpy.asarray(image.dataobj)
nibabel.save(nibabel.Nifti1Image(values, image.affine, image.header), sys.argv[2])
"""


def write_run(folder: Path) -> None:
    radius = sum(
        axis**2 for axis in np.meshgrid(*(np.linspace(-1, 1, n) for n in SHAPE), indexing="ij")
    )
    mask = np.zeros(SHAPE, bool)
    mask.flat[np.argsort(radius, axis=None)[:N_VOXELS]] = True
    volumes = np.zeros((*SHAPE, 300), np.float32)
    volumes[mask] = 1000 + 10 * simulate(300, 2.0, N_VOXELS).T
    save_volume(folder / "bold.nii.gz", volumes, 2.0)
    save_volume(folder / "mask.nii.gz", mask)
    save_volume(folder / "small.nii.gz", volumes[28:32, 33:37, 22:26], 2.0)


def whole_command(folder: Path) -> Iterator[list[object]]:
    bold = folder / "bold.nii.gz"
    baseline = measure_python("-c", LOAD_AND_SAVE, bold, folder / "copy.nii.gz")
    yield ["nibabel, load and save", baseline.seconds, 1.0, baseline.peak_gb]
    for criterion in ("bic", "adaptive"):
        common = ["sparse", "--criterion", criterion, "-d", folder / criterion, "-q"]
        measure_command(*common, "-i", folder / "small.nii.gz", "--no-report")  # compiles
        cost = measure_command(*common, "-i", bold, "-m", folder / "mask.nii.gz")
        yield [f"sparse, {criterion}", cost.seconds, cost.seconds / baseline.seconds, cost.peak_gb]


def start_up() -> Iterator[list[object]]:
    numpy = min(measure_python("-c", "import numpy").seconds for _ in range(5))
    for arguments in (["--help"], ["sparse", "--help"]):
        seconds = min(measure_command(*arguments).seconds for _ in range(5))
        yield [" ".join(arguments), seconds, numpy, seconds / numpy]


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        write_run(Path(name))
        header = ["Command", "Seconds", "Over nibabel", "Peak memory (GB)"]
        print_table(
            "100,000 voxels × 300 scans, report included", header, whole_command(Path(name))
        )
    print_table("Start-up", ["Command", "Seconds", "import numpy (s)", "Ratio"], start_up())


if __name__ == "__main__":
    main()
