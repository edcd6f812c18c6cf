"""The service's loop: read until a step is due, take it, publish its bands, and record it."""

import datetime as dt
import hashlib
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from aggregator.core.durations import DAY_S
from aggregator.devices.broadcast import IDLE
from aggregator.devices.fleet import Fleet
from aggregator.devices.transformers import check_named
from aggregator.live.link import Link, Message
from aggregator.live.notices import Bad, Notices, log
from aggregator.live.payloads import band_topic, encoded
from aggregator.live.service import commitments, folder, power
from aggregator.live.service.clocks import Lockstep, Tick, WallClock
from aggregator.live.service.control import STATES, Control
from aggregator.live.service.ledger import Ledger
from aggregator.live.service.record import Record, Step
from aggregator.live.service.settings import ServiceKeys
from aggregator.live.service.status import Status
from aggregator.live.service.web import serving
from aggregator.live.watched import Watched, read_tables
from aggregator.runtime.aggregator import Aggregator

_LIFE_STEPS = 2  # of a band, so that a load rides out one that is lost
_RECHECK_STEPS = 7
_POLL_S = 0.1
_QUIET_S = 10.0  # between two changes of state in the log
_ANSWER = ("time", "setpoint_kw", "estimated_kw", "uncertainty_kw", "saturated", "baseline_kw", "state")


def serve(keys: ServiceKeys, stop: threading.Event, relearn: bool = False) -> None:
    """Run until `stop` is set."""
    with ExitStack() as opened:
        Service(keys, relearn, opened).run(stop)


