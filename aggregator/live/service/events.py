"""A utility's events: to shed, to hold a power, to keep under a limit, or to plan on a price."""

import math
from typing import Any, NamedTuple

from aggregator.live.notices import Bad
from aggregator.live.payloads import decoded, number, time_of

# What an interval may ask, with its bounds. The first two cannot both be obeyed.
ASKS = {"shed_share": (0, 1), "kw": (0, 1e9), "limit_kw": (0, 1e9), "energy_price": (-1e6, 1e6)}


class Interval(NamedTuple):
    event: str
    start: float
    end: float
    ask: str
    value: float


class Events(NamedTuple):
    """Where intervals conflict, the earlier in the list wins.

    Attributes:
        expires: When the sender should have spoken again. The intervals hold even so.
        troubles: What the sender has refused, or cannot do.
    """

    intervals: list[Interval]
    expires: float = math.inf
    troubles: tuple[str, ...] = ()

    def at(self, time_s: float, *asks: str) -> Interval | None:
        return next(
            (each for each in self.intervals if each.ask in asks and each.start <= time_s < each.end), None
        )

    @property
    def prices(self) -> list[tuple[float, float, float]]:
        return [(each.start, each.end, each.value) for each in self.intervals if each.ask == "energy_price"]


def events_in(payload: bytes, currency: str) -> Events:
    """All or nothing, since an interval that was left out would be taken as cancelled."""
    time_of(message := decoded(payload))
    listed, troubles = message.get("intervals"), message.get("troubles") or []
    if not isinstance(listed, list) or not isinstance(troubles, list):
        raise Bad("malformed", "intervals and troubles must be lists")
    intervals = [_interval(entry) for entry in listed]
    if (
        other := {str(each.get("currency") or currency).upper() for each in listed} - {currency}
        if currency
        else ()
    ):
        troubles.append(
            f"Its prices are in {min(other):.10}, but are taken as {currency}. Set market.currency."
        )
    expires = time_of(message, "expires") if message.get("expires") is not None else math.inf
    return Events(intervals, expires, tuple(f"{each!s:.300}" for each in troubles[:20]))


def _interval(entry: Any) -> Interval:
    start, end = time_of(entry, "start"), time_of(entry, "end")
    if len(asks := ASKS.keys() & entry.keys()) != 1 or end < start:
        raise Bad("malformed", f"an interval needs an end after its start, and one of {', '.join(ASKS)}")
    ask = asks.pop()
    name = f"{entry.get('event', '')!s:.128}".encode(errors="replace").decode()
    return Interval(name, start, end, ask, number(entry, ask, *ASKS[ask]))
