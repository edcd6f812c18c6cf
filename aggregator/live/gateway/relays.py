"""A thermostat for relays that have none: it compares the band with each sensor, and drives each relay."""

import hashlib
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import closing

import numpy as np
import pandas as pd

from aggregator.core.errors import InputError, suggest
from aggregator.devices.fleet import Fleet
from aggregator.devices.thermostat import is_locked, next_mode
from aggregator.io.formats.fleet import read_fleet
from aggregator.live.bands import Bands
from aggregator.live.gateway.probes import Probes
from aggregator.live.gateway.settings import GatewayKeys, filled
from aggregator.live.link import Link, Message
from aggregator.live.notices import Bad, Notices
from aggregator.live.payloads import encoded, level, number, possible_c

_TURN_S = 0.1
_CONFIRM_S = 2.0  # within which a state that contradicts a command may have been sent before it
_POLLS = 3  # with no answer, after which a relay's state is not known


def run_gateway(keys: GatewayKeys, stop: threading.Event) -> None:
    """Until `stop` is set. Nothing is sent then, since each relay's own timer leads it to the safe mode."""
    notices = Notices()
    gateway = Gateway(keys, _driven(keys), notices, lambda topic, payload: link.publish(topic, payload))
    name = "tcl-gateway-" + hashlib.sha256(repr(sorted(gateway.topics)).encode()).hexdigest()[:10]
    with closing(Link(keys.mqtt, name, gateway.topics, notices)) as link:
        link.start()
        connections, due = 0, 0.0
        while not stop.is_set():
            if connections != link.connections:
                connections = link.connections
                gateway.start_afresh(time.monotonic())
            if message := link.get(due - time.monotonic()):
                gateway.take(message, time.time(), time.monotonic())
            if time.monotonic() >= due:
                due = time.monotonic() + _TURN_S
                if link.connected and connections == link.connections:
                    gateway.act(time.time(), time.monotonic())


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
        self.topics = [*self._bands.topics, *self._readers]
        self._on = np.zeros(len(fleet), dtype=bool)
        self._probes = Probes(fleet, keys.sensor_stuck_s, keys.poll_s, keys.sensor_stale_s)
        # When each mode began, when the relay last spoke, and when we last did to each side.
        self._since, self._seen, self._commanded, self._sampled = np.full((4, len(fleet)), -np.inf)
        self._doubt_told = np.full(len(fleet), -np.inf)
        self._told = np.full(len(fleet), -1)  # the mode that each relay last gave
        self._unconfirmed, self._refuses = np.zeros((2, len(fleet)), dtype=bool)
        self._polled, self._began = -np.inf, 0.0

    def start_afresh(self, now: float) -> None:
        """While the broker was away, any relay may have switched by its timer."""
        self._polled, self._began = -np.inf, now

    def take(self, message: Message, time_s: float, now: float) -> None:
        if message.topic in self._bands.topics:
            self._bands.take(message, time_s, now)
        for read, k in self._readers.get(message.topic, ()):
            try:
                read(k, message.payload, time_s, now)
            except Bad as bad:
                self._notices.drop(bad.cause, f"{message.topic:.100}: {bad}.")

    def act(self, time_s: float, now: float) -> None:
        keys = self._keys
        fleet = self._fleet
        probes = self._probes
        known = self._is_known(now)
        probes.count_running(self._on & known, now)
        sensed = probes.is_fresh(now) & ~probes.doubted
        low, high = self._bands.at(time_s, now)[fleet.zone_index].T
        soc = fleet.thermostats.soc(probes.temperature_c)
        wanted = np.where(sensed, next_mode(soc, self._on, low, high), self._safe)
        locked = is_locked(self._on, now - self._since, np.stack([fleet.min_off_s, fleet.min_on_s]))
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
            self._report(k, time_s, sensor_fault=True)
        self._warn("refusals", self._refuses, "relays do not obey. Check [command] and [timed_command]")
        kept = f"so their loads are kept {keys.safe}"
        self._warn("jumps", probes.jumped, f"sensors have jumped, {kept}. Check their wiring")
        self._warn("stuck", probes.stuck, f"sensors do not answer to running, {kept}. Check them")
        if now - self._began > _POLLS * keys.poll_s:
            self._warn("relays", ~known, "relays do not answer, and are left to their timers")
            self._warn("sensors", ~sensed & ~probes.doubted, f"sensors are silent, {kept}")

    def _is_known(self, now: float) -> np.ndarray:
        return (self._seen >= self._began) & (now - self._seen <= _POLLS * self._keys.poll_s)

    def _read_state(self, k: int, payload: bytes, time_s: float, now: float) -> None:
        on = self._keys.mode(payload)
        if on != self._on[k] and now - self._commanded[k] < min(_CONFIRM_S, self._keys.poll_s):
            return
        if self._unconfirmed[k]:
            self._refuses[k], self._unconfirmed[k] = on != self._on[k], False
        if on != self._on[k] or self._told[k] < 0:  # it may have switched just now, so a lockout begins
            self._on[k], self._since[k], self._commanded[k] = on, now, -np.inf
        if on != self._told[k]:
            self._told[k] = on
            self._report(k, time_s)
        self._seen[k] = now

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
            self._report(k, time_s, temperature_c=reading_c)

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

    def _report(self, k: int, time_s: float, **sample: float) -> None:
        topic = f"{self._keys.mqtt.prefix}/load/{level(self._fleet.load[k])}"
        self._publish(topic, encoded({"time": round(time_s, 3), "on": bool(self._told[k]), **sample}))

    def _warn(self, matter: str, which: np.ndarray, text: str) -> None:
        names = ", ".join(self._fleet.load[which][:3])
        self._notices.warn(matter, f"{which.sum()} {text}: {names:.200}." if which.any() else None)


def _driven(keys: GatewayKeys) -> Fleet:
    fleet = read_fleet(keys.fleet)
    places = pd.Index(fleet.load).get_indexer(list(keys.devices))
    if (places < 0).any():
        name = list(keys.devices)[places.argmin()]
        raise InputError(
            f"[devices] has {name!r:.60}, but {keys.fleet} has no such load. {suggest(name, fleet.load)}"
        )
    fleet = fleet.take(places)
    if (lockout_s := (fleet.min_off_s if keys.safe == "on" else fleet.min_on_s).max()) > keys.timer_s:
        raise InputError(
            f"timer_s is {keys.timer_s}, and would cut a lockout of {lockout_s:g} s short. Raise it."
        )
    return fleet
