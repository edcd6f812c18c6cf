"""What the fleet is bound to: its bids, from a file or its own plan, and a utility's events."""

from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from aggregator.core.durations import DAY_S
from aggregator.core.errors import InputError
from aggregator.io.formats.bids import read_bids
from aggregator.live.link import Message
from aggregator.live.notices import Bad, Notices
from aggregator.live.payloads import iso, known
from aggregator.live.saved import Versioned, read_saved, write_durably
from aggregator.live.service.events import Events, Interval, events_in
from aggregator.live.service.forecasts import Forecasts, Span
from aggregator.live.service.plans import Plans
from aggregator.live.service.settings import ServiceKeys
from aggregator.live.watched import Watched
from aggregator.markets.bids import Bids
from aggregator.runtime.aggregator import Aggregator

FILE = "commitments.json"
TOPICS = ("events", "forecast", "prices")
_NEEDED = ("start_s", "duration_s", "baseline_kw", "shed_kw", "add_kw", "steered")
_KEPT_S = 2 * DAY_S  # for yesterday's prices and peak
_MOST_SHOWN = 500  # blocks


class Saved(Versioned):
    bids: list[dict[str, float | None]]
    events: list[Interval]
    expires: float | None
    weather: list[tuple[float, float]]
    prices: dict[str, list[Span]]

    @model_validator(mode="after")
    def _has_whole_bids(self) -> Self:
        if any(row.get(name) is None for row in self.bids for name in _NEEDED):
            raise ValueError("a bid lacks a figure")
        return self


