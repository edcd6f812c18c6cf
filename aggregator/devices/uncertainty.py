"""How far real loads may be from the table that describes them."""

from collections.abc import Mapping

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.devices.fleet import Fleet, column_of, with_columns
from aggregator.devices.room import Room

# Optional columns of a fleet table, and what an empty cell means. Errors are relative standard deviations.
# `baseline_error` is that at `logged_ambient_c`, where a log tells the baseline far better than it tells R.
UNCERTAINTY = {
    "resistance_error": 0.1,
    "capacitance_error": 0.1,
    "baseline_error": 0.05,
    "logged_ambient_c": np.nan,
}


def departed(fleet: Fleet, given: Mapping[str, Floats], rng: np.random.Generator) -> Fleet:
    """One fleet that the table could stand for. On average it has the table's baseline."""
    *errors, logged_c = (
        np.where(np.isnan(own := given.get(name, np.nan)), usual, own) for name, usual in UNCERTAINTY.items()
    )
    loss, mass, use = (_factors(error, len(fleet), rng) for error in errors)
    gap_c = np.nan_to_num(fleet.setpoint_c - logged_c - fleet.ambient_offset_c)
    rooms = {
        "resistance_c_per_kw": fleet.resistance_c_per_kw / loss,
        "capacitance_kwh_per_c": fleet.capacitance_kwh_per_c * mass,
        "ambient_offset_c": fleet.ambient_offset_c + gap_c * (1 - use / loss),
    }
    columns = {
        name: np.where(fleet.is_room, values, column_of(fleet, name)) for name, values in rooms.items()
    }
    for group in (group for group in fleet.groups if group.kind is not Room):
        for name, column in group.kind.columns.items():
            values = columns.setdefault(name, column_of(fleet, name).copy())
            moved = values[group.loads] * _factors(column.uncertainty, len(group.loads), rng)
            values[group.loads] = np.clip(moved, column.least, column.most)
    return with_columns(fleet, columns)


def _factors(error: Floats | float, count: int, rng: np.random.Generator) -> Floats:
    """Log-normal, with a mean of 1."""
    return np.exp(error * rng.standard_normal(count) - error**2 / 2)
