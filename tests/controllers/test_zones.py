"""Dispatch by zone, against a plant that was written from the manual."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
from house import CLOSED_FORM, Houses, drive, fleet_frame, rms
from hypothesis import given, settings
from hypothesis import strategies as st

from aggregator import Aggregator, Broadcast, Fleet, InputError, read_fleet, run_scenario
from aggregator.simulation.case import load_case
from aggregator.studies.run import simulate

FRAME = fleet_frame(48, 4)
NAMES = list(FRAME["substation"].unique())
ZONED = FRAME.assign(zone=[f"z{k * 5 % 7}" for k in range(48)])  # each zone spans the substations
QUICK = {"compute.workers": 0, "estimator.parameters": "true", "warmup_s": 900}


def zones(frame=FRAME, **options):
    usual = {"controller": "zones", "estimator": "belief", "measurement_noise_kw": 3, "workers": 0}
    usual |= CLOSED_FORM
    return Aggregator(Fleet.from_frame(frame), **usual | options)


def power_kw(houses):
    return np.array([houses.members @ (houses.rated * on) for _, on in houses.log])


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "share"), [("belief", 0.75), ("predictor", 0.85)])
def test_a_band_for_each_zone_tracks_better_than_one_threshold(estimator, share):
    frame, errors = fleet_frame(400, 20), {}  # the papers' substations and meters
    for controller in ("priority", "zones"):
        with zones(frame, controller=controller, estimator=estimator, measurement_noise_kw=6.3) as aggregator:
            errors[controller] = rms(drive(aggregator, Houses(frame, meter_kw=6.3), 180)[0])
            assert aggregator.solves["fallback"] == 0
    assert errors["zones"] < share * errors["priority"]


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["predictor", "mhse", "belief", "markov"])
def test_every_estimator_follows_the_bands_that_its_loads_got(estimator):
    """With no noise, a model that applied another zone's band, or none, would lose the modes at once."""
    houses, wrong, both = Houses(ZONED, process_c=0, meter_kw=0), 0, 0
    with zones(ZONED, estimator=estimator, process_noise_c=1e-4, learning="off") as aggregator:
        for _ in range(70):
            was_on = houses.on
            bands = drive(aggregator, houses, 1, period=20, age=7)[1][0].bands
            wrong += ((aggregator.estimate.on > 0.5) != was_on).sum()
            both += bands[:, 0].max() > 0 or bands[:, 1].min() < 1
            assert bands.shape == (7, 2)
        assert (wrong, aggregator.health["miss_rate"], aggregator.health["outages"]) == (0, 0, 0)
    assert both > 30


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["mhse", "belief"])
def test_a_checkpoint_resumes_with_the_same_broadcasts(tmp_path, estimator):
    houses, more = Houses(ZONED), {"period": 20, "age": 3, "limit_kw": {NAMES[0]: 55, (*NAMES[:2],): 100}}
    with zones(ZONED, estimator=estimator, message_price_kw=2, on_warning=str) as first:
        drive(first, houses, 30, **more)
        first.save(tmp_path / "saved.npz")
        twin = copy.deepcopy(houses)
        expected = drive(first, houses, 20, **more)[1]
        with Aggregator.load(tmp_path / "saved.npz", workers=0) as second:
            found = drive(second, twin, 20, **more)[1]
            assert (second.solves, second.health) == (first.solves, first.health)
    assert found == expected and set(found) == set(expected) and found[0] != found[1]
    assert first.solves["dispatch"]["total"] == 50 and np.isnan(found[0].soc_threshold)


def test_one_threshold_is_one_row_of_bands():
    assert Broadcast(0.3, True).bands.tolist() == [[0.3, 1]]
    assert Broadcast(0.3, False).bands.tolist() == [[0, 0.3]]
    assert Broadcast.by_zone([[0, 1], [0.2, 1]]) != Broadcast.by_zone([[0.2, 1], [0, 1]])


