"""The commands as functions. They run the code that the commands run, and give the same numbers.

Each takes files, or what they hold: nibabel images, DataFrames, arrays and MNE recordings. Each
returns a `Result`, which has an attribute for every output.
"""

from typing import Unpack

from neurodecon.api.calling import FailedRuns, call_method
from neurodecon.api.docstrings import with_options
from neurodecon.api.results import Report, Result
from neurodecon.options.deconvolution import (
    AucToEstimatesOptions,
    LowRankOptions,
    SparseOptions,
    StabilityOptions,
)
from neurodecon.options.hrf_fit import HrfFitOptions
from neurodecon.options.iem import IemOptions
from neurodecon.options.mtrf import MtrfOptions
from neurodecon.options.types import Location, Source, Sources

__all__ = [
    "FailedRuns",
    "Report",
    "Result",
    "auc_to_estimates",
    "hrf_fit",
    "iem",
    "lowrank",
    "mtrf",
    "sparse",
    "stability",
]


@with_options
def sparse(
    input: Sources,
    mask: Source | None = None,
    out_dir: Location | None = None,
    *,
    level: str = "participant",
    **options: Unpack[SparseOptions],
) -> Result:
    """Estimate the neural activity that caused a run of BOLD, without knowing the task.

    The BOLD is modelled as activity convolved with a hemodynamic response function (HRF), plus
    noise. Give one run, the list of its echoes, or a BIDS folder.

    Returns
    -------
    Result
        `activity` is in percent signal change at the response's peak, and `fitted` is the denoised
        BOLD. Both have the input's form: an image, or a DataFrame of shape (scans, series). The
        default criterion also gives the detected `events`, and lists them in `event_table`.

    References
    ----------
    Caballero-Gaudes et al. (2013). Paradigm free mapping with sparse regression automatically
    detects single-trial functional magnetic resonance imaging blood oxygenation level dependent
    responses. Human Brain Mapping 34, 501-518. https://doi.org/10.1002/hbm.21452

    Examples
    --------
    Eight series respond by 2% to events at the scans 20 and 60.

    >>> import numpy as np
    >>> from neurodecon import api
    >>> from neurodecon.hrf import sample_hrf
    >>> events = np.isin(np.arange(100), [20, 60])
    >>> percent = 2 * np.convolve(events, sample_hrf("spm", tr=2))[:100, None]
    >>> bold = 1000 + 10 * percent + np.random.default_rng(0).normal(size=(100, 8))
    >>> result = api.sparse(bold, tr=2, criterion="ut", debias=True, no_report=True)
    >>> result.activity.mean(axis=1).nlargest(2).sort_index().round().to_dict()
    {20: 2.0, 60: 2.0}
    """
    return call_method("sparse", input, mask, out_dir, level, options)


@with_options
def stability(
    input: Sources,
    mask: Source | None = None,
    out_dir: Location | None = None,
    *,
    level: str = "participant",
    **options: Unpack[StabilityOptions],
) -> Result:
    """Score how reliably each scan holds an event, without choosing a penalty.

    Many random subsamples of the scans are deconvolved, each at many strengths of the penalty λ.
    The share of the fits that choose a scan, averaged over λ, is its area under the curve (AUC).
    `auc_to_estimates` turns the AUC into activity.

    Returns
    -------
    Result
        `auc` lies between 0 and 1, and has the input's form: an image, or a DataFrame of shape
        (scans, series).

    References
    ----------
    Uruñuela et al. (2024). Whole-brain multivariate hemodynamic deconvolution for functional MRI
    with stability selection. Medical Image Analysis 91, 103010.
    https://doi.org/10.1016/j.media.2023.103010

    Examples
    --------
    Eight series respond to events at the scans 20 and 60.

    >>> import numpy as np
    >>> from neurodecon import api
    >>> from neurodecon.hrf import sample_hrf
    >>> events = np.isin(np.arange(100), [20, 60])
    >>> percent = 2 * np.convolve(events, sample_hrf("spm", tr=2))[:100, None]
    >>> bold = 1000 + 10 * percent + np.random.default_rng(0).normal(size=(100, 8))
    >>> result = api.stability(bold, tr=2, n_surrogates=10, no_report=True)
    >>> sorted(result.auc.mean(axis=1).nlargest(2).index)
    [20, 60]
    """
    return call_method("stability", input, mask, out_dir, level, options)


