"""Which column of a table plays which role, and in what unit."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.core.errors import InputError, suggest
from aggregator.io.tables.cells import key, quoted
from aggregator.io.tables.roles import Role
from aggregator.io.tables.table import Table
from aggregator.io.tables.units import UNITS, convert, split_header, unit_in, unit_named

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
                raise table.fault(
                    f"{table.title(self.index)} only ever rises, like a meter's running total. "
                    "Give what each row adds to it."
                )
        return convert(values, self.quantity, self.unit, interval_s)

    def in_unit(self, table: Table, unit: str | None) -> "Column":
        """Unless it was given with one: in this unit, or else in any that its header mentions."""
        unit = self.unit if self.given else unit or unit_in(table.headers[self.index], self.quantity)
        return replace(self, unit=unit)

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


def named(table: Table, role: Role, choice: str | int) -> Column:
    """The column that a user gave as `name`, `position` or either with `:unit`."""
    quantity, (name, colon, stated) = role.quantity, str(choice).rpartition(":")
    found = table.find(str(choice)) if colon else None  # punctuation is ignored, so `on:%` finds `on`
    if not colon or not quantity or (found is not None and (table.headers[found] == choice or key(stated))):
        index = table.column(str(choice))
        return Column(role.name, index, quantity, split_header(table.headers[index], quantity)[1])
    if (unit := unit_named(stated, quantity)) is None:
        raise table.fault(
            f"in the column {quoted(str(choice))}, {quoted(stated)} is no unit of {quantity}. "
            f"Choose from {', '.join(UNITS[quantity])}."
        )
    return Column(role.name, table.column(name), quantity, unit, given=True)


def joined(table: Table, choice: str) -> list[int]:
    """The columns that a user gave as `A+B`."""
    whole = table.find(choice) is not None or "+" not in choice
    return [table.column(part) for part in ([choice] if whole else choice.split("+"))]


def by_name(table: Table, role: Role) -> int | None:
    """The column with the role's own name, or else with one of its others."""
    stems = [_stem(split_header(header, role.quantity)[0]) for header in table.headers if role.quantity]
    for name in (role.name, *role.names):
        if (found := table.find(name)) is not None:
            return found
        if name in role.names and _stem(name) in stems:
            return stems.index(_stem(name))
    return None


def _stem(name: str) -> str:
    return key(name).replace("temperature", "temp")


def matching(table: Table, role: Role, among: Iterable[int] | None = None) -> list[int]:
    """The columns that fit a role's patterns best."""
    every = range(len(table.headers)) if among is None else among
    headers = {c: header for c in every if not re.search(role.never, header := key(table.headers[c]))}
    left = [c for c, header in headers.items() if any(re.search(pattern, header) for pattern in role.like)]
    for pattern in role.avoid:
        left = [c for c in left if not re.search(pattern, headers[c])] or left
    for pattern in role.like:
        if found := [c for c in left if re.search(pattern, headers[c])]:
            return found
    return []


def find_column(table: Table, role: Role, choice: str | int | None = None) -> Column | None:
    """The user's choice; else the column with one of the role's names; else the one that fits it best."""
    if choice is None and by_name(table, role) is None and len(matching(table, role)) != 1:
        return None
    return needed_column(table, role, choice, range(len(table.headers)), f"with --column {role.name}=NAME")


def needed_column(
    table: Table, role: Role, choice: str | int | None, among: Collection[int], cure: str
) -> Column:
    """The same, for a role that must be filled. A guess among several columns is noted, with its `cure`."""
    if choice is not None:
        return named(table, role, choice)
    if (index := by_name(table, role)) is not None:
        return named(table, role, index + 1)
    what, likely = role.what or role.name, matching(table, role, among)
    if len(likely) != 1:
        raise table.fault(f"cannot tell which column holds {what}. {table.listing()} Name it {cure}.")
    if len(among) > 1:
        table.note(f"{what} was taken from {table.title(likely[0])}. If that is wrong, name it {cure}.")
    return named(table, role, likely[0] + 1)


def named_columns(table: Table, roles: Iterable[Role]) -> dict[str, int]:
    """Those that the table has, by their roles' names."""
    return {role.name: column for role in roles if (column := by_name(table, role)) is not None}


def headers_of(roles: Iterable[Role]) -> list[str]:
    return [name for role in roles for name in (role.name, *role.names)]


def in_range(table: Table, role: Role, column: int) -> Floats:
    """The numbers of a column whose unit is in its role's name."""
    table.check_unit(column, role.name)
    values = table.numbers(column)
    is_bad = (values < role.low) | (values > role.high) | ((values % 1 > 0) & role.whole)
    if len(bad := np.flatnonzero(is_bad)):
        allowed = f"{'a whole number ' * role.whole}from {role.low:,.10g} to {role.high:,.10g}"
        raise table.fault(f"{role.name} is {values[bad[0]]:g}, but must be {allowed}.", bad[0])
    return values
