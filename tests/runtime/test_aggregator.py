import copy
import zipfile
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from house import Houses, drive, fleet_frame, rms

from aggregator import Aggregator, Broadcast, Fleet, InputError
from aggregator.devices.classes import class_averages

FRAME = fleet_frame(40, 2)
FLEET = Fleet.from_frame(FRAME)
BY_LOAD = ["predictor", "mhse", "belief"]
ESTIMATORS = [*BY_LOAD, "markov"]  # which knows only sums over bins


def controller(fleet=FLEET, **options):
    return Aggregator(fleet, **{"measurement_noise_kw": 3.0, "workers": 0, **options})


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "ambient_c"), [("heating", 5.0), ("cooling", 34.0)])
@pytest.mark.parametrize(
    ("estimator", "feedback"),
    [("predictor", "meter"), ("mhse", "estimate"), ("mhse", "fused"), ("belief", "fused")],
)
def test_it_steers_a_plant_that_it_did_not_write(kind, ambient_c, estimator, feedback):
    frame = fleet_frame(40, 2, kind=kind)
    houses = Houses(frame, ambient_c=ambient_c)
    with controller(Fleet.from_frame(frame), estimator=estimator, feedback=feedback) as steering:
        errors, _ = drive(steering, houses, 120)
        assert steering.solves["fallback"] == 0
    alone = SimpleNamespace(report=lambda *_, **__: None, step=lambda **_: Broadcast(0.0, True))
    assert rms(errors) < 0.5 * rms(drive(alone, Houses(frame, ambient_c=ambient_c), 120)[0])


@pytest.mark.slow
@pytest.mark.parametrize("age", [0, 4, 25])
@pytest.mark.parametrize("estimator", BY_LOAD)
def test_without_noise_every_estimator_knows_the_truth(estimator, age):
    houses = Houses(FRAME, process_c=0, meter_kw=0)
    steering = controller(estimator=estimator, feedback="estimate", process_noise_c=0, measurement_noise_kw=0)
    errors, sent = drive(steering, houses, 95, period=30, age=age)
    assert steering.loads()["temperature_c"].to_numpy() == pytest.approx(houses.log[-2][0], abs=2e-3)
    assert rms(errors) < 3  # a load's rating over √12
    true_kw = houses.history(95)[1] @ houses.rated
    assert np.median(np.abs([each.estimated_kw for each in sent] - true_kw)) < 0.01


@pytest.mark.slow
def test_a_good_meter_makes_mhse_and_the_belief_much_better_than_prediction():
    def error(name, seed):
        frame = fleet_frame(40, 2, seed)
        steering = controller(
            Fleet.from_frame(frame), estimator=name, feedback="estimate", measurement_noise_kw=1.0
        )
        return rms(drive(steering, Houses(frame, meter_kw=1.0, seed=seed + 1), 180)[0])

    mhse, belief, predicted = (
        np.mean([error(name, seed) for seed in range(4)]) for name in ("mhse", "belief", "predictor")
    )
    assert max(mhse, belief) < 0.75 * predicted


def test_mhse_without_readings_is_the_predictor():
    def run(estimator):
        steering = controller(estimator=estimator, feedback="estimate")
        return drive(steering, Houses(FRAME), 40, read=lambda kw: kw * np.nan)[0]

    assert run("mhse") == pytest.approx(run("predictor"))


@pytest.mark.slow
def test_literal_and_tight_agree_in_the_loop():
    frame = fleet_frame(6, 1, min_on_s=30, min_off_s=40)

    def run(formulation):
        steering = controller(
            Fleet.from_frame(frame), formulation=formulation, horizon=4, feedback="estimate", gap=0
        )
        drive(steering, Houses(frame), 30, period=12)
        assert steering.solves["fallback"] == 0
        return steering.loads()["on"].tolist()

    assert run("literal") == run("tight")


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_missing_readings_and_reports_are_skipped(estimator):
    rng, houses = np.random.default_rng(0), Houses(FRAME)

    def holes(values):
        return np.where(rng.random(values.shape) < 0.2, np.nan, values)

    errors, sent = drive(
        controller(estimator=estimator, learning="single"), houses, 150, sense=holes, read=holes
    )
    assert np.isfinite([(each.soc_threshold, each.estimated_kw) for each in sent]).all()
    assert rms(errors[90:]) < 0.12 * houses.baseline


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["tight", "literal"])
def test_mhse_works_when_loads_report_in_turn(formulation):
    frame = fleet_frame(20 if formulation == "tight" else 5, 1, min_on_s=20)

    def error(estimator):
        houses, turn = Houses(frame, meter_kw=1.0), np.arange(len(frame)) * 4 % 80
        options = {"formulation": formulation, "horizon": 10 if formulation == "tight" else 3}
        steering = controller(
            Fleet.from_frame(frame),
            estimator=estimator,
            feedback="estimate",
            measurement_noise_kw=1.0,
            **options,
        )
        drive(steering, houses, 1)
        misses = []
        for k in range(1, 240 if formulation == "tight" else 60):
            steering.report(*np.where(turn == k % 80, [houses.temperature, houses.on], np.nan))
            drive(steering, houses, 1, period=10**6)
            found, (true_c, on), reported = steering.estimate, houses.log[-2], turn == k % 80
            assert found.temperature_c[reported] == pytest.approx(true_c[reported])
            misses.append(houses.rated @ (found.on - on))
        assert steering.solves["fallback"] == 0
        return rms(misses)

    assert error("mhse") < 0.6 * error("predictor")


