"""A scenario's plant and meters behind the service's topics."""

import datetime as dt
import json
import math
import time
import uuid
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from typing import Any

import numpy as np
import pandas as pd

from aggregator.core.arrays import Floats
from aggregator.core.calendar import MONDAY_NOON
from aggregator.core.errors import InputError
from aggregator.core.progress import Progress, silent
from aggregator.devices.broadcast import Broadcast
from aggregator.live.bands import Bands
from aggregator.live.link import Link, Message
from aggregator.live.notices import Notices, log
from aggregator.live.payloads import encoded, level
from aggregator.live.settings import MqttKeys
from aggregator.live.settlement import price_columns
from aggregator.markets.bids import Bids
from aggregator.simulation.case import Case
from aggregator.simulation.planning import forecast_c
from aggregator.simulation.settlement import rmse_of, run_score, with_bids
from aggregator.simulation.simulation import Simulation
from aggregator.simulation.summary import described

_ENTRIES = 2000  # in one message
_PATIENCE_S = 120.0  # for an answer in lockstep
_FORECAST_S = 900.0  # between its temperatures
_TOLD = ("baseline_kw", "setpoint_kw", "estimated_kw")

Outgoing = tuple[str, str]


class Emulator:
    """In lockstep each step waits for its answer. On the wall clock the plant waits for no one."""

    def __init__(self, case: Case, keys: MqttKeys, lockstep: bool) -> None:
        self.case, self._prefix, self._lockstep = case, keys.prefix, lockstep
        self._notices = Notices()
        self._bands = Bands(case.fleet.zones, keys.prefix, self._notices)
        self._rows: list[dict[str, Any]] = []
        self.start_s = 0.0
        self.bids = case.inputs.market.bids  # or the service's own, as it publishes them
        self._set_clock(time.time())
        topics = [f"{keys.prefix}/{topic}" for topic in ("band/#", "step", "status", "plan")]
        with ExitStack() as opened:
            name = f"tcl-emulate-{uuid.uuid4().hex[:8]}"
            self.link = opened.enter_context(closing(Link(keys, name, topics, self._notices)))
            self.link.optional = topics[-1:]
            self._simulation = opened.enter_context(Simulation.of(case, controlled=False))
            self._opened = opened.pop_all()
        self.homes = self._simulation.homes
        self._meters = self._simulation.meters
        self._reports: list[tuple[int, dict[str, Any]]] = []  # of the warm-up, each with its step
        self._readings_kw: list[Floats] = []  # likewise

    def run(self, progress: Progress = silent) -> None:
        self.begin()
        while not self._simulation.done:
            self.step()
            progress(self.homes.step, self.case.scenario.steps)

    def begin(self) -> None:
        """Warm the plant up, and wait for the service. The first step will tell it of that history."""
        self.link.start()
        self._simulation.warm_up(self._keep_history)
        log.info(f"Waiting for a service to say online on {self._prefix}/status.")
        while not self._is_online(self.link.get(1.0)):
            pass
        step_s = self.case.scenario.step_s
        self.start_s = math.ceil(time.time() / step_s + (0 if self._lockstep else 1)) * step_s
        self._began = time.monotonic() + self.start_s - time.time()
        if self._lockstep and (self.case.fleet.schedules or self.case.scenario.settles):
            self.start_s = _start_s(self.case)
        self._set_clock(self.start_s)

    def step(self, wait: bool = True) -> None:
        """Without `wait`, a step in lockstep goes on with no answer, as it would in an outage."""
        scenario, k = self.case.scenario, self.homes.step
        asked, answer = self._asked(k), None
        outgoing = list(self._messages(k, asked))
        if not self._lockstep:
            time.sleep(max(self._began + k * scenario.step_s - time.monotonic(), 0))
        if k not in scenario.outage:
            self._send(outgoing)
            answer = self._answer(k, outgoing) if wait else None
        time_s = self._time_of(k)
        share = float(self._bands.shares_at(time_s, time_s).max())
        self._simulation.step(Broadcast.by_zone(self._bands.at(time_s, time_s), comfort_share=share))
        row = {key: (answer or {}).get(key) for key in _TOLD} | {"time_s": k * scenario.step_s}
        row |= {key: asked[key] for key in ("time", "signal", "baseline_kw") if key in asked}
        row |= {"setpoint_kw": asked["kw"]} if "kw" in asked else {}
        row["state"] = (answer or {}).get("state")
        self._rows.append(row | {"power_kw": self.homes.power_kw, "answered": bool(answer)})

    @property
    def timeseries(self) -> pd.DataFrame:
        columns = ["time", "time_s", "signal", *_TOLD, "power_kw", "answered"]
        return pd.DataFrame(self._rows, columns=columns).astype(dict.fromkeys(_TOLD, float))

    def summary(self) -> dict[str, Any]:
        """As in a run's, and of the plant's true power.

        A utility's event takes the place of the signal, so its steps are not scored. On the wall clock, as
        in a record, nor are any others in which the service did not follow.
        """
        case, rows = self.case, self.timeseries
        states = pd.Series([row["state"] for row in self._rows], dtype=object)
        is_scored = states != "event" if self._lockstep else states == "following"
        unanswered = int((~rows["answered"]).sum())
        asked = with_bids(case, rows[is_scored].dropna(subset="setpoint_kw"), self.bids)
        kinds = {
            key: value for key, value in described(case).items() if key not in ("estimator", "controller")
        }
        return {
            "format_version": 1,
            **kinds,
            "rmse_kw": rmse_of(asked),
            "baseline_kw": float(rows["baseline_kw"].mean()),
            "switches_per_load": self._simulation.tally.switches / len(case.fleet),
            "comfort_violation_c": self._simulation.tally.strayed_c,
            "score": run_score(case, asked),
            "scored_steps": len(asked),
            "unanswered_steps": unanswered,
            "warnings": case.inputs.notes
            + [f"The service did not answer in {unanswered:,} of {len(rows):,} steps."] * bool(unanswered),
        }

    def close(self) -> None:
        self._opened.close()

    def _set_clock(self, start_s: float) -> None:
        """The homes' schedules must be on the service's clock."""
        if self.case.fleet.schedules and not self._lockstep:
            self.case.clock.set("start", dt.datetime.fromtimestamp(start_s, dt.UTC), 0.0)

    def _time_of(self, step: Any) -> Any:
        return np.round(self.start_s + step * self.case.scenario.step_s, 6).tolist()

    def _keep_history(self) -> None:
        self._readings_kw.append(self._meters.reading_kw)
        if self.homes.step < 0 and (report := self._meters.true_report(self.homes)):
            report = report | {"temperature_c": report["temperature_c"].copy()}
            self._reports.append((self.homes.step, report))

    def _asked(self, k: int) -> dict[str, float]:
        keys = self.case.scenario.signal
        bids = self.case.inputs.market.bids
        request = self._simulation.request
        asked = {"time": self._time_of(k), "signal": request.signal}
        if self.case.scenario.plans:
            return asked
        if keys.baseline == "own" and not bids:
            return asked | {"capacity_share": keys.band}
        asked |= {"kw": request.setpoint_kw, "baseline_kw": request.baseline_kw}
        # With no bids, a band of 0 still asks for the baseline, but a capacity of 0 would ask for nothing.
        return asked | ({"capacity_kw": request.capacity_kw} if request.capacity_kw or bids else {})

    def _messages(self, k: int, asked: dict[str, float]) -> Iterator[Outgoing]:
        """The service acts on the last: the set-point in lockstep, and the meters on the wall clock."""
        scenario, report = self.case.scenario, self._meters.true_report(self.homes)
        if k == 0 and scenario.settles:  # before the reports, on which the first plan is begun
            yield from self._forecasts()
        history, readings_kw = (
            (self._reports, self._readings_kw) if k == 0 else ([], [self._meters.reading_kw])
        )
        entries: dict[int, list[dict]] = defaultdict(list)
        for step, each in [*history, *([(k, report)] if report else [])]:
            self._add_entries(entries, step, each)
        for load, own in entries.items():
            yield from self._lists(f"load/{level(self.case.fleet.load[load])}", own)
        steps = np.arange(-scenario.lead_steps, 1) if k == 0 else np.array([k])
        weather = zip(
            self._time_of(steps), self.case.ambient_c[scenario.lead_steps + steps].tolist(), strict=True
        )
        yield from self._lists("weather", [{"time": at, "ambient_c": value} for at, value in weather])
        setpoint = f"{self._prefix}/setpoint", encoded(asked)
        if not self._lockstep:
            yield setpoint
        times = self._time_of(steps[-len(readings_kw) :])
        for name, own_kw in zip(self.case.fleet.substations, np.transpose(readings_kw).tolist(), strict=True):
            read = [
                {"time": at, "kw": kw} for at, kw in zip(times, own_kw, strict=True) if not math.isnan(kw)
            ]
            yield from self._lists(f"meter/{level(name)}", read)
        if self._lockstep:
            yield setpoint

    def _forecasts(self) -> Iterator[Outgoing]:
        """What the scenario would tell its own planner.

        On the wall clock the market's blocks do not begin and end with the run, so the first and the last
        values are held for long enough to cover those blocks, and one that is still open.
        """
        case, market = self.case, self.case.inputs.market
        prices = price_columns(market.yesterday or market.tariff)
        held_s = 0.0 if self._lockstep else market.terms.notice_s + 2 * 3600 * market.terms.block_h
        edges_s = self.start_s + market.edges_s
        edges_s[[0, -1]] += -held_s, held_s
        spans = {"time": edges_s[:-1], "duration_s": np.diff(edges_s)}
        yield from self._lists("prices", pd.DataFrame(spans | prices).to_dict("records"))
        last = case.scenario.steps + math.ceil(held_s / case.scenario.step_s)
        steps = np.append(np.arange(0, last, case.scenario.steps_in(_FORECAST_S) or 1), last)
        ahead = {"time": self._time_of(steps), "ambient_c": forecast_c(case).take(steps, mode="clip")}
        yield from self._lists("forecast", pd.DataFrame(ahead).to_dict("records"))

    def _add_entries(self, entries: dict[int, list[dict]], step: int, report: dict[str, Any]) -> None:
        """A report's rows as each load's relay changes and samples."""
        on, end = np.asarray(report["on"], dtype=float), step - report["age_steps"]
        true_times = self._time_of(end - np.arange(len(on), -1, -1))
        slow_s = self._meters.faults.slow_s(step)
        for load in np.flatnonzero(~np.isnan(on[-1])).tolist():
            times = true_times if slow_s is None else np.round(true_times - slow_s[load], 3).tolist()
            modes, own = (on[:, load] == 1).tolist(), entries[load]
            for row, temperature_c in enumerate(report["temperature_c"][:, load].tolist()):
                if not row or modes[row] != modes[row - 1]:
                    own.append({"time": times[row], "on": modes[row]})
                if not math.isnan(temperature_c):
                    own.append({"time": times[row + 1], "on": modes[row], "temperature_c": temperature_c})
            own[-1] |= {
                "setpoint_c": float(report["setpoint_c"][load]),
                "opted_out": bool(report["opted_out"][load]),
            }

    def _lists(self, topic: str, entries: list[dict]) -> Iterator[Outgoing]:
        for begin in range(0, len(entries), _ENTRIES):
            part = entries[begin : begin + _ENTRIES]
            yield f"{self._prefix}/{topic}", encoded(part if len(part) > 1 else part[0])

    def _send(self, outgoing: list[Outgoing]) -> None:
        for topic, payload in outgoing:
            self.link.publish(topic, payload)

    def _take_plan(self, blocks: list[dict[str, Any]]) -> None:
        if blocks:
            columns = pd.DataFrame(blocks).rename(columns={"start": "start_s"})
            bids = Bids.from_columns(columns).moved(-self.start_s)
            self.bids = self.bids.then(bids) if self.bids else bids

    def _is_online(self, message: Message | None) -> bool:
        return message == (f"{self._prefix}/status", b"online")

    def _answer(self, k: int, outgoing: list[Outgoing]) -> dict | None:
        time_s, step_s = self._time_of(k), self.case.scenario.step_s
        until = time.monotonic() + _PATIENCE_S if self._lockstep else self._began + (k + 0.9) * step_s
        while message := self.link.get(until - time.monotonic()):
            if message.topic in self._bands.topics:
                self._bands.take(message, time_s, time_s)
            elif message.topic == f"{self._prefix}/plan" and self.case.scenario.plans:
                self._take_plan(json.loads(message.payload)["blocks"])
            elif self._lockstep and self._is_online(message):  # it or the broker has been away
                self._send(outgoing)
            elif message.topic == f"{self._prefix}/step":
                with suppress(ValueError, KeyError, TypeError):
                    if (found := json.loads(message.payload))["time"] == time_s:
                        return dict(found)
        if self._lockstep:
            raise InputError(
                f"The service has not answered a set-point in {_PATIENCE_S:g} s. Check its log, and that its "
                'clock is "setpoint". If it has been through a simulation already, start it with --relearn.'
            )
        return None


def _start_s(case: Case) -> float:
    """When the run begins, in lockstep. A clock with no zone is taken as UTC."""
    start = case.time_at(0) or MONDAY_NOON
    return (start if start.tzinfo else start.replace(tzinfo=dt.UTC)).timestamp()
