"""What MHSE's one path leaves uncertain: which loads would answer the next broadcast.

The likeliest path needs the least noise, so it leaves a load just at each edge that it crossed. The
particles that took the same modes lie all the way beyond that edge, as the real load may.
"""

from dataclasses import replace

import numpy as np

from aggregator.core.arrays import Bools, Floats
from aggregator.estimators.compiled.bits import MEMORY
from aggregator.estimators.compiled.weighing import Evidence
from aggregator.estimators.interface import Setup
from aggregator.estimators.messages import Estimate, Model, Report
from aggregator.estimators.particle_set import ParticleSet

# Both are from the tuning runs.
_FADING = 0.85 ** np.arange(MEMORY - 1)[::-1]  # by step. With no resampling, old modes must count for less.
_OTHERS_VARIANCE = 0.5  # of a mean rating squared: what the other loads' modes add to a meter's variance


class MhseParticles(ParticleSet):
    """Particles, weighed by how well their recent modes agree with MHSE's."""

    saved = {"evidence": "_evidence", "started": "_started"}
    axes = {"evidence": ("load",)}

    def __init__(self, setup: Setup, model: Model, trust: float) -> None:
        super().__init__(setup, model)
        self._trust = trust
        self._evidence = np.zeros((len(setup.fleet), MEMORY))
        self._started = False  # after a checkpoint that has no particles, they wait for a report

    def report(self, model: Model, report: Report) -> None:
        super().report(model, report)
        self._started = True

    def forget(self, loads: Bools) -> None:
        """What the meters have said of these loads."""
        self._evidence[loads] = 0.0

    def around(self, path: Estimate, model: Model, modes: Bools, readings_kw: Floats) -> Estimate:
        """The path's estimate, with a response. `modes` and `readings_kw` have a row a step, oldest first."""
        if not self._started:
            return path
        fleet = self._setup.fleet
        slots = self.slots
        steps = min(len(modes), len(slots))
        # A Gaussian meter that read just what the path says would give a mode these log odds.
        variance = (
            model.meter_noise_kw**2 + model.meter_white_kw**2 + _OTHERS_VARIANCE * fleet.mean_rating_kw**2
        )
        weight = (self._trust * ~np.isnan(readings_kw[-steps:]) / variance)[:, fleet.substation_index]
        self._evidence[:, slots[-steps:]] = (weight * model.power_kw * (modes[-steps:] - 0.5)).T
        faded = self._evidence * np.bincount(slots, _FADING, MEMORY)
        found = self.weighed(model, Evidence(faded, np.arange(len(fleet)), linear=False))
        return replace(path, response=found.response, chance_on=found.on)
