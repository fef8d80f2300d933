"""The regions that angles are decoded from."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neurodecon.errors import InputError
from neurodecon.io.bids.names import bare_name, parse_name
from neurodecon.io.formats.geometry import Geometry
from neurodecon.io.formats.recordings import read_mask
from neurodecon.io.formats.regions import atlas_files, read_atlas

WHOLE_MASK = "mask"
Rois = dict[str, np.ndarray]  # name to positions


@dataclass(frozen=True)
class RoiChoice:
    roi: Sequence[Path] = ()
    atlas: Path | None = None

    @property
    def files(self) -> list[Path]:
        return [*self.roi, *(atlas_files(self.atlas) if self.atlas else ())]

    def check_names(self, entities: Mapping[str, str]) -> None:
        """A mask of another brain or space would be resampled, and decoded from, regardless."""
        for path in self.files:
            name = parse_name(path)
            for key, flag in (("sub", "--participant-label"), ("space", "--space"), ("hemi", "")):
                own, wanted = name.entities.get(key) if name else None, entities.get(key)
                if own and wanted and own != wanted:
                    raise InputError(
                        f"{path} is for {key}-{own}, and the runs are {key}-{wanted}. Write "
                        f"{{{key}}} in its path{f', or choose runs with {flag}' if flag else ''}."
                    )

    def read(self, geometry: Geometry) -> Rois:
        """Empty if no ROI was asked for."""
        names = _mask_names(self.roi)
        positions = [np.flatnonzero(read_mask(path, geometry)) for path in self.roi]
        if self.atlas:
            regions = read_atlas(self.atlas, geometry)
            names += regions.names
            positions += [np.flatnonzero(regions.labels == i) for i in range(regions.size)]
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"Two ROIs are called {name!r}. Give each once, or rename one.")
        return dict(zip(names, positions, strict=True))


def union(rois: Rois, geometry: Geometry) -> np.ndarray | None:
    if not rois:
        return None
    inside = np.zeros(geometry.size, bool)
    inside[np.concatenate(list(rois.values()))] = True
    return inside


def _mask_names(paths: Sequence[Path]) -> list[str]:
    """The shortest kind of name that tells the masks apart."""

    def label(path: Path) -> str:
        name = parse_name(path)
        entities = name.entities if name else {}
        keys = [key for key in ("label", "roi", "desc") if key in entities]
        return entities[keys[0]] if keys else anonymous(path)

    def anonymous(path: Path) -> str:
        """Without the participant, so that an ROI has one name throughout a study."""
        return re.sub(r"^sub-[A-Za-z0-9]+_", "", bare_name(path))

    for naming in (label, anonymous):
        if len(set(map(naming, paths))) == len(paths):
            return list(map(naming, paths))
    return [f"{path.parent.name}/{bare_name(path)}" for path in paths]
