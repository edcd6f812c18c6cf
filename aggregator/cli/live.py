"""`aggregator live`."""

import json
import shlex
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

import typer

from aggregator.cli import stopping
from aggregator.cli.options import Plugin, Set, overrides
from aggregator.cli.printing import say, warn
from aggregator.core.durations import DAY_S
from aggregator.core.errors import InputError

_LIVELY = [
    "step_s=2",
    "duration_s=86400",
    "comms.report_s=300",
    "comms.sample_s=10",
    "noise.process_c=0.002",
    "noise.measurement=0.005",
]


def command(
    scenario: Annotated[
        str | None,
        typer.Argument(
            metavar="[SCENARIO]", help="The fleet to simulate. Default: the demo's, with a step of 2 s."
        ),
    ] = None,
    set_: Set = None,
    plugin: Plugin = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="Keep the service's files and record here.")
    ] = None,
    event_in: Annotated[
        float | None,
        typer.Option(
            "--event-in",
            metavar="SECONDS",
            min=0,
            max=DAY_S,
            help="Call an event after so long, to shed half for as long again.",
        ),
    ] = None,
) -> None:
    """Try the live service on a simulated fleet.

    It starts an MQTT broker, the service and the fleet on this machine, and prints the address of the status
    page. Ctrl-C stops all three. It needs Mosquitto and the live extra.
    """
    from aggregator.io.formats.results import Output
    from aggregator.io.formats.settings_file import input_files
    from aggregator.live.broker import free_port, mosquitto, start_broker, stop_process
    from aggregator.live.link import Link
    from aggregator.live.notices import Notices
    from aggregator.live.payloads import iso
    from aggregator.live.settings import MqttKeys
    from aggregator.live.twin import load_twin, service_files

    mosquitto()
    scenario, pairs = scenario or "demo", [*([] if scenario else _LIVELY), *(set_ or [])]
    case, stop = load_twin(scenario, overrides(pairs)), stopping.gently(hang_up=True)
    began_s = int(time.time())
    with ExitStack() as running:
        scratch = Path(running.enter_context(tempfile.TemporaryDirectory()))
        folder, port = out or scratch, free_port()
        running.callback(stop_process, broker := start_broker(scratch, port))
        url, page_port = f"mqtt://127.0.0.1:{port}", free_port()
        files = service_files(case, "wall", url, page_port)
        warn(Output(folder, input_files(scenario, case.scenario)).write(files))
        file, processes = str(folder / "service.toml"), {"Mosquitto": broker}
        for name, arguments in {
            "The service": ["serve", file, "--relearn"],
            "The emulator": ["emulate", scenario, "--service", file, *(f"--set={pair}" for pair in pairs)],
        }.items():
            start = [sys.executable, "-m", "aggregator", *arguments]
            start += [f"--plugin={each}" for each in plugin or []]
            # In a session of its own, each is stopped by us in turn, and not by Ctrl-C all at once.
            processes[name] = subprocess.Popen(start, start_new_session=True)
            running.callback(stop_process, processes[name])
        say(f"The status page is at http://127.0.0.1:{page_port}/ and the broker at {url}. Ctrl-C stops all.")
        sys.stdout.flush()
        utility = None
        if event_in is not None:
            event = _event(event_in)
            utility = Link(MqttKeys(url=url), "tcl-live-event", ["tcl/status"], Notices())
            running.enter_context(closing(utility)).start()
        while not stop.wait(0.2) and all(each.poll() is None for each in processes.values()):
            if utility and utility.get(0) == ("tcl/status", b"online"):
                utility.publish("tcl/events", event)
        if failed := [name for name, each in processes.items() if each.poll()]:
            raise InputError(f"{failed[0]} has stopped. Its messages are above.")
    if event_in is not None:
        say("Only the record scores the event." if out else "To score the event, keep its record with --out.")
    if out:  # the record may hold earlier runs too
        say(f"To score this run: aggregator record {shlex.quote(str(out))} --from {iso(began_s)}")


def _event(after_s: float) -> str:
    now_s = round(time.time())
    shed = {"event": "example", "start": now_s + after_s, "end": now_s + 2 * after_s, "shed_share": 0.5}
    return json.dumps({"time": now_s, "intervals": [shed]})
