import numpy as np
import pandas as pd
import pytest
from scipy.stats import gamma

from neurodecon import hrf
from neurodecon.errors import InputError
from neurodecon.hrf.canonical import named_hrf
from neurodecon.hrf.curves import CURVE_TIMES, describe_curves
from neurodecon.hrf.grouping import MAX_GROUPS, group_hrfs
from neurodecon.simulation.hrf import true_hrf

TIMES = np.arange(0, 30, 0.5)
TABLE = pd.DataFrame(
    {
        "delay": [6.0, 4.5],
        "dispersion": [1.0, 0.7],
        "undershoot": [16.0, 12.0],
        "u_dispersion": [1.0, 1.3],
        "ratio": [1 / 6, 0.4],
        "weight_deriv": [0.5, -0.3],
        "shift": [0.0, 2.0],
        "onset": [1.0, -0.5],
    }
)


def two_gammas(t, row):
    first = gamma.pdf(t, row.delay / row.dispersion, scale=row.dispersion)
    second = gamma.pdf(t, row.undershoot / row.u_dispersion, scale=row.u_dispersion)
    return first - row.ratio * second


def test_densities_agree_with_scipy():
    shape, rate = np.array([[2.5], [6.0], [300.0]]), np.array([[0.8], [1.0], [20.0]])
    expected = gamma.pdf(TIMES, shape, scale=1 / rate)
    np.testing.assert_allclose(hrf.gamma_density(TIMES[None], shape, rate), expected, atol=1e-12)
    np.testing.assert_allclose(hrf.gamma_density(TIMES, 6, 1), expected[1], atol=1e-14)
    np.testing.assert_allclose(hrf.gamma_density(TIMES, 3, 2, False), TIMES**2 * np.exp(-2 * TIMES))
    np.testing.assert_allclose(
        hrf.shifted_gamma_density(TIMES, shape.ravel(), rate.ravel(), 2.0),
        gamma.pdf(TIMES, shape, loc=2, scale=1 / rate),
        atol=1e-12,
    )
    later, earlier = (gamma.pdf(TIMES[1:] + d, shape, scale=1 / rate) for d in (1e-5, -1e-5))
    slopes = hrf.derivative_gamma_density(TIMES[1:], shape, rate)
    np.testing.assert_allclose(slopes, (later - earlier) / 2e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (hrf.TwoGammaImpulse, two_gammas),
        (hrf.SPMImpulse, lambda t, row: two_gammas(t - row.onset, row)),
        (
            hrf.ShiftedGammaImpulse,
            lambda t, row: gamma.pdf(t, row.delay / row.dispersion, row.shift, row.dispersion),
        ),
        (
            hrf.DerivativeTwoGammaImpulse,
            lambda t, row: (
                two_gammas(t, row)
                - row.weight_deriv * (two_gammas(t + 1e-5, row) - two_gammas(t - 1e-5, row)) / 2e-5
            ),
        ),
    ],
)
def test_impulse_models_follow_their_formulas(model, formula):
    expected = np.array([formula(1e-4 + np.arange(32), row) for row in TABLE.itertuples()])
    np.testing.assert_allclose(model(norm=None)(TABLE), expected, atol=1e-8)
    np.testing.assert_allclose(model()(TABLE), expected / expected.sum(1)[:, None], atol=1e-8)


def test_frames_norms_and_defaults():
    defaults = TABLE.iloc[0, :5].to_dict()
    for norm, measure in (("mean", np.mean), ("max", np.max), ("norm", np.linalg.norm)):
        model = hrf.TwoGammaImpulse(20.1, 0, 0.1, norm, default_parameters=defaults)
        responses = model({"delay": [5.0, 7.0]})
        assert responses.shape == (2, 201)
        np.testing.assert_allclose(measure(responses, axis=1), 1)
        np.testing.assert_allclose(model.frames[responses.argmax(axis=1)], [4, 6], atol=0.11)
    model = hrf.TwoGammaImpulse(offset=0, norm=None, default_parameters=defaults)
    np.testing.assert_allclose(model()[0], named_hrf("spm", np.arange(32.0)))
    assert model(pd.DataFrame({"other": [1, 2, 3]})).shape == (3, 32)


