"""The dispatch MILP and its relaxation, against enumeration."""

import itertools
import os
import signal
from contextlib import closing
from functools import cache

import numpy as np
import pytest
from scipy import sparse

from aggregator.solving.backend import AbsentSolver, Solver
from aggregator.solving.by_name import backend_of
from aggregator.solving.dispatch import solve_dispatch, warm_up
from aggregator.solving.pool import open_pool
from formulations.dispatch.problem import Dispatch
from formulations.dispatch.relaxation import relax

HERE = open_pool(0)


def random_dispatch(seed, zones=5, options=4):
    """With no limit, or with one on a zone, one on two zones and one on all, which may not be met."""
    rng = np.random.default_rng(seed)
    zone, power_kw = np.repeat(np.arange(zones), options), rng.uniform(0, 20, zones * options)
    power_kw[rng.random(len(zone)) < 0.2] = 0
    covers = np.array([zone == 0, zone < 2, zone >= 0])[: seed % 4]
    limit_kw = covers.sum(axis=1) / options * rng.uniform(2, 12, len(covers))
    loading_kw = sparse.csr_array((covers * power_kw).T)
    return Dispatch(
        zone, power_kw, rng.uniform(0, 15, len(zone)), rng.uniform(4, 14) * zones, loading_kw, limit_kw, 500.0
    )


def cost_of(problem, choice):
    choice = list(choice)
    overload_kw = np.maximum(problem.loading_kw.toarray()[choice].sum(axis=0) - problem.limit_kw, 0).sum()
    error_kw = problem.power_kw[choice].sum() - problem.setpoint_kw
    return error_kw**2 + problem.cost[choice].sum() + problem.overload_price * overload_kw


def every_choice(problem):
    return itertools.product(*(np.flatnonzero(problem.zone == zone) for zone in np.unique(problem.zone)))


@cache
def optimum(seed):
    problem = random_dispatch(seed)
    return min(cost_of(problem, choice) for choice in every_choice(problem))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["highs", "scip", "cbc", "glpk"])
def test_every_solver_finds_the_optimum_of_enumeration(name, absent):
    solver, bettered = Solver(name, gap=0.0, small=True), 0
    try:
        backend_of(solver)
    except AbsentSolver as error:
        absent(str(error))
    for seed in range(32):
        problem = random_dispatch(seed)
        outcome = solve_dispatch(problem, solver, HERE, 600)
        assert (outcome.status, outcome.reduced) == ("optimal", False)
        assert cost_of(problem, outcome.fit) == pytest.approx(optimum(seed), rel=1e-9)
        bettered += cost_of(problem, relax(problem.simplified()).choice) > optimum(seed) + 1e-6
    assert bettered >= 8  # so the solver had work to do


@pytest.mark.parametrize("seed", range(12))
def test_the_relaxation_bounds_every_choice_and_simplifying_shifts_all_alike(seed):
    problem = random_dispatch(seed, zones=4)
    simple = problem.simplified()
    relaxed, shifts = relax(simple), []
    for choice in map(list, every_choice(problem)):
        miss_kw = problem.power_kw[choice].sum() - problem.setpoint_kw - relaxed.error_kw
        assert (
            cost_of(simple, choice) >= relaxed.bound + relaxed.reduced_cost[choice].sum() + miss_kw**2 - 1e-6
        )
        shifts.append(cost_of(problem, choice) - cost_of(simple, choice))
    assert np.ptp(shifts) < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_among_many_zones_the_relaxation_loses_no_more_than_one_zones_cost(seed):
    """Shapley and Folkman's lemma: only a zone or so for each constraint is left between two options."""
    problem = random_dispatch(seed, zones=2000).simplified()
    relaxed = relax(problem)
    assert 0 <= cost_of(problem, relaxed.choice) - relaxed.bound < 15 * (1 + len(problem.limit_kw))


@pytest.mark.slow
def test_with_no_time_or_a_stopped_worker_the_relaxation_answers(cold_workers):
    problem, solver = random_dispatch(4), Solver(gap=0.0, small=True)
    relaxed = relax(problem.simplified()).choice.tolist()
    late = solve_dispatch(problem, solver, HERE, 0.0)
    assert (late.status, late.fit.tolist()) == ("late", relaxed)
    with closing(open_pool(1, (warm_up, solver))) as pool:
        os.kill(pool._workers[0].process.pid, signal.SIGSTOP)
        stuck = solve_dispatch(problem, solver, pool, 0.3)
        assert (stuck.status, stuck.fit.tolist()) == ("late", relaxed)
        assert solve_dispatch(problem, solver, pool, 600).status == "optimal"
