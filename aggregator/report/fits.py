"""Plots that the device and building pages share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from aggregator.core.arrays import Floats, Ints
from aggregator.core.cells import cell
from aggregator.identification.record import Record
from aggregator.report.page import COLOURS, DASHED, lines, plain

PANEL_HEIGHT = 120
_POINTS = 1000


def clock(record: Record, steps: Ints) -> tuple[Any, str]:
    """Axis values for these steps, and the axis's title."""
    seconds = steps * record.step_s
    if record.origin is None or not 1700 < record.origin.year < 2200:
        return seconds / 3600, "Time (h)"
    start = pd.Timestamp(record.origin).tz_localize(None)
    return (start + pd.to_timedelta(seconds, unit="s")).to_numpy(), "Time"


def forecast_plot(record: Record, steps: Ints, measured_c: Floats, forecast_c: Floats) -> go.Figure:
    x, title = clock(record, steps)
    before_c = np.r_[np.full(record.horizon, np.nan), measured_c][: len(measured_c)]
    curves = {"Measured": measured_c, "Forecast": forecast_c, "No change": before_c}
    if 0 < (made := np.isfinite(forecast_c)).mean() < 0.5:  # lone points would draw no line
        x, curves = x[made], {name: values[made] for name, values in curves.items()}
    figure = lines(x, curves, title, "Temperature (°C)")
    figure.update_traces(selector={"name": "No change"}, line={"color": "#999", "dash": "dot", "width": 1})
    return figure


def estimates_plot(
    record: Record, steps: Ints, split: int, panels: Mapping[str, tuple[Floats, Floats]]
) -> go.Figure:
    """A panel for each estimate, with a band of two standard deviations, and a line at the split."""
    titles, spacing = [plain(name) for name in panels], 0.3 / len(panels)
    figure = make_subplots(len(panels), 1, shared_xaxes=True, subplot_titles=titles, vertical_spacing=spacing)
    keep = np.unique(np.linspace(0, len(steps) - 1, _POINTS).astype(int))
    x, title = clock(record, steps[keep])
    for row, (name, (mean, std)) in enumerate(panels.items(), 1):
        mean, std = mean[keep], std[keep]
        panel = {"x": x, "mode": "lines", "row": row, "col": 1}
        band = panel | {"line": {"width": 0}, "hoverinfo": "skip"}
        figure.add_scatter(y=mean - 2 * std, **band)
        figure.add_scatter(y=mean + 2 * std, fill="tonexty", fillcolor="rgba(0,114,178,0.18)", **band)
        figure.add_scatter(y=mean, name=plain(name), line={"color": COLOURS[0], "width": 1.5}, **panel)
        # The first guesses are far wider than the rest, and would flatten it.
        reach = np.minimum(2.2 * std, 3 * np.nanmedian(std))
        low, high = np.nanquantile(mean - reach, 0.02), np.nanquantile(mean + reach, 0.98)
        if 0 < (margin := 0.1 * (high - low)) < np.inf:
            figure.update_yaxes(range=[low - margin, high + margin], row=row, col=1)
    at = clock(record, np.array([split]))[0][0]
    at = at if title != "Time" else str(at)
    figure.add_shape(type="line", x0=at, x1=at, y0=0, y1=1, yref="paper", line=DASHED)
    figure.update_annotations(font_size=13, x=0, xanchor="left")
    figure.update_yaxes(exponentformat="e", nticks=5)
    figure.update_xaxes(title_text=title, row=len(panels), col=1)
    return figure.update_layout(showlegend=False)


def forecast_in_words(summary: Mapping[str, Any]) -> str:
    if np.isnan(summary["forecast_rmse_c"]):
        return "The file is too short to test the model's forecast."
    return (
        f"The model forecasts the temperature {summary['horizon_s'] / 60:.0f} minutes ahead with an error of "
        f"{cell(summary['forecast_rmse_c'])} °C, where assuming no change gives "
        f"{cell(summary['persistence_rmse_c'])} °C."
    )
