"""Find the files that describe a run's stimulus."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from neurodecon.errors import InputError
from neurodecon.io.bids.names import parse_name
from neurodecon.io.bids.runs import Run, dataset_root, run_from_files
from neurodecon.io.formats.audio import is_sound
from neurodecon.io.formats.matlab import is_matlab, stored_file
from neurodecon.io.formats.regions import is_table
from neurodecon.io.formats.tables import read_table
from neurodecon.io.formats.volumes import is_image
from neurodecon.io.signals.electrophysiology import own_events_file
from neurodecon.io.signals.mne_files import holds_epochs
from neurodecon.io.signals.trials import cnd_stimulus, stimulus_of_trial


@dataclass(frozen=True)
class StimulusFiles:
    continuous: dict[Path, list[Path]] = field(default_factory=dict)  # with their sidecars
    events: Path | None = None
    sound: Path | None = None
    sound_folders: tuple[Path, ...] = ()  # where `stim_file` may point
    is_bids: bool = False
    of_bold: bool = False  # then `bad` is a condition, and `value` holds no trigger codes
    marks_known: bool = True  # the response has been told of the events' bad segments
    annotated: Path | None = None  # the recording, whose annotations stand in for events

    def tables(self) -> list[Path]:
        """All but the sounds that the events name."""
        sidecars = [path for paths in self.continuous.values() for path in paths]
        own = [*self.continuous, *filter(None, [self.events, self.sound]), *sidecars]
        return own or list(filter(None, [self.annotated]))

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
    try:
        table = read_table(path, header=True)
    except InputError:  # reading it as a stimulus will say what is wrong
        return False
    return "onset" in table and ("duration" in table or path.stem.endswith("events"))


def no_stimulus(response: Path) -> InputError:
    return InputError(
        f"{response} has no _stim.tsv.gz or _events.tsv, and no annotations of events. Give the "
        "stimulus with -s FILE, or the dataset that holds it with --raw-dir."
    )


def find_stimulus(run: Run, given: Path | None) -> StimulusFiles:
    """The file given with -s, or else the run's `_stim.tsv.gz` files and events.

    Where that gives no events, those of an EEG or MEG recording's annotations are used.
    """
    response = run.files[0]
    files = _find(run, given or cnd_stimulus(response))
    name = parse_name(response)
    is_bold = is_image(response) or bool(name and name.suffix in ("bold", "timeseries"))
    if not (files.events or is_bold or is_table(response) or is_matlab(response)):
        return replace(files, annotated=response)
    if not files.tables():
        raise no_stimulus(response)
    if is_bold:
        return replace(files, of_bold=True)
    if files.events and (is_table(response) or is_matlab(response)):
        return replace(files, marks_known=False)
    return replace(files, marks_known=not files.events or files.events == own_events_file(run))


def _find(run: Run, given: Path | None) -> StimulusFiles:
    if given is not None:
        if is_sound(given):
            return StimulusFiles(sound=given)
        if _holds_events(given):
            return StimulusFiles(events=given, sound_folders=_sound_folders(given, run))
        given, stored = stimulus_of_trial(run.files[0], given), stored_file(given)
        return StimulusFiles({given: run_from_files([stored], None, None, None).sidecars(stored)})

    if holds_epochs(run.files[0]):  # the files of a BIDS run keep the whole recording's time
        return StimulusFiles()
    nearest = {_recording(path): path for path in run.inherited("stim", ".tsv.gz")}
    sidecars, events = run.inherited("stim", ".json"), run.events_file()
    continuous = {
        path: [file for file in sidecars if _recording(file) in (None, recording)]
        for recording, path in nearest.items()
    }
    folders = _sound_folders(events, run) if events else ()
    return StimulusFiles(continuous, events, None, folders, is_bids=True)
