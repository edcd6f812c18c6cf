"""Regulation signals from files: PJM's sheets with a column a day, or a time and a value or a frequency."""

import re
from collections.abc import Callable

import numpy as np
from pydantic import Field

from aggregator.core.arrays import Floats, Ints
from aggregator.core.durations import DAY_S
from aggregator.core.errors import InputError, counted
from aggregator.io.tables.cells import TEXT, is_day_number, kind_of, quoted
from aggregator.io.tables.columns import needed_column
from aggregator.io.tables.roles import FREQUENCY, SIGNAL
from aggregator.io.tables.table import Table
from aggregator.io.times.row_times import ORDER_CURE, SPREADSHEET_1970
from aggregator.io.times.sampling import Sampled, Series
from aggregator.io.times.stamps import parse_stamps
from aggregator.io.times.timed_table import SeriesFile, open_series
from aggregator.io.times.timeline import Timeline
from aggregator.io.times.wall_clock import usual_step_s

_ROUNDING = 1e-3  # how far past ±1 a value may lie and be clipped
_LEAST_GAP_S = 60.0
_STILL = 0.03  # a range that is suspect in a file of so many samples, or in a run so long
_FEWEST_STILL, _LONG_STILL_S = 20, 900.0
_DEVIATION = re.compile("dev|delta|abweich|[eé]cart|mhz|δ|^df")
_A_UNIT = re.compile(r"%|percent|pct|(?<![a-z/])[km]w\b(?!/)")
_NOMINAL_HZ, _FURTHEST_HZ = 50.0, 2.5  # beyond that a grid has collapsed, or a logger has failed


class SignalFile(SeriesFile):
    """Where a regulation signal is, and how to read it."""

    file: str | None = Field(
        None,
        description="A CSV or .xlsx file: time and value, or a column a day. Default: a synthetic signal.",
    )
    start: str | None = Field(
        None,
        description='Where the run begins, like "09:00" or "2017-08-02 18:00". Default: the first sample.',
    )
    scale: float | None = Field(
        None,
        ge=1e-9,
        description="The value that stands for a signal of 1: 100 for percent, or the MW assigned.",
    )
    sample_s: float | None = Field(
        None, ge=1e-3, le=DAY_S, description="The time between rows, for a file that has no times."
    )
    max_gap_s: float | None = Field(
        None,
        ge=0,
        description="The longest gap to bridge. Default: 60, or three of the file's steps if that is longer.",
    )
    interpolate: bool = Field(
        False, description="Draw straight lines between samples, instead of holding each until the next."
    )


