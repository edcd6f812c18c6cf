"""What the aggregator believes that its fleet would use if it had been left alone."""

import datetime as dt
from collections.abc import Iterable
from copy import copy
from dataclasses import replace

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.state import Stateful
from aggregator.devices.baseline import left_alone
from aggregator.devices.customers import Programmers, acting
from aggregator.devices.device_set import DeviceSet
from aggregator.devices.fleet import Fleet, inputs_of
from aggregator.learning.history import ThermostatHistory


class Baseline(Stateful):
    """Follows a mean state of each load, which no broadcast moves.

    Until a set-point changes that is the steady state, and takes neither time nor memory.
    """

    saved = {"temperature_c": "_temperature_c", "hidden_states": "_hidden_states", "is_moving": "_is_moving"}
    axes = {"temperature_c": ("load",), "hidden_states": ("state", "load")}

    def __init__(self, fleet: Fleet, thermostats: ThermostatHistory, states: int) -> None:
        self._fleet = fleet
        self._thermostats = thermostats
        self._is_moving = False
        # NaN is a load in its steady state.
        self._temperature_c: Floats = np.broadcast_to(np.float32(np.nan), len(fleet))
        self._hidden_states: Floats = np.broadcast_to(np.float32(np.nan), (states - 1, len(fleet)))

    def state(self, devices: DeviceSet, outdoor_c: Floats) -> Floats:
        x = np.concatenate([self._temperature_c[None], self._hidden_states])
        if not np.isnan(x).any():
            return x
        steady = devices.steady_state(inputs_of(self._fleet, outdoor_c, self._thermostats.chosen))[0]
        return np.where(np.isnan(x), steady, x)

    def before_change(self, devices: DeviceSet, outdoor_c: Floats) -> None:
        """From now on the loads are on their way from where they were."""
        self._keep(self.state(devices, outdoor_c))
        self._is_moving = True

    def advance(self, devices: DeviceSet, outdoor_c: Floats) -> None:
        if self._is_moving:
            inputs = inputs_of(self._fleet, outdoor_c, self._thermostats.own)
            self._keep(left_alone(devices, self.state(devices, outdoor_c), inputs)[0])

    def by_load_kw(self, devices: DeviceSet, outdoor_c: Floats) -> Floats:
        """In the coming step."""
        inputs = inputs_of(self._fleet, outdoor_c, self._thermostats.own)
        if not self._is_moving:
            return devices.baseline_kw(inputs)
        return left_alone(devices, self.state(devices, outdoor_c), inputs)[1]

    def ahead(
        self, steps: Iterable[tuple[DeviceSet, Floats, dt.datetime | None]], programmers: Programmers
    ) -> Iterable[Floats]:
        """Each load's power in each of these `steps`, which have their devices, weather and time."""
        chosen, programmers, x = self._thermostats.chosen, copy(programmers), None
        for devices, outdoor_c, time in steps:
            x = self.state(devices, outdoor_c) if x is None else x
            if time and (due_c := programmers.due_c(time)) is not None:
                chosen = replace(chosen, setpoint_c=np.where(np.isnan(due_c), chosen.setpoint_c, due_c))
            own = acting(chosen, self._fleet, self._thermostats.off)
            x, power_kw = left_alone(devices, x, inputs_of(self._fleet, outdoor_c, own))
            yield power_kw

    def _keep(self, x: Floats) -> None:
        self._temperature_c = x[0]
        self._hidden_states = x[1:]
