"""Exact screening: rule out the paths that cannot be part of anything cheaper than a known solution.

The meter's terms are at least Σ price[j] v[j] for any prices within their slopes. At fixed prices the
loads separate, which gives a lower bound for every path at once (a Lagrangian bound).
"""

from typing import NamedTuple

import numpy as np

from formulations.arrays import Floats, Ints
from formulations.jit import inner, kernel

_TIE = 1e-6
_ROOT_ROUNDS = np.int64(40)  # typed, so that `_ascend` is compiled once and not for each value
_PROBE_ROUNDS = np.int64(12)
_PROBED = 400  # probing is quadratic, so above this many paths it is left to the solver


class Choice(NamedTuple):
    """Pick one path per load, to minimise Σ cost + m3 Σ|v| + m6 |past_error + Σv|.

    The meter's errors are v = residual − Σ change.
    """

    load: Ints  # ascending
    cost: Floats
    change: Floats  # (paths, steps): power, less the guess's
    residual: Floats
    past_error: float
    m3: float
    m6: float  # already divided by N


@inner
def _meter_cost(v: Floats, past_error: float, m3: float, m6: float) -> float:
    size, total = 0.0, past_error
    for error in v:
        size += abs(error)
        total += error
    return m3 * size + m6 * abs(total)


@inner
def _improve(choice: Choice, open_: Ints, picked: Ints) -> float:
    """Change one load's path at a time while that pays. Updates `picked`, and returns its objective."""
    load, cost, change, residual, past_error, m3, m6 = choice
    v, trial, own = residual.copy(), residual.copy(), 0.0
    for path in picked:
        own += cost[path]
        for j in range(len(v)):
            v[j] -= change[path, j]
    value = own + _meter_cost(v, past_error, m3, m6)
    while True:
        best = -1
        for path in open_:
            old = picked[load[path]]
            for j in range(len(v)):
                trial[j] = v[j] + change[old, j] - change[path, j]
            tried = own + cost[path] - cost[old] + _meter_cost(trial, past_error, m3, m6)
            if tried < value - _TIE:
                best, value = path, tried
        if best < 0:
            return value
        old, picked[load[best]] = picked[load[best]], best
        own += cost[best] - cost[old]
        for j in range(len(v)):
            v[j] += change[old, j] - change[best, j]


@inner
def _ascend(
    choice: Choice, open_: Ints, prices: Floats, bound: Floats, target: float, rounds: np.int64, picked: Ints
) -> float:
    """Raise the bound on solutions made of `open_` paths towards `target`, by subgradient steps on `prices`.

    Raises each open path's `bound`, leaves the last prices' favourites in `picked`, and returns the best.
    """
    load, cost, change, residual, past_error, m3, m6 = choice
    steps = len(residual)
    slope, price, reduced = np.zeros(steps + 1), np.empty(steps), np.empty(len(open_))
    least, best = np.empty(len(picked)), -np.inf
    for _ in range(rounds):
        value = prices[steps] * past_error
        for j in range(steps):
            price[j] = prices[j] + prices[steps]
            value += price[j] * residual[j]
        least[:] = np.inf
        for k, path in enumerate(open_):
            net = cost[path]
            for j in range(steps):
                net -= price[j] * change[path, j]
            reduced[k] = net
            if net < least[load[path]]:
                least[load[path]], picked[load[path]] = net, path
        for net in least:
            value += net
        best = max(best, value)
        for k, path in enumerate(open_):
            bound[path] = max(bound[path], value + reduced[k] - least[load[path]])
        if value >= target - _TIE:
            break
        length, v_sum = 0.0, past_error
        for j in range(steps + 1):
            v, limit = (residual[j], m3) if j < steps else (v_sum, m6)
            if j < steps:
                for path in picked:
                    v -= change[path, j]
                v_sum += v
            slope[j] = 0.0 if (prices[j] if v > 0 else -prices[j]) >= limit else v
            length += slope[j] ** 2
        if length < 1e-18:
            break
        for j in range(steps + 1):
            limit = m3 if j < steps else m6
            prices[j] = min(max(prices[j] + 1.5 * (target - value) / length * slope[j], -limit), limit)
    return best


@inner
def _still_open(load: Ints, open_: Ints, bound: Floats, picked: Ints, value: float, forced: int) -> Ints:
    """The paths not yet ruled out; with `forced`, as its load's only one."""
    kept, count = np.empty(len(open_), np.int64), 0
    for path in open_:
        rival = forced >= 0 and load[path] == load[forced] and path != forced
        if not rival and (bound[path] < value - _TIE or picked[load[path]] == path):
            kept[count] = path
            count += 1
    return kept[:count]


@kernel
def screen(choice: Choice, open_: Ints, picked: Ints, bound: Floats) -> tuple[Ints, float]:
    """Improve `picked` and raise `bound`.

    Returns the paths still open, `picked` among them, and its objective.
    """
    load, none = choice.load, np.int64(-1)
    value = _improve(choice, open_, picked)
    prices, favourite, scratch = np.zeros(len(choice.residual) + 1), picked.copy(), bound.copy()
    while len(open_) > len(picked):
        before = len(open_)
        _ascend(choice, open_, prices, bound, value, _ROOT_ROUNDS, favourite)
        value = _keep_better(choice, open_, picked, value, favourite)
        open_ = _still_open(load, open_, bound, picked, value, none)
        if len(open_) < 0.7 * before:
            continue
        if len(open_) > _PROBED + len(picked):
            break
        for path in open_:  # with a path forced, prices of its own give it a stronger bound
            if picked[load[path]] != path and bound[path] < value - _TIE:
                rest = _still_open(load, open_, bound, picked, value, path)
                found = _ascend(choice, rest, prices.copy(), scratch, value, _PROBE_ROUNDS, favourite)
                bound[path] = max(bound[path], found)
                if found < value - _TIE:
                    value = _keep_better(choice, rest, picked, value, favourite)
        open_ = _still_open(load, open_, bound, picked, value, none)
        if len(open_) == before:
            break
    return open_, value


@inner
def _keep_better(choice: Choice, open_: Ints, picked: Ints, value: float, other: Ints) -> float:
    found = _improve(choice, open_, other)
    if found >= value - _TIE:
        return value
    for i in range(len(picked)):
        picked[i] = other[i]
    return found


@kernel
def undominated(load: Ints, paths: Ints, cost: Floats, worth: Floats) -> Ints:
    """Drop a path that costs more than a sibling by all that their differences could repay. Guesses stay."""
    kept, count, first = np.empty(len(load), np.int64), 0, 0
    for path in range(len(load)):
        if path == 0 or load[path] != load[path - 1]:
            first = path
        beaten, other = False, first
        while path != first and not beaten and other < len(load) and load[other] == load[path]:
            spare, apart = cost[path] - cost[other] - _TIE, paths[path] ^ paths[other]
            while apart and spare > 0:
                spare, apart = spare - worth[load[path]], apart & (apart - 1)
            beaten, other = spare > 0, other + 1
        if not beaten:
            kept[count] = path
            count += 1
    return kept[:count]
