"""A reader's trace of a file as plain facts: its rows, its columns and its times."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.calendar import Calendar
from aggregator.core.durations import HOUR_S
from aggregator.core.errors import InputError
from aggregator.identification.building.record import BuildingRecord
from aggregator.identification.device.log import DeviceLog
from aggregator.io.formats.prices import Prices
from aggregator.io.formats.typical_year import standard_form
from aggregator.io.tables.table import Table, Use
from aggregator.io.times.even_steps import longest_wait_s
from aggregator.io.times.long_table import LongTable
from aggregator.io.times.sampling import Series
from aggregator.io.times.timeline import Timeline
from aggregator.io.times.wall_clock import usual_step_s

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_VALUES = {"signal": "signal", "frequency": "signal", "weather": "ambient_c", "demand": "power_kw"}
_MOST_GAPS = 20
_FIRST_ROWS = 5
Log = DeviceLog | BuildingRecord


def findings(path: Path, kind: str, found: list[object], record: Log | None) -> dict[str, Any]:
    """`found` is from `tracing`, and `record` is what a reader of logs returned."""
    tables, timelines = _among(found, Table), _among(found, Timeline)
    uses = {(use.table.title(use.column), use.role): use for use in _among(found, Use)}.values()
    # A record of demand is read first, and then its weather.
    series = next(iter(_among(found, Series)[:: 1 if kind == "demand" else -1]), None)
    values: dict[str, Any] = {_VALUES.get(kind, kind): series.values} if series else {}
    if prices := next(iter(_among(found, Prices)), None):
        series, values = prices.clock(prices.begins_s), prices.values
    elif timelines and kind != "prices" and (not series or kind not in _VALUES):
        series = _used_times(path.name, timelines[0], record)
        rows_at: Any = series.values[:_FIRST_ROWS].astype(int) if series else []
        values = {use.table.title(use.column): _cells(use, rows_at) for use in uses if use.role != "time"}
    own = [int(use.table.own_rows(use.column).sum()) for use in uses if use.role != "time"]
    rows = max(own) if own else len(tables[-1]) if tables else len(series.values) if series else 0
    titles = {use.table.title(use.column) for use in uses}
    named = [table.title(c) for table in tables[-1:] for c, name in enumerate(table.names) if name]
    return {
        "format": _format(path, tables),
        "series_in_file": next((each.names for each in _among(found, LongTable) if len(each.rows) > 1), []),
        "rows": rows,
        "rows_left_out": max(0, rows - (prices.rows_used if prices else len(series.values))) if series else 0,
        "columns": [*map(_column, uses)] if tables or not series else [_dry_bulb(series.values)],
        "unused_columns": [title for title in named if title not in titles],
        **_times(series, prices and prices.ends_s - prices.begins_s),
        "first_rows": _first_rows(series, values) if series else [],
    }


def _among(found: list[object], kind: type) -> list[Any]:
    return [each for each in found if isinstance(each, kind)]


def _format(path: Path, tables: list[Table]) -> str:
    if not tables:
        return found[0] if (found := standard_form(str(path))) else "not known"
    if tables[0].data_sheets:
        return f"workbook, sheet {tables[0].data_sheets[0]}"
    return f"text with {_SEPARATORS[tables[0].separator]}" if tables[0].separator else "lines of JSON"


def _column(use: Use) -> dict[str, Any]:
    """Its values are shown as the file has them."""
    table = use.table
    values: Floats = np.empty(0)
    if use.role != "time" and use.unit != "mode" and table.kind(use.column) == "number":
        with suppress(InputError):  # numbers may be names, such as those of buses
            values = table.numbers(use.column)[table.own_rows(use.column)]
    return _described(table.title(use.column), use.role, use.unit, use.stated, values)


def _dry_bulb(values_c: Floats) -> dict[str, Any]:
    return _described("dry bulb", "ambient_c", "C", True, values_c)


def _described(name: str, role: str, unit: str | None, stated: bool, values: Floats) -> dict[str, Any]:
    known = values[~np.isnan(values)]
    return {
        "name": name,
        "role": role,
        "unit": unit,
        "unit_assumed": bool(unit) and not stated,
        "least": float(known.min()) if len(known) else None,
        "most": float(known.max()) if len(known) else None,
        "missing": len(values) - len(known),
    }


def _used_times(name: str, timeline: Timeline, record: Log | None) -> Series | None:
    """The rows that have a time, and in a record all else that a fit needs."""
    values = timeline.rows.astype(float)
    if record:
        steps = np.round(timeline.seconds / record.step_s).astype(int).clip(max=len(record.usable) - 1)
        values[~record.usable[steps]] = np.nan
    return Series.of(name, "file", timeline, values) if np.isfinite(values).sum() > 1 else None


def _cells(use: Use, rows: Any) -> list[Any]:
    cells: list[Any] = use.table.text(use.column)[rows].tolist()
    with suppress(InputError):  # a mode may be a word
        cells = use.table.numbers(use.column)[rows].tolist()
    return cells


def _first_rows(series: Series, values: dict[str, Any]) -> list[dict[str, Any]]:
    utc_s = series.origin_utc_s
    return [
        {
            "utc": None if utc_s is None else f"{Calendar('date', utc_s).at([time_s])[0]:%Y-%m-%d %H:%M:%S}",
            "local": series.show(time_s),
            "values": {name: each[row] for name, each in values.items()},
        }
        for row, time_s in enumerate(series.seconds[:_FIRST_ROWS])
    ]


def _times(series: Series | None, lasts_s: Floats | None) -> dict[str, Any]:
    if series is None:
        return dict.fromkeys(["start", "end", "utc_offset_h", "step_s"]) | {"gap_count": 0, "gaps": []}
    seconds, offset_s = series.seconds, series.calendar_from(series.seconds[0]).offset_s
    waits_s = np.diff(seconds)
    gaps = np.flatnonzero(waits_s > (longest_wait_s(seconds) if lasts_s is None else lasts_s[:-1]))
    longest = gaps[np.argsort(-waits_s[gaps], kind="stable")][:_MOST_GAPS]
    return {
        "start": series.show(seconds[0]),
        "end": series.show(seconds[-1]),
        "utc_offset_h": None if offset_s is None else offset_s / HOUR_S,
        "step_s": round(usual_step_s(seconds), 3),
        "gap_count": len(gaps),
        "gaps": [
            {"start": series.show(start_s), "end": series.show(end_s), "seconds": float(end_s - start_s)}
            for start_s, end_s in zip(seconds[longest], seconds[longest + 1], strict=True)
        ],
    }
