"""`aggregator demo`."""

from typing import Annotated

import typer

from aggregator.cli.options import Json, Out, Plugin, Set, Signal, overrides
from aggregator.cli.printing import point_to_report, print_json, print_table, progress, say, warn


def command(
    scenario: Annotated[str, typer.Argument(help="A shipped scenario's name, or a TOML file.")] = "demo",
    set_: Set = None,
    signal: Signal = None,
    plugin: Plugin = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Run three methods on one fleet, side by side.

    They are plain prediction, moving-horizon state estimation (MHSE), and the belief estimator with a
    broadcast for each zone. MHSE sends every problem to the solver, as with estimator.always_solve. With
    --out, writes report.html, summary.json, timeseries.csv, and a scenario.toml for this command.
    """
    from aggregator.io.formats.results import Output, csv_text, json_text
    from aggregator.io.formats.settings_file import input_files, to_toml
    from aggregator.report.demo import conclusion, demo_page, demo_table
    from aggregator.simulation.scenario import load_scenario
    from aggregator.studies.demo import run_demo

    keys = overrides(set_, signal)
    output = Output(out, input_files(scenario, load_scenario(scenario, keys))) if out else None
    with progress("Runs") as show:
        demo = run_demo(scenario, keys, show)
    if output:
        files = {
            "summary.json": json_text(demo.summaries),
            "scenario.toml": to_toml(demo.scenario, *demo.variants),
            "report.html": demo_page(demo),
            "timeseries.csv": csv_text(demo.timeseries),
        }
        warn(output.write(files))
    warn(demo.warnings)
    if as_json:
        print_json(demo.summaries)
        return
    say(conclusion(demo))
    say(f"Signal: {demo.summaries['prediction']['signal']}")
    print_table(*demo_table(demo))
    point_to_report(out)
