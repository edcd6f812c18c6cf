"""`aggregator run`."""

from collections.abc import Iterable
from typing import Annotated

import typer

from aggregator.cli.options import Json, Out, Plugin, Scenario, Set, Signal, overrides
from aggregator.cli.printing import point_to_report, print_json, print_table, progress, say, warn


def command(
    scenario: Scenario,
    set_: Set = None,
    signal: Signal = None,
    plugin: Plugin = None,
    out: Out = None,
    as_json: Json = False,
    restart: Annotated[
        bool, typer.Option("--restart", help="Discard an unfinished run in the --out folder.")
    ] = False,
) -> None:
    """Simulate a fleet that follows a signal.

    Try: aggregator run lfc --out first (lfc is load-frequency control). With --set market.bids=FILE the run
    is a back-test, which follows those bids and settles each block. With --set plan.rolling=true it makes
    its own bids as it goes.

    With --out, writes report.html, summary.json, timeseries.csv, loads.csv and scenario.toml. A run that
    was interrupted resumes when the same command is given again.
    """
    from aggregator.io.formats.results import Output, csv_pieces, json_text
    from aggregator.io.formats.settings_file import input_files, to_toml
    from aggregator.report.bids import blocks_table
    from aggregator.report.run import conclusion, fleet_in_words, headline, run_page, solves_in_words
    from aggregator.simulation.case import load_case
    from aggregator.simulation.recording import discard_checkpoint
    from aggregator.studies.run import simulate

    case = load_case(scenario, overrides(set_, signal))
    output = Output(out, input_files(scenario, case.scenario)) if out else None
    with progress("Running") as show:
        run = simulate(case, show, out, restart)
    summary = run.summary
    if output:
        files: dict[str, Iterable[str]] = {
            "summary.json": json_text(summary),
            "scenario.toml": to_toml(case.scenario),
            "report.html": run_page(run),
            "timeseries.csv": csv_pieces(run.timeseries),
            "loads.csv": csv_pieces(run.simulation.loads()),
        }
        if found := run.simulation.grid_results():
            files["frequency.csv"] = csv_pieces(found[1].reset_index())
        warn(output.write(files))
        discard_checkpoint(output.folder)
    warn(summary["warnings"])
    if as_json:
        print_json(summary)
        return
    say(f"{fleet_in_words(summary)}, estimator {summary['estimator']}, controller {summary['controller']}")
    say(f"Signal: {summary['signal']}. Weather: {summary['weather']}.")
    steps = f"{summary['step_ms']['p50']:.1f} median, {summary['step_ms']['p99']:.1f} p99"
    rows = headline(run) | {"Step time (ms)": steps, "Wall time (s)": summary["wall_s"]}
    print_table(["", ""], rows.items())
    if summary["solves"]["total"]:
        say(solves_in_words(run))
    if "hours" in summary:
        say("")
        print_table(*blocks_table(summary))
    say(conclusion(run))
    point_to_report(out)
