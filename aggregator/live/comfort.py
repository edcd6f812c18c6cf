"""Each home's comfort, from the samples and settings in a service's record."""

import datetime as dt
import math
import sqlite3
from collections.abc import Iterator

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats, Ints
from aggregator.core.durations import DAY_S, WEEK_S
from aggregator.devices.customers import outside_c, with_allowance
from aggregator.devices.fleet import Fleet
from aggregator.devices.inputs import Thermostats
from aggregator.live.link import Message
from aggregator.live.notices import Notices
from aggregator.live.payloads import KINDS, LATE_S, Wishes, kinds_in
from aggregator.live.service.messages import FIELDS, Reader

ENTRY = ["time", "load", *FIELDS["load"]]
SUMS = ("minutes_outside", "degree_hours_outside", "minutes_seen", "starts", "overrides")
_LONGEST_GAP_S = 1800.0  # for which a sample stands for the temperature
_SKEW_S = 120.0  # by which a thermostat may keep its schedule early or late
_STEPS = "SELECT id FROM steps WHERE time >= ? AND time < ?"
_DURING = f"SELECT topic, payload FROM messages WHERE step IN ({_STEPS}) ORDER BY rowid"
_LAST_BEFORE = (
    f"SELECT topic, payload, max(rowid) FROM messages WHERE step IN ({_STEPS}) AND instr(payload, ?) "
    "GROUP BY topic"
)


class RecordedComfort:
    """Of the time from `begin_s` up to `end_s`.

    Attributes:
        loads: The table `loads.csv`. A home that sent no sample has no minutes, rather than 0.
    """

    def __init__(
        self, db: sqlite3.Connection, fleet: Fleet, prefix: str, begin_s: float, end_s: float
    ) -> None:
        self._begin_s = begin_s
        rows = _judged(_entries(db, fleet, prefix, begin_s, end_s), fleet)
        samples = rows[rows["temperature_c"].notna()]
        until_s = samples["time"].groupby(samples["load"]).shift(-1).fillna(end_s)
        until_s = np.minimum(until_s, samples["time"] + _LONGEST_GAP_S).clip(begin_s, end_s)
        minutes = (until_s - samples["time"].clip(begin_s, end_s)) / 60
        sums = (
            _weighed(samples, minutes)[minutes > 0].groupby(samples["load"]).sum().reindex(range(len(fleet)))
        )
        during = rows[rows["time"] >= begin_s]
        counts = during.groupby("load")[["starts", "overrides"]].sum().reindex(sums.index, fill_value=0)
        names = pd.DataFrame({"load": fleet.load, "substation": fleet.substation})
        self.loads = names.join(sums).join(counts.astype(int)).fillna({"minutes_seen": 0.0})
        self._samples = samples[samples["time"] >= begin_s]

    def curves(self, load: int) -> pd.DataFrame:
        """One home's temperature and range, by the second from the beginning. One sample is no curve."""
        own = self._samples[self._samples["load"] == load]
        if own["time"].nunique() < 2:
            return pd.DataFrame()
        return own[["temperature_c", "lowest_c", "highest_c"]].set_axis(own["time"] - self._begin_s)


class DailyComfort:
    """From the totals of each day that overlaps the time from `begin_s` up to `end_s`."""

    def __init__(self, db: sqlite3.Connection, begin_s: float, end_s: float) -> None:
        sums = ", ".join(f"sum({name})" for name in SUMS)
        query = f"SELECT load, {sums} FROM comfort WHERE day > ? AND day < ? GROUP BY load"
        rows = db.execute(query, (begin_s / DAY_S - 1, end_s / DAY_S)).fetchall()
        self.loads = pd.DataFrame(rows, columns=["load", *SUMS]).astype({"starts": int, "overrides": int})
        self.loads.loc[self.loads["minutes_seen"] == 0, list(SUMS[:2])] = np.nan

    def curves(self, load: int) -> pd.DataFrame:
        return pd.DataFrame()


