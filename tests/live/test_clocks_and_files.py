import signal
import sqlite3
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from aggregator.core.errors import InputError
from aggregator.live.link import Link, Message
from aggregator.live.notices import Bad, Notices
from aggregator.live.service import clocks
from aggregator.live.service.record import Record, Step
from aggregator.live.service.settings import ServiceKeys
from aggregator.live.settings import MqttKeys, read_settings
from aggregator.live.stretch import review
from aggregator.planning.market import MarketKeys


@pytest.fixture
def machine(monkeypatch):
    now = SimpleNamespace(running_s=50.0, offset_s=1_700_000_003.7)
    clock = SimpleNamespace(monotonic=lambda: now.running_s, time=lambda: now.running_s + now.offset_s)
    monkeypatch.setattr(clocks, "time", clock)
    return now


def next_tick(clock, machine, late_s=0.0):
    while True:
        machine.running_s = max(machine.running_s, clock.due) + late_s
        if tick := clock.tick():
            return tick


def test_the_wall_clock_does_not_drift_however_late_each_step_is(machine):
    clock, rng = clocks.WallClock(10, None), np.random.default_rng(0)
    ticks = []
    for _ in range(5000):
        machine.offset_s += 0.002  # a clock that is being slewed
        ticks.append(next_tick(clock, machine, rng.uniform(0, 2)))
    assert [tick.time_s for tick in ticks] == list(range(1_700_000_060, 1_700_050_060, 10))
    assert {(tick.steps, tick.jump_s) for tick in ticks} == {(1, 0.0)}


@pytest.mark.parametrize("jump_s", [3600, -3600, 17, -7.0, -1e9])
def test_a_jump_of_the_wall_clock_is_seen_and_costs_no_step(machine, jump_s):
    clock = clocks.WallClock(10, None)
    before = next_tick(clock, machine)
    machine.offset_s += jump_s
    after = next_tick(clock, machine)
    assert after.jump_s == pytest.approx(jump_s, abs=0.01)
    assert after.steps == 1 and after.began - before.began <= 15
    assert next_tick(clock, machine)[:2] == (after.time_s + 10, 1)


def test_a_stall_and_a_restart_count_the_steps_that_were_missed(machine):
    clock = clocks.WallClock(10, None)
    next_tick(clock, machine)
    tick = next_tick(clock, machine, late_s=42)
    assert (tick.steps, tick.jump_s) == (5, 0)
    machine.running_s += 95
    assert next_tick(clocks.WallClock(10, tick.time_s), machine).steps == 10


def test_in_lockstep_one_wrong_time_does_not_make_the_rest_late():
    clock, taken = clocks.Lockstep(10, None), []
    for time_s in (0, 10, 900, 20, 1e9, 30, 10, 70, 90_000, 90_010):
        try:
            taken.append(clock.tick(time_s, borne_out=False).steps)
        except Bad as bad:
            taken.append(bad.cause)
    assert taken == [1, 1, 89, 1, "future", 1, "late", 4, "future", 8994]


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ('[mqtt]\nurl = "mqtt://192.0.2.1"', "allow_plain"),
        ('[mqtt]\nurl = "mqtt://127.0.0.1.example.org"', "allow_plain"),
        ('[mqtt]\nurl = "mqtts://me:secret@example.org"', "password_env"),
        ('[mqtt]\nurl = "http://secret"', "mqtts://HOST:PORT"),
        ('[mqtt]\npassword = "secret"', "password_env"),
        ('[mqtt]\nca_file = "ca.pem"', "mqtts://"),
        ('[mqtt]\nprefix = "a/#"', "no +, # or"),
        ('[mqtt]\npassword_env = "A"', "username"),
        ("[aggregator]\nstep_s = 4", "Take it out"),
        ("version = 2", "Upgrade"),
        ("wait_s = 9", "half of step_s"),
        ('clock = "sun"', "'wall' or 'setpoint'"),
    ],
)
def test_a_bad_service_file_is_refused_with_its_place_and_a_cure(tmp_path, text, cure):
    (tmp_path / "s.toml").write_text(f'fleet = "f.csv"\n{text}')
    with pytest.raises(InputError, match=r"s\.toml") as error:
        read_settings(ServiceKeys, tmp_path / "s.toml")
    assert cure in str(error.value) and "secret" not in str(error.value).removeprefix(str(tmp_path))


