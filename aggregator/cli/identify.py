"""`aggregator identify`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from aggregator.cli.options import Columns, DateOrder, Json, Out, SeriesName, Timezone
from aggregator.cli.printing import point_to_report, print_json, print_table, progress, say, warn


def command(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE_OR_FOLDER...", help="Thermostat logs. Try sample:logs.")
    ],
    method: Annotated[
        str, typer.Option(metavar="NAME", help="Burger and Moura's filter: single, joint, dual or triple.")
    ] = "single",
    kind: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="room or water-heater. Default: told from the temperatures."),
    ] = None,
    column: Columns = None,
    series: SeriesName = None,
    devices: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="A table that joins files, or gives each device's rating and substation."
        ),
    ] = None,
    weather: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Outdoor temperatures, for logs that lack them.")
    ] = None,
    set_: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="How to read that file, such as weather.unit=F."),
    ] = None,
    step_s: Annotated[
        float | None,
        typer.Option(
            "--step-s", metavar="SECONDS", help="The step for which theta is given. Default: the log's own."
        ),
    ] = None,
    rated_kw: Annotated[
        float | None,
        typer.Option(
            metavar="KW", help="Electrical power when on. Default: from a power column or a meter's file."
        ),
    ] = None,
    cop: Annotated[
        float | None,
        typer.Option(
            metavar="NUMBER", help="Heat moved per unit of electricity. Default: 2.5, or for a tank 1 or 3."
        ),
    ] = None,
    substation: Annotated[str, typer.Option(metavar="NAME", help="The substation in the fleet rows.")] = "1",
    date_order: DateOrder = None,
    timezone: Timezone = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Learn a fleet from its thermostat logs.

    Reads exports of ecobee, Nest and Home Assistant, BrewPi logs, and tables with the columns time,
    temperature_c, ambient_c and on. Fits the first 70% of each device's log, and tests the model on the
    rest. NAME-meter.csv beside NAME.csv gives that device's power. --out gets summary.json, report.html,
    fleet.csv, and schedules.csv if any device keeps a weekly schedule.
    """
    from aggregator.io.formats.results import Output, csv_text, json_text
    from aggregator.io.formats.settings_file import own_or_sample, parse_overrides
    from aggregator.io.tables.columns import parse_columns
    from aggregator.report.identify import device_page, log_name
    from aggregator.studies.devices import DeviceStudy

    roles = parse_columns(column or [])
    study = DeviceStudy(method, roles, step_s, date_order, timezone, rated_kw, cop, substation, series, kind)
    paths = [own_or_sample(path) for path in files]
    devices = devices and own_or_sample(devices)
    weather = weather and own_or_sample(weather)
    sources = study.sources(paths, devices, weather, parse_overrides(set_ or []))
    many = len(sources.devices) > 1 or paths[0].is_dir()
    output = Output(out, sources.files) if out else None
    with progress("Logs") as show:
        found = study.run(sources, show, alone=not many)
    summaries, many = found.summaries, many or len(found.summaries) > 1
    value = summaries if many else summaries[0]
    if output:
        page = device_page(summaries, found.fits, sources.notes)
        texts = {"summary.json": json_text(value), "report.html": page}
        has_ratings = rated_kw or any(each.keys() & {"measured_kw", "fleet_row"} for each in summaries)
        # Even with no rows, so that an earlier run's are not taken for this one's.
        if has_ratings or paths[0].is_dir():
            texts["fleet.csv"] = csv_text(found.fleet_table())
        if not (schedules := found.schedules_table()).empty:
            texts["schedules.csv"] = csv_text(schedules)
        warn(output.write(texts))
    warn(sources.notes, "Note")
    if as_json:
        print_json(value)
    else:
        _print(summaries, many)
        point_to_report(out)
    for summary in summaries:
        warn(f"{log_name(summary)}: {text}" for text in summary.get("warnings", []))
    if errors := [summary["error"] for summary in summaries if "error" in summary]:
        warn(errors, "Error")
        raise typer.Exit(2)


def _print(summaries: list[dict[str, Any]], many: bool) -> None:
    from aggregator.report import identify as report

    for summary in summaries if len(summaries) <= 3 else summaries[:1]:
        for note in summary.get("notes", []):
            say(f"{report.log_name(summary)}: {note}")
    say("")
    if many:
        print_table(report.OVERVIEW, report.overview(summaries))
    else:
        print_table(("", ""), report.facts(summaries[0]))
        if entries := report.schedules(summaries):
            say("")
            print_table(report.SCHEDULES, entries)
    left_out = report.left_out(summaries)
    say(report.fleet_in_a_sentence(summaries) + " Left out:" * bool(left_out))
    for name, why in left_out:
        say(f"  {name}: {why}")
