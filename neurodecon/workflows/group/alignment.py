"""Bring runs onto one axis of time. Logged onsets and TRs differ, and so do the runs' times."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from neurodecon.io.formats.regions import as_cell

NO_TIME = "n/a"
_SAME_TIME = 0.1  # steps
_STEP_OF_LONE_TIMES = 1.0  # seconds


def _distances(times: np.ndarray, axis: np.ndarray) -> np.ndarray:
    return np.abs(times[:, None] - axis).min(axis=1)


@dataclass(frozen=True)
class CommonAxis:
    times: np.ndarray
    tolerance: float  # nearer times count as the same

    @classmethod
    def of(cls, axes: Sequence[np.ndarray]) -> "CommonAxis":
        """The times of the run that agrees best with the others, and theirs beyond its ends."""
        counts = Counter(tuple(np.unique(axis)) for axis in axes if axis.size)
        distinct = list(map(np.array, counts))
        steps = [np.median(np.diff(axis)) for axis in distinct if axis.size > 1]
        step = min(steps, default=_STEP_OF_LONE_TIMES)

        def disagreement(axis: np.ndarray) -> float:
            gaps = [np.minimum(_distances(own, axis), _SAME_TIME * step).sum() for own in distinct]
            return float(np.dot(gaps, list(counts.values())))

        times, *others = sorted(distinct, key=disagreement) or [np.zeros(0)]
        for own in others:
            margin = (1 - 2 * _SAME_TIME) * step
            times = np.union1d(times, own[(own < times[0] - margin) | (own > times[-1] + margin)])
        return cls(times, _SAME_TIME * step)

    def _shares(self, own: np.ndarray) -> list[tuple[int, float, float]]:
        """Which of the rising `own` times goes into which common one, and with what weight."""
        shares = []
        for time in self.times if own.size else ():
            nearest, after = int(np.abs(own - time).argmin()), int(np.searchsorted(own, time))
            if abs(own[nearest] - time) <= self.tolerance:
                shares.append((nearest, time, 1.0))
            elif 0 < after < own.size:
                weight = (time - own[after - 1]) / (own[after] - own[after - 1])
                shares += [(after - 1, time, 1 - weight), (after, time, weight)]
        return shares

    def interpolates(self, own: np.ndarray) -> bool:
        return any(weight < 1 for *_, weight in self._shares(np.unique(own)))

    def applied(self, table: pd.DataFrame, level: str) -> pd.DataFrame:
        """The table with the common times, as text, in that level of its index."""
        labels = sorted(set(table.index.unique(level)) - {NO_TIME}, key=float)
        shares = [(labels[i], as_cell(t), w) for i, t, w in self._shares(np.array(labels, float))]
        if shares == [(label, label, 1) for label in labels]:
            return table
        moves = pd.DataFrame([(NO_TIME, NO_TIME, 1.0), *shares], columns=[level, "_to", "_weight"])
        rows = table.reset_index().merge(moves, on=level)
        rows[level] = rows["_to"]
        keys, values = [rows[name] for name in table.index.names], rows[table.columns]
        sums = values.mul(rows["_weight"], axis=0).groupby(keys, sort=False).sum()
        return sums.mask(values.isna().groupby(keys, sort=False).any())
