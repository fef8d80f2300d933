"""Nuisance regressors from fMRIPrep's confounds table."""

import logging
from collections.abc import Sequence
from fnmatch import fnmatchcase

import numpy as np

from neurodecon.errors import InputError
from neurodecon.io.bids import nilearn_confounds
from neurodecon.io.formats.tables import Table
from neurodecon.io.formats.text import read_json

log = logging.getLogger(__name__)

_MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
_TISSUE = ["white_matter", "csf"]
_EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")
_HEAD_RADIUS_MM = 50.0
_N_COMPCOR = 6


def _expanded(names: list[str]) -> list[str]:
    return [name + expansion for name in names for expansion in _EXPANSIONS]


STRATEGIES: dict[str, list[str]] = {
    "none": [],
    "motion": _MOTION,
    "motion24": _expanded(_MOTION),
    "simple": _expanded(_MOTION) + _TISSUE,
    "scrubbing": _expanded(_MOTION + _TISSUE),
    "compcor": [*_expanded(_MOTION), "cosine*"],
    "36p": _expanded([*_MOTION, *_TISSUE, "global_signal"]),
}


def _column(table: Table, name: str) -> np.ndarray:
    """A column, with the first row of a difference filled in; expansions are made if absent."""
    if name not in table:
        if name.endswith("_power2"):
            return _column(table, name.removesuffix("_power2")) ** 2
        if name.endswith("_derivative1"):
            base = _column(table, name.removesuffix("_derivative1"))
            return np.diff(base, prepend=2 * base[0] - base[1])
    values = table.numbers(name, allow_missing=True).copy()
    is_difference = any(w in name.lower() for w in ("derivative", "displacement", "dvars", "rmsd"))
    is_difference &= len(values) > 1
    if is_difference and np.isnan(values[0]):
        values[0] = values[1]
    if np.isnan(values).any():
        row = is_difference + int(np.argmax(np.isnan(values[is_difference:])))
        raise table.refusal(row, table.index(name), "expected a number. Fill it or drop the column")
    return values


def _matching(table: Table, pattern: str) -> list[str]:
    return [name for name in table.columns if fnmatchcase(name.lower(), pattern.lower())]


def check_row_count(table: Table, n_scans: int) -> None:
    if len(table) != n_scans:
        raise InputError(
            f"{table.path} has {len(table)} rows and the run has {n_scans} volumes; "
            "expected one row per volume."
        )


def _is_strategy(table: Table, request: str) -> bool:
    return request.lower() in STRATEGIES and request not in table


def _compcor(table: Table) -> list[str]:
    """fMRIPrep 20.2 numbers the components of CSF first, and only its sidecar tells."""
    present, path = _matching(table, "a_comp_cor_*"), table.path.with_suffix(".json")
    if not present:
        chosen = []
    elif not path.exists():
        chosen = sorted(present, key=lambda name: (len(name), name))[:_N_COMPCOR]
        log.warning(
            "%s is missing, so nothing tells which mask each CompCor component is from. Taking "
            "the first, which in fMRIPrep 20.2 are of CSF alone.",
            path.name,
        )
    else:
        described = {name: entry for name, entry in read_json(path).items() if name in present}
        try:
            columns = {name: table.numbers(name, allow_missing=True) for name in present}
            chosen = nilearn_confounds.combined_compcor(columns, described, _N_COMPCOR)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{path} does not mark any a_comp_cor columns as of the combined mask. Name the "
                "columns in --confounds, as in motion24 'a_comp_cor_0[0-5]' 'cosine*'."
            ) from error
    if len(chosen) < _N_COMPCOR:
        log.warning(
            "%s has fewer CompCor columns than asked for; going on with %d of %d.",
            *(table.path.name, len(chosen), _N_COMPCOR),
        )
    return chosen


def scrubbed_volumes(
    table: Table, requests: Sequence[str], fd_threshold: float | None
) -> np.ndarray | None:
    """The volumes that the strategy `scrubbing` censors; None if it is not asked for."""
    if not any(_is_strategy(table, name) and name.lower() == "scrubbing" for name in requests):
        return None
    displacement = framewise_displacement(table)
    if displacement is None or "std_dvars" not in table:
        log.warning(
            "%s lacks std_dvars or the motion, so scrubbing censors its motion_outlier columns.",
            table.path.name,
        )
        return table.matrix(_matching(table, "motion_outlier*")).sum(axis=1) > 0
    dvars = np.nan_to_num(table.numbers("std_dvars", allow_missing=True))
    limit = fd_threshold or nilearn_confounds.SCRUBBING_FD_MM
    return nilearn_confounds.scrubbed(displacement, dvars, limit)


def select_confounds(table: Table, requests: Sequence[str]) -> dict[str, np.ndarray]:
    """The columns that strategies, names and patterns such as `rot_*` ask for."""
    names: list[str] = []
    for request in requests:
        is_strategy = _is_strategy(table, request)
        if is_strategy and request.lower() == "compcor":
            names += [name.lower() for name in _compcor(table)]
        for wanted in STRATEGIES[request.lower()] if is_strategy else [request]:
            if not any(character in wanted for character in "*?["):
                names.append(wanted.lower())
                continue
            found = _matching(table, wanted)
            if not found and not is_strategy:
                raise InputError(f"{table.path} has no column that matches {wanted!r}.")
            names += [name.lower() for name in found]
    absent = [name for name in names if "_comp_cor_" in name and name not in table]
    if absent:
        log.warning(
            "%s has fewer CompCor columns than asked for; going on without %s.",
            table.path.name,
            ", ".join(absent),
        )
    return {name: _column(table, name) for name in names if name not in absent}


def all_regressors(table: Table) -> dict[str, np.ndarray]:
    return {name: _column(table, name) for name in table.columns[table.has_row_numbers :]}


def non_steady_scans(table: Table) -> int | None:
    """How many leading volumes fMRIPrep flagged; None if it flagged none."""
    flags = _matching(table, "non_steady_state_outlier*")
    if not flags:
        return None
    return int(np.argmin(table.matrix(flags).any(axis=1)))


def framewise_displacement(table: Table) -> np.ndarray | None:
    """Head motion per volume in mm; None if the table does not tell."""
    try:
        if "framewise_displacement" in table:
            return np.nan_to_num(table.numbers("framewise_displacement", allow_missing=True))
        motion = table.matrix(_MOTION) * np.repeat([1.0, _HEAD_RADIUS_MM], 3)
    except InputError:
        return None
    return np.abs(np.diff(motion, axis=0, prepend=motion[:1])).sum(axis=1)
