"""Moving-horizon state estimation: the predictor, corrected each step by one MILP per substation."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.core.errors import PluginError
from aggregator.core.registry import register
from aggregator.core.threads import cores
from aggregator.devices.broadcast import Broadcast, by_load
from aggregator.devices.device_set import has_moving_hidden_states
from aggregator.devices.inputs import Inputs
from aggregator.devices.thermostat import LONG_AGO, heard_band, held_after, steps_locked
from aggregator.estimators.interface import Setup
from aggregator.estimators.messages import Estimate, Report, reading_noise_kw
from aggregator.estimators.mhse_horizon import Horizon
from aggregator.estimators.mhse_particles import MhseParticles
from aggregator.estimators.mhse_settings import MhseSettings, method_of, weights_of
from aggregator.estimators.predictor import LoadStates, Predictor
from aggregator.solving.batch import Batch, solve_batch, toy_window, warm_up
from aggregator.solving.outcome import Outcome, count, of_task_error
from aggregator.solving.pool import open_pool
from aggregator.solving.windows import backend, check_honoured
from formulations.window.problem import FAR, MARGIN, Window

# The noise terms are divided by σw and σv, so neither may be 0. A meter much finer than this
# would turn each window into a subset-sum puzzle over the ratings.
_LEAST_PROCESS_NOISE_C = 1e-4
_LEAST_METER_NOISE = 0.25  # of the substation's mean rating
_LOADS_A_WORKER = 1000  # at the start. The pool grows if their solves prove slow.
_USUAL_LOADS = 20  # at a substation
_PINNED = 1e3  # an m4 that no reading can outweigh


@register("mhse")
class Mhse(Predictor):
    """Corrects the prediction by the meters, over the last `horizon` steps (Vrettos et al., Section IV).

    The MILP decides each load's sensed temperature and modes. Its hidden states then follow from those.

    Attributes:
        on_problem: If set, it is called with each window before that is solved.
    """

    Settings = MhseSettings
    needs_linear = True
    stand_in = "belief"
    scratch = ("_pool", "on_problem")
    saved = {"horizon": "_past", "age": "_age", "room_c": "_room_c", "particles": "_particles"}
    axes = dict.fromkeys(("age", "room_c"), ("load",))

    def __init__(self, setup: Setup, settings: MhseSettings) -> None:
        super().__init__(setup, settings)
        fleet = setup.fleet
        self.on_problem: Callable[[Window], None] | None = None
        self._horizon = settings.horizon
        self._method = method_of(settings)
        self._order, self._bounds = fleet.by_substation
        self._past = Horizon(
            self._horizon, len(fleet.substations), self._load_states(), self.model.thermostats
        )
        self._age = np.zeros(len(fleet), dtype=np.int64)  # steps since each load's report
        self._room_c = np.zeros((len(fleet), 2))

        # Methods A and B stay the paper's, which trusts the one path.
        has_particles = settings.particles and (setup.shares_meter or setup.part_bins)
        self._particles = MhseParticles(setup, self.model, settings.trust) if has_particles else None

        _check(settings, int(self._bounds[1]))  # before starting any process
        most = min(cores() if setup.workers is None else setup.workers, len(fleet.substations))
        first = min(math.ceil(len(fleet) / _LOADS_A_WORKER), most) if setup.workers is None else most
        self._pool = open_pool(first, (warm_up, (self._method, self._horizon)), most)

    @classmethod
    def check_settings(cls, settings: MhseSettings) -> None:
        with suppress(PluginError):  # a formulation may count on a substation's size, which is not known here
            _check(settings, _USUAL_LOADS)

    def report(self, report: Report) -> None:
        super().report(report)
        past = self._past
        if report.discarded is not None:
            past.readings[:, report.discarded] = np.nan
            past.errors[:, report.discarded] = 0.0
        if self._particles and report.discarded is None:
            self._particles.report(self.model, report)
        elif self._particles:  # no reading has moved them
            self._particles.forget(report.age >= 0)
        reported = report.age >= 0
        past.readings -= report.shift_kw
        self._age = np.where(reported, report.age, self._age)
        self._room_c[reported] = report.room_c[reported]
        # What the report settles leaves the MILP, but still counts in the means of eq. 15.
        for j in range(1, min(len(report.modes), self._horizon) + 1):
            modes = np.where(j > report.age, report.modes[-j], np.nan)
            past.modes[-j] = np.where(np.isnan(modes), past.modes[-j], modes > 0.5)
            past.noise_c[-j, reported] = report.noise_c[-j, reported]
            known_kw = self.fleet.sum_by_substation(self.model.power_kw * modes)
            past.errors[-j] = np.nan_to_num(past.readings[-j] - known_kw)

    def estimate(self, substation_kw: Floats) -> Estimate:
        until = time.monotonic() + self.setup.deadline_s
        self._past.readings[-1] = substation_kw
        steps = np.minimum(np.maximum.reduceat(self._age[self._order], self._bounds[:-1]), self._horizon)
        last_s = self.solve_s
        self.solve_s = []
        if steps.any():
            steps = np.maximum(steps, 1)
            batch = self._batch(steps)
            if self.on_problem:
                for k in range(len(batch)):
                    self.on_problem(batch.window(k))
            outcomes = self._solve(batch, last_s, until)
            self.solves += count(outcomes)
            self.solve_s = [outcome.seconds for outcome in outcomes]
            self._adopt(outcomes, steps)
        path = super().estimate(substation_kw)
        if self._particles:
            return self._particles.around(path, self.model, self._past.modes, self._past.readings)
        return path

    def advance_with(self, sent: Broadcast, inputs: Inputs) -> None:
        before = self._load_states()
        super().advance_with(sent, inputs)
        if self._particles:
            self._particles.advance(self.model, sent, inputs)
        self._past.add_step(before, self.on, sent, inputs)
        self._age = np.minimum(self._age + 1, LONG_AGO)

    def use_hidden_states(self, hidden_states: Floats) -> None:
        self._past.hidden_states += np.nan_to_num(hidden_states - self.hidden_states)
        super().use_hidden_states(hidden_states)
        if self._particles:
            self._particles.use_hidden_states(hidden_states)

    def close(self) -> None:
        self._pool.close()

    def _replay(self, sent: Broadcast, inputs: Inputs, age: int, replayed: Bools) -> None:
        before = self._load_states()
        super()._replay(sent, inputs, age, replayed)
        if age <= self._horizon:
            self._past.rewrite(age, replayed, before, self.on, inputs)

    def _unit_c(self) -> Floats:
        """One σw, signed so that a load that is on moves up."""
        noise_c = np.maximum(self.model.process_noise_c, _LEAST_PROCESS_NOISE_C)
        return np.copysign(noise_c, self.model.thermostats.span_c)

    def _first_open(self) -> Ints:
        """Each load's first step that no report has settled. It is `horizon` if all are."""
        return np.maximum(self._horizon - self._age, 0)

    def _batch(self, steps: Ints) -> Batch:
        """A window reaches back to its substation's oldest report. A load with a newer one waits for that."""
        fleet = self.fleet
        model = self.model
        past = self._past
        horizon = self._horizon
        unit_c = self._unit_c()
        unit_kw = np.maximum(reading_noise_kw(model), _LEAST_METER_NOISE * fleet.mean_rating_kw)
        weights = weights_of(self.settings, fleet.mean_rating_kw / unit_kw, self.setup.shares_meter)
        step = np.arange(horizon)[:, None]
        first = self._first_open()
        begin = horizon - steps[fleet.substation_index]
        settled = step < first
        was_on = np.vstack([past.was_on, self.on])[first, np.arange(len(fleet))]
        held = np.vstack([past.was_held, self.held])[first, np.arange(len(fleet))]
        guess = np.where(settled, was_on, past.modes)
        reading_kw = past.readings
        if (first > begin).any():
            excess_kw = model.power_kw * (1.0 * past.modes - guess)
            reading_kw = reading_kw - [fleet.sum_by_substation(row) for row in excess_kw]

        reported = self._age <= horizon
        room = np.sort(self._room_c / unit_c[:, None], axis=1)
        exact = reported & (room[:, 0] == room[:, 1])
        anchor = weights["m4"][fleet.substation_index] * (~exact & ((step < horizon - 1) | (step == first)))
        decay, gain, drift = self._dynamics(unit_c)
        low, high = self._edges(unit_c, reported & (step == first))
        per_load = {
            "decay": decay,
            "gain": gain,
            "drift": np.where(settled, -gain * was_on, drift).T,
            "low": low.T,
            "high": high.T,
            "start": np.where(reported[:, None], room, [-FAR, FAR]),
            "anchor": np.where(exact & (step > begin) & (step <= first), _PINNED, anchor * ~settled).T,
            "was_on": was_on,
            "hold": steps_locked(was_on, held, self._lockout) + first - begin,
            "lockout": self._lockout.T,
            "guess": guess.T,
            "rated": model.power_kw / unit_kw[fleet.substation_index],
            "past_noise": (past.noise_c * settled).sum(axis=0) / unit_c,
        }
        per_substation = {
            "reading": (reading_kw / unit_kw).T,
            "past_error": (past.errors * (step < horizon - steps)).sum(axis=0) / unit_kw,
            "m1": weights["m1"] * unit_kw,
            "m3": weights["m3"],
            "m6": weights["m6"],
        }
        shared = {"horizon": horizon, **{name: weights[name] for name in ("m2", "m5")}}
        ordered = {name: np.ascontiguousarray(array[self._order]) for name, array in per_load.items()}
        return Batch(ordered, per_substation, shared, self._bounds, steps)

    def _dynamics(self, unit_c: Floats) -> tuple[Floats, Floats, Floats]:
        """The decay, gain and drift of each temperature's offset from the last estimate, in σw."""
        devices = self.model.likeliest
        past = self._past
        decay, gain_c = devices.linear(past.inputs(-1))
        idle_c = devices.step(past.states(), np.zeros_like(past.modes), past.inputs())[0]
        return decay, gain_c / unit_c, (idle_c - np.roll(past.path_c, -1, axis=0)) / unit_c

    def _edges(self, unit_c: Floats, reported: Bools) -> list[Floats]:
        """Each step's band. A reported temperature cannot move out of its margin, so the edge moves."""
        past = self._past
        thermostats = past.inputs().thermostats
        edges = []
        for soc in heard_band(*by_load(past.bands, self.fleet), thermostats.responsive):
            edge = (thermostats.temperature_c(soc) - past.path_c) / unit_c
            edges.append(
                np.where(reported & (np.abs(edge) < 2 * MARGIN), (4 * past.modes - 2) * MARGIN, edge)
            )
        return edges

    def _solve(self, batch: Batch, last_s: list[float], until: float) -> list[Outcome]:
        parts = batch.parts(self._pool.size, last_s)
        outcomes: list[Any] = [None] * len(batch)
        # Solvers aim to stop a little early, so that their workers need not be killed.
        tasks = [(part, self._method, until - 0.05 * self.setup.deadline_s) for _, part in parts]
        for position, result in self._pool.run(solve_batch, tasks, until - time.monotonic()):
            begin, part = parts[position]
            if isinstance(result, Exception):
                result = [of_task_error(result)] * len(part)
            outcomes[begin : begin + len(part)] = result
        return outcomes

    def _adopt(self, outcomes: list[Outcome], steps: Ints) -> None:
        """Write each solution over the last estimate. A substation with none keeps its prediction."""
        past = self._past
        offsets = np.zeros(past.path_c.shape)
        modes = past.modes.copy()
        solved = np.zeros(len(self.fleet), dtype=bool)
        for k, outcome in enumerate(outcomes):
            if outcome.fit is not None:
                loads = self._order[self._bounds[k] : self._bounds[k + 1]]
                offsets[-steps[k] :, loads] = outcome.fit.x.T
                modes[-steps[k] :, loads] = outcome.fit.on.T
                solved[loads] = True
        first = np.where(solved, self._first_open(), self._horizon)
        is_open = np.arange(self._horizon)[:, None] >= first
        past.path_c += is_open * offsets * self._unit_c()
        past.modes = np.where(is_open, modes, past.modes)
        self._follow_path(first)

    def _follow_path(self, first: Ints) -> None:
        """Bring all that depends on the path into line with it, from each load's `first` open step to now."""
        devices = self.model.likeliest
        past = self._past
        hidden_states_move = has_moving_hidden_states(devices)
        now = self._load_states()
        for j in range(first.min(), self._horizon):
            past.was_on[j] = np.where(j > first, now.on, past.was_on[j])
            past.was_held[j] = np.where(j > first, now.held, past.was_held[j])
            now = now._replace(
                on=past.modes[j], held=held_after(past.was_held[j], past.modes[j] == past.was_on[j])
            )
            if hidden_states_move:
                past.hidden_states[j] = np.where(j > first, now.hidden_states, past.hidden_states[j])
            if hidden_states_move or j == self._horizon - 1:
                x = devices.step(past.states(j), now.on, past.inputs(j))
                now = LoadStates(x[0], x[1:], now.on, now.held)
        self._set(first < self._horizon, now)


def _check(settings: MhseSettings, loads: int) -> None:
    """Raise if the solver is absent, or cannot take a plug-in's model of so many loads."""
    method = method_of(settings)
    backend(method)
    if method.extend:
        check_honoured(toy_window(settings.horizon, loads), method)
