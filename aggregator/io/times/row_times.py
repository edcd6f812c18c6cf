"""What the time columns of a table say, row by row, before any sorting."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError
from aggregator.io.tables.cells import Texts, key, quoted
from aggregator.io.tables.table import Table
from aggregator.io.tables.units import convert, unit_in
from aggregator.io.times.stamps import DAY_S, Stamps, civil_s, parse_stamps
from aggregator.io.times.wall_clock import HOUR_S, usual_step_s

ORDER_CURE = "Give --date-order dmy or mdy (in a scenario, the key date_order)."

SPREADSHEET_1970 = 25569
"""The day number that spreadsheets give to 1 January 1970."""
_MATLAB_1970 = 719529


@dataclass(frozen=True)
class RowTimes:
    """Each row's time as its clock showed it; NaN where it has none."""

    kind: Literal["date", "clock", "elapsed"]
    """Seconds since 1970, since midnight, or since a start that the file does not name."""
    clock_s: Floats
    offset_s: Floats | None = None
    swapped_s: float = 0.0
    """Where the one date in a file reads both ways: how much later the other reading is."""
    notes: list[str] = field(default_factory=list)


def _read_column(table: Table, column: int, date_order: str | None, unit: str | None = None) -> RowTimes:
    """One column of dates, clock times or numbers."""
    cells = table.text(column)
    if table.kind(column) == "number":
        return _from_numbers(table, column, unit)
    stamps = parse_stamps(cells, lambda row: f"{table.place(row)}: {table.title(column)}")
    dated = stamps.year > 0
    offset_s = None if np.isnan(stamps.offset_s).all() else stamps.offset_s
    if not dated.any():
        return RowTimes("clock", stamps.clock_s, None if offset_s is None else np.nan_to_num(offset_s))
    if len(bare := np.flatnonzero(~dated & ~np.isnan(stamps.clock_s))):
        raise InputError(
            f"{table.place(bare[0])}: {quoted(cells[bare[0]])} has no date, though other rows do. "
            "Write every time the same way."
        )
    if offset_s is not None and len(bare := np.flatnonzero(dated & np.isnan(offset_s))):
        raise InputError(
            f"{table.place(bare[0])}: {quoted(cells[bare[0]])} has no time zone, though other "
            "rows do. Write every time the same way."
        )
    return replace(_settle_order(table, column, stamps, date_order), offset_s=offset_s)


def read_columns(table: Table, columns: list[int], date_order: str | None, unit: str | None) -> RowTimes:
    """One column, a date and a time of day, or the parts of both. `unit` is that of bare numbers."""
    if len(columns) > 2:
        return _from_parts(table, columns)
    if len(columns) == 1:
        return _read_column(table, columns[0], date_order, unit)
    dates, clocks = columns[:: -1 if table.kind(columns[0]) == "clock" else 1]
    clock = _read_column(table, clocks, None, unit)
    clock_s, latest_s = clock.clock_s, np.nanmax(clock.clock_s, initial=0)
    if clock.kind == "elapsed" and latest_s <= 1:
        clock_s = np.round(clock_s * DAY_S)  # a spreadsheet's fractions of a day
    has_unit = unit or unit_in(table.headers[clocks], "time")
    is_clock = clock.kind == "clock" or latest_s <= (DAY_S if has_unit else 1)
    if is_clock and table.kind(dates) == "date":
        stamps = parse_stamps(
            _filled_down(table.text(dates)), lambda row: f"{table.place(row)}: {table.title(dates)}"
        )
        date = _settle_order(table, dates, replace(stamps, clock_s=clock_s), date_order)
        return replace(
            date, clock_s=np.where(np.isnan(clock_s), np.nan, date.clock_s), offset_s=clock.offset_s
        )
    if is_clock and (date := _from_numbers(table, dates, None, whole_days=True)).kind == "date":
        return replace(date, clock_s=date.clock_s + clock_s)
    raise InputError(
        f"{table.name}: {' and '.join(map(table.title, columns))} are not a date and a time of "
        "day. Put both in one column, like 2024-01-31 09:00:00."
    )


def _filled_down(dates: Texts) -> Texts:
    """A date may stand only on its day's first row, as merged cells leave it."""
    written = dates != ""
    if 2 * written.sum() > len(dates):
        return dates
    return dates[np.maximum.accumulate(written * np.arange(len(dates)))]


def _from_parts(table: Table, columns: list[int]) -> RowTimes:
    """The year, month and day, and then as many of the hour, minute and second as there are."""
    parts = np.array([table.numbers(column) for column in columns])
    dates_s = civil_s(*np.nan_to_num(parts[:3]).clip(0, 9999).astype(np.int64))
    if len(bad := np.flatnonzero(np.isnan(dates_s) & ~np.isnan(parts[:3]).any(axis=0))):
        raise InputError(
            f"{table.place(bad[0])}: {', '.join(map(table.title, columns[:3]))} make no possible date. "
            "Correct them, with four digits in the year."
        )
    clock_s = np.array([HOUR_S, 60.0, 1.0])[: len(parts) - 3] @ parts[3:]
    return RowTimes("date", dates_s + np.where(np.abs(clock_s) < 2 * DAY_S, clock_s, np.nan))


