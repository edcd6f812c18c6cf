"""Draws of hot water: a row for each home and each interval in which water ran.

    time,home,hot_l_per_min,mixed_l_per_min
    2026-01-14 06:52,north,0,8.5
    2026-01-14 06:53,north,0,8.5

Rows with no flow may be left out, and each row lasts as long as the commonest gap between two of its home, up
to an hour. `home` and either flow are optional. Mixed water is that at the tap, at 40 °C. Times with an
offset from UTC are moved to `fleet.timezone`, or else to the market's clock. The tanks take the file's homes
in turn, each from a random day on, and up to ten minutes early or late. `aggregator inspect` says how many
litres a day it found.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats, Ints
from aggregator.core.durations import DAY_S
from aggregator.core.errors import counted
from aggregator.io.tables.cells import filled_down, key
from aggregator.io.tables.columns import headers_of, in_range, named_columns
from aggregator.io.tables.reader import read_table
from aggregator.io.tables.roles import DRAWS, Role
from aggregator.io.tables.table import Table
from aggregator.io.times.columns import find_time_columns
from aggregator.io.times.row_times import read_columns
from aggregator.io.times.wall_clock import find_zone, utc_to_wall

LONGEST_ROW_S = 3600.0


@dataclass(frozen=True, eq=False)
class DrawsFile:
    """`seconds` count from each home's first midnight. Mixed water is that at the tap."""

    seconds: Floats
    home: Ints
    hot_l_per_min: Floats
    mixed_l_per_min: Floats
    row_s: Floats  # by home, like `days`
    days: Ints


def read_draws(
    path: str | Path, notes: list[str], date_order: str | None = None, zone: str | None = None
) -> DrawsFile:
    """Times that have an offset from UTC are moved to the homes' `zone`, if there is one."""
    table = read_table(path, expect=["time", *headers_of(DRAWS)])
    columns, times = named_columns(table, DRAWS), find_time_columns(table)
    if not times or not columns.keys() - {"home"}:
        raise table.fault(f"draws need a time, and hot_l_per_min or mixed_l_per_min. {table.listing()}")
    read = read_columns(table, times, date_order, None)  # with no timeline, since homes share their times
    rows = pd.DataFrame({"clock_s": read.clock_s, "home": ""})
    if zone and read.offset_s is not None and (stated := ~np.isnan(read.offset_s)).any():
        rows.loc[stated, "clock_s"] = utc_to_wall((read.clock_s - read.offset_s)[stated], find_zone(zone))
    if "home" in columns:
        rows["home"] = [name.casefold() for name in filled_down(table.text(columns["home"])).tolist()]
    for role in DRAWS[1:]:
        rows[role.name] = _flow(table, role, columns[role.name]) if role.name in columns else np.nan
    rows = rows.dropna(subset="clock_s").dropna(subset=[role.name for role in DRAWS[1:]], how="all")
    rows = rows.fillna(0.0)
    if rows.empty:
        raise table.fault("no row has both a time and a flow. Fill them in.")
    if (repeats := rows.duplicated()).any():
        table.note(f"left out {counted(int(repeats.sum()), 'row')} that repeat an earlier one.")
    rows = rows[~repeats]
    rows = rows.assign(home=pd.factorize(rows["home"])[0]).sort_values(["home", "clock_s"])
    seconds = rows["clock_s"] - rows.groupby("home")["clock_s"].transform("min") // DAY_S * DAY_S
    found = DrawsFile(
        seconds.to_numpy(),
        rows["home"].to_numpy(),
        rows["hot_l_per_min"].to_numpy(),
        rows["mixed_l_per_min"].to_numpy(),
        _row_s(table, seconds, rows["home"]),
        (seconds.groupby(rows["home"]).max() // DAY_S + 1).to_numpy(int),
    )
    table.use_only(columns, times)
    notes += [*table.notes, *read.notes, f"{table.name}: {_in_words(found)}"]
    return found


def _flow(table: Table, role: Role, column: int) -> Floats:
    unit = key(table.headers[column]).removeprefix(key(table.names[column]))
    if unit not in ("", "lmin", "lpm", "lpermin"):
        raise table.fault(
            f"the unit below the header contradicts {table.title(column)}. Convert it to L/min."
        )
    return in_range(table, role, column)


def _row_s(table: Table, seconds: pd.Series, home: pd.Series) -> Floats:
    """Each home's commonest gap between two rows. One that has too few of them takes that of all homes."""
    gaps_s = seconds.groupby(home).diff()
    if (gaps_s := gaps_s[(gaps_s > 0) & (gaps_s <= LONGEST_ROW_S)]).empty:
        raise table.fault(
            "no two rows of a home are within an hour, so their length is unknown. Add a row of 0 after one."
        )
    usual_s = gaps_s.mode()[0]
    own_s = gaps_s.groupby(home).agg(lambda own: own.mode()[0] if own.duplicated().any() else usual_s)
    return np.asarray(own_s.reindex(home.unique(), fill_value=usual_s))


def _in_words(draws: DrawsFile) -> str:
    litres = np.bincount(draws.home, draws.hot_l_per_min + draws.mixed_l_per_min) * draws.row_s / 60
    return (
        f"read as {counted(len(litres), 'home')} over {counted(int(draws.days.max()), 'day')}, each with "
        f"{np.mean(litres / draws.days):,.0f} L a day, in rows of {draws.row_s.max():g} s."
    )
