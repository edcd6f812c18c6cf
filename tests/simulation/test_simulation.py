"""The public, steppable simulation, and the role Grid."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from aggregator import Broadcast, InputError, PluginError, Simulation, check_kind, run_scenario
from aggregator.core import registry
from aggregator.grids import Grid

SHORT = {"duration_s": 600, "warmup_s": 300, "compute.workers": 0, "estimator.kind": "belief"}
TIMES = ("wall_s", "step_ms")


@pytest.mark.parametrize(
    "more", [{}, {"signal.baseline": "own", "comms.report_s": 150, "comms.outage_for_s": 50}]
)
def test_stepping_gives_what_a_whole_run_does(more):
    with Simulation("lfc", SHORT | more) as simulation:
        asked, rows = [], []
        while not simulation.done:
            asked.append([simulation.request.setpoint_kw for _ in range(2)][-1])
            rows.append(simulation.step())
            if len(rows) == 20:
                early = simulation.results()
    summary, series = simulation.results()
    whole = run_scenario("lfc", SHORT | more)
    pd.testing.assert_frame_equal(series, whole.timeseries, check_exact=True)
    assert {key for key in whole.summary if summary[key] != whole.summary[key]} <= set(TIMES)
    pd.testing.assert_frame_equal(pd.DataFrame(rows)[series.columns], series, check_dtype=False)
    assert asked == series["setpoint_kw"].tolist()
    pd.testing.assert_frame_equal(early.timeseries, series[:20])
    assert "first 20 of the run's 60 steps" in " ".join(early.summary["warnings"])


def test_a_callers_broadcast_takes_the_controllers_place():
    with Simulation("lfc", SHORT) as simulation:
        rated_kw = simulation.aggregator.fleet.rated_kw.sum()
        high, low = (simulation.step(sent) for sent in (Broadcast(1.0, True), Broadcast(0.0, False)))
        with pytest.raises(InputError, match="must be a Broadcast"):
            simulation.step(0.5)
        own = simulation.step()
    assert high["power_kw"] > 0.9 * rated_kw > 0.1 * rated_kw > low["power_kw"]
    assert high["estimated_kw"] == pytest.approx(high["power_kw"], rel=0.1)
    assert own["time_s"] == 20 and own["power_kw"] == pytest.approx(own["setpoint_kw"], rel=0.2)


def test_a_step_out_of_turn_says_what_to_do():
    with Simulation("lfc", SHORT | {"duration_s": 10}) as simulation:
        with pytest.raises(InputError, match="Call step"):
            simulation.results()
        simulation.step()
        with pytest.raises(InputError, match="has run its last step"):
            simulation.step()
    with pytest.raises(InputError, match="is closed"):
        simulation.step()


def test_a_grid_hears_each_steps_power_before_it_sends_the_next_signal():
    heard = []

    class Echo(Grid):
        def signal(self, step):
            assert step == len(heard)
            return np.cos(heard[-1].power_kw) if heard else 0.0

        def advance(self, exchange):
            heard.append(exchange)

    summary, series = run_scenario("lfc", SHORT | {"frequency.kind": Echo, "signal.band": 0.2})
    assert summary["grid"] == "Echo"
    assert [each.power_kw for each in heard] == series["power_kw"].tolist()
    assert series["signal"][1:].to_numpy() == pytest.approx(np.cos(series["power_kw"][:-1]))
    asked_kw = [
        each.baseline_kw - each.capacity_kw * signal
        for each, signal in zip(heard, series["signal"], strict=True)
    ]
    assert series["setpoint_kw"].tolist() == pytest.approx(asked_kw)


def test_the_example_grid_makes_up_what_a_poor_controller_misses(monkeypatch):
    monkeypatch.setattr(registry, "_KINDS", dict(registry._KINDS))
    runpy.run_path(Path(__file__).parents[2] / "examples/catch_up.py")
    keys = SHORT | {"duration_s": 1800, "plant.power_factor": 1.15, "controller.feedback": "estimate"}
    keys |= {"estimator.kind": "predictor", "estimator.learn_noise": False, "signal.band": 0.4}
    plain, caught_up = (
        run_scenario("lfc", keys | {"frequency.kind": kind})[1] for kind in ("replay", "catch-up")
    )
    missed = [abs((each["power_kw"] - plain["setpoint_kw"]).sum()) for each in (plain, caught_up)]
    assert missed[1] < 0.3 * missed[0]


@pytest.mark.parametrize(
    ("sent", "message"), [(np.nan, "must be finite"), ([0.1], "one number"), (500.0, "not a power")]
)
@pytest.mark.slow
def test_a_grid_that_sends_no_share_is_named(sent, message):
    with pytest.raises(PluginError, match=f"grid 'Odd'.*{message}"):
        check_kind(type("Odd", (Grid,), {"signal": lambda self, step: sent}))
