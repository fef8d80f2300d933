"""The table reader, and confounds and HRFs on top of it."""

import gzip
import logging

import numpy as np
import pandas as pd
import pytest
from helpers import save, sidecar
from hypothesis import example, given, settings
from hypothesis import strategies as st
from one_run import EVENTS, N_SCANS, activity_of, deconvolve, intensities, response

from neurodecon.errors import InputError
from neurodecon.hrf import sample_hrf
from neurodecon.io.bids.confounds import (
    STRATEGIES,
    all_regressors,
    non_steady_scans,
    select_confounds,
)
from neurodecon.io.formats.regions import write_tsv
from neurodecon.io.formats.tables import read_hrf, read_matrix, read_table

CLEAN = "onset\tduration\ttrial_type\n1.5\t0\tcafé\n12.25\t2.5\tleft hand\n1200\tn/a\tb\n"
SAVED = {
    "commas": CLEAN.replace("\t", ","),
    "commas and blanks": CLEAN.replace("\t", ", "),
    "semicolons": CLEAN.replace("\t", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(".", ","),
    "spaces": CLEAN.replace("left hand", '"left hand"').replace("\t", "   "),
    "quoted": "".join('"' + line.replace("\t", '","') + '"\n' for line in CLEAN.splitlines()),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n\t\t\n"),
    "comments": "# exported, today\n" + CLEAN + "# end\n",
    "title": "Events of run 1\n" + CLEAN,
    "padded title": "Events of run 1;;\n" + CLEAN.replace("\t", ";"),
    "separator line": "sep=;\n" + CLEAN.replace("\t", ";"),
    "header case and padding": CLEAN.replace("onset", " Onset ").replace("duration", "DURATION"),
    "header in words": CLEAN.replace("trial_type", "Trial Type"),
    "trailing separators": CLEAN.replace("\n", "\t\n"),
}


def write(folder, content, name="table.tsv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_same_table(tmp_path, form):
    table = read_table(write(tmp_path, SAVED[form]))
    values = table.matrix(["onset", "duration"], allow_missing=True)
    np.testing.assert_array_equal(values, [[1.5, 0], [12.25, 2.5], [1200, np.nan]])
    assert table.text("trial_type") == ["café", "left hand", "b"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a\tb\n1,234\t5\n2,500\t6\n", "decimals or thousands"),
        ("a;b\n1.234,5;5\n2;6\n", "column 'a' has '1.234,5' in row 1"),
        ("0,25\n0,5\n1,0\n", "two numbers or one"),
        ("a\tb\n1\t2\n3\n4\t5\n", "line 3 has 1 fields"),
        ("a\tb\n1\t2\n3\tx\n", "column 'b' has 'x' in row 2"),
        ("1\t2x\n3\t4\n5\t6\n", "column 'column2' has '2x' in row 1"),
        ("a\tb\n1\tinf\n", "finite"),
        ("a\tb\n1\t2\n#DIV/0!\t3\n", "'#DIV/0!' in row 2"),
        ("#VALUE!\n0.5\n1\n", "'#VALUE!' in row 1"),
        ("#DIV/0!\t2\n0.5\t1\n", "'#DIV/0!' in row 1"),
        ("about 1.5\t2\n0.5\t1\n", "'about 1.5' in row 1"),
        ("0.1x\n0.5\n1\n", "'0.1x' in row 1"),
        ("a\ta\n1\t2\n", "2 columns named 'a'"),
        ("# nothing\n", "no rows"),
        (b"PK\x03\x04\x14\0\0", "not a text file"),
    ],
)
def test_an_ambiguous_or_broken_table_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        table = read_table(write(tmp_path, content))
        table.matrix(table.columns)


def test_a_guessed_code_page_is_announced(tmp_path, caplog):
    read_table(write(tmp_path, "name\nслово\n".encode("cp1251")))
    assert "not UTF-8" in caplog.text


def test_a_gap_in_a_single_column_is_not_closed_silently(tmp_path):
    with pytest.raises(InputError, match="row 2"):
        read_table(write(tmp_path, 'a\n1\n""\n3\n')).matrix()


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("columns", [None, [3, 17, 1001]])
def test_numbered_columns_are_names_and_not_a_sample(tmp_path, index, columns):
    values = np.random.default_rng(0).normal(size=(5, 3))
    pd.DataFrame(values, columns=columns).to_csv(tmp_path / "series.csv", index=index)
    found, names = read_matrix(tmp_path / "series.csv")
    np.testing.assert_allclose(found, values)
    assert names == [str(name) for name in columns or range(3)]


def test_an_object_array_is_never_unpickled(tmp_path):
    np.save(tmp_path / "series.npy", np.array([{"a": 1}], dtype=object))
    with pytest.raises(InputError, match="not a plain numeric array"):
        read_matrix(tmp_path / "series.npy")


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    rows=st.integers(1, 4).flatmap(
        lambda width: st.lists(
            st.lists(st.floats(-1e6, 1e6), min_size=width, max_size=width), min_size=2, max_size=8
        )
    ),
    style=st.sampled_from(
        [("\t", "."), (",", "."), (";", "."), (";", ","), ("\t", ","), ("  ", ".")]
    ),
    header=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\n\n"]),
    preamble=st.sampled_from(["", "# a comment\n"]),
)
def test_numbers_come_back_exactly_or_are_refused(
    tmp_path_factory, rows, style, header, encoding, newline, preamble
):
    delimiter, decimal = style
    lines = [[f"é{i}" for i in range(len(rows[0]))]] * header
    lines += [[repr(value).replace(".", decimal) for value in row] for row in rows]
    text = preamble + newline.join(delimiter.join(line) for line in lines)
    path = write(tmp_path_factory.getbasetemp(), text.encode(encoding), "property.txt")
    try:
        values = read_table(path).matrix()
    except InputError as error:
        assert decimal == "," and "comma" in str(error)
    else:
        np.testing.assert_array_equal(values, rows)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.one_of(st.binary(max_size=40), st.text('1.,;\t "\n\rna/#-e', max_size=40)))
