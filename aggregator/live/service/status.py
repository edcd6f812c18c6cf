"""What the service shows of itself. The loop writes it, and the web server's threads read it."""

import time
from collections import deque
from itertools import pairwise
from typing import Any

import numpy as np

from aggregator import __version__
from aggregator.core.alarms import Alarm
from aggregator.core.errors import counted
from aggregator.live.link import Link
from aggregator.live.notices import Notices
from aggregator.live.service.control import STATES, Control
from aggregator.live.service.record import Step, credited_kw
from aggregator.live.service.settings import ServiceKeys

_SHOWN_STEPS, _SHOWN_NAMES = 360, 50
_UNREAD_STEPS = 6
_OLD_WEATHER_S = 3 * 3600
_STALLED_STEPS = 3
_MOSTLY_READ = 0.9  # of the fleet's rating, for a step's metered power to be shown beside its set-point
# The fleet is not following if over this time its median miss is above a share of what it offers.
_MISSING_S = 300.0
_LEAST_MISSING_STEPS = 6
_MISS_SHARES = (0.5, 0.3)  # to raise the alarm, and to keep it
_USUAL_CAPACITY = 0.4  # of the baseline, for set-points that come with no capacity


class Status:
    def __init__(self, keys: ServiceKeys, link: Link, notices: Notices) -> None:
        self._keys, self._link, self._notices = keys, link, notices
        self._recent: deque[Step] = deque(maxlen=_SHOWN_STEPS)
        self._shown: dict[str, Any] = {"state": "starting", "answer": "The service is starting."}
        self._steps, self._missed, self._unread, self._stepped_at = 0, 0, 0, time.monotonic()
        self._weather_from: int | None = None
        self._fallbacks = 0
        self._not_following = False

    def now(self) -> dict[str, Any]:
        """`healthy` says that it is connected, and on the wall clock that it is taking its steps."""
        quiet_s, shown = time.monotonic() - self._stepped_at, self._shown
        stalled = self._keys.clock == "wall" and quiet_s > _STALLED_STEPS * self._keys.step_s
        healthy = self._link.connected and not stalled and shown["state"] != "fault"
        alive = {"healthy": healthy, "connected": self._link.connected, "version": __version__}
        notices = self._notices.summary()
        return shown | alive | notices | {"answer": _headline(shown, notices["alarms"])}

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
            self._notices.event(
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
        if step.estimated_kw is None:
            return
        if (failed := _fallbacks(control)) > self._fallbacks:
            self._notices.event("solver", f"Solvers have failed {failed:,} times, and a fallback was used.")
        self._fallbacks = failed
        health = control.aggregator.health
        self._notices.follow(health["alarms"], step.time + step.step_s - health["time_s"])
        self._check_following(float(np.linalg.norm(control.aggregator.meters()["noise_kw"])))

    def _check_following(self, noise_kw: float) -> None:
        steps = max(self._keys.steps_in(_MISSING_S), _LEAST_MISSING_STEPS)
        followed = _followed(list(self._recent)[-steps - 1 :])
        text = None
        if len(followed) >= min(steps, _SHOWN_STEPS) / 2:
            miss_kw = float(np.median([abs(kw - (step.setpoint_kw or 0.0)) for step, kw in followed]))
            last, last_kw = followed[-1]
            capacity_kw = last.capacity_kw or _USUAL_CAPACITY * (last.baseline_kw or 0.0)
            if miss_kw > _MISS_SHARES[self._not_following] * capacity_kw + noise_kw:
                text = (
                    f"By the meters, the fleet is not following: it draws {last_kw:,.0f} kW against a "
                    f"set-point of {last.setpoint_kw:,.0f}. Check that the loads hear the bands, and that "
                    "the set-point is within their reach."
                )
        self._not_following = text is not None
        self._notices.warn("not_following", text)

    def _details(self, control: Control, last: Step | None) -> dict[str, Any]:
        aggregator, recent = control.aggregator, list(self._recent)
        unheard = control.inbox.loads.names[control.inbox.loads.unheard]
        found: dict[str, Any] = {"unheard_loads": len(unheard), "unheard": unheard[:_SHOWN_NAMES].tolist()}
        if not last:
            return found
        found |= {key: value for key, value in vars(last).items() if key != "bands"}
        found["recent"] = {
            "time": [each.time for each in recent],
            "setpoint_kw": [each.setpoint_kw for each in recent],
            "estimated_kw": [each.estimated_kw for each in recent],
            "metered_kw": [*_powers_kw(recent), None],
        }
        errors_kw = [kw - (each.setpoint_kw or 0.0) for each, kw in _followed(recent)]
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


def _powers_kw(steps: list[Step]) -> list[float | None]:
    """Of each step but the last. A step's reading is of the interval that the step before it began."""
    return [
        credited_kw(after.metered_kw, after.read_share or 0.0, step.baseline_kw or 0.0)
        if after.number == step.number + 1
        and after.metered_kw is not None
        and (after.read_share or 0) >= _MOSTLY_READ
        else None
        for step, after in pairwise(steps)
    ]


def _followed(steps: list[Step]) -> list[tuple[Step, float]]:
    """The steps that had a set-point to follow, each with its metered power."""
    both = zip(steps, _powers_kw(steps), strict=False)
    return [(step, kw) for step, kw in both if step.state == "following" and kw is not None]


def _headline(shown: dict[str, Any], alarms: list[Alarm]) -> str:
    """While there is an alarm, it does not claim that the fleet follows."""
    if not alarms:
        return str(shown["answer"])
    first = next((alarm for alarm in alarms if alarm["cause"] == "not_following"), alarms[0])
    state = "" if shown["state"] == "following" else f"{shown['answer']} "
    more = f" It is one of {len(alarms)} alarms." * (len(alarms) > 1)
    return f"{state}Alarm: {first['message']}{more}"


def _fallbacks(control: Control) -> int:
    solves = control.aggregator.solves
    return int(solves["fallback"] + solves["convex_fallback"])