@pytest.mark.slow
@pytest.mark.parametrize("frame", [FRAME, FRAME.assign(zone=FRAME["load"])], ids=["substations", "loads"])
def test_a_limit_beats_tracking_and_nested_ones_hold_too(frame):
    def over_kw(meter, limited=True):
        houses, other_kw = Houses(frame, meter_kw=0.5), 30.0 * (meter == "raw")
        limit_kw = {NAMES[0]: 46 + other_kw, (NAMES[0], NAMES[1]): 84 + 2 * other_kw} if limited else None
        with zones(frame, meter=meter, measurement_noise_kw=0.5, on_warning=str) as aggregator:
            drive(aggregator, houses, 90, 10, read=lambda kw: kw + other_kw, limit_kw=limit_kw)
        own = power_kw(houses)[10:]
        return np.maximum([own[:, 0] - 46, own[:, :2].sum(axis=1) - 84], 0).mean(axis=1)

    free_kw = over_kw("net", limited=False)
    assert (free_kw > 0.5).all()
    assert (over_kw("net") < 0.1 * free_kw).all()
    assert (over_kw("raw") < 0.1 * free_kw).all()


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["belief", "predictor"])
def test_a_jump_in_other_load_is_made_room_for_and_a_dead_raw_meter_is_said(estimator):
    houses, said = Houses(FRAME, meter_kw=0.5), []

    def read(kw):
        return kw + np.array([100 + 25 * (len(houses.log) >= 20), np.nan, 0, 0])

    with zones(estimator=estimator, meter="raw", on_warning=said.append) as aggregator:
        drive(aggregator, houses, 60, read=read, limit_kw=[160, 200, np.inf, np.inf])
    assert (power_kw(houses)[24:, 0] > 35).mean() < 0.2
    assert sum(f"no sound reading at {NAMES[1]!r}" in text for text in said) == 1


def test_limits_that_put_the_set_point_out_of_reach_beat_any_price_and_saturate():
    for price_kw in (0, 3000):
        houses = Houses(FRAME)
        with zones(message_price_kw=price_kw, on_warning=str) as aggregator:
            sent = drive(aggregator, houses, 20, limit_kw={(*NAMES,): 0.9 * houses.baseline})[1]
        assert power_kw(houses).sum(axis=1).max() < 0.95 * houses.baseline
        assert price_kw or all(each.saturated for each in sent[3:])


def test_whole_number_labels_are_names_even_where_pandas_keeps_them_as_a_range():
    frame, sent = FRAME.assign(substation=[2, 1, 0] * 16), []
    labelled = pd.Series([20.0, 200, 200], pd.RangeIndex(3, name="substation"))
    for limit_kw in (labelled, [200, 200, 20]):
        with zones(frame, on_warning=str) as aggregator:
            sent.append(drive(aggregator, Houses(frame), 2, limit_kw=limit_kw)[1])
    assert sent[0] == sent[1]


def test_a_limit_that_cannot_be_met_is_counted_and_said_once():
    houses, said = Houses(FRAME), []
    houses.temperature = houses.setpoint - 2 * houses.band  # every thermostat insists on running
    with zones(on_warning=said.append) as aggregator:
        sent = drive(aggregator, houses, 5, limit_kw=[np.inf, 10, np.nan, np.inf])[1]
        assert aggregator.health["overload_steps"] == 5
    assert sent[0].overload_kw == pytest.approx(houses.members[1] @ houses.rated - 10)
    assert len(said) == 1 and f"most at {NAMES[1]!r}" in said[0]
    with zones(controller="priority") as aggregator, pytest.warns(match="ignores limits"):
        drive(aggregator, Houses(FRAME), 5, limit_kw=10)


@pytest.mark.slow
@pytest.mark.parametrize(("share", "left"), [(0.6, 0.4), (0.0, 0.8)])
def test_looking_ahead_breaks_up_loads_that_would_return_together(share, left):
    """The loads behind the limit are off and alike, and a low set-point would rather keep them off."""
    frame = fleet_frame(60, 3, deadband_c=0.6, capacitance_kwh_per_c=7, resistance_c_per_kw=2, setpoint_c=21)
    worst_kw = []
    for ahead_s in (0, 1800):
        houses = Houses(frame, process_c=1e-3, meter_kw=1)
        houses.temperature[::3], houses.on[::3] = np.linspace(20.88, 21, 20), False
        limit_kw = [0.4 * houses.baseline, np.inf, np.inf]
        with zones(frame, process_noise_c=1e-3, look_ahead_s=ahead_s, gap=0.5, on_warning=str) as aggregator:
            aggregator.report(houses.temperature, houses.on)
            for _ in range(150):
                sent = aggregator.step(share * houses.baseline, 5.0, houses.readings(), limit_kw=limit_kw)
                houses.follow(sent.bands)
        worst_kw.append(power_kw(houses)[:, 0].max() - limit_kw[0])
    assert worst_kw[0] > 30 and worst_kw[1] < left * worst_kw[0]


