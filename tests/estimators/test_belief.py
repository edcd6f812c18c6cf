from dataclasses import replace

import numpy as np
import pytest
from house import fleet_frame
from scipy.linalg import toeplitz

from aggregator import Aggregator, Fleet
from aggregator.estimators.compiled.bits import PARTICLES


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_the_kernels_equal_a_dense_linear_regression(correlation):
    """Unpack the particles' histories, and regress the modes on the readings with plain linear algebra."""
    fleet, rng = Fleet.from_frame(fleet_frame(10, 1)), np.random.default_rng(0)
    steering = Aggregator(fleet, estimator="belief", measurement_noise_kw=5.0, process_noise_c=0.02)
    steering.report(fleet.setpoint_c + fleet.deadband_c * rng.uniform(-0.4, 0.4, 10), rng.random(10) < 0.5)
    belief = steering.estimator
    belief.use_model(replace(belief.model, meter_correlation=correlation))
    histories, readings = [], []
    for k in range(20):
        steering.step(30 + 8 * np.sin(k), 5.0, readings[-1:] or None)
        histories.append((belief.get_state()["particles.relay"] % 2).astype(float))
        readings.append(
            np.nan if k % 7 == 3 else fleet.rated_kw @ histories[-1].mean(axis=1) + rng.normal(0, 3)
        )
    found = belief.estimate(np.array(readings[-1:])).on

    seen = ~np.isnan(readings)
    modes = np.stack(histories, axis=1)  # loads, steps, particles
    centred = modes - modes.mean(axis=2, keepdims=True)
    own = np.einsum("iap,ibp->iab", centred, centred) / PARTICLES
    total = np.einsum("i,iab->ab", fleet.rated_kw**2, own) + 25 * toeplitz(correlation ** np.arange(20))
    total += (0.1 * fleet.rated_kw.mean()) ** 2 * np.eye(20)
    surprise = np.array(readings) - fleet.rated_kw @ modes.mean(axis=2)
    alpha = np.linalg.solve(total[np.ix_(seen, seen)], surprise[seen])
    expected = modes[:, -1].mean(axis=1) + fleet.rated_kw * (own[:, -1, seen] @ alpha)
    assert np.abs(expected - modes[:, -1].mean(axis=1)).max() > 0.02
    assert found == pytest.approx(np.clip(expected, 0, 1), abs=1e-6)
