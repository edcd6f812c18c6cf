"""Identifies one device from its log, and says how far the result can be trusted."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError
from aggregator.filters.kalman import Gaussian
from aggregator.identification.device.filters import check_method
from aggregator.identification.device.log import DeviceLog, Windows
from aggregator.identification.device.mass import Mass
from aggregator.identification.device.model import at_step, roll, theta_std, to_theta
from aggregator.identification.device.modes import Mode, modes_of
from aggregator.identification.device.schedule import Habit
from aggregator.identification.device.thermostat import estimate_band, estimate_lockout_s
from aggregator.identification.device.tracking import (
    FEWEST_WINDOWS,
    Plan,
    Track,
    batch_start,
    plan_for,
    track,
)
from aggregator.identification.record import Score, score, split_of

_FEWEST_ROWS = 30
_STEADY_AMBIENT_C = 0.25  # a standard deviation below which the ambient counts as constant
_ERRORS = (0.02, 0.5)  # no model is exact, and a plausible one is not wildly wrong
COLDEST_ROOM_C = 12.0  # whatever is cooled below this is an appliance, which stands indoors


@dataclass(frozen=True, eq=False)
class DeviceFit:
    """A device as learnt from the first 70% of its log. The log's main input comes first."""

    log: DeviceLog
    method: str
    split: int
    plan: Plan
    track: Track
    rates: Gaussian
    forecast_c: Floats  # (steps,), each made an hour earlier with `rates`
    score: Score
    rmse300_c: Floats  # (steps,)
    setpoint_c: float
    deadband_c: float
    modes: tuple[Mode, ...] = ()  # that of the main input first
    warnings: tuple[str, ...] = ()
    faults: tuple[str, ...] = ()  # this and the rest are for `checks` to find
    mass: Mass | None = None
    own_on: Floats | None = None  # (steps,): the main input under the model's own thermostat

    @property
    def reliable(self) -> bool:
        return not self.why_unreliable

    @property
    def why_unreliable(self) -> str:
        causes = {
            **dict.fromkeys(self.log.faults, True),
            "the log has no ambient temperature": self.log.ambient_c is None,
            "the device has no clear effect on the temperature": not self.gain_is_clear,
            **dict.fromkeys(self.faults, True),
            'its forecast does not beat "no change"': not self.score.ratio < 1,
        }
        return next((cause for cause, holds in causes.items() if holds), "")

    @property
    def run_time(self) -> tuple[float, float]:
        """The share of time for which the main input ran, and for which the model would have run it."""
        if self.own_on is None:
            return np.nan, np.nan
        return float(self.log.on[self.log.usable, 0].mean()), float(np.nanmean(self.own_on))

    @property
    def gain_is_clear(self) -> bool:
        return bool(self.log.inputs) and bool(abs(self.rates.mean[1]) > self.rates.std[1])

    @property
    def time_constant_h(self) -> float:
        return float(-self.log.step_s / 3600 / np.log1p(-self.rates.mean[0]))

    @property
    def latest_mode(self) -> Mode | None:
        """That in which the log ends, unless it has too few cycles to show its thermostat."""
        known = [mode for mode in self.modes if mode.deadband_c > 0]
        return max(known, key=lambda mode: np.flatnonzero(mode.in_season)[-1], default=None)

    @cached_property
    def lockout(self) -> dict[str, tuple[float, bool]]:
        """As `estimate_lockout_s`, by the fleet table's names. Any stage counts as running."""
        held = {"min_on_s": self.log.running, "min_off_s": 1 - self.log.running}
        return {name: estimate_lockout_s(shares, self.log.step_s) for name, shares in held.items()}

    def summary(self, step_s: float | None = None) -> dict[str, Any]:
        """What `aggregator identify --json` prints. θ is per `step_s`, or else the log's step."""
        check_positive("step_s", step_s)
        step_s = step_s or self.log.step_s
        rates = at_step(self.rates, step_s / self.log.step_s)
        theta, std = to_theta(rates.mean), theta_std(rates)
        latest = to_theta(at_step(self.track.at(len(self.log.on)), step_s / self.log.step_s).mean)
        recent_c = self.rmse300_c[np.isfinite(self.rmse300_c)]
        return {
            "file": self.log.name,
            "method": self.method,
            "reliable": self.reliable,
            "theta": _main(theta, 0.0),
            "theta_std": _main(std, np.nan),
            "theta_latest": _main(latest, 0.0),
            "gains_c": dict(zip(self.log.inputs, theta[1:-1].tolist(), strict=True)),
            "step_s": step_s,
            "time_constant_h": self.time_constant_h,
            "time_constant_std_h": self.time_constant_h * float(self.rates.std[0] / self.rates.mean[0]),
            "setpoint_c": self.setpoint_c,
            "deadband_c": self.deadband_c,
            **self._thermostat(),
            "rows_used": self.log.rows_used,
            "block_steps": self.plan.block,
            "horizon_s": self.log.horizon * self.log.step_s,
            "forecast_rmse_c": self.score.forecast_rmse_c,
            "persistence_rmse_c": self.score.persistence_rmse_c,
            "run_time": self.run_time[0],
            "model_run_time": self.run_time[1],
            "rmse300_c": float(recent_c[-1]),
            "notes": list(self.log.notes),
            "warnings": [
                *self.warnings,
                *self._of_habits(),
                *(f"The fit is not reliable: {fault}." for fault in (*self.log.faults, *self.faults)),
            ],
        }

    def fleet_row(
        self,
        load: str,
        rated_kw: float,
        cop: float,
        substation: str = "1",
        other_rated_kw: float | None = None,
    ) -> dict[str, Any]:
        """The device as a row of a fleet table: R = |θ2| / (rated power × COP), and C = τ / R.

        The figures that are given are those of the main input. The row is for the `latest_mode`. Where the
        log shows a mass, θ2 and τ are those of that model.
        """
        if not (self.reliable and self.deadband_c > 0 and (mode := self.latest_mode)):
            cause = self.why_unreliable or "its log shows no whole cycles"
            raise InputError(f"No fleet row, because the fit is not reliable: {cause}.")
        leak, gain, *_, offset = self.rates.mean.tolist()
        one_node = Mass(self.rates.mean[1:-1] / leak, offset / leak, self.time_constant_h, 1.0, np.nan)
        model = self.mass or one_node
        lifts_c = np.abs(model.lifts_c).tolist()
        resistance = lifts_c[0] / (rated_kw * cop)
        capacitance = model.time_constant_h / resistance
        mass_kw_per_c = (1 - model.air_share) * capacitance / model.lag_h
        ratings = [(rated_kw, cop)]
        for other in self.modes[1:]:
            other_kw = other_rated_kw or rated_kw
            other_cop = lifts_c[other.input] / (resistance * other_kw)
            ratings.insert(other is not mode, (other_kw, other_cop))
        indoors = not mode.heating and mode.setpoint_c < COLDEST_ROOM_C
        return {
            "load": load,
            "substation": substation,
            "kind": mode.kind,
            **dict(zip(("rated_kw", "cop", "other_rated_kw", "other_cop"), sum(ratings, ()), strict=False)),
            "resistance_c_per_kw": resistance,
            "capacitance_kwh_per_c": capacitance,
            **({"air_share": model.air_share, "mass_kw_per_c": mass_kw_per_c} if self.mass else {}),
            "setpoint_c": mode.setpoint_c,
            "deadband_c": mode.deadband_c,
            **({"schedule": load} if mode.habit.verdict == "weekly" else {}),
            # What has no compressor needs no lockout, unless its log shows one.
            **{name: seconds * (is_shown or cop > 1) for name, (seconds, is_shown) in self.lockout.items()},
            "ambient_offset_c": model.offset_c,
            "indoor_c": float(np.nanmean(self.log.outside_c)) if indoors else np.nan,
            # The log tells the gain and the leak in a step, which go as 1 / C and 1 / RC.
            "resistance_error": float(np.clip(self.rates.std[0] / leak, *_ERRORS)),
            "capacitance_error": float(np.clip(self.rates.std[1] / abs(gain), *_ERRORS)),
            "baseline_error": float(np.clip(abs(self.run_time[1] / self.run_time[0] - 1), *_ERRORS)),
            "logged_ambient_c": float(self.log.outside_c[self.log.usable & mode.in_season].mean()),
        }

    def _thermostat(self) -> dict[str, Any]:
        habit = mode.habit if (mode := self.latest_mode) else Habit("unknown")
        schedules = habit.schedules("")
        return {
            "modes": [each.kind for each in self.modes],
            "habit": habit.verdict,
            "schedule": schedules.to_frame().drop(columns="schedule").to_dict("records") if schedules else [],
            **{name: seconds if is_shown else np.nan for name, (seconds, is_shown) in self.lockout.items()},
        }

    def _of_habits(self) -> list[str]:
        if not (mode := self.latest_mode):
            return []
        found = []
        for other in (each for each in self.modes if each is not mode):
            set_to = f" It was set to {other.setpoint_c:.1f} °C then." * (other.deadband_c > 0)
            found.append(
                f"It both heats and cools. Its fleet row is for {mode.kind}, and other_rated_kw and "
                f"other_cop are for {other.kind}.{set_to}"
            )
        if mode.habit.verdict == "irregular":
            found.append(
                f"It has no regular schedule: no weekly one explains {mode.habit.unexplained:.0%} of its "
                f"log. Its usual set-point of {mode.setpoint_c:.1f} °C stands for all hours, so its hourly "
                "baseline is uncertain."
            )
        return found


