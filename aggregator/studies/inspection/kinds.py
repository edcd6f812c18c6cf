"""Which kind of input a file seems to be, by its content."""

import re
from pathlib import Path

from aggregator.core.errors import InputError
from aggregator.devices.fleet_table import REQUIRED_COLUMNS
from aggregator.io.formats.device_table import tables_in
from aggregator.io.formats.log_companions import meter_of
from aggregator.io.formats.log_inputs import recognised
from aggregator.io.formats.thermostat_log import is_brewpi
from aggregator.io.formats.typical_year import standard_form
from aggregator.io.tables.cells import key
from aggregator.io.tables.columns import by_name, matching
from aggregator.io.tables.decoding import read_bytes
from aggregator.io.tables.modes import mode_of
from aggregator.io.tables.reader import read_table
from aggregator.io.tables.roles import INSIDE, OUTDOORS
from aggregator.io.tables.table import Table
from aggregator.io.tables.units import unit_in
from aggregator.io.times.columns import find_time_columns
from aggregator.io.times.labels import LABEL

_EXPECTED = (*REQUIRED_COLUMNS, "from", "to", "file", "device", "start", "baseline_kw", "capacity_kw")
_PRICE = re.compile(
    r"(?i)price|preis|lb?mp|\b(spp|rrp|hoep|mcpc)\b|reg_[cp]cp|rm[cp]cp|reg(ulation)?[ _]?(up|capacity)"
    r"|([$€£]|eur|usd) ?/ ?[km]w"
)
_SIGNAL = re.compile(r"(?i)signal|reg[ad]\b|regulation|agc|frr")
_AN_END = re.compile("(bus)?(from|to)(bus|node)?|source|target|bus[01]")  # of an edge
_NEAR_50 = re.compile(r"(49[.,][89]|50[.,][01])\d*")


def guess_kind(path: Path) -> str:
    if path.suffix.lower() == ".toml":
        raise InputError(
            f"{path.name}: holds settings, and no data. Inspect each of the files that it names."
        )
    if standard_form(str(path)):
        return "weather"
    if b"pandapowerNet" in read_bytes(path)[:1000]:
        return "network"
    if meter_of(path) in {log.stem.casefold() for log in tables_in(path.parent)}:
        return "meter"
    table = read_table(path, expect=_EXPECTED, like="temp")
    times, names = find_time_columns(table), set(map(key, table.names))
    if len(names & set(map(key, REQUIRED_COLUMNS))) > 4:
        return "fleet"
    if "schedule" in names and any(name.startswith(("setpoint", "target")) for name in names):
        return "schedules"
    if any(name.startswith(("hotl", "mixedl")) for name in names):
        return "draws"
    if names & {"baselinekw", "capacitykw"} and len(names) > 2 and not names & {"powerkw", "setpointkw"}:
        return "bids"
    if not times and names & {"file", "log", "filename"}:
        return "devices"
    if not times and sum(bool(_AN_END.fullmatch(name)) for name in names) > 1:
        return "network"
    return _of_values(table, times)


def _of_values(table: Table, times: list[int]) -> str:
    """A long table is judged by the names of its series too."""
    labels = [c for c, name in enumerate(table.names) if LABEL.fullmatch(key(name))]
    words = " ".join([*table.headers, *{cell for c in labels for cell in table.text(c)[::7].tolist()}])
    others = [c for c in range(len(table.headers)) if c not in times + labels]
    if _PRICE.search(words):
        return "prices"
    inside, inputs = by_name(table, INSIDE) is not None, recognised(table, {})
    modes = any(mode_of(table.text(c)[0]) for c in others if table.kind(c) == "text")
    by_heat = any(key(name).startswith(("heat", "cool")) and unit_in(name, "power") for name in table.headers)
    of_a_test = table.find("T_int", "Ti", *("solar_wm2", "heater_w") * (not inside)) is not None
    if (of_a_test or (inside and by_heat)) and not modes:
        return "log" if any(each.quantity == "mode" for each in inputs) else "building"
    outdoors = matching(table, OUTDOORS, others) or re.search("(?i)outdoor|outside", words)
    runs = any(each.quantity == "mode" for each in inputs) or re.search("(?i)runtime", words)
    if is_brewpi(table) or (inside and (runs or modes)) or re.search(r"(?i)\b(switch|climate)\.", words):
        return "log"
    near_50 = any(map(_NEAR_50.fullmatch, table.cells[len(table) // 2].tolist()))
    if re.search(r"(?i)fr[eé]q|(?<![a-z])m?hz", words) or (not outdoors and near_50):
        return "frequency"
    powers = [c for c in others if unit_in(re.sub("(?i)w/m", "", table.headers[c]), "power")]
    if _SIGNAL.search(words) or not (powers or outdoors):
        return "signal"
    return "weather" if not powers else "demand" if outdoors else "other_load"
