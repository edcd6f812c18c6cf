"""A thermostat's set-point, dead-band and lockout, from when and at what temperatures it switches."""

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats

_FEWEST_RUNS = 3
_SHORT_ROWS = 2.5  # in a mean run
_STRETCH_ROWS = 24
USUAL_LOCKOUT_S = 300.0  # by which thermostats protect a compressor, as they leave the factory
_LONGEST_LOCKOUT_S = 900.0
_HEAP = 5  # runs of one length, which suggest a timer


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
    if np.nansum(on) < _SHORT_ROWS * len(cycles):
        return _from_starts(temperature_c, on, heating) or (float(setpoint_c), float(swing_c or np.nan))
    # A sensor that lags the device hides the edges. The swing is then the band that repeats the cycle.
    return float(setpoint_c), float(width_c if width_c > 0.4 * swing_c else swing_c or np.nan)


def _from_starts(temperature_c: Floats, on: Floats, heating: bool) -> tuple[float, float] | None:
    """For runs so short that the readings miss their ends: from the mean, and the edge where they start."""
    starts = np.r_[False, (on[1:] > 0) & (on[:-1] == 0)]
    drift_c = np.diff(temperature_c, prepend=np.nan)
    if np.isin(on[starts], (0, 1)).all():  # a sampled mode, whose first reading is after the start
        edges_c = np.roll(temperature_c + drift_c / 2, 1)
    else:
        edges_c = temperature_c + drift_c / 2
    rows = pd.DataFrame({"mean_c": temperature_c, "edge_c": np.where(starts, edges_c, np.nan)})
    stretches = rows.groupby(np.arange(len(on)) // _STRETCH_ROWS)
    cycling = stretches.mean()[stretches["edge_c"].count() >= 2]
    width_c = 2 * (-1 if heating else 1) * (cycling["edge_c"] - cycling["mean_c"]).median()
    is_known = len(cycling) >= _FEWEST_RUNS and width_c > 0
    return (float(cycling["mean_c"].median()), float(width_c)) if is_known else None


def estimate_lockout_s(held: Floats, step_s: float) -> tuple[float, bool]:
    """The least time in a mode, given the share of each step in it; and whether the log shows that time.

    No run is shorter than the lockout, and runs that it has drawn out are all equally long. If neither tells,
    because the thermostat never wanted so short a run, it is the usual one.
    """
    begins = np.diff(held > 0, prepend=True) & (held > 0)
    ends = np.flatnonzero(np.diff(held > 0) & (held[:-1] > 0))
    lengths_s = step_s * np.bincount(np.cumsum(begins), np.nan_to_num(held))[1:]
    before = np.flatnonzero(begins) - 1
    after = 1 + np.r_[ends, len(held) - 1][np.searchsorted(ends, before + 1)]
    is_whole = (held[before] == 0) & (np.r_[held, np.nan][after] == 0)
    if len(lengths_s := np.sort(lengths_s[is_whole])) < 2 * _FEWEST_RUNS:
        return USUAL_LOCKOUT_S, False
    grain_s = step_s if np.isin(held[np.isfinite(held)], (0, 1)).all() else step_s / 10
    shortest_s = float(lengths_s[_FEWEST_RUNS - 1])  # the first few may be glitches, or a customer's
    if shortest_s <= grain_s:
        return (0.0, True) if grain_s < USUAL_LOCKOUT_S else (USUAL_LOCKOUT_S, False)
    heap, following = np.histogram(lengths_s - shortest_s, np.array([-0.5, 0.5, 2.5]) * max(grain_s, 30))[0]
    # Where the other mode never fills a row, few runs can be told apart, and those are whole rows long.
    others = np.count_nonzero(np.diff(held < 1) & (held[1:] < 1))
    is_heaped = heap >= max(_HEAP, following, others / 20) and shortest_s <= _LONGEST_LOCKOUT_S
    if is_heaped or shortest_s <= USUAL_LOCKOUT_S:
        return 10.0 * round(shortest_s / 10), True
    return USUAL_LOCKOUT_S, False
