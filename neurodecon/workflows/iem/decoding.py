"""Decode one ROI fold by fold, and score it against shuffled angles."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neurodecon.parallel import blocks, thread_map
from neurodecon.solvers.encoding import angle_scores, circular
from neurodecon.solvers.encoding.angle_posterior import PosteriorDecoder
from neurodecon.solvers.encoding.angle_scores import Scores, score_angles
from neurodecon.solvers.encoding.circular import N_ANGLES
from neurodecon.solvers.encoding.model import EncodingSettings, fit_decoder, fit_weights
from neurodecon.workflows.iem.trials import Fold, Schedule, mean_of_rows

INTERVAL_LEVEL = 0.9
_SHUFFLES_AT_ONCE = 500


@dataclass(frozen=True)
class Permutations:
    n_permutations: int = 1000
    refit_permutations: bool = False
    seed: int = 0


@dataclass(frozen=True)
class Decoded:
    """Per trial and frame, in radians; NaN where nothing was decoded."""

    moment: np.ndarray
    spread: np.ndarray
    interval: np.ndarray
    aligned: np.ndarray  # (conditions, frames, N_ANGLES), summed over trials


@dataclass(frozen=True)
class RoiResult:
    decoded: Decoded
    weights: np.ndarray  # (voxels, channels)
    reconstruction: np.ndarray  # (conditions, frames, N_ANGLES)
    summary: dict[str, np.ndarray]  # each (conditions, frames); angles in the user's units


@dataclass(frozen=True)
class Analysis:
    """All that the ROIs of a job have in common."""

    schedule: Schedule
    folds: list[Fold]
    settings: EncodingSettings
    permutations: Permutations

    @cached_property
    def members(self) -> np.ndarray:
        return np.array(list(self.schedule.trials.conditions.values()))

    @cached_property
    def phases(self) -> np.ndarray:
        return circular.to_phases(np.nan_to_num(self.schedule.trials.angle), self.settings.period)

    @cached_property
    def targets(self) -> np.ndarray:
        return circular.to_phases(np.nan_to_num(self.schedule.trials.target), self.settings.period)

    @property
    def per_radian(self) -> float:
        return self.settings.period / circular.TURN

    @property
    def trains_on_test_trials(self) -> bool:
        """Whether trials that one fold decodes train another."""
        return bool((self.schedule.trials.is_train & self.schedule.trials.is_test).any())

    def _decode_fold(self, series: np.ndarray, phases: np.ndarray, fold: Fold) -> Decoded:
        schedule, (train, test) = self.schedule, fold
        rows = schedule.train_rows[train]
        runs = schedule.trials.run_index[train]
        decoder = fit_decoder(mean_of_rows(series, rows), phases[train], self.settings, runs)
        of_scans = decoder
        if isinstance(decoder, PosteriorDecoder) and schedule.times.size:
            of_scans = decoder.recalibrated(series[rows[rows >= 0]], np.nonzero(rows >= 0)[0])

        result = self._empty(test.size)
        for frame in range(schedule.frame_times.size):
            if frame == 0:
                has = np.ones(test.size, bool)
                curves = decoder.reconstruct(mean_of_rows(series, schedule.test_rows[test]))
            else:
                scans = schedule.epoch_rows[test, frame - 1]
                has = scans >= 0
                curves = of_scans.reconstruct(series[scans[has]])
            readout = circular.read_out(curves)
            result.moment[has, frame], result.spread[has, frame] = readout.moment, readout.spread
            if isinstance(decoder, PosteriorDecoder):
                result.interval[has, frame] = circular.credible_half_width(
                    curves, readout.phase, INTERVAL_LEVEL
                )
            aligned = circular.centred_on(curves, self.targets[test[has]])
            result.aligned[:, frame] = self.members[:, test[has]] @ aligned
        return result

    def _empty(self, n_trials: int) -> Decoded:
        shape = (n_trials, self.schedule.frame_times.size)
        return Decoded(
            np.full(shape, np.nan, complex),
            np.full(shape, np.nan),
            np.full(shape, np.nan),
            np.zeros((len(self.members), shape[1], N_ANGLES)),
        )

    def decode(self, series: np.ndarray, phases: np.ndarray, n_jobs: int = 1) -> Decoded:
        whole = self._empty(phases.size)
        parts = thread_map(lambda fold: self._decode_fold(series, phases, fold), self.folds, n_jobs)
        for (_, test), part in zip(self.folds, parts, strict=True):
            whole.moment[test], whole.spread[test] = part.moment, part.spread
            whole.interval[test] = part.interval
            whole.aligned[:] += part.aligned
        return whole

    def _null(self, series: np.ndarray, decoded: Decoded, n_jobs: int) -> Scores:
        trials, count = self.schedule.trials, self.permutations.n_permutations
        groups = 4 * trials.run_index + 2 * trials.is_train + trials.is_test
        shuffles = angle_scores.shuffles_within(groups, count, self.permutations.seed)

        def refitted(shuffle: np.ndarray) -> Scores:
            moment = self.decode(series, self.phases[shuffle]).moment
            return score_angles(moment, self.targets[shuffle][None], self.members)

        def rescored(part: slice) -> Scores:
            targets = self.targets[shuffles[part][:, trials.is_test]]
            moment, members = decoded.moment[trials.is_test], self.members[:, trials.is_test]
            return score_angles(moment, targets, members)

        spread = 1.0
        if self.permutations.refit_permutations:
            parts = thread_map(refitted, shuffles, n_jobs)
        else:
            parts = thread_map(rescored, blocks(count, _SHUFFLES_AT_ONCE), n_jobs)
            spread = angle_scores.MUTUAL_TRAINING_SPREAD if self.trains_on_test_trials else 1.0
        return Scores(
            *(angle_scores.widened(np.concatenate(s), spread) for s in zip(*parts, strict=True))
        )

    def _against_null(self, observed: Scores, null: Scores) -> dict[str, np.ndarray]:
        p = angle_scores.p_values(observed.fidelity, null.fidelity)
        corrected = p.copy()
        corrected[:, 1:] = angle_scores.corrected_p_values(
            observed.fidelity[:, 1:], null.fidelity[:, :, 1:]
        )
        return {
            "null_fidelity": null.fidelity.mean(axis=0),
            "null_fidelity95": np.quantile(null.fidelity, 0.95, axis=0),
            "null_error": null.error.mean(axis=0) * self.per_radian,
            "p": p,
            "p_corrected": corrected,
            "p_error": angle_scores.p_values(-observed.error, -null.error),
        }

    def analyse(self, series: np.ndarray, n_jobs: int = 1) -> RoiResult:
        """Everything about one ROI, from its (rows, voxels) series."""
        decoded = self.decode(series, self.phases, n_jobs)
        scores = score_angles(decoded.moment, self.targets[None], self.members)
        observed = Scores(scores.fidelity[0], scores.error[0])
        counts = self.members.astype(int) @ ~np.isnan(decoded.spread)
        divisor = np.where(counts > 0, counts, np.nan)
        summary = {
            "n_trials": counts,
            "fidelity": observed.fidelity,
            "error": observed.error * self.per_radian,
            "uncertainty": self.members @ np.nan_to_num(decoded.spread) / divisor * self.per_radian,
        }
        if self.permutations.n_permutations:
            summary |= self._against_null(observed, self._null(series, decoded, n_jobs))
        train = self.schedule.trials.is_train
        patterns = mean_of_rows(series, self.schedule.train_rows[train])
        weights = fit_weights(patterns, self.phases[train], self.settings)
        return RoiResult(decoded, weights, decoded.aligned / divisor[..., None], summary)
