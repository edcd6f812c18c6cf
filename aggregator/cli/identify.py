"""`aggregator identify`."""

from pathlib import Path
from typing import Annotated

import typer

from aggregator.cli.options import Columns, DateOrder, Json, Out, Timezone
from aggregator.cli.printing import point_to_report, print_json, print_table, progress, say, warn


def command(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Thermostat logs, one device each.")],
    method: Annotated[
        str, typer.Option(metavar="NAME", help="The filter: single, joint, dual or triple.")
    ] = "single",
    column: Columns = None,
    step_s: Annotated[
        float | None,
        typer.Option("--step-s", metavar="SECONDS", help="Give theta per this step, not the log's own."),
    ] = None,
    rated_kw: Annotated[
        float | None,
        typer.Option(metavar="KW", help="Electrical power when on. With --cop, gives fleet rows."),
    ] = None,
    cop: Annotated[
        float | None, typer.Option(metavar="NUMBER", help="Heat moved per unit of electricity.")
    ] = None,
    substation: Annotated[str, typer.Option(metavar="NAME", help="The substation in the fleet rows.")] = "1",
    date_order: DateOrder = None,
    timezone: Timezone = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Learn devices' thermal models from their thermostat logs.

    Reads ecobee exports, BrewPi logs, and tables with the columns time, temperature_c, ambient_c and
    on. Fits the first 70% of each log, and scores a one-hour forecast on the rest. --out gets
    summary.json, report.html and, with --rated-kw and --cop, fleet.csv.
    """
    from aggregator.io.formats.results import Output, csv_text, json_text
    from aggregator.io.tables.columns import parse_columns
    from aggregator.report.identify import OVERVIEW, device_page, facts, overview
    from aggregator.studies.devices import DeviceStudy

    study = DeviceStudy(
        method, parse_columns(column or []), step_s, date_order, timezone, rated_kw, cop, substation
    )
    output = Output(out, files) if out else None
    with progress("Logs") as show:
        found = study.run(files, show)
    summaries = found.summaries
    value = summaries if len(files) > 1 else summaries[0]
    if output:
        texts = {"summary.json": json_text(value), "report.html": device_page(summaries, found.fits)}
        if rated_kw:  # even with no rows, so that an earlier run's are not taken for this one's
            texts["fleet.csv"] = csv_text(found.fleet_table())
        warn(output.write(texts))
    if as_json:
        print_json(value)
    else:
        for summary in summaries:
            for note in summary.get("notes", []):
                say(f"{summary['file']}: {note}")
        say("")
        print_table(*((OVERVIEW, overview(summaries)) if len(files) > 1 else (("", ""), facts(summaries[0]))))
        point_to_report(out)
    for summary in summaries:
        warn(f"{summary['file']}: {text}" for text in summary.get("warnings", []))
    if errors := [summary["error"] for summary in summaries if "error" in summary]:
        warn(errors, "Error")
        raise typer.Exit(2)
