"""The options of the deconvolution methods, with their defaults and ranges."""

from collections.abc import Sequence
from typing import Annotated, TypedDict

from neurodecon.options.shared import CommonOptions, HrfOptions, running
from neurodecon.options.types import (
    COUNT,
    FILE,
    FRACTION,
    NON_NEGATIVE,
    NUMBER,
    POSITIVE,
    SHARE,
    SWITCH,
    TEXT,
    WHOLE,
    Choice,
    Names,
    Number,
    Option,
    Source,
    one_of,
    section,
)

_model, _auc = section("Model"), section("AUC and threshold")

PATH_CRITERIA = ("bic", "aic")
NOISE_CRITERIA = ("mad", "mad_update", "ut", "lut", "factor", "pcg", "eigval")
_ESTIMATES = (
    *("activity", "innovation", "r2star", "fitted", "noise", "r2", "event_counts"),
    "connectivity",
)
_S0 = ("s0", "s0_share")


def _outputs(*names: str) -> Option:
    """`names` are the keys, in the table of outputs, of all that the command can write."""
    return running(
        Choice((*names, "status", "mask"), loose=True),
        f"Write only these, besides status and mask: {', '.join(names)}. [default: all]",
        metavar="NAME",
        many=True,
    )


class _Block(TypedDict, total=False):
    block: Annotated[
        bool,
        _model(
            SWITCH,
            "Sustained activity with sparse changes, in place of brief events.",
            short="-block",
        ),
    ]


class _Structure(_Block, total=False):
    group: Annotated[
        float,
        _model(
            SHARE,
            "Above 0, solve all voxels together, and favour events that they share.",
            0.0,
            "G",
        ),
    ]
    model_s0: Annotated[
        bool,
        _model(
            SWITCH,
            "With several echoes, first take out changes that do not grow with the echo time, such "
            "as motion and inflow. Criterion adaptive always does.",
        ),
    ]


class _Penalty(_Structure, total=False):
    weights: Annotated[
        Source, _model(FILE, "Positive values that divide each voxel's penalty.", metavar="MAP")
    ]
    factor: Annotated[float, _model(POSITIVE, "λ over the noise, for criterion factor.", 1.0)]
    pcg: Annotated[
        float,
        _model(FRACTION, "λ as a fraction of its largest useful value, for criterion pcg.", 0.8),
    ]
    positive: Annotated[bool, _model(SWITCH, "Allow no negative activity.")]
    debias: Annotated[
        bool, _model(SWITCH, "Refit the events by least squares, undoing the penalty's shrinkage.")
    ]
    max_iter: Annotated[
        int,
        _model(
            COUNT,
            "Most iterations of a joint fit, or path steps per voxel. [default: 5000, or 50 per "
            "scan]",
        ),
    ]
    tol: Annotated[
        float, _model(POSITIVE, "Relative duality gap at which a joint fit stops. [default: 1e-5]")
    ]


class _Criterion(TypedDict, total=False):
    criterion: Annotated[
        str,
        _model(
            one_of("adaptive", *PATH_CRITERIA, *NOISE_CRITERIA),
            "adaptive shares evidence between neighbours, and finds brief and dense activity. bic, "
            "aic, mad, mad_update, ut, lut, factor, pcg and eigval set the penalty λ of a sparse "
            "fit. [default: adaptive; with --block, bic; with --group, factor]",
            metavar="NAME",
        ),
    ]
    false_positive_rate: Annotated[
        float,
        _model(
            Number(0.001, 0.5),
            "The largest share of noise-only voxels that may show any event, for criterion "
            "adaptive.",
            0.05,
            "RATE",
        ),
    ]
    neighbourhood: Annotated[
        float,
        _model(
            NON_NEGATIVE,
            "How far criterion adaptive shares evidence: the radius of its windows. 0 fits each "
            "series alone, in a table of regions too. [default: 12, or more or less so that a "
            "window holds 500 to 1,500 voxels, up to 25]",
            metavar="MM",
        ),
    ]


class SparseOptions(_Criterion, _Penalty, HrfOptions, CommonOptions, total=False):
    outputs: Annotated[
        Names,
        _outputs(
            *(*_ESTIMATES, "lambda", *_S0, "events", "event_table", "event_labels"),
            *("uncertainty", "autocorrelation", "sparsity"),
        ),
    ]


