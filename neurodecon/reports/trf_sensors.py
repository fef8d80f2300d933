"""Figures over sensors whose positions are known: right, front and up, in any unit."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from neurodecon.reports.style import DIVERGING, GREY, literal, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEAD_RADIUS = 0.095  # metres


class Scalp(NamedTuple):
    info: Any  # MNE's
    sphere: tuple[float, float, float, float]


def scalp_layout(names: list[str], positions: np.ndarray, kind: str) -> Scalp | None:
    """The sensors on a head, for MNE to draw; None for implants, or sensors that share a place."""
    centred = positions - positions.mean(axis=0)
    spans_area = np.linalg.matrix_rank(centred[:, :2], tol=1e-3 * np.abs(centred).max()) == 2
    is_apart = len(np.unique(positions, axis=0)) == len(positions)
    if kind not in ("eeg", "mag", "grad") or not (spans_area and is_apart):
        return None
    import mne

    # The sphere that fits them stands in for the head, whatever their frame and unit.
    design = np.column_stack([2 * positions, np.ones(len(positions))])
    fitted, _, rank, _ = np.linalg.lstsq(design, np.square(positions).sum(axis=1), rcond=1e-6)
    if rank == 4:
        places = positions - fitted[:3]
        places /= np.linalg.norm(places, axis=1).mean()
    else:  # a flat layout
        flat = 0.95 * centred[:, :2] / np.hypot(*centred[:, :2].T).max()
        places = np.column_stack([flat, np.sqrt(1 - np.square(flat).sum(axis=1))])
    info = mne.create_info(names, 1.0, "eeg")
    montage = dict(zip(names, _HEAD_RADIUS * places, strict=True))
    info.set_montage(mne.channels.make_dig_montage(montage, coord_frame="head"), verbose="error")
    return Scalp(info, (0.0, 0.0, 0.0, _HEAD_RADIUS))


def butterfly(
    scalp: Scalp, kernels: np.ndarray, lags: np.ndarray, peaks: np.ndarray, units: str
) -> "Figure":
    """`kernels` are (lags, channels), and `peaks` the indices of the lags to mark."""
    import mne

    figure, axes = new_figure(1, 1, 3.8)
    info = mne.create_info(scalp.info.ch_names, 1 / (lags[1] - lags[0]), "eeg")
    info.set_montage(scalp.info.get_montage(), verbose="error")
    mne.EvokedArray(kernels.T, info, lags[0], verbose="error").plot(
        axes=axes[0, 0],
        spatial_colors=True,
        scalings={"eeg": 1.0},
        time_unit="ms",
        sphere=scalp.sphere,
        selectable=False,
        show=False,
        verbose="error",
    )
    for text in list(axes[0, 0].texts):  # a count of averaged epochs, of which there are none
        text.remove()
    for lag in lags[peaks]:
        axes[0, 0].axvline(1000 * lag, color=GREY, linestyle="--", linewidth=0.8)
    axes[0, 0].set(title="", xlabel="Lag (ms)", ylabel=units)
    return figure


def sensor_maps(
    scalp: Scalp | None, positions: np.ndarray, panels: dict[str, tuple[np.ndarray, str]]
) -> "Figure":
    """A map per title, from values and their units. Without a scalp, each sensor is a dot."""
    columns = len(panels) if len(panels) <= 5 else 4
    rows = -(-len(panels) // columns)
    figure, axes = new_figure(rows, columns, 3.2 * rows)
    for axis, (title, (values, units)) in zip(axes.flat, panels.items(), strict=False):
        limit = np.abs(values).max() or 1.0
        if scalp is None:
            colours = {"cmap": DIVERGING, "vmin": -limit, "vmax": limit}
            drawn = axis.scatter(*positions.T[:2], 45, values, edgecolors="k", lw=0.4, **colours)
            axis.set_aspect("equal", "datalim")
        else:
            from mne.viz import plot_topomap

            drawn, _ = plot_topomap(
                values,
                scalp.info,
                sphere=scalp.sphere,
                cmap=DIVERGING,
                vlim=(-limit, limit),
                axes=axis,
                show=False,
            )
        axis.set_title(literal(title), fontsize="medium")
        bar = figure.colorbar(drawn, ax=axis, location="bottom", shrink=0.6, label=units)
        bar.set_ticks([-limit, limit], labels=[f"{-limit:.2g}", f"{limit:.2g}"])
    for axis in axes.flat:
        axis.set_axis_off()
    return figure
