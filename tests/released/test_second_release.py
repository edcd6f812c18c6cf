"""The folder `0.2.0` holds what that release wrote, and plug-ins for it. Never write those files anew."""

import json
import re
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mqtt import Broker, Client, Program
from processes import wait_for

from aggregator import Aggregator, run_scenario
from aggregator.core import registry
from aggregator.live.gateway.settings import GatewayKeys
from aggregator.live.settings import read_settings

RELEASED = Path(__file__).parent / "0.2.0"
NEXT_STEPS = json.loads((RELEASED / "checkpoints/next-steps.json").read_text())
RESULTS = json.loads((RELEASED / "plugins/results.json").read_text())
# Today's learner is another, which these two runs show. So they are held to the release with none.
RESULTS |= json.loads((RELEASED / "plugins/results-without-learning.json").read_text())
PLAIN_FUSION = {"controller.fusion.bounds": "false", "controller.fusion.loss": "squared"}  # as it was then


@pytest.fixture
def plugins(monkeypatch):
    monkeypatch.setattr(registry, "_KINDS", dict(registry._KINDS))
    for file in RELEASED.glob("plugins/*.py"):
        exec(compile(file.read_text(), file, "exec"), {"__name__": file.stem})


def carries_on(name, **where):
    """Its houses have mass, and a set-point has moved. The steps are those that the release took next."""
    with Aggregator.load(RELEASED / f"checkpoints/{name}.npz", workers=0, **where) as steering:
        found = steering.loads()[["theta1", "theta2", "theta3"]].to_numpy()
        assert found == pytest.approx(np.array(NEXT_STEPS[name]["theta"]), rel=1e-9)
        for setpoint_kw, readings_kw, estimated_kw, temperature_c in NEXT_STEPS[name]["steps"]:
            sent = steering.step(setpoint_kw, 5.0, readings_kw)
            assert sent.estimated_kw == pytest.approx(estimated_kw, abs=0.1)  # one particle in 128
            assert steering.estimate.temperature_c == pytest.approx(temperature_c, abs=1e-3)


@pytest.mark.parametrize("name", [name for name in NEXT_STEPS if "dask" not in name])
def test_a_saved_aggregator_carries_on_as_it_would_have(name, plugins):
    carries_on(name)


@pytest.mark.install
@pytest.mark.parametrize("name", [name for name in NEXT_STEPS if "dask" in name])
def test_one_that_was_saved_on_a_cluster_does_too(name, cluster):
    carries_on(name, scheduler=cluster.with_two_workers())


@pytest.mark.slow
@pytest.mark.parametrize("name", RESULTS)
def test_a_plug_in_gives_the_result_that_it_gave(name, plugins):
    then = RESULTS[name]
    now = run_scenario("lfc", then["keys"] | PLAIN_FUSION).summary
    assert [now["rmse_kw"], now["soc_mae"], now["score"]["composite"]] == pytest.approx(
        [then["rmse_kw"], then["soc_mae"], then["composite"]], rel=1e-3
    )


@pytest.mark.parametrize("name", ["run", "run-with-plugin"])
def test_an_unfinished_run_ends_as_it_would_have(name, cli, tmp_path):
    shutil.copytree(RELEASED / name, tmp_path / "out")
    plugin = ["--plugin", RELEASED / "plugins/proportional.py"] * (name != "run")
    keys = [f"--set={key}={value}" for key, value in PLAIN_FUSION.items()]
    done = cli("run", "out/scenario.toml", *plugin, *keys, "--out=out")
    assert "Resumed from a checkpoint at 400 s." in done.stderr
    found = pd.read_csv(tmp_path / "out/timeseries.csv")
    expected = pd.read_csv(tmp_path / "out/straight-through.csv")
    pd.testing.assert_frame_equal(found[list(expected)], expected, atol=0.01)


def test_its_bids_are_followed_and_settled(cli):
    keys = ["duration_s=7200", "warmup_s=1800", f"market.bids={RELEASED / 'bids/bids.csv'}"]
    keys += [
        "weather.start=2024-01-15 06:00",
        "market.mileage_ratio=3",
    ]  # as that release's scenario had them
    now = json.loads(cli("run", "tomorrow", *(f"--set={key}" for key in keys), "--json").stdout)
    then = json.loads((RELEASED / "bids/back-test.json").read_text())
    assert then.keys() <= now.keys()
    for old, new in zip(then["hours"], now["hours"], strict=True):
        assert old.keys() <= new.keys()
        assert [new[key] for key in ("start", "baseline_kw", "capacity_kw")] == pytest.approx(
            [old[key] for key in ("start", "baseline_kw", "capacity_kw")]
        )
    assert now["earnings"] == pytest.approx(then["earnings"], rel=0.03)


@pytest.mark.parametrize("name", ["shelly", "tasmota"])
def test_its_gateway_files_open(name):
    assert read_settings(GatewayKeys, RELEASED / f"gateways/{name}.toml").devices


@pytest.mark.slow
def test_a_service_resumes_from_its_state_folder_with_the_same_topics_and_routes(
    cli, tmp_path, needs_mosquitto
):
    shutil.copytree(RELEASED / "service", tmp_path, dirs_exist_ok=True)
    then = json.loads((tmp_path / "seen.json").read_text())
    scored = json.loads(cli("record", "state", "--json").stdout)
    assert scored["score"] == pytest.approx(then["record"]["score"])
    assert then["record"].keys() <= scored.keys()

    with closing(Broker(tmp_path)) as broker, closing(Client(broker.port)) as client:
        file = tmp_path / "service.toml"
        file.write_text(file.read_text().replace("mqtt://127.0.0.1:1883", broker.url))
        with closing(Program(tmp_path, "serve", "service.toml")) as service:
            service.says("Connected")
            wait_for(lambda: client.status == b"online")
            ((number, last),) = service.recorded("SELECT max(number), max(time) FROM steps")
            for time in (last + 10, last + 20):
                for meter in "12":
                    client.send(f"tcl/meter/{meter}", {"time": time, "kw": 10.0})
                client.send("tcl/setpoint", {"time": time, "signal": 0.1, "capacity_kw": 5.0})
                assert client.answer(time)["state"] == "following"  # with no report, so from what it had
            assert service.recorded("SELECT max(number) FROM steps") == [(number + 2,)]
            for topic, keys in then["published"].items():
                assert set(keys) <= set(client.on(topic)[-1])
            assert {route: service.get(route)[0] for route in then["routes"]} == then["routes"]
            assert set(then["status"]) <= set(service.status)
            assert set(then["health"]) <= set(json.loads(service.get("health")[1]))
            assert set(then["metrics"]) <= set(re.findall(r"# TYPE (\w+)", service.get("metrics")[1]))
