"""What the benchmark scripts share."""

import argparse
import math
import os
import platform
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

from aggregator.core.cells import cell

ROOT = Path(__file__).resolve().parents[2]
DATA = Path(os.environ.get("AGGREGATOR_DATA", ROOT.parent / "shared" / "data"))
# A folder in which the scripts share the runs that they have in common.
KEPT = Path(os.environ["AGGREGATOR_RUNS"]) if os.environ.get("AGGREGATOR_RUNS") else None
NO_DATA = 77  # the exit status that tests read as a skip


def arguments(doc: str | None, parts: Collection[str] = ()) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=doc)
    parser.add_argument("--quick", action="store_true", help="a few seconds' worth, which CI runs")
    if parts:
        parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    return parser


def data(name: str) -> Path:
    """A measured file, such as `signals/pjm-regd-2020-07-16.csv`."""
    if not (DATA / name).exists():
        print(f"{DATA / name} is absent. Set AGGREGATOR_DATA to the data folder.")
        raise SystemExit(NO_DATA)
    return DATA / name


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.machine()
    return f"{os.cpu_count()} cores, {processor}, Python {platform.python_version()}"


def print_table(title: str, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Markdown, ready for the docs."""
    print(f"\n{title}\n")
    for row in (headers, ["---"] * len(headers), *rows):
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)


def require(claim: str, found: float, *, least: float = -math.inf, most: float = math.inf) -> None:
    """Fail the script unless a seeded figure of accuracy is within its bounds. Never use it on a time."""
    bounds = [
        f"{word} {each:g}" for word, each in (("at least", least), ("at most", most)) if abs(each) < math.inf
    ]
    text = f"{claim} is {found:.3g}, and must be {' and '.join(bounds)}."
    if not least <= found <= most:
        raise SystemExit(f"Failed: {text}")
    print(f"Checked: {text}")
