"""The estimator, as the engine calls it, and what the engine believes of each load between its answers."""

import math
from dataclasses import replace

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.kind import call
from aggregator.core.settings import Section
from aggregator.core.state import Stateful
from aggregator.devices.broadcast import Broadcast
from aggregator.devices.device_set import as_rooms, full_state, has_moving_hidden_states
from aggregator.devices.fleet import inputs_of
from aggregator.devices.inputs import Inputs
from aggregator.devices.serving import uses_devices
from aggregator.estimators.interface import Estimator, Setup
from aggregator.estimators.messages import Estimate, Model, Report
from aggregator.estimators.predictor import Predictor


class Estimation(Stateful):
    """Keeps each load's hidden states where the estimator does not.

    An estimator without `uses_devices` is promised first-order rooms. It gets no devices, and an ambient
    temperature that allows for each house's mass.

    Attributes:
        model: The whole model, with its devices.
        temperature_c: As last estimated or reported.
        hidden_states: Those of the present step.
        on, held: The mode that the last broadcast should have brought, and for how long it has been held.
        twin: Runs beside the estimator and reads no meters, so that they can be checked against it.
    """

    saved = {name: name for name in ("temperature_c", "hidden_states", "on", "held", "twin")}
    axes = {**dict.fromkeys(("temperature_c", "on", "held"), ("load",)), "hidden_states": ("state", "load")}
    estimator: Estimator  # which is built from `model_as_seen`

    def __init__(self, setup: Setup, kind: type[Estimator]) -> None:
        fleet = setup.fleet
        self._uses_devices = uses_devices(kind)
        self._keeps_distribution = kind.probabilistic
        self.model = model = setup.model
        self.twin = Predictor(setup, Section())
        self.temperature_c = fleet.setpoint_c.copy()
        self.hidden_states = model.devices.steady_state(inputs_of(fleet, np.nan))[0][1:]
        self.on: Bools = np.zeros(len(fleet), dtype=bool)
        self.held: Ints = np.zeros(len(fleet), dtype=np.int64)

    @property
    def x(self) -> Floats:
        return full_state(self.temperature_c, self.hidden_states)

    @property
    def model_as_seen(self) -> Model:
        return self.model if self._uses_devices else replace(self.model, physics=None)

    def around_c(self, ambient_c: Floats) -> Floats:
        """The ambient temperature that goes with `theta`."""
        return as_rooms(self.model.devices).around_c(self.hidden_states[0], ambient_c)

    def use_model(self, model: Model) -> None:
        self.model = model
        self.twin.use_model(model)
        call(self.estimator, "use_model", self.model_as_seen)

    def use_hidden_states(self, hidden_states: Floats) -> None:
        self.hidden_states = np.where(np.isnan(hidden_states), self.hidden_states, hidden_states)
        self.twin.use_hidden_states(hidden_states)
        if self._uses_devices:
            call(self.estimator, "use_hidden_states", hidden_states)

    def report(self, report: Report) -> None:
        self.hidden_states = self.hidden_states if report.hidden_states is None else report.hidden_states
        self.temperature_c = np.where(report.age >= 0, report.temperature_c, self.temperature_c)
        self.on = np.where(report.age == 0, report.on, self.on)
        self.held = np.where(report.age == 0, report.held, self.held)
        self.twin.report(report)
        self.tell(report)

    def discard(self, meters: Bools, spread_c: Floats) -> None:
        """Undo what these meters' readings have done. `spread_c` is how far the twin may be out."""
        twin = self.twin
        restarts = meters[twin.fleet.substation_index] & (not self._keeps_distribution)
        age = np.where(restarts, 0, -1)
        report = Report.of_states(age, twin.temperature_c, spread_c, 0, twin.on, twin.held, len(meters))
        hidden_states = np.where(restarts, twin.hidden_states, self.hidden_states)
        self.report(replace(report, hidden_states=hidden_states, discarded=meters))

    def tell(self, report: Report) -> None:
        """Give a report to the estimator alone."""
        if not self._uses_devices:
            since = [(sent, self.around_c(ambient_c)) for sent, ambient_c in report.since]
            report = replace(report, since=since, inputs=())
        call(self.estimator, "report", report)

    def estimate(self, readings_kw: Floats) -> Estimate:
        estimate: Estimate = call(self.estimator, "estimate", readings_kw.copy())
        self.temperature_c = estimate.temperature_c
        if self._uses_devices and estimate.hidden_states is not None:
            self.hidden_states = estimate.hidden_states
        return replace(estimate, hidden_states=self.hidden_states)

    def advance(self, sent: Broadcast, inputs: Inputs) -> float:
        """Move on by a step. Returns the standard deviation of the fleet's power, or NaN."""
        self.twin.advance_with(sent, inputs)
        if self._uses_devices:
            variance = call(self.estimator, "advance_with", sent, inputs)
        else:
            variance = call(self.estimator, "advance", sent, self.around_c(inputs.ambient_c))
        if has_moving_hidden_states(self.model.devices):
            self.hidden_states = self.model.devices.step(self.x, self.on, inputs)[1:]
        return math.sqrt(variance)
