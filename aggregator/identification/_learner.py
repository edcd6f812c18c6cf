"""Learns every load's θ inside the control loop, from smart-meter reports."""

from dataclasses import fields

import numpy as np
from scipy.special import expit

from aggregator._arrays import Floats
from aggregator._state import Stateful
from aggregator.filters import _kalman
from aggregator.filters._kalman import Gaussian
from aggregator.filters._matrices import diagonal, product
from aggregator.identification._device_filters import Block, Knowledge, Tuning, check_method, learn
from aggregator.identification._device_model import LEAK_RANGE, physical, to_rates, to_theta

_KNOWN = tuple(field.name for field in fields(Knowledge))
_BLOCK_S = 300.0  # long enough for a load to move by about a rounding step
_CHUNK = 4096  # loads filtered together, so that their arrays stay in the cache
_LOG_ODDS_OF_TYPICAL = 3.0


class FleetLearner(Stateful):
    """θ of T[k+1] = θ1 T + (1 - θ1)(ambient + θ2 on) + θ3, for each load, from class averages.

    The filters learn a slightly wider model, in which the weather has a gain of its own:

        T[k+1] - T = leak (setpoint - T) + gain on + weather (ambient - setpoint) + offset

    In a one-node house weather = leak. Air beside a hidden mass has a far larger leak, to the
    mass, and no larger a response to the weather. The prior is wide enough for both. `theta`
    then leans on the class averages, as far as each load's data show it to be typical.
    """

    _saved = ("_theta", "_ambient_c", "_held_c", "_held_inputs", "_held_steps", *(f"_{n}" for n in _KNOWN))

    def __init__(self, method: str, theta: Floats, setpoint_c: Floats, step_s: float) -> None:
        check_method(method)
        self._method, self._step_s = method, step_s
        self._block = max(1, round(_BLOCK_S / step_s))
        self._theta = np.array(theta, dtype=float)
        self._setpoint_c = np.array(setpoint_c, dtype=float)
        self._ambient_c = self._setpoint_c.copy()  # the latest seen
        self._prior = np.asfortranarray(to_rates(self._theta)[:, [0, 1, 0, 2]])
        known = Knowledge.from_prior(_wide(self._prior))
        for name in _KNOWN:
            setattr(self, f"_{name}", getattr(known, name))
        # Steps that do not fill a block yet wait here for the next report.
        self._held_c = np.zeros((self._block, len(self._theta)))
        self._held_inputs = np.zeros((2, self._block - 1, len(self._theta)))
        self._held_steps = np.zeros(1, dtype=np.int64)

    @property
    def theta(self) -> Floats:
        """The current estimate, (loads, 3): stable, and with the prior's sign of θ2."""
        return self._theta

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
                ambient_c, on = np.concatenate([held_ambient_c, ambient_c]), np.concatenate([held_on, on])
            else:
                self._learn(self._held_c, held_ambient_c, held_on, process_noise_c, sensor_step_c)
        held = len(on) % self._block
        if whole := len(on) - held:
            self._learn(temperature_c, ambient_c[:whole], on[:whole], process_noise_c, sensor_step_c)
        self._held_steps[0] = held
        self._held_c[: held + 1] = temperature_c[whole:]
        self._held_inputs[:, :held] = ambient_c[whole:], on[whole:]

    def _learn(
        self, temperature_c: Floats, ambient_c: Floats, on: Floats, noise_c: Floats, step_c: float
    ) -> None:
        # No model is exact: allow at least a hundredth of what the device does in a step.
        variance = np.maximum(noise_c, 0.01 * np.abs(self._prior[:, 1])) ** 2
        self._ambient_c = np.where(np.isfinite(ambient_c[-1]), ambient_c[-1], self._ambient_c)
        theta = self._theta.copy()
        for first in range(0, len(theta), _CHUNK):
            loads = slice(first, first + _CHUNK)
            known = Knowledge(*(getattr(self, f"_{name}")[loads] for name in _KNOWN))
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
            for name in _KNOWN:
                getattr(self, f"_{name}")[loads] = getattr(known, name)
            gap_c = self._ambient_c[loads] - setpoint_c
            theta[loads] = _estimate(known.rates, self._prior[loads], gap_c)
        self._theta = theta


def _wide(prior: Floats) -> Gaussian:
    """A prior on (leak, gain, weather, offset) that also covers light air beside a heavy mass."""
    std = np.abs(prior[:, [0, 1, 0, 1]]) * [20.0, 3.0, 2.0, 2.0]
    return Gaussian(prior, diagonal(std**2 + 1e-24))


def _typical(prior: Floats) -> Floats:
    """The covariance of the rates among one-node loads of the class."""
    causes = np.array(
        # capacitance, resistance, heat rate, steady gains (°C), and a little weather
        [
            [0.25, 0.2, 0.0, 0.0, 0.0],
            [0.25, 0.0, 0.25, 0.0, 0.0],
            [0.25, 0.2, 0.0, 0.0, 0.01],
            [0.0, 0.0, 0.0, 1.5, 0.0],
        ]
    )
    effects = np.multiply(prior[:, [0, 1, 0, 0], None], causes, order="F")
    return product(effects, effects.swapaxes(-1, -2)) + 1e-24 * np.eye(4)


def _estimate(rates: Gaussian, prior: Floats, gap_c: Floats) -> Floats:
    """θ, averaged over two hypotheses: the load is typical of its class, or it is not.

    Treating the class averages as one more reading narrows the wide prior after the fact. How
    much likelier the data make that reading is the Bayes factor.
    """
    typical = _typical(prior)
    narrowed = _kalman.update(rates, prior, np.eye(4), typical)
    before = _kalman.Correction(rates, 0 * prior, _wide(prior).covariance + typical)
    weight = expit(_LOG_ODDS_OF_TYPICAL + narrowed.log_likelihood - before.log_likelihood)
    mean = rates.mean + weight[:, None] * (narrowed.belief.mean - rates.mean)

    low, high = np.full(prior.shape, -np.inf), np.full(prior.shape, np.inf)
    low[:, 0], high[:, 0] = np.maximum(0.1 * prior[:, 0], LEAK_RANGE[0]), LEAK_RANGE[1]
    gains = prior[:, 1:2] * [0.02, 50.0]
    low[:, 1], high[:, 1] = gains.min(-1), gains.max(-1)
    leak, gain, weather, offset = physical(Gaussian(mean, rates.covariance), low, high).T
    return to_theta(np.column_stack([leak, gain, offset + (weather - leak) * gap_c]))
