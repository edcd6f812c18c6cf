"""`aggregator inspect`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from aggregator.cli.options import Columns, DateOrder, Json, Plugin, SeriesName, Timezone, overrides
from aggregator.cli.printing import print_json, print_table, say, warn
from aggregator.core.errors import some_of


def command(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="Any file of data that another command reads.")
    ],
    kind: Annotated[
        str | None,
        typer.Option(
            "--as",
            metavar="KIND",
            help="signal, frequency, weather, log, meter, building, demand, other_load, prices, bids, fleet, "
            "draws, schedules, devices or network. Default: a guess from the content.",
        ),
    ] = None,
    column: Columns = None,
    series: SeriesName = None,
    set_: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="A key that says how to read it, such as weather.unit=F."
        ),
    ] = None,
    network: Annotated[
        str, typer.Option(metavar="NAME_OR_TOML", help="For a building's record, the heat network.")
    ] = "2r2c",
    date_order: DateOrder = None,
    timezone: Timezone = None,
    plugin: Plugin = None,
    as_json: Json = False,
) -> None:
    """Show how a file of data will be read.

    Prints its kind, the columns and units chosen, the time span and step, the gaps, the rows left out, and
    the first rows as they were understood.
    Exits with 2 if the file would be refused.
    """
    from aggregator.io.formats.settings_file import own_or_sample
    from aggregator.io.tables.columns import parse_columns
    from aggregator.studies.inspection import Inspection

    roles, keys = parse_columns(column or []), overrides(set_)
    entries = Inspection(own_or_sample(file), roles, series, date_order, timezone, keys, network).run(kind)
    if as_json:
        print_json(entries if len(entries) > 1 else entries[0])
    else:
        for entry in entries:
            _print(entry, guessed=kind is None)
    if errors := [entry["error"] for entry in entries if "error" in entry]:
        warn(dict.fromkeys(errors), "Error")
        raise typer.Exit(2)


def _print(entry: dict[str, Any], guessed: bool) -> None:
    offset_h, held, gaps = entry["utc_offset_h"], entry["series_in_file"], entry["gaps"]
    zone = "with no time zone" if offset_h is None else f"UTC{offset_h:+g}" * bool(offset_h) or "UTC"
    facts = {
        "File": f"{entry['file']} ({entry['format']})",
        "Read as": entry["kind"] + " (a guess: --as names another kind)" * guessed,
    }
    if held:
        facts["Series"] = f"{entry['series']}, of {some_of(held)}" if entry["series"] else some_of(held)
    if entry["rows"]:
        left_out = "" if "error" in entry else f", of which {entry['rows_left_out']:,} are left out"
        facts["Rows"] = f"{entry['rows']:,}{left_out}"
    if entry["start"]:
        longest = gaps and f". The longest is from {gaps[0]['start']} to {gaps[0]['end']}."
        facts |= {
            "Times": f"{entry['start']} to {entry['end']}, {zone}",
            "Step": f"{entry['step_s']:g} s",
            "Gaps": f"{entry['gap_count']:,}{longest}" if gaps else "none",
        }
    facts["Columns not used"] = some_of(entry["unused_columns"])
    print_table(["", ""], [fact for fact in facts.items() if fact[1]])
    if columns := entry["columns"]:
        say("")
        print_table(["Column", "Read as", "Unit", "Least", "Most", "Missing"], map(_column_row, columns))
    if first := entry["first_rows"]:
        say("")
        rows = [[row["utc"] or "not known", row["local"], *list(row["values"].values())[:6]] for row in first]
        print_table(["First rows, in UTC", "Local time", *list(first[0]["values"])[:6]], rows)
    say("")
    for note in entry["notes"]:
        say(f"Note: {note}")


def _column_row(column: dict[str, Any]) -> list[object]:
    unit = (column["unit"] or "") + " (assumed)" * column["unit_assumed"]
    return [column["name"], column["role"], unit, column["least"], column["most"], column["missing"]]
