"""Messages to reports, against the history from which the messages were made."""

import datetime as dt
import json

import numpy as np
import pytest
from house import fleet_frame
from hypothesis import given
from hypothesis import strategies as st

from aggregator import Fleet
from aggregator.live.link import Message
from aggregator.live.notices import Notices
from aggregator.live.payloads import band_topic, level
from aggregator.live.service.inbox import Inbox
from aggregator.live.service.settings import ServiceKeys

T0, LOADS = 1_700_000_003, 4


class Post:
    """An inbox at step 0, and all that it has reported, by interval."""

    def __init__(self, frame=None, begun=True):
        self.notices, self.begun = Notices(), begun
        self.fleet = Fleet.from_frame(fleet_frame(LOADS) if frame is None else frame)
        self.inbox = Inbox(self.fleet, ServiceKeys(fleet=""), 0, self.notices)
        self.on, self.temperature_c = np.full((2, 1000, len(self.fleet)), np.nan)

    def send(self, topic, value):
        self.inbox.take(
            Message(f"tcl/{topic}", value if isinstance(value, bytes) else json.dumps(value).encode())
        )

    def load(self, step, on, temperature_c=None, load=0):
        self.send(f"load/house {load}", {"time": T0 + 10 * step, "on": on, "temperature_c": temperature_c})

    def tick(self, step):
        self.inbox.advance(step, T0 + 10 * step, self.begun)
        reports = list(self.inbox.reports(self.begun, 5.0))
        for report in reports if self.begun else ():
            rows = slice(step - report["age_steps"] - len(report["on"]), step - report["age_steps"])
            for told, new in ((self.on, report["on"]), (self.temperature_c, report["temperature_c"])):
                before = ~np.isnan(told[rows])
                assert (told[rows][before] == new[before]).all()  # nothing is ever told differently
                told[rows] = new
        return reports

    @property
    def dropped(self):
        return {cause: count for cause, count in self.notices.summary()["dropped"].items() if count}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("prompt", [False, True])
def test_shuffled_repeated_and_late_messages_give_the_true_history(seed, prompt):
    rng, post, steps = np.random.default_rng(seed), Post(), 500
    on = np.cumsum(rng.random((steps + 1, LOADS)) < 0.05, axis=0) % 2
    temperature_c = 21 + rng.random((steps + 1, LOADS))
    due, sampled = {step: [] for step in range(steps + 100)}, np.zeros(on.shape, dtype=bool)
    for load in range(LOADS):
        for step in range(1, steps + 1):
            batch = step + (7 * load - step) % 30 + load  # each load has its own phase and delay
            time = T0 + 10 * step + rng.uniform(-4, 4)
            if on[step, load] != on[step - 1, load]:
                due[step + 1 if prompt and step > 60 else batch + 30 * (batch == step + load)].append(
                    (load, {"time": time, "on": int(on[step, load])})
                )
            if (step - 7 * load) % 10 == 0:
                sampled[step, load], sample = True, {"temperature_c": temperature_c[step, load]}
                due[batch].append((load, {"time": time, "on": bool(on[step - 1, load]), **sample}))
    for step in range(1, steps + 60):
        entries = due[step] * 2 + due[step - 1][:2]
        for k in rng.permutation(len(entries)):
            post.send(f"load/house {entries[k][0]}", entries[k][1])
        post.tick(step)
    np.testing.assert_array_equal(post.on[60 : steps - 30], on[60 : steps - 30])
    expected_c = np.where(sampled, temperature_c, np.nan)[61 : steps - 29]
    np.testing.assert_array_equal(post.temperature_c[60 : steps - 30], expected_c)
    assert post.dropped == {}


def test_modes_are_unknown_across_a_lost_message():
    post = Post()
    for step, on in ((10, 1), (20, 1), (30, 1), (60, 1), (70, 1), (80, 0)):  # 40, 50 and a change are lost
        post.load(step, on, 21.0)
        post.tick(step)
    expected = np.full(80, np.nan)
    expected[9:30], expected[59:70], expected[79] = 1, 1, 0
    np.testing.assert_array_equal(post.on[:80, 0], expected)


def test_a_relay_change_is_told_at_once_only_if_no_sample_is_due():
    post = Post()
    post.load(1, 0, 21.0)
    for step in (1, 31):
        post.load(step, 0, 21.0, load=1)
        post.tick(step)
    for load in (0, 1):
        post.load(40, 1, load=load)
    post.tick(41)
    np.testing.assert_array_equal(post.on[39:41, :2], [[0, np.nan], [1, np.nan]])


def test_samples_at_every_step_hold_their_mode_until_the_next():
    post, modes = Post(), [0, 0, 1, 1, 1, 0, 1, 1]
    for step, on in enumerate(modes, 1):
        post.load(step, on, 21.0)
    post.tick(8)
    assert post.on[1:8, 0].tolist() == modes[:-1]


def test_history_before_the_first_step_comes_in_order_with_its_weather_and_readings():
    post = Post(begun=False)
    post.send("weather", [{"time": T0 - 9000, "ambient_c": 1.0}, {"time": T0 - 1000, "ambient_c": 2.0}])
    post.send("meter/feeder 1", [{"time": T0 + 10 * step, "kw": -step / 100} for step in range(-699, 1)])
    for step in range(-699, 1):
        post.load(step, 1, 21 + step / 1000)
    reports = post.tick(0)
    found = {
        key: np.concatenate([each[key] for each in reports])
        for key in ("temperature_c", "ambient_c", "substation_kw")
    }
    np.testing.assert_allclose(found["temperature_c"][:, 0], 21 + np.arange(-699, 1) / 1000)
    np.testing.assert_allclose(found["substation_kw"][:, 1], np.arange(699, -1, -1) / 100)
    assert found["ambient_c"][:, 0].tolist() == [1.0] * 600 + [2.0] * 100


