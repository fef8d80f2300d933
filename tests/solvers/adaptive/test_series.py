"""The parts of adaptive deconvolution, against dense algebra and exact enumeration."""

from itertools import combinations, product

import numpy as np
import pytest
from numba import njit
from scipy.fft import dct
from scipy.linalg import toeplitz

from neurodecon.hrf.canonical import sample_hrf
from neurodecon.hrf.design import Design
from neurodecon.simulation.drive import noise as ar_noise
from neurodecon.solvers.adaptive import scores, significance
from neurodecon.solvers.adaptive.gaussian import GaussianModel
from neurodecon.solvers.adaptive.model import AdaptiveSettings, baseline_only, build_model
from neurodecon.solvers.adaptive.peaks import likely_events
from neurodecon.solvers.adaptive.sampling.events import (
    Chain,
    Odds,
    draw_place,
    fill_odds,
    redraw_event,
)
from neurodecon.solvers.adaptive.sampling.tally import Tally, tally_stretch
from neurodecon.solvers.adaptive.spectra import ONGOING_SECONDS, RATIOS, ar_spectrum, possible_hrfs
from neurodecon.solvers.adaptive.windows import Windows
from neurodecon.solvers.kernels.simd import SINGLES
from neurodecon.solvers.signal.nuisance import nuisance_basis

TR, N_SCANS = 2.0, 120
HRF = sample_hrf("spm", TR)


