import numpy as np
import pytest
from house import Houses, drive, fleet_frame, rms

from aggregator import Aggregator, Broadcast, Fleet

OPTIONS = {"workers": 0, "learn_noise": False, "process_noise_c": 5e-3, "measurement_noise_kw": 3.0}


def test_unmetered_bins_follow_a_large_fleet_through_a_broadcast():
    """With like loads and no meter, the model is an ordinary Markov chain, and the plant is its oracle."""
    alike = {"rated_kw": 7.0, "cop": 2.5, "resistance_c_per_kw": 2.0, "capacitance_kwh_per_c": 7.0}
    frame = fleet_frame(4000, 1, setpoint_c=21.0, deadband_c=0.5, **alike)
    houses = Houses(frame)
    steering = Aggregator(Fleet.from_frame(frame), estimator="markov", bins=60, **OPTIONS)
    steering.report(houses.temperature, houses.on)
    steering.step(houses.baseline, 5.0)  # hands the report over
    steering.report(houses.temperature, houses.on)
    markov, true_kw, expected_kw = steering.estimator, [], []
    for k in range(60):
        sent = Broadcast(0.4 * (k == 5), True)
        markov.advance(sent, np.full(len(frame), 5.0))
        houses.follow(sent.bands)
        true_kw.append(houses.rated @ houses.on)
        expected_kw.append(houses.rated @ markov.estimate(np.array([np.nan])).on)
    assert np.ptp(true_kw) > 0.4 * houses.baseline
    assert np.abs(np.subtract(expected_kw, true_kw)).max() < 0.04 * houses.baseline


@pytest.mark.slow
def test_the_filter_makes_use_of_the_meters():
    def error_kw(read):
        frame = fleet_frame(80, 4)
        steering = Aggregator(Fleet.from_frame(frame), estimator="markov", **OPTIONS)
        return rms(drive(steering, Houses(frame), 180, read=read)[0])

    assert error_kw(lambda kw: kw) < 0.6 * error_kw(lambda kw: np.nan * kw)


@pytest.mark.slow
@pytest.mark.parametrize("pools", [1, 3])
def test_a_pool_with_a_silent_meter_still_tracks(pools):
    frame = fleet_frame(120, 6)
    houses = Houses(frame)
    steering = Aggregator(Fleet.from_frame(frame), estimator="markov", pools=pools, **OPTIONS)
    errors, _ = drive(steering, houses, 180, read=lambda kw: np.where(np.arange(6) == 2, np.nan, kw))
    assert rms(errors) < 0.07 * houses.baseline  # left alone, the error would be 0.21 of it
