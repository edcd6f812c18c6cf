"""The list of commands."""

from importlib import import_module
from typing import Annotated

import typer

from aggregator import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for _name in (
    "demo",
    "run",
    "scenarios",
    "compare",
    "solvers",
    "capacity",
    "bid",
    "demand",
    "inspect",
    "identify",
    "building",
    "check",
    "live",
    "serve",
    "record",
    "openadr",
    "gateway",
    "emulate",
):
    app.command(_name)(import_module(f"aggregator.cli.{_name}").command)


def _version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Make fleets of thermostatic loads follow a frequency-control signal.

    The loads are heaters, air conditioners or fridges. Start with: aggregator demo --out out
    """
