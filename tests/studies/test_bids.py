"""Bids, and what following them earns."""

import numpy as np
import pandas as pd
import pytest
from house import fleet_frame
from rooms import baseline_by_load, theta_of

from aggregator import InputError, bid, run_scenario
from aggregator.markets import Pjm
from aggregator.markets.interface import Setup
from aggregator.markets.pjm import performance_score
from aggregator.simulation.case import load_case
from aggregator.simulation.simulation import Simulation
from aggregator.studies.left_alone import left_alone

QUICK = {"estimator.kind": "belief", "warmup_s": 900, "estimator.parameters": "true", "fleet.substations": 4}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_earnings_and_the_energys_cost_are_those_worked_out_by_hand():
    starts = ["2022-07-19 12:00", "2022-07-19 13:00", "2022-07-19 14:00"]
    pd.DataFrame({"time": starts, "reg_ccp": [20, 30, 40], "reg_pcp": [1, 2, 3], "lmp": [50, 60, 70]}).to_csv(
        "p.csv"
    )
    pd.DataFrame({"start": starts, "baseline_kw": [250, 260, 240], "capacity_kw": [120, 0, 80]}).to_csv(
        "b.csv"
    )
    keys = QUICK | {
        "duration_s": 9000,
        "market": {"prices": "p.csv", "energy_prices": "p.csv", "mileage_ratio": 3},
    }
    summary, series = run_scenario("lfc", keys | {"market.bids": "b.csv"})
    first, idle, last = (series[360 * hour : 360 * hour + 360] for hour in range(3))
    np.testing.assert_allclose(last["setpoint_kw"], 240 - 80 * last["signal"])
    assert not idle["soc_threshold"].any()
    scores = [
        performance_score(rows["signal"].to_numpy(), (base_kw - rows["power_kw"].to_numpy()) / kw, 10)[
            "composite"
        ]
        for rows, base_kw, kw in ((first, 250, 120), (last, 240, 80))
    ]
    earned = [0.120 * scores[0] * (20 + 3 * 1), 0, 0.080 * scores[1] * (40 + 3 * 3) / 2]
    assert [hour["earnings"] for hour in summary["hours"]] == pytest.approx(earned)
    assert [hour["score"] for hour in summary["hours"]] == pytest.approx([scores[0], None, scores[1]])
    assert (summary["earnings"], summary["earnings_per_load"]) == pytest.approx(
        (sum(earned), sum(earned) / 80)
    )
    assert summary["hours"][2]["start"] == series["time"][720] == "2022-07-19T14:00:00-04:00"
    assert "1 of 2 hours' bids are under the market's minimum" in " ".join(summary["warnings"])

    pd.read_csv("b.csv").assign(capacity_kw=0).to_csv("b.csv", index=False)
    alone, unmoved = run_scenario("lfc", keys | {"market.bids": "b.csv"})
    shifted_mwh = (series["power_kw"] - unmoved["power_kw"]) / 360e3
    assert summary["energy_cost"] == pytest.approx(shifted_mwh @ np.repeat([50, 60, 70], 360)[:900])
    extra = sum(hour["extra_switches_per_load"] for hour in summary["hours"])
    assert extra == pytest.approx(summary["switches_per_load"] - alone["switches_per_load"])


def test_pjm_pays_nothing_under_a_quarter():
    pays = Pjm(Setup(10, 1), Pjm.Settings()).payment
    assert [pays(score, {"capability": 6, "performance": 2}) for score in (0.249, 0.25)] == [0, 2]


