"""`aggregator solvers`."""

import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from aggregator.cli.options import Json, Out, Plugin, Scenario, Set, Signal, listed, overrides
from aggregator.cli.printing import point_to_report, print_json, print_table, progress, say, warn
from aggregator.core import limits

_COUNT, _BUDGET_S = 30, 35.0


class _Format(StrEnum):
    mps = "mps"
    lp = "lp"


class _Problem(StrEnum):
    window = "window"
    dispatch = "dispatch"
    fusion = "fusion"


def command(
    scenario: Scenario,
    problem: Annotated[
        _Problem,
        typer.Option(
            help="window is the MILP of the estimator mhse, and dispatch that of the controller zones. "
            "fusion is the convex programs that estimate the fleet's power."
        ),
    ] = _Problem.window,
    solvers: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="The solvers. Default: highs,scip,cbc,glpk, or for fusion clarabel,scs,osqp,highs.",
        ),
    ] = None,
    formulations: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="The forms of the problem. Default: literal,tight, or for fusion correction,weights.",
        ),
    ] = None,
    windows: Annotated[
        int | None,
        typer.Option(min=1, max=limits.RUNS, help=f"How many problems to sample. Default: {_COUNT}."),
    ] = None,
    budget_s: Annotated[
        float | None,
        typer.Option(
            min=1,
            help=f"Seconds for all solves, after which the slowest solvers are cut short. "
            f"Default: {_BUDGET_S:g}, or with --windows no limit.",
        ),
    ] = None,
    screen: Annotated[
        bool,
        typer.Option(
            "--screen/--always-solve",
            help="Let bounds settle a MILP where they can, as in a run, or send every one to the solver.",
        ),
    ] = False,
    export: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write each MILP to this folder as a model file.")
    ] = None,
    export_format: Annotated[_Format, typer.Option(help="The kind of model file.")] = _Format.mps,
    set_: Set = None,
    signal: Signal = None,
    plugin: Plugin = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Time solvers on the same problems from one run.

    Try: aggregator solvers lfc --out trial

    With --out, writes report.html, summary.json, solvers.csv and solves.csv.
    """
    import pandas as pd

    from aggregator.io.formats.results import Output, csv_text, json_text
    from aggregator.io.formats.settings_file import input_files
    from aggregator.report.solvers import conclusion, solver_notes, solver_page, solver_table
    from aggregator.simulation.case import load_case
    from aggregator.studies import solvers as study
    from aggregator.studies.problems import KINDS

    case = load_case(scenario, overrides(set_, signal))
    kind = KINDS[problem](case, screen)
    names = kind.solvers if solvers is None else listed("--solvers", solvers)
    forms = kind.formulations if formulations is None else listed("--formulations", formulations)
    contenders = kind.contenders(names, forms)
    inputs = input_files(scenario, case.scenario)
    output, exported = (Output(folder, inputs) if folder else None for folder in (out, export))
    with progress("Recording") as show:
        recorded = kind.record(windows or _COUNT, show)
    if exported:
        study.export(kind, recorded, forms, export_format.value, exported)
    with progress("Solving") as show:
        trial = study.replay(
            kind, recorded, contenders, budget_s or (math.inf if windows else _BUDGET_S), show
        )
    if output:
        files = {
            "summary.json": json_text(trial.table),
            "solvers.csv": csv_text(pd.DataFrame(trial.table).drop(columns="statuses")),
            "solves.csv": csv_text(trial.solves),
            "report.html": solver_page(trial, case.scenario, case.signal_label),
        }
        warn(output.write(files))
    warn([*case.inputs.notes, *solver_notes(trial)])
    if as_json:
        print_json(trial.table)
        return
    say(f"Signal: {case.signal_label}")
    print_table(*solver_table(trial))
    say(conclusion(trial))
    point_to_report(out)
