"""`aggregator compare`."""

from typing import Annotated

import typer

from aggregator._errors import InputError
from aggregator.cli import _common as common


def command(
    scenario: common.Scenario,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B",
            help="A scenario key and its values. Repeatable. The first values are the baseline.",
        ),
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, help="How many seeds, counted from the scenario's own.")] = 10,
    set_: common.Set = None,
    signal: common.Signal = None,
    out: common.Out = None,
    as_json: common.Json = False,
) -> None:
    """Compare settings on paired seeds, with 95% intervals.

    With --out, writes report.html, summary.json, runs.csv and scenario.toml, and keeps each finished
    run, so that the same command resumes after an interruption. Exits with 1 if every run fails.
    """
    from aggregator.io._results import Output, csv_text, json_text
    from aggregator.io._toml import parse_overrides, to_toml
    from aggregator.report._studies import comparison_page, comparison_tables
    from aggregator.studies._compare import compare

    texts = parse_overrides(vary or [], "--vary")
    if len(texts) < len(vary or []):
        raise InputError("--vary names one key twice. List all of its values once, with commas between.")
    varied = {key: common.listed(f"--vary {key}", text) for key, text in texts.items()}
    with common.progress("Runs") as show:
        comparison = compare(scenario, varied, seeds, common.overrides(set_, signal), out=out, progress=show)
    common.warn(comparison.warnings)
    if not any(entry["runs"] for entry in comparison.table):
        raise typer.Exit(1)
    if out:
        files = {"summary.json": json_text(comparison.table), "runs.csv": csv_text(comparison.runs)}
        Output(out).write(
            files
            | {
                "report.html": comparison_page(comparison).html(),
                "scenario.toml": to_toml(comparison._scenario),
            }
        )
    if as_json:
        common.print_json(comparison.table)
        return
    common.say(f"Means with 95% intervals, paired by seed. Signal: {'; '.join(comparison.signals)}")
    for table in comparison_tables(comparison).values():
        print()
        common.print_table(*table)
    common.point_to_report(out)
