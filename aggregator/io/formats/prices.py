"""A market's prices, from the tables that its operator publishes or from one of times and prices.

A file may be CSV or .xlsx, whose sheets with the same columns are joined. These sources are known:

- PJM's Data Miner: `reg_ccp` and `reg_pcp`, or `total_lmp`. Only regulation's current rows count.
- NYISO, ERCOT and SPP: `LBMP`, `SettlementPointPrice` or `LMP`, of the place in `market.area`.
- The `gridstatus` package: `LMP` or `SPP` for energy. For `pjm`, the prices of regulation and of its mileage.
- ENTSO-E, SMARD and Energinet: The day-ahead price, or a reserve's price of capacity.
- regelleistung.net: A date and a product such as `POS_00_04`, of the first tender. A price in EUR/MW is for
  the whole block. The country is Germany unless `market.area` names another.

The own files of MISO's day-ahead market, of ISO-NE and of AESO are not read. Fetch those with `gridstatus`.

A zone in a cell counts first, then one in the header, and then the market's. The market's is the product's
unless you set it, so set it for any American market but PJM and NYISO. A market that ignores summer time
needs a zone that does, such as `Etc/GMT+5` for MISO and IESO, or `Australia/Brisbane` for AEMO. An hour that
comes twice is told apart by the order of the rows, and not by a flag such as ERCOT's.

A time is the end of its interval if its header says so, as `Hour Ending` and `GMTIntervalEnd` do, or if
another column of times shows it. Otherwise a warning says which was assumed. That is the end if the hours run
up to 24, or if rows shorter than an hour begin one step after midnight. In all other files it is the start.

Of several columns of times, the one that states its zone is used, and the others are checked against it. A
column that gives the other side of each interval also gives its length. Without one, a row lasts for the step
of the rows around it, and at most for an hour, unless the rows are blocks of four hours. Shorter rows are
averaged.

A place is any column that tells apart rows of the same time, whatever it is called. `market.area` may be any
name or number that those rows hold, or the first words of a column's name where each place has its own.

A bid goes both ways, so a reserve's prices up and down are added, whether they stand in two columns or in
rows of their own. A price for one direction alone gets a warning.

A price is for a MW in an hour, or for a MWh, unless its header or a column `unit` says kWh or cents. Results
are in the currency that the file states, or else in the product's. Nothing is converted, and two files in
different currencies get a warning.
"""

import re
from dataclasses import dataclass
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats
from aggregator.core.calendar import Calendar
from aggregator.core.durations import HOUR_S
from aggregator.core.errors import InputError, counted
from aggregator.core.resampling import averaged
from aggregator.io.formats import price_columns, price_rows
from aggregator.io.formats.price_columns import PriceKeys
from aggregator.io.tables.cells import CURRENCIES, key, quoted
from aggregator.io.tables.columns import by_name
from aggregator.io.tables.roles import BLOCK
from aggregator.io.tables.table import Table
from aggregator.io.times.intervals import read_intervals, time_choices
from aggregator.io.times.sampling import Series
from aggregator.io.times.wall_clock import utc_to_wall

_BLOCK = re.compile(r"(?i)(?:negpos|pos|neg)_([01]\d|2[0-3])_([01]\d|2[0-4])")
_ONE_WAY = re.compile(
    r"(?<![A-Za-z])(?i:upp?|down|dn|ned|pos|neg)(?![A-Za-z])|(Up|Down)(?![a-z])|\([-+]\)|^R[UD]$"
)
_UP = re.compile(r"(?<![A-Za-z])(?i:upp?|pos)(?![A-Za-z])|Up(?![a-z])|\(\+\)|^RU$")


@dataclass(frozen=True, eq=False)
class Prices:
    """Spans of UTC that do not overlap, oldest first, and each one's prices for one MW and one hour."""

    name: str
    zone: ZoneInfo
    begins_s: Floats
    ends_s: Floats
    values: dict[str, Floats]
    currency: str | None  # if the file states one
    rows_used: int
    notes: list[str]
    shed_share: Floats | float = np.nan  # the part of each price that is for less consumption, if it is known

    def clock(self, times_s: Floats) -> Series:
        """Some times on the market's clock."""
        clock_s = utc_to_wall(times_s, self.zone)
        return Series(self.name, "market", "date", times_s - times_s[0], clock_s, times_s, float(times_s[0]))

    def locate(self, start: str | None, date_order: str | None) -> Calendar:
        """The first moment that fits a time on the market's clock."""
        since_s = self.clock(np.append(self.begins_s, self.ends_s[-1] - 1)).locate(start, date_order)
        return Calendar.of(float(self.begins_s[0]) + since_s, self.zone)

    def means(self, edges_s: Floats, key: str = "prices") -> dict[str, Floats]:
        """Each price's mean between these times, all of which the file in `market.key` must cover."""
        spans_s = self.begins_s, self.ends_s
        means = [averaged(*spans_s, each, edges_s, least_share=1 - 1e-6) for each in self.values.values()]
        if len(lacking := np.flatnonzero(np.isnan(means[0]))):
            times_s = [edges_s[lacking[0]], self.begins_s[0], self.ends_s[-1]]
            first, begin, end = Calendar.of(0, self.zone).at(times_s)
            raise InputError(
                f"{self.name}: no price for {counted(len(lacking), 'hour')} of the run, the first at "
                f"{first:%Y-%m-%d %H:%M %Z}. The file runs from {begin:%Y-%m-%d %H:%M} to "
                f"{end:%Y-%m-%d %H:%M}. Add those hours, change market.start or duration_s, or change or "
                f"clear market.{key}."
            )
        return dict(zip(self.values, np.round(means, 9), strict=True))

    def shed_shares(self, edges_s: Floats) -> Floats:
        """Between these times, which `means` has accepted."""
        total = np.sum(list(self.values.values()), axis=0)
        shed = averaged(self.begins_s, self.ends_s, self.shed_share * total, edges_s, 0)
        both = averaged(self.begins_s, self.ends_s, total, edges_s, 0)
        return np.divide(shed, both, out=np.full(len(both), 0.5), where=both != 0)


