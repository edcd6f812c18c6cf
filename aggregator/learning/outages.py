"""Telling from a report that steps passed which the aggregator was never told of.

Rows are matched to its record by counting back from the last. After such a gap, the earlier rows meet
broadcasts and readings that belong to other times, and would teach nonsense.
"""

from dataclasses import replace

import numpy as np

from aggregator.core.arrays import Bools, Ints
from aggregator.devices.broadcast import IDLE
from aggregator.learning.loads import LoadLearner
from aggregator.learning.rows import Rows

# Judgements, fitted to no data.
_EVIDENCE = 40.0  # the log likelihood ratio that shows a gap
_MISS_RATE = 0.15  # allowed for in the test, so that a lossy channel is not taken for a gap
_DISAGREEING = 0.2  # the share of the loads whose contradictions show a gap
_SAMPLE = 200  # loads on which the test is made
_SAME_C = 1e-4  # samples this close are one, in single precision


def contradicts_last_report(rows: Rows, reported_at: Ints, loads: LoadLearner) -> tuple[Bools, int]:
    """The loads whose rows deny their last report, and if that is so of many, how many rows are misplaced."""
    row = reported_at - 1 - rows.interval[0]
    repeated = np.flatnonzero((row >= 0) & (row < len(rows)))
    sample_c, on = np.full((2, len(row)), np.nan)
    sample_c[repeated], on[repeated] = rows.dense(repeated, row[repeated])
    overlaps = ~np.isnan(on)
    differs = (np.abs(on - loads.last_on) == 1) | (np.abs(sample_c - loads.last_sample_c) > _SAME_C)
    contradicts = overlaps & differs
    if len(rows) > 1 and contradicts.sum() > _DISAGREEING * overlaps.sum():
        return overlaps, int(row[overlaps].max()) + 1
    return contradicts, 0


def unrecorded_rows(rows: Rows, learnt_to: Ints, loads: LoadLearner) -> int:
    """How many of the first rows are far likelier with no broadcast than with those in the record."""
    if len(rows) < 2 or not ((rows.band[..., 0] > 0) | (rows.band[..., 1] < 1)).any():
        return 0
    idle = np.tile(IDLE.bands, (len(rows), 1, 1))
    log_ratio = np.zeros(len(rows))
    for kind in loads.kinds:
        some = np.arange(0, len(kind.group.loads), len(learnt_to) // _SAMPLE + 1)
        seen = loads.observations(rows, kind.group.loads[some])
        context = loads.context(rows, learnt_to, kind.group.loads[some])
        context = context._replace(miss_rate=max(context.miss_rate, _MISS_RATE))
        log_ratio += kind.tracker.row_fit(some, seen._replace(band=idle), context)
        log_ratio -= kind.tracker.row_fit(some, seen, context)
    so_far = np.cumsum(log_ratio)
    return int(so_far.argmax()) + 1 if so_far.max() > _EVIDENCE else 0


def without_record(rows: Rows, count: int) -> Rows:
    """With nothing known of the first rows' broadcasts and readings."""
    unknown = np.arange(len(rows))[:, None] < count
    return replace(
        rows,
        band=np.where(unknown[..., None], np.nan, rows.band),
        substation_kw=np.where(unknown, np.nan, rows.substation_kw),
    )