@with_options
def auc_to_estimates(
    input: Sources,
    mask: Source | None = None,
    out_dir: Location | None = None,
    *,
    level: str = "participant",
    **options: Unpack[AucToEstimatesOptions],
) -> Result:
    """Keep the scans whose stability passes a threshold, and fit their activity.

    The amplitudes are fitted by least squares, so no penalty shrinks them. `auc` may be the
    result of `stability`, whose preparation, HRF and model are then repeated.

    Returns
    -------
    Result
        `activity` is in percent signal change at the response's peak, `fitted` is the denoised
        BOLD, and `thresholded` is the AUC of the scans that were kept. All have the input's form.

    References
    ----------
    Uruñuela et al. (2024). Whole-brain multivariate hemodynamic deconvolution for functional MRI
    with stability selection. Medical Image Analysis 91, 103010.
    https://doi.org/10.1016/j.media.2023.103010

    Examples
    --------
    Eight series respond by 2% to events at the scans 20 and 60.

    >>> import numpy as np
    >>> from neurodecon import api
    >>> from neurodecon.hrf import sample_hrf
    >>> events = np.isin(np.arange(100), [20, 60])
    >>> percent = 2 * np.convolve(events, sample_hrf("spm", tr=2))[:100, None]
    >>> bold = 1000 + 10 * percent + np.random.default_rng(0).normal(size=(100, 8))
    >>> stable = api.stability(bold, tr=2, n_surrogates=10, no_report=True)
    >>> result = api.auc_to_estimates(bold, auc=stable, threshold=0.4, no_report=True)
    >>> result.activity.mean(axis=1).nlargest(2).sort_index().round().to_dict()
    {20: 2.0, 60: 2.0}
    """
    return call_method("auc-to-estimates", input, mask, out_dir, level, options)


@with_options
def lowrank(
    input: Sources,
    mask: Source | None = None,
    out_dir: Location | None = None,
    *,
    level: str = "participant",
    **options: Unpack[LowRankOptions],
) -> Result:
    """Split a run into sparse activity and artefacts that many voxels share.

    Head motion and breathing change many voxels at once, and a deconvolution takes them for
    events. Here they are modelled as a few components, each a time course times a map.

    Returns
    -------
    Result
        `activity` is in percent signal change at the response's peak, and `component` is what was
        removed. Both have the input's form. The table `candidates` says why each component was
        removed or kept.

    References
    ----------
    Uruñuela, Moia and Caballero-Gaudes (2021). A low rank and sparse paradigm free mapping
    algorithm for deconvolution of fMRI data. IEEE International Symposium on Biomedical Imaging.
    https://doi.org/10.1109/ISBI48211.2021.9433821

    Examples
    --------
    Eight series respond to events at the scans 20 and 60, and share a fast artefact.

    >>> import numpy as np
    >>> from neurodecon import api
    >>> from neurodecon.hrf import sample_hrf
    >>> events = np.isin(np.arange(100), [20, 60])
    >>> percent = 2 * np.convolve(events, sample_hrf("spm", tr=2))[:100, None]
    >>> bold = 1000 + 10 * percent + np.random.default_rng(0).normal(size=(100, 8))
    >>> bold += np.outer(np.cos(2.5 * np.arange(100)), np.linspace(-20, 20, 8))
    >>> result = api.lowrank(bold, tr=2, no_report=True)
    >>> sorted(result.activity.mean(axis=1).nlargest(2).index)
    [20, 60]
    """
    return call_method("lowrank", input, mask, out_dir, level, options)


@with_options
def hrf_fit(
    input: Sources,
    mask: Source | None = None,
    out_dir: Location | None = None,
    *,
    level: str = "participant",
    **options: Unpack[HrfFitOptions],
) -> Result:
    """Estimate the hemodynamic response function (HRF) of each voxel or region.

    With task events, the HRF is fitted to the responses that follow them. Without, it is inferred
    from spontaneous activity. Give one run, a list of runs to pool, or a BIDS folder. The result
    can be given to a deconvolution as its `hrf_model`.

    Returns
    -------
    Result
        `hrf_curve` holds each series' HRF. The maps `time_to_peak` and `fwhm` are in seconds, and
        `amplitude` is in percent signal change. For a table, a map is a DataFrame with a row per
        series.

    References
    ----------
    Friston et al. (1998). Event-related fMRI: characterizing differential responses. NeuroImage 7,
    30-40. https://doi.org/10.1006/nimg.1997.0306

    Wu et al. (2013). A blind deconvolution approach to recover effective connectivity brain
    networks from resting state fMRI data. Medical Image Analysis 17, 365-374.
    https://doi.org/10.1016/j.media.2013.01.003

    Examples
    --------
    Eight series have the canonical HRF, which peaks after 5 s.

    >>> import numpy as np
    >>> import pandas as pd
    >>> from neurodecon import api
    >>> from neurodecon.hrf import sample_hrf
    >>> events = np.isin(np.arange(100), [20, 60])
    >>> percent = 2 * np.convolve(events, sample_hrf("spm", tr=2))[:100, None]
    >>> bold = 1000 + 10 * percent + np.random.default_rng(0).normal(size=(100, 8))
    >>> task = pd.DataFrame({"onset": [40, 120], "duration": 0})
    >>> result = api.hrf_fit(bold, tr=2, events=task, no_report=True)
    >>> round(result.time_to_peak.to_numpy().mean())
    5
    """
    return call_method("hrf-fit", input, mask, out_dir, level, options)


