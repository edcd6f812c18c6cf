"""The tracker of any device: one model keeps the given columns, and the other learns the uncertain ones."""

from collections.abc import Sequence

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.kind import call
from aggregator.devices.fleet import Fleet, Group, inputs_of
from aggregator.devices.interface import Device
from aggregator.learning.device_filters import DeviceFilters, GivenDevice
from aggregator.learning.settings import LearningSettings
from aggregator.learning.tracker import Tracker


class DeviceTracker(Tracker):
    tried_loads = 8  # its filters are far slower than a room's
    banks: Sequence[DeviceFilters]

    def __init__(
        self,
        fleet: Fleet,
        group: Group,
        settings: LearningSettings,
        process_c: Floats,
        sensor_c: Floats | None,
    ) -> None:
        inputs = inputs_of(fleet, np.nan).take(group.loads)
        self._given = given = GivenDevice.of(group.kind, settings.step_s, fleet.columns_of(group), inputs)
        self._all = np.arange(len(group.loads))
        uncertain = [name for name, column in group.kind.columns.items() if column.uncertainty]
        self._learnt = [] if settings.method == "off" else uncertain
        self._logarithms = np.zeros((len(self._learnt), len(group.loads)))
        start = np.asarray(
            call(given.device(self._all), "steady_state", inputs.thermostats.setpoint_c, inputs)[0]
        )
        banks = [DeviceFilters("given", given, [], start)]
        if self._learnt:
            banks.append(DeviceFilters("learnt", given, self._learnt, start))
        super().__init__(banks, len(start), given.gain_c, 0 * self._all, settings.step_s, process_c, sensor_c)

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
