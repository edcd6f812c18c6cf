"""The CVXPY programs against textbook formulas and a general-purpose optimiser."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import kl_div, softmax

from formulations.convex.fixed_share import FixedShare, WeightRule, weight_program
from formulations.convex.kalman import KalmanCorrection, kalman_program
from formulations.convex.mirror_descent import MirrorDescent
from formulations.convex.program import Program

SOLVERS = ["clarabel", "osqp", "scs", "highs"]
ONE = {"estimate": [0.5, 0.5], "output_matrix": [[0.0, 1.0]], "reading": [0.7], "covariance": np.eye(2)}


def covariance(rng, size, rank=None):
    root = rng.normal(size=(size, rank or size + 1))
    return root @ root.T


def textbook(x, c, y, p, r):
    gain = p @ c.T @ np.linalg.inv(c @ p @ c.T + r)
    return x + gain @ (y - c @ x), p - gain @ c @ p


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("seed", range(4))
def test_both_programs_follow_the_kalman_filter_on_random_systems(solver, seed):
    rng = np.random.default_rng(seed)
    states, outputs = rng.integers(1, 6), rng.integers(1, 4)
    a, c = rng.normal(size=(states, states)) / states, rng.normal(size=(outputs, states))
    q, r = covariance(rng, states), covariance(rng, outputs)
    p = covariance(rng, states, rank=1)
    kalman, descent = KalmanCorrection(solver=solver), MirrorDescent(solver=solver)
    expected = by_kalman = by_descent = rng.normal(size=states)
    for y in rng.normal(size=(15, outputs)):
        by_kalman = a @ kalman.correct(by_kalman, c, y, p, r)
        by_descent = descent.advance(lambda x: a @ x, by_descent, c, y, p, c @ p @ c.T + r)
        expected, p = textbook(expected, c, y, p, r)
        expected, p = a @ expected, a @ p @ a.T + q
        np.testing.assert_allclose([by_kalman, by_descent], [expected] * 2, atol=1e-5)
    assert kalman.fallbacks == descent.fallbacks == 0


@pytest.mark.parametrize("closed_form", [False, True])
def test_a_batch_uses_only_the_outputs_that_were_read(closed_form):
    rng = np.random.default_rng(0)
    x, c, p, r = rng.normal(size=(3, 4)), rng.normal(size=(2, 4)), covariance(rng, 4), covariance(rng, 2)
    y = np.array([[1.0, 2.0], [np.nan, 2.0], [np.nan, np.nan]])
    expected = [textbook(x[0], c, y[0], p, r)[0], textbook(x[1], c[1:], y[1, 1:], p, r[1:, 1:])[0], x[2]]
    kalman, descent = KalmanCorrection(closed_form=closed_form), MirrorDescent(closed_form=closed_form)
    np.testing.assert_allclose(kalman.correct(x, c, y, p, r), expected, atol=1e-8)
    np.testing.assert_allclose(descent.correct(x, c, y, p, c @ p @ c.T + r), expected, atol=1e-8)


@pytest.mark.parametrize("loss", ["squared", "mahalanobis", "huber"])
@pytest.mark.parametrize("divergence", ["euclidean", "mahalanobis", "entropic"])
@pytest.mark.parametrize("feasible", ["none", "box", "simplex"])
def test_every_choice_solves_equation_9(loss, divergence, feasible):
    rng = np.random.default_rng(1)
    x, c, y = np.array([0.2, 0.5, 0.3]), rng.normal(size=(2, 3)), np.array([3.0, -2.0])
    p, s = covariance(rng, 3), covariance(rng, 2)

    def loss_at(state):
        error = y - c @ state
        d = np.sqrt(error @ (error if loss == "squared" else np.linalg.solve(s, error)))
        return 0.8 * (d - 0.4) if loss == "huber" and d > 0.8 else d**2 / 2

    slope = np.array([loss_at(x + h) - loss_at(x - h) for h in 1e-6 * np.eye(3)]) / 2e-6
    distance = {
        "euclidean": lambda z: (z - x) @ (z - x) / 2,
        "mahalanobis": lambda z: (z - x) @ np.linalg.solve(p, z - x) / 2,
        "entropic": lambda z: kl_div(z, x).sum(),
    }[divergence]
    free = (1e-9 if divergence == "entropic" else None, None)
    expected = minimize(
        lambda z: 0.5 * slope @ z + distance(z),
        x,
        method="SLSQP",
        bounds=[{"none": free, "box": (0.1, 0.6), "simplex": (1e-9, 1)}[feasible]] * 3,
        constraints=[{"type": "eq", "fun": lambda z: z.sum() - 1}] * (feasible == "simplex"),
        tol=1e-13,
    ).x
    choice = {"loss": loss, "divergence": divergence, "feasible": feasible}
    for closed_form in {False, divergence != "mahalanobis" or feasible == "none"}:
        descent = MirrorDescent(
            **choice, step=0.5, bounds=(0.1, 0.6), huber_threshold=0.8, closed_form=closed_form
        )
        np.testing.assert_allclose(descent.correct(x, c, y, p, s), expected, atol=1e-4)
        assert descent.losses(x, c, y, s) == pytest.approx(loss_at(x))
        assert descent.fallbacks == 0


def test_a_nonlinear_model_is_tracked():
    def logistic(x):
        return 3.7 * x * (1 - x)

    rng = np.random.default_rng(0)
    descent = MirrorDescent(loss="squared", divergence="euclidean", feasible="box", step=0.6)
    truth, estimate, errors = np.array([0.3]), np.array([0.8]), []
    for _ in range(200):
        estimate = descent.advance(logistic, estimate, [[1.0]], truth + rng.normal(0, 0.005))
        truth = logistic(truth)
        errors.append(estimate - truth)
    assert np.std(errors[20:]) < 0.02  # the chaotic map alone is wrong by about 0.3


@pytest.mark.parametrize("divergence", ["euclidean", "mahalanobis", "entropic"])
def test_shares_stay_on_the_simplex_whatever_is_read(divergence):
    rng = np.random.default_rng(0)
    descent, x = MirrorDescent(divergence=divergence, feasible="simplex"), np.array([0.6, 0.4])
    path = []
    for y in rng.normal(size=(60, 1)) * 10.0 ** rng.integers(0, 9, (60, 1)):
        x = descent.correct(x, [[0.0, 1.0]], y, [[0.1, -0.1], [-0.1, 0.1]])
        path.append(x)
    assert 0 <= np.min(path) < 1e-6
    assert 1 - 1e-6 < np.max(path) <= 1
    np.testing.assert_allclose(np.sum(path, axis=1), 1, atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"solver": "scs"}, {"closed_form": True}])
def test_weights_follow_equations_7_11_22_and_23(options):
    rules = [
        WeightRule(),
        WeightRule(rate=0.8, share=0.01),
        WeightRule(rate=1.2, share=0.01, decay=0.9),
        WeightRule(rate=0.5, share=0.01, window=5),
    ]
    losses = np.random.default_rng(0).exponential(size=(40, 3))
    mixer, expected = FixedShare(3, rules, **options), np.full((4, 3), 1 / 3)
    for k, loss in enumerate(losses):
        for row, rule in enumerate(rules):
            raw = expected[row] ** rule.decay * np.exp(-rule.rate * loss)
            if rule.window:
                raw = np.exp(-rule.rate * losses[max(0, k - 4) : k + 1]).prod(axis=0)
            expected[row] = rule.share / 3 + (1 - rule.share) * raw / raw.sum()
        np.testing.assert_allclose(mixer.update(np.tile(loss, (4, 1))), expected, atol=1e-4)
    assert mixer.fallbacks == 0


def test_the_dual_value_recovers_weights_that_the_solver_loses():
    mixer, losses = FixedShare(3, WeightRule()), np.array([0.0, 1.0, 900.0])
    mixer.update(losses)
    # Not renormalised, so an error in the dual value would show.
    np.testing.assert_allclose(mixer.log_weights[0], -losses - np.log1p(np.exp(-1)), atol=1e-5)
    np.testing.assert_allclose(mixer.update([900, 900, 0]), softmax([0, -1, 0]), atol=1e-6)


@pytest.mark.parametrize("closed_form", [False, True])
def test_an_absurd_expert_leaves_the_others_weights_intact(closed_form):
    rules = [WeightRule(), WeightRule(share=1e-5, decay=0.995), WeightRule(share=1e-5, window=20)]
    mixer, sane = FixedShare(3, rules, closed_form=closed_form), FixedShare(2, rules, closed_form=True)
    rng = np.random.default_rng(0)
    for absurd in [1e9, 1e300, np.inf, np.nan] * 50:
        losses = np.tile([*rng.exponential(0.1, 2), absurd], (3, 1))
        weights = mixer.update(losses)
        np.testing.assert_allclose(weights[:, :2], sane.update(losses[:, :2]), atol=2e-3)
        np.testing.assert_allclose(np.exp(mixer.log_weights).sum(axis=1), 1, atol=1e-4)


def test_a_failed_solve_is_counted_and_replaced(monkeypatch):
    monkeypatch.setattr(Program, "solve", lambda *_: False)
    kalman, descent, mixer = KalmanCorrection(), MirrorDescent(), FixedShare(2, WeightRule())
    np.testing.assert_allclose(kalman.correct(**ONE, noise_covariance=[[1.0]]), [0.5, 0.6])
    np.testing.assert_allclose(descent.correct(**ONE, output_covariance=[[2.0]]), [0.5, 0.6])
    np.testing.assert_allclose(mixer.update([0.0, 1.0]), softmax([0, -1]))
    assert kalman.fallbacks == descent.fallbacks == mixer.fallbacks == 1


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_infeasible_step_is_counted_and_projected(solver):
    descent = MirrorDescent(feasible="box", solver=solver)
    state = descent.correct([2.0, 0.5], [[0.0, 1.0]], [0.5], np.diag([0.0, 1.0]))
    assert (state.tolist(), descent.fallbacks) == ([1.0, 0.5], 1)


def test_programs_are_parametrised_and_never_compiled_again(monkeypatch):
    kalman, weights = kalman_program(2, 1, 3, solver="osqp")[0], weight_program(2, 3, "clarabel")[0]
    assert kalman.problem.is_dpp()
    assert weights.problem.is_dpp()
    descent = MirrorDescent(feasible="simplex")
    descent.correct(**ONE)
    monkeypatch.delattr(cp.Problem, "get_problem_data")
    assert kalman.solve(np.ones((2, 3)), np.ones(2))
    assert weights.solve(np.ones((2, 3)))
    np.testing.assert_allclose(descent.correct(**ONE), [0.4, 0.6], atol=1e-8)


def test_a_program_whose_entries_mix_parameters_is_still_solved():
    p, x = cp.Parameter(3), cp.Variable()
    program = Program(cp.Problem(cp.Minimize(x), [x >= p[0] + 3 * p[2]]), [p], "clarabel")
    assert program.solve(np.array([1.0, 7.0, 2.0]))
    assert x.value == pytest.approx(7.0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"covariance": [[1, 2], [2, 1]]}, "^covariance is not positive semidefinite"),
        ({"covariance": [[1, 0.5], [0, 1]]}, "^covariance is not symmetric"),
        ({"covariance": np.eye(3)}, r"^covariance has shape \(3, 3\).*\(2, 2\)"),
        ({"output_matrix": [[1, 2, 3]]}, "^output_matrix has shape"),
        ({"reading": [1, 2]}, "^reading has shape"),
        ({"reading": [np.inf]}, "^reading holds a value that is not finite"),
        ({"estimate": [np.nan, 0]}, "^estimate holds a value that is not finite"),
        ({"noise": [[-1]]}, "^(noise|output)_covariance is not positive semidefinite"),
    ],
)
def test_a_bad_argument_is_named(change, message):
    for method in (KalmanCorrection().correct, MirrorDescent().correct):
        with pytest.raises(ValueError, match=message):
            method(*(ONE | {"noise": [[1.0]]} | change).values())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: FixedShare(2, WeightRule(), solver="osqp"), "osqp has no exponential cone"),
        (lambda: MirrorDescent(divergence="entropic", solver="highs"), "no exponential cone"),
        (lambda: MirrorDescent(feasible="box", closed_form=True), "no closed form"),
        (lambda: MirrorDescent(loss="absolute"), "unknown loss"),
        (lambda: MirrorDescent(bounds=(1, 0)), "bounds"),
        (lambda: KalmanCorrection(solver="mosek"), "unknown convex solver"),
        (lambda: WeightRule(share=2), "share is 2"),
        (lambda: WeightRule(window=5, decay=0.9), "not both"),
    ],
)
def test_an_impossible_choice_is_refused_before_any_work(build, message):
    with pytest.raises(ValueError, match=message):
        build()