def read_signal(
    settings: SignalFile, step_s: float, steps: int, most: int = 0, full_at_hz: float | None = None
) -> Sampled:
    """The signal at `start + k * step_s`: the latest sample at or before that time.

    It goes on past `steps`, up to `most`, while the file does. `full_at_hz` is as in `Product`.
    """
    series, notes = signal_series(settings, full_at_hz)
    start_s = series.locate(settings.start, settings.date_order)
    if most > steps:
        left_s = series.lasts_until_s(start_s, settings.max_gap_s, _LEAST_GAP_S) - start_s
        steps = int(np.clip(left_s // step_s + 1, steps, most))
    times_s = start_s + step_s * np.arange(steps)
    values, gaps = series.sample(times_s, settings.max_gap_s, _LEAST_GAP_S, settings.interpolate)
    if (own_step_s := usual_step_s(series.seconds)) > 1.01 * step_s and not settings.interpolate:
        notes.append(
            f"{series.name}: samples are {own_step_s:g} s apart, more than the step, and each is held until "
            "the next. signal.interpolate draws straight lines instead. If they are closer, the times were "
            "misread: 00:02 is two minutes, and a bare number is seconds unless the header names a unit."
        )
    if np.ptp(values) < _STILL < np.ptp(series.values) and steps * step_s >= _LONG_STILL_S:
        notes.append(
            f"{series.name}: the signal hardly moves in this run: it stays from {values.min():.3g} to "
            f"{values.max():.3g}. Check the file there, or choose another signal.start."
        )
    # A date that reads both ways is best shown as the user gave it.
    since = settings.start if series.swapped_s and settings.start else series.show(start_s)
    return Sampled(values, f"{series.name} from {since}", notes + gaps, series.calendar_from(start_s))


def signal_series(settings: SignalFile, full_at_hz: float | None) -> tuple[Series, list[str]]:
    """The whole file as a signal from -1 to 1, and what a user should know about it."""
    source = open_series(settings, "signal")
    table = source.table
    if settings.sample_s:
        timeline = _evenly(np.arange(len(table)), settings.sample_s)
    else:
        timeline = source.timeline(", or give the time between rows as signal.sample_s")

    def read(column: int) -> Floats:
        if full_at_hz:
            return np.clip(-_deviation_hz(table, column, timeline.rows) / full_at_hz, -1.0, 1.0)
        return _values(table, column, timeline.rows, settings)

    if full_at_hz and settings.scale:
        raise table.fault("this product reads a frequency, which has no scale. Remove signal.scale.")
    days = [c for c in source.others() if _names_a_day(table.headers[c])]
    if days and settings.column is None:
        series = _day_by_day(table, timeline, days, read, settings.date_order)
    else:
        role = FREQUENCY if full_at_hz else SIGNAL
        column = needed_column(table, role, settings.column, source.value_columns(), "in signal.column").index
        timeline = timeline.of_column(table, column)
        if settings.sample_s:
            timeline = _evenly(timeline.rows, settings.sample_s)
        series = Series.of(table.name, "signal", timeline, read(column))
    if np.ptp(series.values) <= _STILL and len(series.values) >= _FEWEST_STILL:
        table.note(
            f"the signal hardly moves: it stays from {series.values.min():.3g} to "
            f"{series.values.max():.3g}, where a regulation signal swings between -1 and 1. Check "
            f"signal.column{' and signal.scale' * (not full_at_hz)}."
        )
    return series, table.notes + timeline.notes + series.notes


def _evenly(rows: Ints, sample_s: float) -> Timeline:
    seconds = np.arange(len(rows)) * sample_s
    return Timeline(seconds, rows, None, [], "elapsed", seconds)


def _values(table: Table, column: int, rows: Ints, settings: SignalFile) -> Floats:
    """A whole column is checked, since an hour of a signal in MW may stay within ±1 by chance."""
    raw = table.numbers(column)[rows]
    scale = settings.scale or 1.0
    outside = np.abs(raw) > scale * (1 + _ROUNDING)
    _refuse_a_frequency(table, column, raw, settings.scale)
    if outside.any():
        row = int(outside.argmax())
        one_sided = np.nanmin(raw) > 0 or np.nanmax(raw) < 0
        hint = "It never changes sign, so it may be a set-point: if so, subtract its baseline first. "
        raise InputError(
            f"{table.place(rows[row])}: the signal is {raw[row]:g}, outside {-scale:g} to {scale:g}, and "
            f"{table.title(column)} runs from {np.nanmin(raw):g} to {np.nanmax(raw):g}. "
            f"{hint if one_sided else ''}If it is in percent or MW, set signal.scale to the value that "
            "stands for 1, such as 100."
        )
    table.used(column, "signal", f"1/{scale:g}" if settings.scale else None)
    if settings.scale is None and _A_UNIT.search(table.headers[column].lower()):
        table.note(
            f"{table.title(column)} names a unit, but lies within -1 to 1 and was taken "
            "as it is. If that is wrong, set signal.scale."
        )
    return np.clip(raw / scale, -1.0, 1.0)


def _refuse_a_frequency(table: Table, column: int, raw: Floats, scale: float | None) -> None:
    """No scale makes a signal of one: the fleet would take more power as the frequency fell."""
    shares = {hz: np.mean((np.abs(raw - hz) < 0.5) | (np.abs(raw / 1e3 - hz) < 0.5)) for hz in (50, 60)}
    by_value = max(shares.values()) > 0.5 and (len(np.unique(raw)) > 2 or not scale)
    if by_value or re.search(r"(?i)(?<![a-z])m?hz(?![a-z])", table.headers[column]):
        cure = (
            "No product reads one of 60 Hz: give the signal that follows from it, from -1 to 1."
            if shares[60] > 0.5
            else "Set market.product=fcr, with no signal.scale."
        )
        raise table.fault(
            f"{table.title(column)} looks like a grid's frequency, and not a regulation signal. {cure}"
        )


def _deviation_hz(table: Table, column: int, rows: Ints) -> Floats:
    """From a frequency in Hz or mHz, or from its deviation if the header says that it is one."""
    cells = table.text(column)
    if all(re.fullmatch(r"([45]\d,\d{3})?", cell) for cell in np.unique(cells).tolist()):
        table = table.with_text(column, np.strings.replace(cells, ",", ""))  # 50,010 is the same in Hz or mHz
    raw, title, header = table.numbers(column)[rows], table.title(column), table.headers[column].lower()
    usual = float(np.median(sizes)) if len(sizes := np.abs(raw[np.abs(raw) > 0])) else 0.0
    per_hz = 1e3 if "mhz" in header or abs(usual / 1e3 - _NOMINAL_HZ) < _FURTHEST_HZ else 1.0
    if abs(usual / per_hz - _NOMINAL_HZ) < _FURTHEST_HZ:
        deviation_hz = raw / per_hz - _NOMINAL_HZ
    elif _DEVIATION.search(header) and usual / per_hz < 0.2:
        deviation_hz = raw / per_hz
        table.note(f"{title} was read as the frequency less 50 Hz, in {'m' * (per_hz > 1)}Hz.")
    else:
        raise table.fault(
            f"{title} lies around {usual:g}, but this product needs a frequency near 50 Hz. "
            "If it is the frequency less 50 Hz, name the column deviation_hz or deviation_mhz. If it is a "
            "regulation signal, choose another market.product."
        )
    table.used(column, "frequency", "mHz" if per_hz > 1 else "Hz", "hz" in header)
    if (wild := np.abs(deviation_hz) > _FURTHEST_HZ).any():
        table.note(
            f"left out {counted(wild.sum(), 'reading')} of an impossible frequency. The "
            f"first is on line {table.lines[rows[wild.argmax()]]}."
        )
    return np.where(wild, np.nan, deviation_hz)


def _names_a_day(header: str) -> bool:
    return kind_of(header) == "date" or is_day_number(header)


def _day_by_day(
    table: Table,
    timeline: Timeline,
    columns: list[int],
    read: Callable[[int], Floats],
    date_order: str | None,
) -> Series:
    """Join a sheet's columns end to end. A day's own first row wins over the day before's last."""
    midnights_s, swapped_s = _days(table, columns, date_order)
    order = np.argsort(midnights_s)
    if len(twice := np.flatnonzero(np.diff(midnights_s[order]) == 0)):
        raise table.fault(
            f"two columns are dated {table.title(columns[order[twice[0]]])}. Remove one, "
            "or give its position in signal.column."
        )
    of_day_s = timeline.clock_s - timeline.clock_s[0] // DAY_S * DAY_S
    # Latest day first, because np.unique keeps the first of equal times.
    clock_s = (midnights_s[order[::-1], None] + of_day_s).ravel()
    values = np.concatenate([read(columns[day]) for day in order[::-1]])
    filled_first = np.argsort(np.isnan(values), kind="stable")
    clock_s, first = np.unique(clock_s[filled_first], return_index=True)
    joined = Timeline(np.round(clock_s - midnights_s.min(), 6), first, None, [], "date", clock_s, swapped_s)
    return Series.of(table.name, "signal", joined, values[filled_first[first]])


def _days(table: Table, columns: list[int], date_order: str | None) -> tuple[Floats, float]:
    """Each column's midnight; and if a lone date reads both ways, how much later the other is."""
    headers = [table.headers[column] for column in columns]
    if all(kind_of(header) == "number" for header in headers):
        return (np.array(headers, dtype=float) - SPREADSHEET_1970) * DAY_S, 0.0
    stamps = parse_stamps(np.array(headers, TEXT), lambda day: f"{table.name}: header {columns[day] + 1}")
    if not (possible := stamps.possible_dates_s(date_order)):
        day_first = date_order == "dmy" if date_order else bool(stamps.dotted.any())
        header = headers[np.isnan(stamps.dates_s(day_first)).argmax()]
        raise table.fault(f"the header {quoted(header)} is not a possible date. {ORDER_CURE}")
    if len(possible) == 1:
        return possible[0], 0.0
    if len(headers) == 1:
        table.note(f"{quoted(headers[0])} could be day or month first. Only its label differs.")
        return possible[0], float(possible[1][0] - possible[0][0])
    for days in possible:
        if (np.abs(np.diff(days)) == DAY_S).all():
            return days, 0.0
    raise table.fault(f"headers such as {quoted(headers[-1])} could be day or month first. {ORDER_CURE}")