def check_positive(name: str, value: float | None) -> None:
    if value is not None and not 1e-4 <= value <= 1e6:
        raise InputError(f"{name} is {value:g}, but must be above 0: from 0.0001 to 1,000,000.")


def _main(values: Floats, absent: float) -> list[float]:
    return [float(values[0]), float(values[1]) if len(values) > 2 else absent, float(values[-1])]


def fit_device(log: DeviceLog, method: str = "single") -> DeviceFit:
    """Filter the whole log; keep the belief at 70% of it; score that on the rest."""
    check_method(method)
    usable = log.usable
    if usable.sum() < _FEWEST_ROWS or len(Windows(log, 1, slice(split_of(usable) + 1))) < FEWEST_WINDOWS:
        raise InputError(_too_short(log))
    if np.ptp(log.temperature_c[usable]) == 0:
        raise InputError(
            f"{log.name}: the temperature never changes, so nothing can be estimated. Check the sensor, "
            "or name the right column with --column temperature_c=NAME."
        )
    split = split_of(usable)
    whole, log = log, _with_switching_inputs(log, split)
    plan = plan_for(log, split)
    path = track(log, method, plan, batch_start(log, split, plan), split)
    path = replace(path, rates=Gaussian(path.rates.mean, path.rates.covariance * _overlap(path, split)))
    rates = path.at(split)
    forecast_c = Windows(log, log.horizon).forecast_c(rates.mean)
    modes = modes_of(log, _directions(log, rates)) if log.inputs else ()
    band = (modes[0].setpoint_c, modes[0].deadband_c) if modes else _band(whole)
    result = score(log.temperature_c, forecast_c, log.horizon, split)
    fit = DeviceFit(log, method, split, plan, path, rates, forecast_c, result, _rmse300(log, path), *band)
    return replace(fit, modes=modes, warnings=(*log.warnings, *result.warnings(), *_doubts(fit, whole)))


