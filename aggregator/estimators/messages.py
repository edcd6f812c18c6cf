"""What an estimator is told, and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.devices.broadcast import Broadcast
from aggregator.devices.device_set import DeviceSet, with_rooms
from aggregator.devices.fleet import Fleet, Group
from aggregator.devices.inputs import SETTINGS, Inputs, Thermostats
from aggregator.devices.interface import with_parameters
from aggregator.devices.room import Room, room_of
from aggregator.devices.water_heater import WaterHeater
from aggregator.estimators.response import Response

_USUAL_USE = 0.3  # of the mean, from the tuning runs


@dataclass(frozen=True)
class Model:
    """What the aggregator believes about the plant. It changes at a report, and with the weather.

    Attributes:
        theta: (loads, 3), in T[k+1] = θ1 T[k] + (1 − θ1)(ambient + θ2 on) + θ3, with θ2 and θ3 in °C.
            It is NaN for a load that is not a room.
        setpoint_c: Each thermostat's present set-point.
        responsive: False where the occupant has opted out of broadcasts.
        process_noise_c: The standard deviation of each load's temperature noise in a step.
        power_kw: What each load draws when it is on, which may differ from its rating.
        meter_noise_kw: The standard deviation of each substation's meter. For a raw one, other load counts.
        meter_white_kw: That of any further noise, which is not correlated from step to step.
        meter_correlation: The autocorrelation of meter noise from one step to the next.
        miss_rate: The share of broadcasts that a load does not act on.
        deadband_c: Each thermostat's present dead-band. Read it through `thermostats`.
        heating: Likewise, whether it heats.
        physics: The devices as they have been learnt. Read it through `devices`.
    """

    theta: Floats
    setpoint_c: Floats
    responsive: Bools
    process_noise_c: Floats
    power_kw: Floats
    meter_noise_kw: Floats
    meter_white_kw: Floats
    meter_correlation: float = 0.0
    miss_rate: float = 0.0
    deadband_c: Any = None
    heating: Any = None
    physics: DeviceSet | None = None

    @property
    def thermostats(self) -> Thermostats:
        """How the thermostats are set now."""
        return Thermostats(self.setpoint_c, self.deadband_c, self.heating, self.responsive)

    @property
    def devices(self) -> DeviceSet:
        """The physics of every load. An estimator without `uses_devices` has the rooms of `theta` here."""
        return self.physics or first_order_devices(self)

    @property
    def likeliest(self) -> DeviceSet:
        """The devices for a single path. Most tanks draw less than their mean, since a few draw much more."""
        changed = (
            with_parameters(each, use_l_per_day=_USUAL_USE * each.use_l_per_day)
            if isinstance(each, WaterHeater)
            else each
            for each in self.devices.devices
        )
        return DeviceSet(self.devices.groups, tuple(changed))

    def take(self, loads: Ints, substations: Ints) -> Self:
        """The model of these `loads` and `substations`, given by position."""
        return replace(
            self,
            **_taken(self, ("theta", "process_noise_c", "power_kw", *SETTINGS), loads),
            **_taken(self, ("meter_noise_kw", "meter_white_kw"), substations),
            physics=self.physics and self.physics.take(loads),
        )


def reading_noise_kw(model: Model) -> Floats:
    """The standard deviation of all the noise on each meter."""
    return np.hypot(model.meter_noise_kw, model.meter_white_kw)


def completed(model: Model, fleet: Fleet) -> Model:
    """A model that a plug-in has made itself may leave the rest of the thermostats to the fleet table."""
    if model.deadband_c is None or model.heating is None:
        return replace(model, deadband_c=fleet.deadband_c, heating=fleet.heating)
    return model


def first_order_devices(model: Model) -> DeviceSet:
    """The devices, with rooms that have no mass and follow `theta`. Their ambient must allow for the mass."""
    if model.physics is None:
        rooms = Group("room", Room, np.arange(len(model.theta)))
        return DeviceSet((rooms,), (room_of(model.theta, model.power_kw, np.nan),))
    step_s = model.physics.devices[0].setup.step_s
    return with_rooms(model.physics, lambda loads: room_of(model.theta[loads], model.power_kw[loads], step_s))


@dataclass(frozen=True)
class Report:
    """Each load's state as last reported. Arrays are (loads,) unless stated.

    Attributes:
        age: How many steps ago that state was. It is negative for a load that sent nothing.
        temperature_c: The temperature then.
        spread_c: Its standard deviation, which is 0 after an exact sample.
        room_c: (loads, 2): how far the true temperature can lie below (negative) and above it.
        on: The mode in the interval that ended then.
        held: The steps for which that mode had been held.
        modes: (steps, loads), ending with the interval just ended. NaN was not reported.
        noise_c: (steps, loads), likewise: the process noise that the report revealed, or 0.
        since: The broadcast, and the °C around each load, of each of the last max(age) steps.
        shift_kw: (substations,): how much too high the earlier readings were, now that other load is known.
        hidden_states: (states − 1, loads): the rest of each load's state then, such as its mass.
        hidden_spread: Their standard deviations.
        inputs: The inputs of each step in `since`, for an estimator that `uses_devices`.
        discarded: (substations,), or None in a report from the loads: the meters that have just been set
            aside. Their earlier readings are to be forgotten. Unless the estimator is `probabilistic`, this
            report holds the states that their loads would have had without those readings.
    """

    age: Ints
    temperature_c: Floats
    spread_c: Floats
    room_c: Floats
    on: Bools
    held: Ints
    modes: Floats
    noise_c: Floats
    since: Sequence[tuple[Broadcast, Floats]]
    shift_kw: Floats
    hidden_states: Floats | None = None
    hidden_spread: Floats | None = None
    inputs: Sequence[Inputs] = ()
    discarded: Bools | None = None

    @classmethod
    def of_states(
        cls,
        age: Ints,
        temperature_c: Floats,
        spread_c: Floats,
        reach: float,
        on: Bools,
        held: Ints,
        substations: int,
        since: Sequence[tuple[Broadcast, Floats]] = (),
    ) -> Self:
        """A report with no recent rows.

        Args:
            age, temperature_c, spread_c, on, held, since: As the attributes.
            reach: The standard deviations that `room_c` allows either way.
            substations: How many there are.
        """
        none = np.zeros((0, len(age)))
        room_c = np.outer(spread_c, [-reach, reach])
        return cls(age, temperature_c, spread_c, room_c, on, held, none, none, since, np.zeros(substations))

    def take(self, loads: Ints, substations: Ints, zones: Ints) -> Self:
        """The report of these `loads`, `substations` and `zones`, given by position."""
        return replace(
            self,
            **_taken(self, ("age", "temperature_c", "spread_c", "room_c", "on", "held"), loads),
            **_taken(self, ("modes", "noise_c", "hidden_states", "hidden_spread"), np.s_[:, loads]),
            since=[(sent.take(zones), ambient_c[loads]) for sent, ambient_c in self.since],
            **_taken(self, ("shift_kw", "discarded"), substations),
            inputs=[each.take(loads) for each in self.inputs],
        )


def steps_since(report: Report, model: Model) -> list[tuple[int, Broadcast, Inputs]]:
    """The age, the broadcast and the inputs of each step since a report's oldest state."""
    inputs = report.inputs or [Inputs(ambient_c, model.thermostats) for _, ambient_c in report.since]
    return [(len(inputs) - k, sent, inputs[k]) for k, (sent, _) in enumerate(report.since)]


def _taken(message: Model | Report, names: Sequence[str], index: Any) -> dict[str, Any]:
    return {name: values[index] for name in names if (values := getattr(message, name)) is not None}


@dataclass(frozen=True)
class Estimate:
    """The state of every load. Arrays are (loads,).

    Attributes:
        temperature_c: The temperature now.
        on: The mode in the interval just ended: 0, 1, or the probability of being on.
        held: The steps for which that mode has been held. With None, the aggregator counts them.
        response: Only from an estimator that keeps a distribution.
        chance_on: That distribution's probability of being on, if `on` is only its likeliest path.
        hidden_states: (states − 1, loads): the rest of each load's state now. With None, the aggregator
            follows them by the devices' own step.
    """

    temperature_c: Floats
    on: Floats
    held: Ints | None = None
    response: Response | None = None
    chance_on: Floats | None = None
    hidden_states: Floats | None = None

    @property
    def mean_on(self) -> Floats:
        """The expected mode, with which the meters are compared."""
        return self.on if self.chance_on is None else self.chance_on
