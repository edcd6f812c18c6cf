"""What text and worksheets both become: blocks of rows of strings, with their line numbers."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from aggregator.core import limits
from aggregator.core.arrays import Ints
from aggregator.core.errors import InputError

Row = list[str]
Block = tuple[list[Row], Ints]

SAMPLE_ROWS = 200  # at a table's top, by which its layout is judged
BLOCK_ROWS = 512


@dataclass(frozen=True)
class Rows:
    """A table's rows before any is known to be the header."""

    name: str
    blocks: Iterator[Block]
    separator: str = ""  # none for a workbook or JSON, which has decimal points and whose cells cannot shift
    notes: list[str] = field(default_factory=list)
    data_sheets: list[str] = field(default_factory=list)  # that which was read, and those with as much data


def check_cell_count(count: int, name: str) -> None:
    if count > limits.TABLE_CELLS:
        raise InputError(
            f"{name}: the table has over {limits.TABLE_CELLS:,} cells, which is the limit. "
            "Keep only the columns and the period that you need, with no stray cell far from them."
        )
