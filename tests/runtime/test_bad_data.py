"""An input that contradicts the others is no worse than a missing one, teaches nothing, and is reported."""

import copy
import re
from functools import cache

import numpy as np
import pytest
from house import CLOSED_FORM, Houses, drive, fleet_frame, rms

from aggregator import Aggregator, Fleet, run_scenario
from aggregator.devices.broadcast import IDLE
from aggregator.learning.checks.assignment import Evidence

FRAME = fleet_frame(100, 5)
FLEET = Fleet.from_frame(FRAME)
METERS = np.array(FLEET.substations)
PERIOD = 90
pytestmark = pytest.mark.filterwarnings("ignore:A reading far beyond")


def controller(**options):
    usual = {"estimator": "predictor", "workers": 0, "process_noise_c": 1e-3, "on_warning": len}
    return Aggregator(FLEET, **usual | CLOSED_FORM | options)


@cache
def _after_a_sound_start(other_kw, options):
    houses, steering = Houses(FRAME, process_c=1e-3), controller(**dict(options))
    drive(steering, houses, 3 * PERIOD + 20, read=lambda kw: kw + other_kw)
    return houses, copy.deepcopy(steering.get_state())


def started(other_kw=0, on_warning=len, **options):
    houses, state = _after_a_sound_start(other_kw, tuple(options.items()))
    steering = controller(on_warning=on_warning, **options)
    steering.set_state(copy.deepcopy(state))
    return steering, copy.deepcopy(houses)


def alarms(steering):
    return {alarm["cause"]: alarm for alarm in steering.health["alarms"]}


def late(steps):
    past = []
    return lambda kw: past.append(kw) or past[max(len(past) - 1 - steps, 0)]


def held(steps):
    past = []
    return lambda kw: past.append(kw) or past[(len(past) - 1) // steps * steps]


def only_at(meters, spoil):
    return lambda kw: np.where(meters, spoil(kw), kw)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (held(10**6), "meter_frozen"),
        (lambda kw: 1000 * kw, "meter_units"),
        (lambda kw: kw / 1000, "meter_units"),
        (lambda kw: -kw, "meter_sign"),
        (late(4), "meter_late"),
        (lambda kw: kw + 30, "meter_disagrees"),
        (lambda kw: np.nan * kw, "meter_silent"),
    ],
)
def test_a_fault_is_named_and_teaches_nothing_and_its_alarm_clears(spoil, cause):
    steering, houses = started()
    before = steering.meters()
    drive(steering, houses, 2 * PERIOD, read=only_at(METERS == "feeder 2", spoil))
    assert list(alarms(steering)) == [cause]
    assert alarms(steering)[cause]["subjects"] == ["feeder 2"]
    assert alarms(steering)[cause]["message"] in steering.health["warnings"]
    assert alarms(steering)[cause]["since"] > 10 * (3 * PERIOD + 20)
    drive(steering, houses, 2 * PERIOD)
    assert not alarms(steering) and not steering.meters()["fault"].any()
    assert steering.health["power_factor"] == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(steering.meters()["noise_kw"], before["noise_kw"], rtol=0.15)
    np.testing.assert_allclose(steering.meters()["bias_kw"], 0, atol=0.6)


