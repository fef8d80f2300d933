"""Who is who, and which runs are of the same kind."""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Sequence

from neurodecon.workflows.group.runs import Entry, by_kind, without_entity
from neurodecon.workflows.group.wording import listed, some_of

log = logging.getLogger(__name__)

_UNNAMED = "unnamed"
_PARTICIPANT = re.compile(
    r"(?<![a-z0-9])(?:sub-([a-z0-9]+)|(?:sub|subj|subject|participant)[-_]?(\d+))", re.IGNORECASE
)


def name_participants(entries: Sequence[Entry], listed_labels: Callable[[], list[str]]) -> None:
    """Settle whose runs those are that have no BIDS name, as those that -o named may not.

    Such a name may hold sub01 or the like, or a label that the table of participants lists. Runs
    that tell nothing might all be one person's, and so count as one participant.
    """
    unnamed = [entry for entry in entries if not entry.participant]
    for entry in unnamed:
        if match := _PARTICIPANT.search(entry.name):
            entry.participant = f"sub-{match[1] or match[2]}"
    unnamed = [entry for entry in unnamed if not entry.participant]
    labels = listed_labels() if unnamed else []
    for entry in unnamed:
        own = [label for label in labels if f"{entry.name}_".startswith(f"{label}_")]
        entry.participant = f"sub-{max(own, key=len)}" if own else _UNNAMED
    if names := [entry.name for entry in unnamed if entry.participant == _UNNAMED]:
        log.warning(
            "These runs name no participant, and count as one participant: %s. Begin their names "
            "with sub-<label>, or with an id that participants.tsv lists.",
            some_of(names),
        )


def settle_kinds(entries: Sequence[Entry]) -> None:
    """Keep datatypes apart, and join resolutions of one space that no participant has two of."""
    for alike in by_kind(entries).values():
        if len({entry.datatype for entry in alike} - {None}) > 1:
            for entry in filter(lambda entry: entry.datatype, alike):
                entry.kind = "_".join(filter(None, [entry.kind, f"datatype-{entry.datatype}"]))
    spaces = defaultdict(list)
    for entry in entries:
        if entry.shared_mask:
            spaces[without_entity(entry.kind, "res")].append(entry)
    for space, own in spaces.items():
        kinds = {(entry.participant, entry.kind) for entry in own}
        if len({entry.kind for entry in own}) > 1 and len(kinds) == len(dict(kinds)):
            for entry in own:
                entry.kind = space


def warn_of_repeats(entries: Sequence[Entry]) -> None:
    """Name the results that share a recording, as a run's own and that of its later pool do."""
    users = defaultdict(list)
    for entry in entries:
        for name in entry.recordings:
            if "sub" in name.entities:
                users[entry.kind, name.stem(), name.suffix, name.extension].append(entry.name)
    if repeats := sorted({name for own in users.values() if len(set(own)) > 1 for name in own}):
        log.warning(
            "These results were made from some of the same runs, which therefore count more than "
            "once: %s. Remove the outdated ones, or fit them under another --label.",
            some_of(repeats),
        )


def warn_of_absentees(entries: Sequence[Entry]) -> None:
    """Name the participants who have results, but none of some kind that others have."""
    kinds = {kind: {e.participant for e in own} for kind, own in by_kind(entries).items()}
    everyone = set().union(*kinds.values())
    for kind, present in kinds.items():
        if absent := everyone - present:
            others = [other or "no task" for other, own in kinds.items() if own & absent]
            log.warning(
                "The means and tests of %s lack %s, whose results are of %s.",
                kind or "the runs that name no task",
                some_of(sorted(absent)),
                listed(others),
            )
