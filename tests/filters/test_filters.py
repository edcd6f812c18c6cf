import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from aggregator.filters import extended, kalman, unscented
from aggregator.filters.kalman import Gaussian
from aggregator.filters.linear_algebra import root

A = np.array([[0.9, 0.2, 0.0], [-0.1, 0.8, 0.1], [0.0, 0.05, 0.95]])
C = np.array([[1.0, 0.0, 0.5], [0.0, 1.0, -1.0]])
Q, R = np.diag([0.1, 0.2, 0.05]), np.array([[0.3, 0.1], [0.1, 0.4]])
START = Gaussian(np.array([1.0, -2.0, 0.5]), np.diag([2.0, 1.0, 3.0]))
NARROW = unscented.Scaling(alpha=0.1, kappa=1.0)


def linear(belief, y):
    return kalman.update(kalman.predict(belief, A, Q), y, C, R)


def linearised(belief, y):
    ahead = extended.predict(belief, lambda x: (x @ A.T, A), Q)
    return kalman.update(ahead, y, C, R)


def additive(belief, y, scaling=unscented.DEFAULT):
    ahead = unscented.predict(belief, lambda x: x @ A.T, Q, scaling)
    return unscented.update(ahead, y, lambda x: x @ C.T, R, scaling)


def narrow(belief, y):
    return additive(belief, y, NARROW)


def conditioned(readings):
    """The last state given all readings, and their likelihood, from their joint Gaussian: no recursion."""
    steps = len(readings)
    state, outputs = np.eye(3, 3 * (steps + 1)), []
    for k in range(1, steps + 1):
        state = A @ state + np.eye(3, 3 * (steps + 1), 3 * k)
        outputs.append(C @ state)
    mean, covariance = np.r_[START.mean, np.zeros(3 * steps)], block_diag(START.covariance, *[Q] * steps)
    seen = np.isfinite(readings.ravel())
    output, y = np.vstack(outputs)[seen], readings.ravel()[seen]
    spread = output @ covariance @ output.T + block_diag(*[R] * steps)[seen][:, seen]
    gain = state @ covariance @ output.T @ np.linalg.inv(spread)
    return (
        state @ mean + gain @ (y - output @ mean),
        state @ covariance @ state.T - gain @ spread @ gain.T,
        multivariate_normal(output @ mean, spread).logpdf(y),
    )


@pytest.mark.parametrize("batch", [1, 100])
@pytest.mark.parametrize("step", [linear, linearised, additive, narrow])
def test_every_filter_is_exact_on_a_linear_system_with_missing_readings(step, batch):
    rng = np.random.default_rng(0)
    readings = np.where(rng.random((12, batch, 2)) < 0.25, np.nan, rng.normal(size=(12, batch, 2)))
    belief, likelihood = (
        Gaussian(np.tile(START.mean, (batch, 1)), np.tile(START.covariance, (batch, 1, 1))),
        0,
    )
    for y in readings:
        corrected = step(belief, y)
        belief, likelihood = corrected.belief, likelihood + corrected.log_likelihood
    for one in (0, batch - 1):
        found = (belief.mean[one], belief.covariance[one], likelihood[one])
        for value, exact in zip(found, conditioned(readings[:, one]), strict=True):
            np.testing.assert_allclose(value, exact, atol=1e-9)


def test_the_transform_gives_the_exact_moments_of_a_square():
    moved, cross = unscented.transform(Gaussian(np.array([3.0]), np.array([[0.25]])), np.square)
    assert moved.mean[0] == pytest.approx(9 + 0.25)
    assert moved.covariance[0, 0] == pytest.approx(4 * 9 * 0.25 + 2 * 0.25**2)
    assert cross[0, 0] == pytest.approx(2 * 3 * 0.25)


@pytest.mark.parametrize("batch", [(), (80,)])
def test_a_singular_covariance_has_a_root(batch):
    factor = np.random.default_rng(1).normal(size=(*batch, 4, 2))
    factor[..., 1, :] = 0
    covariance = factor @ factor.swapaxes(-1, -2)
    lower = root(covariance)
    np.testing.assert_allclose(lower @ lower.swapaxes(-1, -2), covariance, atol=1e-9)


@pytest.mark.slow
def test_a_covariance_stays_definite_over_a_long_run_with_a_sharp_sensor():
    def swing(x):
        return np.stack(
            [x[..., 0] + 0.05 * x[..., 1], x[..., 1] - 0.05 * np.sin(x[..., 0] + 0.05 * x[..., 1])], -1
        )

    true, belief, lowest = np.array([1.0, 0.0]), Gaussian(np.array([0.8, 0.1]), 0.1 * np.eye(2)), np.inf
    for _ in range(5000):
        true, ahead = swing(true), unscented.predict(belief, swing, 1e-14 * np.eye(2))
        belief = unscented.update(ahead, true[:1], lambda x: x[..., :1], 1e-10 * np.eye(1)).belief
        lowest = min(lowest, np.linalg.eigvalsh(belief.covariance)[0])
    assert lowest > 0
    np.testing.assert_allclose(belief.mean, true, atol=1e-5)
