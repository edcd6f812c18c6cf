"""Houses and water heaters simulated by GridLAB-D, with its own physics, thermostats and lockout."""

import importlib.util
from collections.abc import Mapping
from typing import Any

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError, missing_extra
from aggregator.core.registry import register
from aggregator.core.streams import stream
from aggregator.devices.classes import is_house
from aggregator.devices.thermostat import is_inside, next_mode
from aggregator.plants.gridlabd_process import BTU_PER_KWH, Process, by_step, fahrenheit
from aggregator.plants.gridlabd_tanks import Tanks
from aggregator.plants.interface import Conditions, Setup
from aggregator.plants.model import ModelPlant, ModelSettings

_FT2_PER_KW = 150.0  # of floor, for each kW of heat that the unit moves
_LOCKOUT_S = 120  # GridLAB-D's own
_INSULATION = ("BELOW_NORMAL", "NORMAL", "ABOVE_NORMAL", "GOOD")
_WALL_SUN = 0.4 / 10.764  # W/ft² on an average wall, for each W/m² on level ground
_OVERRIDES = {1: "ON", -1: "OFF"}


@register("gridlabd")
class GridLabD(ModelPlant):
    """Builds a house around each load's rating, COP and thermostat. The table's R and C play no part.

    Nor do `fleet.air_share` and the process noise. Resistive tanks are its multilayer ones, whose
    `sensor_share` is their own. Fridges, heat-pump tanks and other devices follow the `model` plant.
    """

    feels_sun = True
    is_quick = False
    # GridLAB-D's state cannot be read out whole, so a checkpoint holds what was done to it, and replays that.
    saved = {"steps": "_steps", "events": "_events", "widths": "_widths", "tanks": "_tanks"}
    newer = ("widths", "tanks")
    scratch = ("_process", "_setpoint_c", "_deadband_c")

    def __init__(self, setup: Setup, settings: ModelSettings) -> None:
        super().__init__(setup, settings)
        self.check_settings(settings)
        if setup.step_s % 1 or setup.step_s < 2:
            raise InputError(f"step_s is {setup.step_s:g}, but GridLAB-D needs a whole number, of 2 or more.")
        self._houses = np.flatnonzero(is_house(self.fleet))
        tanks = np.flatnonzero(self.fleet.is_tank & (self.fleet.cop <= 1))
        if not (simulated := len(self._houses) + len(tanks)):
            raise InputError(
                "This fleet has no houses or resistive tanks for GridLAB-D to simulate. Set plant.kind to "
                "model."
            )
        if simulated == len(self.fleet) and (settings.power_factor != 1 or settings.power_per_c):
            raise InputError(
                "plant.power_factor and plant.power_per_c have no effect on GridLAB-D's houses, which draw "
                "their own power. Remove them, or set plant.kind to model."
            )
        self._tanks = Tanks(setup, tanks, self.temperature_c) if len(tanks) else None
        self._setpoint_c = self.fleet.setpoint_c[self._houses]
        self._steps = 0
        self._events: list[float] = []  # in fours: step, house, override, set-point
        self._deadband_c = self.fleet.deadband_c[self._houses]
        self._widths: list[float] = []  # in threes: step, house, dead-band
        self._process = self._started() if len(self._houses) else None

    @classmethod
    def check_settings(cls, settings: ModelSettings) -> None:
        if not importlib.util.find_spec("gridlabd"):
            raise missing_extra('plant.kind = "gridlabd"', "gridlabd")

    def advance(self, conditions: Conditions) -> None:
        """As a gateway does: compare each sensor with the band, and override the thermostats outside it."""
        houses = self._houses
        thermostats = conditions.inputs(self.fleet).thermostats
        soc = thermostats.soc(self.temperature_c)
        wanted = next_mode(soc, self.on, conditions.low, conditions.high)
        override = ((wanted.astype(int) - self.on) * is_inside(soc))[houses]
        setpoint_c = conditions.setpoint_c[houses]
        changed = np.flatnonzero((override != 0) | (setpoint_c != self._setpoint_c))
        events: list[list[float]] = [[self._steps, int(k), override[k], setpoint_c[k]] for k in changed]
        self._events += [float(number) for event in events for number in event]
        deadband_c = thermostats.deadband_c[houses]
        resized = np.flatnonzero(deadband_c != self._deadband_c)
        widths: list[list[float]] = [[self._steps, int(k), deadband_c[k]] for k in resized]
        self._widths += [float(number) for width in widths for number in width]
        super().advance(conditions)
        if self._process:
            power_kw, air_f = self._simulate(self._process, events, widths)
            self.on[houses] = power_kw > 0
            self.temperature_c[houses] = (air_f - 32) / 1.8
            self.running_kw[houses] = power_kw
        if tanks := self._tanks:
            own = tanks.loads
            draw_l = np.zeros(len(own)) if conditions.draw_l is None else conditions.draw_l[own]
            self.on[own], self.temperature_c[own] = tanks.advance(
                self.on[own], draw_l, conditions.setpoint_c[own]
            )
            self.running_kw[own] = self.fleet.rated_kw[own]

    def outlet_c(self) -> Floats | None:
        if self._tanks and (found_c := super().outlet_c()) is not None:
            found_c = found_c.copy()
            found_c[self._tanks.loads] = self._tanks.outlet_c
            return found_c
        return super().outlet_c()

    def slopes_c(self, ambient_c: Floats) -> Any:
        return None

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        super().set_state(arrays)
        steps = self._steps
        self._steps = 0
        for events, widths in zip(
            by_step(self._events, 4, steps), by_step(self._widths, 3, steps), strict=True
        ):
            if self._process:
                self._simulate(self._process, events, widths)

    def close(self) -> None:
        self._process = self._tanks = None  # the only way to stop their processes

    def _simulate(
        self, process: Process, events: list[list[float]], widths: list[list[float]]
    ) -> tuple[Floats, Floats]:
        """One step. Returns each house's power at its middle, and its air in °F at its end."""
        simulator = process.simulator
        setup = self.setup
        ticks = int(self.setup.step_s)
        simulator.set_property("weather", "temperature", fahrenheit(setup.ambient_c[self._steps]))
        simulator.set_property("weather", "solar_diffuse", float(_WALL_SUN * setup.sun_wm2[self._steps]))
        for _, house, deadband_c in widths:
            self._deadband_c[int(house)] = deadband_c
            process.set(int(house), "thermostat_deadband", float(1.8 * deadband_c))
        for _, house, override, setpoint_c in events:
            k = int(house)
            if setpoint_c != self._setpoint_c[k]:
                self._setpoint_c[k] = setpoint_c
                heating = self.fleet.heating[self._houses[k]]
                name = "heating_setpoint" if heating else "cooling_setpoint"
                process.set(k, name, fahrenheit(setpoint_c))
            if override:
                process.set(k, "override", _OVERRIDES[int(override)])
        process.tick(1)
        if events:  # an override that lockout has refused would stay, and fire late
            simulator.set_property_by_class("house", "override", "NORMAL")
        process.tick(ticks // 2 - 1)
        power_kw = process.read("hvac_load")
        process.tick(ticks - ticks // 2)
        self._steps += 1
        return power_kw, process.read("air_temperature")

    def _started(self) -> Process:
        insulation = stream(self.setup.seed, "insulation").choice(_INSULATION, len(self._houses))
        houses = [self._house(*each) for each in zip(self._houses.tolist(), insulation, strict=True)]
        # With no place, every temperature is NaN.
        weather = (
            "object climate { name weather; latitude 42N0; longitude 88W0; humidity 0.5; "
            f"temperature {fahrenheit(self.setup.ambient_c[0])}; }}"
        )
        return Process(self.setup, "house", houses, [weather])

    def _house(self, load: int, insulation: str) -> dict[str, Any]:
        fleet = self.fleet
        heating = fleet.heating[load]
        cop = fleet.cop[load]
        setpoint_f = fahrenheit(fleet.setpoint_c[load])
        heat_kw = fleet.rated_kw[load] * cop
        use = "heating" if heating else "cooling"
        return {
            "floor_area": max(_FT2_PER_KW * heat_kw, 400.0),
            "thermal_integrity_level": insulation,
            "heating_system_type": ("HEAT_PUMP" if cop > 1 else "RESISTANCE") if heating else "NONE",
            "cooling_system_type": "NONE" if heating else "ELECTRIC",
            "auxiliary_system_type": "NONE",
            f"design_{use}_capacity": heat_kw * BTU_PER_KWH,
            f"{use}_COP": cop,
            "heating_setpoint": setpoint_f if heating else -100.0,
            "cooling_setpoint": 200.0 if heating else setpoint_f,
            "thermostat_deadband": 1.8 * fleet.deadband_c[load],
            "thermostat_cycle_time": int(max(_LOCKOUT_S, fleet.min_on_s[load], fleet.min_off_s[load])),
            "air_temperature": fahrenheit(self.temperature_c[load]),
            "mass_temperature": setpoint_f,
        }
