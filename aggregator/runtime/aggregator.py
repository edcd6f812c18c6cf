"""The controller as a whole: reports and readings in, one broadcast out."""

import datetime as dt
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from aggregator.controllers.interface import Controller, Forecast, checked_broadcast
from aggregator.core import limits, migrations
from aggregator.core.archive import damaged, read_archive, write_archive
from aggregator.core.arrays import Floats, numbers
from aggregator.core.errors import InputError, warn_caller
from aggregator.core.kind import WrongResult
from aggregator.core.state import Origins, Stateful, nested, within
from aggregator.core.turns import in_turn
from aggregator.demand.fusion import Fusion
from aggregator.devices.broadcast import IDLE, Broadcast
from aggregator.devices.customers import scheduled_c
from aggregator.devices.device_set import DeviceSet
from aggregator.devices.envelope import Flexibility
from aggregator.devices.fleet import Fleet
from aggregator.devices.fleet_table import OPTIONAL_TEXTS, TEXT_COLUMNS
from aggregator.devices.schedules import Schedules
from aggregator.devices.serving import uses_devices
from aggregator.estimators.interface import Estimator
from aggregator.estimators.messages import Estimate
from aggregator.runtime import arguments, membership, views
from aggregator.runtime.clock import Clock
from aggregator.runtime.engine import Engine
from aggregator.runtime.options import has_key, read_options
from aggregator.runtime.snapshot import Snapshot
from aggregator.solving.outcome import summarise
from aggregator.solving.pool import handing_over


class _Default(str):
    """Tells an argument that was left out from the same text given, so that a kind's own default holds."""


_HIGHS = _Default("highs")
_LONGEST_DELAY = 1000  # steps


