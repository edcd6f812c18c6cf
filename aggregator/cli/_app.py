"""The commands, and how their failures reach the user."""

import io
import os
import signal
import sys
from importlib import import_module
from typing import Annotated

import typer

from aggregator import __version__
from aggregator._errors import InputError
from aggregator.cli._printing import warn

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)
for _name in ("run", "scenarios", "compare", "solvers", "capacity", "demand", "identify", "building"):
    app.command(_name)(import_module(f"aggregator.cli._{_name}").command)


def _version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Make fleets of thermostatic loads follow a frequency-control signal.

    Start with: aggregator run lfc --out out
    """


class _Stopped(KeyboardInterrupt):
    """Ctrl-C or a request to terminate. Unwinding closes the workers."""


def _stop(number: int, frame: object) -> None:
    warn(["earlier results are unchanged."], "Stopped")
    raise _Stopped


def main() -> None:
    # Matrices here are tiny, and BLAS threads would only fight the workers for cores.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGINT, _stop)
    signal.signal(signal.SIGTERM, _stop)
    try:
        app(prog_name="aggregator")
    except KeyboardInterrupt:
        sys.exit(130)
    except InputError as error:
        warn([str(error)], "Error")
        sys.exit(2)
    except MemoryError:
        warn(["out of memory. Use fewer loads, steps or workers."], "Error")
        sys.exit(2)
