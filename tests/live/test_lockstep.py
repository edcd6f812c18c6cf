"""The service in lockstep, as a process of its own behind a real broker."""

import json
import os
import resource
import signal

import numpy as np
import pandas as pd
import pytest
from house import fleet_frame
from mqtt import LIGHT, T0, Program, Street, twin, write_service
from processes import wait_for

from aggregator import Aggregator, run_scenario
from aggregator.live.stretch import review
from aggregator.planning.market import MarketKeys

pytestmark = pytest.mark.slow


def rmse(rows):
    return np.sqrt(((rows["power_kw"] - rows["setpoint_kw"]) ** 2).mean())


def test_the_commands_give_the_run_of_one_process_and_its_record_gives_a_page(
    cli, broker, serve, tmp_path, open_page
):
    keys = LIGHT | {"duration_s": 1200, "noise.measurement": 0.002, "estimator.horizon": 6}
    sets = [f"--set={key}={json.dumps(value)}" for key, value in keys.items()]
    cli("emulate", "lfc", *sets, "--lockstep", "--url", broker.url, "--init", ".")
    (tmp_path / "service.toml").write_text((tmp_path / "service.toml").read_text().replace("8080", "0"))
    service = serve()
    found = json.loads(
        cli("emulate", "lfc", *sets, "--service", "service.toml", "--json", "--out", "plant").stdout
    )
    alone = run_scenario("lfc", keys)
    plant = pd.read_csv(tmp_path / "plant/timeseries.csv")
    np.testing.assert_allclose(plant["power_kw"], alone.timeseries["power_kw"])
    assert found["rmse_kw"] == pytest.approx(alone.summary["rmse_kw"])

    # The meters are good, so what they recorded must score as the true power does.
    recorded = json.loads(cli("record", "service.toml", "--out", "page", "--json", cold=True).stdout)
    assert recorded["rmse_kw"] == pytest.approx(found["rmse_kw"], rel=0.05)
    assert recorded["score"] == pytest.approx(found["score"], rel=0.03)
    assert "scored 0." in open_page(tmp_path / "page/report.html").inner_text(".answer")
    service.stop()
    begin = pd.Timestamp(plant["time"][30], unit="s", tz="Asia/Tokyo").isoformat()
    part = json.loads(
        cli(
            "record", "state", "--from", begin, "--to", plant["time"][90], "--product", "afrr", "--json"
        ).stdout
    )
    assert part["steps"] == part["scored_steps"] == 60 and "in_channel" in part["score"]
    assert part["rmse_kw"] == pytest.approx(rmse(plant[30:90]), rel=0.1)
    assert "Choose times from" in cli("record", "state", "--to", "1000", status=2).stderr


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("zones", {"fleet.substations": 4}),
        ("field", {"duration_s": 2400}),
        ("water-heaters", {"fleet.substations": 2}),
        ("houses", {"fleet.substations": 2}),
    ],
)
def test_other_scenarios_track_as_they_do_in_one_process(broker, serve, tmp_path, name, overrides):
    overrides = LIGHT | {"duration_s": 600} | overrides
    with twin(tmp_path, broker, name, overrides) as emulator:
        serve()
        emulator.run()
    assert emulator.summary()["rmse_kw"] == pytest.approx(
        run_scenario(name, overrides).summary["rmse_kw"], rel=0.05
    )


