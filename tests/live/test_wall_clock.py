"""The service on the wall clock. No test here depends on how fast the machine is."""

import json
import os
import shlex
import signal
import time
from contextlib import closing

import psutil
import pytest
from mqtt import Program, Street, write_service
from processes import WARM_PYTHON, is_gone, wait_for

from aggregator.live.notices import Notices
from aggregator.live.service.record import Record, Step
from aggregator.live.stretch import review
from aggregator.planning.market import MarketKeys

pytestmark = pytest.mark.slow

QUICK = ["--set=warmup_s=300", "--set=step_s=0.5"]
JUMPY = """
import pathlib, time
real = time.time
time.time = lambda: real() + (float(pathlib.Path("jump").read_text()) if pathlib.Path("jump").exists() else 0)
"""


def test_it_follows_fresh_set_points_and_broadcasts_through_jumps_and_a_lost_broker(
    broker, client, serve, tmp_path
):
    write_service(tmp_path, broker.url, clock="wall", step_s=0.25, stale_s=2)
    (tmp_path / "jumpy.py").write_text(JUMPY)
    service, street = serve("--plugin", "jumpy.py"), Street(client)

    def reaches(state, jump_s=0):
        """Until a step is in this state, with a band that asks something of the loads only if it follows."""

        def found():
            now = time.time() + jump_s
            if state == "following":
                street.report(now)
                client.send("tcl/setpoint", {"time": now, "kw": 2 * street.baseline_kw * (int(now) % 2)})
            times = {step["time"] for step in client.on("tcl/step") if step["state"] == state}
            bands = [band for band in client.on("tcl/band/all") if band["time"] in times]
            assert all(band["time"] % 0.25 == 0 and band["expires"] == band["time"] + 0.5 for band in bands)
            asks = [(band["low"], band["high"]) != (0, 1) for band in bands if abs(band["time"] - now) < 500]
            assert state == "following" or not any(asks)
            return (state == "following") in asks

        client.heard.clear()
        wait_for(found, every_s=0.1)

    for state in ("waiting", "following", "no_setpoint"):
        reaches(state)
    for jump_s in (7200, -7200, 0):
        (tmp_path / "draft").write_text(str(jump_s))
        os.replace(tmp_path / "draft", tmp_path / "jump")
        reaches("following", jump_s)
    assert service.status["faults"] == {"clock": 3}

    broker.kill()
    wait_for(lambda: service.status["state"] == "offline")
    assert service.get("health")[0] == 503
    broker.start()
    reaches("following")
    wait_for(lambda: service.get("health")[0] == 200)
    service.stop()
    wait_for(lambda: client.status == b"offline")
    assert (client.on("tcl/band/all")[-1]["low"], client.on("tcl/band/all")[-1]["high"]) == (0, 1)


def test_the_time_before_a_start_afresh_counts_as_missed_in_the_record(broker, serve, tmp_path):
    write_service(tmp_path, broker.url, clock="wall", step_s=0.25)
    (tmp_path / "state").mkdir()
    with closing(Record(tmp_path / "state", 100, Notices())) as record:
        record.add(Step(1, time.time() // 1 - 7200, 0.25, "waiting", [[0, 1]]), [])
    service = serve("--relearn")
    wait_for(lambda: service.status["steps"] > 2)
    service.stop()
    found = review(tmp_path / "state/record.sqlite", None, None, MarketKeys.model_validate({}), None).summary
    assert found["missed_steps"] >= 7200 / 0.25 - 2


def test_live_starts_all_three_and_stops_them_on_ctrl_c(keep, tmp_path):
    live = keep(Program(tmp_path, "live", *QUICK, "--set=estimator.kind=belief", cold=True))
    live.says("following the set-point")
    wait_for(lambda: live.status.get("rmse_kw"), every_s=0.2)
    assert live.status["loads"] == 100 and not any(live.status["dropped"].values())
    children = psutil.Process(live.process.pid).children(recursive=True)
    listening = [each for child in children for each in child.net_connections() if each.status == "LISTEN"]
    assert [each.laddr.ip for each in listening] == ["127.0.0.1"] * 2
    live.process.send_signal(signal.SIGINT)
    assert live.ended() == 0
    wait_for(lambda: all(map(is_gone, children)))
    assert not list(tmp_path.iterdir())


def test_live_calls_an_event_and_ends_with_a_command_that_scores_its_run(cli, tmp_path, needs_mosquitto):
    python = tmp_path / "python"  # so that the service and the fleet start warm too
    python.write_text(f'#!/bin/sh\nexec {shlex.join(WARM_PYTHON)} "$@"\n')
    python.chmod(0o700)
    (tmp_path / "warm.py").write_text(f"import sys\nsys.executable = {str(python)!r}\n")
    said = cli(
        "live", *QUICK, "--set=duration_s=3", "--event-in=600", "--plugin=warm.py", "--out=a site"
    ).stdout
    ((_, start_s, end_s, *asked),) = json.loads((tmp_path / "a site/state/commitments.json").read_text())[
        "events"
    ]
    assert asked == ["shed_share", 0.5] and end_s - start_s == 600
    program, *arguments = shlex.split(said.partition("To score this run: ")[2])
    assert program == "aggregator" and arguments[-1].endswith("+00:00")
    assert json.loads(cli(*arguments, "--json").stdout)["steps"] > 0


def test_without_mosquitto_it_gives_the_install_command(monkeypatch):
    from aggregator.cli.live import command
    from aggregator.core.errors import InputError

    monkeypatch.setattr("shutil.which", lambda *arguments, **options: None)
    with pytest.raises(InputError, match="apt-get install mosquitto"):
        command()
