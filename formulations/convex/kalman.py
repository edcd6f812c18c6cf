"""The Kalman correction as a convex program (Ledva et al., eqs. 4-5)."""

import math

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from formulations.arrays import Floats
from formulations.convex.program import ConvexSolver, Program, check_solver, kept
from formulations.convex.stacks import innovation, square_root, stacked, times, vectors


class KalmanCorrection:
    """min vᵀR⁻¹v + (x − x̂)ᵀP⁻¹(x − x̂)  subject to  y = C x + v.

    With x = x̂ + L z and v = M u, where L Lᵀ = P and M Mᵀ = R, this is the shortest (z, u) with
    [C L, M] (z, u) = y − C x̂. It needs no inverse, so P and R may be singular.

    Leading axes of the arguments are a batch of filters, which share one solve. The program is
    compiled at the first call with each shape, for the CVXPY `solver`. `closed_form` takes eq. 3 in its
    place, as does a failed solve, which `fallbacks` counts.
    """

    def __init__(self, *, solver: ConvexSolver = "clarabel", closed_form: bool = False) -> None:
        check_solver(solver)
        self.solver = solver
        self.closed_form = closed_form
        self.fallbacks = 0

    def correct(
        self,
        estimate: ArrayLike,
        output_matrix: ArrayLike,
        reading: ArrayLike,
        covariance: ArrayLike,
        noise_covariance: ArrayLike,
    ) -> Floats:
        """The corrected state.

        Args:
            estimate: x̂, of shape (..., states).
            output_matrix: C, of shape (..., outputs, states).
            reading: y, of shape (..., outputs). NaN is missing.
            covariance: P, the covariance of x̂.
            noise_covariance: R, the covariance of the readings' noise.
        """
        prior = vectors("estimate", estimate)
        batch, states = prior.shape[:-1], prior.shape[-1]
        matrix, residual, noise = innovation(
            prior, output_matrix, reading, "noise_covariance", noise_covariance
        )
        root = square_root("covariance", stacked("covariance", covariance, batch, (states, states)))
        effect = np.concatenate([matrix @ root, square_root("noise_covariance", noise)], axis=-1)
        # Rows of unit length make the solver's tolerances independent of the user's units.
        length = np.linalg.norm(effect, axis=-1)
        length[length == 0] = np.inf
        shocks = self._shortest(effect / length[..., None], residual / length)
        return prior + times(root, shocks[..., :states])

    def _shortest(self, effect: Floats, residual: Floats) -> Floats:
        if not self.closed_form:
            shape = (math.prod(effect.shape[:-2]), *effect.shape[-2:])
            program, shocks = kept(kalman_program, *shape, solver=self.solver)
            if program.solve(effect, residual):
                found = np.reshape(program.value(shocks), (*effect.shape[:-2], -1))
                if np.abs(times(effect, found) - residual).max() <= 1e-6 * (1 + np.abs(residual).max()):
                    return found
            self.fallbacks += 1
        return times(np.linalg.pinv(effect), residual)


def kalman_program(*shape: int, solver: str) -> tuple[Program, cp.Variable]:
    """Eqs. 4-5 in square-root form, for a `shape` of (filters, outputs, states + outputs)."""
    filters, outputs, width = shape
    effect = cp.Parameter((filters * outputs, width))
    residual = cp.Parameter(filters * outputs)
    shocks = cp.Variable((filters, width))
    for_each_output = shocks[np.repeat(np.arange(filters), outputs)]
    explained = cp.sum(cp.multiply(effect, for_each_output), axis=1)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(shocks)), [explained == residual])
    return Program(problem, [effect, residual], solver), shocks
