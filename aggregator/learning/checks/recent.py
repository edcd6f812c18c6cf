"""The latest rows that reports have covered."""

import numpy as np

from aggregator.core.arrays import Floats, Ints
from aggregator.core.state import Stateful


class RecentRows(Stateful):
    """Oldest first, in single precision. NaN is missing.

    Attributes:
        end: The interval after the last row.
    """

    saved = {"values": "values", "end": "end"}
    axes = {"values": ("", "reading")}

    def __init__(self, rows: int, columns: int) -> None:
        self.values: Floats = np.full((rows, columns), np.nan, dtype=np.float32)
        self.end = 0

    def rows_for(self, intervals: Ints, follows: bool) -> tuple[Floats, slice]:
        """Move on to hold these intervals. Returns a view of those that it keeps, and which they are.

        History from before the first step has no place in time, and simply `follows` what came before.
        """
        length = len(self.values)
        first = int(intervals[0])
        stop = first + len(intervals)
        if follows:
            self.end = first
        if (shift := min(stop - self.end, length)) > 0:
            self.values[: length - shift] = self.values[shift:]
            self.values[length - shift :] = np.nan
            self.end = stop
        oldest = self.end - length
        begin = min(max(first, oldest), stop)
        kept = self.values[max(begin - oldest, 0) : max(stop - oldest, 0)]
        return kept, slice(begin - first, len(intervals))
