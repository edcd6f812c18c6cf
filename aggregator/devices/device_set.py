"""A fleet's physics: a device for each kind of load in it, which together act as one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.kind import call
from aggregator.devices.envelope import Envelope
from aggregator.devices.fleet import Fleet, Group
from aggregator.devices.inputs import Inputs
from aggregator.devices.interface import Device, device_of, from_columns, some_of, stepped, with_parameters
from aggregator.devices.noise import Noise
from aggregator.devices.room import Room
from aggregator.devices.water_heater import WaterHeater


@dataclass(frozen=True, eq=False)
class DeviceSet:
    """The devices of a whole fleet. Its methods are those of a `Device`, for all loads at once.

    A state has as many rows as the kind with the most, and the rows that a load's kind lacks mean nothing.

    Attributes:
        groups: For each kind, its `name`, its class as `kind`, and the positions of its `loads`.
        devices: The device of each of those groups.
    """

    groups: tuple[Group, ...]
    devices: tuple[Device, ...]

    @classmethod
    def of(cls, fleet: Fleet, step_s: float) -> Self:
        """The devices that the table of a `fleet` describes, for steps of `step_s`."""
        devices = (from_columns(group.kind, step_s, fleet.columns_of(group)) for group in fleet.groups)
        return cls(fleet.groups, tuple(devices))

    def step(
        self, x: Floats, mode: Bools, inputs: Inputs, noise: Callable[[Group], Noise] | None = None
    ) -> Floats:
        """The state one step after `x`, in this `mode`, with these `inputs`.

        `noise` gives each group its `Noise`. Without it, the result is the expected state.
        """
        if len(self.groups) == 1 and len(x) == len(self.devices[0].states):
            return stepped(self.devices[0], x, mode, inputs, noise(self.groups[0]) if noise else None)
        found = x.copy()
        for group, device in zip(self.groups, self.devices, strict=True):
            own = np.s_[: len(device.states), ..., group.loads]
            own_noise = noise(group) if noise else None
            found[own] = stepped(device, x[own], mode[..., group.loads], inputs.take(group.loads), own_noise)
        return found

    def slopes_c(self, x: Floats, inputs: Inputs) -> Floats:
        """How far one step moves each temperature from `x` with these `inputs`: off (row 0), and on."""
        modes = (np.full(x.shape[1:], mode) for mode in (False, True))
        return np.stack([self.step(x, mode, inputs)[0] - x[0] for mode in modes])

    def power_kw(self, x: Floats, inputs: Inputs) -> Floats:
        """What each load draws while it runs, in the state `x` with these `inputs`."""
        return joined(self.groups, self._ask("power_kw", inputs, x))

    def linear(self, inputs: Inputs) -> tuple[Floats, Floats]:
        """Each load's decay and gain. Every device must have them."""
        decays, gains_c = zip(*self._ask("linear", inputs), strict=True)
        return joined(self.groups, decays), joined(self.groups, gains_c)

    def steady_state(self, inputs: Inputs) -> tuple[Floats, Floats]:
        """The state that holds each set-point, and the share of time on that does so, from 0 to 1."""
        x, duty = self._holding(inputs)
        return x, np.clip(duty, 0, 1)

    def holding_kw(self, inputs: Inputs) -> tuple[Floats, Floats]:
        """The mean power that would hold each set-point, even beyond reach, and the power while running."""
        x, duty = self._holding(inputs)
        running_kw = self.power_kw(x, inputs)
        return running_kw * duty, running_kw

    def _holding(self, inputs: Inputs) -> tuple[Floats, Floats]:
        setpoint_c = inputs.thermostats.setpoint_c
        x = np.empty((state_rows(self.groups), *np.broadcast(setpoint_c, inputs.ambient_c).shape))
        x[:] = setpoint_c
        duty = np.empty(x.shape[1:])
        for group, device in zip(self.groups, self.devices, strict=True):
            loads = self._index(group)
            found = call(device, "steady_state", setpoint_c[..., loads], inputs.take(loads))
            x[: len(device.states), ..., loads], duty[..., loads] = found
        return x, duty

    def baseline_kw(self, inputs: Inputs) -> Floats:
        """Each load's mean power, if it is left alone."""
        x, duty = self.steady_state(inputs)
        return self.power_kw(x, inputs) * duty

    def envelope(self, x: Floats, forecast: Inputs) -> Envelope:
        """Each load as a battery, from the state `x`, under the inputs in `forecast`."""
        parts = self._ask("envelope", forecast, x)
        names = (field.name for field in fields(Envelope))
        return Envelope(*(joined(self.groups, [getattr(part, name) for part in parts]) for name in names))

    @cached_property
    def on_average(self) -> Bools:
        """Whether each load's steady state holds only over a cycle."""
        return joined(self.groups, [np.array(group.kind.on_average) for group in self.groups]) > 0

    def take(self, loads: Ints) -> Self:
        """The devices of these loads, given by position."""
        groups = []
        devices = []
        for group, device in zip(self.groups, self.devices, strict=True):
            if len(own := np.flatnonzero(np.isin(loads, group.loads))):
                groups.append(group._replace(loads=own))
                devices.append(some_of(device, np.searchsorted(group.loads, loads[own])))
        return type(self)(tuple(groups), tuple(devices))

    def _index(self, group: Group) -> Ints | slice:
        return slice(None) if len(self.groups) == 1 else group.loads

    def _ask(self, method: str, inputs: Inputs, *x: Floats) -> list[Any]:
        answers = []
        for group, device in zip(self.groups, self.devices, strict=True):
            loads = self._index(group)
            own = (each[: len(device.states), ..., loads] for each in x)
            answers.append(call(device, method, *own, inputs.take(loads)))
        return answers


