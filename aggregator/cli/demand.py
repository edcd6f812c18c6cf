"""`aggregator demand`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from aggregator.cli.options import DateOrder, Json, Out, Set, Timezone, overrides
from aggregator.cli.printing import point_to_report, print_json, print_table, progress, say, warn
from aggregator.core.cells import cell

_TABLES = {".csv", ".tsv", ".txt", ".dat", ".jsonl", ".xlsx", ".xls"}
_ROLES = {
    "time": "data.time_column",
    "power_kw": "data.column",
    "true_kw": "data.true_column",
    "ambient_c": "weather.column",
}


def command(
    scenario: Annotated[
        str,
        typer.Argument(
            metavar="SCENARIO",
            help="demand (the paper's case), a TOML file, or a CSV or .xlsx of time, power_kw and ambient_c.",
        ),
    ] = "demand",
    set_: Set = None,
    columns: Annotated[
        list[str] | None,
        typer.Option(
            "--column",
            metavar="ROLE=NAME[:UNIT]",
            help=f"A column, by name or position, such as power_kw=Load:MW. Roles: {', '.join(_ROLES)}.",
        ),
    ] = None,
    date_order: DateOrder = None,
    timezone: Timezone = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Estimate a fleet's total demand from one noisy meter.

    It compares multiple model Kalman filters (MMKF) with Dynamic Fixed Share (DFS), as Ledva et al. do.
    With --out, writes report.html, summary.json, estimates.csv, weights.csv and scenario.toml.
    """
    from aggregator.io.formats.results import Output, csv_text, json_text
    from aggregator.io.formats.settings_file import input_files, load_settings, to_toml
    from aggregator.io.tables.columns import check_roles, parse_columns
    from aggregator.report.demand import HEADERS, demand_page, error_rows
    from aggregator.simulation.demand_scenario import DemandScenario
    from aggregator.studies.demand import study_demand

    given: dict[str, Any] = {"data.date_order": date_order, "data.timezone": timezone}
    if Path(scenario).suffix.lower() in _TABLES:
        given["data.file"], scenario = scenario, "demand"
    given = {key: value for key, value in given.items() if value}
    check_roles(named := parse_columns(columns or []), _ROLES)
    given |= {_ROLES[role]: column for role, column in named.items()} | overrides(set_)
    settings = load_settings(DemandScenario, scenario, given)
    output = Output(out, input_files(scenario, settings)) if out else None
    with progress("Estimating") as show:
        study = study_demand(settings, show)
    summary = study.summary
    if output:
        files = {
            "summary.json": json_text(summary),
            "scenario.toml": to_toml(settings),
            "estimates.csv": csv_text(study.estimate_table()),
            "weights.csv": csv_text(study.weight_table()),
            "report.html": demand_page(study, settings),
        }
        warn(output.write(files))
    warn(summary["warnings"])
    if as_json:
        print_json(summary)
        return
    say(
        f"{summary['source']}: {summary['steps']:,} steps of {summary['step_s']:g} s, mean "
        f"{cell(summary['mean_kw'])} kW, meter noise {cell(summary['noise_kw'])} kW."
    )
    say(f"Errors are against the {summary['scored_against']}. {summary['best']} has the least.")
    print_table(HEADERS, error_rows(summary["rms_kw"]))
    point_to_report(out)