def test_paths_count_from_the_service_file_and_plain_mqtt_can_be_allowed(tmp_path):
    (tmp_path / "s.toml").write_text('fleet = "f.csv"\n[mqtt]\nurl = "mqtt://192.0.2.1"\nallow_plain = true')
    keys = read_settings(ServiceKeys, tmp_path / "s.toml")
    assert (Path(keys.fleet), Path(keys.state)) == (tmp_path / "f.csv", tmp_path / "state")
    assert keys.mqtt.address == ("192.0.2.1", 1883, False)
    example = read_settings(ServiceKeys, Path(__file__).parents[2] / "examples/live/service.toml")
    assert Path(example.fleet).is_file() and example.http.host == "127.0.0.1"


def test_a_password_that_is_not_there_is_refused():
    with pytest.raises(InputError, match="is not set"):
        Link(MqttKeys(username="me", password_env="TCL_NO_SUCH_VARIABLE"), "", [], Notices())


def test_the_record_keeps_its_newest_steps_and_those_that_waited_for_a_lock(tmp_path):
    record, other = Record(tmp_path, 5, notices := Notices()), sqlite3.connect(tmp_path / "record.sqlite")
    for number in range(1, 10):
        if number in (6, 8):
            assert len(notices.summary()["warnings"]) == (number == 8)
            other.execute("BEGIN IMMEDIATE" if number == 6 else "ROLLBACK")
        # No time, however wrong, makes a step old.
        record.add(
            Step(number, 1e9 * (number % 2), 10, "following", [[0, 1]]), [Message("'); --", b"%d" % number)]
        )
    assert [(step.number, messages) for step, messages in record.since(0)] == [
        (number, [("'); --", b"%d" % number)]) for number in range(5, 10)
    ]
    assert other.execute("SELECT count(*) FROM messages").fetchone() == (5,)
    assert notices.summary()["warnings"] == [] and notices.summary()["faults"] == {"record": 2}


@pytest.mark.parametrize("script", ["PRAGMA user_version = 4", "CREATE TABLE mine (a)", None])
def test_a_file_that_is_not_our_record_is_refused_and_left_alone(tmp_path, script):
    if script:
        sqlite3.connect(tmp_path / "record.sqlite").executescript(script).connection.close()
    else:
        (tmp_path / "record.sqlite").write_text("my own notes, which are long enough for a header" * 9)
    before = (tmp_path / "record.sqlite").read_bytes()
    with pytest.raises(InputError, match=r"Upgrade|Move it away"):
        Record(tmp_path, 5, Notices())
    assert (tmp_path / "record.sqlite").read_bytes() == before


def test_a_rest_is_not_scored_even_if_the_broker_was_away(tmp_path):
    record = Record(tmp_path, 1000, Notices())
    asked_kw = 100 + 20 * np.sin(np.arange(-1, 100) / 5)
    for k in range(100):
        state, capacity_kw = ("offline", 0) if k == 50 else ("following", 20)
        figures = {"setpoint_kw": asked_kw[k + 1], "metered_kw": asked_kw[k], "capacity_kw": capacity_kw}
        record.add(Step(k, 10.0 * k, 10, state, [[0, 1]], baseline_kw=100, read_share=1, **figures), [])
    found = review(tmp_path / "record.sqlite", None, None, MarketKeys.model_validate({}), None).summary
    assert (found["scored_steps"], found["score"]["precision"]) == (98, pytest.approx(1))
    assert found["warnings"][0].startswith("The service could not reach the broker for 1 step. ")


def test_a_wait_for_messages_ends_though_a_signals_handler_outlasts_it():
    """Otherwise a service that is asked to stop just then would never stop."""
    calls = []

    def slow(number, frame):
        calls.append(number)
        assert len(calls) == 1, "it is still waiting"
        time.sleep(0.3)

    link = Link(MqttKeys(), "", [], Notices())
    before = signal.signal(signal.SIGALRM, slow)
    signal.setitimer(signal.ITIMER_REAL, 0.05, 20)
    try:
        assert link.get(0.2) is None
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