@pytest.mark.slow
def test_modes_after_a_loads_last_temperature_break_nothing():
    frame = fleet_frame(20, 1, min_on_s=60, min_off_s=60)
    steering = controller(Fleet.from_frame(frame))

    def first_row_only(temperature):
        return (
            np.where(np.arange(len(temperature))[:, None] == 0, temperature, np.nan)
            if temperature.ndim > 1
            else temperature
        )

    drive(steering, Houses(frame), 96, period=8, sense=first_row_only)
    # The modes make each report fresh, so its step needs no solve.
    assert steering.solves["optimal"] == steering.solves["total"] == 96 - 12


@pytest.mark.slow
def test_one_glitch_in_a_sensor_or_a_meter_spoils_nothing():
    def run(glitch_c, glitch_kw):
        houses, steering = Houses(FRAME), controller(estimator="belief", learning="single")

        def sense(temperature):
            if len(houses.log) == 90:
                temperature[44, 0] += glitch_c
            return temperature

        errors, _ = drive(
            steering, houses, 200, sense=sense, read=lambda kw: kw + glitch_kw * (len(houses.log) == 30)
        )
        noise_c, noise_kw = steering.loads()["process_noise_c"].mean(), steering.meters()["noise_kw"].max()
        return rms(errors[100:]), noise_c, noise_kw

    sound = run(0, 0)
    for glitch_c in (1.2, 64.0):
        with pytest.warns(UserWarning, match="far beyond"):
            assert run(glitch_c, 9999) == pytest.approx(sound, rel=0.3)


@pytest.mark.slow
def test_overlapping_reports_teach_as_much_as_separate_ones():
    houses = Houses(FRAME, process_c=1e-3)
    both = [controller(class_averages(FLEET), estimator="predictor", learning="single") for _ in range(2)]
    for k in range(361):
        for steering, period in zip(both, (90, 6), strict=True):
            if k == 0:
                steering.report(houses.temperature, houses.on)
            elif k % period == 0:
                steering.report(*houses.history(min(k, 90)))
            steering.step(100, 5)
        houses.obey(0.7 * (k % 100 == 0), True)
    separate, overlapping = ((1 - each.loads()["theta1"]) * each.loads()["theta2"] for each in both)
    assert np.median(np.abs(overlapping / separate - 1)) < 0.02


def test_labelled_values_go_by_label_and_wrong_units_are_queried():
    def first(labelled):
        houses, steering = Houses(FRAME), controller(estimator="predictor", feedback="meter")
        temperature, on, readings = houses.temperature, houses.on, [10.0, np.nan]
        if labelled:
            temperature, on = (pd.Series(each, FRAME["load"]).sort_index() for each in (temperature, on))
            readings = pd.Series(readings, FLEET.substations).sort_index()
        steering.report(temperature, on)
        return steering, repr(steering.step(128, 5.0, readings))

    steering, sent = first(True)
    assert sent == first(False)[1]
    with pytest.warns(UserWarning, match="Are they in °C"):
        steering.report(FLEET.setpoint_c * 1.8 + 32, np.zeros(40))
    with pytest.warns(UserWarning, match="Is it in °C"):
        steering.step(128, 278.0)


