"""Estimators that live on Dask workers. Only reports, readings, broadcasts and estimates travel."""

import contextlib
import time
import uuid
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.errors import InputError
from aggregator.core.kind import build, call
from aggregator.core.state import nested, within
from aggregator.devices.broadcast import Broadcast
from aggregator.devices.device_set import state_rows
from aggregator.devices.inputs import Inputs
from aggregator.devices.serving import uses_devices
from aggregator.devices.thermostat import is_locked, next_mode
from aggregator.estimators.interface import Estimator, Setup
from aggregator.estimators.messages import Estimate, Model, Report
from aggregator.estimators.predictor import Predictor
from aggregator.estimators.response import Response, response_of
from aggregator.solving.cluster import connect, submit
from aggregator.solving.outcome import Outcome, count
from aggregator.solving.pool import Lost

_SET_UP_S = 600.0  # a worker's first estimator may have to compile its loops
# Shares of the deadline.
_SOLVING = 0.5  # for a worker's solves
_ESTIMATING = 0.6  # for its estimate to arrive
_WAITING = 0.9  # for all of a step's waiting
_ASKING = 0.1  # for one more question to the cluster, however late it is
_FETCHING = 0.05  # for an answer that is ready, even if another shard used up the wait
_POLL_S = 0.25
_LOST = "its worker was lost"
_RESIDENTS: dict[str, Estimator] = {}  # on a worker


def _serve(request: tuple[str, list[tuple[Any, ...]]]) -> tuple[Any, Counter[str], list[float]]:
    """On a worker: make these calls on one estimator. Returns the last one's result, and the solves."""
    token, calls = request
    result = None
    for name, *arguments in calls:
        if name == "build":
            _evict(token.rpartition("/")[0] + "/")  # any earlier life of the same shard
            _RESIDENTS[token] = build(*arguments)
        else:
            result = call(_RESIDENTS[token], name, *arguments)
    solves = _RESIDENTS[token].solves
    _RESIDENTS[token].solves = Counter()
    return result, solves, _RESIDENTS[token].solve_s


def _evict(prefix: str) -> None:
    for token in [token for token in _RESIDENTS if token.startswith(prefix)]:
        _RESIDENTS.pop(token).close()


@dataclass
class _Shard:
    """Some whole substations, and the worker that holds their estimator, if any does."""

    substations: Ints
    loads: Ints
    zones: Ints
    parts: Ints
    hidden_rows: int  # which may be fewer than the whole fleet has
    worker: str | None = None
    token: str = ""
    trouble: str = _LOST  # why it last gave no answer
    queued: list[tuple[Any, ...]] = field(default_factory=list)  # sent along with the next call

    def part_of(self, report: Report) -> Report:
        own = report.take(self.loads, self.substations, self.zones)
        hidden = {name: getattr(own, name) for name in ("hidden_states", "hidden_spread")}
        cut = {name: rows[: self.hidden_rows] for name, rows in hidden.items() if rows is not None}
        return replace(own, **cut)


