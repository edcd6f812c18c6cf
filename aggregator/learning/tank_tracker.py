"""The tracker of water heaters: their layers, their parameters, and their homes' use of hot water."""

from collections.abc import Sequence

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.devices.fleet import inputs_of
from aggregator.devices.interface import Device, with_parameters
from aggregator.devices.water_heater import DUE, LAYERS, RECOVERY_S, TOP, recovering_l_per_day
from aggregator.learning.device_filters import GivenDevice
from aggregator.learning.hot_water_use import HotWaterUse
from aggregator.learning.observations import LoadContext, Observations, Path
from aggregator.learning.tank_filters import STATES, TankFilters
from aggregator.learning.tracker import Tracker, TrackerSetup

_LEARNT = ("sensor_share", "time_constant_h")
# Judgements, checked on the tuning runs.
_UNSEEN = 0.3  # of how much colder than the top a layer seems, which is in doubt since no sensor sees it
_AHEAD_S = 450.0  # from a report to the middle of the time for which its rate of use will serve


class TankTracker(Tracker):
    saved = {"use": "use"}
    banks: Sequence[TankFilters]

    def __init__(self, setup: TrackerSetup) -> None:
        step_s = setup.settings.step_s
        self._history = setup.history
        self._given = given = GivenDevice.of(setup.fleet, setup.group, step_s)
        self._all = np.arange(len(setup.group.loads))
        self._learns = setup.settings.method != "off"
        self.use = HotWaterUse(given.columns["use_l_per_day"], step_s)
        bank = TankFilters("layered", given, _LEARNT if self._learns else ())
        inputs = inputs_of(setup.fleet, np.nan).take(setup.group.loads)
        super().__init__(setup, [bank], given.device(self._all).linear(inputs)[1])

    def device(self, which: slice = slice(None)) -> Device:
        now, _ = self.use.l_per_day(self._history.now + round(_AHEAD_S / self._step_s))
        bank = self.banks[0]
        tank = self._given.device(self._all[which], bank.learnt, bank.mean[which, STATES:].T.copy())
        return with_parameters(tank, use_l_per_day=now[which])

    def for_baseline(self, device: Device, ahead_s: float) -> Device:
        rates = self.use.l_per_day(self._history.now + round((ahead_s - RECOVERY_S) / self._step_s))
        own = (device.setup.parameters[name] for name in ("volume_l", "time_constant_h"))
        return with_parameters(device, use_l_per_day=recovering_l_per_day(*rates, *own))

    def update(self, part: slice, rows: Observations, loads: LoadContext) -> Floats:
        path = np.full((2, len(rows.on) + 1, rows.on.shape[1]), np.nan)
        bank = self.banks[0].part(part)
        every = np.arange(len(bank.load))
        bank.run(rows, loads, every, *self.noise_levels(bank.load), Path(every >= 0, *path[:, 1:]))
        if self._learns:
            self.use.add(bank.load, loads.start, bank.litres)
        self._estimate(part)
        return path

    def _estimate(self, part: slice) -> None:
        bank = self.banks[0]
        self.x[:, part] = x = bank.mean[part, :STATES].T
        self.spread[0, part] = np.sqrt(bank.covariance[part, 0, 0])
        self.spread[1:LAYERS, part] = _UNSEEN * (x[TOP] - x[1:LAYERS])
        self.spread[DUE, part] = x[DUE]
