"""The page of a solver trial, and the table that the terminal shares with it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import plotly.graph_objects as go

from aggregator.io.formats.settings_file import to_toml
from aggregator.report.cells import cell
from aggregator.report.page import COLOURS, Page, Table, bars, lines, table_of
from aggregator.simulation.scenario import Scenario
from aggregator.studies.solvers import SolverTrial


def solver_table(trial: SolverTrial) -> Table:
    headers = {
        "solver": "Solver",
        "formulation": "Form",
        "mean_ms": "Mean (ms)",
        "p99_ms": "p99 (ms)",
        "agree": "Agree",
        "windows": trial.noun.capitalize(),
        "solver_calls": "Solver calls",
        "optimal": "Optimal",
        **({"called_ms": "When called (ms)"} if trial.solves["skipped"].any() else {}),
        "mean_nodes": "Nodes",
        "max_gap": "Worst gap" + " to the relaxation" * (trial.noun == "dispatches"),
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
            f"Bounds settled most {trial.noun}, the same way for every solver. "
            "Leave out --screen to test the solvers on all."
        )
    if cut := [entry for entry in trial.table if entry["not_tried"]]:
        tried = "; ".join(f"{each['solver']}, {each['formulation']} after {each['windows']}" for each in cut)
        notes.append(
            f"Time ran out, so these were cut short of the {cut[0]['windows'] + cut[0]['not_tried']} "
            f"{trial.noun}: {tried}. Their figures cover only those. Raise --budget-s to try them all."
        )
    return list(dict.fromkeys(notes)) + [
        f"{entry['solver']}, {entry['formulation']}: {count} of {entry['windows']} {trial.noun} {status}."
        for entry in trial.table
        for status, count in entry["statuses"].items()
        if status != "optimal"
    ]


def conclusion(trial: SolverTrial) -> str:
    """Speed counts only among those whose every answer was right."""
    sound = [
        each
        for each in trial.table
        if each["windows"] and each["agree"] == 1 and each["optimal"] == each["windows"]
    ]
    if not sound:
        return f"No solver found the best answer to all of the {trial.noun} that it tried."
    best, *others = sorted(sound, key=lambda each: each["mean_ms"])
    took = f"took {cell(best['mean_ms'])} ms on average, over {best['windows']:,} {trial.noun}"
    if not others:
        return f"{_label(best)} {took}, and was the only one that always found the best answer."
    return (
        f"Of the {len(sound)} that always found the best answer, {_label(best)} was the fastest. It {took}. "
        f"The slowest, {_label(others[-1])}, took {cell(others[-1]['mean_ms'])} ms."
    )


def _label(entry: Mapping[str, Any]) -> str:
    return f"{entry['solver']} ({entry['formulation']})"


def solver_page(trial: SolverTrial, scenario: Scenario, signal: str) -> str:
    about = f"The same {trial.noun} from one simulated run, through each. Signal: {signal}."
    page = Page("Solvers and formulations", conclusion(trial), about, solver_notes(trial))
    ran = sorted((each for each in trial.table if each["windows"]), key=lambda each: each["mean_ms"])
    times = bars({_label(each): each["mean_ms"] for each in ran}, "Mean time (ms)")
    page.figure("Time for a problem", times, "Shorter is better.", 100 + 30 * len(ran))
    caption = (
        "Times are end to end: update, solve and read back. Agree is the share of answers within 0.1% of the "
        "best objective found, or for a convex program of its closed form."
    )
    page.table("Results", *solver_table(trial), caption)
    solved = trial.solves[trial.solves["status"] == "optimal"]
    ratios = solved["ms"] / solved.groupby("window")["ms"].transform("min")
    figure = go.Figure(
        layout={"xaxis_title": "Time ÷ the problem's fastest", "yaxis_title": "Share solved, of those tried"}
    )
    names, tried = list(solved["solver"].unique()), trial.solves.groupby(["solver", "formulation"]).size()
    for (solver, formulation), own in ratios.groupby([solved["solver"], solved["formulation"]]):
        x = np.array([1.0, *np.sort(own), 1.1 * ratios.max()])
        share = np.minimum(np.arange(len(x)), len(own)) / tried[solver, formulation]
        style = {
            "color": COLOURS[names.index(solver) % len(COLOURS)],
            "dash": "dash" if formulation in ("literal", "weights") else "solid",
        }
        figure.add_trace(lines(x, {f"{solver}, {formulation}": share}, "", "", shape="hv", **style).data[0])
    figure.update_layout(showlegend=True).update_xaxes(type="log", dtick=1)
    page.figure("Performance profile", figure, "Higher and further left is better.", height=420)
    page.settings(to_toml(scenario))
    return page.html()