class Remote(Predictor):
    """Follows the workers' estimates with a predictor, which covers a lost worker and seeds the next."""

    def __init__(self, setup: Setup, settings: Any, kind: type[Estimator], address: str) -> None:
        super().__init__(setup, settings)
        self._kind = kind
        self._name = uuid.uuid4().hex
        self._client = connect(address)
        self._shards: list[_Shard] = []
        self._overdue: dict[str, Any] = {}  # by worker: a call that it has still not answered
        self._began: float | None = None  # when this step's estimate was asked for
        try:
            self._divide(sum(self._client.nthreads().values()))
        except BaseException:
            self.close()
            raise

    def use_model(self, model: Model) -> None:
        super().use_model(model)
        for shard in self._shards:
            shard.queued.append(("use_model", model.take(shard.loads, shard.substations)))

    def report(self, report: Report) -> None:
        super().report(report)
        for shard in self._shards:
            shard.queued.append(("report", shard.part_of(report)))

    def estimate(self, substation_kw: Floats) -> Estimate:
        self._began = time.monotonic()
        deadline_s = self.setup.deadline_s
        self._rehouse(self._began + _ASKING * deadline_s, resume=True)
        self.solve_s = []
        until = self._began + _ESTIMATING * deadline_s
        answers = self._ask(lambda shard: [("estimate", substation_kw[shard.substations])], until)
        temperature_c = self.temperature_c.copy()
        on = self.on.astype(float)
        held = self.held.copy()
        hidden_states = self.hidden_states.copy()
        mean_on = on.copy()
        for shard, answer in zip(self._shards, answers, strict=True):
            if answer is None:
                self._count_loss(shard)
                continue
            temperature_c[shard.loads] = answer.temperature_c
            on[shard.loads] = answer.on
            mean_on[shard.loads] = answer.mean_on
            if answer.hidden_states is not None:
                hidden_states[: len(answer.hidden_states), shard.loads] = answer.hidden_states
            if answer.held is not None:
                held[shard.loads] = answer.held
        self.temperature_c = temperature_c
        self.on = on > 0.5
        self.held = held
        self.hidden_states = hidden_states
        timed = all(answer.held is not None for answer in answers if answer)
        return Estimate(
            temperature_c, on, held if timed else None, self._joined(answers), mean_on, hidden_states
        )

    def use_hidden_states(self, hidden_states: Floats) -> None:
        super().use_hidden_states(hidden_states)
        for shard in self._shards:
            shard.queued.append(("use_hidden_states", hidden_states[: shard.hidden_rows, shard.loads]))

    def advance_with(self, sent: Broadcast, inputs: Inputs) -> float:
        def advance(shard: _Shard) -> list[tuple[Any, ...]]:
            if uses_devices(self._kind):
                return [("advance_with", sent.take(shard.zones), inputs.take(shard.loads))]
            return [("advance", sent.take(shard.zones), inputs.ambient_c[shard.loads])]

        super().advance_with(sent, inputs)
        housed = [shard for shard in self._shards if shard.worker]
        now = time.monotonic()
        deadline_s = self.setup.deadline_s
        # A slow controller may have left no time, but that is no fault of the workers'.
        until = max((self._began or now) + _WAITING * deadline_s, now + _ASKING * deadline_s)
        self._began = None
        variances = self._ask(advance, until)
        for shard in housed:
            if not shard.worker:
                self._count_loss(shard)
        return float(sum(np.nan if variance is None else variance for variance in variances))

    def close(self) -> None:
        with contextlib.suppress(Exception):  # a cluster that has gone holds nothing to evict
            if self._client.status == "running":
                self._client.run(_evict, self._name, on_error="ignore", callback_timeout=5)
        with contextlib.suppress(Exception):
            self._client.close(timeout=5)

    def get_state(self) -> dict[str, Any]:
        arrays = super().get_state() | {"shards": np.array(len(self._shards))}
        for k, state in enumerate(self._ask(lambda shard: [("get_state",)], time.monotonic() + _SET_UP_S)):
            arrays |= nested(f"shard{k}", state or {})
        return arrays

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        super().set_state(arrays)
        self._divide(int(arrays["shards"]))
        for k, shard in enumerate(self._shards):
            if state := within(f"shard{k}", arrays):
                shard.queued.append(("set_state", state))
            else:
                shard.worker = None

    def _count_loss(self, shard: _Shard) -> None:
        self.solves += count([Outcome(shard.trouble)] * len(shard.substations))

    def _divide(self, parts: int) -> None:
        """Runs of whole substations, of about equal numbers of loads, each built on a worker."""
        sizes = np.bincount(self.fleet.substation_index)
        part = (np.cumsum(sizes) - sizes) * parts // len(self.fleet)
        if len(np.unique(part)) < parts <= len(sizes):
            part = np.arange(len(sizes)) * parts // len(sizes)
        self._shards = [self._shard_of(part == k) for k in np.unique(part)]
        until = time.monotonic() + _SET_UP_S
        self._rehouse(until, resume=False)
        self._ask(lambda shard: [], until)

    def _shard_of(self, substations: Bools) -> _Shard:
        loads = np.flatnonzero(substations[self.fleet.substation_index])
        zones, parts = (pd.unique(index[loads]) for index in (self.fleet.zone_index, self.fleet.part_index))
        hidden_rows = state_rows(self.fleet.take(loads).groups) - 1
        return _Shard(np.flatnonzero(substations), loads, zones, parts, hidden_rows)

    def _rehouse(self, until: float, resume: bool) -> None:
        """Give each shard that has no worker the least busy one, starting from the predictor's state.

        A stuck worker holds no shard and so looks idle. It gets none until it answers its last call.
        """
        self._overdue = {worker: future for worker, future in self._overdue.items() if not future.done()}
        homeless = [shard for shard in self._shards if shard.worker is None]
        found = (homeless and self._workers(until)) or {}
        if not (threads := {worker: count for worker, count in found.items() if worker not in self._overdue}):
            return
        for shard in homeless:
            busy = Counter(other.worker for other in self._shards)
            shard.worker = min(threads, key=lambda worker: busy[worker] / threads[worker])
            shard.token = f"{self._name}/{shard.loads[0]}/{uuid.uuid4().hex}"
            model = self.model.take(shard.loads, shard.substations)
            part = replace(self.setup, fleet=self.fleet.take(shard.loads), model=model, numbers=shard.loads)
            part = replace(part, workers=0, threads=1, deadline_s=_SOLVING * self.setup.deadline_s)
            shard.queued = [("build", self._kind, part, self.settings)]
            if resume:
                shard.queued.append(("report", shard.part_of(self._as_report())))

    def _workers(self, until: float) -> dict[str, int] | None:
        """Each worker's threads, or None if the scheduler does not say in time."""
        if self._client.status != "running":
            return {}
        try:
            return dict(self._client.nthreads(callback_timeout=max(until - time.monotonic(), 1e-3)))
        except TimeoutError:
            return None
        except (OSError, AttributeError):
            return {}

    def _ask(self, calls: Callable[[_Shard], list[tuple[Any, ...]]], until: float) -> list[Any]:
        """Each shard's answer to what is queued and then `calls`.

        One that fails, is late or loses its worker answers None, and is homeless.
        """
        futures = []
        for shard in self._shards:
            request = (shard.token, shard.queued + calls(shard))
            shard.queued = []
            reachable = shard.worker and self._client.status == "running"
            futures.append(
                submit(self._client, _serve, request, workers=[shard.worker]) if reachable else None
            )
        return [
            self._answer(shard, future, until) for shard, future in zip(self._shards, futures, strict=True)
        ]

    def _is_gone(self, shard: _Shard, until: float) -> bool:
        found = self._workers(min(until, time.monotonic() + _POLL_S))
        return found is not None and shard.worker not in found

    def _answer(self, shard: _Shard, future: Any, until: float) -> Any:
        if future is not None and shard.worker:
            try:
                result, solves, solve_s = self._awaited(shard, future, until)
            except InputError:
                raise
            except Lost as why:
                shard.trouble = str(why)
                self._overdue[shard.worker] = future
            except Exception as error:  # the caller counts it as a fallback
                shard.trouble = _LOST if self._is_gone(shard, until) else f"failed ({error!r:.100})"
            else:
                self.solves += solves
                self.solve_s = self.solve_s + solve_s if solves else self.solve_s
                return result
        shard.worker = None
        return None

    def _awaited(self, shard: _Shard, future: Any, until: float) -> Any:
        """Dask would wait for a dead worker to come back, so ask now and then whether it is still there."""
        while True:
            left_s = max(until - time.monotonic(), 1e-3)
            fetch_s = _FETCHING * self.setup.deadline_s
            with contextlib.suppress(TimeoutError):
                return future.result(max(left_s, fetch_s) if future.done() else min(left_s, _POLL_S))
            if time.monotonic() < until and self._is_gone(shard, until):
                raise Lost(_LOST)
            if time.monotonic() >= until:
                raise Lost("late")

    def _as_report(self) -> Report:
        """The predictor's state, with half a report period's noise as its spread."""
        age = np.zeros(len(self.on), dtype=int)
        spread_c = 7 * self.model.process_noise_c
        meters = len(self.fleet.substations)
        report = Report.of_states(age, self.temperature_c, spread_c, 3, self.on, self.held, meters)
        return replace(report, hidden_states=self.hidden_states)

    def _joined(self, answers: list[Estimate | None]) -> Response | None:
        """The shards' responses as one, if they give any."""
        if not (first := next((answer.response for answer in answers if answer and answer.response), None)):
            return None
        shape = (self.fleet.part_index.max() + 1 if first.by_part else 1, *first.switched_kw.shape[-2:])
        joined = Response(*map(np.zeros, (shape[0], shape, shape, shape[0], shape)))
        for shard, answer in zip(self._shards, answers, strict=True):
            response = answer.response if answer else self._predicted(shard, first)
            for name, values in vars(response).items() if response else ():
                getattr(joined, name)[shard.parts if first.by_part else 0] += values
        return joined if first.by_part else joined.whole()

    def _predicted(self, shard: _Shard, like: Response) -> Response:
        """A lost shard's response, taking the predictor at its word."""
        loads = shard.loads
        model = self.model
        on = self.on[shard.loads]
        soc = model.thermostats.soc(self.temperature_c)[loads]
        locked = is_locked(self.on, self.held, self._lockout)[loads]
        idle_on = np.where(locked, on, next_mode(soc, on))
        free = ~locked & model.responsive[loads] & (self.fleet.can_start[loads] | idle_on)
        part = pd.factorize(self.fleet.part_index[loads])[0]
        bins = like.switched_kw.shape[-1]
        response = response_of(soc, 0 * soc, idle_on, free, model.power_kw[loads], part, bins)
        return response if like.by_part else response.whole()
