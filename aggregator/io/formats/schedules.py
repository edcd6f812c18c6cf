"""A table of weekly schedules."""

from pathlib import Path

import numpy as np
import pandas as pd

from aggregator.devices.schedules import Schedules
from aggregator.io.tables.columns import find_column, headers_of, named_columns
from aggregator.io.tables.reader import read_table
from aggregator.io.tables.roles import SCHEDULE, SET_TO
from aggregator.io.times.wall_clock import find_zone


def read_schedules(path: str | Path, timezone: str | None, notes: list[str]) -> Schedules:
    table = read_table(path, expect=headers_of([*SCHEDULE, SET_TO]))
    columns, setpoint = named_columns(table, SCHEDULE), find_column(table, SET_TO)
    if setpoint is None or not columns.keys() >= {"schedule", "time"}:
        raise table.fault(
            f"schedules need the columns schedule, days, time and setpoint_c. {table.listing()}"
        )
    if setpoint.unit is None:
        raise table.fault(f"{table.title(setpoint.index)} has no unit. Call it setpoint_c or setpoint_f.")
    cells = {name: table.text(column).tolist() for name, column in columns.items()}
    frame = pd.DataFrame(cells).assign(setpoint_c=setpoint.values(table, np.arange(len(table)), 1.0))
    table.use_only(columns | {SET_TO.name: setpoint.index})
    notes += table.notes
    return Schedules.from_frame(frame, timezone and find_zone(timezone).key, places=table.place)
