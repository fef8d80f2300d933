"""Inverted encoding: from patterns of activity back to the angle that caused them."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted, validate_data

from neurodecon.errors import InputError
from neurodecon.models.base import Estimator, real_array, settings_of
from neurodecon.options.iem import IemOptions
from neurodecon.options.rules import check_channels
from neurodecon.options.types import defaults_of
from neurodecon.parallel import single_threaded_blas
from neurodecon.solvers.encoding import circular
from neurodecon.solvers.encoding.channels import ChannelDecoder
from neurodecon.solvers.encoding.circular import N_ANGLES, PHASES, TURN
from neurodecon.solvers.encoding.model import (
    EncodingSettings,
    fit_decoder,
    fit_weights,
    warn_of_odd_angles,
)

_DEFAULTS = defaults_of(IemOptions)


def _finite(values: ArrayLike, name: str) -> np.ndarray:
    array = real_array(values, name)
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise InputError(f"{name} has NaN or infinity, first at {place}. Leave those out.")
    return array.astype(float, copy=False)


def _check_patterns(values: ArrayLike) -> np.ndarray:
    patterns = _finite(values, "patterns")
    if patterns.ndim != 2 or not patterns.size:
        raise InputError(
            f"patterns must have shape (trials, voxels); got {patterns.shape}. Reshape your data."
        )
    return patterns


def _per_trial(values: np.ndarray, name: str, n_trials: int) -> np.ndarray:
    if values.shape not in ((n_trials,), (n_trials, 1)):
        raise InputError(
            f"{name} must have one value for each of the {n_trials} patterns; got {values.shape}."
        )
    return values.ravel()


class InvertedEncoding(Estimator):
    """Decode an angle, such as an orientation or a position, from patterns of activity.

    A channel is a tuning curve that prefers one angle. `fit` models each voxel as a weighted sum of
    channels. The other methods invert that model, to give each new pattern a curve over all angles,
    its reconstruction. Angles may lie in any range, and results lie from 0 up to `period`.

    Parameters
    ----------
    period : float, default=360
        A full turn in the angles' units: 360 for directions and positions, 180 for orientations,
        and 2π for radians.
    decoder : {"bayes", "classic"}, default="bayes"
        "bayes" gives a calibrated posterior that allows for correlated noise. "classic" gives the
        channel responses (WᵀW)⁻¹Wᵀb, and fits the patterns as they are, so z-score them first.
    n_channels : int or None, default=None
        None means 9 for "bayes" and 36 for "classic", or fewer if the training angles take fewer
        distinct values.
    channel_width : float or None, default=None
        For "classic", the distance from its centre at which a channel falls to zero. None means
        48.519 for 36 channels and a period of 360, scaled with both.
    channel_exponent : float or None, default=None
        For "classic", a channel responds (0.5 + 0.5 cos(π r / width))^exponent at the distance r.
        None means 7.
    penalty : {"lasso", "ridge", "none"}, default="lasso"
        For "classic", the penalty on the channel weights.
    alpha : float, default=0.001
        Its strength, as in scikit-learn's `Lasso` without an intercept.
    n_jobs : int or None, default=None
        The number of threads. None uses every available CPU.

    Attributes
    ----------
    weights_ : ndarray of shape (n_voxels, n_channels)
        Each voxel's weight on each channel, in the units of the patterns.
    centres_ : ndarray of shape (n_channels,)
        The angle that each channel prefers.
    angles_ : ndarray of shape (720,)
        The angles at which reconstructions are given.
    basis_ : ndarray of shape (720, n_channels)
        Each channel's response to `angles_`.
    n_features_in_ : int
        The number of voxels.
    feature_names_in_ : ndarray of shape (n_voxels,)
        Their names, if the patterns were a DataFrame. Later ones must have the same columns.

    References
    ----------
    Brouwer and Heeger (2009). Decoding and reconstructing color from responses in human visual
    cortex. Journal of Neuroscience. doi:10.1523/JNEUROSCI.3577-09.2009

    van Bergen, Ma, Pratte and Jehee (2015). Sensory uncertainty decoded from visual cortex predicts
    behavior. Nature Neuroscience. doi:10.1038/nn.4150

    Examples
    --------
    >>> import numpy as np
    >>> from neurodecon import InvertedEncoding
    >>> rng = np.random.default_rng(0)
    >>> angles, preferred = rng.uniform(0, 360, 200), rng.uniform(0, 360, 50)
    >>> patterns = np.cos(np.radians(angles[:, None] - preferred)) + rng.normal(size=(200, 50))
    >>> model = InvertedEncoding(period=360).fit(patterns[:150], angles[:150])
    >>> model.reconstruct(patterns[150:]).shape
    (50, 720)
    >>> -model.score(patterns[150:], angles[150:]) < 15  # degrees; guessing gives 90
    True
    """

    _options = IemOptions

    def __init__(
        self,
        period: float = int(_DEFAULTS["period"]),
        decoder: str = _DEFAULTS["decoder"],
        n_channels: int | None = None,
        channel_width: float | None = None,
        channel_exponent: float | None = None,
        penalty: str = _DEFAULTS["penalty"],
        alpha: float = _DEFAULTS["alpha"],
        n_jobs: int | None = None,
    ) -> None:
        self.period = period
        self.decoder = decoder
        self.n_channels = n_channels
        self.channel_width = channel_width
        self.channel_exponent = channel_exponent
        self.penalty = penalty
        self.alpha = alpha
        self.n_jobs = n_jobs

    def fit(self, patterns: ArrayLike, angles: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Learn each voxel's tuning.

        Parameters
        ----------
        patterns : array-like of shape (n_trials, n_voxels)
            One pattern of activity per trial, such as single-trial betas.
        angles : array-like of shape (n_trials,)
            Each trial's true angle, in the units of `period`.
        groups : array-like of shape (n_trials,), optional
            Each trial's run. "bayes" calibrates itself by holding out whole runs. Without them it
            holds out blocks of neighbours, so keep the trials in their recorded order.

        Returns
        -------
        self : InvertedEncoding
            The fitted estimator.
        """
        self._begin_fit()
        settings = settings_of(self, EncodingSettings)
        check_channels(self.get_params())
        data = _check_patterns(patterns)
        given = _per_trial(_finite(angles, "angles"), "angles", len(data))
        runs = None if groups is None else _per_trial(np.asarray(groups), "groups", len(data))
        phases = circular.to_phases(given, self.period)
        settings = settings.settled(len(data), circular.count_distinct(phases))
        warn_of_odd_angles(given, self.period)
        with single_threaded_blas():
            self._decoder = fit_decoder(data, phases, settings, runs, self.n_jobs)
            self.weights_ = (
                self._decoder.weights
                if isinstance(self._decoder, ChannelDecoder)
                else fit_weights(data, phases, settings)
            )
        validate_data(self, patterns, skip_check_array=True)
        self.centres_ = settings.basis.centres * (self.period / TURN)
        self.angles_ = np.arange(N_ANGLES) * self.period / N_ANGLES
        self.basis_ = settings.basis.responses(PHASES)
        return self

    def reconstruct(self, patterns: ArrayLike, align_to: ArrayLike | None = None) -> np.ndarray:
        """Give each trial a curve over all angles.

        Parameters
        ----------
        patterns : array-like of shape (n_trials, n_voxels)
            One pattern of activity per trial, such as single-trial betas.
        align_to : array-like of shape (n_trials,), optional
            Roll each curve so that this angle lies in the middle, at column 360.

        Returns
        -------
        ndarray of shape (n_trials, 720)
            The curves over `angles_`. For "bayes" each is a posterior, and sums to 1.
        """
        check_is_fitted(self)
        data = _check_patterns(patterns)
        if data.shape[1] != self.n_features_in_:
            raise InputError(
                f"patterns has {data.shape[1]} voxels; the model was fitted to "
                f"{self.n_features_in_}, so it needs those features as its columns: X has "
                f"{data.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        validate_data(self, patterns, skip_check_array=True, reset=False)
        curves = self._decoder.reconstruct(data)
        if not isinstance(self._decoder, ChannelDecoder):
            curves /= N_ANGLES
        if align_to is None:
            return curves
        targets = _per_trial(_finite(align_to, "align_to"), "align_to", len(data))
        return circular.centred_on(curves, circular.to_phases(targets, self.period))

    def predict(self, patterns: ArrayLike) -> np.ndarray:
        """Decode each trial's angle.

        Parameters
        ----------
        patterns : array-like of shape (n_trials, n_voxels)
            One pattern of activity per trial, such as single-trial betas.

        Returns
        -------
        ndarray of shape (n_trials,)
            The circular mean of each reconstruction, from 0 up to `period`.
        """
        phases = circular.read_out(self.reconstruct(patterns)).phase
        return phases * (self.period / TURN) % self.period

    def predict_uncertainty(self, patterns: ArrayLike) -> np.ndarray:
        """Say how unsure each decoded angle is. Only "bayes" is calibrated.

        Parameters
        ----------
        patterns : array-like of shape (n_trials, n_voxels)
            One pattern of activity per trial, such as single-trial betas.

        Returns
        -------
        ndarray of shape (n_trials,)
            The circular standard deviation of each reconstruction, in the units of `period`.
        """
        return circular.read_out(self.reconstruct(patterns)).spread * (self.period / TURN)

    def predict_interval(self, patterns: ArrayLike, level: float = 0.9) -> np.ndarray:
        """Give each decoded angle a credible interval. It needs the "bayes" decoder.

        Parameters
        ----------
        patterns : array-like of shape (n_trials, n_voxels)
            One pattern of activity per trial, such as single-trial betas.
        level : float, default=0.9
            The share of the posterior that the interval holds.

        Returns
        -------
        ndarray of shape (n_trials,)
            How far the interval reaches to either side of the decoded angle.
        """
        if self.decoder != "bayes":
            raise InputError('Intervals need a posterior: use decoder="bayes".')
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1; got {level}.")
        posteriors = self.reconstruct(patterns)
        centres = circular.read_out(posteriors).phase
        return circular.credible_half_width(posteriors, centres, level) * (self.period / TURN)

    def score(self, patterns: ArrayLike, angles: ArrayLike) -> float:
        """Measure how well the angles are decoded.

        Parameters
        ----------
        patterns : array-like of shape (n_trials, n_voxels)
            One pattern of activity per trial, such as single-trial betas.
        angles : array-like of shape (n_trials,)
            Each trial's true angle, in the units of `period`.

        Returns
        -------
        float
            Minus the mean absolute error around the circle, so that higher is better.
        """
        decoded = self.predict(patterns)
        truth = _per_trial(_finite(angles, "angles"), "angles", len(decoded))
        return -float(np.abs(circular.circular_difference(decoded, truth, self.period)).mean())
