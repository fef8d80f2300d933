"""participants.tsv as people save it, and the designs that are refused."""

import json

import numpy as np
import pytest

from neurodecon.errors import InputError
from neurodecon.workflows.group.participants import read_design

EVERYONE = [f"sub-0{n}" for n in range(1, 9)]
AGES = [21.5, 34.0, 45.25, 28.0, 61.0, 39.5, 52.0, 47.0]
GROUPS = ["control"] * 4 + ["patient"] * 4


def design(folder, between="group", covariates=("age",), separator="\t", **columns):
    columns = {"participant_id": EVERYONE, "group": GROUPS, "age": AGES} | columns
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    path = folder / "participants.tsv"
    path.write_text("".join(separator.join(map(str, row)) + "\n" for row in rows))
    return read_design(path, between, covariates, EVERYONE)


@pytest.mark.parametrize(
    "saved",
    [
        {},
        {"participant_id": [name[4:] for name in EVERYONE]},
        {"participant_id": range(1, 9)},
        {"participant_id": [f"Sub-0{n} " for n in range(1, 9)]},
        {"group": ["control", "Control", " control", "CONTROL ", *["patient", "Patient"] * 2]},
        {"age": [str(age).replace(".", ",") for age in AGES], "separator": ";"},
        {"age": [str(age).replace(".", ",") for age in AGES]},
        {"between": "Group", "covariates": ["AGE"]},
    ],
)
def test_every_spelling_gives_the_same_design(tmp_path, saved, caplog):
    found = design(tmp_path, **saved)
    model = found.model(EVERYONE)
    assert found.groups == ["patient", "control"] and not caplog.text
    np.testing.assert_array_equal(model.predictor, np.arange(8) >= 4)
    np.testing.assert_array_equal(model.covariates[:, 0], AGES)


def test_who_lacks_a_value_or_a_row_is_left_out_by_name(tmp_path, caplog):
    found = design(tmp_path, participant_id=[*EVERYONE[:7], "sub-99"], age=["n/a", *AGES[1:]])
    assert found.among(EVERYONE) == EVERYONE[1:7]
    assert "age is missing: sub-01" in caplog.text and "has no row: sub-08" in caplog.text


def test_numbers_give_a_slope_unless_they_are_two_or_declared_levels(tmp_path, caplog):
    assert design(tmp_path, "age", ["group"]).effect == "slope along age"
    assert design(tmp_path, group=[10] * 4 + [2] * 4).effect == "group 10 − 2"
    sites = {"covariates": ["site"], "site": [1, 2, 3, 1, 2, 3, 1, 2]}
    assert design(tmp_path, **sites).model(EVERYONE).covariates.shape == (8, 1)
    assert "taken as numbers" in caplog.text
    (tmp_path / "participants.json").write_text(json.dumps({"site": {"Levels": {"1": "Oslo"}}}))
    assert design(tmp_path, **sites).model(EVERYONE).covariates.shape == (8, 2)
    (tmp_path / "participants.json").write_text(json.dumps({"age": {"Levels": {"n/a": "Unknown"}}}))
    np.testing.assert_array_equal(design(tmp_path).model(EVERYONE).covariates[:, 0], AGES)


@pytest.mark.parametrize(
    ("saved", "words"),
    [
        ({"age": [30] * 8}, "'age' is constant"),
        ({"group": ["control"] * 8}, "'group' is constant"),
        ({"age": [30] * 4 + [60] * 4}, "group: patient is collinear with age"),
        (
            {"covariates": ["age", "months"], "months": np.multiply(AGES, 12)},
            "collinear with months",
        ),
        ({"covariates": ["Group"]}, "twice"),
        ({"group": [*GROUPS[:7], "sibling"]}, r"3 levels, control \(4\), patient \(3\), sibling"),
        ({"group": ["control"] * 6 + ["patient"] * 2}, "too few participants in 'group'"),
        ({"between": "age", "covariates": [], "age": AGES[:4] + ["n/a"] * 4}, "too few"),
        ({"age": [*AGES[:7], "89+"]}, r"'89\+' in row 8"),
        ({"between": "diagnosis"}, "no column 'diagnosis'. Its columns are"),
        ({"participant_id": [*EVERYONE[:7], "sub-01"]}, "2 rows for sub-01"),
        ({"participant_id": list("abcdefgh")}, "lists none of the participants"),
        ({"age": ["n/a"] * 8}, "no participant with results has a value"),
    ],
)
def test_refusals_name_the_cause(tmp_path, saved, words):
    with pytest.raises(InputError, match=words):
        design(tmp_path, **saved)