@pytest.mark.slow
def test_a_price_on_messages_saves_them_and_they_are_counted():
    changes = []
    for price_kw in (0, 6):
        with zones(message_price_kw=price_kw) as aggregator:
            bands = np.array(
                [[[0, 1]] * 4] + [sent.bands for sent in drive(aggregator, Houses(FRAME), 80)[1]]
            )
            changes.append(np.diff(bands, axis=0).any(axis=2).sum())
            assert aggregator.health["band_changes"] == changes[-1]
    assert changes[1] < 0.6 * changes[0]


def test_a_dispatch_with_no_time_falls_back_and_says_so():
    summary = run_scenario("zones", QUICK | {"duration_s": 200, "estimator.deadline_s": 1e-6}).summary
    late = summary["solves"]["fallback"]
    assert late > 0 and summary["solves"]["dispatch"]["reasons"] == {"late": late}
    assert f"{late} of 20 dispatches fell back" in " ".join(summary["warnings"])
    assert summary["rmse_kw"] < 0.02 * summary["baseline_kw"]


@given(
    seed=st.integers(0, 99),
    size=st.sampled_from([1, 3, 12]),
    min_band=st.sampled_from([0.0, 0.15, 0.5, 1.0]),
    share=st.floats(-1, 3),
    limit_kw=st.none() | st.floats(0, 60),
    estimator=st.sampled_from(["predictor", "belief"]),
)
@settings(max_examples=25)
def test_no_band_breaks_a_lockout_or_a_dead_band(seed, size, min_band, share, limit_kw, estimator):
    """With exact reports at every step, the controller must also expect just what the thermostats allow."""
    frame = fleet_frame(12, 2, seed, min_on_s=30, min_off_s=50, zone=np.arange(12) // size)
    rng, rated = np.random.default_rng(seed), frame["rated_kw"].to_numpy()
    soc, on, held = rng.uniform(-0.2, 1.2, 12), rng.random(12) < 0.5, rng.integers(1, 8, 12)
    modes = np.where(np.arange(8, 0, -1)[:, None] <= held, on, ~on)
    temperature = np.full((8, 12), np.nan)
    temperature[-1] = frame["setpoint_c"] + (soc - 0.5) * frame["deadband_c"]
    exact = {"sensor_noise_c": 0, "sensor_step_c": 0, "learning": "off", "feedback": "estimate"}
    with zones(frame, estimator=estimator, min_band=min_band, on_warning=str, **exact) as aggregator:
        aggregator.report(temperature, modes)
        sent = aggregator.step(share * rated.sum() / 2, 5.0, limit_kw=limit_kw)
    low, high = sent.bands[np.arange(12) // size].T
    assert (low >= 0).all() and (high <= 1).all() and (high - low >= min_band - 1e-9).all()
    free = np.where(soc <= 0, True, np.where(soc >= 1, False, (on | (soc <= low)) & (soc < high)))
    assert sent.estimated_kw == pytest.approx(rated @ np.where(held < np.where(on, 3, 5), on, free))


@pytest.mark.parametrize(
    ("limit_kw", "message"),
    [
        (-1, "limit_kw is -1 for 'feeder 4', but must be at least 0"),
        ([50, -np.inf, 50, 50], "limit_kw is -inf for 'feeder 3'"),
        ([50, 50], r"shape \(2,\), but takes one number, one for each of the 4"),
        ({"feeder 1": [1, 2]}, "limit_kw has shape"),
        ({"feedr 1": 50}, "names 'feedr 1', .* Did you mean feeder 1"),
        (pd.Series(50.0, [*NAMES[:3], "elsewhere"]), "names 'elsewhere'"),
        (pd.Series(50.0, NAMES[:2] * 2), "has a key twice"),
        ({("feeder 1", "feeder 1"): 50}, "repeats a name"),
        ("plenty", "numbers only"),
    ],
)
def test_bad_limits_are_refused_and_change_nothing(limit_kw, message):
    with zones() as aggregator:
        drive(aggregator, Houses(FRAME), 2)
        before = copy.deepcopy(aggregator.get_state())
        with pytest.raises(InputError, match=message):
            aggregator.step(100, 9.0, np.ones(4), limit_kw=limit_kw)
        np.testing.assert_equal(aggregator.get_state(), before)


def test_limits_go_by_label_or_by_position():
    sent, masked = [], np.ma.array([1, 20, 1, 25], mask=[1, 0, 1, 0])
    for limit_kw in ([np.inf, 20, np.nan, 25], pd.Series({NAMES[3]: 25, NAMES[1]: 20}), masked, None):
        with zones(on_warning=str) as aggregator:
            sent.append(drive(aggregator, Houses(FRAME), 3, limit_kw=limit_kw)[1])
    assert sent[0] == sent[1] == sent[2] != sent[3]


@pytest.mark.parametrize("bands", [[[0, 1]] * 3, [[0.6, 0.4]], [[0, 1.1]], [[np.nan, 1]], [[0, 0.5, 1]]])
def test_ill_formed_bands_are_refused_in_open_loop(bands):
    with zones() as aggregator:
        drive(aggregator, Houses(FRAME), 1)
        with pytest.raises(InputError, match="by_zone"):
            aggregator.step_open_loop(Broadcast.by_zone(bands), 5.0)


def test_a_fleet_files_zones_default_to_the_substation(tmp_path):
    FRAME[:4].assign(Zone=["07", "", "07", "7"]).to_csv(tmp_path / "fleet.csv", index=False)
    fleet = read_fleet(tmp_path / "fleet.csv")
    assert (fleet.zones, fleet.zone_index.tolist()) == (["07", "feeder 3", "7"], [0, 1, 0, 2])
    assert Fleet.from_frame(fleet.to_frame()).zones == fleet.zones
    numbered = FRAME[:4].assign(substation=[1, 2, 1, 2], zone=[1, None, 2, None])
    assert Fleet.from_frame(numbered).zones == ["1", "substation 2", "2"]
    assert "zone" not in Fleet.from_frame(FRAME).to_frame()


@pytest.mark.parametrize("source", ["", ",hv,source,,,,\n"])
def test_a_feeders_ratings_become_nested_limits(tmp_path, source):
    (tmp_path / "edges.csv").write_text(
        f"from,to,kind,substation,rating_kw,other_load_kw,loads\n{source}"
        "hv,mv,transformer,Main,200,15,\nmv,m1,line,,,,\n"
        "mv,a,transformer,A,90,20,6\nm1,b,transformer,B,,30,6\nhv,c,transformer,C,40,45,6\n"
    )
    given = {"grid.file": tmp_path / "edges.csv", "limits.times_baseline": None}
    limits = load_case("zones", given).limits
    assert dict(zip(limits.groups, limits.kw, strict=True)) == {("A",): 70, ("C",): -5, ("A", "B"): 135}
    limits = load_case("zones", given | {"limits.kw.A": 60, "limits.kw.C": 9, "limits.ratings": False}).limits
    assert dict(zip(limits.groups, limits.kw, strict=True)) == {("A",): 60, ("C",): 9}
    with pytest.raises(InputError, match=r"limits\.kw names 'D'"):
        load_case("zones", given | {"limits.kw.D": 1})


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["priority", "zones"])
def test_a_run_reports_the_true_energy_above_its_limit(controller):
    one = {"fleet.substations": 1, "duration_s": 900, "controller.kind": controller, "limits.kw.1": 45}
    summary, series = run_scenario("zones", QUICK | one)
    over_kw = np.maximum(series["power_kw"] - 45, 0)
    assert summary["overload_kwh"] == pytest.approx(over_kw.sum() / 360) and over_kw.any()
    assert summary["worst_overload_kw"] == pytest.approx(over_kw.max())
    assert summary["overloaded_steps"] == (over_kw > 0).sum()


@pytest.mark.slow
def test_lost_and_late_bands_are_learnt_and_lived_with():
    faults = {"comms.broadcast_loss": 0.2, "comms.broadcast_late": 0.1, "comms.report_s": 300}
    run = simulate(load_case("zones", QUICK | faults | {"duration_s": 1200, "controller.gap": 0.9}))
    assert 0.15 < run.summary["health"]["miss_rate"] < 0.4
    assert run.summary["rmse_kw"] < 0.025 * run.summary["baseline_kw"]


@pytest.mark.parametrize("every", [4, 1])
def test_the_page_shows_each_limits_loading(cli, tmp_path, open_page, every):
    sets = ["duration_s=200", "warmup_s=100", f"limits.every={every}", "compute.checkpoint_s=0"]
    done = cli("run", "zones", *(f"--set={each}" for each in sets), "--out", "out")
    assert "Energy above limits (kWh)" in done.stdout and "20 zone dispatches" in done.stdout
    assert json.loads((tmp_path / "out/summary.json").read_text())["limits"] == 20 // every
    text = open_page(tmp_path / "out/report.html", 420).inner_text("body")
    assert "% of limit" in text and "Steps above" in text
