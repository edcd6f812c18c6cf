"""One load at a time: the mode sequences ("paths") worth considering, and what each costs.

Loads meet only in the meter's terms, and only through their modes. Given a path, the m2, m4 and m5
terms are a small linear program along a chain, which dynamic programming solves exactly.
A path is an integer whose bit j is the mode at step j.
"""

from typing import Any

import numpy as np

from formulations.arrays import Floats, Ints
from formulations.jit import inner, kernel
from formulations.thermostat import deciding_edge, next_mode
from formulations.window.piecewise import carry, minimum, new_table
from formulations.window.problem import FAR, MARGIN, Fit, Window

BEAM = 128  # partial paths kept per load and step; the one inexact part, and reported when it binds


@inner
def _allowed(was_on: bool, on: bool, held: bool, low: float, high: float) -> tuple[float, float]:
    """The temperatures at which a thermostat goes from `was_on` to `on`   (eq. 2)."""
    if held:
        return (-FAR, FAR) if on == was_on else (FAR, -FAR)
    edge = deciding_edge(was_on, low, high)
    return (-FAR, edge - MARGIN) if on else (edge + MARGIN, FAR)


@inner
def _priced(window: Window, i: int, path: int, price: float, table: Floats, work: Floats, row: int) -> Any:
    """Minimise the m2 and m4 terms plus `price` × Σw. Fills work[row] with x; returns those terms and Σw."""
    decay, gain, drift, anchor, m2 = window.decay[i], window.gain[i], window.drift, window.anchor, window.m2
    steps = len(window.reading)
    was_on, hold = window.was_on[i], window.hold[i]
    for j in range(steps):
        on = (path >> j) & 1 == 1
        left, right = _allowed(was_on, on, hold > 0, window.low[i, j], window.high[i, j])
        if j == 0:
            left, right = max(left, window.start[i, 0]), min(right, window.start[i, 1])
        if left > right:
            return np.inf, 0.0
        shift = gain * was_on + drift[i, j - 1] if j else 0.0
        fall, rise = (price - m2, price + m2) if j else (0.0, 0.0)
        work[3, j], work[4, j] = carry(table, j, j + 1, decay, shift, fall, rise, anchor[i, j], left, right)
        hold = (hold if on == was_on else window.lockout[i, int(on)]) - 1
        was_on = on
    x = work[row, steps - 1] = minimum(table, steps)[0]
    cost, noise = anchor[i, steps - 1] * abs(x), window.past_noise[i]
    for j in range(steps - 1, 0, -1):
        calm = min(max(x, work[3, j]), work[4, j])
        noise += x - calm
        cost += m2 * abs(x - calm)
        x = work[row, j - 1] = (calm - gain * ((path >> (j - 1)) & 1) - drift[i, j - 1]) / decay
        cost += anchor[i, j - 1] * abs(x)
    return cost, noise


@inner
def _fitted(window: Window, i: int, path: int, table: Floats, work: Floats) -> float:
    """A path's least cost, with its temperatures left in work[0].

    m5 |Σw| / N is the most that price × Σw can be for a price within ±m5/N, so search that price.
    """
    limit = window.m5 / window.horizon
    best, other, new = np.int64(0), np.int64(1), np.int64(2)  # rows; a literal would be compiled for by value
    cost, noise = _priced(window, i, path, 0.0, table, work, best)
    if limit * abs(noise) < 1e-9:
        return cost
    other_cost, other_noise = _priced(window, i, path, limit if noise > 0 else -limit, table, work, other)
    share = 1.0
    while other_noise * noise < 0:
        price = (other_cost - cost) / (noise - other_noise)
        new_cost, new_noise = _priced(window, i, path, price, table, work, new)
        if new_cost + price * new_noise > cost + price * noise - 1e-7:
            share = noise / (noise - other_noise)  # both are optimal at this price, and this mix has Σw = 0
            break
        row = 0 if new_noise * noise > 0 else 1
        for j in range(work.shape[1]):
            work[row, j] = work[2, j]
        if row:
            other_cost, other_noise = new_cost, new_noise
        else:
            cost, noise = new_cost, new_noise
    for j in range(work.shape[1]):
        work[0, j] += share * (work[1, j] - work[0, j])
    return cost + share * (other_cost - cost) + limit * abs(noise + share * (other_noise - noise))


