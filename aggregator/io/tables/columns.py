"""Which column of a table plays which role, and in what unit."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.core.errors import InputError, suggest
from aggregator.io.tables.cells import key, quoted
from aggregator.io.tables.table import Table
from aggregator.io.tables.units import UNITS, convert, split_header, unit_named

NO_READING = (-99999.0, -9999.9, -9999.0, -7999.0, -6999.0, -999.9, -999.0)
"""What loggers write in place of a value."""
_FEWEST_RISES = 9


@dataclass(frozen=True)
class Column:
    """A column in a role. `unit` is None if neither the header nor the user gave one."""

    role: str
    index: int
    quantity: str
    unit: str | None
    given: bool = False  # whether the user stated the unit

    def values(self, table: Table, rows: Ints, interval_s: Floats | float) -> Floats:
        """The numbers in these rows, in the quantity's first unit."""
        table.used(self.index, self.role, self.unit or next(iter(UNITS[self.quantity])), bool(self.unit))
        values = table.numbers(self.index)[rows]
        values[np.isin(values, NO_READING) | (np.abs(values) >= 1e12)] = np.nan
        if self.unit and UNITS[self.quantity][self.unit].per_row:
            changes = np.diff(values[~np.isnan(values)])
            if (changes > 0).sum() >= _FEWEST_RISES and (changes >= 0).all():
                raise InputError(
                    f"{table.name}: {table.title(self.index)} only ever rises, like a meter's running total. "
                    "Give what each row adds to it."
                )
        return convert(values, self.quantity, self.unit, interval_s)

    def option(self, table: Table, unit: str = "") -> str:
        """The option that would read this column in a unit. An awkward name goes by position."""
        header = table.names[self.index]
        name = header if re.fullmatch(r"[A-Za-z][\w.-]{0,79}", header) else self.index + 1
        return f"--column {self.role}={name}" + f":{unit}" * bool(unit)

    def reading(self, table: Table) -> str:
        unit = self.unit or (None if self.quantity == "mode" else next(iter(UNITS[self.quantity])))
        shown = {"C": "°C", "F": "°F"}.get(unit or "", unit)
        how = "in" if self.unit else "assumed in"
        return f"{self.role} from {table.title(self.index)}" + (f", {how} {shown}" if unit else "")


def parse_columns(pairs: Iterable[str]) -> dict[str, str]:
    """`role=name` texts as a mapping."""
    columns: dict[str, str] = {}
    for pair in pairs:
        role, _, name = (part.strip() for part in pair.partition("="))
        if not role or not name:
            raise InputError(f"--column {pair}: write it as role=name, such as --column temperature_c=Ti.")
        if columns.setdefault(role.lower(), name) != name:
            raise InputError(f"--column {role} is given twice. Give each role one column.")
    return columns


def names_of(choices: Iterable[str | int | None]) -> list[str]:
    """The headers that a user's choices lead one to expect."""
    return [str(choice).rpartition(":")[0] or str(choice) for choice in choices if choice]


def check_roles(given: Iterable[str], roles: Collection[str]) -> None:
    for role in given:
        if role not in roles:
            raise InputError(f"--column: there is no role {quoted(role)}. {suggest(role, roles)}")


def chosen(table: Table, choice: str | int, quantity: str) -> tuple[int, str | None]:
    """The column that a user gave as `name`, `position` or either with `:unit`, and that unit."""
    name, colon, stated = str(choice).rpartition(":")
    found = table.find(str(choice)) if colon else None  # punctuation is ignored, so `on:%` finds `on`
    if not colon or (found is not None and (table.headers[found] == choice or key(stated))):
        return table.column(str(choice)), None
    if (unit := unit_named(stated, quantity)) is None:
        raise InputError(
            f"{table.name}: in the column {quoted(str(choice))}, {quoted(stated)} is no unit of {quantity}. "
            f"Choose from {', '.join(UNITS[quantity])}."
        )
    return table.column(name), unit


def named(table: Table, role: str, quantity: str, choice: str | int) -> Column:
    """A user's choice for a role. A unit given with it overrules the header's."""
    index, unit = chosen(table, choice, quantity)
    return Column(role, index, quantity, unit or split_header(table.headers[index], quantity)[1], bool(unit))


def find_column(
    table: Table, role: str, quantity: str, given: Mapping[str, str | int], aliases: Collection[str] = ()
) -> Column | None:
    """The user's choice, or else the column named like the role or an alias, in any unit.

    The role's own name is tried first, unless it has a place among the aliases.
    """
    if role in given:
        return named(table, role, quantity, given[role])
    headers = [split_header(header, quantity) for header in table.headers]
    stems = [_stem(stem) for stem, _ in headers]
    for name in aliases if role in aliases else (role, *aliases):
        if (index := table.find(name)) is None and (stem := _stem(split_header(name, quantity)[0])) in stems:
            index = stems.index(stem)
        if index is not None:
            return Column(role, index, quantity, headers[index][1])
    return None


def _stem(name: str) -> str:
    return key(name).replace("temperature", "temp")
