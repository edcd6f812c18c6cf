"""The homes' comfort on a page: the worst first, however many there are."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from aggregator.core.cells import cell
from aggregator.core.errors import counted
from aggregator.devices.comfort import SHORTFALLS, Proof, summary_of
from aggregator.devices.water_heater import USEFUL_C
from aggregator.report.page import COLOURS, Page, lines, plain, thinned

_DRAWN, _LISTED = 4, 15  # homes
_PANEL_HEIGHT = 150
_HEADERS = {
    "load": "Home",
    "cold_draws": "Cold draws",
    "furthest_below_c": "Furthest below (°C)",
    "minutes_too_warm": "Minutes too warm",
    "minutes_too_cold": "Minutes too cold",
    "minutes_outside": "Minutes outside",
    "degree_hours_outside": "Degree-hours",
    "starts": "Starts",
    "overrides": "Overrides",
    "minutes_seen": "Minutes seen",
}
OF_TANKS = (
    " For a tank, only time above the range counts as outside. Any large draw takes its sensor below, "
    f"which does no harm unless the draw is cold: under {USEFUL_C:g} °C at the tap."
)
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


def mean_home_in_words(means: Mapping[str, float]) -> str:
    """From a summary's `comfort`."""
    clauses = []
    for name, words in (SHORTFALLS | {"minutes_outside": "was outside its range for {} minutes"}).items():
        if name in means:
            alone = means.get(f"{name}_left_alone")
            beside = "" if alone is None else f" ({cell(alone)} if left alone)"
            clauses.append(words.format(cell(means[name])) + beside)
    text = f"The mean home {', and '.join(clauses)}."
    if (worse_off := means.get("homes_worse_off")) is None:
        return text
    homes = counted(int(worse_off), "home") if worse_off else "no home"
    return f"{text} Control kept {homes} outside clearly longer."


def _in_words(loads: pd.DataFrame) -> str:
    if loads["minutes_outside"].isna().all():
        return "No home sent a temperature in this time, so its comfort is not known."
    text = mean_home_in_words(summary_of(loads))
    unseen = int(loads["minutes_outside"].isna().sum())
    return text + f" There was no temperature from {counted(unseen, 'home')}." * bool(unseen)


def _worst_first(loads: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The homes in order, and that order in words."""
    less = ", less those when left alone" * ("minutes_outside_left_alone" in loads)
    harm = loads["degree_hours_outside"] - loads.get("degree_hours_outside_left_alone", 0.0)
    keys = [harm]
    order = f"Homes are in order of their degree-hours outside{less}."
    if "cold_draws" in loads:
        is_room = loads["furthest_below_c"].isna()
        extra_draws = loads["cold_draws"] - loads.get("cold_draws_left_alone", 0)
        keys = [extra_draws, loads["cold_draws"], harm * is_room, loads["furthest_below_c"]]
        rooms = " Rooms go by their degree-hours outside." * bool(is_room.any())
        order = (
            f"Tanks are in order of their cold draws{less}, and then of how far they fell below their range."
            f"{rooms}{OF_TANKS}"
        )
    return loads.iloc[np.lexsort([-key for key in reversed(keys)])], order


def add_comfort(page: Page, proof: Proof) -> None:
    loads = proof.loads
    in_order, order = _worst_first(loads)
    worst = in_order.head(_LISTED)
    curves = {worst["load"][at]: proof.curves(at) for at in worst.index[:_DRAWN]}
    if curves := {name: each for name, each in curves.items() if not each.empty}:
        height = 90 + _PANEL_HEIGHT * len(curves)
        page.figure("The worst homes", _temperatures(curves), f"{_in_words(loads)} {order}", height)
    shown = [each for name in _HEADERS for each in (name, f"{name}_left_alone") if each in loads]
    page.table(
        "Comfort",
        [_HEADERS.get(name, "Left alone") for name in shown],
        worst[shown].itertuples(index=False),
        f"The worst {len(worst)} of {len(loads):,}. loads.csv has them all. The time that a home takes to "
        "reach a new set-point counts as outside." + OF_TANKS * ("cold_draws" in loads and not curves),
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
