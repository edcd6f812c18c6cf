"""A water heater from its log: its rating, storage, standing loss and daily use.

Draws would wreck a fit to every row. But they only ever cool the sensor, and are rare. So the loss comes from
the quieter hours of rest, and the storage from the ends of runs, when the whole tank is being heated as one.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError
from aggregator.devices.water_heater import KWH_PER_L_C, WaterHeater
from aggregator.identification.device.log import DeviceLog
from aggregator.identification.device.thermostat import estimate_lockout_s

KIND = "water-heater"
_COLDEST_C = 38.0  # the usual temperature of a tank's sensor
_HEAT_PUMP_KW = 1.2  # below which a tank is taken to be one
_USUAL_COP = 3.0
# Judgements, checked on the two synthetic logs and the two measured ones of the tests.
_REST_S = 3600.0
_QUIET = 0.35  # the quantile of those hours' cooling that stands for no draw
_LAST_C, _LAST_S = 3.0, 1200.0  # the most of a run's end over which its rate is taken
_RISING = 0.6  # of its runs, at whose ends a tank must be warming
_PLAUSIBLE_C = (25.0, 99.0)
_PLAUSIBLE_H = (15.0, 500.0)
_PLAUSIBLE_L = (20.0, 1000.0)


def check_kind(kind: str | None) -> None:
    if kind not in (None, "room", KIND):
        raise InputError(f"--kind is {kind!r:.40}, but must be room or {KIND}.")


def is_tank(log: DeviceLog, kind: str | None = None) -> bool:
    """As the user's `kind` says; or else if it is hotter than any room, and warmed by its main input."""
    if kind is not None:
        return kind == KIND
    known = log.temperature_c[np.isfinite(log.temperature_c)]
    return bool(len(known) and np.quantile(known, 0.75) > _COLDEST_C and log.inputs and min(log.signs) >= 0)


@dataclass(frozen=True, eq=False)
class TankFit:
    log: DeviceLog
    rise_c_per_h: float
    time_constant_h: float
    setpoint_c: float
    deadband_c: float
    indoor_c: float
    rated_kw: float | None  # by its meter
    doubts: tuple[str, ...]
    faults: tuple[str, ...]  # for which it gets no row

    def summary(self, rated_kw: float | None = None, cop: float | None = None) -> dict[str, Any]:
        """With a `fleet_row` that lacks only the names, if there is a rating."""
        log, warnings = self.log, [*self.log.warnings, *self.doubts]
        found: dict[str, Any] = {
            "file": log.name,
            "kind": KIND,
            "reliable": not self.faults,
            "time_constant_h": self.time_constant_h,
            "rise_c_per_h": self.rise_c_per_h,
            "setpoint_c": self.setpoint_c,
            "deadband_c": self.deadband_c,
            "run_time": float(np.nanmean(log.running)),
            "rows_used": log.rows_used,
            "notes": list(log.notes),
            "warnings": warnings,
            **({"measured_kw": self.rated_kw} if self.rated_kw else {}),
        }
        warnings += [f"The fit is not reliable: {fault}." for fault in self.faults]
        if not (rated_kw := rated_kw or self.rated_kw) or self.faults:
            return found
        is_assumed = cop is None and rated_kw < _HEAT_PUMP_KW
        cop = cop or (_USUAL_COP if is_assumed else 1.0)
        if is_assumed:
            warnings.append(
                f"At {rated_kw:.2g} kW it is taken for a heat pump. A log cannot tell the COP from the "
                f"volume, so a COP of {cop:g} is assumed. That changes no power. For the true volume, give "
                "--cop."
            )
        kwh_per_c = cop * rated_kw / self.rise_c_per_h
        volume_l = kwh_per_c / KWH_PER_L_C
        if not _PLAUSIBLE_L[0] <= volume_l <= _PLAUSIBLE_L[1]:
            warnings.append(
                f"Its volume comes out as {volume_l:,.0f} L, so it has no row. Check its rating and COP."
            )
            return found | {"reliable": False}
        loss_kw = kwh_per_c * (self.setpoint_c - self.indoor_c) / self.time_constant_h
        kwh_per_l = KWH_PER_L_C * (self.setpoint_c - (WaterHeater.columns["inlet_c"].default or 0.0))
        use_l_per_day = max(24 * (cop * rated_kw * found["run_time"] - loss_kw) / kwh_per_l, 0.0)
        lockout_s = estimate_lockout_s(1 - log.running, log.step_s)[0]
        row = {
            "kind": KIND,
            "rated_kw": rated_kw,
            "cop": cop,
            "volume_l": volume_l,
            "setpoint_c": self.setpoint_c,
            "deadband_c": self.deadband_c,
            "time_constant_h": self.time_constant_h,
            "use_l_per_day": use_l_per_day,
            "indoor_c": self.indoor_c,
            "min_off_s": 0.0 if cop <= 1 else min(lockout_s, 300.0),
        }
        return found | {"loss_w_per_c": 1e3 * kwh_per_c / self.time_constant_h, "fleet_row": row}


