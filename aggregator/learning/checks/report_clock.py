"""The offset of the clock that the loads' reports share.

Their power should rise and fall when the broadcasts asked for that, and when the meters saw it. If it is out
of step with both alike, it is the reports' times that are wrong.
"""

from dataclasses import replace

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.state import Stateful
from aggregator.devices.fleet import Fleet
from aggregator.learning.checks.at_reports import most_lag, window_rows
from aggregator.learning.checks.series import lag_evidence, shown_lag
from aggregator.learning.history import History
from aggregator.learning.rows import Rows

_SAMPLE = 20_000  # loads enough to show the fleet's swings
_AGREEING = 10.0  # the broadcasts' evidence for the lag that the meters show. It is a judgement.
_MOST_UNKNOWN = 0.3  # of their rated power, in a row that counts


class ReportClock(Stateful):
    """`slow_steps` is by how many steps the reports' times are too early. It is negative if they are late."""

    saved = {"slow_steps": "slow_steps"}

    def __init__(self, fleet: Fleet, history: History, step_s: float) -> None:
        self._rated_kw = fleet.rated_kw
        self._loads = np.arange(0, len(fleet), len(fleet) // _SAMPLE + 1)
        self._history = history
        self._most_lag = most_lag(step_s)
        self._window = window_rows(step_s)
        self.slow_steps = 0

    def corrected(self, rows: Rows, expected_kw: Floats) -> Rows:
        """`expected_kw` is the fleet's power in each row, as the aggregator expected it then."""
        if not self._history.now:
            return rows
        latest = rows[-self._window :]
        if rows.steps == 1 and ((latest.band[..., 0] > 0) | (latest.band[..., 1] < 1)).mean() > 0.5:
            self._learn(latest, expected_kw[-self._window :])
        # No row can lie in the future.
        self.slow_steps = min(self.slow_steps, self._history.now - 1 - int(rows.interval[-1]))
        return self._moved(rows, self.slow_steps) if self.slow_steps else rows

    def _learn(self, rows: Rows, expected_kw: Floats) -> None:
        power_kw, unknown_kw = rows.power_in_doubt_kw(self._loads, self._rated_kw, 0 * self._loads, 1)
        power_kw[unknown_kw > _MOST_UNKNOWN * self._rated_kw[self._loads].sum()] = np.nan
        if np.isnan(power_kw).mean() > 0.5:
            return
        is_read = ~np.isnan(rows.substation_kw).all(axis=0)
        metered_kw = rows.substation_kw[:, is_read].sum(axis=1)
        others_kw = np.column_stack([expected_kw, metered_kw])
        evidence = lag_evidence(others_kw, np.tile(power_kw, 2), self._most_lag)
        by_broadcasts, by_meters = shown_lag(evidence, len(rows)).tolist()
        if by_meters and evidence[self._most_lag + by_meters, 0] > _AGREEING:
            self.slow_steps = by_meters
        elif by_broadcasts > 0:  # loads may well act late, but never before a broadcast
            self.slow_steps = by_broadcasts
        elif evidence[self._most_lag + self.slow_steps].sum() <= 0:
            self.slow_steps = 0

    def _moved(self, rows: Rows, steps: int) -> Rows:
        """Readings that came with the report stay with their own times."""
        interval = rows.interval + steps
        band, _, readings_kw = self._history.at(interval)
        source = np.arange(len(rows)) + steps
        is_given = (source >= 0) & (source < len(rows))
        given_kw = rows.substation_kw[source[is_given]]
        readings_kw[is_given] = np.where(np.isnan(given_kw), readings_kw[is_given], given_kw)
        return replace(rows, interval=interval, band=band, substation_kw=readings_kw)