def spoilers(rng, meters):
    order = np.arange(5)
    order[meters] = np.roll(order[meters], 1)
    scale = rng.choice([-1, 1]) * np.exp(rng.choice([-1, 1]) * rng.uniform(0.3, 2))
    offset_kw = rng.choice([-1, 1]) * rng.uniform(12, 80)
    return {
        "scale": lambda kw: scale * kw,
        "offset": lambda kw: kw + offset_kw,
        "lag": late(rng.integers(3, 30)),
        "hold": held(rng.integers(8, 200)),
        "order": lambda kw: kw[order],
    }


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "estimator", "count"), [(0, "belief", 5), (1, "mhse", 2)])
def test_readings_spoilt_at_random_are_no_worse_than_missing_ones(seed, estimator, count):
    rng = np.random.default_rng(seed)
    meters = rng.permutation(5) < rng.integers(2, 6)
    missing, _ = drive(
        *started(estimator=estimator), 2 * PERIOD, read=only_at(meters, lambda kw: np.nan * kw)
    )
    errors = []
    for spoil in rng.choice(list(spoilers(rng, meters).values()), count, replace=False):
        steering, houses = started(estimator=estimator)
        errors.extend(drive(steering, houses, PERIOD, read=only_at(meters, spoil))[0])
        assert alarms(steering)
        errors.extend(drive(steering, houses, PERIOD, read=only_at(meters, spoil))[0])
        assert set(steering.meters().query("fault != ''").index) <= set(METERS[meters])
        assert steering.health["power_factor"] == pytest.approx(1, abs=0.02)
        assert steering.health["miss_rate"] < 0.05
        np.testing.assert_allclose(steering.meters()["bias_kw"], 0, atol=1)
    assert rms(errors) < 1.3 * rms(missing)


def test_an_alarm_outlasts_a_restart_and_is_raised_again_when_it_returns(tmp_path):
    said = []
    steering, houses = started(on_warning=said.append)
    frozen = held(10**6)
    drive(steering, houses, 20, read=frozen)
    steering.save(tmp_path / "state.npz")
    loaded = Aggregator.load(tmp_path / "state.npz", workers=0, on_warning=said.append)
    assert loaded.health["alarms"] == steering.health["alarms"] != []
    same = [drive(each, copy.deepcopy(houses), 80, read=frozen)[1] for each in (steering, loaded)]
    assert same[0] == same[1]

    steering, houses = started(on_warning=said.append)
    drive(steering, houses, 20, read=held(10**6))
    drive(steering, houses, 2 * PERIOD)
    (cleared,) = steering.health["cleared_alarms"]
    assert cleared["cause"] == "meter_frozen" and cleared["since"] < cleared["until"]
    said.clear()
    drive(steering, houses, 20, read=held(10**6))
    assert len(said) == 1 and alarms(steering)["meter_frozen"]["since"] > cleared["until"]


def test_loads_under_the_wrong_substation_are_named_with_their_true_one():
    steering, houses = started()
    truth = houses.members.copy()
    moved = [3, 14, 50, 77]
    houses.members[:, moved] = np.roll(houses.members[:, moved], 2, axis=0)
    drive(steering, houses, 4 * PERIOD)
    alarm = alarms(steering)["wrong_substation"]
    found = re.findall(r"'house (\d+)' is at '([^']+)'", alarm["message"])
    assert len(found) >= 3 and set(found) <= {(str(k), METERS[houses.members[:, k]][0]) for k in moved}
    assert alarm["subjects"] == [f"house {k}" for k, _ in found]
    assert steering.health["power_factor"] == pytest.approx(1, abs=0.02)
    houses.members = truth
    drive(steering, houses, 2 * PERIOD)
    assert not alarms(steering)


def test_noise_alone_names_no_load_among_many_that_switch_alike():
    rng, listed = np.random.default_rng(0), np.arange(100) % 5
    for _ in range(400):
        drawn_kw = 6.0 * (rng.random((20, 1)) + rng.normal(0, 0.3, (20, 100)) > 0.5)
        _, is_named = Evidence(drawn_kw, rng.normal(0, 4, (20, 5)), listed).best_places(expected=False)
        assert not is_named.any()


def test_reports_with_no_history_still_let_the_twin_check_the_meters():
    houses, steering = Houses(FRAME, process_c=1e-3), controller(measurement_noise_kw=3)
    report = steering.report
    steering.report = lambda *rows, **more: report(*(np.atleast_2d(each)[-1] for each in rows), **more)
    drive(steering, houses, PERIOD + 10)
    assert not steering.health["withheld_readings"]
    drive(steering, houses, 70, read=lambda kw: 2 * kw)
    assert alarms(steering)["meter_suspect"]["subjects"] == list(METERS)


