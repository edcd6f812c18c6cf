"""Extra load on a grid's areas: a table of times, and a column of power for each area in turn."""

import re

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.io.times.timed_table import SeriesFile, open_series
from aggregator.io.times.wall_clock import usual_step_s

_MW = {"kw": 1e-3, "mw": 1.0, "gw": 1e3}


def read_disturbance(
    path: str, areas: int, duration_s: float, notes: list[str]
) -> list[tuple[Floats, Floats]]:
    """Each column's seconds from the first row, and its values in MW, each of which holds until the next."""
    source = open_series(SeriesFile.model_validate({"file": path}), "frequency")
    table, timeline, columns = source.table, source.timeline(), source.value_columns()
    if not 0 < len(columns) <= areas:
        raise table.fault(
            f"needs a time, and a column of load for each of up to {areas} areas. {table.listing()}"
        )
    found = []
    for column in columns:
        if not (unit := re.search(r"(?<![a-z])[kmg]w(?![a-z])", table.headers[column].lower())):
            raise table.fault(f"{table.title(column)} names no unit. Call it such as load_mw.")
        values = table.numbers(column)[timeline.rows]
        if not (known := ~np.isnan(values)).any():
            raise table.fault(f"{table.title(column)} is empty. Fill it in, with 0 for no load.")
        found.append((timeline.seconds[known], _MW[unit[0]] * values[known]))
    if timeline.seconds[-1] + (usual_step_s(timeline.seconds) or 0) < duration_s:
        table.note(f"it ends at {timeline.seconds[-1]:g} s, and its last values hold from then on.")
    notes += table.notes + timeline.notes
    return found
