"""Find the files that describe a run's stimulus."""

from dataclasses import dataclass, field
from pathlib import Path

from neurodecon.errors import InputError
from neurodecon.io.bids.names import parse_name
from neurodecon.io.bids.runs import Run, dataset_root, run_from_files
from neurodecon.io.formats.audio import is_wav
from neurodecon.io.formats.matlab import stored_file
from neurodecon.io.formats.regions import is_table
from neurodecon.io.formats.tables import read_table


@dataclass(frozen=True)
class StimulusFiles:
    continuous: dict[Path, list[Path]] = field(default_factory=dict)  # with their sidecars
    events: Path | None = None
    sound: Path | None = None
    sound_folders: tuple[Path, ...] = ()  # where `stim_file` may point
    is_bids: bool = False

    def tables(self) -> list[Path]:
        """All but the sounds that the events name."""
        sidecars = [path for paths in self.continuous.values() for path in paths]
        return [*self.continuous, *filter(None, [self.events, self.sound]), *sidecars]

    def sound_file(self, name: str) -> Path:
        places = [folder / name for folder in self.sound_folders]
        return next((path for path in places if path.exists() or path.is_symlink()), places[0])


def _recording(path: Path) -> str | None:
    name = parse_name(path)
    return name.entities.get("recording") if name else None


def _sound_folders(events: Path, run: Run) -> tuple[Path, ...]:
    roots = filter(None, [dataset_root(events), run.raw_root, run.root])
    return *(root / "stimuli" for root in roots), events.parent, events.parent / "stimuli"


def _holds_events(path: Path) -> bool:
    if not is_table(path) or path.suffix in (".npy", ".gz"):
        return False
    table = read_table(path)
    return "onset" in table and ("duration" in table or path.stem.endswith("events"))


def find_stimulus(run: Run, given: Path | None) -> StimulusFiles:
    """The file given with -s, or else the run's `_stim.tsv.gz` files and events."""
    if given is not None:
        if is_wav(given):
            return StimulusFiles(sound=given)
        if _holds_events(given):
            return StimulusFiles(events=given, sound_folders=_sound_folders(given, run))
        stored = stored_file(given)
        return StimulusFiles({given: run_from_files([stored], None, None, None).sidecars(stored)})

    nearest = {_recording(path): path for path in run.inherited("stim", ".tsv.gz")}
    sidecars, events = run.inherited("stim", ".json"), run.events_file()
    if not (nearest or events):
        raise InputError(
            f"{run.files[0]} has no _stim.tsv.gz or _events.tsv. Give the stimulus with -s FILE, "
            "or the dataset that holds it with --raw-dir."
        )
    continuous = {
        path: [file for file in sidecars if _recording(file) in (None, recording)]
        for recording, path in nearest.items()
    }
    folders = _sound_folders(events, run) if events else ()
    return StimulusFiles(continuous, events, None, folders, is_bids=True)
