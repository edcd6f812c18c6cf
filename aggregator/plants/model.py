"""The plant of the papers: each load follows its device, with mass in the houses if the scenario asks."""

from typing import Any

import numpy as np
from pydantic import Field

from aggregator.core.arrays import Floats, Ints
from aggregator.core.registry import register
from aggregator.core.settings import Section
from aggregator.core.streams import stream
from aggregator.devices.classes import is_house
from aggregator.devices.device_set import DeviceSet, full_state, with_rooms, with_tanks
from aggregator.devices.fleet import Fleet, Group, inputs_of
from aggregator.devices.inputs import Inputs
from aggregator.devices.interface import Device, device_of
from aggregator.devices.noise import Noise, RandomNoise
from aggregator.devices.room import Room, with_mass
from aggregator.devices.water_heater import DUE, TOP
from aggregator.plants.interface import Conditions, Plant, Setup


class ModelSettings(Section):
    power_factor: float = Field(
        1.0, ge=0.2, le=5, description="A load's true power over its rating, in the first step's weather."
    )
    power_per_c: float = Field(
        0.0, ge=-0.1, le=0.1, description="What each degree of outdoor warming adds to that factor."
    )


@register("model")
class ModelPlant(Plant):
    """Loads that follow their devices. A house has two nodes if `air_share` is below 1."""

    Settings = ModelSettings
    is_quick = True
    saved = {"hidden_states": "_hidden_states"}

    def __init__(self, setup: Setup, settings: Any) -> None:
        super().__init__(setup, settings)
        self._devices = true_devices(self.fleet, setup.step_s, setup.air_share, setup.mass_kw_per_c)
        if self.fleet.is_tank.any():  # their draws come from outside, at their own flow
            none = np.zeros(len(self.fleet))
            self._devices = with_tanks(self._devices, use_l_per_day=none, flow_l_per_min=none + np.inf)
        first = inputs_of(self.fleet, setup.ambient_c[0])
        self._first_ambient_c = first.ambient_c
        self._hidden_states = self._devices.steady_state(first)[0][1:].copy()

    def advance(self, conditions: Conditions) -> None:
        self.switch(conditions)
        inputs = conditions.inputs(self.fleet)
        x = full_state(self.temperature_c, self._hidden_states)
        if conditions.draw_l is not None:
            x[DUE] += conditions.draw_l
        warming_c = conditions.ambient_c - self._first_ambient_c
        factor = self.settings.power_factor + self.settings.power_per_c * warming_c
        self.running_kw = self._devices.power_kw(x, inputs) * np.maximum(factor, 0)
        x = self._devices.step(x, self.on, inputs, lambda group: self._own_noise(group, conditions.step))
        self.temperature_c = x[0] + self.noise_c(conditions.step)
        self._hidden_states = x[1:].copy()  # or the view would keep all of x

    def outlet_c(self) -> Floats | None:
        return self._hidden_states[TOP - 1] if self.fleet.is_tank.any() else None

    def slopes_c(self, ambient_c: Floats) -> Floats:
        inputs = Inputs(ambient_c, self.fleet.thermostats)
        return self._devices.slopes_c(self._devices.steady_state(inputs)[0], inputs)

    def _own_noise(self, group: Group, step: int) -> Noise:
        def uniform(draw: int) -> Floats:
            return stream(self.setup.seed, f"{group.name} {draw}", step).random(len(group.loads))

        return RandomNoise(uniform)


def true_devices(fleet: Fleet, step_s: float, air_share: float, mass_kw_per_c: float) -> DeviceSet:
    """With mass in the houses whose `air_share` is below 1: their own in the table, or else this one."""
    shares, conductances = (
        np.full(len(fleet), usual) if own is None else np.where(np.isnan(own), usual, own)
        for own, usual in ((fleet.air_share, air_share), (fleet.mass_kw_per_c, mass_kw_per_c))
    )

    def rooms(loads: Ints) -> Device:
        columns = fleet.columns_of(Group("room", Room, loads))
        has_mass = is_house(fleet)[loads] & (shares[loads] < 1)  # appliances keep their one node
        one_node = Room.parameters_from(columns, step_s)
        two_nodes = with_mass(columns, step_s, np.where(has_mass, shares[loads], 0.5), conductances[loads])
        parameters = {name: np.where(has_mass, two_nodes[name], one_node[name]) for name in one_node}
        return device_of(Room, step_s, parameters)

    devices = DeviceSet.of(fleet, step_s)
    return with_rooms(devices, rooms) if (shares < 1).any() else devices
