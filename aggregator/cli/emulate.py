"""`aggregator emulate`."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from aggregator.cli import stopping
from aggregator.cli.options import Json, Out, Plugin, Scenario, Set, Signal, overrides
from aggregator.cli.printing import keep_a_log, print_json, print_table, progress, say, warn
from aggregator.core.errors import InputError


def command(
    scenario: Scenario,
    service: Annotated[
        Path | None,
        typer.Option(
            "--service", metavar="FILE", help="Take the broker and the clock from this service file."
        ),
    ] = None,
    url: Annotated[
        str | None, typer.Option("--url", metavar="URL", help="The broker. Default: mqtt://127.0.0.1:1883.")
    ] = None,
    lockstep: Annotated[
        bool, typer.Option("--lockstep", help="Wait for each step's answer, and not for the wall clock.")
    ] = False,
    init: Annotated[
        Path | None,
        typer.Option("--init", metavar="DIR", help="Only write a service.toml and a fleet.csv that match."),
    ] = None,
    set_: Set = None,
    signal: Signal = None,
    plugin: Plugin = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Connect a simulated fleet to a live service.

    It sends the loads' reports, the meters, the weather and the set-point, and obeys the bands.
    With --out, writes summary.json and timeseries.csv, which have the plant's true power.
    """
    from aggregator.core.settings import checked
    from aggregator.io.formats.results import Output, csv_pieces, json_text
    from aggregator.io.formats.settings_file import input_files
    from aggregator.live.emulator import Emulator
    from aggregator.live.service.settings import ServiceKeys
    from aggregator.live.settings import MqttKeys, read_settings
    from aggregator.live.twin import load_twin, service_files
    from aggregator.report.run import score_figures

    case = load_twin(scenario, overrides(set_, signal))
    keys = read_settings(ServiceKeys, service) if service else None
    inputs = input_files(scenario, case.scenario)
    broker = keys.mqtt.model_dump() if keys else {}
    mqtt = checked(MqttKeys, broker | ({"url": url} if url else {}), "--url")
    lockstep |= bool(keys and keys.clock == "setpoint")
    if keys and keys.step_s != case.scenario.step_s:
        raise InputError(f"{service} has another step than the scenario. Add --set step_s={keys.step_s:g}.")
    if init:
        clock = "setpoint" if lockstep else "wall"
        warn(Output(init, inputs).write(service_files(case, clock, mqtt.url, 8080)))
        say(f"Start the service with: aggregator serve {init / 'service.toml'}")
        return
    output = Output(out, inputs) if out else None
    keep_a_log("fleet")
    stopping.listen("The simulated fleet has stopped.")
    with closing(Emulator(case, mqtt, lockstep)) as emulator, progress("Emulating") as show:
        emulator.run(show)
    summary = emulator.summary()
    if output:
        files = {"summary.json": json_text(summary), "timeseries.csv": csv_pieces(emulator.timeseries)}
        warn(output.write(files))
    warn(summary["warnings"])
    if as_json:
        print_json(summary)
    else:
        say(
            f"These figures are of the fleet's true power in {summary['scored_steps']:,} of its "
            f"{case.scenario.steps:,} steps, and leave out any event. A record has the meters' noise too."
        )
        print_table(["", ""], score_figures(summary, type(case.product)).items())
