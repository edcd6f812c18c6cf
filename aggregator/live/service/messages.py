"""What the service reads: each message checked, and kept as numbers until the next step."""

import math
from array import array
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.devices.fleet import Fleet
from aggregator.live.link import Message
from aggregator.live.notices import Bad, Notices
from aggregator.live.payloads import Wishes, decoded, flag, level, number, possible_c, time_of, wishes_in

# The numbers in each kind's rows, after the time and the sender's position.
FIELDS = {
    "load": ("on", "temperature_c", "sensor_fault", *Wishes._fields),
    "meter": ("kw",),
    "weather": ("ambient_c",),
    "setpoint": ("kw", "signal", "capacity_kw", "capacity_share", "baseline_kw"),
}
SENDER_BYTES, STEP_BYTES = 1_000_000, 200_000_000  # between two steps
_LEAST_BYTES = 100  # that a message counts as
_ABSURD_TIMES = 100  # rated power, which a figure in W is
_RAW_KW = 1e6

Row = tuple[float, ...]


class Reader:
    """`accepted` is each message since the last step that had anything in it to use."""

    def __init__(
        self, fleet: Fleet, prefix: str, raw_meters: bool, notices: Notices, has_bids: bool = False
    ) -> None:
        self._has_bids = has_bids
        self._prefix, self._raw, self._notices = f"{prefix}/", raw_meters, notices
        self._rows = {kind: array("d") for kind in FIELDS}
        self._spent, self._all_spent = Counter[str](), 0
        self.accepted: list[Message] = []
        self._name(fleet)

    def read(self, message: Message, charged: bool = True) -> tuple[str, list[Row]]:
        """A message's kind, and a row for each sound entry. They are of no effect until they are kept."""
        kind, rows = "", []
        try:
            if (found := self._senders.get(message.topic)) is None:
                raise Bad("unknown_name", "the fleet has no such load or substation")
            kind, sender = found
            if charged:
                self._charge(message)
            value = decoded(message.payload)
            for entry in value if isinstance(value, list) and kind != "setpoint" else [value]:
                try:
                    rows.append((time_of(entry), sender, *getattr(self, f"_{kind}")(entry, sender)))
                except Bad as bad:
                    self._notices.drop(bad.cause, f"{message.topic:.100}: {bad}.")
        except Bad as bad:
            self._notices.drop(bad.cause, f"{message.topic:.100}: {bad}.")
        return kind, rows

    def kind_of(self, topic: str) -> str | None:
        return self._senders[topic][0] if topic in self._senders else None

    def keep(self, kind: str, rows: Iterable[Row]) -> None:
        for row in rows:
            self._rows[kind].extend(row)

    def peek(self, kind: str) -> Floats:
        return np.array(self._rows[kind]).reshape(-1, 2 + len(FIELDS[kind]))

    def take(self) -> dict[str, Floats]:
        """Each kind's rows since the last step, in order of time."""
        found = {kind: self.peek(kind) for kind in FIELDS}
        self._rows, self._spent, self._all_spent = {kind: array("d") for kind in FIELDS}, Counter(), 0
        return {kind: rows[np.argsort(rows[:, 0], kind="stable")] for kind, rows in found.items()}

    def topic_of(self, kind: str, sender: float) -> str:
        names: Any = {"load": self._fleet.load, "meter": self._fleet.substations}.get(kind)
        return self._prefix + kind + ("" if names is None else f"/{level(names[int(sender)])}")

    def change(self, fleet: Fleet) -> None:
        """Rows that are waiting follow their senders to their new positions."""
        waiting = {kind: [(self.topic_of(kind, row[1]), row) for row in self.peek(kind)] for kind in FIELDS}
        self._rows = {kind: array("d") for kind in FIELDS}
        self._name(fleet)
        for kind, rows in waiting.items():
            stay = ((self._senders[topic][1], row) for topic, row in rows if topic in self._senders)
            self.keep(kind, ((row[0], sender, *row[2:]) for sender, row in stay))

    def _name(self, fleet: Fleet) -> None:
        self._fleet, self._setpoint_c, self._rated_kw = fleet, fleet.setpoint_c.tolist(), fleet.rated_kw.sum()
        self._senders = {self._prefix + kind: (kind, 0) for kind in ("weather", "setpoint")}
        for spelt in (level, str):  # a name as it stands will do too, unless it is how another is written
            for kind, names in (("load", fleet.load), ("meter", fleet.substations)):
                for sender, name in enumerate(names):
                    self._senders.setdefault(f"{self._prefix}{kind}/{spelt(name)}", (kind, sender))

    def _charge(self, message: Message) -> None:
        size = max(len(message.payload), _LEAST_BYTES)
        if self._spent[message.topic] + size > SENDER_BYTES:
            raise Bad("too_many", f"it has sent {SENDER_BYTES:,} bytes in this step")
        if self._all_spent + size > STEP_BYTES and self._senders[message.topic][0] == "load":
            raise Bad("too_many", f"the fleet has sent {STEP_BYTES:,} bytes in this step")
        self._spent[message.topic] += size
        self._all_spent += size

    def _load(self, entry: dict, load: int) -> Row:
        temperature_c = number(entry, "temperature_c", *possible_c(self._setpoint_c[load]), needed=False)
        wishes = wishes_in(entry, self._fleet, load)
        is_alone = math.isnan(temperature_c) and not all(map(math.isnan, wishes))
        return flag(entry, "on", not is_alone), temperature_c, flag(entry, "sensor_fault", False), *wishes

    def _meter(self, entry: dict, substation: int) -> Row:
        most_kw = _RAW_KW if self._raw else _ABSURD_TIMES * float(self._fleet.substation_rated_kw[substation])
        return (number(entry, "kw", -most_kw, most_kw),)

    def _weather(self, entry: dict, sender: int) -> Row:
        return (number(entry, "ambient_c", -90, 60),)

    def _setpoint(self, entry: dict, sender: int) -> Row:
        most_kw = _ABSURD_TIMES * self._rated_kw
        kw = number(entry, "kw", -self._rated_kw, most_kw, needed=False)
        share = number(entry, "capacity_share", 0, 100, needed=False)
        is_whole = not self._has_bids or entry.get("capacity_kw") is not None or not math.isnan(share)
        if is_whole and entry.get("signal") is None:
            number(entry, "kw", -self._rated_kw, most_kw)
        return (
            kw,
            number(entry, "signal", -2, 2, needed=False),
            number(
                entry, "capacity_kw", 0, most_kw, needed=is_whole and math.isnan(kw) and math.isnan(share)
            ),
            share,
            number(entry, "baseline_kw", 0, most_kw, needed=False),
        )
