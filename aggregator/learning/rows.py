"""A report beside the aggregator's own record of the same steps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.threads import in_blocks
from aggregator.learning.compiled import packed as compiled
from aggregator.learning.compiled.packed import GUESS, MODES, Packed

BLOCK = 400_000  # steps × loads that a thread takes at once
_RECORD = ("interval", "ambient_c", "substation_kw", "band")
_HALF_IF_MISSING = np.nan_to_num(MODES, nan=0.5)
_UNKNOWN = np.where(np.isnan(MODES), 1.0, 0.5 * (MODES % 1 > 0))  # a mode from a run time is half known


@dataclass(frozen=True)
class Rows:
    """Arrays have a row for each step, oldest first. NaN is missing. Methods take loads by position."""

    interval: Ints
    ambient_c: Floats
    substation_kw: Floats
    band: Floats  # (steps, zones or 1, 2): the SOC at which loads were asked to switch on, and off
    packed: Packed
    steps: int  # in each row as the caller gave it
    threads: int
    offset: int = 0  # of the first row in `packed`

    def __len__(self) -> int:
        return len(self.interval)

    def __getitem__(self, part: slice) -> Self:
        record = {name: getattr(self, name)[part] for name in _RECORD}
        return replace(self, **record, offset=self.offset + part.indices(len(self))[0])

    @cached_property
    def mean_ambient_c(self) -> Floats:
        return self.ambient_c.mean(axis=1)

    def dense(self, loads: Ints, row: Ints | None = None) -> tuple[Floats, Floats]:
        """Temperatures at each interval's end, and modes, as (steps, loads); or only each load's `row`.

        A mode is exactly 0 or 1, unless it was inferred from a run time.
        """
        found = np.empty((2, len(self) if row is None else 1, len(loads)))
        first = np.full(len(loads), self.offset) + (0 if row is None else row)

        def unpack(block: slice) -> None:
            compiled.unpack(self.packed, loads[block], first[block], *found, block.start)

        in_blocks(unpack, len(loads), self._block, self.threads)
        return (found[0], found[1]) if row is None else (found[0, 0], found[1, 0])

    def ends(self, loads: Ints, before: Ints | None = None, unlike: Bools | None = None) -> Ints:
        """The row after each load's last mode, or 0; or after the last `before` a row and `unlike` a mode."""
        ends = np.full(len(loads), self.offset) + (len(self) if before is None else before)
        modes = np.full(len(loads), -1) if unlike is None else unlike.astype(np.int64)

        def search(block: slice) -> None:
            compiled.last_rows(self.packed.codes, loads[block], self.offset, ends[block], modes[block])

        in_blocks(search, len(loads), self._block, self.threads)
        return ends - self.offset

    def recent(self, loads: Ints, first: Ints, ends: Ints, samples: int, steps: int) -> Ints:
        """The row from which each load has this many `samples`, or this many `steps` and one sample."""
        begins = first + self.offset
        compiled.recent_rows(self.packed, loads, begins, ends + self.offset, samples, steps)
        return begins - self.offset

    def put_modes(self, usable: Bools, on: Floats) -> None:
        """Fill `on` with the modes that are sure, of the loads that are `usable`."""

        def put(block: slice) -> None:
            compiled.sure_modes(self.packed.codes, block.start, block.stop, self.offset, usable, on)

        in_blocks(put, len(usable), self._block, self.threads)

    def power_kw(
        self, loads: Ints, rated_kw: Floats, cells: Ints, count: int, shares: Floats = MODES
    ) -> Floats:
        """(steps, count): these loads' nameplate power, added up in their `cells`."""
        sums_kw = np.zeros((count, len(self)))
        compiled.add_up(self.packed.codes, loads, self.offset, cells, rated_kw, shares, sums_kw)
        return np.ascontiguousarray(sums_kw.T)

    def power_in_doubt_kw(self, loads: Ints, rated_kw: Floats, cells: Ints, count: int) -> Floats:
        """The same, with a missing mode taken as half on, and then the rating whose modes are not known."""
        power_kw = self.power_kw(loads, rated_kw, cells, count)
        if self.steps == 1 and not np.isnan(power_kw).any():
            return np.array([power_kw, 0 * power_kw])
        return np.array(
            [self.power_kw(loads, rated_kw, cells, count, shares) for shares in (_HALF_IF_MISSING, _UNKNOWN)]
        )

    def drop_glitches(self, widest_c: Floats) -> None:
        """Blank each sample that is further than `widest_c` from every neighbour in time that it has."""

        def drop(block: slice) -> None:
            compiled.drop_glitches(self.packed, block.start, block.stop, widest_c)

        in_blocks(drop, len(widest_c), self._block, self.threads)

    def arrays(self) -> dict[str, Any]:
        """For a checkpoint."""
        return {name: getattr(self, name) for name in (*_RECORD, "steps", "offset")} | self.packed._asdict()

    @classmethod
    def of(cls, arrays: Mapping[str, Any], threads: int) -> Self:
        record = {name: arrays[name] for name in _RECORD}
        packed = (arrays[name] for name in Packed._fields)
        steps = int(arrays["steps"])
        offset = int(arrays["offset"])
        return cls(**record, packed=Packed(*packed), steps=steps, threads=threads, offset=offset)

    @property
    def _block(self) -> int:
        return block_of(self.packed.codes.shape[1])


