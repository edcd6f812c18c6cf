"""Each kind of file's reader, called with the options of `aggregator inspect`."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from aggregator.core.errors import InputError, counted, suggest
from aggregator.core.settings import Schema, checked
from aggregator.core.state import within
from aggregator.identification.building.record import BuildingRecord
from aggregator.identification.device.log import DeviceLog
from aggregator.io.formats.bids import read_bids
from aggregator.io.formats.building_record import read_record
from aggregator.io.formats.demand_record import DemandFile, read_demand
from aggregator.io.formats.device_table import find_devices, tables_in
from aggregator.io.formats.draws import read_draws
from aggregator.io.formats.feeder import GridFile, read_feeder
from aggregator.io.formats.fleet import load_fleet
from aggregator.io.formats.heat_network import read_network
from aggregator.io.formats.log_companions import meter_of, with_meter
from aggregator.io.formats.other_load import OtherLoadFile, read_other_load
from aggregator.io.formats.price_columns import PriceKeys, words_of
from aggregator.io.formats.prices import read_prices
from aggregator.io.formats.schedules import read_schedules
from aggregator.io.formats.signal import SignalFile, signal_series
from aggregator.io.formats.thermostat_log import open_thermostat_log, read_log
from aggregator.io.formats.weather import WeatherFile, read_outdoors
from aggregator.io.tables.cells import key
from aggregator.io.tables.columns import headers_of
from aggregator.io.tables.reader import read_sheets
from aggregator.io.tables.roles import SERVICE
from aggregator.io.tables.table import Table
from aggregator.io.tables.trace import trace, tracing
from aggregator.io.times.wall_clock import find_zone
from aggregator.markets.fcr import Fcr
from aggregator.planning.market import MarketKeys, currency_of, with_own_zone
from aggregator.studies.inspection.findings import Log, findings
from aggregator.studies.inspection.kinds import guess_kind

_SECTIONS = {
    "signal": "signal",
    "weather": "weather",
    "data": "demand",
    "other_load": "other_load",
    "grid": "network",
}
_OF_PRICES = re.compile("market.*(column|area|marks|currency)")
_MOST_DEVICES = 20


@dataclass(frozen=True)
class Inspection:
    """The options of `aggregator inspect`. `keys` are a scenario's, such as `weather.unit`."""

    path: Path
    columns: Mapping[str, str] = field(default_factory=dict)
    series: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    keys: Mapping[str, str] = field(default_factory=dict)
    network: str = "2r2c"

    def run(self, kind: str | None = None) -> list[dict[str, Any]]:
        """An entry for the file, or one for each of its devices. One that is refused has an `error`."""
        if kind is not None and (kind := kind.lower().replace("-", "_")) not in READERS:
            raise InputError(f"--as {kind}: there is no such kind of file. {suggest(kind, READERS)}")
        sections = {key.partition(".")[0] for key in self.keys}
        if strange := sections - {*_SECTIONS, "market"}:
            raise InputError(
                f"--set {min(strange)}: give a key that says how to read the file, such as weather.unit."
            )
        told = next((_SECTIONS[name] for name in ("data", *_SECTIONS) if name in sections), None)
        kind = kind or told or self._likely_kind()
        kind = "weather" if kind == "signal" and "ambient_c" in self.columns else kind
        if kind == "signal" and self._market().chosen.full_at_hz:
            kind = "frequency"
        if kind == "log" and not self.series:
            held = open_thermostat_log(self.path, self.columns, self.date_order)
            if len(held.rows) > 1 and len(devices := held.devices()) > 1:
                return [replace(self, series=name).entry(kind) for name in devices[:_MOST_DEVICES]]
        return [self.entry(kind)]

    def _likely_kind(self) -> str:
        """By the roles and keys that were given, or else by the content."""
        if "price" in self.columns or any(map(_OF_PRICES.match, self.keys)):
            return "prices"
        return "log" if self.columns.keys() & {"on", "temperature_c"} else guess_kind(self.path)

    def entry(self, kind: str) -> dict[str, Any]:
        said, refusal, record = list[str](), {}, None
        with tracing() as found:
            try:
                if isinstance(read := READERS[kind](self), list):
                    said = read
                else:
                    said, record = [*read.notes[1:], *read.warnings, *getattr(read, "faults", ())], read
            except InputError as error:
                refusal = {"error": str(error)}
        notes = list(dict.fromkeys(note.removeprefix(f"{self.path.name}: ") for note in said))
        named = {"file": self.path.name, "kind": kind, "series": self.series}
        return named | findings(self.path, kind, found, record) | {"notes": notes} | refusal

    def _settings(self, schema: type[Schema], section: str, role: str = "", **more: str) -> Schema:
        """The keys of one table of a scenario, with what the other options say of the same."""
        options = {"file": str(self.path), "date_order": self.date_order, "timezone": self.timezone}
        options |= dict.fromkeys(["series", "area"], self.series)
        options |= dict.fromkeys(["column", "price_column"], self.columns.get(role))
        options["time_column"] = self.columns.get("time")
        given = {key: value for key, value in options.items() if value and key in schema.model_fields}
        return checked(schema, given | within(section, self.keys) | more, f"--set {section}")

    def _market(self) -> MarketKeys:
        return self._settings(MarketKeys, "market", "price")

    def signal(self, full_at_hz: float | None = None) -> list[str]:
        return signal_series(self._settings(SignalFile, "signal", "signal"), full_at_hz)[1]

    def weather(self) -> list[str]:
        series, notes = read_outdoors(self._settings(WeatherFile, "weather", "ambient_c"))
        trace(series)
        return notes + series.notes

    def log(self) -> DeviceLog:
        return read_log(self.path, self.columns, self.date_order, self.timezone, series=self.series)

    def meter(self) -> list[str]:
        """Its columns are judged by the log beside it."""
        logs = [path for path in tables_in(self.path.parent) if path.stem.casefold() == meter_of(self.path)]
        if not logs:
            raise InputError(
                f"{self.path.name}: has no log beside it. Call the two NAME-meter.csv and NAME.csv."
            )
        with tracing():  # so that nothing of the log is shown
            log = replace(read_log(logs[0], {}, self.date_order, self.timezone, series=self.series), notes=())
        log = with_meter(log, self.path, self.columns, self.date_order, self.timezone, self.series)
        return list(log.notes)

    def building(self) -> BuildingRecord:
        graph = read_network(self.network)
        return read_record(self.path, graph, self.columns, self.date_order, self.timezone, self.series)

    def demand(self) -> list[str]:
        weather = self._settings(WeatherFile, "weather", "ambient_c")
        weather = weather.model_copy(update={"file": self.keys.get("weather.file")})
        return read_demand(self._settings(DemandFile, "data", "power_kw"), weather).notes

    def other_load(self) -> list[str]:
        return read_other_load(self._settings(OtherLoadFile, "other_load", "power_kw"), None).notes

    def prices(self) -> list[str]:
        """As the product's if one is named; else as those that the file comes nearest to."""
        market = self._market()
        if "market.product" in self.keys and market.chosen.price_columns:
            ways = {market.product: market.for_prices(False)}
        else:
            ways = {"energy": market.for_prices(True)}
        if "market.product" not in self.keys:
            for name in ("pjm", "afrr", "fcr"):
                ways[name] = self._settings(MarketKeys, "market", "price", product=name).for_prices(False)
        roles = [role for keys in ways.values() for role in keys.roles]
        table = read_sheets(self.path, headers_of([*roles, SERVICE]))
        name = max(ways, key=lambda name: _nearness(table, ways[name]))
        keys = ways[name]
        if not market.timezone and name == "energy":  # which has no product to give a clock
            keys = with_own_zone(keys, table)
        trace(prices := read_prices(table, keys))
        currency = currency_of([prices], market.currency, prices.notes) or keys.usual_currency
        return [
            f"Read as prices of {name}, in {currency}, on the clock of {prices.zone.key}. To change that, "
            "set market.product, market.currency or market.timezone.",
            *prices.notes,
        ]

    def bids(self) -> list[str]:
        market = self._market()
        notes: list[str] = []
        zone = find_zone(market.timezone) if market.timezone else None
        read_bids(str(self.path), market.product, market.chosen.block_h, zone, market.date_order, notes)
        return [note for note in notes if "market.product" in self.keys or "were made for" not in note]

    def draws(self) -> list[str]:
        notes: list[str] = []
        read_draws(self.path, notes, self.date_order, self.timezone)
        return notes

    def fleet(self) -> list[str]:
        notes: list[str] = []
        feeder = read_feeder(self._settings(GridFile, "grid")) if "grid.file" in self.keys else None
        fleet = load_fleet(self.path, feeder, notes)
        return [f"{len(fleet.load):,} loads, rated at {fleet.rated_kw.sum():,.0f} kW in all.", *notes]

    def schedules(self) -> list[str]:
        notes: list[str] = []
        found = read_schedules(self.path, None, notes)
        rows = found.to_frame().head(12).itertuples(index=False)
        entries = [
            f"{name}: {setpoint_c:.1f} °C from {time}, {days}." for name, days, time, setpoint_c in rows
        ]
        return [f"{counted(len(found.names), 'schedule')}.", *entries, *notes]

    def devices(self) -> list[str]:
        notes: list[str] = []
        found = find_devices([], self.path, notes)
        return [f"{len(found):,} devices.", *notes]

    def feeder(self) -> list[str]:
        feeder = read_feeder(self._settings(GridFile, "grid"))
        substations, ratings = {each.substation for each in feeder.live_supplies}, feeder.rating_kw.values()
        return [
            f"{len(feeder.graph):,} buses, and {len(substations):,} substations in service, of which "
            f"{len(ratings):,} are rated, at {sum(ratings):,.0f} kW in all. Other load is "
            f"{sum(feeder.other_load_kw.values()):,.0f} kW.",
            *feeder.notes,
        ]


def _nearness(table: Table, keys: PriceKeys) -> int:
    """How many of a reader's words for its prices and its service a table has."""
    headers = [*map(key, table.headers)]
    cells = table.cells[:: 1 + len(table) // 50].ravel().tolist()
    words = {*words_of(" ".join(table.headers)), *map(key, cells)}
    patterns = [pattern for role in keys.roles for pattern in role.like]
    prices = sum(any(re.search(pattern, header) for header in headers) for pattern in patterns)
    return prices + sum(key(service) in words for service in keys.services)


READERS: dict[str, Callable[[Inspection], Log | list[str]]] = {
    "signal": Inspection.signal,
    "frequency": lambda inspection: inspection.signal(Fcr.full_at_hz),
    "weather": Inspection.weather,
    "log": Inspection.log,
    "meter": Inspection.meter,
    "building": Inspection.building,
    "demand": Inspection.demand,
    "other_load": Inspection.other_load,
    "prices": Inspection.prices,
    "bids": Inspection.bids,
    "draws": Inspection.draws,
    "fleet": Inspection.fleet,
    "schedules": Inspection.schedules,
    "devices": Inspection.devices,
    "network": Inspection.feeder,
}
