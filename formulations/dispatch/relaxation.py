"""The Lagrangian relaxation of a dispatch: with a price on power and on each limit, the zones fall apart."""

import math
from typing import NamedTuple

import numpy as np

from formulations.arrays import Floats, Ints
from formulations.dispatch.problem import Dispatch
from formulations.jit import inner, kernel

_HALVINGS = 22
_SPAN = 12.0  # prices are sought over this many powers of e
_POLISHES = 4
_BEST_MOVES = 10


class Relaxed(NamedTuple):
    """Any choice costs at least bound + Σ reduced_cost + (its error − error_kw)²."""

    choice: Ints
    bound: float
    reduced_cost: Floats
    error_kw: float


class _Arrays(NamedTuple):
    bounds: Ints
    zone: Ints
    power_kw: Floats
    cost: Floats
    setpoint_kw: float
    limit_kw: Floats
    overload_price: float


class _Sparse(NamedTuple):
    start: Ints
    other: Ints  # the option of each entry if rows are limits, and otherwise the limit
    kw: Floats


def relax(problem: Dispatch, polish: bool = True) -> Relaxed:
    """The bound, and a good choice: that of the best prices, improved one zone at a time if `polish`."""
    arrays = _Arrays(
        *(problem.bounds, problem.zone, problem.power_kw, problem.cost, float(problem.setpoint_kw)),
        *(problem.limit_kw, float(problem.overload_price)),
    )
    by_limit, by_option = (
        _Sparse(each.indptr.astype(np.int64), each.indices.astype(np.int64), each.data.astype(float))
        for each in (problem.loading_kw.tocsc().sorted_indices(), problem.loading_kw.tocsr())
    )
    nested = int(np.diff(by_option.start).max() > 1)
    dearest = 2 * max(abs(kw - problem.setpoint_kw) for kw in problem.reach_kw)
    choice, bound, priced, price = _best_prices(arrays, by_limit, dearest, 1 + nested)
    reduced_cost = priced - priced[choice][problem.zone]
    if polish:
        _polish(arrays, by_option, choice, problem.excess_kw(choice))
    return Relaxed(choice, bound, reduced_cost, price / 2)


@inner
def _between(place: float, dearest: float) -> float:
    """From −dearest to dearest as `place` goes from −1 to 1, in steps that are finer for a small price."""
    return dearest * math.sinh(_SPAN * place) / math.sinh(_SPAN)


@inner
def _cheapest(bounds: Ints, zone: int, priced: Floats, price: float, kw: Floats) -> int:
    best = bounds[zone]
    least = np.inf
    for option in range(bounds[zone], bounds[zone + 1]):
        cost = priced[option] + price * kw[option]
        if cost < least:
            best = option
            least = cost
    return best


@inner
def _demand(bounds: Ints, zones: Ints, priced: Floats, price: float, kw: Floats) -> float:
    total = 0.0
    for zone in zones:
        total += kw[_cheapest(bounds, zone, priced, price, kw)]
    return total


@inner
def _toll(problem: _Arrays, by_limit: _Sparse, limit: int, priced: Floats, old: float, kw: Floats) -> float:
    """The least price on a limit at which its zones keep it. It replaces `old` in `priced`."""
    begin, end = by_limit.start[limit], by_limit.start[limit + 1]
    zones = np.empty(end - begin, dtype=np.int64)
    count = 0
    for entry in range(begin, end):
        option = by_limit.other[entry]
        kw[option] = by_limit.kw[entry]
        if count == 0 or zones[count - 1] != problem.zone[option]:
            zones[count] = problem.zone[option]
            count = count + 1
    low, high = 0.0, 0.0
    if _demand(problem.bounds, zones[:count], priced, -old, kw) > problem.limit_kw[limit]:
        high = 1.0
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            price = _between(middle, problem.overload_price) - old
            if _demand(problem.bounds, zones[:count], priced, price, kw) > problem.limit_kw[limit]:
                low = middle
            else:
                high = middle
    toll = _between(high, problem.overload_price)
    for entry in range(begin, end):
        priced[by_limit.other[entry]] += (toll - old) * by_limit.kw[entry]
        kw[by_limit.other[entry]] = 0.0
    return toll


