"""Which columns of a table tell several series apart: by their names, or by how the times fall."""

import re

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats, Ints
from aggregator.io.tables.cells import is_mark, key
from aggregator.io.tables.modes import IDLE, mode_of
from aggregator.io.tables.table import Table

_DEVICES = "device|appliance|station|thermostat|household|series"
_PLACES = "entity|sensor|meter|location|site|room|house|home|building|statistic|stations"
QUANTITY = re.compile("(field|measurement|metric|variable|parameter|tag|topic|channel|point)(name)?")
LABEL = re.compile(f"({_DEVICES}|{_PLACES})(id|name|no|number)?|dataid|id|name|{QUANTITY.pattern}")
_NUMBERED = re.compile(f"{_DEVICES}|.*(id|no|number)")  # numbers under `room` may be its temperature
_DESCRIBES_A_ROW = re.compile("type|quality|flag|status|source|mode|state|action|event|comment|note|unit")
_FEWEST_ROWS = 3  # of a series, on average


def candidates(table: Table, time_columns: list[int]) -> dict[int, bool]:
    """The columns that could, each with whether its name settles it. Those come first."""
    found = {}
    for column, name in enumerate(map(key, table.names)):
        named, kind, cells = bool(LABEL.fullmatch(name)), table.kind(column), table.text(column)
        sample = set(cells[:: 1 + len(cells) // 199].tolist()) | set(cells[:20].tolist())
        if kind == "number":
            could = (named or name.endswith("id")) and all(cell.isdecimal() or not cell for cell in sample)
            named &= bool(_NUMBERED.fullmatch(name))
        else:
            modes = {mode_of(cell) for cell in sample if not is_mark(cell)}
            is_mode = (IDLE, 0) in modes and None not in modes
            could = kind == "text" and not is_mode and (named or not _DESCRIBES_A_ROW.search(name))
        if could and column not in time_columns and (cells != cells[0]).any():
            found[column] = named
    return dict(sorted(found.items(), key=lambda item: not item[1]))


def series_of_rows(table: Table, among: dict[int, bool], times_s: Floats) -> tuple[Ints, list[int]]:
    """Each row's series, numbered as they first appear, and the columns that decide it."""
    groups, columns = np.zeros(len(table), dtype=np.int64), list[int]()
    for column, named in among.items():
        own = pd.factorize(np.strings.lower(table.text(column)).astype(object))[0]
        finer = pd.factorize(groups * (own.max() + 1) + own)[0]
        divides = groups.max() < finer.max() < len(table) / _FEWEST_ROWS
        if divides and (named or _side_by_side(times_s, groups, finer)):
            groups, columns = finer, [*columns, column]
    return groups, columns


def _side_by_side(times_s: Floats, groups: Ints, finer: Ints) -> bool:
    """Whether the finer groups are series that cover the same times, and not kinds of row in one series."""
    steps_s, own_s = (_steps_s(times_s, each) for each in (groups, finer))
    if not len(own_s):
        return False
    share_times = np.mean(steps_s == 0) > max(0.2, np.mean(own_s == 0) + 0.1)
    usual_s = np.median(own_s)
    take_turns = (
        np.mean(np.abs(own_s - usual_s) < 0.1 * usual_s) > 0.8 and np.mean(steps_s < 0.9 * usual_s) > 0.3
    )
    moves_s, turns = np.nan_to_num(np.diff(times_s)), np.flatnonzero(np.diff(finer))
    begin_again = len(turns) == finer.max() and (moves_s[turns] * np.median(moves_s) < 0).all()
    return bool(share_times or take_turns or begin_again)


def _steps_s(times_s: Floats, groups: Ints) -> Floats:
    order = np.lexsort((times_s, groups))
    steps_s = np.diff(times_s[order])[np.diff(groups[order]) == 0]
    return steps_s[~np.isnan(steps_s)]
