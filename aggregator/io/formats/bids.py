"""Bids: a row for each hour or block, with its start, its baseline and its capacity."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats
from aggregator.core.calendar import Calendar
from aggregator.core.durations import DAY_S, HOUR_S
from aggregator.core.errors import InputError, counted
from aggregator.io.tables.columns import in_range, named_columns
from aggregator.io.tables.reader import read_table
from aggregator.io.tables.roles import BID_DETAILS, BIDS, Role
from aggregator.io.tables.table import Table
from aggregator.io.times.timeline import Timeline, read_times
from aggregator.io.times.wall_clock import wall_to_utc
from aggregator.markets.bids import Bids

_VERSION = 2  # 1 had whole hours, with one capacity for both directions
_SHORTEST_S = 300


def bids_table(blocks: Sequence[Mapping[str, Any]], product: str) -> pd.DataFrame:
    return pd.DataFrame(blocks).assign(product=product, format_version=_VERSION)


def read_bids(
    path: str, product: str, block_h: float, zone: Any, date_order: str | None, notes: list[str]
) -> tuple[Bids, Timeline]:
    """Counted from the first of them. Times with no zone of their own are in this `zone`, if there is one."""
    table = read_table(path, expect=(names := [role.name for role in BIDS]))
    if len(columns := named_columns(table, BIDS)) < len(BIDS):
        raise table.fault(f"bids need the columns {', '.join(names)}. {table.listing()}")
    if (column := table.find("format_version")) is not None and (table.numbers(column) > _VERSION).any():
        raise table.fault("was written by a later release. Upgrade tcl-aggregator.")
    if (column := table.find("product")) is not None and (made := table.text(column)[0].lower()) != product:
        notes.append(f"{table.name}: these bids were made for {made[:40]}, but market.product is {product}.")
    baseline_kw, capacity_kw = (_power_kw(table, role, columns[role.name]) for role in BIDS[1:])
    zone = zone if isinstance(zone, ZoneInfo) else None
    timeline = _starts(table, columns["start"], date_order, zone)
    usual: dict[str, Any] = {"shed_kw": capacity_kw, "add_kw": capacity_kw, "steered": 0.0}
    found = {"baseline_kw": baseline_kw, "start_s": 0 * baseline_kw}
    details = named_columns(table, BID_DETAILS)
    for role in BID_DETAILS:
        given = in_range(table, role, details[role.name]) if role.name in details else np.nan * baseline_kw
        found[role.name] = np.where(np.isnan(given), usual.get(role.name, np.nan), given)
    found["steered"] = found["steered"] + capacity_kw
    for name in ("shed_kw", "add_kw"):  # so that a capacity that was cut by hand counts
        found[name] = np.minimum(found[name], capacity_kw)
    bids = Bids.from_columns(found).take(timeline.rows)
    if len(odd := np.flatnonzero(bids.capacity_kw < (1 - 1e-3) * capacity_kw[timeline.rows])):
        cure = "Raise one of them, or delete both columns for a bid that goes both ways."
        raise table.fault(f"capacity_kw is above both shed_kw and add_kw. {cure}", timeline.rows[odd[0]])
    lasts_s = np.where(np.isnan(bids.duration_s), _lengths_s(timeline, block_h, zone), bids.duration_s)
    lasts_s = np.minimum(lasts_s, np.diff(timeline.seconds, append=np.inf))
    notes += table.notes + timeline.notes
    return replace(bids, start_s=timeline.seconds, duration_s=lasts_s), timeline


def shortest_s(bids: Bids) -> float:
    """The longest time that divides an hour, and at whose multiples alone these bids change."""
    return float(np.gcd.reduce(np.append(np.round(bids.start_s - bids.start_s[0]), HOUR_S).astype(int)))


def for_run(
    name: str, bids: Bids, timeline: Timeline, start: Calendar, edges_s: Floats, notes: list[str]
) -> Bids:
    """A row for each of a run's periods, counted from its `start`."""
    bids = bids.moved(-_first_s(name, timeline, bids.duration_s, start, notes))
    found = bids.at(edges_s[:-1])
    if len(lacking := edges_s[:-1][np.isnan(found.start_s)]):
        raise InputError(
            f"{name}: has no bid for hour {lacking[0] // HOUR_S + 1:.0f} of the run's "
            f"{np.ceil(edges_s[-1] / HOUR_S):.0f}. Set duration_s to {lacking[0]:.0f}, or add the row, with "
            "a capacity_kw of 0 if nothing is bid."
        )
    if beyond := int((bids.start_s >= edges_s[-1]).sum()):
        notes.append(f"{name}: left out {counted(beyond, 'bid')} beyond duration_s.")
    return replace(found, start_s=edges_s[:-1], duration_s=np.diff(edges_s))


