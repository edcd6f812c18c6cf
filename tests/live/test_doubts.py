"""What the service makes of wrong clocks, of meters that see nothing, and of a fleet that does not follow."""

import json

import numpy as np
import pytest
from house import Houses, fleet_frame
from mqtt import T0, Street, write_service

from aggregator import Fleet
from aggregator.live.link import Message
from aggregator.live.notices import Notices
from aggregator.live.service.inbox import Inbox
from aggregator.live.service.record import Record, Step
from aggregator.live.service.settings import ServiceKeys

FRAME = fleet_frame(100, 5)
OWN_S = 10.0 * np.random.default_rng(0).integers(-6, 7, len(FRAME))


def through_an_inbox(slow_s=0.0, held_up_s=0.0, meter_slow_s=0.0, steps=240):
    """Loads send each change at once, and a sample every five minutes."""
    fleet, houses, notices = Fleet.from_frame(FRAME), Houses(FRAME), Notices()
    inbox = Inbox(fleet, ServiceKeys(fleet=""), 0, notices)
    slow_s, held_up_s = np.full(len(FRAME), slow_s, float), np.full(len(FRAME), held_up_s)
    post = {}
    told = np.full((steps + 1, len(FRAME)), np.nan)

    def send(step, arrives, load, **entry):
        entry |= {"time": T0 + 10 * step - slow_s[load], "on": bool(houses.on[load])}
        post.setdefault(arrives + round(held_up_s[load] / 10), []).append((f"load/house {load}", entry))

    for step in range(steps):
        was_on = houses.on
        houses.follow(np.array([[0.4 * max(np.sin(step / 7), 0), 1 + 0.4 * min(np.sin(step / 7), 0)]]))
        inbox.expect(houses.rated @ houses.on)
        for load in np.flatnonzero(houses.on != was_on):
            send(step, step + 1, load)
        for load in range((step + 1) % 30, len(FRAME), 30):
            send(step + 1, step + 1, load, temperature_c=houses.temperature[load])
        for name, kw in zip(fleet.substations, houses.readings(), strict=True):
            entry = {"time": T0 + 10 * (step + 1) - meter_slow_s, "kw": kw}
            post.setdefault(step + 1, []).append((f"meter/{name}", entry))
        for topic, entry in post.pop(step + 1, ()):
            inbox.take(Message(f"tcl/{topic}", json.dumps(entry).encode()))
        inbox.advance(step + 1, T0 + 10 * (step + 1), True)
        for report in inbox.reports(True, 5.0):
            if (begin := step + 1 - report["age_steps"] - len(report["on"])) >= 0:
                told[begin : begin + len(report["on"])] = report["on"]
    true, told = houses.history(steps)[1][steps - 110 : steps - 50], told[steps - 110 : steps - 50]
    reading_error_kw = np.abs(inbox.readings_kw - houses.members @ (houses.rated * houses.on)).max()
    return (
        np.mean(told != true),
        reading_error_kw,
        {alarm["cause"]: alarm for alarm in notices.summary()["alarms"]},
    )


@pytest.mark.parametrize(
    ("faults", "wrong"),
    [
        ({"slow_s": 30}, 100),
        ({"slow_s": -60}, 100),
        ({"slow_s": OWN_S}, np.count_nonzero(OWN_S)),
        ({"slow_s": OWN_S, "held_up_s": 120}, np.count_nonzero(OWN_S)),
        (
            {"slow_s": 40, "meter_slow_s": 40, "steps": 400},
            105,
        ),  # which only the broadcasts show, more slowly
        ({"meter_slow_s": -50}, 5),
        ({"held_up_s": 60}, 0),
        ({"held_up_s": np.abs(OWN_S)}, 0),
    ],
)
def test_wrong_clocks_are_corrected_and_messages_that_were_only_held_up_are_not(faults, wrong):
    share_wrong, reading_error_kw, alarms = through_an_inbox(**faults)
    assert share_wrong < 0.005 and reading_error_kw < 12
    assert len(alarms.get("sender_clocks", {"subjects": []})["subjects"]) == wrong


def recorded(cli, tmp_path, *flags, seen=lambda k: 1.0, bias_kw=0.0):
    """A fleet that follows exactly, of which the meters have `seen` a share in each step."""
    record = Record(tmp_path, 1000, Notices())
    asked_kw = 100 + 20 * np.sin(np.arange(-1, 200) / 5)
    for k in range(200):
        read = {"metered_kw": seen(k) * asked_kw[k] + bias_kw, "bias_kw": bias_kw} if seen(k) else {}
        figures = {
            "setpoint_kw": asked_kw[k + 1],
            "estimated_kw": asked_kw[k + 1],
            "read_share": seen(k),
            **read,
        }
        record.add(
            Step(k, 10.0 * k, 10, "following", [[0, 1]], baseline_kw=100, capacity_kw=20, **figures), []
        )
    record.close()
    return json.loads(cli("record", ".", "--json", *flags).stdout)


def test_the_part_of_the_fleet_that_no_meter_saw_earns_nothing(cli, tmp_path):
    found = recorded(cli, tmp_path, seen=lambda k: 0.6)
    assert found["score"]["precision"] == pytest.approx(0.6) and found["read_share"] == pytest.approx(0.6)


def test_steps_that_no_meter_saw_are_left_out_and_counted(cli, tmp_path):
    found = recorded(cli, tmp_path, seen=lambda k: float(k <= 100))
    assert (found["scored_steps"], found["unmetered_steps"]) == (100, 99)
    assert found["score"]["precision"] == pytest.approx(1) and found["score_with_unmetered"] < 0.7
    assert "leaves out 99 steps" in found["warnings"][0]


@pytest.mark.parametrize(("flags", "error_kw"), [((), 8), (("--less-bias",), 0)])
def test_a_learnt_bias_is_taken_off_only_on_request(cli, tmp_path, flags, error_kw):
    assert recorded(cli, tmp_path, *flags, bias_kw=8.0)["rmse_kw"] == pytest.approx(error_kw, abs=1e-9)


@pytest.mark.slow
def test_a_fleet_that_does_not_exist_has_no_score_and_one_that_does_not_follow_an_alarm(
    cli, broker, client, serve, tmp_path
):
    write_service(tmp_path, broker.url)
    service, street = serve(), Street(client)
    street.report()
    for step in range(20):
        street.step(signal=np.sin(step / 5), capacity_kw=20)
    assert "tcl_metered_kw" not in service.get("metrics")[1]
    found = json.loads(cli("record", "service.toml", "--json").stdout)
    assert found["score"]["composite"] is None and found["unmetered_steps"] == 19

    def draw(kw, steps):
        for _ in range(steps):
            for meter, own_kw in zip("12", street.houses.rng.normal(kw / 2, 1, 2), strict=True):
                client.send(f"tcl/meter/feeder {meter}", {"time": street.time, "kw": own_kw})
            street.step(kw=71, capacity_kw=20)
        return {alarm["cause"] for alarm in service.status["alarms"]}

    assert "not_following" in draw(115, 35)
    assert "not following: it draws 11" in service.status["answer"] and "not following" in service.log
    assert 'tcl_alarm{cause="not_following"} 1.0' in service.get("metrics")[1]
    client.send("tcl/load/house 3", {"time": street.time, "on": False, "sensor_fault": True})
    standing = draw(71, 30)
    assert "not_following" not in standing and "sensor_fault" in standing
    assert 'tcl_alarm{cause="not_following"} 0.0' in service.get("metrics")[1]
