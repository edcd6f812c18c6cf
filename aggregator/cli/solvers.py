"""`aggregator solvers`."""

import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from aggregator.cli.options import Json, Out, Plugin, Scenario, Set, Signal, listed, overrides
from aggregator.cli.printing import point_to_report, print_json, print_table, progress, say, warn
from aggregator.core import limits
from aggregator.core.errors import InputError

_COUNT = 30
_BUDGET_S = 35.0


class _Format(StrEnum):
    mps = "mps"
    lp = "lp"


class _Problem(StrEnum):
    window = "window"
    hard_window = "hard-window"
    dispatch = "dispatch"
    plan = "plan"
    fusion = "fusion"


def command(
    scenario: Scenario,
    problem: Annotated[
        _Problem,
        typer.Option(
            help="window is the MILP of the estimator mhse, and dispatch that of the controller zones. "
            "hard-window keeps only the windows that need branching. "
            "plan is the planner's MILP, and fusion the convex programs that estimate the fleet's power."
        ),
    ] = _Problem.window,
    solvers: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="The solvers. Default: highs,scip,cbc,glpk, or for fusion clarabel,scs,osqp,highs.",
        ),
    ] = None,
    rivals: Annotated[
        list[str] | None,
        typer.Option(
            "--rival",
            metavar="NAME=SOLVER,OPTION=VALUE",
            help="A solver with options of its own, under a name, as in off=highs,presolve=off. Repeatable. "
            "With rivals, only the solvers that --solvers names take part beside them.",
        ),
    ] = None,
    formulations: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="The forms of the problem, or a plug-in's name. Default: literal,tight, or for fusion "
            "correction,weights.",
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
    shift_ms: Annotated[
        float, typer.Option(min=0, help="The shift of the geometric mean of the times.")
    ] = 1.0,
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
    from aggregator.report.solvers import conclusion, solver_page, solver_table
    from aggregator.simulation.scenario import load_scenario
    from aggregator.studies.solvers import compare_solvers

    keys = overrides(set_, signal)
    output = Output(out, input_files(scenario, load_scenario(scenario, keys))) if out else None
    with progress("Recording, and then solving") as show:
        trial = compare_solvers(
            scenario,
            None if solvers is None else listed("--solvers", solvers),
            keys,
            rivals=_rivals(rivals or []),
            problem=problem.value,
            formulations=None if formulations is None else listed("--formulations", formulations),
            count=windows or _COUNT,
            budget_s=budget_s or (math.inf if windows else _BUDGET_S),
            screen=screen,
            shift_ms=shift_ms,
            export=export,
            export_format=export_format.value,
            progress=show,
        )
    if output:
        files = {
            "summary.json": json_text(trial.table),
            "solvers.csv": csv_text(pd.DataFrame(trial.table).drop(columns=["statuses", "options"])),
            "solves.csv": csv_text(trial.solves),
            "report.html": solver_page(trial),
        }
        warn(output.write(files))
    warn(trial.warnings)
    if as_json:
        print_json(trial.table)
        return
    say(f"Signal: {trial.signal}")
    print_table(*solver_table(trial))
    say(conclusion(trial))
    point_to_report(out)


def _rivals(texts: list[str]) -> dict[str, dict[str, Any]]:
    from aggregator.io.formats.settings_file import parse_overrides, typed

    found = {}
    for text in texts:
        name, _, rest = (part.strip() for part in text.partition("="))
        solver, *pairs = (part.strip() for part in rest.split(","))
        if not name or name in found or not solver or not all("=" in pair for pair in pairs) or "=" in solver:
            raise InputError(
                f"--rival {text}: give it a name of its own, its solver and any options, as in "
                "--rival off=highs,presolve=off."
            )
        found[name] = {"solver": solver} | {
            key: typed(value) for key, value in parse_overrides(pairs).items()
        }
    return found
