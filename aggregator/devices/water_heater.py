"""The water heater: a tank of six layers, with one sensor, of which the lowest is heated.

Water that is drawn leaves at the top, and cold water pushes each layer up by as much. A layer that is warmer
than those above it mixes with them. So the sensor rises quickly after a small draw, and slowly after a large.

These columns of the fleet table are optional:

- `cop`, `backup_kw`: With a `cop` above 1 it is a heat pump, and `backup_kw` is its element. Give its lockout
  as for any load. Default: 1 and 0.
- `time_constant_h`: That of its standing loss. It is learnt. Default: 90.
- `sensor_share`: The share of its volume that is at or below the sensor. It is learnt. Default: 0.17.
- `use_l_per_day`: Its home's use of hot water. It is learnt. Default: 170.
- `inlet_c`: The temperature of the cold water. Default: 12.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from aggregator.core.arrays import Bools, Floats
from aggregator.core.durations import DAY_S
from aggregator.core.registry import register
from aggregator.devices.envelope import Envelope
from aggregator.devices.inputs import Inputs
from aggregator.devices.interface import Column, Device
from aggregator.devices.noise import Noise

LAYERS = 6
TOP, UPPER_ON, DUE = LAYERS - 1, LAYERS, LAYERS + 1  # rows of the state
KWH_PER_L_C = 4.186 / 3600
RECOVERY_S = 900.0  # by which a tank's power lags its draws, on average
USEFUL_C = 40.0  # below which a shower is cold
_UPPER = LAYERS - 2  # the layer of the upper element and its thermostat
_UPPER_BAND_C = (10.0, 3.0)  # below the lower thermostat's range: where that element starts, and stops
_CONDUCTION_KW_PER_C = 1e-3  # between two layers: 0.16 m² of water over 0.2 m, and as much through the wall
_WITHIN_REACH = 0.6  # of the heat above that bottom, which an hour of a tuning morning's draws took
_MUST_RUN = 0.5  # of the power, which tanks that draws had taken below their range used that morning
_WITH_DRAWS = 0.64  # litres of use for each litre of cooling that is made up so, from a tuning week
_LONGEST_PART_S = 60.0  # of a step, in which a draw moves less than a layer
# Judgements of a home's draws, in litres of hot water.
_MEAN_DRAW_L = 9.0
_FLOW_L_PER_MIN = 6.0


@register("water-heater")
class WaterHeater(Device):
    """A resistive tank, or with a `cop` above 1 a heat pump.

    While the top is cold, a resistive tank's power goes to its upper element, and a heat pump's backup runs
    as well. The top is never colder than the sensor, so no broadcast can then hold the tank off.
    """

    columns = {
        "volume_l": Column(least=5.0, most=1e5),
        "cop": Column(1.0, least=0.5, most=10.0),
        "backup_kw": Column(0.0, least=0.0),
        "time_constant_h": Column(90.0, least=1.0, most=2000.0, uncertainty=0.4),
        "sensor_share": Column(0.17, least=0.04, most=0.6, uncertainty=0.4),
        "inlet_c": Column(12.0, least=0.0, most=40.0),
        "use_l_per_day": Column(170.0, least=0.0, uncertainty=0.4),
    }
    states = ("sensor_c", *(f"layer_{k}_c" for k in range(2, LAYERS + 1)), "upper_on", "due_l")
    typical = {
        "rated_kw": (3.8, 5.0),
        "setpoint_c": (49.0, 55.0),
        "deadband_c": (4.0, 7.0),
        "volume_l": (150.0, 280.0),
        "time_constant_h": (60.0, 130.0),
        "sensor_share": (0.1, 0.3),
        "use_l_per_day": (90.0, 260.0),
    }
    on_average = True
    usual_indoor_c = 20.0
    volume_l: Floats
    cop: Floats
    backup_kw: Floats
    time_constant_h: Floats  # of the standing loss
    sensor_share: Floats  # of the volume, which is in the sensor's layer
    inlet_c: Floats
    use_l_per_day: Floats  # the rate of random draws
    flow_l_per_min: Floats

    @classmethod
    def parameters_from(cls, columns: Mapping[str, Floats], step_s: float) -> Mapping[str, Floats]:
        return {"flow_l_per_min": np.full(columns["rated_kw"].shape, _FLOW_L_PER_MIN), **columns}

    @classmethod
    def fault_in(cls, columns: Mapping[str, Floats]) -> tuple[int, str] | None:
        is_too_strong = columns["rated_kw"] > columns["volume_l"]
        has_stray_backup = (columns["backup_kw"] > 0) & (columns["cop"] <= 1)
        faults = {
            "a tank cannot be set above 99 °C. Give setpoint_c in °C": columns["setpoint_c"] > 99,
            "rated_kw is more than volume_l, which would boil it in minutes. Give it in kW": is_too_strong,
            "only a heat pump has a backup element. Give its cop, or clear backup_kw": has_stray_backup,
        }
        return next(((int(rows.argmax()), text) for text, rows in faults.items() if rows.any()), None)

    @cached_property
    def layers_l(self) -> list[Floats]:
        lowest_l = self.sensor_share * self.volume_l
        return [lowest_l, *[(self.volume_l - lowest_l) / (LAYERS - 1)] * (LAYERS - 1)]

    def step(self, x: Floats, mode: Bools, inputs: Inputs, noise: Noise) -> Sequence[Floats]:
        step_s = self.setup.step_s
        # Most draws are of a few litres, and a few are showers, as is the product of two exponentials.
        chance = self.use_l_per_day * step_s / DAY_S / _MEAN_DRAW_L
        size_l = _MEAN_DRAW_L * np.maximum(chance, 1) * noise.exponential() * noise.exponential()
        due_l = np.maximum(x[DUE], 0) + noise.event(chance) * size_l
        drawn_l = np.minimum(due_l, self.flow_l_per_min * step_s / 60)
        upper_on = self._upper_on(x, inputs)
        is_resistive = self.cop <= 1
        lower_kw = mode * self.cop * self.rated_kw * (1 - is_resistive * upper_on)
        upper_kw = mode * upper_on * np.where(is_resistive, self.cop * self.rated_kw, self.backup_kw)
        layers_c = list(x[:LAYERS])
        parts = int(np.ceil(step_s / _LONGEST_PART_S))
        for _ in range(parts):
            layers_c = self.drawn(layers_c, drawn_l / parts)
            layers_c = self._heated(layers_c, lower_kw, upper_kw, inputs.ambient_c, step_s / parts / 3600)
        return np.broadcast_arrays(*layers_c, upper_on, due_l - drawn_l)

    def drawn(self, layers_c: list[Floats], litres: Floats) -> list[Floats]:
        """After a draw that is no larger than a layer."""
        lowest, others = (np.minimum(litres / each_l, 1) for each_l in self.layers_l[:2])
        found: list[Floats] = [layers_c[0] + lowest * (self.inlet_c - layers_c[0])]
        found += (layers_c[k] + others * (layers_c[k - 1] - layers_c[k]) for k in range(1, LAYERS))
        return found

    def power_kw(self, x: Floats, inputs: Inputs) -> Floats:
        return self.rated_kw + (self.cop > 1) * self.backup_kw * self._upper_on(x, inputs)

    def linear(self, inputs: Inputs) -> tuple[Floats, Floats]:
        """Only roughly, since the gain depends on the layers. It is that of heating half the tank."""
        step_h = self.setup.step_s / 3600
        gain_c = self.cop * self.rated_kw * step_h / (KWH_PER_L_C * self.volume_l / 2)
        return 1 - step_h / self.time_constant_h, gain_c

    def steady_state(self, temperature_c: Floats, inputs: Inputs) -> tuple[Floats, Floats]:
        use_l_per_h = self.use_l_per_day / 24
        lost_l_c = (temperature_c - inputs.ambient_c) * self.volume_l / self.time_constant_h
        heat_kw = KWH_PER_L_C * (lost_l_c + use_l_per_h * (temperature_c - self.inlet_c))
        x = np.zeros((len(self.states), *heat_kw.shape))
        x[:LAYERS] = temperature_c
        return x, heat_kw / (self.cop * self.rated_kw)

    def envelope(self, x: Floats, forecast: Inputs) -> Envelope:
        """All of it can be heated to the top of its range, but only draws can take it to the bottom."""
        thermostats = forecast.thermostats
        soc = thermostats.soc(x[0])
        full_c = thermostats.temperature_c(1.0)
        room_l_c = sum(each_l * np.maximum(full_c - x[k], 0) for k, each_l in enumerate(self.layers_l))
        above_c = [
            np.clip(each - thermostats.temperature_c(0.0), 0, thermostats.deadband_c) for each in x[:LAYERS]
        ]
        spare_l_c = _WITHIN_REACH * sum(map(np.multiply, self.layers_l, above_c))
        size_l_c = np.maximum(room_l_c + spare_l_c, 1e-6)
        return Envelope(
            power_kw=self.rated_kw,
            duty=np.clip(self.steady_state(thermostats.setpoint_c, forecast)[1], 0, 1),
            size_kwh=KWH_PER_L_C * size_l_c / self.cop,
            leak_kw=KWH_PER_L_C * self.volume_l * thermostats.deadband_c / self.time_constant_h / self.cop,
            soc=np.where((soc > 0) & (soc < 1), spare_l_c / size_l_c, soc),
            must_run=_MUST_RUN,
        )

    def _upper_on(self, x: Floats, inputs: Inputs) -> Floats:
        lack_c = inputs.thermostats.temperature_c(0.0) - x[_UPPER]
        return np.where(lack_c > _UPPER_BAND_C[0], 1.0, (lack_c > _UPPER_BAND_C[1]) * (x[UPPER_ON] > 0.5))

    def _heated(
        self, layers_c: list[Floats], lower_kw: Floats, upper_kw: Floats, ambient_c: Floats, hours: float
    ) -> list[Floats]:
        """With the standing loss, conduction and buoyancy."""
        down_kw = [_CONDUCTION_KW_PER_C * (layers_c[k + 1] - layers_c[k]) for k in range(LAYERS - 1)]
        heat_kw = [down_kw[0] + lower_kw, *np.diff(np.broadcast_arrays(*down_kw), axis=0), -down_kw[-1]]
        heat_kw[_UPPER] = heat_kw[_UPPER] + upper_kw
        lost = hours / self.time_constant_h
        found_c = [
            own_c + own_kw * (hours / KWH_PER_L_C / own_l) - lost * (own_c - ambient_c)
            for own_c, own_kw, own_l in zip(layers_c, heat_kw, self.layers_l, strict=True)
        ]
        for lowest in (_UPPER, 0):
            found_c[lowest:] = _mixed_upwards(found_c[lowest:], self.layers_l[lowest:])
        return found_c


def recovering_l_per_day(now: Floats, usual: Floats, volume_l: Floats, time_constant_h: Floats) -> Floats:
    """The rate of use with which `steady_state` gives the power at a time when the rate is `now`.

    A tank takes most of a day to cool through its dead-band. So its loss is made up when draws start it.
    """
    return now + _WITH_DRAWS * 24 * volume_l / time_constant_h * (now / np.maximum(usual, 1.0) - (usual > 1))


def _mixed_upwards(layers_c: list[Floats], layers_l: list[Floats]) -> list[Floats]:
    """The first layer mixes with those above it for as long as that cools it. They must be in order."""
    mixed_c, sum_l_c, sum_l = layers_c[0], layers_c[0] * layers_l[0], layers_l[0]
    for own_c, own_l in zip(layers_c[1:], layers_l[1:], strict=True):
        sum_l_c = sum_l_c + own_c * own_l
        sum_l = sum_l + own_l
        mixed_c = np.minimum(mixed_c, sum_l_c / sum_l)
    return [mixed_c, *(np.maximum(own_c, mixed_c) for own_c in layers_c[1:])]
