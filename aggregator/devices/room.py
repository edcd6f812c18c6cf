"""The room: air that a heater or a cooler drives, and that may sit beside a hidden mass.

    air'  = decay air + (1 − decay)(around + lift on) + offset     (Vrettos et al., eq. 1)
    mass' = mass + mass_rate (air − mass) + mass_lead (air' − air)

`around` is the ambient temperature, moved towards the mass's by `mass_share`. With no mass that share is 0,
and (decay, lift, offset) are Burger and Moura's θ. A fridge is a small room.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from aggregator.core.arrays import Bools, Floats
from aggregator.core.registry import register
from aggregator.devices.envelope import Envelope
from aggregator.devices.inputs import Inputs
from aggregator.devices.interface import Column, Device, device_of
from aggregator.devices.noise import Noise

MASS_PARAMETERS = ("mass_share", "mass_rate", "mass_lead")


@register("room")
class Room(Device):
    """The device of the kinds `heating` and `cooling`, which are its two modes."""

    columns = {
        "cop": Column(uncertainty=0.1),
        "resistance_c_per_kw": Column(uncertainty=0.15),
        "capacitance_kwh_per_c": Column(uncertainty=0.2),
        "ambient_offset_c": Column(0.0, least=-1e4, most=1e4, uncertainty=0.2),
    }
    states = ("air_c", "mass_c")
    decay: Floats
    lift_c: Floats  # how far running for ever would take the air from its surroundings, in either direction
    offset_c: Floats
    mass_share: Floats
    mass_rate: Floats
    mass_lead: Floats  # the heat that reaches the mass within a step, which matters only in long steps

    @classmethod
    def parameters_from(cls, columns: Mapping[str, Floats], step_s: float) -> dict[str, Floats]:
        resistance = columns["resistance_c_per_kw"]
        decay = np.exp(-step_s / 3600 / (resistance * columns["capacitance_kwh_per_c"]))
        lift_c = resistance * columns["cop"] * columns["rated_kw"]
        return first_order(columns["rated_kw"], decay, lift_c, (1 - decay) * columns["ambient_offset_c"])

    def step(self, x: Floats, mode: Bools, inputs: Inputs, noise: Noise) -> tuple[Floats, Floats]:
        air_c, mass_c = x
        goal_c = self.around_c(mass_c, inputs.ambient_c) + self._signed_lift_c(inputs) * mode
        next_air_c = self.decay * air_c + (1 - self.decay) * goal_c + self.offset_c
        if not self.has_mass:
            return next_air_c, mass_c
        return next_air_c, mass_c + self.mass_rate * (air_c - mass_c) + self.mass_lead * (next_air_c - air_c)

    def linear(self, inputs: Inputs) -> tuple[Floats, Floats]:
        return self.decay, (1 - self.decay) * self._signed_lift_c(inputs)

    def steady_state(self, temperature_c: Floats, inputs: Inputs) -> tuple[Floats, Floats]:
        idle_c = self.around_c(temperature_c, inputs.ambient_c) + self.offset_c / (1 - self.decay)
        duty = (temperature_c - idle_c) / self._signed_lift_c(inputs)
        return np.broadcast_to(temperature_c, (2, *duty.shape)), duty

    def envelope(self, x: Floats, forecast: Inputs) -> Envelope:
        """The size is the air's alone, since the thermostat acts long before the mass has followed."""
        thermostats = forecast.thermostats
        steps = thermostats.deadband_c / ((1 - self.decay) * self.lift_c)
        across_kw = self.rated_kw * thermostats.deadband_c / self.lift_c
        mass_kw = across_kw * self.mass_share
        return Envelope(
            power_kw=self.rated_kw,
            duty=np.clip(self.steady_state(thermostats.setpoint_c, forecast)[1], 0, 1),
            size_kwh=self.rated_kw * steps * self.setup.step_s / 3600,
            leak_kw=across_kw - mass_kw,
            soc=thermostats.soc(x[0]),
            mass_kwh=mass_kw * self.setup.step_s / 3600 / np.maximum(self.mass_rate, 1e-9),
            mass_kw=mass_kw,
            mass_soc=thermostats.soc(x[1]),
        )

    @cached_property
    def has_mass(self) -> bool:
        """Whether any of these rooms has one. If not, the step is spared its arithmetic."""
        return any(getattr(self, name).any() for name in MASS_PARAMETERS)

    def around_c(self, mass_c: Floats, ambient_c: Floats) -> Floats:
        """The ambient temperature under which a room with no mass would move as this one does."""
        return ambient_c + self.mass_share * (mass_c - ambient_c) if self.has_mass else ambient_c

    def theta(self, heating: Bools) -> Floats:
        """(loads, 3): Burger and Moura's parameters, which go with `around_c`."""
        return np.stack([self.decay, np.where(heating, self.lift_c, -self.lift_c), self.offset_c], axis=1)

    def _signed_lift_c(self, inputs: Inputs) -> Floats:
        return np.copysign(self.lift_c, inputs.thermostats.span_c)


def first_order(rated_kw: Floats, decay: Floats, lift_c: Floats, offset_c: Floats) -> dict[str, Floats]:
    """The parameters of rooms with no mass."""
    no_mass = dict.fromkeys(MASS_PARAMETERS, np.broadcast_to(0.0, rated_kw.shape))
    return {"rated_kw": rated_kw, "decay": decay, "lift_c": np.abs(lift_c), "offset_c": offset_c, **no_mass}


def room_of(theta: Floats, rated_kw: Floats, step_s: float) -> Device:
    return device_of(Room, step_s, first_order(rated_kw, *theta.T))


def with_mass(
    columns: Mapping[str, Floats], step_s: float, air_share: Floats | float, mass_kw_per_c: Floats | float
) -> dict[str, Floats]:
    """The exact step of houses that have only `air_share` of their heat capacity in the air."""
    air_kwh_per_c = air_share * columns["capacitance_kwh_per_c"]
    mass_kwh_per_c = (1 - air_share) * columns["capacitance_kwh_per_c"]
    loss_kw_per_c = 1 / columns["resistance_c_per_kw"]
    per_hour = [
        [-(mass_kw_per_c + loss_kw_per_c) / air_kwh_per_c, mass_kw_per_c / air_kwh_per_c],
        [mass_kw_per_c / mass_kwh_per_c, -mass_kw_per_c / mass_kwh_per_c],
    ]
    transition = expm(np.moveaxis(np.array(per_hour), -1, 0) * step_s / 3600)
    (air_kept, from_mass), (from_air, mass_kept) = np.moveaxis(transition, 0, -1)
    # The shares by which a step moves each node towards where heater and weather would take both.
    air_driven = 1 - air_kept - from_mass
    mass_driven = 1 - mass_kept - from_air
    mass_share = from_mass / (1 - air_kept)
    mass_lead = mass_driven / air_driven
    return {
        "rated_kw": columns["rated_kw"],
        "decay": air_kept,
        "lift_c": (1 - mass_share) * columns["cop"] * columns["rated_kw"] / loss_kw_per_c,
        "offset_c": air_driven * columns["ambient_offset_c"],
        "mass_share": mass_share,
        "mass_rate": from_air + mass_driven + mass_lead * from_mass,
        "mass_lead": mass_lead,
    }
