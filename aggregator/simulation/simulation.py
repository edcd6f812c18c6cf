"""The one place that steps a plant: with its grid, its meters and an aggregator."""

import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from aggregator import grids
from aggregator.core.errors import InputError
from aggregator.core.kind import build, call
from aggregator.core.state import Stateful, nested, within
from aggregator.core.threads import quiet_blas
from aggregator.devices import comfort
from aggregator.devices.broadcast import IDLE, Broadcast
from aggregator.estimators import Estimate
from aggregator.markets.bids import Bids
from aggregator.runtime.aggregator import Aggregator
from aggregator.simulation.accuracy import Accuracy
from aggregator.simulation.aggregator_options import aggregator_options
from aggregator.simulation.case import Case, load_case
from aggregator.simulation.comfort import HomesComfort, comfort_warnings, has_customers
from aggregator.simulation.homes import Homes
from aggregator.simulation.local_response import LocalResponse
from aggregator.simulation.meters import Meters
from aggregator.simulation.planning import Planning
from aggregator.simulation.recording import Recording
from aggregator.simulation.requests import Request, Requests
from aggregator.simulation.settlement import with_bids
from aggregator.simulation.signals import forcing
from aggregator.simulation.summary import summary_of, timeseries_of
from aggregator.simulation.tally import Tally
from aggregator.simulation.traces import Traces


class Result(NamedTuple):
    summary: dict[str, Any]
    timeseries: pd.DataFrame


