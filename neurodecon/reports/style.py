"""What all figures share. They avoid pyplot, whose state is global."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from neurodecon.reports.libraries import imported

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WIDTH_INCHES, DPI = 10.5, 100
# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, ORANGE, GREEN, PURPLE, SKY, AMBER = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#E69F00",
)
GREY, INK = "#8a8f98", "#222222"
PALETTE = (BLUE, ORANGE, GREEN, PURPLE, SKY, AMBER, INK, GREY)
DIVERGING, SEQUENTIAL = "RdBu_r", "viridis"


def _blank(height: float, **options: Any) -> "Figure":
    figure: Figure = imported("matplotlib.figure").Figure((WIDTH_INCHES, height), DPI, **options)
    return figure


def new_figure(rows: int, columns: int, height: float, **options: Any) -> tuple["Figure", Any]:
    """A page-wide figure, `height` inches tall, and its 2D array of axes."""
    figure = _blank(height, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def stacked_figure(
    heights: Sequence[float], top: float = 0.4, left: float = 1.0
) -> tuple["Figure", Any]:
    """As `new_figure`, for panels of these heights in inches over one time axis.

    Its margins are fixed, so that such figures line up, and take a third of the time to draw.
    """
    gap, bottom = 0.38, 0.55
    total = top + sum(heights) + gap * (len(heights) - 1) + bottom
    figure = _blank(total)
    margins = {
        "left": left / WIDTH_INCHES,
        "right": 0.895,
        "top": 1 - top / total,
        "bottom": bottom / total,
    }
    spacing = margins | {"hspace": gap / float(np.mean(heights)), "height_ratios": heights}
    axes = figure.subplots(len(heights), 1, squeeze=False, sharex=True, gridspec_kw=spacing)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def set_title(axis: Any, title: str, size: str = "medium") -> None:
    # Given no height, matplotlib measures every tick label to find one.
    axis.set_title(literal(title), loc="left", y=1, fontsize=size)


def label_stack(figure: "Figure", times: np.ndarray, units: str) -> None:
    """For a stack of series that are drawn alike: one legend, and one label each way."""
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="upper right", ncols=3, frameon=False)
    figure.supylabel(units.capitalize(), fontsize="medium")
    figure.axes[-1].set(xlabel="Time (s)", xlim=(times[0], times[-1]))


def literal(text: str) -> str:
    """A user's label, safe from being read as mathematics."""
    return text.replace("$", r"\$")


def symmetric_limit(values: np.ndarray) -> float:
    """A colour limit that outliers do not set, and that sparse values still reach."""
    magnitudes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.percentile(magnitudes, 99.5)) if magnitudes.size else 1.0


def one_line(label: str) -> str:
    return label.replace("\n", " ")


class ColourScale(NamedTuple):
    colours: str
    low: float
    high: float

    def fraction(self, values: np.ndarray) -> np.ndarray:
        return np.clip((values - self.low) / (self.high - self.low), 0, 1)


def colour_scale(values: np.ndarray) -> ColourScale:
    """Limits that outliers do not set, around zero if the values lie well to both sides of it."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return ColourScale(SEQUENTIAL, 0.0, 1.0)
    low, high = map(float, np.percentile(finite, [0.5, 99.5]))
    if high - low <= 1e-6 * abs(high):
        low, high = min(float(finite.min()), 0.0), max(float(finite.max()), 0.0)
    if min(-low, high) > 0.2 * max(-low, high):
        return ColourScale(DIVERGING, -max(-low, high), max(-low, high))
    return ColourScale(SEQUENTIAL, low, high if high > low else 1.0)


def map_panels(
    scales: dict[str, ColourScale],
    aspect: float,
    per_row: int,
    tallest: float,
    footer: float = 0.0,
    wide_first: bool = False,
) -> tuple["Figure", list[Any]]:
    """A bare panel per map, `aspect` times as wide as tall, with its title and its colour bar.

    With `wide_first`, the first has a row to itself, and is wider to match.
    """
    title, bar, cell = 0.4, 0.95, WIDTH_INCHES / per_row  # inches
    height = float(np.clip((cell - bar) / aspect, 0.7, tallest))
    skipped = (per_row - 1) * wide_first
    total = -(-(len(scales) + skipped) // per_row) * (height + title) + 0.1 + footer
    figure = _blank(total)
    figure.suppressComposite = True
    inches = np.array([WIDTH_INCHES, total] * 2)
    axes = []
    for index, (label, scale) in enumerate(scales.items()):
        row, column = divmod(index and index + skipped, per_row)
        left, bottom = column * cell, total - (row + 1) * (height + title)
        width = min(cell - bar, height * aspect) * (1 + skipped * (index == 0))
        axes.append(figure.add_axes(tuple([left, bottom, width, height] / inches)))
        axes[-1].set_axis_off()
        ramp = np.linspace(0, 1, round(DPI * height))[:, None].repeat(13, axis=1)
        right = left + width + 0.08
        corner = round(DPI * right), round(DPI * bottom)
        figure.figimage(ramp, *corner, cmap=scale.colours, origin="lower")
        write = partial(figure.text, transform=figure.dpi_scale_trans)
        for share, anchor in ((0, "bottom"), (0.5, "center"), (1, "top")):
            value = f"{scale.low + share * (scale.high - scale.low):.3g}"
            write(right + 0.18, bottom + share * height, value, va=anchor, size=9)
        write(left, bottom + height + 0.08, literal(one_line(label)))
    return figure, axes
