"""The first-order thermal model of each load."""

import numpy as np

from aggregator.core.arrays import Bools, Floats
from aggregator.devices.fleet import Fleet


def theta_of(fleet: Fleet, step_s: float) -> Floats:
    """Burger and Moura's (θ1, θ2, θ3) for each load, as an array of shape (loads, 3)."""
    decay = np.exp(-step_s / 3600 / (fleet.resistance_c_per_kw * fleet.capacitance_kwh_per_c))
    return np.stack([decay, _lift_c(fleet), (1 - decay) * fleet.ambient_offset_c], axis=1)


def next_temperature(
    theta: Floats, temperature_c: Floats, on: Bools | Floats | float, ambient_c: Floats | float
) -> Floats:
    """T[k+1] = θ1 T[k] + (1 − θ1)(ambient[k] + θ2 on[k]) + θ3   (Vrettos et al., eq. 1, without noise)."""
    decay, lift_c, offset_c = theta.T
    return decay * temperature_c + (1 - decay) * (ambient_c + lift_c * on) + offset_c


def slopes_c(theta: Floats, temperature_c: Floats, ambient_c: Floats) -> Floats:
    """The change in one step when off (row 0) and when on (row 1)."""
    return np.stack([next_temperature(theta, temperature_c, on, ambient_c) - temperature_c for on in (0, 1)])


def step_gain_c(theta: Floats) -> Floats:
    """(1 − θ1) θ2: what running adds to the temperature in one step."""
    return (1 - theta[:, 0]) * theta[:, 1]


def surroundings(fleet: Fleet, ambient_c: Floats | float) -> Floats:
    """The temperature around each load: the weather's, unless it stands indoors."""
    return np.where(np.isnan(fleet.indoor_c), ambient_c, fleet.indoor_c)


def duty_cycle(fleet: Fleet, ambient_c: Floats | float) -> Floats:
    """The share of time for which each load must run to hold its set-point."""
    return np.clip((fleet.setpoint_c - ambient_c - fleet.ambient_offset_c) / _lift_c(fleet), 0, 1)


def _lift_c(fleet: Fleet) -> Floats:
    """θ2: how far running for ever would take a load from its surroundings."""
    return np.where(fleet.heating, 1, -1) * fleet.resistance_c_per_kw * fleet.cop * fleet.rated_kw
