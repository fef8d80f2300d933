"""All that headers and sidecars tell about a BOLD run, checked before any data are read."""

import logging
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neurodecon.bold.smoothing import warn_of_odd_width
from neurodecon.engine.settings import PER_RUN_OPTIONS, Preparation
from neurodecon.errors import InputError
from neurodecon.hrf.design import echo_times_in_seconds
from neurodecon.io.bids import censoring, confounds
from neurodecon.io.bids.names import parse_name
from neurodecon.io.bids.runs import Run
from neurodecon.io.formats.geometry import Geometry, Recording, Timing
from neurodecon.io.formats.meshes import anatomical_meshes, cortical_sheets
from neurodecon.io.formats.recordings import open_recording, read_mask
from neurodecon.io.formats.regions import Regions, atlas_files, read_atlas
from neurodecon.io.formats.series_layout import warn_of_layout
from neurodecon.io.formats.tables import Table, read_table
from neurodecon.io.formats.volume_files import open_volume_files
from neurodecon.io.formats.volumes import Grid
from neurodecon.limits import MAX_SCANS, MAX_TR_SECONDS, MIN_SCANS, MIN_TR_SECONDS

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Acquisition:
    run: Run
    recordings: list[Recording]  # by rising echo time
    echo_times: tuple[float, ...] | None  # seconds; None for one echo
    timing: Timing
    metadata: dict[str, Any]
    mask: np.ndarray | None
    atlas: Regions | None
    regressors: dict[str, np.ndarray]
    flagged_dummies: int | None
    motion: np.ndarray | None  # framewise displacement in mm
    # Per volume, why it is censored, as far as headers and tables tell; loading finds blank ones.
    censoring: dict[str, np.ndarray]

    @property
    def censored(self) -> np.ndarray:
        """True for each volume, dummies included, that is known to get no weight."""
        return np.any([np.zeros(self.timing.n_frames, bool), *self.censoring.values()], axis=0)

    @property
    def geometry(self) -> Geometry:
        """Where the results will lie."""
        return self.atlas or self.recordings[0].geometry

    @property
    def n_rows(self) -> int:
        return self.timing.n_frames * len(self.recordings)

    @property
    def n_series(self) -> int:
        """At most this many series will be fitted."""
        return self.geometry.size if self.atlas or self.mask is None else int(self.mask.sum())


def meshes_of(run: Run, preparation: Preparation) -> list[Path]:
    """The surfaces that `--mesh` names, or else the participant's own."""
    return list(map(Path, preparation.mesh)) or anatomical_meshes(run.files[0], run.entities)


def input_files(run: Run, preparation: Preparation) -> list[Path]:
    """Every file that the prepared data depend on."""
    files = list(run.volumes) or sorted(run.files)
    sidecars = [path for file in sorted(run.files) for path in run.sidecars(file)]
    # Analyze and AFNI keep the values in a second file.
    halves = [
        half
        for file in files
        for ending in {".hdr": [".img"], ".img": [".hdr"], ".HEAD": [".BRIK", ".BRIK.gz"]}.get(
            file.suffix, []
        )
        if (half := file.with_suffix(ending)).exists()
    ]
    table = run.confounds_file()
    if table and not (preparation.confounds or (table.exists() and table.stat().st_size)):
        table = None
    regressors, censor = (preparation.files_of(run, name) for name in PER_RUN_OPTIONS)
    motion = run.beside("motion") if preparation.fd_threshold else None
    atlas = atlas_files(preparation.atlas) if preparation.atlas else []
    others = [run.mask, table, *regressors, *atlas, *censor, motion, run.beside("outliers")]
    if table and preparation.confounds and (described := table.with_suffix(".json")).exists():
        others.append(described)  # it tells which CompCor components to take
    others += meshes_of(run, preparation) if preparation.smoothing_fwhm else []
    return list(dict.fromkeys([*files, *halves, *filter(None, others), *sidecars]))


def _seconds(metadata: dict[str, Any], key: str, file: Path) -> float | None:
    value = metadata.get(key)
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise InputError(f"The sidecar of {file} gives {key} as {value!r}; expected a number.")
    return float(value)


