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
        str | None,
        typer.Option(
            "--product",
            metavar="NAME",
            help="The score to give: pjm, afrr, fcr, event or a plug-in. Default: the service's, or pjm.",
        ),
    ] = None,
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
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="A key of [market], such as precision_only=true or prices=FILE.",
        ),
    ] = None,
    plugin: Plugin = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Score and settle what a live service has recorded.

    Only what the meters saw is scored, and each of a utility's events has a score of its own. It works while
    the service runs, and afterwards. With --out, writes report.html, summary.json, blocks.csv and
    timeseries.csv. Given the service file, it also has each home's comfort, in loads.csv.
    """
    import pandas as pd

    from aggregator.core.settings import checked
    from aggregator.io.formats.results import Output, csv_pieces, json_text
    from aggregator.live.payloads import iso
    from aggregator.live.stretch import record_of, recorded_product, review, with_comfort
    from aggregator.planning.market import MarketKeys
    from aggregator.report.stretch import answer, events_table, headline, stretch_page
    from aggregator.simulation.recording import SERIES

    own = {key.removeprefix("market."): value for key, value in overrides(set_).items()}
    if unused := own.keys() & {"product", "bids", "start"}:
        raise InputError(f"--set {min(unused)} does not apply to a record. Leave it out.")
    if capacity_kw is not None and not 0 < capacity_kw < 1e12:
        raise InputError(f"--capacity-kw is {capacity_kw:g}, but must be a number above 0.")
    path, keys = record_of(place)
    is_own = keys and product in (None, keys.market.product)
    own = (
        keys.market.model_dump() if keys and is_own else {"product": product or recorded_product(path)}
    ) | own
    market, ends = checked(MarketKeys, own, "record"), (_time("--from", begin), _time("--to", end))
    stretch = review(path, *ends, market, capacity_kw, less_bias, keys)
    if keys and not no_comfort:
        stretch = with_comfort(stretch, path, keys, *ends)
    summary, rows, comfort = stretch
    if out:
        series = rows.reindex(columns=[*SERIES, "baseline_kw", "capacity_kw", "state"])
        files: dict[str, Iterable[str]] = {
            "summary.json": json_text(summary),
            "report.html": stretch_page(stretch, market.chosen),
            "timeseries.csv": csv_pieces(series.assign(time=rows["time"].map(iso))),
            "blocks.csv": csv_pieces(pd.DataFrame(summary["blocks"])),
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
    if summary["events"]:
        print_table(*events_table(summary))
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
