"""What the time columns of a table say, row by row, before any sorting."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.durations import DAY_S, HOUR_S
from aggregator.io.tables.cells import Texts, filled_down, key, quoted
from aggregator.io.tables.columns import by_name
from aggregator.io.tables.roles import TIME_ZONE
from aggregator.io.tables.table import Table
from aggregator.io.tables.units import convert, unit_in
from aggregator.io.times.columns import parts_of
from aggregator.io.times.stamps import ZONE_HOURS, Stamps, civil_s, nominal_s, parse_stamps
from aggregator.io.times.wall_clock import undo_clock_changes, usual_step_s
from aggregator.io.times.zones import stated_offset_s

ORDER_CURE = "Give --date-order dmy or mdy (in a scenario, the key date_order)."

SPREADSHEET_1970 = 25569
"""The day number that spreadsheets give to 1 January 1970."""
_MATLAB_1970 = 719529
_USUAL_ORDERS = {"datetimebeginning": "mdy", "mtu": "dmy"}  # by the headers of PJM and ENTSO-E


@dataclass(frozen=True)
class RowTimes:
    """Each row's time as its clock showed it; NaN where it has none."""

    kind: Literal["date", "clock", "elapsed"]  # seconds since 1970, since midnight, or since some start
    clock_s: Floats
    offset_s: Floats | None = None  # NaN in a row that gives none
    swapped_s: float = 0.0  # where a file's one date reads both ways, how much later the other reading is
    notes: list[str] = field(default_factory=list)
    of_day_s: Floats | None = None  # as written beside the date, so up to 25 hours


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
        cause = f"{quoted(cells[bare[0]])} has no date, though other rows do"
        raise table.fault(f"{cause}. Write every time the same way.", bare[0])
    settled = _settle_order(table, column, stamps, date_order)
    return replace(settled, offset_s=offset_s, of_day_s=np.nan_to_num(stamps.clock_s))


def read_columns(table: Table, columns: list[int], date_order: str | None, unit: str | None) -> RowTimes:
    """One column, or those of the date and of the time of day. `unit` is that of bare numbers."""
    if len(columns) == 1:
        read = _read_column(table, columns[0], date_order, unit)
    else:
        read = _from_several(table, columns, date_order, unit)
    if read.kind != "date" or read.offset_s is not None:
        return read
    if (column := by_name(table, TIME_ZONE)) is not None:
        which, names = table.distinct(column)
        if all(key(name) in ZONE_HOURS for name in names):
            return replace(read, offset_s=HOUR_S * np.array([ZONE_HOURS[key(name)] for name in names])[which])
    if (offset_s := stated_offset_s(table, columns)) is None:
        return read
    if offset_s and undo_clock_changes(read.clock_s[~np.isnan(read.clock_s)]):
        return read  # Windows calls a zone by its winter offset all year
    return replace(read, offset_s=np.full(len(table), offset_s))


def _from_several(table: Table, columns: list[int], date_order: str | None, unit: str | None) -> RowTimes:
    parts = parts_of(table, [column for column in columns if table.kind(column) == "number"])
    dates = [parts[part] for part in ("year", "month", "day", "day_of_year") if part in parts]
    dates = dates or [next((column for column in columns if table.kind(column) != "clock"), columns[0])]
    clock = _time_of_day(table, [column for column in columns if column not in dates], parts, unit)
    date = None
    if clock and len(dates) > 1:
        date = _from_parts(table, parts, dates, clock.clock_s)
    elif clock and table.kind(dates[0]) == "date":
        cells = _on_every_row(table.text(dates[0]))
        stamps = parse_stamps(cells, lambda row: f"{table.place(row)}: {table.title(dates[0])}")
        date = _settle_order(table, dates[0], replace(stamps, clock_s=clock.clock_s), date_order)
    elif clock:
        date = _from_numbers(table, dates[0], None, whole_days=True)
        date = replace(date, clock_s=date.clock_s + clock.clock_s)
    if not clock or not date or date.kind != "date":
        raise table.fault(
            f"{' and '.join(map(table.title, columns))} are not a date and a time of "
            "day. Put both in one column, like 2024-01-31 09:00:00."
        )
    clock_s = np.where(np.isnan(clock.clock_s), np.nan, date.clock_s)
    return replace(date, clock_s=clock_s, offset_s=clock.offset_s, of_day_s=clock.clock_s)


def _time_of_day(
    table: Table, columns: list[int], parts: dict[str, int], unit: str | None
) -> RowTimes | None:
    """From a clock time, hours and minutes, a number such as 1230, a fraction of a day, or a count."""
    if "interval" in parts:
        clock_s = _ends_of_counted_s(table, parts)
    elif len(columns) != 1:
        values = np.array([table.numbers(column) for column in columns]).reshape(len(columns), len(table))
        clock_s = np.array([HOUR_S, 60.0, 1.0])[: len(columns)] @ values
    elif (clock := _read_column(table, columns[0], None, unit)).kind != "elapsed":
        return clock if clock.kind == "clock" else None
    else:
        values, unit = table.numbers(columns[0]), unit or unit_in(table.headers[columns[0]], "time")
        largest = np.nanmax(values, initial=0)
        unit = unit or ("h" if "hour" in parts or 23 <= largest <= 25 else None)
        packed = not ((values % 1 > 0) | (values % 100 >= 60)).any() and 1 < largest <= 2400
        if packed and largest > 25 and unit in (None, "h"):
            clock_s = values // 100 * HOUR_S + values % 100 * 60
        elif unit or largest <= 1:
            clock_s = convert(values, "time", unit) if unit else np.round(values * DAY_S)
        else:
            return None
    return None if ((clock_s < 0) | (clock_s > DAY_S + HOUR_S)).any() else RowTimes("clock", clock_s)


