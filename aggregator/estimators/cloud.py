"""Particles that follow each load's model from its last report. They are weighed, and never resampled."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from aggregator.core.arrays import Floats, Ints
from aggregator.core.state import Stateful
from aggregator.devices.thermal import next_temperature, step_gain_c
from aggregator.devices.thermostat import IDLE, LONG_AGO, Broadcast, lockout_steps, soc_of, span_c
from aggregator.estimators.interface import Estimate, Model, Report, Setup
from aggregator.estimators.response import Response

MEMORY = 40  # steps of modes that are kept; twice as many gained nothing
_KEY_SPACING = np.uint64(0xD1342543DE82EF95)  # sets the loads' random keys far apart
_BINS = 256


class Cloud(Stateful):
    """128 particles for each load.

    Attributes:
        modes: (loads, MEMORY, words): the particles' modes as bits, in a ring by `step`.
    """

    saved = {"soc": "_soc", "on": "_on", "wait": "_wait", "modes": "modes", "step": "step"}

    def __init__(self, setup: Setup) -> None:
        from aggregator.estimators import particles as kernel  # only now, so that others load no Numba

        self._kernel, self._setup, fleet, count = kernel, setup, setup.fleet, len(setup.fleet)
        self._span_c, self._lockout = span_c(fleet), lockout_steps(fleet, setup.step_s)
        self._all = np.arange(count)
        self._part = fleet.part_index if setup.part_bins else np.zeros(count, dtype=np.int64)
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
        self.modes = np.zeros((count, MEMORY, kernel.WORDS), dtype=np.uint64)
        self.step = 2 * LONG_AGO  # counts from far enough on that a replay never goes below 0

        # Load the compiled loops now, not in the first step.
        none, empty = self._all[:0], np.zeros(0)
        self._move(setup.model, none, IDLE, fleet.setpoint_c, 0)
        kernel.weigh(self._arrays(), np.zeros((0, 0)), none, True, none, empty, empty, self._part, 1)

    @property
    def slots(self) -> Ints:
        """Where the steps in use lie in the ring, oldest first. One is left free for the next step."""
        return np.arange(self.step - MEMORY + 1, self.step) % MEMORY

    def report(self, model: Model, report: Report) -> None:
        """Start each reported load's particles afresh, and bring a late one's up to now."""
        for back in range(1, MEMORY + 1):
            settled = (report.age >= 0) & (back > report.age)
            on = report.modes[-back][settled, None] > 0.5 if back <= len(report.modes) else False
            self.modes[settled, (self.step - back) % MEMORY] = np.where(on, ~np.uint64(0), np.uint64(0))
        for age in range(len(report.since), -1, -1):
            self._restart(model, np.flatnonzero(report.age == age), report)
            if age:
                self._move(model, np.flatnonzero(report.age >= age), *report.since[-age], self.step - age)

    def advance(self, model: Model, sent: Broadcast, ambient_c: Floats) -> None:
        self._move(model, self._all, sent, ambient_c, self.step)
        self.step += 1

    def weighed(self, model: Model, evidence: Floats, row: Ints, *, linear: bool) -> Estimate:
        """The estimate, where `evidence[row[i], a]` speaks for each kW of load i at step `slots[a]`.

        A particle's sum over its steps on is the logarithm of its weight, or if `linear` adds to that weight.
        """
        heard, bins = model.responsive * (1.0 - model.miss_rate), self._setup.part_bins
        soc, on, *parts = self._kernel.weigh(
            self._arrays(),
            evidence,
            row,
            linear,
            self.slots,
            model.power_kw,
            heard,
            self._part,
            bins or _BINS,
        )
        response = Response(*parts) if bins else Response(*parts).whole()
        return Estimate(model.setpoint_c + (soc - 0.5) * self._span_c, on, response=response)

    def _arrays(self) -> Any:
        return self._kernel.Particles(self._soc, self._on, self._wait, self.modes)

    def _restart(self, model: Model, loads: Ints, report: Report) -> None:
        span, on = self._span_c[loads], report.on[loads]
        self._soc[loads] = soc_of(report.temperature_c[loads], model.setpoint_c[loads], span)[:, None]
        if (rounded := report.spread_c[loads] > 0).any():
            # Even quantiles, since any skew in a random sample would be shared by every load.
            shape = ndtri((np.arange(self._kernel.PARTICLES) + 0.5) / self._kernel.PARTICLES)
            spread = (report.spread_c[loads] / span)[rounded, None].astype(np.float32)
            self._soc[loads[rounded]] += spread * (shape / shape.std()).astype(np.float32)
        self._on[loads] = on[:, None]
        self._wait[loads] = np.maximum(self._lockout[on.astype(int), loads] - report.held[loads], 0)[:, None]

    def _move(self, model: Model, loads: Ints, sent: Broadcast, ambient_c: Floats, step: int) -> None:
        span = self._span_c
        empty_c = model.setpoint_c - span / 2
        physics = np.empty((len(span), 5), dtype=np.float32)
        physics[:, 0] = model.theta[:, 0]
        physics[:, 1] = step_gain_c(model.theta) / span
        physics[:, 2] = (next_temperature(model.theta, empty_c, 0.0, ambient_c) - empty_c) / span
        physics[:, 3] = model.process_noise_c / span
        physics[:, 4] = np.where(model.responsive, model.miss_rate, 2.0)
        bands, zone = np.array(sent.bands), self._setup.fleet.zone_index
        self._kernel.move(
            self._arrays(), loads, physics, self._lockout, bands, zone, self._keys, self._draws, step
        )
