"""From each zone's options to a choice: relax it, solve what is left in a worker, and say how that went."""

import math
import time

import numpy as np

from aggregator.solving.backend import Answer, Solver
from aggregator.solving.by_name import backend_of
from aggregator.solving.outcome import Outcome, of_task_error, status_of
from aggregator.solving.pool import Pool
from formulations.dispatch.model import pose_dispatch
from formulations.dispatch.problem import Dispatch
from formulations.dispatch.relaxation import relax
from formulations.milp import Milp

_ROUNDING = 1e-9
_TANGENT_ERROR = 2e-3  # the model's square, and a solver's tolerances, stay within this share


def solve_dispatch(
    problem: Dispatch,
    solver: Solver,
    pool: Pool,
    seconds_left: float,
    time_limit_s: float = math.inf,
    always: bool = False,
) -> Outcome:
    """Never raises for a solver's fault: `fit` always holds a choice, at worst the relaxation's.

    `gap` is from the relaxation's bound, which holds for the whole problem. With `always`, the solver is
    called even where that bound leaves it nothing to gain.
    """
    began = time.monotonic()
    problem = problem.simplified()
    relaxed = relax(problem)
    choice = relaxed.choice
    objective = problem.objective(relaxed.choice)
    outcome = Outcome("optimal", skipped=True, nodes=0)
    slack = solver.gap * objective + _ROUNDING
    if always or objective - relaxed.bound > slack:
        posed = pose_dispatch(problem, *relaxed)
        if always or posed.reduced or np.any(posed.milp.data["usable"]):
            left_s = seconds_left - (time.monotonic() - began)
            outcome = _solved(posed.milp, solver, pool, left_s, time_limit_s)._replace(reduced=posed.reduced)
        if outcome.fit is not None:
            found = problem.objective(better := posed.read(outcome.fit))
            if found < objective:
                choice = better
                objective = found
            elif outcome.status == "optimal" and found - objective > slack + _TANGENT_ERROR * objective:
                outcome = outcome._replace(status="called a worse choice optimal")
    gap = max(objective - relaxed.bound - _ROUNDING, 0) / max(objective, _ROUNDING)
    return outcome._replace(fit=choice, objective=objective, gap=gap, seconds=time.monotonic() - began)


def warm_up(solver: Solver) -> None:
    """Load the solver, and build the usual model, before any deadline applies."""
    problem = toy_dispatch()
    none = np.zeros(2)
    _solve((pose_dispatch(problem, np.array([0]), 0.0, none, 0.0).milp, solver, 1.0))


def toy_dispatch() -> Dispatch:
    """One load, which may be off or on."""
    return Dispatch.without_limits(np.zeros(2, dtype=np.int64), np.arange(2.0), np.zeros(2), 1.0)


def _solved(milp: Milp, solver: Solver, pool: Pool, left_s: float, time_limit_s: float) -> Outcome:
    if left_s <= 0:
        return Outcome("late")
    task = (milp, solver, min(time_limit_s, left_s / 2))
    ((_, answer),) = pool.run(_solve, [task], left_s)
    if isinstance(answer, Exception):
        return of_task_error(answer)._replace(called=True)
    return Outcome(
        status_of(answer), answer.values, nodes=answer.nodes, called=True, solver_s=answer.solver_s
    )


def _solve(task: tuple[Milp, Solver, float]) -> Answer:
    milp, solver, time_limit_s = task
    return backend_of(solver).solve(milp, time_limit_s)
