"""What the service reads: each message checked, and kept as numbers until the next step.

Payloads are JSON. `time` is in Unix seconds, or in ISO 8601 with an offset. In a topic, a name's `/`, `+`,
`#`, `%` and unprintable characters are percent-encoded, so the load `a/b` is `tcl/load/a%2Fb`. A zone that is
called `all` is `%61ll`.

- `tcl/load/<load>`, in: `{"time", "on", "temperature_c"}`. A relay change has no temperature. `setpoint_c`,
  `opted_out` and `kind` may be added, or come alone with `time`, and then act at once. `"sensor_fault": true`
  raises an alarm until the next sample.
- `tcl/meter/<substation>`, in: `{"time", "kw"}`, for the interval that ends then.
- `tcl/weather`, in: `{"time", "ambient_c"}`.
- `tcl/setpoint`, in: `{"time", "kw"}`, or `{"time", "signal", "capacity_kw"}` for the baseline less the
  capacity times the signal.
- `tcl/forecast`, in: A list of `{"time", "ambient_c"}`, at most six hours apart.
- `tcl/prices`, in: A list of `{"time", "duration_s"}`, with `energy_price` or the product's prices, for a MW
  and an hour. For `pjm` those are `capability` and `performance`, and otherwise `capacity`.
- `tcl/plan`, out: `{"time", "product", "blocks", "unmet"}`, retained. Each block has `start`, `closes`, and
  the columns of `bids.csv`.
- `tcl/offers`, out: The same for the blocks with capacity, with only what a market is told.
- `tcl/band/all`, or `tcl/band/<zone>` under `zones`, out:
  `{"time", "expires", "low", "high", "comfort_share"}`, never retained. Loads at or below the state of charge
  `low` switch on, and those at or above `high` switch off.
- `tcl/step`, out:
  `{"time", "setpoint_kw", "estimated_kw", "uncertainty_kw", "saturated", "baseline_kw", "state"}`, after that
  step's bands. An unknown figure is `null`.
- `tcl/status`, out: The word `online` once the service is ready, and `offline` when it stops or dies. It is
  retained.

A set-point with a power or a capacity comes before any bid. Its baseline is the service's own, unless it
gives `baseline_kw`. `capacity_share`, a share of the baseline, may stand for `capacity_kw`. With a capacity
of 0 the fleet is handed back to its thermostats.

Loads, meters and the weather may send lists of entries, in any order and more than once. Each entry belongs
to the step nearest to its time, after any correction of its clock. A load's `on` holds until its next
message, unless a sample shows an untold change, or the load is silent for 1.5 times its usual wait. The
controller hears of a relay change with the next sample, or at once if samples are over half an hour apart. Up
to a day of history from before the first step is learnt from, or an hour for a large fleet.

A bad entry is dropped, and the rest of its list is kept. Each cause is counted, and logged at most once a
minute:

- `not_json`, `malformed`, `unknown_name`: Anything but JSON with the keys above, for a load or substation of
  the fleet.
- `absurd`: NaN, a temperature over 45 °C from its thermostat's set-point (though any load may be as cold as
  −5 °C), weather outside −90 to 60 °C, a signal beyond ±2, or a power over 100 times the rating. A raw meter
  may read up to 1 GW.
- `future`, `late`: A time over 1.5 steps and 5 s ahead, or over an hour ago, or before what that sender has
  already told the controller.
- `retained`: Whatever was left on the broker before the service connected.
- `too_large`, `too_many`: A payload over 256,000 bytes; in one step, over 1 MB or 10,000 messages on a topic,
  or 200 MB from all loads.
"""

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
