"""The rules between options: which need each other, and which exclude each other.

They hold whatever the data are, so they are checked before any file is read. A broken rule is a
`UsageError`, for which the commands exit with status 2.
"""

import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from neurodecon.options.deconvolution import NOISE_CRITERIA, PATH_CRITERIA, SparseOptions
from neurodecon.options.group import GroupOptions
from neurodecon.options.shared import BATCH_SYSTEMS, BatchOptions, DatasetOptions
from neurodecon.options.types import Option, UsageError, options_of

# The options by their keys, beside `bids_dir` and `level`, which are None for single files.
Values = dict[str, Any]

ONLY_FOR_FILES = ("files", "prefix", "out_dir")
# These have a file for each run, also where a job pools several, so their methods fill in the
# placeholders. Every other path gets those of the job as a whole.
MATCHED_WITH_RUNS = ("regressors", "censor", "events", "stimulus", "test_stimulus")
# These are needed before any run is known, so they take no placeholders.
_BEFORE_RUNS = ("out_dir", "prefix", "raw_dir", "bids_filter_file")
_OTHER_FORM = "belongs to the form with {}; use one form"


class Rule(NamedTuple):
    """While `applies` is true, it is wrong to give any of the options `keys`."""

    applies: object
    keys: Collection[str]
    reason: str  # completes a sentence that begins with the flag


def criterion_of(values: Mapping[str, Any]) -> str:
    """The criterion of `sparse`, whose default depends on the model."""
    default = "factor" if values["group"] else "bic" if values["block"] else "adaptive"
    return values["criterion"] or default


def check_penalty(values: Values) -> None:
    """The rules of the LASSO, for commands and estimators."""
    criterion = criterion_of(values)
    if criterion in PATH_CRITERIA and (values["group"] or values["weights"] is not None):
        raise UsageError(
            f"Criterion {criterion} picks each voxel's own λ, so it works with neither "
            f"group nor weights. Use one of {', '.join(NOISE_CRITERIA)}."
        )
    if values["positive"] and values["block"] and not values["debias"]:
        raise UsageError(
            "positive with the block model needs debias: activity must be free to fall, so "
            "only the refitted levels can be held above zero."
        )


def check_lowrank(values: Values) -> None:
    """The rules of `lowrank` and its estimator."""
    check_penalty(values)
    for name in ("keep", "remove"):
        if values[name] and (values["rank"] is not None or values["nuclear_norm"]):
            raise UsageError(
                f"{name} overrules a decision, and with rank or the nuclear norm none is made: "
                "the strongest components are removed. Give one or the other."
            )
    if both := set(values["keep"]) & set(values["remove"]):
        raise UsageError(f"Candidate {min(both)} is in both keep and remove; choose one.")


def check_channels(values: Values) -> None:
    """The rules of the channels of `iem` and its estimator."""
    width, half = values["channel_width"], values["period"] / 2
    if values["decoder"] == "bayes" and (width or values["channel_exponent"]):
        raise UsageError(
            "The channels' width and exponent are for the classic decoder. For bayes, the "
            "number of channels sets their shape."
        )
    if width and width > half:
        raise UsageError(
            "The channel width is a distance from the centre, so at most half the period "
            f"({half:g}); got {width:g}."
        )


def _sparse(values: Values) -> list[Rule]:
    if (criterion := criterion_of(values)) != "adaptive":
        reason = (
            f"needs criterion adaptive; {criterion} does not control false events. Drop it, or "
            "drop --criterion, --block and --group"
        )
        return [Rule(True, ["false_positive_rate"], reason)]
    # By option: why adaptive has no use for it, and a criterion that has.
    refused = {
        "block": ("finds sustained activity by itself", "bic"),
        "group": ("shares evidence between neighbours by itself", "factor"),
        "weights": ("has no penalty to weight", "factor"),
        "factor": ("has no penalty to set", "factor"),
        "pcg": ("has no penalty to set", "pcg"),
    }
    role = "," if values["criterion"] else ", the default,"
    return [
        Rule(
            # Scripts for pySPFM spell out the defaults, which ask for nothing.
            values[key] != options_of(SparseOptions)[key].unset,
            [key],
            f"does not apply to criterion adaptive{role} which {why}. Drop --{key}, or choose a "
            f"criterion that uses it, such as --criterion {other}",
        )
        for key, (why, other) in refused.items()
    ]


def _hrf_fit(values: Values) -> list[Rule]:
    method = values["method"] or "events"
    return [
        Rule(
            method != "events",
            ["events", "trial_type", "single_trial"],
            "is an option of --method events",
        ),
        Rule(not values["single_trial"], ["noise_regressors"], "is an option of --single-trial"),
        Rule(method != "gpfa", ["n_latents"], "is an option of --method gpfa"),
    ]