def state_rows(groups: tuple[Group, ...]) -> int:
    """Never fewer than a room has, so that hidden states are never an empty array."""
    return max(len(Room.states), *(len(group.kind.states) for group in groups))


def full_state(temperature_c: Floats, hidden_states: Floats | None) -> Floats:
    """The sensed temperature and the hidden states as one state. With none, a room's mass is as its air."""
    return np.concatenate(
        [temperature_c[None], temperature_c[None] if hidden_states is None else hidden_states]
    )


def joined(groups: tuple[Group, ...], parts: Any) -> Floats:
    """A value for every load, from each group's values."""
    count = sum(len(group.loads) for group in groups)
    if len(groups) == 1 and np.shape(parts[0])[-1:] == (count,):
        return np.asarray(parts[0])
    leading = np.broadcast_shapes(*(np.shape(part)[:-1] for part in parts))
    found = np.empty((*leading, count))
    for group, part in zip(groups, parts, strict=True):
        found[..., group.loads] = part
    return found


def as_rooms(devices: DeviceSet) -> Room:
    """All loads as one room device, for code that knows only rooms. Other kinds have NaN, and no mass."""
    if len(devices.devices) == 1 and type(devices.devices[0]) is Room:
        return devices.devices[0]
    nothing = Room.parameters_from(dict.fromkeys(["rated_kw", *Room.columns], np.full(1, np.nan)), np.nan)
    own: list[Mapping[str, Floats]] = [
        device.setup.parameters if type(device) is Room else nothing for device in devices.devices
    ]
    parameters = {name: joined(devices.groups, [each[name] for each in own]) for name in nothing}
    return cast(Room, device_of(Room, devices.devices[0].setup.step_s, parameters))


def has_moving_hidden_states(devices: DeviceSet) -> bool:
    """False for rooms with no mass, whose hidden state need not be followed."""
    return any(type(device) is not Room or device.has_mass for device in devices.devices)


def with_rooms(devices: DeviceSet, change: Callable[[Ints], Device]) -> DeviceSet:
    """The same set, with the device that `change` makes for the rooms at these positions."""
    changed = (
        change(group.loads) if group.kind is Room else device
        for group, device in zip(devices.groups, devices.devices, strict=True)
    )
    return DeviceSet(devices.groups, tuple(changed))


def with_tanks(devices: DeviceSet, **parameters: Floats) -> DeviceSet:
    """The same set, whose water heaters have these parameters, given for the whole fleet."""
    changed = (
        with_parameters(device, **{name: values[group.loads] for name, values in parameters.items()})
        if isinstance(device, WaterHeater)
        else device
        for group, device in zip(devices.groups, devices.devices, strict=True)
    )
    return DeviceSet(devices.groups, tuple(changed))
