"""Compiled loops that move particles, and weigh them by their substation's readings."""

from typing import Any, NamedTuple

import numpy as np

from aggregator.core.arrays import Floats, Ints
from formulations.jit import compiled

WORDS = 2
PARTICLES = 64 * WORDS  # per load; their modes at one step are the bits of WORDS integers
DRAWS = 1 << 16
_ONE = np.uint64(1)


class Particles(NamedTuple):
    """The particles, of shape (loads, PARTICLES), and their recent modes."""

    soc: Floats
    on: Any
    wait: Any  # steps for which lockout still holds the mode
    modes: Any  # (loads, memory, WORDS), a ring by step


@compiled(inline="always")
def _count(bits: Any) -> Any:
    """The number of bits set. LLVM recognises this pattern, and emits one instruction."""
    bits = bits - ((bits >> _ONE) & np.uint64(0x5555555555555555))
    bits = (bits & np.uint64(0x3333333333333333)) + ((bits >> np.uint64(2)) & np.uint64(0x3333333333333333))
    bits = (bits + (bits >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.int64((bits * np.uint64(0x0101010101010101)) >> np.uint64(56))


@compiled(inline="always")
def _scrambled(key: Any, step: int) -> Any:
    """A hash (SplitMix64's), so that a load's draws depend on no other load, and on no worker."""
    bits = key + np.uint64(step) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@compiled(fastmath=True)
def move(
    cloud: Particles,
    loads: Ints,
    physics: Floats,
    lockout: Ints,
    bands: Floats,
    zone: Ints,
    keys: Any,
    draws: Floats,
    step: int,
) -> None:
    """Apply a broadcast and advance one step.

    A row of `physics` is a load's decay, gain, drift, noise and chance of missing the broadcast, in SOC.
    `draws` is a long row of normal numbers and one of uniform ones, from which each load reads a stretch.
    """
    zero, one = np.float32(0), np.float32(1)
    slot = step % cloud.modes.shape[1]
    for i in loads:
        decay, gain, drift, noise, miss = (
            physics[i, 0],
            physics[i, 1],
            physics[i, 2],
            physics[i, 3],
            physics[i, 4],
        )
        band = bands[zone[i] if len(bands) > 1 else 0]
        low, high = np.float32(band[0]), np.float32(band[1])
        least_off, least_on = np.int16(lockout[0, i]), np.int16(lockout[1, i])
        bits = _scrambled(keys[i], step)
        normal = draws[0, np.int64(bits % np.uint64(DRAWS)) :]
        uniform = draws[1, np.int64((bits >> np.uint64(32)) % np.uint64(DRAWS)) :]
        soc, on, wait = cloud.soc[i], cloud.on[i], cloud.wait[i]
        for p in range(PARTICLES):
            x, was_on, heard = soc[p], on[p] != 0, uniform[p] >= miss
            told = (x < high) & (was_on | (x <= low))
            free = (x <= zero) | ((x < one) & ((heard & told) | (~heard & was_on)))
            now = ((wait[p] > 0) & was_on) | ((wait[p] <= 0) & free)
            least = least_on if now else least_off
            wait[p] = max((wait[p] if now == was_on else least) - 1, 0)
            on[p] = now
            soc[p] = decay * x + (gain if now else zero) + drift + noise * normal[p]
        for word in range(WORDS):
            packed = np.uint64(0)
            for p in range(64):
                packed |= np.uint64(on[64 * word + p]) << np.uint64(p)
            cloud.modes[i, slot, word] = packed


@compiled()
def moments(
    modes: Any, rated_kw: Floats, meter: Ints, slot: int, mean_kw: Floats, covariance: Floats
) -> None:
    """Each substation's prior mean power at one step, and its covariance with power at every other.

    Until they are weighed by a reading the loads are independent, so their covariances add.
    """
    memory = modes.shape[1]
    rows = np.zeros((len(mean_kw), memory))
    mean_kw[:, slot] = 0.0
    for i in range(len(meter)):
        now = 0
        for word in range(WORDS):
            now += _count(modes[i, slot, word])
        share_kw, k = rated_kw[i] / PARTICLES, meter[i]
        mean_kw[k, slot] += share_kw * now
        if 0 < now < PARTICLES:
            for other in range(memory):
                then, both = 0, 0
                for word in range(WORDS):
                    then += _count(modes[i, other, word])
                    both += _count(modes[i, other, word] & modes[i, slot, word])
                rows[k, other] += share_kw**2 * (PARTICLES * both - now * then)
    for k in range(len(mean_kw)):
        for other in range(memory):
            covariance[k, slot, other] = covariance[k, other, slot] = rows[k, other]


@compiled(fastmath=True)
def regress(
    covariance: Floats,
    surprise_kw: Floats,
    slots: Ints,
    noise: Floats,
    echo: Floats,
    most_kw: Floats,
    factor: Floats,
) -> Floats:
    """α = (K + R)⁻¹ (reading − mean) for each substation, over `slots`, oldest first.

    R is noise[:, 0] × echo[lag] plus noise[:, 1] on the diagonal. `factor` receives the Cholesky factor,
    with a zero on the diagonal for a missing reading. Innovations are capped, against outliers.
    """
    size = len(slots)
    alpha, scale = np.zeros((len(covariance), size)), np.zeros(size)
    for k in range(len(covariance)):
        lower, z = factor[k], alpha[k]
        for a in range(size):
            row = lower[a]
            if surprise_kw[k, slots[a]] > 1e29:  # missing; fast maths cannot test for NaN
                row[: a + 1] = 0.0
                scale[a] = 0.0
                continue
            variance = covariance[k, slots[a], slots[a]] + noise[k, 0] + noise[k, 1]
            innovation = surprise_kw[k, slots[a]]
            for b in range(a):
                rest = covariance[k, slots[a], slots[b]] + noise[k, 0] * echo[a - b]
                other = lower[b]
                for c in range(b):
                    rest -= row[c] * other[c]
                row[b] = rest * scale[b]
                variance -= row[b] ** 2
                innovation -= row[b] * z[b]
            row[a] = np.sqrt(max(variance, noise[k, 1]))
            scale[a] = 1 / row[a]
            cap = max(4 * row[a], most_kw[k])
            z[a] = min(max(innovation, -cap), cap) * scale[a]
        for a in range(size - 1, -1, -1):
            z[a] *= scale[a]
            for b in range(a):
                z[b] -= lower[a, b] * z[a]
    return alpha


@compiled(fastmath=True)
def unexplained(covariance: Floats, factor: Floats, slots: Ints, slot: int) -> Floats:
    """The variance of each substation's power at `slot`, given its readings at `slots`."""
    variance, z = np.empty(len(covariance)), np.zeros(len(slots))
    for k in range(len(covariance)):
        variance[k] = covariance[k, slot, slot]
        for a in range(len(slots)):
            rest, row = covariance[k, slot, slots[a]], factor[k, a]
            for b in range(a):
                rest -= row[b] * z[b]
            z[a] = rest / row[a] if row[a] > 0 else 0.0
            variance[k] -= z[a] ** 2
    return variance


@compiled(fastmath=True)
def weigh(
    cloud: Particles,
    alpha: Floats,
    source: Ints,
    linear: bool,
    slots: Ints,
    rated_kw: Floats,
    heard: Floats,
    part: Ints,
    bins: int,
) -> tuple[Floats, ...]:
    """Weigh each particle by exp(rated × Σ α × its mode), with the row of α that is its load's `source`.

    With `linear`, the weight is 1 + rated × Σ α (its mode − the mean mode): the best linear use of readings.
    Returns each load's mean SOC and chance of being on, and the fields of a `Response` by part.
    """
    count, size = len(source), len(slots)
    mean_soc, chance = np.empty(count), np.empty(count)
    parts = part.max() + 1
    idle_kw, idle_variance = np.zeros(parts), np.zeros(parts)
    shape = (parts, 2, bins)
    switched_kw, variance, switches = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    from_here = np.zeros((len(alpha), size + 1))
    for k in range(len(alpha)):
        for a in range(size - 1, -1, -1):
            from_here[k, a] = from_here[k, a + 1] + alpha[k, a]
    score, own = np.empty(PARTICLES), np.zeros((2, bins))
    for i in range(count):
        # Summed over a particle's few switches, not over every step.
        score[:] = 0.0
        for word in range(WORDS):
            before = np.uint64(0)
            for a in range(size):
                bits = cloud.modes[i, slots[a], word]
                flips, before = bits ^ before, bits
                while flips:
                    lowest = flips & (~flips + _ONE)
                    amount = from_here[source[i], a]
                    score[64 * word + _count(lowest - _ONE)] += amount if bits & lowest else -amount
                    flips ^= lowest
        base, scale = 1 - rated_kw[i] * score.sum() / PARTICLES, rated_kw[i]
        if not linear:
            best, total = score[0], 0.0
            for p in range(PARTICLES):
                best = max(best, score[p])
            for p in range(PARTICLES):
                score[p] = np.exp(rated_kw[i] * (score[p] - best))
                total += score[p]
            base, scale = 0.0, PARTICLES / total
        soc_sum, on_sum, idle, first, last = 0.0, 0.0, 0.0, bins, -1
        for p in range(PARTICLES):
            weight = (base + scale * score[p]) / PARTICLES
            x, on = cloud.soc[i, p], cloud.on[i, p]
            soc_sum += weight * x
            on_sum += weight * on
            if cloud.wait[i, p] > 0:
                idle += weight * on
            elif x <= 0:
                idle += weight
            elif x < 1:
                idle += weight * on
                place = min(int(x * bins), bins - 1)
                own[on, place] += weight * heard[i]
                first, last = min(first, place), max(last, place)
        mean_soc[i], chance[i] = soc_sum, min(max(on_sum, 0.0), 1.0)
        idle_kw[part[i]] += rated_kw[i] * idle
        idle_variance[part[i]] += rated_kw[i] ** 2 * idle * (1 - idle)
        for row in range(2):
            share = 1 - idle if row else idle  # the chance of the mode that the broadcast asks for
            for b in range(first, last + 1):
                place = first + last - b if row else b
                moved, own[row, place] = own[row, place], 0.0
                switched_kw[part[i], row, place] += rated_kw[i] * moved
                variance[part[i], row, place] += rated_kw[i] ** 2 * moved * (1 - 2 * share - moved)
                switches[part[i], row, place] += moved
                share += moved
    return mean_soc, chance, idle_kw, switched_kw, variance, idle_variance, switches
