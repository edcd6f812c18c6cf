"""A device from outside the package, in every part of the loop, beside rooms."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from house import fleet_frame

from aggregator import (
    Aggregator,
    Broadcast,
    Fleet,
    InputError,
    PluginError,
    Simulation,
    bid,
    check_kind,
    read_fleet,
    register,
    run_scenario,
)
from aggregator.core import registry
from aggregator.devices import Column, Device
from aggregator.estimators import Predictor
from aggregator.live.service.roster import unchanged
from aggregator.plants import ModelPlant

EXAMPLE = Path(__file__).parents[2] / "examples/freezer.py"
MIXED = {"fleet.mix.freezer": 1, "fleet.mix.space-heaters": 1, "compute.workers": 0}
SHORT = MIXED | {"duration_s": 600, "warmup_s": 300, "estimator.kind": "belief"}
FREEZER = {"kind": "freezer", "rated_kw": 4.0, "setpoint_c": -19.0, "deadband_c": 2.0, "indoor_c": 20.0}


@pytest.fixture(autouse=True)
def freezer(monkeypatch):
    monkeypatch.setattr(registry, "_KINDS", dict(registry._KINDS))
    return runpy.run_path(EXAMPLE)["Freezer"]


def freezers(count, **columns):
    names = {"load": [f"freezer {k}" for k in range(count)], "substation": "feeder 1"}
    return pd.DataFrame(names | FREEZER | {"wall_kw_per_c": 0.06} | columns)


def beside_rooms(count=3, **columns):
    return pd.concat([fleet_frame(4, 2), freezers(count, **columns)], ignore_index=True)


def flags(keys):
    return [f"--set={key}={value}" for key, value in keys.items()]


@pytest.mark.slow
def test_it_passes_the_check_and_gives_the_same_result_in_workers(cli):
    (checked,) = json.loads(cli("check", "--plugin", EXAMPLE, "--json").stdout)
    assert checked == {"role": "device", "name": "freezer", "passed": True, "fault": None}
    keys = SHORT | {"duration_s": 200, "warmup_s": 100}
    command = ["compare", "lfc", "--plugin", EXAMPLE, *flags(keys | {"compute.workers": 2}), "--seeds=2"]
    (found,) = json.loads(cli(*command, "--json").stdout)
    here = [run_scenario("lfc", keys | {"seed": seed}).summary["rmse_kw"] for seed in (0, 1)]
    assert found["rmse_kw"]["mean"] == pytest.approx(np.mean(here))


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["priority", "zones"])
@pytest.mark.parametrize("estimator", ["predictor", "belief"])
def test_freezers_alone_or_beside_rooms_follow_the_signal(estimator, controller):
    keys = SHORT | {"estimator.kind": estimator, "controller.kind": controller, "fleet.substations": 4}
    if (estimator, controller) in (("belief", "zones"), ("predictor", "priority")):
        keys["fleet.mix.space-heaters"] = 0
    summary, series = run_scenario("lfc", keys)
    unsteered_kw = np.sqrt(np.mean((series["setpoint_kw"] - summary["baseline_kw"]) ** 2))
    assert summary["rmse_kw"] < 0.4 * unsteered_kw
    assert summary["soc_mae"] < 0.15


def test_the_baseline_and_the_plant_keep_the_energy_balance(tmp_path):
    """Heat comes through the wall and the door, and nowhere else."""
    freezers(400).to_csv(tmp_path / "fleet.csv", index=False)
    keys = {"fleet.file": tmp_path / "fleet.csv", "step_s": 60, "duration_s": 6 * 3600, "warmup_s": 60}
    keys |= {"estimator.kind": "predictor", "estimator.parameters": "true", "estimator.learn_noise": False}
    expected_kw = 400 * (0.06 * 39 + 4 * 0.1) / 1.5
    with Simulation("lfc", keys) as simulation:
        assert simulation.request.baseline_kw == pytest.approx(expected_kw)
        assert simulation.aggregator.baseline_kw(5.0) == pytest.approx(expected_kw)
        homes = simulation.homes
        power_kw, jumps_c = [], []
        for _ in range(360):
            before_c = homes.plant.temperature_c
            homes.advance(Broadcast(0.0, True))
            power_kw.append(homes.power_kw)
            jumps_c.append((homes.plant.temperature_c - before_c)[~homes.plant.on])
    assert np.mean(power_kw) == pytest.approx(expected_kw, rel=0.02)
    assert pd.Series(np.concatenate(jumps_c)).skew() > 3  # the door, which is far from Gaussian


@pytest.mark.slow
def test_reports_teach_a_wrong_column(tmp_path):
    keys = MIXED | {"fleet.mix.space-heaters": 0, "fleet.loads_per_substation": 6, "step_s": 60}
    keys |= {"estimator.kind": "predictor", "estimator.prior_error": 0.4, "warmup_s": 3 * 3600}
    with Simulation("lfc", keys) as simulation:
        true = simulation.case.fleet.device_columns["wall_kw_per_c"]
        before = simulation.aggregator.loads()["wall_kw_per_c"]
        simulation.step()
        after = simulation.aggregator.loads()["wall_kw_per_c"]
    assert np.abs(before / true - 1).mean() > 0.35
    assert np.abs(after / true - 1).mean() < 0.12


def test_a_hidden_state_that_is_not_yet_known_does_not_pass_for_noise(freezer):
    @register("well-stocked")
    class WellStocked(freezer):
        """The food cools first, and so is far colder than the air."""

        def step(self, x, mode, inputs, noise):
            air_c, food_c = x
            step_h = self.setup.step_s / 3600
            wall_kwh = self.wall_kw_per_c * (inputs.ambient_c - air_c) * step_h
            food_kwh = self.food_kw_per_c * (food_c - air_c) * step_h
            removed_kwh = self.cop * self.rated_kw * mode * step_h
            return (
                air_c + (wall_kwh + food_kwh) / self.air_kwh_per_c,
                food_c - (food_kwh + removed_kwh) / self.food_kwh_per_c,
            )

        typical = {name: span for name, span in freezer.typical.items() if name != "indoor_c"}

    keys = {"fleet.preset": "well-stocked", "weather.ambient_c": 20, "estimator.kind": "predictor"}
    with Simulation("lfc", keys | {"warmup_s": 900, "noise.process_c": 0.005}) as simulation:
        simulation.step()
        assert simulation.aggregator._engine.model.process_noise_c.max() < 0.01


@pytest.mark.parametrize("estimator", ["predictor", "belief"])
def test_a_checkpoint_and_a_change_of_fleet_keep_each_kinds_state(estimator, tmp_path):
    fleet = Fleet.from_frame(beside_rooms())
    steering = Aggregator(fleet, estimator=estimator)

    def drive(aggregator, steps):
        return [aggregator.step(15 + 5 * np.sin(k), 5.0) for k in range(steps)]

    steering.report(fleet.setpoint_c + 0.1, np.arange(7) % 2)
    drive(steering, 12)
    steering.save(tmp_path / "state.npz")
    loaded = Aggregator.load(tmp_path / "state.npz")
    assert drive(loaded, 8) == drive(steering, 8)
    pd.testing.assert_frame_equal(loaded.loads(), steering.loads())

    before = steering.loads()
    steering.remove(["house 0", "freezer 0"])
    steering.add(Fleet.from_frame(freezers(1, load=["new"])))
    kept = ["house 3", "freezer 1", "freezer 2"]
    columns = ["temperature_c", "food_c", "wall_kw_per_c"]
    pd.testing.assert_frame_equal(steering.loads().loc[kept, columns], before.loc[kept, columns])
    assert np.isfinite(drive(steering, 1)[0].estimated_kw)


@pytest.mark.slow
def test_an_unfinished_run_resumes_only_with_the_same_device(cli, tmp_path):
    stop = "        assert not (os.path.exists('stop') and os.path.exists('out/checkpoint.npz'))\n"
    source = "import os\n" + EXAMPLE.read_text().replace(
        "        air_c, food_c = x\n", stop + "        air_c, food_c = x\n"
    )
    (plugin := tmp_path / "mine.py").write_text(source)
    keys = SHORT | {"duration_s": 100, "warmup_s": 100, "compute.checkpoint_s": 0}
    command = ["run", "lfc", "--plugin", plugin, *flags(keys)]
    cli(*command, "--out=whole")
    (tmp_path / "stop").touch()
    assert "'freezer', in step, raised AssertionError" in cli(*command, "--out=out", status=2).stderr
    (tmp_path / "stop").unlink()
    plugin.write_text(source.replace("Column(6.0)", "Column(7.0)"))
    assert "another version of a plug-in" in cli(*command, "--out=out", status=2).stderr
    plugin.write_text(source)
    assert "Resumed" in cli(*command, "--out=out").stderr
    assert (tmp_path / "out/timeseries.csv").read_text() == (tmp_path / "whole/timeseries.csv").read_text()


@pytest.mark.slow
def test_it_can_be_bid():
    keys = SHORT | {"duration_s": 3600, "step_s": 60, "fleet.substations": 5, "bid.min_score": 0.3}
    (hour,) = bid("lfc", keys | {"estimator.kind": "predictor", "estimator.parameters": "true"})["hours"]
    assert 0 < hour["capacity_kw"] <= hour["headroom_kw"] <= hour["baseline_kw"]


class OldEstimator(Predictor):
    pass


class OldPlant(ModelPlant):
    pass


@pytest.mark.parametrize(
    ("key", "kind", "message"),
    [
        ("estimator.kind", "mhse", "'mhse' cannot serve the device 'freezer'.*Freezer.linear"),
        ("estimator.kind", "markov", "'markov' cannot serve the device 'freezer'"),
        ("estimator.kind", OldEstimator, "knows only rooms.*uses_devices = True"),
        ("plant.kind", OldPlant, "knows only rooms.*uses_devices = True"),
    ],
)
def test_what_cannot_serve_it_says_so_before_any_work(key, kind, message, freezer, monkeypatch):
    monkeypatch.setattr(freezer, "step", None)
    with pytest.raises(InputError, match=message):
        Simulation("lfc", SHORT | {key: kind})


@pytest.mark.slow
def test_the_cures_for_that_work(freezer, monkeypatch):
    def linear(self, inputs):
        per_kw = self.setup.step_s / 3600 / self.air_kwh_per_c
        return 1 - (self.wall_kw_per_c + self.food_kw_per_c) * per_kw, -self.cop * self.rated_kw * per_kw

    monkeypatch.setattr(freezer, "linear", linear, raising=False)
    for kind in (OldEstimator, OldPlant):
        monkeypatch.setattr(kind, "uses_devices", True)
    keys = SHORT | {"duration_s": 300, "warmup_s": 10, "estimator.parameters": "true", "plant.kind": OldPlant}
    for estimator in (OldEstimator, "mhse", "markov"):
        summary = run_scenario("lfc", keys | {"estimator.kind": estimator}).summary
        assert summary["rmse_kw"] < 0.12 * summary["baseline_kw"]
        assert not summary["solves"]["fallback"]


def test_a_table_needs_only_each_kinds_own_columns(tmp_path):
    freezers(2).to_csv(tmp_path / "own.csv", index=False)
    assert read_fleet(tmp_path / "own.csv").device_columns["food_kwh_per_c"].tolist() == [6, 6]
    frame = beside_rooms(wall_kw_per_c=[0.05, np.nan, 0.07])
    frame.to_csv(tmp_path / "mixed.csv", index=False)
    with pytest.raises(InputError, match="line 7: wall_kw_per_c is empty"):
        read_fleet(tmp_path / "mixed.csv")
    whole = Fleet.from_frame(frame.fillna({"wall_kw_per_c": 0.06}))
    pd.testing.assert_frame_equal(Fleet.from_frame(whole.to_frame()).to_frame(), whole.to_frame())
    with pytest.raises(InputError, match=r"kind is 'frezer'.*--plugin FILE"):
        Fleet.from_frame(freezers(1, kind="frezer"))


class Tank(Device):
    columns = {"loss_per_h": Column()}
    typical = {"rated_kw": (2, 3), "setpoint_c": (50, 60), "deadband_c": (4, 6), "loss_per_h": (0.05, 0.1)}

    def rise_c(self, x, mode, inputs):
        per_h = 4 * self.rated_kw * mode - self.loss_per_h * (x[0] - inputs.ambient_c)
        return per_h * self.setup.step_s / 3600

    def step(self, x, mode, inputs, noise):
        return x[0] + self.rise_c(x, mode, inputs)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"heating": False}, "wrong way"),
        ({"typical": {}}, "no typical rated_kw"),
        ({"states": ("top_c", "bottom_c")}, "must return one for each"),
        ({"step": lambda self, x, mode, inputs, noise: x[0] * np.nan}, "NaN or infinity"),
        ({"linear": lambda self, inputs: (1.0, 1.0)}, "differs from its `step`"),
        ({"steady_state": lambda self, at_c, inputs: (at_c[None], 0 * at_c + 0.9)}, "does not hold"),
        ({"columns": {"rated_kw": Column()}}, "every load has already"),
        ({"typical": Tank.typical | {"loss_per_h": (5, 6)}}, "cannot hold the set-point"),
    ],
)
def test_the_check_finds_a_devices_faults(changes, message):
    with pytest.raises(PluginError, match=message):
        check_kind(type("Faulty", (Tank,), changes))


def test_a_users_kind_wins_over_a_later_built_in_of_its_name():
    for order in (1, -1):
        name = f"tank{order + 1}"
        built_in, mine = (
            type("Later", (Tank,), {"__module__": "aggregator.devices.later"}),
            type("Mine", (Tank,), {}),
        )
        for kind in (built_in, mine)[::order]:
            register(name)(kind)
        assert registry.kinds_of(Device)[name] is mine
    with pytest.raises(PluginError, match="taken"):
        register("heating")(mine)


def test_a_services_fleet_file_may_gain_and_lose_a_kind():
    rooms, mixed = Fleet.from_frame(fleet_frame(4, 2)), Fleet.from_frame(beside_rooms())
    for old, new in ((rooms, mixed), (mixed, rooms), (mixed.take(np.arange(4)), rooms)):
        assert unchanged(old, new).tolist() == rooms.load.tolist()
    assert len(unchanged(mixed, Fleet.from_frame(beside_rooms(wall_kw_per_c=[0.06, 0.07, 0.06])))) == 6


def test_inspect_reads_a_fleet_that_needs_the_plug_in(cli, tmp_path):
    beside_rooms().to_csv(tmp_path / "fleet.csv", index=False)
    assert "add --plugin FILE" in cli("inspect", "fleet.csv", status=2).stderr
    assert "wall_kw_per_c" in cli("inspect", "fleet.csv", "--plugin", EXAMPLE).stdout
