"""Files that hold several trials: CND, and MATLAB cells."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from neurodecon.errors import InputError
from neurodecon.io.formats.matlab import (
    is_matlab,
    read_variable,
    stored_file,
    trial_number,
    with_trial,
)

log = logging.getLogger(__name__)


def _trials(response: Path) -> list[Path]:
    if not is_matlab(response) or trial_number(response) is not None:
        return [response]
    try:
        trials = [blocks[0] for blocks in read_variable(response, "response").trials]
    except InputError:  # its job says so, and the others go on
        return [response]
    if len(trials) == 1:
        return [response]
    between = np.std([trial.mean(axis=0) for trial in trials], axis=0)
    within = np.mean([trial.std(axis=0) for trial in trials], axis=0)
    if (between > within).mean() > 0.5:
        log.warning(
            "%s: the trials' offsets differ by more than the signal varies. They are fitted as "
            "given, unless --band has a lower edge that removes them.",
            response.name,
        )
    return [with_trial(response, k + 1) for k in range(len(trials))]


def one_path_per_trial(
    responses: Sequence[Path], stimuli: Sequence[Path]
) -> tuple[tuple[Path, ...], tuple[Path, ...]]:
    """Name each trial of the responses. Stimuli that were paired with their files stay so."""
    trials = [_trials(response) for response in responses]
    if len(stimuli) == len(responses) > 1:
        stimuli = [stimulus for stimulus, own in zip(stimuli, trials, strict=True) for _ in own]
    return tuple(path for own in trials for path in own), tuple(stimuli)


def stimulus_of_trial(response: Path, stimulus: Path) -> Path:
    """The trial of a stimulus file that goes with the response's; a single matrix serves all."""
    number = trial_number(response)
    if number is None or not is_matlab(stimulus) or trial_number(stimulus) is not None:
        return stimulus
    n_stimuli = len(read_variable(stimulus, "stimulus").trials)
    if n_stimuli == 1:
        return stimulus
    if n_stimuli != (n_responses := len(read_variable(response, "response").trials)):
        raise InputError(
            f"{stimulus} has {n_stimuli} trials and {stored_file(response).name} has "
            f"{n_responses}; expected the same. Pair them by number, as {stimulus.name}:1."
        )
    return with_trial(stimulus, number)


def cnd_stimulus(response: Path) -> Path | None:
    """Beside dataSub7.mat: that participant's dataStim7.mat, or else the shared dataStim.mat."""
    match = re.search(r"dataSub(\d+)\.mat$", stored_file(response).name)
    places = [response.with_name(f"dataStim{own}.mat") for own in (match[1], "")] if match else []
    return next((path for path in places if path.exists() or path.is_symlink()), None)
