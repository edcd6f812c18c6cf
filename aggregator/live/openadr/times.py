"""OpenADR's times and durations, as Unix seconds."""

import datetime as dt
import re

import pandas as pd

from aggregator.core.durations import DAY_S, WEEK_S
from aggregator.live.notices import Bad
from aggregator.live.payloads import time_of

NEVER_S = 4e9  # in 2096, which stands for no end
_DURATION = re.compile(
    r"(-?)P(?=\d|T\d)(?:(\d{1,9})Y)?(?:(\d{1,9})M)?(?:(\d{1,9})W)?(?:(\d{1,9})D)?"
    r"(?:T(?:(\d{1,9})H)?(?:(\d{1,9})M)?(?:(\d{1,12}(?:\.\d+)?)S)?)?"
)
_UNITS_S = (WEEK_S, DAY_S, 3600, 60, 1)


def is_now(start: str) -> bool:
    return start.startswith("0001-01-01")


def start_of(start: str, now_s: float) -> float:
    return now_s if is_now(start) else min(time_of({"start": start}, "start"), NEVER_S)


def after(time_s: float, duration: str) -> float:
    """Years and months follow the calendar."""
    if not (found := _DURATION.fullmatch(duration)):
        raise Bad("malformed", f"{duration!r:.40} is not a duration such as PT15M")
    sign = -1 if found[1] else 1
    years, months, *rest = (float(each or 0) for each in found.groups()[1:])
    if (months := 12 * years + months) > 1200:
        return NEVER_S if sign > 0 else 0.0
    if months:
        time_s = (pd.Timestamp(time_s, unit="s") + pd.DateOffset(months=sign * int(months))).timestamp()
    return min(max(time_s + sign * sum(n * unit for n, unit in zip(rest, _UNITS_S, strict=True)), 0), NEVER_S)


def period(start_s: float, end_s: float) -> dict[str, str]:
    start = dt.datetime.fromtimestamp(start_s, dt.UTC).isoformat().replace("+00:00", "Z")
    return {"start": start, "duration": f"PT{end_s - start_s:.3f}".rstrip("0").rstrip(".") + "S"}
