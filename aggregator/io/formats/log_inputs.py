"""When a log's device ran: from modes, run times or power, and which way each input works."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError, counted
from aggregator.io.formats.log_companions import power_column
from aggregator.io.tables.cells import is_missing, key, kind_of, quoted
from aggregator.io.tables.columns import Column, find_column, matching, named
from aggregator.io.tables.modes import IDLE, RUNNING, mode_of, sign_of
from aggregator.io.tables.roles import HEAT, MODE, RUN_MINUTES, STAGES, SWITCH, TOTALS, Role
from aggregator.io.tables.table import Table
from aggregator.io.times.even_steps import Grid

_PLAIN_IDLE = re.compile(r"0|false|falsch|faux|no.*|aus|.*(off|idle|standby)")
_MOST_INPUTS = 8
_OVERRUN = 1.05  # a run time may pass its row's interval by this much, since clocks drift


@dataclass(frozen=True)
class Input:
    name: str
    sign: int  # as in `DeviceLog.signs`
    on: Floats  # row by row
    fault: str = ""  # why it may have been misread


def read_inputs(grid: Grid, given: Mapping[str, str | int], read: list[str]) -> list[Input]:
    table = grid.table
    chosen = chosen_inputs(table, given)
    if "on" not in given:
        taken = {column.index for column in chosen}
        chosen = [column for column in recognised(table, given) if column.index not in taken] + chosen
    if not chosen:
        raise table.fault(
            "no column says when the device runs, so its gain and dead-band cannot be estimated. "
            f"{table.listing()} Name one with --column on=NAME. For the time constant of an unheated space, "
            "add a column called on that is all 0."
        )
    inputs = []
    for column in chosen:
        cells = np.unique(table.text(column.index)[:100_000])[:1000].tolist()
        kinds = [kind_of(cell) for cell in cells]
        if kinds.count("text") > kinds.count("number"):
            inputs += _from_words(grid, column)
        else:
            inputs += _from_numbers(grid, column)
        read.append(column.reading(table))
    # A stage that is not fitted may have an empty column, which must not empty the log.
    inputs = [each for each in inputs if np.isfinite(each.on).any()] or inputs
    if len(inputs) > _MOST_INPUTS:
        raise table.fault(
            f"{len(inputs)} inputs, but the limit is {_MOST_INPUTS}. Choose with --column on=NAME."
        )
    # A stage that hardly runs is no fault beside one that does.
    sound = any(not each.fault and (each.on > 0).any() for each in inputs)
    return [replace(each, fault="") for each in inputs] if sound else inputs


def chosen_inputs(table: Table, given: Mapping[str, str | int]) -> list[Column]:
    return [
        named(table, replace(MODE, name=role), given[role]) for role in given if re.match("on(_|$)", role)
    ]


def recognised(table: Table, given: Mapping[str, str | int]) -> list[Column]:
    """The inputs that need no option."""

    def called(role: Role, unit: str | None) -> list[Column]:
        found = [named(table, role, column + 1) for column in matching(table, role)]
        return [replace(each, unit=each.unit or unit) for each in found]

    if "heat_w" not in given:
        main = find_column(table, MODE)
        more = [c for c, name in enumerate(table.headers) if re.match(r"(?i)on_\w", name)]
        ours = [named(table, MODE, c + 1) for c in more if not (main and c == main.index)]
        if found := called(STAGES, "s") or ([main, *ours] if main else ours):
            return found
    if heat := find_column(table, HEAT, given.get("heat_w")) or power_column(table, given):
        return [heat]
    switches = called(SWITCH, None)
    return called(TOTALS, "s") or called(RUN_MINUTES, "min") or switches * (len(switches) == 1)


def _sign(table: Table, column: Column) -> int:
    """By its role, or else by its header. A column called `heat_w` may hold any device's power."""
    name = table.names[column.index]
    own = 0 if re.fullmatch("heat(k?w)?", key(name)) and column.quantity == "power" else sign_of(name)
    return (sign_of(column.role) if column.role.startswith("on_") else 0) or own


