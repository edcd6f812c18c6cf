"""Sensors, meters and houses that are not the aggregator's twin."""

import copy
import warnings
from functools import cache

import numpy as np
import pytest
from house import Houses, drive, fleet_frame, rms

from aggregator import Aggregator, Fleet, InputError, run_scenario
from aggregator.devices.classes import class_averages

FRAME = fleet_frame(100, 5)
FLEET = Fleet.from_frame(FRAME)
THETA = ["theta1", "theta2", "theta3"]
pytestmark = pytest.mark.filterwarnings("error")


def controller(fleet=FLEET, **options):
    usual = {"estimator": "belief", "workers": 0, "fusion": {"closed_form": True}}
    return Aggregator(fleet, **usual | options)


def sensor(noise_c=0.0, step_c=1e-12, every=1):
    rng = np.random.default_rng(7)

    def sense(true_c):
        seen_c = step_c * np.round((true_c + noise_c * rng.standard_normal(true_c.shape)) / step_c)
        return seen_c if true_c.ndim == 1 else np.where(np.c_[1 : len(true_c) + 1] % every, np.nan, seen_c)

    return sense


def left_alone(houses, steps):
    for _ in range(steps):
        houses.obey(0, True)
    return houses


@cache
def _an_hour():
    houses, steering = Houses(FRAME), controller()
    return steering, houses, drive(steering, houses, 360)[0]


def after_an_hour():
    """The aggregator, its houses and its errors, when all is as it was told."""
    return copy.deepcopy(_an_hour())


def gain_error(steering, houses):
    found = steering.loads()
    return rms((1 - found["theta1"]) * found["theta2"] / ((1 - houses.a) * houses.lift) - 1)


def test_with_no_thermostat_to_read_the_filter_is_kalmans():
    frame, rng = fleet_frame(40, 1, deadband_c=10.0), np.random.default_rng(0)
    houses = left_alone(Houses(frame, process_c=0.01), 90)
    true_c, on = houses.history(90)
    seen_c = true_c + 0.05 * rng.standard_normal(true_c.shape)
    options = {"learning": "off", "process_noise_c": 0.01, "sensor_noise_c": 0.05, "estimator": "predictor"}
    steering = controller(Fleet.from_frame(frame), **options)
    steering.report(seen_c, on, ambient_c=5.0)
    steering.step(houses.baseline, 5.0)
    mean, variance = seen_c[0], 0.05**2
    for seen, mode in zip(seen_c[1:], on[1:], strict=True):
        mean = houses.a * mean + (1 - houses.a) * (5.0 + houses.lift * mode)
        variance = houses.a**2 * variance + 0.01**2
        gain = variance / (variance + 0.05**2)
        mean, variance = mean + gain * (seen - mean), (1 - gain) * variance
    assert rms(steering.estimate.temperature_c - mean) < 0.1 * rms(seen_c[-1] - mean)


def with_sensor(sense):
    houses, steering = Houses(FRAME, process_c=1e-3), controller(class_averages(FLEET))
    errors, sent = drive(steering, houses, 720, sense=sense)
    pairs = zip(sent[450:], houses.log[450:], strict=True)
    held = [abs(houses.rated @ on - one.estimated_kw) <= 1.645 * one.uncertainty_kw for one, (_, on) in pairs]
    return rms(errors[450:]), np.mean(held), steering.health


@cache
def error_with_exact_sensors_kw():
    return with_sensor(lambda true_c: true_c)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise_c", "step_c", "every"), [(0.03, 1e-12, 1), (0.03, 1 / 18, 30), (0.03, 0.5, 30)]
)
def test_real_sensors_cost_little_and_the_band_stays_honest(noise_c, step_c, every):
    error_kw, held, health = with_sensor(sensor(noise_c, step_c, every))
    assert error_kw < 1.7 * error_with_exact_sensors_kw()
    assert 0.8 <= held <= 0.96
    assert health["sensor_step_c"] == pytest.approx(step_c, rel=0.01, abs=1e-9)
    if step_c < 0.1:
        assert health["sensor_noise_c"] == pytest.approx(noise_c, rel=0.35)


