"""The compiled steps of adaptive deconvolution, against plain versions in double precision."""

import numpy as np
import pytest
from numba import njit
from scipy.special import expit, logsumexp, softmax
from scipy.stats import norm

from neurodecon.hrf.canonical import sample_hrf
from neurodecon.solvers.adaptive import levels
from neurodecon.solvers.adaptive.batch import Batch
from neurodecon.solvers.adaptive.blending import _mix
from neurodecon.solvers.adaptive.gaussian import correlate
from neurodecon.solvers.adaptive.model import build_model
from neurodecon.solvers.adaptive.windows import Windows
from neurodecon.solvers.kernels import simd_math
from neurodecon.solvers.signal.nuisance import nuisance_basis

TR, N_SCANS = 2.0, 75
MODEL = build_model(sample_hrf("spm", TR), TR, nuisance_basis(N_SCANS, TR, 128, []))


def test_elementary_functions():
    @njit
    def apply(x, positive, out):
        for i in range(x.size):
            out[0, i], out[1, i] = simd_math.exp(x[i]), simd_math.log(positive[i])
            out[2, i] = simd_math.sqrt(positive[i])

    x, positive = (
        np.linspace(-60, 60, 9001, dtype="f4"),
        np.geomspace(1e-36, 1e36, 9001, dtype="f4"),
    )
    apply(x, positive, found := np.empty((3, x.size), "f4"))
    np.testing.assert_allclose(found[0], np.exp(x.clip(-40, 40), dtype=float), rtol=1e-5)
    np.testing.assert_allclose(found[1], np.log(positive, dtype=float), rtol=2e-7, atol=2e-7)
    np.testing.assert_allclose(found[2], np.sqrt(positive), rtol=1e-7)


@pytest.mark.parametrize(("n_scans", "n_taps", "centre"), [(5, 9, 8), (64, 1, 0), (131, 45, 20)])
def test_correlation(n_scans, n_taps, centre):
    rng = np.random.default_rng(0)
    values, taps = rng.normal(size=(3, n_scans)), rng.normal(size=n_taps)
    padded = np.pad(values, ((0, 0), (centre, n_taps - 1 - centre)))
    expected = [np.correlate(row, taps) for row in padded]
    np.testing.assert_allclose(correlate(values, taps, centre), expected, atol=1e-5)


def test_weights_of_the_hypotheses():
    model, rng = MODEL.gaussian, np.random.default_rng(0)
    misfit = model.misfit(rng.normal(size=(6, N_SCANS)).astype("f4") ** 2 * model.response_power())
    noises, active = rng.dirichlet(np.ones(model.shape[1]), 6), np.linspace(0.1, 0.9, 6)
    activities = np.c_[
        1 - active, np.outer(active, np.ones(model.shape[0] - 1) / (model.shape[0] - 1))
    ]
    priors = np.log(activities[:, :, None] * noises[:, None]).reshape(6, -1)
    joint = model._volume - model.freedom / 2 * np.log(misfit.astype(float)) + priors
    found = model.weigh(misfit, noises, active)
    np.testing.assert_allclose(found.weights, softmax(joint, axis=1), rtol=1e-3, atol=1e-9)
    np.testing.assert_allclose(found.evidence, logsumexp(joint, axis=1), atol=1e-3)
    power = np.sum(softmax(joint, axis=1) * misfit, axis=1, keepdims=True)
    np.testing.assert_allclose(found.noise_power, power, rtol=1e-4)
    alone = model.weigh(misfit[:, model.noise_alone], noises, active)
    np.testing.assert_allclose(alone.evidence, logsumexp(joint[:, :32], axis=1), atol=1e-3)


