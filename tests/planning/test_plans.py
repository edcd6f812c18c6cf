"""The planner, against calculations by hand, other solvers, and the closed loop."""

import json

import numpy as np
import pandas as pd
import pytest

from aggregator import InputError, Simulation, bid, compare, compare_solvers, run_scenario
from aggregator.planning import plan as planning
from aggregator.solving.outcome import Outcome

QUICK = {"estimator.kind": "belief", "estimator.parameters": "true", "warmup_s": 900, "step_s": 30}
ROLLING = QUICK | {"fleet.substations": 4, "plan.rolling": True, "duration_s": 7200, "market.minimum_kw": 0}
ROLLING |= {"market.start": "2026-01-15 06:00"}
SHORT_EVENT = QUICK | {"fleet.substations": 3, "step_s": 60, "weather.start": "2024-07-16 15:00"}
SHORT_EVENT |= {"duration_s": 25200, "market.event_duration_s": 3600}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def priced(start="2024-01-15 00:00", **columns):
    count = len(next(iter(columns.values())))
    pd.DataFrame({"time": pd.date_range(start, periods=count, freq="h"), **columns}).to_csv(
        "p.csv", index=False
    )
    return "p.csv"


def alike(count=100):
    """Heaters that hold 20 °C at 5 °C with 3 kW of their 6, in a dead-band that stores 4 kWh."""
    row = {
        "kind": "heating",
        "rated_kw": 6,
        "cop": 2.5,
        "resistance_c_per_kw": 2,
        "capacitance_kwh_per_c": 10,
    }
    row |= {"setpoint_c": 20, "deadband_c": 1, "substation": 1}
    pd.DataFrame({"load": range(count), **row}).to_csv("fleet.csv", index=False)
    return QUICK | {"fleet.file": "fleet.csv", "weather.ambient_c": 5, "duration_s": 7200}


def test_a_tiny_plan_is_the_one_worked_out_by_hand():
    """Fill the homes in the cheap hour, and let them back to the middle in the dear one."""
    keys = alike() | {"market.product": "energy", "market.block_h": 1}
    with Simulation("lfc", keys | {"market.energy_prices": priced(lmp=[20, 100])}) as simulation:
        simulation.warm_up()
        start_kwh = 4 * (simulation.homes.plant.temperature_c - 20).sum()
    found = bid("lfc", keys | {"market.energy_prices": "p.csv"})
    kept, gained_h = np.exp(-1 / 20), 20 * (1 - np.exp(-1 / 20))
    by_hand_kw = [300 + (200 - kept * start_kwh) / gained_h, 300 - kept * 200 / gained_h]
    assert [block["baseline_kw"] for block in found["blocks"]] == pytest.approx(by_hand_kw, abs=0.5)
    saved = -(np.subtract(by_hand_kw, 300) @ [20, 100]) / 1e3
    assert found["net_earnings"] == pytest.approx(saved, rel=0.005)
    assert [block["offset_c"] for block in found["blocks"]] == pytest.approx([0.5, 0], abs=1e-3)


def test_bids_go_where_the_prices_are():
    def capacities_kw(prices):
        keys = QUICK | {"fleet.substations": 10, "duration_s": 4 * 3600}
        found = bid("lfc", keys | {"market.prices": priced(reg_ccp=prices, reg_pcp=[0] * 4)})
        return np.array([block["capacity_kw"] for block in found["blocks"]])

    first, middle = capacities_kw([500, 1, 1, 1]), capacities_kw([1, 500, 500, 1])
    assert first[0] > 1.5 * middle[0] and middle[1:3].sum() > 1.5 * first[1:3].sum()


def test_a_bid_is_nothing_or_at_least_the_markets_least():
    keys = QUICK | {"fleet.substations": 10, "duration_s": 6 * 3600}
    free, bound = (
        np.array([block["capacity_kw"] for block in bid("lfc", keys | {"market.minimum_kw": kw})["blocks"]])
        for kw in (0, 330)
    )
    assert ((free > 0) & (free < 330)).any() and bound.any() and (bound[bound > 0] > 329.99).all()


@pytest.mark.parametrize(
    ("keys", "wish", "amount"),
    [
        ({"limits.kw.1": 100, "controller.kind": "zones", "duration_s": 6 * 3600}, "limit", 200),
        ({"bid.max_switches_per_h": 0.25}, "switching", 0.5),
    ],
)
def test_a_wish_that_cannot_be_met_is_named_with_its_time_and_its_size(keys, wish, amount):
    found = bid("lfc", alike() | keys)
    worst = max(
        (each for each in found["plan"]["unmet"] if each["wish"] == wish), key=lambda each: each["amount"]
    )
    assert worst["amount"] == pytest.approx(amount, rel=0.15)
    assert f"is worst from {worst['start']}" in " ".join(found["warnings"])


