"""The network on a report: a map by substation, and each transformer's peak against its rating."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import networkx as nx
import numpy as np
import plotly.graph_objects as go
from numpy.typing import ArrayLike

from aggregator.core.arrays import Floats
from aggregator.core.errors import counted
from aggregator.devices.feeder import Feeder
from aggregator.report.feeder_places import map_places, tree_places
from aggregator.report.page import COLOURS, Page, plain

_MOST_BARS = 30
_MOST_ROWS = 200
_MOST_BUSES = 20_000
_GREY = "#B5B5B5"


def add_feeder(
    page: Page,
    feeder: Feeder,
    substations: list[str],
    peak_controlled_kw: ArrayLike,
    peak_uncontrolled_kw: ArrayLike,
) -> None:
    """The peaks are those of the thermostatic loads, by substation. Other load is added here."""
    other_kw = np.array([feeder.other_load_kw.get(name, 0.0) for name in substations])
    rating_kw = np.array([feeder.rating_kw.get(name, np.nan) for name in substations])
    controlled_kw = np.asarray(peak_controlled_kw, dtype=float) + other_kw
    uncontrolled_kw = np.asarray(peak_uncontrolled_kw, dtype=float) + other_kw
    loading = controlled_kw / rating_kw
    order = np.lexsort((-controlled_kw, -np.nan_to_num(loading, nan=-np.inf)))

    _add_map(page, feeder, [substations[at] for at in order])
    if over := [at for at in order if loading[at] > 1]:
        names = ", ".join(substations[at] for at in over[:10]) + (" and others" if len(over) > 10 else "")
        anyway = int((uncontrolled_kw > rating_kw).sum())
        note = (
            f"With control, the peak is above the rating at {counted(len(over), 'transformer')}: {names}. "
            f"Without control, that is so at {counted(anyway, 'transformer')}."
        )
        page.notes([note], warning=True)
    shown = order[:_MOST_BARS]
    page.figure(
        "Transformer peaks",
        _bars(
            [substations[at] for at in shown], controlled_kw[shown], uncontrolled_kw[shown], rating_kw[shown]
        ),
        "The fleet's highest power in any step, plus the other load that the network file gives."
        + _part(len(shown), len(order)),
        height=130 + 30 * len(shown),
    )
    columns = {
        "Rating (kW)": rating_kw,
        "Other load (kW)": other_kw,
        "Peak without control (kW)": uncontrolled_kw,
        "Peak with control (kW)": controlled_kw,
        "Without control (% of rating)": 100 * uncontrolled_kw / rating_kw,
        "With control (% of rating)": 100 * loading,
    }
    rows = ([substations[at], *(column[at] for column in columns.values())] for at in order[:_MOST_ROWS])
    page.table("Transformers", ["Substation", *columns], rows, _part(_MOST_ROWS, len(order)).strip())


def _part(shown: int, total: int) -> str:
    return f" The {shown:,} most loaded of {total:,} substations are shown." if shown < total else ""


def _bars(names: list[str], controlled_kw: Floats, uncontrolled_kw: Floats, rating_kw: Floats) -> go.Figure:
    rows = list(range(len(names)))
    figure = go.Figure(layout={"xaxis_title": "Peak load (kW)", "bargap": 0.25})
    figure.add_bar(y=rows, x=uncontrolled_kw, name="Without control", orientation="h", marker_color=_GREY)
    figure.add_bar(y=rows, x=controlled_kw, name="With control", orientation="h", marker_color=COLOURS[0])
    if not np.isnan(rating_kw).all():
        mark = {"symbol": "line-ns", "size": 18, "line": {"width": 3, "color": COLOURS[1]}}
        figure.add_scatter(y=rows, x=rating_kw, name="Rating", mode="markers", marker=mark)
    labels = [plain(_short(name)) + " " for name in names]
    figure.update_yaxes(tickvals=rows, ticktext=labels, range=[len(rows) - 0.5, -0.5], showgrid=False)
    return figure


def _short(name: str) -> str:
    return name if len(name) <= 20 else name[:19] + "…"


def _add_map(page: Page, feeder: Feeder, substations: list[str]) -> None:
    """Draw whole substations, the most loaded first, for as long as the page stays light."""
    owner = {bus: names[0] for bus in feeder.graph if len(names := feeder.feeding(bus)) == 1}
    graph, part = feeder.graph, ""
    if len(graph) > _MOST_BUSES:
        sizes = Counter(owner.values())
        count = max(1, int((np.cumsum([sizes[name] for name in substations]) <= _MOST_BUSES).sum()))
        part, kept = _part(count, len(substations)), set(substations[:count])
        buses = [bus for bus, name in owner.items() if name in kept]
        graph, substations = graph.subgraph(buses[:_MOST_BUSES]).copy(), substations[:count]
        part += f" Only {_MOST_BUSES:,} buses are drawn." * (len(buses) > _MOST_BUSES)
    places = map_places(graph)
    is_map = bool(places)
    places = places or tree_places(graph, feeder)
    colour = _colours(graph, owner, substations)
    figure = _lines(graph, places, {bus: colour.get(name, _GREY) for bus, name in owner.items()})
    _mark_substations(figure, feeder, places, colour)
    figure.update_layout(showlegend=True, xaxis_visible=False, yaxis_visible=False)
    if is_map:
        figure.update_yaxes(scaleanchor="x")
    how = "at the file's coordinates" if is_map else "as a diagram, since the file has few or no coordinates"
    caption = (
        f"{feeder.name}, {how}. Lines take the colour of their substation, or grey if it has no loads.{part}"
    )
    page.figure("Network", figure, caption, height=560 if is_map else 400)


def _lines(graph: nx.Graph, places: Mapping[str, Any], colour: Mapping[str, str]) -> go.Figure:
    """Each line in the colour of its first bus, and open switches dotted."""
    segments: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for a, b, closed in graph.edges(data="closed"):
        if a in places and b in places:
            segments[colour.get(a, _GREY) if closed else "open"].append((a, b))

    figure = go.Figure()
    for shade, edges in segments.items():
        ends = np.array([(places[a], places[b], (np.nan, np.nan)) for a, b in edges], dtype=np.float32)
        x, y = ends.reshape(-1, 2).T
        line = (
            {"color": "#222", "width": 1, "dash": "dot"}
            if shade == "open"
            else {"color": shade, "width": 1.8}
        )
        figure.add_scatter(x=x, y=y, mode="lines", line=line, hoverinfo="skip", showlegend=False)
        if shade == "open":
            x, y = ends[:, :2].mean(axis=1).T
            marker = {"color": "white", "size": 6, "line": {"color": "#222", "width": 1}}
            figure.add_scatter(x=x, y=y, mode="markers", marker=marker, name="Open switch", hoverinfo="name")
    return figure


def _mark_substations(
    figure: go.Figure, feeder: Feeder, places: Mapping[str, Any], colour: Mapping[str, str]
) -> None:
    busbars = {
        s.substation: places[s.bus]
        for s in feeder.live_supplies
        if s.substation in colour and s.bus in places
    }
    figure.add_scatter(
        x=[x for x, _ in busbars.values()],
        y=[y for _, y in busbars.values()],
        text=[plain(_short(name)) for name in busbars],
        mode="markers+text" if len(busbars) <= _MOST_BARS else "markers",
        textposition="top center",
        textfont={"weight": "bold", "shadow": "auto", "size": 11},
        cliponaxis=False,
        hoverinfo="text",
        marker={
            "symbol": "square",
            "size": 11,
            "color": [colour[name] for name in busbars],
            "line_width": 1.5,
        },
        name="Substation",
    )


def _colours(graph: nx.Graph, owner: dict[str, str], substations: list[str]) -> dict[str, str]:
    """The least used colour that no neighbour across an open switch has."""
    touching = nx.Graph((owner[a], owner[b]) for a, b in graph.edges if a in owner and b in owner)
    colour: dict[str, str] = {}
    uses = Counter[str]()
    for name in substations:
        taken = {colour.get(other) for other in touching.adj.get(name, ())}
        colour[name] = min((shade in taken, uses[shade], at, shade) for at, shade in enumerate(COLOURS))[-1]
        uses[colour[name]] += 1
    return colour
