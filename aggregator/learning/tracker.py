"""Each load's state and parameters, from the simplest model that its reports do not contradict."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import softmax

from aggregator.core.arrays import Floats, Ints
from aggregator.core.state import Origins, Stateful, nested, within
from aggregator.core.threads import blocks
from aggregator.devices.classes import classes_of
from aggregator.devices.fleet import Fleet, Group
from aggregator.devices.interface import Device
from aggregator.learning.filter_bank import FilterBank
from aggregator.learning.history import History
from aggregator.learning.noise_trial import NoiseTrial
from aggregator.learning.observations import LoadContext, Observations, Path
from aggregator.learning.settings import LearningSettings

# Judgements, fitted to no data.
_MEMORY_S = 4 * 3600.0  # of the evidence for each model
_LEAST_SHARE = 1e-5  # so that one load with strong evidence may differ from all its class
_LEAST_NOISE = 0.05  # of what running adds in a step, since no model is exact
_SAMPLE = 1000  # loads enough to judge a class by
_EM_ROUNDS = 20
_PART = 16384  # loads whose estimates are found at once


class TrackerSetup(NamedTuple):
    """What a tracker is built from. The noise levels are those that were given for the `group`."""

    fleet: Fleet
    group: Group
    settings: LearningSettings
    history: History
    process_c: Floats
    sensor_c: Floats | None


class Tracker(Stateful, ABC):
    """Runs a filter for each model and each load of one kind. Loads go by position among that kind's.

    Attributes:
        banks: The filters of each model, simplest first.
        chosen: The place of each load's model among those.
        classes: Numbers the groups of like loads, which lean towards one model.
        process_c: The given process noise, or the least that any model has.
        gain_c: What running adds to each temperature in a step, by the given parameters.
        x, spread: (states, loads): each load's state as of its last report, and its standard deviation.
    """

    saved = {"chosen": "chosen", "noise": "noise"}
    axes = {"chosen": ("load",), "noise": None}
    tried_loads: ClassVar[int] = 8  # on which the noise levels are tried

    def __init__(self, setup: TrackerSetup, banks: Sequence[FilterBank], gain_c: Floats) -> None:
        group = setup.group
        self.banks = banks
        self.gain_c = gain_c
        self.classes = classes_of(setup.fleet)[group.loads]
        self.process_c = np.maximum(setup.process_c, _LEAST_NOISE * gain_c)
        self._sensor_c = setup.sensor_c
        self._step_s = setup.settings.step_s
        self.noise = self._new_trial()
        self.chosen: Ints = np.zeros(len(group.loads), dtype=np.int8)
        self.x = np.zeros((len(group.kind.states), len(group.loads)))
        self.spread = np.zeros_like(self.x)
        self._estimate_all()

    @abstractmethod
    def device(self, which: slice = slice(None)) -> Device:
        """These loads as they have been learnt so far. Later learning leaves the result as it is."""

    @abstractmethod
    def _estimate(self, part: slice) -> None:
        """Find these loads' `x`, `spread` and parameters from their chosen filters."""

    def for_baseline(self, device: Device, ahead_s: float) -> Device:
        """The learnt `device`, with a steady state that has the mean power of that time from now."""
        return device

    def noise_levels(self, which: Ints) -> tuple[Floats, Floats]:
        """These loads' process noise and sensor noise."""
        sensor_c = (
            np.full(len(which), self.noise.sensor_c) if self._sensor_c is None else self._sensor_c[which]
        )
        return self.noise.process * self.process_c[which], sensor_c

    def update(self, part: slice, rows: Observations, loads: LoadContext) -> Floats:
        """Take in these loads' rows. Returns the temperature and its spread after each, below a spare row."""
        path = np.full((2, len(rows.on) + 1, rows.on.shape[1]), np.nan)
        kept = np.exp(-np.maximum(loads.end - loads.first, 0) * self._step_s / _MEMORY_S)
        banks = [bank.part(part) for bank in self.banks]
        chosen = self.chosen[part]
        levels = self.noise_levels(banks[0].load)
        for place, bank in enumerate(banks):
            bank.fit *= kept
            bank.run(rows, loads, np.arange(len(kept)), *levels, Path(chosen == place, *path[:, 1:]))
        if len(banks) > 1:
            fits = np.nan_to_num(np.stack([bank.fit for bank in banks], axis=1), nan=-np.inf)
            classes = self.classes[part]
            for alike in classes == np.unique(classes)[:, None]:
                chosen[alike] = _simplest(fits[alike])
        self._estimate(part)
        return path

    def row_fit(self, which: Ints, rows: Observations, loads: LoadContext) -> Floats:
        """The log likelihood of each of these loads' rows. Nothing is learnt from it."""
        total = np.zeros(len(rows.on))
        for place, bank in enumerate(self.banks):
            column = np.flatnonzero(self.chosen[which] == place)
            total += bank.part(which[column]).run(rows, loads, column, *self.noise_levels(which[column]))
        return total

    def get_state(self) -> dict[str, Any]:
        arrays = super().get_state()
        for bank in self.banks:
            arrays |= nested(_key_of(bank), bank.get_state())
        return arrays

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        super().set_state(arrays)
        for bank in self.banks:
            bank.set_state(within(_key_of(bank), arrays))
        self._estimate_all()

    def inherit(self, old: Self, origins: Origins) -> None:
        super().inherit(old, origins)
        for bank, before in zip(self.banks, old.banks, strict=True):
            bank.inherit(before, origins)
        self.noise = self._new_trial()
        self.noise.inherit(old.noise, origins)
        self._estimate_all()

    def _new_trial(self) -> NoiseTrial:
        return NoiseTrial(self.banks[-1], self.tried_loads, self.process_c, self._sensor_c, self._step_s)

    def _estimate_all(self) -> None:
        for part in blocks(len(self.chosen), _PART):
            self._estimate(part)


def _key_of(bank: FilterBank) -> str:
    return bank.name.replace(" ", "_")


def _simplest(fits: Floats) -> Ints:
    """Each load's likeliest model, with its class's shares as the prior, by expectation-maximisation."""
    fits = fits - np.arange(fits.shape[1])  # with no evidence, the simpler
    likelihood = softmax(fits[:: len(fits) // _SAMPLE + 1], axis=1)
    shares = np.ones(fits.shape[1])
    for _ in range(_EM_ROUNDS):
        posterior = likelihood * shares
        shares = (posterior / posterior.sum(axis=1, keepdims=True)).mean(axis=0) + _LEAST_SHARE
    return np.argmax(fits + np.log(shares), axis=1)
