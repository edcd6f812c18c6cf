"""What a run does to its homes, against sums that are kept beside it."""

import json

import numpy as np
import pandas as pd
import pytest
from house import fleet_frame
from hypothesis import given, settings
from hypothesis import strategies as st

from aggregator import Broadcast, Fleet, Simulation, run_scenario
from aggregator.devices.comfort import summary_of
from aggregator.report.comfort import _worst_first, mean_home_in_words
from aggregator.simulation.comfort import comfort_warnings

QUICK = {"warmup_s": 600, "compute.workers": 0, "controller.fusion.closed_form": True}
HOMES = QUICK | {"fleet.substations": 2, "duration_s": 1800, "weather.start": "2024-07-16 16:45"}


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    frame = fleet_frame(12, 1, comfort_below_c=[0, 0.2, 0.5] * 4, comfort_above_c=[0, 0.3] * 6)
    frame = frame.assign(capacitance_kwh_per_c=0.5, cop=3.0)
    frame.to_csv(path := tmp_path_factory.mktemp("fleet") / "fleet.csv", index=False)
    return frame, path


fractions = st.sampled_from([0.0, 0.3, 1.0])


@pytest.mark.slow
@settings(max_examples=10)
@given(st.lists(st.tuples(fractions, st.booleans(), fractions), min_size=4, max_size=4))
def test_no_broadcast_takes_a_load_beyond_its_range_or_switches_one_that_opted_out(table, broadcasts):
    frame, path = table
    keys = {"fleet.file": path, "duration_s": 1200, "noise.process_c": 0, "estimator.kind": "predictor"}
    keys |= {"occupants.opt_outs_per_day": 40, "occupants.left_alone": False}
    low_c, high_c = (frame["setpoint_c"] + side * frame["deadband_c"] for side in (-0.5, 0.5))
    with Simulation("lfc", QUICK | keys) as simulation:
        plant = simulation.homes.plant
        for threshold, increase, share in np.repeat(broadcasts, 30, axis=0):
            before_c, was_on, out = plant.temperature_c.copy(), plant.on.copy(), simulation.homes.opted_out
            simulation.step(Broadcast(threshold, bool(increase), comfort_share=share))
            assert plant.on[before_c < low_c - share * frame["comfort_below_c"] - 1e-9].all()
            assert not plant.on[before_c > high_c + share * frame["comfort_above_c"] + 1e-9].any()
            by_thermostat = (before_c <= low_c) | (was_on & (before_c < high_c))
            assert (plant.on == by_thermostat)[out].all()
        assert out.any()


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["priority", "zones"])
@pytest.mark.parametrize("estimator", ["predictor", "markov", "belief", "mhse"])
def test_comfort_lets_every_estimator_and_controller_shed_for_longer(tmp_path, estimator, controller):
    (tmp_path / "signal.csv").write_text("time_s,signal\n" + "".join(f"{30 * k},1\n" for k in range(150)))
    keys = QUICK | {
        "estimator.kind": estimator,
        "controller.kind": controller,
        "duration_s": 3600,
        "step_s": 60,
    }
    keys |= {"signal.file": tmp_path / "signal.csv", "signal.band": 0.7, "occupants.left_alone": False}
    keys |= {"estimator.parameters": "true", "fleet.preset": "houses", "fleet.substations": 2}
    found = run_scenario("air-conditioners", keys | {"fleet.comfort_c": 1.5}).summary
    assert found["rmse_kw"] < 0.15 * found["baseline_kw"] and found["comfort_violation_c"] < 0.1
    if (estimator, controller) == ("predictor", "priority"):
        plain = run_scenario("air-conditioners", keys)
        assert plain.summary["rmse_kw"] > 2 * found["rmse_kw"]
        unused = run_scenario(
            "air-conditioners", keys | {"fleet.comfort_c": 1.5, "controller.comfort_share": 0}
        )
        assert unused.timeseries.equals(plain.timeseries)


