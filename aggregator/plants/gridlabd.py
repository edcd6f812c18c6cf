"""Houses simulated by GridLAB-D, with its own physics, thermostats, lockout and appliances."""

import datetime as dt
import importlib.util
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError, missing_extra
from aggregator.core.registry import register
from aggregator.core.streams import stream
from aggregator.devices.classes import is_house
from aggregator.devices.thermostat import is_inside, next_mode
from aggregator.plants.interface import Conditions, Setup
from aggregator.plants.model import ModelPlant, ModelSettings

_BTU_PER_KWH = 3412.14
_FT2_PER_KW = 150.0  # of floor, for each kW of heat that the unit moves
_LOCKOUT_S = 120  # GridLAB-D's own
_INSULATION = ("BELOW_NORMAL", "NORMAL", "ABOVE_NORMAL", "GOOD")
_WALL_SUN = 0.4 / 10.764  # W/ft² on an average wall, for each W/m² on level ground
_OVERRIDES = {1: "ON", -1: "OFF"}


@register("gridlabd")
class GridLabD(ModelPlant):
    """Builds a house around each load's rating, COP and thermostat. The table's R and C play no part.

    Nor do `fleet.air_share` and the process noise. Fridges and other devices, of which GridLAB-D's house
    has no model that can be steered, follow the `model` plant.
    """

    feels_sun = True
    is_quick = False
    # GridLAB-D's state cannot be read out whole, so a checkpoint holds what was done to it, and replays that.
    saved = {"steps": "_steps", "events": "_events", "widths": "_widths"}
    newer = ("widths",)
    scratch = ("_simulator", "_now", "_setpoint_c", "_deadband_c")

    def __init__(self, setup: Setup, settings: ModelSettings) -> None:
        super().__init__(setup, settings)
        self.check_settings(settings)
        if setup.step_s % 1 or setup.step_s < 2:
            raise InputError(f"step_s is {setup.step_s:g}, but GridLAB-D needs a whole number, of 2 or more.")
        self._houses = np.flatnonzero(is_house(self.fleet))
        if not len(self._houses):
            raise InputError("This fleet has no houses for GridLAB-D to simulate. Set plant.kind to model.")
        if len(self._houses) == len(self.fleet) and (settings.power_factor != 1 or settings.power_per_c):
            raise InputError(
                "plant.power_factor and plant.power_per_c have no effect on GridLAB-D's houses, which draw "
                "their own power. Remove them, or set plant.kind to model."
            )
        self._names = [f"house{k:07}" for k in range(len(self._houses))]  # GridLAB-D lists them sorted
        self._setpoint_c = self.fleet.setpoint_c[self._houses]
        self._steps = 0
        self._events: list[float] = []  # in fours: step, house, override, set-point
        self._deadband_c = self.fleet.deadband_c[self._houses]
        self._widths: list[float] = []  # in threes: step, house, dead-band
        import gridlabd

        self._simulator: Any = gridlabd.GridLabD()
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "houses.glm")).write_text(self._model_file())
            self._succeed(self._simulator.load(str(path)) or self._simulator.setup_after_load())
        self._simulator.set_time_step(1)
        self._now = dt.datetime.fromisoformat(self._simulator.get_clock())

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
        power_kw, air_f = self._simulate(events, widths)
        self.on[houses] = power_kw > 0
        self.temperature_c[houses] = (air_f - 32) / 1.8
        self.running_kw[houses] = power_kw

    def slopes_c(self, ambient_c: Floats) -> Any:
        return None

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        super().set_state(arrays)
        steps = self._steps
        self._steps = 0
        logs = np.reshape(self._events, (-1, 4)), np.reshape(self._widths, (-1, 3))
        by_step = (np.split(log, np.searchsorted(log[:, 0], np.arange(1, steps)))[:steps] for log in logs)
        for events, widths in zip(*by_step, strict=True):
            self._simulate(events.tolist(), widths.tolist())

    def close(self) -> None:
        self._simulator = None  # its only way to stop its process

    def _simulate(self, events: list[list[float]], widths: list[list[float]]) -> tuple[Floats, Floats]:
        """One step. Returns each house's power at its middle, and its air in °F at its end."""
        simulator = self._simulator
        setup = self.setup
        ticks = int(self.setup.step_s)
        simulator.set_property("weather", "temperature", _fahrenheit(setup.ambient_c[self._steps]))
        simulator.set_property("weather", "solar_diffuse", float(_WALL_SUN * setup.sun_wm2[self._steps]))
        for _, house, deadband_c in widths:
            self._deadband_c[int(house)] = deadband_c
            simulator.set_property(self._names[int(house)], "thermostat_deadband", float(1.8 * deadband_c))
        for _, house, override, setpoint_c in events:
            k = int(house)
            if setpoint_c != self._setpoint_c[k]:
                self._setpoint_c[k] = setpoint_c
                heating = self.fleet.heating[self._houses[k]]
                name = "heating_setpoint" if heating else "cooling_setpoint"
                simulator.set_property(self._names[k], name, _fahrenheit(setpoint_c))
            if override:
                simulator.set_property(self._names[k], "override", _OVERRIDES[int(override)])
        self._tick(1)
        if events:  # an override that lockout has refused would stay, and fire late
            simulator.set_property_by_class("house", "override", "NORMAL")
        self._tick(ticks // 2 - 1)
        power_kw = self._read("hvac_load")
        self._tick(ticks - ticks // 2)
        self._steps += 1
        return power_kw, self._read("air_temperature")

    def _tick(self, seconds: int) -> None:
        self._now += dt.timedelta(seconds=seconds)
        if seconds:
            self._succeed(self._simulator.step_to(self._now.isoformat())[0])

    def _read(self, name: str) -> Floats:
        found = self._simulator.get_properties_by_class("house", name)
        return np.array([found[house] for house in self._names], dtype=float)

    def _succeed(self, code: int) -> None:
        if code:
            said = [message.get("message", "") for message in self._simulator.get_messages()]
            raise InputError(
                f"GridLAB-D stopped: {' '.join(said[-2:]) or code}. Check the fleet and the weather."
            )

    def _model_file(self) -> str:
        """Only numbers and our own words go into it, never a user's names."""
        setup = self.setup
        clock = int(self.setup.clock_s)
        insulation = stream(setup.seed, "insulation").choice(_INSULATION, len(self._houses))
        start = f"2001-07-02 {clock // 3600:02}:{clock // 60 % 60:02}:{clock % 60:02}"
        return "\n".join(
            [
                "#set double_format=%+.12lg",
                f"#set randomseed={setup.seed % (2**31 - 1) + 1}",
                f"clock {{ timezone EST+5EDT; starttime '{start}'; stoptime '2036-01-01 00:00:00'; }}",
                "module tape; module climate; module residential;",
                # With no place, every temperature is NaN.
                "object climate { name weather; latitude 42N0; longitude 88W0; humidity 0.5; "
                f"temperature {_fahrenheit(setup.ambient_c[0])}; }}",
                *(
                    self._house(*each)
                    for each in zip(self._names, self._houses.tolist(), insulation, strict=True)
                ),
                # Without this, a step would take each house to its next event, which may be a day away.
                f"object recorder {{ parent {self._names[0]}; property air_temperature; interval 1;",
                f'file "{os.devnull}"; }}',
                "",
            ]
        )

    def _house(self, name: str, load: int, insulation: str) -> str:
        fleet = self.fleet
        heating = fleet.heating[load]
        cop = fleet.cop[load]
        setpoint_f = _fahrenheit(fleet.setpoint_c[load])
        heat_kw = fleet.rated_kw[load] * cop
        use = "heating" if heating else "cooling"
        keys = {
            "name": name,
            "floor_area": max(_FT2_PER_KW * heat_kw, 400.0),
            "thermal_integrity_level": insulation,
            "heating_system_type": ("HEAT_PUMP" if cop > 1 else "RESISTANCE") if heating else "NONE",
            "cooling_system_type": "NONE" if heating else "ELECTRIC",
            "auxiliary_system_type": "NONE",
            f"design_{use}_capacity": heat_kw * _BTU_PER_KWH,
            f"{use}_COP": cop,
            "heating_setpoint": setpoint_f if heating else -100.0,
            "cooling_setpoint": 200.0 if heating else setpoint_f,
            "thermostat_deadband": 1.8 * fleet.deadband_c[load],
            "thermostat_cycle_time": int(max(_LOCKOUT_S, fleet.min_on_s[load], fleet.min_off_s[load])),
            "air_temperature": _fahrenheit(self.temperature_c[load]),
            "mass_temperature": setpoint_f,
        }
        return f"object house {{ {' '.join(f'{key} {value};' for key, value in keys.items())} }}"


def _fahrenheit(celsius: float) -> float:
    return float(1.8 * celsius + 32)
