"""The service file that `aggregator emulate --init` and `aggregator live` write."""

import tomllib
from contextlib import closing

import numpy as np
import pytest
from mqtt import T0

from aggregator import Aggregator
from aggregator.io.formats.settings_file import flatten
from aggregator.live.emulator import Emulator
from aggregator.live.link import Message
from aggregator.live.notices import Notices
from aggregator.live.service.commitments import Commitments
from aggregator.live.service.settings import ServiceKeys
from aggregator.live.settings import MqttKeys
from aggregator.live.twin import load_twin, service_files
from aggregator.simulation.aggregator_options import aggregator_options

SMALL = {"fleet.substations": 1, "duration_s": 1800, "warmup_s": 900}


@pytest.mark.parametrize(
    ("name", "overrides", "there", "absent"),
    [
        ("demo", {"estimator.horizon": 10}, {"horizon"}, {"solver", "experts", "weights", "meter"}),
        ("lfc", {"controller.fusion.caution": 0.1}, {"caution"}, {"experts"}),
        (
            "lfc",
            {"estimator.kind": "predictor", "controller.feedback": "meter"},
            {"feedback"},
            {"solver", "experts"},
        ),
        ("homes", {}, {"comfort_share"}, {"min_band", "solver", "experts", "feedback", "start"}),
        ("neighbourhood", {"step_s": 60}, {"product", "signal_file"}, {"experts", "direction", "stand_in"}),
    ],
)
def test_it_holds_only_the_keys_that_were_set_or_are_no_defaults(name, overrides, there, absent):
    text = service_files(load_twin(name, SMALL | overrides), "wall", "mqtt://127.0.0.1", 0)["service.toml"]
    keys = {key.rpartition(".")[2] for key in flatten(tomllib.loads(text))}
    assert there <= keys and not absent & keys and text.startswith("# ")


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("lfc", {"estimator.horizon": 4, "estimator.learn_noise": False, "controller.fusion.caution": 0.1}),
        ("zones", {"controller.min_band": 0.3}),
        ("neighbourhood", {"step_s": 60, "seed": 3, "estimator.parameters": "nominal"}),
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


def test_a_short_run_forecasts_whole_blocks_and_is_scored_only_while_the_service_follows(tmp_path):
    case = load_twin("neighbourhood", SMALL | {"duration_s": 120, "step_s": 10, "warmup_s": 60})
    commitments = Commitments(ServiceKeys(fleet="", state=str(tmp_path)), Notices())
    with closing(Emulator(case, MqttKeys(), lockstep=False)) as emulator:  # which never connects
        emulator.start_s = T0
        for topic, payload in emulator._forecasts():
            commitments.take(Message(topic, payload.encode()))
        bid = {"start": T0, "duration_s": 900, "baseline_kw": 90, "shed_kw": 9, "add_kw": 9, "steered": 1}
        emulator._take_plan([bid | {"comfort_share": 0, "left_alone_kw": 90}])
        for state in ["following"] * 6 + ["event"] * 4 + [None] * 2:
            asked = {"signal": 1.0, "baseline_kw": 90, "setpoint_kw": 81, "answered": bool(state)}
            emulator._rows.append(asked | {"state": state, "power_kw": 82 if state == "following" else 40})
        summary = emulator.summary()
    assert summary["rmse_kw"] == 1 and summary["score"]["precision"] == pytest.approx(8 / 9)
    edges_s = T0 + np.array([-899, 0, 900, 1800])
    assert np.isfinite(commitments.forecasts.tariff(edges_s).energy_price).all()
    assert np.isfinite(commitments.forecasts.ambient_c(edges_s[1:])).all()
