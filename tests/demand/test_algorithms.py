"""Markov models and demand estimators, against physics, textbook filters and the plant's truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from aggregator.core.errors import InputError
from aggregator.demand.algorithms import best_average
from aggregator.demand.experts import follow
from aggregator.demand.markov import identify_markov
from aggregator.simulation.demand_scenario import DemandScenario
from aggregator.simulation.uncontrolled import identify_models
from aggregator.studies.demand import models_for, run_demand, study_demand
from formulations.convex.kalman import KalmanCorrection
from formulations.convex.mirror_descent import MirrorDescent

SMALL = {"duration_s": 600, "models.loads": 1000, "models.steps": 500, "scheduled.bins": 2}
FAST = {**SMALL, "convex.closed_form": True}


@pytest.fixture(scope="module")
def models():
    return identify_models(DemandScenario(models={"loads": 5000}), np.array([28.0, 31.0, 34.0]), 4, 1)


def test_identification_recovers_a_known_chain():
    rng, on, history = np.random.default_rng(0), np.arange(2000) < 500, []
    for _ in range(2000):
        on = on ^ (rng.random(2000) < np.where(on, 0.03, 0.01))
        history.append((np.zeros(2000), on))
    model = identify_markov(history, np.full(2000, 5.0), 1, np.zeros(2000, dtype=int))
    np.testing.assert_allclose(model.transition, [[0.99, 0.03], [0.01, 0.97]], atol=5e-4)
    np.testing.assert_allclose(model.output_kw, [[0, 10_000]])
    binomial = (0.75 * 0.01 * 0.99 + 0.25 * 0.03 * 0.97) / 2000
    np.testing.assert_allclose(model.process_covariance / binomial, [[1, -1], [-1, 1]], rtol=0.1)
    settled = model.over(500)
    np.testing.assert_allclose(settled.transition[1], 0.25, atol=0.01)
    assert settled.process_covariance[1, 1] == pytest.approx(0.25 * 0.75 / 2000, rel=0.1)


def test_models_obey_the_energy_balance(models):
    # Mean power is (ambient − set-point) / (R COP), and the mean of 1/R on 1.5 to 2.5 is log(5/3).
    expected_kw = (np.array([28, 31, 34]) - 20) * np.log(5 / 3) / 2.5
    np.testing.assert_allclose(models.mean_kw, expected_kw, rtol=0.03)
    np.testing.assert_allclose(models.transition.sum(axis=1), 1)


@pytest.mark.slow
def test_the_study_matches_a_textbook_mmkf_through_missing_readings():
    scenario = DemandScenario(
        duration_s=600, noise={"missing": 0.2}, models={"loads": 1000, "steps": 500}, scheduled={"bins": 2}
    )
    study = study_demand(scenario)
    record, found = study.record, study.estimates.demand_kw
    model = models_for(scenario, record)[0].batch
    x, p, weights, expected = model.shares.copy(), model.share_covariance.copy(), np.full(3, 1 / 3), []
    for reading in record.reading_kw:
        expected.append(sum(weights[i] * model.output_kw[i, 0] @ x[i] for i in range(3)))
        for i, (a, c) in enumerate(zip(model.transition, model.output_kw[:, 0], strict=True)):
            if not np.isnan(reading):
                variance = c @ p[i] @ c + record.noise_kw**2
                weights[i] *= norm.pdf(reading, c @ x[i], variance**0.5)
                gain = p[i] @ c / variance
                x[i], p[i] = x[i] + gain * (reading - c @ x[i]), p[i] - np.outer(gain, c @ p[i])
            x[i], p[i] = a @ x[i], a @ p[i] @ a.T + model.process_covariance[i]
        weights /= weights.sum()
    assert study.summary["missing_readings"] > 10
    np.testing.assert_allclose(found["MMKF"], expected, atol=1e-4)
    np.testing.assert_allclose(found["DFS-S"], found["MMKF-S"], atol=1e-4)
    assert np.abs(found["MMKF-S"] - found["MMKF"]).max() > 1e-3  # scaling drops the likelihood's constant


@pytest.mark.slow
def test_closed_forms_give_the_same_study_as_the_programs():
    (summary, estimates, weights), (_, fast, fast_weights) = (run_demand("demand", k) for k in (SMALL, FAST))
    assert summary["fallbacks"] == 0
    np.testing.assert_allclose(estimates, fast, atol=0.05)
    np.testing.assert_allclose(weights, fast_weights, atol=1e-4)


@pytest.mark.slow
def test_the_papers_ranking_holds_and_the_scheduled_row_beats_the_average():
    keys = {"convex.closed_form": True, "step_s": 12, "noise.measurement": 0.06, "models.loads": 5000}
    rms_kw = run_demand("demand", keys)[0]["rms_kw"]
    for row in ("MMKF-M", "MMKF-W", "MMKF-E", "DFS-M", "DFS-W", "DFS-E"):
        assert rms_kw[row] < 0.8 * rms_kw["MMKF"]
    assert rms_kw["DFS-T"] < 0.97 * rms_kw["EWMA"]


def test_scaling_removes_the_constant_and_changes_no_estimate(models):
    reading_kw, fleet = np.random.default_rng(0).normal(2200, 220, 30), models.resized(1000)
    plain, scaled = (follow(lambda k: fleet, reading_kw, 220, KalmanCorrection(), s) for s in (False, True))
    np.testing.assert_allclose(scaled.demand_kw, plain.demand_kw, atol=1e-5)
    np.testing.assert_allclose(scaled.log_normaliser, 0, atol=1e-12)
    assert plain.log_normaliser.min() > 0.9


@pytest.mark.slow
def test_huber_loss_beats_squared_loss_on_outliers():
    keys = {**FAST, "duration_s": 2400, "noise.outliers": 0.03, "noise.outlier_size": 20}
    huber, squared, mahalanobis = (
        run_demand("demand", {**keys, "descent.loss": loss})[0]["rms_kw"]["DFS-E"]
        for loss in ("huber", "squared", "mahalanobis")
    )
    assert huber < 0.7 * min(squared, mahalanobis)


@pytest.mark.parametrize("divergence", ["mahalanobis", "euclidean", "entropic"])
def test_only_a_feasible_set_keeps_the_share_on_within_bounds(models, divergence):
    reading_kw, fleet = np.r_[np.full(20, 1e5), np.full(20, -1e5)], models.resized(1000)
    step = 1.0 if divergence == "mahalanobis" else 1e-4
    free, held = (
        follow(lambda k: fleet, reading_kw, 220, MirrorDescent(divergence=divergence, step=step, feasible=x))
        for x in ("none", "simplex")
    )
    assert free.on_share.max() > 2
    assert 0 <= held.on_share.min() <= held.on_share.max() <= 1


def test_a_step_that_diverges_is_explained():
    with pytest.raises(InputError, match=r"Lower descent\.step"):
        run_demand("demand", {**FAST, "descent.step": 1e6})


def test_no_gain_of_pandas_average_beats_ours_and_it_never_sees_its_own_reading():
    rng = np.random.default_rng(0)
    true_kw = 100 + rng.normal(size=2000).cumsum()
    reading = pd.Series(true_kw + rng.normal(0, 10, 2000)).mask(rng.random(2000) < 0.1)
    ours, gain = best_average(reading.to_numpy(), true_kw, 100.0)
    theirs = min(
        ((reading.ewm(alpha=alpha, ignore_na=True).mean().shift().fillna(100) - true_kw) ** 2).mean()
        for alpha in np.linspace(0.01, 0.5, 200)
    )
    assert 0.98 * theirs < np.mean((ours - true_kw) ** 2) < 1.001 * theirs
    assert gain == pytest.approx(0.1, rel=0.3)  # the Kalman gain of this random walk
