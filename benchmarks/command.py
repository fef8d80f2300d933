"""Whole commands on brain-sized runs, beside nibabel copying them, and the first start.

`python -m benchmarks.command forrest first` runs only the parts that it names.
"""

import compileall
import os
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.harness import (
    HERE,
    Cost,
    measure_command,
    measure_python,
    measure_release,
    print_table,
    real_data,
)
from benchmarks.sparse import simulate
from neurodecon.simulation.bold import Study, simulate_bold
from neurodecon.simulation.files import save_volume

N_VOXELS, SHAPE = 100_000, (60, 70, 48)
LOAD_AND_SAVE = """
import sys, nibabel, numpy
image = nibabel.load(sys.argv[1])
values = numpy.asarray(image.dataobj)
nibabel.save(nibabel.Nifti1Image(values, image.affine, image.header), sys.argv[2])
"""
# Runs the command with one of the garbage collector's functions switched off.
WITHOUT = """
import gc, sys
setattr(gc, sys.argv[1], lambda: None)
from neurodecon_cli.main import main
main(sys.argv[2:])
"""
Commands = dict[str, Callable[[], Cost]]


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


def median_costs(commands: Commands, turns: int = 3) -> dict[str, Cost]:
    """The commands take turns, so that a change in the machine's load meets them all."""
    rounds = [{name: measure() for name, measure in commands.items()} for _ in range(turns)]
    return {name: sorted(costs[name] for costs in rounds)[turns // 2] for name in commands}


def beside_nibabel(title: str, folder: Path, bold: Path, commands: Commands) -> None:
    floor = partial(measure_python, "-c", LOAD_AND_SAVE, bold, folder / "copy.nii.gz")
    costs = median_costs({"nibabel, load and save": floor} | commands)
    least = next(iter(costs.values())).seconds
    print_table(
        f"{title}, report included",
        ["Command", "Seconds", "Over nibabel", "CPU seconds", "Peak memory (GB)"],
        (
            [name, c.seconds, c.seconds / least, c.cpu_seconds, c.peak_gb]
            for name, c in costs.items()
        ),
    )


def _into(out: Path, inputs: tuple[object, ...]) -> tuple[object, ...]:
    """The arguments that read `inputs`, a dataset or flags that name files, and write to `out`."""
    return (*inputs, out, "participant") if len(inputs) == 1 else (*inputs, "-d", out)


def compiled_commands(folder: Path, names: list[str], *inputs: object) -> Commands:
    """A tiny dataset compiles each first."""
    simulate_bold(folder / "tiny", Study(participants=1, scans=120, shape=(8, 8, 4)))
    commands = {}
    for index, name in enumerate(names):
        command = partial(measure_command, *name.split(), "--overwrite", "-q")
        command(folder / "tiny", folder / "warm", "participant", "--no-report")
        commands[name] = partial(command, *_into(folder / f"out-{index}", inputs))
    return commands


def released(folder: Path, *inputs: object) -> Callable[[], Cost]:
    """The release's default, after `compiled_commands` has made the dataset that compiles it."""
    command, out = partial(measure_release, "sparse", "--overwrite", "-q"), folder / "released"
    command(folder / "tiny", folder / "warm-release", "participant", "--no-report")
    return partial(command, *_into(out, inputs))


def large(folder: Path) -> None:
    write_run(folder)
    bold, names = folder / "bold.nii.gz", ["sparse --criterion bic", "sparse"]
    commands = compiled_commands(folder, names, "-i", bold, "-m", folder / "mask.nii.gz")
    commands["sparse, the release"] = released(folder, "-i", bold, "-m", folder / "mask.nii.gz")
    beside_nibabel("100,000 voxels × 300 scans", folder, bold, commands)


def forrest(folder: Path) -> None:
    if data := real_data():
        names = ["sparse --criterion bic", "sparse", "hrf-fit", "mtrf", "stability"]
        commands = compiled_commands(folder, names, data / "forrest")
        bold = next(data.glob("forrest/**/*_bold.nii.gz"))
        commands["sparse, the release"] = released(folder, data / "forrest")
        beside_nibabel("studyforrest", folder, bold, commands)


def first_start(measure: Callable[..., Cost], dataset: Path) -> Cost:
    with tempfile.TemporaryDirectory() as new, patch.dict(os.environ, NUMBA_CACHE_DIR=new):
        return measure("sparse", dataset, Path(new, "out"), "participant", "-q")


def first(folder: Path) -> None:
    if data := real_data():
        old, new = (first_start(m, data / "localizer") for m in (measure_release, measure_command))
        print_table(
            "A first `sparse` on the localizer, which compiles",
            ["The release (s)", "Today (s)", "Ratio"],
            [[old.seconds, new.seconds, new.seconds / old.seconds]],
        )


def settings(folder: Path) -> None:
    """A setting of the whole process must save 5% somewhere, or go."""
    if data := real_data():
        method = "sparse --criterion bic"
        commands = compiled_commands(folder, [method], data / "forrest")
        flags = (
            *method.split(),
            data / "forrest",
            folder / "out",
            "participant",
            "--overwrite",
            "-q",
        )
        commands["without"] = partial(measure_python, "-c", WITHOUT, "freeze", *flags)
        fast, slow = median_costs(commands).values()
        rows = [["gc.freeze", f"{method}, studyforrest", slow.seconds / fast.seconds]]
        measures = {
            "with": measure_command,
            "without": partial(measure_python, "-c", WITHOUT, "disable"),
        }
        starts = {name: partial(first_start, m, data / "localizer") for name, m in measures.items()}
        fast, slow = median_costs(starts).values()
        rows.append(["gc.disable, while compiling", "A first sparse", slow.seconds / fast.seconds])
        print_table("Settings of the process", ["Without", "Command", "Times as long"], rows)


def start_up(folder: Path) -> None:
    numpy = min(measure_python("-c", "import numpy").seconds for _ in range(5))
    rows = []
    for arguments in (["--help"], ["sparse", "--help"]):
        seconds = min(measure_command(*arguments).seconds for _ in range(5))
        rows.append([" ".join(arguments), seconds, numpy, seconds / numpy])
    print_table("Start-up", ["Command", "Seconds", "import numpy (s)", "Ratio"], rows)


def main() -> None:
    # pip does this when it installs, and PYTHONDONTWRITEBYTECODE would leave it to every start.
    for package in ("neurodecon", "cli"):
        compileall.compile_dir(HERE.parent / package, quiet=1)
    parts = {part.__name__: part for part in (forrest, large, first, settings, start_up)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
