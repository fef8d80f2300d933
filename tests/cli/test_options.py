"""The table of options: the command and the functions read it alike, and nothing drifts from it."""

from dataclasses import MISSING, dataclass, fields

import pytest
from helpers import as_volumes, drifting_run, flags_for, run

from neurodecon import api
from neurodecon.engine.batch import Batch
from neurodecon.engine.settings import Options
from neurodecon.methods import METHODS, Method
from neurodecon.options.group import GroupOptions
from neurodecon.options.types import FILE, SWITCH, TEXT, Choice, Number, UsageError, options_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# Text that has a form of its own.
EXAMPLES = {
    "dummy_scans": 2,
    "scheduler": "SLURM",
    "contrast": ("a", "b"),
    "group_penalty": "a=1,2",
}
# Method.run and the launchers read these, before there are Options.
OF_THE_LAUNCH = {"verbose", "quiet", "bids", "min_iter", "level"}


def example(name, option):
    kind = option.kind
    if name in EXAMPLES or option.pair:
        return EXAMPLES.get(name, (1, 3))
    if isinstance(kind, Number):
        return 3 if kind.high is None or kind.high > 3 else 0.25
    return (
        kind.names[-1] if isinstance(kind, Choice) else {SWITCH: True, FILE: "f", TEXT: "t"}[kind]
    )


@pytest.mark.parametrize("name", METHODS)
def test_every_option_is_parsed_alike_by_the_command_and_the_function(name, monkeypatch, tmp_path):
    parsed = []

    def stop(self, values, given):
        parsed.append((values, given))
        raise UsageError("far enough")

    monkeypatch.setattr(Method, "settle", stop)
    everything = {key: example(key, option) for key, option in METHODS[name].options.items()}
    for options in ({"input": "f"}, everything):
        options = options | {"out_dir": tmp_path}
        run(name, *flags_for(options), status=2)
        with pytest.raises(UsageError, match="far enough"):
            getattr(api, name.replace("-", "_"))(**options)
        (ours, given), (commands, typed) = parsed.pop(), parsed.pop()
        assert given == typed - {"out_dir"}
        assert {k: repr(v) for k, v in ours.items()} == {k: repr(v) for k, v in commands.items()}


@pytest.mark.parametrize(
    ("flags", "is_idle"), [("", False), ("--no-report", True), ("--block", True)]
)
def test_raw_dir_is_idle_unless_the_report_draws_the_task(flags, is_idle, simulated, tmp_path):
    arguments = simulated, tmp_path, "participant", "--raw-dir", simulated, "--dry-run"
    assert ("--raw-dir has no effect" in run("sparse", *arguments, *flags.split())) == is_idle


def test_a_field_that_no_option_gives_is_an_error():
    @dataclass
    class Settings:
        high_pass: float = 128.0

    with pytest.raises(KeyError, match="high_pass of Settings"):
        Options({"highpass": 100}).build(Settings)
    assert Options({}).build(Settings, high_pass=50).high_pass == 50


@pytest.fixture(scope="module")
def heeded(tmp_path_factory, simulated):
    """Per method, the keys that its workflows ask for, and the settings that they build."""
    series, _, events = drifting_run()
    image, found = as_volumes(series), {}
    auc = api.stability(image, n_surrogates=1, n_lambdas=1, no_report=True)
    calls = {
        "sparse": [{}, {"criterion": "bic"}],
        "auc-to-estimates": [{"auc": auc}, {"out_dir": tmp_path_factory.mktemp("empty")}],
        "hrf-fit": [
            {"events": events, "single_trial": True},
            {"method": "blind"},
            {"method": "gpfa", "input": series, "tr": 2},
        ],
        "mtrf": [{"input": series, "test_input": -series}, {"input": simulated}],
        "iem": [{"feature_column": "angle"}],
    }
    read, build = Options.__getitem__, Options.build

    def reading(self, key):
        keys.add(key)
        return read(self, key)

    def building(self, group, **overrides):
        keys.update(field.name for field in fields(group))
        groups.add(group)
        return build(self, group, **overrides)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Options, "__getitem__", reading)
        patch.setattr(Options, "build", building)
        patch.setattr(
            "neurodecon.engine.runner._preview", lambda attempt: attempt._succeeded("skipped")
        )
        for name in METHODS:
            keys, groups = found[name] = set(), {Batch}
            for options in calls.get(name, [{}]):
                getattr(api, name.replace("-", "_"))(**{"input": image} | options, dry_run=True)
    return found


@pytest.mark.parametrize("name", METHODS)
def test_something_reads_every_option(name, heeded):
    keys = {option.key or key for key, option in METHODS[name].options.items()}
    elsewhere = {field.name for field in fields(Batch)} | set(options_of(GroupOptions))
    # Each of these gets a warning that it has no effect.
    idle = {"stability": {"threshold"}, "lowrank": {"seed"}, "auc-to-estimates": {"seed"}}
    assert keys - heeded[name][0] - elsewhere - OF_THE_LAUNCH == idle.get(name, set())


@pytest.mark.parametrize("name", METHODS)
def test_the_solvers_settings_have_the_tables_defaults(name, heeded):
    options = {option.key or key: option for key, option in METHODS[name].options.items()}
    for group in heeded[name][1]:
        for field in (field for field in fields(group) if field.name in options):
            option = options[field.name]
            if field.default is not MISSING and option.default is not None:
                assert field.default == option.default, (group, field.name)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["sparse", "--block", "--weights", "w.nii"], "neither group nor weights"),
        (["lowrank", "--block", "--positive"], "needs debias"),
        (["lowrank", "--keep", 1, "--rank", 2], "one or the other"),
        (["iem", "--feature-column", "a", "--decoder", "classic", "--channel-width", 200], "half"),
    ],
)
def test_the_rules_of_a_model_are_matters_of_usage(arguments, words):
    assert words in run(*arguments, "-i", "absent.nii", status=2)
