"""The span of time that each row of a table stands for, as a price does for its hour."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.core.durations import DAY_S, HOUR_S
from aggregator.core.errors import InputError, counted
from aggregator.io.tables.cells import key
from aggregator.io.tables.columns import named_columns
from aggregator.io.tables.roles import TIME_ZONE
from aggregator.io.tables.table import Table
from aggregator.io.times.columns import Mark, chosen_time_columns, find_time_columns, mark_of, moving_columns
from aggregator.io.times.timeline import Timeline, read_times
from aggregator.io.times.wall_clock import usual_step_s, wall_to_utc
from aggregator.io.times.zones import stated_offset_s, zone_words

_OF_THE_FILE = re.compile("(?i)publi|updat|creat|modif")
_WITH_OFFSET = re.compile(r"(?i):\d\d ?(z|utc|[-+]\d\d:?\d\d)$")
_BLOCK_S = 4 * HOUR_S


@dataclass(frozen=True, kw_only=True)
class ClockKeys:
    """What a user says of a file's times. `prefix` begins the names of that file's keys."""

    zone: ZoneInfo
    zone_given: bool = False
    date_order: str | None = None
    time_column: str | None = None
    time_marks: Mark | None = None
    prefix: str = "market."


def _states_a_zone(table: Table, columns: list[int]) -> bool:
    in_cells = bool(_WITH_OFFSET.search(table.text(columns[-1])[0]))
    return in_cells or stated_offset_s(table, columns) is not None


def time_choices(table: Table, keys: ClockKeys) -> list[list[int]]:
    """The columns that could give the times: the user's first, then those that state the most."""

    def doubts(columns: list[int]) -> tuple[bool, int]:
        return not _states_a_zone(table, columns), ("start", "end", None).index(mark_of(table, columns))

    found = [[c] for c in moving_columns(table) if not _OF_THE_FILE.search(table.headers[c])]
    found = sorted(filter(None, found or [find_time_columns(table)]), key=doubts)
    first = [chosen_time_columns(table, keys.time_column)[0]] if keys.time_column else found[:1]
    if not first:
        raise table.fault(
            f"found no column of times. {table.listing()} Name it in {keys.prefix}time_column, "
            "as DATE+HOUR if there are two."
        )
    return first + [columns for columns in found if columns not in first]


def read_intervals(
    table: Table, choices: list[list[int]], keys: ClockKeys
) -> tuple[Timeline, Floats, Floats]:
    """The rows, and their begins and ends in UTC. The first choice decides, and the others are checked."""
    columns, timeline = choices[0], _timeline(table, choices[0], keys)
    times_s, step_s = timeline.utc_s, usual_step_s(timeline.seconds)
    # A column called start is in this product's own layout, whose clock is the market's.
    is_known = keys.zone_given or key(table.names[columns[0]]) == "start" or zone_words(table, columns)
    if not (is_known or _states_a_zone(table, columns)):
        table.note(f"its times were read on the clock of {keys.zone.key}. For another, set market.timezone.")
    others = [*_other_times(table, choices, timeline.rows, keys)]
    mark = keys.time_marks or mark_of(table, columns)
    for _, other_mark, other_s in others:
        if other_mark and not mark and abs(apart_s := np.nanmedian(other_s - times_s)) in (0, step_s):
            mark = other_mark if not apart_s else "start" if apart_s > 0 else "end"
    mark = mark or _likely_mark(table, columns, timeline, keys.prefix)
    onwards = 1 if mark == "start" else -1
    far_s = _usual_far_ends_s(timeline, onwards, keys.zone)
    for _, other_mark, other_s in others:
        lasts_s = onwards * (other_s - times_s)
        if other_mark not in (None, mark) and 0 < np.nanmedian(lasts_s) <= (step_s or DAY_S + HOUR_S):
            far_s = np.where(lasts_s > 0, other_s, far_s)
    if mark == "start":
        far_s = np.fmin(far_s, np.r_[times_s[1:], np.inf])
    else:
        far_s = np.fmax(far_s, np.r_[-np.inf, times_s[:-1]])
    for title, other_mark, other_s in others:
        expected = [times_s] if other_mark == mark else [times_s, far_s]
        if len(odd := min((timeline.rows[np.abs(other_s - each) > 1] for each in expected), key=len)):
            table.note(
                f"on the clock of {keys.zone.key}, {title} disagrees with {table.title(columns[0])} in "
                f"{counted(len(odd), 'row')}, first on line {table.lines[odd[0]]}, and was not used. Set "
                "market.timezone to the file's zone, or name the column to trust in "
                f"{keys.prefix}time_column."
            )
    return timeline, np.minimum(times_s, far_s), np.maximum(times_s, far_s)