@pytest.mark.parametrize("rho", [0.0, 0.6])
def test_the_samplers_tables_match_dense_algebra(rho):
    nuisance = nuisance_basis(N_SCANS, TR, 128, [])
    model, kept = build_model(HRF, TR, nuisance), np.linalg.svd(nuisance)[0][:, nuisance.shape[1] :]
    response = kept.T @ Design(HRF, N_SCANS).matrix()
    gram = response.T @ np.linalg.solve(
        kept.T @ toeplitz(rho ** np.arange(N_SCANS)) @ kept, response
    )
    spectrum = ar_spectrum(rho, np.pi * np.arange(N_SCANS) / N_SCANS)
    precision = model.gaussian.in_bands(model.gaussian.kept / spectrum)[0]
    overlap, energy = precision @ model.events.overlap, precision @ model.events.energy
    # The tables are the same at every scan, and stand for the mean over the middle of the run.
    onsets = range(30, 70)
    row, expected = (
        np.diff(overlap)[overlap.size // 2 - 31 :][:60],
        [gram[t, t - 30 : t + 30] for t in onsets],
    )
    np.testing.assert_allclose(row, np.mean(expected, axis=0), atol=0.01 * gram[50, 50])
    expected = [[gram[t : t + n, t : t + n].sum() for n in range(17)] for t in onsets]
    np.testing.assert_allclose(energy, np.mean(expected, axis=0), rtol=0.06)


def test_weighted_residuals_are_those_of_generalised_least_squares():
    rng = np.random.default_rng(0)
    confounds = [*np.cumsum(rng.normal(size=(5, N_SCANS)), axis=1), np.eye(N_SCANS)[40]]
    nuisance = nuisance_basis(N_SCANS, TR, 128, confounds)
    gaussian, series = GaussianModel(HRF, TR, nuisance), rng.normal(size=N_SCANS)
    precision = rng.uniform(0.05, 2, (1, gaussian.n_bands))
    weights, regressors = (
        np.diag(gaussian.at_modes(precision)[0]),
        dct(nuisance, axis=0, norm="ortho"),
    )
    modes = dct(series, norm="ortho")
    fitted = regressors @ np.linalg.solve(
        regressors.T @ weights @ regressors, regressors.T @ weights @ modes
    )
    found = gaussian.weighted(modes[None], precision)[0]
    np.testing.assert_allclose(found, weights @ (modes - fitted), atol=1e-4)


def test_gaussian_posterior_matches_the_dense_average():
    """Against every hypothesis' exact covariances, with the HRF as random as the model says."""
    rng, n_scans = np.random.default_rng(1), 100
    nuisance = nuisance_basis(n_scans, TR, 128, [])
    kept = np.linalg.svd(nuisance)[0][:, nuisance.shape[1] :]
    model, (copies, chances, lead) = GaussianModel(HRF, TR, nuisance), possible_hrfs(HRF)
    width = copies.shape[1]
    responses = [
        toeplitz(np.r_[h[-1], np.zeros(n_scans - 1)], np.r_[h[::-1], np.zeros(n_scans - 1)])
        for h in copies
    ]
    in_run = slice(width - 1 - lead, width - 1 - lead + n_scans)
    activities = [(0, np.zeros((n_scans, n_scans)))]
    for ratio, seconds in product(RATIOS, ONGOING_SECONDS):
        own = toeplitz(np.exp(-TR / seconds) ** np.arange(n_scans + width - 1))
        covariance = sum(c * h @ own @ h.T for c, h in zip(chances, responses, strict=True))
        cross = own[in_run] @ np.tensordot(chances, responses, 1).T
        activities.append((ratio * covariance / covariance[0, 0], ratio * cross / covariance[0, 0]))
    noises = [toeplitz(np.fft.irfft(np.r_[s, s[-1]])[:n_scans]) for s in model.noises]
    data = np.linalg.cholesky(activities[5][0] + noises[5]) @ rng.normal(size=(n_scans, 5))
    data = kept.T @ data / data.std(axis=0)
    evidence, means = [], []
    for (signal, cross), noise in product(activities, noises):
        covariance = kept.T @ (signal + noise) @ kept
        solved = np.linalg.solve(covariance, data)
        misfit = len(data) * np.log(np.sum(data * solved, axis=0))
        evidence.append(-0.5 * (np.linalg.slogdet(covariance)[1] + misfit))
        means.append(cross @ kept @ solved)
    active = np.r_[1, np.full(len(activities) - 1, 1 / (len(activities) - 1))]
    evidence = np.array(evidence) + np.log(np.outer(active, model.noise_prior)).reshape(-1, 1)
    weights = np.exp(evidence - evidence.max(axis=0))
    expected = np.einsum("rv,rtv->vt", weights / weights.sum(axis=0), means)

    modes = model.transform((kept @ data).T.astype(np.float32))
    # The cosine transform mirrors the series, which is least apt within a response of its end.
    error = model.posterior(modes).activity - expected
    assert error[:, : -HRF.size].std() < 0.1 * expected.std()
    assert error.std() < 0.15 * expected.std()


@njit
def visit(prior, chain, odds, tally, n_sweeps):
    """The mean of the draws, by sweeps like the sampler's but under a fixed typical height."""
    fill_odds(prior, chain, odds, prior.kind.size, 1.0)
    mean = np.zeros(chain.marks.size)
    for sweep in range(n_sweeps):
        for first in range(1 + draw_place(chain) % SINGLES, SINGLES + prior.n_onsets, SINGLES):
            redraw_event(prior, chain, odds, first, 3 if sweep % 2 else prior.kind.size)
        for first in range(1 + draw_place(chain) % SINGLES, SINGLES + prior.n_onsets, SINGLES):
            tally_stretch(prior, chain, odds, first, tally, 0)
        for t in range(chain.marks.size):
            if chain.marks[t]:
                mean[t : t + prior.duration[int(chain.marks[t])]] += chain.heights[t] / n_sweeps
    return mean


def enumerated_mean(prior, gram, match, typical):
    """The posterior mean of the activity, summed over every set of up to three events."""
    n, total, expected = prior.n_onsets, 1.0, 0.0
    shape = np.exp(prior.log_counts[:, 0])
    for count in (1, 2, 3):
        choices = map(np.array, product(range(1, prior.kind.size), repeat=count))
        for onsets, marks in product(combinations(range(n), count), choices):
            ends, kinds = onsets + prior.duration[marks], prior.kind[marks]
            if ends.max() > n:
                continue
            boxes = (np.arange(n)[:, None] >= onsets) & (np.arange(n)[:, None] < ends)
            mean, spread = typical * prior.centre[marks], typical * prior.spread[marks]
            precision = boxes.T @ gram @ boxes + np.diag(spread**-2)
            pull = boxes.T @ match + mean / spread**2
            heights = np.linalg.solve(precision, pull)
            log_weight = 0.5 * (pull @ heights - np.sum((mean / spread) ** 2))
            log_weight -= 0.5 * np.linalg.slogdet(precision)[1] + np.log(spread).sum()
            earlier = [np.sum(kinds[:i] == kind) for i, kind in enumerate(kinds)]
            log_weight += np.sum(prior.log_rate[marks] + np.log(shape[kinds] + earlier))
            total, expected = (
                total + np.exp(log_weight),
                expected + np.exp(log_weight) * boxes @ heights,
            )
    return expected / total


@pytest.mark.parametrize("drive", [[0, 2.2, 0.6, 0, 0, 1.0, 0.9], [0, 0, 1.2, 1.2, 1.2, 0, -1.5]])
def test_the_steps_and_their_tally_give_the_enumerated_posterior(drive):
    model, n_sweeps = build_model(HRF, TR, baseline_only(11)), 300_000
    prior, n = model.events._replace(least=0 * model.events.least), model.events.n_onsets
    overlap, energy = prior.overlap.sum(axis=0), prior.energy.sum(axis=0)
    gram = toeplitz(np.diff(overlap.astype(float))[overlap.size // 2 - 1 :][:n])

    def zeros(*shape):
        return np.zeros(shape, np.float32)

    chain = Chain(*zeros(len(Chain._fields), 64))._replace(
        counts=np.zeros(3, int),
        typical=zeros(1) + 2.5,
        state=np.ones(1, np.uint64),
        overlap=overlap,
        energy=energy,
    )
    run = slice(SINGLES, SINGLES + n)
    chain.match[run] = gram @ drive
    tally = Tally(*zeros(len(Tally._fields), 1, 64))
    drawn = visit(prior, chain, Odds(*zeros(5, prior.kind.size), False), tally, n_sweeps)
    expected = enumerated_mean(prior, gram, gram @ drive, 2.5)
    assert expected.max() > 0.3
    np.testing.assert_allclose(drawn[run], expected, atol=0.015)
    np.testing.assert_allclose(
        (tally.brief + tally.sustained)[0, run] / n_sweeps, expected, atol=0.015
    )


def test_an_event_of_unsure_time_is_listed_once_at_its_full_height():
    chance = np.zeros((1, 30), np.float32)
    chance[0, 4:7], chance[0, 12], chance[0, 20:24] = (0.2, 0.4, 0.3), 0.45, 0.8
    events = likely_events(chance, 2 * chance, TR)[0]
    assert np.flatnonzero(events).tolist() == [5, 20, 21, 22, 23]
    np.testing.assert_allclose(events[events != 0], 2, rtol=1e-6)


def test_the_p_of_brief_events_holds_far_beyond_the_scores_that_calibrate_it():
    """A brain has thousands of courses, so it is the far tail that decides."""
    model, rng = build_model(HRF, TR, nuisance_basis(450, TR, 128, [])), np.random.default_rng(0)
    alone = Windows(np.full((1, 3), np.nan), None, 450)
    null, found = significance.plan_tests(model, alone, AdaptiveSettings()).null_brief, []
    for _ in range(80):
        modes = model.to_modes(ar_noise(rng, (450, 1000), 0.4).T.astype("f4"))
        wiener = model.gaussian.posterior(modes)
        brief = scores.look_for_events(model, modes, wiener)
        found.append(null.judge(scores.score_brief_events(model, modes, wiener, brief)[0]))
    assert 0.3 < np.mean(np.concatenate(found) > -np.log(3e-4)) / 3e-4 < 2.2