def test_two_levels_are_the_posterior_of_their_prior():
    rng, variance = np.random.default_rng(0), np.array([[0.01], [0.3], [3.0]])
    mean = (rng.random((3, N_SCANS)) < 0.3) + rng.normal(-0.3, 0.15, (3, N_SCANS))
    found = levels.two_levels(mean.astype("f4"), variance.astype("f4"), TR, np.empty(0))

    seen, duty = np.mean(mean**2, axis=1, keepdims=True), levels.DUTIES[:, None, None]
    height = np.sqrt((seen + variance) / (duty * (1 + levels.SPREAD**2) - duty**2))
    reading = mean * (seen + variance) / seen + duty * height
    error, spread = variance * (seen + variance) / seen, (levels.SPREAD * height) ** 2
    at_rest = np.log(1 - duty) + norm.logpdf(reading, 0, np.sqrt(error))
    when_on = np.log(duty) + norm.logpdf(reading, height, np.sqrt(error + spread))
    evidence = np.logaddexp(at_rest, when_on).sum(axis=2, keepdims=True)
    on = expit(when_on - at_rest) * softmax(evidence * TR / levels.SECONDS_PER_READING, axis=0)
    activity = on * (height * error + reading * spread) / (error + spread)
    np.testing.assert_allclose(found.on, on.sum(axis=0), atol=1e-4)
    np.testing.assert_allclose(found.activity, activity.sum(axis=0), atol=1e-4)


@pytest.mark.parametrize(("n_modes", "k"), [(11, 1), (48, 6), (75, 16)])
def test_sums_over_windows_match_dense_algebra(n_modes, k):
    rng = np.random.default_rng(0)
    windows = Windows(rng.uniform(0, 20, (150, 3)), 9.0, n_modes)
    group = windows.group(slice(1, windows.n_windows - 1))
    modes = rng.normal(size=(group.series.size, n_modes))
    batch = Batch(group, modes)
    assert len(set(batch.sizes % 4)) == 4
    maps = rng.normal(size=(len(batch.sizes), k, batch.series.shape[1])) * batch.is_inside[:, None]
    courses = rng.normal(size=(len(maps), k, n_modes))
    precision = rng.random((len(maps), 1, n_modes))
    projected, pooled = batch.project(courses), batch.pool(maps)
    smoothed, transposed = batch.smoothed(maps), batch.smoothed(maps, transposed=True)
    spectrum, variance = batch.measure_residuals(maps, courses, precision)
    for w, taper in enumerate(group.taper.toarray()):
        slots = batch.is_inside[w]
        series, own = batch.series[w, slots], maps[w][:, slots]
        assert sorted(series) == np.flatnonzero(taper).tolist()
        near = group.near.toarray()[np.ix_(series, series)]
        near /= near.sum(axis=1, keepdims=True)
        squares = (modes[series] - own.T @ courses[w]) ** 2
        factors = squares @ precision[w, 0]
        for found, expected in (
            (projected[w][:, slots], courses[w] @ modes[series].T),
            (pooled[w], own @ modes[series]),
            (smoothed[w][:, slots], own @ near.T),
            (transposed[w][:, slots], own @ near),
            (variance[w, 0, slots], factors),
            (spectrum[w], taper[series] / taper.sum() / factors @ squares),
        ):
            np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)
        assert not (projected[w][:, ~slots].any() or smoothed[w][:, ~slots].any())


def test_each_series_is_given_its_nearest_neighbour():
    points = np.random.default_rng(0).uniform(0, 20, (300, 3))
    windows = Windows(points, 9.0, 100)
    group = windows.group(slice(0, 2))
    covered, places = np.unique(group.taper.indices), points[windows.order]
    distances = np.linalg.norm(places[group.series[covered], None] - places, axis=2)
    assert (group.series[group.nearest[covered]] == np.argsort(distances)[:, 1]).all()
    assert covered.size < group.series.size


@pytest.mark.parametrize("width", [1, 32, 75])
def test_blending_matches_a_loop(width):
    rng, starts = np.random.default_rng(0), np.array([0, 1, 4, 6])
    window = np.array([2, 0, 1, 2, 1, 0], np.int32)
    factors = rng.normal(size=(6, 3)) * (rng.random((6, 3)) < 0.7)
    values = rng.normal(size=(3, 3, width)) * (rng.random((3, 3, 1)) < 0.7)
    expected = np.add.reduceat(np.einsum("rk,rkt->rt", factors, values[window]), starts[:-1])
    np.testing.assert_allclose(_mix(factors, window, starts, values), expected, atol=1e-5)
