"""The options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from aggregator.cli.printing import keep_output_for_json
from aggregator.core.errors import InputError


def _folder(path: Path | None) -> Path | None:
    if path and str(path).startswith("--"):
        raise InputError(f"--out is followed by {path}, but needs a folder, as in --out results.")
    return path


def _load(files: list[Path] | None) -> list[Path]:
    if files:
        from aggregator.core.plugins import load_file

        for file in files:
            load_file(file)
    return files or []  # Typer 0.18 fails on None


def _divert(as_json: bool) -> bool:
    if as_json:
        keep_output_for_json()
    return as_json


Plugin = Annotated[
    list[Path] | None,
    typer.Option(
        "--plugin",
        metavar="FILE",
        callback=_load,
        help="Load a Python file with your own estimator, formulation, controller, device, plant, grid or "
        "product. Repeatable.",
    ),
]
Scenario = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO", help="A shipped scenario's name (see `aggregator scenarios`), or a TOML file."
    ),
]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a scenario key, as in seed=3. Repeatable."),
]
Signal = Annotated[
    Path | None,
    typer.Option(
        "--signal", metavar="FILE", help="The grid operator's signal. Short for --set signal.file=FILE."
    ),
]
Out = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", callback=_folder, help="Write the results to this folder."),
]
Json = Annotated[
    bool,
    typer.Option(
        "--json",
        callback=_divert,
        is_eager=True,
        help="Print one JSON value, and nothing else, to standard output.",
    ),
]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="ROLE=NAME[:UNIT]",
        help="Say what a column holds, as in heat_w=Ph:kW. NAME may be a position from 1. The roles are "
        "time, temperature_c, ambient_c, on, power_kw, heat_w, cool_w, solar_wm2 and a network's own. "
        "Repeatable.",
    ),
]
SeriesName = Annotated[
    str | None,
    typer.Option("--series", metavar="NAME", help="In a file that holds several devices, the one to read."),
]
DateOrder = Annotated[
    str | None, typer.Option("--date-order", metavar="dmy|mdy", help="How to read a date such as 01/02/2024.")
]
Timezone = Annotated[
    str | None,
    typer.Option("--timezone", metavar="ZONE", help="The zone of the file's clock, such as Europe/Zurich."),
]


def overrides(pairs: list[str] | None, signal: Path | None = None) -> dict[str, Any]:
    from aggregator.io.formats.settings_file import parse_overrides

    return {**({"signal.file": str(signal)} if signal else {}), **parse_overrides(pairs or [])}


def listed(option: str, text: str) -> list[str]:
    values = [""]
    depth = 0  # a comma within a [list] or a {table} parts no values
    for letter in text:
        depth += (letter in "[{") - (letter in "]}")
        if letter == "," and depth < 1:
            values.append("")
        else:
            values[-1] += letter
    values = [value.strip() for value in values]
    if not all(values):
        raise InputError(f"{option} is {text!r}, but takes values with commas between them, such as a,b.")
    return values
