"""A scenario's market: its keys, and the clock, prices and bids that they lead to."""

import datetime as dt
import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, Self
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import Field, field_validator

from aggregator.core.arrays import Floats, Ints
from aggregator.core.calendar import Calendar
from aggregator.core.durations import DAY_S, HOUR_S
from aggregator.core.errors import InputError
from aggregator.core.kind import blamed
from aggregator.core.registry import Choice
from aggregator.io.formats.bids import for_run, read_bids, shortest_s
from aggregator.io.formats.price_columns import PriceKeys
from aggregator.io.formats.prices import Prices, read_prices
from aggregator.io.tables.cells import key, quoted
from aggregator.io.tables.columns import headers_of
from aggregator.io.tables.reader import read_sheets
from aggregator.io.tables.roles import ENERGY_PRICE, PRICE, SERVICE
from aggregator.io.tables.table import Table
from aggregator.io.times.columns import moving_columns
from aggregator.io.times.stamps import parse_stamp
from aggregator.io.times.timed_table import toml_time_as_text
from aggregator.io.times.wall_clock import find_zone, wall_to_utc
from aggregator.io.times.zones import ZONE_OF, zone_words
from aggregator.markets import Product
from aggregator.markets.bids import Bids
from aggregator.markets.interface import Terms
from aggregator.markets.settlement import Tariff

_OF_A_FILE = ("area", "time_column", "time_marks", "price_column")
_TERMS = ("block_h", "notice_s", "minimum_kw", "direction")
_BLOCKS_H = (0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24)
_FOR_ENERGY = "As `{0}`, for `energy_prices`. Default: `{0}`, if `prices` is not set."
_ZONES_APART_S = 3 * HOUR_S  # the most that the homes' clock is likely to differ from the market's


class MarketKeys(Choice):
    """The grid service that is scored and paid for, with its bids and prices."""

    role = Product
    naming = "product"
    added_later = frozenset(
        {"currency", *_TERMS, *_OF_A_FILE[1:], *(f"energy_{name}" for name in _OF_A_FILE)}
    )
    product: str = Field("pjm", description="`pjm`, `afrr`, `fcr`, `event`, `energy`, or a plug-in.")
    block_h: float | None = Field(
        None, description="The hours for which a bid is the same, from 0.25. Default: the product's."
    )
    notice_s: float | None = Field(
        None, ge=0, description="How long before its block a bid can last change. Default: the product's."
    )
    minimum_kw: float | None = Field(
        None, ge=0, description="The smallest bid. Give 0 for a part of a pool. Default: the product's."
    )
    direction: Literal["both", "shed", "add", "either"] = Field(
        "both",
        description="For `afrr`: whether to bid the same in `both` directions, to `shed` or `add` alone, or "
        "whatever pays best in `either`.",
    )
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

    @field_validator("block_h")
    @classmethod
    def _divides_a_day(cls, value: float | None) -> float | None:
        if value is not None and value not in _BLOCKS_H:
            raise ValueError(f"must be one of {', '.join(map(str, _BLOCKS_H))}")
        return value

    @property
    def has_signal(self) -> bool:
        """False for a product that only a plan can serve."""
        return self.chosen.called is Product.called

    def terms_on(self, date: dt.date | None) -> Terms:
        if self.direction != "both" and not self.chosen.one_sided:
            raise InputError(
                f"market.direction is {self.direction}, but {self.product} has no one-sided bids. Set it to "
                "both."
            )
        with blamed(self.chosen, "terms_on"):
            terms = self.chosen.terms_on(date, self.settings_for())
        return replace(
            terms, **{name: value for name in _TERMS if (value := getattr(self, name)) is not None}
        )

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
            zone=find_zone(self.timezone or product.timezone or "UTC"),
            zone_given=bool(self.timezone),
            date_order=self.date_order,
            prefix="market.energy_" if of_energy and self.prices else "market.",
            **given,
        )


@dataclass(frozen=True, eq=False)
class Market:
    """A run is cut into periods, each within one hour and one block. Bids and prices have a row for each."""

    start: Calendar
    terms: Terms
    edges_s: Floats  # of the periods. The last may be short.
    tariff: Tariff
    bids: Bids | None = None
    currency: str | None = None  # if it may not be the product's
    yesterday: Tariff | None = None  # the prices of a day before, if they were asked for

    @property
    def starts_s(self) -> Floats:
        return self.edges_s[:-1]

    def period_at(self, seconds: Any) -> Any:
        return np.searchsorted(self.starts_s, np.add(seconds, 1e-6), "right") - 1


