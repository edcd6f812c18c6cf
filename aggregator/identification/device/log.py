"""One device's log, and the least-squares fit of its multi-step forecast."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.optimize import lsq_linear, minimize_scalar
from scipy.signal import lfilter

from aggregator.core import limits
from aggregator.core.arrays import Bools, Floats
from aggregator.core.errors import InputError
from aggregator.identification.device.model import LEAK_RANGE
from aggregator.identification.record import Record

LONGEST_TIME_CONSTANT_H = 1000.0


@dataclass(frozen=True, eq=False, kw_only=True)
class DeviceLog(Record):
    """A thermostat's log."""

    temperature_c: Floats  # (steps,)
    ambient_c: Floats | None  # (steps,)
    on: Floats  # (steps, inputs), each from 0 to 1
    inputs: tuple[str, ...]
    signs: tuple[int, ...]  # of each input: 1 heats, -1 cools, 0 is for the data to say
    power_kw: Floats | None = None  # (steps,): what a meter measured
    meter_steps: int = 1  # over which each of its readings is a mean
    faults: tuple[str, ...] = ()  # signs that it was misread, which make any fit unreliable
    timezone: str | None = None

    @cached_property
    def times(self) -> pd.DatetimeIndex | None:
        """Of each step on the customer's clock, if the log has dates."""
        if self.origin is None or not 1700 < self.origin.year < 2200:
            return None
        times = pd.Timestamp(self.origin) + pd.to_timedelta(np.arange(len(self.on)) * self.step_s, unit="s")
        return (times.tz_convert(self.timezone) if self.timezone and times.tz else times).tz_localize(None)

    @property
    def outside_c(self) -> Floats:
        """The ambient temperature, or 0 if there is none: θ3 then stands in for it."""
        return np.zeros(len(self.on)) if self.ambient_c is None else self.ambient_c

    @property
    def columns(self) -> dict[str, Floats]:
        """What a step needs to be usable, by name."""
        temperatures = {"the temperature": self.temperature_c, "the ambient temperature": self.outside_c}
        return temperatures | dict(zip(self.inputs, self.on.T, strict=True))

    @property
    def running(self) -> Floats:
        """The share of each step for which any input ran."""
        return np.minimum(self.on.sum(axis=1), 1)

    @property
    def usable(self) -> Bools:
        return np.asarray(np.isfinite(self.temperature_c + self.outside_c + self.on.sum(-1)))

    def bounds(self) -> tuple[Floats, Floats]:
        """The least and greatest physical rates: stable, with each gain of its input's sign."""
        slowest = max(-np.expm1(-self.step_s / 3600 / LONGEST_TIME_CONSTANT_H), LEAK_RANGE[0])
        signs = np.array(self.signs)
        low = np.r_[min(slowest, 0.1), np.where(signs > 0, 0.0, -np.inf), -np.inf]
        return low, np.r_[LEAK_RANGE[1], np.where(signs < 0, 0.0, np.inf), np.inf]


def joined(logs: Sequence[DeviceLog]) -> DeviceLog:
    """One device's logs on one clock. Where two overlap, the later stands."""
    if len(logs) == 1:
        return logs[0]
    name = " + ".join(log.name for log in logs)
    if len({(log.step_s, log.origin and bool(log.origin.tzinfo)) for log in logs}) > 1 or not logs[0].origin:
        raise InputError(
            f"{name}: logs of one device need dates, written alike, and the same time between rows. Export "
            "them in one way, or give them different devices."
        )
    logs = sorted(logs, key=_begin_s)
    places = [round((_begin_s(log) - _begin_s(logs[0])) / logs[0].step_s) for log in logs]
    steps = max(place + len(log.on) for place, log in zip(places, logs, strict=True))
    if steps > limits.LOG_STEPS:
        raise InputError(f"{name}: span {steps:,} steps, but the limit is {limits.LOG_STEPS:,}. Join fewer.")
    signs = {each: sign for log in logs for each, sign in zip(log.inputs, log.signs, strict=True)}
    series, on = np.full((3, steps), np.nan), np.full((steps, len(signs)), np.nan)
    for place, log in zip(places, logs, strict=True):
        rows = place + np.flatnonzero(log.usable)
        on[rows] = 0.0  # an input that this log lacks did not run
        on[rows[:, None], [list(signs).index(each) for each in log.inputs]] = log.on[log.usable]
        for whole, own in zip(series, (log.temperature_c, log.ambient_c, log.power_kw), strict=True):
            whole[rows] = np.nan if own is None else own[log.usable]
    ambient_c, power_kw = (each if np.isfinite(each).any() else None for each in series[1:])
    return replace(
        logs[0],
        name=name,
        temperature_c=series[0],
        ambient_c=ambient_c,
        power_kw=power_kw,
        on=on,
        inputs=tuple(signs),
        signs=tuple(signs.values()),
        meter_steps=max(log.meter_steps for log in logs),
        rows_used=sum(log.rows_used for log in logs),
        notes=tuple(f"{log.name}: {note}" for log in logs for note in log.notes),
        warnings=tuple(warning for log in logs for warning in log.warnings),
        faults=tuple(fault for log in logs for fault in log.faults),
    )


