"""What a step asks of the fleet: by its bid and the latest set-point, unless an event comes first."""

import math
from collections.abc import Mapping
from dataclasses import replace

from aggregator.live.payloads import known
from aggregator.live.service.events import Events
from aggregator.live.service.record import Step
from aggregator.markets.bids import Bids

_CLEAR = 2.0  # times the baseline, above which a limit needs no steering


def by_bid(step: Step, asked: Mapping[str, float] | None, bid: Bids, has_signal: bool) -> Step:
    """`asked` is the set-point's fields, if it is fresh. One that has a power or a capacity beats the bid."""
    is_whole = asked and not all(math.isnan(asked[key]) for key in ("kw", "capacity_kw", "capacity_share"))
    if not math.isnan(bid.start_s):
        step = replace(step, shed_kw=float(bid.shed_kw), add_kw=float(bid.add_kw))
    if asked and is_whole:
        return _by_setpoint(step, asked)
    if math.isnan(bid.start_s):
        return replace(step, state="resting" if asked else "no_setpoint", capacity_kw=0.0 if asked else None)
    baseline_kw, capacity_kw = float(bid.baseline_kw), float(bid.capacity_kw)
    signal = (
        (asked["signal"] if asked else math.nan) if has_signal and capacity_kw else float(capacity_kw > 0)
    )
    if math.isnan(signal):
        return replace(step, state="no_setpoint")
    asked_kw = float(bid.asked_kw(signal))
    return replace(
        step,
        state="following" if bid.steered else "resting",
        setpoint_kw=baseline_kw - asked_kw,
        baseline_kw=baseline_kw,
        capacity_kw=capacity_kw,
        signal=asked_kw / capacity_kw if capacity_kw else None,
        comfort_share=known(float(bid.comfort_share)),
    )


def by_events(step: Step, events: Events, margin_kw: float) -> Step:
    """A limit is kept with a margin. It only cuts a set-point, so the signal is still scored."""
    own_kw = step.left_alone_kw or 0.0
    call = events.at(step.time, "shed_share", "kw")
    if call and (call.value or call.ask == "kw"):  # a share of 0 is a call for normal operation
        setpoint_kw = call.value if call.ask == "kw" else (1 - call.value) * own_kw
        step = _in_event(step, call.event, setpoint_kw)
    if limit := events.at(step.time, "limit_kw"):
        most_kw = max(limit.value - margin_kw, 0.0)
        if step.state not in ("following", "event"):
            if most_kw < _CLEAR * own_kw:
                step = _in_event(step, limit.event, min(own_kw, most_kw))
        elif (step.setpoint_kw or 0.0) > most_kw:
            step = replace(step, setpoint_kw=most_kw, event=limit.event)
    return step


def _in_event(step: Step, event: str, setpoint_kw: float) -> Step:
    return replace(
        step,
        state="event",
        event=event,
        setpoint_kw=setpoint_kw,
        baseline_kw=step.left_alone_kw,
        capacity_kw=0.0,
        signal=None,
        comfort_share=None,
    )


def _by_setpoint(step: Step, asked: Mapping[str, float]) -> Step:
    baseline_kw = (step.baseline_kw or 0.0) if math.isnan(asked["baseline_kw"]) else asked["baseline_kw"]
    kw, capacity_kw, share = asked["kw"], asked["capacity_kw"], asked["capacity_share"]
    if math.isnan(capacity_kw):
        capacity_kw, by_signal_kw = share * baseline_kw, baseline_kw * (1 - share * asked["signal"])
    else:
        by_signal_kw = baseline_kw - capacity_kw * asked["signal"]
    setpoint_kw = by_signal_kw if math.isnan(kw) else kw
    return replace(
        step,
        state="resting" if capacity_kw == 0 else "following",
        setpoint_kw=setpoint_kw,
        baseline_kw=baseline_kw,
        capacity_kw=known(capacity_kw),
        signal=(baseline_kw - setpoint_kw) / capacity_kw if capacity_kw > 0 else None,
        shed_kw=known(capacity_kw) if step.shed_kw is None else step.shed_kw,
        add_kw=known(capacity_kw) if step.add_kw is None else step.add_kw,
    )
