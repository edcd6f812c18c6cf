"""GridLAB-D's multilayer tanks. We drive the lower element, and the upper keeps its own thermostat."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.state import Stateful
from aggregator.devices.fleet import column_of
from aggregator.devices.water_heater import KWH_PER_L_C
from aggregator.plants.gridlabd_process import BTU_PER_KWH, Process, by_step, fahrenheit
from aggregator.plants.interface import Setup

_L_PER_GAL = 3.78541
_PROPERTIES = ("water_demand", "lower_tank_setpoint", "upper_tank_setpoint")
_OFF_F, _ON_F = 33.0, 200.0  # its own override runs only the upper element, so the set-point is moved


class Tanks(Stateful):
    """Arrays are of these `loads` alone. A checkpoint holds what was done to them, and replays that."""

    saved = {"steps": "_steps", "events": "_events"}

    def __init__(self, setup: Setup, loads: Ints, temperature_c: Floats) -> None:
        fleet = setup.fleet
        self.loads = loads
        self.outlet_c = fleet.setpoint_c[loads]
        self._ticks = int(setup.step_s)
        self._steps = 0
        self._events: list[float] = []  # in fours: step, tank, property, value
        self._values = np.full((len(_PROPERTIES), len(loads)), np.nan)
        volume_l, hours, inlet_c = (
            column_of(fleet, name) for name in ("volume_l", "time_constant_h", "inlet_c")
        )
        self._inlet_f = fahrenheit(float(inlet_c[loads].mean()))
        objects = [
            {
                "waterheater_model": "MULTILAYER",
                "location": "INSIDE",
                "tank_volume": volume_l[k] / _L_PER_GAL,
                "tank_UA": volume_l[k] * KWH_PER_L_C / hours[k] * BTU_PER_KWH / 1.8,
                "heating_element_capacity": fleet.rated_kw[k],
                "inlet_water_temperature": self._inlet_f,
                **dict.fromkeys(("lower_tank_deadband", "upper_tank_deadband"), 1.8 * fleet.deadband_c[k]),
                **dict.fromkeys(("tank_setpoint", *_PROPERTIES[1:]), fahrenheit(fleet.setpoint_c[k])),
                **dict.fromkeys(
                    ("temperature", "lower_tank_temperature", "upper_tank_temperature"),
                    fahrenheit(temperature_c[k]),
                ),
            }
            for k in loads.tolist()
        ]
        self._process = Process(setup, "waterheater", objects, looks_ahead=True)

    def advance(self, wanted: Bools, draw_l: Floats, setpoint_c: Floats) -> tuple[Bools, Floats]:
        """One step. Returns whether an element ran at its middle, and the lower sensor at its end."""
        upper_f = np.maximum(1.8 * setpoint_c + 32, _OFF_F)
        values = np.array([draw_l / _L_PER_GAL * 60 / self._ticks, np.where(wanted, _ON_F, _OFF_F), upper_f])
        changed = np.argwhere(~np.isclose(values, self._values)).tolist()
        events = [[self._steps, tank, row, float(values[row, tank])] for row, tank in changed]
        self._events += [float(number) for event in events for number in event]
        return self._simulate(events)

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        super().set_state(arrays)
        steps, self._steps = self._steps, 0
        for events in by_step(self._events, 4, steps):
            self._simulate(events)

    def _simulate(self, events: list[list[float]]) -> tuple[Bools, Floats]:
        process = self._process
        for _, tank, row, value in events:
            self._values[int(row), int(tank)] = value
            process.set(int(tank), _PROPERTIES[int(row)], value)
        # Whenever an input changes, a tank works out its path up to its next switch, hours away. So
        # the end is kept near, and an input is changed at every step.
        process.stop_in(self._ticks + 5)
        nudged_f = self._inlet_f + 1e-3 * (self._steps % 2)
        process.simulator.set_property_by_class("waterheater", "inlet_water_temperature", str(nudged_f))
        process.tick(self._ticks // 2)
        elements = [process.read(f"{side}_heating_element_state", object) for side in ("lower", "upper")]
        process.tick(self._ticks - self._ticks // 2)
        self._steps += 1
        lower_c, self.outlet_c = (
            (process.read(f"{side}_tank_temperature") - 32) / 1.8 for side in ("lower", "upper")
        )
        return (np.array(elements) == "ON").any(axis=0), lower_c
