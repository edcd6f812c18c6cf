"""Learns every load's θ inside the control loop, from smart-meter reports."""

from dataclasses import fields

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.core.state import Stateful
from aggregator.filters.kalman import Gaussian
from aggregator.identification.device.filters import Block, FilterState, Tuning, learn
from aggregator.identification.device.model import LEAK_RANGE, physical, to_rates, to_theta
from aggregator.identification.device.pooling import pooled, wide

_KNOWN = tuple(field.name for field in fields(FilterState))
_HELD = ("held_c", "held_inputs", "held_steps")
_BLOCK_S = 150.0  # long enough for a load to move by about a rounding step
_CHUNK = 4096  # loads filtered together, so that their arrays stay in the cache


class BurgerLearner(Stateful):
    """θ of T[k+1] = θ1 T + (1 - θ1)(ambient + θ2 on) + θ3, for each load, from class averages.

    The filters learn a slightly wider model, in which the weather has a gain of its own:

        T[k+1] - T = leak (setpoint - T) + gain on + weather (ambient - setpoint) + offset

    In a one-node house weather = leak. Air beside a hidden mass has a far larger leak, to the
    mass, and no larger a response to the weather. The prior is wide enough for both. `theta`
    then leans on the rest of the class, as far as each load's data show it to be typical.
    """

    saved = {name: f"_{name}" for name in (*_KNOWN, *_HELD, "theta", "ambient_c", "prior")}
    axes = dict.fromkeys(("theta", "ambient_c", "prior", *_KNOWN), ("load",)) | {
        "held_c": ("", "load"),
        "held_inputs": ("", "", "load"),
    }
    _last_c: Floats

    def __init__(self, method: str, theta: Floats, setpoint_c: Floats, step_s: float, classes: Ints) -> None:
        """`classes` numbers the groups of like loads."""
        self._classes = [np.flatnonzero(classes == kind) for kind in np.unique(classes)]
        self._method = method
        self._step_s = step_s
        self._block = max(1, round(_BLOCK_S / step_s))
        self._theta = np.array(theta, dtype=float)
        self._setpoint_c = np.array(setpoint_c, dtype=float)
        self._ambient_c = self._setpoint_c.copy()  # the latest seen
        self._prior = np.asfortranarray(to_rates(self._theta)[:, [0, 1, 0, 2]])
        known = FilterState.from_prior(wide(self._prior))
        for name in _KNOWN:
            setattr(self, f"_{name}", getattr(known, name))
        # Steps that do not fill a block yet wait here for the next report.
        self._held_c = np.full((self._block, len(self._theta)), np.nan)
        self._held_inputs = np.zeros((2, self._block - 1, len(self._theta)))
        self._held_steps = np.zeros(1, dtype=np.int64)

    @property
    def theta(self) -> Floats:
        """The current estimate, (loads, 3): stable, and with the prior's sign of θ2."""
        return self._theta

    @property
    def has_learnt(self) -> bool:
        return bool(np.isfinite(self._last_c).any())

    def reverse(self, which: Ints, ratio: Floats) -> None:
        """These loads start afresh from what was learnt, with their gains scaled to their other mode."""
        self._theta[which, 1] *= ratio
        self._prior[which] = to_rates(self._theta[which])[:, [0, 1, 0, 2]]
        self._keep(which, FilterState.from_prior(wide(self._prior[which])))
        self._held_c[:, which] = np.nan

    def update(
        self,
        temperature_c: Floats,
        ambient_c: Floats,
        on: Floats,
        process_noise_c: Floats,
        sensor_step_c: float,
    ) -> None:
        """Learn from one report.

        `temperature_c` is (steps + 1, loads); `ambient_c` and `on` are (steps, loads), held over
        each interval. NaN is missing. `sensor_step_c` is the readings' rounding step, or 0.
        """
        ambient_c = np.broadcast_to(ambient_c, on.shape)
        if held := int(self._held_steps[0]):
            held_ambient_c, held_on = self._held_inputs[:, :held]
            if np.allclose(self._held_c[held], temperature_c[0], rtol=0, atol=1e-9, equal_nan=True):
                temperature_c = np.concatenate([self._held_c[:held], temperature_c])
                ambient_c = np.concatenate([held_ambient_c, ambient_c])
                on = np.concatenate([held_on, on])
            else:
                self._learn(self._held_c, held_ambient_c, held_on, process_noise_c, sensor_step_c)
        held = len(on) % self._block
        if whole := len(on) - held:
            self._learn(temperature_c, ambient_c[:whole], on[:whole], process_noise_c, sensor_step_c)
        self._held_steps[0] = held
        self._held_c[: held + 1] = temperature_c[whole:]
        self._held_inputs[:, :held] = ambient_c[whole:], on[whole:]

    def _known(self, loads: slice) -> FilterState:
        return FilterState(*(getattr(self, f"_{name}")[loads] for name in _KNOWN))

    def _keep(self, loads: Ints | slice, known: FilterState) -> None:
        for name in _KNOWN:
            getattr(self, f"_{name}")[loads] = getattr(known, name)

    def _learn(
        self, temperature_c: Floats, ambient_c: Floats, on: Floats, noise_c: Floats, step_c: float
    ) -> None:
        # No model is exact: allow at least a hundredth of what the device does in a step.
        variance = np.maximum(noise_c, 0.01 * np.abs(self._prior[:, 1])) ** 2
        self._ambient_c = np.where(np.isfinite(ambient_c[-1]), ambient_c[-1], self._ambient_c)
        for first in range(0, len(self._theta), _CHUNK):
            loads = slice(first, first + _CHUNK)
            known = self._known(loads)
            setpoint_c = self._setpoint_c[loads]
            inputs = np.stack([on[:, loads], ambient_c[:, loads] - setpoint_c])
            for start in range(0, len(on), self._block):
                end = min(start + self._block, len(on))
                block = Block(
                    temperature_c[start, loads],
                    temperature_c[end, loads],
                    np.broadcast_to(setpoint_c, (end - start, len(setpoint_c))),
                    np.moveaxis(inputs[:, start:end], 0, -1),
                )
                tuning = Tuning(
                    self._step_s,
                    variance[loads] * (end - start),
                    step_c**2 / 12,
                    offset_drift_c=0.5,  # follows a hidden mass
                )
                known, _ = learn(self._method, known, block, tuning)
            self._keep(loads, known)
        rates = self._known(slice(None)).rates
        mean = np.empty_like(rates.mean)
        for alike in self._classes:
            mean[alike] = pooled(Gaussian(rates.mean[alike], rates.covariance[alike]), self._prior[alike])
        self._theta = _theta_of(
            Gaussian(mean, rates.covariance), self._prior, self._ambient_c - self._setpoint_c
        )


def _theta_of(rates: Gaussian, prior: Floats, gap_c: Floats) -> Floats:
    """Stable θ with the prior's sign, for the present gap between ambient and set-point."""
    low, high = np.full(prior.shape, -np.inf), np.full(prior.shape, np.inf)
    low[:, 0] = np.maximum(0.1 * prior[:, 0], LEAK_RANGE[0])
    high[:, 0] = LEAK_RANGE[1]
    gains = prior[:, 1:2] * [0.02, 50.0]
    low[:, 1] = gains.min(-1)
    high[:, 1] = gains.max(-1)
    leak, gain, weather, offset = physical(rates, low, high).T
    return to_theta(np.column_stack([leak, gain, offset + (weather - leak) * gap_c]))