def _training_tasks(values: Values) -> list[Rule]:
    return [
        Rule(not values["train_task"], ["test_task"], "needs --train-task"),
        Rule(values["train_task"], ["task_label"], "and --train-task both choose tasks; use one"),
    ]


def _mtrf(values: Values) -> list[Rule]:
    is_dataset, has_tests = values["bids_dir"], values["test_input"] or values["test_task"]
    return [
        Rule(
            not is_dataset,
            ["train_task", "test_task"],
            "needs a dataset; with -i, use --test-input",
        ),
        Rule(is_dataset, ["test_input"], "goes with -i; in a dataset, use --test-task"),
        *_training_tasks(values),
        Rule(
            not has_tests,
            ["test_stimulus", "test_correct", "test_windows"],
            "needs --test-input or --test-task",
        ),
        Rule(
            has_tests and not values["test_stimulus"],
            ["stimulus"],
            "gives only the training data's stimuli. Give the test data's with --test-stimulus",
        ),
        Rule(
            values["direction"] == "backward",
            ["compare"],
            "needs a forward model: a backward one reconstructs each feature by itself",
        ),
    ]


def _iem(values: Values) -> list[Rule]:
    if not values["feature_column"]:
        raise UsageError("Name the column that holds the angle with --feature-column.")
    only_for_bold = (
        *("events", "window", "test_window", "epoch", "raw_dir", "tr", "echo_times", "start_time"),
        *("confounds", "regressors", "high_pass", "dummy_scans", "smoothing_fwhm"),
        *("censor", "fd_threshold", "outliers", "generalisation", "patterns"),
    )
    only_for_classic = ("channel_width", "channel_exponent", "penalty", "alpha")
    return [
        Rule(values["bids_dir"], ["trials", "events"], _OTHER_FORM.format("-i")),
        Rule(values["trials"], only_for_bold, "is for BOLD runs, and --trials for ready patterns"),
        Rule(values["patterns"] == "betas", ["window", "test_window"], "needs --patterns window"),
        Rule(values["decoder"] != "classic", only_for_classic, "needs --decoder classic"),
        *_training_tasks(values),
    ]


# Each method's own rules. They concern the fit, so they do not hold at the group level.
_OF_METHODS: dict[str, Callable[[Values], list[Rule]]] = {
    "sparse": _sparse,
    "hrf-fit": _hrf_fit,
    "iem": _iem,
    "mtrf": _mtrf,
}
# These go by the values alone, so the estimators share them.
_OF_MODELS = {"sparse": check_penalty, "lowrank": check_lowrank, "iem": check_channels}


def _shared(values: Values) -> list[Rule]:
    is_dataset = values["bids_dir"] is not None
    return [
        Rule(
            values["level"] != "group",
            options_of(GroupOptions),
            "is for the group level: BIDS_DIR OUT_DIR group",
        ),
        Rule(is_dataset, ONLY_FOR_FILES, _OTHER_FORM.format("-i")),
        Rule(not is_dataset, options_of(DatasetOptions), _OTHER_FORM.format("BIDS_DIR")),
        Rule(
            values["scheduler"] not in BATCH_SYSTEMS,
            options_of(BatchOptions),
            "needs --scheduler slurm, pbs or sge",
        ),
    ]


def _refuse_early_placeholders(values: Values) -> None:
    for path in filter(None, (values[key] for key in _BEFORE_RUNS)):
        found = re.search(r"\{(sub|ses|task|run)\}", str(path))
        if found and not Path(path).exists():
            raise UsageError(
                f"{path} serves all the runs, so {found[0]} has no meaning in it. Outputs are "
                "named after their runs anyway."
            )


def split_masks(values: Values) -> Values:
    """As in pySPFM, the second file of `-m` is the reference of auc-to-estimates."""
    masks = values["mask"]
    if len(masks) > (2 if values["reference"] is None else 1):
        raise UsageError("Give one mask and one reference: -m MASK [REFERENCE].")
    reference = masks[1] if len(masks) == 2 else values["reference"]
    return values | {"mask": masks[0] if masks else None, "reference": reference}


def check_rules(
    method: str, options: Mapping[str, Option], values: Values, given: Collection[str]
) -> None:
    """Raise `UsageError` for the first rule that the options in `given` break."""
    if values["bids_dir"] is None and not values["files"]:
        raise UsageError("Give BIDS_DIR OUT_DIR participant|group, or files with -i.")
    rules = _shared(values)
    if method in _OF_METHODS and values["level"] != "group":
        rules += _OF_METHODS[method](values)
    flags = {option.key or name: name.replace("_", "-") for name, option in options.items()}
    for rule in rules:
        for key in rule.keys:
            if rule.applies and key in given:
                raise UsageError(f"--{flags[key]} {rule.reason}.")
    if method in _OF_MODELS and values["level"] != "group":
        _OF_MODELS[method](values)
    _refuse_early_placeholders(values)