def test_reports_that_cannot_teach_say_so():
    houses, steering = Houses(FRAME), controller(estimator="predictor", learning="single")
    drive(steering, houses, 20)
    with pytest.warns(UserWarning, match="Send the history"):
        steering.report(houses.temperature, houses.on)
    with pytest.warns(UserWarning, match="Give its ambient_c"):
        controller(estimator="predictor", learning="single").report(*houses.history(20))


def test_the_belief_remembers_lockouts_through_one_row_reports():
    fleet = Fleet.from_frame(fleet_frame(10, 1, min_on_s=180))
    steering = controller(fleet, estimator="belief")
    steering.report(fleet.setpoint_c, np.zeros(10))
    steering.step(1e3, 5)
    for k in range(1, 19):
        steering.report(fleet.setpoint_c, np.ones(10))
        assert steering.step(0, 5).estimated_kw == pytest.approx(fleet.rated_kw.sum() * (k < 18), abs=1e-6)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_an_older_report_does_not_replace_a_newer_one(estimator):
    houses, steering = Houses(FRAME), controller(estimator=estimator)
    drive(steering, houses, 30)
    steering.report(houses.temperature, houses.on)
    steering.report(*houses.history(5, 20), age_steps=20)
    steering.step(100, 5)
    assert steering.loads()["temperature_c"].to_numpy() == pytest.approx(houses.temperature, abs=1e-5)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(("setpoint_kw", "threshold", "increase"), [(1e4, 1, True), (-50, 0, False)])
def test_a_set_point_out_of_reach_saturates(estimator, setpoint_kw, threshold, increase):
    houses, steering = Houses(FRAME), controller(estimator=estimator, min_band=0)
    steering.report(houses.temperature, houses.on)
    sent = steering.step(setpoint_kw, 5.0, houses.readings())
    assert (sent.saturated, sent.increase) == (True, increase)
    houses.obey(sent.soc_threshold, sent.increase)
    assert (houses.on == threshold).all()


@pytest.mark.parametrize("learning", ["single", "joint", "dual", "triple"])
def test_history_from_before_the_first_step_teaches_the_parameters(learning):
    houses = Houses(FRAME, process_c=1e-3)
    for _ in range(720):
        houses.obey(0, True)
    steering = controller(
        class_averages(FLEET), estimator="predictor", learning=learning, process_noise_c=1e-3
    )

    def error():
        believed = steering.loads()
        return rms((1 - believed["theta1"]) * believed["theta2"] / ((1 - houses.a) * houses.lift) - 1)

    before = error()
    steering.report(*houses.history(720), ambient_c=5.0)
    assert error() < before / 5


def test_reports_reveal_the_noise_the_rounding_and_the_lost_broadcasts():
    frame, rng, error_kw = fleet_frame(120, 6), np.random.default_rng(3), np.zeros(6)
    bias_kw = np.array([12, -12, 6, -6, 0, 9])
    houses = Houses(frame, process_c=0.012, meter_kw=0, loss=0.2)

    def read(kw):
        error_kw[:] = 0.7 * error_kw + np.sqrt(1 - 0.7**2) * 4 * rng.standard_normal(6)
        return kw + error_kw + bias_kw

    steering = Aggregator(Fleet.from_frame(frame), estimator="predictor", feedback="meter")
    drive(steering, houses, 721, sense=lambda temperature: np.round(temperature, 1), read=read)
    meters = steering.meters()
    assert meters["noise_kw"].to_numpy() == pytest.approx(4, rel=0.15)
    assert meters["bias_kw"].to_numpy() == pytest.approx(bias_kw, abs=1.2)
    assert meters["correlation"].iloc[0] == pytest.approx(0.7, abs=0.05)
    assert steering.loads()["process_noise_c"].mean() == pytest.approx(0.012, rel=0.12)
    assert steering.estimator.model.miss_rate == pytest.approx(0.2, abs=0.06)
    assert rms(steering.loads()["temperature_c"] - houses.log[-2][0]) < 0.85 * 0.1 / np.sqrt(12)


@pytest.mark.slow
def test_the_beliefs_bands_are_honest():
    frame = fleet_frame(200, 10)
    houses = Houses(frame, meter_kw=6.5)
    _, sent = drive(
        controller(Fleet.from_frame(frame), estimator="belief", measurement_noise_kw=6.5), houses, 900
    )
    inside = [
        abs(houses.rated @ on - each.estimated_kw) <= 1.645 * each.uncertainty_kw + 1e-6
        for each, (_, on) in zip(sent, houses.log, strict=True)
    ]
    assert 0.85 < np.mean(inside) < 0.95


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["predictor", "belief"])
def test_a_price_on_switching_trades_error_for_switches(estimator):
    def run(price_kw):
        houses = Houses(FRAME)
        errors, _ = drive(
            controller(estimator=estimator, feedback="meter", switch_price_kw=price_kw), houses, 120
        )
        return rms(errors), np.abs(np.diff(houses.history(120)[1].astype(int), axis=0)).sum()

    (free_error, free_switches), (error, switches) = run(0), run(20)
    assert error > free_error
    assert switches < 0.7 * free_switches


