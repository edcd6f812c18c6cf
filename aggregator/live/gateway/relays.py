"""A thermostat for relays that have none: it compares the band with each sensor, and drives each relay."""

import datetime as dt
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from aggregator.core.arrays import Bools
from aggregator.devices.customers import acting, outside_c, scheduled_c
from aggregator.devices.fleet import Fleet
from aggregator.devices.inputs import Thermostats
from aggregator.devices.thermostat import heard_band, is_locked, next_mode
from aggregator.live.bands import Bands
from aggregator.live.gateway.holds import Holds
from aggregator.live.gateway.probes import Probes
from aggregator.live.gateway.settings import LONGEST_HOLD_S, GatewayKeys, filled
from aggregator.live.link import Message
from aggregator.live.notices import Bad, Notices, log
from aggregator.live.payloads import (
    KINDS,
    LATE_S,
    encoded,
    entries_in,
    kind_in_words,
    level,
    number,
    possible_c,
    time_of,
    wishes_in,
)

_CONFIRM_S = 2.0  # within which a state that contradicts a command may have been sent before it
_POLLS = 3  # with no answer, after which a relay's state is not known
_TOO_FAR_C = 4.0  # beyond its range, where a load that was switched on by hand is stopped. A judgement.
_MOVED_C = 0.5  # which shows whether it heats or cools
_ROOM_C = (4.0, 35.0)  # the set-points that a room may be given
_OTHER_C = 25.0  # by which another load may be set away from the table
_OWN = {"by": "gateway"}  # in its own reports, which come back to it


