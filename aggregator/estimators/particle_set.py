"""Particles that follow each load's device from its last report. They are weighed, and never resampled."""

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.state import ByKind, Stateful
from aggregator.core.threads import in_blocks
from aggregator.devices.broadcast import IDLE, Broadcast
from aggregator.devices.device_set import as_rooms
from aggregator.devices.fleet import inputs_of, lockout_steps
from aggregator.devices.inputs import Inputs
from aggregator.devices.room import Room
from aggregator.devices.thermostat import LONG_AGO, steps_locked
from aggregator.estimators.compiled import particles as compiled
from aggregator.estimators.compiled import weighing
from aggregator.estimators.compiled.bits import MEMORY, PARTICLES, WORDS
from aggregator.estimators.device_particles import DeviceParticles
from aggregator.estimators.interface import Setup
from aggregator.estimators.messages import Estimate, Model, Report, steps_since
from aggregator.estimators.response import Response

BLOCK = 8192  # loads that a thread takes at once
_KEY_SPACING = np.uint64(0xD1342543DE82EF95)  # sets the loads' random keys far apart
_BINS = 256  # of SOC in the response, unless the controller asks for another number


class ParticleSet(Stateful):
    """128 particles for each load.

    Attributes:
        modes: (loads, MEMORY, words): the particles' modes as bits, in a ring by `step`.
    """

    saved = {
        "offset_c": "_offset_c",
        "relay": "_relay",
        "modes": "modes",
        "mass_c": "_mass_c",
        "step": "step",
        "kinds": "_other_kinds",
    }
    axes = dict.fromkeys(("offset_c", "relay", "modes", "mass_c"), ("load",))

    def __init__(self, setup: Setup, model: Model) -> None:
        fleet = setup.fleet
        self._setup = setup
        self._lockout = lockout_steps(fleet, setup.step_s)
        self._all = np.arange(len(fleet))
        part = fleet.part_index if setup.part_bins else np.zeros(len(fleet), dtype=np.int64)
        self._by_part = np.argsort(part, kind="stable") if setup.part_bins else self._all
        self._part = part[self._by_part]
        self._keys = setup.numbers.astype(np.uint64) * _KEY_SPACING
        self._draws = _table_of_draws(setup.seed)

        # Until a load reports, it may be anywhere in its band.
        places = np.linspace(-0.5, 0.5, PARTICLES, dtype=np.float32)
        self._offset_c = np.outer(fleet.thermostats.span_c.astype(np.float32), places)
        narrowest = np.min_scalar_type(2 * int(self._lockout.max()) + 1)
        self._relay = np.tile((np.arange(PARTICLES) % 3 == 0).astype(narrowest), (len(fleet), 1))
        # Not `zeros`, whose pages would be made during a step.
        self.modes = np.full((len(fleet), MEMORY, WORDS), 0, dtype=np.uint64)
        self.step = 2 * LONG_AGO  # counts from far enough on that a replay never goes below 0
        inputs = inputs_of(fleet, np.nan)
        hidden_states = model.devices.steady_state(inputs)[0][1:]
        self._hidden_rows = len(hidden_states)
        self._mass_c = hidden_states[0].copy()
        self._other_kinds = ByKind(
            (group.name, group.loads, DeviceParticles(group, hidden_states, self._keys, self._draws))
            for group in fleet.groups
            if group.kind is not Room
        )
        self._load_loops(model, inputs)

    @property
    def slots(self) -> Ints:
        """Where the steps in use lie in the ring, oldest first. One is left free for the next step."""
        return np.arange(self.step - MEMORY + 1, self.step) % MEMORY

    def report(self, model: Model, report: Report) -> None:
        """Start each reported load's particles afresh, and bring a late one's up to now."""
        reported = report.age >= 0
        relay = 2 * steps_locked(report.on, report.held, self._lockout) + report.on
        modes = np.ascontiguousarray(report.modes, dtype=np.float32)
        start = compiled.Start(report.age, report.temperature_c, report.spread_c, relay, modes)

        def restart(block: slice) -> None:
            compiled.restart(self._arrays(), self._all[block][reported[block]], start, self.step)

        in_blocks(restart, len(self._all), BLOCK, self._setup.threads)
        if report.hidden_states is not None:
            self._mass_c = np.where(reported, report.hidden_states[0], self._mass_c)
            spread = 0 * report.hidden_states if report.hidden_spread is None else report.hidden_spread
            for kind in self._other_kinds:
                kind.restart(np.flatnonzero(reported[kind.group.loads]), report.hidden_states, spread)
        for age, sent, inputs in steps_since(report, model):
            self._move(model, sent, inputs, self.step - age, report.age >= age)

    def advance(self, model: Model, sent: Broadcast, inputs: Inputs) -> None:
        self._move(model, sent, inputs, self.step, np.ones(len(self._all), dtype=bool))
        self.step += 1

    def use_hidden_states(self, hidden_states: Floats) -> None:
        """Only rooms are learnt late."""
        self._mass_c = np.where(np.isnan(hidden_states[0]), self._mass_c, hidden_states[0])

    def weighed(self, model: Model, evidence: weighing.Evidence) -> Estimate:
        thermostats = model.thermostats
        hears = thermostats.responsive * (1.0 - model.miss_rate)
        loads = weighing.Loads(
            thermostats.setpoint_c, thermostats.span_c, model.power_kw, hears, self._setup.fleet.can_start
        )
        bins = self._setup.part_bins or _BINS
        means = np.empty((2, len(self._all)))

        def weigh(block: slice) -> tuple[int, weighing.Sums]:
            first = self._part[block.start]
            part = self._part[block] - first
            parts = part[-1] + 1
            sums = weighing.Sums(
                part, np.zeros((parts, 2)), np.zeros((parts, 2 * bins, 3)), np.zeros(2 * bins + 1)
            )
            weighing.weigh(self._arrays(), self._by_part[block], evidence, loads, means, sums)
            return first, sums

        idle = np.zeros((2, self._part[-1] + 1))
        cells = np.zeros((3, self._part[-1] + 1, 2, bins))
        for first, sums in in_blocks(weigh, len(self._all), BLOCK, self._setup.threads):
            parts = slice(first, first + len(sums.idle))
            idle[:, parts] += sums.idle.T
            cells[:, parts, 0] += sums.cells[:, :bins].transpose(2, 0, 1)
            cells[:, parts, 1, ::-1] += sums.cells[:, bins:].transpose(2, 0, 1)
        response = Response(idle[0], cells[0], cells[1], idle[1], cells[2])
        hidden_states = np.tile(self._mass_c, (self._hidden_rows, 1))
        for kind in self._other_kinds:
            kind.put_means(hidden_states)
        return Estimate(
            temperature_c=means[0],
            on=means[1],
            response=response if self._setup.part_bins else response.whole(),
            hidden_states=hidden_states,
        )

    def _arrays(self) -> compiled.Particles:
        return compiled.Particles(self._setup.fleet.setpoint_c, self._offset_c, self._relay, self.modes)

    def _move(self, model: Model, sent: Broadcast, inputs: Inputs, step: int, moved: Bools) -> None:
        fleet = self._setup.fleet
        thermostats = inputs.thermostats
        devices = model.devices
        switching = compiled.Switching(
            setpoint_c=thermostats.setpoint_c,
            span_c=thermostats.span_c,
            responsive=thermostats.responsive,
            can_start=fleet.can_start,
            lockout=self._lockout,
            zone=fleet.zone_index,
            bands=np.array(sent.bands),
            miss_rate=float(model.miss_rate),
        )
        room = as_rooms(devices)
        given = [room.decay, room.lift_c, room.offset_c, room.mass_share, room.mass_rate]
        given += [model.process_noise_c, inputs.ambient_c]
        # In one layout, so that the loop is compiled only once.
        rooms = compiled.Rooms._make([*(np.require(each, float, ["C", "W"]) for each in given), self._mass_c])

        def move(block: slice) -> None:
            which = self._all[block][moved[block]]
            compiled.move(
                self._arrays(), which, switching, fleet.is_room, rooms, self._keys, self._draws, step
            )

        in_blocks(move, len(self._all), BLOCK, self._setup.threads)
        by_name = dict(zip((group.name for group in devices.groups), devices.devices, strict=True))
        for kind in self._other_kinds:
            which = np.flatnonzero(moved[kind.group.loads])
            kind.move(self._arrays(), which, by_name[kind.group.name], inputs, model.process_noise_c, step)

    def _load_loops(self, model: Model, inputs: Inputs) -> None:
        """Now, and not in the first step."""
        none = self._all[:0]
        self._move(model, IDLE, inputs, 0, self._all < 0)
        start = compiled.Start(none, np.zeros(0), np.zeros(0), none, np.zeros((0, 0), np.float32))
        compiled.restart(self._arrays(), none, start, 0)
        self.weighed(model, weighing.Evidence(np.zeros((1, MEMORY)), 0 * self._all, linear=True))


def _table_of_draws(seed: int) -> Floats:
    """A row of normal numbers, with exactly mean 0 and variance 1, and a row of uniform ones."""
    rng = np.random.default_rng([seed, 0xBE11EF])
    normal = rng.standard_normal(compiled.DRAWS + PARTICLES)
    return np.array([(normal - normal.mean()) / normal.std(), rng.random(len(normal))], dtype=np.float32)