@kernel
def fit_paths(window: Window, loads: Ints, paths: Ints) -> tuple[Floats, Floats]:
    """The cost and the temperatures of each of `loads` on its path."""
    steps = len(window.reading)
    table, work = new_table(steps + 1, steps), np.empty((5, steps))
    cost, x = np.empty(len(loads)), np.empty((len(loads), steps))
    for k in range(len(loads)):
        cost[k] = _fitted(window, loads[k], paths[k], table, work)
        for j in range(steps):
            x[k, j] = work[0, j]
    return cost, x


@kernel
def list_paths(
    window: Window, guess: Ints, guess_cost: Floats, residual: Floats, ceiling: float
) -> tuple[Ints, Ints, Floats, bool]:
    """Each load's guess, and then every other path that could be part of a cheaper solution.

    A path is out if it alone costs `ceiling`, the guess's whole objective, or if it costs more over
    the guess than the meter's terms could ever repay. Returns loads, paths, lower bounds on their
    costs, and whether the beam cut any.
    """
    count, steps = window.low.shape
    low, high, drift, anchor, reading, m2 = (
        window.low,
        window.high,
        window.drift,
        window.anchor,
        window.reading,
        window.m2,
    )
    loads, paths = np.empty(count * (BEAM + 1), np.int64), np.empty(count * (BEAM + 1), np.int64)
    costs = np.empty(len(loads))
    # Two generations of partial paths take turns in the two halves of each array.
    size = 4 * BEAM
    table = new_table(size + 1, steps)
    bits, hold = np.zeros(size + 1, np.int64), np.zeros(size + 1, np.int64)
    cost, repaid, gained, rank = (
        np.zeros(size + 1),
        np.zeros(size + 1),
        np.zeros(size + 1),
        np.zeros(2 * BEAM),
    )
    parents = np.empty(2 * BEAM, np.int64)
    found, cut = 0, False
    for i in range(count):
        rated, decay = window.rated[i], window.decay[i]
        worth = (window.m3 + window.m6 / window.horizon) * rated  # the most that one step's mode can repay
        parents[0], hold[size], living = size, window.hold[i], 1
        for j in range(steps):
            base, born = 2 * BEAM * (j % 2), 0
            for k in range(living):
                parent = parents[k]
                was_on = (bits[parent] >> (j - 1)) & 1 == 1 if j else window.was_on[i]
                shift = window.gain[i] * was_on + drift[i, j - 1] if j else 0.0
                for mode in range(2):
                    left, right = _allowed(was_on, mode == 1, hold[parent] > 0, low[i, j], high[i, j])
                    if j == 0:
                        left, right = max(left, window.start[i, 0]), min(right, window.start[i, 1])
                    if left > right:
                        continue
                    child, slope = base + born, m2 if j else 0.0
                    carry(table, parent, child, decay, shift, -slope, slope, anchor[i, j], left, right)
                    change = 0 if np.isnan(reading[j]) else mode - ((guess[i] >> j) & 1)
                    cost[child] = minimum(table, child)[1]
                    repaid[child] = repaid[parent] + worth * abs(change)
                    if cost[child] >= min(ceiling, guess_cost[i] + repaid[child] + worth * (steps - 1 - j)):
                        continue
                    bits[child] = bits[parent] | (mode << j)
                    hold[child] = (hold[parent] if mode == was_on else window.lockout[i, mode]) - 1
                    gained[child] = gained[parent] + abs(residual[j]) - abs(residual[j] - change * rated)
                    rank[born] = cost[child] - window.m3 * max(gained[child], 0.0)
                    born += 1
            living, cut = min(born, BEAM), cut or born > BEAM
            for k in range(born):  # an insertion sort, needed only where the beam cuts
                place = k
                while born > BEAM and place and rank[parents[place - 1] - base] > rank[k]:
                    parents[place], place = parents[place - 1], place - 1
                parents[place] = base + k
        loads[found], paths[found], costs[found] = i, guess[i], guess_cost[i]
        found += 1
        for k in range(living):
            if bits[parents[k]] != guess[i]:
                loads[found], paths[found], costs[found] = i, bits[parents[k]], cost[parents[k]]
                found += 1
    return loads[:found], paths[:found], costs[:found], cut


@kernel
def obeys_thermostat(window: Window, fit: Fit) -> bool:
    """Check rounded modes against eq. 2 itself, since a big-M row leaks within a solver's tolerance."""
    for i in range(len(window.rated)):
        on, hold = window.was_on[i], window.hold[i]
        for j in range(len(window.reading)):
            new = next_mode(fit.x[i, j], on, hold > 0, window.low[i, j], window.high[i, j])
            if new != fit.on[i, j]:
                return False
            on, hold = new, (hold if new == on else window.lockout[i, int(new)]) - 1
    return True
