"""A thermostat's set-point and dead-band, from the temperatures at which it switches."""

import numpy as np

from aggregator.core.arrays import Floats

_FEWEST_RUNS = 3


def estimate_band(temperature_c: Floats, on: Floats, heating: bool) -> tuple[float, float]:
    """The set-point and the dead-band's full width in °C (eq. 1b); NaN without a few whole cycles.

    Each cycle is measured alone and the median taken, so that a schedule does not widen the band.
    """
    running = np.where(np.isnan(on), np.nan, on > 0.5)
    change = np.diff(running)
    switches = np.flatnonzero(np.abs(change) == 1) + 1
    # The edge was crossed at some time between the reading before a switch and the one after.
    edges_c = (temperature_c[switches - 1] + temperature_c[switches]) / 2
    cycles = []
    for at in np.flatnonzero(change[switches[:-2] - 1] > 0):
        cycle = slice(switches[at] - 1, switches[at + 2] + 1)
        if np.isfinite(running[cycle]).all() and np.isfinite(edges_c[at : at + 2]).all():
            swing_c = np.nanmax(temperature_c[cycle]) - np.nanmin(temperature_c[cycle])
            cycles.append((edges_c[at : at + 2].mean(), edges_c[at + 1] - edges_c[at], swing_c))
    if len(cycles) < _FEWEST_RUNS:
        return np.nan, np.nan
    setpoint_c, rise_c, swing_c = np.median(cycles, axis=0)
    width_c = rise_c if heating else -rise_c
    # A sensor that lags the device hides the edges. The swing is then the band that repeats the cycle.
    return float(setpoint_c), float(width_c if width_c > 0.4 * swing_c else swing_c or np.nan)
