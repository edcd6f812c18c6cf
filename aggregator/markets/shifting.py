"""Products with no signal: shedding in a peak event, and moving load to cheap hours."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field, field_validator

from aggregator.core.arrays import Bools, Floats
from aggregator.core.calendar import MONDAY_NOON
from aggregator.core.durations import DAY_S
from aggregator.core.registry import register
from aggregator.core.settings import Section
from aggregator.markets.interface import Delivery, Product

_QUARTER_S = 900


class EventSettings(Section):
    event_start: str = Field("17:00", description="When each day's event begins, on the market's clock.")
    event_duration_s: float = Field(
        7200.0, gt=0, le=43200, multiple_of=_QUARTER_S, description="Its length, in whole quarter-hours."
    )
    event_price: float = Field(500.0, gt=0, description="What it pays for each MWh that is shed.")
    event_kw: float | None = Field(
        None, gt=0, description="The power to shed. Default: the largest share that the fleet can keep up."
    )

    @field_validator("event_start", mode="before")
    @classmethod
    def _on_a_quarter_hour(cls, value: Any) -> str:
        try:
            time = dt.time.fromisoformat(str(value).strip().zfill(5))
        except ValueError:
            time = None
        if time is None or time.minute % 15 or time.second or time.tzinfo:
            raise ValueError('must be a time of day on a quarter-hour, such as "17:00"')
        return f"{time:%H:%M}"


@register("event")
class Event(Product):
    """A daily peak event. The composite is the share of the bid that was shed, by the quarter-hour."""

    Settings = EventSettings
    title = "Event"
    pass_mark = 0.9
    block_h = 0.25
    peak_ratio = 1.03
    timezone = ""
    price_columns = {}

    def called(self, seconds: Floats) -> Bools:
        times = pd.Timestamp(self.setup.start or MONDAY_NOON) + pd.to_timedelta(np.round(seconds, 3), "s")
        hour, minute = map(int, self.settings.event_start.split(":"))
        since_s = 3600 * (times.hour - hour) + 60 * (times.minute - minute) + times.second
        return np.asarray(since_s % DAY_S < self.settings.event_duration_s)

    def score(self, delivery: Delivery) -> dict[str, float]:
        asked_kw, given_kw = _by_quarter_hour(delivery, self.setup.step_s)
        return {"composite": _delivered(np.maximum(asked_kw - given_kw, 0), asked_kw)}

    def payment(self, score: float, prices: Mapping[str, float]) -> float:
        return score * float(self.settings.event_price)


@register("energy")
class Energy(Product):
    """It only saves on energy. The composite is the share of the planned shift that was made."""

    title = "Shifting"
    block_h = 0.5
    timezone = ""
    price_columns = {}

    def called(self, seconds: Floats) -> Bools:
        return np.zeros(len(seconds), dtype=bool)

    def score(self, delivery: Delivery) -> dict[str, float]:
        asked_kw, given_kw = _by_quarter_hour(delivery, self.setup.step_s)
        return {"composite": _delivered(np.abs(asked_kw - given_kw), asked_kw)}

    def payment(self, score: float, prices: Mapping[str, float]) -> float:
        return 0.0


def _by_quarter_hour(delivery: Delivery, step_s: float) -> tuple[Floats, Floats]:
    quarter = (np.arange(len(delivery.request)) * step_s // _QUARTER_S).astype(int)
    asked, given = delivery.request * delivery.capacity_kw, delivery.response * delivery.capacity_kw
    return np.bincount(quarter, asked).astype(float), np.bincount(quarter, given).astype(float)


def _delivered(error_kw: Floats, asked_kw: Floats) -> float:
    return max(1 - float(error_kw.sum() / np.abs(asked_kw).sum()), 0.0) if asked_kw.any() else 1.0