@kernel
def _best_prices(
    problem: _Arrays, by_limit: _Sparse, dearest: float, rounds: int
) -> tuple[Ints, float, Floats, float]:
    """Bisect on the price λ of power, using error² ≥ λ error − λ²/4. Any prices give a true bound."""
    options = len(problem.cost)
    zones = len(problem.bounds) - 1
    limits = len(problem.limit_kw)
    priced = np.empty(options)
    scratch = np.zeros(options)
    choice = np.empty(zones, dtype=np.int64)
    best = (choice.copy(), -np.inf, priced.copy(), 0.0)
    low = -1.0
    high = 1.0
    for _ in range(_HALVINGS):
        price = _between((low + high) / 2, dearest)
        tolls = np.zeros(limits)
        for option in range(options):
            priced[option] = problem.cost[option] + price * problem.power_kw[option]
        for _ in range(rounds):
            for limit in range(limits):
                tolls[limit] = _toll(problem, by_limit, limit, priced, tolls[limit], scratch)
        bound = -price * problem.setpoint_kw - price**2 / 4
        error_kw = -problem.setpoint_kw
        for limit in range(limits):
            bound -= tolls[limit] * problem.limit_kw[limit]
        for zone in range(zones):
            choice[zone] = _cheapest(problem.bounds, zone, priced, 0.0, scratch)
            bound += priced[choice[zone]]
            error_kw += problem.power_kw[choice[zone]]
        if bound > best[1]:
            spare = best  # its arrays are filled next, so that none is allocated
            best = (choice, bound, priced, price)
            choice = spare[0]
            priced = spare[2]
        if error_kw > price / 2:
            low = (low + high) / 2
        else:
            high = (low + high) / 2
    return best


@inner
def _shift(by_option: _Sparse, option: int, sign: float, excess_kw: Floats) -> None:
    for entry in range(by_option.start[option], by_option.start[option + 1]):
        excess_kw[by_option.other[entry]] += sign * by_option.kw[entry]


@inner
def _best_move(
    problem: _Arrays, by_option: _Sparse, zone: int, now: int, error_kw: float, excess_kw: Floats
) -> tuple[int, float]:
    """A zone's best option by the true objective, and what it would gain."""
    best = now
    least = np.inf
    before = 0.0
    error_kw -= problem.power_kw[now]
    _shift(by_option, now, -1.0, excess_kw)
    for option in range(problem.bounds[zone], problem.bounds[zone + 1]):
        cost = problem.cost[option] + (error_kw + problem.power_kw[option]) ** 2
        for entry in range(by_option.start[option], by_option.start[option + 1]):
            rest_kw = excess_kw[by_option.other[entry]]
            cost += problem.overload_price * (max(rest_kw + by_option.kw[entry], 0) - max(rest_kw, 0))
        if option == now:
            before = cost
        if cost < least:
            best = option
            least = cost
    _shift(by_option, now, 1.0, excess_kw)
    return best, before - least


@inner
def _take(
    problem: _Arrays, by_option: _Sparse, option: int, choice: Ints, error_kw: float, excess_kw: Floats
) -> float:
    """Put an option in its zone's place, and return the new error."""
    before = choice[problem.zone[option]]
    choice[problem.zone[option]] = option
    _shift(by_option, before, -1.0, excess_kw)
    _shift(by_option, option, 1.0, excess_kw)
    return error_kw - problem.power_kw[before] + problem.power_kw[option]


@kernel
def _polish(problem: _Arrays, by_option: _Sparse, choice: Ints, excess_kw: Floats) -> None:
    """Make the best moves of all, and then give each zone in turn its best option, in place.

    Taking turns alone would leave the first zone to mend every error, and wear it out.
    """
    error_kw = -problem.setpoint_kw
    for option in choice:
        error_kw += problem.power_kw[option]
    for _ in range(_BEST_MOVES):
        best = choice[0]
        most = 0.0
        for zone in range(len(choice)):
            option, gain = _best_move(problem, by_option, zone, choice[zone], error_kw, excess_kw)
            if gain > most:
                best = option
                most = gain
        if not most:
            return
        error_kw = _take(problem, by_option, best, choice, error_kw, excess_kw)
    for _ in range(_POLISHES):
        changed = False
        for zone in range(len(choice)):
            option = _best_move(problem, by_option, zone, choice[zone], error_kw, excess_kw)[0]
            changed |= option != choice[zone]
            error_kw = _take(problem, by_option, option, choice, error_kw, excess_kw)
        if not changed:
            break