def _from_volume_timing(recording: Recording, metadata: dict[str, Any]) -> dict[str, Any]:
    """The metadata, with a TR and a start in place of even `VolumeTiming`."""
    stated = metadata.get("VolumeTiming")
    if stated is None:
        return metadata
    are_numbers = isinstance(stated, list) and all(type(time) in (int, float) for time in stated)
    if not are_numbers or len(stated) != recording.n_frames:
        raise InputError(
            f"The sidecar of {recording.path} has a VolumeTiming that is not a list of "
            f"{recording.n_frames} times, one per volume. Correct it."
        )
    step, gaps = (stated[-1] - stated[0]) / (len(stated) - 1), np.diff(stated)
    if not np.allclose(stated, stated[0] + step * np.arange(len(stated)), 0, 0.05 * abs(step)):
        raise InputError(
            f"By its VolumeTiming, the volumes of {recording.path} lie {gaps.min():g} to "
            f"{gaps.max():g} s apart; expected even steps. Put them on an even grid, and mark "
            "the gaps with --censor."
        )
    start = stated[0] + (_seconds(metadata, "StartTime", recording.path) or 0.0)
    return metadata | {"RepetitionTime": round(step, 9), "StartTime": start}


def _start_time(recording: Recording, sidecars: dict[str, Any], given: float | None) -> float:
    if given is not None:
        return given
    if "StartTime" not in sidecars and (start := recording.metadata.get("StartTime")):
        log.warning(
            "%s: the first volume is at %g s, by its header (toffset). If onsets count from that "
            "volume, give --start-time 0.",
            recording.path.name,
            start,
        )
        return start
    return _seconds(sidecars, "StartTime", recording.path) or 0.0


def _repetition_time(
    recording: Recording, metadata: dict[str, Any], given: float | None, has_time_axis: bool
) -> float:
    path = recording.path
    try:
        sidecar = _seconds(metadata, "RepetitionTime", path)
    except InputError as error:
        if given is None:
            raise InputError(f"{error} Correct it, or give --tr.") from error
        sidecar = None
    candidates = {"--tr": given, "the sidecar": sidecar, "the header": recording.header_tr}
    known = {origin: value for origin, value in candidates.items() if value is not None}
    if not known:
        raise InputError(f"{path} has no TR in a sidecar or its header. Give it with --tr SECONDS.")
    origin, tr = next(iter(known.items()))
    if not MIN_TR_SECONDS <= tr <= MAX_TR_SECONDS:
        raise InputError(
            f"{path}: {origin} gives a TR of {tr:g} s; expected {MIN_TR_SECONDS:g} to "
            f"{MAX_TR_SECONDS:g} s. Give the TR in seconds with --tr."
        )
    if recording.header_tr is None and isinstance(recording.geometry, Grid) and has_time_axis:
        known["the header"] = 0.0
    others = [
        f"{o} says {v:g} s" for o, v in known.items() if not math.isclose(v, tr, rel_tol=1e-4)
    ]
    if others:
        log.warning(
            "%s: using the TR of %g s from %s; %s.", path.name, tr, origin, " and ".join(others)
        )
    elif list(known) == ["the header"] and tr == 1:
        log.warning(
            "%s: using the header's TR of 1 s, which is often a placeholder. Confirm it with --tr.",
            path.name,
        )
    return tr


def _echo_times(run: Run, metadata: list[dict[str, Any]], given: Any) -> np.ndarray | None:
    if given and len(given) != len(run.files):
        raise InputError(
            f"{run.name} has {len(run.files)} input files and -te gives {len(given)} echo times; "
            "expected one per file."
        )
    if len(run.files) == 1:
        return None
    stated = [_seconds(m, "EchoTime", f) for m, f in zip(metadata, run.files, strict=True)]
    known = [time for time in stated if time is not None]
    if not given and len(known) < len(stated):
        raise InputError(
            f"{run.files[stated.index(None)]} has no EchoTime in a sidecar. Several inputs are "
            "taken as the echoes of one run; give their echo times with -te."
        )
    times = echo_times_in_seconds(given or known)
    in_seconds = [time / 1000 if time >= 1 else time for time in known]
    if len(known) == len(times) and not np.allclose(times, in_seconds, rtol=0.01):
        log.warning("%s: using -te %s; the sidecars say %s.", run.name, list(given), known)
    return times


