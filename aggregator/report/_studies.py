"""Tables and pages for comparisons, solver trials and capacity. The terminal prints the same tables."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import plotly.graph_objects as go

from aggregator._cells import cell
from aggregator.io._scenario import Scenario
from aggregator.io._toml import to_toml
from aggregator.report._page import COLOURS, Page, lines, plain
from aggregator.studies._compare import METRICS, Comparison, label_of

if TYPE_CHECKING:
    from aggregator.studies._solvers import SolverTrial

Table = tuple[list[str], list[list[object]]]


def with_interval(value: Mapping[str, float]) -> str:
    spread = "" if np.isnan(value["low"]) else f" [{cell(value['low'])} to {cell(value['high'])}]"
    return cell(value["mean"]) + spread


def comparison_tables(comparison: Comparison) -> dict[str, Table]:
    """One table a metric. In open loop nothing is tracked, and switching is the same for every estimator."""
    keys = ", ".join(comparison.table[0]["settings"]) or "Settings"
    shown = list(METRICS)[2 * (comparison._scenario.study == "open-loop") :]
    return {
        name: (
            [keys, "Runs", METRICS[name], "Improvement (%)"],
            [
                [
                    label_of(entry["settings"]),
                    entry["runs"],
                    with_interval(entry[name]),
                    with_interval(_gain(entry, name)) if k else "baseline",
                ]
                for k, entry in enumerate(comparison.table)
            ],
        )
        for name in shown
    }


def comparison_page(comparison: Comparison) -> Page:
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
    page.code("Settings of the baseline", to_toml(comparison._scenario))
    return page


def _gain(entry: Mapping[str, Any], name: str) -> Any:
    return entry["improvement_pct"] if name == "rmse_kw" else entry[name]["improvement_pct"]


def _table(entries: list[dict[str, Any]], columns: Mapping[str, str]) -> Table:
    return list(columns.values()), [[entry[key] for key in columns] for entry in entries]


def solver_table(trial: "SolverTrial") -> Table:
    first = {
        "solver": "Solver",
        "formulation": "Form",
        "mean_ms": "Mean (ms)",
        "p99_ms": "p99 (ms)",
        "agree": "Agree",
    }
    counts = {"windows": "Windows", "optimal": "Optimal", "skipped": "By bounds"}
    return _table(
        trial.table,
        first | counts | {"called_ms": "When called (ms)", "mean_nodes": "Nodes", "max_gap": "Worst gap"},
    )


def solver_notes(trial: "SolverTrial") -> list[str]:
    notes = [
        f"{entry['solver']} is not installed. {entry['install']}" for entry in trial.table if entry["install"]
    ]
    if len({entry["solver"] for entry in trial.table}) > 1 and any(
        2 * entry["skipped"] > entry["windows"] for entry in trial.table
    ):
        notes.append(
            "Bounds settled most tight windows, the same way for every solver. "
            "--always-solve tests the solvers on all."
        )
    return list(dict.fromkeys(notes)) + [
        f"{entry['solver']}, {entry['formulation']}: {count} of {entry['windows']} windows {status}."
        for entry in trial.table
        for status, count in entry["statuses"].items()
        if status != "optimal"
    ]


def solver_page(trial: "SolverTrial", scenario: Scenario, signal: str) -> Page:
    page = Page(
        "Solvers and formulations",
        f"The same windows from one simulated run, through each. Signal: {signal}.",
    )
    page.notes(solver_notes(trial), warning=True)
    caption = (
        "Times are end to end: update, solve and read back. By bounds: "
        "proved optimal with no call to the solver. "
        "Agree: the share of windows within 0.1% of the best objective found."
    )
    page.table("Results", *solver_table(trial), caption)
    solved = trial.solves[trial.solves["status"] == "optimal"]
    ratios = solved["ms"] / solved.groupby("window")["ms"].transform("min")
    figure = go.Figure(
        layout={
            "xaxis_title": "Time ÷ the window's fastest",
            "yaxis_title": "Share of windows solved",
        }
    )
    names = list(solved["solver"].unique())
    for (solver, formulation), own in ratios.groupby([solved["solver"], solved["formulation"]]):
        x = np.array([1.0, *np.sort(own), 1.1 * ratios.max()])
        share = np.minimum(np.arange(len(x)), len(own)) / trial.solves["window"].nunique()
        style = {
            "color": COLOURS[names.index(solver) % len(COLOURS)],
            "dash": "solid" if formulation == "tight" else "dash",
        }
        figure.add_trace(lines(x, {f"{solver}, {formulation}": share}, "", "", shape="hv", **style).data[0])
    figure.update_layout(showlegend=True).update_xaxes(type="log", dtick=1)
    page.figure("Performance profile", figure, "Higher and further left is better.", height=420)
    page.code("Settings", to_toml(scenario))
    return page


def capacity_headline(result: Mapping[str, Any]) -> dict[str, object]:
    return {
        "Capacity (kW)": result["capacity_kw"],
        "Band": result["band"],
        f"Mean {result['required']['part']} score": result["score"],
        "Mean precision": result["precision"],
        "Switches per load": result["switches_per_load"],
        "Worst comfort violation (°C)": result["comfort_violation_c"],
    }


def capacity_rule(result: Mapping[str, Any]) -> str:
    required = result["required"]
    return (
        f"The largest band with a {required['part']} score of at least {required['score']:g} in "
        f"{required['share']:.0%} "
        f"of simulated runs ({result['hours']} × {result['duration_s'] / 60:g} min, "
        f"each on {result['seeds']} seed(s)). Signal: {result['signal']}."
    )


def capacity_table(result: Mapping[str, Any]) -> Table:
    scores = {
        "passed": "Share passed",
        "score": "Mean score",
        "worst_score": "Worst",
        "precision": "Precision",
    }
    costs = {"rmse_kw": "RMSE (kW)", "switches_per_load": "Switches", "comfort_violation_c": "Comfort (°C)"}
    return _table(result["bands"], {"band": "Band", "qualifies": "Qualifies", **scores, **costs})


def capacity_page(result: Mapping[str, Any], scenario: Scenario) -> Page:
    page = Page("Capacity to bid", capacity_rule(result))
    page.headline(capacity_headline(result))
    page.notes(result["warnings"], warning=True)

    def curves(y_title: str, names: Mapping[str, str]) -> go.Figure:
        series = {label: [entry[key] for entry in result["bands"]] for key, label in names.items()}
        figure = lines(
            [entry["band"] for entry in result["bands"]], series, "Band (share of baseline)", y_title
        )
        return figure.update_traces(mode="lines+markers").add_vline(
            result["band"], line={"dash": "dot", "width": 1}
        )

    scores = curves(
        "Score (0 to 1)", {"score": "Mean score", "worst_score": "Worst run", "precision": "Mean precision"}
    )
    scores.add_hline(result["required"]["score"], line={"dash": "dash", "width": 1})
    page.figure(
        "Score",
        scores,
        "The dashed line is the required score, and the dotted one the capacity. This is no certification.",
    )
    page.figure("Switching", curves("Switches per load", {"switches_per_load": "Switches"}), height=240)
    page.figure("Comfort", curves("Worst violation (°C)", {"comfort_violation_c": "Violation"}), height=240)
    page.table("Bands tried", *capacity_table(result))
    page.code("Settings", to_toml(scenario))
    return page
