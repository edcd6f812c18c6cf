"""`aggregator record`."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from aggregator.cli.options import Json, Out, Plugin, overrides
from aggregator.cli.printing import point_to_report, print_json, print_table, say, warn
from aggregator.core.errors import InputError


def command(
    place: Annotated[
        Path, typer.Argument(metavar="SERVICE", help="A service file, its folder, or the state folder.")
    ],
    begin: Annotated[
        str | None,
        typer.Option(
            "--from", metavar="TIME", help="Where to begin, like 2026-07-19T12:00+02:00, or in Unix seconds."
        ),
    ] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="TIME", help="Where to end.")] = None,
    product: Annotated[
        str, typer.Option("--product", metavar="NAME", help="The score to give: pjm, afrr, fcr or a plug-in.")
    ] = "pjm",
    capacity_kw: Annotated[
        float | None,
        typer.Option("--capacity-kw", metavar="KW", help="The capacity, in place of the set-points' own."),
    ] = None,
    less_bias: Annotated[
        bool, typer.Option("--less-bias", help="Take the meters' learnt bias off their readings.")
    ] = False,
    no_comfort: Annotated[
        bool, typer.Option("--no-comfort", help="Leave out the homes' comfort, which reads every message.")
    ] = False,
    set_: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A key of the product, such as precision_only=true."),
    ] = None,
    plugin: Plugin = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Score what a live service has recorded.

    Only what the meters saw is scored. It works while the service runs, and afterwards. With --out, writes
    report.html, summary.json and timeseries.csv. Given the service file, it also has each home's comfort, in
    loads.csv.
    """
    from aggregator.core.settings import checked
    from aggregator.io.formats.results import Output, csv_pieces, json_text
    from aggregator.live.payloads import iso
    from aggregator.live.stretch import record_of, review, with_comfort
    from aggregator.planning.market import MarketKeys
    from aggregator.report.stretch import answer, headline, stretch_page
    from aggregator.simulation.recording import SERIES

    own = {key.removeprefix("market."): value for key, value in overrides(set_).items()}
    if unused := own.keys() & MarketKeys.model_fields.keys():
        raise InputError(f"--set {min(unused)} is not one of a product's own keys. Leave it out.")
    if capacity_kw is not None and not 0 < capacity_kw < 1e12:
        raise InputError(f"--capacity-kw is {capacity_kw:g}, but must be a number above 0.")
    market = checked(MarketKeys, own | {"product": product}, "record")
    path, keys = record_of(place)
    stretch = review(path, _time("--from", begin), _time("--to", end), market, capacity_kw, less_bias)
    if keys and not no_comfort:
        stretch = with_comfort(stretch, path, keys)
    summary, rows, comfort = stretch
    if out:
        series = rows[[*SERIES, "baseline_kw", "capacity_kw", "state"]].assign(time=rows["time"].map(iso))
        files: dict[str, Iterable[str]] = {
            "summary.json": json_text(summary),
            "report.html": stretch_page(stretch, market.chosen),
            "timeseries.csv": csv_pieces(series),
        }
        if comfort:
            files["loads.csv"] = csv_pieces(comfort.loads)
        warn(Output(out).write(files))
    warn(summary["warnings"])
    if as_json:
        print_json(summary)
        return
    say(f"From {summary['start']} to {summary['end']}. {answer(summary, market.chosen)}")
    print_table(["", ""], headline(summary, market.chosen).items())
    point_to_report(out)


def _time(option: str, text: str | None) -> float | None:
    from aggregator.live.notices import Bad
    from aggregator.live.payloads import time_of

    if text is None:
        return None
    given: str | float = text.strip()
    with suppress(ValueError):
        given = float(given)
    try:
        return time_of({option: given}, option)
    except Bad as bad:
        raise InputError(f"{bad}.") from None
