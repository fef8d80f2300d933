"""The files of `-i` as runs that are held out in turn, and so must not share their scans."""

from dataclasses import replace

from neurodecon.bold.pooling import runs_from_files
from neurodecon.engine.settings import Selection
from neurodecon.errors import InputError
from neurodecon.io.bids.runs import Run
from neurodecon.io.formats.matlab import stored_file

_LEAK = "so it would be both trained and tested on"


def one_run_per_file(selection: Selection) -> list[Run]:
    runs = []
    for file in selection.files:
        if selection.files.count(file) > 1:
            raise InputError(f"{file} is given twice, {_LEAK}.")
        (run,) = replace(selection, files=[stored_file(file)]).runs()
        runs.append(replace(run, files=(file,)))
    return runs


def bold_runs(selection: Selection, n_echo_times: int) -> list[Run]:
    """Echoes share their noise, so they are one run."""
    one_run_per_file(selection)
    runs = runs_from_files(selection, n_echo_times)
    seen: dict[tuple, Run] = {}
    for run in runs:
        entities = [item for item in run.entities.items() if item[0] not in ("desc", "echo")]
        first = seen.setdefault((run.files[0].parent, *entities), run) if entities else run
        if first is not run:
            raise InputError(
                f"{first.files[0]} and {run.files[0].name} are named as the same run, {_LEAK}. "
                "Give one of them."
            )
    unnamed = [run for run in runs if len(run.files) == 1 and "sub" not in run.entities]
    stated = {str(run.metadata(run.files[0]).get("EchoTime")) for run in unnamed} - {"None"}
    if len(stated) > 1 and not n_echo_times:
        raise InputError(
            f"{unnamed[0].files[0]} and the other inputs have {len(stated)} echo times. List "
            "echoes run by run, and give -te. If each file is a run, give -te one value."
        )
    return runs
