"""What the readers make of a file, shown before anything is run on it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError, suggest
from aggregator.core.settings import Schema, checked
from aggregator.identification.building.record import BuildingRecord
from aggregator.identification.device.log import DeviceLog
from aggregator.io.formats.bids import bid_rows
from aggregator.io.formats.building_record import read_record
from aggregator.io.formats.demand_record import DemandFile, read_demand
from aggregator.io.formats.device_table import find_devices, tables_in
from aggregator.io.formats.feeder import GridFile, read_feeder
from aggregator.io.formats.fleet import load_fleet
from aggregator.io.formats.heat_network import read_network
from aggregator.io.formats.kinds import guess_kind
from aggregator.io.formats.log_companions import meter_of, with_meter
from aggregator.io.formats.other_load import OtherLoadFile, read_other_load
from aggregator.io.formats.prices import ENERGY, PriceKeys, read_prices
from aggregator.io.formats.signal import SignalFile, signal_series
from aggregator.io.formats.thermostat_log import open_thermostat_log, read_log
from aggregator.io.formats.typical_year import standard_form
from aggregator.io.formats.weather import WeatherFile, read_outdoors
from aggregator.io.tables.table import Table, Use
from aggregator.io.tables.trace import trace, tracing
from aggregator.io.times.even_steps import longest_wait_s
from aggregator.io.times.long_table import LongTable
from aggregator.io.times.sampling import Series
from aggregator.io.times.timeline import Timeline
from aggregator.io.times.wall_clock import HOUR_S, find_zone, usual_step_s
from aggregator.markets.fcr import Fcr
from aggregator.simulation.market import MarketKeys

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_SECTIONS = {
    "signal": "signal",
    "weather": "weather",
    "data": "demand",
    "other_load": "other_load",
    "grid": "network",
}
_MOST_LISTED = 20
_Record = DeviceLog | BuildingRecord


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
        kind = (
            kind
            or told
            or ("log" if self.columns.keys() & {"on", "temperature_c"} else guess_kind(self.path))
        )
        kind = "weather" if kind == "signal" and "ambient_c" in self.columns else kind
        if kind == "signal" and self._market().chosen.full_at_hz:
            kind = "frequency"
        if kind == "log" and not self.series:
            held = open_thermostat_log(self.path, self.columns, self.date_order)
            if len(held.rows) > 1 and len(devices := held.devices()) > 1:
                return [replace(self, series=name).entry(kind) for name in devices[:_MOST_LISTED]]
        return [self.entry(kind)]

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
        tables, timelines = _among(found, Table), _among(found, Timeline)
        uses = {(use.table.title(use.column), use.role): use for use in _among(found, Use)}.values()
        # A record of demand is read first, and then its weather.
        series = next(iter(_among(found, Series)[:: 1 if kind == "demand" else -1]), None)
        if timelines and (record or not series or kind == "meter"):
            series = _used_times(self.path.name, timelines[0], record)
        own = [int(use.table.own_rows(use.column).sum()) for use in uses if use.role != "time"]
        rows = max(own) if own else len(tables[-1]) if tables else len(series.values) if series else 0
        titles = {use.table.title(use.column) for use in uses}
        named = [table.title(c) for table in tables[-1:] for c, name in enumerate(table.names) if name]
        return {
            "file": self.path.name,
            "kind": kind,
            "format": _format(self.path, tables),
            "series": self.series,
            "series_in_file": next(
                (each.names for each in _among(found, LongTable) if len(each.rows) > 1), []
            ),
            "rows": rows,
            "rows_left_out": max(0, rows - len(series.values)) if series else 0,
            "columns": [*map(_column, uses)] if tables or not series else [_dry_bulb(series.values)],
            "unused_columns": [title for title in named if title not in titles],
            **_times(series),
            "notes": list(dict.fromkeys(note.removeprefix(f"{self.path.name}: ") for note in said)),
            **refusal,
        }

    def _settings(self, schema: type[Schema], section: str, role: str = "") -> Schema:
        """The keys of one table of a scenario, with what the other options say of the same."""
        options = {
            "date_order": self.date_order,
            "timezone": self.timezone,
            "series": self.series,
            "area": self.series,
        }
        options |= {
            "column": self.columns.get(role),
            "time_column": self.columns.get("time"),
            "file": str(self.path),
        }
        own = {
            key.partition(".")[2]: value for key, value in self.keys.items() if key.startswith(f"{section}.")
        }
        given = {key: value for key, value in options.items() if value and key in schema.model_fields}
        return checked(schema, given | own, f"--set {section}")

    def _market(self) -> MarketKeys:
        return self._settings(MarketKeys, "market")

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
        return list(
            with_meter(log, self.path, self.columns, self.date_order, self.timezone, self.series).notes
        )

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
        """As the product's if one is named; else as the first that the file suits."""
        market, refusals = self._market(), []
        for name in [market.product] if "market.product" in self.keys else ["pjm", "energy", "afrr", "fcr"]:
            product = checked(MarketKeys, {"product": name}, "").chosen if name != "energy" else market.chosen
            columns, services = (
                (ENERGY, ()) if name == "energy" else (product.price_columns, product.services)
            )
            zone = find_zone(market.timezone or product.timezone)
            try:
                prices = read_prices(
                    str(self.path), PriceKeys(columns, services, market.area, zone, market.date_order)
                )
            except InputError as error:
                refusals.append(error)
                continue
            return [
                f"Read as prices of {name}, in {zone.key}. market.product chooses another.",
                *prices.notes,
            ]
        raise refusals[-1]

    def bids(self) -> list[str]:
        table, timeline, *_ = bid_rows(str(self.path), self._market().date_order)
        return table.notes + timeline.notes

    def fleet(self) -> list[str]:
        notes: list[str] = []
        feeder = read_feeder(self._settings(GridFile, "grid")) if "grid.file" in self.keys else None
        fleet = load_fleet(self.path, feeder, notes)
        return [f"{len(fleet.load):,} loads, rated at {fleet.rated_kw.sum():,.0f} kW in all.", *notes]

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


