"""Compiled loops for the covariance of each substation's power over time, and the regression on its readings.

One such matrix is too small for vector instructions, so they are kept and factored side by side. A covariance
has the shape (tiles, pairs, LANES): the lower triangle by rows, for each tile of LANES substations.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from aggregator.core.arrays import Floats, Ints
from aggregator.estimators.compiled.bits import MEMORY, PARTICLES, WORDS, count
from formulations.jit import inlined, scratch, threaded

LANES = 64
PAIRS = MEMORY * (MEMORY + 1) // 2


class Meters(NamedTuple):
    """By substation. The noise's covariance is `correlated` × `echo[lag]`, plus `white` on the diagonal."""

    covariance: Floats  # of power, between the slots of the ring
    surprise_kw: Floats  # (substations, slots): each reading less the prior mean; NaN is missing
    correlated: Floats
    white: Floats
    most_kw: Floats  # an innovation up to this is never taken for an outlier
    echo: Floats


class Forecast(NamedTuple):
    """By substation, all that the readings so far say of the next.

    That one's innovation is (its surprise − `surprise_kw`) × `scale`. With it, the regression's
    α = (K + R)⁻¹ (readings − means) is `alpha` + innovation × `gain`, by slot.
    """

    surprise_kw: Floats
    scale: Floats
    variance: Floats  # of the power itself
    alpha: Floats
    gain: Floats


@register_jitable
def capped(error_kw: Any, scale: Any, most_kw: Any) -> Any:
    """An innovation in standard deviations: at most four, or else `most_kw`."""
    cap = np.maximum(4.0, most_kw * scale)
    return np.minimum(np.maximum(error_kw * scale, -cap), cap)


@inlined()
def _pair(a: int, b: int) -> int:
    return max(a, b) * (max(a, b) + 1) // 2 + min(a, b)


@threaded()
def moments(
    modes: Any,
    rated_kw: Floats,
    order: Ints,
    bounds: Ints,
    begin: int,
    end: int,
    slots: Ints,
    mean_kw: Floats,
    covariance: Floats,
) -> None:
    """Substations' prior mean power at `slots`, and its covariance with power at every other slot.

    Substation k's loads are `order[bounds[k] : bounds[k + 1]]`. Until they are weighed by a reading they are
    independent, so their covariances add.
    """
    row = scratch(MEMORY, np.float64)
    for k in range(begin, end):
        tile = covariance[k // LANES]
        lane = k % LANES
        for slot in slots:
            total_kw = 0.0
            row[:] = 0.0
            for i in order[bounds[k] : bounds[k + 1]]:
                now = 0
                own = modes[i]
                share_kw = rated_kw[i] / PARTICLES
                for word in range(WORDS):
                    now += count(own[slot, word])
                total_kw += share_kw * now
                if 0 < now < PARTICLES:
                    for other in range(MEMORY):
                        then = 0
                        both = 0
                        for word in range(WORDS):
                            then += count(own[other, word])
                            both += count(own[other, word] & own[slot, word])
                        row[other] += share_kw**2 * np.int32(PARTICLES * both - now * then)
            mean_kw[k, slot] = total_kw
            for other in range(slot + 1 if len(slots) == MEMORY else MEMORY):  # each pair only once
                tile[_pair(slot, other), lane] = row[other]


@inlined(fastmath={"contract"})
def _less_products(entry: Floats, one: Floats, other: Floats, terms: int, lanes: int) -> None:
    """entry −= Σ one[c] × other[c], over the first `terms`. Four at once write `entry` less often."""
    for c in range(0, terms - 3, 4):
        a = one[c:]
        b = other[c:]
        for k in range(lanes):
            entry[k] -= (a[0, k] * b[0, k] + a[1, k] * b[1, k]) + (a[2, k] * b[2, k] + a[3, k] * b[3, k])
    for c in range(terms - terms % 4, terms):
        for k in range(lanes):
            entry[k] -= one[c, k] * other[c, k]


@inlined(fastmath={"contract"})
def _factor(meters: Meters, first: int, lanes: int, slots: Ints, lower: Floats) -> None:
    """Cholesky's factor of K + R. Its diagonal is kept inverted, and is 0 for a missing reading."""
    entry = scratch(LANES, np.float64)
    tile = meters.covariance[first // LANES]
    correlated = meters.correlated[first:]
    white = meters.white[first:]
    for a in range(len(slots)):
        row = lower[a]
        for b in range(a + 1):
            prior = tile[_pair(slots[a], slots[b])]
            echo = meters.echo[a - b]
            for k in range(lanes):
                entry[k] = prior[k] + correlated[k] * echo
            _less_products(entry, row, lower[b], b, lanes)
            for k in range(lanes if b < a else 0):
                row[b, k] = entry[k] * lower[b, b, k]
        for k in range(lanes):
            read = a == len(slots) - 1 or not np.isnan(meters.surprise_kw[first + k, slots[a]])
            row[a, k] = read / np.sqrt(max(entry[k], 0.0) + white[k])


@inlined(fastmath={"contract"})
def _solve_back(lower: Floats, z: Floats, lanes: int, slots: Ints, found: Floats) -> None:
    entry = scratch(LANES, np.float64)
    for a in range(len(slots) - 1, -1, -1):
        for k in range(lanes):
            found[k, slots[a]] = entry[k] = z[a, k] * lower[a, a, k]
        for b in range(a):
            for k in range(lanes):
                z[b, k] -= lower[a, b, k] * entry[k]


@threaded(fastmath={"contract"})
def regress(meters: Meters, begin: int, end: int, slots: Ints, lower: Floats, found: Forecast) -> None:
    """Regress on the readings at `slots`, oldest first, but for the last, which is yet to come.

    Innovations are capped, against outliers. `lower` is room of shape (slots + 2, slots, LANES).
    """
    last = len(slots) - 1
    entry = scratch(LANES, np.float64)
    z = lower[last + 1]
    power = lower[last + 2]
    for first in range(begin, end, LANES):
        lanes = min(LANES, end - first)
        tile = meters.covariance[first // LANES]
        _factor(meters, first, lanes, slots, lower)
        for a in range(last):
            for k in range(lanes):
                surprise_kw = meters.surprise_kw[first + k, slots[a]]
                entry[k] = 0.0 if np.isnan(surprise_kw) else surprise_kw
            _less_products(entry, lower[a], z, a, lanes)
            for k in range(lanes):
                z[a, k] = capped(entry[k], lower[a, a, k], meters.most_kw[first + k])
                entry[k] = tile[_pair(slots[last], slots[a]), k]
            _less_products(entry, lower[a], power, a, lanes)
            for k in range(lanes):
                power[a, k] = entry[k] * lower[a, a, k]
        for k in range(lanes):
            surprise_kw = 0.0
            variance = float(tile[_pair(slots[last], slots[last]), k])
            for a in range(last):
                surprise_kw = surprise_kw + lower[last, a, k] * z[a, k]
                variance = variance - power[a, k] ** 2
                power[a, k] = 0.0
            found.surprise_kw[first + k] = surprise_kw
            found.variance[first + k] = max(variance, 0.0)
            found.scale[first + k] = lower[last, last, k]
            z[last, k] = 0.0
            power[last, k] = 1.0
        _solve_back(lower, z, lanes, slots, found.alpha[first:])
        _solve_back(lower, power, lanes, slots, found.gain[first:])
