"""A scenario's market: its keys, and the clock, prices and bids that they lead to."""

import math
import re
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator

from aggregator.core.arrays import Floats
from aggregator.core.calendar import Calendar
from aggregator.core.errors import InputError
from aggregator.core.registry import Choice
from aggregator.core.settings import Section
from aggregator.io.formats.bids import Bids, read_bids
from aggregator.io.formats.price_columns import PriceKeys
from aggregator.io.formats.prices import Prices, read_prices
from aggregator.io.tables.cells import key, quoted
from aggregator.io.tables.columns import headers_of
from aggregator.io.tables.reader import read_sheets
from aggregator.io.tables.roles import ENERGY_PRICE, PRICE, SERVICE
from aggregator.io.times.stamps import DAY_S, parse_stamp
from aggregator.io.times.timed_table import toml_time_as_text
from aggregator.io.times.wall_clock import HOUR_S, find_zone, wall_to_utc
from aggregator.markets import Product

_OF_A_FILE = ("area", "time_column", "time_marks", "price_column")
_FOR_ENERGY = "As `{0}`, for `energy_prices`. Default: `{0}`, if `prices` is not set."
_ZONES_APART_S = 3 * HOUR_S  # the most that the homes' clock is likely to differ from the market's


class MarketKeys(Choice):
    """The grid service that is scored and paid for, with its bids and prices."""

    role = Product
    naming = "product"
    added_later = frozenset({"currency", *_OF_A_FILE[1:], *(f"energy_{name}" for name in _OF_A_FILE)})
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
    area: str | None = Field(
        None,
        description="The zone, node or country, in a price file that has several. Where it takes two names "
        "to single out a price, join them with +.",
    )
    time_column: str | None = Field(
        None,
        description="The prices' column of times, by name or by position from 1, or several joined with +. "
        "Default: found from the content.",
    )
    time_marks: Literal["start", "end"] | None = Field(
        None,
        description="Whether a price's time is the start or the end of its interval. Default: as it says.",
    )
    price_column: str | None = Field(
        None,
        description="The column of the price, or several joined with + for their sum. For a product with two "
        "prices, give both with a comma between, and `none` for one that is not paid. A unit may follow, as "
        "in `value:ct/kWh`. Default: by its name.",
    )
    currency: str | None = Field(
        None,
        pattern="^[A-Za-z]{3}$",
        description="A code such as DKK. It chooses among a file's currencies, and nothing is converted. "
        "Default: the file's, or else the product's.",
    )
    energy_area: str | None = Field(None, description="As `area`, for `energy_prices`. Default: `area`.")
    energy_time_column: str | None = Field(None, description=_FOR_ENERGY.format("time_column"))
    energy_time_marks: Literal["start", "end"] | None = Field(
        None, description=_FOR_ENERGY.format("time_marks")
    )
    energy_price_column: str | None = Field(None, description=_FOR_ENERGY.format("price_column"))
    timezone: str | None = Field(None, description="The zone of the market's clock. Default: the product's.")
    date_order: Literal["dmy", "mdy"] | None = Field(
        None, description="Whether 01/02/2024 has the day (dmy) or the month (mdy) first, in these files."
    )

    _start_as_text = field_validator("start", mode="before")(toml_time_as_text)

    @property
    def files(self) -> list[str]:
        return [file for file in (self.bids, self.prices, self.energy_prices) if file]

    def for_prices(self, of_energy: bool, currency: str | None = None) -> PriceKeys:
        """How to read `prices` or `energy_prices`, in this currency if the file has a choice."""
        product = self.chosen
        given = {name: getattr(self, name) for name in _OF_A_FILE}
        if of_energy:
            shared = {"area": self.area} if self.prices else given
            given = {name: getattr(self, f"energy_{name}") or shared.get(name) for name in _OF_A_FILE}
        columns, _, unit = (given["price_column"] or "").rpartition(":")
        if re.search("(?i)[km]wh?$", unit) and columns:
            given |= {"price_column": columns, "unit": unit}
        roles = [
            replace(PRICE, name=name, names=words, like=tuple(map(key, words)))
            for name, words in product.price_columns.items()
        ]
        return PriceKeys(
            roles=[ENERGY_PRICE] if of_energy else roles,
            services=("LMP",) if of_energy else product.services,
            both_ways=not of_energy,
            usual_currency=(self.currency or currency or product.currency).upper(),
            zone=find_zone(self.timezone or product.timezone),
            zone_given=bool(self.timezone),
            date_order=self.date_order,
            prefix="market.energy_" if of_energy and self.prices else "market.",
            **given,
        )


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
    currency: str | None = None  # if it may not be the product's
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
    own = _read(keys.prices, keys.for_prices(False)) if keys.prices else None
    for_energy = keys.for_prices(True, own.currency if own else None)
    energy = _read(keys.energy_prices, for_energy) if keys.energy_prices else None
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
        currency_of([each for each in (own, energy) if each], keys.currency, notes),
        compares=bool(keys.files),
    )


def _read(path: str, keys: PriceKeys) -> Prices:
    return read_prices(read_sheets(path, headers_of([*keys.roles, SERVICE])), keys)


def currency_of(files: list[Prices], given: str | None, notes: list[str]) -> str | None:
    """The one that the user gives, or else the first that a file states."""
    stated = {each.name: each.currency for each in files if each.currency}
    currency = given.upper() if given else next(iter(stated.values()), None)
    for name, own in stated.items():
        # A file that writes $ may mean any dollar.
        if own != currency and not (own == "USD" and currency in ("CAD", "AUD", "NZD")):
            notes.append(
                f"{name}: its prices are in {own}, but sums are shown as {currency}, and nothing is "
                f"converted. Give both files in one currency, or set market.currency={own}."
            )
    return currency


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
