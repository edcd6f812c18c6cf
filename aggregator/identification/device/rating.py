"""A device's electrical power, from a meter beside its log."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from aggregator.core.arrays import Bools, Floats
from aggregator.identification.device.log import DeviceLog

_RUNS, _FEWEST_STEPS = 0.05, 12
_LEAST_LIKENESS = 0.5  # between the power and the run time, as a correlation


class Rating(NamedTuple):
    """Of one input, and without what the meter shows while nothing runs."""

    rated_kw: float
    metered_kwh: float
    steps: Bools  # those that the energy covers, as a mask


def likeness(log: DeviceLog, power_kw: Floats) -> float:
    """The correlation of a power with the run time of all inputs."""
    running = log.on.sum(axis=1)
    if (known := np.isfinite(power_kw + running)).sum() < _FEWEST_STEPS:
        return 0.0
    both = uniform_filter1d(np.stack([power_kw[known], running[known]]), 2 * log.meter_steps - 1)
    return float(np.corrcoef(both)[0, 1]) if np.ptp(both, axis=1).min() > 1e-9 else 0.0


def rating_of(log: DeviceLog, which: int = 0) -> Rating | None:
    """Energy over run time, which holds even if the two files' clocks are a row apart."""
    if log.power_kw is None or not log.inputs:
        return None
    known = np.isfinite(log.power_kw) & log.usable
    near = maximum_filter1d(np.nan_to_num(log.on) > _RUNS, 2 * log.meter_steps + 1, axis=0)
    alone, quiet = known & ~np.delete(near, which, axis=1).any(axis=1), known & ~near.any(axis=1)
    ran_steps = float(log.on[alone, which].sum())
    if ran_steps <= 1 or likeness(log, np.where(alone, log.power_kw, np.nan)) < _LEAST_LIKENESS:
        return None
    if quiet.sum() >= _FEWEST_STEPS:
        idle_kw = float(log.power_kw[quiet].mean())
    else:  # it never rests for long, so follow the line to no run time
        on, power_kw = uniform_filter1d([log.on[alone, which], log.power_kw[alone]], 6 * log.meter_steps)
        idle_kw = float(np.clip(np.polyfit(on, power_kw, 1)[1], 0, max(log.power_kw[alone].min(), 0)))
    used = float((log.power_kw[alone] - idle_kw).sum())
    return Rating(used / ran_steps, used * log.step_s / 3600, alone) if used > 0 else None
