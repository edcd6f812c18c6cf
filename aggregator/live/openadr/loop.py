"""The client's loop: list the events, tell the service, and send the reports that are due."""

import hashlib
import threading
import time
import uuid
from contextlib import closing, suppress
from functools import cache
from typing import Any

from aggregator.core.errors import InputError
from aggregator.live.link import Link, Message
from aggregator.live.notices import Bad, Notices, log
from aggregator.live.openadr import reports
from aggregator.live.openadr.book import Book
from aggregator.live.openadr.events import Event, Request
from aggregator.live.openadr.server import Failure, Server
from aggregator.live.openadr.settings import OpenAdrKeys
from aggregator.live.payloads import decoded, encoded, time_of

_WAIT_S = 0.1
_ANSWER_S = 15.0  # for which the service's figures are awaited
_SILENCE_S = 120.0  # beyond three polls, after which the service raises an alarm
_REPORTS_AT_ONCE = 20


def run_client(keys: OpenAdrKeys, stop: threading.Event) -> None:
    """Run until `stop` is set. The service then goes on with the intervals that it has."""
    notices, prefix = Notices(), keys.mqtt.prefix
    name = "tcl-openadr-" + hashlib.sha256(prefix.encode()).hexdigest()[:12]
    topics = [f"{prefix}/{topic}" for topic in ("status", "step", "power")]
    with closing(Server(keys.server)) as server, closing(Link(keys.mqtt, name, topics, notices)) as link:
        Client(keys, server, link, notices).run(stop)


class Client:
    def __init__(self, keys: OpenAdrKeys, server: Server, link: Link, notices: Notices) -> None:
        self._keys, self._server, self._link, self._notices = keys, server, link, notices
        self._book = Book(keys)
        self._book.save()
        self._step_s: float | None = None  # the time of the service's last step
        self._has_listed = False
        self._answers: dict[str, Any] = {}
        self._programs: dict[str, Any] = {}

    def run(self, stop: threading.Event) -> None:
        self._link.start()
        due_at = 0.0
        while not stop.is_set():
            self._hear(self._link.get(_WAIT_S))
            if time.monotonic() >= due_at and not self._link.waiting and self._now_s() is not None:
                due_at = time.monotonic() + self._keys.poll_s
                self._poll()

    def _now_s(self) -> float | None:
        return round(time.time()) if self._keys.clock == "wall" else self._step_s

    def _hear(self, message: Message | None) -> None:
        topic = message.topic.rpartition("/")[2] if message else ""
        with suppress(Bad, KeyError, TypeError):
            if message and topic == "step":
                self._step_s = time_of(decoded(message.payload))
            elif message and topic == "power":
                answer = decoded(message.payload)
                self._answers = {answer["id"]: answer["spans"]}
            elif message and message.payload == b"online":
                self._tell()

    def _poll(self) -> None:
        try:
            self._list()
            self._notices.warn("server", None)
        except Failure as failure:
            if failure.is_ours and not (self._has_listed or self._book.entries):
                raise InputError(str(failure)) from None
            self._notices.warn("server", f"{failure} The events that were accepted still hold.")
            self._tell()
            return
        self._save()
        self._tell()
        try:
            self._report()
            self._notices.warn("reports", None)
        except Failure as failure:
            self._notices.warn("reports", f"A report is waiting. {failure}")

    def _list(self) -> None:
        listing = self._server.events(self._keys.targets)
        if gone := self._book.lacks(listing):  # a deletion between two pages can hide another event
            listing = self._server.events(self._keys.targets)
            gone &= self._book.lacks(listing)
        self._book.update(listing, gone, self._now_s() or 0.0, cache(self._program))
        if not self._has_listed:
            log.info(f"Following the events of {self._keys.server.url}.")
        self._has_listed = True

    def _program(self, name: str) -> Any:
        """As it was last seen. A client need not be shown it at all."""
        try:
            self._programs[name] = self._server.program(name)
        except Failure as failure:
            if name not in self._programs and not (failure.is_final or failure.status == 403):
                raise Bad(
                    "malformed", f"its units are in its program, which cannot be read. {str(failure)[:-1]}"
                ) from None
        return self._programs.get(name)

    def _save(self) -> None:
        with self._notices.trying("state", "The events cannot be saved."):
            self._book.save()

    def _tell(self) -> None:
        """Until it knows of any event, a client that has lost its file must not cancel the service's."""
        if (now_s := self._now_s()) is None or not (self._has_listed or self._book.entries):
            return
        message = {
            "time": now_s,
            "expires": now_s + _SILENCE_S + 3 * self._keys.poll_s if self._keys.clock == "wall" else None,
            "intervals": self._book.intervals(now_s),
            "troubles": [*self._notices.summary()["warnings"], *self._book.troubles.values()][:20],
        }
        self._link.publish(f"{self._keys.mqtt.prefix}/events", encoded(message))

    def _report(self) -> None:
        for name, entry in self._book.entries.items():
            event = self._book.events[name]
            for place, request in enumerate(entry.wire.report_descriptors or ()):
                for _ in range(_REPORTS_AT_ONCE):
                    due = reports.due(event, request, entry.sent.get(place, 0), entry.ended_s)
                    if not due or self._step_s is None or self._step_s < due.time_s:
                        break
                    self._send(event, request, due)
                    entry.sent[place] = entry.sent.get(place, 0) + 1
                    self._save()

    def _send(self, event: Event, request: Request, due: reports.Due) -> None:
        body = reports.report(self._keys.name, event, request, due.spans, self._figures(due))
        try:
            self._server.report(body)
        except Failure as failure:
            if not failure.is_final:
                raise
            if failure.status != 409:  # which says that it has this report already
                self._notices.event("refused", f"The report {body['reportName']} is given up. {failure}")

    def _figures(self, due: reports.Due) -> list[dict[str, Any]]:
        """From the service's record, so that nothing is lost while this client is away."""
        name, until = uuid.uuid4().hex, time.monotonic() + _ANSWER_S
        starts_s = [span.start_s for span in due.spans]
        spans = [
            {"start": span.start_s, "end": min(span.end_s, next_s) if next_s > span.start_s else span.end_s}
            for span, next_s in zip(due.spans, [*starts_s[1:], 0.0], strict=True)
        ]
        self._link.publish(f"{self._keys.mqtt.prefix}/ask", encoded({"id": name, "spans": spans}))
        while name not in self._answers:
            if time.monotonic() > until:
                self._step_s = None if self._keys.clock == "wall" else self._step_s  # until it steps again
                raise Failure("The service does not answer on the topic ask. Check it, and the broker's ACL.")
            self._hear(self._link.get(_WAIT_S))
        return list(self._answers[name])
