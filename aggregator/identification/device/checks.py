"""Whether a fitted device could exist, and would run as much as its log shows.

A fit to the next hour's temperature settles the two slopes, but hardly how they change with the weather.
A baseline depends on just that. So a fit that fails here gets a second one, from each day's heat balance.
That is taken only if it forecasts as well.
"""

from dataclasses import replace

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.filters.kalman import Gaussian
from aggregator.identification.device.fit import COLDEST_ROOM_C, DeviceFit
from aggregator.identification.device.log import DeviceLog, Windows
from aggregator.identification.device.mass import fit_mass
from aggregator.identification.record import score

_ROOM_C = (COLDEST_ROOM_C, 32.0)  # set-points beyond these are those of fridges and tanks
# The least and the most: time constant in hours, θ2 in °C, and what sun, occupants or use add in °C.
_ROOM = (0.1, 120.0), (3.0, 150.0), (-6.0, 12.0)
_FRIDGE = (0.1, 200.0), (3.0, 500.0), (-20.0, 20.0)  # one of Burger and Moura's has an offset of −10.9 °C
_TANK = (0.1, 500.0), (3.0, 5000.0), (-1000.0, 12.0)
RUN_TIME_ERROR, _RUN_TIME_LATER = 0.15, 0.3  # allowed over the whole log, and over its last 30%
_AS_WELL = 1.05  # a ratio of forecast errors. Two days of hourly forecasts tell an error only to about 10%.
_NO_HEATING_C = 24.0  # outdoors, for a room
RUN_TIME_SLACK = 0.01  # of the time, for a device that hardly runs


def checked(fit: DeviceFit) -> DeviceFit:
    """As `_plausible`, and with a room's mass if the log shows one that could exist."""
    fit = _plausible(fit)
    if not (fit.reliable and _bounds(fit) is _ROOM and (mass := fit_mass(fit.log, fit.split))):
        return fit
    values = mass.time_constant_h, abs(mass.lifts_c[0]), mass.offset_c
    is_possible = all(low <= value <= high for value, (low, high) in zip(values, _ROOM, strict=True))
    agrees = all((mass.lifts_c[mode.input] > 0) == mode.heating for mode in fit.modes)
    return replace(fit, mass=mass) if is_possible and agrees else fit


def _plausible(fit: DeviceFit) -> DeviceFit:
    """The same fit with its faults and its own run time, or one from the heat balance if that has none."""
    if not fit.gain_is_clear or fit.log.ambient_c is None:
        return fit
    if not (first := _judged(fit)).faults or (second := _rebalanced(fit)) is None:
        return first
    before_c = first.score.forecast_rmse_c
    after_c = second.score.forecast_rmse_c
    if not after_c <= _AS_WELL * before_c or not (second := _judged(second)).reliable:
        return first
    said = (
        f"The filter's fit was set aside, because {first.faults[0]}. The time constant and θ3 are from each "
        "day's heat balance instead, and may not hold in weather unlike the log's. "
        f"Its forecast errs by {after_c:.3g} °C, and the filter's by {before_c:.3g}."
    )
    kept = [text for text in second.warnings if text not in fit.score.warnings()]
    return replace(second, warnings=(said, *kept))


def replayed(log: DeviceLog, rates: Floats, setpoint_c: Floats | float, deadband_c: float) -> Floats:
    """The main input's share of each usable step under the model's own thermostat. Others are as logged.

    Where the set-point is NaN, the input is off.
    """
    leak, gain, *gains, offset = rates.tolist()
    usable, sign, half_c = log.usable, np.sign(gain), deadband_c / 2
    pushes_c = (leak * log.outside_c + log.on[:, 1:] @ gains + offset)[usable].tolist()
    air_c, on, found = float(log.temperature_c[usable][0]), bool(log.on[usable, 0][0] > 0.5), []
    setpoints_c = np.broadcast_to(setpoint_c, usable.shape)[usable].tolist()
    for push_c, wanted_c in zip(pushes_c, setpoints_c, strict=True):
        charge_c = sign * (air_c - wanted_c)
        on = charge_c <= -half_c or (on and charge_c < half_c)
        air_c += push_c + gain * on - leak * air_c
        found.append(on)
    shares = np.full(len(usable), np.nan)
    shares[usable] = found
    return shares


