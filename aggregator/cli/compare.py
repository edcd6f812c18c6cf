"""`aggregator compare`."""

from typing import Annotated

import typer

from aggregator.cli.options import Json, Out, Plugin, Scenario, Set, Signal, listed, overrides
from aggregator.cli.printing import point_to_report, print_json, print_table, progress, say, warn
from aggregator.core.errors import InputError


def command(
    scenario: Scenario,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B",
            help="A scenario key and its values. Repeatable. The first method is the baseline. "
            "With controller.switch_price_kw among them, the rest are compared at equal switching too.",
        ),
    ] = None,
    seeds: Annotated[int, typer.Option(min=1, help="How many seeds, counted from the scenario's own.")] = 10,
    switches: Annotated[
        float | None,
        typer.Option(help="The switches per load for that comparison. Default: the most that all reach."),
    ] = None,
    methods: Annotated[
        str | None,
        typer.Option(
            metavar="KEY,KEY",
            help="The varied keys that choose a method. Methods are paired within each value of the others. "
            "Default: the estimator's and the controller's keys that are not numbers.",
        ),
    ] = None,
    rank_by: Annotated[
        str | None,
        typer.Option(
            metavar="FIGURE",
            help="What to rank by, such as net_earnings, ace_rms_mw or dip_hz. Default: the first if markets "
            "are compared, the second on a grid of areas, and otherwise the error.",
        ),
    ] = None,
    set_: Set = None,
    signal: Signal = None,
    plugin: Plugin = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Compare settings on the same seeds, with 95% intervals.

    Try: aggregator compare lfc --vary estimator.kind=predictor,mhse --out study

    With --out, writes report.html, summary.json, runs.csv and scenario.toml, and keeps each finished
    run, so that the same command resumes after an interruption. Exits with 1 if every run fails.
    """
    from aggregator.io.formats.results import Output, csv_text, json_text
    from aggregator.io.formats.settings_file import input_files, parse_overrides, to_toml
    from aggregator.report.compare import comparison_page, tables_of
    from aggregator.report.comparison_verdict import conclusion
    from aggregator.studies.compare import compare

    texts = parse_overrides(vary or [], "--vary")
    if len(texts) < len(vary or []):
        raise InputError("--vary names one key twice. List all of its values once, with commas between.")
    varied = {key: listed(f"--vary {key}", text) for key, text in texts.items()}
    with progress("Runs") as show:
        comparison = compare(
            scenario,
            varied,
            seeds,
            overrides(set_, signal),
            out=out,
            progress=show,
            switches=switches,
            methods=listed("--methods", methods) if methods else None,
            rank_by=rank_by,
        )
    warn(comparison.warnings)
    if not any(entry["runs"] for entry in comparison.table):
        raise typer.Exit(1)
    if out:
        files = {
            "summary.json": json_text(comparison.table),
            "runs.csv": csv_text(comparison.runs),
            "report.html": comparison_page(comparison),
            "scenario.toml": to_toml(comparison.scenario, *comparison.variants),
        }
        warn(Output(out, input_files(scenario, comparison.scenario)).write(files))
    if as_json:
        print_json(comparison.table)
        return
    say(f"Means with 95% intervals, paired by seed. Signal: {'; '.join(comparison.signals)}")
    for table in tables_of(comparison):
        print()
        print_table(*table)
    say("")
    say(conclusion(comparison))
    point_to_report(out)
