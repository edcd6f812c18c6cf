"""Checks on the arrays that a caller gives an `Aggregator`. They run before any state changes."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cache, partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from aggregator.controllers.interface import Forecast
from aggregator.core import limits
from aggregator.core.arrays import Bools, Floats, Ints, numbers, one_per
from aggregator.core.errors import InputError, warn_caller
from aggregator.core.threads import in_blocks
from aggregator.devices.broadcast import IDLE
from aggregator.devices.fleet import Fleet
from aggregator.devices.inputs import Thermostats
from aggregator.devices.transformers import Group, Limits, check_named, in_words
from aggregator.learning.history import History
from aggregator.learning.rows import Rows, block_of, is_sure, pack, precision_for

FORECAST_S = 900.0  # how far ahead a controller sees by default


def _are_positions(labels: pd.Index) -> bool:
    """pandas may also keep whole-number names as a range, but then it has a name or another start."""
    return isinstance(labels, pd.RangeIndex) and labels.name is None and (labels.start, labels.step) == (0, 1)


def _in_order(name: str, value: Any, names: Collection[str]) -> Any:
    """A Series, or a DataFrame's columns, in the fleet's order if it is labelled with exactly these names."""
    if isinstance(value, list | tuple) and value and all(isinstance(row, pd.Series) for row in value):
        return [_in_order(name, row, names) for row in value]
    labels = value.axes[-1] if isinstance(value, pd.Series | pd.DataFrame) else None
    if labels is None or _are_positions(labels) or len(labels) != len(names):
        return value
    text = _as_text(labels)
    if text.is_unique and ((places := text.get_indexer(list(names))) >= 0).all():
        return value.take(places, axis=value.ndim - 1)
    _check_partial_match(name, labels, pd.Index(list(names)))
    return value


def _as_text(labels: pd.Index) -> pd.Index:
    return labels.to_flat_index().astype(str)


def _check_partial_match(name: str, labels: pd.Index, names: pd.Index) -> None:
    """Labels that have nothing to do with the names go by position. Near misses must not pass unsaid."""
    given, wanted = (
        _as_text(each).str.strip().str.casefold().str.removesuffix(".0") for each in (labels, names)
    )
    if not (known := given.isin(wanted)).any():
        return
    missing = names[~names.isin(_as_text(labels))]
    text = f"{name} is labelled with some of the fleet's names, but has no {missing[0]!r}. "
    cure = "Correct the labels, or pass .to_numpy() to go by position."
    # Whole numbers may be row numbers that are left over from a larger table.
    if (known & (given != wanted)).any() and not pd.api.types.is_integer_dtype(labels):
        raise InputError(text + cure)
    warn_caller(f"{text}It is read by position. {cure}")


def fleet(given: Any) -> Fleet:
    if not isinstance(given, Fleet):
        raise InputError(
            f"fleet is a {type(given).__name__}, but must be a Fleet. Use Fleet.from_frame(frame)."
        )
    return given


def noise(fleet: Fleet, **levels: ArrayLike | None) -> dict[str, Floats]:
    """The noise levels that were given, under the names of their arguments."""
    found = {}
    for name, value in levels.items():
        names, thing = (
            (fleet.substations, "substation") if name.endswith("_kw") else (fleet.load.tolist(), "load")
        )
        if value is not None:
            found[name] = one_per(name, _in_order(name, value, names), len(names), thing, 0)
    return found


def whole(name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} is {value!r:.60}, but must be a whole number from {least} to {most}.")
    return int(value)


def report(
    fleet: Fleet,
    history: History,
    temperature_c: ArrayLike,
    on: ArrayLike,
    age: int,
    ambient_c: ArrayLike | None,
    substation_kw: ArrayLike | None,
    row_steps: int,
    threads: int,
) -> Rows:
    """`Aggregator.report`'s arguments, beside the aggregator's own record of the same intervals."""
    age = whole("age_steps", age, 0, history.length)
    steps = whole("row_steps", row_steps, 1, history.length)
    temperatures, modes = (
        _rows_of(name, _in_order(name, value, fleet.load), len(fleet), "loads")
        for name, value in (("temperature_c", temperature_c), ("on", on))
    )
    count = len(modes)
    if len(temperatures) != count:
        raise InputError(
            f"temperature_c has {len(temperatures)} rows and on has {count}. Give both for the same steps."
        )
    if modes.size * steps > limits.REPORT_VALUES:
        raise InputError(
            f"This report covers {count * steps:,} steps of {len(fleet):,} loads, but the limit on their "
            f"product is {limits.REPORT_VALUES:,}. Send it in parts, the oldest first."
        )
    survey = partial(_surveyed, temperatures, modes, steps)
    found = in_blocks(survey, len(fleet), block_of(count), threads)
    samples, lowest_c = map(np.concatenate, zip(*found, strict=True))
    if np.mean(lowest_c - fleet.setpoint_c > 25) > 0.5:
        warn_caller("Most temperatures lie far above their set-points. Are they in °C?")
    interval = history.now - age - np.arange(count * steps, 0, -1)
    band, outside_c, readings_kw = history.at(interval)
    band[interval < 0] = IDLE.bands
    if ambient_c is not None:
        ambient_c = _in_order("ambient_c", ambient_c, fleet.load)
        outside_c = _ambient_rows(ambient_c, count, len(fleet)).repeat(steps, axis=0)
    if substation_kw is not None:
        substation_kw = _in_order("substation_kw", substation_kw, fleet.substations)
        readings_kw = _meter_rows(substation_kw, len(fleet.substations))
        if len(readings_kw) not in (count, count * steps):
            raise InputError(f"substation_kw has {len(readings_kw)} rows, but the report has {count}.")
        readings_kw = readings_kw.repeat(count * steps // len(readings_kw), axis=0)
    packed = pack(temperatures, modes, samples, precision_for(samples.sum()), steps, threads)
    return Rows(interval, outside_c, readings_kw, band, packed, steps, threads)


def _rows_of(name: str, value: ArrayLike, width: int, things: str) -> Floats:
    """One row or several, as shape (steps, width). A plain array is not copied, since it may be large."""
    array = value if type(value) is np.ndarray and value.dtype.kind in "biuf" else numbers(name, value)
    if array.ndim not in (1, 2) or array.shape[-1] != width or not array.size:
        raise InputError(
            f"{name} has shape {array.shape}, but must be ({width},) or (steps, {width}): "
            f"one column for each of the {things}."
        )
    return np.atleast_2d(array)


def _check_sane(name: str, values: Floats) -> None:
    if (np.abs(values) > 1e12).any():
        raise InputError(f"{name} holds an infinite or absurd value. Use NaN for a missing reading.")


def _meter_rows(substation_kw: ArrayLike, substations: int) -> Floats:
    readings_kw = _rows_of("substation_kw", substation_kw, substations, "substations").astype(float)
    _check_sane("substation_kw", readings_kw)
    return readings_kw


def _surveyed(temperature_c: Floats, on: Floats, steps: int, columns: slice) -> tuple[Ints, Floats]:
    """Check some of a report's columns. Returns each one's count of samples, and its lowest."""
    temperature_c, on = temperature_c[:, columns], on[:, columns]
    lowest_c, highest_c = (extreme.reduce(temperature_c).astype(float) for extreme in (np.fmin, np.fmax))
    _check_sane("temperature_c", extremes_c := np.concatenate([lowest_c, highest_c]))
    if on.dtype != bool and not (sure := is_sure(on)).all():
        _check_sane("on", shares := on[~sure & ~np.isnan(on)].astype(float))
        if steps == 1 and len(shares):
            raise InputError(
                f"on holds {shares[0]:g}, but a mode is 0 or 1, or NaN if missing. For the share of a longer "
                "row that a load ran, give row_steps."
            )
        if (odd := (shares < 0) | (shares > 1)).any():
            raise InputError(
                f"on holds {shares[odd][0]:g}, but must be the share of the row that the load ran, "
                "from 0 to 1. Divide a run time by the row's length."
            )
    if (odd := (extremes_c < -273.15) | (extremes_c > 1000)).any():
        raise InputError(
            f"temperature_c holds {extremes_c[odd][0]:g}, which is no temperature in °C. "
            "Use NaN for a missing reading."
        )
    return len(temperature_c) - np.isnan(temperature_c).sum(axis=0, dtype=np.int32), lowest_c


def ambient(ambient_c: ArrayLike, fleet: Fleet) -> Floats:
    given = _in_order("ambient_c", ambient_c, fleet.load)
    return _as_ambient(one_per("ambient_c", given, len(fleet), "load", -273.15))


def _as_ambient(array: Floats) -> Floats:
    if (odd := (array < -273.15) | (array > 1000)).any():
        raise InputError(
            f"ambient_c holds {array[odd].flat[0]:g}, which is no temperature in °C. Correct it."
        )
    if (array > 70).any():
        warn_caller("ambient_c is above 70. Is it in °C?")
    return array


def forecast(given: Any, setpoint_kw: float, ambient_c: float, step_s: float) -> Forecast:
    """What is not `given` is held at its present value."""
    present = {"setpoint_kw": setpoint_kw, "ambient_c": ambient_c}
    given = {} if given is None else given
    if not isinstance(given, Mapping | pd.DataFrame) or set(given) - present.keys():
        raise InputError(f"forecast is {given!r:.60}, but must be a dict of setpoint_kw, ambient_c or both.")
    arrays = {name: numbers(f"forecast[{name!r}]", given[name]) for name in given}
    shapes = {array.shape for array in arrays.values()} or {(math.ceil(FORECAST_S / step_s),)}
    shape = shapes.pop()
    if shapes or len(shape) != 1 or not all(np.isfinite(array).all() for array in arrays.values()):
        raise InputError("forecast must hold one finite number for each step, and as many of each kind.")
    return Forecast(**{name: np.full(shape, arrays.get(name, value)) for name, value in present.items()})


def readings(substation_kw: ArrayLike | None, names: list[str]) -> Floats:
    substations = len(names)
    if substation_kw is None:
        return np.full(substations, np.nan)
    array = np.atleast_1d(numbers("substation_kw", _in_order("substation_kw", substation_kw, names)))
    if array.shape != (substations,):
        raise InputError(
            f"substation_kw has shape {array.shape}, but needs one reading for each of the {substations} "
            "substations (NaN if missing)."
        )
    return _meter_rows(array, substations)[0]


def limits_of(limit_kw: Any, names: list[str]) -> Limits:
    """One number, one per substation, or a mapping or Series by name, whose keys may be tuples of names."""
    if limit_kw is None:
        return _no_limits(len(names))
    if isinstance(limit_kw, pd.Series) and _are_positions(limit_kw.index):
        limit_kw = limit_kw.to_numpy()
    if isinstance(limit_kw, Mapping | pd.Series):
        groups = [tuple(map(str, key if isinstance(key, tuple) else [key])) for key in limit_kw.keys()]  # noqa: SIM118
        values = numbers("limit_kw", [value for _, value in limit_kw.items()])
        _check_groups(groups, names)
    else:
        groups = [(name,) for name in names]
        values = numbers("limit_kw", limit_kw)
    if values.shape not in ((), (len(groups),)):
        raise InputError(
            f"limit_kw has shape {values.shape}, but takes one number, one for each of the {len(names)} "
            "substations, or a dict of numbers by name. Use inf for no limit."
        )
    values = np.broadcast_to(values, len(groups))
    if (negative := values < 0).any():
        raise InputError(
            f"limit_kw is {values[negative][0]:g} for {in_words(groups[negative.argmax()])!r}, but must be "
            "at least 0. Use inf for no limit."
        )
    return Limits.of(
        {group: kw for group, kw in zip(groups, values.tolist(), strict=True) if kw < 1e12}, names
    )


@cache
def _no_limits(substations: int) -> Limits:
    return Limits.of({}, [""] * substations)


def _check_groups(groups: list[Group], names: list[str]) -> None:
    check_named("limit_kw", set().union(*groups), names)
    if len(set(groups)) < len(groups) or any(not 0 < len(group) == len(set(group)) for group in groups):
        raise InputError("limit_kw has a key twice, or a tuple that is empty or repeats a name. Mend it.")


def _ambient_rows(ambient_c: ArrayLike, steps: int, loads: int) -> Floats:
    """A report's ambient temperatures, as (steps, 1) or (steps, loads)."""
    array = numbers("ambient_c", ambient_c)
    if array.shape == (steps,) and steps != loads:
        array = array[:, None]
    elif array.shape == (steps,) and np.ptp(array):
        warn_caller(f"ambient_c is read as one per load. For one per step, give shape ({steps}, 1).")
    if array.shape not in ((), (loads,), (steps, 1), (steps, loads)) or np.isinf(array).any():
        raise InputError(
            f"ambient_c has shape {array.shape}, but takes finite numbers: one, one per load ({loads}), "
            f"one per step ({steps}), or ({steps}, {loads})."
        )
    return np.broadcast_to(_as_ambient(array), (steps, np.atleast_1d(array).shape[-1]))


