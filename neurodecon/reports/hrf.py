"""Figures of fitted HRFs."""

from typing import TYPE_CHECKING

import numpy as np

from neurodecon.reports.style import (
    BLUE,
    DIVERGING,
    GREY,
    PALETTE,
    fixed_figure,
    literal,
    new_figure,
    set_title,
    symmetric_limit,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 5000
_HALF_BAND = 1.645  # standard errors


def curves(
    times: np.ndarray,
    canonical: np.ndarray,
    fitted: np.ndarray,
    examples: dict[str, tuple[np.ndarray, np.ndarray]],
    peaks: np.ndarray,
    noun: str,
) -> "Figure":
    """The spread of (times, series) curves, a few with their errors, and the times to peak."""
    figure, axes = fixed_figure([2.5], 3, left=0.85)
    spread, named, histogram = axes[0]
    low, median, high = np.percentile(fitted, [10, 50, 90], axis=1)
    spread.fill_between(times, low, high, color=BLUE, alpha=0.25, linewidth=0, label="10 to 90%")
    spread.plot(times, median, color=BLUE, label="Median")
    for colour, (name, (curve, error)) in zip(PALETTE, examples.items(), strict=False):
        low, high = curve - _HALF_BAND * error, curve + _HALF_BAND * error
        named.fill_between(times, low, high, color=colour, alpha=0.2, linewidth=0)
        named.plot(times, curve, color=colour, label=literal(name[:24]))
    for axis, title in ((spread, f"All responsive {noun}"), (named, "Examples, with 90% bands")):
        axis.plot(times, canonical, "--", color="#222222", linewidth=1, label="Canonical")
        axis.axhline(0, color=GREY, linewidth=0.5)
        axis.set(xlabel="Time after the event (s)", ylabel="Response (peak = 1)", xlim=(0, 32))
        set_title(axis, title, "large")
        axis.legend(frameon=False, fontsize="small", loc="upper right")
    edges = np.arange(min(np.floor(peaks.min()), 3), max(peaks.max(), 7) + 0.5, 0.25)
    histogram.stairs(*np.histogram(peaks, edges), fill=True, color=BLUE)
    histogram.axvline(times[canonical.argmax()], linestyle="--", color="#222222", linewidth=1)
    histogram.set(xlabel="Time to peak (s)", ylabel=noun.capitalize())
    return figure


def held_out(
    canonical: np.ndarray, fitted: np.ndarray, responsive: np.ndarray, noun: str
) -> "Figure":
    figure, axes = fixed_figure([3.1], 2, top=0.2, between=1.0)
    scatter, histogram = axes[0]
    for members, colour, label in (
        (~responsive, GREY, "No response"),
        (responsive, BLUE, "Own HRF"),
    ):
        shown = np.flatnonzero(members)[:: 1 + members.sum() // _MOST_POINTS]
        size = 3 if members.size > 100 else 8
        scatter.plot(
            canonical[shown], fitted[shown], ".", color=colour, markersize=size, label=label
        )
    scatter.axline((0, 0), slope=1, color="#222222", linewidth=0.8)
    scatter.set(xlabel="Held-out R², canonical HRF", ylabel="Held-out R², fitted HRF")
    scatter.legend(frameon=False, loc="upper left")
    histogram.stairs(*np.histogram((fitted - canonical)[responsive], 30), fill=True, color=BLUE)
    histogram.axvline(0, color="#222222", linewidth=0.8)
    histogram.set(xlabel="Gain in held-out R²", ylabel=f"Responsive {noun}")
    return figure


def single_trials(
    betas: np.ndarray, repeatability: np.ndarray | None, responsive: np.ndarray, noun: str
) -> "Figure":
    """(trials, series) betas of some series, and how well those of all series repeat."""
    figure, axes = new_figure(1, 1 if repeatability is None else 2, 3.4)
    limit = symmetric_limit(betas)
    image = axes[0, 0].imshow(
        betas.T,
        aspect="auto",
        cmap=DIVERGING,
        vmin=-limit,
        vmax=limit,
        interpolation="nearest",
        extent=(0.5, len(betas) + 0.5, betas.shape[1] + 0.5, 0.5),
    )
    axes[0, 0].locator_params(integer=True, min_n_ticks=1)
    axes[0, 0].set(xlabel="Trial, run after run", ylabel=f"The best fitted {noun}")
    figure.colorbar(image, ax=axes[0, 0], label="Beta")
    if repeatability is not None:
        histogram, edges = axes[0, 1], np.histogram_bin_edges(repeatability, 40)
        for members, colour, label in (
            (~responsive, GREY, "No mean response"),
            (responsive, BLUE, "Responsive"),
        ):
            if members.any():
                shares = np.histogram(repeatability[members], edges)[0] / members.sum()
                histogram.stairs(shares, edges, color=colour, fill=True, alpha=0.6, label=label)
        histogram.axvline(0, color="#222222", linewidth=0.8)
        histogram.set(xlabel="Correlation of two trials of a condition", ylabel=f"Share of {noun}")
        histogram.legend(frameon=False)
    return figure


def factors(
    times: np.ndarray,
    latents: np.ndarray,
    timescales: np.ndarray,
    loadings: np.ndarray,
    trace: np.ndarray,
) -> "Figure":
    figure, axes = new_figure(1, 3, 2.8 + 0.25 * timescales.size, width_ratios=(3, 1.3, 1.5))
    courses, weights, progress = axes[0]
    levels = -6.0 * np.arange(timescales.size)
    courses.plot(times, latents + levels, color=BLUE, linewidth=0.8)
    courses.set_yticks(levels, [f"{n}: {tau:.1f} s" for n, tau in enumerate(timescales, 1)])
    courses.set(xlabel="Time (s)", ylabel="Latent and its timescale", xlim=(times[0], times[-1]))
    limit = symmetric_limit(loadings)
    image = weights.imshow(
        loadings,
        aspect="auto",
        cmap=DIVERGING,
        vmin=-limit,
        vmax=limit,
        interpolation="nearest",
        extent=(0.5, timescales.size + 0.5, len(loadings) + 0.5, 0.5),
    )
    weights.locator_params(integer=True, min_n_ticks=1)
    weights.set(xlabel="Latent", ylabel="Region")
    figure.colorbar(image, ax=weights, label="Loading")
    progress.plot(np.arange(1, trace.size + 1), trace[-1:] - trace, color=BLUE)
    progress.set_yscale("symlog", linthresh=1)
    progress.set(xlabel="Iteration", ylabel="Log-likelihood still to gain", ylim=(0, None))
    return figure