def read_prices(table: Table, keys: PriceKeys) -> Prices:
    table = price_rows.of_one_service(table, keys)
    placed = price_rows.of_area(table, keys.area)
    table, earlier = placed or table, len(table.notes)
    block = by_name(table, BLOCK)
    block = block if block is not None and _BLOCK.fullmatch(table.text(block)[0]) else None
    choices = time_choices(table, keys)
    choices = choices if block is None else [[choices[0][0], block]]
    among = [c for c in range(len(table.names)) if not any(c in columns for columns in choices)]
    columns = price_columns.price_columns(table, among, keys)
    if not (used := [column for each in columns.values() for column in each]):
        raise InputError(f"{keys.prefix}price_column names no column. Name one, or clear the key.")
    parts = price_rows.by_direction(table) if keys.both_ways else [table]
    of_columns = table.notes[earlier:]
    spans = [_spans(part, choices, block, columns, keys) for part in parts]
    if (frame := sum(spans[1:], spans[0]).dropna()).empty:
        raise table.fault("no time has a price for both directions. Export both.")
    is_sum = len(parts) > 1 or max(map(len, columns.values())) > 1
    shed_share: Any = _note_what_is_lacking(table, used[0], keys, bool(placed), is_sum)
    if is_sum and keys.both_ways and len(columns) == 1:
        # From rows or columns for each direction. The grid's up is less consumption.
        twins, shed_share = list(price_columns.opposites(table.headers)), np.nan
        ups = [column for column in used if column in twins[: len(twins) // 2]]
        if len(spans) > 1 or ups:
            up = spans[0] if len(spans) > 1 else _spans(table, choices, block, {"up": ups}, keys)
            shed_share = np.asarray((up.iloc[:, 0].reindex(frame.index) / frame.iloc[:, 0]).fillna(0.5))
    begins_s, ends_s = (frame.index.get_level_values(level).to_numpy() for level in (0, 1))
    if block is not None and re.search("(?<!h)(?<!hour)mw$", key(table.headers[used[0]])):
        frame = frame.div((ends_s - begins_s) / HOUR_S, axis=0)  # since the price is for the whole block
    values = {name: frame[name].to_numpy() for name in columns}
    notes = sorted(table.notes, key=of_columns.__contains__)  # those of the times first
    currency = price_columns.currency_of(table, used[0])
    rows = len(frame) * len(parts)
    return Prices(table.name, keys.zone, begins_s, ends_s, values, currency, rows, notes, shed_share)


def _spans(
    table: Table, choices: list[list[int]], block: int | None, columns: dict[str, list[int]], keys: PriceKeys
) -> pd.DataFrame:
    """The prices of one direction, by their begins and ends."""
    frame = pd.DataFrame(0.0, index=range(len(table)), columns=list(columns))
    for name, summed in columns.items():
        frame[name] += sum(price_columns.per_mwh(table, column, name, keys.unit) for column in summed)
    if not (priced := frame.notna().all(axis=1).to_numpy()).any():
        raise table.fault(f"no row has every price. Name other columns in {keys.prefix}price_column.")
    table, values = table.only(priced), frame[priced].to_numpy()
    if block is not None:
        table = table.with_text(block, np.array([_hours(table, row, block) for row in range(len(table))]))
    price_rows.check_one_place(table, choices[0], keys)
    timeline, begins_s, ends_s = read_intervals(table, choices, keys)
    later, earlier = timeline.repeats
    if (differ := (values[later] != values[earlier]).any(axis=1)).any():
        raise InputError(
            f"{table.place(later[differ][0])}: an earlier row has the same time and another price. If the "
            "clocks changed then, set market.timezone to the file's zone. Else name one place in "
            f"market.area, or all the columns of the time in {keys.prefix}time_column, as DATE+HOUR."
        )
    table.notes.extend(note for note in timeline.notes if note not in table.notes)
    return pd.DataFrame(values[timeline.rows], pd.MultiIndex.from_arrays([begins_s, ends_s]), list(columns))


def _hours(table: Table, row: int, block: int) -> str:
    if not (found := _BLOCK.fullmatch(cell := table.text(block)[row])) or found[1] >= found[2]:
        raise table.fault(f"the product is {quoted(cell)}. Write it like POS_00_04.", row)
    return f"{found[1]}:00 - {found[2]}:00"


def _note_what_is_lacking(table: Table, price: int, keys: PriceKeys, placed: bool, is_sum: bool) -> float:
    """Of a file that may be for another place, or for one direction alone. Returns its `shed_share`."""
    shed_share = np.nan
    labels = [table.text(column)[0] for column in table.columns_of("text")]
    labels = [each for each in labels if not (re.fullmatch(CURRENCIES, each) or each in keys.services)]
    labels.append(title := table.title(price))
    if keys.both_ways and not is_sum and (one_way := next(filter(_ONE_WAY.search, labels), None)):
        table.note(
            f"{quoted(one_way)} is for one direction. A bid that goes both ways earns this price alone."
        )
        shed_share = float(bool(_UP.search(one_way)))
    if keys.area and not placed and not price_columns.begins_with(title, keys.area):
        table.note(f"its prices are those of {quoted(labels[0])}, whose name is not that of market.area.")
    return shed_share
