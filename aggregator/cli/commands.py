"""The list of commands."""

from importlib import import_module
from itertools import chain
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from aggregator import __version__

_GROUPS = {
    "For everyone": ("demo", "run", "scenarios", "inspect"),
    "For researchers": ("compare", "solvers", "check", "demand", "building"),
    "For engineers": (
        "identify",
        "capacity",
        "bid",
        "live",
        "serve",
        "record",
        "openadr",
        "gateway",
        "emulate",
    ),
}


class _Grouped(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for title, names in _GROUPS.items():
            with formatter.section(title):
                formatter.write_dl(
                    [(f"{name:9}", self.commands[name].get_short_help_str(90)) for name in names]
                )


app = typer.Typer(
    cls=_Grouped,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for _name in chain(*_GROUPS.values()):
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

    The loads are heaters, air conditioners, water heaters or fridges. Start with: aggregator demo --out out
    """
