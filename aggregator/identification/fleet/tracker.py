"""Each load's state and parameters, from the simplest model that its reports do not contradict."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from aggregator.core.arrays import Floats, Ints
from aggregator.core.state import Stateful
from aggregator.devices.fleet import Fleet
from aggregator.devices.presets import classes_of
from aggregator.identification.device.model import to_rates, to_theta
from aggregator.identification.fleet import kernel
from aggregator.identification.fleet.kernel import AIR, COUPLING, DRIFT, GAIN, LEAK, MASS, MASS_RATE
from aggregator.identification.fleet.models import GIVEN, ONE_NODE, TWO_NODES, Filters
from aggregator.identification.fleet.noise import NoiseTrial

MODELS = (GIVEN, ONE_NODE, TWO_NODES)
_MEMORY_S = 4 * 3600.0  # of the evidence for each model
_LEAST_SHARE = 1e-5  # so that one load with strong evidence may differ from all its class
_SAMPLE = 1000  # loads enough to judge a class by


@dataclass(frozen=True)
class Physics:
    """Each load as a first-order model, whose surroundings are a mix of its mass and the ambient air."""

    theta: Floats
    mass_share: Floats
    mass_rate: Floats

    def around_c(self, ambient_c: Floats, mass_c: Floats) -> Floats:
        return ambient_c + self.mass_share * (mass_c - ambient_c)

    def next_mass_c(self, mass_c: Floats, air_c: Floats) -> Floats:
        return mass_c + self.mass_rate * (air_c - mass_c)

    def duty(self, setpoint_c: Floats, ambient_c: Floats) -> Floats:
        """The share of time that holds the set-point, once the mass has settled there too."""
        decay, lift_c, offset_c = self.theta.T
        idle_c = self.around_c(ambient_c, setpoint_c) + offset_c / (1 - decay)
        return np.clip((setpoint_c - idle_c) / lift_c, 0, 1)


class Tracked(NamedTuple):
    """Each load by its chosen model, as of its last report."""

    physics: Physics
    air_c: Floats
    spread_c: Floats
    mass_c: Floats


class Tracker(Stateful):
    """Runs a filter for each load and model. Without `learns`, the only model is the given one."""

    saved = {
        "theta": "theta",
        "chosen": "chosen",
        "given": "_given",
        "one_node": "_one_node",
        "two_nodes": "_two_nodes",
        "noise": "_noise",
    }

    def __init__(
        self,
        fleet: Fleet,
        theta: Floats,
        step_s: float,
        learns: bool,
        process_c: Floats,
        sensor_c: Floats | None,
    ) -> None:
        self.theta, self._step_s, self._sensor_c = theta, step_s, sensor_c
        rates, loads = to_rates(theta), np.arange(len(fleet))
        filters = partial(
            Filters, load=loads, rates=rates, start=(fleet.setpoint_c, fleet.deadband_c), step_s=step_s
        )
        self._given = filters(GIVEN)
        self._one_node: Filters | None = filters(ONE_NODE) if learns else None
        self._two_nodes: Filters | None = filters(TWO_NODES) if learns else None
        self._all = [each for each in (self._given, self._one_node, self._two_nodes) if each]
        self._process_c = np.maximum(process_c, 0.05 * np.abs(rates[:, 1]))  # no model is exact
        self._noise = NoiseTrial(self._all[-1], self._process_c, sensor_c)
        classes = classes_of(fleet)
        self._classes = [np.flatnonzero(classes == each) for each in np.unique(classes)]
        self.chosen: Ints = np.zeros(len(fleet), dtype=np.int8)  # each load's place in MODELS
        self.now = self._estimates()

    @property
    def sensor_c(self) -> Floats:
        return np.full(len(self.chosen), self._noise.sensor_c) if self._sensor_c is None else self._sensor_c

    def update(self, rows: kernel.Rows, loads: kernel.Loads) -> tuple[Floats, Floats]:
        """Take in a report. Returns the air's temperature and its spread at the end of each new row."""
        self._noise.update(rows, loads)
        path = np.full((2, *rows.on.shape), np.nan)
        kept = np.exp(-np.maximum(loads.end - loads.first, 0) * self._step_s / _MEMORY_S)
        for place, filters in enumerate(self._all):
            filters.fit *= kept
            filters.run(rows, loads, *self._levels(filters.load), (self.chosen == place, *path))
        if len(self._all) > 1:
            fits = np.nan_to_num(np.stack([each.fit for each in self._all], axis=1), nan=-np.inf)
            for alike in self._classes:
                self.chosen[alike] = _simplest(fits[alike])
        self.now = self._estimates()
        return path[0], path[1]

    def row_fit(self, rows: kernel.Rows, loads: kernel.Loads) -> Floats:
        """The log likelihood of each row, on some of the loads. Nothing is learnt from it."""
        some, total = np.arange(0, len(self.chosen), len(self.chosen) // 200 + 1), np.zeros(len(rows.on))
        for place, filters in enumerate(self._all):
            part = filters.part(some[self.chosen[some] == place])
            total += part.run(rows, loads, *self._levels(part.load))
        return total

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        super().set_state(arrays)
        self.now = self._estimates()

    def _estimates(self) -> Tracked:
        mean, variance, rates = (
            np.empty((len(self.chosen), 7)),
            np.empty(len(self.chosen)),
            to_rates(self.theta),
        )
        for place, filters in enumerate(self._all):
            which = np.flatnonzero(self.chosen == place)
            mean[which], variance[which] = (
                filters.likeliest(which, rates),
                filters.covariance[which, AIR, AIR],
            )
        leak = mean[:, LEAK] + mean[:, COUPLING]
        learnt = to_theta(np.column_stack([leak, mean[:, GAIN], mean[:, DRIFT]]))
        theta = np.where(self.chosen[:, None] > 0, learnt, self.theta)
        physics = Physics(theta, mean[:, COUPLING] / leak, mean[:, MASS_RATE])
        return Tracked(physics, mean[:, AIR], np.sqrt(np.maximum(variance, 0)), mean[:, MASS])

    def _levels(self, load: Ints) -> tuple[Floats, Floats]:
        return self._noise.process * self._process_c[load], self.sensor_c[load]


def _simplest(fits: Floats) -> Ints:
    """Each load's likeliest model, with the shares of its class as the prior, found by EM."""
    fits = fits - np.arange(fits.shape[1])  # with no evidence, the simpler
    likelihood, shares = softmax(fits[:: len(fits) // _SAMPLE + 1], axis=1), np.ones(fits.shape[1])
    for _ in range(20):
        posterior = likelihood * shares
        shares = (posterior / posterior.sum(axis=1, keepdims=True)).mean(axis=0) + _LEAST_SHARE
    return np.argmax(fits + np.log(shares), axis=1)
