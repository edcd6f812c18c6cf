"""The compiled loop that weighs each load's particles, and adds them up to the fleet's response."""

from typing import Any, NamedTuple

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.estimators.compiled.bits import ALL_BITS, MEMORY, PARTICLES, WORDS
from aggregator.estimators.compiled.particles import Particles, soc_line
from formulations.jit import inlined, scratch, threaded
from formulations.thermostat import next_mode

_MOST_STEPS = MEMORY + 3  # scores are added four steps at once
_MOST_WORDS = _MOST_STEPS * WORDS
_HALVES = 2 * WORDS
_BITS = np.uint32(1) << np.arange(32, dtype=np.uint32)
_ZERO: Any = np.float32(0)
_ONE: Any = np.float32(1)


class Evidence(NamedTuple):
    """A particle's score is its load's power, times the sum of `per_kw` over the steps in which it ran."""

    per_kw: Floats  # (rows, MEMORY)
    row: Ints  # of each load
    linear: bool  # whether a weight is 1 + the score less its mean, or else the score's exponential


class Loads(NamedTuple):
    setpoint_c: Floats
    span_c: Floats
    power_kw: Floats
    hears: Floats  # the chance that it acts on a broadcast
    can_start: Bools


class Sums(NamedTuple):
    """By part. Cells are the bins of SOC of loads that are off, and then of those that are on.

    Both run in the order in which a band reaches them.
    """

    part: Ints  # of each load that is weighed
    idle: Floats  # (parts, 2): the power with the thermostats left alone, and its variance
    cells: Floats  # (parts, cells, 3): the power that would switch, its variance, and the switches
    one_load: Floats  # room for one load's weight in each cell and in one more, all 0


@inlined()
def _if_set(bits: Any, place: int, amount: float) -> float:
    return amount if np.uint32(bits & _BITS[place]) else _ZERO


@inlined()
def _score(modes: Any, evidence: Floats, score: Floats) -> None:
    """Each particle's sum of `evidence` over its steps on. A step on which all agree would cancel."""
    bits = scratch(_MOST_WORDS, np.uint64)
    amount = scratch(_MOST_STEPS, np.float32)
    mixed = 0  # the steps so far on which the particles differ
    for slot in range(MEMORY):
        some = np.uint64(0)
        every = ALL_BITS
        for word in range(WORDS):
            bits[np.uint64(WORDS * mixed + word)] = now = modes[slot, word]
            some |= now
            every &= now
        amount[np.uint64(mixed)] = evidence[slot]
        mixed += (some != 0) & (every != ALL_BITS)
    amount[mixed] = amount[mixed + 1] = amount[mixed + 2] = 0.0
    for p in range(PARTICLES):
        score[p] = 0.0
    halves = bits.view(np.uint32)
    for k in range(0, mixed, 4):  # four at once, to read and write the scores less often
        a = amount[k]
        b = amount[k + 1]
        c = amount[k + 2]
        d = amount[k + 3]
        for half in range(_HALVES):
            own = halves[_HALVES * k + half :]
            part = score[32 * half :]
            on_a = own[0]
            on_b = own[_HALVES]
            on_c = own[2 * _HALVES]
            on_d = own[3 * _HALVES]
            for p in range(32):
                first_two = _if_set(on_a, p, a) + _if_set(on_b, p, b)
                last_two = _if_set(on_c, p, c) + _if_set(on_d, p, d)
                part[p] += first_two + last_two


@inlined(fastmath=True)
def _to_weights(score: Floats, power_kw: float, linear: bool) -> None:
    """Turn scores into weights that add up to 1."""
    total = _ZERO
    if linear:
        for p in range(PARTICLES):
            total += score[p]
        base = (1 - power_kw * total / PARTICLES) / PARTICLES
        scale = power_kw / PARTICLES
    else:
        best = score[0]
        for p in range(PARTICLES):
            best = max(best, score[p])
        for p in range(PARTICLES):
            score[p] = np.exp(np.float32(power_kw) * (score[p] - best))
            total += score[p]
        base = 0.0
        scale = 1 / total
    for p in range(PARTICLES):
        score[p] = np.float32(base) + np.float32(scale) * score[p]


