"""What outlasts the raw record: each block's settlement, and each home's comfort by the day."""

import io
import json
import sqlite3
import zipfile
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from aggregator.core.arrays import Floats
from aggregator.core.durations import DAY_S
from aggregator.devices.fleet import Fleet
from aggregator.live.comfort import ENTRY, SUMS, last_words, tallied
from aggregator.live.notices import Notices
from aggregator.live.service.commitments import Commitments
from aggregator.live.service.record import BLOCK_COLUMNS, COLUMNS, Record
from aggregator.live.service.settings import ServiceKeys
from aggregator.live.settlement import BY_EVENT, block_of, frame_of, priced, prices_in, with_power

KEPT_DAYS = 400
_BLOCKS_AT_ONCE = 10  # so that catching up after a long stop delays no step
_STEPS = f"SELECT {', '.join(COLUMNS)} FROM steps WHERE time >= ? AND time < ? ORDER BY id"
_BLOCK = f"REPLACE INTO blocks VALUES ({', '.join(f':{name}' for name in BLOCK_COLUMNS)})"
_COMFORT = f"INSERT INTO comfort VALUES (?, ?{', ?' * len(SUMS)}) ON CONFLICT DO UPDATE SET " + ", ".join(
    f"{name} = {name} + excluded.{name}" for name in SUMS
)
# By count and not by time, so that a wrong clock cannot wipe them.
_OLD_BLOCKS = (
    "DELETE FROM blocks WHERE start <= (SELECT start FROM blocks ORDER BY start DESC LIMIT 1 OFFSET ?)"
)
_DAYS = "SELECT DISTINCT day FROM comfort"


class Ledger:
    """What cannot be written is tried again later.

    Attributes:
        settled_s: The time up to which blocks have been settled.
    """

    def __init__(self, keys: ServiceKeys, record: Record, commitments: Commitments, notices: Notices) -> None:
        self._keys, self._record, self._commitments, self._notices = keys, record, commitments, notices
        ((ended_s, first_s),) = record.rows(
            "SELECT (SELECT max(start + duration_s) FROM blocks), (SELECT min(time) FROM steps)"
        ) or [(None, None)]
        from_s = next(
            (each for each in (ended_s, first_s) if isinstance(each, float) and abs(each) < 1e11), None
        )
        self._move_to(-np.inf if from_s is None else keys.period_start(from_s))
        self._entries: list[pd.DataFrame] = []  # that have not been tallied, with their loads' names
        self._tallied, self._words = self._read_words()
        self._last_day = 0

    def settle(self, time_s: float) -> None:
        """The blocks that have ended by this time, whose step has been recorded."""
        keys = self._keys
        if not -np.inf < self.settled_s <= time_s or time_s - self.settled_s > KEPT_DAYS * DAY_S:
            self._move_to(keys.period_start(time_s))
        for _ in range(_BLOCKS_AT_ONCE):
            period_s = keys.terms_at(self.settled_s).period_s
            if (end_s := self.settled_s + period_s) > time_s or not self._record.is_whole:
                return
            try:
                self._settle(self.settled_s, end_s)
            except sqlite3.Error as error:
                self._record.failed(error)
                return
            self._move_to(self._next_start(end_s, time_s))

    def note(self, number: int, rows: Floats, names: NDArray[Any]) -> None:
        """The loads' entries that came in a step. One that is replayed after a restart counts once."""
        if len(rows) and number > self._tallied:
            entries = pd.DataFrame(rows, columns=ENTRY)
            self._entries.append(entries.assign(load=names[rows[:, 1].astype(np.int64)]))

    def tally(self, number: int, fleet: Fleet) -> None:
        """Add the entries up to this step to each home's day."""
        entries, self._entries = self._entries, []
        if not entries:
            return
        rows = pd.concat([self._words.assign(is_new=False), *(each.assign(is_new=True) for each in entries)])
        rows["load"] = pd.Index(fleet.load).get_indexer(rows["load"])
        rows = rows[rows["load"] >= 0].sort_values("time", kind="stable", ignore_index=True)
        days = tallied(rows, fleet)
        words, kept = last_words(rows), io.BytesIO()
        np.savez(kept, entries=words.to_numpy(float), names=fleet.load.astype(str))
        try:
            with self._record.writing() as db:
                db.executemany(_COMFORT, days.itertuples(index=False))
                db.execute("REPLACE INTO last_words VALUES (0, ?, ?)", (number, kept.getvalue()))
                if len(days) and (day := int(days["day"].max())) != self._last_day:
                    old = sorted(db.execute(_DAYS))[: -KEPT_DAYS - 1]
                    db.executemany("DELETE FROM comfort WHERE day = ?", old)
                    self._last_day = day
        except sqlite3.Error as error:
            self._record.failed(error)
            self._notices.fault("lost_steps", "Some of the homes' comfort could not be recorded.")
        self._tallied, self._words = number, words.assign(load=fleet.load[words["load"]])

    def _move_to(self, settled_s: float) -> None:
        self.settled_s: float = settled_s
        self._record.needed_from_s = settled_s - self._keys.market.chosen.lead_s

    def _settle(self, start_s: float, end_s: float) -> None:
        keys, commitments = self._keys, self._commitments
        between_s = start_s - keys.market.chosen.lead_s, end_s + 1.5 * keys.step_s
        rows = frame_of(self._record.rows(_STEPS, *between_s))
        rows = with_power(rows[~rows["time"].duplicated(keep="last")], False, [])
        # A score needs steps of one length. If that changed, the shorter part of the block earns nothing.
        step_s = float(rows["step_s"].groupby(rows["step_s"]).sum().idxmax()) if len(rows) else keys.step_s
        rows = rows[rows["step_s"] == step_s]
        block = block_of(keys.market, step_s, rows, start_s, end_s, commitments.bids)
        tariff = commitments.forecasts.tariff(np.array([start_s, end_s]), commitments.events.prices)
        is_called = any(span[0] < end_s and span[1] > start_s for span in commitments.events.prices)
        block = priced(block, keys.market, prices_in(tariff) | ({BY_EVENT: 1.0} if is_called else {}))
        block |= {"prices": json.dumps(block["prices"]), "currency": commitments.forecasts.currency}
        with self._record.writing() as db:
            db.execute(_BLOCK, block)
            db.execute(_OLD_BLOCKS, (round((KEPT_DAYS + 1) * DAY_S / (end_s - start_s)),))

    def _next_start(self, end_s: float, time_s: float) -> float:
        """Blocks with no step and no bid are passed over."""
        bids = self._commitments.bids
        ((stepped_s,),) = self._record.rows("SELECT min(time) FROM steps WHERE time >= ?", end_s)
        bid_s = bids.start_s[(bids.start_s + bids.duration_s > end_s) & (bids.capacity_kw > 0)]
        return max(self._keys.period_start(min(time_s, stepped_s or time_s, *bid_s[:1])), end_s)

    def _read_words(self) -> tuple[int, pd.DataFrame]:
        for number, kept in self._record.rows("SELECT number, entries FROM last_words"):
            try:
                with np.load(io.BytesIO(kept)) as arrays:
                    words = pd.DataFrame(arrays["entries"], columns=ENTRY)
                    return int(number), words.assign(load=arrays["names"][words["load"].astype(int)])
            except (ValueError, TypeError, KeyError, OSError, EOFError, RuntimeError, zipfile.BadZipFile):
                self._notices.fault("record", "The customers' last settings in the record are damaged.")
        return 0, pd.DataFrame(columns=ENTRY, dtype=float)
