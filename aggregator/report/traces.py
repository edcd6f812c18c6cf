"""The figures of a run's traces: panels over one axis of time, as in Figure 3 of Vrettos et al."""

from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from aggregator.report.page import COLOURS, DASHED, Page, lines
from aggregator.simulation.traces import OF_A_LOAD, load_column, substation_column
from aggregator.studies.run import Run

_TIME = "Time (min)"
_MOST_DRAWN = 8  # loads or substations
_ERRORS = {"soc_error": "SOC", "on_error": "Modes (loads)", "power_error_kw": "Power (kW)"}
_TRUE = {"color": COLOURS[0], "width": 2.5}
_ESTIMATED = {"color": COLOURS[1], "width": 1.2}


def add_traces(page: Page, run: Run, minutes: np.ndarray) -> None:
    traces = run.simulation.traces
    deadbands_c = run.simulation.case.fleet.deadband_c[traces.places]
    for name, deadband_c in zip(traces.loads[:_MOST_DRAWN], deadbands_c, strict=False):
        own = {part: run.timeseries[load_column(name, part)] for part in OF_A_LOAD}
        page.figure(
            f"Load {name}", _load(own, deadband_c, minutes), "The dashed lines are its dead-band.", 400
        )
    if traces.loads:
        figure = _panels(list(_ERRORS.values()))
        for row, column in enumerate(_ERRORS, 1):
            _add(figure, row, minutes, run.rows[column], _ERRORS[column], {"shape": "hv"}, legend=False)
        page.figure("Estimation errors", figure, "Over the whole fleet, before any feedback.", 480)
    if traces.substations:
        power_kw = {name: run.timeseries[substation_column(name, "total_kw")] for name in traces.substations}
        highest = sorted(power_kw, key=lambda name: -power_kw[name].max())[:_MOST_DRAWN]
        figure = lines(
            minutes, {f"Substation {name}": power_kw[name] for name in highest}, _TIME, "Power (kW)"
        )
        page.figure("Power by substation", figure, "The true power, with any other load.")
    if max(len(traces.loads), len(traces.substations)) > _MOST_DRAWN:
        page.notes(
            [f"At most {_MOST_DRAWN} loads and substations are drawn. timeseries.csv has all of them."]
        )


def _load(own: dict[str, Any], deadband_c: float, minutes: np.ndarray) -> go.Figure:
    figure = _panels(["Temperature (°C)", "Mode"], row_heights=[0.7, 0.3])
    for side in (-0.5, 0.5):
        edge_c = own["setpoint_c"] + side * deadband_c
        _add(figure, 1, minutes, edge_c, "Dead-band", DASHED | {"width": 1}, legend=False)
    _add(figure, 1, minutes, own["temperature_c"], "True", _TRUE)
    _add(figure, 1, minutes, own["estimated_c"], "Estimated", _ESTIMATED)
    _add(figure, 2, minutes, own["on"], "True", _TRUE | {"shape": "hv"}, legend=False)
    _add(figure, 2, minutes, own["estimated_on"], "Estimated", _ESTIMATED | {"shape": "hv"}, legend=False)
    return figure.update_yaxes(tickvals=[0, 1], ticktext=["off", "on"], row=2, col=1)


def _panels(titles: list[str], **layout: Any) -> go.Figure:
    figure = make_subplots(len(titles), 1, shared_xaxes=True, vertical_spacing=0.05, **layout)
    for row, title in enumerate(titles, 1):
        figure.update_yaxes(title_text=title, row=row, col=1)
    return figure.update_xaxes(title_text=_TIME, row=len(titles), col=1)


def _add(
    figure: go.Figure, row: int, minutes: np.ndarray, values: Any, name: str, style: Any, legend: bool = True
) -> None:
    (trace,) = lines(minutes, {name: values}, "", "", **style).data
    figure.add_trace(trace.update(showlegend=legend, legendgroup=name), row=row, col=1)
