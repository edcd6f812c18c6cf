"""What the service shows of itself. The loop writes it, and the web server's threads read it."""

import time
from collections import deque
from itertools import pairwise
from typing import Any

import numpy as np

from aggregator import __version__
from aggregator.core.errors import counted
from aggregator.live.link import Link
from aggregator.live.notices import Notices
from aggregator.live.service.control import STATES, Control
from aggregator.live.service.record import Step
from aggregator.live.service.settings import ServiceKeys

_SHOWN_STEPS, _SHOWN_NAMES = 360, 50
_UNREAD_STEPS = 6
_OLD_WEATHER_S = 3 * 3600
_STALLED_STEPS = 3


class Status:
    def __init__(self, keys: ServiceKeys, link: Link, notices: Notices) -> None:
        self._keys, self._link, self._notices = keys, link, notices
        self._recent: deque[Step] = deque(maxlen=_SHOWN_STEPS)
        self._shown: dict[str, Any] = {"state": "starting", "answer": "The service is starting."}
        self._steps, self._missed, self._unread, self._stepped_at = 0, 0, 0, time.monotonic()
        self._weather_from: int | None = None

    def now(self) -> dict[str, Any]:
        """`healthy` says that it is connected, and on the wall clock that it is taking its steps."""
        quiet_s, shown = time.monotonic() - self._stepped_at, self._shown
        stalled = self._keys.clock == "wall" and quiet_s > _STALLED_STEPS * self._keys.step_s
        healthy = self._link.connected and not stalled and shown["state"] != "fault"
        alive = {"healthy": healthy, "connected": self._link.connected, "version": __version__}
        return shown | alive | self._notices.summary()

    def show(self, control: Control, step: Step | None = None) -> None:
        """After each `step`, and when the fleet changes."""
        self._stepped_at = time.monotonic()
        if step:
            self._count(step)
            self._warn(control, step)
        last = self._recent[-1] if self._recent else None
        shown = {
            "state": last.state if last else "waiting",
            "answer": STATES[last.state if last else "waiting"],
            "loads": len(control.aggregator.fleet),
            "steps": self._steps,
            "missed_steps": self._missed,
        }
        self._shown = shown | (self._details(control, last) if self._keys.http else {})

    def _count(self, step: Step) -> None:
        if self._recent and (missed := step.number - self._recent[-1].number - 1):
            self._missed += missed
            self._notices.warn(
                "missed", f"Missed steps count as outages: {counted(self._missed, 'step')} so far."
            )
        self._steps += 1
        self._recent.append(step)

    def _warn(self, control: Control, step: Step) -> None:
        self._unread = self._unread + 1 if step.read_share == 0 else 0
        self._notices.warn(
            "meters",
            "No meter's reading is arriving in time for its step, so the power is only estimated. Check the "
            "meters and their clocks, or raise wait_s."
            if self._unread >= _UNREAD_STEPS
            else None,
        )
        self._weather_from = step.number if self._weather_from is None else self._weather_from
        age_s = (step.number - max(control.inbox.weather_at, self._weather_from)) * step.step_s
        self._notices.warn(
            "weather",
            f"No weather has come for over three hours, so it is still taken as {step.ambient_c:g} °C."
            if age_s > _OLD_WEATHER_S and not np.isnan(control.inbox.ambient_c) and step.ambient_c is not None
            else None,
        )
        if step.estimated_kw is not None and (failed := _fallbacks(control)):
            self._notices.warn("solver", f"Solvers have failed {failed:,} times, and a fallback was used.")

    def _details(self, control: Control, last: Step | None) -> dict[str, Any]:
        aggregator, recent = control.aggregator, list(self._recent)
        unheard = control.inbox.loads.names[control.inbox.loads.unheard]
        found: dict[str, Any] = {"unheard_loads": len(unheard), "unheard": unheard[:_SHOWN_NAMES].tolist()}
        if not last:
            return found
        found |= {key: value for key, value in vars(last).items() if key != "bands"}
        # A step's reading is of the interval for which the step before it had the set-point.
        power_kw = [b.metered_kw if b.number == a.number + 1 else None for a, b in pairwise(recent)]
        found["recent"] = {
            "time": [each.time for each in recent],
            "setpoint_kw": [each.setpoint_kw for each in recent],
            "estimated_kw": [each.estimated_kw for each in recent],
            "metered_kw": [*power_kw, None],
        }
        errors_kw = [
            kw - each.setpoint_kw
            for each, kw in zip(recent, power_kw, strict=False)
            if each.state == "following" and kw is not None and each.setpoint_kw is not None
        ]
        found["rmse_kw"] = float(np.sqrt(np.mean(np.square(errors_kw)))) if errors_kw else None
        if last.estimated_kw is not None and last.ambient_c is not None and control.is_sound:
            silent, headroom = (
                aggregator.loads().query("silent").index,
                aggregator.flexibility(last.ambient_c),
            )
            found |= {"silent_loads": len(silent), "silent": silent[:_SHOWN_NAMES].tolist()}
            found |= {
                name: float(getattr(headroom, name)) for name in ("up_kw", "down_kw", "up_kwh", "down_kwh")
            }
            # Headroom counts from this, and not from a baseline that came with the set-point.
            found["own_baseline_kw"] = aggregator.baseline_kw(last.ambient_c)
            found["solver_fallbacks"] = _fallbacks(control)
        return found


def _fallbacks(control: Control) -> int:
    solves = control.aggregator.solves
    return int(solves["fallback"] + solves["convex_fallback"])