def _starts(table: Table, time: int, date_order: str | None, zone: ZoneInfo | None) -> Timeline:
    # Bids on a typical year's weather have no year. 2000 has every date.
    cells = table.text(time).tolist()
    dated = [re.sub(r"^(?=\d\d-\d\d[ T])", "2000-", cell) for cell in cells]
    date = table.find("date", "day") if table.kind(time) == "clock" else None
    times = [time] if date is None else [date, time]
    timezone = zone.key if zone and dated == cells else None
    timeline = read_times(table.with_text(time, np.array(dated)), times, date_order, timezone)
    if len(timeline.rows) < len(table):
        row = np.setdiff1d(np.arange(len(table)), timeline.rows)[0]
        raise table.fault("the start is empty, or repeats another. Give each bid its own.", row)
    if len(short := np.flatnonzero(np.diff(timeline.seconds) % _SHORTEST_S)):
        cause = "bids must start a whole number of hours apart, or of five minutes"
        raise table.fault(f"{cause}. A bare number is a time in seconds.", timeline.rows[short[0] + 1])
    return timeline


def _lengths_s(timeline: Timeline, block_h: float, zone: ZoneInfo | None) -> Floats | float:
    """A row lasts an hour, or less if rows are closer, or a block if all are a longer block apart."""
    gaps_s = np.diff(timeline.seconds)
    if block_h <= 1 or (gaps_s < max(block_h - 1, 1.5) * HOUR_S).any():
        return float(gaps_s.min(initial=HOUR_S))
    if not zone or timeline.origin is None or not timeline.origin.tzinfo:
        return block_h * HOUR_S
    ends_s = wall_to_utc(timeline.clock_s + block_h * HOUR_S, zone)
    return np.nan_to_num(ends_s - timeline.utc_s, nan=block_h * HOUR_S)


def _power_kw(table: Table, role: Role, column: int) -> Floats:
    table.used(column, role.name, "kW")
    table.check_unit(column, role.name)
    values = table.numbers(column)
    if len(bad := np.flatnonzero(~((values >= role.low) & (values < role.high)))):
        raise table.fault(f"{table.title(column)} must be a number of kW, from 0 up.", bad[0])
    return values


def _first_s(name: str, timeline: Timeline, lasts_s: Floats, start: Calendar, notes: list[str]) -> float:
    """Where the run begins in the bids: at the same moment, else the same date, else the same time of day."""
    if "elapsed" in (timeline.kind, start.kind):
        return 0.0
    into_s = np.arange(0, lasts_s.max(), HOUR_S / 2)
    within = into_s < lasts_s[:, None]
    seconds, clock_s = ((each[:, None] + into_s)[within] for each in (timeline.seconds, timeline.clock_s))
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
                since = f"{times[match][0]:%m-%d %H:%M}"
                notes.append(f"{name}: has no bid on the run's date, so those from {since} stand in.")
            return float(seconds[match.argmax()])
    raise InputError(
        f"{name}: no bid starts at {first:%H:%M}, when the run does. They start at {times[0]:%H:%M}. Set "
        "market.start and weather.start as they were for the bids."
    )