class Service:
    def __init__(self, keys: ServiceKeys, relearn: bool, opened: ExitStack) -> None:
        """As `opened` closes, it releases the loads, and then writes a checkpoint."""
        self._keys = keys
        self._notices = notices = Notices()
        opened.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda text, *rest: notices.event("input", str(text))  # type: ignore[assignment]
        self._link = _link(keys, notices)
        self._file = Watched("fleet", [keys.fleet, keys.schedules], lambda: read_tables(keys), keys.settle_s)
        fleet, state = self._file.content, Path(keys.state)
        check_named("limit_kw", keys.limit_kw, fleet.substations)
        opened.enter_context(folder.owning(state))
        self._status = Status(keys, self._link, notices)
        if keys.http:
            log.info(f"Status: {opened.enter_context(serving(keys.http, self._status))}")
        self._record = record = Record(state, keys.steps_in(DAY_S * keys.retention_days), notices)
        opened.callback(record.close)
        if relearn:
            folder.forget(state)
        if relearn and keys.clock != "wall":  # a new simulation
            (state / commitments.FILE).unlink(missing_ok=True)
        self._commitments = commitments.Commitments(keys, notices)
        self._ledger = Ledger(keys, record, self._commitments, notices)
        self._control = control = Control(keys, fleet, record, self._commitments, self._ledger, notices)
        opened.callback(control.close)
        control.catch_up(record)
        record.shrink()
        control.change(fleet)
        self._status.show(control)
        opened.callback(control.save, now=True)
        opened.callback(self._link.close)
        opened.callback(self._release)
        self._last = control.last if control.last and control.last.time == control.time_s else None
        self._logged = "", -_QUIET_S
        self._published = 0  # the connection on which the plan was last sent

    def run(self, stop: threading.Event) -> None:
        if self._keys.clock == "wall":
            _warm_up(self._keys, self._file.content)
        self._link.start()
        (self._by_the_wall_clock if self._keys.clock == "wall" else self._in_lockstep)(stop)

    def _release(self) -> None:
        """Give the loads back to their thermostats now, and not only when the last band expires."""
        time_s = time.time() if self._keys.clock == "wall" else self._control.time_s
        if time_s is not None:
            self._send_bands(time_s, IDLE.bands.tolist(), 0.0)

    def _by_the_wall_clock(self, stop: threading.Event) -> None:
        control = self._control
        # With no checkpoint the record still knows the last step, so that the gap counts as missed steps.
        last_s = control.last.time if control.time_s is None and control.last else control.time_s
        clock, inbox = WallClock(self._keys.step_s, last_s), control.inbox
        while not stop.is_set():
            if (left_s := clock.due - time.monotonic()) > 0:
                if message := self._link.get(min(left_s, _POLL_S)):
                    self._take(message)
            elif tick := clock.tick():
                if tick.jump_s:
                    self._notices.fault("clock", f"This machine's clock jumped by {tick.jump_s:+,.1f} s.")
                    inbox.reader.take()  # their times would put them in the wrong steps
                    inbox.reader.accepted.clear()  # or a restart would replay them
                self._wait_for_meters(tick)
                self._step(tick)
                self._follow_file()

    def _wait_for_meters(self, tick: Tick) -> None:
        """Their readings of the interval that ends at a tick can only come after it."""
        keys, inbox = self._keys, self._control.inbox
        until = tick.began + (keys.step_s / 10 if keys.wait_s is None else keys.wait_s)
        while True:
            for _ in range(self._link.waiting):
                if time.monotonic() < tick.began + keys.step_s / 2 and (message := self._link.get(0)):
                    self._take(message)
            heard = inbox.has_heard(tick.time_s, ("meter",))
            if time.monotonic() >= until or len(heard) == len(inbox.readings_kw):
                return
            time.sleep(0.005)

    def _in_lockstep(self, stop: threading.Event) -> None:
        clock = Lockstep(self._keys.step_s, self._control.time_s)
        while not stop.is_set():
            message = self._link.get(_POLL_S)
            self._follow_file()
            if message and message.topic == f"{self._keys.mqtt.prefix}/setpoint":
                self._take_setpoint(clock, message)
            elif message:
                self._take(message)

    def _take(self, message: Message) -> None:
        topic = message.topic.removeprefix(f"{self._keys.mqtt.prefix}/")
        if topic in commitments.TOPICS:
            self._commitments.take(message)
        elif topic == "ask":
            with self._notices.dropping(message.topic):
                self._send("power", power.answer_to(message.payload, self._record, self._last))
        else:
            self._control.inbox.take(message)

    def _take_setpoint(self, clock: Lockstep, message: Message) -> None:
        inbox = self._control.inbox
        _, rows = inbox.reader.read(message, charged=False)  # only a step would lift its limit
        if not rows:
            return
        time_s, last_s, step_s = rows[0][0], self._control.time_s, self._keys.step_s
        if last_s is not None and (0 < (apart := (time_s - last_s) / step_s) < 0.75 or 1.25 < apart < 1.75):
            text = f"Set-points are {time_s - last_s:g} s apart, in steps of {step_s:g} s."
            self._notices.event("spacing", f"{text} Send one for each step, or change step_s.")
        if clock.is_repeat(time_s):  # its sender may have missed the answer
            if self._last:
                self._send_bands(self._last.time, self._last.bands, self._last.comfort_share)
                self._send_answer(self._last)
            return
        try:
            tick = clock.tick(time_s, len(inbox.has_heard(time_s, ("load", "meter", "weather"))) > 0)
        except Bad as bad:
            self._notices.drop(bad.cause, f"{bad}.")
            return
        inbox.keep(message, "setpoint", rows)
        self._step(tick)

    def _step(self, tick: Tick) -> None:
        control, reader = self._control, self._control.inbox.reader
        offline = self._keys.clock == "wall" and not self._link.connected
        messages, reader.accepted = reader.accepted, []
        self._notices.step(tick.time_s)
        step = control.step(tick.time_s, tick.steps, IDLE if offline else None)
        self._send_bands(step.time, step.bands, step.comfort_share)
        state = "offline" if offline else step.state
        step = replace(step, state=state, latency_ms=1e3 * (time.monotonic() - tick.began))
        with self._guarded():
            step = control.metered(step)
        self._record.add(step, messages)
        if self._logged[0] != state and tick.began - self._logged[1] >= _QUIET_S:
            log.info(STATES[state])
            self._logged = state, tick.began
        with self._guarded():
            self._ledger.settle(step.time)
        self._commitments.save(self._ledger.settled_s)
        with self._guarded():
            self._send_plan(step.time)
        control.save()
        self._last = step
        with self._guarded():
            self._status.show(control, step)
        self._send_answer(step)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """For what only describes a step, and so is no reason to stop."""
        try:
            yield
        except Exception as error:
            self._notices.fault("status", f"A step's figures could not be worked out: {error!r}")

    def _follow_file(self) -> None:
        self._commitments.follow_files()
        if self._file.has_changed(self._notices):
            self._control.change(self._file.content)
            self._status.show(self._control)

    def _send_bands(self, time_s: float, bands: list[list[float]], share: float | None) -> None:
        zones = self._control.aggregator.fleet.zones if self._control.by_zone else [None]
        expires = time_s + _LIFE_STEPS * self._keys.step_s
        topics = [f"{self._keys.mqtt.prefix}/{band_topic(zone)}" for zone in zones]
        # One band a step is checked: in turn, but now and then one that was refused.
        turn, refused = self._control.number, self._link.refused
        checked = refused[0] if refused and not turn % _RECHECK_STEPS else topics[turn % len(topics)]
        for topic, (low, high) in zip(topics, bands * len(zones) if len(bands) == 1 else bands, strict=False):
            band = {"time": time_s, "expires": expires, "low": low, "high": high}
            payload = encoded(band | {"comfort_share": share or 0.0})
            if topic == checked:
                self._link.publish_checked(topic, payload, expires - time_s)
            else:
                self._link.publish(topic, payload)

    def _send_plan(self, time_s: float) -> None:
        """When it changes, and to a broker that may have lost it."""
        is_due = self._commitments.is_news or self._published != self._link.connections
        if is_due and self._keys.has_bids:
            self._status.plan = plan = self._commitments.ahead(time_s)
            self._send("plan", plan, retain=True)
            self._send("offers", commitments.offers_in(plan), retain=True)
            self._commitments.is_news, self._published = False, self._link.connections

    def _send_answer(self, step: Step) -> None:
        self._send("step", {key: getattr(step, key) for key in _ANSWER})

    def _send(self, topic: str, value: object, retain: bool = False) -> None:
        self._link.publish(f"{self._keys.mqtt.prefix}/{topic}", encoded(value), retain)