class _Subsampling(TypedDict, total=False):
    n_surrogates: Annotated[int, _model(COUNT, "Subsamples of the scans.", 50)]
    n_lambdas: Annotated[
        int,
        _model(COUNT, "Values of λ, from 95% to 5% of the smallest that gives no activity.", 30),
    ]
    subsample_fraction: Annotated[
        float, _model(FRACTION, "The share of the scans in each subsample.", 0.6)
    ]


class StabilityOptions(_Subsampling, _Structure, HrfOptions, CommonOptions, total=False):
    max_iter: Annotated[
        int,
        _model(
            COUNT,
            "Most iterations of each joint fit, or steps per voxel and λ. [default: 5000, or 50 "
            "per scan]",
        ),
    ]
    tol: Annotated[
        float,
        _model(POSITIVE, "Relative duality gap at which each joint fit stops. [default: 1e-4]"),
    ]
    threshold: Annotated[float, _model(NUMBER, None)]  # accepted so that pySPFM scripts carry over
    outputs: Annotated[Names, _outputs("auc", "peak_auc", *_S0)]


class _Threshold(TypedDict, total=False):
    auc: Annotated[
        Source,
        _auc(
            FILE,
            "One run's AUC, or the folder that stability wrote to. [default: the output folder]",
            metavar="FILE|DIR",
            short="-a",
        ),
    ]
    auc_label: Annotated[
        str,
        _auc(
            TEXT,
            "The --label of the stability run. [default: stability, or the only one there is]",
            metavar="NAME",
        ),
    ]
    reference: Annotated[
        Source,
        _auc(
            FILE,
            "A mask where no activity is expected, such as white matter; or a 3D or 4D map of the "
            "thresholds themselves. [default: the brain mask]",
        ),
    ]
    threshold: Annotated[
        float,
        _auc(
            Number(0, 100),
            "From 1 to 100, a percentile of the reference's AUC; below 1, an AUC; 0 if the AUC is "
            "already thresholded.",
            95.0,
            short="-thr",
        ),
    ]
    strategy: Annotated[
        str,
        _auc(
            one_of("static", "time"),
            "Take the percentile over all scans, or scan by scan.",
            "static",
        ),
    ]


class AucToEstimatesOptions(_Threshold, _Block, HrfOptions, CommonOptions, total=False):
    group: Annotated[bool, _model(SWITCH, "Give nearby kept scans one common amplitude.")]
    group_distance: Annotated[
        int, _model(COUNT, "With --group, how far apart they may be.", 3, "SCANS")
    ]
    innovation_distance: Annotated[
        int,
        _model(
            COUNT, "In the block model, the least distance between changes of activity.", 2, "SCANS"
        ),
    ]
    outputs: Annotated[Names, _outputs(*_ESTIMATES, "thresholded", *_S0)]


class _Components(TypedDict, total=False):
    criterion: Annotated[
        str,
        _model(
            one_of(*NOISE_CRITERIA),
            f"How sparse the activity is: {', '.join(NOISE_CRITERIA)}.",
            "ut",
            "NAME",
        ),
    ]
    eigval_threshold: Annotated[
        float,
        _model(
            POSITIVE,
            "The candidates end at the last place above the noise where a singular value exceeds "
            "the next by this fraction. Lower it to consider more.",
            0.1,
        ),
    ]
    keep: Annotated[
        int | Sequence[int],
        _model(
            COUNT,
            "Candidates to leave in the data, by their numbers in one run's table.",
            many=True,
        ),
    ]
    remove: Annotated[int | Sequence[int], _model(COUNT, "Candidates to remove.", many=True)]
    nuclear_norm: Annotated[
        bool,
        _model(
            SWITCH,
            "Fit the published objective, which takes the strongest components, artefacts or not.",
        ),
    ]
    rank: Annotated[
        int, _model(WHOLE, "Components of the low-rank part; 0 for none. Implies --nuclear-norm.")
    ]


class LowRankOptions(_Components, _Penalty, HrfOptions, CommonOptions, total=False):
    outputs: Annotated[
        Names,
        _outputs(
            *(*_ESTIMATES, "lambda", *_S0, "component", "component_courses", "component_maps"),
            *("candidates", "candidate_courses", "candidate_maps"),
        ),
    ]