def _check_echoes_agree(recordings: list[Recording]) -> None:
    first = recordings[0]
    for other in recordings[1:]:
        if other.n_frames != first.n_frames:
            raise InputError(
                f"{other.path} has {other.n_frames} volumes and {first.path.name} has "
                f"{first.n_frames}; the echoes of a run must be equally long."
            )
        if not first.geometry.matches(other.geometry):
            raise InputError(f"{other.path} is not on the grid of {first.path.name}, its echo.")
    if not MIN_SCANS <= first.n_frames <= MAX_SCANS:
        raise InputError(
            f"{first.path} has {first.n_frames} volumes; expected {MIN_SCANS} to {MAX_SCANS:,}."
        )


def _confounds_table(run: Run, n_scans: int, needed: bool) -> Table | None:
    """The run's confounds. If no column is asked for, a faulty table is only passed over."""
    path = run.confounds_file()
    if path is None:
        if needed:
            raise InputError(
                f"--confounds needs a *_desc-confounds_timeseries.tsv beside {run.files[0]}, and "
                "there is none. For a table of your own, use --regressors FILE."
            )
        return None
    try:
        table = read_table(path, header=True)
        confounds.check_row_count(table, n_scans)
    except InputError as error:
        if needed:
            raise
        log.warning("Going on without the confounds table: %s", error)
        return None
    return table


def _own_regressors(tables: list[Table], stored: np.ndarray) -> dict[str, np.ndarray]:
    """`stored` marks the volumes that the file holds; a table may have rows for those alone."""
    regressors = {}
    for index, table in enumerate(tables):
        rows = stored if len(table) == stored.sum() else np.ones(stored.size, bool)
        confounds.check_row_count(table, int(rows.sum()))
        prefix = f"regressor {index + 1}" if len(tables) > 1 else "regressor"
        for name, column in confounds.all_regressors(table).items():
            regressors[f"{prefix} {name}"] = whole = np.zeros(rows.size)
            whole[rows] = column
            if censoring.looks_like_censor(f"{table.path.name} {name}", column):
                log.warning(
                    "%s: %s seems to flag volumes, and one regressor cannot remove them all. "
                    "To censor them, give it with --censor.",
                    table.path.name,
                    name,
                )
    return regressors


def _motion(run: Run, tables: list[Table], n_scans: int, needed: bool) -> np.ndarray | None:
    if needed and (path := run.beside("motion")):
        tables = [*tables, read_table(path, header=True)]
    for table in tables:
        motion = confounds.framewise_displacement(table)
        if motion is not None and len(motion) == n_scans:
            return motion
    if needed:
        raise InputError(
            f"--fd-threshold needs the head motion of {run.files[0]}: a column "
            "framewise_displacement in its confounds table or in --regressors. Or give --censor."
        )
    return None


def check_censoring(name: str, reasons: dict[str, np.ndarray]) -> str:
    """Say how many volumes are censored and why; refuse if too few are left."""
    censored = np.any(list(reasons.values()), axis=0)
    counts = "; ".join(f"{flags.sum()} {why}" for why, flags in reasons.items())
    told = f"{name}: {censored.sum()} of {censored.size} volumes are censored ({counts})"
    if np.count_nonzero(~censored) < MIN_SCANS:
        raise InputError(f"{told}, which leaves fewer than {MIN_SCANS}. Censor fewer.")
    return told


def _open_whole(run: Run) -> tuple[list[Recording], dict[str, np.ndarray], np.ndarray]:
    """The run's files, with the volumes that XCP-D removed put back; its outliers; those stored."""
    if run.volumes:
        recordings = [open_volume_files(run.volumes)]
    else:
        recordings = [open_recording(file) for file in run.files]
    path = run.beside("outliers")
    flagged = censoring.read_outliers(path, recordings[0]) if path else None
    if path is None or flagged is None or not flagged.any():
        return recordings, {}, np.ones(recordings[0].n_frames, bool)
    were_removed = recordings[0].n_frames < flagged.size
    log.warning(
        "%s: censoring the %d outliers of %s%s.",
        run.name,
        flagged.sum(),
        path.name,
        ". They had been removed, and the outputs have them back in place" if were_removed else "",
    )
    if were_removed:
        _check_echoes_agree(recordings)
        recordings = [censoring.with_removed_volumes(each, flagged) for each in recordings]
    return recordings, {"marked as outliers by XCP-D": flagged}, ~(flagged & were_removed)