def _link(keys: ServiceKeys, notices: Notices) -> Link:
    prefix = keys.mqtt.prefix
    topics = [f"{prefix}/{topic}" for topic in ("load/#", "meter/#", "weather", "setpoint")]
    optional = [f"{prefix}/{topic}" for topic in (*commitments.TOPICS, "ask")]
    name = "tcl-serve-" + hashlib.sha256(prefix.encode()).hexdigest()[:12]
    link = Link(keys.mqtt, name, topics + optional, notices, announces=True)
    link.optional = optional
    return link


def _warm_up(keys: ServiceKeys, fleet: Fleet) -> None:
    """Compile and load the loops on a few made-up steps, or the first real ones would be missed."""
    few = fleet.take(np.arange(min(len(fleet), 20)))
    options = {key: value for key, value in keys.aggregator.items() if not isinstance(value, list)}
    options |= {"workers": 0, "scheduler": None}
    # Whatever fails here fails again in a real step, where it is counted and shown.
    with (
        suppress(Exception),
        warnings.catch_warnings(action="ignore"),
        Aggregator(few, keys.step_s, **options) as trial,
    ):
        trial.time = dt.datetime.now(dt.UTC)
        for step in range(6):
            if step % 3 == 0:
                trial.report(np.tile(few.setpoint_c, (3, 1)), np.zeros((3, len(few))), ambient_c=10.0)
            trial.step(float(few.rated_kw.sum() / 2), 10.0, few.substation_rated_kw / 2)
