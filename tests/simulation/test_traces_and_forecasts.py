"""What a run shows its researcher, and what it shows its controller."""

import datetime as dt
from pathlib import Path
from xml.etree import ElementTree
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from house import Houses, fleet_frame

from aggregator import Aggregator, Fleet, InputError, Simulation, run_scenario
from aggregator.controllers import Priority
from aggregator.core import registry

SHORT = {"duration_s": 300, "warmup_s": 0, "estimator.kind": "predictor", "fleet.loads_per_substation": 4}


class Watching(Priority):
    seen = []

    def decide(self, situation):
        self.seen.append(situation)
        return super().decide(situation)


@pytest.fixture
def seen(monkeypatch):
    monkeypatch.setattr(Watching, "seen", [])
    return Watching.seen


def test_traces_add_up_to_the_fleets_power_and_follow_the_thermostats():
    names = [str(k) for k in range(1, 9)]
    keys = SHORT | {"estimator.kind": "exact", "trace.loads": names, "trace.substations": True}
    with Simulation("lfc", keys) as simulation:
        fleet = simulation.aggregator.fleet
        while not simulation.done:
            simulation.step()
        series = simulation.results().timeseries
    on, believed_on, true_c, believed_c = (
        series[[f"load.{name}.{part}" for name in fleet.load]].to_numpy()
        for part in ("on", "estimated_on", "temperature_c", "estimated_c")
    )
    assert on @ fleet.rated_kw == pytest.approx(series["power_kw"])
    assert on[:, :4] @ fleet.rated_kw[:4] == pytest.approx(series["substation.1.power_kw"])
    assert np.array_equal(believed_on[:-1], on[:-1]) and np.diff(on, axis=0).any()
    assert believed_c == pytest.approx(true_c)
    assert np.diff(true_c, axis=0)[on[:-1] == 1].mean() > 0 > np.diff(true_c, axis=0)[on[:-1] == 0].mean()
    assert run_scenario("lfc", SHORT | {"estimator.kind": "exact"}).timeseries.equals(series.iloc[:, :7])


def test_an_unknown_load_is_refused_before_the_run():
    with pytest.raises(InputError, match=r"trace.loads: the fleet has no load '1_2'"):
        run_scenario("lfc", SHORT | {"trace.loads": "1_2", "fleet.loads_per_substation": 8})


def test_the_page_draws_the_traces_says_what_ran_and_saves_a_figure(cli, tmp_path, open_page):
    frame = fleet_frame(4, 2)
    frame.loc[0, "load"] = name = "=<b>attic</b>"
    frame.to_csv(tmp_path / "fleet.csv", index=False)
    keys = [
        "duration_s=300",
        "warmup_s=900",
        "fleet.file=fleet.csv",
        f"trace.loads={name}",
        "trace.substations=true",
    ]
    cli("run", "lfc", *(f"--set={key}" for key in keys), "--out=out")
    assert f"load.{name}.estimated_c" in pd.read_csv(tmp_path / "out/timeseries.csv")
    page = open_page(tmp_path / "out/report.html", 420)
    text = " ".join(page.inner_text("body").split())
    for words in (
        f"Load {name}",
        "Power by substation",
        "unscented filter learnt",
        "58 windows",
        "60 solves",
    ):
        assert words in text
    with page.expect_download() as download:
        page.get_by_text("Save as SVG").first.click()
    assert download.value.suggested_filename == "tracking.svg"
    assert "Set-point" in "".join(ElementTree.parse(download.value.path()).getroot().itertext())


@pytest.mark.parametrize("foresight", [False, True])
def test_only_the_reference_sees_the_future_signal(seen, foresight):
    keys = {"controller.kind": Watching, "weather.warming_c_per_h": 6, "forecast.foresight": foresight}
    summary, series = run_scenario("lfc", SHORT | keys | {"forecast.horizon_s": 50})
    setpoint_kw = series["setpoint_kw"].to_numpy()
    for step in (0, 7, 24):
        expected_kw = setpoint_kw[step + 1 : step + 6] if foresight else [setpoint_kw[step]] * 5
        assert seen[step].forecast.setpoint_kw == pytest.approx(expected_kw)
        assert seen[step].forecast.ambient_c == pytest.approx(5 + (step + np.arange(1, 6)) / 60)
        assert (seen[step].time_s, seen[step].time) == (10 * step, None)
    assert any("future signal" in text for text in summary["warnings"]) == foresight


def test_foresight_undoes_a_late_broadcast_in_the_example(monkeypatch):
    monkeypatch.setattr(registry, "_KINDS", dict(registry._KINDS))
    exec((Path(__file__).parents[2] / "examples/ahead.py").read_text(), {"__name__": "ahead"})
    keys = SHORT | {"estimator.kind": "exact", "controller.kind": "ahead", "fleet.loads_per_substation": 100}
    keys |= {"comms.broadcast_late": 1, "duration_s": 900}
    blind, told = (run_scenario("lfc", keys | {"forecast.foresight": on}).summary for on in (False, True))
    assert told["rmse_kw"] < 0.95 * blind["rmse_kw"]


def test_a_scenario_with_a_clock_gives_it_to_the_controller(seen):
    outage = {"comms.outage_from_s": 10, "comms.outage_for_s": 60, "comms.outage_told": False}
    run_scenario(
        "lfc", SHORT | outage | {"controller.kind": Watching, "market.start": "2026-07-19T14:00-05:00"}
    )
    assert seen[6].time == dt.datetime.fromisoformat("2026-07-19T14:02-05:00")
    assert seen[6].time.hour == 15  # on the market's clock


def test_the_clock_runs_through_an_outage_a_checkpoint_and_a_change_of_the_clocks(tmp_path):
    frame = fleet_frame(4, 1)
    houses = Houses(frame)
    start = dt.datetime(2026, 3, 29, 1, 59, tzinfo=ZoneInfo("Europe/Berlin"))
    with Aggregator(Fleet.from_frame(frame), estimator="predictor", start=start) as steering:
        steering.report(houses.temperature, houses.on)
        steering.step(5.0, 5.0)
        steering.skip(11)
        steering.save(tmp_path / "saved.npz")
    with Aggregator.load(tmp_path / "saved.npz") as steering:
        assert steering.time.isoformat() == "2026-03-29T03:01:00+02:00"
    with pytest.raises(InputError, match="start is 'noon', but must be a datetime"):
        Aggregator(Fleet.from_frame(frame), start="noon")


def test_a_callers_forecast_is_checked_and_completed(seen):
    frame = fleet_frame(4, 1)
    houses = Houses(frame)
    steering = Aggregator(Fleet.from_frame(frame), estimator="predictor", controller=Watching)
    steering.report(houses.temperature, houses.on)
    steering.step(7.0, 5.0, forecast=pd.DataFrame({"ambient_c": [6, 8]}))
    assert [*seen[0].forecast.ambient_c, *seen[0].forecast.setpoint_kw] == [6, 8, 7, 7]
    for bad in ({"ambient": [1]}, {"ambient_c": [np.nan]}, {"ambient_c": [1], "setpoint_kw": [1, 2]}, [1]):
        with pytest.raises(InputError, match="forecast"):
            steering.step(7.0, 5.0, forecast=bad)


def test_a_plug_ins_own_key_called_start_is_still_its_own():
    class Timed(Watching):
        class Settings(Priority.Settings):
            start: int = 0

    steering = Aggregator(
        Fleet.from_frame(fleet_frame(4, 1)), estimator="predictor", controller=Timed, start=3
    )
    assert (steering.controller.settings.start, steering.time) == (3, None)