def tallied(rows: pd.DataFrame, fleet: Fleet) -> pd.DataFrame:
    """What the `is_new` rows add to each UTC `day` and `load`. A sample counts once the next has come."""
    rows = _judged(rows, fleet)
    samples = rows[rows["temperature_c"].notna()]
    minutes = (-samples["time"].groupby(samples["load"]).diff(-1)).clip(upper=_LONGEST_GAP_S) / 60
    is_followed = samples["is_new"].astype(float).groupby(samples["load"]).shift(-1) == 1
    counts = rows.loc[rows["is_new"], ["starts", "overrides"]].astype(int)
    parts = pd.concat([_weighed(samples, minutes)[is_followed], counts])
    by = [
        (rows["time"] // DAY_S).astype(int).loc[parts.index].to_numpy(),
        rows["load"].loc[parts.index].to_numpy(),
    ]
    sums = parts.groupby(by).sum().rename_axis(["day", "load"]).reset_index()
    return sums.assign(load=fleet.load[sums["load"]])[["day", "load", *SUMS]]


def last_words(rows: pd.DataFrame) -> pd.DataFrame:
    """The entries that still hold for each load: its last sample, mode and settings."""
    kept = [rows["load"][rows[name].notna()].drop_duplicates(keep="last").index for name in FIELDS["load"]]
    return rows.loc[np.unique(np.concatenate(kept)), ENTRY]


def _judged(rows: pd.DataFrame, fleet: Fleet) -> pd.DataFrame:
    """With each entry's range, how far it is outside that, and whether it is a start or an override."""
    rows = _with_settings(rows, fleet)
    load = rows["load"].to_numpy()
    own = Thermostats(rows["setpoint_c"].to_numpy(), fleet.deadband_c[load], fleet.heating[load], load >= 0)
    allowed = with_allowance(own, None if fleet.allowance_c is None else fleet.allowance_c[:, load], 1.0)
    is_on = rows["kind"] != KINDS.index("off")
    rows["lowest_c"] = is_on.where(is_on) * (allowed.setpoint_c - allowed.deadband_c / 2)
    rows["highest_c"] = rows["lowest_c"] + allowed.deadband_c
    # Every draw cools a tank, so as in a simulation it has only a top edge.
    is_drawn = fleet.is_tank[load] & (rows["temperature_c"] < allowed.setpoint_c)
    rows["outside_c"] = (is_on & ~is_drawn) * outside_c(rows["temperature_c"].to_numpy(), allowed)
    rows["starts"] = rows["on"].groupby(load).ffill().groupby(load).diff() == 1
    return rows


def _weighed(samples: pd.DataFrame, minutes: pd.Series) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "minutes_outside": minutes * (samples["outside_c"] > 0),
            "degree_hours_outside": minutes * samples["outside_c"] / 60,
            "minutes_seen": minutes,
        }
    )


def _entries(db: sqlite3.Connection, fleet: Fleet, prefix: str, begin_s: float, end_s: float) -> pd.DataFrame:
    """In order of time, with each customer's last word from before."""
    reader = Reader(fleet, prefix, False, Notices())
    for message in _messages(db, begin_s - _LONGEST_GAP_S, end_s + LATE_S):
        if reader.kind_of(message.topic) == "load":  # and so not of a load that has left
            reader.keep(*reader.read(message, charged=False))
    rows = pd.DataFrame(reader.take()["load"], columns=ENTRY)
    return rows[rows["time"] < end_s].astype({"load": int}).reset_index(drop=True)


def _messages(db: sqlite3.Connection, begin_s: float, end_s: float) -> Iterator[Message]:
    for name in Wishes._fields:
        for topic, payload, _ in db.execute(_LAST_BEFORE, (-math.inf, begin_s, name)):
            yield Message(topic, payload.encode())
    for topic, payload in db.execute(_DURING, (begin_s, end_s)):
        yield Message(topic, payload.encode())


def _with_settings(rows: pd.DataFrame, fleet: Fleet) -> pd.DataFrame:
    """With the set-point and the kind in force at each entry, and whether it tells of an override."""
    load = rows["load"].to_numpy()
    times_s = rows["time"].to_numpy()
    usual_c, period = _scheduled(fleet, times_s, load)
    told_c = rows["setpoint_c"].groupby([load, period]).ffill()
    before_c = told_c.groupby([load, period]).shift()
    nearby_c = [_scheduled(fleet, times_s + skew_s, load)[0] for skew_s in (-_SKEW_S, _SKEW_S)]
    is_usual = np.isclose(told_c.to_numpy(), [usual_c, *nearby_c], atol=0.06).any(axis=0)
    moved = told_c.notna() & ~is_usual & (told_c != before_c)
    opted_out = rows["opted_out"].groupby(load).ffill().fillna(0)
    leaves = opted_out > opted_out.groupby(load).shift(fill_value=0)
    kind = rows["kind"].groupby(load).ffill().fillna(pd.Series(kinds_in(fleet)[load]))
    return rows.assign(setpoint_c=told_c.fillna(pd.Series(usual_c)), kind=kind, overrides=moved | leaves)


def _scheduled(fleet: Fleet, times_s: Floats, load: Ints) -> tuple[Floats, Ints]:
    """The schedule's set-point at each of these times, and the time at which its entry began."""
    schedules, index = fleet.schedules, fleet.schedule_index[load]
    if schedules is None or not len(load):
        return fleet.setpoint_c[load], np.zeros_like(load)
    minutes, at = np.unique(times_s // 60, return_inverse=True)
    times = [dt.datetime.fromtimestamp(60 * each, dt.UTC) for each in minutes]
    entries = np.array([schedules.entries_at(time) for time in times])
    since_s = (np.array([[schedules.week_s(time)] for time in times]) - schedules.begins_s[entries]) % WEEK_S
    periods = (60 * minutes[:, None] - since_s).astype(np.int64)
    setpoint_c = np.where(index < 0, fleet.setpoint_c[load], schedules.setpoint_c[entries[at, index]])
    return setpoint_c, np.where(index < 0, 0, periods[at, index])
