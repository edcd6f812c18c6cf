"""Reading reports: learn from their history, and hand the estimator each load's latest state."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.state import Stateful
from aggregator.devices.fleet import Fleet
from aggregator.devices.presets import classes_of
from aggregator.devices.thermal import next_temperature, step_gain_c, surroundings, theta_of
from aggregator.devices.thermostat import LONG_AGO, Broadcast, lockout_steps, soc_of, span_c
from aggregator.estimators.interface import Model, Report
from aggregator.identification.device.learner import FleetLearner
from aggregator.runtime.calibration import Drift, MeterErrors, Misses
from aggregator.runtime.history import History
from aggregator.runtime.options import Options
from aggregator.runtime.sensors import rounding_step, unround, without_glitches

_NEVER = -(2**62)
_RECENT = 64  # steps of a report that any estimator looks back on
_CHUNK = 90  # a long history is learnt in pieces, each judged by the model that came before it
_SAMPLE = 4000  # loads enough to count missed broadcasts on
_GUESSED_METER_NOISE = 0.05  # of a substation's rated power, until reports tell


@dataclass(frozen=True)
class Rows:
    """A report, with the aggregator's own record of the same intervals. Arrays are (steps, …)."""

    interval: Ints
    temperature_c: Floats  # at each interval's end
    on: Floats
    ambient_c: Floats
    substation_kw: Floats
    sent: Floats