def _settle_order(table: Table, column: int, stamps: Stamps, date_order: str | None) -> RowTimes:
    """Day or month first: as told, else the only order that is possible or runs on unbroken."""
    dated, clock_s = stamps.year > 0, np.nan_to_num(stamps.clock_s)
    orders = [date_order] if date_order else ["dmy", "mdy"] if stamps.either_order.any() else ["mdy"]
    times = {order: stamps.dates_s(order == "dmy") + clock_s for order in orders}
    faults = {order: np.flatnonzero(dated & np.isnan(times[order])) for order in orders}
    possible = [order for order in orders if not len(faults[order])]
    if not possible:
        row = max(int(rows[0]) for rows in faults.values())
        how = f" in the order {date_order}" if date_order else ", read like the rows above it"
        raise InputError(
            f"{table.place(row)}: {quoted(table.text(column)[row])} is not a possible date{how}. "
            "Correct it, or the date order (--date-order, or the key date_order)."
        )
    _check_year_last(table, column, stamps)
    if (
        len(possible) == 1
        or stamps.dotted.any()
        or np.array_equal(times["dmy"], times["mdy"], equal_nan=True)
    ):
        return RowTimes("date", times[possible[0]])
    row = int(np.flatnonzero(dated & (times["dmy"] != times["mdy"]))[0])
    example = quoted(table.text(column)[row])
    apart_s = (times["dmy"] - times["mdy"])[dated]
    if np.ptp(apart_s) < 1:
        note = (
            f"{table.name}: {example} could be day or month first, and was read month first. "
            f"The times between rows are the same either way. {ORDER_CURE}"
        )
        return RowTimes("date", times["mdy"], swapped_s=round(apart_s[0]), notes=[note])
    for order in possible:
        ordered = np.sort(times[order][dated])
        if np.diff(ordered).max() <= min(DAY_S / 2, max(3 * usual_step_s(ordered), 2 * HOUR_S)):
            first = "day" if order == "dmy" else "month"
            note = f"{table.name}: dates were read {first} first, as only then do the times run on."
            return RowTimes("date", times[order], notes=[note])
    raise InputError(f"{table.place(row)}: {example} could be day or month first. {ORDER_CURE}")


def _check_year_last(table: Table, column: int, stamps: Stamps) -> None:
    """24-01-15 followed by 24-01-16 is the next day, not the next year."""
    rows = np.flatnonzero(stamps.either_order)
    year, month, day = (np.diff(part[rows]) != 0 for part in (stamps.year, stamps.month, stamps.day))
    if year.sum() > 2 * (month | day).sum():
        raise InputError(
            f"{table.place(rows[0])}: {quoted(table.text(column)[rows[0]])} seems to have the year first. "
            "Write years with four digits, like 2024-01-31."
        )


def _from_numbers(table: Table, column: int, unit: str | None, whole_days: bool = False) -> RowTimes:
    """Bare numbers are seconds, unless their unit or their size and spacing say otherwise."""
    values = table.numbers(column)
    known = values[~np.isnan(values)]
    if not len(known):
        return RowTimes("elapsed", values)
    low, high = float(known.min()), float(known.max())
    if max(-low, high) > 1e19:
        raise InputError(f"{table.name}: {table.title(column)} holds numbers too large for times.")
    if (packed := _packed_dates(values, low, high)) is not None:
        return RowTimes("date", packed)
    for per_second in (1.0, 1e3, 1e6, 1e9):
        if low >= 3e8 * per_second and high < 7e9 * per_second:
            return RowTimes("date", values / per_second, np.zeros(len(values)))
    unit = unit or unit_in(table.headers[column], "time")
    days = _from_days(table, column, values, unit, whole_days or "date" in key(table.headers[column]))
    return days or RowTimes("elapsed", convert(values, "time", unit))


def _from_days(table: Table, column: int, values: Floats, unit: str | None, is_date: bool) -> RowTimes | None:
    """Day numbers or fractions of a day, if that is what these are."""
    known = values[~np.isnan(values)]
    low, high, step = float(known.min()), float(known.max()), usual_step_s(known)
    # Days that step by seconds or minutes have endless decimals, and seconds have few.
    endless = step < 1 and np.abs(known * 100 - np.round(known * 100)).max() > 1e-4
    in_days = is_date or (endless and (step > 0.01 or not _is_round(known)))
    for program, epoch in (("spreadsheet", SPREADSHEET_1970), ("MATLAB", _MATLAB_1970)):
        if unit in (None, "d") and in_days and epoch <= low <= high < epoch + 55000:
            note = f"{table.name}: {table.title(column)} was read as {program} day numbers."
            return RowTimes("date", _days_s(values - epoch, step), notes=[note])
    if unit is None and low >= 0 and high <= 1 and endless and not _is_round(known):
        note = f"{table.name}: {table.title(column)} was read as fractions of a day."
        return RowTimes("clock", _days_s(values, step), notes=[note])
    return None


def _is_round(values: Floats) -> bool:
    return bool(np.abs(values * 1000 - np.round(values * 1000)).max() < 1e-5)


def _days_s(days: Floats, step_days: float) -> Floats:
    """Seconds, without the rounding error that a day number carries."""
    return np.round(days * DAY_S, 0 if step_days * DAY_S > 0.8 or not step_days else 2)


def _packed_dates(values: Floats, low: float, high: float) -> Floats | None:
    """Numbers such as 202401310900, if every one is a date."""
    digits = next((n for n in (8, 10, 12, 14) if 19 <= low / 10 ** (n - 2) <= high / 10 ** (n - 2) < 21), 0)
    if not digits or np.nanmax(values % 1) > 0:
        return None
    date, clock = np.divmod(np.nan_to_num(values).astype(np.int64) * 10 ** (14 - digits), 10**6)
    hour, minute, second = clock // 10**4, clock // 100 % 100, clock % 100
    times_s = civil_s(date // 10**4, date // 100 % 100, date % 100) + hour * HOUR_S + minute * 60 + second
    valid = ~np.isnan(times_s) & (hour <= 24) & (minute < 60) & (second < 60)
    return times_s if (valid | np.isnan(values)).all() else None
