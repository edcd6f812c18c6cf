"""`aggregator identify`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from aggregator._errors import InputError
from aggregator.cli._common import Json, Out, print_json, print_table, progress, say, warn
from aggregator.cli._log_options import Columns, DateOrder, Timezone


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
    json: Json = False,
) -> None:
    """Learn devices' thermal models from their thermostat logs.

    Reads ecobee exports, BrewPi logs, and tables with the columns time, temperature_c, ambient_c and
    on. Fits the first 70% of each log, and scores a one-hour forecast on the rest. --out gets
    summary.json, report.html and, with --rated-kw and --cop, fleet.csv.
    """
    from aggregator.identification._device import check_positive, fit_device
    from aggregator.identification._device_filters import check_method
    from aggregator.io._columns import parse_columns
    from aggregator.io._logs import check_log_roles, read_log
    from aggregator.io._results import Output
    from aggregator.report._identify import MOST_PLOTTED

    columns = parse_columns(column or [])
    check_log_roles(columns)
    check_method(method)
    for name, number in {"--step-s": step_s, "--rated-kw": rated_kw, "--cop": cop}.items():
        check_positive(name, number)
    if (rated_kw is None) != (cop is None) or not substation.strip():
        raise InputError(
            "A fleet row needs both --rated-kw and --cop (1 for a resistive heater), and a substation."
        )
    output = Output(out) if out else None

    summaries: list[dict[str, Any]] = []
    fits: dict[int, Any] = {}
    loads: set[str] = set()
    with progress("Logs") as show:
        for at, path in enumerate(files):
            show(at, len(files))
            try:
                fit = fit_device(read_log(path, columns, date_order, timezone), method)
            except InputError as error:
                if len(files) == 1:
                    raise
                summaries.append({"file": path.name, "error": str(error)})
                continue
            summaries.append(summary := fit.summary(step_s))
            if len(fits) < MOST_PLOTTED:
                fits[at] = fit
            if rated_kw and cop:
                try:
                    summary["fleet_row"] = fit.fleet_row(_unused(path.stem, loads), rated_kw, cop, substation)
                except InputError as error:
                    summary["warnings"].append(str(error))

    value = summaries if len(files) > 1 else summaries[0]
    if output:
        output.write(_files(value, summaries, fits, with_fleet=rated_kw is not None))
    print_json(value) if json else _print(summaries, out)
    for summary in summaries:
        warn(f"{summary['file']}: {text}" for text in summary.get("warnings", []))
    if errors := [summary["error"] for summary in summaries if "error" in summary]:
        warn(errors, "Error")
        raise typer.Exit(2)


def _unused(stem: str, taken: set[str]) -> str:
    """A load's name. Files in different folders may share theirs."""
    name = stem = stem.strip() or "load"
    count = 1
    while name in taken:
        name = f"{stem}-{(count := count + 1)}"
    taken.add(name)
    return name


def _files(
    value: Any, summaries: list[dict[str, Any]], fits: dict[int, Any], with_fleet: bool
) -> dict[str, str]:
    import pandas as pd

    from aggregator.io._results import csv_text, json_text
    from aggregator.loads._fleet import REQUIRED_COLUMNS
    from aggregator.report._identify import page

    files = {"summary.json": json_text(value), "report.html": page(summaries, fits)}
    if with_fleet:  # even with no rows, so that an earlier run's are not taken for this one's
        rows = [summary["fleet_row"] for summary in summaries if "fleet_row" in summary]
        frame = (
            pd.DataFrame(rows).dropna(axis=1, how="all") if rows else pd.DataFrame(columns=REQUIRED_COLUMNS)
        )
        files["fleet.csv"] = csv_text(frame)
    return files


def _print(summaries: list[dict[str, Any]], out: Path | None) -> None:
    from aggregator.report._identify import OVERVIEW, facts, overview

    for summary in summaries:
        for note in summary.get("notes", []):
            say(f"{summary['file']}: {note}")
    say("")
    if len(summaries) > 1:
        print_table(OVERVIEW, overview(summaries))
    else:
        print_table(("", ""), facts(summaries[0]))
    if out:
        say(f"Wrote the results to {out}. Open {out / 'report.html'}.")
