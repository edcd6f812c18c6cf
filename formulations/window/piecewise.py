"""Convex piecewise-linear costs of a temperature, for dynamic programming along a window.

A function is one row of a table: its number of pieces, its value at the left end, and then each
piece's left end and slope, closed by the right end.
"""

import numpy as np

from formulations.arrays import Floats
from formulations.jit import inner


@inner
def new_table(rows: int, steps: int) -> Floats:
    """Every row starts as the function that is 0 at 0 and defined nowhere else."""
    table = np.empty((rows, 6 * steps + 4))
    for row in range(rows):
        table[row, 0] = table[row, 1] = table[row, 2] = 0.0
    return table


@inner
def carry(
    table: Floats,
    source: int,
    target: int,
    decay: float,
    shift: float,
    fall: float,
    rise: float,
    anchor: float,
    left: float,
    right: float,
) -> tuple[float, float]:
    """g(x) = anchor |x| + min f(z) + h(x − decay z − shift), on [left, right].

    h is the cost of noise, with slope `fall` below 0 and `rise` above. Returns the range to which the
    best `decay z + shift` is x clipped.
    """
    pieces = int(table[source, 0])
    value = table[source, 1]
    first = 0
    while first < pieces and table[source, 3 + 2 * first] <= fall * decay:
        value += table[source, 3 + 2 * first] * (table[source, 4 + 2 * first] - table[source, 2 + 2 * first])
        first += 1
    last = first
    while last < pieces and table[source, 3 + 2 * last] < rise * decay:
        last += 1
    lowest = at = decay * table[source, 2 + 2 * first] + shift
    highest = decay * table[source, 2 + 2 * last] + shift

    value += anchor * abs(left) + fall * min(left - lowest, 0.0)
    count = 0
    begin = left
    for piece in range(first - 1, last + 1):
        slope = fall if piece < first else rise if piece == last else table[source, 3 + 2 * piece] / decay
        end = np.inf if piece == last else decay * table[source, 4 + 2 * piece] + shift
        if at < left:
            value += slope * (min(end, left) - at)
        at = end
        end = min(end, right)
        while begin < end:
            table[target, 2 + 2 * count] = begin
            table[target, 3 + 2 * count] = slope - anchor if begin < 0 else slope + anchor
            count += 1
            begin = 0.0 if anchor > 0 and begin < 0 < end else end
    table[target, 0] = count
    table[target, 1] = value
    table[target, 2 + 2 * count] = right
    return lowest, highest


@inner
def minimum(table: Floats, row: int) -> tuple[float, float]:
    """Where a function is least, and its value there."""
    value = table[row, 1]
    piece = 0
    while piece < table[row, 0] and table[row, 3 + 2 * piece] < 0:
        value += table[row, 3 + 2 * piece] * (table[row, 4 + 2 * piece] - table[row, 2 + 2 * piece])
        piece += 1
    return table[row, 2 + 2 * piece], value