class ReportReader(Stateful):
    """The model of the plant, and all that reports have taught about it."""

    saved = {
        "setpoint_c": "setpoint_c",
        "responsive": "responsive",
        "sensor_step_c": "sensor_step_c",
        "reported_at": "_reported_at",
        "reported_c": "_reported_c",
        "learner": "_learner",
        "meters": "_meters",
        "drift": "_drift",
        "misses": "_misses",
    }

    def __init__(
        self, fleet: Fleet, options: Options, process_noise_c: Floats, meter_noise_kw: Floats | None
    ) -> None:
        self._fleet, self._options, self._theta = fleet, options, theta_of(fleet, options.step_s)
        self.setpoint_c, self.responsive = fleet.setpoint_c.copy(), np.ones(len(fleet), dtype=bool)
        self.sensor_step_c = options.sensor_step_c or 0.0
        self._reported_at = np.full(len(fleet), _NEVER)  # the step of each load's last known state
        self._reported_c = np.full(len(fleet), np.nan)
        self._learner = None
        if options.learning != "off":
            self._learner = FleetLearner(
                options.learning, self._theta, fleet.setpoint_c, options.step_s, classes_of(fleet)
            )
        guess_kw = _GUESSED_METER_NOISE * fleet.substation_rated_kw
        self._meters = MeterErrors(guess_kw, 1) if meter_noise_kw is None else MeterErrors(meter_noise_kw, 10)
        self._drift, self._misses = Drift(process_noise_c), Misses()

    @property
    def theta(self) -> Floats:
        return self._learner.theta if self._learner else self._theta

    def model(self) -> tuple[Model, Floats]:
        """The model, and each meter's bias."""
        bias_kw, noise_kw, correlation = self._meters.learnt()
        loads = (self.theta, self.setpoint_c, self.responsive, self._drift.learnt())
        return Model(*loads, noise_kw, correlation, self._misses.learnt()), bias_kw

    def read(self, rows: Rows, history: History, last: tuple[Bools, Ints] | None) -> Report:
        gain_c = np.abs(step_gain_c(self._theta))
        widest_c = 1.5 + self.sensor_step_c + 5 * gain_c + 20 * self._drift.learnt()
        rows = replace(rows, temperature_c=without_glitches(rows.temperature_c, widest_c))
        if self._options.sensor_step_c is None and (found := rounding_step(rows.temperature_c)) is not None:
            self.sensor_step_c = found
        if history.now == 0:  # reports from before the first step have no place in time, so none overlaps
            self._reported_at[:] = _NEVER
        residual_c = self._learn(rows)
        if self._options.estimator.learn_noise:
            self._calibrate(rows)
        return self._latest(rows, residual_c, history, last)

    def _learn(self, rows: Rows) -> Floats:
        """Update the parameters and the process noise from what is new. Returns the last one-step errors."""
        before_c = np.where(self._reported_at == rows.interval[0], self._reported_c, np.nan)
        first = max(int(np.isnan(before_c).all()), self._first_new(rows))
        residual_c: Floats = np.zeros((1, len(self._fleet)))
        lone_row = len(rows.interval) == first == 1 and rows.interval[0] > self._reported_at.max() >= 0
        if self._learner and lone_row:
            _cannot_learn(
                "A report of one row, long after the last,", "Send the history since the last report."
            )
        for begin in range(first, len(rows.interval), _CHUNK):
            part = slice(begin, begin + _CHUNK)
            path_c = np.vstack(
                [rows.temperature_c[begin - 1] if begin else before_c, rows.temperature_c[part]]
            )
            on, old = rows.on[part], rows.interval[part, None] < self._reported_at
            on = np.where(old, np.nan, on) if old.any() else on
            ambient_c = self._around(rows.ambient_c[part])
            residual_c, theta = np.empty(on.shape), np.asfortranarray(self.theta)
            for k in range(len(on)):  # one row stays in the cache, which is much faster for a large fleet
                residual_c[k] = path_c[k + 1] - next_temperature(theta, path_c[k], on[k], ambient_c[k])
            if self._learner and np.isnan(ambient_c[-1]).all() and begin + _CHUNK >= len(rows.interval):
                _cannot_learn("History from before the first step", "Give its ambient_c.")
            if self._learner and not np.isnan(residual_c).all():
                self._learner.update(path_c, ambient_c, on, self._drift.learnt(), self.sensor_step_c)
            if self._options.estimator.learn_noise:
                self._drift.update(residual_c, self.sensor_step_c)
        return residual_c

    def _first_new(self, rows: Rows) -> int:
        """The first row that tells of any load something that an earlier report did not."""
        sending = ~np.isnan(rows.temperature_c).all(axis=0)
        return int(np.searchsorted(rows.interval, self._reported_at[sending].min(initial=-_NEVER)))

    def _calibrate(self, rows: Rows) -> None:
        fleet, new = self._fleet, slice(self._first_new(rows), None)
        if not np.isnan(rows.substation_kw[new]).all():
            true_kw = np.array([fleet.sum_by_substation(fleet.rated_kw * on) for on in rows.on[new]])
            self._meters.update(rows.substation_kw[new] - true_kw)
        if len(rows.interval) > 1:
            loads = np.flatnonzero(self.responsive)[:: len(fleet) // _SAMPLE + 1]
            soc = soc_of(rows.temperature_c[:, loads], self.setpoint_c[loads], span_c(fleet)[loads])
            doubt = self.sensor_step_c / 2 / fleet.deadband_c[loads] + 1e-9
            lockout = lockout_steps(fleet, self._options.step_s)[:, loads]
            self._misses.update(soc, rows.on[:, loads], rows.sent, doubt, lockout)

    def _latest(
        self, rows: Rows, residual_c: Floats, history: History, last: tuple[Bools, Ints] | None
    ) -> Report:
        count, loads, now = len(rows.interval), np.arange(len(self._fleet)), history.now
        whole = ~np.isnan(rows.temperature_c + rows.on)
        row = count - 1 - whole[::-1].argmax(axis=0)
        at = rows.interval[row] + 1
        usable = whole[row, loads] & (at >= self._reported_at) & (now - at <= history.length)
        reading_c, on = (
            np.where(usable, rows.temperature_c[row, loads], self.setpoint_c),
            rows.on[row, loads] > 0.5,
        )
        self._reported_at, self._reported_c = (
            np.where(usable, at, self._reported_at),
            np.where(usable, reading_c, self._reported_c),
        )
        age = np.where(usable, np.minimum(now - at, now), -1)

        temperature_c, spread_c = reading_c, 0 * reading_c
        if self.sensor_step_c:
            recent = slice(max(min(count - _RECENT // 2, row[usable].min(initial=count)), 0), None)
            inputs = rows.temperature_c[recent], rows.on[recent], self._around(rows.ambient_c[recent])
            temperature_c, spread_c = unround(*inputs, self.theta, self._drift.learnt(), self.sensor_step_c)
            temperature_c = np.where(usable, temperature_c, reading_c)
        room_c = (reading_c - temperature_c)[:, None] + np.array([-0.5, 0.5]) * self.sensor_step_c

        steps = min(now - int(rows.interval[0]), _RECENT)
        late = min(now - 1 - int(rows.interval[-1]), steps)
        modes, noise_c = np.full((steps, len(loads)), np.nan), np.zeros((steps, len(loads)))
        if known := steps - late:
            modes[:known] = np.where(usable, rows.on[-known:], np.nan)
            shown = min(known, len(residual_c)) * (not self.sensor_step_c)
            noise_c[known - shown : known] = np.nan_to_num(residual_c[len(residual_c) - shown :])
        sent, ambient_c, _ = history.at(np.arange(now - max(age.max(), 0), now))
        since = [
            (Broadcast(*pair), around) for pair, around in zip(sent, self._around(ambient_c), strict=True)
        ]
        held = _held(rows.on, row, on, age, last)
        return Report(age, temperature_c, spread_c, room_c, on, held, modes, noise_c, since)

    def _around(self, ambient_c: Floats) -> Floats:
        if np.isnan(self._fleet.indoor_c).all():
            return np.broadcast_to(ambient_c, (len(ambient_c), len(self._fleet)))
        return surroundings(self._fleet, ambient_c)


def _cannot_learn(cause: str, cure: str) -> None:
    warnings.warn(f"{cause} teaches no parameters. {cure}", stacklevel=5)


def _held(modes: Floats, row: Ints, on: Bools, age: Ints, last: tuple[Bools, Ints] | None) -> Ints:
    """How long each load had held its mode: as the report shows, or else as `last` (mode, steps) had it."""
    other = (modes == ~on) & (np.arange(len(modes))[:, None] <= row)
    shown = row - (len(modes) - 1 - other[::-1].argmax(axis=0))
    believed = LONG_AGO if last is None else np.where(last[0] == on, last[1] - age, 1)
    return np.where(other.any(axis=0), shown, np.maximum(row + 1, believed))
