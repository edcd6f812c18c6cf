"""The optimisation problems of a run: how each kind is recorded, and posed again to any solver."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from aggregator.controllers.zones import Zones
from aggregator.core.errors import InputError, suggest
from aggregator.core.progress import Progress, silent
from aggregator.core.registry import Choice
from aggregator.demand.fusion import Update
from aggregator.estimators.mhse import Mhse
from aggregator.estimators.mhse_settings import method_of
from aggregator.estimators.predictor import Predictor
from aggregator.runtime.aggregator import Aggregator
from aggregator.simulation.case import Case
from aggregator.simulation.simulation import Simulation
from aggregator.solving.backend import AbsentSolver, Method
from aggregator.solving.by_name import SolverSettings, backend_of, solver_of
from aggregator.solving.dispatch import solve_dispatch
from aggregator.solving.outcome import Outcome
from aggregator.solving.pool import open_pool
from aggregator.solving.windows import backend, pose, prepare_for, solve_window
from formulations.convex.fixed_share import FixedShare
from formulations.convex.mirror_descent import MirrorDescent
from formulations.convex.program import WITH_EXPONENTIAL_CONE, check_solver
from formulations.dispatch.model import pose_dispatch
from formulations.dispatch.problem import Dispatch
from formulations.dispatch.relaxation import relax
from formulations.milp import Milp


@dataclass(frozen=True)
class Contender:
    """One solver on one formulation."""

    solver: str
    formulation: str
    solve: Callable[[Any, float], Outcome] | None = None  # takes a problem and a time limit
    prepare: Callable[[Any], object] = lambda problem: None  # what a long-lived worker has done already
    cure: str = ""  # how to install the solver, if it is absent


class Problems(ABC):
    """One kind of problem, in a scenario that is changed so as to pose it."""

    name: ClassVar[str]
    noun: ClassVar[str]
    formulations: ClassVar[tuple[str, ...]]
    solvers: ClassVar[tuple[str, ...]] = ("highs", "scip", "cbc", "glpk")
    none: ClassVar[str] = "Lengthen duration_s, or shorten comms.outage_for_s."

    def __init__(self, case: Case, screen: bool = False) -> None:
        scenario = case.scenario.in_one_process()
        self.case = replace(case, scenario=scenario.model_copy(update=self._tables(scenario)))
        self._screen, self.per_step = screen, 1
        self.time_limit_s = scenario.step_s

    def record(self, count: int, progress: Progress = silent) -> list[Any]:
        """`count` problems spread evenly over the run, or all if there are fewer."""
        scenario, kept = self.case.scenario, []
        total = scenario.steps * self.per_step
        # A random place within each equal stretch, lest the sample fall into step with the reports.
        edges = np.linspace(0, total, min(count, total) + 1).astype(int)
        wanted = np.random.default_rng(scenario.seed).integers(edges[:-1], edges[1:]).tolist()[::-1]
        with Simulation.of(self.case) as simulation:
            posed: list[Any] = []
            self._source(simulation.aggregator).on_problem = posed.append
            simulation.warm_up()
            while wanted and (step := simulation.homes.step) < scenario.steps:
                simulation.step()
                for place, problem in enumerate(posed, step * self.per_step):
                    if wanted and wanted[-1] <= place:  # a step that poses none passes its turn on
                        wanted.pop()
                        kept.append(problem)
                posed.clear()
                progress(step + 1, scenario.steps)
        if not kept:
            raise InputError(f"This run has no {self.noun}. {self.none}")
        return kept

    def contenders(self, solvers: Sequence[str], formulations: Sequence[str]) -> list[Contender]:
        if unknown := [form for form in formulations if form not in self.formulations]:
            raise InputError(
                f"--formulations: there is no {unknown[0]} for --problem {self.name}. "
                + suggest(unknown[0], self.formulations)
            )
        found: list[Contender] = []
        for solver in dict.fromkeys(solvers):
            for formulation in dict.fromkeys(formulations):
                try:
                    found += self._contender(solver, formulation)
                except AbsentSolver as absent:
                    found.append(Contender(solver, formulation, cure=absent.cure))
        return found

    @abstractmethod
    def milp(self, problem: Any, formulation: str) -> Milp:
        """The problem as it goes to a solver."""

    @abstractmethod
    def _tables(self, scenario: Any) -> dict[str, Choice]:
        """The scenario's tables that must change."""

    @abstractmethod
    def _source(self, aggregator: Aggregator) -> Any:
        """The part whose `on_problem` is called with each."""

    @abstractmethod
    def _contender(self, solver: str, formulation: str) -> list[Contender]:
        """Empty if that solver cannot take that formulation."""


class Windows(Problems):
    name, noun, formulations = "window", "windows", ("literal", "tight")
    none = "Every step has a report. Lengthen duration_s or comms.report_s."

    def __init__(self, case: Case, screen: bool = False) -> None:
        super().__init__(case, screen)
        self._keys, self.per_step = case.scenario.estimator.settings_for(Mhse), len(case.fleet.substations)
        self.time_limit_s = self._keys.time_limit_s or self.time_limit_s

    def milp(self, problem: Any, formulation: str) -> Milp:
        milp = pose(problem, Method(formulation=formulation, settle=False)).milp
        assert milp is not None
        return milp

    def _tables(self, scenario: Any) -> dict[str, Choice]:
        return {"estimator": _as(scenario.estimator, Mhse, formulation="tight", always_solve=False)}

    def _source(self, aggregator: Aggregator) -> Any:
        return aggregator.estimator

    def _contender(self, solver: str, formulation: str) -> list[Contender]:
        keys = _with_solver(self._keys, solver, formulation=formulation, always_solve=not self._screen)
        backend(method := method_of(keys))

        def solve(window: Any, limit_s: float) -> Outcome:
            return solve_window(window, method._replace(time_limit_s=limit_s))

        return [Contender(solver, formulation, solve, partial(prepare_for, method=method))]


