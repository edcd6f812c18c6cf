"""The Plant role: what acts on the true loads in a step, and what can be measured of them."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from aggregator.core.arrays import Bools, Floats
from aggregator.core.kind import Kind, WrongResult, finite
from aggregator.core.streams import stream, unit_noise
from aggregator.devices.device_set import DeviceSet
from aggregator.devices.fleet import Fleet, inputs_of, lockout_steps
from aggregator.devices.inputs import Inputs, Thermostats
from aggregator.devices.thermostat import LONG_AGO, is_locked, switch


@dataclass(frozen=True)
class Setup:
    """What a plant is built from.

    Attributes:
        fleet: The loads, with their true parameters.
        step_s: The time between steps.
        seed: For any random numbers.
        ambient_c: The outdoor temperature at every step, from the start of the warm-up.
        sun_wm2: The sun on level ground at those steps, for a plant that `feels_sun`. Without an EPW or TMY3
            file it is 0.
        clock_s: The time of day at the start of the warm-up, in seconds from midnight.
        process_noise_c: The standard deviation of temperature noise in a step.
        tail_dof: The degrees of freedom of that noise if it is Student's t, or None if it is normal.
        air_share: The share of a house's heat capacity that is in its air. The rest is in its mass.
        mass_kw_per_c: The conductance between the two.
    """

    fleet: Fleet
    step_s: float
    seed: int
    ambient_c: Floats
    sun_wm2: Floats
    clock_s: float
    process_noise_c: float
    tail_dof: float | None
    air_share: float
    mass_kw_per_c: float


@dataclass(frozen=True)
class Conditions:
    """What acts on the loads in one step. Arrays are (loads,).

    Attributes:
        step: The step's number. It is negative in the warm-up.
        ambient_c: The temperature around each load.
        setpoint_c: Its thermostat's set-point, as the occupant has left it. Under a comfort share it is the
            middle of the wider range. For a load that is switched off, it is out of reach.
        low: It is asked to switch on at or below this state of charge.
        high: It is asked to switch off at or above this one. A load that heard nothing has 0 and 1.
        deadband_c: Its dead-band now. With None, that is the fleet table's.
        heating: Whether it now heats. With None, it does what the fleet table says.
        draw_l: The hot water that is drawn from it, if the fleet has water heaters.
    """

    step: int
    ambient_c: Floats
    setpoint_c: Floats
    low: Floats
    high: Floats
    deadband_c: Floats | None = None
    heating: Bools | None = None
    draw_l: Floats | None = None

    def inputs(self, fleet: Fleet) -> Inputs:
        """The same conditions, as the devices of this `fleet` take them."""
        thermostats = Thermostats(
            setpoint_c=self.setpoint_c,
            deadband_c=fleet.deadband_c if self.deadband_c is None else self.deadband_c,
            heating=fleet.heating if self.heating is None else self.heating,
            responsive=fleet.thermostats.responsive,  # `low` and `high` already allow for opt-outs
        )
        return Inputs(self.ambient_c, thermostats)


class Plant(Kind):
    """The true loads. Occupants, lost messages and meters are simulated around it, for every plant alike.

    The loads start at random points of their dead-bands, the same for every plant on one seed.

    Attributes:
        setup: What it was built from. `fleet` is short for the one in it.
        temperature_c: What each thermostat senses now.
        on: Each load's mode in the interval just ended.
        running_kw: What each load drew if it was on then. The default is its rating.
        feels_sun: Set this to have the weather file's sunshine read.
        is_quick: Set this if thousands of loads cost little more than a few. `capacity` then finds its
            headroom from many copies of the fleet.
        uses_devices: Set this if it can simulate any kind of device, as `ModelPlant` can. Without it, a
            fleet may have only rooms.
    """

    role = "plant"
    feels_sun: ClassVar[bool] = False
    is_quick: ClassVar[bool] = False
    uses_devices: ClassVar[bool] = False
    saved = {"temperature_c": "temperature_c", "on": "on", "held": "_held"}
    scratch: ClassVar[tuple[str, ...]] = ("running_kw",)

    def __init__(self, setup: Setup, settings: Any) -> None:
        super().__init__(settings)
        self.setup = setup
        self.fleet = fleet = setup.fleet
        place, running = stream(setup.seed, "start").random((len(fleet), 2)).T
        self.temperature_c = fleet.setpoint_c + (place - 0.5) * fleet.deadband_c
        _, duty = DeviceSet.of(fleet, setup.step_s).steady_state(inputs_of(fleet, setup.ambient_c[0]))
        self.on = running < duty
        self.running_kw = fleet.rated_kw.copy()
        self._held = np.full(len(fleet), LONG_AGO)
        self._lockout = lockout_steps(fleet, setup.step_s)

    @property
    def is_locked(self) -> Bools:
        """Whether lockout keeps each load in its mode, as far as `switch` has counted."""
        return is_locked(self.on, self._held, self._lockout)

    @abstractmethod
    def advance(self, conditions: Conditions) -> None:
        """Set `on` for the coming interval, let it pass, and set `temperature_c` to its end's."""

    def switch(self, conditions: Conditions) -> None:
        """Set `on` as the usual thermostat does. Its own dead-band and lockout beat any broadcast."""
        soc = conditions.inputs(self.fleet).thermostats.soc(self.temperature_c)
        self.on, self._held = switch(soc, self.on, self._held, self._lockout, conditions.low, conditions.high)

    def noise_c(self, step: int) -> Floats:
        """The scenario's temperature noise in a step, which is the same for every plant on one seed."""
        rng = stream(self.setup.seed, "process", step)
        return self.setup.process_noise_c * unit_noise(rng, len(self.fleet), self.setup.tail_dof)

    def outlet_c(self) -> Floats | None:
        """The temperature at the top of each water heater, if that is known. Cold draws are counted by it."""
        return None

    def slopes_c(self, ambient_c: Floats) -> Floats | None:
        """(2, loads): the change in a step from the set-point, when off (row 0) and on, if that is known.

        The page draws these against what the aggregator has learnt.
        """
        return None

    def check_result(self, method: str, result: Any) -> Any:
        loads = len(self.fleet)
        if method in ("__init__", "advance"):
            self.temperature_c = finite("temperature_c", self.temperature_c, loads, -273.15, 1000)
            self.running_kw = finite("running_kw", self.running_kw, loads, 0, 1e9)
            if (on := finite("on", self.on, loads, 0, 1)).dot(1 - on):
                raise WrongResult("put a fraction in on, but each value must be 0 or 1")
            self.on = on > 0
        if method == "slopes_c" and result is not None and np.shape(result) != (2, loads):
            raise WrongResult(f"returned the shape {np.shape(result)}, but it must be (2, {loads})")
        return super().check_result(method, result)
