"""When to leave the fleet alone, in bids that are made once and never corrected.

A signal that leans one way fills or drains the homes, and without a new plan only a rest restores them. The
MILP could choose the rests, but would take a minute over it. So dynamic programming does, on the fleet as one
battery.
"""

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from formulations.plan.problem import Reserve

_LONGEST = 48  # periods between two rests
_LONGEST_REST = 2  # blocks


def rests_for(reserve: Reserve, pay: Floats, most_kw: Floats, room_kwh: Floats, block: Ints) -> Bools:
    """`pay` is for a kW in each period. `room_kwh` is (2, periods): within the dead-bands, and with comfort.

    Ranges must be back at their dead-bands for a rest, so only the last stretch has the use of comfort.
    """
    count = len(pay)
    begins = np.append(np.flatnonzero(np.diff(block, prepend=-1)), count)
    cleared_kwh = np.append(0, np.cumsum(reserve.rest_kwh))

    swing_h = np.average(reserve.swing_h, weights=reserve.drift_share.sum(axis=1))

    def earned(first: int, end: int, again: int) -> float:
        own = slice(first, end)
        kept = np.cumprod(reserve.drift_kept[own][::-1])
        drift_h = max(reserve.drift_h[own][::-1] @ kept, 1e-9)
        earlier_h = drift_h - reserve.drift_h[end - 1]
        margin_h = swing_h + earlier_h * reserve.drift_share[:, first].sum()
        bid_kw = room_kwh[int(end == count), own].mean() / max(margin_h, 1e-9)
        if again < count:
            bid_kw = min(bid_kw, (cleared_kwh[again] - cleared_kwh[end]) / drift_h)
        return float(pay[own] @ np.minimum(most_kw[own], bid_kw))

    # For a fleet that is fresh at each beginning: what it can earn from there, and its next rest.
    best: dict[int, tuple[float, int, int]] = {count: (0.0, count, count)}
    for first in begins[-2::-1].tolist():
        options = [(earned(first, count, count), count, count)]
        for place in np.flatnonzero((begins > first) & (begins < min(first + _LONGEST, count))):
            end, *ends = begins[place : place + 1 + _LONGEST_REST].tolist()
            options += [(earned(first, end, again) + best[again][0] - 1e-9, end, again) for again in ends]
        best[first] = max(options)
    rests, first = np.zeros(count, dtype=bool), 0
    while first < count:
        _, end, first = best[first]
        rests[end:first] = True
    return rests