def _ends_of_counted_s(table: Table, parts: dict[str, int]) -> Floats:
    """Of intervals that are numbered through each hour, or through each day."""
    counts = table.numbers(parts["interval"])
    counts += np.nanmin(counts, initial=1) == 0
    in_a_day = (48, 96) if "settlement" in key(table.names[parts["interval"]]) else (24, 48, 96, 288)
    whole_s, usual = (HOUR_S, (2, 4, 6, 12)) if "hour" in parts else (DAY_S, in_a_day)
    hours = table.numbers(parts["hour"]) if "hour" in parts else np.zeros(1)
    hours -= np.nanmin(hours, initial=1) > 0
    most = np.nanmax(counts, initial=0)
    return HOUR_S * hours + counts * whole_s / min(usual, key=lambda each: abs(each - most))


def _on_every_row(dates: Texts) -> Texts:
    """A date may stand only on its day's first row, as merged cells leave it."""
    return dates if 2 * (dates != "").sum() > len(dates) else filled_down(dates)


def _from_parts(table: Table, parts: dict[str, int], dates: list[int], clock_s: Floats) -> RowTimes:
    """A month and a day, with or without a year; or a year and the day of it."""
    values = {part: table.numbers(column) for part, column in parts.items() if column in dates}
    rows = np.flatnonzero(~np.isnan(sum(values.values(), clock_s)))
    whole = {part: each[rows].clip(0, 9999).astype(np.int64) for part, each in values.items()}
    times_s, notes = np.full(len(table), np.nan), []
    if whole.keys() >= {"year", "day_of_year"}:
        days_s = civil_s(whole["year"], 1, 1) + (whole["day_of_year"] - 1) * DAY_S
        within = (whole["day_of_year"] > 0) & (days_s < civil_s(whole["year"] + 1, 1, 1))
        times_s[rows] = np.where(within, days_s + clock_s[rows], np.nan)
    elif whole.keys() >= {"year", "month", "day"}:
        times_s[rows] = civil_s(whole["year"], whole["month"], whole["day"]) + clock_s[rows]
    elif whole.keys() >= {"month", "day"} and len(rows):
        times_s[rows] = nominal_s(whole["month"], whole["day"], clock_s[rows])
        notes.append(f"{table.name}: the dates have no year, so the year that is shown means nothing.")
    if len(bad := rows[np.isnan(times_s[rows])]):
        cause = f"{', '.join(map(table.title, dates))} make no possible date"
        raise table.fault(f"{cause}. Correct them, with four digits in the year.", bad[0])
    return RowTimes("date", times_s, notes=notes)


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
        cure = "Correct it, or the date order (--date-order, or the key date_order)."
        raise table.fault(f"{quoted(table.text(column)[row])} is not a possible date{how}. {cure}", row)
    _check_year_last(table, column, stamps)
    are_alike = np.array_equal(times[possible[0]], times[possible[-1]], equal_nan=True)
    if are_alike or stamps.dotted.any():
        return RowTimes("date", times[possible[0]])
    row = int(np.flatnonzero(dated & (times["dmy"] != times["mdy"]))[0])
    example = quoted(table.text(column)[row])
    unbroken = [order for order in possible if _runs_on(np.sort(times[order][dated]))]
    for header, usual in _USUAL_ORDERS.items():
        if key(table.headers[column]).startswith(header) and usual in (unbroken or possible):
            return RowTimes("date", times[usual])
    if np.ptp(apart_s := (times["dmy"] - times["mdy"])[dated]) < 1:
        note = (
            f"{table.name}: {example} could be day or month first, and was read month first. "
            f"The times between rows are the same either way. {ORDER_CURE}"
        )
        return RowTimes("date", times["mdy"], swapped_s=round(apart_s[0]), notes=[note])
    for order in unbroken:
        first = "day" if order == "dmy" else "month"
        note = f"{table.name}: dates were read {first} first, as only then do the times run on."
        return RowTimes("date", times[order], notes=[note])
    raise table.fault(f"{example} could be day or month first. {ORDER_CURE}", row)


def _runs_on(times_s: Floats) -> bool:
    return bool(np.diff(times_s).max(initial=0) <= min(DAY_S / 2, max(3 * usual_step_s(times_s), 2 * HOUR_S)))


def _check_year_last(table: Table, column: int, stamps: Stamps) -> None:
    """24-01-15 followed by 24-01-16 is the next day, not the next year."""
    rows = np.flatnonzero(stamps.either_order)
    year, month, day = (np.diff(part[rows]) != 0 for part in (stamps.year, stamps.month, stamps.day))
    if year.sum() > 2 * (month | day).sum():
        cause = f"{quoted(table.text(column)[rows[0]])} seems to have the year first"
        raise table.fault(f"{cause}. Write years with four digits, like 2024-01-31.", rows[0])


def _from_numbers(table: Table, column: int, unit: str | None, whole_days: bool = False) -> RowTimes:
    """Bare numbers are seconds, unless their unit or their size and spacing say otherwise."""
    values = table.numbers(column)
    known = values[~np.isnan(values)]
    if not len(known):
        return RowTimes("elapsed", values)
    low, high = float(known.min()), float(known.max())
    if max(-low, high) > 1e19:
        raise table.fault(f"{table.title(column)} holds numbers too large for times.")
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
