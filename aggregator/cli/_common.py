"""Options and printing that the commands share."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table
from rich.text import Text

from aggregator._cells import cell
from aggregator._errors import InputError

Scenario = Annotated[
    str,
    typer.Argument(
        metavar="SCENARIO", help="A shipped scenario's name (see `aggregator scenarios`), or a TOML file."
    ),
]
Set = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a scenario key. Repeatable.")
]
Signal = Annotated[
    Path | None,
    typer.Option("--signal", metavar="FILE", help="The signal file; short for --set signal.file=FILE."),
]
Out = Annotated[Path | None, typer.Option("--out", metavar="DIR", help="Write the results to this folder.")]
Json = Annotated[
    bool, typer.Option("--json", help="Print one JSON value, and nothing else, to standard output.")
]


def overrides(pairs: list[str] | None, signal: Path | None = None) -> dict[str, Any]:
    from aggregator.io._toml import parse_overrides

    return {**({"signal.file": str(signal)} if signal else {}), **parse_overrides(pairs or [])}


def listed(option: str, text: str) -> list[str]:
    values = [value.strip() for value in text.split(",")]
    if not all(values):
        raise InputError(f"{option} is {text!r}, but takes values with commas between them, such as a,b.")
    return values


def printable(text: str) -> str:
    """Spell out control characters, so that a name in a file cannot drive the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def say(text: str) -> None:
    print(printable(text))


def warn(texts: Iterable[str], label: str = "Warning") -> None:
    for text in texts:
        print(f"{label}: {printable(text)}", file=sys.stderr)


def point_to_report(out: Path | None) -> None:
    say(f"Report: {out / 'report.html'}" if out else "Add --out DIR for the report and the result files.")


def print_json(value: Any) -> None:
    from aggregator.io._results import json_text

    sys.stdout.write(json_text(value))


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """With all headers empty, a plain list of labels and values."""
    table = Table(box=box.SIMPLE_HEAD, show_header=any(headers), show_edge=False, pad_edge=False)
    for header in headers:
        table.add_column(Text(printable(header)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell(value))) for value in row))
    console = Console(width=None if sys.stdout.isatty() else 200)
    console.print(table)


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on standard error, if that is a terminal. Yields `show(done, total)`."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(
        *columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
    ) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
