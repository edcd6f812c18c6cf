"""The optimisation problems of a run: how each kind is recorded, and posed again to any solver."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from aggregator.controllers.zones import Zones
from aggregator.core import limits
from aggregator.core.errors import InputError, suggest
from aggregator.core.progress import Progress, silent
from aggregator.core.registry import Choice, kinds_of
from aggregator.core.settings import Section, checked
from aggregator.demand.fusion import Update
from aggregator.estimators.formulation import LiteralFormulation
from aggregator.estimators.mhse import Mhse
from aggregator.estimators.mhse_settings import BUILT_IN_FORMULATIONS, method_of
from aggregator.estimators.predictor import Predictor
from aggregator.planning.plan import solve_plan
from aggregator.simulation.case import Case
from aggregator.simulation.simulation import Simulation
from aggregator.solving.backend import AbsentSolver, Method, Solver, UnsupportedModel
from aggregator.solving.by_name import SolverSettings, backend_of, solver_of
from aggregator.solving.dispatch import solve_dispatch
from aggregator.solving.outcome import Outcome
from aggregator.solving.pool import open_pool
from aggregator.solving.windows import pose, prepare_for, solve_window
from aggregator.studies.rivals import Rival, rivals_of
from formulations.convex.fixed_share import FixedShare
from formulations.convex.program import WITH_EXPONENTIAL_CONE, check_solver
from formulations.convex.robust_descent import RobustDescent
from formulations.dispatch.model import pose_dispatch
from formulations.dispatch.problem import Dispatch
from formulations.dispatch.relaxation import relax
from formulations.milp import Milp

# The run that poses the problems is the same whichever solvers are then tried on them.
_RECORDING: dict[str, Any] = {"solver": "highs", "solver_options": {}, "always_solve": False}


@dataclass(frozen=True)
class Contender:
    """One rival on one formulation."""

    rival: Rival
    formulation: str
    solve: Callable[[Any, float], Outcome] | None = None  # takes a problem and a time limit
    prepare: Callable[[Any], object] = lambda problem: None  # what a long-lived worker has done already
    cure: str = ""  # how to install the solver, if it is absent
    refusal: str = ""  # why it cannot take this formulation


class Problems(ABC):
    """One kind of problem, in a scenario that is changed so as to pose it."""

    name: ClassVar[str]
    noun: ClassVar[str]
    formulations: tuple[str, ...]
    solvers: ClassVar[tuple[str, ...]] = ("highs", "scip", "cbc", "glpk")
    none: ClassVar[str] = "Lengthen duration_s, or shorten comms.outage_for_s."

    def __init__(self, case: Case, screen: bool = False) -> None:
        scenario = case.scenario.in_one_process()
        self.case = replace(case, scenario=scenario.model_copy(update=self._tables(scenario)))
        self._screen = screen
        # The scenario's solver, and its options.
        self._own_solver: tuple[str, Mapping[str, Any]] = (self.solvers[0], {})
        self.per_step = 1
        self.time_limit_s = scenario.step_s
        self.usual_formulations = self.formulations

    def record(self, count: int, progress: Progress = silent) -> list[Any]:
        """`count` problems spread evenly over the run, or all if there are fewer."""
        if not (kept := self._sample(count, progress)):
            raise InputError(f"This run has no {self.noun}. {self.none}")
        return kept

    def _sample(self, count: int, progress: Progress) -> list[Any]:
        scenario = self.case.scenario
        kept = []
        total = scenario.steps * self.per_step
        # A random place within each equal stretch, lest the sample fall into step with the reports.
        edges = np.linspace(0, total, min(count, total) + 1).astype(int)
        wanted = np.random.default_rng(scenario.seed).integers(edges[:-1], edges[1:]).tolist()[::-1]
        with Simulation.of(self.case) as simulation:
            posed: list[Any] = []
            self._source(simulation).on_problem = posed.append
            simulation.warm_up()
            while wanted and (step := simulation.homes.step) < scenario.steps:
                simulation.step()
                for place, problem in enumerate(posed, step * self.per_step):
                    if wanted and wanted[-1] <= place:  # a step that poses none passes its turn on
                        wanted.pop()
                        kept.append(problem)
                posed.clear()
                progress(step + 1, scenario.steps)
        return kept

    def contenders(
        self, solvers: Sequence[str], formulations: Sequence[str], named: Mapping[str, Any] | None = None
    ) -> list[Contender]:
        if unknown := [form for form in formulations if form not in self.formulations]:
            raise InputError(
                f"--formulations: there is no {unknown[0]} for --problem {self.name}. "
                + suggest(unknown[0], self.formulations)
            )
        found: list[Contender] = []
        for rival in rivals_of(solvers, named or {}, *self._own_solver):
            for formulation in dict.fromkeys(formulations):
                try:
                    found += self._contender(rival, formulation)
                except AbsentSolver as absent:
                    found.append(Contender(rival, formulation, cure=absent.cure))
                except UnsupportedModel as refusal:
                    found.append(Contender(rival, formulation, refusal=str(refusal)))
        if found and all(each.refusal for each in found):
            raise UnsupportedModel(found[0].refusal)
        return found

    def model_of(self, formulation: str) -> str:
        """The same for formulations that have the same optimum."""
        return formulation

    @abstractmethod
    def milp(self, problem: Any, formulation: str) -> Milp:
        """The problem as it goes to a solver."""

    @abstractmethod
    def _tables(self, scenario: Any) -> Mapping[str, Section]:
        """The scenario's tables that must change."""

    @abstractmethod
    def _source(self, simulation: Simulation) -> Any:
        """The part whose `on_problem` is called with each."""

    @abstractmethod
    def _contender(self, rival: Rival, formulation: str) -> list[Contender]:
        """Empty if that solver cannot take that formulation."""


