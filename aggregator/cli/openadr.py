"""`aggregator openadr`."""

from pathlib import Path
from typing import Annotated

import typer

from aggregator.cli import stopping
from aggregator.cli.printing import keep_a_log


def command(file: Annotated[Path, typer.Argument(metavar="FILE.toml", help="The client's file.")]) -> None:
    """Follow a utility's events over OpenADR 3.1.

    It passes sheds, set-points, limits and prices on to a running service, and sends the reports that the
    events ask for. It needs the live extra.
    """
    from aggregator.live.openadr.loop import run_client
    from aggregator.live.openadr.settings import OpenAdrKeys
    from aggregator.live.settings import read_settings

    keys = read_settings(OpenAdrKeys, file)
    keep_a_log("openadr")
    run_client(keys, stopping.gently())