def _from_words(grid: Grid, column: Column) -> list[Input]:
    """An input for each mode that is not idle."""
    table, title = grid.table, grid.table.title(column.index)
    own = grid.timeline.of_column(table, column.index)
    cells, which = np.unique(table.text(column.index)[own.rows], return_inverse=True)
    table.used(column.index, column.role, "mode")
    modes, signs = [], {}
    for position, cell in enumerate(cells.tolist()):
        if is_missing(cell) and key(cell) != "none":
            modes.append("")
            continue
        if (mode := mode_of(cell)) is None:
            raise InputError(
                f"{table.place(own.rows[np.argmax(which == position)])}: {title} is {quoted(cell)}, which is "
                "no known mode. Write on, off, idle, heat or cool. If the column is the thermostat's "
                "setting, name the one that says what it does, with --column on=NAME."
            )
        word, sign = (title, _sign(table, column)) if mode[0] == RUNNING else mode
        modes.append(word)
        if word != IDLE:
            signs[word] = sign
        if (word == IDLE and not _PLAIN_IDLE.fullmatch(key(cell))) or (mode[1] and not sign_of(cell)):
            taken = "idle" if word == IDLE else f"a {'heating' if sign > 0 else 'cooling'} input of its own"
            rows = counted(np.sum(which == position), "row")
            grid.notes.append(f"{quoted(cell)}, in {rows}, was taken as {taken}.")
    words = np.array(modes)
    return [
        Input(word, sign, grid.on_every_row(own, np.where(words == "", np.nan, words == word)[which]))
        for word, sign in sorted(signs.items()) or [(title, 0)]
    ]


def _from_numbers(grid: Grid, column: Column) -> list[Input]:
    table, title, sign = grid.table, grid.table.title(column.index), _sign(grid.table, column)
    on = grid.rows(column)
    if column.role == "heat_w" and (below := np.nansum(on < -0.05 * np.nanmax(np.abs(on), initial=0))):
        grid.notes.append(f"{title} is negative in {counted(below, 'row')}, which was taken as cooling.")
        cooling = _from_power(grid, column, f"{title}, cooling", -1, np.maximum(-on, 0))
        if not (on > 0.05 * np.nanmax(np.abs(on))).any():
            return [replace(cooling, name=title)]
        return [_from_power(grid, column, title, 1, np.maximum(on, 0)), cooling]
    if column.quantity == "power" or column.unit in ("W", "kW"):
        return [_from_power(grid, column, title, sign, np.abs(on))]
    if len(bad := np.flatnonzero((on < 0) | (on > _OVERRUN))):
        row = grid.timeline.rows[bad[0]]
        raise InputError(
            f"{table.place(row)}: {title} is {quoted(table.text(column.index)[row])}, but must mean from 0 "
            f"(off) to 1 (on throughout). {_advice(grid, column)}"
        )
    hardly = column.unit in ("s", "min", "%") and 0 < (most := np.nanmax(on, initial=0)) <= _OVERRUN / 60
    fault = f"{title} never runs for over {most:.1%} of a row. {_advice(grid, column)}" if hardly else ""
    return [Input(title, sign, np.minimum(on, 1.0), fault)]


def _from_power(grid: Grid, column: Column, name: str, sign: int, power_w: Floats) -> Input:
    peak_w = np.nanmax(power_w, initial=0.0) or 1.0
    full_w = float(np.median(np.r_[power_w[power_w > np.nanquantile(np.r_[power_w, 0.0], 0.99) / 2], peak_w]))
    shown = f"{full_w:,.0f} W" if column.unit or column.role != "power_kw" else f"{full_w:.4g}"
    grid.notes.append(f"The device is taken to be fully on at {shown}, its usual running power.")
    return Input(name, sign, power_w / full_w)


def _advice(grid: Grid, column: Column) -> str:
    """The unit in which the column's largest value comes closest to a row's whole interval."""
    values = grid.table.numbers(column.index)
    largest, levels = np.nanmax(values, initial=0), len(np.unique(values[np.isfinite(values)]))
    wholes = {
        "fraction": ("a share of the time", 1.0),
        "min": ("run time in minutes", grid.step_s / 60),
        "%": ("a percentage", 100.0),
        "s": ("run time in seconds", grid.step_s),
    }
    fits = [
        unit for unit, (_, whole) in wholes.items() if largest <= _OVERRUN * whole and np.nanmin(values) >= 0
    ]
    unit = min(fits, key=lambda unit: wholes[unit][1], default="")
    # Run times take many values. One level of running that fills no row is a power.
    if not unit or (levels <= 2 and largest < wholes[unit][1] / _OVERRUN):
        unit, what = "kW" if largest < 50 else "W", "a power"
    else:
        what = wholes[unit][0]
    others = ", ".join(other for other in ("s", "min", "%", "W", "kW") if other not in (unit, column.unit))
    return (
        f"Its largest value is {largest:g}, in rows {grid.step_s:g} s apart, so it looks like {what}. If so, "
        f"give {column.option(grid.table, unit)}; the other units are {others}."
    )