def test_the_latest_by_time_wins_and_an_early_one_waits_for_its_step():
    post = Post()
    east = dt.datetime.fromtimestamp(T0 + 10, dt.timezone(dt.timedelta(hours=2))).isoformat()
    for time, value in ((east, 2), (T0 + 20, 3), (T0, 1)):
        post.send("setpoint", {"time": time, "kw": value})
        post.send("weather", {"time": time, "ambient_c": value})
        post.send("meter/feeder 2", {"time": time, "kw": value})
    for step in (1, 2):
        post.tick(step)
        assert post.inbox.setpoint["kw"] == post.inbox.ambient_c == post.inbox.readings_kw[0] == step + 1
    post.send("weather", {"time": T0, "ambient_c": 9})
    post.tick(3)
    assert post.inbox.ambient_c == 3
    assert np.isnan(post.inbox.readings_kw).all()


@pytest.mark.parametrize(
    ("topic", "value", "cause"),
    [
        ("load/house 0", b"on", "not_json"),
        ("load/house 0", b"\xff\xfe", "not_json"),
        ("load/house 0", b"[" * 100_000, "not_json"),
        ("load/house 0", 7, "malformed"),
        ("load/house 0", {"time": T0, "on": "off"}, "malformed"),
        ("load/house 0", {"time": T0, "on": 0.5}, "malformed"),
        ("load/house 0", {"time": True, "on": 1}, "malformed"),
        ("load/house 0", {"time": "2023-11-14T22:13:20", "on": 1}, "malformed"),
        ("load/house 0", {"time": T0, "on": 1, "temperature_c": 70}, "absurd"),
        ("load/house 0", {"time": T0, "on": 1, "temperature_c": float("nan")}, "absurd"),
        ("load/house 0", {"time": 1000 * T0, "on": 1}, "absurd"),
        ("load/house 0", {"time": T0 + 60, "on": 1}, "future"),
        ("load/house 0", {"time": T0 - 4000, "on": 1}, "late"),
        ("load/house 9", {"time": T0, "on": 1}, "unknown_name"),
        ("meter/feeder 1", {"time": T0, "kw": 9000}, "absurd"),
        ("meter/feeder 1", {"time": T0, "kw": 10**400}, "absurd"),
        ("meter/house 0", {"time": T0, "kw": 9}, "unknown_name"),
        ("weather", {"time": T0, "ambient_c": 280}, "absurd"),
        ("setpoint", {"time": T0, "signal": 0.5}, "malformed"),
        ("setpoint", {"time": T0, "signal": 50, "capacity_kw": 5}, "absurd"),
        ("setpoint", {"time": T0 + 3600, "kw": 5}, "future"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_message_is_counted_by_its_cause_and_changes_nothing(topic, value, cause):
    post = Post()
    post.send(topic, value)
    assert post.tick(1) == []
    assert post.dropped == {cause: 1}
    assert not post.inbox.setpoint and np.isnan([post.inbox.ambient_c, *post.inbox.readings_kw]).all()


def test_a_flood_is_cut_off_and_logged_once_and_leaves_the_others_alone(caplog):
    post = Post()
    for _ in range(12_000):
        post.load(1, 1, 21.0)
    post.send("load/house 1", [{"time": T0 + 10, "on": 1, "temperature_c": 22.0}, "a bad entry"])
    post.tick(1)
    post.load(2, 1, 21.5)
    post.tick(2)
    assert post.dropped == {"too_many": 2000, "malformed": 1}
    assert len(caplog.records) == 2
    assert post.temperature_c[0, :2].tolist() == [21.0, 22.0] and post.temperature_c[1, 0] == 21.5


def test_what_is_known_and_what_is_waiting_follow_a_load_when_the_fleet_changes():
    post = Post()
    post.load(1, 1, 21.0, load=3)
    post.tick(1)
    post.load(5, 1, 22.0, load=3)
    post.load(5, 0, 20.0, load=0)
    post.inbox.change(post.fleet.take(np.array([1, 3])), np.array(["house 1", "house 3"], dtype=object))
    post.inbox.advance(5, T0 + 50, True)
    (report,) = post.inbox.reports(True, 5.0)
    np.testing.assert_array_equal(report["on"], [[np.nan, 1]] * 4)
    assert report["temperature_c"][-1, 1] == 22.0


@given(st.lists(st.text("a/+#%2F361l\0\n ", min_size=1, max_size=5), max_size=30))
def test_no_name_reaches_another_topic(names):
    names = {*names, "all", "%61ll", "a/b", "a%2Fb", "#"}
    topics = {band_topic(name) for name in names} | {band_topic(None)}
    assert len(topics) == len(names) + 1
    assert all(
        topic.count("/") == 1 and topic.isprintable() and not set(topic) & set("+#") for topic in topics
    )


def test_a_name_cannot_speak_for_another_that_it_would_decode_to():
    post = Post(fleet_frame(3, load=["a", "a/b", "a%2Fb"]))
    for topic, temperature_c in (("%61", 19.0), ("a%2Fb", 20.0), (level("a%2Fb"), 21.0)):
        post.send(f"load/{topic}", {"time": T0 + 10, "on": 1, "temperature_c": temperature_c})
    post.tick(1)
    np.testing.assert_array_equal(post.temperature_c[0], [np.nan, 20.0, 21.0])