def _timeline(table: Table, columns: list[int], keys: ClockKeys) -> Timeline:
    # With the times alone, since the caller judges rows that repeat one.
    bare = table.with_columns([*columns, *named_columns(table, [TIME_ZONE]).values()])
    timeline = read_times(bare, [*range(len(columns))], keys.date_order, keys.zone.key)
    if timeline.origin is None:
        raise table.fault(
            f"{table.title(columns[0])} has no dates. Write times like 2024-07-19 12:00, or "
            f"name other columns in {keys.prefix}time_column, as DATE+HOUR."
        )
    return timeline


def _other_times(
    table: Table, choices: list[list[int]], rows: Ints, keys: ClockKeys
) -> Iterator[tuple[str, Mark | None, Floats]]:
    """Their titles, marks and times in these rows. A cell may have two times, as 09:00 - 09:15 does."""
    sources = [(table, columns, mark_of(table, columns)) for columns in choices[1:]]
    if " - " in (cells := table.text(last := choices[0][-1]))[0]:
        ends = np.array([cell.partition(" - ")[2] for cell in cells.tolist()])
        sources.append((table.with_text(last, ends), choices[0], "end"))
    for source, columns, mark in sources:
        with suppress(InputError):  # what cannot be read as times is no second opinion
            timeline, times_s = _timeline(source, columns, keys), np.full(len(table), np.nan)
            times_s[timeline.rows] = timeline.utc_s
            if np.isfinite(times_s[rows]).mean() > 0.5:
                yield table.title(columns[-1]), mark, times_s[rows]


def _likely_mark(table: Table, columns: list[int], timeline: Timeline, prefix: str) -> Mark:
    """Ends run from one step after a midnight. Of hours that is no sign, since a zone shifts them so."""
    step_s, (first_s, last_s) = usual_step_s(timeline.seconds), timeline.clock_s[[0, -1]] % DAY_S
    ends = timeline.closes_days or (first_s == step_s < HOUR_S and step_s > 0 and last_s != DAY_S - step_s)
    table.note(
        f"it does not say whether {table.title(columns[-1])} is the start or the end of each interval, and "
        f"the {'end' if ends else 'start'} was assumed. If that is wrong, set "
        f"{prefix}time_marks={'start' if ends else 'end'}."
    )
    return "end" if ends else "start"


def _usual_far_ends_s(timeline: Timeline, onwards: int, zone: ZoneInfo) -> Floats:
    """At most an hour away, unless the rows are a market's blocks. So missing hours are never a long step."""
    step_s, waits_s = usual_step_s(timeline.seconds) or HOUR_S, np.diff(timeline.seconds)
    if step_s > HOUR_S and not (timeline.clock_s % _BLOCK_S).any():
        return wall_to_utc(timeline.clock_s + onwards * _BLOCK_S, zone)
    lasts_s = np.full(len(timeline.seconds), min(step_s, HOUR_S))
    # A market may go from hours to quarters within a file. Two equal waits in a row show a row's own step.
    for row in np.flatnonzero((waits_s[1:] == waits_s[:-1]) & (waits_s[1:] <= HOUR_S)).tolist():
        lasts_s[row + (onwards < 0 < row) : row + 3] = waits_s[row]
    return timeline.utc_s + onwards * lasts_s
