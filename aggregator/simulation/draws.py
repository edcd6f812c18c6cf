"""The hot water that a scenario's homes draw: from a seeded generator, or from a file."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.core.durations import DAY_S
from aggregator.core.streams import stream
from aggregator.devices.fleet import Fleet, column_of
from aggregator.devices.water_heater import RECOVERY_S, USEFUL_C, recovering_l_per_day
from aggregator.io.formats.draws import LONGEST_ROW_S, DrawsFile

_LONGEST_S = 1800.0  # of a synthetic draw


class _Use(NamedTuple):
    share: float  # of a day's hot water
    litres: float  # in a mean draw
    l_per_min: float
    by_hour: tuple[float, ...]  # how often it begins, from midnight, in any unit

    @property
    def chances(self) -> Floats:
        return np.divide(self.by_hour, sum(self.by_hour))


# Synthetic. The sizes and hours are rounded from those that are usual for American homes.
_USES = (  # showers, taps and machines
    _Use(0.5, 42.0, 5.5, (1, 0.4, 0.3, 0.5, 2, 5, 11, 12, 9, 7, 6, 4, 3, 3, 2, 2, 3, 3, 4, 4, 4, 4, 3, 2)),
    _Use(0.3, 2.5, 3.0, (1, 0.7, 0.5, 0.5, 0.7, 2, 4, 6, 6, 6, 5, 5, 5, 5, 4, 4, 5, 7, 8, 7, 6, 5, 4, 3)),
    _Use(0.2, 14.0, 6.0, (1, 0.5, 0.3, 0.3, 0.4, 1, 2, 4, 6, 7, 7, 6, 5, 5, 4, 4, 4, 5, 7, 8, 7, 5, 4, 2)),
)


@dataclass(frozen=True, eq=False)
class Draws:
    """Each draw, in order of its start. Times are in seconds from the midnight before the warm-up.

    Attributes:
        pattern: The usual use in each hour of the day, over the day's mean.
        l_per_day: Each load's usual use.
    """

    begins_s: Floats
    lasts_s: Floats
    l_per_s: Floats
    load: Ints
    pattern: Floats
    l_per_day: Floats

    def litres(self, begin_s: float, step_s: float) -> Floats:
        """What each load draws in one step."""
        near = slice(*np.searchsorted(self.begins_s, [begin_s - LONGEST_ROW_S, begin_s + step_s]))
        ends_s = np.minimum(self.begins_s[near] + self.lasts_s[near], begin_s + step_s)
        overlap_s = np.maximum(ends_s - np.maximum(self.begins_s[near], begin_s), 0)
        return np.bincount(self.load[near], self.l_per_s[near] * overlap_s, len(self.l_per_day)).astype(float)

    def for_baseline(self, fleet: Fleet, time_s: float) -> Floats:
        """The rate of use with which a tank's steady state has its mean power at this time."""
        now = np.interp((time_s - RECOVERY_S) / 3600, np.arange(24) + 0.5, self.pattern, period=24)
        own = (column_of(fleet, name) for name in ("volume_l", "time_constant_h"))
        return recovering_l_per_day(self.l_per_day * now, self.l_per_day, *own)


def generated(fleet: Fleet, seed: int, until_s: float) -> Draws:
    tanks = np.flatnonzero(fleet.is_tank)
    l_per_day = np.where(fleet.is_tank, column_of(fleet, "use_l_per_day"), 0.0)
    parts = []
    for day in range(int(until_s // DAY_S) + 1):
        for place, use in enumerate(_USES):
            rng = stream(seed, f"draws {place}", day)
            load = np.repeat(tanks, rng.poisson(use.share * l_per_day[tanks] / use.litres))
            hour = rng.choice(24, len(load), p=use.chances) + rng.random(len(load))
            l_per_s = use.l_per_min / 60 * rng.uniform(0.7, 1.3, len(load))
            lasts_s = np.minimum(use.litres * rng.gamma(3, 1 / 3, len(load)) / l_per_s, _LONGEST_S)
            parts.append([DAY_S * day + 3600 * hour, lasts_s, l_per_s, load])
    pattern = 24 * sum(use.share * use.chances for use in _USES)
    return _in_order(np.hstack(parts), np.asarray(pattern), l_per_day)


def replayed(file: DrawsFile, fleet: Fleet, seed: int, until_s: float) -> Draws:
    """The tanks take the file's homes in turn, each from a random day on, and a few minutes early or late."""
    rng = stream(seed, "draws")
    tanks = np.flatnonzero(fleet.is_tank)
    inlet_c, l_per_day = column_of(fleet, "inlet_c"), np.zeros(len(fleet))
    parts, by_hour = [], np.zeros(24)
    for place, load in enumerate(tanks.tolist()):
        home = place % len(file.days)
        own, row_s, days = file.home == home, file.row_s[home], file.days[home]
        hot_share = min((USEFUL_C - inlet_c[load]) / max(fleet.setpoint_c[load] - inlet_c[load], 1.0), 1.0)
        l_per_s = (file.hot_l_per_min[own] + hot_share * file.mixed_l_per_min[own]) / 60
        l_per_day[load] = l_per_s.sum() * row_s / days
        by_hour += np.bincount((file.seconds[own] // 3600 % 24).astype(int), l_per_s * row_s / days, 24)
        shift_s = DAY_S * rng.integers(days) + rng.uniform(-600, 600)
        first_s = (file.seconds[own] + shift_s) % (DAY_S * days)
        for begins_s in first_s + np.arange(0, until_s, DAY_S * days)[:, None]:
            rows = np.broadcast_arrays(begins_s, row_s, l_per_s, load)
            parts.append(np.array(rows)[:, begins_s < until_s])
    return _in_order(np.hstack(parts), by_hour / max(by_hour.mean(), 1e-9), l_per_day)


def _in_order(rows: Floats, pattern: Floats, l_per_day: Floats) -> Draws:
    begins_s, lasts_s, l_per_s, load = rows[:, np.argsort(rows[0], kind="stable")]
    return Draws(begins_s, lasts_s, l_per_s, load.astype(np.int64), pattern, l_per_day)
