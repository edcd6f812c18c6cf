"""The particles of a device that has no compiled step. They need only `Device.step`."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from aggregator.core.arrays import Floats, Ints
from aggregator.core.state import Stateful
from aggregator.core.threads import blocks
from aggregator.devices.device_set import full_state
from aggregator.devices.fleet import Group
from aggregator.devices.inputs import Inputs
from aggregator.devices.interface import Device, some_of, stepped
from aggregator.devices.noise import RandomNoise
from aggregator.estimators.compiled.bits import PARTICLES
from aggregator.estimators.compiled.particles import NORMAL, Particles, first_draws

_BLOCK = 1024  # loads that are stepped at once, so that their particles stay in the cache
_DRAW_SPACING = 0x2545F4914F6CDD1D  # sets the random keys of a step's draws far apart


class DeviceParticles(Stateful):
    """Each particle's hidden states, as (states − 1, PARTICLES, loads), for one group of loads."""

    saved = {"hidden_states": "_hidden_states"}
    axes = {"hidden_states": ("", "", "load")}

    def __init__(self, group: Group, hidden_states: Floats, keys: Ints, draws: Floats) -> None:
        """`hidden_states` and `keys` are the whole fleet's, and `draws` its table of random numbers."""
        self.group = group
        self._keys = keys[group.loads]
        self._normal, self._uniform = sliding_window_view(draws, PARTICLES, axis=1)
        own = hidden_states[: len(group.kind.states) - 1, None, group.loads]
        self._hidden_states = np.repeat(own, PARTICLES, axis=1)
        # In another order for each state, so that the states start out independent.
        orders = np.tile(NORMAL, (len(own), 1))
        self._quantiles = np.random.default_rng(0).permuted(orders, axis=1)[..., None]

    def restart(self, which: Ints, hidden_states: Floats, spread: Floats) -> None:
        """Spread the particles of these of the group's loads about the whole fleet's `hidden_states`."""
        own = np.s_[: len(self._hidden_states), None, self.group.loads[which]]
        self._hidden_states[..., which] = hidden_states[own] + spread[own] * self._quantiles

    def move(
        self, particles: Particles, which: Ints, device: Device, inputs: Inputs, noise_c: Floats, step: int
    ) -> None:
        """Take these of the group's loads through a step, in the modes that their relays have just taken."""
        for block in blocks(len(which), _BLOCK):
            own = which[block]
            loads = self.group.loads[own]
            x = full_state(
                particles.origin_c[loads] + particles.offset_c[loads].T, self._hidden_states[..., own]
            )
            on = particles.relay[loads].T % 2 == 1
            x = stepped(some_of(device, own), x, on, inputs.take(loads), self._noise(own, step))
            x[0] += noise_c[loads] * self._normal[self._first_draws(own, step, 0)[0]].T
            particles.offset_c[loads] = (x[0] - particles.origin_c[loads]).T
            self._hidden_states[..., own] = x[1:]

    def put_means(self, hidden_states: Floats) -> None:
        """Write this group's part of the whole fleet's hidden states."""
        hidden_states[: len(self._hidden_states), self.group.loads] = self._hidden_states.mean(axis=1)

    def _noise(self, own: Ints, step: int) -> RandomNoise:
        def uniform(draw: int) -> Floats:
            return self._uniform[self._first_draws(own, step, draw + 1)[1]].T.astype(float)

        return RandomNoise(uniform)

    def _first_draws(self, own: Ints, step: int, draw: int) -> Ints:
        found = np.empty((2, len(own)), dtype=np.int64)
        first_draws(self._keys[own] + np.uint64(draw * _DRAW_SPACING % 2**64), step, found)
        return found
