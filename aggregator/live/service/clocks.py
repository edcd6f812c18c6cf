"""When a step is taken: by the wall clock, or in lockstep with set-points."""

import math
import time
from typing import NamedTuple

from aggregator.live.notices import Bad
from aggregator.live.payloads import iso

_EARLY_S = 0.002
_NEAR_S = 3600.0  # the longest pause that a set-point alone is believed for


class Tick(NamedTuple):
    time_s: float
    steps: int  # since the last: 1, unless some were missed
    began: float  # by the monotonic clock
    jump_s: float = 0.0  # of the wall clock


def steps_between(last_s: float | None, time_s: float, step_s: float) -> int:
    return 1 if last_s is None else max(round((time_s - last_s) / step_s), 1)


class WallClock:
    """Steps fall on multiples of `step_s` in Unix time, so they cannot drift.

    Waiting and counting go by the monotonic clock, which a jump of the wall clock leaves alone.

    Attributes:
        due: The monotonic time at which to ask for the next tick.
    """

    def __init__(self, step_s: float, last_s: float | None) -> None:
        self._step_s, self._last_s, self._last_began = step_s, last_s, math.nan
        self.due = time.monotonic() + -time.time() % step_s

    def tick(self) -> Tick | None:
        wall_s, now = time.time(), time.monotonic()
        time_s = round(round(wall_s / self._step_s) * self._step_s, 6)
        self.due = began = now + time_s - wall_s
        if began > now + _EARLY_S:
            return None
        steps, jump_s = steps_between(self._last_s, time_s, self._step_s), 0.0
        if self._last_s is not None and not math.isnan(self._last_began):
            steps = steps_between(self._last_began, began, self._step_s)
            jump_s = (time_s - self._last_s) - (began - self._last_began)
        self._last_s, self._last_began, self.due = time_s, began, began + self._step_s
        return Tick(time_s, steps, began, jump_s if abs(jump_s) > self._step_s / 2 else 0.0)


class Lockstep:
    """One set-point with a wrong time must not make all later ones late.

    So a time is trusted only once another message or the step before it bears it out, and any set-point
    after the last trusted time is taken.
    """

    def __init__(self, step_s: float, last_s: float | None) -> None:
        self._step_s, self._last_s, self._doubted_s = step_s, last_s, math.nan
        self._trusted_s = -math.inf if last_s is None else last_s

    def is_repeat(self, time_s: float) -> bool:
        return self._last_s is not None and self._follows(self._last_s, time_s, 0)

    def tick(self, time_s: float, borne_out: bool) -> Tick:
        last_s = self._last_s
        if time_s < self._trusted_s + self._step_s / 2:
            raise Bad(
                "late",
                f"the set-point for {iso(time_s)} comes after the step at {iso(self._trusted_s)}. "
                "For a new simulation, start the service with --relearn",
            )
        borne_out |= self._follows(self._doubted_s, time_s, 1)
        if last_s is not None and not borne_out and time_s - last_s > max(_NEAR_S, 2 * self._step_s):
            self._doubted_s = time_s
            raise Bad("future", f"the set-point for {iso(time_s)} is far beyond the last, at {iso(last_s)}")
        if borne_out or (last_s is not None and self._follows(last_s, time_s, 1)):
            self._trusted_s = time_s
        self._last_s = time_s
        return Tick(time_s, steps_between(last_s, time_s, self._step_s), time.monotonic())

    def _follows(self, before_s: float, time_s: float, steps: int) -> bool:
        return abs((time_s - before_s) / self._step_s - steps) < 0.5
