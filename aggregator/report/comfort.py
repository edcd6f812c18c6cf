"""The homes' comfort on a page: the worst first, however many there are."""

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from aggregator.core.errors import counted
from aggregator.devices.comfort import Proof
from aggregator.report.cells import cell
from aggregator.report.page import COLOURS, Page, lines, plain, thinned

_DRAWN, _LISTED = 4, 15  # homes
_PANEL_HEIGHT = 150
_HEADERS = {
    "load": "Home",
    "minutes_outside": "Minutes outside",
    "minutes_outside_left_alone": "Left alone",
    "degree_hours_outside": "Degree-hours",
    "degree_hours_outside_left_alone": "Left alone",
    "cold_draws": "Cold draws",
    "cold_draws_left_alone": "Left alone",
    "starts": "Starts",
    "starts_left_alone": "Left alone",
    "overrides": "Overrides",
    "minutes_seen": "Minutes seen",
}
_LINES: dict[str, dict[str, object]] = {
    "lowest_c": {"line": {"width": 0, "shape": "hv"}, "showlegend": False, "name": "Lowest allowed"},
    "highest_c": {"line": {"width": 0, "shape": "hv"}, "fill": "tonexty", "name": "Range allowed"},
    "alone_c": {"line": {"width": 1, "color": "#888888"}, "name": "Left alone"},
    "temperature_c": {"line": {"width": 1.4, "color": COLOURS[0]}, "name": "Temperature"},
}


def comfort_figures(summary: dict[str, float]) -> dict[str, object]:
    labels = {
        "minutes_outside": "Minutes outside the range, mean home",
        "minutes_outside_left_alone": "The same, left alone",
        "cold_draws": "Cold draws, mean home",
        "cold_draws_left_alone": "Cold draws, left alone",
    }
    return {label: summary[name] for name, label in labels.items() if name in summary}


def _in_words(loads: pd.DataFrame) -> str:
    if loads["minutes_outside"].isna().all():
        return "No home sent a temperature in this time, so its comfort is not known."
    text = f"The mean home was outside its range for {cell(loads['minutes_outside'].mean())} minutes"
    if "minutes_outside_left_alone" in loads:
        text += f", against {cell(loads['minutes_outside_left_alone'].mean())} if left alone"
    unseen = int(loads["minutes_outside"].isna().sum())
    return f"{text}." + f" There was no temperature from {counted(unseen, 'home')}." * bool(unseen)


def add_comfort(page: Page, proof: Proof) -> None:
    loads = proof.loads
    harm = loads["degree_hours_outside"] - loads.get("degree_hours_outside_left_alone", 0.0)
    if "cold_draws" in loads:
        harm += loads["cold_draws"] - 0.99 * loads.get("cold_draws_left_alone", 0)
    worst = loads.loc[harm.sort_values(ascending=False, kind="stable").index[:_LISTED]]
    compared = "minutes_outside_left_alone" in loads
    first = "cold draws, and then of their " * ("cold_draws" in loads)
    order = (
        f"Homes are in order of their {first}degree-hours outside{', less those when left alone' * compared}."
    )
    curves = {worst["load"][at]: proof.curves(at) for at in worst.index[:_DRAWN]}
    if curves := {name: each for name, each in curves.items() if not each.empty}:
        height = 90 + _PANEL_HEIGHT * len(curves)
        page.figure("The worst homes", _temperatures(curves), f"{_in_words(loads)} {order}", height)
    shown = [name for name in _HEADERS if name in loads]
    page.table(
        "Comfort",
        [_HEADERS[name] for name in shown],
        worst[shown].itertuples(index=False),
        f"The worst {len(worst)} of {len(loads):,}. loads.csv has them all. The time that a home takes to "
        "reach a new set-point counts as outside.",
    )
    if len(loads) > _LISTED:
        names = {"Under control": "minutes_outside", "Left alone": "minutes_outside_left_alone"}
        ranked = {label: -np.sort(-loads[name].to_numpy()) for label, name in names.items() if name in loads}
        figure = lines(np.arange(1, len(loads) + 1), ranked, "Homes, from the worst", "Minutes outside")
        page.figure("All homes", figure.update_yaxes(rangemode="tozero"), height=260)


def _temperatures(homes: dict[str, pd.DataFrame]) -> go.Figure:
    titles = [plain(f"Home {name:.60}") for name in homes]
    figure = make_subplots(len(homes), 1, shared_xaxes=True, subplot_titles=titles)
    for row, curves in enumerate(homes.values(), 1):
        kept = curves.iloc[thinned(curves["temperature_c"])]
        for name in (name for name in _LINES if name in kept):
            style = {"showlegend": row == 1, "legendgroup": name} | _LINES[name]
            x, y = kept.index / 60, kept[name].to_numpy(np.float32)
            figure.add_scatter(
                x=x, y=y, mode="lines", fillcolor="rgba(0,158,115,0.18)", row=row, col=1, **style
            )
    figure.update_annotations(font_size=13, x=1, xanchor="right").update_yaxes(title_text="°C")
    return figure.update_xaxes(title_text="Time (min)", row=len(homes), col=1)
