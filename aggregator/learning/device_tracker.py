"""The tracker of any device: one model keeps the given columns, and the other learns the uncertain ones."""

from collections.abc import Sequence

import numpy as np

from aggregator.devices.interface import Device
from aggregator.learning.device_filters import DeviceFilters, GivenDevice
from aggregator.learning.tracker import Tracker, TrackerSetup


class DeviceTracker(Tracker):
    banks: Sequence[DeviceFilters]

    def __init__(self, setup: TrackerSetup) -> None:
        group = setup.group
        self._given = given = GivenDevice.of(setup.fleet, group, setup.settings.step_s)
        self._all = np.arange(len(group.loads))
        uncertain = [name for name, column in group.kind.columns.items() if column.uncertainty]
        self._learnt = [] if setup.settings.method == "off" else uncertain
        self._logarithms = np.zeros((len(self._learnt), len(group.loads)))
        banks = [DeviceFilters("given", given, [])]
        if self._learnt:
            banks.append(DeviceFilters("learnt", given, self._learnt))
        super().__init__(setup, banks, given.gain_c)

    def device(self, which: slice = slice(None)) -> Device:
        return self._given.device(self._all[which], self._learnt, self._logarithms[:, which])

    def _estimate(self, part: slice) -> None:
        states = np.arange(len(self.x))
        self._logarithms[:, part] = 0.0
        for place, bank in enumerate(self.banks):
            which = self._all[part][self.chosen[part] == place]
            self.x[:, which] = bank.mean[which, : len(states)].T
            self.spread[:, which] = np.sqrt(bank.covariance[which][:, states, states].clip(0)).T
            self._logarithms[: len(bank.learnt), which] = bank.mean[which, len(states) :].T
