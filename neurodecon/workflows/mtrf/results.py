"""The tables, the summary and the report of a response model."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from neurodecon.engine.job import Context
from neurodecon.errors import InputError
from neurodecon.io.formats.geometry import Timing
from neurodecon.io.signals.sampled import Signal
from neurodecon.reports import trf as figures
from neurodecon.reports.page import Report
from neurodecon.workflows.mtrf.model import Fit, Model, Scores

log = logging.getLogger(__name__)

_LISTED = 12


@dataclass(frozen=True)
class Labels:
    features: list[str]
    channels: list[str]
    lags: np.ndarray  # seconds
    timings: list[Timing]
    trials: list[str]
    units: str

    def outputs(self, model: Model) -> list[str]:
        return self.features if model.backward else self.channels


def table_outputs(model: Model) -> list[str]:
    optional = ["trf_patterns"] * model.backward + ["trf_predicted"] * model.save_predictions
    return ["trf_weights", "trf_scores", *optional]


def check_names(name: str, model: Model, features: Sequence[str], channels: Sequence[str]) -> None:
    """Refuse names that the output tables need for their own columns."""
    taken = {"feature", "lag"} & set(channels)
    if model.save_predictions:
        taken |= {"trial", "time"} & set(features if model.backward else channels)
    if taken:
        raise InputError(
            f"{name} has a column named {min(taken)!r}, as the output tables do. Rename it, or "
            "leave it out with --channels or --features."
        )


def decoder_units(labels: Labels) -> str:
    return f"units of the feature per {labels.units}"


def describe(context: Context, model: Model, labels: Labels, scores: Scores, n_series: int) -> None:
    """Fill in the sidecars and the summary, and warn of a choice at the edge of the grid."""
    folds, step = scores.folds, labels.timings[0].step
    scored = ~np.isnan(scores.r)
    if not scored.any():
        kind = "stimulus feature" if model.backward else "channel"
        raise InputError(f"{context.name}: every {kind} is constant, so there is nothing to fit.")
    if message := scores.penalties.edge_warning(scores.choice[scored]):
        log.warning("%s: %s", context.name, message)
    context.writer.bold_units = labels.units
    context.writer.metadata |= {
        "SamplingFrequency": round(1 / step, 9),
        "Features": labels.features,
        "Lags": labels.lags.round(9),
        "Trials": labels.trials,
        "Folds": len(folds.members),
        "FoldsAre": "trials" if folds.by_trial else "blocks",
        "FoldGap": folds.gap * step,
        "AlphaGrid": sorted({candidate.alpha for candidate in scores.penalties.candidates}),
    } | ({"GroupPenalties": model.group_factors()} if model.group_penalty else {})
    context.summary |= {
        "n_series": n_series,
        "n_features": len(labels.features),
        "n_lags": labels.lags.size,
        "n_trials": len(labels.trials),
        "n_folds": len(folds.members),
        "median_r": float(np.nanmedian(scores.r)),
        "best_r": float(np.nanmax(scores.r)),
        "median_alpha": float(np.median(scores.penalties.values(scores.choice)[0])),
        "n_significant": int((scores.p <= 0.05).sum()) if model.n_permutations else None,
    }


def write_tables(
    context: Context, model: Model, labels: Labels, fit: Fit, with_kernels: bool = True
) -> None:
    writer, scores, outputs = context.writer, fit.scores, labels.outputs(model)

    def kernel_table(kernels: np.ndarray) -> dict[str, object]:
        return {
            "feature": [name for name in labels.features for _ in labels.lags],
            "lag": np.tile(labels.lags, len(labels.features)),
        } | dict(zip(labels.channels, kernels.reshape(-1, kernels.shape[2]).T, strict=True))

    if with_kernels:
        fields: dict = {"Units": decoder_units(labels)} if model.backward else {}
        if fit.intercept is not None:
            fields["Intercepts"] = dict(zip(outputs, fit.intercept, strict=True))
        writer.table("trf_weights", kernel_table(fit.kernels), **fields)
        if fit.patterns is not None:
            writer.table("trf_patterns", kernel_table(fit.patterns))

    alpha, l1_ratio, rows = scores.penalties.values(scores.choice)
    combinations = model.group_factors()
    columns = {"channel": outputs, "r": scores.r, "alpha": alpha, "l1_ratio": l1_ratio}
    columns |= {"p": scores.p, "p_uncorrected": scores.p_uncorrected}
    columns["converged"] = ["true" if done else "false" for done in scores.converged]
    columns |= {
        f"penalty_{key}": [combinations[row][key] for row in rows] for key in combinations[0]
    }
    writer.table("trf_scores", columns)

    if model.save_predictions:
        pieces, values = zip(*fit.predictions, strict=True)
        index = {
            "trial": np.concatenate([np.full(piece.size, piece.trial + 1) for piece in pieces]),
            "time": np.concatenate(
                [labels.timings[p.trial].times[p.start : p.stop] for p in pieces]
            ),
        }
        predicted = dict(zip(outputs, np.concatenate(values).T, strict=True))
        fields = {"Units": "those of each feature"} if model.backward else {}
        writer.table("trf_predicted", index | predicted, **fields)


def describe_method(model: Model, labels: Labels, scores: Scores) -> str:
    folds, ratios = scores.folds, set(model.l1_ratio)
    kind = (
        {0.0: "ridge regression", 1.0: "the LASSO"}.get(min(ratios)) if len(ratios) == 1 else None
    )
    parts = "whole trials" if folds.by_trial else "contiguous blocks"
    parts += f" {folds.gap * labels.timings[0].step:.3g} s apart" if folds.gap else ""
    text = (
        f"A {model.direction} model related {len(labels.features)} stimulus "
        f"feature{'s' * (len(labels.features) > 1)} to the response at lags of "
        f"{labels.lags[0]:.4g} to {labels.lags[-1]:.4g} s, by {kind or 'the elastic net'}"
        f"{' on standardised inputs' if model.standardize else ''}. Scores are Pearson's r on "
        f"{len(folds.members)} held-out folds of {parts}."
    )
    if len(scores.penalties) > 1:
        text += (
            f" The penalty was chosen among {len(scores.penalties)} candidates, "
            f"{'for each output' if model.tune == 'channel' else 'for all outputs together'}, by "
            "cross-validated R² within each fold's training data."
        )
    if model.n_permutations:
        text += (
            f" The whole procedure was repeated for {model.n_permutations:,} surrogates, each "
            "rotated in time within the folds, and p-values were corrected by the largest r."
        )
    return text


def illustrate(report: Report, model: Model, labels: Labels, fit: Fit, prepared: str) -> None:
    """`prepared` holds the sentences on how the responses were prepared."""
    scores, outputs = fit.scores, labels.outputs(model)
    kernels = fit.kernels if fit.patterns is None else fit.patterns
    ranked = np.argsort(-np.nan_to_num(scores.r, nan=-2), kind="stable")
    if model.backward:
        best = np.argsort(-np.square(kernels).sum(axis=(0, 1)), kind="stable")
        titles, what = [labels.channels[k] for k in best], "Patterns that the decoder implies"
    else:
        best, what = ranked, "Weights"
        titles = [f"{labels.channels[k]}: r {scores.r[k]:.2f}" for k in best]
    units, order = f"{labels.units} per unit", "strongest" if model.backward else "best predicted"
    drawing = kernels[:, :, best], labels.lags, labels.features, titles, units
    report.add_figure(
        "Response functions",
        figures.response_curves(*drawing),
        f"{what}, with the {order} channels in colour. At a positive lag the response follows.",
    )
    if min(kernels.shape[:2]) > 1:
        report.add_figure(
            "Features by lag", figures.feature_images(*drawing), f"The {order} channels."
        )
    alpha, l1_ratio, _ = scores.penalties.values(scores.choice)
    report.add_table(
        "Best scores",
        ["Output", "Held-out r", "α", "L1 ratio", "p (corrected)"],
        [(outputs[k], scores.r[k], alpha[k], l1_ratio[k], scores.p[k]) for k in ranked[:_LISTED]],
    )
    if scores.curve.size:
        groups = [
            "".join(f", {name} × {factor:g}" for name, factor in row.items())
            for row in model.group_factors()
        ]
        paths = [f"L1 ratio {c.l1_ratio:g}{groups[c.factors]}" for c in scores.penalties.candidates]
        alphas = np.array([candidate.alpha for candidate in scores.penalties.candidates])
        report.add_figure(
            "Tuning",
            figures.tuning_curves(alphas, paths, scores.curve, scores.choice[ranked[0]]),
            "Cross-validated R², averaged over all outputs. The ring marks the penalty of the best "
            "predicted one. The scores above come from an outer loop that tuning never saw.",
        )
    papers = ["mtrf", *["patterns"] * model.backward]
    report.set_methods(f"{prepared} {describe_method(model, labels, scores)}", papers)


def illustrate_sensors(
    report: Report, model: Model, labels: Labels, fit: Fit, signal: Signal
) -> None:
    """Maps over the sensors of one type, if their positions are known."""
    placed = [k for k, name in enumerate(labels.channels) if name in signal.positions]
    types = [signal.types[labels.channels[k]] for k in placed]
    if len(placed) < 4:
        return
    kind = "mag" if "mag" in types else max(sorted(set(types)), key=types.count)
    shown = [k for k, each in zip(placed, types, strict=True) if each == kind]
    kernels = (fit.kernels if fit.patterns is None else fit.patterns)[:, :, shown]
    power = np.square(kernels).sum(axis=2)
    feature = int(power.sum(axis=1).argmax())
    panels = {} if model.backward else {"Held-out r": (np.nan_to_num(fit.scores.r[shown]), "r")}
    for lag in figures.highest_peaks(power[feature], 3):
        title = f"{labels.features[feature][:18]} at {1000 * labels.lags[lag]:.0f} ms"
        panels[title] = kernels[feature, lag], f"{labels.units} per unit"
    positions = np.array([signal.positions[labels.channels[k]] for k in shown])
    on_scalp = kind in ("eeg", "mag", "grad")
    report.add_figure(
        "Scalp maps" if on_scalp else "Electrode maps",
        figures.sensor_maps(positions, panels, on_scalp),
        f"The {kind} channels from above, front at the top, at the strongest feature's peaks.",
    )
