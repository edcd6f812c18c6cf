"""The thermostat's rule, in terms of state of charge (SOC), so that heating and cooling are one case.

`formulations.thermostat` states the same rule for compiled loops, and `formulations.window.mld` as the
constraints of a MILP. A property test holds the three equal.
"""

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints

LONG_AGO = 30_000  # steps since the last switch, where that is unknown or no longer matters; fits 16 bits


def next_mode(soc: Floats, on: Bools, low: Floats | float = 0.0, high: Floats | float = 1.0) -> Bools:
    """Vrettos et al., eq. 2, on a band within the dead-band. The load's own edges come first."""
    return (soc <= 0) | ((soc < high) & (on | (soc <= low)))


def deciding_edge(on: Bools, low: Floats | float, high: Floats | float) -> Floats:
    """The rule read backwards: a load in this mode runs next if its SOC is below this edge."""
    return np.where(on, high, low)


def is_inside(soc: Floats) -> Bools:
    """Whether a load is within its dead-band, which is where a broadcast can move it."""
    return (soc > 0) & (soc < 1)


def heard_band(low: Floats | float, high: Floats | float, responsive: Bools) -> tuple[Floats, Floats]:
    """Each load's band: the broadcast's, or its whole dead-band where it does not respond."""
    return np.where(responsive, low, 0.0), np.where(responsive, high, 1.0)


def is_locked(on: Bools, held: Ints | Floats, lockout: Ints | Floats) -> Bools:
    """Whether a load that has `held` its mode for this long must keep it, whatever its temperature.

    `lockout` is the least time off (row 0) and on (row 1), in the unit of `held`.
    """
    return (on & (held < lockout[1])) | (~on & (held < lockout[0]))


def steps_locked(on: Bools, held: Ints, lockout: Ints) -> Ints:
    """The steps for which lockout still keeps each load's mode."""
    return np.maximum(np.where(on, lockout[1], lockout[0]) - held, 0)


def switch(
    soc: Floats, on: Bools, held: Ints, lockout: Ints, low: Floats | float = 0.0, high: Floats | float = 1.0
) -> tuple[Bools, Ints]:
    """The next mode, and the steps for which it will have been held."""
    kept = is_locked(on, held, lockout) | (next_mode(soc, on, low, high) == on)
    return on == kept, held_after(held, kept)


def held_after(held: Ints, kept: Bools) -> Ints:
    """The steps for which a mode has been held, after one more in which it was `kept`, or changed."""
    return np.minimum(held * kept + 1, LONG_AGO)
