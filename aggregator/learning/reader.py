"""Reading reports: hand the estimator each load's latest state, and learn from their history."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.errors import warn_caller
from aggregator.core.state import Origins, Stateful, nested, within
from aggregator.core.threads import blocks
from aggregator.devices.broadcast import broadcast_of
from aggregator.devices.device_set import as_rooms
from aggregator.devices.fleet import Fleet, inputs_of
from aggregator.devices.inputs import Thermostats
from aggregator.devices.room import Room
from aggregator.estimators.messages import Model, Report
from aggregator.identification.device.filters import METHODS
from aggregator.learning import outages
from aggregator.learning.backlog import Backlog, Task
from aggregator.learning.calibration import IntervalWidth
from aggregator.learning.checks.meters import MeterChecks, without_readings
from aggregator.learning.checks.report_clock import ReportClock
from aggregator.learning.history import NEVER, History
from aggregator.learning.kind_learner import KindLearner
from aggregator.learning.loads import CHUNK, LastStates, LoadLearner, held_at
from aggregator.learning.metering import Metering
from aggregator.learning.rows import Rows, block_of, is_sure
from aggregator.learning.sensors import rounding_step
from aggregator.learning.settings import LearningSettings

# Work is counted in steps × loads. These were measured on two cores.
_WORK_PER_S = 400_000  # that is done for each second of a step, which takes about 5% of it
_WORK_PER_LOAD = 10  # however few rows it has
_SUMS_PER_WORK = 50  # adding up a step of a load is this many times as quick as learning it
# The fewest and the most loads that are learnt together. Rows a power of two apart compete for the cache.
_PART = (1032, 16392)
_ROUNDING_LOADS = 500  # enough to tell the sensors' rounding
# A sample is a glitch if it is further from both its neighbours than the sum of these. They are judgements.
_GLITCH_C = 1.5
_GLITCH_GAINS = 5  # times what running adds in a step
_GLITCH_NOISES = 20  # times the process noise


class Expected(NamedTuple):
    """What the aggregator believed of each load before a report."""

    on: Bools
    held: Ints
    hidden_states: Floats


class ReportReader(Stateful):
    """The model of the plant, and all that reports have taught about it.

    Attributes:
        reported_at: The step of each load's last known state.
        reports: How many have been read.
        outages: How often a report, or a call to `skip`, showed steps that the aggregator had missed.
        backlog: The last report, for as long as it is being learnt.
    """

    saved = {
        "loads": "loads",
        "metering": "metering",
        "reported_at": "reported_at",
        "outages": "outages",
        "reports": "reports",
        "spread": "interval_width",
        "checks": "checks",
        "clock": "clock",
    }
    axes = {"reported_at": ("load",)}

    def __init__(
        self, fleet: Fleet, settings: LearningSettings, noise: Mapping[str, Floats], history: History
    ) -> None:
        self._fleet = fleet
        self._settings = settings
        self._history = history
        self._all = np.arange(len(fleet))
        self._work_per_step = _WORK_PER_S * settings.step_s
        self.loads = LoadLearner(fleet, settings, noise, history)
        self.metering = Metering(fleet, settings, noise.get("measurement_noise_kw"))
        self.checks = MeterChecks(fleet, settings, self.metering)
        self.clock = ReportClock(fleet, history, settings.step_s)
        self.interval_width = IntervalWidth(history.length, settings.step_s)
        self.reported_at = np.full(len(fleet), NEVER)
        self.outages = 0
        self.reports = 0
        self.backlog: Backlog | None = None
        # Only the rooms' learning can be put off, since only they have a quick way to their states.
        self._rooms = [kind for kind in self.loads.kinds if kind.group.kind is Room]
        self._others = [kind for kind in self.loads.kinds if kind.group.kind is not Room]

    def model(self, outdoor_c: float) -> tuple[Model, Floats]:
        """The model, and each meter's bias."""
        meters, bias_kw = self.metering.model()
        devices = self.loads.devices()
        thermostats = self._history.thermostats.now
        model = Model(
            theta=as_rooms(devices).theta(thermostats.heating),
            setpoint_c=thermostats.setpoint_c,
            responsive=thermostats.responsive,
            process_noise_c=self.loads.process_noise_c(),
            power_kw=self.metering.power_kw(outdoor_c),
            **meters,
            miss_rate=self.loads.misses.learnt(),
            deadband_c=thermostats.deadband_c,
            heating=thermostats.heating,
            physics=devices,
        )
        return model, bias_kw

    def read(self, rows: Rows, thermostats: Thermostats, expected: Expected) -> Report:
        self.catch_up()
        self.reports += 1
        now = self._history.now
        rows = self.clock.corrected(rows, self.interval_width.expected_kw(rows.interval))
        ends = rows.ends(self._all)
        self._note_thermostats(thermostats, np.where(ends > 0, rows.interval[0] + ends, NEVER))
        self._clean(rows)
        rows, learnt_to = self._matched_to_history(rows)
        self._warn_if_it_cannot_teach(rows, learnt_to)
        new = ends > np.clip(learnt_to - rows.interval[0], 0, None)
        unlearnt = rows[int(np.searchsorted(rows.interval, learnt_to[ends > 0].min(initial=-NEVER))) :]
        self.reported_at = np.where(new, rows.interval[0] + ends, self.reported_at)

        # The estimator also gets the last few steps' modes and noise, of which these rows cover the first.
        recent = min(now - int(rows.interval[0]), self._settings.recent_steps)
        covered = max(recent - (now - 1 - int(rows.interval[-1])), 0)
        noise_c = np.zeros((recent, len(new)))
        teaching = self.checks.at_report(unlearnt, now)
        states = self._take_in(Backlog(teaching, learnt_to, now), noise_c[:covered])
        report = self._latest_states(rows, new, states, expected)
        modes = np.empty((recent, len(new)), dtype=np.float32)
        modes[covered:] = np.nan
        if covered:
            rows[-covered:].put_modes(report.age >= 0, modes[:covered])
            modes[:covered][np.isnan(rows.band[-covered:, 0, 0])] = np.nan
        shift_kw = np.nan_to_num(self.metering.anchor(without_readings(unlearnt, self.checks.wrong)))
        return replace(report, modes=modes, noise_c=noise_c, shift_kw=shift_kw)

    def go_on_learning(self) -> Floats | None:
        """Take this step's share of any backlog. Returns the hidden states that it taught, and NaN elsewhere.

        The report's own step has no share.
        """
        if not (backlog := self.backlog) or self._history.now <= backlog.arrived:
            return None
        before = backlog.learnt_to.copy()
        self.catch_up(self._work_per_step)
        return np.where(backlog.learnt_to == before, np.nan, self.loads.hidden_states()[0])

    def catch_up(self, most: float = math.inf) -> None:
        if self.backlog and self.backlog.work_off(self._tasks(self.backlog), most):
            self.backlog = None

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | (nested("backlog", self.backlog.arrays()) if self.backlog else {})

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        super().set_state(arrays)
        backlog = within("backlog", arrays)
        self.backlog = Backlog.of(backlog, self._settings.threads) if backlog else None

    def inherit(self, old: Self, origins: Origins) -> None:
        old.catch_up()
        super().inherit(old, origins)

    def _note_thermostats(self, thermostats: Thermostats, end_step: Ints) -> None:
        """A setting holds from the end of its load's new rows, or with none from now.

        One that is older than the last change, as by a schedule, is no news.
        """
        history = self._history
        known = history.thermostats
        if history.now == 0:  # an earlier report's changes came before all of these rows
            known.changed_at[:] = known.scheduled_from
        from_step = np.where(end_step > self.reported_at, end_step, history.now)
        if history.now and (is_stale := (known.changed_at >= from_step) & (from_step < history.now)).any():
            thermostats = replace(
                thermostats,
                setpoint_c=np.where(is_stale, known.chosen.setpoint_c, thermostats.setpoint_c),
                responsive=np.where(is_stale, known.chosen.responsive, thermostats.responsive),
            )
        known.change(thermostats, from_step, history.oldest)

    def _clean(self, rows: Rows) -> None:
        loads = self.loads
        usual_c = _GLITCH_GAINS * loads.given_gain_c() + _GLITCH_NOISES * loads.process_noise_c()
        usual_c[self._fleet.is_tank] = np.inf  # a draw and its recovery may lie between two samples
        rows.drop_glitches(_GLITCH_C + loads.sensor_step_c + usual_c)
        if self._settings.sensor_step_c is None:
            found = rounding_step(rows.dense(self._all[: min(_ROUNDING_LOADS, block_of(len(rows)))])[0])
            loads.sensor_step_c = loads.sensor_step_c if found is None else found

    def _matched_to_history(self, rows: Rows) -> tuple[Rows, Ints]:
        """The rows less any record that is not really theirs, and the step to which each load is known."""
        if self._history.now == 0:  # earlier history has no place in time, so take it to lead up to this
            follows = (self.reported_at > NEVER) & (len(rows) > 1)
            for tanks in self.loads.tanks if follows.any() else ():
                tanks.use.lead_up(len(rows))
            return rows, np.where(follows, rows.interval[0], NEVER)
        contradicts, misplaced = outages.contradicts_last_report(rows, self.reported_at, self.loads)
        learnt_to = np.where(contradicts, NEVER, self.reported_at)
        if unrecorded := max(misplaced, outages.unrecorded_rows(rows, learnt_to, self.loads)):
            self.outages += 1
            learnt_to = np.where(learnt_to < rows.interval[unrecorded - 1], NEVER, learnt_to)
            return outages.without_record(rows, unrecorded), learnt_to
        return rows, learnt_to

    def _take_in(self, backlog: Backlog, noise_c: Floats) -> LastStates:
        """Learn the rows and fill in their noise, if a step has time for that. Otherwise take only states."""
        for kind in self._others:
            for task in self._load_tasks(kind, backlog, noise_c):
                task.run()
        tasks = self._tasks(backlog, noise_c)
        is_past_history = backlog.arrived == 0 and len(backlog.rows) > CHUNK  # no broadcast is waiting yet
        if is_past_history or sum(task.work for task in tasks) <= self._work_per_step:
            backlog.work_off(tasks, math.inf)
            return self.loads.last_states()
        if not backlog.work_off(tasks, 0):  # the first task tells how noisy the sensors are
            self.backlog = backlog
        states = self.loads.last_states()
        process_noise_c = self.loads.process_noise_c()
        for kind in self._rooms:
            for part in blocks(len(kind.group.loads), _PART[1]):
                found = self.loads.take_states_only(
                    kind, part, backlog.rows, backlog.learnt_to, process_noise_c
                )
                for whole, own in zip(states, found, strict=True):
                    whole[kind.group.loads[part]] = own
        return states

    def _tasks(self, backlog: Backlog, noise_c: Floats | None = None) -> list[Task]:
        """All the learning that can be put off, in order."""
        rows = backlog.rows
        tasks = [task for kind in self._rooms for task in self._load_tasks(kind, backlog, noise_c)]
        tasks += self.metering.tasks(rows)
        if self._settings.learn_noise and rows.steps == 1:
            tasks.append(Task(len(rows) * len(self._all) // _SUMS_PER_WORK, partial(self._learn_width, rows)))
        return tasks

    def _load_tasks(self, kind: KindLearner, backlog: Backlog, noise_c: Floats | None) -> list[Task]:
        rows = backlog.rows

        def learn(chunk: Rows, part: slice) -> None:
            residual_c = self.loads.learn(kind, part, chunk, backlog.learnt_to, not self.checks.doubt_reports)
            is_last = chunk.interval[-1] == rows.interval[-1]
            if noise_c is not None and is_last and (shown := min(len(noise_c), len(chunk))):
                noise_c[-shown:, kind.group.loads[part]] = np.nan_to_num(residual_c[-shown:])

        count = len(kind.group.loads)
        # Burger and Moura's filters cannot take the fleet in parts.
        together = (
            count if kind.burger else int(np.clip(self._work_per_step / (CHUNK + _WORK_PER_LOAD), *_PART))
        )
        tasks = []
        for chunk in (rows[each] for each in blocks(len(rows), CHUNK)):
            tasks.append(Task(0, partial(self.loads.try_noise_levels, kind, chunk, backlog.learnt_to)))
            for part in blocks(count, together):
                work = (len(chunk) + _WORK_PER_LOAD) * (part.stop - part.start)
                tasks.append(Task(work, partial(learn, chunk, part)))
        return tasks

    def _learn_width(self, rows: Rows) -> None:
        self.interval_width.update(rows.interval, self.metering.fleet_kw(rows))

    def _warn_if_it_cannot_teach(self, rows: Rows, learnt_to: Ints) -> None:
        method = self._settings.method
        if method not in METHODS and (method == "off" or len(rows) == 1):
            return  # `adaptive` is the default, and many callers have only the latest states to give
        if len(rows) == 1 and rows.interval[0] > learnt_to.max() >= 0:
            warn_caller(
                "A report of one row, long after the last, teaches no parameters. Send the history since the "
                "last report."
            )
        elif len(rows) > 1 and np.isnan(rows.ambient_c[-1]).all():
            warn_caller("History from before the first step teaches no parameters. Give its ambient_c.")

    def _latest_states(self, rows: Rows, new: Bools, states: LastStates, expected: Expected) -> Report:
        """The report, but for its recent rows."""
        history = self._history
        now = history.now
        usable = new & ~np.isnan(states.temperature_c) & (now - self.reported_at <= history.length)
        age = np.where(usable, np.minimum(now - self.reported_at, now), -1)
        on = states.on > 0.5
        held = states.held
        if now:
            on = np.where(is_sure(states.on) | (age != 0), on, expected.on)
            # Where the report shows no switch, the mode has been held for at least as long as was expected.
            row = np.clip(self.reported_at - 1 - rows.interval[0], 0, len(rows) - 1)
            held = held_at(rows, self._all, row, on, expected.on == on, expected.held - age - row - 1)

        steps = np.arange(now - max(age.max(), 0), now)
        bands, outdoor_c, _ = history.at(steps)
        inputs = [
            inputs_of(self._fleet, weather_c, history.thermostats.at(step))
            for step, weather_c in zip(steps.tolist(), outdoor_c, strict=True)
        ]
        report = Report.of_states(
            age=age,
            temperature_c=np.where(usable, states.temperature_c, history.thermostats.chosen.setpoint_c),
            spread_c=np.where(usable, states.spread_c, 0.0),
            reach=np.sqrt(3),  # the ends of a uniform distribution
            on=on,
            held=held,
            substations=len(self._fleet.substations),
            since=[(broadcast_of(sent), own.ambient_c) for sent, own in zip(bands, inputs, strict=True)],
        )
        hidden_states, hidden_spread = self.loads.hidden_states()
        learnt = usable & ~self._fleet.is_room if self.backlog else usable
        hidden_states = np.where(learnt, hidden_states, expected.hidden_states)
        return replace(report, hidden_states=hidden_states, hidden_spread=hidden_spread, inputs=inputs)
