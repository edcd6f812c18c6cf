"""The controller as a whole: reports and readings in, one broadcast out."""

import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from aggregator.controllers.priority import from_priority_list, from_response
from aggregator.core.archive import damaged, read_archive, write_archive
from aggregator.core.arrays import Bools, Floats, Ints, numbers
from aggregator.core.errors import InputError
from aggregator.core.settings import checked
from aggregator.core.state import Stateful, nested, within
from aggregator.demand.fusion import Fusion
from aggregator.devices.fleet import TEXT_COLUMNS, Fleet
from aggregator.devices.thermal import surroundings
from aggregator.devices.thermostat import (
    Broadcast,
    band_of,
    is_locked,
    lockout_steps,
    soc_of,
    span_c,
    switch,
    tightened,
)
from aggregator.estimators.interface import Estimate
from aggregator.runtime import arguments
from aggregator.runtime.history import History
from aggregator.runtime.options import ComputeSettings, Options
from aggregator.runtime.placement import open_estimator
from aggregator.runtime.report_reader import Knowledge
from aggregator.solving.outcome import summarise

_STALE_STEPS = 90  # a report this late is worth no more than the estimate that it replaces


class Aggregator(Stateful):
    """Makes a fleet follow a set-point. Call `report` when smart meters report, and `step` every step.

    Use it in a `with` block, or call `close`, to stop its workers. docs/api.md lists the further options.
    """

    _saved = (
        "_history",
        "_knowledge",
        "_fusion",
        "_reported",
        "_expected_on",
        "_expected_held",
        "_switched_kw",
    )

    def __init__(
        self,
        fleet: Fleet,
        step_s: float = 10.0,
        *,
        process_noise_c: ArrayLike = 5e-3,
        measurement_noise_kw: ArrayLike | None = None,
        estimator: str = "mhse",
        feedback: str = "fused",
        learning: str = "off",
        solver: str = "highs",
        workers: int | None = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        if not isinstance(fleet, Fleet):
            raise InputError(
                f"fleet is a {type(fleet).__name__}, but must be a Fleet. Use Fleet.from_frame(frame)."
            )
        options |= {"step_s": step_s, "estimator": estimator, "feedback": feedback, "learning": learning}
        self._options = checked(
            Options, options | {"solver": solver, "workers": workers, "seed": seed}, "Aggregator"
        )
        self._fleet, meters = fleet, len(fleet.substations)
        self._noise = arguments.noise(process_noise_c, measurement_noise_kw, fleet)
        self._span_c, self._lockout = span_c(fleet), lockout_steps(fleet, self._options.step_s)
        self._mean_rating_kw = float(fleet.rated_kw.mean())
        self._history = History(meters, self._options.step_s)
        self._knowledge = Knowledge(
            fleet, self._options, self._noise["process_noise_c"], self._noise.get("measurement_noise_kw")
        )
        self._model, self._bias_kw = self._knowledge.model()
        fused = self._options.feedback == "fused" and self._options.estimator != "belief"
        self._fusion = Fusion(meters, self._options.fusion) if fused else None
        self._reported, self._closed = False, False
        self._expected_on: Bools = np.zeros(len(fleet), dtype=bool)
        self._expected_held: Ints = np.zeros(len(fleet), dtype=np.int64)
        self._switched_kw: Floats = np.zeros(meters)
        self._estimate: Estimate | None = None
        self._estimator = open_estimator(fleet, self._model, self._options)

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
        """Take the smart meters' report, of shape (loads,), or (steps, loads) with the oldest first.

        A row is the temperature at the end of an interval and the mode held during it. NaN is missing.
        `age_steps` says how long ago the last row ended. `ambient_c` and `substation_kw` give the same
        intervals' values, for history from before the first step. `setpoint_c` and `opted_out` give
        each thermostat's present settings.
        """
        self._check_open()
        rows = arguments.report(
            self._fleet, self._history, temperature_c, on, age_steps, ambient_c, substation_kw
        )
        fleet, knowledge = self._fleet, self._knowledge
        setpoint_c = arguments.updated("setpoint_c", setpoint_c, knowledge.setpoint_c, fleet)
        opted_out = arguments.updated("opted_out", opted_out, 1.0 - knowledge.responsive, fleet)
        knowledge.setpoint_c, knowledge.responsive = setpoint_c, opted_out == 0
        expected = (self._expected_on, self._expected_held) if self._history.now else None
        report = knowledge.read(rows, self._history, expected)
        self._model, self._bias_kw = knowledge.model()
        self._estimator.report(report, self._model)
        self._expected_on = np.where(report.age == 0, report.on, self._expected_on)
        self._expected_held = np.where(report.age == 0, report.held, self._expected_held)
        if self._fusion:
            # A late report has been run forward by the model, which lets some error back in.
            renewed = (
                np.where(report.age >= 0, np.maximum(1 - report.age / _STALE_STEPS, 0), 0) * fleet.rated_kw
            )
            self._fusion.reset(fleet._by_substation(renewed) / fleet._total_kw)
        self._reported = True

    def step(
        self, setpoint_kw: float, ambient_c: ArrayLike, substation_kw: ArrayLike | None = None
    ) -> Broadcast:
        """Take each substation's reading of the interval just ended, and choose the next broadcast."""
        wanted_kw = numbers("setpoint_kw", setpoint_kw)
        if wanted_kw.shape or not abs(wanted_kw) < 1e12:
            raise InputError(f"setpoint_kw is {setpoint_kw!r:.60}, but must be one finite number.")
        return self._step(float(wanted_kw), ambient_c, substation_kw)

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
        """Write the whole state, learnt parameters included, for `Aggregator.load`."""
        self._check_open()
        frame = self._fleet.to_frame()
        header = {
            "options": self._options.model_dump(mode="json"),
            "fleet": frame[list(TEXT_COLUMNS)].to_dict("list"),
        }
        fleet = {name: frame[name].to_numpy() for name in frame if name not in TEXT_COLUMNS}
        arrays = nested("fleet", fleet) | nested("noise", self._noise) | nested("state", self._state())
        write_archive(Path(path), "aggregator", header, arrays)

    @classmethod
    def load(cls, path: str | Path, *, workers: int | None = None, scheduler: str | None = None) -> Self:
        """Carry on exactly where `save` left off. Where it runs is chosen anew, never by the file."""
        header, arrays = read_archive(Path(path), "aggregator")
        controller = None
        try:
            fleet = Fleet.from_frame(pd.DataFrame(header["fleet"] | within("fleet", arrays)))
            options = {
                key: value
                for key, value in header["options"].items()
                if key not in ComputeSettings.model_fields
            }
            controller = cls(
                fleet, **within("noise", arrays), **options, workers=workers, scheduler=scheduler
            )
            controller._restore(within("state", arrays))
        except BaseException as error:
            if controller:
                controller.close()
            raise damaged(Path(path)) if isinstance(error, KeyError | TypeError) else error from None
        return controller

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._estimator.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _state(self) -> dict[str, Any]:
        tally = self._estimator.solves
        counts = {
            "kinds": np.array(list(tally), dtype=str),
            "counts": np.array(list(tally.values()), dtype=np.int64),
        }
        return super()._state() | nested("estimator", self._estimator._state()) | nested("solves", counts)

    def _restore(self, arrays: Mapping[str, Any]) -> None:
        if ("estimator.shards" in arrays) != bool(self._options.scheduler):
            how = "without" if self._options.scheduler else "with"
            raise InputError(f"This checkpoint was made {how} a Dask scheduler, and resumes only {how} one.")
        super()._restore(arrays)
        self._model, self._bias_kw = self._knowledge.model()
        self._estimator.model = self._model
        self._estimator._restore(within("estimator", arrays))
        self._estimator.solves = Counter(
            dict(zip(arrays["solves.kinds"].tolist(), arrays["solves.counts"].tolist(), strict=True))
        )

    def _check_open(self) -> None:
        if self._closed:
            raise InputError(
                "This Aggregator is closed. Make a new one, or keep the calls inside its `with` block."
            )

    def _step(
        self, goal: float | Broadcast, ambient_c: ArrayLike, substation_kw: ArrayLike | None
    ) -> Broadcast:
        """`goal` is a set-point, or in an open-loop study the broadcast itself."""
        self._check_open()
        fleet, model = self._fleet, self._model
        if not self._reported:
            raise InputError("step came before any report. Call report(temperature_c, on) first.")
        ambient_c = arguments.ambient(ambient_c, fleet)
        readings_kw = arguments.readings(substation_kw, fleet.substations)
        self._history.add_readings(readings_kw)
        readings_kw = readings_kw - self._bias_kw
        reach_kw = fleet._total_kw + 8 * model.meter_noise_kw
        if (wild := (readings_kw < -reach_kw) | (readings_kw > fleet._total_kw + reach_kw)).any():
            warnings.warn(
                "A reading far beyond its loads' rated power was skipped. Is other load taken off, in kW?",
                stacklevel=3,
            )
            readings_kw[wild] = np.nan
        estimate = self._estimate = self._estimator.estimate(readings_kw)

        soc, was_on = soc_of(estimate.temperature_c, model.setpoint_c, self._span_c), estimate.on > 0.5
        price_kw, held = self._options.switch_price_kw, estimate.held
        if estimate.response:  # a distribution has no one lockout timer, so follow its likelier mode
            held = np.where(was_on == self._expected_on, self._expected_held, 1)
        if isinstance(goal, Broadcast):
            sent = goal
        elif estimate.response:
            sent = from_response(estimate.response, goal, price_kw, self._mean_rating_kw)
        else:
            idle, _ = switch(soc, was_on, held, self._lockout)
            free = model.responsive & ~is_locked(was_on, held, self._lockout)
            gap_kw = self._feedback(readings_kw - fleet._by_substation(fleet.rated_kw * estimate.on))
            price_kw += self._fusion.price_kw(self._mean_rating_kw) if self._fusion else 0.0
            sent = from_priority_list(soc, idle, free, fleet.rated_kw, gap_kw, goal, price_kw)

        variance = self._estimator.advance(sent, surroundings(fleet, ambient_c))
        self._history.add_step(sent, ambient_c)
        band = tightened(*band_of(sent), model.responsive)
        self._expected_on, self._expected_held = switch(soc, was_on, held, self._lockout, *band)
        self._switched_kw = fleet._by_substation(fleet.rated_kw * (self._expected_on != was_on))
        if isinstance(goal, Broadcast):
            sent = replace(sent, estimated_kw=float(fleet.rated_kw @ self._expected_on))
        return replace(sent, uncertainty_kw=float(np.sqrt(variance)))

    def _feedback(self, gap_kw: Floats) -> float:
        """The correction to estimated power, from each substation's reading less its estimate."""
        if self._fusion:
            model = self._model
            return self._fusion.update(
                gap_kw, model.meter_noise_kw**2, self._switched_kw, model.meter_correlation
            )
        return float(np.nansum(gap_kw)) if self._options.feedback == "meter" else 0.0