def test_convolution_pads_with_the_first_value():
    rng = np.random.default_rng(0)
    signal, impulse = rng.normal(size=(2, 9)), rng.normal(size=(2, 12))
    result = hrf.convolve_impulse_response(signal, impulse)
    for row, values, kernel in zip(result, signal, impulse, strict=True):
        np.testing.assert_allclose(
            row, np.convolve([values[0]] * 11 + list(values), kernel, "valid")
        )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: hrf.gamma_density(TIMES, -1, 1), "shape must be positive"),
        (lambda: hrf.gamma_density(TIMES, 2, [1, np.nan]), "rate must be finite"),
        (lambda: hrf.gamma_density(TIMES, [1, 2], [1, 2, 3]), "2 for shape, 3 for rate"),
        (lambda: hrf.gamma_density(TIMES, np.ones((2, 2)), 1), "or a column"),
        (lambda: hrf.gamma_density(TIMES[:, None], 2, 1), "or a row"),
        (lambda: hrf.gamma_density([-1.0], 2, 1), "must not be negative"),
        (lambda: hrf.TwoGammaImpulse()(TABLE[["delay"]]), "lacks dispersion"),
        (lambda: hrf.TwoGammaImpulse()(TABLE.to_numpy()), "DataFrame or a mapping"),
        (lambda: hrf.TwoGammaImpulse()(TABLE.assign(dispersion=0)), "dispersion must be positive"),
        (lambda: hrf.TwoGammaImpulse(norm="peak"), "norm must be one of"),
        (lambda: hrf.TwoGammaImpulse(resolution=0), "resolution must be positive"),
        (lambda: hrf.TwoGammaImpulse(default_parameters={"dealy": 6}), "got 'dealy'"),
        (lambda: hrf.ShiftedGammaImpulse()(TABLE.assign(shift=40)), "cannot be normalised"),
        (lambda: hrf.convolve_impulse_response(np.ones((2, 9)), np.ones((3, 4))), "2 rows"),
        (lambda: hrf.convolve_impulse_response(np.ones(9), np.ones((1, 4))), "rows, frames"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_peak_and_width_are_measured_between_samples():
    centres, widths = np.array([[4.13], [7.61]]), np.array([[1.2], [2.0]])
    measured = describe_curves(3 * np.exp(-(((CURVE_TIMES - centres) / widths) ** 2) / 2))
    np.testing.assert_allclose(measured["time_to_peak"], centres[:, 0], atol=0.005)
    np.testing.assert_allclose(measured["fwhm"], 2.3548 * widths[:, 0], atol=0.01)
    np.testing.assert_allclose(measured["hrf_curve"].max(axis=0), 1, atol=0.01)


def test_groups_are_few_and_close_to_their_members():
    hrfs = true_hrf(np.arange(32.0), np.linspace(3, 8, 2000)).T
    means, assignment = group_hrfs(hrfs)
    assert len(means) <= MAX_GROUPS
    unit = hrfs / np.linalg.norm(hrfs, axis=1, keepdims=True)
    assert np.linalg.norm(means[assignment] - unit, axis=1).max() < 0.05
    assert len(group_hrfs(hrfs[[0, 0, 900]] * [[1], [5], [1]])[0]) == 2


def test_prfmodels_names():
    model = hrf.TwoGammaImpulse(resolution=0.5)
    impulses = model(TABLE, dtype="float32")
    assert (impulses.dtype, impulses.shape) == (np.float32, (2, model.num_frames))
    assert model.num_frames == 64
    found = hrf.convolve_prf_impulse_response(
        prf_response=np.eye(2, 70, 1), impulse_response=impulses, dtype="float32"
    )
    assert found.dtype == np.float32
    np.testing.assert_allclose(found[0, 1:65], impulses[0])
    for density, more in (
        (hrf.gamma_density, {}),
        (hrf.derivative_gamma_density, {}),
        (hrf.shifted_gamma_density, {"shift": 1}),
    ):
        expected = density(TIMES, 6, 1, **more)
        np.testing.assert_array_equal(density(value=TIMES, shape=6, rate=1, **more), expected)
    with pytest.raises(hrf.BatchDimensionError, match="3 rows"):
        hrf.convolve_prf_impulse_response(np.eye(3), impulses)
    with pytest.raises(hrf.BatchDimensionError):
        hrf.gamma_density(TIMES, [5, 6], [1, 1, 1])
    with pytest.raises(InputError, match="dtype"):
        model(TABLE, dtype=int)