def _directions(log: DeviceLog, rates: Gaussian) -> Floats:
    """Whether each input heats or cools. Any but the main one must clearly do so."""
    gains, std = rates.mean[1:-1], rates.std[1:-1]
    directions = np.where(np.abs(gains) > std, np.sign(gains), 0.0)
    directions[0] = log.signs[0] or (1 if gains[0] > 0 else -1)
    return directions


def _band(log: DeviceLog) -> tuple[float, float]:
    """It needs no ambient temperature, and no fit: the busiest input's slope says if it heats."""
    main = int(np.nansum(log.on, axis=0).argmax())
    on, rise_c = log.on[:, main], np.diff(log.temperature_c)
    effect = log.signs[main] or np.nansum(rise_c * (on[:-1] - np.nanmean(on)))
    return estimate_band(log.temperature_c, on, bool(effect > 0))


def _fitted_part(log: DeviceLog) -> str:
    """The rows that a fit sees, in words."""
    has_inputs = np.isfinite(log.running)
    lacking = [name for name, values in log.columns.items() if (np.isnan(values) & has_inputs).mean() > 0.1]
    rows = f"the rows that have {' and '.join(name.replace('the a', 'an a') for name in lacking)}"
    return f"the first 70% of {rows if lacking else 'the log'}"


def _too_short(log: DeviceLog) -> str:
    sparse = [name for name, values in log.columns.items() if np.isnan(values).mean() > 0.5]
    cause = f" Mostly missing: {', '.join(sparse)}." if sparse else ""
    seen_c = log.temperature_c[np.isfinite(log.temperature_c)]
    known = f"Only the mean temperature, {seen_c.mean():.1f} °C," if len(seen_c) else "Nothing"
    return (
        f"{log.name}: too few rows. {log.usable.sum()} are complete, but a fit needs {_FEWEST_ROWS}, mostly "
        f"in a row.{cause} {known} can be estimated. Give a day or more of log."
    )


