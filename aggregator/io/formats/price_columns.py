"""Which columns of a table hold a price, and in what unit and currency."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError
from aggregator.io.tables.cells import CURRENCIES, key
from aggregator.io.tables.columns import by_name, joined, matching, named_columns
from aggregator.io.tables.roles import CURRENCY, UNIT, Role
from aggregator.io.tables.table import Table
from aggregator.io.times.intervals import ClockKeys

_COUNTRIES = {"at": "austria", "be": "belgium", "ch": "switzerland", "de": "germany", "dk": "denmark"}
_COUNTRIES |= {"cz": "czech", "fr": "france", "nl": "netherlands", "si": "slovenia", "deutschland": "germany"}
_COUNTRIES |= {"lu": "luxemburg", "österreich": "austria", "belgien": "belgium", "frankreich": "france"}
_DIRECTIONS = {
    "down": "up",
    "dn": "up",
    "negativ": "positiv",
    "neg": "pos",
    "lower": "raise",
    "ned": "upp",
    "rd": "ru",
}
_CENTS = re.compile(
    r"(?i)(?<!per)cents?(?![a-oq-z])|(?<![a-z])(cts?|pence|[öø]re|snt)(?![a-z])|¢"
    r"|(?<![a-z])((eur)?c|r?p|ore|gr|(?-i:GBp))(?![a-z]).*kw"
)
_OF_A_RESERVE = re.compile("cap|reg|reserve|mileage|frr|fcr|leistung")
_SIGNS = {"€": "EUR", "£": "GBP", "$": "USD", "EURO": "EUR"}


@dataclass(frozen=True, kw_only=True)
class PriceKeys(ClockKeys):
    """What to look for in a file, and what a user says of it. `services` are as in `Product`."""

    roles: Sequence[Role]
    services: Sequence[str]
    both_ways: bool  # whether prices up and down add up, as for a reserve
    usual_currency: str  # taken where the file has a choice
    area: str | None = None
    price_column: str | None = None
    unit: str = ""


def opposites(names: Sequence[str]) -> dict[int, int]:
    """For each name that says up and has a twin that says down, the twin's place; and the other way."""
    places = {key(name.replace("(+)", "pos").replace("(-)", "neg")): at for at, name in enumerate(names)}
    twins = (
        (name, name.replace(up, down)) for name in places for down, up in _DIRECTIONS.items() if up in name
    )
    pairs = {places[name]: places[twin] for name, twin in twins if twin in places}
    return pairs | {down: up for up, down in pairs.items()}


def words_of(text: str) -> list[str]:
    return [_COUNTRIES.get(each, each) for each in re.findall(r"[^\W_]+", text.casefold())]


def begins_with(header: str, area: str) -> bool:
    return words_of(header)[: len(words_of(area))] == words_of(area)


def price_columns(table: Table, among: list[int], keys: PriceKeys) -> dict[str, list[int]]:
    """For each price, the columns that add up to it."""
    if not (choice := keys.price_column):
        return {role.name: _guessed(table, role, among, keys) for role in keys.roles}
    names = [role.name for role in keys.roles]
    if len(parts := choice.split(",") if len(names) > 1 else [choice]) != len(names):
        raise InputError(
            f"{keys.prefix}price_column must name a column for each of {', '.join(names)}, with commas "
            "between them. Write none for a price that is not paid, and a position for a name that holds a "
            "comma."
        )
    return {
        name: [] if key(part) == "none" else joined(table, part)
        for name, part in zip(names, parts, strict=True)
    }


def _guessed(table: Table, role: Role, among: list[int], keys: PriceKeys) -> list[int]:
    numbers = matching(table, replace(role, like=("",)), [c for c in among if table.kind(c) == "number"])
    # regelleistung.net and SMARD have a column for each country, and Energinet one for each currency.
    local = [c for c in numbers if begins_with(table.headers[c], keys.area or "germany")]
    named = matching(table, role, local) or matching(table, role, numbers) or matching(table, role, among)
    found = named
    if not found and len(keys.roles) == 1:
        found = local or [c for c in numbers if _currency_in(table.headers[c])] or numbers
    is_a_choice = bool(local) or len(found) > 1 or not named
    found = [c for c in found if key(table.headers[c]) in map(key, role.names)] or found
    for currency in (keys.usual_currency, "EUR"):
        found = [c for c in found if _currency_in(table.headers[c]) == currency] or found
    twins = opposites(table.headers) if keys.both_ways else {}
    found = sorted({*found, *(twins[c] for c in found if c in twins)})
    titles = [table.title(c) for c in found[:12]]
    cure = f"{keys.prefix}price_column"
    if len(keys.roles) > 1:
        cure += f", with a column or none for each of {','.join(each.name for each in keys.roles)}"
    if is_pair := len(found) == 2 and twins.get(found[0]) == found[1]:
        if not _OF_A_RESERVE.search(key(titles[0])):
            raise table.fault(
                f"has {' and '.join(titles)}, but a bid goes both ways. If they are prices of "
                f"capacity, take their sum with {keys.prefix}price_column={found[0] + 1}+{found[1] + 1}."
            )
    elif len(found) != 1:
        lacking = f"there is no column {' or '.join(role.names)}. {table.listing()}"
        fault = f"it could be {', '.join(titles)}." if named else lacking
        raise table.fault(f"for the {role.name} price, {fault} Name it in {cure}.")
    if is_a_choice or is_pair:
        table.note(
            f"{' plus '.join(titles)} was taken as the {role.name} price. To name another, set {cure}."
        )
    return found


def _currency_in(text: str) -> str | None:
    found = re.search(rf"(?:{CURRENCIES}|EURO)(?![A-Z])|[€£$]", re.sub("PER|[KM]WH?", " ", text.upper()))
    return _SIGNS.get(found[0], found[0]) if found else None


def currency_of(table: Table, column: int) -> str | None:
    """As its header, its cells or a column of units or currencies says. Any dollar counts as USD."""
    beside = [*named_columns(table, [CURRENCY, UNIT]).values(), column]
    return _currency_in(" ".join([table.headers[column], *(table.text(c)[0] for c in beside)]))


def per_mwh(table: Table, column: int, role: str, given: str) -> Floats:
    """A column's prices for a MWh or a MW: by the unit given, or by its header and any column of units."""
    unit = by_name(table, UNIT)
    which, texts = (np.zeros(len(table), int), [""]) if unit is None else table.distinct(unit)
    texts = [given or f"{table.headers[column]} {text}" for text in texts]
    factors = np.array([*map(_factor, texts)])[which]
    shown = {1: "per MW", 4: "per MW and 15 minutes", 10: "cents per kW", 1e3: "per kW"}[factors[0]]
    table.used(column, f"{role} price", shown, factors[0] > 1 or "mw" in texts[0].lower())
    return np.asarray(table.numbers(column) * factors)


def _factor(unit: str) -> float:
    if key(unit).endswith("mwisp"):  # ENTSO-E's imbalance settlement period
        return 4.0
    if _CENTS.search(unit) and "mw" not in unit.lower():
        return 10.0
    return 1e3 if re.search(r"(?i)kwh|(?<![a-z])kw(?![a-z])", unit) else 1.0
