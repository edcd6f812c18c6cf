"""What sensors do to reported temperatures: glitches, and rounding, which makes each one an interval."""

import numpy as np
from scipy.special import ndtr

from aggregator.core.arrays import Floats
from aggregator.devices.thermal import next_temperature


def without_glitches(temperature_c: Floats, widest_c: Floats) -> Floats:
    """Blank each reading that lies further than `widest_c` from every neighbour in time that it has."""
    if not (np.fmax.reduce(temperature_c) - np.fmin.reduce(temperature_c) > widest_c).any():
        return temperature_c
    jump = np.abs(np.diff(temperature_c, axis=0))
    far, near = (np.pad(flags, ((1, 1), (0, 0))) for flags in (jump > widest_c, jump <= widest_c))
    return np.where((far[:-1] | far[1:]) & ~near[:-1] & ~near[1:], np.nan, temperature_c)


def rounding_step(temperature_c: Floats) -> float | None:
    """The step of which every change is a multiple: 0 if there is none, and None if it cannot be told."""
    changes = np.abs(np.diff(temperature_c[:, :500], axis=0))
    changes = changes[~np.isnan(changes)]
    moves = changes[changes > 1e-9]
    if len(moves) < 5 or len(temperature_c) < 10:
        return None
    multiples = moves / moves.min()
    whole = np.abs(multiples - np.round(multiples)).max() < 0.02
    return float(moves.min()) if whole and len(moves) < len(changes) else 0.0


def unround(
    temperature_c: Floats, on: Floats, ambient_c: Floats, theta: Floats, noise_c: Floats, step_c: float
) -> tuple[Floats, Floats]:
    """The mean and standard deviation of each load's temperature at its last reading.

    A filter that cuts its Gaussian to each reading's interval. Arrays are (steps, loads).
    """
    flat = step_c**2 / 12
    mean, variance = np.full(len(theta), np.nan), np.full(len(theta), flat)
    last = mean, variance
    for reading, mode, around in zip(temperature_c, on, ambient_c, strict=True):
        mean = next_temperature(theta, mean, mode, around)
        variance = theta[:, 0] ** 2 * variance + noise_c**2 + 1e-4 * flat
        fresh, seen, sigma = np.isnan(mean), ~np.isnan(reading), np.sqrt(variance)
        # A prediction far outside the interval would leave nothing to cut.
        offset = np.clip(mean - reading, -step_c / 2 - 4 * sigma, step_c / 2 + 4 * sigma)
        low, high = (-step_c / 2 - offset) / sigma, (step_c / 2 - offset) / sigma
        mass = (ndtr(high) - ndtr(low)) * np.sqrt(2 * np.pi)
        at_low, at_high = np.exp(-(low**2) / 2) / mass, np.exp(-(high**2) / 2) / mass
        cut_variance = variance * np.maximum(1 + low * at_low - high * at_high - (at_low - at_high) ** 2, 0)
        mean = np.where(fresh, reading, np.where(seen, reading + offset + sigma * (at_low - at_high), mean))
        variance = np.where(fresh, flat, np.where(seen, cut_variance, variance))
        last = np.where(seen, mean, last[0]), np.where(seen, variance, last[1])
    return last[0], np.sqrt(last[1])
