"""Doubting each temperature probe: one that jumps, or that does not answer to running, is not believed."""

import numpy as np

from aggregator.core.arrays import Bools, Floats
from aggregator.devices.device_set import DeviceSet
from aggregator.devices.fleet import Fleet, inputs_of

# Judgements, fitted to no data. Each pair is for a room or a fridge, and for a tank.
_TANK_FROM_C = 35.0  # a set-point
_JUMP_C = (5.0, 20.0)  # between two polls. A draw of hot water can cool a tank's probe that fast.
_UNSEEN_C = (2.0, 15.0)  # how far running may move a load, by the fleet table, before its probe must answer
_LONGEST_S = 3600.0
_ANSWER_C = 0.25  # a move that is more than a stuck probe's flicker
_KEPT = 3  # readings, whose median tells a move from noise


class Probes:
    """Methods take a load by position, and `now` in seconds on a clock that never jumps.

    Attributes:
        temperature_c: The last reading that was believed, and `read_at` its time.
        jumped, stuck: The probes that are not believed now, by cause.
    """

    def __init__(self, fleet: Fleet, stuck_s: float | None, poll_s: float, stale_s: float) -> None:
        self._given_stuck_s = stuck_s
        self._poll_s = poll_s
        self.use(fleet)
        self._stale_s = stale_s
        self.temperature_c = np.full(len(fleet), np.nan)
        self.read_at = np.full(len(fleet), -np.inf)
        self.jumped = np.zeros(len(fleet), dtype=bool)
        self._recent_c = np.full((len(fleet), _KEPT), np.nan)
        self._answered_c = np.full(len(fleet), np.nan)  # where each probe stood after its last move
        self._ran_s = np.zeros(len(fleet))  # since then
        self._counted_to = np.inf

    def use(self, fleet: Fleet) -> None:
        """The same loads, from a new table."""
        is_tank = (fleet.setpoint_c >= _TANK_FROM_C).astype(int)
        self._jump_c = np.take(_JUMP_C, is_tank)
        usual_s = np.minimum(np.take(_UNSEEN_C, is_tank) / _running_c_per_s(fleet), _LONGEST_S)
        self._stuck_s = self._given_stuck_s or np.maximum(usual_s, 2 * _KEPT * self._poll_s)

    @property
    def stuck(self) -> Bools:
        return self._ran_s >= self._stuck_s

    @property
    def doubted(self) -> Bools:
        return self.jumped | self.stuck

    def is_fresh(self, now: float) -> Bools:
        return now - self.read_at <= self._stale_s

    def count_running(self, on: Bools, now: float) -> None:
        self._ran_s += on * max(now - self._counted_to, 0.0)
        self._counted_to = now

    def take(self, k: int, reading_c: float, now: float) -> None:
        """After a jump, a probe is believed again if it returns, or if it moves smoothly where it landed."""
        recent_c = self._recent_c[k]
        is_near = abs(reading_c - self.temperature_c[k]) <= self._jump_c[k]
        is_first = np.isnan(recent_c[-1]) or not (self.jumped[k] or self.is_fresh(now)[k])
        if is_first or abs(reading_c - recent_c[-1]) > self._jump_c[k]:
            self.jumped[k] = not (is_near or is_first)
            recent_c[:] = self._answered_c[k] = reading_c
        recent_c[:] = [*recent_c[1:], reading_c]
        if abs(np.median(recent_c) - self._answered_c[k]) >= _ANSWER_C:
            self._answered_c[k] = np.median(recent_c)
            self._ran_s[k] = 0.0
            self.jumped[k] = False
        if not self.jumped[k]:
            self.temperature_c[k] = reading_c
            self.read_at[k] = now

    def take_impossible(self, k: int, reading_c: float) -> None:
        """Such as the 85 °C of a DS18B20 that has just been reset. It is a jump, if there was a reading."""
        if not np.isnan(self.temperature_c[k]):
            self.jumped[k] = True
            self._recent_c[k] = self._answered_c[k] = reading_c


def _running_c_per_s(fleet: Fleet) -> Floats:
    devices = DeviceSet.of(fleet, 60.0)
    inputs = inputs_of(fleet, np.nan)
    off_c, on_c = devices.slopes_c(devices.steady_state(inputs)[0], inputs)
    return np.maximum(np.abs(on_c - off_c) / 60, 1e-9)
