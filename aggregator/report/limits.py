"""The limits on a run's page: each one's loading over time, and what went above it."""

import numpy as np
import plotly.graph_objects as go

from aggregator.devices.transformers import in_words
from aggregator.report.page import COLOURS, Page, plain
from aggregator.simulation.overloads import Overloads

_MOST_LINES, _MOST_ROWS = 6, 60
_SHADES = [[0, "#FFFFFF"], [0.45, "#D6E9F5"], [0.8, COLOURS[0]], [0.8001, COLOURS[4]], [1, "#A3160B"]]


def add_limits(page: Page, overloads: Overloads, step_s: float) -> None:
    limit_kw, worst_kw = overloads.limits.kw, overloads.worst_kw
    order = np.lexsort((-worst_kw, -overloads.energy_kwh))[:_MOST_ROWS]
    names = [in_words(overloads.limits.groups[k]) for k in order]
    # Other load alone may be above a rating, and then there is no share to give.
    loading = 100 * overloads.peak_kw[order] / np.where(limit_kw > 0, limit_kw, np.nan)[order, None]
    minutes = np.arange(loading.shape[1]) * overloads.span * step_s / 60
    part = f" The {len(order)} most loaded of {len(limit_kw):,} are shown." * (len(order) < len(limit_kw))
    span = f" Each point is the highest of {overloads.span} steps." * (overloads.span > 1)
    if len(order) <= _MOST_LINES:
        figure, height = go.Figure(layout={"yaxis_title": "Loading (% of limit)", "showlegend": True}), 340
        for name, row in zip(names, loading, strict=True):
            figure.add_scatter(x=minutes, y=row, name=plain(name), mode="lines", line={"width": 1.2})
        figure.add_hline(100, line={"color": "#222222", "dash": "dash"}, annotation_text="Limit")
    else:
        shades = {"zmin": 0, "zmax": 125, "colorscale": _SHADES, "colorbar": {"title": "% of limit"}}
        figure, height = go.Figure(go.Heatmap(x=minutes, z=loading.round(1), **shades)), 160 + 16 * len(order)
        labels = [plain(name[:20]) for name in names]
        figure.update_yaxes(tickvals=list(range(len(order))), ticktext=labels, autorange="reversed")
    caption = f"The true power under each limit, named by its substations.{span}{part}"
    page.figure("Loading", figure.update_xaxes(title="Time (min)"), caption, height)
    columns = (limit_kw, limit_kw + worst_kw, overloads.steps.astype(int), overloads.energy_kwh)
    page.table(
        "Limits",
        ["Substations", "Limit (kW)", "Peak (kW)", "Steps above", "Energy above (kWh)"],
        ([name, *(column[k] for column in columns)] for name, k in zip(names, order, strict=True)),
        f"A limit from a network file is the rating less the file's other load.{part}",
    )
