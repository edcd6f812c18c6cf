"""An OpenADR event: when each of its intervals is, and what it asks of the service."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, model_validator
from pydantic.alias_generators import to_camel

from aggregator.live.notices import Bad
from aggregator.live.openadr.times import NEVER_S, after, is_now, start_of
from aggregator.live.payloads import number
from aggregator.live.service.events import ASKS

# For each type of payload: the service's word for it, its unit, and the factor between the two.
_TYPES = {
    "SIMPLE": ("shed_share", None, 1),
    "DISPATCH_SETPOINT": ("kw", "KW", 1),
    "IMPORT_CAPACITY_LIMIT": ("limit_kw", "KW", 1),
    "PRICE": ("energy_price", "KWH", 1000),
}


class Wire(BaseModel):
    """Keys that we do not use are ignored."""

    model_config = ConfigDict(alias_generator=to_camel)

    @model_validator(mode="before")
    @classmethod
    def _null_is_the_default(cls, values: Any) -> Any:
        return {k: v for k, v in values.items() if v is not None} if isinstance(values, dict) else values


class Period(Wire):
    start: str | None = None
    duration: str | None = None
    randomize_start: str | None = None


class Payload(Wire):
    type: str
    values: list[Any]


class WireInterval(Wire):
    id: int = 0
    interval_period: Period | None = None
    payloads: list[Payload] = []


class Descriptor(Wire):
    object_type: str | None = None
    payload_type: str
    units: str | None = None
    currency: str | None = None


class Request(Wire):
    """A report descriptor."""

    payload_type: str
    reading_type: str | None = None
    units: str | None = None
    start_interval: int = -1
    num_intervals: int = -1
    historical: bool = True
    frequency: int = -1
    repeat: int = 1
    report_intervals: str = "INTERVALS"


class WireEvent(Wire):
    id: str
    program_id: str = Field(alias="programID")
    priority: int | None = None
    targets: list[Any] | None = None
    duration: str | None = None
    interval_period: Period | None = None
    intervals: list[WireInterval] | None = None
    payload_descriptors: list[Descriptor] | None = None
    report_descriptors: list[Request] | None = None

    @property
    def starts_now(self) -> bool:
        periods = [self.interval_period, *(each.interval_period for each in self.intervals or ())]
        return any(each and each.start and is_now(each.start) for each in periods)

    @property
    def lacks_units(self) -> bool:
        kinds = {payload.type for each in self.intervals or () for payload in each.payloads} - {"SIMPLE"}
        return bool(kinds - {each.payload_type for each in self.payload_descriptors or () if each.units})

    @property
    def is_cancelled(self) -> bool:
        own = self.interval_period
        return bool(own and own.start and own.duration and is_now(own.start) and not after(0, own.duration))


class Span(NamedTuple):
    start_s: float
    end_s: float
    interval: WireInterval


class Event:
    """Its intervals are numbered from 0, through every round of a list that repeats.

    Attributes:
        refusals: What it holds that is not supported. The rest is followed.
    """

    def __init__(self, wire: WireEvent, now_s: float, chance: float, shed_shares: Sequence[float]) -> None:
        """`now_s` is when it was first seen, and `chance`, from 0 to 1, places a random start."""
        self.wire, self._shed_shares = wire, shed_shares
        self._spans = [] if wire.is_cancelled else _spans(wire, now_s, chance)
        self.start_s = self._spans[0].start_s if self._spans else now_s
        self._round_s = max((span.end_s for span in self._spans), default=now_s) - self.start_s
        lasts = wire.duration and after(0, wire.duration)  # the default, PT0S, says nothing
        self.end_s = after(self.start_s, wire.duration or "") if lasts else self.start_s + self._round_s
        self.refusals: list[str] = []
        self._asks = [list(self._asks_of(span.interval)) for span in self._spans]

    @property
    def count(self) -> int:
        if not self._spans:
            return 0
        rounds, rest_s = divmod(self.end_s - self.start_s, self._round_s)
        return int(rounds) * len(self._spans) + sum(
            each.start_s - self.start_s < rest_s for each in self._spans
        )

    def span(self, number: int) -> Span:
        rounds, place = divmod(number, len(self._spans))
        start_s, end_s, interval = self._spans[place]
        later_s = rounds * self._round_s
        return Span(start_s + later_s, min(end_s + later_s, self.end_s), interval)

    def asked(self, from_s: float, to_s: float) -> Iterator[dict[str, Any]]:
        """The intervals between these times, as the service takes them."""
        if not self._spans:
            return
        first = max(math.floor((from_s - self.start_s) / self._round_s), 0) * len(self._spans)
        for k in range(first, self.count):
            start_s, end_s, _ = self.span(k)
            if start_s >= to_s:
                return
            own = self._spans[k % len(self._spans)]
            for ask, values, rest in self._asks[k % len(self._spans)]:
                each_s = (own.end_s - own.start_s) / len(values)  # several values split an interval equally
                for part, value in enumerate(values):
                    begin_s = start_s + part * each_s
                    if max(begin_s, from_s) < (until_s := min(begin_s + each_s, end_s)):
                        yield {"event": self.wire.id, "start": begin_s, "end": until_s, ask: value, **rest}

    def _asks_of(self, interval: WireInterval) -> Iterator[tuple[str, list[float], dict[str, str]]]:
        for payload in interval.payloads:
            try:
                yield self._ask(payload)
            except Bad as bad:
                if str(bad) not in self.refusals:
                    self.refusals.append(str(bad))

    def _ask(self, payload: Payload) -> tuple[str, list[float], dict[str, str]]:
        if payload.type not in _TYPES:
            raise Bad("malformed", f"the payload {payload.type:.60} is not supported")
        ask, unit, factor = _TYPES[payload.type]
        described = (
            each for each in self.wire.payload_descriptors or () if each.payload_type == payload.type
        )
        descriptor = min(described, key=lambda each: not each.units, default=None)
        if unit and descriptor and (descriptor.units or unit).upper() != unit:
            raise Bad(
                "malformed", f"{payload.type} is in {descriptor.units:.20}, but only {unit} is supported"
            )
        low, high = (0, 3) if ask == "shed_share" else (bound / factor for bound in ASKS[ask])
        values = [
            factor * number({payload.type: each}, payload.type, low, high)
            for each in payload.values or [None]
        ]
        if ask == "shed_share":
            if not all(each.is_integer() for each in values):
                raise Bad("malformed", "SIMPLE must be 0, 1, 2 or 3")
            values = [self._shed_shares[int(each)] for each in values]
        currency = descriptor.currency if descriptor and ask == "energy_price" else None
        return ask, values, {"currency": currency} if currency else {}


def _spans(wire: WireEvent, now_s: float, chance: float) -> list[Span]:
    usual = wire.interval_period or Period()
    next_s = start_of(usual.start, now_s) if usual.start else None
    found = []
    for interval in wire.intervals or ():
        own = interval.interval_period or Period()
        start_s = start_of(own.start, now_s) if own.start else next_s
        # A server may fill in the schema's default for a duration that was left out.
        duration = (
            own.duration
            if own.duration and (after(0, own.duration) or not usual.duration)
            else usual.duration
        )
        if start_s is None or not (duration := duration or wire.duration):
            raise Bad("malformed", f"interval {interval.id} has no start, or no duration")
        next_s = after(start_s, duration)
        spread = own.randomize_start or usual.randomize_start or "PT0S"
        late_s = round(chance * (after(now_s, spread) - now_s))
        if next_s - start_s >= 1:
            found.append(Span(start_s + late_s, min(next_s + late_s, NEVER_S), interval))
    return sorted(found, key=lambda span: span.start_s)
