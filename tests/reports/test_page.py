"""What a page says first, and how it shows numbers."""

import base64
import html
import io
import re

import matplotlib
import numpy as np
import pytest
from PIL import Image

from neurodecon.reports.boxes import Box
from neurodecon.reports.group import GroupReport, RunRow
from neurodecon.reports.libraries import default_style
from neurodecon.reports.page import Report, embed, shown
from neurodecon.reports.series import events_and_motion
from neurodecon.reports.style import Place, new_figure, paint


def finding(page):
    return html.unescape(re.search('<p class="finding">(.*?)</p>', page)[1])


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.063512, "0.0635"), (999.7, "1,000"), (-12345.6, "-12,346"), (-0.0, "0"), (np.nan, "n/a")],
)
def test_digits(value, text):
    assert shown(value) == text


def test_measures_get_units_and_settings_keep_their_digits():
    report = Report("run", "sparse")
    report.set_units(median_noise="z")
    page = report.render({"tr": 0.7355, "median_noise": 1.23456}, [], {"alpha": 0.123456})
    assert "TR (s)</dt><dd>0.7355<" in page and "median noise (z)</dt><dd>1.23<" in page
    assert "<td>0.123456<" in page


def test_a_page_has_one_viewer_which_needs_nothing_else_and_escapes_labels():
    ones, report = np.ones((3, 3, 3)), Report("run", "sparse")
    for _ in range(2):
        report.add_viewer(Box.around(ones > 0, {"</script><b>": ones}, ones, np.eye(4)))
    page = report.render({}, [], {})
    assert page.count('id="viewer"') == 1 and "<b>" not in page
    assert not re.search(r"https?:|fetch\(|import\b", page)


def test_the_opening_may_be_added_last():
    report = Report("run", "sparse")
    report.add_table("Later", ["a"], [])
    with report.opening():
        report.add_table("Earlier", ["a"], [])
    page = report.render({"tr": 2}, [], {})
    assert page.index("Earlier") < page.index("TR (s)") < page.index("Later")


def test_the_group_opens_with_its_runs_its_tests_and_its_worries():
    runs = [
        RunRow("a", "done", None, {"best_r": 0.31234}, [], [], []),
        RunRow("b", "done", None, {"best_r": 0.5}, [], [], []),
        RunRow("c", "failed", None, {}, [], ["No events."], []),
    ]
    report = GroupReport("group", "mtrf")
    report.set_finding("Nothing was tested.")
    report.set_runs(runs, [])
    assert finding(report.render({"n_participants": 2}, [], {})) == (
        "2 of 3 runs finished, from 2 participants; the best held-out r is 0.312 to 0.5. Nothing "
        "was tested. Before relying on this, look at the 1 flagged run below."
    )


def test_a_callers_settings_stay_out_of_a_figure_and_are_kept():
    def draw():
        with default_style():
            return embed(events_and_motion(np.arange(3), np.ones(3), np.ones(3), "voxels", None))

    plain = draw()
    chosen = {"figure.constrained_layout.use": True, "text.usetex": True, "font.size": 30}
    with matplotlib.rc_context(chosen | {"figure.facecolor": "black", "axes.grid": True}):
        assert draw() == plain
        assert {key: matplotlib.rcParams[key] for key in chosen} == chosen


def test_a_figure_of_fine_noise_stays_small():
    figure, axes = new_figure(1, 1, 8)
    axes[0, 0].imshow(np.random.default_rng(0).random((700, 1000)), interpolation="nearest")
    assert len(embed(figure)) < 1_000_000


def test_painted_pixels_reach_the_page_upright_and_unchanged():
    figure, axes = new_figure(1, 1, 1)
    axes[0, 0].set_axis_off()
    pixels = np.random.default_rng(0).integers(0, 256, (4, 5, 3), np.uint8)
    paint(figure, pixels, Place(left=1, bottom=0.2, width=0.5, height=0.4))
    page = np.asarray(Image.open(io.BytesIO(base64.b64decode(embed(figure).split(",")[1]))))
    np.testing.assert_array_equal(page[40:80, 100:150], pixels.repeat(10, 0).repeat(10, 1))
