"""The page of `aggregator building`, and the tables that the terminal shares with it."""

from collections.abc import Mapping
from typing import Any

import networkx as nx
import numpy as np
import plotly.graph_objects as go

from aggregator.core.cells import cell
from aggregator.identification.building.fit import BuildingFit
from aggregator.identification.building.network import AMBIENT, Network
from aggregator.report.fits import PANEL_HEIGHT, clock, estimates_plot, forecast_in_words, forecast_plot
from aggregator.report.page import COLOURS, Page, lines, plain

PARAMETER_HEADERS = ("Parameter", "Unit", "At the end", "±", "Offline fit")
_MOST_PANELS = 30
_NODES = {
    "room": ("Room", "circle", COLOURS[1]),
    "wall": ("Wall", "square", COLOURS[0]),
    "neighbour": ("Recorded", "diamond", COLOURS[2]),
}
_DASHES = {"wall": "solid", "link": "solid", "window": "dash", "air": "dot"}


def headline(summary: Mapping[str, Any]) -> dict[str, object]:
    loss, std = summary["heat_loss_w_per_k"], summary["heat_loss_std_w_per_k"]
    return {
        "Heat loss (W/K)": f"{cell(loss)} ± {cell(float(f'{std:.2g}'))}" if np.isfinite(loss) else "unknown",
        f"Forecast error, {summary['horizon_s'] / 60:.0f} min ahead (°C)": summary["forecast_rmse_c"],
        'Error of "no change" (°C)': summary["persistence_rmse_c"],
        "Time constants (h)": "; ".join(map(cell, summary["time_constants_h"][:3])) or "unknown",
        "Rows used": summary["rows_used"],
    }


def parameter_rows(summary: Mapping[str, Any]) -> list[list[object]]:
    columns = [summary[key] for key in ("parameters", "parameter_std", "offline_parameters")]
    return [
        [name, unit, "cannot be told", None, None]
        if name in summary["undetermined"]
        else [name, unit, *(f"{column[name]:.3g}" for column in columns)]
        for name, unit in summary["parameter_units"].items()
    ]


def conclusion(summary: Mapping[str, Any]) -> str:
    if (loss := headline(summary)["Heat loss (W/K)"]) == "unknown":
        return f"The building's heat loss cannot be told. {forecast_in_words(summary)}"
    return f"The building loses {loss} W/K. {forecast_in_words(summary)}"


def building_page(fit: BuildingFit, summary: Mapping[str, Any]) -> str:
    record, model, estimates = fit.record, fit.model, fit.estimates
    about = f"{record.name}, network {model.network.name}, method {fit.method}."
    page = Page("Building identification", conclusion(summary), about, summary["warnings"])
    steps, rest = fit.first + np.arange(len(estimates.z)), slice(fit.split, None)
    for at, (node, role) in enumerate(model.network.measured.items()):
        page.figure(
            f"Forecast of {node}, one hour ahead",
            forecast_plot(record, steps[rest], record.readings[role][steps[rest]], fit.forecast_c[rest, at]),
            "The last 30% of the record. A forecast uses earlier readings alone, and the recorded inputs.",
        )
    page.headline(headline(summary))
    page.table("Parameters", PARAMETER_HEADERS, parameter_rows(summary), "± is one standard deviation.")
    page.notes(summary["notes"])
    page.figure(
        "Network",
        _network_plot(model.network, summary["parameters"], fit.has_scale),
        "Dashed lines are windows, and dotted ones supply air."
        + " Point at a node or a line for its value." * fit.has_scale,
        420,
    )
    x, title = clock(record, steps)
    curves = dict(zip(model.states, estimates.temperature_c.T, strict=True))
    if AMBIENT in record.inputs:
        curves[AMBIENT] = record.inputs[AMBIENT][steps]
    page.figure(
        "Room and wall temperatures",
        lines(x, curves, title, "Temperature (°C)"),
        "Walls are estimated, unless they have a sensor.",
        400,
    )
    values, std = model.values(estimates.z), model.stds(estimates.z, estimates.z_std)
    panels = {
        f"{name} ({parameter.unit})" if parameter.unit else name: (values[:, at], std[:, at])
        for at, (name, parameter) in enumerate(model.network.parameters.items())
        if at < _MOST_PANELS and name not in summary["undetermined"]
    }
    if panels:
        page.figure(
            "Parameters over time",
            estimates_plot(record, steps, fit.first + fit.split, panels),
            "The shading is two standard deviations. The offline fit saw the record up to the dashed line.",
            80 + PANEL_HEIGHT * len(panels),
        )
    return page.html()


def _network_plot(network: Network, parameters: Mapping[str, float], has_scale: bool) -> go.Figure:
    graph, figure = network.graph, go.Figure()
    at = nx.kamada_kawai_layout(graph)
    for one, other, edge in graph.edges(data=True):
        x, y = np.linspace(at[one], at[other], 3).T
        label = "supply air" if edge["flow"] else f"{cell(edge['conductance'].value(parameters))} W/K"
        line = {"color": "#888", "width": 1.5, "dash": _DASHES[edge["kind"]]}
        figure.add_scatter(
            x=x, y=y, mode="lines", line=line, hovertext=["", label, ""], hoverinfo="text", showlegend=False
        )
    for kind, (name, symbol, colour) in _NODES.items():
        nodes = {node: data for node, data in graph.nodes(data=True) if data["kind"] == kind}
        figure.add_scatter(
            x=[at[node][0] for node in nodes],
            y=[at[node][1] for node in nodes],
            name=name,
            mode="markers+text",
            marker={"symbol": symbol, "color": colour, "size": 20},
            text=[plain(node) for node in nodes],
            textposition="top center",
            hovertext=[
                f"{data['capacitance'].value(parameters):.3g} J/K"
                if data["capacitance"]
                else plain(data["temperature"])
                for data in nodes.values()
            ],
            hoverinfo="text",
            cliponaxis=False,
        )
    figure.update_layout(hovermode="closest" if has_scale else False)
    figure.update_xaxes(visible=False, range=[-1.35, 1.35])
    return figure.update_yaxes(visible=False, range=[-1.2, 1.3])