def test_a_plan_follows_the_schedules_and_cannot_bid_homes_that_are_recovering():
    pd.DataFrame({"schedule": "a", "time": ["12:00", "02:00"], "setpoint_c": [20, 22]}).to_csv(
        "s.csv", index=False
    )
    keys = alike() | {"fleet.schedules": "s.csv", "market.start": "2024-01-15 00:00", "duration_s": 4 * 3600}
    pd.read_csv("fleet.csv").assign(schedule="a").to_csv("fleet.csv", index=False)
    blocks = pd.DataFrame(bid("lfc", keys | {"warmup_s": 1})["blocks"])
    assert blocks["left_alone_kw"].tolist() == pytest.approx([300, 300, 600, 600], rel=0.05)
    assert blocks["capacity_kw"][:2].any() and not blocks["capacity_kw"][2:].any()


@pytest.mark.slow
def test_a_rolling_plan_keeps_its_promises_and_resumes():
    with Simulation("lfc", ROLLING | {"duration_s": 10800}) as simulation:
        seen = []
        while not simulation.done:
            row = simulation.step()
            if not row["time_s"] % 1800:
                seen.append((simulation.bids.capacity_kw, simulation.bids.baseline_kw))
            if row["time_s"] == 3000:
                state = simulation.get_state()
        summary = simulation.results().summary
    (capacity_kw, baseline_kw) = seen[-1]
    for block, (then_kw, then_baseline_kw) in enumerate(seen):
        # With 35 minutes' notice, the next two blocks can no longer change.
        assert then_kw[: block + 3].tolist() == capacity_kw[: block + 3].tolist()
        assert then_baseline_kw[: block + 1].tolist() == baseline_kw[: block + 1].tolist()
    assert not np.allclose(seen[0][1], baseline_kw, rtol=0.02)
    assert (len(summary["blocks"]), len(summary["hours"]), summary["plan"]["solves"]["optimal"]) == (6, 3, 6)
    assert min(block["score"] for block in summary["blocks"]) >= 0.75
    with Simulation("lfc", ROLLING | {"duration_s": 10800}) as resumed:
        resumed.set_state(state)
        assert resumed.bids.capacity_kw.tolist() == seen[1][0].tolist()


@pytest.mark.slow
def test_a_plan_knows_nothing_of_the_signal_to_come():
    plans = []
    for name, level in (("up.csv", 0.9), ("down.csv", -0.9)):
        pd.DataFrame({"time": 30 * np.arange(240), "signal": level}).to_csv(name, index=False)
        with Simulation("lfc", ROLLING | {"signal.file": name}) as simulation:
            simulation.step()
            plans.append(simulation.bids.columns)
    np.testing.assert_equal(*plans)


@pytest.mark.slow
def test_after_a_failed_solve_the_last_plan_stands_and_the_run_says_so(monkeypatch):
    solve = planning.solve_plan
    calls = iter([solve])
    monkeypatch.setattr(
        planning, "solve_plan", lambda *given: next(calls, lambda *_: Outcome("failed"))(*given)
    )
    summary = run_scenario("lfc", ROLLING | {"duration_s": 3600}).summary
    assert summary["blocks"][1]["capacity_kw"] > 0
    assert "1 of 2 plans fell back" in " ".join(summary["warnings"])


@pytest.mark.slow
def test_wrong_forecasts_are_shown_beside_right_ones():
    prices = priced(lmp=[100, 20] * 12 + [20, 100] * 12)
    keys = alike() | {
        "market.product": "energy",
        "market.energy_prices": prices,
        "market.start": "2024-01-16 00:00",
    }
    summary = run_scenario("lfc", keys | {"plan.prices": "yesterday", "plan.weather_error_c": 2}).summary
    right = run_scenario("lfc", keys).summary
    assert summary["net_earnings"] < 0 < summary["perfect_forecasts"]["net_earnings"] == right["net_earnings"]
    with pytest.raises(InputError, match="needs the day before"):
        run_scenario("lfc", keys | {"plan.prices": "yesterday", "market.start": "2024-01-15 00:00"})


@pytest.mark.slow
def test_an_event_cools_ahead_sheds_evenly_and_makes_no_new_peak(cli, tmp_path, open_page):
    done = cli(
        "run", "event", *(f"--set={key}={value}" for key, value in SHORT_EVENT.items()), "--out=out", "--json"
    )
    summary, series = json.loads(done.stdout), pd.read_csv("out/timeseries.csv")
    blocks = pd.DataFrame(summary["blocks"]).set_index(
        pd.date_range("15:00", periods=28, freq="15min").strftime("%H:%M")
    )
    event = blocks["17:00":"17:45"]
    assert (blocks["capacity_kw"] > 0).tolist() == blocks.index.isin(event.index).tolist()
    assert (event["capacity_kw"] / event["baseline_kw"]).std() < 0.01
    assert (event["power_kw"] < 0.3 * event["baseline_kw"]).all() and summary["comfort"][
        "minutes_outside"
    ] == 0
    assert summary["peak_ratio"] <= 1.05
    shed_mwh = (event["capacity_kw"] * event["score"]).sum() / 4e3
    assert summary["earnings"] == pytest.approx(500 * shed_mwh)
    assert series["signal"].sum() == 60
    page = open_page(tmp_path / "out/report.html", 420)
    assert page.inner_text(".answer").startswith(
        f"Each home earned {summary['net_earnings_per_load']:.2f} USD"
    )
    assert page.locator("h2").all_inner_texts()[:2] == ["The plan", "Temperatures"]
    assert all(words in page.inner_text(".answer") for words in ("15-minute mean", "too warm for 0 minutes"))
    assert "adds -" not in page.inner_text("body")
    shapes = page.evaluate("document.querySelector('.figure').layout.shapes")
    assert [(each["x0"], each["x1"]) for each in shapes] == [(2, 3)]
    saved = page.locator("table:has-text('Saved on energy') td:last-child").all_inner_texts()
    assert [*map(float, saved)] == pytest.approx(-event["energy_cost"].to_numpy(), rel=0.01)