class Windows(Problems):
    name = "window"
    noun = "windows"
    none = "Every step has a report. Lengthen duration_s or comms.report_s."

    def __init__(self, case: Case, screen: bool = False) -> None:
        self.formulations = (*BUILT_IN_FORMULATIONS, *kinds_of(LiteralFormulation))
        super().__init__(case, screen)
        self._keys = keys = case.scenario.estimator.settings_for(Mhse)
        self._own_solver = (keys.solver, keys.solver_options)
        self.per_step = len(case.fleet.substations)
        self.time_limit_s = keys.time_limit_s or self.time_limit_s
        is_built_in = keys.formulation in BUILT_IN_FORMULATIONS
        self.usual_formulations = BUILT_IN_FORMULATIONS if is_built_in else (keys.formulation,)

    def milp(self, problem: Any, formulation: str) -> Milp:
        milp = pose(problem, method_of(_changed(self._keys, formulation=formulation, always_solve=True))).milp
        assert milp is not None
        return milp

    def model_of(self, formulation: str) -> str:
        return formulation if formulation in kinds_of(LiteralFormulation) else "literal"

    def _tables(self, scenario: Any) -> dict[str, Choice]:
        return {"estimator": _as(scenario.estimator, Mhse, formulation="tight", **_RECORDING)}

    def _source(self, simulation: Simulation) -> Any:
        return simulation.aggregator.estimator

    def _contender(self, rival: Rival, formulation: str) -> list[Contender]:
        keys = _with_rival(self._keys, rival, formulation=formulation, always_solve=not self._screen)
        Mhse.check_settings(keys)
        method = method_of(keys)

        def solve(window: Any, limit_s: float) -> Outcome:
            return solve_window(window, method._replace(time_limit_s=limit_s))

        return [Contender(rival, formulation, solve, partial(prepare_for, method=method))]


class HardWindows(Windows):
    """Those that HiGHS cannot close at the root of its search."""

    noun = "windows that need branching"
    none = "Try the scenario hard-windows, or lengthen duration_s."

    def _sample(self, count: int, progress: Progress) -> list[Any]:
        one_node = Solver(options=(("mip_max_nodes", 1),))
        root = Method(one_node, free_loads=self._keys.free_loads, settle=self._screen)
        every = super()._sample(limits.RUNS, progress)
        hard = [each for each in every if solve_window(each, root).status.startswith("stopped at a limit")]
        return [hard[k] for k in np.linspace(0, len(hard) - 1, min(count, len(hard))).astype(int)]


class Dispatches(Problems):
    name = "dispatch"
    noun = "dispatches"
    formulations = ("dispatch",)

    def __init__(self, case: Case, screen: bool = False) -> None:
        super().__init__(case, screen)
        self._keys = case.scenario.controller.settings_for(Zones)
        self._own_solver = (self._keys.solver, self._keys.solver_options)
        if self._keys.gap == Zones.Settings.model_fields["gap"].default:  # too loose to show agreement
            self._keys = self._keys.model_copy(update={"gap": SolverSettings.model_fields["gap"].default})
        self.time_limit_s = self._keys.time_limit_s or self.time_limit_s

    def milp(self, problem: Dispatch, formulation: str) -> Milp:
        simplified = problem.simplified()
        return pose_dispatch(simplified, *relax(simplified)).milp

    def _tables(self, scenario: Any) -> dict[str, Choice]:
        return {"controller": _as(scenario.controller, Zones, **_RECORDING)}

    def _source(self, simulation: Simulation) -> Any:
        return simulation.aggregator.controller

    def _contender(self, rival: Rival, formulation: str) -> list[Contender]:
        chosen = solver_of(_with_rival(self._keys, rival))._replace(small=True)
        pool = open_pool(0)
        backend = backend_of(chosen)

        def solve(simplified: Dispatch, limit_s: float) -> Outcome:
            return solve_dispatch(simplified, chosen, pool, math.inf, limit_s, not self._screen)

        def prepare(simplified: Dispatch) -> None:
            backend.prepare(self.milp(simplified, formulation))

        return [Contender(rival, formulation, solve, prepare)]