class Aggregator(Stateful):
    """Makes a fleet follow a set-point. Call `report` when loads report, and `step` at every step.

    Use it in a `with` block, or call `close`, to stop its workers. Calls from several threads take turns.
    Values for loads or substations go by position, or by label if they are in a pandas object that has
    exactly the fleet's names. Masked values are missing.

    Args:
        fleet: The loads, with the best parameters that are known.
        step_s: The time between steps, in seconds.
        process_noise_c: The standard deviation of temperature noise in a step: one number, or one per load.
        measurement_noise_kw: That of a meter: one number, or one per substation. The default is 5% of the
            substation's rated power. Reports correct both noise levels, unless `learn_noise=False`.
        estimator: A registered name, such as "predictor", "mhse" or "belief", or an `Estimator` class.
        controller: A registered name, such as "priority" or "zones", or a `Controller` class.
        feedback: Where the controller gets the fleet's present power: from the "estimate", from the
            "meter" readings, or from both, which is "fused".
        learning: "adaptive" keeps the given parameters until reports contradict them, and "off" for good.
            "single", "joint", "dual" and "triple" are Burger and Moura's filters.
        meter: "net" if other load has been taken off the readings, or "raw" if they include it.
        sensor_noise_c: The standard deviation of a temperature sensor: one number, or one per load. By
            default it is learnt.
        solver: The MILP solver of a kind that has this key.
        workers: The worker processes that each kind may start. By default MHSE starts as many as its
            solves keep busy, up to one for each core.
        loop_threads: The threads that share the loops over a large fleet. The default is one for each core.
        seed: For the random numbers of the estimator and the controller.
        start: The time of the first step, as a datetime or in ISO 8601. It gives schedules and controllers
            the time of day.
        delay_steps: The steps that pass before the loads act on a broadcast. If readings are late too, add
            their delay, and give each report as many steps after it comes.
        estimator_settings: Keys for the estimator alone. They are needed only if the controller has one of
            the same name.
        controller_settings: Keys for the controller alone.
        on_warning: Takes the message of each alarm as it is raised, in place of `warnings.warn`.
        **options: Scenario keys, without their table's name: any of the chosen estimator's or controller's
            own, such as `horizon` or `min_band`, and `learn_noise`, `deadline_s`, `fusion` (a dict) and
            `scheduler`. `sensor_step_c` is the step to which temperatures are rounded, and is learnt by
            default.

    Raises:
        InputError: An argument is wrong. Every method raises it too, before it changes anything.
    """

    def __init__(
        self,
        fleet: Fleet,
        step_s: float = 10.0,
        *,
        process_noise_c: ArrayLike = 5e-3,
        measurement_noise_kw: ArrayLike | None = None,
        estimator: str | type[Estimator] = "mhse",
        controller: str | type[Controller] = "priority",
        feedback: str = "fused",
        learning: str = "adaptive",
        meter: str = "net",
        sensor_noise_c: ArrayLike | None = None,
        solver: str = _HIGHS,
        workers: int | None = None,
        loop_threads: int | None = None,
        seed: int = 0,
        estimator_settings: Mapping[str, Any] | None = None,
        controller_settings: Mapping[str, Any] | None = None,
        on_warning: Callable[[str], None] | None = None,
        start: Any = None,
        delay_steps: int = 0,
        **options: Any,
    ) -> None:
        options |= {"step_s": step_s, "feedback": feedback, "learning": learning, "meter": meter}
        options |= {} if solver is _HIGHS else {"solver": solver}
        options |= {"estimator": estimator, "estimator_settings": estimator_settings, "workers": workers}
        options |= {"controller": controller, "controller_settings": controller_settings, "seed": seed}
        options["loop_threads"] = loop_threads
        if start is not None and has_key(options, "start"):  # a plug-in's, which is older than this argument
            options["start"], start = start, None
        if delay_steps and has_key(options, "delay_steps"):  # likewise
            options["delay_steps"] = delay_steps
        elif delay_steps:
            options["broadcast_delay_steps"] = arguments.whole("delay_steps", delay_steps, 0, _LONGEST_DELAY)
        self._options = read_options(options)
        clock = Clock()
        if start is not None:
            clock.set("start", start, 0.0)
        self._on_warning = on_warning or warn_caller
        noise = arguments.noise(
            arguments.fleet(fleet),
            process_noise_c=math.nan if process_noise_c is None else process_noise_c,  # None is refused
            measurement_noise_kw=measurement_noise_kw,
            sensor_noise_c=sensor_noise_c,
        )
        self._engine = Engine(fleet, self._options, noise, self._on_warning)
        self._engine.clock = clock
        self._engine.follow_schedules()
        self._closed = False

    @in_turn
    def report(
        self,
        temperature_c: ArrayLike,
        on: ArrayLike,
        *,
        age_steps: int = 0,
        ambient_c: ArrayLike | None = None,
        substation_kw: ArrayLike | None = None,
        setpoint_c: ArrayLike | None = None,
        opted_out: ArrayLike | None = None,
        row_steps: int = 1,
    ) -> None:
        """Take the loads' report. NaN is missing, in every array.

        One must come before the first step. Send the history since the last report, since parameters and
        noise levels are learnt from it.

        Args:
            temperature_c: Each load's temperature at the end of an interval: (loads,), or (steps, loads)
                with the oldest first. Rows between samples hold NaN, and their modes still teach.
            on: The mode held during each of those intervals, 0 or 1.
            age_steps: How many steps ago the last row ended, up to an hour's worth.
            ambient_c: The outdoor temperature in those intervals, for history from before the first step:
                one number, (loads,), (steps,) or (steps, loads). Parameters cannot be learnt from such
                history without it. Where steps equal loads, give one per step as (steps, 1).
            substation_kw: The readings of such history, (steps, substations).
            setpoint_c: Each thermostat's present set-point, (loads,). A new one holds from the end of that
                load's rows, or from now if it has none.
            opted_out: Whether each load now ignores broadcasts, (loads,).
            row_steps: The steps that each row spans. Above 1, `on` is the share of the row that a load ran.
        """
        self._begin_call()
        engine = self._engine
        fleet = self.fleet
        given = temperature_c, on, age_steps, ambient_c, substation_kw, row_steps
        rows = arguments.report(fleet, engine.history, *given, self._options.thread_count)
        thermostats = arguments.thermostats(engine.history.thermostats.chosen, setpoint_c, opted_out, fleet)
        if not engine.reported and not len(rows.packed.samples_c):
            warn_caller(
                "The first report holds no temperature, so every load's state is a guess until one does."
            )
        engine.report(rows, thermostats)

    @in_turn
    def update_thermostats(self, *, setpoint_c: Any = None, kind: Any = None, opted_out: Any = None) -> None:
        """Say what customers have just changed. It holds from now, and needs no report.

        Each argument is one value for all loads, one for each, or a dict by name. NaN or None is no change.

        Args:
            setpoint_c: A new set-point. It holds until the next entry of the load's schedule, if it has one.
            kind: "heating", "cooling" or "off", for rooms. A unit that reverses takes its other rating, and
                keeps what was learnt of its home. That costs as much as `add`, so give many in one call.
            opted_out: Whether the load now ignores broadcasts.
        """
        self._begin_call()
        fleet, known = self.fleet, self._engine.history.thermostats
        setpoint_c = arguments.for_each("setpoint_c", setpoint_c, fleet)
        opted_out = arguments.for_each("opted_out", opted_out, fleet)
        thermostats = arguments.thermostats(known.chosen, setpoint_c, opted_out, fleet)
        heating, off = arguments.kinds(kind, known.off, fleet)
        if (reverses := heating != fleet.heating).any():
            self._change(*membership.reversed_in(fleet, reverses), self._engine.noise)
        self._engine.use_settings(replace(thermostats, heating=heating), off)

    @in_turn
    def revise(self, fleet: Fleet) -> None:
        """Take new comfort ranges and schedules, and keep all that was learnt. It costs as much as `add`.

        Args:
            fleet: A fleet that has each of the present loads. Its other columns are not read.
        """
        self._begin_call()
        old, new = self.fleet, membership.revised(self.fleet, arguments.fleet(fleet))
        chosen_c = self._engine.history.thermostats.chosen.setpoint_c
        self._change(new, membership.origins_of(old, new, np.arange(len(old))), self._engine.noise)
        before_c, after_c = (scheduled_c(each, self.time) for each in (old, new))
        self.update_thermostats(setpoint_c=np.where(before_c == after_c, chosen_c, after_c))

    @in_turn
    def step(
        self,
        setpoint_kw: float,
        ambient_c: ArrayLike,
        substation_kw: ArrayLike | None = None,
        *,
        limit_kw: Any = None,
        forecast: Mapping[str, ArrayLike] | None = None,
        comfort_share: float = 0.0,
        droop_kw_per_hz: float = 0.0,
        frequency_hz: float | None = None,
    ) -> Broadcast:
        """Take the meters' readings, and choose the broadcast for the coming interval.

        Args:
            setpoint_kw: What the whole fleet should draw in that interval.
            ambient_c: The outdoor temperature in it: one number, or one per load.
            substation_kw: Each meter's reading of the interval just ended, less the forecast of other load
                unless the meters are raw. NaN is missing.
            limit_kw: The most that each substation's reading may be in the coming interval: one number, one
                per substation, or a dict by name. A tuple of names limits their sum. inf or NaN is no limit.
            forecast: For controllers that look ahead: a dict or a DataFrame of `setpoint_kw`, `ambient_c` or
                both, with an entry for each step after the coming one. What is left out stays as it now is.
            comfort_share: The share, from 0 to 1, of each customer's allowance that may be used. The loads
                must widen their ranges by it, as `Broadcast.comfort_share` says.
            droop_kw_per_hz: The local response to promise. The broadcast then has `slopes_per_hz`, by which
                the loads answer changes of frequency until the next. Follow it with `report_frequency`.
            frequency_hz: The frequency now, which that needs. What it already asks belongs in `setpoint_kw`.
        """
        wanted_kw = numbers("setpoint_kw", setpoint_kw)
        if wanted_kw.shape or not abs(wanted_kw) < 1e12:
            raise InputError(f"setpoint_kw is {setpoint_kw!r:.60}, but must be one finite number.")
        share = arguments.within("comfort_share", comfort_share, 1)
        droop = None
        if kw_per_hz := arguments.within("droop_kw_per_hz", droop_kw_per_hz, 1e12):
            now_hz = arguments.within("frequency_hz", math.nan if frequency_hz is None else frequency_hz, 100)
            droop = kw_per_hz, now_hz
        return self._step(float(wanted_kw), ambient_c, substation_kw, limit_kw, forecast, share, droop)

    @in_turn
    def report_frequency(self, lowest_hz: float, highest_hz: float) -> None:
        """Give the frequency's `lowest_hz` and `highest_hz` in the step just ended, before any other call.

        They tell how far the loads have moved their band. Without them, the frequency is taken to have stood
        still.
        """
        self._check_open()
        lowest_hz = arguments.within("lowest_hz", lowest_hz, 100)
        highest_hz = arguments.within("highest_hz", highest_hz, 100)
        self._engine.finish_step((lowest_hz, highest_hz))

    @in_turn
    def hand_back(
        self,
        ambient_c: ArrayLike,
        substation_kw: ArrayLike | None = None,
        *,
        limit_kw: Any = None,
        gradually: bool = False,
    ) -> Broadcast:
        """Take a step with no set-point, as when a service has ended.

        Loads that were taken beyond their dead-bands are led back within 8% of the baseline, so that they do
        not all start together. After that, or if none was, the broadcast leaves them to their thermostats.

        Args:
            ambient_c, substation_kw, limit_kw: As for `step`.
            gradually: Lead them back even if they are within their dead-bands, as after a long shed.
        """
        self._begin_call()
        engine, outdoor_c = self._engine, arguments.ambient(ambient_c, self.fleet)
        arguments.readings(substation_kw, self.fleet.substations)  # before anything changes
        way = engine.customers.on_the_way_back(
            engine.estimation.temperature_c, engine.baseline_devices(), outdoor_c, gradually
        )
        if way is None:
            return self._step(IDLE, outdoor_c, substation_kw)
        factor, share = way
        setpoint_kw = factor * views.baseline_kw(engine, outdoor_c)
        return self._step(setpoint_kw, outdoor_c, substation_kw, limit_kw, share=share)

    @in_turn
    def step_open_loop(
        self, broadcast: Broadcast, ambient_c: ArrayLike, substation_kw: ArrayLike | None = None
    ) -> Broadcast:
        """Take a step in which the caller has chosen the broadcast. The estimator follows it as usual.

        Args:
            broadcast: What the loads are sent for the coming interval.
            ambient_c: As for `step`.
            substation_kw: As for `step`.

        Returns:
            The same broadcast, with the power that the estimated modes would draw under it.
        """
        try:
            sent = replace(
                checked_broadcast(broadcast, len(self.fleet.zones)), estimated_kw=math.nan, overload_kw=0.0
            )
        except (WrongResult, TypeError, ValueError) as error:
            fault = error if isinstance(error, WrongResult) else "holds something that is not a number"
            raise InputError(
                f"broadcast is {broadcast!r:.80}, but must be a Broadcast(soc_threshold, increase), with a "
                "threshold from 0 to 1, or Broadcast.by_zone(bands), with a row for each zone. "
                f"It {fault}."
            ) from None
        return self._step(sent, ambient_c, substation_kw, share=sent.comfort_share)

    @in_turn
    def skip(self, steps: int) -> None:
        """Say that this many `steps` passed with no readings and no broadcast, as in an outage.

        Otherwise the next report shows the gap, and until then the estimate is stale. Before the first step
        this does nothing, so send a new report instead.
        """
        self._begin_call()
        self._engine.skip(arguments.whole("steps", steps, 0, limits.STEPS))

    @in_turn
    def add(
        self,
        fleet: Fleet,
        *,
        process_noise_c: ArrayLike | None = None,
        measurement_noise_kw: ArrayLike | None = None,
        sensor_noise_c: ArrayLike | None = None,
    ) -> None:
        """Take on more loads, after the others. Their states are a guess until a report holds them.

        The others keep all that was learnt. A change takes twice the memory for a moment, so add many loads
        in one call. Under Dask, the workers' estimators start again from the present states.

        Args:
            fleet: The loads that join, at substations and in zones that may be old or new.
            process_noise_c: As for `Aggregator`, for these loads. The default is the others' median.
            measurement_noise_kw: Likewise, for their substations. One that is not new keeps its own.
            sensor_noise_c: Likewise.
        """
        self._begin_call()
        given = arguments.noise(
            arguments.fleet(fleet),
            process_noise_c=process_noise_c,
            measurement_noise_kw=measurement_noise_kw,
            sensor_noise_c=sensor_noise_c,
        )
        whole, loads = membership.joined(self.fleet, fleet)
        origins = membership.origins_of(self.fleet, whole, loads)
        self._change(whole, origins, membership.noise_for(self._engine.noise, origins, given, fleet, whole))

    @in_turn
    def remove(self, names: str | Iterable[str]) -> None:
        """Let the loads with these `names` go. A substation or a zone goes with its last load."""
        self._begin_call()
        rest, loads = membership.without(self.fleet, names)
        if len(rest) < len(self.fleet):
            origins = membership.origins_of(self.fleet, rest, loads)
            self._change(rest, origins, membership.noise_for(self._engine.noise, origins, {}, rest, rest))

    @in_turn
    def baseline_kw(self, ambient_c: ArrayLike) -> float:
        """What the fleet would use if left alone, by what has been learnt of it, sun and occupants included.

        It is that of the coming step. So it is low after a set-back, and high while homes recover from one.

        Args:
            ambient_c: The outdoor temperature: one number, or one per load.
        """
        return views.baseline_kw(self._engine, arguments.ambient(ambient_c, self.fleet))

    @in_turn
    def baseline_forecast_kw(self, ambient_c: ArrayLike) -> Floats:
        """The same for each step from the coming one on, as the schedules will have it.

        Args:
            ambient_c: The outdoor temperature in each of those steps.
        """
        weather_c = arguments.forecast({"ambient_c": ambient_c}, 0.0, 0.0, self._options.step_s).ambient_c
        self._check_clock()
        return views.baseline_forecast_kw(self._engine, weather_c[:, None])

    @in_turn
    def flexibility(
        self, ambient_c: ArrayLike, duration_s: float | None = None, comfort_share: float = 0.0
    ) -> Flexibility:
        """How much more and less than its baseline the fleet can take from now.

        Args:
            ambient_c: As for `step`.
            duration_s: For how long it must be held, with the set-points as they are. Default: a moment.
            comfort_share: As for `step`.
        """
        outdoor_c = arguments.ambient(ambient_c, self.fleet)
        held_s = arguments.within("duration_s", duration_s or 0, 1e9)
        share = arguments.within("comfort_share", comfort_share, 1)
        return views.flexibility(self._engine, outdoor_c, held_s, share)

    @in_turn
    def snapshot(self, ambient_c: ArrayLike) -> Snapshot:
        """All that a plan needs to know, at this `ambient_c`. Its form is not a public interface."""
        return views.snapshot(self._engine, arguments.ambient(ambient_c, self.fleet))

    @property
    @in_turn
    def health(self) -> dict[str, Any]:
        """How well the aggregator knows its fleet.

        Keys:
            filter: The Kalman filter that follows each load, which is `unscented`.
            learner: What learns the parameters, as the argument `learning` names it.
            reports, steps, decisions: How many reports were read, how many steps were taken, and in how many
                of those the controller chose the broadcast.
            time_s: The time of the coming step, in seconds from the first.
            loads_by_model: How many loads follow the `given` parameters, a learnt model with `one node`, or
                one with `two nodes`. Devices other than rooms have `given` or `learnt` ones.
            sensor_noise_c, sensor_step_c: The sensors' mean noise, and the step to which they round.
            power_factor: The loads' true power over their ratings.
            miss_rate: The share of broadcasts that loads miss. Noisy or sparse samples cannot show a miss,
                and leave it near 0.
            leaning_steps: The steps in which predictions kept missing the meters.
            silent_loads: How many loads have stopped reporting.
            learning: Whether a large report is still being learnt.
            outages: How many gaps `skip` or a report has shown.
            overload_steps: The steps in which a limit was not expected to hold.
            band_changes: How often a band has differed from that of the step before.
            meters_aside, withheld_readings: How many meters are set aside now, and how many readings have
                been kept from the estimator so far.
            clock_slow_s: By how much the reports' clock has been found slow, or if negative, fast.
            alarms: What is wrong now, oldest first. Each is a dict of its `cause`, its `subjects`, which are
                up to 1,000 names of loads or substations, a `message`, and `since`, in seconds from the first
                step. An alarm clears by itself, and can return.
            cleared_alarms: The last 100 that have cleared, each also with `until`.
            warnings: The message with which each cause of alarm was first raised.
        """
        return views.health(self._engine)

    @property
    def time(self) -> dt.datetime | None:
        """The time of the coming step, if `start` was given.

        It counts steps, so after a gap call `skip`, or assign the time to this.
        """
        return self._engine.clock.at(self._engine.elapsed_s)

    @time.setter
    @in_turn
    def time(self, time: dt.datetime | str) -> None:
        self._engine.clock.set("time", time, self._engine.elapsed_s)
        self._engine.follow_schedules()

    @property
    def fleet(self) -> Fleet:
        """The loads as they now are. Arrays follow its order, and that of its `substations` and `zones`."""
        return self._engine.fleet

    @property
    def estimator(self) -> Estimator:
        """The estimator itself. With a Dask scheduler, it is the local stand-in for those on the workers."""
        return self._engine.estimator

    @property
    def controller(self) -> Controller:
        """The controller itself."""
        return self._engine.controller

    @property
    def devices(self) -> DeviceSet:
        """The loads' physics, as they have been learnt so far."""
        return self._engine.model.devices

    @property
    def fusion(self) -> Fusion | None:
        """The fused feedback itself, if there is any. Its form is not a public interface."""
        return self._engine.feedback.fusion

    @property
    def estimate(self) -> Estimate | None:
        """The estimate on which the last step acted, or None before the first."""
        return self._engine.estimate

    @property
    @in_turn
    def solves(self) -> dict[str, Any]:
        """Counts of the optimisation problems so far, which cover MHSE's windows and the zones' dispatches.

        Keys:
            total, optimal: How many MILPs there were, and how many were solved to optimality.
            skipped: Those that bounds proved optimal with no solver.
            reduced: Those that met a cap on size, and are optimal only among the choices that were kept.
            fallback, reasons: Those that failed or ran out of time, and why.
            solver_calls: Those that reached a solver.
            convex_calls, convex_fallback: The CVXPY solves of fused feedback, and their failures.
            dispatch: The same counts for the dispatches alone, if there are any.
        """
        failed, calls = (fusion.fallbacks, fusion.solver_calls) if (fusion := self.fusion) else (0, 0)
        convex = {"convex_fallback": failed, "convex_calls": calls}
        dispatch = {"dispatch": summarise(own)} if (own := self._engine.controller.solves) else {}
        return summarise(self._engine.estimator.solves + own) | convex | dispatch

    @in_turn
    def loads(self) -> pd.DataFrame:
        """A DataFrame of what is believed of each load.

        It has the parameters `theta1` to `theta3`, `process_noise_c` and `power_kw`, and the estimated
        `temperature_c`, `soc`, `on` and `mass_c`. `silent` says that the load has stopped reporting.
        `setpoint_c`, `lowest_c`, `highest_c` and `opted_out` are what its customer has chosen.
        A device other than a room has no θ, and adds a column for each hidden state and each parameter.
        """
        return views.loads(self._engine)

    @in_turn
    def meters(self) -> pd.DataFrame:
        """A DataFrame of each meter's believed `noise_kw`, `bias_kw`, `correlation` and `other_kw`.

        `fault` is the cause of alarm for which a meter is set aside now, or empty.
        """
        return views.meters(self._engine)

    @in_turn
    def save(self, path: str | Path) -> None:
        """Write the whole state to the file `path`, learnt parameters included, for `Aggregator.load`."""
        self._begin_call()
        frame = self.fleet.to_frame()
        text = frame.filter([*TEXT_COLUMNS, *OPTIONAL_TEXTS]).to_dict("list")
        header = {"options": self._options.stored(), "fleet": text}
        if schedules := self.fleet.schedules:
            header["schedules"] = {"table": schedules.to_frame().to_dict("list"), "zone": schedules.timezone}
        fleet = {name: frame[name].to_numpy() for name in frame if name not in text}
        arrays = (
            nested("fleet", fleet) | nested("noise", self._engine.noise) | nested("state", self.get_state())
        )
        write_archive(Path(path), "aggregator", header, arrays)

    @classmethod
    def load(
        cls,
        path: str | Path,
        *,
        workers: int | None = None,
        loop_threads: int | None = None,
        scheduler: str | None = None,
        on_warning: Callable[[str], None] | None = None,
    ) -> Self:
        """Carry on exactly where `save` left off. Any plug-in that it used must be imported first.

        Args:
            path: The file that `save` wrote.
            workers: As for `Aggregator`. Where it runs is chosen anew, never by the file.
            loop_threads: Likewise.
            scheduler: A Dask scheduler's address, if and only if it was saved with one.
            on_warning: As for `Aggregator`.
        """
        header, arrays = read_archive(Path(path), "aggregator")
        loaded = None
        try:
            saved = header.get("schedules")
            schedules = saved and Schedules.from_frame(pd.DataFrame(saved["table"]), saved["zone"])
            fleet = Fleet.from_frame(
                pd.DataFrame(header["fleet"] | within("fleet", arrays)), schedules=schedules
            )
            options: dict[str, Any] = migrations.aggregator_options(header["options"], header["version"]) | {
                "workers": workers,
                "loop_threads": loop_threads,
                "scheduler": scheduler,
                "on_warning": on_warning,
            }
            loaded = cls(fleet, **within("noise", arrays), **options)
            loaded.set_state(within("state", arrays))
        except BaseException as error:
            if loaded:
                loaded.close()
            if isinstance(error, KeyError | TypeError):
                raise damaged(Path(path)) from None
            raise
        return loaded

    @in_turn
    def take_over(self, other: "Aggregator") -> None:
        """Carry on from an `other` that has the same fleet, `step_s`, `learning` and `meter`.

        All that it has learnt is kept. An estimator or a controller with other keys starts afresh, from the
        loads' present states.
        """
        self._begin_call()
        old = other._engine  # noqa: SLF001  (this class's own)
        for key in ("step_s", "learning", "meter"):
            if getattr(self._options, key) != getattr(old.options, key):
                raise InputError(f"What was learnt with another {key} cannot be taken over.")
        if not np.array_equal(self.fleet.load, other.fleet.load):
            raise InputError("take_over needs the same loads. Use add and remove for others.")
        self._engine.take_over(old)

    @in_turn
    def close(self) -> None:
        """Stop the workers. Nothing more can be reported, stepped or saved."""
        if not self._closed:
            self._closed = True
            self._engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def get_state(self) -> dict[str, Any]:
        return self._engine.get_state()

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        engine = self._engine
        if not migrations.is_current(arrays):
            follows_mass = uses_devices(self._options.estimator.chosen)
            arrays = migrations.aggregator_state(arrays, engine.get_state(), self.fleet, follows_mass)
        engine.set_state(arrays)

    def _step(
        self,
        goal: float | Broadcast,
        ambient_c: ArrayLike,
        substation_kw: ArrayLike | None,
        limit_kw: Any = None,
        forecast: Any = None,
        share: float = 0.0,
        droop: tuple[float, float] | None = None,
    ) -> Broadcast:
        self._begin_call()
        self._check_clock()
        if not self._engine.reported:
            raise InputError("step came before any report. Call report(temperature_c, on) first.")
        outside_c = arguments.ambient(ambient_c, self.fleet)
        names = self.fleet.substations
        readings_kw = arguments.readings(substation_kw, names)
        limits = arguments.limits_of(limit_kw, names)
        ahead = Forecast()
        if not isinstance(goal, Broadcast):
            ahead = arguments.forecast(forecast, goal, float(outside_c.mean()), self._options.step_s)
        return self._engine.step(goal, outside_c, readings_kw, limits, ahead, share, droop)

    def _change(self, fleet: Fleet, origins: Origins, noise: Mapping[str, Floats]) -> None:
        """The new engine is built beside the old, so that a failure changes nothing."""
        old = self._engine
        with handing_over(old.estimator, old.controller):
            spare = new = Engine(fleet, self._options, noise, self._on_warning, old.history.now)
        try:
            new.inherit(old, origins)
            membership.warn_of_new_order(old.fleet, origins)
            self._engine = new
            spare = old
        finally:
            spare.close()

    def _check_clock(self) -> None:
        if self.fleet.schedules and self.time is None:
            raise InputError("This fleet has schedules, which need the time. Give Aggregator(start=...).")

    def _check_open(self) -> None:
        if self._closed:
            raise InputError(
                "This Aggregator is closed. Make a new one, or keep the calls inside its `with` block."
            )

    def _begin_call(self) -> None:
        """A step that still waits for the frequency's range goes on without it."""
        self._check_open()
        self._engine.finish_step()
