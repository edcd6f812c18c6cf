"""Checks on the arrays that a caller gives an `Aggregator`. They run before any state changes."""

import numpy as np
from numpy.typing import ArrayLike

from aggregator._arrays import Floats, numbers
from aggregator._errors import InputError


def rows_of(name: str, value: ArrayLike, width: int, things: str) -> Floats:
    """One row or several, with NaN for what is missing, as shape (steps, width)."""
    array = numbers(name, value)
    if array.ndim not in (1, 2) or array.shape[-1] != width or not array.size:
        raise InputError(
            f"{name} has shape {array.shape}, but must be ({width},) or (steps, {width}): "
            f"one column for each of the {things}."
        )
    if (np.abs(array) > 1e12).any():
        raise InputError(f"{name} holds an infinite or absurd value. Use NaN for a missing reading.")
    return np.atleast_2d(array)


def report_rows(temperature_c: ArrayLike, on: ArrayLike, loads: int) -> tuple[Floats, Floats]:
    temperatures, modes = (
        rows_of("temperature_c", temperature_c, loads, "loads"),
        rows_of("on", on, loads, "loads"),
    )
    if temperatures.shape != modes.shape:
        raise InputError(
            f"temperature_c has {len(temperatures)} rows and on has {len(modes)}. "
            "Give both for the same steps."
        )
    if (odd := (modes != 0) & (modes != 1) & ~np.isnan(modes)).any():
        raise InputError(f"on holds {modes[odd][0]:g}, but a mode is 0 or 1, or NaN if missing.")
    if (odd := (temperatures < -273.15) | (temperatures > 1000)).any():
        raise InputError(
            f"temperature_c holds {temperatures[odd][0]:g}, which is no temperature in °C. "
            "Use NaN for a missing reading."
        )
    return temperatures, modes


def readings(substation_kw: ArrayLike | None, substations: int) -> Floats:
    if substation_kw is None:
        return np.full(substations, np.nan)
    array = np.atleast_1d(numbers("substation_kw", substation_kw))
    if array.shape != (substations,):
        raise InputError(
            f"substation_kw has shape {array.shape}, but needs one reading for each of the {substations} "
            "substations (NaN if missing)."
        )
    return rows_of("substation_kw", array, substations, "substations")[0]


def ambient_rows(ambient_c: ArrayLike, steps: int, loads: int) -> Floats:
    """A report's ambient temperatures, as (steps, 1) or (steps, loads)."""
    array = numbers("ambient_c", ambient_c)
    if array.shape == (steps,) and steps != loads:
        array = array[:, None]
    if array.shape not in ((), (loads,), (steps, 1), (steps, loads)) or np.isinf(array).any():
        raise InputError(
            f"ambient_c has shape {array.shape}, but takes finite numbers: one, one per load ({loads}), "
            f"one per step ({steps}), or ({steps}, {loads})."
        )
    return np.broadcast_to(array, (steps, np.atleast_1d(array).shape[-1]))


def updated(name: str, value: ArrayLike | None, old: Floats) -> Floats:
    """A setting of each load, which stays as it was where it is NaN or not given."""
    if value is None:
        return old
    new = numbers(name, value)
    if new.shape != old.shape or np.isinf(new).any():
        raise InputError(
            f"{name} has shape {new.shape}, but takes one finite value per load ({len(old)}), or NaN."
        )
    return np.where(np.isnan(new), old, new)
