"""A scenario's market: its keys, and the clock, prices and bids that they lead to."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError
from aggregator.core.registry import Choice
from aggregator.core.settings import Section
from aggregator.io.formats.bids import Bids, read_bids
from aggregator.io.formats.prices import ENERGY, PriceKeys, Prices, read_prices
from aggregator.io.tables.cells import quoted
from aggregator.io.times.calendar import Calendar
from aggregator.io.times.stamps import DAY_S, parse_stamp
from aggregator.io.times.timed_table import toml_time_as_text
from aggregator.io.times.wall_clock import HOUR_S, find_zone, wall_to_utc
from aggregator.markets import Product

_ZONES_APART_S = 3 * HOUR_S  # the most that the homes' clock is likely to differ from the market's


class MarketKeys(Choice):
    """The grid service that is scored and paid for, with its bids and prices."""

    role = Product
    naming = "product"
    product: str = Field("pjm", description="`pjm`, `afrr`, `fcr`, or a plug-in.")
    bids: str | None = Field(None, description="A table of bids to follow, in place of `signal.band`.")
    prices: str | None = Field(None, description="A table of the product's prices.")
    energy_prices: str | None = Field(
        None, description="A table of energy prices, for the cost of the energy that was shifted."
    )
    start: str | None = Field(
        None,
        description='When the run begins on the market\'s clock, like "2022-07-19 12:00". Default: the '
        "weather's start, or the first price.",
    )
    area: str | None = Field(None, description="The zone, node or country, in a price file that has several.")
    timezone: str | None = Field(None, description="The zone of the market's clock. Default: the product's.")
    date_order: Literal["dmy", "mdy"] | None = Field(
        None, description="Whether 01/02/2024 has the day (dmy) or the month (mdy) first, in these files."
    )

    _start_as_text = field_validator("start", mode="before")(toml_time_as_text)

    @property
    def files(self) -> list[str]:
        return [file for file in (self.bids, self.prices, self.energy_prices) if file]


class BidKeys(Section):
    """The budgets within which `aggregator bid` must stay."""

    min_score: float | None = Field(
        None,
        gt=0,
        lt=1,
        description="The composite score that each hour must reach. Default: the product's pass mark.",
    )
    max_saturation: float = Field(
        0.05,
        ge=0,
        le=1,
        description="The share of steps in which the set-point may be expected to be out of reach.",
    )
    max_switches_per_h: float = Field(
        10.0, gt=0, description="The most switches of a mean load in an hour, its thermostat's own included."
    )
    confidence: float = Field(
        0.8,
        gt=0,
        le=1,
        description="The share of the signal's hours in which the budget on saturation must hold.",
    )
    signal_bias: float = Field(
        0.25,
        ge=0,
        le=1,
        description="How far tomorrow's signal may lean to one side for hours, as a share of its RMS. A "
        "lower value gives larger bids, at a greater risk of saturation.",
    )
    stand_in: bool = Field(
        True, description="Confirm bids with the belief estimator in place of MHSE, which is slower."
    )


@dataclass(frozen=True, eq=False)
class Market:
    """Prices and bids are by hour of the run."""

    start: Calendar = field(default_factory=Calendar)
    bids: Bids | None = None
    prices: dict[str, Floats] | None = None
    energy_price: Floats | None = None
    compares: bool = False  # the run with the same homes left alone

    @property
    def settles(self) -> bool:
        return bool(self.bids or self.prices or self.energy_price is not None)


def hours_in(duration_s: float) -> int:
    """The last may be short."""
    return math.ceil(duration_s / HOUR_S - 1e-9)


def read_market(keys: MarketKeys, duration_s: float, weather: Calendar, notes: list[str]) -> Market:
    """`weather` is where the run begins in the weather."""
    product = keys.chosen
    hours = hours_in(duration_s)
    zone = find_zone(keys.timezone or product.timezone)
    own, energy = (
        read_prices(file, PriceKeys(columns, services, keys.area, zone, keys.date_order)) if file else None
        for file, columns, services in (
            (keys.prices, product.price_columns, product.services),
            (keys.energy_prices, ENERGY, ()),
        )
    )
    if prices := own or energy:
        start = _start_in(prices, keys, weather, notes)
    elif keys.start:
        start = _stated(keys, zone)
    else:
        start = weather if weather.utc_s is None else Calendar.of(weather.utc_s, zone)
    apart_s = abs((start.clock_s - weather.clock_s + DAY_S / 2) % DAY_S - DAY_S / 2)
    if weather.kind != "elapsed" and weather.utc_s is None and apart_s > _ZONES_APART_S:
        notes.append(
            f"The run begins at {start.at([0])[0]:%H:%M} in the market, but at {weather.at([0])[0]:%H:%M} in "
            "the weather. Check market.start and weather.start."
        )
    edges_s = (start.utc_s or 0) + np.minimum(HOUR_S * np.arange(hours + 1), duration_s)
    notes += [note for each in (own, energy) if each for note in each.notes]
    return Market(
        start,
        read_bids(keys.bids, start, hours, keys.product, product.block_h, keys.date_order, notes)
        if keys.bids
        else None,
        own.means(edges_s) if own else None,
        energy.means(edges_s, "energy_prices")["energy"] if energy else None,
        compares=bool(keys.files),
    )


def _start_in(prices: Prices, keys: MarketKeys, weather: Calendar, notes: list[str]) -> Calendar:
    if keys.start:
        return prices.locate(keys.start, keys.date_order)
    try:
        start = prices.locate(None if weather.kind == "elapsed" else weather.labels([0])[0], None)
    except InputError:
        raise InputError(
            f"{prices.name}: has no price for {weather.labels([0])[0]}, where the weather begins. Set "
            'market.start to a time in this file, like "2022-07-19 12:00".'
        ) from None
    if weather.kind != "date":
        notes.append(
            f"Prices were taken from {start.at([0])[0]:%Y-%m-%d %H:%M} on. Set market.start to choose."
        )
    return start


def _stated(keys: MarketKeys, zone: Any) -> Calendar:
    stamp = parse_stamp(keys.start or "", "market.start")
    days_s = stamp.possible_dates_s(keys.date_order) if stamp.year[0] else []
    if len(days_s) == 1:
        clock_s = days_s[0] + np.nan_to_num(stamp.clock_s)
        utc_s = wall_to_utc(clock_s, zone) if np.isnan(stamp.offset_s[0]) else clock_s - stamp.offset_s
        if not np.isnan(utc_s[0]):
            return Calendar.of(float(utc_s[0]), zone)
    raise InputError(
        f"market.start is {quoted(keys.start or '')}, but must be a time that the clock shows, like "
        '"2022-07-19 12:00".'
    )
