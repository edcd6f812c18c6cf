"""The grid of areas, against the textbook and another integration, and with the fleet in its loop."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from aggregator import InputError, Simulation, compare, run_scenario
from aggregator.report.compare import tables_of
from aggregator.report.run import headline, run_page
from aggregator.simulation.case import load_case
from aggregator.studies.run import simulate

QUICK = {"compute.workers": 0, "estimator.kind": "belief", "warmup_s": 900}
ALONE = {
    "estimator.kind": "predictor",
    "controller.feedback": "estimate",
    "warmup_s": 4,
    "fleet.substations": 1,
}


def integrated(load_pu, gain, seconds, ramp_pu=np.inf):
    """Saadat's equations, per unit. Returns the first area's speed by the hundredth of a second."""
    h, d, r, governor, turbine = np.array([[5, 4], [0.6, 0.9], [0.05, 0.0625], [0.2, 0.3], [0.5, 0.6]])

    def rates(_, x):
        w, valve, power, setpoint = x[:8].reshape(4, 2)
        export = x[8] * np.array([1, -1])
        swing = (power - export - [load_pu, 0] - d * w) / (2 * h)
        steered = np.clip(-gain * (export + (1 / r + d) * w), -ramp_pu, ramp_pu)
        return [
            *swing,
            *(setpoint - w / r - valve) / governor,
            *(valve - power) / turbine,
            *steered,
            2 * (w[0] - w[1]),
        ]

    times = np.arange(0, seconds, 0.01)
    return solve_ivp(rates, (0, seconds), np.zeros(9), t_eval=times, rtol=1e-8, atol=1e-10).y[0]


@pytest.mark.parametrize(("agc", "nominal_hz"), [(False, 60), (True, 60), (False, 50)])
def test_two_areas_follow_the_textbook(agc, nominal_hz):
    keys = ALONE | {"frequency.agc": agc, "frequency.nominal_hz": nominal_hz}
    found = run_scenario("two-area", keys).summary["frequency"]
    assert found["nadir_hz"] == pytest.approx(
        nominal_hz * (1 + integrated(0.1875, 0.3 * agc, 4).min()), abs=0.003
    )
    final = [found["final_hz"] / nominal_hz, found["final_tie_mw"], *found["final_generation_mw"]]
    assert final == pytest.approx([1, 0, 187.5, 0] if agc else [59.7 / 60, -84.5, 100, 80], abs=1e-3)


def test_a_ramp_limit_holds_back_the_recovery():
    keys = ALONE | {"frequency.fleet_mw": 0, "frequency.trip_at_s": 0, "duration_s": 200}
    run = simulate(load_case("trip", keys))
    assert not headline(run) and "<h2>Tracking" not in run_page(run)
    series = run.timeseries
    expected_hz = 60 * (1 + integrated(0.05, 0.3, 200, 0.02 / 60)[::400])
    np.testing.assert_allclose(series["frequency_hz"][1:], expected_hz[1:], atol=1e-3)


def test_a_file_of_load_acts_as_the_trip_does_in_any_number_of_areas(tmp_path):
    pd.DataFrame({"time_s": [0, 4, 200], "north (kW)": [0, 187500, 187500]}).to_csv(
        tmp_path / "d.csv", index=False
    )
    three = dict.fromkeys(("inertia_s", "damping", "speed_droop", "governor_s", "turbine_s"), 0.5)
    three = {
        f"frequency.{key}": value
        for key, value in (three | {"inertia_s": [5, 5, 5], "speed_droop": 0.05}).items()
    }
    tripped = run_scenario("two-area", ALONE | three).summary["frequency"]
    read = run_scenario(
        "two-area", ALONE | three | {"frequency.trip_mw": 0, "frequency.file": tmp_path / "d.csv"}
    )
    assert read.summary["frequency"]["nadir_hz"] == pytest.approx(tripped["nadir_hz"])
    assert tripped["final_hz"] == pytest.approx(60 * (1 - 0.1875 / (3 * 20.5)), abs=1e-4)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"inertia_s": [5, 4, 3]}, "3 areas"),
        ({"trip_area": 3}, "from 1 to 2"),
        ({"trip_mw": 5000}, "collapsed"),
    ],
)
def test_an_impossible_grid_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        run_scenario("two-area", ALONE | {"frequency": keys})


@pytest.mark.slow
def test_the_fleet_lessens_a_trip_and_the_page_says_so(cli, tmp_path, open_page):
    found = json.loads(
        cli("run", "trip", "--set=duration_s=300", "--set=warmup_s=900", "--out=out", "--json").stdout
    )["frequency"]
    without = found["no_fleet"]
    assert found["ace_rms_mw"] < 0.65 * without["ace_rms_mw"] and found["dip_hz"] < 0.8 * without["dip_hz"]
    assert max(found["second_dip_hz"], found["overshoot_hz"]) < found["dip_hz"] / 4
    assert pd.read_csv(tmp_path / "out/frequency.csv")["frequency_hz"].min() == pytest.approx(
        found["nadir_hz"]
    )
    page = open_page(tmp_path / "out/report.html", 420)
    assert "so that it offers 30 MW" in page.inner_text(".answer")
    assert "does not cap it" in page.inner_text(".answer")
    assert page.locator("h2").all_inner_texts()[:2] == ["Frequency", "Frequency, close up"]
    text = page.inner_text("body")
    assert "one step before the set-point" in text and "Time (s)" not in text


@pytest.mark.slow
@pytest.mark.parametrize("trip_mw", [50, -50])
def test_a_fleet_at_rest_gives_its_droop_and_the_estimator_follows(trip_mw):
    keys = QUICK | {
        "frequency.agc": False,
        "frequency.trip_mw": trip_mw,
        "frequency.trip_at_s": 20,
        "duration_s": 40,
    }
    summary, series = run_scenario("trip", keys)
    assert summary["frequency"]["local_mw_per_hz"] == pytest.approx(150, rel=0.2)
    jump_kw = series["power_kw"][5] - series["power_kw"][4]
    assert abs(jump_kw) > 250 and summary["power_mae_kw"] < 0.1 * abs(jump_kw)


@pytest.mark.slow
def test_lockouts_and_ranges_beat_the_local_response():
    keys = QUICK | {"fleet.substations": 3, "fleet.min_on_s": 120, "fleet.min_off_s": 120, "duration_s": 400}
    keys |= {"frequency.random_mw": 20, "frequency.random_s": 5, "frequency.droop_mw_per_hz": 600}
    with Simulation("trip", keys) as simulation:
        modes = [(simulation.step(), simulation.homes.plant.on.copy())[1] for _ in range(100)]
        assert simulation.results().summary["comfort_violation_c"] < 0.25
    switched = np.diff(modes, axis=0)
    held = np.concatenate([np.diff(np.flatnonzero(load)) for load in switched.T])
    assert len(held) > 20 and held.min() >= 30


@pytest.mark.slow
def test_a_run_with_delays_and_a_local_response_resumes_exactly():
    keys = QUICK | {"fleet.substations": 2, "comms.broadcast_delay_s": 8, "comms.reading_delay_s": 4}
    keys |= {"frequency.random_mw": 5, "frequency.trip_at_s": 30, "duration_s": 80}
    with Simulation("trip", keys) as first, Simulation("trip", keys) as second:
        for _ in range(9):
            first.step()
        second.set_state(first.get_state())
        assert [first.step()["power_kw"] for _ in range(11)] == [second.step()["power_kw"] for _ in range(11)]
        assert first.grid_results()[0] == second.grid_results()[0]


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["predictor", "belief"])
def test_a_delay_is_allowed_for_if_told_and_raises_an_alarm_if_not(estimator):
    keys = QUICK | {"estimator.kind": estimator, "fleet.substations": 5, "duration_s": 1200}
    keys |= {"comms.broadcast_delay_s": 30, "controller.fusion.closed_form": True}
    errors_kw = {True: 0.0, False: 0.0}
    advice = []
    for seed, told in product(range(3), errors_kw):  # since an untold delay makes the error vary widely
        summary, series = run_scenario("lfc", keys | {"seed": seed, "comms.delay_told": told})
        errors_kw[told] += (series["power_kw"].shift(-3) - series["setpoint_kw"])[5:].std()
        raised = summary["health"]["alarms"] + summary["health"]["cleared_alarms"]
        messages = [alarm["message"] for alarm in raised if alarm["cause"] == "delay"]
        assert bool(messages) != told
        advice += messages[:1]
    assert "delay_steps=3" in advice[0]
    assert errors_kw[True] < 0.5 * errors_kw[False]


@pytest.mark.slow
def test_a_comparison_ranks_by_the_grids_figures():
    from aggregator.report.comparison_verdict import conclusion

    keys = QUICK | {"fleet.substations": 3, "duration_s": 120, "frequency.trip_at_s": 8}
    study = compare("trip", {"frequency.droop_mw_per_hz": [0, 150]}, 1, keys, rank_by="dip_hz")
    assert "Dip in frequency (Hz)" in tables_of(study)[0][0]
    assert study.table[1]["dip_hz"]["improvement_pct"]["mean"] > 20
    assert "less dip in frequency" in conclusion(study)
