"""Hemodynamic deconvolution with a prior that adapts to each series."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state

from neurodecon.errors import InputError
from neurodecon.models.base import design_for
from neurodecon.models.deconvolution import Deconvolution
from neurodecon.options.deconvolution import SparseOptions
from neurodecon.options.types import defaults_of, options_of
from neurodecon.parallel import blocks, single_threaded_blas, thread_map
from neurodecon.solvers.adaptive.blending import windows_over
from neurodecon.solvers.adaptive.courses import Courses, Members, find_courses
from neurodecon.solvers.adaptive.model import AdaptiveSettings, baseline_only, build_model
from neurodecon.solvers.adaptive.preparation import Prepared, prepare
from neurodecon.solvers.adaptive.series import deconvolve
from neurodecon.solvers.adaptive.significance import plan_tests
from neurodecon.solvers.adaptive.windows import Windows, graph_coordinates

_CHUNK_WIDTH = 1024

_DEFAULTS = defaults_of(SparseOptions)


class AdaptiveDeconvolution(Deconvolution):
    """Estimate the neural activity behind BOLD, with no task timing and no penalty to choose.

    Each series is the response to its activity, plus autocorrelated noise. The activity may be
    brief events, sustained events or ongoing fluctuations; the data decide. This is the default of
    `neurodecon sparse`, and the manual's page on `adaptive` walks through its steps.

    Series share evidence with their neighbours if `coordinates` or `connectivity` says which those
    are, and through their correlations if `regions` is true. Otherwise each is fitted alone, which
    finds far less of weak activity.

    Parameters
    ----------
    tr : float
        The time between scans, in seconds.
    te : sequence of float, default=None
        The echo times, all in ms or all in s, in the order in which the echoes are stacked in X.
        None stands for one echo.
    hrf_model : str, path or array of shape (lags,), default="spm"
        The hemodynamic response function (HRF): "spm", "glover", or samples at the TR from time 0,
        as an array or a text file.
    false_positive_rate : float, default=0.05
        The largest share of noise-only series that may show any event, from 0.001 to 0.5.
    positive : bool, default=False
        Whether to allow no negative activity.
    debias : bool, default=False
        Whether `events_` take the place of the estimate around them in `activity_`, unshrunk.
    random_state : int or RandomState, default=0
        The seed of the sampler. None draws a new one at each fit.
    n_jobs : int, default=None
        The number of threads. None uses every available CPU.
    coordinates : array of shape (series, dimensions), default=None
        The place of each series, in mm; NaN for a series that has none.
    connectivity : array or sparse matrix of shape (series, series), default=None
        Non-zero between neighbours, in place of `coordinates`. An edge counts as 3 mm.
    neighbourhood : float, default=None
        How far evidence is shared: the radius of the windows, in mm. None chooses it from the
        spacing of the series, and 0 fits each series alone.
    high_pass : float, default=0.0
        Drifts with a longer period than this, in seconds, are removed. With 0, only the mean is.
    regions : bool, default=False
        Whether the series are regions of one brain, with no places. They then form one window, as
        a table does in the command.

    Attributes
    ----------
    activity_ : ndarray of shape (scans, series)
        The activity, in the units of X at the response's peak; with several echoes, at the first.
    uncertainty_ : ndarray of shape (scans, series)
        The expected root mean square error of `activity_`, which allows for an HRF that is a fifth
        of its time to peak early or late.
    events_ : ndarray of shape (scans, series)
        The height of each detected event, and 0 elsewhere.
    fitted_ : ndarray of shape (echoes × scans, series)
        The response to `activity_`, without the baseline.
    noise_ : ndarray of shape (series,)
        The noise's standard deviation; with several echoes, at the last.
    autocorrelation_ : ndarray of shape (series,)
        The noise's correlation at a lag of one scan.
    sparsity_ : ndarray of shape (series,)
        The share of the response that is put down to brief events.
    s0_ : ndarray of shape (scans, series) or None
        With several echoes, the changes that are the same at every echo time, and so are not BOLD.
    neighbourhood_ : float
        The radius that was used: 0 if every series was fitted alone, and infinite for `regions`.
    n_features_in_ : int
        The number of series.
    feature_names_in_ : ndarray of shape (series,)
        The names of the series, if X was a DataFrame.

    References
    ----------
    Caballero-Gaudes et al. (2013). Paradigm free mapping with sparse regression automatically
    detects single-trial functional magnetic resonance imaging blood oxygenation level dependent
    responses. Human Brain Mapping. https://doi.org/10.1002/hbm.21452

    Examples
    --------
    A cube of 64 voxels responds to three events, each about as large as the noise of one voxel.

    >>> import numpy as np
    >>> from scipy.stats import gamma
    >>> from neurodecon import AdaptiveDeconvolution
    >>> lags = 2.0 * (np.arange(100)[:, None] - [20, 45, 70])
    >>> response = 2 * (gamma.pdf(lags, 6) - gamma.pdf(lags, 16) / 6).sum(axis=1) / 0.16
    >>> bold = response[:, None] + np.random.default_rng(0).normal(0, 1.2, (100, 64))
    >>> places = 3.0 * np.argwhere(np.ones((4, 4, 4)))
    >>> model = AdaptiveDeconvolution(tr=2.0, coordinates=places).fit(bold)
    >>> np.flatnonzero(np.median(model.events_, axis=1)).tolist()
    [20, 45, 70]
    """

    # For estimators that were pickled before these existed.
    coordinates: ArrayLike | None = None
    connectivity: Any = None
    neighbourhood: float | None = None
    regions: bool = False

    def __init__(
        self,
        tr: float,
        te: Sequence[float] | None = None,
        hrf_model: str | ArrayLike = _DEFAULTS["hrf_model"],
        false_positive_rate: float = _DEFAULTS["false_positive_rate"],
        positive: bool = False,
        debias: bool = False,
        random_state: int | np.random.RandomState | None = 0,
        n_jobs: int | None = None,
        coordinates: ArrayLike | None = None,
        connectivity: Any = None,
        neighbourhood: float | None = None,
        high_pass: float = 0.0,
        regions: bool = False,
    ) -> None:
        self.tr = tr
        self.te = te
        self.hrf_model = hrf_model
        self.false_positive_rate = false_positive_rate
        self.positive = positive
        self.debias = debias
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.coordinates = coordinates
        self.connectivity = connectivity
        self.neighbourhood = neighbourhood
        self.high_pass = high_pass
        self.regions = regions

    def _windows(self, n_series: int, n_scans: int) -> Windows:
        radius = self.neighbourhood
        if radius is not None and not 0 <= radius < np.inf:
            raise InputError(f"neighbourhood must be a distance in mm, or None; got {radius!r}.")
        if self.regions and not (self.coordinates is None and self.connectivity is None):
            raise InputError("regions=True is for series that have no coordinates or connectivity.")
        if self.connectivity is not None:
            if self.coordinates is not None:
                raise InputError("Give coordinates or connectivity, not both.")
            if np.shape(self.connectivity) != (n_series, n_series):
                raise InputError(
                    f"connectivity must have a row and a column for each of X's {n_series} series; "
                    f"got shape {np.shape(self.connectivity)}."
                )
            places = graph_coordinates(self.connectivity)
        elif self.coordinates is not None:
            places = np.asarray(self.coordinates, float)
            if places.ndim != 2 or len(places) != n_series:
                raise InputError(
                    f"coordinates must have a row for each of X's {n_series} series; got shape "
                    f"{places.shape}."
                )
        elif radius:
            raise InputError("neighbourhood needs coordinates or connectivity.")
        else:
            places = np.full((n_series, 1), np.nan)
        return Windows(places, np.inf if self.regions and radius is None else radius, n_scans)

    def fit(self, X: ArrayLike, y: None = None, confounds: Any = None) -> Self:
        """Estimate the activity of each series.

        Parameters
        ----------
        X : array or DataFrame of shape (echoes × scans, series)
            The BOLD, with the echoes stacked along the first axis. It is not rescaled.
        y : None
            Ignored; scikit-learn passes it.
        confounds : array or DataFrame of shape (scans, regressors), default=None
            Nuisance regressors. A column that is 1 at a single scan censors that scan.

        Returns
        -------
        self : AdaptiveDeconvolution
            The fitted estimator.
        """
        state, generator = self.random_state, check_random_state(self.random_state)
        seed = int(state if isinstance(state, int | np.integer) else generator.randint(2**31))
        try:
            options_of(SparseOptions)["false_positive_rate"].convert(self.false_positive_rate)
        except InputError as error:
            raise InputError(
                f"false_positive_rate must lie between the ends of its calibration: {error}"
            ) from None
        settings = AdaptiveSettings(self.false_positive_rate, self.positive, self.debias, seed)
        data, design, nuisance = self._prepare(X, confounds)
        design = design_for(data, self.tr, self.te, self.hrf_model)  # the basis does the censoring
        (n_rows, n_series), n_scans, gains = data.shape, design.n_scans, design.echo_gains
        windows, chunks = self._windows(n_series, n_scans), blocks(n_series, _CHUNK_WIDTH)
        with single_threaded_blas():
            basis = baseline_only(n_scans) if nuisance is None else nuisance
            model = build_model(design.hrf, self.tr, basis)
            run = plan_tests(model, windows, settings, self.n_jobs)

        def prepare_chunk(chunk: slice) -> list[np.ndarray]:
            series, near = windows.with_neighbours(chunk, gains.size)
            found = prepare(model, data.take(windows.order[series], axis=1), gains, near)
            return [values[: chunk.stop - chunk.start] for values in found]

        parts = thread_map(prepare_chunk, chunks, self.n_jobs)
        prepared = Prepared(*map(np.concatenate, zip(*parts, strict=True)))
        del parts

        def analyse(which: slice) -> tuple[Courses, Members]:
            group = windows.group(which)
            inputs = prepared.modes[group.series], prepared.echo_noise[group.series]
            return find_courses(model, group, *inputs, run)

        analysed = thread_map(analyse, windows.groups, self.n_jobs)
        self.activity_, self.uncertainty_, self.events_ = np.empty((3, n_scans, n_series))
        self.noise_, self.autocorrelation_, self.sparsity_ = np.empty((3, n_series))
        self.fitted_ = np.empty((n_rows, n_series))

        def fit_chunk(chunk: slice) -> None:
            groups = [analysed[index] for index in windows.groups_over(chunk)]
            around = windows_over(chunk, groups) if groups else None
            found = deconvolve(model, Prepared(*(x[chunk] for x in prepared)), gains, run, around)
            for name in (
                "activity",
                "uncertainty",
                "events",
                "noise",
                "autocorrelation",
                "sparsity",
            ):
                getattr(self, f"{name}_")[..., windows.order[chunk]] = getattr(found, name)
            self.fitted_[:, windows.order[chunk]] = design.predict(found.activity)

        thread_map(fit_chunk, chunks, self.n_jobs)
        self.s0_ = prepared.s0[np.argsort(windows.order)].T if gains.size > 1 else None
        self.neighbourhood_ = windows.radius
        return self
