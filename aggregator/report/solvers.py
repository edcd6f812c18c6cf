"""The page of a solver trial, and the table that the terminal shares with it."""

import numpy as np
import plotly.graph_objects as go

from aggregator.io.formats.settings_file import to_toml
from aggregator.report.page import COLOURS, Page, Table, lines, table_of
from aggregator.simulation.scenario import Scenario
from aggregator.studies.solvers import SolverTrial


def solver_table(trial: SolverTrial) -> Table:
    headers = {
        "solver": "Solver",
        "formulation": "Form",
        "mean_ms": "Mean (ms)",
        "p99_ms": "p99 (ms)",
        "agree": "Agree",
        "windows": "Windows",
        "optimal": "Optimal",
        "skipped": "By bounds",
        "called_ms": "When called (ms)",
        "mean_nodes": "Nodes",
        "max_gap": "Worst gap",
    }
    return table_of(trial.table, headers)


def solver_notes(trial: SolverTrial) -> list[str]:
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


def solver_page(trial: SolverTrial, scenario: Scenario, signal: str) -> str:
    page = Page(
        "Solvers and formulations",
        f"The same windows from one simulated run, through each. Signal: {signal}.",
    )
    page.notes(solver_notes(trial), warning=True)
    caption = (
        "Times are end to end: update, solve and read back. By bounds: proved optimal with no call to the "
        "solver. Agree: the share of windows within 0.1% of the best objective found."
    )
    page.table("Results", *solver_table(trial), caption)
    solved = trial.solves[trial.solves["status"] == "optimal"]
    ratios = solved["ms"] / solved.groupby("window")["ms"].transform("min")
    figure = go.Figure(
        layout={"xaxis_title": "Time ÷ the window's fastest", "yaxis_title": "Share of windows solved"}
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
    return page.html()