class Dispatches(Problems):
    name, noun, formulations = "dispatch", "dispatches", ("dispatch",)

    def __init__(self, case: Case, screen: bool = False) -> None:
        super().__init__(case, screen)
        self._keys = case.scenario.controller.settings_for(Zones)
        if self._keys.gap == Zones.Settings.model_fields["gap"].default:  # too loose to show agreement
            self._keys = self._keys.model_copy(update={"gap": SolverSettings.model_fields["gap"].default})
        self.time_limit_s = self._keys.time_limit_s or self.time_limit_s

    def milp(self, problem: Dispatch, formulation: str) -> Milp:
        simplified = problem.simplified()
        return pose_dispatch(simplified, *relax(simplified)).milp

    def _tables(self, scenario: Any) -> dict[str, Choice]:
        return {"controller": _as(scenario.controller, Zones, always_solve=False)}

    def _source(self, aggregator: Aggregator) -> Any:
        return aggregator.controller

    def _contender(self, solver: str, formulation: str) -> list[Contender]:
        chosen, pool = solver_of(_with_solver(self._keys, solver))._replace(small=True), open_pool(0)
        prepare = backend_of(chosen).prepare

        def solve(simplified: Dispatch, limit_s: float) -> Outcome:
            return solve_dispatch(simplified, chosen, pool, math.inf, limit_s, not self._screen)

        return [
            Contender(
                solver, formulation, solve, lambda simplified: prepare(self.milp(simplified, formulation))
            )
        ]


class Updates(Problems):
    """The two convex programs of fused feedback. An outcome's `gap` is its distance from the closed form."""

    name, noun, formulations = "fusion", "updates", ("correction", "weights")
    solvers = ("clarabel", "scs", "osqp", "highs")
    none = "No meter reading arrived. Lengthen duration_s, or lower comms.reading_loss."

    def milp(self, problem: Any, formulation: str) -> Milp:
        raise InputError("--export writes MILPs, but fused feedback poses convex programs. Leave it out.")

    def _tables(self, scenario: Any) -> dict[str, Choice]:
        estimator = scenario.estimator
        if estimator.chosen.probabilistic or estimator.chosen.reference:  # these get no feedback
            estimator = type(estimator).model_validate(_general(estimator) | {"kind": Predictor})
        return {
            "estimator": estimator,
            "controller": scenario.controller.model_copy(update={"feedback": "fused"}),
        }

    def _source(self, aggregator: Aggregator) -> Any:
        return aggregator.fusion

    def _contender(self, solver: Any, formulation: str) -> list[Contender]:
        try:
            check_solver(solver)
        except ValueError as error:
            raise InputError(f"--solvers: {error}") from None
        if formulation == "weights" and solver not in WITH_EXPONENTIAL_CONE:
            return []
        keys, choices = self.case.scenario.controller.fusion, ({"solver": solver}, {"closed_form": True})
        make: Any = partial(FixedShare, len(keys.experts), keys.weight_rule)
        program, exact = ((make if formulation == "weights" else MirrorDescent)(**each) for each in choices)

        def solve(update: Update, limit_s: float = math.inf) -> Outcome:
            failed, began = program.fallbacks, time.perf_counter()
            found, seconds = _updated(program, update), time.perf_counter() - began
            gap = float(np.abs(found - _updated(exact, update)).max() / max(np.abs(found).max(), 1))
            status = "failed" if program.fallbacks > failed else "optimal"
            return Outcome(status, gap=gap, seconds=seconds, called=True)

        return [Contender(solver, formulation, solve, solve)]


KINDS: dict[str, type[Problems]] = {kind.name: kind for kind in (Windows, Dispatches, Updates)}


def _updated(program: FixedShare | MirrorDescent, update: Update) -> Any:
    if isinstance(program, MirrorDescent):
        return program.correct(*update.correction)
    program.log_weights, program.recent_losses = update.log_weights, update.recent_losses.copy()
    return program.update(update.losses)


def _general(table: Choice) -> dict[str, Any]:
    return table.model_dump(include=set(type(table).model_fields))


def _as(table: Choice, kind: Any, **keys: Any) -> Any:
    """The table with this kind in it. A plug-in that is built on that kind stays."""
    kind = table.chosen if issubclass(table.chosen, kind) else kind
    return type(table).model_validate(
        _general(table) | table.settings_for(kind).model_dump() | keys | {"kind": kind}
    )


def _with_solver(keys: Any, solver: str, **more: Any) -> Any:
    """Raw options go to the scenario's own solver only."""
    options = keys.solver_options if solver == keys.solver else {}
    return keys.model_copy(update={"solver": solver, "solver_options": options, **more})
