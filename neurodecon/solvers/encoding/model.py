"""The settings of an inverted encoding model, and fitting either decoder with them."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np

from neurodecon.errors import InputError
from neurodecon.solvers.encoding import channels
from neurodecon.solvers.encoding.angle_posterior import PosteriorDecoder, fit_posterior
from neurodecon.solvers.encoding.channels import Basis, ChannelDecoder
from neurodecon.solvers.encoding.circular import TURN, to_phases

Decoder = ChannelDecoder | PosteriorDecoder

MIN_TRIALS = 10
MIN_CHANNELS = 3
_DEFAULT_CHANNELS = {"bayes": 9, "classic": 36}
_CLASSIC_WIDTH = math.radians(48.519)
_CLASSIC_EXPONENT = 7.0
_MOST_CODES, _NEGATIVE_CODES = 3, (-1, -9, -99)
_SMOOTH_ALPHA = 0.01  # broad channels overlap so much that unpenalised weights alternate in sign


@dataclass(frozen=True)
class EncodingSettings:
    period: float = 360.0
    decoder: str = "bayes"
    n_channels: int | None = None
    channel_width: float | None = None
    channel_exponent: float | None = None
    penalty: str = "lasso"
    alpha: float = 0.001

    def settled(self, n_trials: int, n_distinct: int) -> "EncodingSettings":
        """With a channel count that this many training trials and distinct angles can bear."""
        if n_trials < MIN_TRIALS or n_distinct < MIN_CHANNELS:
            raise InputError(
                f"There are {n_trials} trials with {n_distinct} distinct angles to train on; "
                f"expected at least {MIN_TRIALS} trials and {MIN_CHANNELS} angles."
            )
        count, exponent = self.basis.n_channels, self.channel_exponent
        if count > n_distinct:
            if self.n_channels:
                raise InputError(
                    f"{n_distinct} distinct training angles cannot tell {count} channels apart. "
                    f"Ask for at most {n_distinct} channels, or leave the number to its default."
                )
            # An even number of channels is singular for angles that fall midway between them.
            count = n_distinct - 1 + n_distinct % 2
            if self.decoder == "classic":
                exponent = exponent or min(_CLASSIC_EXPONENT, (count - 1) / 2)
                warnings.warn(
                    f"The training trials have only {n_distinct} distinct angles, so {count} "
                    f"channels are used in place of {_DEFAULT_CHANNELS['classic']}.",
                    stacklevel=3,
                )
        return replace(self, n_channels=count, channel_exponent=exponent)

    @property
    def basis(self) -> Basis:
        count = self.n_channels or _DEFAULT_CHANNELS[self.decoder]
        if self.decoder == "bayes":  # these channels span the harmonics up to their exponent
            return Basis(count, np.pi, (count - 1) // 2)
        width = min(np.pi, _CLASSIC_WIDTH * _DEFAULT_CHANNELS["classic"] / count)
        if self.channel_width:
            width = self.channel_width * TURN / self.period
        return Basis(count, width, self.channel_exponent or _CLASSIC_EXPONENT)

    def check_voxels(self, n_voxels: int) -> None:
        if not n_voxels:
            raise InputError("No voxel is usable.")
        if self.decoder == "classic" and n_voxels < self.basis.n_channels:
            raise InputError(
                f"{n_voxels} voxels cannot give the responses of {self.basis.n_channels} "
                "channels. Use more voxels, fewer channels, or the bayes decoder."
            )


def codes_for_no_angle(angles: np.ndarray, period: float) -> np.ndarray:
    """The values among finite `angles` that must mean "no angle", such as 999 or -1.

    They are a few values far beyond the period, or a customary code that is the one negative value.
    """
    values, counts = np.unique(angles, return_counts=True)
    usual = max(np.split(values, 1 + np.flatnonzero(np.diff(values) > period / 2)), key=len)
    codes = values[~np.isin(values, usual) & (np.abs(values) > period)]
    if usual.size < MIN_CHANNELS or codes.size > _MOST_CODES:
        return values[:0]
    # Angles that run from a negative value, such as -1, 0 and 1, stay below half the period.
    rest = np.setdiff1d(values, codes)
    is_lone = rest[1] >= 0 and rest[-1] > period / 2 and counts[values == rest[0]][0] > 1
    return np.append(codes, rest[0]) if is_lone and rest[0] in _NEGATIVE_CODES else codes


def warn_of_odd_angles(angles: np.ndarray, period: float) -> None:
    """Angles in other units than the period's would give a wrong answer without an error."""
    phases = np.sort(to_phases(angles, period))
    span = f"The angles lie between {angles.min():g} and {angles.max():g}"
    if (codes := codes_for_no_angle(angles, period)).size:
        message = (
            f"{span}, and {codes[0]:g} looks like a code for no angle. It counts as the angle "
            f"{codes[0] % period:g}; leave those trials out if it is none."
        )
    elif period > 2 * TURN and np.abs(angles).max() <= TURN + 0.01:
        message = f"{span}, and look like radians. Give degrees, or a period of 2π (6.283185)."
    elif np.diff(phases, append=phases[0] + TURN).max() >= np.pi - 1e-9:
        message = (
            f"{span}, and leave half of the period of {period:g} empty. "
            "Orientations have a period of 180."
        )
    elif period <= TURN + 0.01 and np.ptp(angles) > 90:
        message = f"{span}, and look like degrees, but the period is {period:g}."
    else:
        return
    warnings.warn(message, stacklevel=3)


