"""Which rows of a table of prices are those of one service and one place."""

import re

import numpy as np

from aggregator.core.errors import some_of
from aggregator.io.formats.price_columns import PriceKeys, opposites
from aggregator.io.tables.cells import key, quoted
from aggregator.io.tables.columns import by_name
from aggregator.io.tables.roles import SERVICE
from aggregator.io.tables.table import Table
from aggregator.io.times.long_table import long_table, rows_called

# Data Miner keeps the rows that it corrects, and regelleistung.net the tenders that cover a shortfall.
_SUPERSEDED = {"row_is_current": "false|falsch|0", "tender_number": "[2-9]"}
_TIME_FRAME = re.compile("dayahead|realtime|^(da|rt)m?$|hasp|ifm|rtpd")


def of_one_service(table: Table, keys: PriceKeys) -> Table:
    for name, marks in _SUPERSEDED.items():
        if (column := table.find(name)) is not None and (old := table.rows_like(column, marks)).any():
            table.note(f"left out {old.sum():,} rows whose {name} is {quoted(table.text(column)[old][0])}.")
            table = table.only(~old)
    if not len(table):
        raise table.fault("none of its rows is current, or of a first tender. Export it again.")
    pattern = f"({'|'.join(map(key, keys.services))})(up|down|dn)?"
    if keys.services and (ours := rows_called(table, pattern)) is not None:
        return table.only(ours)
    column = by_name(table, SERVICE) if keys.services and keys.both_ways else None
    if column is not None and not _TIME_FRAME.search(key(table.text(column)[0])):
        raise table.fault(
            f"its {table.title(column)} is {_listed(table, column)}, but this product needs "
            f"{' or '.join(keys.services)}. Export that service, or change market.product."
        )
    return table


def of_area(table: Table, area: str | None) -> Table | None:
    """The rows of a place, if the table names it. Several names, joined by +, narrow it down."""
    # ENTSO-E writes BZN|FR, and Sequence Sequence 1.
    if area and (ours := rows_called(table, f"(bzn|sequence)?{key(area)}")) is not None:
        return table.only(ours)
    first, plus, rest = (area or "").partition("+")
    narrowed = of_area(table, first) if plus else None
    return narrowed and of_area(narrowed, rest)


def by_direction(table: Table) -> list[Table]:
    """The rows for up and those for down, if a column tells them apart. Else the whole table."""
    for column in table.columns_of("text"):
        which, cells = table.distinct(column)
        if 2 * len(twins := opposites(cells)) > len(cells):
            ups = list(twins)[: len(twins) // 2]
            return [table.only(np.isin(which, each)) for each in (ups, [twins[up] for up in ups])]
    return [table]


def check_one_place(table: Table, time_columns: list[int], keys: PriceKeys) -> None:
    held = long_table(table, time_columns, keys.date_order, None)
    if len(held.rows) == 1:
        return
    # A place's name says more than its number.
    firsts = [rows[0] for rows in held.rows]
    twins = (c for c in table.columns_of("text") if len(set(table.text(c)[firsts])) == len(firsts))
    column = next(twins, held.label_columns[0])
    example = f"{keys.area}+" * bool(of_area(table, keys.area)) + table.text(column)[0][:60]
    alone = f", or for this file alone in {keys.prefix}area" if keys.prefix != "market." else ""
    raise table.fault(
        f"holds prices for several places: {table.title(column)} is {_listed(table, column)}. Name "
        f'one in market.area, as in "market.area={example}"{alone}.'
    )


def _listed(table: Table, column: int) -> str:
    return some_of([*map(quoted, sorted(table.distinct(column)[1]))])