@example('\t;"e \n"\n')  # a quote opens within a cell, and closes on the next line
def test_any_bytes_give_a_table_or_a_refusal(tmp_path_factory, content):
    path = write(tmp_path_factory.getbasetemp(), content, "noise.txt")
    try:
        values, names = read_matrix(path)
    except InputError as error:
        assert "noise.txt" in str(error)
    else:
        assert values.shape[1] == len(names) and np.isfinite(values).all()


def test_only_the_first_row_of_a_difference_may_be_missing(tmp_path):
    text = "csf\tcsf_derivative1\tframewise_displacement\tdvars\nn/a\tn/a\tn/a\tn/a\n"
    text += "2\t1\t0.1\t4\n3\t1\t0.2\tn/a\n"
    table = read_table(write(tmp_path, text))
    filled = select_confounds(table, ["csf_derivative1", "framewise_displacement"])
    assert [column.tolist() for column in filled.values()] == [[1, 1, 1], [0.1, 0.1, 0.2]]
    for name, row in (("csf", 1), ("dvars", 3)):
        with pytest.raises(InputError, match=f"column '{name}' has 'n/a' in row {row}"):
            select_confounds(table, [name])


@pytest.mark.parametrize(
    "name", ["test-v21_desc-confounds_timeseries", "test_desc-confounds_regressors"]
)
def test_every_strategy_on_real_fmriprep_tables(real_data, name, caplog):
    path = real_data / "confounds" / f"{name}.tsv"
    table, frame = read_table(path), pd.read_csv(path, sep="\t")
    counts = {"none": 0, "motion": 6, "motion24": 24, "simple": 26, "36p": 36}
    with caplog.at_level(logging.WARNING):
        for strategy in STRATEGIES:
            chosen = select_confounds(table, [strategy])
            assert len(chosen) == counts[strategy] if strategy in counts else len(chosen) > 26
            for column, values in chosen.items():
                assert np.isfinite(values).all()
                np.testing.assert_allclose(values[1:], frame[column][1:])
    assert ("fewer CompCor" in caplog.text) == ("a_comp_cor_05" not in frame)
    assert (non_steady_scans(table) or 0) == frame.filter(like="non_steady").shape[1]


def test_collinear_regressors_change_nothing_and_a_wrong_length_is_refused(tmp_path):
    bold = save(tmp_path / "run.nii.gz", intensities())
    pair = np.random.default_rng(0).normal(size=(N_SCANS, 2))
    tables = {
        "pair": pair,
        "more": np.column_stack([pair, pair.sum(axis=1), np.ones(N_SCANS)]),
        "short": pair[1:],
    }
    for name, values in tables.items():
        np.savetxt(tmp_path / f"{name}.txt", values, "%.7f")
    expected, found = (
        activity_of(tmp_path / n, bold, options=["--regressors", tmp_path / f"{n}.txt"])
        for n in ("pair", "more")
    )
    np.testing.assert_allclose(found, expected, atol=1e-4)
    printed = deconvolve(
        tmp_path / "out", bold, options=["--regressors", tmp_path / "short.txt"], status=1
    )
    assert "89 rows" in printed and "90 volumes" in printed


