"""Keeping an aggregator's loads the same as those of the fleet file."""

import os
import time
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from aggregator.devices.fleet import Fleet
from aggregator.io.formats.fleet import read_fleet
from aggregator.runtime.aggregator import Aggregator


class FleetFile:
    def __init__(self, path: str, settle_s: float) -> None:
        """A file is left for `settle_s` after it changes, since half of one would remove the other loads."""
        self._path, self._settle_s = path, settle_s
        self._read = self._stamp()
        self.fleet = read_fleet(path)

    def has_changed(self) -> bool:
        """Raises `InputError` once for each state of the file that cannot be read."""
        stamp = self._stamp()
        if stamp == self._read or (stamp and 0 <= time.time() - stamp[0] / 1e9 < self._settle_s):
            return False
        self._read = stamp
        self.fleet = read_fleet(self._path)
        return True

    def _stamp(self) -> tuple[int, ...]:
        try:
            found = os.stat(self._path)
        except OSError:
            return ()
        return found.st_mtime_ns, found.st_ctime_ns, found.st_size, found.st_ino


def unchanged(old: Fleet, new: Fleet) -> NDArray[Any]:
    """The names of the loads whose rows are the same in both."""
    before, after = (_rows(each) for each in (old, new))
    both = before.index.intersection(after.index)
    before, after = before.loc[both].align(after.loc[both], axis=1)  # each device has its own columns
    numbers = before.select_dtypes("number").columns
    same = np.isclose(before[numbers], after[numbers], rtol=1e-6, atol=0, equal_nan=True).all(axis=1)
    same &= (before.drop(columns=numbers) == after.drop(columns=numbers)).all(axis=1).to_numpy()
    return np.asarray(both[same], dtype=object)


def follow(aggregator: Aggregator, fleet: Fleet, stay: NDArray[Any]) -> None:
    """A load whose row has changed leaves and joins again. At least one must `stay`."""
    old = aggregator.fleet.load
    aggregator.remove(old[~pd.Index(old).isin(stay)])
    if len(joining := np.flatnonzero(~pd.Index(fleet.load).isin(stay))):
        aggregator.add(fleet.take(joining))


def _rows(fleet: Fleet) -> pd.DataFrame:
    zone = np.array(fleet.zones, dtype=object)[fleet.zone_index]
    return fleet.to_frame().assign(zone=zone).set_index("load")
