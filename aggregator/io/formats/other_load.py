"""Homes' whole-house power, as the other load that a raw meter sees beside the fleet's."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from aggregator.core import limits
from aggregator.core.arrays import Floats
from aggregator.core.resampling import latest
from aggregator.io.tables.columns import Column
from aggregator.io.tables.units import unit_in
from aggregator.io.times.sampling import Series
from aggregator.io.times.timed_table import SeriesFile, open_series
from aggregator.io.times.wall_clock import usual_step_s

_MOST_KW = 1e4  # of one home


class OtherLoadFile(SeriesFile):
    """The rest of the homes' power, which the substation meters see too."""

    file: str | None = Field(
        None, description="A table of times and a column of power for each home. It makes the meters raw."
    )
    start: str | None = Field(None, description='The first row to use, like "09:00". Default: the first.')
    column: str | None = Field(
        None, description="One home's column, by name or by position from 1. Default: all."
    )
    unit: Literal["W", "kW", "Wh", "kWh"] | None = Field(
        None, description="The unit of every column; energy is per row. Default: the one in each header."
    )


@dataclass(frozen=True, eq=False)
class HomesPower:
    """`power_kw` is (steps, homes), with no gaps."""

    power_kw: Floats
    notes: list[str]


def read_other_load(settings: OtherLoadFile, step_s: float | None) -> HomesPower:
    """The whole file, a value for each step, by default its own. Across a gap, a home keeps its power."""
    source = open_series(settings, "other_load")
    table, timeline = source.table, source.timeline()
    columns = [table.column(settings.column)] if settings.column else source.value_columns()
    if not columns or len(timeline.rows) < 2:
        raise table.fault(f"needs two rows or more, and a column of power. {table.listing()}")
    row_s, homes, gaps = 0.0, list[tuple[Floats, Floats]](), 0
    for index in columns:
        if not (unit := settings.unit or unit_in(table.headers[index], "power")):
            raise table.fault(
                f"{table.title(index)} names no unit of power. "
                "Set other_load.unit to W, kW, Wh or kWh, or if that column is no home's power, remove it."
            )
        own = timeline.of_column(table, index)
        row_s = max(row_s, own_s := usual_step_s(own.seconds) or 1.0)
        values = Column("power_kw", index, "power", unit).values(table, own.rows, own_s) / 1e3
        known = ~np.isnan(values)
        gaps += int((~known).sum())
        if table.sparse or not homes:  # homes that share their rows lack the same ones
            gaps += int((np.diff(own.seconds) > 1.5 * own_s).sum())
        homes.append((own.seconds[known], values[known]))
        if not known.any() or np.abs(values[known]).max() >= _MOST_KW:
            cause = f"{table.title(index)} is empty, or above {_MOST_KW:,.0f} kW, which no home draws"
            raise table.fault(f"{cause}. Correct it, or other_load.unit.")
    passed = [c for c in source.others() if c not in columns and unit_in(table.headers[c], "power")]
    if passed and not settings.column:
        table.note(f"left out {', '.join(map(table.title, passed[:9]))}, for want of plain numbers.")
    step_s = step_s or row_s
    times = Series.of(table.name, "other_load", timeline, timeline.seconds)
    start_s = times.locate(settings.start, settings.date_order)
    steps = int((timeline.seconds[-1] + row_s - start_s) / step_s + 1e-6)
    if not 0 < steps * len(columns) <= limits.TABLE_CELLS:
        raise table.fault(
            f"its times span {steps:,} steps of {step_s:g} s, which is none or too many. Check them."
        )
    if gaps:
        table.note(f"{gaps:,} values are missing, and the power before each was held.")
    if row_s > 1.01 * step_s:
        table.note(f"rows are {row_s:g} s apart, so other load changes less often than it really does.")
    times_s = start_s + step_s * np.arange(steps)
    held_kw = [latest(seconds, values, np.maximum(times_s, seconds[0])) for seconds, values in homes]
    return HomesPower(np.column_stack(held_kw), table.notes + timeline.notes)
