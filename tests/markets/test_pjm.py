import numpy as np
import pytest

from aggregator.markets.pjm import performance_score

SIGNAL = np.convolve(np.random.default_rng(0).uniform(-1, 1, 800), np.ones(5) / 5, "valid")


def test_a_perfect_response_scores_one():
    score = performance_score(SIGNAL[:360], SIGNAL[:360], 10)
    assert [score[part] for part in ("correlation", "delay", "precision", "composite")] == pytest.approx(
        [1] * 4
    )


def test_half_the_response_halves_precision_alone():
    score = performance_score(SIGNAL[:360], SIGNAL[:360] / 2, 10)
    assert (score["precision"], score["composite"]) == pytest.approx((0.5, 2.5 / 3))


def test_a_minutes_lag_costs_a_fifth_of_the_delay_score():
    score = performance_score(SIGNAL[6:726], SIGNAL[:720], 10)
    # The last of the 24 windows has no later response to shift onto.
    assert score["delay"] == pytest.approx(0.8, abs=0.8 / 24 + 1e-9)
    assert score["correlation"] >= 23 / 24


def test_no_response_scores_zero():
    assert performance_score(SIGNAL[:360], np.zeros(360), 10)["composite"] == 0


def test_a_flat_signal_is_judged_by_slope_and_other_steps_are_sampled():
    score = performance_score(np.ones(150), 1 + 0.002 * np.arange(150), 2)
    assert (score["correlation"], score["mileage"]) == pytest.approx((0.99, 0))
    assert performance_score(np.array([0, 1, -1.0]), np.zeros(3), 60)["mileage"] == 3
