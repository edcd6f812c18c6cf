"""Burger and Moura's single, joint, dual and triple filters, batched over devices.

Each takes a block of steps at a time, and forecasts its last reading from its first. A block of
one step is the paper's filter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.durations import DAY_S
from aggregator.core.errors import InputError
from aggregator.filters import kalman, unscented
from aggregator.filters.kalman import Correction, Gaussian, stack
from aggregator.filters.linear_algebra import diagonal
from aggregator.identification.device.model import LEAK_RANGE, roll

_RATES, _TEMPERATURE = slice(-1), slice(-1, None)
# How far a device may change in a day, as standard deviations.
_MASS_DRIFT = 0.1  # a share of all rates together, which is what thermal mass scales
_RATE_DRIFT = 0.01  # a share of each rate alone


@dataclass(frozen=True)
class Block:
    """Some steps of every device. A device with a NaN anywhere here sits the block out."""

    start_c: Floats  # (devices,)
    end_c: Floats  # (devices,)
    ambient_c: Floats  # (steps, devices)
    on: Floats  # (steps, devices, inputs)


@dataclass(frozen=True)
class Tuning:
    """The noise in a block, and how far the device's offset may change in a day (a standard deviation)."""

    step_s: float
    process_variance: Floats  # (devices,), °C² gathered over the block
    sensor_variance: float  # °C² a reading
    offset_drift_c: float = 0.03  # of the temperature that the device would settle at


@dataclass(frozen=True)
class FilterState:
    """All that a filter carries from block to block."""

    mean: Floats  # (devices, rates + 1): the rates, then the temperature
    covariance: Floats
    input_mean: Floats  # (devices, 1 + inputs): ambient, then modes; the triple filter's
    input_covariance: Floats
    last_c: Floats  # the reading that ended the last block
    surprise: Floats  # running mean of squared residual / its variance; about 1 when all is well

    @classmethod
    def from_prior(cls, rates: Gaussian) -> "FilterState":
        """What is known before any reading."""
        devices, size = rates.mean.shape
        belief = stack(rates, _scalar(np.zeros(devices), 1.0))
        inputs = np.zeros((devices, size - 1), order="F")
        unseen, calm = np.full(devices, np.nan), np.ones(devices)
        return cls(belief.mean, belief.covariance, inputs, diagonal(inputs + 1e4), unseen, calm)

    @property
    def rates(self) -> Gaussian:
        """The belief about (leak, gains..., offset), with no bounds applied."""
        return Gaussian(self.mean, self.covariance).part(_RATES)


def _scalar(mean: Floats, variance: float) -> Gaussian:
    return Gaussian(mean[:, None], np.full((len(mean), 1, 1), variance))


def _matrix(values: Floats | float) -> Floats:
    return np.asarray(values)[..., None, None]


def _ends_c(start_c: Floats, block: Block) -> unscented.Model:
    """G (eq. 26): the block's last temperature, as a function of the rates."""
    return lambda rates: roll(rates, start_c, block.ambient_c, block.on)[..., None]


def _memory(rates: Floats, block: Block) -> Floats:
    """θ1 to the power of the block's steps: the share of the first temperature left at the end."""
    return (1 - rates[:, 0]).clip(0.0, 1.0) ** len(block.ambient_c)


def _single(belief: Gaussian, block: Block, tuning: Tuning) -> Correction:
    """One unscented filter on the rates, with the readings taken as they come (eq. 27)."""
    rates, sensor = belief.part(_RATES), tuning.sensor_variance
    memory = _memory(rates.mean, block)
    noise = tuning.process_variance + sensor * (1 + memory**2)
    error_c = np.zeros_like(memory)
    if sensor > 0:
        # The first reading's error is in both the residual and the regressor, which inflates
        # the leak. Starting from its smoothed value leaves the two uncorrelated.
        expected, _ = unscented.transform(rates, _ends_c(block.start_c, block))
        residual_c = block.end_c - expected.mean[:, 0]
        error_c = residual_c * memory * sensor / (noise + expected.covariance[:, 0, 0])
    model = _ends_c(block.start_c + error_c, block)
    learnt = unscented.update(rates, (block.end_c + memory * error_c)[:, None], model, _matrix(noise))
    return replace(learnt, belief=stack(learnt.belief, _scalar(block.end_c, sensor)))


def _joint(belief: Gaussian, block: Block, tuning: Tuning) -> Correction:
    """One unscented filter on the rates and the temperature together (eq. 28)."""

    def transition(points: Floats) -> Floats:
        moved = points.copy(order="K")
        moved[..., -1] = roll(points[..., :-1], points[..., -1], block.ambient_c, block.on)
        return moved

    last = np.eye(belief.mean.shape[-1])[-1:]
    noise = np.multiply(_matrix(tuning.process_variance), last.T @ last, order="F")
    ahead = unscented.predict(belief, transition, noise)
    return kalman.update(ahead, block.end_c[:, None], last, _matrix(tuning.sensor_variance))


