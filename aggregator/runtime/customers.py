"""The aggregator's picture of its customers: their schedules, their baseline, and what it owes them."""

import datetime as dt
from dataclasses import replace

import numpy as np

from aggregator.core.arrays import Bools, Floats
from aggregator.core.state import Stateful
from aggregator.devices.broadcast import Broadcast
from aggregator.devices.customers import Programmers, outside_c
from aggregator.devices.device_set import DeviceSet, state_rows
from aggregator.devices.fleet import Fleet
from aggregator.devices.inputs import Thermostats
from aggregator.learning.history import NEVER, History
from aggregator.runtime.baseline import Baseline

# For the way back. They are judgements, checked on GridLAB-D's houses and on the presets.
_MOST_EXTRA = 0.08  # of the baseline, by which the fleet may run above or below it
_NEAR = 0.08  # of a dead-band: a mean state of charge this near to the middle is as good as home
_ROOMY = 0.15  # of the wider range: this near to its middle, there is room to narrow it
_QUICKEST_S = 1800.0  # in which the whole allowance is given up


class Customers(Stateful):
    saved = {"programmers": "programmers", "baseline": "baseline", "hand_back.is_due": "_owes_comfort"}

    def __init__(self, fleet: Fleet, history: History, step_s: float) -> None:
        self._fleet = fleet
        self._history = history
        self._step_s = step_s
        self._owes_comfort = False  # whether a comfort range has been used, and not yet given back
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
        history.thermostats.change(new, from_step, history.oldest)
        history.thermostats.switch_off(off, history.now)

    def advance(self, sent: Broadcast, devices: DeviceSet, outdoor_c: Floats) -> None:
        self.baseline.advance(devices, outdoor_c)
        self._owes_comfort |= sent.comfort_share > 0 and self._fleet.allowance_c is not None

    def on_the_way_back(
        self, temperature_c: Floats, devices: DeviceSet, outdoor_c: Floats, anyway: bool
    ) -> tuple[float, float] | None:
        """The set-point over the baseline, and the comfort share; or None once the loads are back.

        Let go at once, all that are too cold would start together, and run until they were warm. So the
        energy is repaid a little above the baseline, and the ranges narrow as the loads return.
        """
        if not (self._owes_comfort or anyway):
            return None
        known = self._history.thermostats
        widest = known.under(1.0)
        in_reach = widest.responsive & (outside_c(temperature_c, widest) < widest.deadband_c / 4)
        weights = in_reach * self.baseline.by_load_kw(devices, outdoor_c)
        lack, wider_lack = (
            0.5 - weights @ each.soc(temperature_c) / max(weights.sum(), 1e-9)
            for each in (known.own, known.now)
        )
        share = known.share
        if not weights.any() or (share == 0 and abs(lack) < _NEAR):
            self._owes_comfort = False
            return None
        if min(abs(lack), abs(wider_lack)) < _ROOMY:
            share = max(share - self._step_s / _QUICKEST_S, 0.0)
        return 1 + _MOST_EXTRA * float(np.clip(lack / _NEAR, -1, 1)), share