READERS: dict[str, Callable[[Inspection], _Record | list[str]]] = {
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
    "fleet": Inspection.fleet,
    "devices": Inspection.devices,
    "network": Inspection.feeder,
}


def _among(found: list[object], kind: type) -> list[Any]:
    return [each for each in found if isinstance(each, kind)]


def _format(path: Path, tables: list[Table]) -> str:
    if not tables:
        return found[0] if (found := standard_form(str(path))) else "JSON"
    if tables[0].data_sheets:
        return f"workbook, sheet {tables[0].data_sheets[0]}"
    return f"text with {_SEPARATORS[tables[0].separator]}" if tables[0].separator else "lines of JSON"


def _column(use: Use) -> dict[str, Any]:
    """Its values are shown as the file has them."""
    table = use.table
    values: Floats = np.empty(0)
    if use.role != "time" and use.unit != "mode" and table.kind(use.column) == "number":
        with suppress(InputError):  # numbers may be names, such as those of buses
            values = table.numbers(use.column)[table.own_rows(use.column)]
    return _described(table.title(use.column), use.role, use.unit, use.stated, values)


def _dry_bulb(values_c: Floats) -> dict[str, Any]:
    return _described("dry bulb", "ambient_c", "C", True, values_c)


def _described(name: str, role: str, unit: str | None, stated: bool, values: Floats) -> dict[str, Any]:
    known = values[~np.isnan(values)]
    return {
        "name": name,
        "role": role,
        "unit": unit,
        "unit_assumed": bool(unit) and not stated,
        "least": float(known.min()) if len(known) else None,
        "most": float(known.max()) if len(known) else None,
        "missing": len(values) - len(known),
    }


def _used_times(name: str, timeline: Timeline, record: _Record | None) -> Series | None:
    """Of the rows that have a time, and in a record all else that a fit needs."""
    values = np.zeros(len(timeline.rows))
    if record:
        steps = np.round(timeline.seconds / record.step_s).astype(int).clip(max=len(record.usable) - 1)
        values[~record.usable[steps]] = np.nan
    return Series.of(name, "file", timeline, values) if np.isfinite(values).sum() > 1 else None


def _times(series: Series | None) -> dict[str, Any]:
    if series is None:
        return dict.fromkeys(["start", "end", "utc_offset_h", "step_s"]) | {"gap_count": 0, "gaps": []}
    seconds, offset_s = series.seconds, series.calendar_from(series.seconds[0]).offset_s
    waits_s = np.diff(seconds)
    gaps = np.flatnonzero(waits_s > longest_wait_s(seconds))
    longest = gaps[np.argsort(-waits_s[gaps], kind="stable")][:_MOST_LISTED]
    return {
        "start": series.show(seconds[0]),
        "end": series.show(seconds[-1]),
        "utc_offset_h": None if offset_s is None else offset_s / HOUR_S,
        "step_s": round(usual_step_s(seconds), 3),
        "gap_count": len(gaps),
        "gaps": [
            {
                "start": series.show(seconds[at]),
                "end": series.show(seconds[at + 1]),
                "seconds": float(waits_s[at]),
            }
            for at in longest
        ],
    }
