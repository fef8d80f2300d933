"""Whole commands on brain-sized runs, beside the release, and nibabel copying them."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import (
    Cost,
    measure_command,
    measure_python,
    measure_release,
    print_table,
    real_data,
)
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
    save_volume(folder / "all.nii.gz", np.ones((4, 4, 4), bool))


def beside_nibabel(
    folder: Path, bold: Path, commands: dict[str, Callable[[], Cost]]
) -> Iterator[list[object]]:
    """The better of two turns, in which each command runs once."""
    floor = partial(measure_python, "-c", LOAD_AND_SAVE, bold, folder / "copy.nii.gz")
    commands = {"nibabel, load and save": floor} | commands
    turns = [[measure() for measure in commands.values()] for _ in range(2)]
    costs = list(map(min, *turns))
    for name, cost in zip(commands, costs, strict=True):
        yield [name, cost.seconds, cost.seconds / costs[0].seconds, cost.cpu_seconds, cost.peak_gb]


def sparse_commands(folder: Path, *inputs: object) -> dict[str, Callable[[], Cost]]:
    def sparse(measure: Callable[..., Cost], out: str, *flags: str) -> Callable[[], Cost]:
        command = partial(measure, "sparse", "-d", folder / out, "--overwrite", "-q", *flags)
        command("-i", folder / "small.nii.gz", "-m", folder / "all.nii.gz")  # compiles
        return partial(command, *inputs)

    return {
        "sparse --criterion bic": sparse(measure_command, "out", "--criterion", "bic"),
        "sparse": sparse(measure_command, "out"),
        "sparse, the release": sparse(measure_release, "released"),
    }


def other_commands(folder: Path, dataset: Path) -> dict[str, Callable[[], Cost]]:
    """The first turn compiles them."""
    arguments = dataset, folder / "tree", "participant", "--overwrite", "-q"
    return {
        method: partial(measure_command, method, *arguments)
        for method in ("hrf-fit", "mtrf", "stability")
    }


def start_up() -> Iterator[list[object]]:
    numpy = min(measure_python("-c", "import numpy").seconds for _ in range(5))
    for arguments in (["--help"], ["sparse", "--help"]):
        seconds = min(measure_command(*arguments).seconds for _ in range(5))
        yield [" ".join(arguments), seconds, numpy, seconds / numpy]


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        write_run(folder := Path(name))
        header = ["Command", "Seconds", "Over nibabel", "CPU seconds", "Peak memory (GB)"]
        bold, mask = folder / "bold.nii.gz", folder / "mask.nii.gz"
        rows = beside_nibabel(folder, bold, sparse_commands(folder, "-i", bold, "-m", mask))
        print_table("100,000 voxels × 300 scans, report included", header, rows)
        if data := real_data():
            bold, mask = (next(data.glob(f"forrest/**/*_{k}.nii.gz")) for k in ("bold", "mask"))
            commands = sparse_commands(folder, "-i", bold, "-m", mask)
            commands |= other_commands(folder, data / "forrest")
            rows = beside_nibabel(folder, bold, commands)
            print_table("studyforrest, report included", header, rows)
    print_table("Start-up", ["Command", "Seconds", "import numpy (s)", "Ratio"], start_up())


if __name__ == "__main__":
    main()
