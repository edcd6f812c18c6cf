"""What one cell of a table holds, and how a column of cells becomes numbers."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError

Texts = np.ndarray[Any, Any]
"""An array of NumPy's variable-width strings, which take a fifth of the memory of Python's."""
TEXT = np.dtypes.StringDType()

Kind = Literal["empty", "number", "clock", "date", "text"]

_MISSING = frozenset(
    {"", "-", "--", "---", "?", "\u2013", "\u2014", "nan", "nat", "na", "n/a", "<na>", "none", "null"}
    | {"missing", "unavailable", "unknown", "#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!"}
)
# These stand for a missing number, but elsewhere could be a name.
_MARK = re.compile(r"m{1,2}|\*+|/+|\.{2,}|n\.a\.?|n/e|k\.a\.?|nil|no ?data|bad|err(or)?", re.IGNORECASE)
_DIGITS = r"[-+\u2212]?(\d[\d.,']*|[.,]\d+)([eE][-+]?\d+)?"
CURRENCIES = "EUR|USD|GBP|CHF|DKK|SEK|NOK|PLN|CZK|HUF|CAD|AUD|NZD|JPY"
_MONEY = rf"[$€£¥]|kr\.?|{CURRENCIES}"
_UNIT = rf"%|[°º] ?[CF]|[℃℉]|m?Hz|[kM]?Wh?|(?:{_MONEY}|ct)(?:/[kM]Wh?)?"
# Accountants write a negative amount as ($5.00) or $(5.00).
_NUMBER = re.compile(
    rf"(?P<before>[-\u2212(]?(?:{_MONEY})\s?\(?)?(?P<digits>{_DIGITS})(?(before)\)?)(\s?(?P<unit>{_UNIT}))?"
)
_FLAGGED = re.compile(rf"{_DIGITS} ?[sS*?E]")  # as weather services mark a suspect or estimated value
_CLOCK = re.compile(
    r"(\d+ days?,? )?\d{1,4}:\d\d(:\d\d([.,]\d+)?)?(\s?[ap]\.?m\.?)?( - \d\d?:[\d:]+)?", re.IGNORECASE
)
_DATE = re.compile(
    r"([a-z]{3,9},? )?(\d{1,4}([-/.])\d\d?\3\d{1,4}|\d{8}([T:_ ]\d{4,6}|(?=[ T]\d\d?:))"
    r"|\d\d?\.?[- ][a-z]{3,9}\.?[- ]\d{2,4}|[a-z]{3,9}\.? +\d\d?,? \d{4})"
    r"(,?[ T_;]+\d\d?:\d\d[\w\s:./+()-]*(,\d+)?|[ T]\d{4,6}Z?|Z)?",
    re.IGNORECASE,
)
_EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. ']\d{3})+(,\d*)?"),
}
_LARGEST = 1e30  # beyond lie only infinity and the fill values of data loggers
_BLOCK = 1 << 14
_MOST_FLAGGED = 0.1
_UNUSABLE = "which is not a usable number. Correct it, or leave the cell empty."


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """A name without case, spaces or punctuation, so that `Rated kW` finds `rated_kw`."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def quoted(cell: str) -> str:
    """A user's text for a message: short, and with control characters escaped."""
    return repr(cell if len(cell) <= 60 else cell[:60] + "...")


def filled_down(cells: Texts) -> Texts:
    """Each empty cell takes the one above it, which undoes merged cells."""
    return cells[np.maximum.accumulate((cells != "") * np.arange(len(cells)))]


def is_day_number(cell: str) -> bool:
    """Whether a header may be a date that lost its format, such as 45322."""
    return bool(re.fullmatch(r"[34]\d{4}(\.0)?", cell, re.ASCII))


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def is_mark(cell: str) -> bool:
    """Whether a cell in a column of numbers says that there is none, as `M` does."""
    return is_missing(cell) or bool(_MARK.fullmatch(cell))


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> Kind:
    """The look of a cell, which tells data from headers and titles."""
    if is_missing(cell):
        return "empty"
    if len(cell) > 60:
        return "text"
    if not cell.isascii() and "０" <= cell[-1] <= "９":
        cell = unicodedata.normalize("NFKC", cell)
    if _CLOCK.fullmatch(cell):
        return "clock"
    if _DATE.fullmatch(cell):
        return "date"
    return "number" if _NUMBER.fullmatch(cell) else "text"


