"""Adaptive deconvolution of a chunk of series, alone or among their neighbours.

docs/adaptive.md derives the method. Inside, arrays are float32 (series, scans) of unit variance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from neurodecon.hrf.design import Design
from neurodecon.memory import turned
from neurodecon.parallel import blocks
from neurodecon.solvers.adaptive.alignment import central_hrf, delayed
from neurodecon.solvers.adaptive.assembly import Assembly
from neurodecon.solvers.adaptive.block import Block
from neurodecon.solvers.adaptive.chains import affordable_chains, event_reach, pool
from neurodecon.solvers.adaptive.model import AdaptiveSettings, Model, baseline_only, build_model
from neurodecon.solvers.adaptive.parcels import find_parcels
from neurodecon.solvers.adaptive.shared import Shared, find_shared
from neurodecon.solvers.adaptive.space import Space

_PIECE_VALUES = 160_000  # a piece's arrays then stay in the cache


class AdaptiveSolution(NamedTuple):
    """In the data's units. Five arrays are (scans, series), and four (series,)."""

    activity: np.ndarray
    uncertainty: np.ndarray
    events: np.ndarray
    noise: np.ndarray  # its standard deviation, at the last echo
    autocorrelation: np.ndarray
    sparsity: np.ndarray
    score: np.ndarray  # of the series' own chains
    surprise: np.ndarray  # -log p at the events; times the number of series, p holds for them all
    s0: np.ndarray  # without rows if there is one echo


@dataclass
class Neighbourhood:
    """(rows, series) data at (series, dimensions) coordinates: a chunk, and then its rim."""

    data: np.ndarray
    coordinates: np.ndarray
    radius: float
    n_inside: int  # of the chunk's series, the others having no neighbours
    hrf: np.ndarray  # that of the parcels
    lags: np.ndarray | None = None  # in scans, of each series' own HRF behind it
    _found: tuple[Block, Shared] | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls,
        space: Space,
        read: Callable[[np.ndarray], np.ndarray],
        hrfs: Sequence[np.ndarray],
        chunk: slice,
        data: np.ndarray,
        assignment: np.ndarray | None = None,
    ) -> "Neighbourhood | None":
        """Around a chunk's `data`, with `read` giving series by their position in the order.

        `assignment` gives the HRF of each position, if there are several.
        """
        series = space.with_rim(chunk)
        if not series.size:
            return None
        n_inside = min(chunk.stop, space.n_placed) - chunk.start
        rim = [read(series[n_inside:])] if series.size > n_inside else []
        whole = np.ascontiguousarray(np.hstack([data[:, :n_inside], *rim]))
        hrf, lags = (hrfs[0], None) if assignment is None else central_hrf(hrfs, assignment[series])
        return cls(whole, space.coordinates[series], space.radius, n_inside, hrf, lags)

    def analysed(
        self, tr: float, nuisance: np.ndarray, gains: np.ndarray, settings: AdaptiveSettings
    ) -> tuple[Block, Shared]:
        """The series, and what the chunk's share. That is found once, whichever HRFs they have."""
        if self._found is None:
            model, inside = build_model(self.hrf, tr, nuisance), np.arange(self.n_inside)
            block = Block(model, self.data, gains, self.coordinates)
            modes = block.modes if self.lags is None else delayed(model, block.modes, -self.lags)
            parcels = find_parcels(model.gaussian, modes, self.coordinates, self.radius)
            shared = find_shared(model, modes, parcels, inside, settings)
            if self.lags is not None:
                taken = delayed(model, modes[inside] - shared.remainder, self.lags[inside])
                shared = shared._replace(remainder=block.modes[inside] - taken)
            self._found, self.data = (block, shared), np.empty((0, 0))
        return self._found


def _rows_of(values: Any, rows: slice | np.ndarray) -> Any:
    if isinstance(values, Shared):
        per_parcel = values.own_priors
        return Shared._make(x if x is per_parcel else _rows_of(x, rows) for x in values)
    if isinstance(values, tuple):
        return type(values)(*(_rows_of(part, rows) for part in values))
    return None if values is None else values[rows]


def _solve_piece(
    model: Model,
    modes: np.ndarray,
    shared: Shared | None,
    settings: AdaptiveSettings,
    threshold: float,
    most_chains: int,
) -> tuple[np.ndarray, ...]:
    found = Assembly(model, modes, shared, settings, most_chains)
    activity, (events, surprise) = found.activity, found.events(threshold)
    if settings.positive:
        activity, events = np.maximum(activity, 0), np.maximum(events, 0)
    if settings.debias:
        activity = np.where(pool(events != 0, event_reach(model.tr)) > 0, events, activity)
    return activity, found.uncertainty(), events, *found.maps(), found.own.chains.score, surprise


def _solve(
    model: Model,
    block: Block,
    shared: Shared | None,
    rows: np.ndarray,
    gains: np.ndarray,
    settings: AdaptiveSettings,
    threshold: float,
    most_chains: int,
) -> AdaptiveSolution:
    if shared is not None and rows.size < len(shared.remainder):
        shared = _rows_of(shared, rows)
    pieces = [
        _solve_piece(
            model, block.modes[rows[part]], _rows_of(shared, part), settings, threshold, most_chains
        )
        for part in blocks(rows.size, max(16, _PIECE_VALUES // len(model.nuisance)))
    ]
    activity, uncertainty, events, noise, autocorrelation, sparsity, score, surprise = (
        turned(np.concatenate(values)) for values in zip(*pieces, strict=True)
    )
    del pieces  # before the results double in size
    scale = block.scale[rows]
    varies = scale > 0
    return AdaptiveSolution(
        activity * scale,
        uncertainty * scale,
        events * scale,
        np.hypot(noise[0] * scale * gains.max(), block.apart[rows]) * varies,
        autocorrelation[0] * varies,
        sparsity[0] * varies,
        score[0] * varies,
        np.multiply(surprise, varies, out=surprise),
        block.s0[rows].T * scale,
    )


def deconvolve(
    design: Design,
    tr: float,
    data: np.ndarray,
    settings: AdaptiveSettings,
    threshold: float,
    nuisance: np.ndarray | None = None,
    around: Neighbourhood | None = None,
    places: np.ndarray | None = None,
    n_in_run: int = 1,
) -> AdaptiveSolution:
    """Solve (rows, series), each by itself unless it lies in `around`.

    `places` are the series' rising indices in their chunk; by default they are all of it. A series
    keeps its chains' events if their score passes `threshold`; see `score_threshold`.
    `nuisance`, orthonormal (scans, k), spans the baseline and whatever else is fitted along with
    the activity. It is the baseline alone by default. Series that lie in its span get zeros.
    The more series there are in the run, the fewer chains each gets.
    """
    basis = baseline_only(design.n_scans) if nuisance is None else nuisance
    model, gains = build_model(design.hrf, tr, basis), design.echo_gains
    places = np.arange(data.shape[1]) if places is None else places
    inside = places[places < (around.n_inside if around else 0)]
    groups: list[tuple[Block, Shared | None, np.ndarray]] = []
    if around and inside.size:
        groups.append((*around.analysed(tr, basis, gains, settings), inside))
    if inside.size < places.size:
        alone = data[:, inside.size :]
        groups.append((Block(model, alone, gains), None, np.arange(alone.shape[1])))
    most_chains = affordable_chains(n_in_run, design.n_scans)
    found = [_solve(model, *group, gains, settings, threshold, most_chains) for group in groups]
    if len(found) == 1:
        return found[0]
    return AdaptiveSolution(*(np.concatenate(x, axis=-1) for x in zip(*found, strict=True)))
