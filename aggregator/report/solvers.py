"""The page of a solver trial, and the table that the terminal shares with it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import plotly.graph_objects as go

from aggregator.core.cells import cell
from aggregator.io.formats.settings_file import to_toml
from aggregator.report.page import COLOURS, Page, Table, bars, lines, table_of
from aggregator.studies.solvers import SolverTrial

_DASHES = ("solid", "dash", "dot", "dashdot")


def solver_table(trial: SolverTrial) -> Table:
    headers = {
        "name": "Solver",
        "formulation": "Form",
        "shifted_ms": "Shifted mean (ms)",
        "mean_ms": "Mean (ms)",
        "solver_ms": "In the solver (ms)",
        "interface_ms": "Around it (ms)",
        "p99_ms": "p99 (ms)",
        "agree": "Agree",
        "windows": trial.noun.split()[0].capitalize(),
        "solver_calls": "Solver calls",
        "optimal": "Optimal",
        **({"called_ms": "When called (ms)"} if trial.solves["skipped"].any() else {}),
        "mean_nodes": "Nodes",
        "max_gap": "Worst gap" + " to the relaxation" * (trial.noun == "dispatches"),
    }
    return table_of(trial.table, headers)


def conclusion(trial: SolverTrial) -> str:
    """Speed counts only among those whose every answer was right."""
    sound = [
        each
        for each in trial.table
        if each["windows"] and each["agree"] == 1 and each["optimal"] == each["windows"]
    ]
    if not sound:
        return f"No solver found the best answer to all of the {trial.noun} that it tried."
    best, *others = sorted(sound, key=lambda each: each["shifted_ms"])
    took = f"took {cell(best['shifted_ms'])} ms by the shifted geometric mean"
    took += f", over {best['windows']:,} {trial.noun}"
    if not others:
        return f"{_label(best)} {took}, and was the only one that always found the best answer."
    text = (
        f"{_label(best)} was the fastest. It {took}. "
        f"The slowest, {_label(others[-1])}, took {cell(others[-1]['shifted_ms'])} ms."
    )
    if unsound := sum(bool(each["windows"]) for each in trial.table) - len(sound):
        return f"{text} That leaves out {unsound} that did not always find the best answer."
    return f"{text} Every solver that ran found the best answer every time."


def _label(entry: Mapping[str, Any]) -> str:
    return f"{entry['name']} ({entry['formulation']})"


def solver_page(trial: SolverTrial) -> str:
    about = f"The same {trial.noun} from one simulated run, through each. Signal: {trial.signal}."
    page = Page("Solvers and formulations", conclusion(trial), about, trial.warnings)
    ran = sorted((each for each in trial.table if each["windows"]), key=lambda each: each["shifted_ms"])
    times = bars({_label(each): each["shifted_ms"] for each in ran}, "Shifted geometric mean (ms)")
    caption = (
        f"Shorter is better. The shift is {trial.shift_ms:g} ms, and a problem that was not solved counts as "
        f"the time limit of {trial.time_limit_s:g} s."
    )
    page.figure("Time for a problem", times, caption, 100 + 30 * len(ran))
    caption = (
        "Times are end to end: pose, solve and read back. Agree is the share of answers within 0.1% of the "
        "best objective found for the same model."
    )
    if trial.noun == "updates":
        caption += " Weights are checked against their closed form."
    page.table("Results", *solver_table(trial), caption)
    solved = trial.solves[(trial.solves["status"] == "optimal") & trial.solves["agree"]]
    ratios = solved["ms"] / solved.groupby("window")["ms"].transform("min")
    widest = 1.1 * ratios.to_numpy(dtype=float).max(initial=1)
    figure = go.Figure(
        layout={"xaxis_title": "Time ÷ the problem's fastest", "yaxis_title": "Share solved, of those tried"}
    )
    names = list(solved["name"].unique())
    forms = list(solved["formulation"].unique())
    tried = trial.solves.groupby(["name", "formulation"]).size()
    for (solver, formulation), own in ratios.groupby([solved["name"], solved["formulation"]]):
        x = np.array([1.0, *np.sort(own), widest])
        share = np.minimum(np.arange(len(x)), len(own)) / tried[solver, formulation]
        style = {
            "color": COLOURS[names.index(solver) % len(COLOURS)],
            "dash": _DASHES[forms.index(formulation) % len(_DASHES)],
        }
        figure.add_trace(lines(x, {f"{solver}, {formulation}": share}, "", "", shape="hv", **style).data[0])
    ticks = sorted({float(f"{ratio:.2g}") for ratio in np.geomspace(1, widest, 6)})
    figure.update_xaxes(type="log", tickvals=ticks, ticktext=[*map(cell, ticks)])
    figure.update_layout(showlegend=True)
    page.figure("Performance profile", figure, "Higher and further left is better.", height=420)
    page.settings(to_toml(trial.scenario, *trial.variants))
    return page.html()
