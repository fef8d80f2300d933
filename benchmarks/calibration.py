"""Every p-value and interval on data that hold no effect: in full, and pooled per quantity."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import calibration_hrf, calibration_iem, calibration_mtrf
from benchmarks.adaptive_images import simulated_run
from benchmarks.harness import print_table
from neurodecon.simulation.patches import NOISES, Tissue

COLUMNS = ["quantity", "noise", "tr", "confounds", "stated", "measured", "n"]


def adaptive_rows(n_runs: int = 20) -> Iterator[dict[str, Any]]:
    for noise in NOISES:
        for fwhm, tr in ((0, 2.0), (6, 2.0), (6, 0.8)):
            tissue = Tissue("none", 3, (36, 30, 27), tr=tr, seconds=320, noise=noise, fwhm_mm=fwhm)
            runs = [simulated_run(tissue, 100 + seed)[1:3] for seed in range(n_runs)]
            rates = {
                "sparse: voxels with an event": np.mean([events.any(axis=0) for events, _ in runs]),
                "sparse: runs with a row": np.mean([(table.p <= 0.05).any() for _, table in runs]),
            }
            for quantity, rate in rates.items():
                values = quantity, f"{noise}, {fwhm} mm", tr, False, 0.05, rate, n_runs
                yield dict(zip(COLUMNS, values, strict=True))


def pooled(table: pd.DataFrame) -> Iterator[list[object]]:
    for quantity, rows in table.groupby("quantity", sort=False):
        mean, rates = np.average(rows.measured, weights=rows.n), 100 * rows.measured
        extremes = f"{rates.min():.3g} to {rates.max():.3g}" if len(rows) > 1 else ""
        yield [quantity, 100 * rows.stated.iloc[0], 100 * mean, extremes, len(rows), rows.n.sum()]


def main() -> None:
    sources = (adaptive_rows, calibration_hrf.rows, calibration_mtrf.rows, calibration_iem.rows)
    table = pd.DataFrame([row for source in sources for row in source()], columns=COLUMNS)
    print_table("Every setting", COLUMNS, table.to_numpy().tolist())
    header = ["Quantity", "Stated (%)", "Measured (%)", "Over settings", "Settings", "n"]
    print_table("Pooled", header, pooled(table))


if __name__ == "__main__":
    main()