def test_it_rides_out_a_broker_restart_a_kill_and_malformed_messages(broker, client, serve, tmp_path):
    overrides = LIGHT | {"estimator.kind": "belief", "estimator.prior_error": 0.4, "signal.band": 0.3}
    overrides |= {"fleet.substations": 8, "fleet.min_on_s": 60, "fleet.min_off_s": 60}
    overrides |= {"duration_s": 2600, "comms.report_s": 300}
    rng, modes, socs, spoilt = np.random.default_rng(0), [], [], []
    with twin(tmp_path, broker, "lfc", overrides, page=True) as emulator:
        publish = emulator.link.publish

        def spoil(topic, payload):
            if rng.random() < 0.01:
                spoilt.append(publish(topic, payload[: len(payload) // 2]))
                if not topic.endswith("setpoint"):  # which a co-simulation would send again
                    return
            publish(topic, payload)

        def run(until, wait=True):
            while emulator.homes.step < until:
                socs.append(emulator.homes.soc)
                emulator.step(wait)
                modes.append(emulator.homes.plant.on.copy())

        emulator.link.publish, service = spoil, serve()
        emulator.begin()
        run(50)
        broker.kill()
        run(60, wait=False)
        broker.start()
        run(140)
        committed, faults = service.recorded("SELECT * FROM steps"), service.status["faults"]
        assert faults == {"broker": 1} and service.status["dropped"]["not_json"] > 0.5 * len(spoilt) > 2
        service.process.kill()
        wait_for(lambda: client.status == b"offline")
        run(152, wait=False)
        service = serve()
        run(260)
    assert service.recorded("SELECT * FROM steps")[: len(committed)] == committed
    numbers = [number for (number,) in service.recorded("SELECT number FROM steps")]
    assert numbers == [k + 1 for k in range(260) if not (50 <= k < 60 or 140 <= k < 152)]

    modes, socs = np.array(modes), np.array(socs)
    for on, soc in zip(modes.T, socs.T, strict=True):
        steps = np.flatnonzero(np.diff(on)) + 1
        assert np.diff(steps).min(initial=6) >= 6
        assert (np.where(on[steps], soc[steps] < 1, soc[steps] > 0)).all()
    rows, calm = emulator.timeseries, run_scenario("lfc", overrides).timeseries
    assert rmse(rows[142:152]) > rmse(calm[142:152])
    back = np.r_[90:140, 182:260]  # from one report period after each outage
    assert rmse(rows.iloc[back]) < 1.3 * rmse(calm.iloc[back])
    service.stop()
    with Aggregator.load(next((tmp_path / "state").glob("*.npz"))) as resumed:
        assert resumed.health["outages"] == 2 and resumed.health["loads_by_model"]["given"] < 80


def test_a_kill_loses_nothing_that_was_learnt_since_the_checkpoint(broker, client, serve, tmp_path):
    overrides = {
        "estimator.kind": "predictor",
        "warmup_s": 0,
        "comms.report_s": 300,
        "estimator.prior_error": 0.5,
        "controller.feedback": "estimate",
    }
    learnt = []
    for kills in (False, True):
        with twin(tmp_path, broker, "lfc", overrides) as emulator:
            (file := tmp_path / "service.toml").write_text("checkpoint_s = 86400\n" + file.read_text())
            service = serve("--relearn")
            emulator.begin()
            while emulator.homes.step < 125:
                emulator.step()
        if kills:
            service.process.kill()
            service = serve()
        service.stop()
        with Aggregator.load(next((tmp_path / "state").glob("*.npz"))) as resumed:
            learnt.append(resumed.loads().filter(like="theta"))
            assert resumed.health["loads_by_model"]["given"] < 30
    pd.testing.assert_frame_equal(*learnt, rtol=1e-9)


def test_the_protocol_and_the_state_folder(broker, client, serve, keep, tmp_path):
    write_service(tmp_path, broker.url)
    client.send("tcl/setpoint", {"time": T0 + 500, "kw": 1}, retain=True, qos=1).wait_for_publish()
    service, street = serve(), Street(client)
    assert street.step()["state"] == "waiting"
    street.report()
    first, second = street.step(), street.step(signal=-0.5, capacity_kw=20)
    assert first["setpoint_kw"] == 1.3 * street.baseline_kw == pytest.approx(first["estimated_kw"], abs=9)
    assert second["setpoint_kw"] == pytest.approx(street.baseline_kw + 10, rel=0.01)
    assert street.step(signal=1, capacity_kw=0)["state"] == "resting"
    assert [topic for topic, *_ in client.heard[1:]] == ["tcl/band/all", "tcl/step"] * 4
    bands = client.on("tcl/band/all")
    assert [(band["time"], band["expires"]) for band in bands] == [
        (T0 + 10 * k, T0 + 10 * k + 20) for k in range(4)
    ]
    assert [(band["low"], band["high"]) == (0, 1) for band in bands] == [
        True,
        False,
        bands[2]["low"] == 0 and bands[2]["high"] == 1,
        True,
    ]

    client.send("tcl/setpoint", {"time": T0 + 30, "kw": 5})  # a repeat gets the same answer, and no step
    wait_for(lambda: len(client.on("tcl/step")) == 5)
    assert client.on("tcl/step")[3] == client.on("tcl/step")[4] and service.status["steps"] == 4
    assert service.status["dropped"]["retained"] == 1

    second = keep(Program(tmp_path, "serve", "service.toml", "--relearn"))
    assert second.ended() == 2 and "in use by another service" in second.log
    street.step()
    service.stop()
    wait_for(lambda: client.status == b"offline")
    assert [(band["low"], band["high"]) == (0, 1) for band in client.on("tcl/band/all")[-2:]] == [False, True]
    late = keep(type(client)(broker.port))
    assert wait_for(lambda: late.heard) == [("tcl/status", b"offline", True)]

    write_service(tmp_path, broker.url, aggregator={"learning": "off"})
    changed = keep(Program(tmp_path, "serve", "service.toml"))
    assert changed.ended() == 2 and "learning left out" in changed.log and "--relearn" in changed.log
    service = serve("--relearn")
    assert Street(client).step()["state"] == "waiting"
    assert len(service.recorded("SELECT * FROM steps")) == 6
    summary = review(
        tmp_path / "state/record.sqlite", None, None, MarketKeys.model_validate({}), None
    ).summary
    assert summary["steps"] == 1 and "5 earlier ones" in summary["warnings"][-1]

    for _ in range(10_001):  # more than a step's limit
        client.send("tcl/setpoint", {"time": "never"})
    for street.time in (T0 + 6, T0 + 16, 2 * T0):
        street.report()
        assert street.step()["state"] == "following"
    assert "6 s apart" in service.log


def test_loads_join_and_leave_with_the_file_and_zones_have_their_own_topics(broker, client, serve, tmp_path):
    frame = fleet_frame(zone=["all", "a/b", "#"] * 8)
    write_service(tmp_path, broker.url, frame[:20], aggregator={"estimator": "belief", "controller": "zones"})
    service, street = serve(), Street(client, frame)
    street.report()
    street.step()
    assert {topic for topic, *_ in client.heard[1:-1]} == {"tcl/band/%61ll", "tcl/band/a%2Fb", "tcl/band/%23"}
    assert service.status["dropped"]["unknown_name"] == 4
    for table, loads in ((frame[2:], 22), (frame.assign(cop=-1), 22), (frame.assign(setpoint_c=22)[:9], 9)):
        table.to_csv(tmp_path / "draft.csv", index=False)
        os.replace(tmp_path / "draft.csv", tmp_path / "fleet.csv")
        street.report(loads=table.index[-4:])
        assert street.step()["state"] == "following"
        assert service.status["loads"] == loads and service.status["dropped"]["unknown_name"] == 4
        assert any("cop is -1" in text for text in service.status["warnings"]) == (table["cop"].min() < 0)


def test_a_failing_controller_and_a_full_disk_do_not_stop_the_broadcasts(broker, client, serve, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from aggregator import Broadcast, register\n"
        "from aggregator.controllers import Controller\n"
        "@register('fragile')\n"
        "class Fragile(Controller):\n"
        "    def decide(self, situation):\n"
        "        return Broadcast(1 / int(situation.setpoint_kw), True)\n"
    )
    write_service(
        tmp_path, broker.url, aggregator={"estimator": "predictor", "controller": "fragile"}, checkpoint_s=20
    )
    service, street = serve("--plugin", "mine.py", cold=True), Street(client)
    street.report()
    assert [street.step(kw=kw)["state"] for kw in (2, 0, 0, 4)] == [
        "following",
        "fault",
        "fault",
        "following",
    ]
    assert [band["low"] for band in client.on("tcl/band/all")] == [0.5, 0, 0, 0.25]
    assert service.status["faults"] == {"controller": 2} and "ZeroDivisionError" in service.log

    resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (0, -1))  # every write now fails
    assert [street.step(kw=2)["state"] for _ in range(5)] == ["following"] * 5
    assert service.status["faults"].keys() == {"controller", "record", "checkpoint"}
    assert len(service.recorded("SELECT * FROM steps")) == 4
    resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (-1, -1))
    street.step(kw=2)
    assert len(service.recorded("SELECT * FROM steps")) == 10
    assert not [text for text in service.status["warnings"] if "roadcasts go on" in text]
    service.process.send_signal(signal.SIGINT)
    assert service.ended() == 0


def nonsense(rng, time):
    """Mostly near misses, since those get furthest."""
    odd = [
        None,
        True,
        "",
        "1",
        "2023-13-01",
        "0001-01-01T00:00+23:59",
        "\ud800",
        [],
        {},
        [[]],
        -1,
        0,
        1,
        0.5,
        21,
        60,
    ]
    odd += [-20, 5e3, 1e308, -1e308, 1e-320, 10**30, float("nan"), float("inf"), 9.9e10, -9.9e9]
    keys = [
        "on",
        "temperature_c",
        "kw",
        "ambient_c",
        "signal",
        "capacity_kw",
        "baseline_kw",
        "setpoint_c",
        "opted_out",
    ]

    def entry():
        found = dict(
            zip(keys, [1, 21, 50, 5, 0.1, 9, 60, 21, 0], strict=True), time=time + rng.normal(0, 10) ** 3
        )
        for key in rng.choice([*keys, "time"], rng.integers(4)):
            found[key] = odd[rng.integers(len(odd))]
        return found

    text = json.dumps(entry() if rng.random() < 0.7 else [entry() for _ in range(rng.integers(5))]).encode()
    return [text, text[: rng.integers(len(text))], rng.bytes(30), b" " * 300_000][
        rng.choice(4, p=[0.8, 0.1, 0.09, 0.01])
    ]


@pytest.mark.parametrize(
    "options", [{"estimator": "mhse"}, {"estimator": "belief", "controller": "zones", "meter": "raw"}]
)
def test_fuzzing_every_topic_never_stops_it(broker, client, serve, tmp_path, options):
    write_service(tmp_path, broker.url, aggregator=options)
    service, street, rng = serve(), Street(client), np.random.default_rng(len(options))
    topics = [
        *street.topics[:6],
        "tcl/load/",
        "tcl/load",
        "tcl/load/a/b",
        "tcl/meter/feeder 1",
        "tcl/meter/feeder 2",
    ]
    topics += ["tcl/weather", "tcl/band/all", "tcl/other"]
    for step in range(16):
        street.report()
        for topic in rng.choice(topics, 150):
            client.send(topic, nonsense(rng, street.time))
        assert np.isfinite(street.step()["estimated_kw"])
        if step % 4 == 0:  # a set-point that happens to be sound is a step, so go on from beyond them all
            for _ in range(12):
                client.send("tcl/setpoint", nonsense(rng, street.time))
            street.time += 90_000
    status = service.status
    assert status["faults"] == {} and [cause for cause, count in status["dropped"].items() if not count] == [
        "retained",
        "too_many",
    ]
    service.stop()
    assert len(service.log.splitlines()) < 40
