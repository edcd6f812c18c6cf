"""What acts on the loads from outside. All of it may change from one step to the next."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Thermostats:
    """How the loads' thermostats are set. The loads are each array's last axis.

    Attributes:
        setpoint_c: The middle of the dead-band.
        deadband_c: Its full width.
        heating: True if running raises the temperature, and False if it lowers it.
        responsive: False where the occupant has opted out of broadcasts.
    """

    setpoint_c: Floats
    deadband_c: Floats
    heating: Bools
    responsive: Bools

    @cached_property
    def span_c(self) -> Floats:
        """The degrees in one unit of state of charge: the dead-band, which is negative when cooling."""
        return np.where(self.heating, self.deadband_c, -self.deadband_c)

    def soc(self, temperature_c: Floats) -> Floats:
        """The state of charge: 0 at the edge where a load switches on, and 1 where it switches off."""
        return (temperature_c - self.setpoint_c) / self.span_c + 0.5  # Vrettos et al., eq. 9

    def temperature_c(self, soc: Floats | float) -> Floats:
        """The temperature at a state of charge."""
        return self.setpoint_c + (soc - 0.5) * self.span_c

    def take(self, loads: Ints | slice) -> Self:
        """The thermostats of these loads, given by position."""
        return type(self)(*(getattr(self, name)[..., loads] for name in SETTINGS))


SETTINGS = tuple(field.name for field in fields(Thermostats))


@dataclass(frozen=True, eq=False)
class Inputs:
    """What acts on the loads in one step. With a further first axis, it is a forecast of several.

    Attributes:
        ambient_c: The temperature around each load: the weather's, unless it stands indoors.
        thermostats: How each thermostat is set.
    """

    ambient_c: Floats
    thermostats: Thermostats

    def take(self, loads: Ints | slice) -> Self:
        """The inputs of these loads, given by position."""
        if isinstance(loads, slice) and loads == slice(None):
            return self  # with what its thermostats have cached
        return type(self)(self.ambient_c[..., loads], self.thermostats.take(loads))