@pytest.mark.slow
@pytest.mark.parametrize("ambient_c", [-10.0, 5.0, 15.0])
def test_a_fleet_left_alone_has_the_steady_baseline_and_headroom(ambient_c):
    case = load_case("lfc", {"weather.ambient_c": ambient_c})
    alone, baseline_kw = left_alone(case), baseline_by_load(case.fleet, ambient_c).sum()
    assert alone.baseline_kw[0] == pytest.approx(baseline_kw, rel=0.03)
    assert 0.75 < alone.headroom_kw[0] / min(baseline_kw, case.fleet.rated_kw.sum() - baseline_kw) < 1.01


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"bid.max_switches_per_h": 4},
        {"fleet.min_on_s": 300, "fleet.min_off_s": 300},
        {"limits.times_baseline": 1.3, "controller.kind": "zones", "compute.workers": 0, "duration_s": 1800},
    ],
    ids=["usual", "switching", "lockout", "limits"],
)
@pytest.mark.slow
def test_bids_keep_their_budgets_on_another_day(keys):
    keys = QUICK | {"duration_s": 7200} | keys
    offered = pd.DataFrame(bid("lfc", keys | {"market.minimum_kw": 0})["hours"])
    offered.to_csv("bids.csv", index=False)
    summary = run_scenario("lfc", keys | {"market.bids": "bids.csv"}).summary
    hours, share = pd.DataFrame(summary["hours"]), offered["capacity_kw"] / offered["baseline_kw"]
    most_kw = keys.get("limits.times_baseline", 2.1) * offered["left_alone_kw"]
    assert share.min() > 0.1 and (offered["baseline_kw"] + offered["capacity_kw"] <= most_kw).all()
    assert hours["score"].min() >= 0.75
    assert hours["saturated_share"].mean() <= 0.08
    assert hours["switches_per_load"].mean() <= 1.05 * keys.get("bid.max_switches_per_h", 10)
    assert summary["overload_kwh"] < 0.005 * summary["baseline_kw"]


@pytest.mark.slow
def test_a_reserve_is_bid_in_blocks_that_the_store_can_last_for():
    keys = QUICK | {
        "market.product": "afrr",
        "market.start": "2024-01-15 03:00",
        "duration_s": 10800,
        "bid.min_score": 0.5,
    }
    found = bid("lfc", keys)
    _, second, third = (hour["capacity_kw"] for hour in found["hours"])
    fleet = load_case("lfc", keys).fleet
    assert 0 < second == third <= (fleet.capacitance_kwh_per_c * fleet.deadband_c / 2 / fleet.cop).sum()
    assert found["hours"][0] | {"start": "2024-01-15T03:00:00+01:00", "earnings": None} == found["hours"][0]
    assert all(words in " ".join(found["warnings"]) for words in ("minimum size of 1,000 kW", "cut short"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"limits.times_baseline": 1.1}, "limits on transformers leave no room. The controller zones"),
        ({"weather.ambient_c": -60}, "weather leaves almost no load"),
        ({"bid.max_switches_per_h": 0.1}, "thermostats alone"),
    ],
)
def test_an_hour_with_no_bid_has_a_cause(keys, cause):
    found = bid("lfc", QUICK | keys | {"warmup_s": 3600})
    assert (found["hours"][0]["capacity_kw"], found["hours"][0]["score"]) == (0, None)
    assert cause in " ".join(found["warnings"])


def test_the_controller_starts_from_the_file_and_the_plant_departs_from_it():
    errors = {
        "resistance_error": 0.3,
        "capacitance_error": 0.1,
        "baseline_error": 0.02,
        "logged_ambient_c": 8,
    }
    fleet_frame(2000, 100, **errors).to_csv("fleet.csv", index=False)
    case = load_case("lfc", QUICK | {"fleet.file": "fleet.csv", "estimator.parameters": "file"})
    with Simulation.of(case) as simulation:
        told = simulation.aggregator.loads()[["theta1", "theta2", "theta3"]]
    np.testing.assert_allclose(told, theta_of(case.inputs.fleet, 10), rtol=1e-12)
    spreads = [
        np.log(read(case.fleet) / read(case.inputs.fleet)).std()
        for read in (
            lambda f: f.resistance_c_per_kw,
            lambda f: f.capacitance_kwh_per_c,
            lambda f: baseline_by_load(f, 8),
        )
    ]
    assert spreads == pytest.approx([0.3, 0.1, 0.02], rel=0.1)
    with pytest.raises(InputError, match=r"needs fleet\.file"):
        load_case("lfc", {"estimator.parameters": "file"})


def test_energy_prices_of_another_day_are_refused_under_their_own_key():
    pd.DataFrame({"time": ["2025-02-10 06:00"], "capability price": 9, "performance price": 1}).to_csv(
        "p.csv"
    )
    keys = {"market.prices": "p.csv", "market.start": "2025-02-10 06:00", "duration_s": 3600}
    with pytest.raises(InputError, match=r"clear market\.energy_prices"):
        load_case("tomorrow", keys)
    assert (
        load_case("tomorrow", keys | {"market.energy_prices": None}).inputs.market.tariff.prices["capability"]
        == 9
    )
