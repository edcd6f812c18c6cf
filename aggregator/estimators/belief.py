"""A distribution over each load's temperature and mode, corrected by its substation's meter.

Particles follow the model from the last report and are never resampled. Each step weighs them afresh
by all recent readings at once, through the covariance of the substation's power over time. That keeps
the correlation between loads that a shared meter creates, and takes autocorrelated meter noise exactly.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.registry import register
from aggregator.devices.thermostat import Broadcast
from aggregator.estimators.cloud import MEMORY, Cloud
from aggregator.estimators.interface import Estimate, Estimator, Report, Setup

_LEAST_METER_NOISE = 0.1  # of the substation's mean rating: particles are too few to trust a meter further


@register("belief")
class Belief(Estimator):
    """Keeps 128 particles for each load, and says how the fleet would answer any broadcast."""

    probabilistic = True
    scratch = ("_factor", "_cloud")  # the cloud's keys are saved beside these
    saved = {"mean_kw": "_mean_kw", "covariance": "_covariance", "readings": "_readings"}

    def __init__(self, setup: Setup, settings: Any) -> None:
        from aggregator.estimators import particles as kernel  # only now, so that others load no Numba

        super().__init__(setup, settings)
        self._kernel, self._cloud, meters = kernel, Cloud(setup), len(self.fleet.substations)
        self._mean_kw, self._readings = np.zeros((meters, MEMORY)), np.full((meters, MEMORY), np.nan)
        self._covariance, self._factor = np.zeros((2, meters, MEMORY, MEMORY))
        self._warm_up()

    def report(self, report: Report) -> None:
        self._readings -= report.shift_kw[:, None]
        self._cloud.report(self.model, report)
        for back in range(1, MEMORY + 1):
            slot, settled = (self._cloud.step - back) % MEMORY, (report.age >= 0) & (back > report.age)
            # Where a restarted load's old mode is unknown, that reading can no longer be explained.
            unknown = np.isnan(report.modes[-back]) if back <= len(report.modes) else True
            self._readings[self.fleet.substation_index[settled & unknown], slot] = np.nan
        for slot in range(MEMORY):
            self._moments(slot)

    def estimate(self, substation_kw: Floats) -> Estimate:
        fleet, model, slots = self.fleet, self.model, self._cloud.slots
        self._readings[:, slots[-1]] = substation_kw
        surprise_kw = np.nan_to_num(self._readings - self._mean_kw, nan=1e30)
        noise = np.stack([model.meter_noise_kw, _LEAST_METER_NOISE * fleet.mean_rating_kw], axis=1) ** 2
        noise[:, 1] += model.meter_white_kw**2
        echo = model.meter_correlation ** np.arange(MEMORY, dtype=float)
        alpha = self._kernel.regress(
            self._covariance, surprise_kw, slots, noise, echo, 2 * fleet.mean_rating_kw, self._factor
        )
        return self._cloud.weighed(model, alpha, fleet.substation_index, linear=True)

    def advance(self, sent: Broadcast, ambient_c: Floats) -> float:
        slots, slot = self._cloud.slots, self._cloud.step % MEMORY
        self._cloud.advance(self.model, sent, ambient_c)
        self._moments(slot)
        self._readings[:, slot] = np.nan
        return float(
            np.maximum(self._kernel.unexplained(self._covariance, self._factor, slots, slot), 0).sum()
        )

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | self._cloud.get_state()

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        super().set_state(arrays)
        self._cloud.set_state(arrays)

    def _warm_up(self) -> None:
        """Load the compiled loops now, not in the first step."""
        slots, matrices, empty, rows = self._cloud.slots, self._covariance[:0], np.zeros(0), self._mean_kw[:0]
        self._kernel.moments(self._cloud.modes, empty, slots[:0], 0, rows, matrices)
        self._kernel.regress(matrices, rows, slots, rows, empty, empty, matrices)
        self._kernel.unexplained(matrices, matrices, slots, 0)

    def _moments(self, slot: int) -> None:
        loads = self._cloud.modes, self.model.power_kw, self.fleet.substation_index
        self._kernel.moments(*loads, slot, self._mean_kw, self._covariance)
