"""The service file that `aggregator emulate --init` and `aggregator live` write."""

import tomllib

import pytest

from aggregator import Aggregator
from aggregator.io.formats.settings_file import flatten
from aggregator.live.twin import load_twin, service_files
from aggregator.simulation.aggregator_options import aggregator_options

SMALL = {"fleet.substations": 1, "duration_s": 1800, "warmup_s": 900}


@pytest.mark.parametrize(
    ("name", "overrides", "there", "absent"),
    [
        ("lfc", {}, {"horizon", "solver", "experts"}, set()),
        (
            "lfc",
            {"estimator.kind": "predictor", "controller.feedback": "meter"},
            {"feedback"},
            {"solver", "experts"},
        ),
        ("homes", {}, {"min_band", "comfort_share"}, {"solver", "experts", "feedback", "start"}),
        ("neighbourhood", {"step_s": 60}, {"product", "signal_file"}, {"experts", "direction", "stand_in"}),
    ],
)
def test_it_holds_only_the_keys_that_act(name, overrides, there, absent):
    text = service_files(load_twin(name, SMALL | overrides), "wall", "mqtt://127.0.0.1", 0)["service.toml"]
    keys = {key.rpartition(".")[2] for key in flatten(tomllib.loads(text))}
    assert there <= keys and not absent & keys


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("lfc", {"estimator.horizon": 4, "estimator.learn_noise": False, "controller.fusion.caution": 0.1}),
        ("zones", {"controller.min_band": 0.3}),
    ],
)
def test_it_builds_the_aggregator_of_the_scenario(name, overrides):
    case = load_twin(name, SMALL | overrides)
    written = tomllib.loads(service_files(case, "wall", "mqtt://127.0.0.1", 0)["service.toml"])
    with (
        Aggregator(**aggregator_options(case)) as alone,
        Aggregator(alone.fleet, written["step_s"], **written["aggregator"]) as served,
    ):
        assert served._options.stored() == alone._options.stored()
