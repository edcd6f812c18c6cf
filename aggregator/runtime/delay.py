"""Delay between a broadcast and its effect: allowing for one that is known, and noticing one that is not."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from aggregator.controllers.interface import Situation
from aggregator.core.alarms import Alarms
from aggregator.core.durations import steps_in
from aggregator.devices.broadcast import Broadcast
from aggregator.devices.device_set import full_state
from aggregator.devices.inputs import Inputs
from aggregator.estimators.messages import Estimate
from aggregator.estimators.response import Response
from aggregator.learning.checks.causes import Cause
from aggregator.learning.checks.series import LEAST_ROWS, lag_evidence
from aggregator.learning.history import History
from aggregator.learning.reader import ReportReader

# Judgements, checked on the tuning runs.
_LONGEST_S = 120.0  # of the delays that are looked for
_MOST_LAGS = 30
_WINDOW = 90  # steps
_EVERY = 10
_EVIDENCE = 20.0  # twice the log likelihood ratio. With no delay it is below 0.


def on_arrival(
    now: Situation, on_the_way: Sequence[Broadcast], share: float, inputs_for: Callable[[float], Inputs]
) -> Situation:
    """The situation that a broadcast with this comfort `share` will meet, after those that are on the way."""
    estimate, situation = now.estimate, now
    x = full_state(estimate.temperature_c, estimate.hidden_states)
    inputs = inputs_for(on_the_way[0].comfort_share)
    next_shares = [*(each.comfort_share for each in on_the_way[1:]), share]
    for sent, next_share in zip(on_the_way, next_shares, strict=True):
        on, held = situation.after(sent)
        x = now.model.likeliest.step(x, on, inputs)
        inputs = inputs if next_share == sent.comfort_share else inputs_for(next_share)
        situation = replace(situation, soc=inputs.thermostats.soc(x[0]), on=on, held=held)
    response = estimate.response
    if response and not response.by_part:
        power_kw = now.model.power_kw
        rates = [
            np.average(rate, weights=power_kw * (now.on == mode) + 1e-9)
            for mode, rate in enumerate(now.rates)
        ]
        for sent in on_the_way:
            response = _after(response, sent, rates)
    response = None if response is estimate.response else response
    estimate = Estimate(x[0], 1.0 * situation.on, situation.held, response, hidden_states=x[1:])
    return replace(situation, estimate=estimate, last_bands=on_the_way[-1].bands)


def _after(response: Response, sent: Broadcast, rates: Sequence[float]) -> Response:
    """One step on. All loads in a mode are taken to move at its mean rate, in states of charge."""
    bins = response.switched_kw.shape[1]
    edges = np.linspace(0, 1, bins + 1)
    low, high = sent.bands.mean(axis=0)
    off_kw, on_kw = response.switched_kw
    started_kw = off_kw * np.clip((low - edges[:-1]) * bins, 0, 1)
    stopped_kw = on_kw * np.clip((edges[1:] - high) * bins, 0, 1)
    before_kw = [off_kw - started_kw + stopped_kw, on_kw + started_kw - stopped_kw]
    after_kw = np.array(
        [
            np.diff(np.interp(edges - rate, edges, np.append(0, np.cumsum(own_kw))))
            for own_kw, rate in zip(before_kw, rates, strict=True)
        ]
    )
    # What passes an edge is switched by its thermostat.
    emptied_kw, filled_kw = np.sum(before_kw, axis=1) - after_kw.sum(axis=1)
    after_kw[1, 0] += emptied_kw
    after_kw[0, -1] += filled_kw
    idle_kw = response.idle_kw + started_kw.sum() - stopped_kw.sum() + emptied_kw - filled_kw
    return replace(response, idle_kw=idle_kw, switched_kw=after_kw)


def check_delay(history: History, reader: ReportReader, told: int, step_s: float, alarms: Alarms) -> None:
    """The meters should move when a band switches loads, and when the fleet's power was expected to."""
    if history.now % _EVERY or history.now < LEAST_ROWS:
        return
    intervals = np.arange(max(history.now - _WINDOW, 0), history.now)
    bands, _, readings_kw = history.at(intervals)
    checks = reader.checks
    is_usable = ~np.isnan(readings_kw).all(axis=0) & (checks.cause <= Cause.LATE)
    metered_kw = readings_kw[:, is_usable].sum(axis=1)
    seen = np.column_stack([metered_kw, np.diff(metered_kw, prepend=np.nan)])
    meant = np.column_stack(
        [reader.interval_width.expected_kw(intervals), (bands.sum(axis=2) - 1).mean(axis=1)]
    )
    most = min(round(steps_in(_LONGEST_S, step_s, 1)), _MOST_LAGS, len(intervals) // 3)
    evidence = lag_evidence(seen, meant, most)[most + 1 :].sum(axis=1)
    lag, time_s = int(evidence.argmax()) + 1, history.now * step_s
    if evidence.max() > _EVIDENCE and "delay" not in alarms:  # once power swings, the lag is less clear
        message = (
            f"The meters answer each broadcast about {lag * step_s:g} s later than expected, which can make "
            "the fleet's power swing. If broadcasts or readings are that late, give "
            f"delay_steps={told + lag}, or in a scenario comms.delay_told=true."
        )
        alarms.hold("delay", [], message, time_s)
    elif evidence.max() <= 0:
        alarms.clear("delay", time_s)