def _begin_s(log: DeviceLog) -> float:
    return log.origin.timestamp() if log.origin else np.nan


class Windows:
    """Every stretch of `steps` steps within part of a log. All are worked at once, in linear time."""

    def __init__(self, log: DeviceLog, steps: int, part: slice = slice(None)) -> None:
        self._log, self._steps = log, steps
        temperature_c = log.temperature_c[part]
        drives = np.column_stack([log.outside_c[part], log.on[part], np.ones(len(temperature_c))])
        holes = np.r_[0, np.cumsum(np.isnan(drives).any(-1))][:-1]
        has_ends = np.isfinite(temperature_c[steps:] + temperature_c[:-steps])
        self.starts = np.flatnonzero(has_ends & (holes[steps:] == holes[:-steps]))
        self._drives = np.nan_to_num(drives)
        self._start_c, self._end_c = temperature_c[self.starts], temperature_c[self.starts + steps]

    def __len__(self) -> int:
        return len(self.starts)

    def _terms(self, leak: float) -> tuple[Floats, Floats]:
        """Given the leak, the end temperature is `free + effects @ (gains..., offset)`."""
        memory = (1 - leak) ** self._steps
        sums = lfilter([0.0, 1.0], [1.0, leak - 1], self._drives, axis=0)
        within = sums[self.starts + self._steps] - memory * sums[self.starts]
        return memory * self._start_c + leak * within[:, 0], within[:, 1:]

    def residual_c(self, rates: Floats) -> Floats:
        free_c, effects = self._terms(rates[0])
        return np.asarray(self._end_c - free_c - effects @ rates[1:])

    def forecast_c(self, rates: Floats) -> Floats:
        """Each window's forecast, placed at its last step; NaN at other steps."""
        placed_c = np.full(len(self._drives), np.nan)
        placed_c[self.starts + self._steps] = self._end_c - self.residual_c(rates)
        return placed_c

    def information(self, rates: Floats) -> Floats:
        """The mean of J Jᵀ over the windows, where J is a forecast's gradient in the rates."""
        nudge = np.r_[1e-3 * rates[0], np.zeros(len(rates) - 1)]
        by_leak = (self.residual_c(rates - nudge) - self.residual_c(rates + nudge)) / (2 * nudge[0])
        gradient = np.column_stack([by_leak, self._terms(rates[0])[1]])
        return np.asarray(gradient.T @ gradient / len(self))

    def fit(self) -> Floats:
        """The physical rates with the least squared error: a search on the leak, the rest linear."""
        low, high = self._log.bounds()

        def best(log_leak: float) -> tuple[float, Floats]:
            free_c, effects = self._terms(leak := float(np.exp(log_leak)))
            reduced = np.asarray(np.linalg.qr(np.column_stack([effects, self._end_c - free_c]), mode="r"))
            found = lsq_linear(reduced[:, :-1], reduced[:, -1], (low[1:], high[1:]), method="bvls")
            return float(found.cost), np.r_[leak, found.x]

        grid = np.linspace(np.log(low[0]), np.log(high[0]), 12)
        at = int(np.argmin([best(point)[0] for point in grid]))
        around = (grid[max(at - 1, 0)], grid[min(at + 1, len(grid) - 1)])
        return best(minimize_scalar(lambda x: best(x)[0], bounds=around, options={"xatol": 1e-4}).x)[1]
