"""Finding loads that are listed under the wrong substation.

Such a load's power is missing from one meter, and turns up at another. The last two hours are the evidence.
"""

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.core.state import Stateful
from aggregator.devices.fleet import Fleet
from aggregator.learning.checks.assignment import Evidence
from aggregator.learning.checks.causes import Cause
from aggregator.learning.checks.diagnosis import deviation_kw
from aggregator.learning.checks.recent import RecentRows
from aggregator.learning.checks.series import LEAST_ROWS, centred, count, mean
from aggregator.learning.rows import Rows

_MOST_LOADS = 600  # that are searched. In a larger fleet, they are those of meters that have failed.
_SPANS = (1, 2, 3, 4, 6, 8)  # of evidence that are tried, in windows
_UNEXPLAINED = (Cause.LIVELY, Cause.DISAGREES, Cause.MISPLACED)
_EXPLAINED = 2.0  # times a meter's usual variance: the most that the moves may leave. It is a judgement.


class Misplaced(Stateful):
    """Loads and meters go by their position in the fleet.

    Attributes:
        loads: Those that are listed wrongly.
        found_at: The meter at which each of them was found.
    """

    saved = {
        "meters": "_meters",
        "modes": "_modes",
        "readings": "_reading_kw",
        "searched_to": "_searched_to",
        "loads": "loads",
        "found_at": "found_at",
    }
    axes = dict.fromkeys(saved)
    loads: Ints
    found_at: Ints

    def __init__(self, fleet: Fleet, window: int, raw: bool) -> None:
        self._fleet = fleet
        self._window = window
        self._raw = raw
        self._searched_to = 0
        self._watch(np.arange(len(fleet.substations) if len(fleet) <= _MOST_LOADS else 0))

    @property
    def meters(self) -> Ints:
        """Those that lack a load, or have one too many."""
        return np.union1d(self._fleet.substation_index[self.loads], self.found_at)

    def add(self, rows: Rows, follows: bool, reading_kw: Floats) -> None:
        """`reading_kw` has every meter's, and is NaN where a mode is not known."""
        if len(self._meters) < 2:
            return
        modes = rows.dense(self._watched())[1]
        for ring, values in ((self._modes, modes), (self._reading_kw, reading_kw[:, self._meters])):
            kept, part = ring.rows_for(rows.interval, follows)
            np.copyto(kept, values[part], where=~np.isnan(values[part]))

    def follow(self, cause: Ints, before: Ints) -> None:
        """Choose the meters and the rows to search, by each meter's `Cause` now and `before`."""
        failed = np.isin(cause, _UNEXPLAINED)
        if len(self._fleet) > _MOST_LOADS and not (failed[self._meters].any() or len(self.loads)):
            meters = np.flatnonzero(failed)
            sizes = np.bincount(self._fleet.substation_index)[meters]
            self._watch(meters[np.cumsum(sizes) <= _MOST_LOADS])
        has_other_fault = np.maximum(cause, before) > Cause.MISPLACED
        self._reading_kw.values[:, has_other_fault[self._meters]] = np.nan
        if np.isin(before, _UNEXPLAINED).any() and not (failed.any() or len(self.loads)):
            self._forget()  # that fault is over, and its rows would mislead

    def search(self, rated_kw: Floats, usual_variance: Floats, cause: Ints) -> None:
        """At most twice in a window. It learns its own power factor, which the fault cannot spoil."""
        is_due = self._modes.end - self._searched_to >= self._window / 2 or self._modes.end <= 0
        if len(self._meters) < 2 or not is_due or count(self._reading_kw.values).max() < LEAST_ROWS:
            return
        self._searched_to = self._modes.end
        watched = self._watched()
        listed = np.searchsorted(self._meters, self._fleet.substation_index[watched])
        drawn_kw = np.nan_to_num(self._modes.values, nan=0.5) * rated_kw[watched]
        evidence = Evidence.of(drawn_kw, self._reading_kw.values, listed)
        place: Ints = listed.copy()
        place[np.searchsorted(watched, self.loads)] = np.searchsorted(self._meters, self.found_at)
        latest = evidence.last(self._window)
        if len(self.loads) and latest.gain(place) < 0:  # the fault has been mended
            self._forget()
            return
        # Rows from before the fault began would speak against any move.
        evidence = max((evidence.last(windows * self._window) for windows in _SPANS), key=Evidence.best_gain)
        place, is_sure = evidence.best_places(bool(len(self.loads) or np.isin(cause, _UNEXPLAINED).any()))
        if is_sure.any():  # but any fault can be half explained by some moves
            unexplained = mean(deviation_kw(centred(evidence.left_kw(place)), self._raw) ** 2)
            is_explained = unexplained < _EXPLAINED * usual_variance[self._meters] + np.mean(rated_kw**2) / 16
            is_sure &= is_explained[listed] & is_explained[place] & (latest.gain(place) >= 0)
        self.loads = watched[is_sure]
        self.found_at = self._meters[place[is_sure]]

    def _watched(self) -> Ints:
        return np.flatnonzero(np.isin(self._fleet.substation_index, self._meters))

    def _watch(self, meters: Ints) -> None:
        self._meters = meters
        self._modes = RecentRows(_SPANS[-1] * self._window, len(self._watched()))
        self._reading_kw = RecentRows(_SPANS[-1] * self._window, len(meters))
        self._forget()

    def _forget(self) -> None:
        self._reading_kw.values[:] = np.nan
        self.loads = np.zeros(0, dtype=np.int64)
        self.found_at = np.zeros(0, dtype=np.int64)
