"""`aggregator gateway`."""

from pathlib import Path
from typing import Annotated

import typer

from aggregator.cli import stopping
from aggregator.cli.options import Plugin
from aggregator.cli.printing import keep_a_log


def command(
    file: Annotated[Path, typer.Argument(metavar="GATEWAY.toml", help="The gateway file.")],
    plugin: Plugin = None,
) -> None:
    """Drive real relays by the service's broadcasts.

    It keeps each load's range, schedule and lockout itself, and obeys the customer before the service. No
    physical device has been tried with it.
    """
    from aggregator.live.gateway.loop import run_gateway
    from aggregator.live.gateway.settings import GatewayKeys
    from aggregator.live.settings import read_settings

    keys = read_settings(GatewayKeys, file)
    keep_a_log("gateway")
    run_gateway(keys, stopping.gently())
