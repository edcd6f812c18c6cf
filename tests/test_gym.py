"""The Gymnasium environment."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

ID = "aggregator.gym:TclRegulation-v0"
SHORT = {
    "duration_s": 200,
    "warmup_s": 100,
    "estimator.kind": "predictor",
    "controller.fusion.closed_form": True,
}


@pytest.mark.parametrize("scenario", ["lfc", "trip"])
def test_it_passes_gymnasiums_own_checks(scenario):
    with gymnasium.make(ID, scenario=scenario, overrides=SHORT | {"fleet.substations": 2}) as environment:
        check_env(environment.unwrapped, skip_render_check=True)


def test_a_vector_of_them_repeats_single_ones_and_ends_on_time():
    actions = np.random.default_rng(0).uniform(-0.1, 0.1, (20, 2, 1)).astype(np.float32)
    both = gymnasium.make_vec(ID, 2, "sync", overrides=SHORT)
    both.reset(seed=3)
    together = [both.step(each) for each in actions]
    both.close()
    with gymnasium.make(ID, overrides=SHORT) as single:
        single.reset(seed=4)
        alone = [single.step(each[1]) for each in actions]
    np.testing.assert_array_equal([step[0][1] for step in together], [step[0] for step in alone])
    assert [step[3] for step in alone] == [False] * 19 + [True]
    assert not np.array_equal(*together[5][0])


def test_our_controller_earns_more_than_doing_nothing():
    with gymnasium.make(ID, overrides=SHORT) as environment:
        environment.reset(seed=1)
        idle = sum(environment.step(np.zeros(1, np.float32))[1] for _ in range(20))
        assert idle < 2 * environment.unwrapped.baseline_return(1) < 0


def test_what_the_aggregator_cannot_see_is_in_no_observation():
    """With no readings and no reports, homes whose noise differs look alike."""
    blind = SHORT | {"comms.reading_loss": 1, "comms.report_loss": 1}
    seen = []
    for noise_c in (0, 0.1):
        keys = blind | {"noise.process_c": noise_c, "estimator.known_noise": False}
        with pytest.warns(UserWarning), gymnasium.make(ID, overrides=keys) as environment:
            environment.reset(seed=0)
            seen.append([environment.step(np.full(1, 0.2, np.float32))[:2] for _ in range(10)])
    np.testing.assert_array_equal(*([observation for observation, _ in each] for each in seen))
    assert seen[0][-1][1] != seen[1][-1][1]