def test_homes_that_would_not_warm_again_are_not_cooled_to_their_edge_ahead_of_an_event():
    """At 20 °C outdoors, a home at 18.5 °C warms by 1.5 °C in 20 h, which calls for a margin of 0.4 °C."""
    keys = alike() | {"fleet.comfort_c": 1, "market.product": "event", "market.event_start": "14:00"}
    pd.read_csv("fleet.csv").assign(kind="cooling").to_csv("fleet.csv", index=False)
    times = [f"2024-07-16 {time}" for time in ("11:00", "13:55", "14:00", "18:00")]
    pd.DataFrame({"time": times, "ambient_c": [20, 20, 35, 35]}).to_csv("w.csv", index=False)
    keys |= {"weather.ambient_c": None, "weather.file": "w.csv", "weather.start": "2024-07-16 12:00"}
    ahead = bid("lfc", keys | {"duration_s": 5 * 3600})["blocks"][:7]
    assert max(block["comfort_share"] for block in ahead) == pytest.approx(0.6, abs=0.02)


def test_an_event_is_on_the_homes_clock_if_nothing_else_has_one():
    found = bid("event", SHORT_EVENT | {"fleet.timezone": "America/Chicago"})
    first = next(block["start"] for block in found["blocks"] if block["capacity_kw"])
    assert first == "2024-07-16T17:00:00-05:00"


def test_an_event_that_is_too_large_says_by_how_much():
    found = bid("event", SHORT_EVENT | {"market.event_kw": 1000})
    short_kw = [each["amount"] for each in found["plan"]["unmet"] if each["wish"] == "bid"]
    assert (
        len(short_kw) == 4
        and 1000 - found["blocks"][8]["left_alone_kw"] < min(short_kw) < max(short_kw) < 1000
    )


@pytest.mark.slow
def test_one_comparison_says_which_product_pays_more():
    from aggregator.report.comparison_verdict import conclusion

    keys = SHORT_EVENT | {"weather.start": "2024-07-16 16:30", "duration_s": 7200, "compute.workers": 0}
    study = compare("event", {"market.product": ["energy", "event"]}, 1, keys)
    shifting, event = (entry["net_earnings"]["mean"] for entry in study.table)
    assert event > 5 * abs(shifting) and f'are {event:.2f} USD for "event"' in conclusion(study)


@pytest.mark.slow
def test_four_solvers_agree_on_a_plan():
    keys = ROLLING | {
        "fleet.comfort_c": 1,
        "market.minimum_kw": 100,
        "market.prices": "sample:synthetic-prices.csv",
    }
    trial = compare_solvers(
        "lfc", overrides=keys | {"market.energy_prices": keys["market.prices"]}, problem="plan", count=2
    )
    assert [(each["optimal"], each["agree"]) for each in trial.table] == [(2, 1)] * 4


@pytest.mark.slow
def test_a_one_sided_bid_is_followed_and_paid_on_its_own_side():
    rows = [
        {"time": f"2024-01-15 0{hour}:00", "direction": way, "price": price}
        for hour in range(4)
        for way, price in (("up", 30), ("down", 10))
    ]
    pd.DataFrame(rows).to_csv("p.csv", index=False)
    keys = QUICK | {
        "fleet.substations": 10,
        "market.product": "afrr",
        "market.prices": "p.csv",
        "bid.min_score": 0.6,
    }
    offered = pd.DataFrame(bid("lfc", keys | {"market.direction": "shed"})["blocks"])
    assert offered["shed_kw"][0] > 0 == offered["add_kw"][0]
    offered.to_csv("b.csv", index=False)
    summary, series = run_scenario("lfc", keys | {"market.bids": "b.csv"})
    (block,) = summary["blocks"]
    assert series["setpoint_kw"].max() == pytest.approx(block["baseline_kw"])
    assert block["earnings"] == pytest.approx(30 * block["score"] * block["shed_kw"] / 1e3)
    with pytest.raises(InputError, match="no one-sided bids"):
        bid("lfc", {"market.direction": "shed"})


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"market.product": "energy"}, "Set market.energy_prices"),
        ({"market.product": "event"}, "No event falls within"),
        ({"market.product": "event", "market.event_start": "12:10"}, "on a quarter-hour"),
        ({"market.block_h": 0.7}, "must be one of"),
        ({"plan.solver": "higs"}, "highs"),
    ],
)
def test_what_cannot_be_planned_is_refused_with_a_cure(keys, words):
    with pytest.raises(InputError, match=words):
        bid("lfc", keys)