@with_options
def mtrf(
    input: Sources,
    mask: Source | None = None,
    out_dir: Location | None = None,
    *,
    level: str = "participant",
    **options: Unpack[MtrfOptions],
) -> Result:
    """Fit temporal response functions (TRFs), which relate a stimulus to a recording.

    A TRF is the weight of each stimulus feature, at each delay, on each channel. It is fitted by
    penalised regression, and scored on data that were held out. Give one recording of EEG, MEG or
    BOLD, a list of trials, MNE's Epochs, or a BIDS folder.

    Returns
    -------
    Result
        `weights` has the columns `feature` and `lag`, in seconds, and one per channel. `scores` has
        a row per channel, with the held-out correlation `r`. For images, both are images, and the
        correlation is the output `r`.

    References
    ----------
    Crosse et al. (2016). The multivariate temporal response function (mTRF) toolbox: a MATLAB
    toolbox for relating neural signals to continuous stimuli. Frontiers in Human Neuroscience 10,
    604. https://doi.org/10.3389/fnhum.2016.00604

    Examples
    --------
    A channel follows a sound by 10 samples, which is 0.1 s at 100 Hz.

    >>> import numpy as np
    >>> import pandas as pd
    >>> from neurodecon import api
    >>> sound, noise = np.random.default_rng(0).normal(size=(2, 3000))
    >>> eeg = pd.DataFrame({"Cz": np.roll(sound, 10) + noise})
    >>> result = api.mtrf(eeg, stimulus=sound, sfreq=100, no_report=True)
    >>> float(result.weights.set_index("lag")["Cz"].idxmax())
    0.1
    """
    return call_method("mtrf", input, mask, out_dir, level, options)


@with_options
def iem(
    input: Sources,
    mask: Source | None = None,
    out_dir: Location | None = None,
    *,
    level: str = "participant",
    **options: Unpack[IemOptions],
) -> Result:
    """Decode an angle, such as a remembered position, with an inverted encoding model.

    The model learns how each voxel is tuned to the angle, and is then inverted on trials that
    were held out. Give a list of BOLD runs with their events, a BIDS folder, or ready patterns of
    shape (trials, voxels) with `trials`. A dict of images gives the regions of `roi` their names.

    Returns
    -------
    Result
        `trials` has a row per trial and region, with the `true` and the `decoded` angle in the
        units of `period`. `reconstruction` gives the evidence for each angle, and `summary` the
        mean error per region and time.

    References
    ----------
    Brouwer and Heeger (2009). Decoding and reconstructing color from responses in human visual
    cortex. Journal of Neuroscience 29, 13992-14003. https://doi.org/10.1523/JNEUROSCI.3577-09.2009

    Examples
    --------
    Twenty voxels are tuned to eight directions. Guessing would err by 90° on average.

    >>> import numpy as np
    >>> import pandas as pd
    >>> from neurodecon import api
    >>> rng = np.random.default_rng(0)
    >>> angles = np.concatenate([45.0 * rng.permutation(16) % 360 for run in range(3)])
    >>> trials = pd.DataFrame({"angle": angles, "run": np.repeat([1, 2, 3], 16)})
    >>> tuning = np.cos(np.radians(angles[:, None] - rng.uniform(0, 360, 20)))
    >>> patterns = tuning + rng.normal(0, 0.5, tuning.shape)
    >>> result = api.iem(patterns, trials=trials, feature_column="angle", no_report=True)
    >>> bool(result.trials["error"].abs().mean() < 20)
    True
    """
    return call_method("iem", input, mask, out_dir, level, options)
