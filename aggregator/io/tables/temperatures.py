"""Columns of temperatures: whether they may be in °F, and their false readings."""

from collections.abc import Callable, Iterable

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.errors import counted
from aggregator.io.tables.columns import Column
from aggregator.io.tables.table import Table

_POSSIBLE_C = (-90.0, 150.0)  # beyond these lie loggers' codes for "no reading", such as -127 and 999
_SPIKE_C = 8.0


def check_temperature_units(
    table: Table, columns: Iterable[Column], warmest_c: Callable[[str], float]
) -> None:
    """Stop at temperatures with no unit that may be °F: too warm for their role, or beside °F ones."""
    columns = [column for column in columns if column.quantity == "temperature"]
    usual = {}
    for column in columns:
        values = table.numbers(column.index)
        if len(values := values[np.abs(values) < 500]):
            usual[column] = float(np.median(values))
    # A header that says °C is believed, unless it would put the outdoor air past any on record.
    warm = [c for c in usual if c.unit is None and usual[c] > warmest_c(c.role)]
    warm += [c for c in usual if c.role == "ambient_c" and c.unit == "C" and not c.given and usual[c] > 55]
    foreign = [c for c in usual if c.unit in ("F", "K")]
    unsure = [
        c for c in usual if c.unit is None or (warm and c.unit == "C" and not c.given and usual[c] > 32)
    ]
    if unsure and (warm or foreign):
        first = (warm or unsure)[0]
        unit, shown = ("K", "kelvin") if usual[first] > 200 else ("F", "°F")
        cause = (
            f"lies around {usual[first]:.0f}" if warm else "has no unit, while another column is not in °C"
        )
        raise table.fault(
            f"{table.title(first.index)} {cause}, so it may be in {shown}. If so, give "
            f"{' '.join(c.option(table, unit) for c in unsure)}. Write :C for a column in °C."
        )


def mixed_sensors(seconds: Floats, temperature_c: Floats, title: str) -> list[str]:
    """A warning if readings swing as no air does, which shows two sensors that no column tells apart."""
    known = np.isfinite(temperature_c)
    swings_c, waits_h = np.abs(np.diff(temperature_c[known])), np.diff(seconds[known]) / 3600
    if len(swings_c) < 10 or (wild := swings_c > np.maximum(3.0, 12 * waits_h)).mean() < 0.2:
        return []
    return [
        f"{title} jumps by about {np.median(swings_c[wild]):.0f} °C from row to row, as if it mixed several "
        "sensors. If it does, add a column called sensor that names each row's."
    ]


def without_spikes(temperature_c: Floats, title: str, notes: list[str]) -> Floats:
    """Blank impossible temperatures, and single readings far from two neighbours that agree."""
    bad = (temperature_c < _POSSIBLE_C[0]) | (temperature_c > _POSSIBLE_C[1])
    before, here, after = temperature_c[:-2], temperature_c[1:-1], temperature_c[2:]
    usual_c = np.nanmedian(np.r_[np.abs(np.diff(temperature_c)), 0.0])
    far_c = max(_SPIKE_C, 10 * usual_c)
    bad[1:-1] |= (np.abs(here - (before + after) / 2) > far_c) & (np.abs(after - before) < far_c / 4)
    if bad.any():
        notes.append(f"Dropped {counted(bad.sum(), 'impossible or isolated reading')} of {title}.")
    return np.where(bad, np.nan, temperature_c)
