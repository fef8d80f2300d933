"""What all figures share. They avoid pyplot, whose state is global."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from neurodecon.reports.libraries import imported
from neurodecon.reports.page import shown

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
    figure.suppressComposite = True  # or what `paint` adds would first be joined into one image
    return figure


def _panels(figure: "Figure", rows: int, columns: int, **options: Any) -> tuple["Figure", Any]:
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def new_figure(rows: int, columns: int, height: float, **options: Any) -> tuple["Figure", Any]:
    """A page-wide figure, `height` inches tall, and its 2D array of axes."""
    return _panels(_blank(height, layout="constrained"), rows, columns, **options)


def fixed_figure(
    heights: Sequence[float],
    columns: int = 1,
    *,
    top: float = 0.4,
    left: float = 1.0,
    right: float = 0.2,
    between: float = 0.85,
    **options: Any,
) -> tuple["Figure", Any]:
    """As `new_figure`, for rows of these heights and with these margins, all in inches.

    Nothing has to be measured, so it takes a third of the time to draw.
    """
    gap, bottom = 0.38, 0.55
    total = top + sum(heights) + gap * (len(heights) - 1) + bottom
    width = (WIDTH_INCHES - left - right - between * (columns - 1)) / columns
    spacing = {
        "left": left / WIDTH_INCHES,
        "right": 1 - right / WIDTH_INCHES,
        "top": 1 - top / total,
        "bottom": bottom / total,
        "wspace": between / width,
        "hspace": gap / float(np.mean(heights)),
        "height_ratios": heights,
    }
    return _panels(_blank(total), len(heights), columns, gridspec_kw=spacing, **options)


def stacked_figure(
    heights: Sequence[float], top: float = 0.4, left: float = 1.0
) -> tuple["Figure", Any]:
    """Panels over one time axis. Such figures line up with each other."""
    figure, axes = fixed_figure(heights, top=top, left=left, right=1.1, sharex=True)
    for axis in axes[:-1, 0]:
        axis.xaxis.set_visible(False)  # ticks are the slowest part of a figure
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


class Place(NamedTuple):
    """A rectangle, in inches from the figure's lower left corner."""

    left: float
    bottom: float
    width: float
    height: float


def coloured(colours: str, fractions: np.ndarray) -> np.ndarray:
    """Red, green, blue and opacity, as bytes along a new last axis."""
    return imported("matplotlib").colormaps[colours](fractions, bytes=True)


def paint(figure: "Figure", pixels: np.ndarray, place: Place) -> None:
    """Stretch an image of bytes over a place, its first row at the top. It needs no axes."""
    left, bottom, width, height = (max(round(DPI * inches), 0) for inches in place)
    for axis, count in enumerate((max(height, 1), max(width, 1))):
        nearest = (2 * np.arange(count) + 1) * pixels.shape[axis] // (2 * count)
        pixels = pixels.take(nearest, axis)
    figure.figimage(pixels, left, bottom, origin="upper")


def write(figure: "Figure", x: float, y: float, text: str, **style: Any) -> None:
    """At inches from the lower left corner."""
    figure.text(x, y, text, transform=figure.dpi_scale_trans, **style)


def colour_bar(figure: "Figure", scale: ColourScale, beside: Place, digits: int = 3) -> None:
    left, bottom, height = beside.left + beside.width + 0.08, beside.bottom, beside.height
    ramp = coloured(scale.colours, np.linspace(1, 0, round(DPI * height))[:, None])
    paint(figure, ramp, Place(left, bottom, 0.13, height))
    for share, anchor in ((0, "bottom"), (0.5, "center"), (1, "top")):
        value = shown(scale.low + share * (scale.high - scale.low), digits)
        write(figure, left + 0.18, bottom + share * height, value, va=anchor, size=9)


def label_colours(axis: Any, scale: ColourScale, units: str) -> None:
    """A colour bar with its units, for an axis with a fixed margin of 1.1 inches to its right."""
    figure = axis.figure
    place = Place(*(inches / DPI for inches in axis.bbox.bounds))
    colour_bar(figure, scale, place, 2)
    middle = place.bottom + place.height / 2
    write(figure, WIDTH_INCHES - 0.2, middle, units, rotation=90, ha="center", va="center")


def map_panels(
    scales: dict[str, ColourScale],
    aspect: float,
    per_row: int,
    tallest: float,
    footer: float = 0.0,
    wide_first: bool = False,
) -> tuple["Figure", list[Place]]:
    """A place per map, `aspect` times as wide as tall, with its title and its colour bar.

    With `wide_first`, the first has a row to itself, and is wider to match.
    """
    title, bar, cell = 0.4, 0.95, WIDTH_INCHES / per_row  # inches
    height = float(np.clip((cell - bar) / aspect, 0.7, tallest))
    skipped = (per_row - 1) * wide_first
    total = -(-(len(scales) + skipped) // per_row) * (height + title) + 0.1 + footer
    figure = _blank(total)
    places = []
    for index, (label, scale) in enumerate(scales.items()):
        row, column = divmod(index and index + skipped, per_row)
        left, bottom = column * cell, total - (row + 1) * (height + title)
        width = min(cell - bar, height * aspect) * (1 + skipped * (index == 0))
        places.append(Place(left, bottom, width, height))
        colour_bar(figure, scale, places[-1])
        write(figure, left, bottom + height + 0.08, literal(one_line(label)))
    return figure, places
