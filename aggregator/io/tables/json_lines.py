"""Records in JSON, one to a line, as rows under a header of their keys."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from aggregator.core import limits
from aggregator.core.errors import InputError
from aggregator.io.tables.delimited import lines_of
from aggregator.io.tables.rows import BLOCK_ROWS, Block, Rows, check_cell_count


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*("\{\s*""|(\[\s*)?\{\s*")', text[:1000]))


def json_rows(text: str, name: str) -> Rows:
    return Rows(name, _blocks(text, name))


def _blocks(text: str, name: str) -> Iterator[Block]:
    keys: dict[str, None] = {}  # from every record, since one for cooling may first appear in summer
    for count, (_, record) in enumerate(_records(text, name), 1):
        keys |= dict.fromkeys(record)
        check_cell_count(count * len(keys), name)
        if len(keys) > limits.TABLE_COLUMNS:
            raise InputError(f"{name}: the records have over {limits.TABLE_COLUMNS:,} keys. Export fewer.")
    yield [list(keys)], np.array([1])
    records = _records(text, name)
    while block := list(islice(records, BLOCK_ROWS)):
        yield [[record.get(key, "") for key in keys] for _, record in block], np.array([n for n, _ in block])


def _records(text: str, name: str) -> Iterator[tuple[int, dict[str, str]]]:
    for number, line in enumerate(lines_of(text), 1):
        if not (line := line.strip(" \t\n,;")):
            continue
        # Nest's export puts each record in the quotes of a CSV cell.
        line = line[1:-1].replace('""', '"') if line.startswith('"{') else line
        try:
            yield number, dict(_flat(json.loads(line, parse_int=str, parse_float=str, parse_constant=str)))
        except (ValueError, AttributeError, RecursionError):
            raise InputError(
                f"{name}, line {number}: this is not one whole record in JSON. Put each record on a line of "
                'its own, like {"time": "2024-01-31T09:00:00Z", "value": 1}, or export the data as CSV.'
            ) from None


def _flat(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield _whole(prefix + key), "" if value is None else _whole(str(value))


def _whole(text: str) -> str:
    """JSON can spell half of a character, which no other text can hold."""
    return text if text.isascii() else text.encode(errors="replace").decode()
