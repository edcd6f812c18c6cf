"""Model-based prediction: run eqs. 5–6 from the last report with no noise (Vrettos et al., Section VI)."""

from typing import Any, NamedTuple

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.registry import register
from aggregator.devices.broadcast import Broadcast, by_load
from aggregator.devices.device_set import full_state
from aggregator.devices.fleet import inputs_of, lockout_steps
from aggregator.devices.inputs import Inputs
from aggregator.devices.thermostat import LONG_AGO, heard_band, switch
from aggregator.estimators.interface import Estimator, Setup
from aggregator.estimators.messages import Estimate, Report, steps_since


class LoadStates(NamedTuple):
    temperature_c: Floats
    hidden_states: Floats
    on: Bools
    held: Ints


@register("predictor")
class Predictor(Estimator):
    """Runs the model forward from each load's last report, and ignores the meters.

    A subclass can correct the attributes in `estimate`, and then gets late reports and checkpoints for free.

    Attributes:
        temperature_c: Each load's temperature now.
        hidden_states: (states − 1, loads): the rest of its state, such as a house's mass.
        on: Its mode in the interval just ended.
        held: The steps for which it has held that mode.
    """

    saved = {name: name for name in LoadStates._fields}
    axes = {**dict.fromkeys(saved, ("load",)), "hidden_states": ("state", "load")}

    def __init__(self, setup: Setup, settings: Any) -> None:
        super().__init__(setup, settings)
        fleet = setup.fleet
        self.temperature_c = fleet.setpoint_c.copy()
        self.hidden_states = self.model.devices.steady_state(inputs_of(fleet, np.nan))[0][1:]
        self.on = np.zeros(len(fleet), dtype=bool)
        self.held = np.full(len(fleet), LONG_AGO)
        self._lockout = lockout_steps(fleet, setup.step_s)

    def report(self, report: Report) -> None:
        """Take each load's reported state, and bring a late one up to now."""
        before = self._load_states()
        hidden_states = self.hidden_states if report.hidden_states is None else report.hidden_states
        reported = LoadStates(report.temperature_c, hidden_states, report.on, report.held)
        for age, sent, inputs in steps_since(report, self.model):
            self._set(report.age == age, reported)
            self._replay(sent, inputs, age, report.age >= age)
        self._set(report.age == 0, reported)
        self._set(report.age < 0, before)

    def estimate(self, substation_kw: Floats) -> Estimate:
        return Estimate(
            self.temperature_c, self.on.astype(float), self.held, hidden_states=self.hidden_states
        )

    def advance_with(self, sent: Broadcast, inputs: Inputs) -> float | None:
        self._predict(sent, inputs)
        return None

    def use_hidden_states(self, hidden_states: Floats) -> None:
        self.hidden_states = np.where(np.isnan(hidden_states), self.hidden_states, hidden_states)

    def _replay(self, sent: Broadcast, inputs: Inputs, age: int, replayed: Bools) -> None:
        """Take again the step of `age` steps ago. Only the `replayed` loads will keep the result."""
        self._predict(sent, inputs)

    def _predict(self, sent: Broadcast, inputs: Inputs) -> None:
        thermostats = inputs.thermostats
        band = heard_band(*by_load(sent.bands, self.fleet), thermostats.responsive)
        soc = thermostats.soc(self.temperature_c)
        self.on, self.held = switch(soc, self.on, self.held, self._lockout, *band)
        x = self.model.likeliest.step(full_state(self.temperature_c, self.hidden_states), self.on, inputs)
        self.temperature_c = x[0]
        self.hidden_states = x[1:]

    def _load_states(self) -> LoadStates:
        return LoadStates(self.temperature_c, self.hidden_states, self.on, self.held)

    def _set(self, which: Bools, states: LoadStates) -> None:
        for name, values in states._asdict().items():
            setattr(self, name, np.where(which, values, getattr(self, name)))


@register("exact")
class Exact(Predictor):
    """The reference that shows what no estimator could better: it is told every state at every step."""

    reference = True
