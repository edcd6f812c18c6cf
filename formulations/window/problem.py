"""One substation's estimation problem (Vrettos et al., eqs. 10–15), as arrays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from formulations.arrays import Floats

# A MILP has no strict inequality, so an estimate keeps this far, in σw, from an edge that decides its mode.
MARGIN = 0.01
FAR = 1e5  # in σw: no bound at all


class Window(NamedTuple):
    """Arrays are (loads,), (loads, steps) or (steps,). A named tuple, so that compiled code can take it.

    Temperatures `x` are in units of σw, rise while a load is on, and are offsets from the last
    estimate: in °C the noise would drown in a solver's tolerances. Power is in units of σv.
    """

    decay: Floats  # x[j+1] = decay x[j] + gain on[j] + drift[j] + w[j]
    gain: Floats
    drift: Floats  # the last step's is unused
    low: Floats  # the band, as each step's broadcast tightened it
    high: Floats
    start: Floats  # (loads, 2): bounds on x[0], both 0 after an exact report (eq. 14)
    anchor: Floats  # m4, or 0 where there is no earlier estimate to stay near
    was_on: NDArray[np.bool_]  # the mode before the window
    hold: NDArray[np.int64]  # the steps for which lockout still keeps that mode
    lockout: NDArray[np.int64]  # (loads, 2): the least steps off, and on
    guess: NDArray[np.bool_]  # the last estimate's modes, carried one step on
    rated: Floats
    reading: Floats  # NaN where missing
    past_noise: Floats  # Σw over the part of the horizon that a report has settled
    past_error: float  # Σv over the same
    horizon: int  # N, which counts that part too
    m1: float  # per σv
    m2: float
    m3: float
    m5: float
    m6: float


class Fit(NamedTuple):
    """A solution: temperatures and modes of shape (loads, steps)."""

    x: Floats
    on: NDArray[np.bool_]


def is_soft(window: Window) -> bool:
    """Whether a misfit can ever cost less under m1 than as meter noise. At the paper's m1 it cannot."""
    return window.m1 < window.m3 + window.m6 / window.horizon