@pytest.mark.parametrize("row_steps", [1, 30])
def test_five_minute_samples_and_run_times_teach_the_parameters(row_steps):
    houses, steering = left_alone(Houses(FRAME, process_c=1e-3), 1440), controller(class_averages(FLEET))
    true_c, on = houses.history(1440)
    seen_c, before = sensor(0.03, 1 / 18, 30)(true_c), gain_error(steering, houses)
    on = on.reshape(-1, row_steps, len(FLEET)).mean(axis=1)
    steering.report(seen_c[row_steps - 1 :: row_steps], on, ambient_c=5.0, row_steps=row_steps)
    assert gain_error(steering, houses) < before / 3


@pytest.mark.slow
def test_right_parameters_are_kept():
    given = controller().loads()[THETA].to_numpy()
    steering, houses, _ = after_an_hour()
    drive(steering, houses, 1)
    assert steering.loads()[THETA].to_numpy() == pytest.approx(given, rel=1e-9, abs=1e-12)


def test_with_learning_off_wrong_parameters_are_kept():
    steering = controller(class_averages(FLEET), learning="off")
    given = steering.loads()[THETA].to_numpy()
    steering.report(*left_alone(Houses(FRAME), 360).history(360), ambient_c=5.0)
    assert steering.loads()[THETA].to_numpy() == pytest.approx(given, rel=1e-9, abs=1e-12)


@pytest.mark.slow
def test_power_above_the_nameplate_is_not_taken_for_meter_bias():
    houses, steering = Houses(FRAME), controller()
    houses.rated = 1.08 * houses.rated
    errors, _ = drive(steering, houses, 451)
    assert steering.health["power_factor"] == pytest.approx(1.08, abs=0.015)
    assert abs(errors[180:].mean()) < 0.015 * houses.baseline


@pytest.mark.slow
def test_a_raw_meters_other_load_is_followed():
    rng, other_kw = np.random.default_rng(0), np.linspace(100, 400, 5)

    def read(kw):
        other_kw[:] += rng.normal(0, 0.9, 5)
        return kw + other_kw

    steering = controller(meter="raw")
    errors, _ = drive(steering, Houses(FRAME, meter_kw=0), 361, read=read)
    assert steering.meters()["other_kw"].to_numpy() == pytest.approx(other_kw, abs=5)
    assert rms(errors[180:]) < 1.3 * rms(after_an_hour()[2][180:])


def test_the_baseline_and_flexibility_come_from_what_was_learnt():
    houses = left_alone(Houses(FRAME.assign(resistance_c_per_kw=1.5), process_c=1e-3), 1440)
    steering = controller(class_averages(FLEET))
    assert steering.baseline_kw(5.0) < 0.85 * houses.baseline
    steering.report(*houses.history(1440), ambient_c=5.0)
    assert steering.baseline_kw(5.0) == pytest.approx(houses.baseline, rel=0.02)
    room = steering.flexibility(5.0)
    can_rest = 5.0 + houses.lift > houses.setpoint  # the others must run, and so offer nothing
    baseline_kw = houses.rated * (houses.setpoint - 5.0) / houses.lift
    assert (room.down_kw, room.up_kw + room.down_kw) == pytest.approx(
        (baseline_kw @ can_rest, houses.rated @ can_rest), rel=0.02
    )
    kwh_per_c = FRAME["capacitance_kwh_per_c"] / FRAME["cop"] * can_rest
    assert room.up_kwh == pytest.approx(
        kwh_per_c @ (houses.setpoint + houses.band / 2 - houses.temperature), rel=0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize("told", [True, False])
def test_an_hours_outage_is_recovered_from(told):
    steering, houses, errors = after_an_hour()
    left_alone(houses, 360)
    if told:
        steering.skip(360)
    assert rms(drive(steering, houses, 180)[0]) < 1.25 * rms(errors[90:])
    assert (steering.health["outages"], steering.health["miss_rate"]) == (1, pytest.approx(0, abs=0.02))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["predictor", "mhse", "belief", "markov"])
def test_out_of_reach_a_band_is_left_and_loads_do_not_chatter(estimator):
    def switches_an_hour(**options):
        frame = fleet_frame(20, 1)
        houses, steering = Houses(frame), controller(Fleet.from_frame(frame), estimator=estimator, **options)
        houses.baseline = 1e4
        with warnings.catch_warnings(action="ignore"):
            drive(steering, houses, 180)
        return 2 * np.diff(houses.history(180)[1], axis=0).sum() / 20

    assert switches_an_hour() <= 15
    assert estimator == "mhse" or switches_an_hour(min_band=0) > 30


