"""Synthetic fleets, drawn from uniform ranges of parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from aggregator.core.errors import PluginError
from aggregator.devices.fleet import Fleet, fleet_of
from aggregator.devices.fleet_table import TEXT_COLUMNS, required_columns
from aggregator.devices.interface import Device


@dataclass(frozen=True)
class _Preset:
    kind: str
    ranges: Mapping[str, tuple[float, float]]
    ambient_c: float = np.nan  # where a scenario gives no weather
    indoors: bool = False


PRESETS = {
    # Vrettos et al., Table I.
    "space-heaters": _Preset(
        "heating",
        {
            "rated_kw": (5, 9),
            "cop": (2, 3),
            "resistance_c_per_kw": (1.5, 2.5),
            "capacitance_kwh_per_c": (5, 9),
            "setpoint_c": (19, 23),
            "deadband_c": (0.25, 1),
        },
        ambient_c=5.0,
    ),
    # Ledva et al.'s case: 10 to 18 kW of heat removed, at a COP of 2.5.
    "air-conditioners": _Preset(
        "cooling",
        {
            "rated_kw": (4, 7.2),
            "cop": (2.5, 2.5),
            "resistance_c_per_kw": (1.5, 2.5),
            "capacitance_kwh_per_c": (8, 12),
            "setpoint_c": (15, 25),
            "deadband_c": (0.25, 1),
        },
        ambient_c=31.0,
    ),
    # Air-conditioned houses of the sizes that GridLAB-D gives to 1,200 to 3,200 ft², air and mass together.
    "houses": _Preset(
        "cooling",
        {
            "rated_kw": (3, 5.5),
            "cop": (3.2, 3.8),
            "resistance_c_per_kw": (1.7, 3.5),
            "capacitance_kwh_per_c": (1.5, 3.5),
            "setpoint_c": (21, 24),
            "deadband_c": (1.1, 1.1),
        },
        ambient_c=32.0,
    ),
    # Chosen around Burger and Moura's kitchen fridge: θ2 near −50 °C, and a time constant near 8 h.
    "fridges": _Preset(
        "cooling",
        {
            "rated_kw": (0.2, 0.36),
            "cop": (1.8, 2.2),
            "resistance_c_per_kw": (80, 100),
            "capacitance_kwh_per_c": (0.07, 0.11),
            "setpoint_c": (2, 4),
            "deadband_c": (1, 2),
        },
        ambient_c=20.0,
        indoors=True,
    ),
}


def draw_fleet(
    preset: str | Mapping[str, float],
    substation: Sequence[object],
    rng: np.random.Generator,
    indoor_c: float = np.nan,
    devices: Mapping[str, type[Device]] | None = None,
) -> Fleet:
    """One load for each entry of `substation`, from one preset or from several with these shares.

    With `indoor_c`, loads that stand indoors see that temperature and not the weather. Each of
    `devices` is a preset too, with its `typical` ranges.
    """
    shares = {preset: 1.0} if isinstance(preset, str) else preset
    devices = devices or {}
    chosen = [PRESETS.get(name) or _preset_of(name, devices[name]) for name in shares]
    count = len(substation)
    usual = list(PRESETS["space-heaters"].ranges)
    more = sorted({name for each in chosen for name in each.ranges} - set(usual))
    # In two draws, so that the rooms' values do not depend on which devices are beside them.
    draws = np.hstack([rng.random((count, len(usual))), rng.random((count, len(more)))])
    # The golden ratio spreads every kind evenly over the substations.
    spread = (np.arange(count) * 0.6180339887498949 + 0.5) % 1 * sum(shares.values())
    which = np.searchsorted(np.cumsum(list(shares.values())), spread, side="right")
    frame = pd.DataFrame({"load": np.arange(1, count + 1), "substation": substation})
    frame["kind"] = np.array([each.kind for each in chosen], dtype=object)[which]
    for draw, name in zip(draws.T, [*usual, *more], strict=True):
        low, high = np.array([each.ranges.get(name, (np.nan, np.nan)) for each in chosen])[which].T
        frame[name] = low + draw * (high - low)
    indoors = np.array([each.indoors for each in chosen])[which]
    frame["indoor_c"] = np.where(indoors, indoor_c, frame.get("indoor_c", np.nan))
    return fleet_of(frame, devices)


def _preset_of(name: str, kind: type[Device]) -> _Preset:
    if missing := [each for each in required_columns([kind]) if each not in (*kind.typical, *TEXT_COLUMNS)]:
        raise PluginError(
            f"The device {name!r} has no typical {missing[0]}, so no synthetic loads can be drawn. Add it to "
            f'{kind.__name__}.typical, as in {{"{missing[0]}": (1, 2)}}.'
        )
    return _Preset(name, kind.typical)