class Commitments:
    """They are on disk before they are published.

    Attributes:
        bids: In Unix time.
        is_news: Whether the bids have changed since they were last published.
    """

    def __init__(self, keys: ServiceKeys, notices: Notices) -> None:
        self._keys, self._notices, self._path = keys, notices, Path(keys.state) / FILE
        self.forecasts = Forecasts(keys, notices)
        self.plans = Plans(keys, self.forecasts, notices) if keys.plan else None
        self.bids, self.events = Bids.none(), Events([])
        self.is_news = self._is_unsaved = keys.has_bids
        self._load()
        self._is_starting = True
        self._file = Watched("bids", [keys.bids], self._read_bids, keys.settle_s)
        self._is_starting = False
        self.bids = self._file.content

    def take(self, message: Message) -> None:
        topic = message.topic.rpartition("/")[2]
        before = self.events.intervals
        try:
            if topic == "events":
                self.events = events_in(message.payload, self.forecasts.currency)
            elif topic == "forecast":
                self.forecasts.take_weather(message.payload)
            else:
                self.forecasts.take_prices(message.payload)
        except Bad as bad:
            self._notices.drop(bad.cause, f"{message.topic}: {bad}.")
            self._notices.event("input", f"A message on {message.topic} was dropped: {bad}.")
            return
        self._is_unsaved |= topic != "events" or self.events.intervals != before

    def follow_files(self) -> None:
        self.forecasts.follow_files()
        if self._file.has_changed(self._notices):
            self._use(self._file.content)

    def plan(self, time_s: float, aggregator: Aggregator, ambient_c: float) -> None:
        """It never raises, since a plan's failure is no reason to stop the controller."""
        try:
            if self.plans and (
                new := self.plans.advance(time_s, self.bids, aggregator, ambient_c, self.events)
            ):
                self._use(new)
        except Exception as error:
            self._notices.fault(
                "plan", f"No plan could be begun ({error!r}). The last one stands.", lasts=True
            )

    def save(self, settled_s: float) -> None:
        """If anything has changed. What is long past, and has been settled, is forgotten."""
        if not self._is_unsaved:
            return
        self.bids = self.bids.take(self.bids.start_s + self.bids.duration_s > settled_s - _KEPT_S)
        self.forecasts.forget_before(settled_s - _KEPT_S)
        saved = Saved(
            bids=_rows(self.bids),
            events=self.events.intervals,
            expires=known(self.events.expires),
            weather=self.forecasts.told_c,
            prices=self.forecasts.told_prices,
        )
        text = "The commitments would not survive a restart, since they cannot be saved."
        with self._notices.trying("commitments", text):
            write_durably(self._path, saved.model_dump_json())
            self._is_unsaved = False

    def warn(self, time_s: float) -> None:
        events, troubles = self.events, list(self.events.troubles)
        if time_s > events.expires:
            troubles.append(f"Their sender has been silent since before {iso(events.expires)}.")
        if events.prices and not self.plans:
            troubles.append("Their prices have no effect, since the service file has no [plan].")
        self._notices.warn(
            "events", " ".join(["Check the utility's events.", *troubles]) if troubles else None
        )
        has_run_out = self._keys.bids and np.isnan(self.bids.at(time_s).start_s)
        text = f"{self._keys.bids} has no bid for this time. Add rows, with a capacity_kw of 0 for rest."
        self._notices.warn("no_bid", text if has_run_out else None)

    def ahead(self, time_s: float) -> dict[str, Any]:
        """The payload of the topic `plan`."""
        bids, notice_s = self.bids, self._keys.terms_at(time_s).notice_s
        bids = bids.take(np.flatnonzero(bids.start_s + bids.duration_s > time_s)[:_MOST_SHOWN])
        blocks = []
        for row, capacity_kw in zip(_rows(bids), bids.capacity_kw.tolist(), strict=True):
            start = row.pop("start_s")
            closes = self._keys.block_start(start) - notice_s
            blocks.append({"start": start, **row, "capacity_kw": capacity_kw, "closes": closes})
        unmet = self.plans.unmet if self.plans else []
        return {"time": time_s, "product": self._keys.market.product, "blocks": blocks, "unmet": unmet}

    def _use(self, bids: Bids) -> None:
        self.bids, self.is_news, self._is_unsaved = bids, True, True

    def _load(self) -> None:
        if saved := saved_in(self._path.parent):
            self.events = Events(saved.events, saved.expires or np.inf)
            self.forecasts.told_c = saved.weather
            self.forecasts.told_prices = saved.prices
            if self._keys.has_bids:
                self.bids = Bids.from_columns(
                    {name: [row.get(name) for row in saved.bids] for name in self.bids.columns}
                )

    def _read_bids(self) -> Bids:
        """Earlier bids stand up to the file's first, so that tomorrow's file can replace today's."""
        keys, notes = self._keys, list[str]()
        if not keys.bids:
            return self.bids
        market, block_h = keys.market, keys.market.terms_on(None).block_h
        try:
            bids, timeline = read_bids(
                keys.bids, market.product, block_h, keys.zone, market.date_order, notes
            )
            if not (timeline.origin and timeline.origin.tzinfo):
                raise InputError(
                    f"{keys.bids}: live bids need dates, as in 2026-07-19T12:00-04:00. Add them."
                )
        except InputError as error:
            if not (self._is_starting and len(self.bids.start_s)):
                raise
            self._notices.fault("bids", f"The bids stay as they were. {error}", lasts=True)
            return self.bids
        self._notices.note([*notes, f"{keys.bids}: its first bid is for {iso(timeline.origin.timestamp())}."])
        return self.bids.then(bids.moved(timeline.origin.timestamp()))


def saved_in(state: Path) -> Saved | None:
    return read_saved(Saved, state / FILE, "Put a copy back, or delete it to start with no commitments.")


def offers_in(plan: dict[str, Any]) -> dict[str, Any]:
    """The payload of the topic `offers`: what a market is to be told."""
    keys = ("start", "duration_s", "baseline_kw", "shed_kw", "add_kw", "closes")
    blocks = [{key: block[key] for key in keys} for block in plan["blocks"] if block["capacity_kw"]]
    return {"time": plan["time"], "product": plan["product"], "blocks": blocks}


def _rows(bids: Bids) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = pd.DataFrame(bids.columns).replace(np.nan, None).to_dict("records")
    return rows
