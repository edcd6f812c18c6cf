"""Loads' samples and relay changes, laid out by step, and made into the aggregator's reports."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.threads import blocks
from aggregator.devices.fleet import Fleet
from aggregator.learning.rows import precision_for
from aggregator.live.payloads import kind_in_words

_NEVER = -(2**40)
_SILENCE = 1.5  # usual waits between a load's samples, beyond which a message has been lost
_SOON_S = 1800.0
_WAIT_KEPT = 0.8
_SEVERAL = 5
_BLOCK = 4096  # loads

Modes = NDArray[np.int8]  # 0, 1, or −1 where nothing is known


class Timeline:
    """Rings by step. Row k of `_modes` is the interval from step k to the next, and the others are at k.

    Attributes:
        sample_at: The step of each load's latest sample.
    """

    def __init__(self, names: NDArray[Any], length: int, step_s: float) -> None:
        self.names, self.length, self._patience, loads = names, length, _SOON_S / step_s, len(names)
        self._temperature_c: Floats = np.full((length, loads), np.nan, precision_for(length * loads))
        self._sampled, self._switched, self._modes = np.full((3, length, loads), -1, np.int8)
        self.sample_at, self._known, self._handed = np.full((3, loads), _NEVER)
        self._spacing, self._longest = np.full((2, loads), np.inf)
        # The customers' settings that the aggregator has yet to hear, and the step of the latest.
        self._setpoint_c, self._opted_out, self._kind = np.full((3, loads), np.nan)
        self._wished_at = np.full(loads, _NEVER)
        self._is_urgent = np.zeros(loads, dtype=bool)
        self._last_kind = np.full(loads, np.nan)
        # The step in which each load's samples last came, and the longest that it has lately waited.
        self._came_at, self._wait = np.full((2, loads), np.nan)

    @property
    def unheard(self) -> Ints:
        return np.flatnonzero(self._known == _NEVER)

    @property
    def has_samples(self) -> bool:
        return bool((self.sample_at > _NEVER).any())

    def note_arrivals(self, rows: Floats, now: int) -> None:
        loads = np.unique(rows[~np.isnan(rows[:, 3]), 1]).astype(np.int64)
        self._wait[loads] = np.fmax(now - self._came_at[loads], _WAIT_KEPT * self._wait[loads])
        self._came_at[loads] = now

    def have_all_stopped(self, by: int) -> bool:
        """Whether no load has reported since several were due, `by` this step."""
        due_at = self._came_at + self._wait
        is_missed = (due_at > np.fmax.reduce(self._came_at)) & (due_at <= by)
        return bool(is_missed.any() and is_missed.sum() >= min(_SEVERAL, np.isfinite(due_at).sum()))

    def inherit(self, old: "Timeline", stay: NDArray[Any], now: int) -> None:
        """Take over what is known of the loads that `stay`."""
        before, after = (pd.Index(each.names).get_indexer(stay) for each in (old, self))
        steps = now - np.arange(min(self.length, old.length))
        for name, values in vars(old).items():
            if name != "names" and np.ndim(values) == 1:
                getattr(self, name)[after] = values[before]
            elif np.ndim(values) == 2:
                for step in steps:
                    getattr(self, name)[step % self.length, after] = values[step % old.length, before]

    def clear(self, steps: Ints) -> None:
        slots = steps % self.length
        self._temperature_c[slots] = np.nan
        self._sampled[slots] = self._switched[slots] = self._modes[slots] = -1

    def file(self, step: Ints, rows: Floats) -> Floats:
        """Take rows as `Reader` makes them. Returns those that later ones have overtaken."""
        self._file_wishes(step, rows)
        has_mode = ~np.isnan(rows[:, 2])
        step, rows = step[has_mode], rows[has_mode]
        load, is_sample = rows[:, 1].astype(np.int64), ~np.isnan(rows[:, 3])
        place = step % self.length, load
        fresh = step >= self._handed[load] + is_sample  # what the aggregator has been told must not change
        overtaken = ~fresh & (self._sampled[place] < 0) & (is_sample | (self._switched[place] < 0))
        samples, switches = fresh & is_sample, fresh & ~is_sample
        self._temperature_c[place[0][samples], load[samples]] = rows[samples, 3]
        self._sampled[place[0][samples], load[samples]] = rows[samples, 2]
        self._switched[place[0][switches], load[switches]] = rows[switches, 2]
        self._note_spacing(step[samples], load[samples])
        # A relay change waits for a sample that is due soon. Told alone, it would start the load's estimate
        # again from a mere prediction, and would shut out any earlier samples that are still to come.
        waits = np.maximum(self._spacing[load], step - self.sample_at[load]) <= self._patience
        tells = samples | (switches & ~waits)
        np.maximum.at(self._known, load[tells], step[tells] + switches[tells])
        return rows[overtaken]

    def hand_over(self, oldest: int, now: int) -> range:
        """The intervals in which there is news. Ask for them with `report`, since they are news no more."""
        due = np.flatnonzero(np.minimum(self._known, now) > np.maximum(self._handed, oldest))
        news = [self._fill_modes(due[part], oldest, now) for part in blocks(len(due), _BLOCK)]
        rows = np.concatenate([np.zeros(0, dtype=np.int64), *news])
        return range(rows.min(), rows.max() + 1) if len(rows) else range(0)

    def report(self, intervals: range) -> dict[str, Any]:
        """With all else that is known of them, since a meter teaches only beside all of its loads' modes."""
        slots = np.array(intervals) % self.length
        wishes = self._take_wishes(~self._is_urgent)
        return wishes | {
            "temperature_c": self._temperature_c[(slots + 1) % self.length],
            "on": np.array([0, 1, np.nan], dtype=np.float32)[self._modes[slots]],
        }

    def changes(self, fleet: Fleet) -> dict[str, Any]:
        """The arguments of `update_thermostats`, for whatever cannot wait for a report."""
        if not self._is_urgent.any():
            return {}
        loads = np.flatnonzero(~np.isnan(self._kind)).tolist()
        kinds = {self.names[load]: kind_in_words(self._kind[load], fleet, load) for load in loads}
        wishes = self._take_wishes(self._is_urgent)
        self._kind[:] = np.nan
        self._is_urgent[:] = False
        return wishes | {"kind": kinds}

    def _take_wishes(self, which: Bools) -> dict[str, Any]:
        """Each is told once, or it would undo the next entry of a schedule."""
        found = {}
        for name, values in (("setpoint_c", self._setpoint_c), ("opted_out", self._opted_out)):
            found[name] = np.where(which, values, np.nan)
            values[which] = np.nan
        return found

    def _file_wishes(self, step: Ints, rows: Floats) -> None:
        """Those that come with a sample are told with it, and any other at once."""
        load = rows[:, 1].astype(np.int64)
        is_alone = np.isnan(rows[:, 3])
        is_latest = (step >= self._wished_at[load]) & (is_alone | (step >= self.sample_at[load]))
        setpoint_c, opted_out, kind = np.where(is_latest, rows[:, 5:].T, np.nan)
        given = ~np.isnan(kind)
        is_new_kind = given & (is_alone | (kind != self._last_kind[load]))
        self._last_kind[load[given]] = kind[given]
        self._is_urgent[load[is_new_kind]] = True
        self._kind[load[is_new_kind]] = self._last_kind[load[is_new_kind]]
        for setting, values in ((self._setpoint_c, setpoint_c), (self._opted_out, opted_out)):
            setting[load[~np.isnan(values)]] = values[~np.isnan(values)]
            given |= ~np.isnan(values)
        self._is_urgent[load[given & is_alone]] = True
        self._wished_at[load[given]] = step[given]

    def _note_spacing(self, step: Ints, load: Ints) -> None:
        if not (new := step > self.sample_at[load]).any():
            return
        order = np.lexsort((step[new], load[new]))
        step, load = step[new][order], load[new][order]
        loads, begins = np.unique(load, return_index=True)
        is_distinct = np.diff(step, prepend=_NEVER) != 0
        is_distinct[begins] = True
        count = np.add.reduceat(is_distinct.astype(int), begins)
        first, last = step[begins], np.maximum.reduceat(step, begins)
        spacing = np.where(count > 1, (last - first) / np.maximum(count - 1, 1), last - self.sample_at[loads])
        self._longest[loads] = _SILENCE * np.minimum(spacing, self._spacing[loads])
        self._spacing[loads], self.sample_at[loads] = spacing, last

    def _fill_modes(self, loads: Ints, oldest: int, now: int) -> Ints:
        """Returns the intervals in which any of these loads has a mode that was not known before."""
        handed, known = self._handed[loads], np.minimum(self._known[loads], now)
        steps = np.arange(max(handed.min() - 1, oldest), now + 1)
        place = np.ix_(steps % self.length, loads)
        modes = held_modes(self._sampled[place], self._switched[place], self._longest[loads])
        new = (steps[:-1, None] >= handed) & (steps[:-1, None] < known) & (modes >= 0)
        rows, columns = np.nonzero(new)
        self._modes[steps[rows] % self.length, loads[columns]] = modes[new]
        self._handed[loads] = known
        return steps[:-1][new.any(axis=1)]


def held_modes(sampled: Modes, switched: Modes, longest: Floats) -> Modes:
    """The mode between each step and the next, from those that came with samples and relay changes.

    A mode holds until the next message. But it is not known through a silence beyond the `longest`, or
    when a sample shows a change that no message told of.
    """
    told, count = np.where(switched >= 0, switched, sampled), len(sampled)
    step = np.arange(count, dtype=np.int32)[:, None]
    last = np.maximum.accumulate(np.where(told >= 0, step, 0))[:-1]
    following = np.minimum.accumulate(np.where(told >= 0, step, count - 1)[::-1])[::-1][1:]
    modes = np.take_along_axis(told, last, 0)
    found = np.take_along_axis(np.where(switched >= 0, -1, sampled), following, 0)
    gap = following - last
    modes[(gap > longest) | ((gap > 1) & (found >= 0) & (found != modes))] = -1
    return np.where(modes < 0, sampled[1:], modes)
