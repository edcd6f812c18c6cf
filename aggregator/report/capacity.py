"""The page of a capacity search, and the tables that the terminal shares with it."""

from collections.abc import Mapping
from typing import Any

import plotly.graph_objects as go

from aggregator.core.errors import counted
from aggregator.io.formats.settings_file import to_toml
from aggregator.report.page import DASHED, Page, Table, lines, table_of
from aggregator.simulation.scenario import Scenario


def _range_kw(entry: Mapping[str, Any]) -> float:
    return float(entry["band"] * entry["baseline_kw"])


def capacity_headline(result: Mapping[str, Any]) -> dict[str, object]:
    return {
        "Capacity (kW)": result["capacity_kw"],
        "Headroom (kW)": result["headroom_kw"],
        "Regulation range (signal.band)": result["band"],
        "That range (kW)": _range_kw(result),
        "Steps saturated (%)": 100 * result["saturated_share"],
        f"Mean {result['required']['part']} score": result["score"],
        "Mean precision": result["precision"],
        "Switches per load": result["switches_per_load"],
        "Worst comfort violation (°C)": result["comfort_violation_c"],
    }


def capacity_rule(result: Mapping[str, Any]) -> str:
    required = result["required"]
    return (
        f"The widest regulation range with a {required['part']} score of at least {required['score']:g} in "
        f"{required['share']:.0%} of simulated runs ({result['hours']} × {result['duration_s'] / 60:g} min, "
        f"each on {counted(result['seeds'], 'seed')}). Signal: {result['signal']}."
    )


def capacity_table(result: Mapping[str, Any]) -> Table:
    headers = {
        "band": "Range",
        "range_kw": "Range (kW)",
        "qualifies": "Qualifies",
        "passed": "Share passed",
        "score": "Mean score",
        "worst_score": "Worst",
        "precision": "Precision",
        "saturated_share": "Saturated",
        "rmse_kw": "RMSE (kW)",
        "switches_per_load": "Switches",
        "comfort_violation_c": "Comfort (°C)",
    }
    return table_of((entry | {"range_kw": _range_kw(entry)} for entry in result["bands"]), headers)


def conclusion(result: Mapping[str, Any]) -> str:
    if not result["capacity_kw"]:
        return "The fleet can offer nothing, since no size that was tried reaches the required score."
    offer = f"The fleet can offer {result['capacity_kw']:,.0f} kW"
    saturated = f"out of its reach in {result['saturated_share']:.0%} of steps"
    if round(_range_kw(result)) > round(result["capacity_kw"]):
        return (
            f"{offer}, which is all the headroom that it has at its worst time. The score and the other "
            f"figures are those of the widest range that qualified, {_range_kw(result):,.0f} kW, at which "
            f"the set-point is {saturated}."
        )
    return f"{offer}, of a headroom of {result['headroom_kw']:,.0f} kW. The set-point is then {saturated}."


def capacity_page(result: Mapping[str, Any], scenario: Scenario) -> str:
    page = Page("Capacity to bid", conclusion(result), capacity_rule(result), result["warnings"])
    offers_kw = [_range_kw(entry) for entry in result["bands"]]

    def curves(y_title: str, names: Mapping[str, str]) -> go.Figure:
        series = {label: [entry[key] for entry in result["bands"]] for key, label in names.items()}
        figure = lines(offers_kw, series, "Capacity offered (kW)", y_title).update_traces(
            mode="lines+markers"
        )
        return figure.add_vline(result["capacity_kw"], line={"dash": "dot", "width": 1})

    scores = curves(
        "Score (0 to 1)", {"score": "Mean score", "worst_score": "Worst run", "precision": "Mean precision"}
    )
    scores.add_hline(result["required"]["score"], line=DASHED)
    page.figure(
        "Score",
        scores,
        "The dashed line is the required score, and the dotted one the capacity. This is no certification.",
    )
    page.headline(capacity_headline(result))
    page.figure("Switching", curves("Switches per load", {"switches_per_load": "Switches"}), height=240)
    page.figure("Comfort", curves("Worst violation (°C)", {"comfort_violation_c": "Violation"}), height=240)
    page.table("Regulation ranges tried", *capacity_table(result))
    page.settings(to_toml(scenario, needed=["market"]))
    return page.html()
