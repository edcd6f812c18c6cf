"""Any solver that Pyomo can call, CBC and GLPK among them."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError
from pyomo.common.tee import capture_output
from pyomo.opt import SolutionStatus
from pyomo.opt import TerminationCondition as Ended

from aggregator.core.errors import InputError, suggest
from aggregator.solving.backend import AbsentSolver, Answer, Solver, quiet_pyomo, rejected
from aggregator.solving.model_terms import ALL_TERMS, check_terms, objective_of
from formulations.milp import Milp

# Each family's names for the time limit, the relative gap and the threads.
_NAMES = {
    "cbc": ("seconds", "ratioGap", "threads"),
    "glpk": ("tmlim", "mipgap", ""),
    "gurobi": ("TimeLimit", "MIPGap", "Threads"),
    "cplex": ("timelimit", "mip_tolerances_mipgap", "threads"),
    "xpress": ("timelimit", "miprelstop", "threads"),
    "highs": ("time_limit", "mip_rel_gap", "threads"),
    "scip": ("limits/time", "limits/gap", "lp/threads"),
}
_ONLY_LINEAR = ("cbc", "glpk", "highs")  # any other gets the whole model, and Pyomo raises if it cannot
_CURES = {
    "cbc": "Run apt install coinor-cbc, or brew install cbc.",
    "glpk": "Run apt install glpk-utils, or brew install glpk.",
    "gurobi": "Run pip install gurobipy.",
    "cplex": "Run pip install cplex, and choose cplex_direct.",
}
_COMPLAINT = re.compile(
    r"no match for|invalid|valid range|possible options|was illegal|unknown (option|param)", re.I
)


class ThroughPyomo:
    def __init__(self, solver: Solver) -> None:
        # Pyomo would run an unknown name as a program, so only registered ones get this far.
        if solver.name not in pyo.SolverFactory:
            names = ["highs", "scip", "cbc", "glpk", *(name for name in pyo.SolverFactory if name[0] != "_")]
            raise InputError(
                f"solver is {solver.name!r}, which Pyomo does not know. {suggest(solver.name, names)}"
            )
        self._family = next((family for family in _NAMES if family in solver.name), "")
        with quiet_pyomo():
            self._solver = pyo.SolverFactory(solver.name)
            if not self._solver.available(exception_flag=False):
                raise AbsentSolver(solver.name, _CURES.get(self._family, "See Pyomo's list of solvers."))
        self._time_limit, gap, threads = _NAMES[self._family] if self._family else ("", "", "")
        self._options: dict[Any, Any] = {gap: solver.gap, threads: solver.threads}
        self._options.pop("", None)
        if self._family == "cbc":
            # CBC counts processor time unless told, and takes one thread to mean one more.
            self._options |= {"timeMode": "elapsed", "threads": solver.threads * (solver.threads > 1)}
        self._name = solver.name
        self._gap = solver.gap
        self._models: dict[Any, Any] = {}
        for name, value in solver.options:
            self._options[name] = "" if value is True and self._family == "glpk" else value
            if (
                not re.fullmatch(r"[\w/]+", name)
                or not re.fullmatch(r"[\w.+-]*", str(value))
                or not self._accepts()
            ):
                raise rejected(solver, f"{name} = {value!r}")
        if self._family == "highs":
            # It would warn of each coefficient that becomes 0.
            self._options.setdefault("output_flag", False)

    def prepare(self, milp: Milp) -> Any:
        if (model := self._models.get(milp.shape)) is not None:
            milp.fill(model)
            return model
        model = milp.model()
        check_terms(model, self._name, () if self._family in _ONLY_LINEAR else ALL_TERMS)
        if milp.is_reusable:
            self._models[milp.shape] = model
        return model

    def solve(self, milp: Milp, time_limit_s: float) -> Answer:
        model = self.prepare(milp)
        with quiet_pyomo():
            results = self._call(model, time_limit_s)
            answer = self._answer(model, results)
        told_s = (_number(getattr(results.solver, name, None)) for name in ("time", "wallclock_time"))
        return replace(answer, solver_s=next(filter(math.isfinite, told_s), math.nan))

    def _answer(self, model: Any, results: Any) -> Answer:
        ended = results.solver.termination_condition
        if ended == Ended.infeasible:
            return Answer("infeasible")
        stopped = ended in (Ended.maxTimeLimit, Ended.maxEvaluations, Ended.maxIterations, Ended.feasible)
        stopped = stopped or ended == Ended.intermediateNonInteger
        # Pyomo has no common name for the other limits, such as on solutions or on the objective.
        stopped = stopped or any(each.status == SolutionStatus.stoppedByLimit for each in results.solution)
        if ended != Ended.optimal and not stopped:
            return Answer("failed")
        if not len(results.solution) or ended == Ended.intermediateNonInteger:
            return Answer("limit")
        for variable in model.component_data_objects(pyo.Var):
            if not variable.fixed:  # some solvers list only what is not 0
                variable.set_value(0, skip_validation=True)
        model.solutions.load_from(results)
        values = {
            block.name: np.array([variable.value or 0.0 for variable in block.values()])
            for block in model.component_objects(pyo.Var)
        }
        goal = objective_of(model)
        objective = pyo.value(goal)
        bound = results.problem.lower_bound if goal.is_minimizing() else results.problem.upper_bound
        nodes = _number(results.solver.statistics.branch_and_bound.number_of_created_subproblems)
        gap = abs(objective - _number(bound)) / max(abs(objective), 1e-9)
        if self._family == "glpk" and "RELATIVE MIP GAP TOLERANCE REACHED" in self._log():
            stopped = False
        if not stopped and gap > self._gap + 1e-6:
            gap = math.nan  # CBC reports the root's bound, not the final one
        return Answer(
            "limit" if stopped else "optimal", values, objective, nodes, gap, not goal.is_minimizing()
        )

    def _call(self, model: Any, time_limit_s: float) -> Any:
        limit = {}
        if self._time_limit and math.isfinite(time_limit_s):
            limit[self._time_limit] = math.ceil(time_limit_s) if self._family == "glpk" else time_limit_s
        if hasattr(self._solver, "set_instance") and self._solver.__class__.__name__.endswith("Persistent"):
            self._solver.set_instance(model)
        return self._solver.solve(model, load_solutions=False, options=limit | self._options)

    def _log(self) -> str:
        return str(getattr(self._solver, "_log", ""))

    def _accepts(self) -> bool:
        """Pyomo passes options on unchecked, so solve something trivial and read the solver's log."""
        model = pyo.ConcreteModel()
        model.x = pyo.Var(within=pyo.Binary)
        model.some = pyo.Constraint(expr=model.x >= 0.5)
        model.cost = pyo.Objective(expr=model.x)
        try:
            with quiet_pyomo(), capture_output() as printed:
                self._call(model, 10.0)
        except (ApplicationError, ValueError, RuntimeError, AttributeError, KeyError):
            return False
        return not _COMPLAINT.search(self._log() + printed.getvalue())


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan
