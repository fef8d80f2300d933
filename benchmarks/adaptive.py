"""Adaptive deconvolution: accuracy beside the classical criteria and peers, false events, cost."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

from benchmarks.harness import best_seconds, measure_command, print_table, real_data, run_peer
from neurodecon import AdaptiveDeconvolution, SparseDeconvolution
from neurodecon.hrf.canonical import sample_hrf
from neurodecon.simulation.drive import Scenario, correlation, event_f1, noise
from neurodecon.simulation.files import save_table, save_volume

CLASSICAL = ("bic", "ut", "mad")
PEER_SERIES = 30  # pySPFM takes too long for more
Row = list[object]


class Case(NamedTuple):
    name: str
    kind: str  # drive, events or null
    tr: float
    bold: np.ndarray
    drive: np.ndarray

    def score(self, activity: np.ndarray, events: np.ndarray | None = None) -> float:
        events = activity if events is None else events
        if self.kind == "null":
            return float(np.mean(~events.any(axis=0)))
        if self.kind == "events":
            return event_f1(events, self.drive)
        return correlation(activity, self.drive)

    def adaptive(self) -> float:
        model = AdaptiveDeconvolution(self.tr).fit(self.bold)
        return self.score(model.activity_, model.events_)

    def classical(self) -> list[float]:
        centred = self.bold - self.bold.mean(axis=0)
        models = (SparseDeconvolution(self.tr, criterion=c, debias=True) for c in CLASSICAL)
        return [self.score(model.fit(centred).activity_) for model in models]

    def sample(self) -> "Case":
        n_series = self.bold.shape[1]
        chosen = np.linspace(0, n_series - 1, min(n_series, PEER_SERIES)).astype(int)
        return self._replace(bold=self.bold[:, chosen], drive=self.drive[:, chosen])


def known_drive() -> list[Case]:
    folder, cases = real_data(), []
    for path in sorted((folder / "drive").glob("*.npz")) if folder else ():
        saved = np.load(path)
        kind, tr = str(saved["kind"]), float(saved["tr"])
        cases.append(Case(path.stem, kind, tr, saved["bold"], saved["drive"]))
    return cases or [
        Case(kind, "drive", 2.0, *Scenario(kind, 2.0).simulate(60)) for kind in ("spikes", "blocks")
    ]


def beside_peers(cases: list[Case]) -> Iterator[Row]:
    """Each peer gets its best setting per case, and pySPFM its best of no shift and one scan."""
    cases = [case.sample() for case in cases]
    inputs: dict[str, np.ndarray] = {}
    for index, case in enumerate(cases):
        inputs |= {f"bold{index}": case.bold, f"hrf{index}": sample_hrf("spm", case.tr)}
    answer = run_peer("drive_estimates", 600, trs=[case.tr for case in cases], **inputs)
    assert answer is not None, "the peers ran out of time"
    for index, case in enumerate(cases):
        pyspfm = max(
            case.score(np.roll(answer[f"pySPFM {index} {criterion}"], shift, axis=0))
            for criterion in CLASSICAL
            for shift in (0, 1)
        )
        rshrf = max(case.score(answer[f"rsHRF {index} {mode}"]) for mode in ("rest", "task"))
        yield [case.name, case.adaptive(), pyspfm, rshrf if case.kind == "drive" else "n/a"]


def across_designs() -> Iterator[Row]:
    variants = {
        "spikes": {"kind": "spikes"},
        "spikes off the grid": {"kind": "spikes", "off_grid": True},
        "spikes, HRF 1 s late": {"kind": "spikes", "late": 1.0},
        "blocks": {"kind": "blocks"},
        "blocks, HRF 1 s early": {"kind": "blocks", "late": -1.0},
        "mixture": {"kind": "mixture"},
    }
    for name, variant in variants.items():
        row: Row = [name]
        for tr in (0.7, 1.0, 2.0, 3.0):
            case = Case(name, "drive", tr, *Scenario(tr=tr, **variant).simulate(40, seed=1))  # type: ignore[arg-type]
            row.append(f"{case.adaptive():.2f} ({max(case.classical()):.2f})")
        yield row


def false_events() -> Iterator[Row]:
    rng = np.random.default_rng(2)
    for tr, n_scans, n_series in ((2.0, 300, 2000), (3.0, 100, 2000), (0.72, 1200, 500)):
        for rho, white in ((0.0, 0.0), (0.3, 0.0), (0.6, 0.0), (0.85, 0.5)):
            data = noise(rng, (n_scans, n_series), rho, white)
            models = (AdaptiveDeconvolution(tr, false_positive_rate=rate) for rate in (0.05, 0.01))
            shares = [model.fit(data).events_.any(axis=0).mean() for model in models]
            yield [f"{n_scans} × {tr:g} s", rho, white, n_series, *shares]


def through_the_command(folder: Path) -> Iterator[Row]:
    """The same series as clean arrays, and as intensities with a drift and six confounds."""
    rng = np.random.default_rng(3)
    for index, (tr, snr, rho) in enumerate(((2.0, 3.0, 0.0), (2.0, 3.0, 0.4), (1.0, 4.0, 0.4))):
        case = Case("", "events", tr, *Scenario("spikes", tr, snr, rho).simulate(400, seed=4))
        n_scans, n_series = case.bold.shape
        motion = np.cumsum(rng.normal(size=(n_scans, 6)), axis=0) / np.sqrt(n_scans)
        drift = np.outer(np.linspace(-1, 1, n_scans), rng.normal(0, 1, n_series))
        percent = 0.5 * case.bold + drift + motion @ rng.normal(0, 0.5, (6, n_series))
        raw = rng.uniform(500, 1500, n_series) * (1 + percent / 100)
        bold, mask, table = (folder / name for name in ("bold.nii", "mask.nii", "motion.tsv"))
        save_volume(bold, raw.T.reshape(10, 10, -1, n_scans), tr)
        save_volume(mask, np.ones((10, 10, n_series // 100), bool))
        save_table(table, {f"motion{k}": column for k, column in enumerate(motion.T)})
        out = folder / f"out{index}"
        measure_command(
            "sparse",
            "-i",
            bold,
            "-m",
            mask,
            "--regressors",
            table,
            "-d",
            out,
            "--no-report",
            "-q",
            "-tr",
            tr,
        )
        (path,) = out.rglob("*Events_bold.nii.gz")
        events = nib.Nifti1Image.from_filename(path).get_fdata().reshape(n_series, n_scans).T
        clean, command = case.adaptive(), event_f1(events, case.drive)
        yield [tr, snr, rho, clean, command, clean - command]


def cost() -> Iterator[Row]:
    rng = np.random.default_rng(5)
    long_run = Scenario("spikes", 0.72, seconds=864)
    for name, tr, data in (
        ("noise", 2.0, noise(rng, (300, 2048), 0.3)),
        ("spikes, SNR 3", 2.0, Scenario("spikes", 2.0).simulate(2048)[0]),
        ("spikes, SNR 2", 2.0, Scenario("spikes", 2.0, snr=2).simulate(1024)[0]),
        ("blocks", 2.0, Scenario("blocks", 2.0).simulate(1024)[0]),
        ("spikes, SNR 3", 0.72, long_run.simulate(512)[0]),
    ):
        data = data - data.mean(axis=0)
        ours, classical = AdaptiveDeconvolution(tr, n_jobs=1), SparseDeconvolution(tr, n_jobs=1)
        threaded = AdaptiveDeconvolution(tr, n_jobs=2).fit(data)
        adaptive, bic = (
            1000 * best_seconds(partial(model.fit, data), 2) / data.shape[1]
            for model in (ours, classical)
        )
        same = np.array_equal(ours.activity_, threaded.activity_)
        yield [name, f"{len(data)} × {tr:g} s", adaptive, bic, adaptive / bic, same]


def main() -> None:
    cases = known_drive()
    print_table(
        "Known drive: r of the activity, F1 of the events, or the share of noise with no event",
        ["Case", "adaptive", *CLASSICAL],
        ([case.name, case.adaptive(), *case.classical()] for case in cases),
    )
    print_table(
        f"The same beside peers at their best setting, on up to {PEER_SERIES} series of each case",
        ["Case", "adaptive", "pySPFM", "rsHRF Wiener"],
        beside_peers(cases),
    )
    print_table(
        "Simulations at SNR 3 and AR 0.3: r of adaptive (and of the best classical criterion)",
        ["Activity", "TR 0.7 s", "TR 1 s", "TR 2 s", "TR 3 s"],
        across_designs(),
    )
    print_table(
        "Noise alone: the share of series with any event",
        ["Run", "AR", "White share", "Series", "Asked 0.05", "Asked 0.01"],
        false_events(),
    )
    with tempfile.TemporaryDirectory() as folder:
        print_table(
            "Event F1 through the command line, with raw intensities, drift and confounds",
            ["TR (s)", "SNR", "AR", "Clean arrays", "Command", "Loss"],
            through_the_command(Path(folder)),
        )
    print_table(
        "Cost per voxel on one core",
        ["Data", "Run", "adaptive (ms)", "bic (ms)", "Ratio", "Same with two jobs"],
        cost(),
    )


if __name__ == "__main__":
    main()
