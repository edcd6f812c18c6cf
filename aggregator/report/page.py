"""One HTML file that opens offline: a conclusion, headline numbers, tables and plots."""

import html
from collections.abc import Iterable, Mapping, Sequence
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import plotly.graph_objects as go
from numpy.typing import ArrayLike
from plotly.offline import get_plotlyjs

from aggregator import __version__
from aggregator.core.cells import cell

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#444444", "#8C6D31", "#7B3294"]
DASHED = {"dash": "dash", "width": 1.5, "color": "#222222"}
"""How every pass mark and budget is drawn."""
EVENT_SHADE = {"fillcolor": "rgba(230,159,0,0.15)", "line_width": 0, "layer": "below"}
_POINTS = 4000

Table = tuple[list[str], list[list[object]]]


def table_of(entries: Iterable[Mapping[str, Any]], headers: Mapping[str, str]) -> Table:
    """A row for each entry, and a column for each key in `headers`."""
    return list(headers.values()), [[entry[key] for key in headers] for entry in entries]


def plain(text: object) -> str:
    """A user's text for a Plotly label, which would otherwise read it as markup or as a template."""
    return html.escape(str(text), quote=False).replace("%{", "%&#123;")


def thinned(y: ArrayLike) -> Any:
    """Indices of a few thousand points that keep a long series' peaks and troughs."""
    values = np.nan_to_num(np.asarray(y, dtype=float))
    if len(values) <= _POINTS:
        return np.arange(len(values))
    width = -(-2 * len(values) // _POINTS)
    blocks = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    starts = np.arange(0, len(values), width)
    return np.unique(np.r_[starts + blocks.argmin(axis=1), starts + blocks.argmax(axis=1)])


def lines(
    x: ArrayLike, series: Mapping[str, ArrayLike], x_title: str, y_title: str, **line: Any
) -> go.Figure:
    """A line chart, thinned. Series names are escaped here; put units in the titles."""
    figure = go.Figure(layout={"xaxis_title": x_title, "yaxis_title": y_title, "showlegend": len(series) > 1})
    for name, y in series.items():
        keep = thinned(y)
        values = np.asarray(y, dtype=np.float32)[keep]
        figure.add_scatter(
            x=np.asarray(x)[keep], y=values, name=plain(name), mode="lines", line={"width": 1.4, **line}
        )
    return figure


def bars(values: Mapping[str, float], title: str, mark: float | None = None) -> go.Figure:
    """Labelled bars from the top down, with any pass `mark` as a dashed line."""
    places, texts = list(range(len(values))), [*map(cell, values.values())]
    figure = go.Figure(layout={"xaxis_title": title})
    figure.add_bar(x=list(values.values()), y=places, text=texts, orientation="h", hoverinfo="text")
    if mark is not None:
        figure.add_vline(mark, line=DASHED)
        figure.update_traces(insidetextanchor="start")  # clear of the line
    return figure.update_yaxes(
        tickvals=places, ticktext=[*map(plain, values)], autorange="reversed", showgrid=False
    )


class Page:
    """A conclusion and its warnings, and then blocks as they are added, of which the first should show it.

    All text is escaped, except inside figures.
    """

    def __init__(self, title: str, answer: str, about: str = "", warnings: Iterable[str] = ()) -> None:
        self._top = {"title": title, "answer": answer, "about": about}
        self._blocks: list[dict[str, Any]] = []
        self.notes(warnings, warning=True)

    def headline(self, numbers: Mapping[str, object]) -> None:
        self._blocks.append(
            {"kind": "headline", "numbers": {name: cell(value) for name, value in numbers.items()}}
        )

    def notes(self, notes: Iterable[str], warning: bool = False) -> None:
        if notes := list(notes):
            self._blocks.append({"kind": "notes", "notes": notes, "warning": warning})

    def table(
        self, title: str, headers: Sequence[str], rows: Iterable[Sequence[object]], caption: str = ""
    ) -> None:
        cells = [[cell(value) for value in row] for row in rows]
        self._blocks.append(
            {"kind": "table", "title": title, "caption": caption, "headers": headers, "rows": cells}
        )

    def settings(self, toml: str, label: str = "Settings") -> None:
        self._blocks.append({"kind": "settings", "label": label, "text": toml})

    def figure(self, title: str, figure: go.Figure, caption: str = "", height: int = 340) -> None:
        figure.update_layout(
            template="none",
            colorway=COLOURS,
            height=height,
            margin={"l": 10, "r": 10, "t": 30, "b": 10},
            font={"family": "system-ui, sans-serif", "size": 13},
            legend={"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"},
        )
        figure.update_xaxes(automargin=True, zeroline=False, title_standoff=8)
        figure.update_yaxes(automargin=True, zeroline=False, title_standoff=8, ticklabelstandoff=4)
        data = figure.to_json().replace("<", "\\u003c")
        self._blocks.append(
            {"kind": "figure", "title": title, "caption": caption, "data": data, "height": height}
        )

    def html(self) -> str:
        source = files("aggregator.report").joinpath("page.html").read_text(encoding="utf-8")
        return jinja2.Template(source, autoescape=True).render(
            **self._top, blocks=self._blocks, plotly=get_plotlyjs(), version=__version__
        )
