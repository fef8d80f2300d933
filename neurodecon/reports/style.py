"""What all figures share. They avoid pyplot, whose state is global."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WIDTH_INCHES = 10.5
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


def new_figure(rows: int, columns: int, height: float, **options: Any) -> tuple["Figure", Any]:
    """A page-wide figure, `height` inches tall, and its 2D array of axes."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(WIDTH_INCHES, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(text: str) -> str:
    """A user's label, safe from being read as mathematics."""
    return text.replace("$", r"\$")


def symmetric_limit(values: np.ndarray) -> float:
    """A colour limit that outliers do not set, and that sparse values still reach."""
    magnitudes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.percentile(magnitudes, 99.5)) if magnitudes.size else 1.0