@dataclass(frozen=True, eq=False)
class PriceFiles:
    own: Prices | None
    energy: Prices | None

    @classmethod
    def read(cls, keys: MarketKeys, zone: Any = None) -> Self:
        """`zone` is that of the other inputs, for a product that has no clock of its own."""
        has_clock = bool(keys.timezone or keys.chosen.timezone)
        own = (
            _read(keys.prices, keys.for_prices(False), has_clock, zone)
            if keys.prices and keys.chosen.price_columns
            else None
        )
        for_energy = keys.for_prices(True, own.currency if own else None)
        return cls(
            own, _read(keys.energy_prices, for_energy, has_clock, zone) if keys.energy_prices else None
        )

    @property
    def given(self) -> list[Prices]:
        return [each for each in (self.own, self.energy) if each]

    def tariff(self, edges_s: Floats) -> Tariff:
        """Between these times in UTC."""
        prices = self.own.means(edges_s) if self.own else None
        shed_share = self.own.shed_shares(edges_s) if self.own else np.nan * edges_s[1:]
        energy_price = self.energy.means(edges_s, "energy_prices")["energy"] if self.energy else None
        return Tariff(prices, np.nan_to_num(shed_share, nan=0.5), energy_price)


def blocks_of(start: Calendar, starts_s: Floats, block_h: float) -> Ints:
    """A rising number for each period's block. Blocks follow the market's clock through its changes."""
    if block_h <= 1:
        return np.arange(len(starts_s))
    times = start.at(starts_s)
    return np.asarray(np.cumsum(np.diff(24 * times.day + times.hour // block_h, prepend=-1) != 0))


def read_market(
    keys: MarketKeys, duration_s: float, weather: Calendar, notes: list[str], yesterday: bool = False
) -> Market:
    """`weather` is where the run begins in the weather."""
    files = PriceFiles.read(keys, weather.zone)
    named = keys.timezone or keys.chosen.timezone
    zone = find_zone(named) if named else None
    if files.given:
        start = _start_in(files.given[0], keys, weather, notes)
    elif keys.start:
        start = _stated(keys, zone or weather.zone or find_zone("UTC"))
    else:
        start = weather if weather.utc_s is None or not zone else Calendar.of(weather.utc_s, zone)
    apart_s = abs((start.clock_s - weather.clock_s + DAY_S / 2) % DAY_S - DAY_S / 2)
    if weather.kind != "elapsed" and weather.utc_s is None and apart_s > _ZONES_APART_S:
        notes.append(
            f"The run begins at {start.at([0])[0]:%H:%M} in the market, but at {weather.at([0])[0]:%H:%M} in "
            "the weather. Check market.start and weather.start."
        )
    terms = keys.terms_on(start.at([0])[0].date() if start.kind == "date" else None)
    notes += [*terms.warnings, *(note for each in files.given for note in each.notes)]
    edges_s, bids = _edges_s(terms.period_s, duration_s), None
    if keys.bids:
        bids, timeline = read_bids(keys.bids, keys.product, terms.block_h, start.zone, keys.date_order, notes)
        edges_s = _edges_s(math.gcd(round(terms.period_s), round(shortest_s(bids))), duration_s)
        bids = for_run(Path(keys.bids).name, bids, timeline, start, edges_s, notes)
    is_one_sided = keys.direction != "both" or (bids and (bids.shed_kw != bids.add_kw).any())
    if is_one_sided and files.own and np.isnan(files.own.shed_share).all():
        notes.append(f"{files.own.name}: has one price for both directions, so each is paid half of it.")
    utc_s = (start.utc_s or 0) + edges_s
    currency = currency_of(files.given, keys.currency, notes)
    tariff = files.tariff(utc_s)
    return Market(
        start, terms, edges_s, tariff, bids, currency, _day_before(files, utc_s) if yesterday else None
    )


def with_own_zone(keys: PriceKeys, table: Table) -> PriceKeys:
    """On the clock that a table names, if it names one."""
    own = zone_words(table, moving_columns(table))
    return replace(keys, zone=find_zone(ZONE_OF[own[0]])) if own else keys


def _edges_s(period_s: float, duration_s: float) -> Floats:
    return np.append(np.arange(0, duration_s - 1e-6, period_s, dtype=float), duration_s)


def _day_before(files: PriceFiles, utc_s: Floats) -> Tariff:
    try:
        return files.tariff(utc_s - DAY_S)
    except InputError as error:
        raise InputError(f'plan.prices is "yesterday", which needs the day before. {error}') from None


def _read(path: str, keys: PriceKeys, has_clock: bool, zone: Any) -> Prices:
    table = read_sheets(path, headers_of([*keys.roles, SERVICE]))
    if not has_clock:
        keys = with_own_zone(replace(keys, zone=zone if isinstance(zone, ZoneInfo) else keys.zone), table)
    return read_prices(table, keys)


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