def within(name: str, value: Any, most: float) -> float:
    if (number := numbers(name, value)).shape or not 0 <= number <= most:
        raise InputError(f"{name} is {value!r:.60}, but must be one number from 0 to {most:g}.")
    return float(number)


def for_each(name: str, value: Any, fleet: Fleet) -> Any:
    """A list by load, with None for no change, from one value for all or from some by name."""
    if isinstance(value, pd.Series) and len(value) != len(fleet):
        value = value.to_dict()
    if isinstance(value, Mapping):
        by_name = {str(load): each for load, each in value.items()}
        for unknown in by_name.keys() - set(fleet.load):
            raise InputError(
                f"{name}: the fleet has no load {unknown!r:.60}. Give names from its load column."
            )
        return [by_name.get(load) for load in fleet.load]
    return [value] * len(fleet) if np.ndim(value) == 0 else _in_order(name, value, fleet.load)


def kinds(kind: Any, off: Bools, fleet: Fleet) -> tuple[Bools, Bools]:
    """Whether each load now heats, and whether it is off."""
    given = pd.Series(list(for_each("kind", kind, fleet)), dtype=object)
    if len(given) != len(fleet):
        raise InputError(f"kind has {len(given)} values, but takes one for each of the {len(fleet)} loads.")
    words = given.astype(str).str.strip().str.lower().where(given.notna(), "").to_numpy(dtype=object)
    allowed = np.isin(words, ["", "off"]) | (np.isin(words, ["heating", "cooling"]) & fleet.is_room)
    if fleet.device is not None:
        allowed |= words == fleet.device
    if not allowed.all():
        at = int(allowed.argmin())
        raise InputError(
            f"kind is {given[at]!r:.40} for the load {fleet.load[at]!r:.60}, but must be heating, cooling or "
            "off. A device other than a room takes only off, or its own name."
        )
    heating = np.where(np.isin(words, ["heating", "cooling"]), words == "heating", fleet.heating)
    return heating, np.where(words == "", off, words == "off")


def thermostats(before: Thermostats, setpoint_c: Any, opted_out: Any, fleet: Fleet) -> Thermostats:
    return replace(
        before,
        setpoint_c=_updated("setpoint_c", setpoint_c, before.setpoint_c, fleet),
        responsive=_updated("opted_out", opted_out, 1.0 - before.responsive, fleet) == 0,
    )


def _updated(name: str, value: ArrayLike | None, old: Floats, fleet: Fleet) -> Floats:
    """A setting of each load, which stays as it was where it is NaN or not given."""
    if value is None:
        return old
    new = numbers(name, _in_order(name, value, fleet.load))
    if new.shape != old.shape or np.isinf(new).any():
        raise InputError(
            f"{name} has shape {new.shape}, but takes one finite value per load ({len(old)}), or NaN."
        )
    return np.where(np.isnan(new), old, new)
