"""`aggregator solvers`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from aggregator.cli.options import Json, Out, Plugin, Scenario, Set, Signal, listed, overrides
from aggregator.cli.printing import point_to_report, print_json, print_table, progress, say, warn
from aggregator.core import limits
from aggregator.core.errors import InputError, suggest


class _Format(StrEnum):
    mps = "mps"
    lp = "lp"


def command(
    scenario: Scenario,
    solvers: Annotated[
        str, typer.Option(metavar="A,B", help="Solvers, by Pyomo's names.")
    ] = "highs,scip,cbc,glpk",
    formulations: Annotated[
        str, typer.Option(metavar="A,B", help="literal, tight, or both.")
    ] = "literal,tight",
    windows: Annotated[
        int, typer.Option(min=1, max=limits.RUNS, help="How many windows to sample from the run.")
    ] = 30,
    always_solve: Annotated[
        bool,
        typer.Option("--always-solve", help="Call the solver even where bounds would settle a tight window."),
    ] = False,
    export: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write each window as a model file.")
    ] = None,
    export_format: Annotated[_Format, typer.Option(help="The kind of model file.")] = _Format.mps,
    set_: Set = None,
    signal: Signal = None,
    plugin: Plugin = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Time solvers and formulations on the same MHSE windows.

    With --out, writes report.html, summary.json, solvers.csv and solves.csv.
    """
    import pandas as pd

    from aggregator.io.formats.results import Output, csv_text, json_text
    from aggregator.io.formats.settings_file import input_files
    from aggregator.report.solvers import solver_notes, solver_page, solver_table
    from aggregator.studies import solvers as study
    from aggregator.studies.run import load_case

    forms = list(dict.fromkeys(listed("--formulations", formulations)))
    if unknown := [form for form in forms if form not in ("literal", "tight")]:
        raise InputError(
            f"--formulations: there is no {unknown[0]}. {suggest(unknown[0], ['literal', 'tight'])}"
        )
    case = load_case(scenario, overrides(set_, signal))
    methods = study.methods_for(case, listed("--solvers", solvers), forms, not always_solve)
    inputs = input_files(scenario, case.scenario)
    output, exported = (Output(folder, inputs) if folder else None for folder in (out, export))
    with progress("Recording") as show:
        recorded = study.record_windows(case, windows, show)
    if exported:
        study.export(recorded, forms, export_format.value, exported)
    with progress("Solving") as show:
        trial = study.replay(recorded, methods, show)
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
    point_to_report(out)