class Simulation(Stateful):
    """A scenario that runs one step at a time. Use it in a `with` block, or call `close`.

    Args:
        scenario: A shipped scenario's name, or a TOML file.
        overrides: Scenario keys and their values, as for `run_scenario`.

    Attributes:
        aggregator: The scenario's `Aggregator`, which knows only what meters and reports have told it.
    """

    saved = {
        "homes": "homes",
        "idle_homes": "_idle_homes",
        "meters": "meters",
        "controller": "aggregator",
        "tally": "tally",
        "comfort": "comfort",
        "ranges_hz": "_ranges_hz",
    }
    newer = ("comfort", "idle_homes", "ranges_hz")

    def __init__(self, scenario: str | Path, overrides: Mapping[str, Any] | None = None) -> None:
        self._open(load_case(scenario, overrides), controlled=True, metered=True, compared=True)

    @classmethod
    def of(cls, case: Case, *, controlled: bool = True, metered: bool = True, compared: bool = True) -> Self:
        """Unless it is `controlled`, it has no aggregator and no results, and only the caller broadcasts."""
        simulation = cls.__new__(cls)
        cls._open(simulation, case, controlled, metered, compared)
        return simulation

    def _open(self, case: Case, controlled: bool, metered: bool, compared: bool) -> None:
        scenario = case.scenario
        self.case = case
        self.tally = Tally(case)
        self.traces = Traces(scenario.trace, case.fleet, case.inputs.feeder, scenario.steps)
        self.recording = Recording(case, self.traces.columns)
        self.accuracy = Accuracy(case.fleet, scenario.forcing.clusters)
        self._controlled = controlled
        self._metered = metered
        self._closed = False
        self._began = time.perf_counter()
        self._request: Request | None = None  # of the coming step, once it is known
        self._droop: grids.Droop | None = None  # likewise
        self.planning = Planning(case, rolls=True) if controlled and scenario.plans else None
        self._requests = Requests(case, lambda: self.bids)
        # The frequency's range in each step of which the aggregator has yet to hear.
        self._ranges_hz: list[list[float]] = [[]] * scenario.behind_steps
        self._busy_s = 0.0  # the aggregator's time in this step
        self._solving_s = {"milp": 0.0, "convex": 0.0}
        self._timed_steps = 0  # like any timing, it starts afresh on resuming
        self._forced = None
        if scenario.study == "open-loop":
            keys = scenario.forcing
            self._forced = forcing(scenario.seed, scenario.steps, keys.reversal, keys.soc_step)
        # Other load alone may be above a rating, and then nothing is left for the fleet.
        self._limit_kw = dict(zip(case.limits.groups, np.maximum(case.limits.kw, 0), strict=True)) or None
        with ExitStack() as opened:
            opened.callback(self.recording.close)
            setup = grids.Setup(scenario.step_s, scenario.steps, scenario.seed, case.signal)
            self._grid = build(scenario.frequency.chosen, setup, scenario.frequency.settings_for())
            opened.callback(call, self._grid, "close")
            self.homes = opened.enter_context(closing(Homes(case)))
            # The same loads and noise, left alone.
            compared = compared and controlled and _compares(case)
            self.comfort = HomesComfort(case, compared, drawn=controlled)
            self._idle_homes = opened.enter_context(closing(Homes(case))) if compared else None
            if metered:
                self.meters = Meters(case)
            if controlled:
                self.aggregator = opened.enter_context(Aggregator(**aggregator_options(case)))
            self._opened = opened.pop_all()

    @property
    def done(self) -> bool:
        """Whether the scenario's last step has run."""
        return self.homes.step >= self.case.scenario.steps

    @property
    def bids(self) -> Bids | None:
        """Those that the run follows, as they now stand. Their form is not a public interface."""
        return self.planning.planner.bids if self.planning else self.case.inputs.market.bids

    @property
    def request(self) -> Request:
        """What the coming step asks: its `signal`, `baseline_kw`, `capacity_kw` and `setpoint_kw`."""
        if self._closed or self.done:
            state = "is closed" if self._closed else "has run its last step"
            raise InputError(f"This Simulation {state}. Read its results(), or make a new one.")
        if self._request is None:
            with quiet_blas():
                self.warm_up()
                self._request = self._begin_step()
        return self._request

    @property
    def comfort_share(self) -> float:
        """That which the scenario or its bids give the coming step."""
        return self._requests.comfort_share(self.homes.step)

    @quiet_blas()
    def step(self, broadcast: Broadcast | None = None) -> dict[str, float]:
        """Run one step. The first also runs the warm-up.

        Args:
            broadcast: What to send in place of the controller's choice. The estimator follows it as usual.
                In the scenario's outage, nothing is sent.

        Returns:
            The step's row of the time series, as a dict.
        """
        request = self.request
        step = self.homes.step
        sent = self._decide(request, broadcast) if self._controlled else broadcast or IDLE
        row = request._asdict() | (self._judged(sent) if self._controlled else {})
        if self._controlled and self.traces.columns:
            row |= self._advance_with_traces(sent)
        else:
            self._advance(sent)
        self._request = None
        row |= {"time_s": step * self.case.scenario.step_s, "power_kw": self.homes.power_kw}
        if self._controlled:
            self.recording.add(row, self)
        return row

    def results(self) -> Result:
        """The pair `(summary, timeseries)` that `run_scenario` gives, for the steps that have run."""
        rows = with_bids(self.case, self.recording.frame(), self.bids)
        if rows.empty:
            raise InputError("This Simulation has no results yet. Call step() first.")
        summary = summary_of(self.case, rows, self.tally, self.aggregator, self.planning)
        summary["step_ms"] |= {
            name: 1e3 * s / max(self._timed_steps, 1) for name, s in self._solving_s.items()
        }
        summary["comfort"] = comfort.summary_of(self.comfort.loads)
        summary["wall_s"] = time.perf_counter() - self._began
        summary["warnings"] += self.recording.notes + comfort_warnings(summary["comfort"], self.case.fleet)
        series = timeseries_of(self.case, rows).join(self.traces.frame(rows))
        if found := self.grid_results():
            summary["frequency"], curves = found
            summary["warnings"] += summary["frequency"].pop("warnings", [])
            for name in curves.columns.intersection(["frequency_hz", "ace_mw", "tie_mw"]):
                series[name] = np.interp(series["time_s"], curves.index, curves[name])
        return Result(summary, series)

    def grid_results(self) -> tuple[dict[str, Any], pd.DataFrame] | None:
        """The summary's `frequency`, and the table `frequency.csv`, if the grid has them."""
        return call(self._grid, "results")  # type: ignore[no-any-return]

    def loads(self) -> pd.DataFrame:
        """The table `loads.csv`, for the steps that have run: each home's comfort, starts and overrides."""
        return self.comfort.loads

    def warm_up(self, after_step: Callable[[], None] = lambda: None) -> None:
        """Ordinary operation, up to the first step. The plant's is the same whatever the aggregator."""
        while self.homes.step < 0:
            self._advance(IDLE)
            after_step()
            if self._controlled and self.homes.step < 0:
                self.deliver_reports()

    def deliver_reports(self) -> None:
        """Give the aggregator any reports that are due. `step` does so itself."""
        if report := self.meters.report(self.homes):
            self._timed(self.aggregator.report, **report)

    def close(self) -> None:
        """Stop the plant and the workers. The results can still be read."""
        self._closed = True
        self._opened.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def get_state(self) -> dict[str, Any]:
        plan = nested("plan", self.planning.planner.get_state()) if self.planning else {}
        return super().get_state() | nested("grid", call(self._grid, "get_state")) | plan

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        super().set_state(arrays)
        if not within("idle_homes", arrays) and self._idle_homes:  # an earlier release did not compare these
            self._idle_homes = None
            self.comfort = HomesComfort(self.case, compared=False, drawn=True)
        call(self._grid, "set_state", within("grid", arrays))
        if self.planning:
            self.planning.planner.set_state(within("plan", arrays))
        self._request = None

    def _begin_step(self) -> Request:
        """Reports arrive first, since the aggregator's own baseline depends on them."""
        scenario = self.case.scenario
        step = self.homes.step
        self._busy_s = 0.0
        if self._controlled:
            if step == scenario.outage.stop and scenario.comms.outage_told:
                self._timed(self.aggregator.skip, len(scenario.outage))
            elif step == scenario.outage.stop and self.aggregator.time:
                self.aggregator.time = self.case.time_at(step) or ""
            if step not in scenario.outage:
                self.deliver_reports()
            if self.planning and step not in scenario.outage and self.planning.is_due(step):
                self.planning.plan(step, self.aggregator)
        signal = call(self._grid, "signal", step)
        is_own = self._controlled and scenario.signal.baseline == "own"
        own_baseline_kw = partial(self._timed, self.aggregator.baseline_kw) if is_own else None
        request = self._requests.at(step, signal, own_baseline_kw)
        self._droop = droop = call(self._grid, "droop", request.capacity_kw)
        held_kw = droop.kw_per_hz * (droop.frequency_hz - droop.nominal_hz) if droop else 0.0
        return request._replace(setpoint_kw=request.setpoint_kw + held_kw)

    def _decide(self, request: Request, chosen: Broadcast | None) -> Any:
        step = self.homes.step
        if step in self.case.scenario.outage or step < self.case.scenario.behind_steps:
            return IDLE
        measured = (self.case.ambient_at(step), self.meters.reading_kw)
        if chosen is None and not self._requests.is_steered(step):
            return self._timed(self.aggregator.hand_back, *measured, limit_kw=self._limit_kw)
        if chosen is None and self._forced:
            chosen = self._forced[step]
        if chosen is not None:
            return self._timed(self.aggregator.step_open_loop, chosen, *measured)
        known: dict[str, Any] = {
            "limit_kw": self._limit_kw,
            "forecast": self._requests.forecast(step, request),
        }
        if self._droop:
            known |= {"droop_kw_per_hz": self._droop.kw_per_hz, "frequency_hz": self._droop.frequency_hz}
        return self._timed(
            self.aggregator.step, request.setpoint_kw, *measured, **known, comfort_share=self.comfort_share
        )

    def _timed(self, method: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        began = time.perf_counter()
        result = method(*arguments, **keywords)
        self._busy_s += time.perf_counter() - began
        return result

    def _judged(self, sent: Broadcast) -> dict[str, float]:
        """The aggregator's part of a step's row: what it sent, how long it took, and how wrong it was."""
        aggregator = self.aggregator
        all_s = [*aggregator.estimator.solve_s, *aggregator.controller.solve_s]
        solve_s = [seconds for seconds in all_s if not np.isnan(seconds)]
        self._solving_s["milp"] += sum(solve_s)
        self._solving_s["convex"] += aggregator.fusion.solve_s if aggregator.fusion else 0.0
        self._timed_steps += 1
        return {
            "estimated_kw": sent.estimated_kw,
            "soc_threshold": sent.soc_threshold,
            "increase": sent.increase,
            "uncertainty_kw": sent.uncertainty_kw,
            "saturated": sent.saturated,
            "step_ms": 1e3 * self._busy_s,
            "solve_ms": 1e3 * max(solve_s, default=np.nan),
            **self.accuracy.of(self._estimate, self.homes),
        }

    @property
    def _estimate(self) -> Estimate | None:
        return None if self.homes.step in self.case.scenario.outage else self.aggregator.estimate

    def _advance_with_traces(self, sent: Broadcast) -> dict[str, float]:
        homes = self.homes
        estimate = self._estimate
        before = [
            homes.plant.temperature_c.copy(),
            estimate.temperature_c if estimate else None,
            homes.setpoint_c,
        ]
        self._advance(sent)
        modes = [1.0 * homes.plant.on, 1.0 * estimate.on if estimate else None]
        total_kw = self.meters.true_kw + self.traces.steady_kw
        return self.traces.row(before + modes, [homes.substation_kw, total_kw, self.meters.reading_kw])

    def _advance(self, sent: Broadcast) -> None:
        """Let one step pass for the plant. Only those after the warm-up are counted."""
        homes = self.homes
        step = homes.step
        was_on = homes.plant.on.copy()
        local = homes.advance(sent, self._answer_frequency if step >= 0 else None)
        if self._metered:
            self.meters.measure(homes)
        if idle := self._idle_homes:
            idle_was_on = idle.plant.on.copy()
            idle.advance(IDLE)
        if step < 0:
            return
        if not local:
            self._exchange(step, homes.power_kw)
        if self._controlled:
            self._tell_frequency(local)
        self.tally.add(step, homes, was_on)
        if self._metered:
            self.comfort.add(step, homes, was_on)
            self.tally.add_readings(step, self.meters.true_kw)
        if idle:
            self.tally.add_idle(step, homes, idle, idle_was_on)
            self.comfort.add_alone(step, idle, idle_was_on)

    def _exchange(self, step: int, power_kw: float, power_at: Callable[[float], float] | None = None) -> None:
        asked = self._request
        assert asked
        exchange = grids.Exchange(step, asked.baseline_kw, asked.capacity_kw, power_kw, power_at)
        call(self._grid, "advance", exchange)

    def _answer_frequency(self, local: LocalResponse) -> None:
        self._exchange(self.homes.step, local.power_kw, local.power_at)

    def _tell_frequency(self, local: LocalResponse | None) -> None:
        """That of the step in which the aggregator lives."""
        oldest, *self._ranges_hz = *self._ranges_hz, list(local.range_hz) if local else []
        if oldest:
            self._timed(self.aggregator.report_frequency, *oldest)


def _compares(case: Case) -> bool:
    """Whether the run needs the same homes left alone."""
    asked = case.scenario.occupants.left_alone
    for_comfort = has_customers(case) if asked is None else asked
    return bool(for_comfort or case.inputs.feeder or case.scenario.settles)
