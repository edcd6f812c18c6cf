"""The events that have been accepted, which are kept on disk."""

import json
import math
import random
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field, ValidationError

from aggregator.core.durations import DAY_S, WEEK_S
from aggregator.core.errors import InputError
from aggregator.live.notices import Bad, log
from aggregator.live.openadr import reports
from aggregator.live.openadr.events import Descriptor, Event, WireEvent
from aggregator.live.openadr.settings import OpenAdrKeys
from aggregator.live.openadr.times import NEVER_S
from aggregator.live.payloads import iso
from aggregator.live.saved import Versioned, read_saved, write_durably

_AHEAD_S = 3 * DAY_S  # of intervals that the service holds, in case this client stops
_PRICES_BACK_S = 4 * 3600.0  # since a block is settled after it ends
_MOST_INTERVALS = 1000  # in a message
_REPORTED_S = WEEK_S  # for which a report is tried
_CURE = "Delete it, and the events are read again."


class Entry(BaseModel):
    wire: WireEvent
    seen_s: float = Field(ge=0, le=NEVER_S)  # which a start of "now" means
    chance: float = Field(ge=0, le=1)
    ended_s: float = Field(default=NEVER_S, ge=0, le=NEVER_S)  # when it was cancelled
    sent: dict[int, int] = {}  # how many reports, for each request


class _Saved(Versioned):
    entries: dict[str, Entry] = {}


class Book:
    """`troubles` has a text for each event of which something was refused."""

    def __init__(self, keys: OpenAdrKeys) -> None:
        self._keys, self._path = keys, Path(keys.state)
        self.troubles: dict[str, str] = {}
        self._text = ""
        self.entries = (read_saved(_Saved, self._path, _CURE) or _Saved()).entries
        try:
            self.events = {name: self._event(entry) for name, entry in self.entries.items()}
        except Bad:
            raise InputError(f"{self._path} is damaged. {_CURE}") from None

    def lacks(self, listing: list[Any]) -> set[str]:
        """The events in force that are not in this listing."""
        listed = {str(each.get("id")) for each in listing if isinstance(each, dict)}
        return {name for name, entry in self.entries.items() if entry.ended_s == NEVER_S} - listed

    def update(self, listing: list[Any], gone: set[str], now_s: float, program: Callable[[str], Any]) -> None:
        """An event whose change cannot be read stays as it was."""
        before, troubles = self.troubles, {}
        for name in gone:
            self._cancel(name, now_s)
        for raw in listing:
            name = str(raw.get("id")) if isinstance(raw, dict) else ""
            try:
                if refusals := self._take(WireEvent.model_validate(raw), now_s, program):
                    troubles[name] = f"Part of the event {name:.60} is refused: {'; '.join(refusals[:3])}."
            except (Bad, ValidationError) as error:
                why = error if isinstance(error, Bad) else f"{_place(error)} is missing, or of the wrong type"
                what = "A change to the event" if name in self.entries else "The event"
                troubles[name] = f"{what} {name:.60} is refused: {why}."
        for name, text in troubles.items():
            if before.get(name) != text:
                log.warning(text)
        self.troubles = troubles
        for name, entry in list(self.entries.items()):
            if entry.ended_s < now_s - _REPORTED_S:  # one that is still listed must keep its "now"
                del self.entries[name], self.events[name]

    def intervals(self, now_s: float) -> list[dict[str, Any]]:
        """The nearest of them, with the highest priority first. Among equals, the one seen last wins."""

        def rank(name: str) -> tuple[float, float]:
            priority = self.entries[name].wire.priority
            return math.inf if priority is None else priority, -self.entries[name].seen_s

        found = []
        for name in sorted(self.entries, key=rank):
            ended_s = self.entries[name].ended_s
            for each in islice(self._asked(self.events[name], now_s), _MOST_INTERVALS):
                if each["start"] < ended_s and ("energy_price" in each or ended_s == NEVER_S):
                    found.append(each | {"end": min(each["end"], ended_s)})
        nearest = sorted(range(len(found)), key=lambda k: found[k]["start"])[:_MOST_INTERVALS]
        return [found[k] for k in sorted(nearest)]

    def save(self) -> None:
        # Unlike pydantic, `json` can write any text that it has read, even half of a surrogate pair.
        if (text := json.dumps(_Saved(entries=self.entries).model_dump(by_alias=True))) != self._text:
            write_durably(self._path, text)
            self._text = text

    def _asked(self, event: Event, now_s: float) -> Iterator[dict[str, Any]]:
        for each in event.asked(now_s - _PRICES_BACK_S, now_s + _AHEAD_S):
            if each["end"] > now_s or "energy_price" in each:
                yield each

    def _take(self, wire: WireEvent, now_s: float, program: Callable[[str], Any]) -> list[str]:
        keys, old = self._keys, self.entries.get(wire.id)
        is_for_others = (
            keys.targets and wire.targets and not any(each in keys.targets for each in wire.targets)
        )
        if wire.is_cancelled or is_for_others or (keys.programs and wire.program_id not in keys.programs):
            self._cancel(wire.id, now_s)
            return []
        entry = Entry(wire=wire, seen_s=now_s, chance=random.random())
        if old:
            keeps_start = old.ended_s == NEVER_S and (old.wire.starts_now or not wire.starts_now)
            entry = old.model_copy(
                update={"wire": wire, "ended_s": NEVER_S, "seen_s": old.seen_s if keeps_start else now_s}
            )
        elif self._event(entry).end_s <= now_s and wire.intervals:  # it was over before we heard of it
            return []
        if wire.lacks_units:
            inherited = _descriptors(program(wire.program_id))
            wire.payload_descriptors = [*(wire.payload_descriptors or ()), *inherited]
        event = self._event(entry)
        if not old or (old.wire, old.ended_s) != (wire, NEVER_S):
            until = "with no end" if event.end_s >= NEVER_S else f"to {iso(event.end_s)}"
            news = "has changed" if old else "is accepted"
            log.info(f"The event {wire.id:.60} {news}, from {iso(event.start_s)} {until}.")
        self.entries[wire.id], self.events[wire.id] = entry, event
        asked = filter(None, map(reports.refusal, wire.report_descriptors or ()))
        lacks_intervals = ["it has no intervals"] * (not wire.intervals)
        return [*event.refusals, *asked, *lacks_intervals] if event.end_s > now_s or lacks_intervals else []

    def _cancel(self, name: str, now_s: float) -> None:
        if (entry := self.entries.get(name)) and entry.ended_s == NEVER_S:
            entry.ended_s = now_s
            if self.events[name].end_s > now_s:
                log.info(f"The event {name:.60} is cancelled.")

    def _event(self, entry: Entry) -> Event:
        return Event(entry.wire, entry.seen_s, entry.chance, self._keys.shed_shares)


def _descriptors(program: Any) -> list[Descriptor]:
    """A program's units hold for its events, unless they have their own."""
    listed = program.get("payloadDescriptors") if isinstance(program, dict) else None
    found = map(Descriptor.model_validate, listed if isinstance(listed, list) else [])
    return [each for each in found if each.object_type != "REPORT_PAYLOAD_DESCRIPTOR"]


def _place(error: ValidationError) -> str:
    return ".".join(map(str, error.errors()[0]["loc"]))[:80] or "its whole"
