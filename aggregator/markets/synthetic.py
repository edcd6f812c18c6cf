"""The synthetic regulation signal."""

import numpy as np
from scipy.signal import lfilter

from aggregator.core.arrays import Floats
from aggregator.core.streams import stream

# Each drift's time constant and standard deviation. `lively` swings about as RegD does. With `slow` and the
# jitter, the exact reference switches about as often as in Vrettos et al.'s Table III.
_DRIFTS = {"lively": (65.0, 0.7), "slow": (200.0, 0.25)}
_FAST_S = 5.0
_FAST = 0.026
_GRID_S = 2.0


def synthetic_signal(seed: int, step_s: float, steps: int, kind: str) -> Floats:
    """A drift (white noise through two equal lags) plus a little jitter (through one), within ±1."""
    drift_s, size = _DRIFTS[kind]
    lead = int(10 * drift_s / _GRID_S)
    sample = lead + (np.arange(steps) * step_s / _GRID_S).astype(int)
    slow, fast = (
        stream(seed, name).standard_normal(sample[-1] + 1) for name in ("slow signal", "fast signal")
    )
    a = np.exp(-_GRID_S / drift_s)
    b = np.exp(-_GRID_S / _FAST_S)
    slow = lfilter([np.sqrt((1 - a**2) ** 3 / (1 + a**2))], [1, -2 * a, a**2], slow)
    fast = lfilter([np.sqrt(1 - b**2)], [1, -b], fast)
    return np.clip(size * slow[sample] + _FAST * fast[sample], -1, 1)
