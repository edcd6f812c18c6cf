import numpy as np
import pytest

from aggregator.identification.device.filters import METHODS
from aggregator.learning.burger import BurgerLearner

LOADS = 70
# Class averages of (R C in hours, θ2, set-point, dead-band, ambient).
CLASSES = {
    "heaters": (14, 35, 21, 0.6, 5),
    "coolers": (4, -28, 22, 0.6, 32),
    "fridges": (54, -54, 2.5, 1.5, 20),
}


class Plant:
    def __init__(self, kind="heaters", reports=9, noise_c=1e-3, two_nodes=False):
        hours, lift_c, setpoint_c, band_c, self.ambient_c = CLASSES[kind]
        rng, self.noise_c = np.random.default_rng(0), noise_c
        self.prior = np.tile([1 - 1 / 360 / hours, lift_c, 0.0], (LOADS, 1))
        self.leak = rng.uniform(0.7, 1.4, LOADS) / 360 / hours
        self.gain = self.leak * lift_c * rng.uniform(0.7, 1.4, LOADS)
        self.setpoint_c = setpoint_c + rng.uniform(-1, 1, LOADS)
        air_c, mass_c, on = [self.setpoint_c], self.setpoint_c, [rng.random(LOADS) < 0.5]
        for _ in range(90 * reports):
            high = (air_c[-1] - self.setpoint_c) * np.sign(lift_c)
            on.append(np.where(np.abs(high) > band_c / 2, high < 0, on[-1] ^ (rng.random(LOADS) < 0.004)))
            change_c = self.leak * (self.ambient_c - air_c[-1]) + self.gain * on[-1]
            if two_nodes:
                flow_c = 6 * self.leak * (mass_c - air_c[-1])
                change_c, mass_c = (change_c + flow_c) / 0.3, mass_c - flow_c / 0.7
            air_c.append(air_c[-1] + change_c + rng.normal(0, noise_c, LOADS))
        self.air_c, self.on = np.array(air_c), np.array(on[1:], dtype=float)

    def learner(self, method="single"):
        return BurgerLearner(method, self.prior, self.setpoint_c, 10.0, self.prior[:, 1] > 0)

    def teach(self, learner, starts=range(0, 720, 90), steps=90, step_c=0.0):
        read_c = np.round(self.air_c / step_c) * step_c if step_c else self.air_c
        for k in starts:
            ambient_c, noise_c = np.full((steps, LOADS), self.ambient_c), np.full(LOADS, self.noise_c)
            learner.update(read_c[k : k + steps + 1], ambient_c, self.on[k : k + steps], noise_c, step_c)
        return learner.theta

    def error_c(self, theta):
        temperature_c = self.air_c[-91]
        for on in self.on[-90:]:
            settles_c = self.ambient_c + theta[:, 1] * on
            temperature_c = theta[:, 0] * temperature_c + (1 - theta[:, 0]) * settles_c + theta[:, 2]
        return np.sqrt(np.mean((temperature_c - self.air_c[-1]) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("options", "step_c", "share"),
    [
        ({}, 0.0, 0.2),
        ({"noise_c": 0.0}, 0.0, 0.05),
        ({}, 0.1, 0.4),
        ({"two_nodes": True}, 0.0, 0.15),
        ({"two_nodes": True}, 0.1, 0.25),
        ({"kind": "coolers"}, 0.0, 0.2),
        ({"kind": "fridges"}, 0.0, 0.4),
    ],
)
def test_two_hours_remove_most_of_the_class_averages_error(method, options, step_c, share):
    plant = Plant(**options)
    theta = plant.teach(plant.learner(method), step_c=step_c)
    assert plant.error_c(theta) < share * plant.error_c(plant.prior)


def test_a_hidden_mass_gives_the_airs_own_leak_and_gain():
    plant = Plant(two_nodes=True)
    keep, lift_c, _ = plant.teach(plant.learner()).T
    assert np.median((1 - keep) / plant.leak) == pytest.approx(7 / 0.3, rel=0.1)
    assert np.median((1 - keep) * lift_c / plant.gain) == pytest.approx(1 / 0.3, rel=0.03)


@pytest.mark.parametrize("steps", [1, 8])
def test_short_reports_teach_the_same_as_long_ones(steps):
    plant = Plant()
    short = plant.teach(plant.learner(), range(0, 720, steps), steps, 0.1)
    np.testing.assert_allclose(short, plant.teach(plant.learner(), step_c=0.1), rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_reports_with_gaps_between_them_still_teach(method):
    plant = Plant()
    theta = plant.teach(plant.learner(method), range(0, 720, 90), 50)
    assert plant.error_c(theta) < 0.25 * plant.error_c(plant.prior)


@pytest.mark.parametrize("method", METHODS)
def test_a_silent_load_takes_after_its_class_and_disturbs_no_other(method):
    plant = Plant()
    whole = plant.teach(plant.learner(method))
    plant.air_c[:, 0], plant.on[:, 1] = np.nan, np.nan
    theta = plant.teach(plant.learner(method))
    gain, whole_gain = ((1 - each[:, 0]) * each[:, 1] for each in (theta, whole))
    np.testing.assert_allclose(gain[:2], whole_gain[2:].mean(), rtol=0.02)
    np.testing.assert_allclose(gain[2:], whole_gain[2:], rtol=0.002)


@pytest.mark.parametrize("method", METHODS)
def test_nonsense_leaves_the_model_stable_and_its_sign_alone(method):
    plant = Plant()
    plant.on = 1 - plant.on
    plant.air_c[:, ::2] = np.random.default_rng(0).normal(20, 30, plant.air_c[:, ::2].shape)
    keep, lift_c, offset_c = plant.teach(plant.learner(method)).T
    assert ((keep > 0) & (keep < 1) & (lift_c > 0) & np.isfinite(offset_c)).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_restored_learner_carries_on_exactly(method):
    plant = Plant()
    first, second = plant.learner(method), plant.learner(method)
    plant.teach(first, range(0, 350, 50), 50)
    second.set_state(first.get_state())
    assert (plant.teach(first, [350], 90) == plant.teach(second, [350], 90)).all()


@pytest.fixture(scope="module")
def noiseless():
    return Plant(reports=192, noise_c=0.0)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_covariances_stay_definite_over_two_noiseless_days(noiseless, method):
    noiseless.teach(learner := noiseless.learner(method), [0], 192 * 90)
    covariance = learner.get_state()["covariance"][:, :-1, :-1]
    std = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    assert np.linalg.eigvalsh(covariance / std[:, :, None] / std[:, None, :]).min() > 0
