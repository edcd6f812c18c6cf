"""Which columns of a table tell several series apart: by their names, or by how the times fall."""

import re
from enum import IntEnum

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats, Ints
from aggregator.io.tables.cells import filled_down, is_mark, is_unit, key
from aggregator.io.tables.modes import IDLE, mode_of
from aggregator.io.tables.table import Table
from aggregator.io.tables.units import unit_named

_DEVICES = "device|appliance|station|thermostat|household|series"
_PLACES = "entity|sensor|meter|location|site|room|house|home|building|statistic|stations"
QUANTITY = re.compile("(field|measurement|metric|variable|parameter|tag|topic|channel|point)(name)?")
LABEL = re.compile(f"({_DEVICES}|{_PLACES})(id|name|no|number)?|dataid|id|name|{QUANTITY.pattern}")
_NUMBERED = re.compile(f"{_DEVICES}|.*(id|no|number)")  # numbers under `room` may be its temperature
_AN_ID = re.compile(r"(?i:[\W_]id)$|[a-z]I[dD]$")
_DESCRIBES_A_ROW = re.compile("type|quality|flag|status|source|mode|state|action|event|comment|note")
_FEWEST_ROWS = 3  # of a series, on average


class Hint(IntEnum):
    """What a column's name and cells say of it. With `NONE`, only rows that share their times can tell."""

    NONE = 0
    LIKELY = 1
    NAMED = 2


def unit_column(table: Table) -> int | None:
    """The one that gives each row's unit. InfluxDB may keep it as the measurement."""
    for name in ("unit", "units", "unit_of_measurement", "measurement", "name"):
        if (column := table.find(name)) is not None:
            cells = np.unique(table.text(column))[:50].tolist()
            # A column called unit may also tell air conditioners apart.
            known = (is_unit(c) or unit_named(c, "temperature") or unit_named(c, "power") for c in cells)
            if any(known) if name.startswith("unit") else all(map(is_unit, cells)):
                return column
    return None


def is_whole(table: Table, column: int) -> bool:
    return all(cell.isalnum() or not cell for cell in _sample(table, column))


def _sample(table: Table, column: int) -> set[str]:
    cells = table.text(column)
    return {*cells[:: 1 + len(cells) // 199].tolist(), *cells[:20].tolist()}


def candidates(table: Table, time_columns: list[int]) -> dict[int, Hint]:
    """The columns that could, the likeliest first."""
    found, others = {}, {*time_columns, unit_column(table)}
    same_time = [table.text(c) == table.text(c)[len(table) // 2] for c in time_columns]
    least = Hint.NONE if same_time and np.all(same_time, axis=0).sum() > 1 else Hint.LIKELY
    for column, name in enumerate(map(key, table.names)):
        named, kind, cells = bool(LABEL.fullmatch(name)), table.kind(column), table.text(column)
        if kind == "number" and is_whole(table, column):
            likely = named or bool(_AN_ID.search(table.names[column]))
            named &= bool(_NUMBERED.fullmatch(name))
        elif kind == "text":
            modes = {mode_of(cell) for cell in _sample(table, column) if not is_mark(cell)}
            is_mode = (IDLE, 0) in modes and None not in modes
            likely = not is_mode and (named or not _DESCRIBES_A_ROW.search(name))
        else:
            continue
        hint = Hint.NONE if not likely else Hint.NAMED if named else Hint.LIKELY
        if hint >= least and column not in others and (cells != cells[0]).any():
            found[column] = hint
    return dict(sorted(found.items(), key=lambda item: -item[1]))


def series_of_rows(table: Table, among: dict[int, Hint], times_s: Floats | None) -> tuple[Ints, list[int]]:
    """Each row's series, numbered as they first appear, and the columns that decide it."""
    groups, columns = np.zeros(len(table), dtype=np.int64), list[int]()
    for column, hint in among.items():
        own = pd.factorize(filled_down(np.strings.lower(table.text(column))).astype(object))[0]
        finer, named = pd.factorize(groups * (own.max() + 1) + own)[0], hint == Hint.NAMED
        if not groups.max() < finer.max() < len(table) / _FEWEST_ROWS or (times_s is None and not named):
            continue
        if times_s is None or _side_by_side(table, times_s, groups, finer, hint):
            groups, columns = finer, [*columns, column]
        elif named:
            table.note(
                f"its {table.title(column)} changes, but its times run on unbroken, so it is one series."
            )
    return groups, columns


def _side_by_side(table: Table, times_s: Floats, groups: Ints, finer: Ints, hint: Hint) -> bool:
    """Whether the finer groups are series of their own, and not kinds of row in one series."""
    (steps_s, pairs), (own_s, own_pairs) = (_neighbours(times_s, each) for each in (groups, finer))
    if not len(own_s):
        return False
    # The times that a group has, on average. A place tells apart rows of one time, and keeps most times.
    before = 1 + np.count_nonzero(steps_s) / (groups.max() + 1)
    after = 1 + np.count_nonzero(own_s) / (finer.max() + 1)
    tells_apart = after * (finer.max() + 1) > 1.2 * before * (groups.max() + 1)
    if hint == Hint.NONE:
        return bool(tells_apart and after > 0.8 * before)
    named, usual_s, turns = hint == Hint.NAMED, np.median(own_s), finer[pairs[0]] != finer[pairs[1]]
    step_s = np.median(steps_s)
    unbroken = np.sum(np.abs(steps_s[turns] - step_s) < 0.1 * step_s) > 0.9 * turns.sum()
    if np.mean(np.abs(own_s - usual_s) < 0.1 * usual_s) > 0.8 and np.mean(steps_s < 0.9 * usual_s) > 0.3:
        # They take turns. So do the days of the week, but then values are closest to the row before.
        return named or not unbroken or _smoother(table, own_pairs, pairs)
    moves_s, changes = np.nan_to_num(np.diff(times_s)), np.flatnonzero(np.diff(finer))
    begin_again = len(changes) == finer.max() and (moves_s[changes] * np.median(moves_s) < 0).all()
    return bool(tells_apart or begin_again or (named and not unbroken))


def _smoother(table: Table, own_pairs: Ints, pairs: Ints) -> bool:
    """Whether some column moves far less between the first pairs of rows than between the second."""
    for column in table.columns_of("number"):
        cells = np.strings.replace(table.text(column), ",", ".")
        values = pd.to_numeric(cells.astype(object), errors="coerce")
        own, mixed = (np.abs(np.nan_to_num(values[b] - values[a])).mean() for a, b in (own_pairs, pairs))
        if 0 < own < mixed / 2:
            return True
    return False


def _neighbours(times_s: Floats, groups: Ints) -> tuple[Floats, Ints]:
    """The times between rows that follow each other within a group, and those rows, (2, pairs)."""
    order = np.lexsort((times_s, groups))
    steps_s = np.diff(times_s[order])
    kept = (np.diff(groups[order]) == 0) & ~np.isnan(steps_s)
    return steps_s[kept], np.stack([order[:-1], order[1:]])[:, kept]