@pytest.mark.slow
def test_each_homes_minutes_and_starts_are_those_of_its_temperatures():
    keys = HOMES | {"occupants.setpoint_changes_per_day": 20, "estimator.kind": "predictor"}
    allowance_c = np.resize([0, 0.5, 1, 1, 2], 40)
    found, tables = [], []
    for broadcast in (None, Broadcast(0.0, True)):
        with Simulation("homes", keys) as simulation:
            simulation.warm_up()
            homes, outside_c, modes = simulation.homes, [], [simulation.homes.plant.on.copy()]
            above = []
            while not simulation.done:
                simulation.step(broadcast)
                outside_c.append(np.abs(homes.plant.temperature_c - homes.setpoint_c) - 0.55 - allowance_c)
                above.append(homes.plant.temperature_c > homes.setpoint_c)
                modes.append(homes.plant.on.copy())
            outside_c, starts = np.maximum(outside_c, 0), np.diff(np.array(modes, int), axis=0) == 1
            found.append([(outside_c > 0).sum(axis=0) / 6, outside_c.sum(axis=0) / 360, starts.sum(axis=0)])
            found[-1].append(((outside_c > 0) & above).sum(axis=0) / 6)
            tables.append(simulation.loads())
    loads = tables[0]
    for expected, suffix in zip(found, ("", "_left_alone"), strict=True):
        names = [
            name + suffix
            for name in ("minutes_outside", "degree_hours_outside", "starts", "minutes_too_warm")
        ]
        assert pytest.approx(np.array(expected)) == loads[names].to_numpy().T
    assert loads["minutes_outside"].max() > 5 and loads["overrides"].sum() > 5
    assert 0 < loads["minutes_too_warm"].sum() < loads["minutes_outside"].sum()
    assert "minutes_too_cold" not in loads


@pytest.mark.parametrize(("minutes", "alone", "warned"), [(1, 0, 0), (44, 40, 0), (12, 4, 1)])
def test_only_a_clear_loss_of_comfort_is_warned_of(minutes, alone, warned):
    means = {"minutes_too_cold": minutes, "minutes_too_cold_left_alone": alone, "cold_draws": 3}
    assert len(comfort_warnings(means, Fleet.from_frame(fleet_frame(4, 1)))) == warned


@pytest.mark.parametrize(("min_on_s", "blamed"), [(0, False), (300, True)])
def test_homes_that_lost_comfort_are_counted_though_the_mean_home_lost_none(min_on_s, blamed):
    loads = pd.DataFrame({"minutes_outside": [30, 5, 70, 0], "minutes_outside_left_alone": [0, 0, 60, 45]})
    means = summary_of(loads)
    assert means["minutes_outside"] == means["minutes_outside_left_alone"]
    assert mean_home_in_words(means).endswith("Control kept 1 home outside clearly longer.")
    (warning,) = comfort_warnings(means, Fleet.from_frame(fleet_frame(4, 1).assign(min_on_s=min_on_s)))
    assert "1 of 4 homes" in warning and ("min_on_s" in warning) == blamed
    assert "no home outside" in mean_home_in_words(summary_of(loads[1:]))


@pytest.mark.parametrize(("min_on_s", "warned"), [(0, False), (900, True)])
def test_a_run_with_no_market_warns_of_the_homes_that_it_made_worse_off(tmp_path, min_on_s, warned):
    frame = fleet_frame(20, 1, comfort_below_c=1.0, comfort_above_c=1.0)
    frame.assign(capacitance_kwh_per_c=1.0, min_on_s=min_on_s).to_csv(tmp_path / "fleet.csv", index=False)
    keys = QUICK | {"fleet.file": tmp_path / "fleet.csv", "estimator.kind": "belief", "signal.band": 1}
    summary, _ = run_scenario("lfc", keys)
    assert (summary["comfort"]["homes_worse_off"] > 1) == warned
    assert any("of 20 homes outside their range" in each for each in summary["warnings"]) == warned


def test_tanks_are_ranked_by_cold_draws_and_then_by_how_far_they_fell():
    loads = pd.DataFrame(
        {
            "load": list("abcd"),
            "degree_hours_outside": [0.01, 0, 0, 0],
            "cold_draws": [0, 0, 1, 0],
            "furthest_below_c": [0, 2, 20, 25],
        }
    )
    in_order, words = _worst_first(loads)
    assert "".join(in_order["load"]) == "cdba" and "only time above the range" in words


def test_the_page_of_a_thousand_homes_leads_with_the_worst(cli, tmp_path, open_page):
    keys = HOMES | {"fleet.substations": 50, "estimator.kind": "predictor", "duration_s": 1200, "step_s": 30}
    sets = [f"--set={key}={str(value).lower()}" for key, value in keys.items()]
    summary = json.loads(cli("run", "homes", *sets, "--out", "out", "--json").stdout)
    loads = pd.read_csv(tmp_path / "out/loads.csv")
    assert len(loads) == 1000 and summary["comfort"]["starts"] == pytest.approx(loads["starts"].mean())
    page = open_page(tmp_path / "out/report.html", 390)
    worst = loads["load"][(loads["degree_hours_outside"] - loads["degree_hours_outside_left_alone"]).idxmax()]
    assert page.locator("table:has-text('Degree-hours') td").first.inner_text() == str(worst)
    assert "The worst homes" in page.inner_text("body")
    assert page.evaluate("document.documentElement.scrollHeight") < 12_000
