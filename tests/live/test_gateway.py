"""The shipped gateway files, against relays that are written from their makers' descriptions."""

import re
import shutil
import time

import numpy as np
import pytest
from mqtt import Client, Program
from processes import wait_for
from relays import EXAMPLES, T0, Room, Shelly, Tasmota, makes

from aggregator import read_fleet
from aggregator.core.errors import InputError
from aggregator.live.gateway.loop import driven
from aggregator.live.gateway.relays import Gateway
from aggregator.live.gateway.settings import GatewayKeys
from aggregator.live.settings import read_settings


@pytest.mark.slow
@makes
def test_no_band_switches_a_relay_against_its_dead_band_or_lockout(make):
    room, rng, seen_c = Room(make, turn_s=2), np.random.default_rng(0), []
    for step in range(1500):
        low, high = [(1, 1), (0, 0), np.sort(rng.random(2)).tolist(), (5, -3)][step // 200 % 4]
        room.band(low, high)
        room.run(10)
        seen_c.append(room.relay.temperature_c)
    times, on, at_c = np.array(room.relay.switches).T
    assert len(times) > 60 and np.diff(times).min() >= 60
    # A sensor is read once a minute, in which the room moves by 0.06 °C.
    assert (np.where(on, at_c < 21.5 + 0.07, at_c > 20.5 - 0.07)).all() and 20.37 < min(seen_c) < max(
        seen_c
    ) < 21.63
    assert np.mean(seen_c[100:200]) > 21.4 and np.mean(seen_c[320:400]) < 20.6  # and it does obey
    changes = [(each["time"] - T0, each["on"]) for _, each in room.reports[1:] if "temperature_c" not in each]
    assert changes == [(now + 2, on) for now, on, _ in room.relay.switches]
    assert {topic for topic, _ in room.reports} == {"tcl/load/room-1"}
    assert (
        np.diff([each["time"] for _, each in room.reports if "temperature_c" in each]).tolist() == [300] * 49
    )
    assert "room-2" in room.notices.summary()["warnings"][0]


@makes
@pytest.mark.parametrize("safe", ["off", "on"])
def test_a_dead_gateway_or_sensor_leaves_the_safe_mode(make, safe):
    for dies in ("gateway", "sensor"):
        room = Room(make, turn_s=5, safe=safe, sensor_stuck_s=1e4)
        room.relay.temperature_c = 19.0 if safe == "off" else 23.0
        room.run(3000, heats=False)
        assert room.relay.on == (safe == "off") and len(room.relay.switches) <= 1  # the timer is renewed
        room.sensor_works = False
        room.run(905, alive=dies != "gateway", heats=False)
        assert room.relay.on == (safe == "on")


@pytest.mark.parametrize("ahead_s", [0, 86400, -86400])
def test_a_band_expires_even_if_the_services_clock_is_wrong(ahead_s):
    room = Room(Shelly)
    room.band(1, 1, ahead_s=ahead_s)  # it ends within the lockout that follows a start
    room.run(100, heats=False)
    assert not room.relay.on
    room.band(1, 1, ahead_s=ahead_s)
    room.run(2)
    assert room.relay.on == (ahead_s >= 0)


def with_fleet(tmp_path, row):
    header = (EXAMPLES / "fleet.csv").read_text().splitlines()[0]
    (tmp_path / "fleet.csv").write_text(f"{header}\nroom-1,lab,{row},60,60\n")
    return {"fleet": str(tmp_path / "fleet.csv")}


def alarms(room):
    return [text for text in room.notices.summary()["warnings"] if "room-1" in text]


@pytest.mark.parametrize(("stuck_c", "cause"), [(20.5, "do not answer"), (0.0, "jumped"), (85.0, "jumped")])
def test_a_stuck_probe_cannot_overheat_a_room_and_its_alarm_clears(stuck_c, cause, caplog):
    room, rng, seen_c = Room(Shelly, turn_s=5), np.random.default_rng(0), []
    room.run(600)
    room.relay.probe = lambda true_c: stuck_c + 0.0625 * rng.integers(-1, 2)
    for _ in range(70):
        room.band(1, 1, life_s=60)
        room.run(60)
        seen_c.append(room.relay.temperature_c)
    assert max(seen_c) < 21 + 4 and not room.relay.on
    assert cause in alarms(room)[0]
    assert all(abs(each.get("temperature_c", 21) - 21) < 1 for _, each in room.reports)
    room.relay.probe = lambda true_c: true_c
    room.run(600)
    assert not alarms(room) and "This has cleared" in caplog.text
    assert room.relay.on == (room.relay.temperature_c < 21.5)


def test_one_wild_reading_and_a_coarse_sensor_leave_no_alarm():
    room = Room(Shelly, turn_s=5)
    room.run(300)
    room.relay.probe = lambda true_c: 85.0
    room.run(60)
    assert alarms(room)
    room.relay.probe = lambda true_c: round(2 * true_c) / 2
    for _ in range(60):
        room.run(60)
        assert not alarms(room)
    assert len(room.relay.switches) > 2


def test_a_stuck_probe_cannot_freeze_a_fridge(tmp_path):
    room = Room(Shelly, turn_s=5, **with_fleet(tmp_path, "cooling,0.1,2,90,0.1,4,2"))
    room.relay.temperature_c = 4.0
    room.relay.probe = lambda true_c: 6.0
    for _ in range(120):
        room.run(60, heats=False)
        # In a larder at 4 °C, which is the worst case. Its time constant is 9 hours.
        room.relay.temperature_c += (4 - 18 * room.relay.on - room.relay.temperature_c) / (60 * 9)
        assert room.relay.temperature_c > 4 - 4
    assert "do not answer to running" in alarms(room)[0] and not room.relay.on
    assert room.reports[-1][1]["sensor_fault"] is True


def test_a_cold_tank_is_heated(tmp_path):
    room = Room(Shelly, **with_fleet(tmp_path, "heating,4.5,1,400,0.22,60,6"))
    room.relay.temperature_c = 12.0
    room.run(200)
    assert room.relay.on and not alarms(room)


def test_a_payloads_own_unit_is_heeded(tmp_path):
    room = Room(Tasmota, **with_fleet(tmp_path, "cooling,0.1,2,90,0.1,4,2"))
    room.relay.temperature_c, room.relay.unit = 1.0, "F"
    room.relay.probe = lambda true_c: 32 + 1.8 * true_c
    room.run(400, heats=False)
    assert not room.relay.switches
    assert room.reports[-1][1]["temperature_c"] == pytest.approx(1.0)


def test_a_switch_by_hand_begins_a_lockout():
    room = Room(Shelly, hold_s=10)
    room.relay.temperature_c = 23.0
    room.run(200)
    room.relay.switch(True, room.now)
    room.run(59)
    assert room.relay.on
    room.run(5)
    assert not room.relay.on


@pytest.mark.parametrize("fault", ["reconnects", "restarts", "ignores off"])
def test_no_fault_keeps_a_hot_heater_on_beyond_its_timer(fault, caplog):
    room = Room(Shelly)
    room.relay.temperature_c = 19.0
    room.run(200, heats=False)
    room.relay.temperature_c, hear = 26.0, room.relay.hear
    room.relay.hear = lambda *heard: None if (fault, heard[1]) == ("ignores off", "off") else hear(*heard)
    fleet = read_fleet(room.keys.fleet)
    for _ in range(95):
        if fault == "restarts":
            room.gateway = Gateway(room.keys, fleet, room.notices, room.publish)
        if fault != "ignores off":
            room.gateway.start_afresh(room.now)
        room.run(10, heats=False)
    assert [on for _, on, _ in room.relay.switches] == [True, False]
    if fault == "reconnects":
        assert room.relay.switches[1][0] < 220
    if fault == "ignores off":
        assert "do not obey. Check [command] and [timed_command]: room-1" in caplog.text
        changes = [each["on"] for _, each in room.reports if each.keys() == {"time", "on"}]
        assert changes == [False, True, False]


@pytest.mark.parametrize(
    ("old", "new", "cure"),
    [
        ('"shellyplus1-room1"', '"a/#"', "Mend it"),
        ('"shellyplus1-room1"', '"shellyplus1-room2"', "one id"),
        ("room-2 =", "room2 =", "Did you mean room-2"),
        ("{mode},{seconds}", "{mode}", "must set the relay's timer"),
        ("{mode},{seconds}", "{mode},{secs}", "must not have {secs}"),
        ('safe = "off"', "", "safe is missing"),
        ("timer_s = 900", "timer_s = 30\npoll_s = 1", "lockout of 60 s"),
    ],
)
def test_an_unsafe_gateway_file_is_refused(tmp_path, old, new, cure):
    shutil.copy(EXAMPLES / "fleet.csv", tmp_path)
    (tmp_path / "g.toml").write_text((EXAMPLES / "shelly.toml").read_text().replace(old, new))
    with pytest.raises(InputError, match=re.escape(cure)):
        driven(read_settings(GatewayKeys, tmp_path / "g.toml"))


@pytest.mark.slow
def test_the_command_drives_a_relay_through_a_broker_and_retains_nothing(broker, keep, tmp_path):
    (tmp_path / "fleet.csv").write_text((EXAMPLES / "fleet.csv").read_text().replace("60,60", "0,0"))
    text = (EXAMPLES / "shelly.toml").read_text().replace("mqtt://127.0.0.1:1883", broker.url)
    (tmp_path / "g.toml").write_text(text.replace("timer_s = 900", "timer_s = 900\npoll_s = 0.5"))
    device = keep(Client(broker.port, ["#"]))
    relay = Shelly(lambda topic, payload: device.send(topic, payload.encode()))
    device.on_message = lambda topic, payload: relay.hear(topic, payload, 0)
    gateway = keep(Program(tmp_path, "gateway", "g.toml", cold=True))
    for edge in (1, 0, 1):

        def obeys(edge=edge):
            device.send(
                "tcl/band/all", {"time": time.time(), "expires": time.time() + 20, "low": edge, "high": edge}
            )
            return relay.on == edge

        wait_for(obeys, every_s=0.1)
        if not edge:
            broker.kill()
            broker.start()
    gateway.process.kill()
    assert relay.timer == (900, False) and device.on("tcl/load/room-1")
    late = keep(Client(broker.port, ["#"]))
    late.send("last", b"")
    wait_for(lambda: ("last", b"", False) in late.heard)
    assert not [each for each in late.heard if each[2]]


def test_a_relay_that_is_wired_the_other_way_round_is_read_by_the_files_words():
    keys = read_settings(GatewayKeys, EXAMPLES / "tasmota.toml")
    keys = keys.model_copy(
        update={"words": ("ON", "OFF"), "state": keys.state.model_copy(update={"key": ""})}
    )
    assert (keys.mode(b"OFF"), keys.mode(b"ON")) == (True, False)
