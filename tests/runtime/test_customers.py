"""Schedules, seasons and comfort ranges, with the tests' own houses."""

import numpy as np
import pandas as pd
import pytest
from house import CLOSED_FORM, Houses, drive, fleet_frame, rms

from aggregator import Aggregator, Fleet, InputError

FRAME = fleet_frame(60)
SET_BACK = pd.DataFrame({"schedule": "a", "time": ["06:00", "09:00"], "setpoint_c": [21.0, 19.5]})


def controller(frame=FRAME, schedules=None, **options):
    usual = {"estimator": "belief", "workers": 0, **CLOSED_FORM}
    return Aggregator(Fleet.from_frame(frame, schedules=schedules), **usual | options)


def started(frame=FRAME, **options):
    steering, houses = controller(frame, **options), Houses(frame)
    drive(steering, houses, 20)
    return steering, houses


def test_the_baseline_has_the_pause_and_the_recovery_of_houses_left_alone():
    frame = fleet_frame(1500, setpoint_c=21.0, schedule="a")
    houses, true_kw = Houses(frame, process_c=0), []
    for step in range(6 * 360):
        houses.setpoint = 19.5 if 360 <= step < 4 * 360 else 21.0
        houses.obey(0, True)
        true_kw.append(houses.rated @ houses.on)
    table = SET_BACK.assign(time=["12:00", "09:00"])
    steering = controller(frame, table, estimator="predictor", start="2026-01-05T08:00")
    found_kw = steering.baseline_forecast_kw(np.full(len(true_kw), 5.0))
    true_kw, found_kw = (np.reshape(each, (6, -1)).mean(axis=1) for each in (true_kw, found_kw))
    assert true_kw[1] < 0.3 * true_kw[0] and true_kw[4] > 1.7 * true_kw[0]
    assert found_kw == pytest.approx(true_kw, abs=0.07 * true_kw.max())


def test_schedules_need_a_clock_and_outlast_a_checkpoint(tmp_path):
    frame = FRAME.assign(schedule="a", setpoint_c=21.0)
    with pytest.raises(InputError, match="start="):
        drive(controller(frame, SET_BACK), Houses(frame), 1)
    steering, houses = started(frame, schedules=SET_BACK, start="2026-01-05T08:56")
    steering.save(tmp_path / "a.npz")
    loaded = Aggregator.load(tmp_path / "a.npz", workers=0)
    for _ in range(10):
        readings_kw = houses.readings()
        assert repr(loaded.step(100, 5, readings_kw)) == repr(steering.step(100, 5, readings_kw))
    assert loaded.baseline_kw(5) == 0 and loaded.flexibility(5).down_kw == 0


@pytest.mark.parametrize("change", [{"setpoint_c": 14.0}, {"kind": "off"}, {"opted_out": True}])
def test_loads_that_cannot_move_offer_nothing(change):
    steering, _ = started()
    assert steering.flexibility(5).down_kw > 100
    steering.update_thermostats(**change)
    room = steering.flexibility(5)
    assert (room.up_kw, room.down_kw, room.up_kwh, room.down_kwh) == (0, 0, 0, 0)
    assert (steering.baseline_kw(5) == 0) == ("opted_out" not in change)


@pytest.mark.parametrize("share", [0.0, 1.0])
def test_what_is_offered_for_an_hour_takes_each_house_just_to_its_edge(share):
    frame = FRAME.assign(comfort_below_c=0.3)
    houses = Houses(frame)
    steering = controller(frame, estimator="predictor")
    steering.report(houses.temperature, houses.on)
    kept = houses.a**360
    edge_c = houses.setpoint - houses.band / 2 - 0.3 * share
    least = ((edge_c - kept * houses.temperature) / (1 - kept) - 5) / houses.lift
    usual = (houses.setpoint - 5) / houses.lift
    expected_kw = houses.rated @ np.clip(usual - least, 0, usual)
    assert steering.flexibility(5, 3600, share).down_kw == pytest.approx(expected_kw, rel=0.02)
    assert expected_kw < 0.7 * steering.flexibility(5).down_kw


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["predictor", "belief", "mhse"])
def test_a_heat_pump_that_reverses_keeps_what_was_learnt(estimator):
    frame = fleet_frame(24, other_rated_kw=5.0, other_cop=4.0)
    true = frame.assign(capacitance_kwh_per_c=frame["capacitance_kwh_per_c"] / 2)
    steering, houses = controller(frame, estimator=estimator), Houses(true, process_c=1e-3)
    for _ in range(720):
        houses.obey(0, True)
    steering.report(*houses.history(720), ambient_c=5.0)
    steering.step(houses.baseline, 5.0)
    steering.update_thermostats(kind="cooling")
    summer = Houses(true.assign(kind="cooling", rated_kw=5.0, cop=4.0), 1e-3, ambient_c=34.0)
    summer.temperature, summer.on = houses.temperature, np.zeros(24, dtype=bool)
    found = steering.loads()
    gain_c = ((1 - found["theta1"]) * found["theta2"]).to_numpy()
    is_right = np.isclose(gain_c, (1 - summer.a) * summer.lift, rtol=0.15)
    assert is_right.sum() >= 23  # one never switched, and the table is out by half
    assert rms(drive(steering, summer, 60)[0]) < 0.2 * summer.baseline


def test_a_change_names_what_is_wrong_with_it_and_changes_nothing():
    steering, _ = started()
    before_kw = steering.baseline_kw(5)
    for change, said in (
        ({"setpoint_c": 15, "kind": "auto"}, "heating, cooling or off"),
        ({"kind": {"house 99": "off"}}, "no load 'house 99'"),
        ({"setpoint_c": [20, 21]}, "setpoint_c"),
    ):
        with pytest.raises(InputError, match=said):
            steering.update_thermostats(**change)
    steering.update_thermostats(setpoint_c=np.nan, kind=[None] * 60, opted_out={})
    assert steering.baseline_kw(5) == before_kw


def test_new_terms_cost_no_learning():
    steering, houses = started(start="2026-01-05T10:00")
    learnt = steering.loads()["theta1"]
    terms = FRAME.assign(comfort_below_c=1.0, schedule="a")[::-1]
    steering.revise(Fleet.from_frame(terms, schedules=SET_BACK.assign(setpoint_c=25.0)))
    assert steering.loads()["theta1"].equals(learnt)
    assert steering.baseline_kw(5) == pytest.approx(houses.rated.sum(), rel=0.1)  # all must warm up


def test_neither_a_new_table_nor_a_newcomer_changes_a_customers_set_point():
    frame = FRAME.assign(schedule="a", setpoint_c=21.0)
    steering, _ = started(frame, schedules=SET_BACK, start="2026-01-05T10:00")
    steering.update_thermostats(setpoint_c=10.0)
    earlier = SET_BACK.assign(time=["06:00", "08:30"])
    with pytest.raises(InputError, match="another schedule called 'a'"):
        steering.add(Fleet.from_frame(frame[:1].assign(load="new"), schedules=earlier))
    steering.revise(Fleet.from_frame(frame, schedules=earlier))
    steering.step(0, 5.0)
    assert not steering.baseline_forecast_kw(np.full(360, 5.0)).any()
    steering.add(Fleet.from_frame(frame[:1].assign(load="new"), schedules=earlier))
