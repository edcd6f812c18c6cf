"""Compiled loops that restart particles and move them: the thermostat for any device, and a room's step.

Each loop over one load's particles has no branch, so that it becomes vector instructions.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.estimators.compiled.bits import ALL_BITS, MEMORY, PARTICLES, WORDS, hashed, pack_bits
from formulations.jit import inlined, scratch, threaded
from formulations.thermostat import next_mode

DRAWS = 1 << 16  # places in the table of random numbers at which a load may begin to read
# Even quantiles, since any skew in a random sample would be shared by every load.
_QUANTILES = ndtri((np.arange(PARTICLES) + 0.5) / PARTICLES)
NORMAL = (_QUANTILES / _QUANTILES.std()).astype(np.float32)
_ABOVE_ZERO = np.float32(1e-30)  # the lowest top of a band, since a load at SOC 0 runs whatever it is told


class Particles(NamedTuple):
    """Arrays are (loads, PARTICLES), unless stated."""

    origin_c: Floats  # (loads,): any constant near the load's temperature, which single precision needs
    offset_c: Floats  # the sensed temperature, less that
    relay: Any  # 1 if on, plus twice the steps for which lockout still holds that mode
    modes: Any  # (loads, MEMORY, WORDS): the recent modes as bits, in a ring by step


class Switching(NamedTuple):
    """What each load's thermostat goes by in one step."""

    setpoint_c: Floats
    span_c: Floats
    responsive: Bools
    can_start: Bools
    lockout: Ints
    zone: Ints
    bands: Floats
    miss_rate: float


class Rooms(NamedTuple):
    """The parameters of `devices.room`, and its inputs."""

    decay: Floats
    lift_c: Floats
    offset_c: Floats
    mass_share: Floats
    mass_rate: Floats
    noise_c: Floats
    ambient_c: Floats
    mass_c: Floats  # one for all of a load's particles, since it follows their air so slowly


class Start(NamedTuple):
    """What each load reported."""

    age: Ints
    temperature_c: Floats
    spread_c: Floats
    relay: Ints
    modes: Floats


@inlined(fastmath=True)
def soc_line(origin_c: float, setpoint_c: float, span_c: float) -> tuple[Any, Any]:
    """The slope and the intercept that turn a particle's `offset_c` into its SOC."""
    return np.float32(1 / span_c), np.float32(0.5 + (origin_c - setpoint_c) / span_c)


@inlined()
def _first_draws(key: Any, step: int) -> tuple[Any, Any]:
    """Where a load begins to read normal numbers in this step, and where uniform ones."""
    bits = hashed(key, step)
    return np.int64(bits % np.uint64(DRAWS)), np.int64((bits >> np.uint64(32)) % np.uint64(DRAWS))


@threaded()
def first_draws(keys: Any, step: int, found: Ints) -> None:
    """The same for the devices that are not compiled, as the two rows of `found`."""
    for i in range(len(keys)):
        found[0, i], found[1, i] = _first_draws(keys[i], step)


@inlined(fastmath=True)
def _decide(particles: Particles, i: int, loads: Switching, uniform: Floats, on: Any) -> None:
    """Fill `on` with the next mode of each particle. One that misses the broadcast keeps its own band."""
    slope, intercept = soc_line(particles.origin_c[i], loads.setpoint_c[i], loads.span_c[i])
    band = loads.bands[loads.zone[i] if len(loads.bands) > 1 else 0]
    sent_low = np.float32(band[0] * loads.can_start[i])
    sent_high = max(np.float32(band[1]), _ABOVE_ZERO)
    miss_rate = np.float32(loads.miss_rate if loads.responsive[i] else 2)
    offset_c = particles.offset_c[i]
    relay = particles.relay[i]
    for p in range(PARTICLES):
        heard = uniform[p] >= miss_rate
        low = sent_low if heard else np.float32(0)
        high = sent_high if heard else np.float32(1)
        on[p] = next_mode(slope * offset_c[p] + intercept, (relay[p] & 1) != 0, relay[p] > 1, low, high)


@inlined()
def _update_relays(relay: Any, on: Any, least_off: int, least_on: int) -> None:
    """Count lockout down, or begin it where the mode has changed."""
    just_off = np.int32(2 * max(least_off - 1, 0))
    just_on = np.int32(2 * max(least_on - 1, 0) + 1)
    for p in range(PARTICLES):
        kept = np.int32(relay[p] - 2 * (relay[p] > 1))
        relay[p] = kept if on[p] == relay[p] & 1 else (just_on if on[p] else just_off)


@inlined(fastmath=True)
def _step_room(particles: Particles, i: int, rooms: Rooms, span_c: float, on: Any, normal: Floats) -> None:
    """`Room.step`, with process noise."""
    leak = 1 - rooms.decay[i]
    around_c = rooms.ambient_c[i] + rooms.mass_share[i] * (rooms.mass_c[i] - rooms.ambient_c[i])
    decay = np.float32(rooms.decay[i])
    gain_c = np.float32(leak * (rooms.lift_c[i] if span_c > 0 else -rooms.lift_c[i]))
    drift_c = np.float32(leak * (around_c - particles.origin_c[i]) + rooms.offset_c[i])
    noise_c = np.float32(rooms.noise_c[i])
    offset_c = particles.offset_c[i]
    total_c = np.float32(0)
    for p in range(PARTICLES):
        total_c += offset_c[p]
        offset_c[p] = decay * offset_c[p] + gain_c * np.float32(on[p]) + drift_c + noise_c * normal[p]
    rooms.mass_c[i] += rooms.mass_rate[i] * (particles.origin_c[i] + total_c / PARTICLES - rooms.mass_c[i])


@threaded(fastmath=True)
def move(
    particles: Particles,
    which: Ints,
    loads: Switching,
    is_room: Bools,
    rooms: Rooms,
    keys: Any,
    draws: Floats,
    step: int,
) -> None:
    """Apply a broadcast to these loads, and take those that are rooms through the step.

    `draws` is a long row of normal numbers and one of uniform ones, from which each load reads a stretch.
    """
    on = scratch(PARTICLES, np.uint8)
    for i in which:
        first_normal, first_uniform = _first_draws(keys[i], step)
        _decide(particles, i, loads, draws[1, first_uniform:], on)
        if is_room[i]:
            _step_room(particles, i, rooms, loads.span_c[i], on, draws[0, first_normal:])
        _update_relays(particles.relay[i], on, loads.lockout[0, i], loads.lockout[1, i])
        pack_bits(on, particles.modes[i, step % MEMORY])


@threaded()
def restart(particles: Particles, which: Ints, start: Start, step: int) -> None:
    """Spread loads' particles about their reported states, and give all of them the reported modes."""
    for i in which:
        middle_c = np.float32(start.temperature_c[i] - particles.origin_c[i])
        spread_c = np.float32(start.spread_c[i])
        relay = start.relay[i]
        for p in range(PARTICLES):
            particles.offset_c[i, p] = middle_c + spread_c * NORMAL[p]
        for p in range(PARTICLES):
            particles.relay[i, p] = relay
        slot = (step - start.age[i]) % MEMORY
        known = len(start.modes)
        for back in range(start.age[i] + 1, MEMORY + 1):
            slot = slot - 1 if slot else MEMORY - 1
            bits = ALL_BITS * np.uint64(back <= known and start.modes[known - back, i] > 0.5)
            for word in range(WORDS):
                particles.modes[i, slot, word] = bits