@inlined(fastmath=True)
def _means(weight: Floats, offset_c: Floats, soc: Floats, relay: Any) -> tuple[Any, Any, Any]:
    """The mean offset, the chance of being on, and the chance of running next if left alone."""
    mean_c = chance_on = chance_idle_on = _ZERO
    for p in range(PARTICLES):
        on = (relay[p] & 1) != 0
        mean_c += weight[p] * offset_c[p]
        chance_on += weight[p] if on else _ZERO
        chance_idle_on += weight[p] if next_mode(soc[p], on, relay[p] > 1, _ZERO, _ONE) else _ZERO
    return mean_c, chance_on, chance_idle_on


@inlined(fastmath=True)
def _find_cells(soc: Floats, relay: Any, bins: Any, cell: Ints) -> None:
    """A particle that no broadcast can move gets the cell after the last."""
    spare = np.int32(2 * bins)
    for p in range(PARTICLES):
        place = min(np.int32(min(max(soc[p], _ZERO), _ONE) * np.float32(bins)), np.int32(bins - 1))
        free = (soc[p] > 0) & (soc[p] < 1) & (relay[p] < 2)
        cell[p] = (np.int32(spare - 1 - place) if relay[p] else place) if free else spare


@inlined(fastmath=True)
def _used_cells(cell: Ints, bins: Any) -> tuple[Any, Any, Any, Any]:
    """The first and the last cell of the particles that are off, and of those that are on."""
    spare = np.int32(2 * bins)
    none = np.int32(-1)
    first_off = first_on = spare
    last_off = last_on = none
    for p in range(PARTICLES):
        at = cell[p]
        first_off = min(first_off, at)
        last_off = max(last_off, at if at < bins else none)
        first_on = min(first_on, at if at >= bins else spare)
        last_on = max(last_on, at if at < spare else none)
    return first_off, last_off, first_on, last_on


@inlined(fastmath=True)
def _add_cells(
    weights: Floats, first: int, last: int, chance: float, power_kw: float, hears: float, table: Floats
) -> None:
    """Move one load's weights to the table. `chance` is that of the mode which the broadcast asks for."""
    for cell in range(np.uint32(first), np.uint32(last + 1)):
        moved = weights[cell] * hears
        weights[cell] = 0.0
        table[cell, 0] += power_kw * moved
        table[cell, 1] += power_kw * power_kw * moved * (1 - 2 * chance - moved)
        table[cell, 2] += moved
        chance += moved


@threaded(fastmath=True)
def weigh(
    particles: Particles, which: Ints, evidence: Evidence, loads: Loads, means: Floats, sums: Sums
) -> None:
    """Add these loads to `sums`, and put each one's temperature and chance of being on in `means`."""
    weight = scratch(PARTICLES, np.float32)
    soc = scratch(PARTICLES, np.float32)
    cell = scratch(PARTICLES, np.int32)
    bins = np.int32(len(sums.one_load) // 2)
    for j in range(len(which)):
        i = which[j]
        power_kw = loads.power_kw[i]
        offset_c = particles.offset_c[i]
        relay = particles.relay[i]
        _score(particles.modes[i], evidence.per_kw[evidence.row[i]], weight)
        _to_weights(weight, power_kw, evidence.linear)
        slope, intercept = soc_line(particles.origin_c[i], loads.setpoint_c[i], loads.span_c[i])
        for p in range(PARTICLES):
            soc[p] = slope * offset_c[p] + intercept
        mean_c, chance_on, idle_on = _means(weight, offset_c, soc, relay)
        means[0, i] = particles.origin_c[i] + mean_c
        means[1, i] = min(max(chance_on, 0.0), 1.0)

        part = sums.part[j]
        sums.idle[part, 0] += power_kw * idle_on
        sums.idle[part, 1] += power_kw**2 * idle_on * (1 - idle_on)
        _find_cells(soc, relay, bins, cell)
        first_off, last_off, first_on, last_on = _used_cells(cell, bins)
        for p in range(PARTICLES):
            sums.one_load[np.uint32(cell[p])] += weight[p]
        table = sums.cells[part]
        starts = loads.hears[i] * loads.can_start[i]
        _add_cells(sums.one_load, first_off, last_off, idle_on, power_kw, starts, table)
        _add_cells(sums.one_load, first_on, last_on, 1 - idle_on, power_kw, loads.hears[i], table)
