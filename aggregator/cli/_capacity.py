"""`aggregator capacity`."""

from enum import StrEnum
from typing import Annotated

import typer

from aggregator._errors import InputError
from aggregator.cli import _common as common


class _Part(StrEnum):
    composite = "composite"
    precision = "precision"


def command(
    scenario: common.Scenario,
    score: Annotated[float, typer.Option(help="The score that a run must reach, up to 1.")] = 0.75,
    part: Annotated[_Part, typer.Option(help="Which score that is.")] = _Part.composite,
    share: Annotated[float, typer.Option(help="The share of runs that must reach it, up to 1.")] = 0.9,
    hours: Annotated[
        int, typer.Option(min=1, help="Successive stretches of the signal, each duration_s long.")
    ] = 3,
    seeds: Annotated[int, typer.Option(min=1, help="Seeds for each, counted from the scenario's own.")] = 2,
    max_band: Annotated[float, typer.Option(help="The largest band to try.")] = 1.0,
    set_: common.Set = None,
    signal: common.Signal = None,
    out: common.Out = None,
    as_json: common.Json = False,
) -> None:
    """Find the largest band at which the fleet earns a PJM score.

    With --out, writes report.html, summary.json and bands.csv, and keeps each finished run, so that
    the same command resumes after an interruption.
    """
    import pandas as pd

    from aggregator.io._results import Output, csv_text, json_text
    from aggregator.io._scenario import load_scenario
    from aggregator.report import _studies as report
    from aggregator.studies._capacity import capacity

    for name, value, most in (("--score", score, 1), ("--share", share, 1), ("--max-band", max_band, 100)):
        if not 0 < value <= most:
            raise InputError(f"{name} is {value:g}, but must be above 0 and at most {most}.")
    settings = load_scenario(scenario, common.overrides(set_, signal))
    with common.progress("Runs") as show:
        sizes = {"hours": hours, "seeds": seeds}
        result = capacity(
            settings,
            required=score,
            share=share,
            part=part.value,
            **sizes,
            max_band=max_band,
            folder=out,
            progress=show,
        )
    if out:
        bands = csv_text(pd.DataFrame(result["bands"]).drop(columns="errors"))
        page = report.capacity_page(result, settings).html()
        Output(out).write({"summary.json": json_text(result), "bands.csv": bands, "report.html": page})
    common.warn(result["warnings"])
    if as_json:
        common.print_json(result)
        return
    common.say(report.capacity_rule(result))
    common.print_table(["", ""], report.capacity_headline(result).items())
    print()
    common.print_table(*report.capacity_table(result))
    common.point_to_report(out)
