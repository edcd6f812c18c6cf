"""Reading reports: learn from their history, and hand the estimator each load's latest state."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.errors import warn_caller
from aggregator.core.state import Stateful
from aggregator.devices.fleet import Fleet
from aggregator.devices.presets import classes_of
from aggregator.devices.thermal import next_temperature, step_gain_c, surroundings, theta_of
from aggregator.devices.thermostat import LONG_AGO, broadcast_of, lockout_steps, soc_of, span_c
from aggregator.estimators.interface import Model, Report
from aggregator.identification.device.filters import METHODS
from aggregator.identification.device.learner import FleetLearner
from aggregator.identification.fleet import kernel
from aggregator.identification.fleet.tracker import Physics, Tracker
from aggregator.runtime import outages
from aggregator.runtime.calibration import Drift, Misses, Spread
from aggregator.runtime.history import History
from aggregator.runtime.metering import Metering
from aggregator.runtime.options import Options
from aggregator.runtime.rows import Rows, is_sure
from aggregator.runtime.sensors import rounding_step, without_glitches

NEVER = -(2**62)
_RECENT = 64  # steps of a report that any estimator looks back on
_CHUNK = 90  # a long history is learnt in pieces, each judged by the model that came before it
_SAMPLE = 4000  # loads enough to count missed broadcasts on
_DOUBT = 3.5  # standard deviations by which a load must have been past an edge, to have missed a broadcast
_LEAST_MISS_RATE = 0.01  # as the filters take it: a late broadcast looks like a missed one


class ReportReader(Stateful):
    """The model of the plant, and all that reports have taught about it.

    Attributes:
        mass_c: The temperature of each load's mass, which `Aggregator` moves on between reports.
        reported_at: The step of each load's last known state.
        outages: How many reports showed steps that the aggregator had missed.
    """

    saved = {
        "setpoint_c": "setpoint_c",
        "responsive": "responsive",
        "sensor_step_c": "sensor_step_c",
        "reported_at": "reported_at",
        "reported_c": "_reported_c",
        "reported_on": "_reported_on",
        "reported_held": "_reported_held",
        "air_c": "_air_c",
        "mass_c": "mass_c",
        "outages": "outages",
        "tracker": "tracker",
        "learner": "_learner",
        "drift": "_drift",
        "misses": "_misses",
        "spread": "spread",
    }
    newer = ("reported_on", "reported_held", "air_c", "mass_c", "outages", "tracker", "spread")

    def __init__(self, fleet: Fleet, options: Options, noise: Mapping[str, Floats], history: History) -> None:
        self._fleet, self._options, theta = fleet, options, theta_of(fleet, options.step_s)
        self._span_c, self._lockout = span_c(fleet), lockout_steps(fleet, options.step_s)
        self.setpoint_c, self.responsive = fleet.setpoint_c.copy(), np.ones(len(fleet), dtype=bool)
        self.sensor_step_c, self.outages = options.sensor_step_c or 0.0, 0
        self.reported_at, self._reported_held = np.full(len(fleet), NEVER), np.full(len(fleet), LONG_AGO)
        self._reported_c, self._reported_on, self._air_c = np.full((3, len(fleet)), np.nan)
        self._new_tracker = partial(
            Tracker,
            fleet,
            step_s=options.step_s,
            learns=options.learning != "off",
            process_c=noise["process_noise_c"],
            sensor_c=noise.get("sensor_noise_c"),
        )
        self.tracker, self._learner = self._new_tracker(theta), None
        if options.learning in METHODS:
            self._learner = FleetLearner(
                options.learning, theta, fleet.setpoint_c, options.step_s, classes_of(fleet)
            )
        self.metering = Metering(fleet, options, noise.get("measurement_noise_kw"))
        self._drift, self._misses = Drift(noise["process_noise_c"]), Misses()
        self.mass_c, self.spread = fleet.setpoint_c.copy(), Spread(history.length)

    @property
    def physics(self) -> Physics:
        """The thermal model in use."""
        none = np.zeros(len(self._fleet))
        return Physics(self._learner.theta, none, none) if self._learner else self.tracker.now.physics

    def model(self, ambient_c: float) -> tuple[Model, Floats]:
        """The model, and each meter's bias."""
        meters, bias_kw = self.metering.model()
        return Model(
            *(self.physics.theta, self.setpoint_c, self.responsive, self._drift.learnt()),
            power_kw=self.metering.power_kw(ambient_c),
            miss_rate=self._misses.learnt(),
            **meters,
        ), bias_kw

    def read(
        self, rows: Rows, settings: tuple[Floats, Bools], history: History, last: tuple[Bools, Ints] | None
    ) -> Report:
        """`settings` are the set-points and who responds. `last` is each expected (mode, steps held)."""
        heeds = np.where(
            (settings[0] == self.setpoint_c) & (settings[1] == self.responsive), 1 + settings[1], 0
        )
        self.setpoint_c, self.responsive = settings
        rows = self._cleaned(rows)
        rows, since = self._placed(rows, heeds, history.now)
        first = int(np.searchsorted(rows.interval, since[~np.isnan(rows.on).all(axis=0)].min(initial=-NEVER)))
        self._warn_if_it_cannot_teach(rows, since)
        before = since.copy()
        noise_c: Floats = np.zeros((0, len(heeds)))
        for begin in range(first, len(rows), _CHUNK):
            noise_c = self._learn(rows[begin : begin + _CHUNK], since, heeds)
        shift_kw = self.metering.read(rows[first:])
        if self._options.estimator.learn_noise and rows.steps == 1:
            self.spread.update(rows.interval[first:], self.metering.fleet_kw(rows[first:]))
        self.reported_at = np.where(since > before, since, self.reported_at)
        return self._latest(rows, since > before, noise_c, shift_kw, history, last)

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | self.metering.get_state()

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        if "tracker.theta" not in arrays and "learner.theta" in arrays:
            self.tracker = self._new_tracker(arrays["learner.theta"])  # version 1: start from what was learnt
        super().set_state(arrays)
        self.metering.set_state(arrays)

    def _cleaned(self, rows: Rows) -> Rows:
        gain_c = np.abs(step_gain_c(self.tracker.theta))
        widest_c = 1.5 + self.sensor_step_c + 5 * gain_c + 20 * self._drift.learnt()
        rows = replace(rows, temperature_c=without_glitches(rows.temperature_c, widest_c))
        if self._options.sensor_step_c is None and (found := rounding_step(rows.temperature_c)) is not None:
            self.sensor_step_c = found
        return rows

    def _placed(self, rows: Rows, heeds: Ints, now: int) -> tuple[Rows, Ints]:
        """The rows less any record that is not really theirs, and the step to which each load is known."""
        if now == 0:  # earlier history has no place in time, so take it to lead up to this
            follows = (self.reported_at > NEVER) & (len(rows) > 1)
            return rows, np.where(follows, rows.interval[0], NEVER)
        again, stale = outages.retold(rows, self.reported_at, self._reported_c, self._reported_on)
        since = np.where(again, NEVER, self.reported_at)
        unrecorded = max(stale, outages.unrecorded(self.tracker, *self._for_filters(rows, since, heeds)))
        if unrecorded:
            self.outages += 1
            return outages.without_record(rows, unrecorded), np.where(
                since < rows.interval[unrecorded - 1], NEVER, since
            )
        return rows, since

    def _for_filters(self, rows: Rows, since: Ints, heeds: Ints) -> tuple[kernel.Rows, kernel.Loads]:
        told, start = ~np.isnan(rows.on), rows.interval[0]
        end = np.where(told.any(axis=0), len(rows) - told[::-1].argmax(axis=0), 0)
        indoors = not np.isnan(self._fleet.indoor_c).all()
        ambient_c = surroundings(self._fleet, rows.ambient_c) if indoors else rows.ambient_c
        arrays = (rows.temperature_c, rows.on, ambient_c, rows.band)
        gap, first = np.clip(start - since, 0, 10**9), np.clip(since - start, 0, len(rows))
        thermostats = (
            self.setpoint_c - self._span_c / 2,
            self._span_c,
            self._lockout,
            self._fleet.zone_index,
            heeds,
        )
        places = (*thermostats, self._reported_on, self._reported_held, gap, first, end)
        miss_rate = max(self._misses.learnt(), _LEAST_MISS_RATE)
        loads = kernel.Loads(*places, float(self.sensor_step_c), miss_rate, rows.steps)
        return kernel.Rows(*(np.require(each, float, ["C", "W"]) for each in arrays)), loads

    def _learn(self, rows: Rows, since: Ints, heeds: Ints) -> Floats:
        """Filter some rows, and move `since` on. Returns how far each row strayed from the old model."""
        data, loads = self._for_filters(rows, since, heeds)
        new, last = loads.first < loads.end, (np.maximum(loads.end - 1, 0), np.arange(len(since)))
        physics, mass_c = self.physics, self.tracker.now.mass_c
        air_c, spread_c = self.tracker.update(data, loads)
        path_c = np.vstack([np.full(len(since), np.nan), air_c])
        path_c[loads.first, last[1]] = np.where(loads.gap == 0, self._air_c, np.nan)
        residual_c = _residuals(physics, path_c, mass_c, data)
        if self._options.estimator.learn_noise:
            self._drift.update(residual_c)
            self._count_misses(rows, air_c, spread_c)
        if self._learner and not np.isnan(residual_c).all():
            self._teach_burgers_filter(path_c, data)
        on = rows.on[last]
        held = _held(
            rows.on,
            last[0],
            on > 0.5,
            ~(np.abs(self._reported_on - on) > 0.5),
            self._reported_held - loads.first,
        )
        since[new] = (rows.interval[0] + loads.end)[new]
        self._reported_c[new], self._reported_on[new] = rows.temperature_c[last][new], on[new]
        self._reported_held = np.where(new, held, self._reported_held)
        now = self.tracker.now
        self._air_c = np.where(new, np.where(np.isnan(air_c[last]), np.nan, now.air_c), self._air_c)
        self.mass_c = np.where(new, now.mass_c, self.mass_c)
        return np.where(now.spread_c > 0, 0.0, residual_c)

    def _count_misses(self, rows: Rows, air_c: Floats, spread_c: Floats) -> None:
        if len(rows) > 1:
            loads = np.flatnonzero(self.responsive)[:: len(self._fleet) // _SAMPLE + 1]
            soc = soc_of(air_c[:, loads], self.setpoint_c[loads], self._span_c[loads])
            doubt = _DOUBT * spread_c[:, loads] / self._fleet.deadband_c[loads] + 1e-9
            band = rows.band[:, self._fleet.zone_index[loads]] if rows.band.shape[1] > 1 else rows.band
            self._misses.update(soc, rows.on[:, loads], band, doubt, self._lockout[:, loads])

    def _teach_burgers_filter(self, path_c: Floats, data: kernel.Rows) -> None:
        """It takes samples where there are any, and between them the filtered temperatures."""
        assert self._learner
        samples_c = np.vstack([self._reported_c, data.temperature_c])
        readings_c = np.where(np.isnan(samples_c) | np.isnan(path_c), path_c, samples_c)
        blur_c = float(np.sqrt(self.sensor_step_c**2 + 12 * np.mean(self.tracker.sensor_c**2)))
        self._learner.update(readings_c, data.ambient_c, data.on, self._drift.learnt(), blur_c)

    def _warn_if_it_cannot_teach(self, rows: Rows, since: Ints) -> None:
        if self._options.learning not in METHODS and (self._options.learning == "off" or len(rows) == 1):
            return  # `adaptive` is the default, and many callers have only the latest states to give
        if len(rows) == 1 and rows.interval[0] > since.max() >= 0:
            cause, cure = (
                "A report of one row, long after the last,",
                "Send the history since the last report.",
            )
        elif len(rows) > 1 and np.isnan(rows.ambient_c[-1]).all():
            cause, cure = "History from before the first step", "Give its ambient_c."
        else:
            return
        warn_caller(f"{cause} teaches no parameters. {cure}")

    def _latest(
        self,
        rows: Rows,
        new: Bools,
        residual_c: Floats,
        shift_kw: Floats,
        history: History,
        last: tuple[Bools, Ints] | None,
    ) -> Report:
        now, loads = history.now, len(new)
        usable = new & ~np.isnan(self._air_c) & (now - self.reported_at <= history.length)
        age = np.where(usable, np.minimum(now - self.reported_at, now), -1)
        temperature_c = np.where(usable, self._air_c, self.setpoint_c)
        spread_c = np.where(usable, self.tracker.now.spread_c, 0.0)
        on, held = self._reported_on > 0.5, self._reported_held
        if last is not None:
            on = np.where(is_sure(self._reported_on) | (age != 0), on, last[0])
            # Where the report shows no switch, the mode has been held for at least as long as was expected.
            row = np.clip(self.reported_at - 1 - rows.interval[0], 0, len(rows) - 1)
            held = _held(rows.on, row, on, last[0] == on, last[1] - age - row - 1)

        steps = min(now - int(rows.interval[0]), _RECENT)
        late = min(now - 1 - int(rows.interval[-1]), steps)
        modes, noise_c = np.full((steps, loads), np.nan), np.zeros((steps, loads))
        if known := steps - late:
            recent = rows[-known:]
            aligned = ~np.isnan(recent.band[:, :1, 0]) & is_sure(recent.on)
            modes[:known] = np.where(usable & aligned, recent.on, np.nan)
            shown = min(known, len(residual_c))
            noise_c[known - shown : known] = np.nan_to_num(residual_c[len(residual_c) - shown :])
        bands, ambient_c, _ = history.at(np.arange(now - max(age.max(), 0), now))
        since = [
            (broadcast_of(sent), self.physics.around_c(surroundings(self._fleet, outside_c), self.mass_c))
            for sent, outside_c in zip(bands, ambient_c, strict=True)
        ]
        room_c = np.outer(spread_c, [-np.sqrt(3), np.sqrt(3)])
        return Report(
            age, temperature_c, spread_c, room_c, on, held, modes, noise_c, since, np.nan_to_num(shift_kw)
        )


def _residuals(physics: Physics, path_c: Floats, mass_c: Floats, rows: kernel.Rows) -> Floats:
    """How far each step of a path is from where the model would have taken it."""
    residual_c, theta = np.empty(rows.on.shape), np.asfortranarray(physics.theta)
    for k, air_c in enumerate(path_c[:-1]):  # one row stays in the cache, so this is the faster way
        around_c = physics.around_c(rows.ambient_c[k], mass_c)
        residual_c[k] = path_c[k + 1] - next_temperature(theta, air_c, rows.on[k], around_c)
        mass_c = np.where(np.isnan(air_c), mass_c, physics.next_mass_c(mass_c, air_c))
    return residual_c


def _held(modes: Floats, row: Ints, on: Bools, continues: Bools, before: Ints) -> Ints:
    """How long each load had held its mode at `row`. If the rows show no switch, `before` may be added."""
    other = ((modes > 0.5) != on) & ~np.isnan(modes) & (np.arange(len(modes))[:, None] <= row)
    shown = row - (len(modes) - 1 - other[::-1].argmax(axis=0))
    unbroken = row + 1 + np.where(continues, np.maximum(before, 0), 0)
    return np.where(other.any(axis=0), np.maximum(shown, 1), np.minimum(unbroken, LONG_AGO))