def test_volumes_that_fmriprep_flags_are_dummies(tmp_path):
    bold = save(tmp_path / "sub-01_task-a_bold.nii.gz", intensities())
    flags = pd.DataFrame(
        np.eye(N_SCANS, 2), columns=[f"non_steady_state_outlier0{i}" for i in (0, 1)]
    )
    flags.to_csv(tmp_path / "sub-01_task-a_desc-confounds_timeseries.tsv", sep="\t", index=False)
    deconvolve(tmp_path / "out", bold)
    assert sidecar(tmp_path / "out", "*Activity_bold.json")["DummyScans"] == 2


@pytest.mark.parametrize("form", ["column", "row", "long tail", "finer", "negative"])
def test_custom_hrfs(tmp_path, form):
    bold, hrf = save(tmp_path / "run.nii.gz", intensities()), sample_hrf("spm", 2.0)
    values = {
        "column": 5 * hrf,
        "row": hrf[None],
        "long tail": np.append(hrf, np.full(30, 1e-20)),
        "finer": sample_hrf("spm", 0.1),
        "negative": -hrf,
    }
    np.savetxt(tmp_path / "hrf.txt", values[form])
    options = ["--hrf", tmp_path / "hrf.txt", *["--hrf-step", 0.1] * (form == "finer")]
    expected = activity_of(tmp_path / "named", bold) * (-1 if form == "negative" else 1)
    np.testing.assert_allclose(
        activity_of(tmp_path / "out", bold, options=options), expected, atol=1e-5
    )


def test_an_hrf_at_another_rate_points_to_its_flag(tmp_path):
    np.savetxt(tmp_path / "hrf.txt", sample_hrf("spm", 0.1))
    bold = save(tmp_path / "run.nii.gz", intensities())
    assert "--hrf-step" in deconvolve(
        tmp_path / "out", bold, options=["--hrf", tmp_path / "hrf.txt"], status=1
    )


def test_a_real_hrf_library_is_used_one_column_at_a_time(real_data, tmp_path):
    library = real_data / "formats" / "hrf-library.tsv"
    hrf = np.loadtxt(library)[:, 15]
    np.savetxt(tmp_path / "hrf.txt", hrf)
    signal = np.convolve(np.isin(np.arange(N_SCANS), EVENTS), hrf[::20] / hrf[::20].max())[:N_SCANS]
    bold = save(tmp_path / "run.nii.gz", intensities() + 20 * (signal - response()))
    activity = activity_of(
        tmp_path / "out",
        bold,
        options=["--hrf", tmp_path / "hrf.txt", "--hrf-step", 0.1, "--positive"],
    )
    assert activity[..., EVENTS].mean() == pytest.approx(2, rel=0.05)
    assert "one row or one column" in deconvolve(
        tmp_path / "all", bold, options=["--hrf", library], status=1
    )


@pytest.mark.parametrize("title", ["Motion, run 1", "Motion, run 1, as exported"])
def test_a_title_may_hold_the_separator(tmp_path, title):
    (tmp_path / "t.csv").write_text(f"{title}\nx,y\n0.5,1.5\n2.5,3.5\n")
    values, names = read_matrix(tmp_path / "t.csv")
    assert (values.tolist(), names) == ([[0.5, 1.5], [2.5, 3.5]], ["x", "y"])


def test_row_numbers_are_no_regressor(tmp_path):
    pd.DataFrame({"pulse": [0.5, 0.25, 2.0]}).to_csv(tmp_path / "own.csv")
    assert list(all_regressors(read_table(tmp_path / "own.csv"))) == ["pulse"]


def test_a_column_with_decimal_commas_may_hold_a_bare_exponent(tmp_path):
    (tmp_path / "t.txt").write_text("0,5\n0,25\n1e-05\n0,75\n")
    assert read_matrix(tmp_path / "t.txt")[0].tolist() == [[0.5], [0.25], [1e-5], [0.75]]


