"""The correction with bounds and the Huber loss, against SciPy."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import huber

from formulations.convex.robust_descent import RobustDescent, Step


def random_step(seed, experts=3):
    """One meter, whose reading is far out. The first expert's state is near its upper bound."""
    rng = np.random.default_rng(seed)
    root = rng.normal(0, 2, (experts, 1, 2, 3))
    effect = np.array([1.0, 3.0]) @ root
    estimate = rng.normal(0, 1, (experts, 1, 2))
    weights = rng.dirichlet(np.ones(experts))
    return Step(
        estimate,
        root,
        effect,
        rng.normal(40, 3, (experts, 1)),
        weights,
        np.array([15.0]),
        np.array([[-1.0], [1.0]]),
    )


@pytest.mark.parametrize("solver", ["clarabel", "scs", "osqp", "highs"])
@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_optimum_of_a_general_solver(solver, seed):
    step = random_step(seed)
    price = 15 * step.weights @ (1 / np.sum(step.effect[:, 0] ** 2, axis=1))

    def state(x):
        return step.estimate[:, 0] + np.einsum("eas,es->ea", step.root[:, 0], x[1:].reshape(3, 3))

    def unexplained(x):
        return step.residual[:, 0] - x[0] - np.sum(step.effect[:, 0] * x[1:].reshape(3, 3), axis=1)

    best = minimize(
        lambda x: price * x[0] + np.repeat(step.weights, 3) @ x[1:] ** 2 / 2,
        np.zeros(10),
        bounds=[(0, None)] + [(None, None)] * 9,
        constraints=[
            {"type": "eq", "fun": unexplained},
            {"type": "ineq", "fun": lambda x: 1 - state(x)[:, 0] ** 2},
        ],
        tol=1e-12,
    )
    descent = RobustDescent(solver=solver)
    found = descent.correct(step)
    assert descent.fallbacks == 0
    assert [found.objective, *found.outlier] == pytest.approx([best.fun, best.x[0]], rel=1e-4)
    assert found.state[:, 0] == pytest.approx(state(best.x), abs=1e-3)
    assert found.outlier > 1 and np.abs(found.state[..., 0]).max() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("residual", [-1e6, -40, 3, 40])
def test_one_experts_cost_is_the_huber_loss(residual):
    step = random_step(0, experts=1)._replace(bounds=None, residual=np.full((1, 1), residual))
    spread = np.linalg.norm(step.effect)
    assert RobustDescent().correct(step).objective == pytest.approx(
        huber(15 / spread, residual / spread), rel=1e-6
    )
