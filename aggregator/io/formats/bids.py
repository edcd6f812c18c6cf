"""Bids: a row for each hour or block, with its start, its baseline and its capacity."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats
from aggregator.core.calendar import Calendar
from aggregator.core.errors import InputError, counted
from aggregator.io.tables.columns import by_name, in_range, named_columns
from aggregator.io.tables.reader import read_table
from aggregator.io.tables.roles import BIDS, COMFORT_SHARE, Role
from aggregator.io.tables.table import Table
from aggregator.io.times.stamps import DAY_S
from aggregator.io.times.timeline import Timeline, read_times
from aggregator.io.times.wall_clock import HOUR_S

_VERSION = 1


@dataclass(frozen=True, eq=False)
class Bids:
    """Arrays are by hour of the run. With no capacity, the fleet is left alone."""

    baseline_kw: Floats
    capacity_kw: Floats
    comfort_share: Floats | None = None  # NaN where the file gives none


def bids_table(hours: Sequence[Mapping[str, Any]], product: str) -> pd.DataFrame:
    return pd.DataFrame(hours).assign(product=product, format_version=_VERSION)


def read_bids(
    path: str,
    start: Calendar,
    hours: int,
    product: str,
    block_h: int,
    date_order: str | None,
    notes: list[str],
) -> Bids:
    """The bids for so many `hours`. A row lasts an hour, or a block if all rows are a block apart."""
    table, timeline, baseline_kw, capacity_kw = bid_rows(path, date_order)
    if (column := table.find("product")) is not None and (made := table.text(column)[0].lower()) != product:
        notes.append(f"{table.name}: these bids were made for {made[:40]}, but market.product is {product}.")
    steps_s = np.diff(timeline.seconds)
    lasts_s = HOUR_S * (block_h if np.all(steps_s >= (block_h - 1) * HOUR_S) else 1)
    wanted_s = _first_s(table.name, timeline, lasts_s, start, notes) + HOUR_S * np.arange(hours)
    place = np.searchsorted(timeline.seconds, wanted_s, "right") - 1
    if len(lacking := np.flatnonzero(wanted_s - timeline.seconds[place] >= lasts_s)):
        raise table.fault(
            f"has no bid for hour {lacking[0] + 1} of the run's {hours}. Set duration_s to "
            f"{lacking[0] * 3600}, or add the row, with a capacity_kw of 0 if nothing is bid."
        )
    if place[-1] < len(table) - 1:
        notes.append(
            f"{table.name}: left out {counted(len(table) - 1 - place[-1], 'bid')} beyond duration_s."
        )
    notes += table.notes + timeline.notes
    rows, column = timeline.rows[place], by_name(table, COMFORT_SHARE)
    shares = None if column is None else in_range(table, COMFORT_SHARE, column)[rows]
    return Bids(baseline_kw[rows], capacity_kw[rows], shares)


def bid_rows(path: str, date_order: str | None) -> tuple[Table, Timeline, Floats, Floats]:
    """The table, its times, and each row's baseline and capacity."""
    table = read_table(path, expect=(names := [role.name for role in BIDS]))
    if len(columns := named_columns(table, BIDS)) < len(BIDS):
        raise table.fault(f"bids need the columns {', '.join(names)}. {table.listing()}")
    if (column := table.find("format_version")) is not None and (table.numbers(column) > _VERSION).any():
        raise table.fault("was written by a later release. Upgrade tcl-aggregator.")
    time = columns["start"]
    baseline_kw, capacity_kw = (_power_kw(table, role, columns[role.name]) for role in BIDS[1:])
    # Bids on a typical year's weather have no year. 2000 has every date.
    dated = [re.sub(r"^(?=\d\d-\d\d[ T])", "2000-", cell) for cell in table.text(time).tolist()]
    date = table.find("date", "day") if table.kind(time) == "clock" else None
    times = [time] if date is None else [date, time]
    timeline = read_times(table.with_text(time, np.array(dated)), times, date_order)
    if len(timeline.rows) < len(table):
        row = np.setdiff1d(np.arange(len(table)), timeline.rows)[0]
        raise table.fault("the start is empty, or repeats another. Give each bid its own.", row)
    if len(short := np.flatnonzero(np.diff(timeline.seconds) % HOUR_S)):
        raise InputError(
            f"{table.place(timeline.rows[short[0] + 1])}: bids must start a whole number of hours apart. "
            "A bare number is a time in seconds."
        )
    return table, timeline, baseline_kw, capacity_kw


def _power_kw(table: Table, role: Role, column: int) -> Floats:
    table.used(column, role.name, "kW")
    table.check_unit(column, role.name)
    values = table.numbers(column)
    if len(bad := np.flatnonzero(~((values >= role.low) & (values < role.high)))):
        raise table.fault(f"{table.title(column)} must be a number of kW, from 0 up.", bad[0])
    return values


def _first_s(name: str, timeline: Timeline, lasts_s: float, start: Calendar, notes: list[str]) -> float:
    """Where the run begins in the bids: at the same moment, else the same date, else the same time of day."""
    if "elapsed" in (timeline.kind, start.kind):
        return 0.0
    into_s = np.arange(0, lasts_s, HOUR_S)
    seconds, clock_s = ((each[:, None] + into_s).ravel() for each in (timeline.seconds, timeline.clock_s))
    origin, first, matches = timeline.origin, start.at([0])[0], [np.zeros(len(seconds), dtype=bool)]
    if origin is not None and origin.tzinfo and start.utc_s is not None:
        matches.append((since_s := origin.timestamp() + seconds - start.utc_s) == 0)
        clock_s = start.at(since_s).tz_localize(None).as_unit("s").asi8  # the market's, not the file's
    times = Calendar("date").at(clock_s)
    same_time = clock_s % DAY_S == start.clock_s % DAY_S
    if origin is not None and start.kind != "clock":
        same_date = same_time & (times.month == first.month) & (times.day == first.day)
        matches += [same_date & (times.year == first.year), same_date]
    for match in [*matches, same_time]:
        if match.any():
            if match is same_time and len(matches) > 1:
                notes.append(
                    f"{name}: has no bid on the run's date, so those from "
                    f"{times[match][0]:%m-%d %H:%M} stand in."
                )
            return float(seconds[match.argmax()])
    raise InputError(
        f"{name}: no bid starts at {first:%H:%M}, when the run does. They start at {times[0]:%H:%M}. Set "
        "market.start and weather.start as they were for the bids."
    )
