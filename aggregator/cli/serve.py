"""`aggregator serve`."""

from pathlib import Path
from typing import Annotated

import typer

from aggregator.cli import stopping
from aggregator.cli.options import Plugin
from aggregator.cli.printing import keep_a_log


def command(
    file: Annotated[Path, typer.Argument(metavar="SERVICE.toml", help="The service file.")],
    relearn: Annotated[
        bool, typer.Option("--relearn", help="Forget what was learnt, and start afresh. The record is kept.")
    ] = False,
    plugin: Plugin = None,
) -> None:
    """Control a fleet over MQTT, until stopped.

    It reads loads, meters, weather and set-points, and publishes a broadcast at every step. To try it
    with an emulated fleet, run: aggregator live
    """
    from aggregator.live.service.loop import serve
    from aggregator.live.service.settings import ServiceKeys
    from aggregator.live.settings import read_settings

    keys = read_settings(ServiceKeys, file)
    keep_a_log("service")
    serve(keys, stopping.gently(), relearn)
