import numpy as np
import pytest
from house import Houses, drive, fleet_frame, rms

from aggregator import Aggregator, Fleet

OPTIONS = {"workers": 0, "learn_noise": False, "process_noise_c": 5e-3, "measurement_noise_kw": 1.5}


def driven(seed, steps, **options):
    frame = fleet_frame(40, 2, seed)
    with Aggregator(Fleet.from_frame(frame), fusion={"closed_form": True}, **OPTIONS, **options) as steering:
        return drive(steering, Houses(frame, meter_kw=1.5, seed=seed + 10), steps)


@pytest.mark.slow
def test_particles_make_mhse_beat_both_its_one_path_and_the_predictor():
    found, path, predictor = (
        np.mean([rms(driven(seed, 180, **options)[0]) for seed in range(3)])
        for options in ({}, {"particles": False}, {"estimator": "predictor"})
    )
    assert found < 0.9 * min(path, predictor)


@pytest.mark.slow
@pytest.mark.parametrize(("feedback", "same"), [("estimate", True), ("meter", True), ("fused", False)])
def test_only_fused_feedback_hears_of_the_particles(feedback, same):
    one, other = (driven(0, 30, feedback=feedback, particles=each)[0] for each in (True, False))
    assert np.array_equal(one, other) == same


@pytest.mark.slow
def test_trust_draws_the_particles_towards_the_paths_modes():
    def disagreement(trust):
        frame, gaps = fleet_frame(40, 2), []
        houses = Houses(frame, meter_kw=1.5)
        with Aggregator(Fleet.from_frame(frame), trust=trust, **OPTIONS) as steering:
            for _ in range(80):
                drive(steering, houses, 1)
                gaps.append(np.abs(steering.estimate.chance_on - steering.estimate.on).sum())
        return np.mean(gaps)

    assert disagreement(0.5) < 0.7 * disagreement(0)
