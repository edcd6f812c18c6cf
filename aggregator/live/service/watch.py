"""The alarms that the service raises from its own steps.

The service shows the aggregator's alarms, with `since` in Unix seconds, and adds its own:

- `not_following`: For five minutes, the metered power has mostly missed the set-point by over half the
  capacity, beyond the meters' noise.
- `no_devices`: No load has reported for 30 s since several were due.
- `no_signal`, `no_bid`: Capacity is committed but no signal comes, or the table of bids has run out.
- `bands_refused`: The broker refuses the bands. Only one that speaks MQTT 5 says so.
- `plan`, `no_forecast`, `unmet`: The last plan failed or was late, lacks the weather or prices, or misses a
  wish in this block.
- `events`: The OpenADR client has refused something, cannot reach its server, or is silent.
- `sender_clocks`, `sensor_fault`: These senders' clocks are wrong, or a gateway doubts these loads' sensors.
- `meters`, `weather`: No reading arrives in time for its step, or no weather has come for three hours.
- `fleet`, `bids`, `prices`, `forecasts`, `checkpoint`, `commitments`, `record`: That file cannot be read, or
  written.
- `controller`, `solver`, `missed`, `clock`, `spacing`, `input`, `status`, `lost_steps`: Something failed, or
  steps were missed. These alarms clear after an hour with no more of it.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from aggregator.core.alarms import named
from aggregator.live.link import Link
from aggregator.live.notices import Notices
from aggregator.live.service.control import Control
from aggregator.live.service.record import Step, credited_kw
from aggregator.live.service.settings import ServiceKeys

_UNREAD_S, _UNREAD_STEPS = 40.0, (2, 6)
_UNHEARD_S = 30.0  # for which loads that are due may be late
_OLD_WEATHER_S = 3 * 3600
_MOSTLY_READ = 0.9  # of the fleet's rating, for a step's metered power to be shown beside its set-point
# The fleet is not following if over this time its median miss is above a share of what it offers.
_MISSING_S = 300.0
_MISSING_STEPS = (6, 360)
_MISS_SHARES = (0.5, 0.3)  # to raise the alarm, and to keep it
_USUAL_CAPACITY = 0.4  # of the baseline, for set-points that come with no capacity


class Watch:
    def __init__(self, keys: ServiceKeys, link: Link, notices: Notices) -> None:
        self._keys, self._link, self._notices = keys, link, notices
        self._first: int | None = None
        self._unread = self._fallbacks = 0
        self._not_following = False

    def check(self, control: Control, recent: Sequence[Step]) -> None:
        step = recent[-1]
        self._first = step.number if self._first is None else self._first
        self._check_inputs(control, step, self._first)
        refused = self._link.refused
        text = f"The broker refuses the bands on {named(refused)}, so no load hears them. Check its ACL."
        self._notices.warn("bands_refused", text if refused else None, refused)
        control.commitments.warn(step.time)
        if step.estimated_kw is None:
            return
        if (failed := fallbacks(control)) > self._fallbacks:
            self._notices.event("solver", f"Solvers have failed {failed:,} times, and a fallback was used.")
        self._fallbacks = failed
        health = control.aggregator.health
        self._notices.follow(health["alarms"], step.time + step.step_s - health["time_s"])
        self._check_following(recent, float(np.linalg.norm(control.aggregator.meters()["noise_kw"])))

    def _check_inputs(self, control: Control, step: Step, first: int) -> None:
        keys, inbox, warn = self._keys, control.inbox, self._notices.warn
        self._unread = self._unread + 1 if step.read_share == 0 else 0
        text = (
            "No meter's reading is arriving in time for its step, so the power is only estimated. Check the "
            "meters and their clocks, or raise wait_s."
        )
        warn("meters", text if self._unread >= np.clip(keys.steps_in(_UNREAD_S), *_UNREAD_STEPS) else None)
        patience = keys.steps_in(_UNHEARD_S)
        has_none = not (control.begun or inbox.loads.has_samples) and step.number - first >= patience
        text = (
            "No load is reporting, though some are due. Check the devices, any gateway and the broker's ACL."
        )
        warn("no_devices", text if has_none or inbox.loads.have_all_stopped(step.number - patience) else None)
        text = (
            "Capacity is committed, but no signal has come, so it earns nothing. "
            "Check the set-points' sender."
        )
        warn("no_signal", text if control.lacks_signal else None)
        age_s = (step.number - max(inbox.weather_at, first)) * step.step_s
        is_old = age_s > _OLD_WEATHER_S and not np.isnan(inbox.ambient_c) and step.ambient_c is not None
        text = (
            f"No weather has come for over three hours, so it is still taken as {step.ambient_c or 0:g} °C."
        )
        warn("weather", text if is_old else None)

    def _check_following(self, recent: Sequence[Step], noise_kw: float) -> None:
        steps = int(np.clip(self._keys.steps_in(_MISSING_S), *_MISSING_STEPS))
        found = followed(recent[-steps - 1 :])
        text = None
        if len(found) >= steps / 2:
            miss_kw = float(np.median([abs(kw - (step.setpoint_kw or 0.0)) for step, kw in found]))
            last, last_kw = found[-1]
            capacity_kw = last.capacity_kw or _USUAL_CAPACITY * (last.baseline_kw or 0.0)
            if miss_kw > _MISS_SHARES[self._not_following] * capacity_kw + noise_kw:
                text = (
                    f"By the meters, the fleet is not following: it draws {last_kw:,.0f} kW against a "
                    f"set-point of {last.setpoint_kw:,.0f}. Check that the loads hear the bands, and that "
                    "the set-point is within their reach."
                )
        self._not_following = text is not None
        self._notices.warn("not_following", text)


def powers_kw(steps: Sequence[Step]) -> list[float | None]:
    """Of each step but the last, from the readings that came with the next."""
    return [
        credited_kw(after.metered_kw, after.read_share or 0.0, step.baseline_kw or 0.0)
        if after.number == step.number + 1
        and after.metered_kw is not None
        and (after.read_share or 0) >= _MOSTLY_READ
        else None
        for step, after in pairwise(steps)
    ]


def followed(steps: Sequence[Step]) -> list[tuple[Step, float]]:
    """The steps that had a set-point to follow, each with its metered power."""
    both = zip(steps, powers_kw(steps), strict=False)
    return [(step, kw) for step, kw in both if step.state in ("following", "event") and kw is not None]


def fallbacks(control: Control) -> int:
    solves = control.aggregator.solves
    return int(solves["fallback"] + solves["convex_fallback"])
