"""The thermostat, in terms of state of charge (SOC), so that heating and cooling are one rule."""

from dataclasses import dataclass

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.devices.fleet import Fleet

LONG_AGO = 30_000  # steps since the last switch, where that is unknown or no longer matters; fits 16 bits


@dataclass(frozen=True)
class Broadcast:
    """The one message to all loads, and what the aggregator expects of it.

    Attributes:
        soc_threshold: A state of charge, from 0 where a thermostat switches on to 1 where it switches off.
        increase: If true, loads at or below the threshold switch on. If not, those at or above it switch off.
        estimated_kw: The fleet's expected power in the coming interval.
        uncertainty_kw: Its standard deviation, or NaN if the estimator does not know it.
        saturated: Whether the set-point is out of the fleet's reach.
    """

    soc_threshold: float
    increase: bool
    estimated_kw: float = float("nan")
    uncertainty_kw: float = float("nan")
    saturated: bool = False


IDLE = Broadcast(0.0, True)


def band_of(sent: Broadcast) -> tuple[float, float]:
    """The tightened dead-band, in SOC   (Vrettos et al., Section III-B)."""
    return (sent.soc_threshold, 1.0) if sent.increase else (0.0, sent.soc_threshold)


def tightened(low: Floats | float, high: Floats | float, responsive: Bools) -> tuple[Floats, Floats]:
    """Each load's band: the broadcast's, or its own where it does not respond."""
    return np.where(responsive, low, 0.0), np.where(responsive, high, 1.0)


def span_c(fleet: Fleet) -> Floats:
    """Degrees per unit of SOC: the dead-band, negative when cooling."""
    return np.where(fleet.heating, fleet.deadband_c, -fleet.deadband_c)


def soc_of(temperature_c: Floats, setpoint_c: Floats, span: Floats) -> Floats:
    """1 at the edge where the load switches off, 0 where it switches on   (Vrettos et al., eq. 9)."""
    return (temperature_c - setpoint_c) / span + 0.5


def next_mode(soc: Floats, on: Bools, low: Floats | float = 0.0, high: Floats | float = 1.0) -> Bools:
    """Vrettos et al., eq. 2, on a tightened band. The load's own edges come first."""
    return (soc <= 0) | ((soc < 1) & (soc < high) & (on | (soc <= low)))


def lockout_steps(fleet: Fleet, step_s: float) -> Ints:
    """The least steps off (row 0) and on (row 1) between switches."""
    steps = np.ceil(np.stack([fleet.min_off_s, fleet.min_on_s]) / step_s - 1e-9)
    return np.minimum(steps, LONG_AGO).astype(np.int64)


def is_locked(on: Bools, held: Ints, lockout: Ints) -> Bools:
    """Whether a load that has held its mode for `held` steps must keep it, whatever its temperature."""
    return held < np.where(on, lockout[1], lockout[0])


def switch(
    soc: Floats, on: Bools, held: Ints, lockout: Ints, low: Floats | float = 0.0, high: Floats | float = 1.0
) -> tuple[Bools, Ints]:
    """The next mode, and the steps for which it will have been held."""
    new = np.where(is_locked(on, held, lockout), on, next_mode(soc, on, low, high))
    return new, held_after(held, new == on)


def held_after(held: Ints, kept: Bools) -> Ints:
    """The steps for which a mode has been held, after one more in which it was `kept`, or changed."""
    return np.where(kept, np.minimum(held + 1, LONG_AGO), 1)
