"""The customer is in charge: at the gateway, at the service, and in the record."""

import json
import os
import time
from functools import partial

import numpy as np
import pandas as pd
import pytest
from house import fleet_frame
from mqtt import Client, Program, Street, twin, write_service
from processes import wait_for
from relays import EXAMPLES, T0, Room, Shelly, makes
from support.release import RELEASE, tree

from aggregator import read_fleet, run_scenario
from aggregator.live.gateway.relays import Gateway
from aggregator.live.link import Message


def settled(make=Shelly, temperature_c=21.0, **changes):
    room = Room(make, **{"hold_s": 600, "sensor_stuck_s": 1e6} | changes)
    room.relay.temperature_c = temperature_c
    room.run(130, heats=False)
    return room


def wish(room, **said):
    room.wire.append(Message("tcl/load/room-1", json.dumps({"time": T0 + room.now, **said}).encode()))
    room.run(2, heats=False)


def under(room, seconds, low, high, **more):
    for _ in range(seconds // 10):
        band = {"time": T0 + room.now, "expires": T0 + room.now + 20, "low": low, "high": high, **more}
        room.wire.append(Message("tcl/band/all", json.dumps(band).encode()))
        room.run(10, heats=False)
    return room.relay.on


def told(room, name):
    values = [each[name] for topic, each in room.reports if name in each and topic.endswith("room-1")]
    return [value for k, value in enumerate(values) if not k or value != values[k - 1]]


def with_columns(tmp_path, **columns):
    pd.read_csv(EXAMPLES / "fleet.csv").assign(**columns).to_csv(tmp_path / "fleet.csv", index=False)
    return str(tmp_path / "fleet.csv")


@makes
@pytest.mark.parametrize("pressed", [True, False])
def test_a_press_of_the_button_holds_for_its_time_and_is_told(make, pressed):
    room = settled(make, 23.0 if pressed else 19.0)
    room.run(100, heats=False)
    room.relay.switch(pressed, room.now)
    assert under(room, 590, *[float(not pressed)] * 2) == pressed and told(room, "opted_out") == [False, True]
    assert under(room, 30, 0, 1) != pressed and told(room, "opted_out") == [False, True, False]


def test_a_heater_that_was_switched_on_by_hand_cannot_overheat_its_room():
    room = settled(hold_s=1e5, temperature_c=23.0, turn_s=5)
    room.relay.switch(True, room.now)
    room.run(4000)
    assert 25.5 < room.relay.switches[-1][2] < 25.7 and not room.relay.on


def test_a_cooler_that_is_off_and_is_pressed_runs_until_it_is_too_cold(tmp_path):
    room = settled(fleet=with_columns(tmp_path, kind="off"), temperature_c=28.0, hold_s=1e5, turn_s=10)
    room.relay.switch(True, room.now)
    for _ in range(200):
        room.relay.temperature_c -= 0.1 * room.relay.on
        room.run(60, heats=False)
    assert 16.2 < room.relay.temperature_c < 16.5


def test_an_old_or_absurd_wish_is_dropped_and_an_edit_of_the_table_ends_a_season(tmp_path):
    room = settled(holds=str(tmp_path / "holds.json"))
    wish(room, setpoint_c=40)
    wish(room, setpoint_c=25, time=T0 - 4000)
    assert not room.relay.on and sum(room.notices.summary()["dropped"].values()) == 2
    wish(room, kind="cooling", setpoint_c=18)
    assert room.relay.on
    edited = read_fleet(with_columns(tmp_path, kind="off"))
    room.gateway = Gateway(room.keys, edited, room.notices, room.publish)
    assert not under(room, 100, 1, 1)


def test_a_relays_own_timer_is_not_taken_for_a_press():
    room = settled(temperature_c=19.0)
    room.run(1000, alive=False, heats=False)
    assert not room.relay.on
    assert under(room, 150, 0, 1) and told(room, "opted_out") == [False]


def test_an_opt_out_a_set_point_and_a_season_act_at_once_and_outlast_a_restart(tmp_path):
    room = settled(holds=str(tmp_path / "holds.json"))
    wish(room, opted_out=True)
    room.gateway = Gateway(room.keys, read_fleet(room.keys.fleet), room.notices, room.publish)
    assert not under(room, 590, 1, 1) and under(room, 80, 1, 1)
    wish(room, setpoint_c=18, hold_s=200)
    assert not room.relay.on and not under(room, 190, 1, 1) and under(room, 80, 1, 1)
    assert told(room, "setpoint_c") == [21, 18, 21]
    wish(room, kind="off")
    assert not under(room, 2000, 1, 1)
    wish(room, kind="cooling", setpoint_c=19)
    assert room.relay.on and told(room, "kind") == ["heating", "off", "cooling"]
    wish(room, kind="auto")
    assert room.notices.summary()["dropped"]["malformed"] == 1


def test_the_comfort_range_is_used_only_as_far_as_band_and_customer_allow(tmp_path):
    room = settled(fleet=with_columns(tmp_path, comfort_below_c=1.0))
    room.relay.temperature_c = 19.8
    assert not under(room, 100, 0, 0, comfort_share=1.0)
    assert under(room, 100, 0, 0, comfort_share=0.5)
    room.relay.temperature_c = 21.6
    assert not under(room, 200, 1, 1, comfort_share=1.0)
    room.relay.temperature_c = 19.8
    assert not under(room, 100, 0, 0, comfort_share=1.0)
    wish(room, opted_out=True)
    assert room.relay.on


def test_a_tank_behind_a_relay_in_its_supply_is_held_off_but_never_started(tmp_path):
    tank = {"kind": "water-heater", "cop": 1, "volume_l": 200, "setpoint_c": 52, "deadband_c": 6}
    room = settled(fleet=with_columns(tmp_path, switch="off-only", **tank), temperature_c=50.0)
    assert not under(room, 200, 1, 1)
    room.relay.temperature_c = 40.0
    assert under(room, 200, 0, 0)
    room.relay.temperature_c = 50.0
    assert not under(room, 200, 0, 0)


def test_the_gateway_follows_a_schedule(tmp_path):
    local = pd.Timestamp(T0 + 400, unit="s", tz="Asia/Kolkata")
    (tmp_path / "s.csv").write_text(f"schedule,time,setpoint_c\na,00:00,17\na,{local:%H:%M:%S},23\n")
    room = settled()
    room.gateway.use(read_fleet(with_columns(tmp_path, schedule="a"), tmp_path / "s.csv", "Asia/Kolkata"))
    room.run(600, heats=False)
    assert room.relay.switches == [(400, True, 21.0)]


def gateway_with_relay(keep, broker, folder, **options):
    text = (EXAMPLES / "shelly.toml").read_text().replace("mqtt://127.0.0.1:1883", broker.url)
    (folder / "g.toml").write_text(
        text.replace("timer_s = 900", "timer_s = 900\npoll_s = 0.2\nsample_s = 0.2")
    )
    device = keep(Client(broker.port, ["#"]))
    relay = Shelly(lambda topic, payload: device.send(topic, payload.encode()))
    device.on_message = lambda topic, payload: relay.hear(topic, payload, 0)
    keep(Program(folder, "gateway", "g.toml", **options))
    wait_for(lambda: device.on("tcl/load/room-1"))
    return device, relay


@pytest.mark.slow
def test_the_command_obeys_a_customer_and_reads_its_table_again(broker, keep, tmp_path):
    table = partial(with_columns, tmp_path, min_on_s=0, min_off_s=0)
    table()
    device, relay = gateway_with_relay(keep, broker, tmp_path)
    table(setpoint_c=24.0, zone="north")
    wait_for(lambda: relay.on)
    device.send("tcl/load/room-1", {"time": time.time(), "kind": "off"})
    wait_for(lambda: not relay.on and (tmp_path / "g-holds.json").exists())


@pytest.mark.slow
def test_the_last_releases_gateway_works_with_this_service(broker, client, serve, keep, tmp_path, absent):
    try:
        old = {"env": os.environ | {"PYTHONPATH": str(tree(RELEASE))}, "cold": True}
    except SystemExit:
        absent("this copy has no history")
    write_service(tmp_path, broker.url, pd.read_csv(with_columns(tmp_path, min_on_s=0, min_off_s=0)))
    serve()
    _, relay = gateway_with_relay(keep, broker, tmp_path, **old)
    for step, kw in enumerate((100, 0)):
        now = time.time() + 10 * step
        client.send("tcl/weather", {"time": now, "ambient_c": 5.0})
        client.send("tcl/setpoint", {"time": now, "kw": kw})
        assert client.answer(now)["state"] == "following"
        wait_for(lambda kw=kw: relay.on == bool(kw))
    assert client.on("tcl/band/all")[0]["comfort_share"] == 1


@pytest.mark.slow
def test_the_service_heeds_settings_that_come_alone_and_edits_that_cost_no_learning(
    broker, client, serve, tmp_path
):
    frame = fleet_frame(4, 1)
    write_service(tmp_path, broker.url, frame)
    service, street = serve(), Street(client, frame)
    street.report()
    usual_kw = street.step()["baseline_kw"]
    for load, said in enumerate(({"kind": "off"}, {"kind": "cooling"}, {"setpoint_c": 10})):
        client.send(f"tcl/load/house {load}", {"time": street.time, **said})
    last_kw = street.houses.rated[3] * (street.houses.setpoint[3] - 5) / street.houses.lift[3]
    assert street.step()["baseline_kw"] == pytest.approx(last_kw, rel=0.02) and last_kw < usual_kw / 2
    client.send("tcl/load/house 3", {"time": street.time, "opted_out": True})
    assert street.step()["saturated"] and not any(service.status["dropped"].values())
    service.stop()
    frame.assign(comfort_below_c=1.0, kind=["heating"] * 3 + ["off"]).to_csv(
        tmp_path / "fleet.csv", index=False
    )
    service = serve()
    assert street.step()["baseline_kw"] == 0
    assert "0 are new or changed. Its customers' settings have changed" in service.log
    assert service.recorded("SELECT topic FROM messages WHERE payload LIKE '%off%'")[-1] == (
        "tcl/load/house 3",
    )


@pytest.mark.slow
def test_a_record_of_homes_proves_the_comfort_that_the_plant_had(cli, broker, serve, tmp_path, open_page):
    keys = {"fleet.substations": 1, "duration_s": 1800, "warmup_s": 1800, "weather.start": "2024-07-16 16:50"}
    keys |= {"comms.report_s": 60, "occupants.opt_outs_per_day": 20, "controller.fusion.closed_form": True}
    with twin(tmp_path, broker, "homes", keys) as emulator:
        serve()
        emulator.run()
    true = emulator._simulation.loads()
    assert emulator.summary()["rmse_kw"] == pytest.approx(
        run_scenario("homes", keys).summary["rmse_kw"], rel=0.1
    )
    cli("record", "service.toml", "--out", "page")
    found = pd.read_csv(tmp_path / "page/loads.csv")
    assert true["minutes_outside"].max() > 5 and true["overrides"].sum() > 3
    assert np.abs(found["minutes_outside"] - true["minutes_outside"]).max() < 1.5
    assert found["degree_hours_outside"].sum() == pytest.approx(true["degree_hours_outside"].sum(), rel=0.1)
    assert found["starts"].sum() == pytest.approx(true["starts"].sum(), rel=0.1)
    # Opting out again while out shows in no message.
    assert (found["overrides"] <= true["overrides"]).all() and found["overrides"].sum() > 3
    assert "The worst homes" in open_page(tmp_path / "page/report.html").inner_text("body")