@pytest.mark.parametrize(("seed", "noise"), [(138, 0.005), (165, 0.02)])
def test_a_bunch_of_loads_that_the_twin_has_wrong_is_not_blamed_on_the_meters(data, seed, noise):
    """In these hours the twin of 40 heaters is out by several loads for minutes on end."""
    hour = {"signal.file": data / "signals/pjm-regd-2020-07-16.csv", "signal.start": f"{seed % 12 * 2:02}:00"}
    settings = {
        "seed": seed,
        "noise.measurement": noise,
        "warmup_s": 900,
        "estimator.kind": "predictor",
        "estimator.parameters": "true",
        "controller.fusion.closed_form": True,
    }
    assert run_scenario("lfc", hour | settings).summary["health"]["withheld_readings"] == 0


def test_a_bias_that_was_there_from_the_start_is_unlearnt_when_it_is_mended():
    steering, houses = started(other_kw=40)
    np.testing.assert_allclose(steering.meters()["bias_kw"], 40, atol=2)
    drive(steering, houses, 3 * PERIOD)
    assert not alarms(steering)
    np.testing.assert_allclose(steering.meters()["bias_kw"], 0, atol=2)


def test_a_scale_that_was_always_wrong_cannot_be_told_from_the_ratings_but_is_not_silent():
    houses, steering = Houses(FRAME, process_c=1e-3), controller()
    drive(steering, houses, PERIOD + 1, read=lambda kw: 1.5 * kw)
    assert re.search(r"draw 1[45]\d% of their ratings", alarms(steering)["power_factor"]["message"])


def test_solar_power_under_cloud_sets_raw_meters_aside():
    steering, houses = started(other_kw=100, meter="raw")
    sun = iter(np.repeat(np.random.default_rng(0).uniform(0, 80, 100), 8))
    errors, _ = drive(steering, houses, 2 * PERIOD, read=lambda kw: kw + 100 - next(sun))
    assert alarms(steering)["other_load_lively"]["subjects"] == list(METERS)
    missing, _ = drive(*started(other_kw=100, meter="raw"), 2 * PERIOD, read=lambda kw: np.nan * kw)
    assert rms(errors) < 1.3 * rms(missing)


@pytest.mark.parametrize(("true_age", "told_age"), [(0, 4), (3, 0)])
def test_a_clock_that_all_reports_share_is_corrected(true_age, told_age):
    """Reports that are told as older than they are come from a slow clock."""
    wanted = drive(*started(), 2 * PERIOD, age=true_age)[0]
    steering, houses = started()
    report = steering.report
    steering.report = lambda *rows, age_steps: report(*rows, age_steps=told_age)
    assert rms(drive(steering, houses, 2 * PERIOD, age=true_age)[0]) < 1.1 * rms(wanted)
    assert steering.health["clock_slow_s"] == 10 * (told_age - true_age)
    assert list(alarms(steering)) == ["report_clock"]


def test_a_limit_whose_meter_is_lost_raises_an_alarm_and_keeps_a_growing_margin():
    steering, houses = started(other_kw=50, meter="raw")
    decide, room_kw = steering.controller.decide, []
    steering.controller.decide = lambda situation: room_kw.append(situation.limits.kw[0]) or decide(situation)
    limit = {"limit_kw": {"feeder 5": 300}}
    drive(
        steering, houses, 2 * PERIOD, read=lambda kw: np.where(METERS == "feeder 5", np.nan, kw + 50), **limit
    )
    assert alarms(steering)["limit_unmetered"]["subjects"] == ["feeder 5"]
    assert (np.diff(room_kw[::50]) < 0).all() and room_kw[-1] < 300 - 50 - 12
    drive(steering, houses, 3, read=lambda kw: kw + 50, **limit)
    assert "limit_unmetered" not in alarms(steering)


def test_the_alarm_of_a_wrong_model_clears_while_the_fleet_rests():
    houses = Houses(FRAME.assign(capacitance_kwh_per_c=1.5))
    steering = controller(learning="off")
    drive(steering, houses, 3 * PERIOD)
    assert "model_mismatch" in alarms(steering)
    for _ in range(PERIOD + 2):
        sent = steering.step_open_loop(IDLE, houses.ambient_c, houses.readings())
        houses.follow(sent.bands)
    assert "model_mismatch" not in alarms(steering)
