"""From messages that may be late, repeated, out of order or missing, to what a step needs."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from aggregator.core.alarms import named
from aggregator.core.arrays import Floats, Ints
from aggregator.core.durations import DAY_S
from aggregator.devices.fleet import Fleet
from aggregator.learning.history import kept_steps
from aggregator.learning.loads import CHUNK
from aggregator.live.link import Message
from aggregator.live.notices import Notices
from aggregator.live.payloads import iso
from aggregator.live.service.messages import FIELDS, Reader, Row
from aggregator.live.service.sender_clocks import Powers, SenderClocks
from aggregator.live.service.settings import ServiceKeys
from aggregator.live.service.timeline import Timeline

_HISTORY_S, _HISTORY_CELLS = DAY_S, 5_000_000  # the most, and the most steps × loads, before the first step
_SKEW_S = 5.0  # by which a sender's clock may be ahead, or by a step and a half if that is more


class Inbox:
    """Each message belongs to the step that is nearest to its time, once its sender's clock is corrected.

    Attributes:
        now: The number of the present step.
        ambient_c: The latest outdoor temperature, or NaN.
        weather_at: Its step.
        setpoint: The latest set-point's fields.
        setpoint_at: Its step.
        entries: The loads' rows that came in the present step.
    """

    def __init__(self, fleet: Fleet, keys: ServiceKeys, now: int, notices: Notices) -> None:
        self._step_s = keys.step_s
        self._ahead_s = max(1.5 * keys.step_s, _SKEW_S)
        self._notices = notices
        self.now = now
        raw = str(keys.aggregator.get("meter")).strip().lower() == "raw"
        self.reader = Reader(fleet, keys.mqtt.prefix, raw, notices, keys.has_bids)
        self.ambient_c, self.weather_at, self.setpoint_at = math.nan, -math.inf, -math.inf
        self.setpoint: dict[str, float] = {}
        self.entries: Floats = self.reader.peek("load")
        self._allocate(fleet)

    @property
    def readings_kw(self) -> Floats:
        """Of the interval that has just ended."""
        return self._readings_kw[self.now % self.loads.length].copy()

    def has_heard(self, time_s: float, kinds: tuple[str, ...]) -> NDArray[Any]:
        """The senders of these kinds whose waiting messages belong to the step at this time."""
        rows = np.vstack([self._on_our_clock(kind, self.reader.peek(kind))[:, :2] for kind in kinds])
        return np.unique(rows[np.abs(rows[:, 0] - time_s) <= self._step_s / 2, 1])

    def take(self, message: Message) -> None:
        self.keep(message, *self.reader.read(message))

    def keep(self, message: Message, kind: str, rows: list[Row]) -> None:
        if rows:
            self.reader.keep(kind, rows)
            self.reader.accepted.append(message)
            if senders := self._senders.get(kind):
                senders.heard(int(rows[0][1]), max(row[0] for row in rows))

    def expect(self, power_kw: float) -> None:
        """Note what the step's broadcast should bring, which is by a clock that is right."""
        self._expected_kw[(self.now + 1) % len(self._expected_kw)] = power_kw

    def advance(self, number: int, time_s: float, begun: bool) -> None:
        """Move on to the step with this `number` and time, and file what has come since the last."""
        length = self.loads.length
        passed, self.now = np.arange(max(self.now, number - length), number) + 1, number
        self.loads.clear(passed)
        self._readings_kw[passed % length] = self._weather_c[passed % length] = np.nan
        self._expected_kw[(passed + 1) % len(self._expected_kw)] = np.nan
        rows = self.reader.take()
        oldest = self._oldest(begun)
        for senders in self._senders.values():
            senders.step(time_s)
        step, meters = self._due("meter", rows, time_s, oldest)
        self._readings_kw[step % length, meters[:, 1].astype(int)] = meters[:, 2]
        self._correct_clocks(rows["load"][~np.isnan(rows["load"][:, 2])], time_s)
        step, loads = self._due("load", rows, time_s, oldest)
        overtaken = self.loads.file(step, loads)
        self.entries = loads
        self.loads.note_arrivals(loads, number)
        self._drop("late", "load", overtaken, time_s, "A later message of that load came first.")
        self._note_sensor_faults(loads)
        step, weather = self._due("weather", rows, time_s, -math.inf)
        self._weather_c[step[step >= oldest] % length] = weather[step >= oldest, 2]
        if len(step) and step[-1] >= self.weather_at:
            self.ambient_c, self.weather_at = float(weather[-1, 2]), int(step[-1])
        step, setpoints = self._due("setpoint", rows, time_s, max(self.setpoint_at, oldest))
        if len(step):
            self.setpoint = dict(zip(FIELDS["setpoint"], setpoints[-1, 2:].tolist(), strict=True))
            self.setpoint_at = int(step[-1])

    def reports(self, begun: bool, ambient_c: float) -> Iterator[dict[str, Any]]:
        """The arguments of `Aggregator.report`, for whatever it has not been told."""
        if not (news := self.loads.hand_over(self._oldest(begun), self.now)):
            return
        age = min(self.now - news.stop, kept_steps(self._step_s))
        if begun:
            readings_kw = self._readings_of(news)
            readings_kw[-1] = readings_kw[-1] if age else np.nan  # the step itself brings these
            yield self.loads.report(news) | {"age_steps": age, "substation_kw": readings_kw}
            return
        steps = np.arange(self._oldest(begun), self.now + 1)
        weather_c = pd.Series(self._weather_c[steps % self.loads.length], steps).ffill().bfill()
        for end in reversed(range(news.stop, news.start, -CHUNK)):
            part = range(max(end - CHUNK, news.start), end)
            yield self.loads.report(part) | {
                "age_steps": age if end == news.stop else 0,
                "ambient_c": weather_c.loc[list(part)].fillna(ambient_c).to_numpy()[:, None],
                "substation_kw": self._readings_of(part),
            }

    def change(self, fleet: Fleet, stay: NDArray[Any]) -> None:
        """What is known of the loads that `stay` is kept. Earlier readings are of another fleet."""
        loads, weather_c = self.loads, self._weather_c
        self._allocate(fleet)
        self.loads.inherit(loads, stay, self.now)
        steps = self.now - np.arange(min(loads.length, self.loads.length))
        self._weather_c[steps % self.loads.length] = weather_c[steps % loads.length]
        self.reader.change(fleet)

    def _allocate(self, fleet: Fleet) -> None:
        history = int(min(_HISTORY_S / self._step_s, _HISTORY_CELLS / len(fleet)))
        self.loads = Timeline(fleet.load, 1 + max(kept_steps(self._step_s), history), self._step_s)
        self._readings_kw = np.full((self.loads.length, len(fleet.substations)), np.nan)
        self._weather_c = np.full(self.loads.length, np.nan)
        self._expected_kw = np.full(kept_steps(self._step_s) + 2, np.nan)
        self._sensor_fault = np.zeros(len(fleet), dtype=bool)
        self._clocks = SenderClocks(fleet, self._step_s, self._ahead_s)
        self._senders = {"load": self._clocks.loads, "meter": self._clocks.meters}
        self._names = np.concatenate([fleet.load, np.array(fleet.substations, dtype=object)])

    def _on_our_clock(self, kind: str, rows: Floats) -> Floats:
        if senders := self._senders.get(kind):
            rows = rows.copy()
            rows[:, 0] += senders.slow_s[rows[:, 1].astype(np.int64)]
        return rows

    def _correct_clocks(self, load_rows: Floats, time_s: float) -> None:
        clocks = self._clocks
        if clocks.note_switches(load_rows, time_s):
            steps = np.arange(self.now - kept_steps(self._step_s), self.now + 1)
            readings_kw = self._readings_kw[steps % self.loads.length]
            before_s = clocks.meters.slow_s
            clocks.test(Powers(time_s, readings_kw, self._expected_kw[steps % len(self._expected_kw)]))
            self._move_readings(np.round((clocks.meters.slow_s - before_s) / self._step_s).astype(np.int64))
        slow_s = np.concatenate([clocks.loads.slow_s, clocks.meters.slow_s])
        names = self._names[np.abs(slow_s) >= self._step_s]
        text = (
            f"The clocks of {named(names)} are wrong, by up to {np.abs(slow_s).max():.0f} s. Their times are "
            "corrected, but set them right."
        )
        self._notices.warn("sender_clocks", text if len(names) else None, names)

    def _move_readings(self, later_steps: Ints) -> None:
        """Of each meter, whose offset has changed by that much."""
        length = self.loads.length
        slots = np.arange(self.now - length + 1, self.now + 1) % length
        for meter in np.flatnonzero(later_steps).tolist():
            moved_kw = pd.Series(self._readings_kw[slots, meter]).shift(later_steps[meter])
            self._readings_kw[slots, meter] = moved_kw

    def _note_sensor_faults(self, rows: Floats) -> None:
        """A gateway tells of one until the load sends a sample again."""
        is_news = (rows[:, 4] == 1) | ~np.isnan(rows[:, 3])
        self._sensor_fault[rows[is_news, 1].astype(np.int64)] = rows[is_news, 4] == 1
        names = self.loads.names[self._sensor_fault]
        text = f"The gateway doubts the sensors of {named(names)}, and keeps those loads in its safe mode."
        self._notices.warn("sensor_fault", text if len(names) else None, names)

    def _oldest(self, begun: bool) -> int:
        return self.now - (kept_steps(self._step_s) if begun else self.loads.length - 1)

    def _readings_of(self, intervals: range) -> Floats:
        return self._readings_kw[(np.array(intervals) + 1) % self.loads.length]

    def _due(self, kind: str, found: dict[str, Floats], time_s: float, oldest: float) -> tuple[Ints, Floats]:
        """The rows to file now, and their steps. Those that are a little early wait for their own."""
        rows = self._on_our_clock(kind, found[kind])
        step = self.now + np.floor((rows[:, 0] - time_s) / self._step_s + 0.5).astype(np.int64)
        future, late = rows[:, 0] - time_s > self._ahead_s, step < oldest
        self._drop("future", kind, rows[future], time_s)
        self._drop("late", kind, rows[late], time_s)
        self.reader.keep(kind, found[kind][(step > self.now) & ~future].tolist())
        due = (step <= self.now) & ~late
        return step[due], rows[due]

    def _drop(
        self, cause: str, kind: str, rows: Floats, time_s: float, why: str = "Check both clocks."
    ) -> None:
        if len(rows):
            topic = self.reader.topic_of(kind, rows[0, 1])
            detail = f"{topic:.100} has the time {iso(rows[0, 0])}, at {iso(time_s)}. {why}"
            self._notices.drop(cause, detail, len(rows))