@pytest.mark.parametrize("estimator", BY_LOAD)
def test_opted_out_loads_and_new_set_points_are_taken_into_account(estimator):
    steering = controller(estimator=estimator, feedback="estimate")
    warmer = FLEET.setpoint_c + np.where(np.arange(40) < 5, 2.0, 0.0)
    steering.report(FLEET.setpoint_c, np.zeros(40), setpoint_c=warmer, opted_out=np.arange(40) < 30)
    sent = steering.step(1e3, 5.0)
    assert sent.estimated_kw == pytest.approx(FLEET.rated_kw[:5].sum() + FLEET.rated_kw[30:].sum())


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(("before", "after"), [(0, 5), (47, 40)])
def test_a_saved_aggregator_carries_on_exactly(tmp_path, estimator, before, after):
    houses, first = (
        Houses(FRAME),
        controller(class_averages(FLEET), estimator=estimator, learning="joint", horizon=6),
    )
    drive(first, houses, before, period=40)
    first.save(tmp_path / "state.npz")
    assert all(name.endswith(".npy") for name in zipfile.ZipFile(tmp_path / "state.npz").namelist())
    second = Aggregator.load(tmp_path / "state.npz", workers=0)
    found, expected = (drive(each, copy.deepcopy(houses), after, period=40)[1] for each in (second, first))
    assert repr(found) == repr(expected)
    assert second.solves == first.solves
    assert second.loads().equals(first.loads())


def test_a_damaged_or_pickled_checkpoint_is_refused(tmp_path):
    path = tmp_path / "state.npz"
    controller(estimator="predictor").save(path)
    whole = path.read_bytes()
    np.savez(tmp_path / "pickled.npz", header=np.array([{}], dtype=object))
    for content in (b"", whole[: len(whole) // 2], (tmp_path / "pickled.npz").read_bytes()):
        path.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            Aggregator.load(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"estimator": "kalman"},
            "estimator is 'kalman', but must be 'predictor', 'mhse', 'belief' or 'markov'",
        ),
        ({"learning": "quadruple"}, "'single', 'joint', 'dual' or 'triple'"),
        ({"estimator": "exact"}, "estimator is 'exact', but must be"),
        ({"controller": "zone"}, "controller is 'zone', but must be 'priority'.* 'zones'"),
        ({"horizn": 5}, "Did you mean horizon"),
        ({"step_s": 0}, "step_s is 0, but must be above 0"),
        ({"measurement_noise_kw": [1, 2, 3]}, r"one per substation \(2\)"),
        ({"process_noise_c": -1}, "at least 0"),
        ({"solver": "higs"}, "Did you mean highs"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        controller(**options)


def test_bad_calls_are_named_and_change_nothing():
    houses, steering = Houses(FRAME), controller(estimator="predictor")
    with pytest.raises(InputError, match="before any report"):
        steering.step(100, 5, [50, 50])
    drive(steering, houses, 3)
    for call, message in [
        (lambda: steering.report(houses.temperature[:3], houses.on), r"must be \(40,\) or \(steps, 40\)"),
        (lambda: steering.report(houses.temperature, houses.on * 2), "a mode is 0 or 1"),
        (lambda: steering.report(houses.temperature, houses.on, age_steps=-1), "age_steps is -1"),
        (lambda: steering.report(houses.temperature, houses.on, ambient_c=[1, 2]), "ambient_c has shape"),
        (lambda: steering.step(np.nan, 5, [50, 50]), "one finite number"),
        (lambda: steering.step(100, "cold", [50, 50]), "numbers only"),
        (lambda: steering.step(100, 5, [50]), "each of the 2 substations"),
        (lambda: steering.step(100, 5, [50, np.inf]), "Use NaN"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    assert drive(steering, houses, 20)[0] == pytest.approx(
        drive(controller(estimator="predictor"), Houses(FRAME), 23)[0][3:]
    )
    steering.close()
    with pytest.raises(InputError, match="closed"):
        steering.step(100, 5)
