"""Telling from a report that steps passed which the aggregator was never told of.

Rows are matched to its record by counting back from the last. After such a gap, the earlier rows meet
broadcasts and readings that belong to other times, and would teach nonsense.
"""

from dataclasses import replace

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.identification.fleet import kernel
from aggregator.identification.fleet.tracker import Tracker
from aggregator.runtime.rows import Rows

_EVIDENCE = 40.0  # the log likelihood ratio that shows a gap
_MISS_RATE = 0.15  # allowed for in the test, so that a lossy channel is not taken for a gap
_DISAGREEING = 0.2  # a share of the loads


def retold(rows: Rows, reported_at: Ints, reported_c: Floats, reported_on: Floats) -> tuple[Bools, int]:
    """The loads whose rows deny their last report, and if that is so of many, how many rows are misplaced."""
    row = reported_at - 1 - rows.interval[0]
    at = np.clip(row, 0, len(rows) - 1), np.arange(len(row))
    overlaps = (row == at[0]) & ~np.isnan(rows.on[at])
    denied = overlaps & (
        (np.abs(rows.on[at] - reported_on) == 1) | (np.abs(rows.temperature_c[at] - reported_c) > 1e-6)
    )
    if len(rows) > 1 and denied.sum() > _DISAGREEING * overlaps.sum():
        return overlaps, int(row[overlaps].max()) + 1
    return denied, 0


def unrecorded(tracker: Tracker, rows: kernel.Rows, loads: kernel.Loads) -> int:
    """How many of the first rows are far likelier with no broadcast."""
    idle = np.broadcast_to([0.0, 1.0], rows.band.shape).copy()
    if len(rows.band) < 2 or not (np.abs(rows.band - idle) > 0).any():
        return 0
    loads = loads._replace(miss_rate=max(loads.miss_rate, _MISS_RATE))
    gain = np.cumsum(tracker.row_fit(rows._replace(band=idle), loads) - tracker.row_fit(rows, loads))
    return int(gain.argmax()) + 1 if gain.max() > _EVIDENCE else 0


def without_record(rows: Rows, count: int) -> Rows:
    """With nothing known of the first rows' broadcasts and readings."""
    unknown = np.arange(len(rows))[:, None] < count
    return replace(
        rows,
        band=np.where(unknown[..., None], np.nan, rows.band),
        substation_kw=np.where(unknown, np.nan, rows.substation_kw),
    )
