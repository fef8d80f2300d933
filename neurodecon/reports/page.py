"""A report: one HTML page that holds all it shows."""

import base64
import io
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
from isal import isal_zlib

from neurodecon import __version__
from neurodecon.reports.references import PAPERS

if TYPE_CHECKING:
    from jinja2 import Environment
    from matplotlib.figure import Figure

    from neurodecon.reports.boxes import Box

# Summary keys whose words alone would not say enough.
_LABELS = {
    "n_series": "series fitted",
    "n_left_out": "series left out",
    "n_not_converged": "series not converged",
    "n_censored": "scans censored",
    "n_outliers": "scans censored as outliers",
    "n_done": "runs done",
    "n_failed": "runs failed",
    "n_unfinished": "runs unfinished",
    "n_flagged": "runs flagged",
    "n_significant": "significant outputs",
    "n_on_a_bound": "HRFs on a bound",
    "n_with_own_HRF": "series with their own HRF",
    "n_with_canonical_HRF": "series with the canonical HRF",
    "tr": "TR",
    "sfreq": "sampling rate",
    "hrf_method": "method",
    "mean_framewise_displacement": "mean head motion",
    "events_per_minute": "events per series and minute",
    "median_peak_auc": "median peak AUC",
    "median_s0_share": "median share of variance from S0",
    "median_seconds_to_peak": "median time to peak",
    "median_error_of_the_peak_in_seconds": "median standard error of the peak",
    "median_width_in_seconds": "median width",
    "median_r2_held_out": "median held-out R²",
    "median_r2_held_out_canonical": "median held-out R², canonical HRF",
    "median_r": "median held-out r",
    "best_r": "best held-out r",
    "median_alpha": "median penalty α",
    "rank": "components removed",
}
_UNITS = {
    "tr": "s",
    "sfreq": "Hz",
    "mean_framewise_displacement": "mm",
    "median_threshold": "AUC",
    "median_seconds_to_peak": "s",
    "median_error_of_the_peak_in_seconds": "s",
    "median_width_in_seconds": "s",
    "log_likelihood": "nats",
    # A run's own report knows better.
    "median_noise": "units of the data",
    "lowest_error": "units of the angles",
    "median_error": "units of the angles",
}
_LARGEST_PNG = 800_000  # bytes
_SETTINGS = ("tr", "sfreq")  # which are not measured, and so not rounded


def label_of(key: str, units: Mapping[str, str] | None = None) -> str:
    words = _LABELS.get(key) or key.removeprefix("n_").replace("_", " ").replace("r2", "R²")
    unit = (units or {}).get(key) or _UNITS.get(key)
    return f"{words} ({unit})" if unit else words


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * int(count != 1)}"


def shown(value: Any, digits: int = 3) -> str:
    """A value as a reader wants it."""
    if value is None or (isinstance(value, Real) and value != value):
        return "n/a"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, Real):
        number = float(value) + 0.0
        return f"{number:,.0f}" if 10**digits - 1 < abs(number) < 1e9 else f"{number:.{digits}g}"
    if isinstance(value, list | tuple):
        return ", ".join(shown(each, digits) for each in value) or "none"
    return str(value)


def _fact(value: Any, key: str) -> str:
    return shown(value, 6 if key in _SETTINGS else 3)


@cache
def templates() -> "Environment":
    from jinja2 import Environment, PackageLoader

    environment = Environment(loader=PackageLoader("neurodecon.reports"), autoescape=True)
    environment.filters |= {"shown": shown, "label": label_of, "fact": _fact}
    environment.globals["version"] = __version__
    return environment


def _png(pixels: np.ndarray) -> bytes:
    """Of (rows, columns, 3) bytes. Pillow would take five times as long."""
    height, width = pixels.shape[:2]
    rows = np.full((height, 1 + 3 * width), 2, np.uint8)  # 2: as changes from the row above
    rows[:, 1:] = pixels.reshape(height, -1)
    rows[1:, 1:] -= pixels.reshape(height, -1)[:-1]
    header = struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0)
    chunks = b"IHDR" + header, b"IDAT" + isal_zlib.compress(rows.data, 2), b"IEND"
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", isal_zlib.crc32(chunk))
        for chunk in chunks
    )


def embed(figure: "Figure") -> str:
    """The figure as a data URI."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    canvas = FigureCanvasAgg(figure)
    # savefig would lay it out twice, which only panels of a fixed shape need.
    if figure.get_constrained_layout() and any(axis.get_aspect() != "auto" for axis in figure.axes):
        figure.draw_without_rendering()
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    content, kind = _png(np.asarray(picture)), "png"
    if len(content) > _LARGEST_PNG:  # fine-grained maps, which would make the page huge
        picture.save(buffer := io.BytesIO(), kind := "jpeg", quality=80)
        content = buffer.getvalue()
    return f"data:image/{kind};base64," + base64.b64encode(content).decode()


class Report:
    """Sections appear in the order in which they are added. All text is escaped."""

    def __init__(self, title: str, method: str) -> None:
        self._title, self._method = title, method
        self._sections: list[dict[str, Any]] = []
        self._methods, self._papers = "", list[str]()
        self._finding, self._n_opening = "", 0
        self._units: dict[str, str] = {}

    def set_finding(self, text: str) -> None:
        """Two or three plain sentences, on what was found and whether to worry, open the page."""
        self._finding = text

    def end_opening(self) -> None:
        """The sections added so far come right after the finding, ahead of the summary."""
        self._n_opening = len(self._sections)

    @contextmanager
    def opening(self) -> Iterator[None]:
        """As `end_opening`, for the sections added inside, however many came before them."""
        later, self._sections = self._sections, []
        yield
        self.end_opening()
        self._sections += later

    def set_units(self, **units: str) -> None:
        """The units of the summary's keys, where they depend on the data."""
        self._units |= units

    def add_figure(self, title: str, figure: "Figure", caption: str = "") -> None:
        self._sections.append({"title": title, "image": embed(figure), "caption": caption})

    def add_viewer(self, box: "Box") -> None:
        """Slices to click through. A page has one viewer, so later calls do nothing."""
        from neurodecon.reports.viewer import viewer_data

        if sum(n > 1 for n in box.mask.shape) > 1 and not any(
            "viewer" in s for s in self._sections
        ):
            data = viewer_data(box)
            caption = "Click or drag to read a value. The arrow and page keys move by a voxel."
            caption += f" One voxel in {data['step']} is shown each way." * (data["step"] > 1)
            self._sections.append({"title": "Slice viewer", "viewer": data, "caption": caption})

    def add_table(
        self, title: str, header: Sequence[str], rows: Iterable[Sequence[Any]], caption: str = ""
    ) -> None:
        self._sections.append(
            {"title": title, "header": header, "rows": list(rows), "caption": caption}
        )

    def set_methods(self, text: str, papers: Sequence[str] = ()) -> None:
        """A paragraph for a paper's methods, and the keys in PAPERS that it rests on."""
        self._methods, self._papers = text, list(papers)

    def render(
        self, summary: Mapping[str, Any], warnings: Sequence[str], parameters: Mapping[str, Any]
    ) -> str:
        return (
            templates()
            .get_template("report.html")
            .render(
                title=self._title,
                method=self._method,
                summary={key: value for key, value in summary.items() if value is not None},
                units=self._units,
                warnings=warnings,
                finding=self._finding,
                opening=self._sections[: self._n_opening],
                sections=self._sections[self._n_opening :],
                methods=self._methods,
                papers=[PAPERS[key] for key in self._papers],
                parameters=parameters,
            )
        )
