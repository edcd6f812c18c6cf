"""MHSE's record of its last steps: the estimated path, and all that acted on the loads along it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aggregator.core.arrays import Bools, Floats
from aggregator.core.state import Stateful
from aggregator.devices.broadcast import IDLE, Broadcast, widened
from aggregator.devices.device_set import full_state
from aggregator.devices.inputs import SETTINGS, Inputs, Thermostats
from aggregator.devices.thermostat import LONG_AGO
from aggregator.estimators.predictor import LoadStates

_BY_LOAD = ("path_c", "modes", "was_on", "was_held", "ambient_c", "noise_c", *SETTINGS)


class Horizon(Stateful):
    """Arrays have a row for each step, oldest first.

    Attributes:
        path_c, hidden_states: Each load's state at the start of the step.
        was_on, was_held: Its mode before the step, and for how long it had held that.
        modes: Its mode during the step.
        readings: Each meter's reading of the step.
        noise_c, errors: The process noise and the meters' errors, where a report has settled them.
    """

    saved = {name: name for name in (*_BY_LOAD, "hidden_states", "bands", "readings", "errors")}
    axes = {
        **dict.fromkeys(_BY_LOAD, ("", "load")),
        **dict.fromkeys(("readings", "errors"), ("", "reading")),
        "hidden_states": ("", "state", "load"),
        "bands": ("", "zone"),
    }

    def __init__(self, steps: int, meters: int, start: LoadStates, thermostats: Thermostats) -> None:
        def repeated(row: Any) -> Any:
            return np.repeat(row[None], steps, axis=0)

        self.path_c = repeated(start.temperature_c)
        self.hidden_states = repeated(start.hidden_states)
        self.was_on = repeated(start.on)
        self.was_held = np.full(self.was_on.shape, LONG_AGO)
        self.modes = repeated(start.on)
        self.ambient_c = np.zeros_like(self.path_c)
        self.noise_c = np.zeros_like(self.path_c)
        self.bands = repeated(IDLE.bands)
        self.readings = np.full((steps, meters), np.nan)
        self.errors = np.zeros((steps, meters))
        for name in SETTINGS:
            setattr(self, name, repeated(getattr(thermostats, name)))

    def states(self, step: Any = slice(None)) -> Floats:
        """As a device takes them: of one step, or of all."""
        return full_state(self.path_c[step], self.hidden_states.swapaxes(0, 1)[:, step])

    def inputs(self, step: Any = slice(None)) -> Inputs:
        return Inputs(self.ambient_c[step], Thermostats(*(getattr(self, name)[step] for name in SETTINGS)))

    def add_step(self, before: LoadStates, on: Bools, sent: Broadcast, inputs: Inputs) -> None:
        """The oldest step makes way."""
        self.bands = widened(self.bands, len(sent.bands))
        latest = _row(before, on, inputs.thermostats)
        latest |= {"ambient_c": inputs.ambient_c, "bands": sent.bands}
        latest |= {"readings": np.nan, "noise_c": 0.0, "errors": 0.0}
        for name, row in latest.items():
            rows = getattr(self, name)
            rows[:-1] = rows[1:]
            rows[-1] = row

    def rewrite(self, age: int, loads: Bools, before: LoadStates, on: Bools, inputs: Inputs) -> None:
        """Put what a late report has shown of these loads in the step of `age` steps ago."""
        for name, row in _row(before, on, inputs.thermostats).items():
            getattr(self, name)[-age][..., loads] = row[..., loads]

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"bands": self.bands.reshape(len(self.bands), -1)}

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        super().set_state(arrays)
        self.bands = self.bands.reshape(len(self.bands), -1, 2)


def _row(before: LoadStates, on: Bools, thermostats: Thermostats) -> dict[str, Any]:
    return {
        "path_c": before.temperature_c,
        "hidden_states": before.hidden_states,
        "was_on": before.on,
        "was_held": before.held,
        "modes": on,
        **{name: getattr(thermostats, name) for name in SETTINGS},
    }
