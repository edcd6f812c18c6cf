"""A step of Dynamic Mirror Descent that keeps its loss whole, with the Huber loss and with bounds.

Ledva et al.'s eq. 9 takes only the loss's gradient. Keeping the loss itself lets a reading and a bound
pull against each other.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from formulations.arrays import Floats
from formulations.convex.program import ConvexSolver, Program, check_solver, kept
from formulations.convex.stacks import times

_FAR = 1e3  # in the program's own units, where a solution is about 1: a bound or a price that cannot act


class Step(NamedTuple):
    """For expert e and meter m, the state is x̂ + root z, where the shocks z are standard normal."""

    estimate: Floats  # x̂: (experts, meters, states)
    root: Floats  # (experts, meters, states, shocks)
    effect: Floats  # of each shock on the reading: (experts, meters, shocks). All 0 if there is no reading.
    residual: Floats  # the reading less its forecast: (experts, meters)
    weights: Floats  # (experts,)
    threshold: Floats | None  # (meters,): the residual beyond which the loss is linear
    bounds: Floats | None  # (2, meters): the least and the most of the first state


class Corrected(NamedTuple):
    state: Floats
    outlier: Floats  # (meters,): the part of each reading that no expert was asked to explain
    objective: float


class RobustDescent:
    """min Σ weight[e] ½|z[e, m]|² + Σ price[m] |outlier[m]|

    subject to  effect[e, m]·z[e, m] + outlier[m] = residual[e, m],  and the bounds.

    A square and an absolute value together are the Huber loss. An outlier is a fact about the meter, so all
    experts share it. That couples their bounds, and leaves no closed form. With no threshold and no bounds
    this is the Kalman filter, which `closed_form` takes in any case. So does a failed solve, which
    `fallbacks` counts.

    Attributes:
        solver_s: The solver's own time in the latest step.
    """

    def __init__(self, *, solver: ConvexSolver = "clarabel", closed_form: bool = False) -> None:
        check_solver(solver)
        self.solver = solver
        self.closed_form = closed_form
        self.fallbacks = 0
        self.solver_s = 0.0

    def correct(self, step: Step) -> Corrected:
        variance = np.square(step.effect).sum(axis=-1)
        variance[variance == 0] = 1.0
        found = None if self.closed_form else self._solve(step, variance)
        if found is None:
            self.fallbacks += not self.closed_form
            found = step.effect * (step.residual / variance)[..., None], np.zeros(len(variance[0]))
        shocks, outlier = found
        objective = step.weights @ np.square(shocks).sum(axis=(1, 2)) / 2
        if step.threshold is not None:
            objective += _price(step.threshold, step.weights, variance) @ np.abs(outlier)
        return Corrected(step.estimate + times(step.root, shocks), outlier, float(objective))

    def _solve(self, step: Step, variance: Floats) -> tuple[Floats, Floats] | None:
        """The shocks and the outliers. Each meter's part is scaled, so that tolerances suit any units."""
        unit = np.sqrt(step.weights @ variance)
        size = np.maximum(np.abs(step.residual / np.sqrt(variance)).max(axis=0), 1)
        bounds = []
        if step.bounds is not None:
            reach = step.root[..., 0, :]
            spread = np.maximum(np.linalg.norm(reach, axis=-1), 1e-300)
            low, high = (step.bounds[:, None] - step.estimate[..., 0]) / spread
            size = np.maximum(size, np.maximum(low, -high).max(axis=0))
            bounds = [reach / spread[..., None], np.maximum(low / size, -_FAR), np.minimum(high / size, _FAR)]
        data = [step.effect / unit[:, None], step.residual / (unit * size), *bounds]
        if step.threshold is not None:
            data += [
                step.weights,
                np.minimum(_price(step.threshold, step.weights, variance) * unit / size, _FAR),
            ]

        form = (*step.effect.shape, step.threshold is not None, step.bounds is not None)
        program, shocks, outlier = kept(robust_program, *form, solver=self.solver)
        solved = program.solve(*data)
        self.solver_s = program.solver_s
        if not solved:
            return None
        outliers = 0.0 if step.threshold is None else program.value(outlier)
        return np.reshape(program.value(shocks), step.effect.shape) * size[:, None], outliers * unit * size


def _price(threshold: Floats, weights: Floats, variance: Floats) -> Floats:
    """The slope of the experts' weighted squares, at a residual of the threshold."""
    return threshold * (weights @ (1 / variance))


def robust_program(*form: int, solver: str) -> tuple[Program, cp.Variable, cp.Variable]:
    """For a `form` of (experts, meters, shocks, with the Huber loss, with bounds). Rows go by expert."""
    experts, meters, width, huber, bounded = form
    rows = experts * meters
    shocks = cp.Variable((rows, width))
    outlier = cp.Variable(meters)
    effect = cp.Parameter((rows, width))
    residual = cp.Parameter(rows)
    parameters = [effect, residual]
    constraints = []
    if bounded:
        reach = cp.Parameter((rows, width))
        low = cp.Parameter(rows)
        high = cp.Parameter(rows)
        parameters += [reach, low, high]
        moved = cp.sum(cp.multiply(reach, shocks), axis=1)
        constraints += [moved >= low, moved <= high]
    explained = cp.sum(cp.multiply(effect, shocks), axis=1)
    cost = cp.sum_squares(shocks) / 2
    if huber:
        weights = cp.Parameter(experts, nonneg=True)
        price = cp.Parameter(meters, nonneg=True)
        parameters += [weights, price]
        explained += outlier[np.tile(np.arange(meters), experts)]
        squares = cp.sum(cp.square(shocks), axis=1)
        cost = weights[np.repeat(np.arange(experts), meters)] @ squares / 2 + price @ cp.abs(outlier)
    problem = cp.Problem(cp.Minimize(cost), [explained == residual, *constraints])
    return Program(problem, parameters, solver), shocks, outlier
