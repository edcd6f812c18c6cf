"""Draws of hot water: a row for each home and each interval in which water ran."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats, Ints
from aggregator.io.tables.columns import headers_of, in_range, named_columns
from aggregator.io.tables.reader import read_table
from aggregator.io.tables.roles import DRAWS
from aggregator.io.times.columns import find_time_columns
from aggregator.io.times.row_times import read_columns

_LONGEST_ROW_S = 1800.0


@dataclass(frozen=True, eq=False)
class DrawsFile:
    """`seconds` count from the first midnight. Mixed water is that at the tap, with the cold water in it."""

    seconds: Floats
    home: Ints
    hot_l_per_min: Floats
    mixed_l_per_min: Floats
    row_s: float
    days: int


def read_draws(path: str | Path, notes: list[str]) -> DrawsFile:
    table = read_table(path, expect=["time", *headers_of(DRAWS)])
    columns, times = named_columns(table, DRAWS), find_time_columns(table)
    if not times or not columns.keys() - {"home"}:
        raise table.fault(f"draws need a time, and hot_l_per_min or mixed_l_per_min. {table.listing()}")
    read = read_columns(table, times, None, None)  # with no timeline, since homes share their times
    seconds = read.clock_s
    rows = np.flatnonzero(~np.isnan(seconds))
    seconds = seconds[rows] - np.nanmin(seconds) // 86400 * 86400
    home = pd.factorize(table.text(columns["home"])[rows])[0] if "home" in columns else 0 * rows
    hot, mixed = (
        np.nan_to_num(in_range(table, role, columns[role.name])[rows]) if role.name in columns else 0.0 * rows
        for role in DRAWS[1:]
    )
    gaps_s = pd.Series(seconds).sort_values().groupby(home[np.argsort(seconds)]).diff()
    if not (row_s := float(gaps_s[gaps_s > 0].min())) <= _LONGEST_ROW_S:
        raise table.fault(
            "no two rows are within half an hour, so their length is unknown. Add rows of 0 between."
        )
    table.use_only(columns | {"time": times[0]})
    notes += [*table.notes, *read.notes, f"{table.name}: each row is taken to last {row_s:g} s."]
    return DrawsFile(seconds, home, hot, mixed, row_s, int(seconds.max() // 86400) + 1)