@pytest.mark.parametrize("separator", [",", "\t", ";", " "])
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("width", [1, 3])
def test_rows_of_missing_values_keep_their_place(tmp_path, separator, header, width):
    values = np.random.default_rng(0).normal(size=(12, width))
    values[[0, 4, 5]] = np.nan
    frame = pd.DataFrame(values).add_prefix("roi")
    frame.to_csv(tmp_path / "t.txt", sep=separator, header=header, index=False)
    np.testing.assert_array_equal(read_matrix(tmp_path / "t.txt", allow_missing=True)[0], values)
    with pytest.raises(InputError, match="is empty in row 1"):
        read_matrix(tmp_path / "t.txt")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("hrf\n0\n0.5\n\n1\n0.5\n", "line 4 is empty"),
        ("0\n0.5\n#0.75\n1\n", "'#0.75' in row 3"),
        ("a\tb\n0.1\t2\n#0.2\t3\n0.3\t4\n", "'#0.2' in row 2"),
        ("hrf\nO.0\n0.5\n1\n", "'O.0' in row 1"),
        ("hrf\nzero\n0.5\n1\n", "'zero' in row 1"),
        ("x\t1000\n1001\t1002\n1003\t999\n998\t1000\n", "'x' in row 1"),
        ("x\t0.5\n0.1\t0.2\n", "'x' in row 1"),
        *((f"{cell}\n0.5\n1\n", "in row 1") for cell in ("O.0", "0..0", "0x", "x0.0e+00", "1O03")),
    ],
)
def test_no_sample_is_dropped_by_a_guess(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_matrix(write(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "n_rows", "warning"),
    [
        ("hrf\n0\n0.5\n1\n", 3, ""),
        ("A rat's HRF\nleft V1\n0\n0.5\n1\n", 3, ""),
        ("V1.1,V1.2\n0,0.5\n1,2\n", 2, ""),
        ("hrf\n\n0\n\n0.5\n\n1\n\n", 3, ""),
        ("O\n0.5\n1\n", 2, "read as a header"),
        ("a,b\n0,1.5\n\n2,3\n4,5\n", 3, "1 empty lines"),
        ("a,b\n0,1.5\n2,3\n,\n,\n", 2, "2 empty lines"),
        ("1,2,3a\n0.5,0.25,0.5\n1.5,2.5,3.5\n", 2, "read as the header"),
        ("17;4\n1000;1010\n1001;1008\n999;1011\n", 3, "read as the header"),
    ],
)
def test_a_line_that_is_not_counted_is_named_if_it_might_be_a_sample(
    tmp_path, caplog, content, n_rows, warning
):
    assert len(read_hrf(write(tmp_path, content))) == n_rows
    assert warning in caplog.text and bool(warning) == bool(caplog.text)


def test_a_line_break_within_quotes_is_one_cell_but_a_transcript_keeps_its_rows(tmp_path):
    table = read_table(write(tmp_path, 'angle,note\n1,"moved,\n\n#again"\n2,fine\n'))
    assert table.text("note") == ["moved,\n\n#again", "fine"]
    table = read_table(write(tmp_path, 'onset\tword\n1\t"Good\n2\tmorning\n3\tall"\n'))
    assert table.numbers("onset").tolist() == [1, 2, 3]


@pytest.mark.parametrize("names", [["1", "2", "3a"], ["0.5"], ["#1", "NA"], ['a, "b"'], ["7"]])
def test_our_own_tables_need_no_guessing(tmp_path, names, caplog):
    values = np.zeros((4, len(names)))
    write_tsv(tmp_path / "own.tsv", names, values)
    (tmp_path / "own.json").write_text('{"SoftwareName": "neurodecon"}')
    found = read_matrix(tmp_path / "own.tsv")
    assert (found[0].tolist(), found[1], caplog.text) == (values.tolist(), names, "")


@pytest.mark.parametrize(
    ("name", "content", "read", "words"),
    [
        ("t.tsv", "left V1\tright V1\npsc\tau\n0.5\t1.5\n", read_matrix, "If line 2 holds units"),
        ("t.tsv", "oops\t0\t1\n0.5\t1.5\t0.2\n0.1\t0.3\t0.4\n", read_matrix, "as the header"),
        ("t.1D", "oops\n0.5\n-0.25\n", read_matrix, "'oops', is read as a header"),
        ("t.csv", "0\n0.5\n-0.25\n-0.2\n", read_matrix, "0, is read as a sample"),
        ("t.csv", "0\n0.0\n0.5\n1.0\n", read_hrf, "0, is read as a sample"),
        ("t.tsv", "V1\n0.5\n-0.25\n", read_matrix, None),
        ("t.txt", "0\n0\n0.5\n", read_matrix, None),
        ("t.txt", "0\n0.5\n0.25\n", read_hrf, None),
        ("t.txt", "hrf\n0\n0.5\n0.25\n", read_hrf, None),
    ],
)
def test_first_rows_that_can_be_read_two_ways_are_named(
    tmp_path, caplog, name, content, read, words
):
    (tmp_path / name).write_text(content)
    read(tmp_path / name)
    assert words in caplog.text if words else not caplog.text