def fit_tank(log: DeviceLog) -> TankFit:
    on, temperature_c, doubts = log.running, log.temperature_c, []
    is_on = np.nan_to_num(on) > 0.5
    begins, ends = (np.flatnonzero(np.diff(is_on.astype(int)) == side) + 1 for side in (1, -1))
    rises = [rise for end in ends if (rise := _last_rise_c(temperature_c, on, int(end), log.step_s)) > 0]
    if not rises:
        raise InputError(
            f"{log.name}: the tank is never heated to its thermostat's edge, so its storage cannot be told. "
            "Give a day or more of log, and check that the column of power or run time is the right one."
        )
    indoor_c = float(np.nanmean(log.ambient_c)) if log.ambient_c is not None else WaterHeater.usual_indoor_c
    if log.ambient_c is None:
        doubts.append(
            f"The log has no ambient temperature, so the tank is taken to stand at {indoor_c:g} °C."
        )
    hours = _time_constant_h(log, on, indoor_c)
    if not _PLAUSIBLE_H[0] <= hours <= _PLAUSIBLE_H[1]:
        hours = WaterHeater.columns["time_constant_h"].default or 0.0
        doubts.append(f"No quiet hours show its standing loss, so a time constant of {hours:g} h is assumed.")
    full_c = float(np.nanmedian(temperature_c[ends]))
    # A draw takes the sensor far past the edge, so the last reading before a start is the one to go by.
    starts_c = (temperature_c[begins - 1] + temperature_c[begins]) / 2
    empty_c = float(np.nanmedian(starts_c)) if len(begins) else np.nan
    if not 1 <= full_c - empty_c <= 20:
        empty_c = full_c - 5
        doubts.append("Its starts show no dead-band at this sensor, so one of 5 °C is assumed.")
    rise_c_per_h = float(np.median(rises)) * 3600 / log.step_s + (full_c - indoor_c) / hours
    setpoint_c, deadband_c = (full_c + empty_c) / 2, full_c - empty_c
    is_plausible = _PLAUSIBLE_C[0] <= setpoint_c <= _PLAUSIBLE_C[1]
    is_coarse = log.step_s > _LAST_S
    rises_seldom = len(rises) < _RISING * len(ends)
    faults = {
        f"its set-point comes out as {setpoint_c:.0f} °C. Check its temperature's unit": not is_plausible,
        "its rows are further apart than a run lasts. Give one for each 15 minutes or less": is_coarse,
        "its sensor often does not rise while it runs. Check that its columns have one clock": rises_seldom,
    }
    found = (*log.faults, *(fault for fault, holds in faults.items() if holds))
    return TankFit(
        log, rise_c_per_h, hours, setpoint_c, deadband_c, indoor_c, _rated_kw(log, on), tuple(doubts), found
    )


def _rated_kw(log: DeviceLog, on: Floats) -> float | None:
    """The median while it runs, so that a backup element does not count."""
    if log.power_kw is None or not (steady := (on > 0.5) & np.isfinite(log.power_kw)).any():
        return None
    whole = steady & np.roll(steady, 1) & np.roll(steady, -1)
    running_kw = log.power_kw[whole] if whole.any() else (log.power_kw / np.maximum(on, 0.5))[steady]
    return float(np.median(running_kw))


def _last_rise_c(temperature_c: Floats, on: Floats, end: int, step_s: float) -> float:
    """In a step of the run that ends here, or NaN."""
    first = last = end - 1
    earliest = max(last - int(_LAST_S / step_s), 0)
    while first > earliest and on[first - 1] > 0.5 and temperature_c[last] - temperature_c[first] < _LAST_C:
        first -= 1
    if first == last:  # a run of one row
        return float((temperature_c[end] - temperature_c[last]) / on[last])
    return float((temperature_c[last] - temperature_c[first]) / (last - first))


def _time_constant_h(log: DeviceLog, on: Floats, indoor_c: float) -> float:
    steps = max(round(_REST_S / log.step_s), 1)
    temperature_c = pd.Series(log.temperature_c)
    rested = pd.Series(on).rolling(steps + 1).max() < 0.05
    cooling = (-temperature_c.diff(steps) / (temperature_c - indoor_c))[rested]
    cooling = cooling[cooling >= 0]
    share = cooling.quantile(_QUIET) or cooling.mean()  # a coarse sensor often stands still
    return float(steps * log.step_s / 3600 / share) if share > 0 else np.nan
