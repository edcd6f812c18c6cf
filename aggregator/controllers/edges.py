"""The compiled loop that lists the bands worth offering to each zone."""

import numpy as np

from aggregator.core.arrays import Floats, Ints
from formulations.jit import inner, kernel

_PARTNERS = 3  # the cheapest levels of one edge, which are paired with every level of the other


@inner
def _distinct(switched_kw: Floats, most: int, levels: Ints) -> int:
    """Fill `levels` with 0, and the middle of each gap between loads. Returns their number."""
    levels[0] = 0
    count = 1
    first = 0
    for level in range(1, most + 2):
        if level > most or switched_kw[level] != switched_kw[first]:
            if first:
                levels[count] = (first + level - 1) // 2
                count += 1
            first = level
    return count


@inner
def _partners(cost: Floats, levels: Ints, count: int) -> int:
    """Move the cheapest levels to the front, after 0. Returns how many count as partners."""
    for place in range(1, min(_PARTNERS, count)):
        for other in range(place + 1, count):
            if cost[levels[other]] < cost[levels[place]]:
                levels[place], levels[other] = levels[other], levels[place]
    return min(_PARTNERS, count)


@kernel
def list_options(switched_kw: Floats, cost: Floats, last: Ints, most: int, found: Ints) -> int:
    """Fill `found` with rows of (zone, low's level, high's level), and return how many there are.

    A level is how many bins an edge has moved inwards, and the two may add up to `most`. The tables have the
    shape (zones, 2, levels). A zone's `last` levels come first, so that they win any tie.
    """
    levels = np.empty((2, most + 1), dtype=np.int64)
    count = 0
    for zone in range(len(cost)):
        lows = _distinct(switched_kw[zone, 0], most, levels[0])
        highs = _distinct(switched_kw[zone, 1], most, levels[1])
        best_lows = _partners(cost[zone, 0], levels[0], lows)
        best_highs = _partners(cost[zone, 1], levels[1], highs)
        if last[zone, 0] + last[zone, 1] <= most:
            found[count] = zone, last[zone, 0], last[zone, 1]
            count += 1
        for low_place in range(lows):
            for high_place in range(highs if low_place < best_lows else best_highs):
                low, high = levels[0, low_place], levels[1, high_place]
                if low + high <= most and (low != last[zone, 0] or high != last[zone, 1]):
                    found[count] = zone, low, high
                    count += 1
    return count


def options_of(switched_kw: Floats, cost: Floats, last: Ints, most: int) -> Ints:
    """The rows that `list_options` finds, as columns."""
    steps = np.count_nonzero(np.diff(switched_kw[..., : most + 1]))
    found = np.empty((_PARTNERS * steps + 2 * len(cost), 3), dtype=np.int64)
    return np.ascontiguousarray(found[: list_options(switched_kw, cost, last, most, found)].T)
