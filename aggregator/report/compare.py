"""The page of a comparison, and the tables that the terminal shares with it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import plotly.graph_objects as go

from aggregator.io.formats.settings_file import to_toml
from aggregator.report.cells import cell
from aggregator.report.page import Page, Table, plain
from aggregator.studies.compare import METRICS, Comparison, label_of


def _with_interval(value: Mapping[str, float]) -> str:
    spread = "" if np.isnan(value["low"]) else f" [{cell(value['low'])} to {cell(value['high'])}]"
    return cell(value["mean"]) + spread


def comparison_tables(comparison: Comparison) -> dict[str, Table]:
    """One table a metric. In open loop nothing is tracked, and switching is the same for every estimator."""
    runs = comparison.runs
    dull = {name for name in ("overload_kwh", "worst_overload_kw") if not runs[name].max() > 0}
    dull |= set() if runs["band_changes_per_step"].max() > 1 else {"band_changes_per_step"}
    shown = [name for name in METRICS if name not in dull][2 * (comparison.scenario.study == "open-loop") :]
    return {
        name: (
            [_keys(comparison), "Runs", METRICS[name], "Improvement (%)"],
            [
                [
                    label_of(entry["settings"]),
                    entry["runs"],
                    _with_interval(entry[name]),
                    _with_interval(_gain(entry, name)) if k else "baseline",
                ]
                for k, entry in enumerate(comparison.table)
            ],
        )
        for name in shown
    }


def score_table(comparison: Comparison) -> Table:
    """The score that each combination's product pays on. More is better."""
    rows: list[list[object]] = [
        [label_of(entry["settings"]), entry["runs"], _with_interval(entry["score"])]
        for entry in comparison.table
    ]
    return [_keys(comparison), "Runs", "Composite score (0 to 1)"], rows


def _keys(comparison: Comparison) -> str:
    return ", ".join(comparison.table[0]["settings"]) or "Settings"


def comparison_page(comparison: Comparison) -> str:
    seeds = len(comparison.runs) // len(comparison.table)
    page = Page(
        "Paired comparison",
        f"{seeds} seeds for each combination, simulated. Signal: {'; '.join(comparison.signals)}.",
    )
    page.notes(comparison.warnings, warning=True)
    labels = [plain(label_of(entry["settings"])) for entry in comparison.table]
    places = np.arange(len(labels))
    for name, table in comparison_tables(comparison).items():
        page.table(
            METRICS[name],
            *table,
            "Means with 95% intervals. Improvement is over the first row, paired by seed.",
        )
        mean, high = (
            np.array([entry[name][part] for entry in comparison.table]) for part in ("mean", "high")
        )
        figure = go.Figure(layout={"xaxis_title": METRICS[name]})
        each = {"mode": "markers", "marker": {"size": 5, "opacity": 0.45}, "name": "One seed"}
        figure.add_scatter(
            x=comparison.runs[name], y=np.repeat(places, seeds) + 0.15, text=comparison.runs["seed"], **each
        )
        error = {"array": np.nan_to_num(high - mean)}
        figure.add_scatter(
            x=mean,
            y=places - 0.1,
            error_x=error,
            mode="markers",
            marker={"size": 9},
            name="Mean and interval",
        )
        figure.update_yaxes(tickvals=places, ticktext=labels, range=[len(labels) - 0.5, -0.5], showgrid=False)
        page.figure("", figure.update_xaxes(rangemode="tozero"), height=130 + 45 * len(labels))
    if comparison.scenario.study == "closed-loop":
        page.table("Score", *score_table(comparison), "Means with 95% intervals. More is better.")
    page.code("Settings of the baseline", to_toml(comparison.scenario))
    return page.html()


def _gain(entry: Mapping[str, Any], name: str) -> Any:
    return entry["improvement_pct"] if name == "rmse_kw" else entry[name]["improvement_pct"]
