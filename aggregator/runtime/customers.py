"""The aggregator's picture of its customers: their schedules, their baseline, and what it owes them."""

import datetime as dt
from dataclasses import replace

import numpy as np

from aggregator.core.arrays import Bools, Floats
from aggregator.core.state import Stateful
from aggregator.devices.broadcast import Broadcast
from aggregator.devices.customers import Programmers, acting, outside_c
from aggregator.devices.device_set import DeviceSet, state_rows
from aggregator.devices.fleet import Fleet
from aggregator.devices.inputs import Thermostats
from aggregator.learning.history import NEVER, History
from aggregator.runtime.baseline import Baseline
from aggregator.runtime.hand_back import HandBack


class Customers(Stateful):
    saved = {"programmers": "programmers", "baseline": "baseline", "hand_back": "_hand_back"}

    def __init__(self, fleet: Fleet, history: History, step_s: float) -> None:
        self._fleet = fleet
        self._history = history
        self._step_s = step_s
        self._hand_back = HandBack(step_s)
        self.programmers = Programmers(fleet)
        self.baseline = Baseline(fleet, history.thermostats, state_rows(fleet.groups))

    def due(self, time: dt.datetime | None) -> Thermostats | None:
        """The thermostats, if a schedule moves any at this `time`."""
        if time is None or (due_c := self.programmers.due_c(time)) is None:
            return None
        known = self._history.thermostats
        if not self._history.now:
            since = self.programmers.since_s(time) / self._step_s
            known.scheduled_from = np.maximum(-since, NEVER).astype(np.int64)
        return replace(known.chosen, setpoint_c=np.where(np.isnan(due_c), known.chosen.setpoint_c, due_c))

    def before_change(self, new: Thermostats, devices: DeviceSet) -> None:
        """Before the first step, a set-point is taken to have been as it is for long."""
        if self._history.now and (new.setpoint_c != self._history.thermostats.chosen.setpoint_c).any():
            self.baseline.before_change(devices, self._history.ambient_c)

    def change(self, new: Thermostats, off: Bools, devices: DeviceSet) -> None:
        history = self._history
        if history.now and (off != history.thermostats.off).any():
            self.baseline.before_change(devices, history.ambient_c)
        self.before_change(new, devices)
        from_step = np.broadcast_to(history.now, len(self._fleet))
        history.thermostats.change(new, from_step, max(history.now - history.length, 0))
        history.thermostats.switch_off(off, history.now)

    def advance(self, sent: Broadcast, devices: DeviceSet, outdoor_c: Floats) -> None:
        self.baseline.advance(devices, outdoor_c)
        self._hand_back.is_due |= sent.comfort_share > 0 and self._fleet.allowance_c is not None

    def on_the_way_back(
        self, temperature_c: Floats, devices: DeviceSet, outdoor_c: Floats, anyway: bool
    ) -> tuple[float, float] | None:
        """As `HandBack.next_step`."""
        if not (self._hand_back.is_due or anyway):
            return None
        known = self._history.thermostats
        widest = acting(known.chosen, self._fleet, known.off, 1.0)
        in_reach = widest.responsive & (outside_c(temperature_c, widest) < widest.deadband_c / 4)
        weights = in_reach * self.baseline.by_load_kw(devices, outdoor_c)
        soc, wider_soc = (each.soc(temperature_c) for each in (known.own, known.now))
        return self._hand_back.next_step(known.share, soc, wider_soc, weights)
