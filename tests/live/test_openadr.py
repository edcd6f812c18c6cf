"""The client as a process, between a server that checks it and a real broker and service."""

import datetime as dt
import os
import subprocess

import numpy as np
import pytest
import tomli_w
from mqtt import LIGHT, Client, Program, twin
from processes import wait_for
from vtn import SECRET, Vtn

from aggregator.live.payloads import iso

pytestmark = pytest.mark.slow


@pytest.fixture
def start_client(keep, broker, tmp_path):
    def start(vtn, secret=SECRET, server=None, **keys):
        server = {"url": vtn.url, "client_id": "fleet", "secret_env": "SECRET"} | (server or {})
        tables = {"poll_s": 0.1, "server": server, "mqtt": {"url": broker.url}} | keys
        (tmp_path / "client.toml").write_text(tomli_w.dumps(tables))
        return keep(Program(tmp_path, "openadr", "client.toml", env=os.environ | {"SECRET": secret}))

    return start


def simple(start, duration, levels):
    intervals = [{"id": k, "payloads": [{"type": "SIMPLE", "values": [n]}]} for k, n in enumerate(levels)]
    return {"intervalPeriod": {"start": start, "duration": duration}, "intervals": intervals}


def test_events_outlast_paging_old_tokens_and_a_server_that_is_down(data, keep, broker, start_client):
    vtn, heard = keep(Vtn(data, page=2)), keep(Client(broker.port, ["tcl/events"]))
    for name in "abcde":
        vtn.put(name, **simple("0001-01-01T00:00:00Z", "PT1H", [1]))
    vtn.put("odd", **simple("0001-01-01T00:00:00Z", "PT1H", [1]), reportDescriptors=[{"payloadType": "GHG"}])

    def told():
        return [{each["event"] for each in message["intervals"]} for message in heard.on("tcl/events")]

    client = start_client(vtn)
    client.says("the report GHG is not supported")
    wait_for(lambda: told()[-1:] == [{*"abcde", "odd"}])
    vtn.on_page = lambda skip: skip == 0 and vtn.events.pop("a", None)  # so that "c" slips between two pages
    wait_for(lambda: told()[-1] == {*"bcde", "odd"})
    vtn.tokens.clear()
    wait_for(lambda: vtn.logins == 2)
    vtn.close()
    wait_for(lambda: "Cannot reach" in " ".join(heard.last("tcl/events")["troubles"]))
    client.process.kill()
    count, again = len(told()), start_client(vtn)
    wait_for(lambda: len(told()) > count + 2)
    assert all(each >= set("bcde") for each in told()) and not vtn.faults
    starts = {each["start"] for message in heard.on("tcl/events") for each in message["intervals"]}
    assert len(starts) == 1
    again.stop()
    assert "s3cret" not in client.log + again.log + (client.folder / "openadr.json").read_text()


def test_the_server_is_verified_and_no_secret_is_shown(data, keep, start_client, tmp_path):
    subprocess.run(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout key.pem -out "
        "ca.pem -subj /CN=vtn -addext subjectAltName=IP:127.0.0.1",
        shell=True,
        cwd=tmp_path,
        check=True,
        capture_output=True,
    )
    vtn, trusted = keep(Vtn(data, tls=(tmp_path / "ca.pem", tmp_path / "key.pem"))), {"ca_file": "ca.pem"}
    for keys, words in [
        ({}, "is not trusted"),
        ({"server": trusted, "secret": "s3cret, but wrong"}, "refuses our login"),
        ({"server": {"url": "https://me:s3cret@127.0.0.1"}}, "no user name"),
    ]:
        client = start_client(vtn, **keys)
        assert client.ended() == 2 and words in client.log and "s3cret" not in client.log
    start_client(vtn, server=trusted).says("Following the events")


@pytest.mark.parametrize("comfort_c", [0, 1])
def test_an_event_sheds_the_fleet_through_kills_and_ends_with_no_rebound(
    data, keep, broker, serve, start_client, tmp_path, comfort_c
):
    """Steps are of 30 s. The event is for steps 10 to 90, and is cancelled at step 70."""
    overrides = {"fleet.substations": 10, "fleet.comfort_c": comfort_c, "estimator.kind": "belief"}
    overrides |= {"step_s": 30, "duration_s": 4200, "signal.band": 0, "signal.baseline": "own"}
    overrides |= LIGHT
    emulator = keep(twin(tmp_path, broker, "air-conditioners", overrides).thing)
    vtn, heard = keep(Vtn(data)), keep(Client(broker.port, ["tcl/events", "tcl/meter/#"]))
    service, client = serve(), start_client(vtn, clock="service")
    emulator.begin()
    kinds = ["DEMAND", "BASELINE", "LOAD_SHED_DELTA_AVAILABLE"]
    requests = [{"payloadType": kind, "aggregate": True, "numIntervals": 1, "repeat": -1} for kind in kinds]
    level, share = (2, 0.5) if comfort_c else (1, 0.25)
    vtn.put("peak", **simple(iso(emulator.start_s + 300), "PT10M", [level] * 4), reportDescriptors=requests)

    def run_to(step, intervals=None):
        while emulator.homes.step < step:
            emulator.step()
        if intervals is not None:
            wait_for(lambda: (told := heard.last("tcl/events")) and len(told["intervals"]) == intervals)

    run_to(5, intervals=4)
    run_to(20)
    if comfort_c:
        client.process.kill()
        run_to(25)
        service.process.kill()
        service = serve()
        vtn.close()
        run_to(35)
        client = start_client(vtn, clock="service")
        client.says("Connected")
        run_to(55)
        client.says("Cannot reach")
        vtn.start()
    run_to(71, intervals=1)
    del vtn.events["peak"]
    run_to(71, intervals=0)
    run_to(140)
    rows = emulator.timeseries
    usual_kw = rows["baseline_kw"].mean()
    power = rows["power_kw"].to_numpy() / usual_kw
    assert np.abs(power[10:70].reshape(-1, 10).mean(axis=1) - (1 - share)).max() < 0.08
    assert power[75:].reshape(-1, 5).mean(axis=1).max() < 1.2
    assert service.recorded("SELECT count(*) FROM steps WHERE event = 'peak'") == [(61,)]

    wait_for(lambda: len(vtn.reports) >= 9)
    meters = {name for name, _, _ in heard.heard} - {"tcl/events"}
    once = {(name, each["time"]): each for name in meters for each in heard.on(name) if "kw" in each}
    for report in vtn.reports:
        (interval,) = report["resources"][0]["intervals"]
        start_s = dt.datetime.fromisoformat(interval["intervalPeriod"]["start"]).timestamp()
        (payload,) = interval["payloads"]
        metered_kw = sum(each["kw"] for each in once.values() if start_s < each["time"] <= start_s + 600) / 20
        expected = {
            "DEMAND": pytest.approx(metered_kw, abs=0.01),
            "BASELINE": pytest.approx(usual_kw, rel=0.05),
        }
        assert payload["values"] == [
            expected.get(payload["type"], pytest.approx(usual_kw / 2, abs=usual_kw / 2))
        ]
    assert len(vtn.reports) == 9 and not vtn.faults
