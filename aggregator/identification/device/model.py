"""Burger and Moura's device model, in the coordinates that the filters learn.

    T[k+1] = T[k] + leak (ambient[k] - T[k]) + Σ gain[j] on[k, j] + offset        (eq. 1a)

`rates` is the vector (leak, gains..., offset) = (1 - θ1, (1 - θ1) θ2, θ3). One step is linear
in it, so a prior can be wrong many times over without misleading the sigma points.
"""

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.filters.kalman import Gaussian, spread

# θ1 stays within (0, 1): a time constant from under a step to ten million steps.
LEAK_RANGE = (1e-7, 0.9)


def to_rates(theta: Floats) -> Floats:
    """(θ1, θ2..., θ3) as (leak, gains..., offset)."""
    leak = 1 - theta[..., :1]
    return np.concatenate([leak, leak * theta[..., 1:-1], theta[..., -1:]], axis=-1)


def to_theta(rates: Floats) -> Floats:
    """(leak, gains..., offset) as (θ1, θ2..., θ3)."""
    leak = rates[..., :1]
    return np.concatenate([1 - leak, rates[..., 1:-1] / leak, rates[..., -1:]], axis=-1)


def theta_std(belief: Gaussian) -> Floats:
    """The standard deviations of θ, to first order, from a belief about the rates."""
    size = belief.mean.shape[-1]
    leak, gains = belief.mean[..., :1], np.arange(1, size - 1)
    jacobian = np.broadcast_to(np.eye(size), belief.covariance.shape).copy()
    jacobian[..., gains, gains] = 1 / leak
    jacobian[..., gains, 0] = belief.mean[..., 1:-1] / leak**2
    return Gaussian(belief.mean, spread(belief, jacobian)).std


def at_step(belief: Gaussian, ratio: float) -> Gaussian:
    """The same device's rates for a step `ratio` times as long: θ1 to that power, and θ2 as it was."""
    leak = belief.mean[0]
    scale = -np.expm1(ratio * np.log1p(-leak)) / leak
    return Gaussian(scale * belief.mean, scale**2 * belief.covariance)


def roll(rates: Floats, start_c: Floats, ambient_c: Floats, on: Floats) -> Floats:
    """The temperature after the steps in `ambient_c` (steps, ...) and `on` (steps, ..., inputs)."""
    leak, offset = rates[..., 0], rates[..., -1]
    temperature_c = start_c + np.zeros(leak.shape)
    for outside_c, modes in zip(ambient_c, on, strict=True):
        change = outside_c - temperature_c
        change *= leak
        change += offset
        for j in range(modes.shape[-1]):
            change += rates[..., 1 + j] * modes[..., j]
        temperature_c += change
    return temperature_c


def physical(belief: Gaussian, low: Floats, high: Floats) -> Floats:
    """The likeliest rates near the mean that lie within bounds.

    A rate that breaks its bound is pinned there and the others move as the covariance says, so
    that what the data did settle, such as the on and off slopes, is kept.
    """
    mean, covariance = belief.mean, belief.covariance
    for _ in range(2):  # moving one rate can push an earlier one out
        for j in range(mean.shape[-1]):
            excess = mean[..., j] - np.clip(mean[..., j], low[..., j], high[..., j])
            if not excess.any():
                continue
            column = covariance[..., j]
            free = (excess != 0) & (column[..., j] > 1e-12 * belief.covariance[..., j, j])
            pull = column / np.where(free, column[..., j], np.inf)[..., None]
            mean = mean - pull * excess[..., None]
            covariance = covariance - pull[..., :, None] * column[..., None, :]
    return np.clip(mean, low, high)
