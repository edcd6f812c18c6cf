"""The controller at work on one fleet, on arguments that have been checked."""

import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from aggregator import controllers, estimators
from aggregator.controllers import Controller, Forecast, Situation
from aggregator.core.alarms import Alarms
from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.errors import InputError
from aggregator.core.kind import blamed, build, call
from aggregator.core.state import Origins, Stateful, nested, within
from aggregator.devices.broadcast import IDLE, Broadcast
from aggregator.devices.device_set import DeviceSet
from aggregator.devices.fleet import Fleet, inputs_of, lockout_steps
from aggregator.devices.inputs import Inputs, Thermostats
from aggregator.devices.on_the_way import OnTheWay
from aggregator.devices.thermostat import LONG_AGO
from aggregator.devices.transformers import Limits
from aggregator.estimators import Estimate, Estimator, Model, Report
from aggregator.estimators.interface import check_estimator_serves
from aggregator.estimators.messages import reading_noise_kw
from aggregator.estimators.remote import Remote
from aggregator.learning.history import NEVER, History
from aggregator.learning.reader import Expected, ReportReader
from aggregator.learning.rows import Rows
from aggregator.runtime import membership
from aggregator.runtime.clock import Clock
from aggregator.runtime.customers import Customers
from aggregator.runtime.delay import check_delay, on_arrival
from aggregator.runtime.estimation import Estimation
from aggregator.runtime.feedback import Feedback
from aggregator.runtime.health import HealthMonitor
from aggregator.runtime.local_response import expected_kw, with_slopes
from aggregator.runtime.meter_alarms import MeterAlarms
from aggregator.runtime.options import Options
from aggregator.runtime.readings import Readings

# Judgements, fitted to no data.
_DEADLINE = 0.8  # of a step, unless one is given
_POWER_STEP = 1e-3  # the share by which a load's power must change for the estimator to be told


