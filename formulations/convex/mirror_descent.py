"""Dynamic Mirror Descent (Ledva et al., eqs. 9-10)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, get_args

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from formulations.arrays import Floats
from formulations.convex.program import ConvexSolver, Program, check_solver
from formulations.convex.stacks import innovation, on_simplex, square_root, stacked, times, vectors

Loss = Literal["squared", "mahalanobis", "huber"]
Divergence = Literal["euclidean", "mahalanobis", "entropic"]
Feasible = Literal["none", "box", "simplex"]


@dataclass(kw_only=True, eq=False)
class MirrorDescent:
    """x̃ = argmin over X of η ∇ℓ(x̂)ᵀx + D(x‖x̂), and then x̂ = Φ(x̃).

    With e = y − C x̂ and d² = eᵀS⁻¹e, the `loss` ℓ is ½|e|² (squared), ½d² (mahalanobis), or ½d²
    up to d = `huber_threshold` and linear in d beyond (huber). The `divergence` D is ½|x − x̂|²
    (euclidean), ½(x − x̂)ᵀP⁻¹(x − x̂) (mahalanobis; P may be singular), or Σ x log(x/x̂) − x + x̂
    (entropic). The `feasible` set X is everything, the box `bounds`, or the simplex. `step` is η.
    The defaults, with S = C P Cᵀ + R, are the Kalman filter (Section V-A).

    Leading axes of the arguments are a batch of experts, which share one solve. The program is
    compiled at the first call with each shape, for the CVXPY `solver`. `closed_form` skips it. A failed
    solve takes the unconstrained step, projected onto X, and `fallbacks` counts it.
    """

    loss: Loss = "mahalanobis"
    divergence: Divergence = "mahalanobis"
    feasible: Feasible = "none"
    step: float = 1.0
    bounds: tuple[ArrayLike, ArrayLike] = (0.0, 1.0)
    huber_threshold: float = 2.0
    solver: ConvexSolver = "clarabel"
    closed_form: bool = False
    fallbacks: int = field(default=0, init=False)
    _programs: dict[tuple[int, int], tuple[Program, cp.Variable]] = field(
        default_factory=dict, init=False, repr=False
    )

    def __post_init__(self) -> None:
        for name, kind in [("loss", Loss), ("divergence", Divergence), ("feasible", Feasible)]:
            if getattr(self, name) not in get_args(kind):
                choices = ", ".join(get_args(kind))
                raise ValueError(f"unknown {name} {getattr(self, name)!r}. Choose from {choices}.")
        for name in ("step", "huber_threshold"):
            if not 0 < getattr(self, name) < math.inf:
                raise ValueError(f"{name} is {getattr(self, name)}, but must be above 0.")
        low, high = (np.asarray(bound, dtype=float) for bound in self.bounds)
        if not (np.isfinite(high - low) & (low <= high)).all():
            raise ValueError(f"bounds are {self.bounds}, but must be finite, the lower one first.")
        entropy = self.divergence == "entropic" and not self.closed_form
        check_solver(self.solver, entropy_in="the entropic divergence" if entropy else None)
        if self.closed_form and self.divergence == "mahalanobis" and self.feasible != "none":
            raise ValueError(
                f"the mahalanobis divergence has no closed form on a {self.feasible}. Turn closed_form off."
            )

    def advance(
        self,
        model: Callable[[Floats], ArrayLike],
        estimate: ArrayLike,
        output_matrix: ArrayLike,
        reading: ArrayLike,
        covariance: ArrayLike | None = None,
        output_covariance: ArrayLike | None = None,
    ) -> Floats:
        """The next step's estimate: `correct`, then any `model` Φ, linear or not (eq. 10).

        `estimate`, `output_matrix`, `reading`, `covariance` and `output_covariance` are as for `correct`.
        """
        state = self.correct(estimate, output_matrix, reading, covariance, output_covariance)
        return stacked("the model's result", model(state), state.shape[:-1], state.shape[-1:])

    def correct(
        self,
        estimate: ArrayLike,
        output_matrix: ArrayLike,
        reading: ArrayLike,
        covariance: ArrayLike | None = None,
        output_covariance: ArrayLike | None = None,
    ) -> Floats:
        """The corrected state (eq. 9).

        Args:
            estimate: x̂, of shape (..., states).
            output_matrix: C, of shape (..., outputs, states).
            reading: y, of shape (..., outputs). NaN is missing.
            covariance: P, for the mahalanobis divergence. The default is the identity.
            output_covariance: S, for the mahalanobis and huber losses. The default is the identity.
        """
        prior = vectors("estimate", estimate)
        batch, states = prior.shape[:-1], prior.shape[-1]
        slope = self.step * self._loss(prior, output_matrix, reading, output_covariance)[1]
        if self.feasible == "box" and any(np.size(b) not in (1, states) for b in self.bounds):
            raise ValueError(f"bounds must be numbers, or have one entry for each of {states} states.")
        if self.divergence == "entropic":
            return self._entropic_step(prior, slope)
        if self.divergence == "euclidean" or covariance is None:
            root: Floats = np.broadcast_to(np.eye(states), (*batch, states, states))
        else:
            spread = stacked("covariance", covariance, batch, (states, states))
            root = square_root("covariance", spread)
        cost = times(root.swapaxes(-1, -2), slope)
        # With no constraints the solution scales with the cost, so a wild reading can be scaled down.
        size = np.maximum(np.abs(cost).max(axis=-1, keepdims=True), 1) if self.feasible == "none" else 1.0
        move = self._solve(cost / size) if self.feasible == "none" else self._solve(cost, root, prior)
        # After a solve the projection only removes the solver's tolerance.
        return self._project(prior + times(root, -cost if move is None else size * move))

    def losses(
        self,
        estimate: ArrayLike,
        output_matrix: ArrayLike,
        reading: ArrayLike,
        output_covariance: ArrayLike | None = None,
    ) -> Floats:
        """ℓ(x̂) for each expert, as Fixed Share takes it. A missing reading costs nothing.

        `estimate`, `output_matrix`, `reading` and `output_covariance` are as for `correct`.
        """
        prior = vectors("estimate", estimate)
        return self._loss(prior, output_matrix, reading, output_covariance)[0]

    def _loss(
        self, prior: Floats, output_matrix: ArrayLike, reading: ArrayLike, spread: ArrayLike | None
    ) -> tuple[Floats, Floats]:
        """ℓ(x̂) and its gradient."""
        if self.loss == "squared" or spread is None:
            spread = np.eye(np.shape(np.atleast_2d(output_matrix))[-2])
        name = "output_covariance"
        matrix, residual, spread = innovation(prior, output_matrix, reading, name, spread)
        if not square_root(name, spread).any(axis=-2).all():
            raise ValueError(f"{name} is singular, but the loss needs its inverse.")
        pull = np.linalg.solve(spread, residual[..., None])[..., 0]
        distance = np.sqrt(np.abs((residual * pull).sum(axis=-1)))
        counted = distance
        if self.loss == "huber":
            counted = np.minimum(distance, self.huber_threshold)
            pull *= (self.huber_threshold / np.maximum(distance, self.huber_threshold))[..., None]
        return counted * (distance - counted / 2), -times(matrix.swapaxes(-1, -2), pull)

    def _entropic_step(self, prior: Floats, slope: Floats) -> Floats:
        if (prior < 0).any():
            raise ValueError("estimate has a negative entry, which the entropic divergence forbids.")
        # A state of exactly 0 could never grow again.
        cost = slope - np.log(np.maximum(prior, 1e-12))
        if self.feasible == "simplex":
            cost -= cost.min(axis=-1, keepdims=True)
        state = self._solve(cost - 1)
        if state is None:
            state = np.exp(np.minimum(-cost, 700.0))
            if self.feasible == "simplex":
                state /= state.sum(axis=-1, keepdims=True)
        return np.maximum(self._project(state), 0.0)

    def _solve(self, cost: Floats, *geometry: Floats) -> Floats | None:
        if self.closed_form:
            return None
        shape = (math.prod(cost.shape[:-1]), cost.shape[-1])
        if shape not in self._programs:
            build = self._entropic if self.divergence == "entropic" else self._quadratic
            self._programs[shape] = build(*shape)
        program, variable = self._programs[shape]
        if program.solve(cost, *geometry):
            return np.reshape(program.value(variable), cost.shape)
        self.fallbacks += 1
        return None

    def _quadratic(self, experts: int, states: int) -> tuple[Program, cp.Variable]:
        """min (η Lᵀ∇ℓ)ᵀz + ½|z|², with x = x̂ + L z in X and L Lᵀ = P."""
        cost, move = cp.Parameter((experts, states)), cp.Variable((experts, states))
        goal = cp.Minimize(cp.sum(cp.multiply(cost, move)) + cp.sum_squares(move) / 2)
        if self.feasible == "none":
            return Program(cp.Problem(goal), [cost], self.solver), move
        root, prior = cp.Parameter((experts * states, states)), cp.Parameter((experts, states))
        shift = cp.sum(cp.multiply(root, move[np.repeat(np.arange(experts), states)]), axis=1)
        state = cp.Variable((experts, states))
        moved = state == prior + cp.reshape(shift, (experts, states), order="C")
        problem = cp.Problem(goal, [moved, *self._inside(state)])
        return Program(problem, [cost, root, prior], self.solver), move

    def _entropic(self, experts: int, states: int) -> tuple[Program, cp.Variable]:
        """min (η ∇ℓ − log x̂ − 1)ᵀx + Σ x log x, with x in X."""
        cost, state = cp.Parameter((experts, states)), cp.Variable((experts, states))
        goal = cp.Minimize(cp.sum(cp.multiply(cost, state) - cp.entr(state)))
        return Program(cp.Problem(goal, self._inside(state)), [cost], self.solver), state

    def _inside(self, state: cp.Expression) -> list[cp.Constraint]:
        if self.feasible == "simplex":
            return [state >= 0, cp.sum(state, axis=1) == 1]
        if self.feasible == "box":
            low, high = (np.full(state.shape, bound, dtype=float) for bound in self.bounds)
            return [state >= low, state <= high]
        return []

    def _project(self, state: Floats) -> Floats:
        """The nearest point of X."""
        if self.feasible == "box":
            return np.clip(state, *(np.asarray(bound, dtype=float) for bound in self.bounds))
        return on_simplex(state) if self.feasible == "simplex" else state
