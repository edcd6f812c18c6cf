"""Set-points that move, and steps of any length."""

import numpy as np
import pytest
from house import fleet_frame

from aggregator import Aggregator, Broadcast, Fleet
from aggregator.learning.other_load import OtherLoad

IDLE = Broadcast(0.0, True)


@pytest.mark.parametrize("estimator", ["predictor", "mhse", "belief", "markov"])
def test_a_new_set_point_moves_no_temperature(estimator):
    fleet = Fleet.from_frame(fleet_frame(20, 1, rated_kw=5.0, setpoint_c=20.0))
    nothing = np.full(20, np.nan)
    with Aggregator(fleet, estimator=estimator, workers=0) as steering:
        steering.report(np.full(20, 20.0), np.arange(20) % 4 == 0)
        steering.step_open_loop(IDLE, 5.0)
        steering.report(nothing, nothing, setpoint_c=np.full(20, 23.0))
        sent = steering.step(25.0, 5.0)
        assert steering.loads()["temperature_c"].to_numpy() == pytest.approx(20, abs=0.05)
    assert sent.estimated_kw == pytest.approx(100, abs=1)
    assert sent.saturated


def test_a_late_report_is_replayed_with_the_set_points_of_its_own_steps():
    fleet = Fleet.from_frame(fleet_frame(4, 1, setpoint_c=20.0, deadband_c=1.0))
    nothing, found = np.full(4, np.nan), []
    for late in (False, True):
        steering = Aggregator(fleet, estimator="predictor", learning="off", learn_noise=False)
        steering.report(np.full(4, 20.0), np.zeros(4))
        for step in range(61):
            if step == 30:
                steering.report(nothing, nothing, setpoint_c=np.full(4, 23.0))
            if step == (60 if late else 1):
                steering.report(np.full(4, 20.1), np.zeros(4), age_steps=step - 1)
            steering.step_open_loop(IDLE, 5.0)
        found.append(steering.loads()["temperature_c"].to_numpy())
    assert found[1] == pytest.approx(found[0], abs=0.005)


@pytest.mark.parametrize("step_s", [2, 10, 60])
def test_a_filters_memory_is_a_time_and_not_a_count_of_steps(step_s):
    """Other load steps up, and the level that follows it has come as far after ten minutes at any step."""
    other = OtherLoad(np.array([100.0]), None, step_s)
    other.follow(np.zeros(1))
    for _ in range(600 // step_s):
        other.follow(np.ones(1))
    assert other.level_kw == pytest.approx(1 - 0.98**60)