class Gateway:
    """Methods take the time twice: as Unix seconds, and as `now` on a clock that never jumps."""

    def __init__(
        self, keys: GatewayKeys, fleet: Fleet, notices: Notices, publish: Callable[[str, str], None]
    ) -> None:
        self._keys, self._fleet, self._notices, self._publish = keys, fleet, notices, publish
        self._ids, self._safe = [keys.devices[load] for load in fleet.load], keys.safe == "on"
        self._bands = Bands(fleet.zones, keys.mqtt.prefix, notices)
        self._readers = defaultdict(list)
        for k, name in enumerate(self._ids):
            for source, read in ((keys.state, self._read_state), (keys.sensor, self._read_sensor)):
                self._readers[filled(source.topic, id=name)].append((read, k))
        self.own_topics = [f"{keys.mqtt.prefix}/load/{level(load)}" for load in fleet.load]
        for k, topic in enumerate(self.own_topics):
            self._readers[topic].append((self._read_wishes, k))
        self._holds = Holds(fleet, keys.holds, notices)
        self._settings = np.full((4, len(fleet)), np.nan)  # as the service last heard them
        self._wished_s = np.full(len(fleet), -np.inf)
        self._pressed_c = np.full(len(fleet), np.nan)
        self._unechoed_since = math.inf
        self._on = np.zeros(len(fleet), dtype=bool)
        self._probes = Probes(fleet, keys.sensor_stuck_s, keys.poll_s, keys.sensor_stale_s)
        # When each mode began, when the relay last spoke, and when we last did to each side.
        self._since, self._seen, self._commanded, self._sampled = np.full((4, len(fleet)), -np.inf)
        self._doubt_told = np.full(len(fleet), -np.inf)
        self._told = np.full(len(fleet), -1)  # the mode that each relay last gave
        self._unconfirmed, self._refuses = np.zeros((2, len(fleet)), dtype=bool)
        self._polled, self._began = -np.inf, 0.0

    @property
    def topics(self) -> list[str]:
        return [*self._bands.topics, *self._readers]

    def use(self, fleet: Fleet) -> None:
        """The same loads, from a new table."""
        if fleet.zones != self._fleet.zones:
            self._bands = Bands(fleet.zones, self._keys.mqtt.prefix, self._notices)
        self._fleet = fleet
        self._probes.use(fleet)
        self._holds.use(fleet)

    def start_afresh(self, now: float) -> None:
        """While the broker was away, any relay may have switched by its timer."""
        self._polled, self._began = -np.inf, now
        self._unechoed_since = math.inf

    def take(self, message: Message, time_s: float, now: float) -> None:
        if message.topic in self._bands.topics:
            self._bands.take(message, time_s, now)
        for read, k in self._readers.get(message.topic, ()):
            with self._notices.dropping(message.topic):
                read(k, message.payload, time_s, now)

    def act(self, time_s: float, now: float) -> None:
        keys = self._keys
        fleet = self._fleet
        probes = self._probes
        known = self._is_known(now)
        probes.count_running(self._on & known, now)
        sensed = probes.is_fresh(now) & ~probes.doubted
        self._holds.advance(time_s)
        if (self._holds.pressed == 1).any():
            self._end_unsafe_presses(sensed, time_s)
        own = self._holds.thermostats(time_s)
        wanted = self._wanted(own, sensed, time_s, now)
        self._tell_changes(own, time_s, now)
        locked = is_locked(self._on, now - self._since, np.array([fleet.min_off_s, fleet.min_on_s]))
        # A relay that refuses a command is not asked again and again.
        switches = known & ~locked & (wanted != self._on) & ~self._unconfirmed
        # Only a mode that is still wanted has its timer renewed, so that no fault can defeat the timer.
        renews = (
            known
            & (wanted == self._on)
            & (wanted != self._safe)
            & (now - self._commanded >= keys.timer_s / 3)
        )
        self._on[switches], self._since[switches], self._unconfirmed[switches] = wanted[switches], now, True
        for k in np.flatnonzero(switches | renews).tolist():
            self._command(k, now)
        if now - self._polled >= keys.poll_s:
            self._polled = now
            for name in self._ids:
                for request in keys.poll:
                    self._publish(filled(request.topic, id=name), filled(request.payload, id=name))
        for k in np.flatnonzero(probes.doubted & known & (now - self._doubt_told >= keys.sample_s)).tolist():
            self._doubt_told[k] = now
            self._report(k, time_s, now, sensor_fault=True)
        self._warn("refusals", self._refuses, "relays do not obey. Check [command] and [timed_command]")
        kept = f"so their loads are kept {keys.safe}"
        self._warn("jumps", probes.jumped, f"sensors have jumped, {kept}. Check their wiring")
        self._warn("stuck", probes.stuck, f"sensors do not answer to running, {kept}. Check them")
        if now - self._began > _POLLS * keys.poll_s:
            self._warn("relays", ~known, "relays do not answer, and are left to their timers")
            self._warn("sensors", ~sensed & ~probes.doubted, f"sensors are silent, {kept}")
        deaf = "The gateway cannot hear its customers. Let it read its loads' topics, in the broker's ACL."
        self._notices.warn("deaf", deaf if now - self._unechoed_since > keys.timer_s / 2 else None)

    def _end_unsafe_presses(self, sensed: Bools, time_s: float) -> None:
        fleet, holds, temperature_c = self._fleet, self._holds, self._probes.temperature_c
        own = holds.thermostats(time_s)
        beyond_c = (own.soc(temperature_c) - 1) * own.deadband_c
        # A unit that is switched off may heat or cool when it is pressed, so the way that it goes must tell.
        away = np.sign(temperature_c - own.setpoint_c) * (temperature_c - self._pressed_c)
        either_c = np.where(away <= _MOVED_C, 0.0, outside_c(temperature_c, own))
        too_far = np.where(holds.kinds == KINDS.index("off"), either_c, beyond_c) > _TOO_FAR_C
        for k in np.flatnonzero((holds.pressed == 1) & (too_far | ~sensed)).tolist():
            log.warning(f"{fleet.load[k]:.60} was switched on by hand, but its sensor no longer allows that.")
            holds.release(k)

    def _wanted(self, own: Thermostats, sensed: Bools, time_s: float, now: float) -> Bools:
        """A press of the button comes first, then being switched off, the load's range, and last the band."""
        fleet, holds, temperature_c = self._fleet, self._holds, self._probes.temperature_c
        thermostats = acting(own, fleet, None, self._bands.shares_at(time_s, now)[fleet.zone_index])
        low, high = self._bands.at(time_s, now)[fleet.zone_index].T
        band = heard_band(low * fleet.can_start, high, own.responsive)
        wanted = np.where(sensed, next_mode(thermostats.soc(temperature_c), self._on, *band), self._safe)
        wanted &= holds.kinds != KINDS.index("off")
        return np.where(np.isnan(holds.pressed), wanted, holds.pressed == 1)

    def _tell_changes(self, own: Thermostats, time_s: float, now: float) -> None:
        """Also when a schedule moves under a hold, since the service would take that to have ended it."""
        usual_c = scheduled_c(self._fleet, dt.datetime.fromtimestamp(time_s, dt.UTC))
        before = self._settings
        self._settings = np.array([own.setpoint_c, own.responsive, self._holds.kinds, usual_c])
        for k in np.flatnonzero((self._settings != before).any(axis=0) & ~np.isnan(before[0])).tolist():
            self._send(k, time_s, now, self._settings_of(k))

    def _settings_of(self, k: int) -> dict[str, Any]:
        setpoint_c, responsive, kind, _ = self._settings[:, k].tolist()
        kind_of = kind_in_words(kind, self._fleet, k)
        return {"setpoint_c": setpoint_c, "opted_out": not responsive, "kind": kind_of, **_OWN}

    def _read_wishes(self, k: int, payload: bytes, time_s: float, now: float) -> None:
        self._unechoed_since = math.inf
        for entry in sorted(entries_in(payload), key=time_of):
            wishes = wishes_in(entry, self._fleet, k)
            if entry.get("by") == _OWN["by"] or all(map(math.isnan, wishes)):
                continue
            hold_s = number(entry, "hold_s", 0, LONGEST_HOLD_S, needed=False)
            hold_s = self._keys.hold_s if math.isnan(hold_s) else hold_s
            if (wished_s := min(time_of(entry), time_s)) < max(self._wished_s[k], time_s - LATE_S):
                raise Bad("late", "it is over an hour old, or a later change by that customer came first")
            usual_c = self._fleet.setpoint_c[k]
            is_room = self._fleet.is_room[k] and 12 <= usual_c <= _ROOM_C[1]
            low_c, high_c = _ROOM_C if is_room else (usual_c - _OTHER_C, usual_c + _OTHER_C)
            number(entry, "setpoint_c", low_c, high_c, needed=False)
            self._wished_s[k] = wished_s
            self._holds.wish(k, wishes, time_s + hold_s)

    def _is_known(self, now: float) -> np.ndarray:
        return (self._seen >= self._began) & (now - self._seen <= _POLLS * self._keys.poll_s)

    def _read_state(self, k: int, payload: bytes, time_s: float, now: float) -> None:
        on = self._keys.mode(payload)
        if on != self._on[k] and now - self._commanded[k] < min(_CONFIRM_S, self._keys.poll_s):
            return
        if on != self._on[k] and self._is_by_hand(k, on, now):
            self._holds.press(k, on, time_s + self._keys.hold_s)
            self._pressed_c[k] = self._probes.temperature_c[k]
        if self._unconfirmed[k]:
            self._refuses[k], self._unconfirmed[k] = on != self._on[k], False
        if on != self._on[k] or self._told[k] < 0:  # it may have switched just now, so a lockout begins
            self._on[k], self._since[k], self._commanded[k] = on, now, -np.inf
        if on != self._told[k]:
            self._told[k] = on
            self._report(k, time_s, now)
        self._seen[k] = now

    def _is_by_hand(self, k: int, on: bool, now: float) -> bool:
        """A switch that is no refusal, no end of the relay's timer, and was not made while we were away."""
        timed_out = on == self._safe and now - self._commanded[k] > self._keys.timer_s - _CONFIRM_S
        return bool(self._is_known(now)[k] and not self._unconfirmed[k] and not timed_out)

    def _read_sensor(self, k: int, payload: bytes, time_s: float, now: float) -> None:
        reading_c = self._keys.sensor.temperature_c(payload)
        try:
            number({"temperature": reading_c}, "temperature", *possible_c(self._fleet.setpoint_c[k]))
        except Bad:
            self._probes.take_impossible(k, reading_c)
            raise
        self._probes.take(k, reading_c, now)
        is_due = now - self._sampled[k] >= 0.95 * self._keys.sample_s
        if is_due and self._is_known(now)[k] and not self._probes.doubted[k]:
            self._sampled[k] = now
            # With the settings, so that the service soon makes up for a change that it missed.
            settings = {} if np.isnan(self._settings[0, k]) else self._settings_of(k)
            self._report(k, time_s, now, temperature_c=reading_c, **settings)

    def _command(self, k: int, now: float) -> None:
        keys, on = self._keys, bool(self._on[k])
        command = keys.command if on == self._safe else keys.timed_command
        values = {
            "id": self._ids[k],
            "mode": keys.words[on],
            "seconds": keys.timer_s,
            "milliseconds": 1000 * keys.timer_s,
        }
        self._publish(filled(command.topic, **values), filled(command.payload, **values))
        self._commanded[k] = now

    def _report(self, k: int, time_s: float, now: float, **sample: Any) -> None:
        self._send(k, time_s, now, {"on": bool(self._told[k]), **sample})

    def _send(self, k: int, time_s: float, now: float, entry: dict[str, Any]) -> None:
        self._publish(self.own_topics[k], encoded({"time": round(time_s, 3), **entry}))
        self._unechoed_since = min(self._unechoed_since, now)

    def _warn(self, matter: str, which: np.ndarray, text: str) -> None:
        names = self._fleet.load[which]
        text = f"{len(names)} {text}: {', '.join(names[:3]):.200}."
        self._notices.warn(matter, text if len(names) else None)
