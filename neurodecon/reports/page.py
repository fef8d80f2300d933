"""A report: one HTML page that holds all it shows."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from neurodecon import __version__
from neurodecon.reports.references import PAPERS

if TYPE_CHECKING:
    from jinja2 import Environment
    from matplotlib.figure import Figure

# Summary keys whose words alone would not say enough.
_LABELS = {
    "n_series": "series fitted",
    "n_left_out": "series left out",
    "n_not_converged": "series not converged",
    "tr": "TR (s)",
    "mean_framewise_displacement": "mean head motion (mm)",
    "events_per_minute": "events per series and minute",
}


def label_of(key: str) -> str:
    return _LABELS.get(key) or key.removeprefix("n_").replace("_", " ").replace("r2", "R²")


def shown(value: Any) -> str:
    """A value as a reader wants it."""
    if value is None or (isinstance(value, Real) and value != value):
        return "n/a"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, Real):
        return f"{value:.4g}"
    if isinstance(value, list | tuple):
        return ", ".join(map(shown, value)) or "none"
    return str(value)


@cache
def templates() -> "Environment":
    from jinja2 import Environment, PackageLoader

    environment = Environment(loader=PackageLoader("neurodecon.reports"), autoescape=True)
    environment.filters |= {"shown": shown, "label": label_of}
    environment.globals["version"] = __version__
    return environment


def embed(figure: "Figure") -> str:
    """The figure as a data URI."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, pil_kwargs={"compress_level": 3})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


class Report:
    """Sections appear in the order in which they are added. All text is escaped."""

    def __init__(self, title: str, method: str) -> None:
        self._title, self._method = title, method
        self._sections: list[dict[str, Any]] = []
        self._methods, self._papers = "", list[str]()
        self._finding, self._n_opening = "", 0

    def set_finding(self, text: str) -> None:
        """A few plain sentences that open the page, followed by the sections added so far."""
        self._finding, self._n_opening = text, len(self._sections)

    def add_figure(self, title: str, figure: "Figure", caption: str = "") -> None:
        self._sections.append({"title": title, "image": embed(figure), "caption": caption})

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
                warnings=warnings,
                finding=self._finding,
                opening=self._sections[: self._n_opening],
                sections=self._sections[self._n_opening :],
                methods=self._methods,
                papers=[PAPERS[key] for key in self._papers],
                parameters=parameters,
            )
        )