class Engine(Stateful):
    """What an `Aggregator` drives. When loads join or leave, a new one inherits from it."""

    saved = {
        "history": "history",
        "knowledge": "reader",
        "estimation": "estimation",
        "feedback": "feedback",
        "watch": "monitor",
        "alarms": "alarms",
        "reported": "reported",
        "clock": "clock",
        "model_ambient_c": "_model_outdoor_c",
        "customers": "customers",
        "on_the_way": "_on_the_way",
    }
    newer = ("on_the_way",)

    def __init__(
        self,
        fleet: Fleet,
        options: Options,
        noise: Mapping[str, Floats],
        warn: Callable[[str], None],
        now: int = 0,
    ) -> None:
        check_estimator_serves(options.estimator.chosen, fleet)
        self.fleet = fleet
        self.options = options
        self.noise = noise
        self.reported = False
        self.clock = Clock()
        self.estimate: Estimate | None = None
        self._lockout = lockout_steps(fleet, options.step_s)
        self._deadline_s = options.estimator.deadline_s or _DEADLINE * options.step_s
        self._model_outdoor_c = math.nan  # the weather for which the model has the loads' power
        self.history = History(fleet, options.step_s, now)
        self.reader = ReportReader(fleet, options.learning_settings(), noise, self.history)
        self.customers = Customers(fleet, self.history, options.step_s)
        self._on_the_way = OnTheWay(options.broadcast_delay_steps)
        self._unfinished: tuple[Broadcast, Situation, Inputs, Floats] | None = None
        self._uncertainty_kw = math.nan  # of the last step
        self.feedback = Feedback(fleet, options)
        self.alarms = Alarms(warn)
        self.monitor = HealthMonitor(fleet, options.step_s, self.alarms)
        self._meter_alarms = MeterAlarms(fleet, options.step_s, self.reader, self.alarms)
        model, bias_kw = self.reader.model(math.nan)
        self.readings = Readings(fleet, self.reader, self.history, bias_kw)
        self.estimation = Estimation(self._estimator_setup(model), options.estimator.chosen)
        setup = controllers.Setup(fleet, options.step_s, options.seed, options.workers)
        self.controller: Controller = build(
            options.controller.chosen, setup, options.controller.settings_for()
        )
        try:
            self.estimation.estimator = self._open_estimator()
        except BaseException:
            call(self.controller, "close")
            raise

    @property
    def estimator(self) -> Estimator:
        return self.estimation.estimator

    @property
    def model(self) -> Model:
        return self.estimation.model

    @property
    def heard_at(self) -> Ints:
        """The step at which each load last reported, or joined."""
        return np.maximum(self.reader.reported_at, self.reader.loads.joined_at)

    @property
    def elapsed_s(self) -> float:
        return self.history.now * self.options.step_s

    def inputs(self, outdoor_c: Floats, share: float | None = None) -> Inputs:
        """Under a broadcast with this comfort `share`, or else under the latest."""
        known = self.history.thermostats
        return inputs_of(self.fleet, outdoor_c, known.under(known.share if share is None else share))

    def baseline_devices(self, ahead_s: float = 0.0) -> DeviceSet:
        return self.reader.loads.baseline_devices(self.model.devices, ahead_s)

    def report(self, rows: Rows, thermostats: Thermostats) -> None:
        reader = self.reader
        estimation = self.estimation
        before = reader.reported_at
        self.customers.before_change(thermostats, self.model.devices)
        report = reader.read(
            rows, thermostats, Expected(estimation.on, estimation.held, estimation.hidden_states)
        )
        self._refresh_model(float(rows.ambient_c[-1].mean()))
        estimation.report(report)
        self.feedback.reported(report.age)
        again = (reader.reported_at > before) & (before > NEVER)
        self.monitor.reported((reader.reported_at - before)[again])
        self._meter_alarms.update(self.history.now)
        self.reported = True

    def use_settings(self, thermostats: Thermostats, off: Bools) -> None:
        """The customers' own, from now on."""
        self.customers.change(thermostats, off, self.model.devices)
        self._refresh_model()

    def follow_schedules(self) -> None:
        if (due := self.customers.due(self.clock.at(self.elapsed_s))) is not None:
            self.use_settings(due, self.history.thermostats.off)

    def step(
        self,
        goal: float | Broadcast,
        outdoor_c: Floats,
        raw_kw: Floats,
        limits: Limits,
        forecast: Forecast,
        share: float,
        droop: tuple[float, float] | None = None,
    ) -> Broadcast:
        """`goal` is a set-point, or in open loop the broadcast itself. `share` is that of comfort.

        `droop` has the kW/Hz that are promised, and the frequency now.
        """
        until = time.monotonic() + self._deadline_s
        earlier = self._on_the_way.sent
        self._use_share(earlier[0].comfort_share if earlier else share)
        if (hidden_states := self.reader.go_on_learning()) is not None:
            self._refresh_model()
            self.estimation.use_hidden_states(hidden_states)
        inputs = self.inputs(outdoor_c)
        self._follow_power(inputs, float(outdoor_c.mean()))
        spread_c = self._spread_c()
        spread = spread_c / inputs.thermostats.deadband_c
        withheld, newly_aside = self.readings.check(raw_kw, self.model, self.estimation.twin.on, spread)
        if newly_aside.any():
            self._discard(newly_aside, spread_c)
        readings_kw, raw_kw = self.readings.take(raw_kw, self.model)
        doubted_kw = np.where(withheld, readings_kw, np.nan)
        readings_kw[withheld] = np.nan
        self.estimate = estimate = self.estimation.estimate(readings_kw)
        limits = self.readings.less_other_load(limits, raw_kw, self.model, estimate.mean_on)
        self._meter_alarms.update(self.history.now, limits)
        self.monitor.count_step(self.heard_at, self.history.now)
        if isinstance(goal, Broadcast):
            situation = self._situation(math.nan, estimate, inputs, spread, limits, until, forecast)
            sent = goal
        else:
            check_delay(self.history, self.reader, len(earlier), self.options.step_s, self.alarms)
            self._check_health(readings_kw)
            self.monitor.decisions += 1
            situation = self._situation(goal, estimate, inputs, spread, limits, until, forecast)
            situation = self.feedback.corrected(
                situation, readings_kw, doubted_kw, self.monitor.meter_fallback
            )
            met = situation
            if earlier:  # what is on the way will meet about the frequency that there is now
                moved = [each.moved(droop[1], droop[1]) for each in earlier] if droop else earlier
                met = on_arrival(situation, moved, share, partial(self.inputs, outdoor_c))
            sent = call(self.controller, "decide", met)
            sent = with_slopes(sent, met, *droop) if droop else sent
        sent = replace(sent, comfort_share=share)
        arriving = self._on_the_way.pass_on(sent)
        if earlier or (any(sent.slopes_per_hz) and math.isnan(sent.estimated_kw)):
            arriving = replace(arriving, estimated_kw=expected_kw(situation, arriving))
        self._unfinished = arriving, situation, inputs, outdoor_c
        if not any(arriving.slopes_per_hz):
            arriving = self.finish_step() or arriving
        figures = {name: getattr(arriving, name) for name in ("estimated_kw", "overload_kw")}
        return replace(sent, **figures, uncertainty_kw=self._uncertainty_kw)

    def finish_step(self, range_hz: tuple[float, float] | None = None) -> Broadcast | None:
        """Follow the loads through the step. With a local response, that waits for the frequency's range."""
        if not self._unfinished:
            return None
        (sent, situation, inputs, outdoor_c), self._unfinished = self._unfinished, None
        if range_hz and (moved := sent.moved(*range_hz)) is not sent:
            change_kw = expected_kw(situation, moved) - expected_kw(situation, sent)
            sent = replace(moved, estimated_kw=sent.estimated_kw + change_kw)
        sent = self._expect(situation, sent)
        deviation_kw = self.estimation.advance(sent, inputs)
        self._uncertainty_kw = self.reader.interval_width.factor * deviation_kw
        self.reader.interval_width.expect(self.history.now, sent.estimated_kw, deviation_kw)
        self.customers.advance(sent, self.baseline_devices(), outdoor_c)
        self.history.add_step(sent, outdoor_c)
        self.follow_schedules()
        return sent

    def skip(self, steps: int) -> None:
        history = self.history
        if not steps or not history.now:
            return
        self._use_share(0.0)
        for _ in range(min(steps, len(self._on_the_way.sent))):
            self._on_the_way.pass_on(IDLE)
        outdoor_c = history.ambient_c
        followed = min(steps, history.length)  # after that, only a report can say where the loads are
        for part in [1] * (followed - 1) + [steps - followed + 1]:
            self.estimation.advance(IDLE, self.inputs(outdoor_c))
            self.customers.advance(IDLE, self.model.devices, outdoor_c)
            history.skip(part)
            self.follow_schedules()
        self.estimation.held = np.minimum(self.estimation.held + steps, LONG_AGO)
        self.feedback.predicted_kw = np.full(len(self.fleet.substations), np.nan)
        self.monitor.awake_at = history.now
        self.reader.outages += 1

    def close(self) -> None:
        try:
            call(self.estimator, "close")
        finally:
            call(self.controller, "close")

    def get_state(self) -> dict[str, Any]:
        self.finish_step()
        arrays = super().get_state()
        for key, kind in self._solvers().items():
            arrays |= nested(kind.role, call(kind, "get_state"))
            arrays[f"{key}.kinds"] = np.array(list(kind.solves), dtype=str)
            arrays[f"{key}.counts"] = np.array(list(kind.solves.values()), dtype=np.int64)
        return arrays

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        if ("estimator.shards" in arrays) != bool(self.options.scheduler):
            how = "without" if self.options.scheduler else "with"
            raise InputError(f"This checkpoint was made {how} a Dask scheduler, and resumes only {how} one.")
        super().set_state(arrays)
        self._refresh_model()
        for key, kind in self._solvers().items():
            call(kind, "set_state", within(kind.role, arrays))
            if tally := within(key, arrays):
                counts = zip(tally["kinds"].tolist(), tally["counts"].tolist(), strict=True)
                kind.solves = Counter(dict(counts))

    def inherit(self, old: Self, origins: Origins) -> None:
        super().inherit(old, origins)
        loads = origins["load"]
        if (reverses := (loads >= 0) & (self.fleet.heating != old.fleet.heating[loads])).any():
            self._reverse(reverses, old.fleet.take(loads))
        self._refresh_model()
        self.follow_schedules()
        if self.reported:  # for whatever the estimator cannot inherit
            self.estimation.tell(self._present_states())
        origins = {**origins, "load": np.where(reverses, -1, loads)}
        for kind, before in zip(self._solvers().values(), old._solvers().values(), strict=True):
            with blamed(type(kind), "inherit"):
                kind.inherit(before, origins)  # type: ignore[arg-type]
            kind.solves = before.solves
        self.estimate = old.estimate and membership.estimate_for(old.estimate, loads)

    def take_over(self, old: Self) -> None:
        """From an engine of the same fleet with other options. The parts that those change start afresh."""
        own, theirs = self.options, old.options
        has_new_estimator = own.estimator != theirs.estimator
        is_new = {
            "estimator": has_new_estimator,
            "controller": own.controller != theirs.controller,
            "feedback": has_new_estimator
            or self.feedback.get_state().keys() != old.feedback.get_state().keys()
            or own.controller.fusion != theirs.controller.fusion,
            "on_the_way": own.broadcast_delay_steps != theirs.broadcast_delay_steps,
        }
        fresh = {key: each for key, each in self.get_state().items() if is_new.get(key.partition(".")[0])}
        kept = {key: each for key, each in old.get_state().items() if not is_new.get(key.partition(".")[0])}
        self.set_state(kept | fresh)
        if has_new_estimator and self.reported:
            self.estimation.use_model(self.model)
            self.estimation.tell(self._present_states())

    def _reverse(self, which: Bools, before: Fleet) -> None:
        """These units stop, and go from heating to cooling or back. Their rows from before teach nothing."""
        known, fleet = self.history.thermostats, self.fleet
        self.customers.change(replace(known.chosen, heating=fleet.heating), known.off, self.model.devices)
        lift_ratio = -fleet.rated_kw * fleet.cop / (before.rated_kw * before.cop)
        self.reader.loads.reverse(
            which, lift_ratio, np.stack([self.estimation.twin.temperature_c, self._spread_c()])
        )
        if self.history.now:
            self.reader.reported_at[which] = self.history.now
        for states in (self.estimation, self.estimation.twin):
            states.on = states.on & ~which

    def _use_share(self, share: float) -> None:
        if self.history.thermostats.use_share(share, self.history.now):
            self._refresh_model()

    def _solvers(self) -> dict[str, Estimator | Controller]:
        """By the key of their solves in a checkpoint."""
        return {"solves": self.estimator, "dispatches": self.controller}

    def _estimator_setup(self, model: Model) -> estimators.Setup:
        options = self.options
        return estimators.Setup(
            fleet=self.fleet,
            step_s=options.step_s,
            model=model,
            seed=options.seed,
            numbers=np.arange(len(self.fleet)),
            workers=options.workers,
            deadline_s=self._deadline_s,
            shares_meter=self.feedback.fusion is not None,
            threads=options.thread_count,
        )

    def _open_estimator(self) -> Estimator:
        options = self.options
        kind = options.estimator.chosen
        settings = options.estimator.settings_for()
        model = self.estimation.model_as_seen
        setup = replace(self.estimation.twin.setup, model=model, part_bins=self.controller.part_bins)
        if options.scheduler:
            return Remote(setup, settings, kind, options.scheduler)
        return build(kind, setup, settings)

    def _refresh_model(self, outdoor_c: float = math.nan) -> None:
        """Give the estimator what has been learnt, for this weather or else the last."""
        self._model_outdoor_c = self._model_outdoor_c if math.isnan(outdoor_c) else outdoor_c
        model, self.readings.bias_kw = self.reader.model(self._model_outdoor_c)
        if self.monitor.model_mismatch and self.feedback.uses_meters:
            # A wrong model is not noise: so much of it would let the estimator explain any reading away.
            model = replace(
                model, process_noise_c=np.minimum(model.process_noise_c, self.noise["process_noise_c"])
            )
        self.estimation.use_model(model)

    def _follow_power(self, inputs: Inputs, outdoor_c: float) -> None:
        """What a load draws may change with the weather, or with its own state."""
        metering = self.reader.metering
        then, now = metering.factors(np.array([self._model_outdoor_c, outdoor_c]))
        changed = np.abs(now - then).max() > _POWER_STEP
        if not self.fleet.is_room.all():
            device_kw = self.model.devices.power_kw(self.estimation.x, inputs)
            if np.abs(device_kw / metering.nameplate_kw - 1).max() > _POWER_STEP:
                metering.device_kw = device_kw
                changed = True
        if changed:
            self._refresh_model(outdoor_c)

    def _discard(self, meters: Bools, spread_c: Floats) -> None:
        """A meter that is set aside leaves no trace in the estimate."""
        self.estimation.discard(meters, spread_c)
        self.feedback.discard(meters, ~self.reader.checks.wrong)
        self.monitor.forget_misses()
        self._refresh_model()

    def _check_health(self, readings_kw: Floats) -> None:
        had_mismatch = self.monitor.model_mismatch
        error_kw = readings_kw - self.feedback.predicted_kw
        self.monitor.compare(error_kw, reading_noise_kw(self.model), self._likely_cause, self.history.now)
        if self.monitor.model_mismatch != had_mismatch:
            self._refresh_model()

    def _likely_cause(self) -> str:
        bands = self.history.at(self.history.now - 1 - np.arange(round(self.monitor.memory)))[0]
        has_learnt = self.reader.loads.by_model()["given"] < len(self.fleet)
        cause = self.monitor.likely_cause(bands, self.model.miss_rate, self.options.learning, has_learnt)
        if self.feedback.uses_meters:
            return f"The controller leans on the meters while this lasts. {cause}"
        return f"The controller was told not to use them. {cause}"

    def _situation(
        self,
        setpoint_kw: float,
        estimate: Estimate,
        inputs: Inputs,
        spread: Floats,
        limits: Limits,
        until: float,
        forecast: Forecast,
    ) -> Situation:
        on = estimate.on > 0.5
        held = estimate.held
        if held is None:  # a distribution has no one lockout timer, so follow its likelier mode
            held = np.where(on == self.estimation.on, self.estimation.held, 1)
        return Situation(
            setpoint_kw=setpoint_kw,
            estimate=estimate,
            fleet=self.fleet,
            model=self.model,
            soc=inputs.thermostats.soc(estimate.temperature_c),
            on=on,
            held=held,
            lockout=self._lockout,
            spread=spread,
            around_c=self.estimation.around_c(inputs.ambient_c),
            last_bands=self.history.bands,
            limits=limits,
            until=until,
            time_s=self.elapsed_s,
            time=self.clock.at(self.elapsed_s),
            forecast=forecast,
        )

    def _expect(self, situation: Situation, sent: Broadcast) -> Broadcast:
        """Note what a broadcast should bring, and fill in what its controller left out."""
        on, held = situation.after(sent)
        self.estimation.on = on
        self.estimation.held = held
        if math.isnan(sent.estimated_kw):
            sent = replace(sent, estimated_kw=float(self.model.power_kw @ on) + situation.correction_kw)
        self.feedback.sent(situation, on, sent.estimated_kw)
        self.monitor.band_changes += int((sent.bands != situation.last_bands).any(axis=1).sum())
        if len(situation.limits):
            left = situation.limits.less(self.fleet.sum_by_substation(self.model.power_kw * on))
            if not self.controller.heeds_limits:
                sent = replace(sent, overload_kw=left.overload_kw)
            self.monitor.count_overload(
                sent.overload_kw, left, self.controller.heeds_limits, self.history.now
            )
        return sent

    def _spread_c(self) -> Floats:
        """The standard deviation of each temperature, were it only predicted from the load's last report."""
        age = np.minimum(self.history.now - self.reader.reported_at, self.history.length)
        return np.sqrt(
            self.reader.loads.spread_c() ** 2
            + age * (self.model.process_noise_c**2 + self.reader.loads.own_noise_c**2)
        )

    def _present_states(self) -> Report:
        """Each load's state now, as well as it can be told without the estimator."""
        known = self.estimation
        now = self.history.now
        ahead_c = self.model.devices.step(known.x, known.on, self.inputs(self.history.ambient_c))[0]
        is_current = (self.reader.reported_at == now) | (now == 0)
        report = Report.of_states(
            age=np.where(self.reader.reported_at > NEVER, 0, -1),
            temperature_c=np.where(is_current, known.temperature_c, ahead_c),
            spread_c=self._spread_c(),
            reach=3,
            on=known.on,
            held=known.held,
            substations=len(self.fleet.substations),
        )
        return replace(report, hidden_states=known.hidden_states)
