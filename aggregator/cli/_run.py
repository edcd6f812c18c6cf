"""`aggregator run`."""

from collections.abc import Iterator
from typing import Annotated, Any

import typer

from aggregator.cli import _common as common

_PIECE = 50_000  # rows of CSV made at a time


def command(
    scenario: common.Scenario,
    set_: common.Set = None,
    signal: common.Signal = None,
    out: common.Out = None,
    as_json: common.Json = False,
    restart: Annotated[
        bool, typer.Option("--restart", help="Discard an unfinished run in the --out folder.")
    ] = False,
) -> None:
    """Simulate a fleet that follows a signal.

    With --out, writes report.html, summary.json, timeseries.csv and scenario.toml. A run that was
    interrupted resumes from its checkpoint when the same command is given again.
    """
    from aggregator.io._results import Output, json_text
    from aggregator.io._toml import to_toml
    from aggregator.report._run import headline, run_page, solves_in_words
    from aggregator.studies._recording import discard_checkpoint
    from aggregator.studies._run import SERIES, load_case, simulate

    case = load_case(scenario, common.overrides(set_, signal))
    output = Output(out) if out else None
    with common.progress("Running") as show:
        run = simulate(case, show, out, restart)
    summary = run.summary
    if output:
        files = {
            "summary.json": json_text(summary),
            "scenario.toml": to_toml(case.scenario),
            "report.html": run_page(run).html(),
        }
        output.write({**files, "timeseries.csv": _pieces(run.rows[SERIES])})
        discard_checkpoint(output.folder)
    common.warn(summary["warnings"])
    if as_json:
        common.print_json(summary)
        return
    common.say(
        f"{summary['loads']:,} loads ({summary['fleet']}) at {summary['substations']:,} substations, "
        f"estimator {summary['estimator']}"
    )
    common.say(f"Signal: {summary['signal']}. Weather: {summary['weather']}.")
    steps = f"{summary['step_ms']['p50']:.1f} median, {summary['step_ms']['p99']:.1f} p99"
    rows = headline(summary) | {"Step time (ms)": steps, "Wall time (s)": summary["wall_s"]}
    common.print_table(["", ""], rows.items())
    if summary["solves"]["total"]:
        common.say(solves_in_words(summary["solves"]))
    common.point_to_report(out)


def _pieces(frame: Any) -> Iterator[str]:
    from aggregator.io._results import csv_text

    for begin in range(0, len(frame), _PIECE):
        yield csv_text(frame.iloc[begin : begin + _PIECE], header=not begin)
