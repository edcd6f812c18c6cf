import numpy as np
import pytest

from aggregator.markets.pjm import performance_score
from aggregator.simulation.case import load_case

SIGNAL = np.convolve(np.random.default_rng(0).uniform(-1, 1, 800), np.ones(5) / 5, "valid")


def test_a_perfect_response_scores_one():
    score = performance_score(SIGNAL[:360], SIGNAL[:360], 10)
    assert [score[part] for part in ("correlation", "delay", "precision", "composite")] == pytest.approx(
        [1] * 4
    )


def test_half_the_response_halves_precision_alone():
    score = performance_score(SIGNAL[:360], SIGNAL[:360] / 2, 10)
    assert (score["precision"], score["composite"]) == pytest.approx((0.5, 2.5 / 3))


def test_a_minutes_lag_costs_the_fifty_seconds_that_are_not_allowed():
    score = performance_score(SIGNAL[6:726], SIGNAL[:720], 10)
    # The last of the 24 windows has no later response to shift onto.
    assert score["delay"] == pytest.approx(1 - 50 / 300, abs=1 / 24)
    assert score["correlation"] >= 23 / 24


def test_no_response_scores_zero():
    assert performance_score(SIGNAL[:360], np.zeros(360), 10)["composite"] == 0


def test_a_flat_signal_is_judged_by_slope_and_other_steps_are_sampled():
    score = performance_score(np.ones(150), 1 + 0.002 * np.arange(150), 2)
    assert (score["correlation"], score["mileage"]) == pytest.approx((0.99, 0))
    assert performance_score(np.array([0, 1, -1.0]), np.zeros(3), 60)["mileage"] == 3


def test_ten_seconds_of_latency_cost_nothing():
    score = performance_score(SIGNAL[1:721], SIGNAL[:720], 10)
    assert (score["precision"], score["delay"]) == (1, 1)
    assert score["correlation"] >= 23 / 24


def test_the_shift_is_the_one_with_the_best_sum_and_not_the_best_correlation():
    signal = np.random.default_rng(1).uniform(-1, 1, 3624)
    score = performance_score(signal[24:], 0.6 * signal[24:] + 0.8 * signal[:-24], 10)
    assert score["correlation"] == pytest.approx(
        0.6, abs=0.03
    )  # at 240 s it would be 0.8, for a delay of 0.23
    assert score["delay"] == 1


@pytest.mark.parametrize(("day", "block_h", "warned"), [("2025-09-30", 1, False), ("2025-10-01", 0.5, True)])
def test_the_rules_follow_the_runs_date(day, block_h, warned):
    inputs = load_case("lfc", {"market.start": f"{day} 00:00", "market.mileage_ratio": 3}).inputs
    assert inputs.market.terms.block_h == block_h
    assert (
        ("could not confirm" in inputs.market.terms.source)
        == ("too high" in " ".join(inputs.notes))
        == warned
    )