def block_of(steps: int) -> int:
    """The loads in a block. It is odd, since rows a power of two apart would compete for the cache."""
    return BLOCK // steps | 1


def precision_for(samples: int) -> type:
    """Many temperatures are kept in single precision, which is good to 0.000002 °C."""
    return np.float32 if samples > 20_000_000 else np.float64


def is_sure(on: Floats) -> Bools:
    return (on == 0) | (on == 1)


def pack(
    temperature_c: Floats, on: Floats, samples: Ints, precision: type, steps: int, threads: int
) -> Packed:
    """A caller's (rows, loads), of any numeric type, in which each load has this many `samples`."""
    rows, loads = on.shape
    starts = np.concatenate([[0], np.cumsum(samples)])
    samples_c = np.empty(starts[-1], precision)
    packed = Packed(np.empty((loads, rows * steps), dtype=np.uint8), samples_c, starts)

    def put(block: slice) -> None:
        own_c, own = (np.require(each[:, block], float, ["C", "W"]) for each in (temperature_c, on))
        compiled.pack(*(_by_step(own_c, own, steps) if steps > 1 else (own_c, own)), block.start, packed)

    in_blocks(put, loads, block_of(rows * steps), threads)
    return packed


def trial_rows(samples: int, loads: int) -> Rows:
    """One step of some `loads`, on which each loop has run as it would for a report of so many `samples`."""
    one = np.zeros(1, dtype=np.int64)
    each = np.zeros(loads, dtype=np.int64)
    cell = np.zeros((1, 1))
    row = np.zeros((1, loads))
    packed = pack(row, row, each + 1, precision_for(samples), steps=1, threads=1)
    rows = Rows(one, cell, cell, np.zeros((1, 1, 2)), packed, steps=1, threads=1)
    rows.drop_glitches(row[0])
    rows.put_modes(each == 0, row.astype(np.float32))
    rows.power_kw(one, row[0], each, 1)
    rows.dense(one, rows.recent(one, one, rows.ends(one), 1, 1))
    return rows


def _by_step(temperature_c: Floats, share: Floats, steps: int) -> tuple[Floats, Floats]:
    """Rows that give only run time, as temperatures and modes for each step.

    A load that ran for part of a row is taken to have switched once, away from the mode that it began in.
    When it ran hardly changes where its temperature ends.
    """
    rows, loads = share.shape
    samples_c = np.full((rows, steps, loads), np.nan)
    modes = np.empty((rows, steps, loads))
    samples_c[:, -1] = temperature_c
    was_on = ~(share[min(1, rows - 1)] > 0.5)
    step = np.arange(steps)[:, None]
    for row, ran in enumerate(share):
        guess = np.clip(ran * steps - np.where(was_on, step, steps - 1 - step), GUESS, 1 - GUESS)
        modes[row] = np.where(is_sure(ran), ran, guess)
        was_on = modes[row, -1] > 0.5
    return samples_c.reshape(-1, loads), modes.reshape(-1, loads)
