"""The true loads within one step, as each moves its band with the frequency that it measures."""

import numpy as np

from aggregator.core.arrays import Bools, Floats
from aggregator.devices.broadcast import Broadcast, by_load
from aggregator.devices.thermostat import heard_band, next_mode
from aggregator.plants.interface import Plant


class LocalResponse:
    """Temperatures stand still within the step. So a load that has switched stays switched until its end.

    The plant then takes the step once, with the band as far as it has moved.
    """

    def __init__(self, plant: Plant, sent: Broadcast, soc: Floats, hears: Bools, missed_kw: float) -> None:
        """`missed_kw` is how much more the plant drew in the last step than this rule said."""
        self._plant = plant
        self._sent = sent
        self._soc = soc
        self._hears = hears
        self._missed_kw = missed_kw
        self._is_locked = plant.is_locked
        self._running_kw = np.where(plant.running_kw > 0, plant.running_kw, plant.fleet.rated_kw)
        self.range_hz = sent.frequency_hz, sent.frequency_hz
        self.by_rule_kw = self._by_rule_kw()

    @property
    def band(self) -> tuple[Floats, Floats]:
        return heard_band(*by_load(self._sent.moved(*self.range_hz).bands, self._plant.fleet), self._hears)

    @property
    def power_kw(self) -> float:
        return self.by_rule_kw + self._missed_kw

    def power_at(self, frequency_hz: float) -> float:
        lowest_hz, highest_hz = self.range_hz
        if not lowest_hz <= frequency_hz <= highest_hz:
            self.range_hz = min(lowest_hz, frequency_hz), max(highest_hz, frequency_hz)
            self.by_rule_kw = self._by_rule_kw()
        return self.power_kw

    def _by_rule_kw(self) -> float:
        on = self._plant.on
        return float(self._running_kw @ np.where(self._is_locked, on, next_mode(self._soc, on, *self.band)))
