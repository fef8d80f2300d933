"""False responses and the coverage of 90% intervals in `hrf-fit`, under four kinds of noise.

Runs last 8 minutes and are high-passed at 128 s; the confounds are 24 motion regressors. True peaks
lie between 3.5 and 6.5 s. Coverage counts the series that have an HRF of their own.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import print_table
from neurodecon import HemodynamicGPFA, HRFEstimator
from neurodecon.hrf.curves import CURVE_TIMES, describe_curves
from neurodecon.simulation import hrf as simulation
from neurodecon.solvers.gpfa import sharing
from neurodecon.solvers.gpfa.runs import Runs
from neurodecon.solvers.hrf import screen, shape
from neurodecon.solvers.nuisance import nuisance_basis

SECONDS, HIGH_PASS, TRS = 480, 128, (0.4, 1.5, 3.0)
COVERAGE, HALF_WIDTH = 0.9, 1.645
Outcomes = Iterator[tuple[str, float, np.ndarray]]  # the quantity, the stated rate, and each case


@dataclass
class Cell:
    kind: str
    tr: float
    has_confounds: bool
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self.times = np.arange(0, SECONDS - 1e-6, self.tr)
        motion = simulation.simulate_motion(self.rng, self.times.size)
        self.confounds = motion if self.has_confounds else None

    def noise(self, n_series: int) -> np.ndarray:
        return simulation.simulate_noise(self.rng, self.kind, (self.times.size, n_series), self.tr)

    def fit(self, data: np.ndarray, events: pd.DataFrame | None = None) -> HRFEstimator:
        model = HRFEstimator(self.tr, high_pass=HIGH_PASS, n_jobs=1)
        return model.fit(data, events, self.confounds)


def covered(method: str, fit: Any, peaks: np.ndarray, stretch: bool = True) -> Outcomes:
    truth = describe_curves(simulation.true_hrf(CURVE_TIMES, peaks, stretch).T)
    for key, name in (("time_to_peak", "time to peak"), ("fwhm", "width")):
        errors = (getattr(fit, f"{key}_") - truth[key])[~fit.fallback_]
        if method == "gpfa":  # its errors are those of differences between regions
            errors -= errors.mean()
        inside = np.abs(errors) < HALF_WIDTH * getattr(fit, f"{key}_se_")[~fit.fallback_]
        yield f"hrf-fit {method}: interval of the {name}", COVERAGE, inside


def events(cell: Cell) -> Outcomes:
    """30 s blocks and 30 brief events; the response's deviation is 1.3 times the noise's."""
    designs = (np.arange(10, SECONDS, 60), 30.0), (cell.rng.uniform(0, SECONDS - 20, 30), 0.0)
    for onsets, duration in designs:
        table = pd.DataFrame({"onset": onsets, "duration": duration})
        own = ~cell.fit(cell.noise(1500), table).fallback_
        yield "hrf-fit events: false responses", shape.FALSE_RESPONSE_RATE, own
        peaks = cell.rng.uniform(3.5, 6.5, 200)
        signal = simulation.task_signal(cell.times, table.onset, table.duration, peaks)
        data = 1.3 * signal / signal.std(axis=0) + cell.noise(peaks.size)
        yield from covered("events", cell.fit(data, table), peaks)


def blind(cell: Cell) -> Outcomes:
    """20 events between the scans, 4 times the noise's deviation, and HRFs stretched in time."""
    own = ~cell.fit(cell.noise(400)).fallback_
    yield "hrf-fit blind: false responses", screen.FALSE_RESPONSE_RATE, own
    peaks, fine = cell.rng.uniform(3.5, 6.5, 120), 0.1
    activity = simulation.spontaneous_activity(cell.rng, round(SECONDS / fine), 20, peaks.size)
    signal = simulation.respond(activity, fine, peaks)[:: round(cell.tr / fine)]
    yield from covered("blind", cell.fit(signal + cell.noise(peaks.size) / 4), peaks)


def gpfa(cell: Cell) -> Outcomes:
    """Two latents in 30 regions, twice the noise's deviation. No region that fails the test of
    sharing gets an HRF, so the null needs no fit."""
    n_scans = cell.times.size
    regressors = [] if cell.confounds is None else cell.confounds.T
    nuisance = nuisance_basis(n_scans, cell.tr, HIGH_PASS, regressors)
    runs = Runs.of([cell.noise(900)], [nuisance], [np.ones(n_scans, bool)], cell.tr)
    for regions in np.split(runs.whitened()[0], 30, axis=1):
        own = sharing.shares_activity(runs.modes, regions)
        yield "hrf-fit gpfa: false responses", sharing.FALSE_RESPONSE_RATE, own
    for _ in range(2):
        truth = simulation.simulate_network(cell.rng, n_scans, 30, (1.5, 4.0), cell.tr, np.inf)
        data = truth.bold / truth.bold.std(axis=0) + cell.noise(30) / 2
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            fit = HemodynamicGPFA(cell.tr, 2, high_pass=HIGH_PASS).fit(data, None, cell.confounds)
        yield from covered("gpfa", fit, truth.peaks, stretch=False)


def rows() -> Iterator[dict[str, Any]]:
    for method in (events, blind, gpfa):
        for seed, settings in enumerate(product(simulation.NOISES, TRS, (False, True))):
            pooled: dict[tuple[str, float], list[bool]] = {}
            for quantity, stated, cases in method(Cell(*settings, np.random.default_rng(seed))):
                pooled.setdefault((quantity, stated), []).extend(cases)
            for (quantity, stated), outcomes in pooled.items():
                cell = dict(zip(("noise", "tr", "confounds"), settings, strict=True))
                result = {"stated": stated, "measured": np.mean(outcomes), "n": len(outcomes)}
                yield {"quantity": quantity} | cell | result


if __name__ == "__main__":
    header = ["quantity", "noise", "tr", "confounds", "stated", "measured", "n"]
    print_table("hrf-fit", header, ([row[key] for key in header] for row in rows()))
