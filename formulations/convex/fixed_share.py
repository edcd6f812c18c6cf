"""The weight update of Fixed Share and the MMKF (Ledva et al., eqs. 7, 11, 22 and 23)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from formulations.arrays import Floats
from formulations.convex.program import ConvexSolver, Program, check_solver, kept

_WORST_LOSS = 1e100  # stands for inf and NaN, and can be added up for ever
_WORST_COST = 30.0  # a weight below exp(-30) is beneath any solver's tolerance


@dataclass(frozen=True, kw_only=True)
class WeightRule:
    """w ← λ/N + (1 − λ) · softmax(γ log w − η ℓ), with η `rate`, λ `share` and γ `decay`.

    With a `window`, the last so many losses are summed and the old weights play no part (eq. 23).
    The defaults, with negative log-likelihoods for losses, are Bayes' rule: the MMKF (eq. 7).
    """

    rate: float = 1.0
    share: float = 0.0
    decay: float = 1.0
    window: int = 0

    def __post_init__(self) -> None:
        if not 0 < self.rate <= 1e100:
            raise ValueError(f"rate is {self.rate}, but must be above 0 and finite.")
        for name in ("share", "decay"):
            if not 0 <= getattr(self, name) <= 1:
                raise ValueError(f"{name} is {getattr(self, name)}, but must be from 0 to 1.")
        if self.window < 0 or not isinstance(self.window, int):
            raise ValueError(f"window is {self.window}, but must be a count of steps, or 0 for none.")
        if self.window and self.decay != 1:
            raise ValueError("a rule takes a window or a decay, not both.")


class FixedShare:
    """Weights on a number of `experts`, as the solution of  min cᵀw + Σ w log w  on the simplex.

    The cost is c = η ℓ − γ log w, by the `rule`. Given several rules, each has a row of losses and of
    weights, and all share one solve by the CVXPY `solver`. The whole memory is `log_weights` and
    `recent_losses`. `closed_form` takes the softmax in place of the program, as does a failed solve,
    which `fallbacks` counts.
    """

    def __init__(
        self,
        experts: int,
        rule: WeightRule | Sequence[WeightRule],
        *,
        solver: ConvexSolver = "clarabel",
        closed_form: bool = False,
    ) -> None:
        check_solver(solver, entropy_in=None if closed_form else "the weight update")
        rules = [rule] if isinstance(rule, WeightRule) else rule
        if experts < 1 or not rules:
            raise ValueError("Fixed Share needs at least one expert and one rule.")
        self._shape = (experts,) if isinstance(rule, WeightRule) else (len(rules), experts)
        columns = np.array([(r.rate, r.share, r.decay * (not r.window), r.window) for r in rules])
        self._rate, self._share, self._memory, window = columns.T[..., None]
        depth = max(1, int(window.max()))
        self._in_window = np.arange(depth)[:, None, None] < np.maximum(window, 1)
        self.log_weights = np.full((len(rules), experts), -math.log(experts))
        self.recent_losses: Floats = np.zeros((depth, len(rules), experts))
        self.fallbacks = 0
        self.solver_s = 0.0  # within the solver, in the latest update
        self._solver = None if closed_form else solver

    @property
    def weights(self) -> Floats:
        """The weights, which sum to one."""
        return np.exp(_normalised(self.log_weights)).reshape(self._shape)

    def update(self, losses: ArrayLike) -> Floats:
        """Take one step's losses and return the new weights. NaN counts as the worst loss."""
        loss = np.asarray(losses, dtype=float)
        if loss.shape != self._shape:
            raise ValueError(f"losses has shape {loss.shape}, but must have shape {self._shape}.")
        loss = np.fmin(loss, _WORST_LOSS).clip(-_WORST_LOSS).reshape(self.log_weights.shape)
        self.recent_losses[1:] = self.recent_losses[:-1]
        self.recent_losses[0] = loss - loss.min(axis=1, keepdims=True)
        # Summed afresh: a running sum would keep the rounding error of an absurd loss for ever.
        counted = (self.recent_losses * self._in_window).sum(axis=0)
        cost = self._rate * counted - self._memory * self.log_weights
        log_weights = self._minimise(cost - cost.min(axis=1, keepdims=True))
        with np.errstate(divide="ignore"):
            floor = np.log(self._share / cost.shape[1])
            self.log_weights = np.logaddexp(floor, np.log1p(-self._share) + log_weights)
        return self.weights

    def _minimise(self, cost: Floats) -> Floats:
        """The logarithm of the program's solution."""
        if self._solver:
            program, weights, sum_to_one = kept(weight_program, *cost.shape, solver=self._solver)
            solved = program.solve(np.minimum(cost, _WORST_COST))
            self.solver_s = program.solver_s
            if solved:
                # A solver loses tiny weights. A floor covers that; with none, the dual value ν
                # gives them back through the optimality condition log w = −c − 1 − ν.
                primal = np.log(np.maximum(program.value(weights), 1e-300))
                if self._share.all():
                    return primal
                dual = -cost - 1 - np.reshape(program.dual(sum_to_one), (-1, 1))
                return np.where(self._share > 0, primal, dual)
            self.fallbacks += 1
        return _normalised(-cost)


def weight_program(rules: int, experts: int, solver: str) -> tuple[Program, cp.Variable, cp.Constraint]:
    """min cᵀw − Σ entr(w) subject to Σ w = 1, for each rule."""
    cost, weights = cp.Parameter((rules, experts)), cp.Variable((rules, experts))
    sum_to_one = cp.sum(weights, axis=1) == 1
    goal = cp.Minimize(cp.sum(cp.multiply(cost, weights) - cp.entr(weights)))
    return Program(cp.Problem(goal, [sum_to_one]), [cost], solver), weights, sum_to_one


def _normalised(log_weights: Floats) -> Floats:
    return log_weights - np.logaddexp.reduce(log_weights, axis=1, keepdims=True)
