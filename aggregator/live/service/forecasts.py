"""What the service knows of the weather and the prices ahead, from files and from topics."""

from collections.abc import Sequence

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.durations import DAY_S
from aggregator.core.errors import InputError
from aggregator.io.formats.weather import read_outdoors
from aggregator.live.notices import Bad, Notices
from aggregator.live.payloads import entries_in, number, time_of
from aggregator.live.service.settings import ServiceKeys
from aggregator.live.watched import Watched
from aggregator.markets.settlement import Tariff
from aggregator.planning.market import PriceFiles

ENERGY, _SHED = "energy_price", "shed_share"
_POINTS = 12  # in a period, which is exact for prices by five minutes
_LONGEST_GAP_S = 6 * 3600.0  # between two temperatures of a forecast
_MOST = 10_000  # entries that are kept of each topic
_MOST_PRICE = 1e6

Span = tuple[float, float, float]  # a start, an end and a price


class Forecasts:
    """What a topic has `told` takes the place of a file's entries, for the times that it covers."""

    def __init__(self, keys: ServiceKeys, notices: Notices) -> None:
        self._notices = notices
        self._names = list(keys.market.chosen.price_columns)
        self._weather = Watched("forecasts", [keys.weather.file], lambda: self._read(keys), keys.settle_s)
        self._prices = Watched("prices", keys.market.files, lambda: self._read_prices(keys), keys.settle_s)
        self.told_c: list[tuple[float, float]] = []
        self.told_prices: dict[str, list[Span]] = {}
        self._currency = keys.market.currency or keys.market.chosen.currency

    @property
    def currency(self) -> str:
        stated = (each.currency for each in self._prices.content.given if each.currency)
        return str(next(stated, self._currency)).upper()

    def follow_files(self) -> None:
        self._weather.has_changed(self._notices)
        self._prices.has_changed(self._notices)

    def take_weather(self, payload: bytes) -> None:
        new = sorted((time_of(each), number(each, "ambient_c", -90, 60)) for each in entries_in(payload))
        kept = [each for each in self.told_c if not new or not new[0][0] <= each[0] <= new[-1][0]]
        self.told_c = sorted(kept + new)[-_MOST:]

    def take_prices(self, payload: bytes) -> None:
        new: dict[str, list[Span]] = {name: [] for name in (*self._names, ENERGY, _SHED)}
        for entry in entries_in(payload):
            start_s = time_of(entry)
            end_s = start_s + number(entry, "duration_s", 1, 366 * DAY_S)
            if unknown := entry.keys() - {"time", "duration_s", *new}:
                raise Bad("malformed", f"{min(unknown):.40} is none of the prices {', '.join(new)}")
            for name in new.keys() & entry.keys():
                bounds = (0, 1) if name == _SHED else (-_MOST_PRICE, _MOST_PRICE)
                new[name].append((start_s, end_s, number(entry, name, *bounds)))
        for name, spans in new.items():
            again = {span[:2] for span in spans}
            if kept := [span for span in self.told_prices.get(name, []) if span[:2] not in again] + spans:
                self.told_prices[name] = kept[-_MOST:]

    def forget_before(self, time_s: float) -> None:
        self.told_c = [each for each in self.told_c if each[0] >= time_s]
        self.told_prices = {
            name: [each for each in own if each[1] > time_s] for name, own in self.told_prices.items()
        }

    def ambient_c(self, times_s: Floats) -> Floats:
        """NaN where no forecast reaches."""
        found = np.full(np.shape(times_s), np.nan)
        for known in (self._weather.content, np.reshape(self.told_c, (-1, 2)).T):
            if known.size:
                after = np.clip(np.searchsorted(known[0], times_s), 1, known.shape[1] - 1)
                is_near = known[0][after] - known[0][after - 1] <= _LONGEST_GAP_S
                own = np.interp(times_s, known[0], known[1], left=np.nan, right=np.nan)
                found = np.where(is_near & ~np.isnan(own), own, found)
        return found

    def tariff(self, edges_s: Floats, first: Sequence[Span] = (), guesses: bool = False) -> Tariff:
        """NaN where a price is not known, and None if it is not known in the first period.

        Energy prices in `first` come before all others. With `guesses`, the day before stands in.
        """
        times_s = points_in(edges_s)

        def mean(name: str) -> Floats:
            found = self._price(name, times_s, first)
            if guesses:
                found = np.where(np.isnan(found), self._price(name, times_s - DAY_S, ()), found)
            return np.asarray(found.mean(axis=1))

        prices, energy_price = {name: mean(name) for name in self._names}, mean(ENERGY)
        if guesses and first and not (self._prices.content.energy or ENERGY in self.told_prices):
            # With no other prices, a lone one is a surcharge, and the mean of several stands for the rest.
            told = {span[2] for span in first}
            found = self._price(ENERGY, times_s, first)
            energy_price = np.nan_to_num(found, nan=sum(told) / len(told) * (len(told) > 1)).mean(axis=1)
        is_known = prices and not np.isnan(sum(prices.values())[0])  # type: ignore[index]
        shed_share = np.nan_to_num(mean(_SHED), nan=0.5)
        return Tariff(
            prices if is_known else None, shed_share, None if np.isnan(energy_price[0]) else energy_price
        )

    def expects(self, tariff: Tariff) -> bool:
        """Whether it lacks prices of a kind that the service has been given for other times."""
        files = self._prices.content
        has_own = files.own or self.told_prices.keys() & self._names
        has_energy = files.energy or ENERGY in self.told_prices
        return bool((has_own and not tariff.prices) or (has_energy and tariff.energy_price is None))

    def _price(self, name: str, times_s: Floats, first: Sequence[Span]) -> Floats:
        found = np.full(times_s.shape, np.nan)
        files = self._prices.content
        if file := files.energy if name == ENERGY else files.own:
            values = file.shed_share if name == _SHED else file.values["energy" if name == ENERGY else name]
            row = np.searchsorted(file.begins_s, times_s, "right") - 1
            values = np.broadcast_to(values, file.begins_s.shape)[row]
            found = np.where((row >= 0) & (times_s < file.ends_s[row]), values, np.nan)
        told = self.told_prices.get(name, ())
        for start_s, end_s, price in [*told, *(first[::-1] if name == ENERGY else ())]:
            if start_s <= times_s[-1, -1] and end_s > times_s[0, 0]:
                found[(times_s >= start_s) & (times_s < end_s)] = price
        return found

    def _read(self, keys: ServiceKeys) -> Floats:
        """(2, samples): Unix times and temperatures."""
        if not keys.weather.file:
            return np.zeros((2, 0))
        series, notes = read_outdoors(keys.weather)
        if series.origin_utc_s is None:
            raise InputError(
                f"{series.name}: a live forecast needs dates and a time zone. Give each time its date, and "
                "set weather.timezone."
            )
        self._notices.note(notes + series.notes)
        return np.array([series.origin_utc_s + series.seconds, series.values])

    def _read_prices(self, keys: ServiceKeys) -> PriceFiles:
        files = PriceFiles.read(keys.market, keys.zone)
        self._notices.note(note for each in files.given for note in each.notes)
        return files


def points_in(edges_s: Floats) -> Floats:
    """(periods, points): evenly through the periods between these times."""
    return edges_s[:-1, None] + np.outer(np.diff(edges_s), (np.arange(_POINTS) + 0.5) / _POINTS)