def _bounds(fit: DeviceFit) -> tuple[tuple[float, float], ...]:
    usual_c = float(np.nanmedian(fit.log.temperature_c))
    if usual_c < _ROOM_C[0] and fit.rates.mean[1] < 0:
        return _FRIDGE
    return _TANK if usual_c > _ROOM_C[1] else _ROOM


def _judged(fit: DeviceFit) -> DeviceFit:
    log, (leak, gain, *_, offset) = fit.log, fit.rates.mean.tolist()
    values = {
        "its time constant of {:.3g} h": fit.time_constant_h,
        "its θ2 of {:,.0f} °C": abs(gain / leak),
        "its offset for sun and occupants of {:.3g} °C": offset / leak,
    }
    faults = [
        f"{text.format(value)} is outside the plausible {low:g} to {high:g}"
        for (text, value), (low, high) in zip(values.items(), _bounds(fit), strict=True)
        if not low - 1e-6 <= value <= high + 1e-6
    ]
    for name, other, std in zip(log.inputs[1:], fit.rates.mean[2:-1], fit.rates.std[2:-1], strict=True):
        if (abs(other) - 2 * std) / leak > (high := _bounds(fit)[1][1]):
            faults.append(f"the θ2 of {name}, {other / leak:,.0f} °C, is beyond the plausible {high:g}")
    # A cooler that runs just when sun or occupants warm the room can look like a heater.
    warm_c = np.minimum(log.temperature_c, _NO_HEATING_C if _bounds(fit) is _ROOM else np.inf)
    running = log.usable & (log.on[:, 0] > 0.5)
    if gain > 0 and 2 * np.sum(running & (log.outside_c > warm_c)) > running.sum():
        faults.append("it seems to heat, yet runs mostly in surroundings that are too warm to need it")
    if not fit.deadband_c > 0:
        faults.append("its log shows no whole cycles, so its run time cannot be checked")
        return replace(fit, faults=tuple(faults))
    own = replayed(log, fit.rates.mean, fit.modes[0].setpoints_c(log), fit.deadband_c)
    later = np.arange(len(log.on)) >= fit.split
    for steps, allowed, where in (
        (log.usable, RUN_TIME_ERROR, "the log"),
        (log.usable & later, _RUN_TIME_LATER, "its last 30%"),
    ):
        ran, logged = own[steps].mean(), log.on[steps, 0].mean()
        if abs(ran - logged) > allowed * logged + RUN_TIME_SLACK:
            shown = f"where {where} shows {logged:.0%}"
            faults.append(f"under its own thermostat it would run {ran:.0%} of the time, {shown}")
    return replace(fit, faults=tuple(faults), own_on=own)


def _rebalanced(fit: DeviceFit) -> DeviceFit | None:
    """With the gains kept, the plausible leak and offset that best explain each day of the fitted part."""
    log, gains, day = fit.log, fit.rates.mean[1:-1], min(24 * fit.log.horizon, fit.split // 2)
    lost_c = np.diff(log.temperature_c) - log.on[:-1] @ gains
    terms = np.stack([lost_c, (log.outside_c - log.temperature_c)[:-1], np.ones(len(lost_c))])[:, : fit.split]
    sums = np.cumsum(np.where(np.isfinite(terms).all(axis=0), terms, 0.0), axis=1)
    lost_c, gap_c, steps = sums[:, day:] - sums[:, :-day]
    offsets_c = np.linspace(*_bounds(fit)[2], 73)
    drives_c = (gap_c + offsets_c[:, None] * steps)[:, :: day // 24 + 1]
    lost_c = lost_c[:: day // 24 + 1]
    leaks = drives_c @ lost_c / np.maximum(np.sum(drives_c**2, axis=1), 1e-12)
    hours = -log.step_s / 3600 / np.log1p(-np.clip(leaks, 1e-9, 0.9))
    if not (possible := (hours <= _bounds(fit)[0][1]) & (leaks < 0.9)).any():
        return None
    best = int(np.where(possible, np.sum((lost_c - leaks[:, None] * drives_c) ** 2, axis=1), np.inf).argmin())
    mean = np.r_[leaks[best], gains, leaks[best] * offsets_c[best]]
    moved = mean - fit.rates.mean  # the log supports both fits, so the doubt must span them
    rates = Gaussian(mean, fit.rates.covariance + np.outer(moved, moved))
    forecast_c = Windows(log, log.horizon).forecast_c(rates.mean)
    result = score(log.temperature_c, forecast_c, log.horizon, fit.split)
    return replace(fit, rates=rates, forecast_c=forecast_c, score=result)