def test_a_wrong_model_is_said_once_and_the_meters_take_over():
    def run(**options):
        houses = Houses(FRAME.assign(capacitance_kwh_per_c=1.5))
        with pytest.warns(UserWarning, match="keeps missing the meters.*adaptive") as said:
            steering = controller(learning="off", **options)
            errors, _ = drive(steering, houses, 360)
        assert len(said) == 1 and steering.health["leaning_steps"] > 100
        return rms(errors[90:])

    assert run(estimator="predictor") < 0.8 * run(estimator="predictor", feedback="estimate")


def test_loads_that_stop_reporting_are_named():
    houses, steering = Houses(FRAME), controller(estimator="predictor")
    drive(steering, houses, 91)
    report, quiet = steering.report, np.arange(len(FLEET)) < 3
    steering.report = lambda *rows, **more: report(*np.where(quiet, np.nan, rows), **more)
    with pytest.warns(UserWarning, match="3 of 100 loads have stopped reporting, such as 'house 0'"):
        drive(steering, houses, 230)
    assert steering.health["silent_loads"] == 3


def test_a_checkpoint_holds_the_filters_and_the_other_load(tmp_path):
    houses, first = Houses(FRAME), controller(class_averages(FLEET), meter="raw", on_warning=len)
    options = {"sense": lambda true_c: np.round(true_c, 1), "read": lambda kw: kw + 200}
    drive(first, houses, 200, **options)
    first.save(tmp_path / "state.npz")
    second = Aggregator.load(tmp_path / "state.npz", workers=0)
    with warnings.catch_warnings(action="ignore"):
        assert (
            drive(second, copy.deepcopy(houses), 100, **options)[1] == drive(first, houses, 100, **options)[1]
        )


@pytest.mark.parametrize("steps", [-1, 1.5, "many"])
def test_a_bad_skip_is_refused(steps):
    with pytest.raises(InputError, match="steps"):
        controller().skip(steps)


@pytest.mark.slow
def test_houses_with_mass_are_recognised_and_tracked():
    keys = {"plant.kind": "model", "fleet.air_share": 0.2, "fleet.substations": 5, "compute.workers": 0}
    learnt, given = (
        run_scenario("houses", keys | {"estimator.parameters": how}).summary
        for how in ("identified", "nominal")
    )
    assert learnt["health"]["loads_by_model"]["two nodes"] > 90
    assert learnt["rmse_kw"] < 0.6 * given["rmse_kw"]


@pytest.mark.slow
def test_one_raw_reading_in_watts_spoils_neither_the_other_load_nor_the_tracking():
    def run(factor):
        houses, steering = Houses(FRAME), controller(meter="raw")
        drive(steering, houses, 100, read=lambda kw: kw + 300)
        with warnings.catch_warnings(action="ignore"):
            drive(steering, houses, 1, read=lambda kw: (kw + 300) * [factor, 1, 1, 1, 1])
        assert steering.meters()["other_kw"].iloc[0] == pytest.approx(300, abs=15)
        return rms(drive(steering, houses, 170, read=lambda kw: kw + 300)[0])

    assert run(1000) < 1.25 * run(1)


@pytest.mark.parametrize("learning", ["adaptive", "joint"])
def test_the_baseline_follows_what_any_filter_has_learnt(learning):
    houses = left_alone(Houses(FRAME, process_c=1e-3), 1440)
    steering = controller(class_averages(FLEET, 0.3), learning=learning)
    assert steering.baseline_kw(5.0) < 0.85 * houses.baseline
    steering.report(*houses.history(1440), ambient_c=5.0)
    assert steering.baseline_kw(5.0) == pytest.approx(houses.baseline, rel=0.03)


def test_a_marker_for_missing_weather_in_a_report_and_no_process_noise_are_refused():
    rows = left_alone(Houses(FRAME), 3).history(3)
    with pytest.raises(InputError, match="ambient_c holds -9999"):
        controller().report(*rows, ambient_c=[5, -9999, 5])
    with pytest.raises(InputError, match="process_noise_c"):
        controller(process_noise_c=None)
