"""`aggregator demand`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from aggregator.cli import _common

_TABLES = {".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xls"}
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
    pairs: _common.Set = None,
    columns: Annotated[
        list[str] | None,
        typer.Option(
            "--column",
            metavar="ROLE=NAME[:UNIT]",
            help=f"A column, by name or position, such as power_kw=Load:MW. Roles: {', '.join(_ROLES)}.",
        ),
    ] = None,
    date_order: Annotated[
        str | None, typer.Option(metavar="dmy|mdy", help="Whether the day or the month comes first in dates.")
    ] = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="The zone of the file's clock, such as Europe/Zurich.")
    ] = None,
    out: _common.Out = None,
    json: _common.Json = False,
) -> None:
    """Estimate a fleet's demand from a noisy meter, by MMKF and DFS."""
    from aggregator.io._columns import check_roles, parse_columns
    from aggregator.io._demand_scenario import DemandScenario
    from aggregator.io._results import Output, csv_text, json_text
    from aggregator.io._toml import load_settings, to_toml
    from aggregator.report._demand import HEADERS, demand_page, error_rows
    from aggregator.studies._demand import study_demand

    given: dict[str, Any] = {"data.date_order": date_order, "data.timezone": timezone}
    if Path(scenario).suffix.lower() in _TABLES:
        given["data.file"], scenario = scenario, "demand"
    given = {key: value for key, value in given.items() if value}
    check_roles(named := parse_columns(columns or []), _ROLES)
    given |= {_ROLES[role]: column for role, column in named.items()} | _common.overrides(pairs)
    settings = load_settings(DemandScenario, scenario, given)
    output = Output(out) if out else None
    with _common.progress("Estimating") as show:
        study = study_demand(settings, show)
    summary = study.summary
    if output:
        output.write(
            {
                "summary.json": json_text(summary),
                "scenario.toml": to_toml(settings),
                "estimates.csv": csv_text(study.estimate_table()),
                "weights.csv": csv_text(study.weight_table()),
                "report.html": demand_page(study, to_toml(settings)),
            }
        )
    _common.warn(summary["warnings"])
    if json:
        _common.print_json(summary)
        return
    _common.say(
        f"{summary['source']}: {summary['steps']:,} steps of {summary['step_s']:g} s, mean "
        f"{summary['mean_kw']:,.5g} kW, meter noise {summary['noise_kw']:,.3g} kW."
    )
    _common.say(f"Errors are against the {summary['scored_against']}. {summary['best']} has the least.")
    _common.print_table(HEADERS, error_rows(summary["rms_kw"]))
    if output:
        _common.say(f"Report: {output.folder / 'report.html'}")