def is_typed(cell: str) -> bool:
    """Whether a cell is a number, a date or a clock time."""
    return kind_of(cell) not in ("text", "empty")


def unit_of_cells(cells: Iterable[str]) -> str:
    """The unit that most of these numbers carry, as `21 °C` does. A currency alone is none."""
    units = Counter(found["unit"] or "" for cell in cells if (found := _NUMBER.fullmatch(cell[:60])))
    return _scaling(units.most_common(1)[0][0]) if units else ""


def is_unit(cell: str) -> bool:
    return bool(re.fullmatch(_UNIT, cell))


def _scaling(unit: str) -> str:
    return "" if re.fullmatch(f"%|{_MONEY}", unit) else unit


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove: `0,5` proves a comma, and `1,500` nothing."""
    marks: set[str] = set()
    for cell in cells:
        if marks >= {".", ","}.intersection(cell):  # it could prove nothing new
            continue
        found = kind_of(cell) == "number" and _NUMBER.fullmatch(cell)
        if found and not _EITHER_MARK.fullmatch(digits := found["digits"]):
            last = digits[max(digits.rfind("."), digits.rfind(","))]
            if last in ".," and digits.count(last) == 1:
                marks.add(last)
    return marks


def to_numbers(
    cells: Texts, marks: set[str], unit: str, where: Callable[[int], str]
) -> tuple[Floats, list[int]]:
    """Finite numbers, or NaN if missing; and the rows that are NaN because they are marked as suspect.

    `marks` settle `1,500`, `unit` is the one that cells may carry, and `where` names a row for a message.
    """
    values, flagged = np.empty(len(cells)), []
    for start in range(0, len(cells), _BLOCK):
        block = cells[start : start + _BLOCK]
        try:
            values[start : start + _BLOCK] = _plain_numbers(block, marks)
        except ValueError:
            for row, cell in enumerate(block.tolist(), start):
                try:
                    values[row] = _number(cell, marks, unit)
                except ValueError as cause:
                    if not _FLAGGED.fullmatch(cell):
                        raise InputError(f"{where(row)} is {quoted(cell)}, {cause}") from None
                    values[row] = np.nan
                    flagged.append(row)
    if len(flagged) > _MOST_FLAGGED * (np.isfinite(values).sum() + len(flagged)):  # so the letter is no flag
        raise InputError(f"{where(flagged[0])} is {quoted(cells[flagged[0]])}, {_UNUSABLE}")
    return values, flagged


def _plain_numbers(cells: Texts, marks: set[str]) -> Floats:
    """The quick path. Raises ValueError if any cell needs a closer look."""
    if any((np.strings.find(cells, mark) >= 0).any() for mark in "_" + "." * ("," in marks)):
        raise ValueError
    if marks == {","}:
        cells = np.strings.replace(cells, ",", ".")
    elif "," in marks:
        raise ValueError
    with np.errstate(over="ignore"):
        values: Floats = (np.where(cells == "", "nan", cells) if "" in cells else cells).astype(float)
    if (np.abs(values) > _LARGEST).any():
        raise ValueError
    return values


def _number(cell: str, marks: set[str], unit: str) -> float:
    if found := _NUMBER.fullmatch(cell):
        if _scaling(found["unit"] or "") not in ("", unit):
            raise ValueError("in another unit than the rest of its column. Give every value in one unit.")
        cell = "-" * bool(re.search("[-\u2212(]", found["before"] or "")) + found["digits"]
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell) if not re.search("[²³¹]", cell) else cell
        cell = cell.replace("\u2212", "-").replace("\u2013", "-").replace("\u2019", "'")
    if is_mark(cell):
        return np.nan
    cell = cell.removesuffix("%").rstrip()
    if _EITHER_MARK.fullmatch(cell):
        if len(marks) == 1:
            cell = cell.replace(",", ".") if cell[-4] in marks else cell[:-4] + cell[-3:]
        elif marks or "," in cell:
            raise ValueError(
                "in which the mark could be a decimal one or separate thousands. "
                "Save the file with decimal points and no thousands separators."
            )
    else:
        for mark, grouped in _GROUPED.items():
            if grouped.fullmatch(cell):
                cell = re.sub(rf"[^-\d{mark}]", "", cell)
                break
    try:
        value = float(cell.replace(",", ".").replace("_", "?"))
    except ValueError:
        value = np.inf
    if abs(value) > _LARGEST:
        raise ValueError(_UNUSABLE)
    return value
