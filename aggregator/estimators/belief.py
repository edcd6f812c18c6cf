"""A distribution over each load's temperature and mode, corrected by its substation's meter.

Particles follow the model from the last report and are never resampled. Each step weighs them afresh
by all recent readings at once, through the covariance of the substation's power over time. That keeps
the correlation between loads that a shared meter creates, and takes autocorrelated meter noise exactly.
"""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.core.registry import register
from aggregator.core.state import Origins
from aggregator.core.threads import in_blocks
from aggregator.devices.broadcast import Broadcast
from aggregator.devices.inputs import Inputs
from aggregator.estimators.compiled import regression
from aggregator.estimators.compiled.bits import MEMORY
from aggregator.estimators.compiled.regression import LANES, PAIRS
from aggregator.estimators.compiled.weighing import Evidence
from aggregator.estimators.interface import Estimator, Setup
from aggregator.estimators.messages import Estimate, Model, Report
from aggregator.estimators.particle_set import BLOCK, ParticleSet

_LEAST_METER_NOISE = 0.1  # of the substation's mean rating: particles are too few to trust a meter further
_METER_MODEL = ("meter_noise_kw", "meter_white_kw", "meter_correlation")
_TILES = 8  # that a thread takes at once


@register("belief")
class Belief(Estimator):
    """Keeps 128 particles for each load, and says how the fleet would answer any broadcast."""

    probabilistic = True
    looks_back = MEMORY
    scratch = ("_forecast",)
    saved = {
        "particles": "_particles",
        "mean_kw": "_mean_kw",
        "covariance": "_covariance",
        "readings": "_readings",
    }
    axes = {"mean_kw": None, "covariance": None, "readings": ("reading",)}

    def __init__(self, setup: Setup, settings: Any) -> None:
        super().__init__(setup, settings)
        meters = len(self.fleet.substations)
        self._particles = ParticleSet(setup, self.model)
        self._mean_kw = np.zeros((meters, MEMORY))
        self._readings = np.full((meters, MEMORY), np.nan)
        self._covariance = np.zeros((-(-meters // LANES), PAIRS, LANES), dtype=np.float32)
        self._moments(np.arange(MEMORY))  # this and the next load the compiled loops before the first step
        self._forecast: regression.Forecast | None = self._regress()

    def use_model(self, model: Model) -> None:
        if not all(np.array_equal(getattr(model, name), getattr(self.model, name)) for name in _METER_MODEL):
            self._forecast = None
        super().use_model(model)

    def report(self, report: Report) -> None:
        if report.discarded is not None:
            self._readings[report.discarded] = np.nan
        self._readings -= report.shift_kw[:, None]
        self._particles.report(self.model, report)
        reported = report.age >= 0
        for back in range(1, MEMORY + 1):
            # Where a restarted load's old mode is unknown, that reading can no longer be explained.
            unknown = np.flatnonzero(
                reported & np.isnan(report.modes[-back]) if back <= len(report.modes) else reported
            )
            unknown = unknown[back > report.age[unknown]]
            slot = (self._particles.step - back) % MEMORY
            self._readings[self.fleet.substation_index[unknown], slot] = np.nan
        self._moments(np.arange(MEMORY))
        self._forecast = None

    def estimate(self, substation_kw: Floats) -> Estimate:
        ahead = self._forecast or self._regress()
        slot = self._particles.slots[-1]
        self._readings[:, slot] = substation_kw
        error_kw = np.nan_to_num(substation_kw - self._mean_kw[:, slot] - ahead.surprise_kw)
        alpha = ahead.alpha + regression.capped(error_kw, ahead.scale, self._most_kw())[:, None] * ahead.gain
        return self._particles.weighed(self.model, Evidence(alpha, self.fleet.substation_index, linear=True))

    def advance_with(self, sent: Broadcast, inputs: Inputs) -> float:
        self._particles.advance(self.model, sent, inputs)
        self._moments(slot := self._particles.slots[-1:])
        self._readings[:, slot] = np.nan
        self._forecast = self._regress()
        return float(self._forecast.variance.sum())

    def use_hidden_states(self, hidden_states: Floats) -> None:
        self._particles.use_hidden_states(hidden_states)

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        super().set_state(arrays)
        self._forecast = None

    def inherit(self, old: Self, origins: Origins) -> None:
        super().inherit(old, origins)
        self._moments(np.arange(MEMORY))
        self._forecast = None

    def _most_kw(self) -> Floats:
        """A surprise up to this is never taken for an outlier, since two loads may well switch at once."""
        return 2 * self.fleet.mean_rating_kw

    def _moments(self, slots: Ints) -> None:
        loads = (self._particles.modes, self.model.power_kw, *self.fleet.by_substation)
        meters = len(self._mean_kw)

        def add_up(block: slice) -> None:
            regression.moments(*loads, block.start, block.stop, slots, self._mean_kw, self._covariance)

        in_blocks(add_up, meters, BLOCK * meters // len(self.fleet) + 1, self.setup.threads)

    def _regress(self) -> regression.Forecast:
        model = self.model
        slots = self._particles.slots
        count = len(self._mean_kw)
        meters = regression.Meters(
            covariance=self._covariance,
            surprise_kw=self._readings - self._mean_kw,
            correlated=model.meter_noise_kw**2,
            white=(_LEAST_METER_NOISE * self.fleet.mean_rating_kw) ** 2 + model.meter_white_kw**2,
            most_kw=self._most_kw(),
            echo=model.meter_correlation ** np.arange(MEMORY, dtype=float),
        )
        found = regression.Forecast(*np.empty((3, count)), *np.zeros((2, count, MEMORY)))

        def solve(block: slice) -> None:
            regression.regress(
                meters, block.start, block.stop, slots, np.empty((MEMORY + 1, MEMORY, LANES)), found
            )

        in_blocks(solve, count, _TILES * LANES, self.setup.threads)
        return found
