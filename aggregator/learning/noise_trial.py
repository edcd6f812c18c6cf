"""The sensors' noise and the process noise, by trying every pair of levels on a few loads."""

from typing import Self

import numpy as np
from scipy.special import softmax

from aggregator.core.arrays import Floats
from aggregator.core.durations import steps_in
from aggregator.core.state import Origins, Stateful
from aggregator.learning.filter_bank import FilterBank
from aggregator.learning.observations import LoadContext, Observations

_SENSOR_C = np.array([0.0, 0.005, 0.012, 0.022, 0.035, 0.06, 0.11, 0.2, 0.4])  # the levels that are tried
_PROCESS = 2.0 ** np.arange(-3, 4)  # likewise, as factors on the given level
_DENSE_LOADS = 8  # are enough, where there is a sample at every step
# Judgements, fitted to no data.
_MEMORY_S = 20_000.0
_LEAST_MEMORY = 200  # steps
_ODDS_OF_EXACT = 6.0  # log odds, until reports say otherwise, for a sensor that is read at every step


class NoiseTrial(Stateful):
    """Weighs the pairs of levels by their likelihood.

    Attributes:
        loads: Those that are tried.
        filters: One for each of those loads and each pair.
        sensor_c: The sensors' standard deviation.
        process: The factor on the given process noise.
    """

    saved = {"filters": "filters", "sensor_c": "sensor_c", "process": "process"}
    axes = {"filters": None}

    def __init__(
        self, filters: FilterBank, tried: int, process_c: Floats, sensor_c: Floats | None, step_s: float
    ) -> None:
        """Of all the loads of `filters`, so many are `tried`. A `sensor_c` that is given is not."""
        self.loads = np.unique(np.arange(tried) * len(filters.load) // tried)
        self.sensor_c = 0.0
        self.process = 1.0
        levels = _SENSOR_C if sensor_c is None else np.ones(1)
        self._pairs = np.array([(sensor, process) for sensor in levels for process in _PROCESS])
        self.filters = filters.part(np.tile(self.loads, len(self._pairs)))
        sensor, process = np.repeat(self._pairs, len(self.loads), axis=0).T
        self._process_c = process * process_c[self.filters.load]
        self._sensor_c = sensor.copy() if sensor_c is None else sensor * sensor_c[self.filters.load]
        self._spare = np.arange(len(self.loads)) % -(-len(self.loads) // _DENSE_LOADS) > 0
        self._memory = steps_in(_MEMORY_S, step_s, _LEAST_MEMORY)

    def inherit(self, old: Self, origins: Origins) -> None:
        """Other loads may be tried from now on, so only each pair's evidence carries over."""
        super().inherit(old, origins)
        evidence = old.filters.fit.reshape(len(self._pairs), -1).sum(axis=1)
        self.filters.fit = np.repeat(evidence / len(self.loads), len(self.loads))

    def update(self, rows: Observations, loads: LoadContext) -> None:
        """Take in the rows of the loads that are tried."""
        has_mode = ~np.isnan(rows.on)
        if not has_mode.any():
            return
        dense = (~np.isnan(rows.temperature_c)).sum() > has_mode.sum() / 2
        if dense and len(rows.on) > 1:
            loads = loads._replace(end=np.where(self._spare, 0, loads.end))
        self.filters.fit *= np.exp(-len(rows.on) / self._memory)
        column = np.tile(np.arange(len(self.loads)), len(self._pairs))
        self.filters.run(rows, loads, column, self._process_c, self._sensor_c)
        exact = self._pairs[:, 0] == 0
        fit = np.nan_to_num(self.filters.fit, nan=-1e9).reshape(len(self._pairs), -1).sum(axis=1)
        weights = softmax(fit + _ODDS_OF_EXACT * dense * exact)
        sensor_c, self.process = np.sqrt(weights @ self._pairs**2).tolist()
        self.sensor_c = 0.0 if weights[exact].sum() > 0.5 else sensor_c
