"""What the service shows of itself. The loop writes it, and the web server's threads read it."""

import json
import time
from collections import deque
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from aggregator import __version__
from aggregator.core.alarms import Alarm
from aggregator.core.durations import DAY_S
from aggregator.core.errors import counted
from aggregator.live.link import Link
from aggregator.live.notices import Notices
from aggregator.live.service.control import STATES, Control
from aggregator.live.service.record import COLUMNS, Step
from aggregator.live.service.settings import ServiceKeys
from aggregator.live.service.watch import Watch, fallbacks, followed, powers_kw
from aggregator.live.settlement import frame_of, product_for, with_power
from aggregator.markets.settlement import score_of

_SHOWN_STEPS, _SHOWN_NAMES, _SHOWN_EVENTS = 360, 50, 20
_ENDED_S = DAY_S  # for which an event that has ended is still shown
_STALLED_STEPS = 3
_SCORED_STEPS, _RESCORE_STEPS = 30, 6
_OF_A_HOME = [
    "temperature_c",
    "setpoint_c",
    "lowest_c",
    "highest_c",
    "soc",
    "on",
    "power_kw",
    "opted_out",
    "silent",
]
_FIRST = ("bands_refused", "no_devices", "no_signal", "not_following")  # which take the headline


class Status:
    def __init__(self, keys: ServiceKeys, link: Link, notices: Notices) -> None:
        self._keys, self._link, self._notices = keys, link, notices
        self._watch = Watch(keys, link, notices)
        self._recent: deque[Step] = deque(maxlen=_SHOWN_STEPS)
        self._shown: dict[str, Any] = {"state": "starting", "answer": "The service is starting."}
        self._steps, self._missed, self._stepped_at = 0, 0, time.monotonic()
        self._score: float | None = None
        self._homes = pd.DataFrame(columns=_OF_A_HOME)
        self.plan: dict[str, Any] | None = None

    def now(self) -> dict[str, Any]:
        """`healthy` says that its bands get out, and on the wall clock that it is taking its steps."""
        quiet_s, shown = time.monotonic() - self._stepped_at, self._shown
        stalled = self._keys.clock == "wall" and quiet_s > _STALLED_STEPS * self._keys.step_s
        healthy = self._link.connected and not (stalled or self._link.refused or shown["state"] == "fault")
        alive = {"healthy": healthy, "connected": self._link.connected, "version": __version__}
        notices = self._notices.summary()
        return shown | alive | notices | {"answer": _headline(shown, notices["alarms"])}

    def home(self, name: str) -> dict[str, Any] | None:
        """What is believed of one load."""
        homes = self._homes
        if name not in homes.index:
            return None
        return {"load": name, **json.loads(homes.loc[name, _OF_A_HOME].to_json())}

    def show(self, control: Control, step: Step | None = None) -> None:
        """After each `step`, and when the fleet changes."""
        self._stepped_at = time.monotonic()
        if step:
            self._count(step)
            self._watch.check(control, list(self._recent))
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

    def _details(self, control: Control, last: Step | None) -> dict[str, Any]:
        recent = list(self._recent)
        unheard = control.inbox.loads.names[control.inbox.loads.unheard]
        found: dict[str, Any] = {"unheard_loads": len(unheard), "unheard": unheard[:_SHOWN_NAMES].tolist()}
        if not last:
            return found
        found |= {key: value for key, value in vars(last).items() if key != "bands"}
        found["recent"] = {
            "time": [each.time for each in recent],
            "setpoint_kw": [each.setpoint_kw for each in recent],
            "estimated_kw": [each.estimated_kw for each in recent],
            "metered_kw": [*powers_kw(recent), None],
            "in_event": [each.event is not None for each in recent],
        }
        errors_kw = [kw - (each.setpoint_kw or 0.0) for each, kw in followed(recent)]
        found["rmse_kw"] = float(np.sqrt(np.mean(np.square(errors_kw)))) if errors_kw else None
        found["coverage"] = last.read_share or 0.0
        found |= self._market(control, last, recent)
        if last.estimated_kw is not None and last.ambient_c is not None and control.is_sound:
            found |= self._fleet(control, last.ambient_c)
        return found

    def _market(self, control: Control, last: Step, recent: list[Step]) -> dict[str, Any]:
        market, commitments = self._keys.market, control.commitments
        if not self._steps % _RESCORE_STEPS:
            self._score = None
            if sum(bool(each.capacity_kw) for each in recent) >= _SCORED_STEPS:
                rows = with_power(frame_of(map(attrgetter(*COLUMNS), recent)), False, [])
                self._score = score_of(product_for(market, last.step_s, len(rows)), rows)["composite"]
        events = [each for each in commitments.events.intervals if each.end > last.time - _ENDED_S]
        events.sort(key=lambda each: max(each.start - last.time, last.time - each.end))  # the nearest first
        return {
            "score": self._score,
            "pass_mark": self._keys.bid.min_score or market.chosen.pass_mark,
            "committed_kw": max(last.shed_kw or 0.0, last.add_kw or 0.0),
            "events": [each._asdict() for each in sorted(events[:_SHOWN_EVENTS], key=attrgetter("start"))],
            "plan": self.plan,
            "plan_s": commitments.plans and commitments.plans.seconds,
        }

    def _fleet(self, control: Control, ambient_c: float) -> dict[str, Any]:
        aggregator = control.aggregator
        self._homes = homes = aggregator.loads()
        silent, headroom = homes.index[homes["silent"]], aggregator.flexibility(ambient_c)
        return {
            "silent_loads": len(silent),
            "silent": silent[:_SHOWN_NAMES].tolist(),
            "opted_out_loads": int(homes["opted_out"].sum()),
            "example_load": homes.index[0],
            **{name: float(getattr(headroom, name)) for name in ("up_kw", "down_kw", "up_kwh", "down_kwh")},
            # Headroom counts from this, and not from a baseline that came with the set-point.
            "own_baseline_kw": aggregator.baseline_kw(ambient_c),
            "solver_fallbacks": fallbacks(control),
        }


def _headline(shown: dict[str, Any], alarms: list[Alarm]) -> str:
    """It does not claim that the fleet follows while an alarm says otherwise."""
    first = next((alarm for cause in _FIRST for alarm in alarms if alarm["cause"] == cause), None)
    if not first:
        return str(shown["answer"]) + f" The service has {counted(len(alarms), 'alarm')}." * bool(alarms)
    state = {"following": "", "event": "A utility's event is on. "}.get(shown["state"], f"{shown['answer']} ")
    more = f" It is one of {len(alarms)} alarms." * (len(alarms) > 1)
    return f"{state}Alarm: {first['message']}{more}"