def _check_smoothing(run: Run, recording: Recording, preparation: Preparation) -> None:
    geometry = recording.geometry
    if isinstance(geometry, Regions):
        raise InputError(
            f"--smoothing-fwhm works on volumes and surfaces, and {recording.path} holds regions."
        )
    if isinstance(geometry, Grid):
        warn_of_odd_width(geometry, preparation.smoothing_fwhm, run.name)
    else:
        cortical_sheets(geometry, run.entities, meshes_of(run, preparation))


def inspect_run(run: Run, preparation: Preparation) -> Acquisition:
    recordings, censored, stored = _open_whole(run)
    _check_echoes_agree(recordings)
    metadata = [_from_volume_timing(each, run.metadata(each.path)) for each in recordings]
    echo_times = _echo_times(run, metadata, preparation.echo_times)
    order = [0] if echo_times is None else list(np.argsort(echo_times))
    first, first_metadata = recordings[order[0]], metadata[order[0]]
    if (
        preparation.tr is None
        and len({str(m.get("RepetitionTime")) for m in metadata} - {"None"}) > 1
    ):
        raise InputError(f"The echoes of {run.name} disagree on RepetitionTime. Give it with --tr.")
    start = _start_time(first, first_metadata, preparation.start_time)
    tr = _repetition_time(first, first_metadata, preparation.tr, not run.volumes)

    if 0 < preparation.high_pass <= 4 * tr:
        raise InputError(
            f"--high-pass {preparation.high_pass:g} would remove the signal at a TR of {tr:g} s. "
            "It is a period in seconds, such as 128, not a frequency."
        )
    is_default = preparation.high_pass == Preparation.high_pass
    if preparation.high_pass > 2 * first.n_frames * tr and not is_default:
        log.warning(
            "--high-pass %g has no effect on %s, which lasts less than half of that.",
            preparation.high_pass,
            run.name,
        )
    if isinstance(first.geometry, Regions):
        warn_of_layout(first.path, np.concatenate(list(first.slabs())), first.geometry.names)
    if preparation.smoothing_fwhm:
        _check_smoothing(run, first, preparation)
    if (name := parse_name(first.path)) and name.suffix == "cbv":
        log.warning(
            "%s is a _cbv run, whose signal falls with activity. Unless the HRF is negative too, "
            "responses come out negative.",
            run.name,
        )
    if echo_times is not None and preparation.scale == "zscore":
        raise InputError("--scale zscore would erase how the echoes differ. Use psc or auto.")

    requests = [request for request in preparation.confounds if request != "none"]
    table = _confounds_table(run, first.n_frames, needed=bool(requests))
    regressors = confounds.select_confounds(table, requests) if table is not None else {}
    own = [read_table(path) for path in preparation.files_of(run, "regressors")]
    regressors |= _own_regressors(own, stored)
    # A regressor of one volume censors it, and solvers that take filtered data must know.
    spikes = [column != 0 for column in regressors.values() if np.count_nonzero(column) == 1]
    if spikes:
        censored["with a regressor of their own"] = np.any(spikes, axis=0)
    tables = own if table is None else [table, *own]
    limit = preparation.fd_threshold
    motion = _motion(run, tables, first.n_frames, needed=limit is not None)
    if limit is not None and motion is not None:
        censored[f"with a framewise displacement above {limit:g} mm"] = motion > limit
    scrubbed = None if table is None else confounds.scrubbed_volumes(table, requests, limit)
    if scrubbed is not None:
        censored["scrubbed for head motion or DVARS"] = scrubbed
    for path in preparation.files_of(run, "censor"):
        censored[f"marked in {path.name}"] = censoring.read_censor(path, first.n_frames)
    if censored:
        check_censoring(run.name, censored)
    return Acquisition(
        run=run,
        recordings=[recordings[index] for index in order],
        echo_times=None if echo_times is None else tuple(np.sort(echo_times).tolist()),
        timing=Timing(first.n_frames, tr, start),
        metadata=first_metadata,
        mask=read_mask(run.mask, first.geometry) if run.mask else None,
        atlas=read_atlas(preparation.atlas, first.geometry) if preparation.atlas else None,
        regressors=regressors,
        flagged_dummies=None if table is None else confounds.non_steady_scans(table),
        motion=motion,
        censoring=censored,
    )
