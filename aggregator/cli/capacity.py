"""`aggregator capacity`."""

from enum import StrEnum
from typing import Annotated, Any

import typer

from aggregator.cli.options import Json, Out, Plugin, Scenario, Set, Signal, overrides
from aggregator.cli.printing import point_to_report, print_json, print_table, progress, say, warn


class _Part(StrEnum):
    composite = "composite"
    precision = "precision"


def command(
    scenario: Scenario,
    score: Annotated[
        float | None, typer.Option(help="The score that a run must reach. Default: the product's pass mark.")
    ] = None,
    part: Annotated[_Part, typer.Option(help="Which part of the score that is.")] = _Part.composite,
    share: Annotated[float, typer.Option(help="The share of runs that must reach it, up to 1.")] = 0.9,
    hours: Annotated[
        int,
        typer.Option(min=1, help="How many successive stretches of the signal to try, each duration_s long."),
    ] = 3,
    seeds: Annotated[int, typer.Option(min=1, help="How many seeds to try on each.")] = 2,
    max_band: Annotated[
        float, typer.Option(help="The widest regulation range to try, as a share of the baseline.")
    ] = 1.0,
    set_: Set = None,
    signal: Signal = None,
    plugin: Plugin = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Find the most regulation that a fleet can deliver.

    It searches for the widest regulation range (signal.band) at which enough runs reach the score. For a
    figure in each hour, with prices, use bid. With --out, writes report.html, summary.json and bands.csv,
    and keeps each finished run, so that the same command resumes after an interruption.
    """
    import pandas as pd

    from aggregator.io.formats.results import Output, csv_text, json_text
    from aggregator.io.formats.settings_file import input_files
    from aggregator.report import capacity as report
    from aggregator.simulation.scenario import load_scenario
    from aggregator.studies.capacity import capacity

    keys = overrides(set_, signal)
    required: dict[str, Any] = {"score": score, "part": part.value, "share": share}
    with progress("Runs") as show:
        result = capacity(
            scenario, keys, **required, hours=hours, seeds=seeds, max_band=max_band, out=out, progress=show
        )
    settings = load_scenario(scenario, keys)
    if out:
        files = {
            "summary.json": json_text(result),
            "bands.csv": csv_text(pd.DataFrame(result["bands"]).drop(columns="errors")),
            "report.html": report.capacity_page(result, settings),
        }
        warn(Output(out, input_files(scenario, settings)).write(files))
    warn(result["warnings"])
    if as_json:
        print_json(result)
        return
    say(report.capacity_rule(result))
    print_table(["", ""], report.capacity_headline(result).items())
    print()
    print_table(*report.capacity_table(result))
    say(report.conclusion(result))
    point_to_report(out)
