"""From messages that may be late, repeated, out of order or missing, to what a step needs."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from aggregator.core.arrays import Floats, Ints
from aggregator.devices.fleet import Fleet
from aggregator.learning.history import kept_steps
from aggregator.learning.loads import CHUNK
from aggregator.live.link import Message
from aggregator.live.notices import Notices
from aggregator.live.payloads import iso
from aggregator.live.service.messages import FIELDS, Reader, Row
from aggregator.live.service.settings import ServiceKeys
from aggregator.live.service.timeline import Timeline

_HISTORY_S, _HISTORY_CELLS = 86400, 5_000_000  # the most, and the most steps × loads, before the first step
_SKEW_S = 5.0  # by which a sender's clock may be ahead, or by a step and a half if that is more


class Inbox:
    """Each message belongs to the step that is nearest to its time.

    Attributes:
        now: The number of the present step.
        ambient_c: The latest outdoor temperature, or NaN.
        weather_at: Its step.
        setpoint: The latest set-point's fields.
        setpoint_at: Its step.
    """

    def __init__(self, fleet: Fleet, keys: ServiceKeys, now: int, notices: Notices) -> None:
        self._step_s, self._notices, self.now = keys.step_s, notices, now
        raw = str(keys.aggregator.get("meter")).strip().lower() == "raw"
        self.reader = Reader(fleet, keys.mqtt.prefix, raw, notices)
        self.ambient_c, self.weather_at, self.setpoint_at = math.nan, -math.inf, -math.inf
        self.setpoint: dict[str, float] = {}
        self._allocate(fleet)

    @property
    def readings_kw(self) -> Floats:
        """Of the interval that has just ended."""
        return self._readings_kw[self.now % self.loads.length].copy()

    def has_heard(self, time_s: float, kinds: tuple[str, ...]) -> NDArray[Any]:
        """The senders of these kinds whose waiting messages belong to the step at this time."""
        rows = np.vstack([self.reader.peek(kind)[:, :2] for kind in kinds])
        return np.unique(rows[np.abs(rows[:, 0] - time_s) <= self._step_s / 2, 1])

    def take(self, message: Message) -> None:
        self.keep(message, *self.reader.read(message))

    def keep(self, message: Message, kind: str, rows: list[Row]) -> None:
        if rows:
            self.reader.keep(kind, rows)
            self.reader.accepted.append(message)

    def advance(self, number: int, time_s: float, begun: bool) -> None:
        """Move on to the step with this `number` and time, and file what has come since the last."""
        length = self.loads.length
        passed, self.now = np.arange(max(self.now, number - length), number) + 1, number
        self.loads.clear(passed)
        self._readings_kw[passed % length] = self._weather_c[passed % length] = np.nan
        rows, oldest = self.reader.take(), self._oldest(begun)
        overtaken = self.loads.file(*self._due("load", rows, time_s, oldest))
        self._drop("late", "load", overtaken, time_s, "A later message of that load came first.")
        step, meters = self._due("meter", rows, time_s, oldest)
        self._readings_kw[step % length, meters[:, 1].astype(int)] = meters[:, 2]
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

    def _oldest(self, begun: bool) -> int:
        return self.now - (kept_steps(self._step_s) if begun else self.loads.length - 1)

    def _readings_of(self, intervals: range) -> Floats:
        return self._readings_kw[(np.array(intervals) + 1) % self.loads.length]

    def _due(self, kind: str, found: dict[str, Floats], time_s: float, oldest: float) -> tuple[Ints, Floats]:
        """The rows to file now, and their steps. Those that are a little early wait for their own."""
        rows = found[kind]
        step = self.now + np.floor((rows[:, 0] - time_s) / self._step_s + 0.5).astype(np.int64)
        future, late = rows[:, 0] - time_s > max(1.5 * self._step_s, _SKEW_S), step < oldest
        self._drop("future", kind, rows[future], time_s)
        self._drop("late", kind, rows[late], time_s)
        self.reader.keep(kind, rows[(step > self.now) & ~future].tolist())
        due = (step <= self.now) & ~late
        return step[due], rows[due]

    def _drop(
        self, cause: str, kind: str, rows: Floats, time_s: float, why: str = "Check both clocks."
    ) -> None:
        if len(rows):
            topic = self.reader.topic_of(kind, rows[0, 1])
            detail = f"{topic:.100} has the time {iso(rows[0, 0])}, at {iso(time_s)}. {why}"
            self._notices.drop(cause, detail, len(rows))
