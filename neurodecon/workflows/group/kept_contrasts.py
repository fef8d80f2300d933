"""Each contrast has a record of its own, so that its files outlast the label's next summing-up."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path

from neurodecon.io.derivatives.records import Record, fingerprints, record_name
from neurodecon.io.derivatives.tree import Tree
from neurodecon.workflows.group.contrast import Contrast
from neurodecon.workflows.group.runs import Entry, readable_records

log = logging.getLogger(__name__)


def _camel_case(text: str) -> str:
    first, *others = re.findall(r"[A-Za-z0-9]+", text)
    return first + "".join(word[0].upper() + word[1:] for word in others)


class KeptContrasts:
    """Those in the group's folder, by their tag, for one label."""

    def __init__(self, tree: Tree, folder: Path, label: str) -> None:
        self._tree, self._folder, self._label = tree, tree.root / folder, label
        found = readable_records(self._folder.glob(record_name("group_contrast-*", label)))
        self._records = {record.name.removeprefix("group_"): record for _, record in found}

    def tag(self, contrast: Contrast) -> str:
        """As contrast-leftMinusRight, with a number if another contrast is spelt the same."""
        a, b = (f"{contrast.dimension} " * n.isdigit() + n for n in (contrast.a, contrast.b))
        stem = "contrast-" + _camel_case(f"{a} minus {b}")
        # Some file systems ignore case.
        others = {t.lower() for t, r in self._records.items() if r.parameters != contrast.fields}
        tags = (f"{stem}{number if number > 1 else ''}" for number in count(1))
        return next(tag for tag in tags if tag.lower() not in others)

    def replaced(self, earlier: Sequence[str], tag: str | None) -> list[str]:
        """What gives way: the label's `earlier` files, less those of other contrasts than `tag`."""
        names = set(earlier)
        for own_tag, record in self._records.items():
            names = names | set(record.outputs) if own_tag == tag else names - set(record.outputs)
        return sorted(names)

    def warn_of_stale(self, entries: Sequence[Entry], tag: str | None) -> None:
        files = {entry.record_file.name: entry.record_file for entry in entries if entry.record}
        for own_tag, record in self._records.items():
            inputs = [was for was in record.inputs if was["name"] in files]
            present = [files[was["name"]] for was in inputs]
            if own_tag != tag and replace(record, inputs=inputs).changed_inputs(present):
                log.warning(
                    "Runs were fitted again after the files of %s were made. Renew them with "
                    "--contrast %s %s.",
                    *(own_tag, record.parameters["A"], record.parameters["B"]),
                )

    def keep(
        self, contrast: Contrast, tag: str, summed: Record, runs: Sequence[Entry], page: str | None
    ) -> None:
        """Claim the contrast's share of what was `summed`, and add a copy of the page."""
        name = f"group_{tag}"
        outputs = [output for output in summed.outputs if f"_{tag}_" in output]
        if page:
            outputs.append(f"{name}_desc-{self._label}_report.html")
            self._tree.write_text(self._folder / outputs[-1], page)
        inputs = fingerprints(entry.record_file for entry in runs)
        record = Record(
            summed.method, self._label, name, contrast.fields, inputs, outputs, complete=True
        )
        self._tree.write_text(self._folder / record_name(name, self._label), record.to_json())
