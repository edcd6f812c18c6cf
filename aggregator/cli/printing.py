"""What the commands print, with users' text made harmless."""

import functools
import io
import logging
import os
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, TextIO

from rich import box
from rich import progress as bars
from rich.console import Console
from rich.table import Table
from rich.text import Text

from aggregator.cli import stopping
from aggregator.core.cells import cell
from aggregator.core.progress import Progress


def _printable(text: str) -> str:
    """Spell out control characters, so that a name in a file cannot drive the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def say(text: str) -> None:
    print(_printable(text))


def warn(texts: Iterable[str], label: str = "Warning") -> None:
    for text in texts:
        print(f"{label}: {_printable(text)}", file=sys.stderr)


class _LogLine(logging.Formatter):
    def __init__(self, speaker: str) -> None:
        super().__init__()
        self._speaker = speaker

    def format(self, record: logging.LogRecord) -> str:
        label = "Warning: " * (record.levelno >= logging.WARNING)
        time_text = self.formatTime(record, "%Y-%m-%d %H:%M:%S")
        return f"{time_text} [{self._speaker}] {label}{_printable(record.getMessage())}"


def keep_a_log(speaker: str) -> None:
    """On standard error, for the commands that run for long. Several may share one terminal."""
    handler, log = logging.StreamHandler(), logging.getLogger("aggregator.live")
    handler.setFormatter(_LogLine(speaker))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False


def point_to_report(out: Path | None) -> None:
    say(f"Report: {out / 'report.html'}" if out else "Add --out DIR for the report and the result files.")


@functools.cache
def keep_output_for_json() -> TextIO:
    """The real standard output. What a plug-in or a solver's C code prints goes to standard error."""
    kept = os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(2, 1)
    # It stays an object of its own: Pyomo hangs when it captures a solver's output and the two are one.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)
    return kept


def print_json(value: Any) -> None:
    from aggregator.io.formats.results import json_text

    print(json_text(value), end="", file=keep_output_for_json(), flush=True)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """With all headers empty, a plain list of labels and values."""
    table = Table(box=box.SIMPLE_HEAD, show_header=any(headers), show_edge=False, pad_edge=False)
    for header in headers:
        table.add_column(Text(_printable(header)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(_printable(cell(value))) for value in row))
    console = Console(width=None if sys.stdout.isatty() else 200)
    console.print(table)


@contextmanager
def progress(label: str, in_logs: bool = False) -> Iterator[Progress]:
    """A bar on standard error, if that is a terminal. With `in_logs`, otherwise a line now and then."""
    columns = (*bars.Progress.get_default_columns(), bars.MofNCompleteColumn())
    bar = bars.Progress(
        *columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
    )
    with nullcontext() if bar.disable else bar:  # Rich 13 ends even a hidden bar with an empty line
        task = bar.add_task(label, total=None)
        said_at = time.monotonic()

        def show(done: int, total: int) -> None:
            nonlocal said_at
            stopping.check()
            bar.update(task, completed=done, total=total)
            if in_logs and bar.disable and time.monotonic() - said_at > 10:
                said_at = time.monotonic()
                warn([f"{done / total:.0%}"], label)

        yield show
    stopping.check()
