"""The forms of topics and payloads, for all who send or read them."""

import datetime as dt
import json
import math
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.devices.fleet import Fleet
from aggregator.live.notices import Bad

MESSAGE_BYTES = 256_000
LATE_S = 3600.0  # by which a load's message may follow its time
KINDS = ("heating", "cooling", "off", "own")  # the last stands for the name of a device other than a room
_ABSURD_C = 45.0  # from a load's set-point, which a room's temperature in °F is
_COLD_C = -5.0  # to which any load may fall, such as a tank that is full of cold water
_ENDS_S = 1e11  # which a time in milliseconds is beyond


def level(name: str) -> str:
    """A name as one level of a topic. No two names give the same."""
    if name.isprintable() and not set(name) & set("/+#%"):
        return name
    return "".join(
        each if each.isprintable() and each not in "/+#%" else quote(each, "", errors="surrogatepass")
        for each in name
    )


def band_topic(zone: str | None) -> str:
    """With no zone, that of the whole fleet."""
    return "band/" + ("all" if zone is None else "%61ll" if zone == "all" else level(zone))


def encoded(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def known(value: float) -> float | None:
    """JSON has no NaN."""
    return float(value) if math.isfinite(value) else None


def decoded(payload: bytes) -> Any:
    try:
        return json.loads(payload.decode("utf-8-sig"))
    except (ValueError, RecursionError):
        raise Bad("not_json", "it is not JSON in UTF-8") from None


def entries_in(payload: bytes) -> list[Any]:
    value = decoded(payload)
    return value if isinstance(value, list) else [value]


def number(entry: dict, key: str, low: float, high: float, needed: bool = True) -> float:
    """NaN if it is absent or null, and need not be there."""
    value = entry.get(key)
    if type(value) not in (int, float):
        if value is None and not needed:
            return math.nan
        raise Bad("malformed", f"{key} is missing or is not a number")
    if not float(low) <= value <= float(high):  # type: ignore[operator]  # NumPy cannot compare a huge integer
        raise Bad("absurd", f"{key} is {value!r:.30}, but must be from {low:g} to {high:g}")
    return float(value)  # type: ignore[arg-type]


def possible_c(setpoint_c: float) -> tuple[float, float]:
    """The lowest and the highest temperature that a load with this set-point can report."""
    return min(setpoint_c - _ABSURD_C, _COLD_C), setpoint_c + _ABSURD_C


def flag(entry: dict, key: str, needed: bool = True) -> float:
    if (value := entry.get(key)) in (0, 1):
        return float(value)
    if value is None and not needed:
        return math.nan
    raise Bad("malformed", f"{key} must be true, false, 1 or 0")


class Wishes(NamedTuple):
    """What a load's message says of its customer's settings. NaN is not said."""

    setpoint_c: float
    opted_out: float
    kind: float  # a position in `KINDS`


_NO_WISHES = Wishes(math.nan, math.nan, math.nan)


def wishes_in(entry: dict, fleet: Fleet, load: int) -> Wishes:
    if entry.keys().isdisjoint(Wishes._fields):  # as in most entries
        return _NO_WISHES
    kind = math.nan
    if (word := entry.get("kind")) is not None:
        known = KINDS[:3] if fleet.device is None or fleet.is_room[load] else (fleet.device[load], "off")
        if (word := str(word).strip().lower()) not in known:
            raise Bad("malformed", f"kind must be {' or '.join(known)}")
        kind = KINDS.index(word if word in KINDS else "own")
    near = possible_c(float(fleet.setpoint_c[load]))
    return Wishes(number(entry, "setpoint_c", *near, needed=False), flag(entry, "opted_out", False), kind)


def kinds_in(fleet: Fleet) -> Floats:
    """Those of the table, as positions in `KINDS`."""
    kinds = np.where(fleet.heating, KINDS.index("heating"), KINDS.index("cooling"))
    kinds = np.where(fleet.is_room, kinds, KINDS.index("own"))
    return (kinds if fleet.off is None else np.where(fleet.off, KINDS.index("off"), kinds)).astype(float)


def kind_in_words(kind: float, fleet: Fleet, load: int) -> str:
    word = KINDS[int(kind)]
    return str(fleet.device[load]) if word == "own" and fleet.device is not None else word


def time_of(entry: Any, key: str = "time") -> float:
    """In Unix seconds. Call it first, since it checks that the entry is an object."""
    if not isinstance(entry, dict):
        raise Bad("malformed", "it is not a JSON object")
    if not isinstance(text := entry.get(key), str):
        if isinstance(text, int | float) and text > _ENDS_S:
            raise Bad("absurd", f"{key} is too large. Give it in seconds, not milliseconds")
        return number(entry, key, -_ENDS_S / 10, _ENDS_S)
    try:
        time = dt.datetime.fromisoformat(text.upper())
    except ValueError:
        raise Bad("malformed", f"{key} is neither Unix seconds nor ISO 8601") from None
    if time.tzinfo is None:
        raise Bad("malformed", f"{key} has no offset from UTC. End it with Z, or with one like +01:00")
    return number({key: time.timestamp()}, key, -_ENDS_S / 10, _ENDS_S)


def iso(time_s: float) -> str:
    return dt.datetime.fromtimestamp(time_s, dt.UTC).isoformat()