class Plans(Problems):
    name = "plan"
    noun = "plans"
    formulations = ("plan",)
    none = "Lengthen duration_s, and clear market.bids."

    def __init__(self, case: Case, screen: bool = False) -> None:
        super().__init__(case, screen)
        self.time_limit_s = case.scenario.plan.time_limit_s

    def milp(self, problem: Milp, formulation: str) -> Milp:
        return problem

    def _sample(self, count: int, progress: Progress) -> list[Any]:
        """The first that the run makes, since each takes a block of it."""
        posed: list[Milp] = []
        with Simulation.of(self.case, compared=False) as simulation:
            if simulation.planning:
                self._source(simulation).on_problem = posed.append
            while simulation.planning and len(posed) < count and not simulation.done:
                simulation.step()
                progress(simulation.homes.step, self.case.scenario.steps)
        return posed

    def _tables(self, scenario: Any) -> Mapping[str, Section]:
        return {"plan": scenario.plan.model_copy(update={"rolling": True, "solver": "highs"})}

    def _source(self, simulation: Simulation) -> Any:
        return simulation.planning and simulation.planning.planner

    def _contender(self, rival: Rival, formulation: str) -> list[Contender]:
        chosen = Solver(rival.solver, options=tuple(rival.options.items()))

        def solve(milp: Milp, limit_s: float) -> Outcome:
            return solve_plan(milp, chosen, limit_s)

        return [Contender(rival, formulation, solve, backend_of(chosen).prepare)]


class Updates(Problems):
    """The two convex programs of fused feedback. The weights' `gap` is their distance from a softmax."""

    name = "fusion"
    noun = "updates"
    formulations = ("correction", "weights")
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

    def _source(self, simulation: Simulation) -> Any:
        return simulation.aggregator.fusion

    def _contender(self, rival: Rival, formulation: str) -> list[Contender]:
        solver: Any = rival.solver
        try:
            check_solver(solver)
        except ValueError as error:
            raise InputError(f"--solvers: {error}") from None
        if rival.options:
            raise InputError(
                f"The rival {rival.name!r} has options, which only MILP solvers take. Remove them."
            )
        if formulation == "correction":
            solve = partial(_corrected, RobustDescent(solver=solver))
        elif solver in WITH_EXPONENTIAL_CONE:
            keys = self.case.scenario.controller.fusion
            make = partial(FixedShare, len(keys.experts), keys.weight_rule)
            solve = partial(_weighed, make(solver=solver), make(closed_form=True))
        else:
            return []
        return [Contender(rival, formulation, solve, solve)]


KINDS: dict[str, type[Problems]] = {
    "window": Windows,
    "hard-window": HardWindows,
    "dispatch": Dispatches,
    "plan": Plans,
    "fusion": Updates,
}


def _corrected(descent: RobustDescent, update: Update, limit_s: float = math.inf) -> Outcome:
    failed = descent.fallbacks
    began = time.perf_counter()
    objective = descent.correct(update.correction).objective
    outcome = Outcome("optimal", seconds=time.perf_counter() - began, called=True, solver_s=descent.solver_s)
    if descent.fallbacks > failed:
        return outcome._replace(status="failed")
    return outcome._replace(objective=objective)


def _weighed(mixer: FixedShare, exact: FixedShare, update: Update, limit_s: float = math.inf) -> Outcome:
    for each in (mixer, exact):
        each.log_weights = update.log_weights
        each.recent_losses = update.recent_losses.copy()
    failed = mixer.fallbacks
    began = time.perf_counter()
    weights = mixer.update(update.losses)
    seconds = time.perf_counter() - began
    gap = float(np.abs(weights - exact.update(update.losses)).max())
    status = "failed" if mixer.fallbacks > failed else "optimal"
    return Outcome(status, gap=gap, seconds=seconds, called=True, solver_s=mixer.solver_s)


def _general(table: Choice) -> dict[str, Any]:
    return table.model_dump(include=set(type(table).model_fields), exclude_unset=True)


def _as(table: Choice, kind: Any, **keys: Any) -> Any:
    """The table with this kind in it. A plug-in that is built on that kind stays."""
    kind = table.chosen if issubclass(table.chosen, kind) else kind
    return type(table).model_validate(
        _general(table) | table.settings_for(kind).model_dump() | keys | {"kind": kind}
    )


def _with_rival(keys: Any, rival: Rival, **more: Any) -> Any:
    return _changed(keys, solver=rival.solver, solver_options=rival.options, **more)


def _changed(keys: Any, **changes: Any) -> Any:
    return checked(type(keys), keys.model_dump() | changes, "The solver study")
