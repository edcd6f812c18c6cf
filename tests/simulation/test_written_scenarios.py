"""A generated scenario holds the keys that were set or that act, and no others."""

import tomllib

import pandas as pd
import pytest
from house import fleet_frame

from aggregator import run_scenario
from aggregator.io.formats.settings_file import flatten, load_settings, read_toml, shipped, to_toml
from aggregator.simulation.demand_scenario import DemandScenario
from aggregator.simulation.scenario import Scenario, load_scenario

# A part that is switched off is left out with its switch. So is the score of a product that nobody chose.
SWITCHES = (
    "faults.",
    "trace.",
    "plan.rolling",
    "occupants.setpoint_changes_per_day",
    "occupants.opt_outs_per_day",
    "market.precision_only",
    "noise.",
    *(
        f"comms.{start}"
        for start in ("run_time", "report_", "reading_", "broadcast_", "silent_s", "outage_for")
    ),
    *(f"fleet.{start}" for start in ("comfort_c", "min_on_s", "min_off_s", "air_share")),
    "weather.warming_c_per_h",
)
REFUSED = ("estimator.prior_error", "forecast.foresight")  # where they cannot act


def written(name, overrides=None, **options):
    return flatten(tomllib.loads(to_toml(load_scenario(name, overrides), **options)))


def tables_of(keys):
    return {key.rpartition(".")[0] for key in keys}


def another(value):
    if isinstance(value, bool):
        return not value
    if isinstance(value, int | float):
        return value + 1 if isinstance(value, int) else 0.5 * value or 0.5
    return {"fused": "meter", "tuned": "paper", "lively": "slow", "highs": "scip"}.get(str(value), value)


@pytest.mark.parametrize("name", shipped())
def test_a_written_scenario_loads_as_it_was_and_keeps_every_key_that_was_set(name, tmp_path):
    schema = DemandScenario if name == "demand" else Scenario
    settings = load_settings(schema, name)
    (path := tmp_path / "scenario.toml").write_text(text := to_toml(settings), encoding="utf-8")
    again = load_settings(schema, path)
    assert again.model_dump() == settings.model_dump()
    assert to_toml(again) == text
    assert flatten(read_toml(shipped()[name])).keys() <= flatten(read_toml(path)).keys()


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(shipped()) - {"demand"}))
def test_no_default_that_was_left_out_changes_the_run(name, tmp_path):
    short = {"duration_s": 80, "step_s": 10, "warmup_s": 30, "fleet.substations": 1, "compute.workers": 0}
    if load_scenario(name).plans:
        short |= {"duration_s": 900, "step_s": 60, "market.event_start": "09:00", "plan.horizon_h": 4}
    scenario = load_scenario(name, short)
    (path := tmp_path / "scenario.toml").write_text(to_toml(scenario), encoding="utf-8")
    kept = flatten(read_toml(path))
    changed = {
        key: another(value)
        for key, value in flatten(scenario.model_dump(mode="json")).items()
        if key not in kept and not key.startswith((*SWITCHES, *REFUSED)) and another(value) != value
    }
    assert len(changed) > 20

    (summary, series), (summary_again, series_again) = run_scenario(name, short), run_scenario(path, changed)
    pd.testing.assert_frame_equal(series_again, series, check_exact=True)
    for key in summary.keys() - {"wall_s", "step_ms", "warnings"}:
        assert repr(summary_again[key]) == repr(summary[key]), key


def test_a_researcher_gets_no_market_and_an_engineer_no_weights_or_experts():
    researcher, engineer = written("lfc"), written("event")
    assert not tables_of(researcher) & {"market", "bid", "plan", "frequency", "faults", "forecast", "grid"}
    assert {"estimator.weights", "controller.fusion.experts", "controller.min_band"} <= researcher.keys()
    assert not {"estimator.bins", "controller.wear", "controller.comfort_share"} & researcher.keys()
    assert not [key for key in engineer if key.startswith(("controller.f", "estimator.w", "estimator.s"))]
    assert {"bid.confidence", "plan.horizon_h", "market.event_price"} <= engineer.keys()
    assert "market.mileage_ratio" not in engineer
    assert "frequency.inertia_s" in written("trip")


def test_a_key_that_was_set_stays_even_at_its_default_and_where_it_has_no_effect():
    given = {"estimator.bins": 20, "bid.confidence": 0.8, "frequency.trip_mw": 5, "controller.fusion.rate": 1}
    found = written("field", given)
    assert given.items() <= found.items()
    assert not {"estimator.pools", "bid.signal_bias", "controller.fusion.share"} & found.keys()


def test_keys_that_a_file_overrules_go_and_so_do_faults_that_are_off(tmp_path):
    fleet_frame(4).to_csv(tmp_path / "fleet.csv", index=False)
    given = {"fleet.file": tmp_path / "fleet.csv", "fleet.mix.fridges": 1, "weather.ambient_c": 3}
    given |= {"comms.reading_loss": 0.1, "weather.file": "sample:synthetic-forecast.csv"}
    given |= {"weather.start": "2026-01-15 06:00", "duration_s": 40, "warmup_s": 20}
    found = written("lfc", given)
    assert {key for key in found if key.startswith(("fleet.", "weather.", "comms.", "compute."))} == {
        *("fleet.file", "fleet.mass_kw_per_c", "weather.file", "weather.start"),
        *("comms.report_s", "comms.reading_loss"),
    }
    assert found["weather.file"] == "sample:synthetic-forecast.csv" and "noise.bias" not in found
    (path := tmp_path / "scenario.toml").write_text(to_toml(load_scenario("lfc", given)), encoding="utf-8")
    quick = {"estimator.kind": "predictor", "controller.feedback": "estimate"}
    first, again = run_scenario("lfc", given | quick), run_scenario(path, quick)
    pd.testing.assert_frame_equal(again.timeseries, first.timeseries, check_exact=True)


def test_a_study_keeps_what_acts_in_any_of_its_runs():
    text = to_toml(load_scenario("field"), load_scenario("field", {"estimator.kind": "mhse"}))
    found = flatten(tomllib.loads(text))
    assert (found["estimator.kind"], found["estimator.weights"]) == ("belief", "tuned")
    assert "estimator.bins" not in found
    for_bids = written("lfc", needed=["market", "bid"])
    assert {"market.mileage_ratio", "bid.confidence"} <= for_bids.keys()
    assert not {"market.event_price", "bid.stand_in", "plan.horizon_h"} & for_bids.keys()