def _dual(belief: Gaussian, block: Block, tuning: Tuning) -> Correction:
    """A Kalman filter on the temperature (eq. 29) feeds an unscented one on the rates (eq. 27)."""
    rates, before = belief.part(_RATES), belief.part(_TEMPERATURE)
    expected, cross = unscented.transform(rates, _ends_c(before.mean[:, 0], block))
    # Doubt about the rates counts as process noise, so a poor model does not outvote the sensor.
    noise = _matrix(tuning.process_variance) + expected.covariance
    ahead = kalman.spread(before, _matrix(_memory(rates.mean, block))) + noise
    state = kalman.update(
        Gaussian(expected.mean, ahead), block.end_c[:, None], np.eye(1), _matrix(tuning.sensor_variance)
    )
    # The filtered temperature holds only the gain's share of the reading's noise.
    gain = ahead / state.innovation_covariance
    left = gain**2 * (state.innovation_covariance - expected.covariance)
    seen = Gaussian(expected.mean, expected.covariance + left)
    learnt = kalman.correct(rates, state.belief.mean, seen, cross)
    return replace(state, belief=stack(learnt.belief, state.belief))


def _filter_inputs(
    inputs: Gaussian, belief: Gaussian, block: Block, tuning: Tuning
) -> tuple[Gaussian, Block]:
    """The triple filter's third part: a Kalman filter on the block's mean inputs (eq. 30)."""
    rates, before = belief.part(_RATES), belief.part(_TEMPERATURE)
    recorded = np.column_stack([block.ambient_c.mean(0), block.on.mean(0)])
    size, memory = recorded.shape[-1], _memory(rates.mean, block)
    effect = rates.mean[:, :-1] * (len(block.on) * (1 + memory[:, None]) / 2)
    expected, _ = unscented.transform(rates, _ends_c(before.mean[:, 0], block))
    noise = tuning.process_variance + tuning.sensor_variance + before.covariance[:, 0, 0]
    # Errors of up to 0.1 °C, or a tenth of a mode, but too small to explain most of a residual.
    errors = 1 / (100 + 10 * size * effect**2 / noise[:, None])
    observation = np.concatenate(
        [effect[:, None, :], np.broadcast_to(np.eye(size), (len(effect), size, size))], axis=1
    )
    level_c = block.end_c - expected.mean[:, 0] + (effect * recorded).sum(-1)
    corrected = kalman.update(
        # A mode can flip between any two blocks, and the weather move by degrees.
        kalman.predict(inputs, np.eye(size), np.diag([10.0] + [1.0] * (size - 1))),
        np.column_stack([level_c, recorded]),
        observation,
        diagonal(np.column_stack([noise + expected.covariance[:, 0, 0], errors])),
    ).belief
    shift = corrected.mean - recorded
    return corrected, replace(block, ambient_c=block.ambient_c + shift[:, 0], on=block.on + shift[:, 1:])


_STEPS: dict[str, Callable[[Gaussian, Block, Tuning], Correction]] = {
    "single": _single,
    "joint": _joint,
    "dual": _dual,
    "triple": _dual,  # after _filter_inputs
}
METHODS = tuple(_STEPS)


def check_method(method: str) -> None:
    """Refuse a name that is none of the four filters'."""
    if method not in METHODS:
        raise InputError(f"There is no filter {method!r}. Choose one of {', '.join(METHODS)}.")


def _ready(known: FilterState, block: Block, tuning: Tuning) -> Gaussian:
    """The belief at the block's start: the rates' random walk (eq. 27a), and any restart."""
    # Residuals that stay too large mean that the device has changed, so let the rates move.
    days = len(block.on) * tuning.step_s / DAY_S * (1 + 100 * np.maximum(known.surprise - 2.5, 0))
    rates = known.mean[:, :-1] * np.sqrt(days)[:, None]
    alone = _RATE_DRIFT * rates
    alone[:, -1] = tuning.offset_drift_c * rates[:, 0]
    mean, covariance = known.mean.copy(order="F"), known.covariance.copy(order="F")
    covariance[:, :-1, :-1] += diagonal(alone**2)
    covariance[:, :-1, :-1] += _MASS_DRIFT**2 * rates[:, :, None] * rates[:, None, :]
    fresh = block.start_c != known.last_c  # the block does not carry on from the last
    if fresh.any():
        mean[fresh, -1] = block.start_c[fresh]
        covariance[fresh, -1, :] = covariance[fresh, :, -1] = 0.0
        covariance[fresh, -1, -1] = tuning.sensor_variance
    return Gaussian(mean, covariance)


def learn(method: str, known: FilterState, block: Block, tuning: Tuning) -> tuple[FilterState, Floats]:
    """Take in one block. Returns what is now known, and each device's residual in °C."""
    belief = _ready(known, block, tuning)
    inputs = Gaussian(known.input_mean, known.input_covariance)
    with np.errstate(over="ignore", invalid="ignore"):  # such devices are not `usable` below
        if method == "triple":
            inputs, block = _filter_inputs(inputs, belief, block, tuning)
        step = _STEPS[method](belief, block, tuning)
        residual_c = step.innovation[:, 0]
        score = np.minimum(residual_c**2 / step.innovation_covariance[:, 0, 0], 16.0)
    after = step.belief
    usable = np.isfinite(score + after.mean.sum(-1) + after.covariance.sum((-1, -2)))
    usable &= np.abs(after.mean[:, 0]) <= LEAK_RANGE[1]

    all_usable = usable.all()

    def pick(new: Floats, old: Floats | float) -> Floats:
        return new if all_usable else np.where(usable.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    return FilterState(
        pick(after.mean, known.mean),
        pick(after.covariance, belief.covariance),
        pick(inputs.mean, known.input_mean),
        pick(inputs.covariance, known.input_covariance),
        pick(block.end_c, np.nan),
        pick(0.95 * known.surprise + 0.05 * score, known.surprise),
    ), pick(residual_c, np.nan)
