"""A distribution over each load's temperature and mode, corrected by its substation's meter.

Particles follow the model from the last report and are never resampled. Each step weighs them afresh
by all recent readings at once, through the covariance of the substation's power over time. That keeps
the correlation between loads that a shared meter creates, and takes autocorrelated meter noise exactly.
"""

from typing import Any

import numpy as np
from scipy.special import ndtri

from aggregator.core.arrays import Floats, Ints
from aggregator.core.registry import register
from aggregator.devices.thermal import next_temperature, step_gain_c
from aggregator.devices.thermostat import LONG_AGO, Broadcast, lockout_steps, soc_of, span_c
from aggregator.estimators.interface import Estimate, Estimator, Report, Setup
from aggregator.estimators.response import Response

_KEY_SPACING = np.uint64(0xD1342543DE82EF95)  # sets the loads' random keys far apart
_BINS = 256
MEMORY = 40  # steps of readings in use; twice as many gained nothing
_LEAST_METER_NOISE = 0.1  # of the substation's mean rating: particles are too few to trust a meter further


@register("belief")
class Belief(Estimator):
    """Keeps 128 particles for each load, and says how the fleet would answer any broadcast."""

    probabilistic = True
    scratch = ("_factor",)
    saved = {
        "soc": "_soc",
        "on": "_on",
        "wait": "_wait",
        "modes": "_modes",
        "mean_kw": "_mean_kw",
        "covariance": "_covariance",
        "readings": "_readings",
        "step": "_step",
    }

    def __init__(self, setup: Setup, settings: Any) -> None:
        from aggregator.estimators import particles as kernel  # only now, so that others load no Numba

        super().__init__(setup, settings)
        self._kernel, count, meters = kernel, len(self.fleet), len(self.fleet.substations)
        self._span_c, self._lockout = span_c(self.fleet), lockout_steps(self.fleet, setup.step_s)
        self._all = np.arange(count)
        self._part = self.fleet.part_index if setup.part_bins else np.zeros(count, dtype=np.int64)
        self._keys = setup.numbers.astype(np.uint64) * _KEY_SPACING
        rng, length = np.random.default_rng([setup.seed, 0xBE11EF]), kernel.DRAWS + kernel.PARTICLES
        normal = rng.standard_normal(length)
        self._draws = np.array(
            [(normal - normal.mean()) / normal.std(), rng.random(length)], dtype=np.float32
        )

        # Until a load reports, it may be anywhere in its band.
        self._soc = np.tile(np.linspace(0, 1, kernel.PARTICLES, dtype=np.float32), (count, 1))
        self._on = np.tile((np.arange(kernel.PARTICLES) % 3 == 0).astype(np.uint8), (count, 1))
        self._wait = np.zeros((count, kernel.PARTICLES), dtype=np.int16)
        self._modes = np.zeros((count, MEMORY, kernel.WORDS), dtype=np.uint64)
        self._mean_kw, self._readings = np.zeros((meters, MEMORY)), np.full((meters, MEMORY), np.nan)
        self._covariance, self._factor = np.zeros((2, meters, MEMORY, MEMORY))
        self._step = 2 * LONG_AGO  # counts from far enough on that a replay never goes below 0
        self._warm_up()

    def report(self, report: Report) -> None:
        fleet, sent = self.fleet, report.age >= 0
        self._readings -= report.shift_kw[:, None]
        known = min(len(report.modes), MEMORY)
        for back in range(1, MEMORY + 1):
            slot = (self._step - back) % MEMORY
            modes = report.modes[-back] if back <= known else np.full(len(fleet), np.nan)
            settled = sent & (back > report.age)
            self._modes[settled, slot] = np.where(modes[settled, None] > 0.5, ~np.uint64(0), np.uint64(0))
            # Where a restarted load's old mode is unknown, that reading can no longer be explained.
            self._readings[fleet.substation_index[settled & np.isnan(modes)], slot] = np.nan
        for age in range(len(report.since), -1, -1):
            self._restart(np.flatnonzero(report.age == age), report)
            if age:
                self._move(np.flatnonzero(report.age >= age), *report.since[-age], self._step - age)
        for slot in range(MEMORY):
            self._moments(slot)

    def estimate(self, substation_kw: Floats) -> Estimate:
        fleet, model, slots = self.fleet, self.model, self._slots()
        self._readings[:, slots[-1]] = substation_kw
        surprise_kw = np.nan_to_num(self._readings - self._mean_kw, nan=1e30)
        noise = np.stack([model.meter_noise_kw, _LEAST_METER_NOISE * fleet.mean_rating_kw], axis=1) ** 2
        noise[:, 1] += model.meter_white_kw**2
        echo = model.meter_correlation ** np.arange(MEMORY, dtype=float)
        alpha = self._kernel.regress(
            self._covariance, surprise_kw, slots, noise, echo, 2 * fleet.mean_rating_kw, self._factor
        )
        heard = model.responsive * (1.0 - model.miss_rate)
        loads = (model.power_kw, fleet.substation_index, heard, self._part)
        soc, on, *parts = self._kernel.weigh(
            self._cloud(), alpha, slots, *loads, self.setup.part_bins or _BINS
        )
        temperature_c = model.setpoint_c + (soc - 0.5) * self._span_c
        response = Response(*parts)
        return Estimate(temperature_c, on, response=response if self.setup.part_bins else response.whole())

    def advance(self, sent: Broadcast, ambient_c: Floats) -> float:
        slots, slot = self._slots(), self._step % MEMORY
        self._move(self._all, sent, ambient_c, self._step)
        self._moments(slot)
        self._readings[:, slot] = np.nan
        self._step += 1
        return float(
            np.maximum(self._kernel.unexplained(self._covariance, self._factor, slots, slot), 0).sum()
        )

    def _warm_up(self) -> None:
        """Load the compiled loops now, not in the first step."""
        none, slots, matrices = self._all[:0], self._slots(), self._covariance[:0]
        empty, rows = np.zeros(0), self._mean_kw[:0]
        self._move(none, Broadcast(0.0, True), self.fleet.setpoint_c, 0)
        self._kernel.moments(self._modes, empty, none, 0, rows, matrices)
        alpha = self._kernel.regress(matrices, rows, slots, rows, empty, empty, matrices)
        self._kernel.weigh(self._cloud(), alpha, slots, empty, none, empty, self._part, 1)
        self._kernel.unexplained(matrices, matrices, slots, 0)

    def _slots(self) -> Ints:
        """Where the steps in use lie in the ring, oldest first. One is left free for the next step."""
        return np.arange(self._step - MEMORY + 1, self._step) % MEMORY

    def _cloud(self) -> Any:
        return self._kernel.Cloud(self._soc, self._on, self._wait, self._modes)

    def _moments(self, slot: int) -> None:
        self._kernel.moments(
            self._modes,
            self.model.power_kw,
            self.fleet.substation_index,
            slot,
            self._mean_kw,
            self._covariance,
        )

    def _restart(self, loads: Ints, report: Report) -> None:
        span, on = self._span_c[loads], report.on[loads]
        self._soc[loads] = soc_of(report.temperature_c[loads], self.model.setpoint_c[loads], span)[:, None]
        if (rounded := report.spread_c[loads] > 0).any():
            # Even quantiles, since any skew in a random sample would be shared by every load.
            shape = ndtri((np.arange(self._kernel.PARTICLES) + 0.5) / self._kernel.PARTICLES)
            spread = (report.spread_c[loads] / span)[rounded, None].astype(np.float32)
            self._soc[loads[rounded]] += spread * (shape / shape.std()).astype(np.float32)
        self._on[loads] = on[:, None]
        self._wait[loads] = np.maximum(self._lockout[on.astype(int), loads] - report.held[loads], 0)[:, None]

    def _move(self, loads: Ints, sent: Broadcast, ambient_c: Floats, step: int) -> None:
        model, span = self.model, self._span_c
        decay = model.theta[:, 0]
        empty_c = model.setpoint_c - span / 2
        physics = np.empty((len(span), 5), dtype=np.float32)
        physics[:, 0] = decay
        physics[:, 1] = step_gain_c(model.theta) / span
        physics[:, 2] = (next_temperature(model.theta, empty_c, 0.0, ambient_c) - empty_c) / span
        physics[:, 3] = model.process_noise_c / span
        physics[:, 4] = np.where(model.responsive, model.miss_rate, 2.0)
        self._kernel.move(
            self._cloud(),
            loads,
            physics,
            self._lockout,
            np.array(sent.bands),
            self.fleet.zone_index,
            self._keys,
            self._draws,
            step,
        )