def _with_switching_inputs(log: DeviceLog, split: int) -> DeviceLog:
    """Keep the inputs whose gain the fitted part can show, the busiest first."""
    fitted = log.on[:split][log.usable[:split]]
    kept = [j for j in np.argsort(-fitted.sum(0), kind="stable") if np.ptp(fitted[:, j]) > 0.01]
    on, warnings = log.on.copy(), []
    for j, name in enumerate(log.inputs):
        if kept and j not in kept and np.nanmax(on[:, j]) > 0:
            alike = log.signs[j] == log.signs[kept[0]] != 0 and not fitted[:, j].any()
            on[:, kept[0]] += alike * on[:, j]
            fate = f"is given the gain of {log.inputs[kept[0]]}" if alike else "has no gain in the model"
            warnings.append(f"{name} does not switch in {_fitted_part(log)}, so it {fate}.")
    return replace(
        log,
        on=on[:, kept],
        inputs=tuple(log.inputs[j] for j in kept),
        signs=tuple(log.signs[j] for j in kept),
        warnings=(*log.warnings, *warnings),
    )


def _overlap(path: Track, split: int) -> float:
    """How much correlated residuals widen the true covariance beyond the filter's."""
    residual_c = path.residual_c[path.steps <= split]
    power = np.nansum(residual_c**2)
    correlation = np.clip(np.nansum(residual_c[1:] * residual_c[:-1]) / power, 0, 0.95) if power else 0.0
    return float((1 + correlation) / (1 - correlation))


def _rmse300(log: DeviceLog, path: Track) -> Floats:
    """The paper's measure: the one-step error of the running estimate, over the last 300 steps."""
    current = np.maximum(np.searchsorted(path.steps, np.arange(len(log.on) - 1), side="right") - 1, 0)
    rates = path.rates.mean[current]
    next_c = roll(rates, log.temperature_c[:-1], log.outside_c[None, :-1], log.on[None, :-1])
    error_c = pd.Series(np.r_[np.nan, log.temperature_c[1:] - next_c])
    return np.sqrt((error_c**2).rolling(300, min_periods=1).mean().to_numpy())


def _doubts(fit: DeviceFit, whole: DeviceLog) -> list[str]:
    log, rates, doubts = fit.log, fit.rates, []
    if log.ambient_c is None:
        doubts.append(
            "The log has no ambient (outdoor or room) temperature, so θ3 stands in for it. The set-point, "
            "dead-band and on and off slopes can still be estimated; do not rely on the time constant, "
            "θ2, R or C. If the file has that column, name it with --column ambient_c=NAME, or give "
            "--weather FILE."
        )
    elif np.nanstd(log.ambient_c[: fit.split]) < _STEADY_AMBIENT_C:
        doubts.append(
            "The ambient temperature is nearly constant, so θ1 and θ3 can hardly be told apart. The on and "
            "off slopes hold at this ambient temperature; the time constant, θ2, R and C are uncertain."
        )
    elif rates.std[0] > 0.5 * rates.mean[0]:
        doubts.append(
            "The time constant is uncertain by more than half its value, and so are θ2 and R. The on and "
            "off slopes are better known. A longer log with more varied weather would help."
        )
    elif log.inputs and theta_std(rates)[1] > 0.5 * abs(to_theta(rates.mean)[1]):
        doubts.append(
            "θ2 is uncertain by more than half its value, and so are R and C. A longer log would help."
        )
    if not log.inputs:
        anywhere = any(np.ptp(on) > 0.01 for on in whole.on[whole.usable].T)
        part = _fitted_part(whole) if anywhere else _fitted_part(whole).removeprefix("the first 70% of ")
        known = "The time constant and θ3" if np.isnan(fit.deadband_c) else "The rest"
        doubts.append(
            f"The device never switches in {part}, so θ2 is unknown and shown as 0. {known} can still be "
            "estimated." + " If the file lacks the weather, give --weather FILE." * ("ambient" in part)
        )
        return doubts
    if log.signs[0] and not rates.mean[1]:
        named, moves = ("heating", "rise") if log.signs[0] > 0 else ("cooling", "fall")
        doubts.append(
            f"{log.inputs[0]} is taken as {named}, but the temperature does not {moves} while it runs. Its "
            "name may be wrong, or it runs just when sun or occupants work the other way. Do not rely on θ2."
        )
    elif not fit.gain_is_clear:
        doubts.append(f"{log.inputs[0]} has no clear effect on the temperature. Do not rely on θ2.")
    if np.isnan(fit.deadband_c):
        doubts.append("The log has too few whole on and off cycles to show a set-point or dead-band.")
    latest = fit.track.at(len(log.on))
    change = latest.mean[1] - rates.mean[1]
    if fit.gain_is_clear and abs(change) > max(0.2 * abs(rates.mean[1]), 3 * rates.std[1]):
        doubts.append(
            f"The device changed in the last 30% of the log: its effect in one step moved by "
            f"{change / rates.mean[1]:+.0%}. theta is from before the change, and theta_latest from after."
        )
    return doubts
