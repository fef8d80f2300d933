"""The forward model that turns activity into BOLD."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from neurodecon.errors import InputError

_BAND_ROWS = 32


def echo_times_in_seconds(echo_times: Sequence[float]) -> np.ndarray:
    """Accept echo times that are all in milliseconds or all in seconds."""
    values = np.atleast_1d(np.asarray(echo_times, dtype=float))
    shown = " ".join(f"{value:g}" for value in values)
    if not (np.isfinite(values).all() and (values > 0).all() and (values < 1000).all()):
        raise InputError(f"Echo times must be positive, in ms or s; got {shown}.")
    if (values < 1).any() and (values >= 1).any():
        raise InputError(f"Echo times {shown} mix seconds and milliseconds; use one unit.")
    if np.unique(values).size < values.size:
        raise InputError(f"Echo times {shown} hold a duplicate; each echo needs its own.")
    return np.round(values / 1000 if (values >= 1).all() else values, 12)


class Design:
    """BOLD = H x for one HRF, with echoes stacked along the rows.

    Solvers work on x with the sign of the activity, so echo k has the gain TE_k / TE_1. In the
    block model x is the innovation. `sign` turns x into the published `coef_`, which for
    multi-echo data has the sign of the R2* change. With `scans`, the rows of all other scans
    are zero.
    """

    def __init__(
        self,
        hrf: np.ndarray,
        n_scans: int,
        echo_times: Sequence[float] | None = None,
        block: bool = False,
        scans: np.ndarray | None = None,
    ) -> None:
        self.hrf = np.asarray(hrf, dtype=float)[:n_scans]
        if not self.hrf.any():
            raise InputError(f"The HRF is zero over the run's {n_scans} scans.")
        self.n_scans = n_scans
        self.block = block
        self._scans = scans
        times = np.ones(1) if echo_times is None else echo_times_in_seconds(echo_times)
        self.echo_gains = times / times.min()
        self.n_rows = n_scans * times.size
        self.sign = -1.0 if times.size > 1 else 1.0
        # Height of the response to a unit step, which the block model scales to 1.
        self.step_height = float(np.abs(np.cumsum(self.hrf)).max()) if block else 1.0
        # Two scans further apart than this have responses that do not overlap.
        self.reach = self.hrf.size - 1

    def __reduce__(self) -> tuple[object, ...]:
        # The cached matrices are large and cheap to build again.
        return Design, (self.hrf, self.n_scans, tuple(self.echo_gains), self.block, self._scans)

    def at_scans(self, scans: np.ndarray) -> "Design":
        return Design(self.hrf, self.n_scans, tuple(self.echo_gains), self.block, scans)

    @cached_property
    def kept(self) -> np.ndarray:
        """True for the scans that count."""
        kept = np.zeros(self.n_scans, bool)
        kept[slice(None) if self._scans is None else self._scans] = True
        return kept

    @property
    def n_kept(self) -> int:
        return int(np.count_nonzero(self.kept))

    @property
    def n_kept_rows(self) -> int:
        return self.n_kept * self.echo_gains.size

    @cached_property
    def row_mask(self) -> np.ndarray:
        """1 for the rows that count, and 0 for the others."""
        return np.tile(self.kept.astype(float), self.echo_gains.size)

    @cached_property
    def _toeplitz(self) -> np.ndarray:
        padded = np.zeros(2 * self.n_scans - 1)
        padded[self.n_scans - 1 : self.n_scans + self.reach] = self.hrf
        return sliding_window_view(padded, self.n_scans)[:, ::-1]

    @cached_property
    def convolution(self) -> np.ndarray:
        """The (scans, scans) Toeplitz matrix of the HRF. Do not write to it."""
        return self._toeplitz if self._scans is None else self._toeplitz * self.kept[:, None]

    def matrix(self) -> np.ndarray:
        """The dense (rows, scans) matrix H."""
        return self.predict(np.eye(self.n_scans))

    @cached_property
    def activity_gram(self) -> np.ndarray:
        """HᵀH of the spike model, (scans, scans), zero beyond `reach` of the diagonal."""
        gram = self._filter(self.convolution, transpose=True)
        return gram * (self.echo_gains @ self.echo_gains)

    @cached_property
    def gram(self) -> np.ndarray:
        """HᵀH, (scans, scans)."""
        if not self.block:
            return self.activity_gram
        return self._sum_later(self._sum_later(self.activity_gram).T)

    def activity(self, x: np.ndarray) -> np.ndarray:
        """The activity that x, (scans, series), stands for."""
        return np.cumsum(x, axis=0) / self.step_height if self.block else x

    def respond(self, activity: np.ndarray) -> np.ndarray:
        """The first echo's BOLD, (scans, series), for an activity."""
        return self._filter(activity, transpose=False)

    def respond_at_all_scans(self, activity: np.ndarray) -> np.ndarray:
        """As `respond`, also at the scans that do not count."""
        return _banded_product(self._toeplitz, self.reach, 0, activity)

    def predict(self, x: np.ndarray) -> np.ndarray:
        """H x, (rows, series)."""
        response = self.respond(self.activity(x))
        return np.concatenate([gain * response for gain in self.echo_gains])

    def combine_echoes(self, data: np.ndarray) -> np.ndarray:
        """Σ_k gain_k y_k, (scans, series), for data of shape (rows, series)."""
        if self.echo_gains.size == 1:
            return data
        return np.tensordot(self.echo_gains, data.reshape(-1, self.n_scans, data.shape[1]), 1)

    def correlate_activity(self, data: np.ndarray) -> np.ndarray:
        """Hᵀy of the spike model, (scans, series)."""
        return self._filter(self.combine_echoes(data), transpose=True)

    def correlate(self, data: np.ndarray) -> np.ndarray:
        """Hᵀy, (scans, series)."""
        correlation = self.correlate_activity(data)
        return self._sum_later(correlation) if self.block else correlation

    def apply_gram(self, x: np.ndarray) -> np.ndarray:
        """HᵀH x, (scans, series)."""
        product = _banded_product(self.activity_gram, self.reach, self.reach, self.activity(x))
        return self._sum_later(product) if self.block else product

    def last_echo(self, data: np.ndarray) -> np.ndarray:
        start = int(np.argmax(self.echo_gains)) * self.n_scans
        return data[start : start + self.n_scans]

    def kept_last_echo(self, data: np.ndarray) -> np.ndarray:
        """The rows in which the noise is measured."""
        values = self.last_echo(data)
        return values if self._scans is None else values[self.kept]

    def _sum_later(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(np.cumsum(values[::-1], axis=0)[::-1]) / self.step_height

    def _filter(self, values: np.ndarray, transpose: bool) -> np.ndarray:
        if transpose:
            return _banded_product(self.convolution.T, 0, self.reach, values)
        return _banded_product(self.convolution, self.reach, 0, values)


def _banded_product(matrix: np.ndarray, below: int, above: int, values: np.ndarray) -> np.ndarray:
    """matrix @ values, one strip of the band at a time."""
    if not values.flags.forc and values.strides[-1] != values.itemsize:
        values = np.ascontiguousarray(values)  # BLAS needs one axis to be contiguous
    result = np.empty(values.shape)
    for start in range(0, len(matrix), _BAND_ROWS):
        rows = slice(start, start + _BAND_ROWS)
        band = slice(max(0, start - below), start + _BAND_ROWS + above)
        np.matmul(np.ascontiguousarray(matrix[rows, band]), values[band], out=result[rows])
    return result


def cached_design(
    hrf: np.ndarray,
    n_scans: int,
    echo_times: Sequence[float] | None = None,
    block: bool = False,
    scans: np.ndarray | None = None,
) -> Design:
    """A `Design` that chunks and threads share, with the matrices it has already built.

    `scans` are those that count, as indices or as one boolean per scan.
    """
    echoes = None if echo_times is None else tuple(echo_times)
    indices = tuple(np.arange(n_scans)[slice(None) if scans is None else scans].tolist())
    subset = indices if len(indices) < n_scans else None
    return _cached_design(tuple(hrf), n_scans, echoes, block, subset)


@lru_cache(maxsize=4)
def _cached_design(
    hrf: tuple[float, ...],
    n_scans: int,
    echo_times: tuple[float, ...] | None,
    block: bool,
    scans: tuple[int, ...] | None,
) -> Design:
    subset = None if scans is None else np.array(scans)
    return Design(np.array(hrf), n_scans, echo_times, block, subset)
