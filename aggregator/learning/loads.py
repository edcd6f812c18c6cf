"""What is known of each load, and how some rows of some loads add to it."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.state import ByKind, Stateful
from aggregator.devices.device_set import DeviceSet, joined, state_rows
from aggregator.devices.fleet import Fleet, Group, lockout_steps
from aggregator.devices.thermostat import LONG_AGO
from aggregator.learning.calibration import MissRate
from aggregator.learning.history import NEVER, History
from aggregator.learning.kind_learner import KindLearner
from aggregator.learning.observations import NEVER_SEEN, LoadContext, Observations, thermostats_in
from aggregator.learning.room_filters import MODELS
from aggregator.learning.room_tracker import RoomTracker
from aggregator.learning.rows import Rows, trial_rows
from aggregator.learning.settings import LearningSettings
from aggregator.learning.tank_tracker import TankTracker
from aggregator.learning.tracker import TrackerSetup

CHUNK = 90  # a long history is learnt so many rows at a time, each judged by the model that came before it
_SAMPLE = 4000  # loads enough to count missed broadcasts on
# Judgements, fitted to no data.
_PAST_EDGE = 3.5  # standard deviations past an edge, for a load to have missed a broadcast
_LEAST_MISS_RATE = 0.01  # as the filters take it: a late broadcast looks like a missed one
_DRAWS_C = 0.1  # by which draws move a tank's sensor in a second, taken as if they were noise
_MOST_SAMPLES = 16  # noisy ones, beyond which older ones say little more of a temperature


class LastStates(NamedTuple):
    """Loads at the end of their last rows. The temperature is NaN if nothing locates it."""

    temperature_c: Floats
    spread_c: Floats
    on: Floats
    held: Ints


class LoadLearner(Stateful):
    """Methods take `learnt_to`, the step up to which each load has been learnt.

    Attributes:
        sensor_step_c: The step to which the sensors round, or 0.
        joined_at: The step at which each load joined a fleet that was running, or `NEVER`.
        own_noise_c: What a load's own random events add to its process noise.
        last_sample_c, last_on: The last row that each load reported.
    """

    saved = {
        "sensor_step_c": "sensor_step_c",
        "joined_at": "joined_at",
        "reported_c": "last_sample_c",
        "reported_on": "last_on",
        "reported_held": "_last_held",
        "air_c": "_last_filtered_c",
        "kinds": "kinds",
        "misses": "misses",
    }
    axes = dict.fromkeys(("joined_at", "reported_c", "reported_on", "reported_held", "air_c"), ("load",))

    def __init__(
        self, fleet: Fleet, settings: LearningSettings, noise: Mapping[str, Floats], history: History
    ) -> None:
        self._fleet = fleet
        self._settings = settings
        self._thermostats = history.thermostats
        self._lockout = lockout_steps(fleet, settings.step_s)
        self.sensor_step_c = settings.sensor_step_c or 0.0
        self.joined_at = np.full(len(fleet), history.now or NEVER)
        self.last_sample_c, self.last_on, self._last_filtered_c = np.full((3, len(fleet)), np.nan)
        self._last_held = np.full(len(fleet), LONG_AGO)
        self.kinds = ByKind(
            (group.name, group.loads, KindLearner(_setup_of(fleet, group, settings, history, noise)))
            for group in fleet.groups
        )
        self.misses = MissRate(min(len(fleet), _SAMPLE), settings.step_s)
        self.own_noise_c = _DRAWS_C * np.sqrt(settings.step_s) * fleet.is_tank if fleet.is_tank.any() else 0.0
        self._load_loops()

    @property
    def tanks(self) -> list[TankTracker]:
        return [kind.tracker for kind in self.kinds if isinstance(kind.tracker, TankTracker)]

    def devices(self) -> DeviceSet:
        return DeviceSet(self._fleet.groups, tuple(kind.tracker.device() for kind in self.kinds))

    def baseline_devices(self, devices: DeviceSet, ahead_s: float) -> DeviceSet:
        """As `Tracker.for_baseline`."""
        pairs = zip(self.kinds, devices.devices, strict=True)
        return DeviceSet(
            devices.groups, tuple(kind.tracker.for_baseline(own, ahead_s) for kind, own in pairs)
        )

    def by_model(self) -> dict[str, int]:
        """How many loads follow each model."""
        counts = Counter({model.name: 0 for model in MODELS})
        for kind in self.kinds:
            counts.update(kind.loads_by_model())
        return dict(counts)

    def process_noise_c(self) -> Floats:
        return joined(self._fleet.groups, [kind.process_noise.learnt() for kind in self.kinds])

    def sensor_noise_c(self) -> Floats:
        return joined(self._fleet.groups, [kind.sensor_c for kind in self.kinds])

    def given_gain_c(self) -> Floats:
        return joined(self._fleet.groups, [kind.tracker.gain_c for kind in self.kinds])

    def spread_c(self) -> Floats:
        """The standard deviation of each temperature, as of the last rows that were learnt."""
        return joined(self._fleet.groups, [kind.tracker.spread[0] for kind in self.kinds])

    def hidden_states(self) -> tuple[Floats, Floats]:
        """Their means and their standard deviations, likewise."""
        means, spreads = np.zeros((2, state_rows(self._fleet.groups) - 1, len(self._fleet)))
        for kind in self.kinds:
            own = np.s_[: len(kind.tracker.x) - 1, kind.group.loads]
            means[own] = kind.tracker.x[1:]
            spreads[own] = kind.tracker.spread[1:]
        return means, spreads

    def last_states(self) -> LastStates:
        found = self._last_filtered_c, self.spread_c(), self.last_on, self._last_held
        return LastStates._make(each.copy() for each in found)

    def observations(self, rows: Rows, which: Ints) -> Observations:
        ambient_c = rows.ambient_c[:, which] if rows.ambient_c.shape[1] > 1 else rows.ambient_c
        indoor_c = self._fleet.indoor_c[which]
        if not np.isnan(indoor_c).all():
            ambient_c = np.where(np.isnan(indoor_c), ambient_c, indoor_c)
        ambient_c, band = (np.require(each, float, ["C", "W"]) for each in (ambient_c, rows.band))
        return Observations(*rows.dense(which), ambient_c, band)

    def context(self, rows: Rows, learnt_to: Ints, which: Ints) -> LoadContext:
        """Where these loads' new rows are, and all else that their filters take as given."""
        start = rows.interval[0]
        thermostats = self._thermostats.now.take(which)
        # A change may have come at any time before the report that told of it.
        known_from = np.maximum(self._thermostats.known_from(which), self.joined_at[which])
        if self._fleet.switch is not None:  # the filters read a relay as if a broadcast could start it
            known_from = np.where(self._fleet.can_start[which], known_from, NEVER_SEEN)
        return LoadContext(
            setpoint_c=thermostats.setpoint_c,
            span_c=thermostats.span_c,
            responsive=thermostats.responsive,
            lockout=self._lockout.take(which, axis=1),
            zone=self._fleet.zone_index[which],
            relay_from=known_from - start,
            was_on=self.last_on[which],
            held=self._last_held[which],
            gap=np.clip(start - learnt_to[which], 0, NEVER_SEEN),
            first=np.clip(learnt_to[which] - start, 0, len(rows)),
            end=rows.ends(which),
            sensor_step_c=float(self.sensor_step_c),
            miss_rate=max(self.misses.learnt(), _LEAST_MISS_RATE),
            row_steps=rows.steps,
            start=int(start),
        )

    def reverse(self, which: Bools, lift_ratio: Floats, air: Floats) -> None:
        """These rooms have gone from heating to cooling, or back.

        `air` is (2, loads): each temperature now, and its standard deviation.
        """
        for kind in (kind for kind in self.kinds if isinstance(kind.tracker, RoomTracker)):
            own = np.flatnonzero(which[kind.group.loads])
            loads = kind.group.loads[own]
            kind.reverse(own, lift_ratio[loads], air[:, loads])
        self.last_sample_c[which] = self.last_on[which] = self._last_filtered_c[which] = np.nan

    def try_noise_levels(self, kind: KindLearner, rows: Rows, learnt_to: Ints) -> None:
        tried = kind.group.loads[kind.tracker.noise.loads]
        kind.tracker.noise.update(self.observations(rows, tried), self.context(rows, learnt_to, tried))

    def learn(self, kind: KindLearner, part: slice, rows: Rows, learnt_to: Ints, on_time: bool) -> Floats:
        """Filter the rows of a `part` of one kind, and move `learnt_to` on.

        Unless they are known to be `on_time`, a late switch is no missed broadcast.

        Returns the process noise that they reveal, which is 0 for a load whose temperature is uncertain.
        """
        which = kind.group.loads[part]
        seen = self.observations(rows, which)
        loads = self.context(rows, learnt_to, which)
        before = self._last_filtered_c[which], self.last_sample_c[which]
        filtered_c, spread_c, residual_c = kind.learn(part, seen, loads, *before)
        if self._settings.learn_noise and on_time and len(rows) > 1:
            # Between a tank's samples, a draw would pass for a missed broadcast.
            unknown = np.isnan(seen.temperature_c) if isinstance(kind.tracker, TankTracker) else None
            known_c = filtered_c if unknown is None else np.where(unknown, np.nan, filtered_c)
            self._count_misses(seen, loads, known_c, spread_c)

        last = np.maximum(loads.end - 1, 0), np.arange(len(which))
        new = loads.first < loads.end
        renewed = which[new]
        learnt_to[renewed] = rows.interval[0] + loads.end[new]
        self._last_held[renewed] = _held_at_end(rows, which, loads, seen.on[last])[new]
        self.last_sample_c[renewed] = seen.temperature_c[last][new]
        self.last_on[renewed] = seen.on[last][new]
        filtered_now_c = np.where(np.isnan(filtered_c[last]), np.nan, kind.tracker.x[0, part])
        self._last_filtered_c[renewed] = filtered_now_c[new]
        residual_c[:, kind.tracker.spread[0, part] > 0] = 0.0
        return residual_c

    def take_states_only(
        self, rooms: KindLearner, part: slice, rows: Rows, learnt_to: Ints, noise_c: Floats
    ) -> LastStates:
        """States from the last few samples alone, with the parameters as they are. Nothing is learnt."""
        assert isinstance(rooms.tracker, RoomTracker)
        which = rooms.group.loads[part]
        own = np.arange(part.start, part.stop)
        loads = self.context(rows, learnt_to, which)
        on = rows.dense(which, np.maximum(loads.end - 1, 0))[1]
        held = _held_at_end(rows, which, loads, on)
        process_c, sensor_c = rooms.tracker.noise_levels(own)
        remembered = np.max((sensor_c + self.sensor_step_c) / process_c)  # samples, by a steady Kalman filter
        first = rows.recent(which, loads.first, loads.end, min(1 + int(3 * remembered), _MOST_SAMPLES), CHUNK)
        begin = int(first[loads.first < loads.end].min(initial=len(rows)))
        loads = loads._replace(
            gap=loads.gap + first - loads.first,
            first=first - begin,
            end=loads.end - begin,
            relay_from=loads.relay_from - begin,
        )
        seen = self.observations(rows[begin:], which)
        return LastStates(*rooms.tracker.states_only(own, seen, loads, noise_c[which]), on, held)

    def _load_loops(self) -> None:
        """Now, and not in the step of the first report. On a new machine they have to be compiled."""
        first_room = int(self._fleet.is_room.argmax())
        rows = trial_rows(CHUNK * len(self._fleet), first_room + 1)
        for kind in self.kinds:
            if isinstance(kind.tracker, RoomTracker):
                self.take_states_only(kind, slice(0, 1), rows, self.joined_at, self._fleet.deadband_c)

    def _count_misses(
        self, seen: Observations, loads: LoadContext, filtered_c: Floats, spread_c: Floats
    ) -> None:
        listening = loads.responsive & (loads.relay_from <= 0)
        some = np.flatnonzero(listening)[:: len(self._fleet) // _SAMPLE + 1]
        thermostats = thermostats_in(loads).take(some)
        self.misses.update(
            soc=thermostats.soc(filtered_c[:, some]),
            on=seen.on[:, some],
            band=seen.band[:, loads.zone[some]] if seen.band.shape[1] > 1 else seen.band,
            soc_error=_PAST_EDGE * spread_c[:, some] / thermostats.deadband_c + 1e-9,
            lockout=loads.lockout[:, some],
            share=len(listening) / len(self._fleet),
        )


def _setup_of(
    fleet: Fleet, group: Group, settings: LearningSettings, history: History, noise: Mapping[str, Floats]
) -> TrackerSetup:
    sensor_c = noise["sensor_noise_c"][group.loads] if "sensor_noise_c" in noise else None
    return TrackerSetup(fleet, group, settings, history, noise["process_noise_c"][group.loads], sensor_c)


def held_at(rows: Rows, which: Ints, row: Ints, on: Bools, continues: Bools, before: Ints) -> Ints:
    """How long each load had held its mode at `row`. If the rows show no switch, `before` may be added."""
    begins = rows.ends(which, row + 1, unlike=on)
    unbroken = row + 1 + np.where(continues, np.maximum(before, 0), 0)
    return np.where(begins > 0, np.maximum(row + 1 - begins, 1), np.minimum(unbroken, LONG_AGO))


def _held_at_end(rows: Rows, which: Ints, loads: LoadContext, on: Floats) -> Ints:
    continues = ~(np.abs(loads.was_on - on) > 0.5)
    return held_at(rows, which, np.maximum(loads.end - 1, 0), on > 0.5, continues, loads.held - loads.first)
