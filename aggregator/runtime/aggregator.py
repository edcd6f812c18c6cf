"""The controller as a whole: reports and readings in, one broadcast out."""

import math
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from aggregator.controllers import interface as controllers
from aggregator.controllers.interface import Controller, Situation, checked_broadcast
from aggregator.core.archive import damaged, read_archive, write_archive
from aggregator.core.arrays import Bools, Floats, Ints, numbers
from aggregator.core.errors import InputError
from aggregator.core.kind import WrongResult, build, call
from aggregator.core.state import Stateful, nested, within
from aggregator.demand.fusion import Fusion
from aggregator.devices.fleet import TEXT_COLUMNS, Fleet
from aggregator.devices.thermal import surroundings
from aggregator.devices.thermostat import Broadcast, lockout_steps, soc_of, span_c
from aggregator.estimators.interface import Estimate, Estimator, Setup
from aggregator.runtime import arguments
from aggregator.runtime.history import History
from aggregator.runtime.options import read_options
from aggregator.runtime.remote import Remote
from aggregator.runtime.report_reader import ReportReader
from aggregator.solving.outcome import summarise

_STALE_STEPS = 90  # a report this late is worth no more than the estimate that it replaces


class Aggregator(Stateful):
    """Makes a fleet follow a set-point. Call `report` when smart meters report, and `step` at every step.

    Use it in a `with` block, or call `close`, to stop its workers.

    Args:
        fleet: The loads, with the best parameters that are known.
        step_s: The time between steps, in seconds.
        process_noise_c: The standard deviation of temperature noise in a step: one number, or one per load.
        measurement_noise_kw: That of a meter: one number, or one per substation. The default is 5% of the
            substation's rated power.
        estimator: A registered name, such as "predictor", "mhse" or "belief", or an `Estimator` class.
        controller: A registered name, or a `Controller` class.
        feedback: Where the fleet's power comes from: "estimate", "meter", or both, which is "fused".
        learning: The filter that learns parameters: "off", "single", "joint", "dual" or "triple".
        solver: The MILP solver of a kind that has this key.
        workers: The worker processes that the estimator may start. The default is one for each core.
        seed: For the random numbers of the estimator and the controller.
        estimator_settings: Keys for the estimator alone. They are needed only if the controller has one of
            the same name.
        controller_settings: Keys for the controller alone.
        **options: Any key of the estimator or the controller, and those that docs/api.md lists.

    Raises:
        InputError: An argument is wrong. Every method raises it too, before it changes anything.
    """

    saved = {
        "history": "_history",
        "knowledge": "_reader",
        "fusion": "_fusion",
        "reported": "_reported",
        "expected_on": "_expected_on",
        "expected_held": "_expected_held",
        "switched_kw": "_switched_kw",
    }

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
        learning: str = "off",
        solver: str = "highs",
        workers: int | None = None,
        seed: int = 0,
        estimator_settings: Mapping[str, Any] | None = None,
        controller_settings: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(fleet, Fleet):
            raise InputError(
                f"fleet is a {type(fleet).__name__}, but must be a Fleet. Use Fleet.from_frame(frame)."
            )
        options |= {"step_s": step_s, "feedback": feedback, "learning": learning, "solver": solver}
        options |= {"estimator": estimator, "estimator_settings": estimator_settings, "workers": workers}
        options |= {"controller": controller, "controller_settings": controller_settings, "seed": seed}
        self._options = own = read_options(options)
        self._fleet, meters = fleet, len(fleet.substations)
        self._noise = arguments.noise(process_noise_c, measurement_noise_kw, fleet)
        self._span_c, self._lockout = span_c(fleet), lockout_steps(fleet, own.step_s)
        self._history = History(meters, own.step_s)
        self._reader = ReportReader(
            fleet, own, self._noise["process_noise_c"], self._noise.get("measurement_noise_kw")
        )
        self._model, self._bias_kw = self._reader.model()
        fused = own.controller.feedback == "fused" and not own.estimator.chosen.probabilistic
        self._fusion = Fusion(meters, own.controller.fusion) if fused else None
        self._reported, self._closed = False, False
        self._expected_on: Bools = np.zeros(len(fleet), dtype=bool)
        self._expected_held: Ints = np.zeros(len(fleet), dtype=np.int64)
        self._switched_kw: Floats = np.zeros(meters)
        self._estimate: Estimate | None = None
        setup = controllers.Setup(fleet, own.step_s, own.seed)
        self._controller: Controller = build(own.controller.chosen, setup, own.controller.settings_for())
        self._estimator = self._open_estimator()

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
    ) -> None:
        """Take the smart meters' report. NaN is missing, in every array.

        Args:
            temperature_c: Each load's temperature at the end of an interval: (loads,), or (steps, loads)
                with the oldest first.
            on: The mode held during each of those intervals, 0 or 1.
            age_steps: How many steps ago the last row ended.
            ambient_c: The outdoor temperature in those intervals, for history from before the first step:
                one number, (loads,), (steps,) or (steps, loads).
            substation_kw: The readings of such history, (steps, substations).
            setpoint_c: Each thermostat's present set-point, (loads,).
            opted_out: Whether each load now ignores broadcasts, (loads,).
        """
        self._check_open()
        rows = arguments.report(
            self._fleet, self._history, temperature_c, on, age_steps, ambient_c, substation_kw
        )
        fleet, reader = self._fleet, self._reader
        setpoint_c = arguments.updated("setpoint_c", setpoint_c, reader.setpoint_c, fleet)
        opted_out = arguments.updated("opted_out", opted_out, 1.0 - reader.responsive, fleet)
        reader.setpoint_c, reader.responsive = setpoint_c, opted_out == 0
        expected = (self._expected_on, self._expected_held) if self._history.now else None
        report = reader.read(rows, self._history, expected)
        self._model, self._bias_kw = reader.model()
        call(self._estimator, "use_model", self._model)
        call(self._estimator, "report", report)
        self._expected_on = np.where(report.age == 0, report.on, self._expected_on)
        self._expected_held = np.where(report.age == 0, report.held, self._expected_held)
        if self._fusion:
            # A late report has been run forward by the model, which lets some error back in.
            renewed = (
                np.where(report.age >= 0, np.maximum(1 - report.age / _STALE_STEPS, 0), 0) * fleet.rated_kw
            )
            self._fusion.reset(fleet.sum_by_substation(renewed) / fleet.substation_rated_kw)
        self._reported = True

    def step(
        self, setpoint_kw: float, ambient_c: ArrayLike, substation_kw: ArrayLike | None = None
    ) -> Broadcast:
        """Take the meters' readings, and choose the broadcast for the coming interval.

        Args:
            setpoint_kw: What the whole fleet should draw in that interval.
            ambient_c: The outdoor temperature in it: one number, or one per load.
            substation_kw: Each meter's reading of the interval just ended, less the forecast of other load.
                NaN is missing.
        """
        wanted_kw = numbers("setpoint_kw", setpoint_kw)
        if wanted_kw.shape or not abs(wanted_kw) < 1e12:
            raise InputError(f"setpoint_kw is {setpoint_kw!r:.60}, but must be one finite number.")
        return self._step(float(wanted_kw), ambient_c, substation_kw)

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
            sent = replace(checked_broadcast(broadcast), estimated_kw=math.nan)
        except (WrongResult, TypeError, ValueError):
            raise InputError(
                f"broadcast is {broadcast!r:.80}, but must be a Broadcast(soc_threshold, increase), with a "
                "threshold from 0 to 1."
            ) from None
        return self._step(sent, ambient_c, substation_kw)

    @property
    def estimator(self) -> Estimator:
        """The estimator itself. With a Dask scheduler, it is the local stand-in for those on the workers."""
        return self._estimator

    @property
    def controller(self) -> Controller:
        """The controller itself."""
        return self._controller

    @property
    def estimate(self) -> Estimate | None:
        """The estimate on which the last step acted, or None before the first."""
        return self._estimate

    @property
    def solves(self) -> dict[str, Any]:
        """Counts of MHSE windows by outcome, the reasons for any fallback, and failed convex solves."""
        convex = self._fusion.fallbacks if self._fusion else 0
        return summarise(self._estimator.solves) | {"convex_fallback": convex}

    def loads(self) -> pd.DataFrame:
        """What is believed of each load: its parameters now, and its state as the last step estimated it."""
        model, estimate, unknown = self._model, self._estimate, np.full(len(self._fleet), np.nan)
        frame = pd.DataFrame(
            model.theta, pd.Index(self._fleet.load, name="load"), ["theta1", "theta2", "theta3"]
        )
        temperature_c, on = (estimate.temperature_c, estimate.on) if estimate else (unknown, unknown)
        soc = soc_of(temperature_c, model.setpoint_c, self._span_c)
        return frame.assign(
            process_noise_c=model.process_noise_c, temperature_c=temperature_c, soc=soc, on=on
        )

    def meters(self) -> pd.DataFrame:
        """What is believed of each substation's meter."""
        model = self._model
        columns = {
            "noise_kw": model.meter_noise_kw,
            "bias_kw": self._bias_kw,
            "correlation": model.meter_correlation,
        }
        return pd.DataFrame(columns, pd.Index(self._fleet.substations, name="substation"))

    def save(self, path: str | Path) -> None:
        """Write the whole state to the file `path`, learnt parameters included, for `Aggregator.load`."""
        self._check_open()
        frame = self._fleet.to_frame()
        header = {"options": self._options.stored(), "fleet": frame[list(TEXT_COLUMNS)].to_dict("list")}
        fleet = {name: frame[name].to_numpy() for name in frame if name not in TEXT_COLUMNS}
        arrays = nested("fleet", fleet) | nested("noise", self._noise) | nested("state", self.get_state())
        write_archive(Path(path), "aggregator", header, arrays)

    @classmethod
    def load(cls, path: str | Path, *, workers: int | None = None, scheduler: str | None = None) -> Self:
        """Carry on exactly where `save` left off. Any plug-in that it used must be imported first.

        Args:
            path: The file that `save` wrote.
            workers: As for `Aggregator`. Where it runs is chosen anew, never by the file.
            scheduler: A Dask scheduler's address, if and only if it was saved with one.
        """
        header, arrays = read_archive(Path(path), "aggregator")
        loaded = None
        try:
            fleet = Fleet.from_frame(pd.DataFrame(header["fleet"] | within("fleet", arrays)))
            options = header["options"] | {"workers": workers, "scheduler": scheduler}
            loaded = cls(fleet, **within("noise", arrays), **options)
            loaded.set_state(within("state", arrays))
        except BaseException as error:
            if loaded:
                loaded.close()
            if isinstance(error, KeyError | TypeError):
                raise damaged(Path(path)) from None
            raise
        return loaded

    def close(self) -> None:
        """Stop the workers. Nothing more can be reported, stepped or saved."""
        if not self._closed:
            self._closed = True
            try:
                call(self._estimator, "close")
            finally:
                call(self._controller, "close")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def get_state(self) -> dict[str, Any]:
        tally = self._estimator.solves
        arrays = super().get_state() | {
            "solves.kinds": np.array(list(tally), dtype=str),
            "solves.counts": np.array(list(tally.values()), dtype=np.int64),
        }
        for kind in (self._estimator, self._controller):
            arrays |= nested(kind.role, call(kind, "get_state"))
        return arrays

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        if ("estimator.shards" in arrays) != bool(self._options.scheduler):
            how = "without" if self._options.scheduler else "with"
            raise InputError(f"This checkpoint was made {how} a Dask scheduler, and resumes only {how} one.")
        super().set_state(arrays)
        self._model, self._bias_kw = self._reader.model()
        call(self._estimator, "use_model", self._model)
        for kind in (self._estimator, self._controller):
            call(kind, "set_state", within(kind.role, arrays))
        self._estimator.solves = Counter(
            dict(zip(arrays["solves.kinds"].tolist(), arrays["solves.counts"].tolist(), strict=True))
        )

    def _open_estimator(self) -> Estimator:
        own, fleet = self._options, self._fleet
        kind, settings = own.estimator.chosen, own.estimator.settings_for()
        setup = Setup(
            *(fleet, own.step_s, self._model, own.seed, np.arange(len(fleet)), own.workers),
            deadline_s=own.estimator.deadline_s or 0.8 * own.step_s,
            shares_meter=self._fusion is not None,
        )
        return Remote(setup, settings, kind, own.scheduler) if own.scheduler else build(kind, setup, settings)

    def _check_open(self) -> None:
        if self._closed:
            raise InputError(
                "This Aggregator is closed. Make a new one, or keep the calls inside its `with` block."
            )

    def _step(
        self, goal: float | Broadcast, ambient_c: ArrayLike, substation_kw: ArrayLike | None
    ) -> Broadcast:
        """`goal` is a set-point, or in open loop the broadcast itself."""
        self._check_open()
        if not self._reported:
            raise InputError("step came before any report. Call report(temperature_c, on) first.")
        fleet = self._fleet
        ambient_c = arguments.ambient(ambient_c, fleet)
        readings_kw = self._take_readings(arguments.readings(substation_kw, fleet.substations))
        self._estimate = estimate = call(self._estimator, "estimate", readings_kw.copy())
        if isinstance(goal, Broadcast):
            situation, sent = self._situation(math.nan, estimate), goal
        else:
            situation = self._with_feedback(self._situation(goal, estimate), readings_kw)
            sent = call(self._controller, "decide", situation)
        self._expected_on, self._expected_held = situation.after(sent)
        self._switched_kw = fleet.sum_by_substation(fleet.rated_kw * (self._expected_on != situation.on))
        if math.isnan(sent.estimated_kw):
            sent = replace(
                sent, estimated_kw=float(fleet.rated_kw @ self._expected_on) + situation.correction_kw
            )
        variance = call(self._estimator, "advance", sent, surroundings(fleet, ambient_c))
        self._history.add_step(sent, ambient_c)
        return replace(sent, uncertainty_kw=math.sqrt(variance))

    def _take_readings(self, readings_kw: Floats) -> Floats:
        """Record them, and return them less the meters' bias, without any that cannot be."""
        self._history.add_readings(readings_kw)
        readings_kw, rated_kw = readings_kw - self._bias_kw, self._fleet.substation_rated_kw
        reach_kw = rated_kw + 8 * self._model.meter_noise_kw
        if (wild := (readings_kw < -reach_kw) | (readings_kw > rated_kw + reach_kw)).any():
            warnings.warn(
                "A reading far beyond its loads' rated power was skipped. Is other load taken off, in kW?",
                stacklevel=4,
            )
            readings_kw[wild] = np.nan
        return readings_kw

    def _situation(self, setpoint_kw: float, estimate: Estimate) -> Situation:
        soc, on = soc_of(estimate.temperature_c, self._model.setpoint_c, self._span_c), estimate.on > 0.5
        held = estimate.held
        if held is None:  # a distribution has no one lockout timer, so follow its likelier mode
            held = np.where(on == self._expected_on, self._expected_held, 1)
        return Situation(setpoint_kw, estimate, self._fleet, self._model, soc, on, held, self._lockout)

    def _with_feedback(self, situation: Situation, readings_kw: Floats) -> Situation:
        """Correct the estimated power by the readings, unless the estimator has weighed them itself."""
        fleet, model = self._fleet, self._model
        if situation.estimate.response or self._options.controller.feedback == "estimate":
            return situation
        gap_kw = readings_kw - fleet.sum_by_substation(fleet.rated_kw * situation.estimate.on)
        if self._options.controller.feedback == "meter":
            return replace(situation, correction_kw=float(np.nansum(gap_kw)))
        if not self._fusion:
            return situation
        correction_kw = self._fusion.update(
            gap_kw, model.meter_noise_kw**2, self._switched_kw, model.meter_correlation
        )
        caution_kw = self._fusion.price_kw(float(fleet.rated_kw.mean()))
        return replace(situation, correction_kw=correction_kw, caution_kw=caution_kw)
