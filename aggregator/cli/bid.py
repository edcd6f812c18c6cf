"""`aggregator bid`."""

from aggregator.cli.options import Json, Out, Plugin, Scenario, Set, Signal, overrides
from aggregator.cli.printing import point_to_report, print_json, print_table, progress, say, warn


def command(
    scenario: Scenario,
    set_: Set = None,
    signal: Signal = None,
    plugin: Plugin = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Plan each block's baseline and bid, and what it should earn.

    Try: aggregator bid tomorrow --out bids

    The scenario's weather is the forecast, its duration_s the time to bid for, and its signal a
    sample of what the market sends. With --out, writes bids.csv, report.html and summary.json.
    """
    from aggregator.io.formats.bids import bids_table
    from aggregator.io.formats.results import Output, csv_text, json_text
    from aggregator.io.formats.settings_file import input_files
    from aggregator.report.bids import answer, bid_page, blocks_table
    from aggregator.report.run import inputs_in_words
    from aggregator.simulation.scenario import load_scenario
    from aggregator.studies.bid import Bidding

    settings = load_scenario(scenario, overrides(set_, signal) | {"market.bids": None})
    bidding = Bidding(settings)
    output = Output(out, input_files(scenario, settings)) if out else None
    with progress("Learning the fleet") as show:
        result = bidding.result(show)
    if output:
        files = {
            "summary.json": json_text(result),
            "bids.csv": csv_text(bids_table(result["blocks"], result["product"])),
            "report.html": bid_page(result, bidding.case, inputs_in_words(result)),
        }
        warn(output.write(files))
    warn(result["warnings"])
    if as_json:
        print_json(result)
        return
    say(inputs_in_words(result))
    print_table(*blocks_table(result))
    say(answer(result, delivered=False))
    point_to_report(out)