def fit_weights(patterns: np.ndarray, phases: np.ndarray, settings: EncodingSettings) -> np.ndarray:
    """Each voxel's weight on each channel, (voxels, channels)."""
    design = settings.basis.responses(phases)
    if settings.decoder == "bayes":
        # The channels' sum is constant, and carries each voxel's mean without a penalty.
        mean = patterns.mean(axis=0)
        weights = channels.ridge_weights(design - design.mean(axis=0), patterns, _SMOOTH_ALPHA)
        return weights + ((mean - weights @ design.mean(axis=0)) / design[0].sum())[:, None]
    if settings.penalty == "none":
        weights = channels.least_squares_weights(design, patterns)
    elif settings.penalty == "ridge":
        weights = channels.ridge_weights(design, patterns, settings.alpha)
    else:
        weights, converged = channels.lasso_weights(design, patterns, settings.alpha)
        if not converged.all():
            warnings.warn(
                "The LASSO did not converge for some voxels. Z-score the patterns, raise alpha, "
                "or use fewer channels.",
                stacklevel=3,
            )
    if not weights.any():
        raise InputError(
            f"Every channel weight is zero at an alpha of {settings.alpha:g}. "
            "Z-score the patterns, lower alpha, or widen the channels."
        )
    return weights


def fit_decoder(
    patterns: np.ndarray,
    phases: np.ndarray,
    settings: EncodingSettings,
    groups: np.ndarray | None = None,
    n_jobs: int | None = 1,
) -> Decoder:
    """Fit (trials, voxels) patterns with settled settings. `groups` gives each trial's run."""
    settings.check_voxels(patterns.shape[1])
    if (patterns == patterns[0]).all():
        raise InputError("Every training pattern is the same, so there is nothing to learn from.")
    basis = settings.basis
    if settings.decoder == "bayes":
        return fit_posterior(patterns, phases, int(basis.exponent), groups, n_jobs)
    mixtures = channels.determined_mixtures(basis.responses(phases))
    if mixtures.shape[1] < basis.n_channels:
        warnings.warn(
            f"The training angles are too clustered to tell {basis.n_channels} channels apart, so "
            "only the mixtures of channels that they determine are inverted. Consider fewer "
            "channels.",
            stacklevel=3,
        )
    elif patterns.shape[1] < 2 * basis.n_channels:
        warnings.warn(
            f"Inverting {basis.n_channels} channels from {patterns.shape[1]} voxels magnifies the "
            "noise. Consider fewer channels, or the bayes decoder.",
            stacklevel=3,
        )
    return ChannelDecoder(basis, fit_weights(patterns, phases, settings), mixtures)
