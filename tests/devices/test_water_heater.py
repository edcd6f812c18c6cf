"""The tank, against energy balance and a measured day, and in the loop."""

import json
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from house import fleet_frame
from hypothesis import given
from hypothesis import strategies as st

from aggregator import Aggregator, Broadcast, Fleet, InputError, Simulation, identify_device, run_scenario
from aggregator.devices import DeviceSet
from aggregator.devices.device_set import with_tanks
from aggregator.devices.fleet import inputs_of
from aggregator.io.formats.draws import read_draws
from aggregator.simulation.case import load_case

KWH = 4.186 / 3600  # for a litre and a degree
SMALL = {"fleet.substations": 2, "warmup_s": 1800, "duration_s": 900, "compute.workers": 0}
SMALL |= {"controller.fusion.closed_form": True, "occupants.left_alone": False}


def tanks(count=1, **columns):
    usual = {"substation": "a", "kind": "water-heater", "rated_kw": 4.5, "volume_l": 200.0}
    return pd.DataFrame({"load": range(count), **usual, "setpoint_c": 52.0, "deadband_c": 6.0} | columns)


def driven(fleet, step_s):
    """With no draws of its own."""
    devices = DeviceSet.of(fleet, step_s)
    return with_tanks(devices, use_l_per_day=np.zeros(1), flow_l_per_min=np.full(1, np.inf))


@given(
    st.lists(st.tuples(st.booleans(), st.sampled_from([0, 0, 1, 8])), min_size=40, max_size=40), st.booleans()
)
def test_energy_balances_and_no_layer_is_warmer_than_the_one_above(steps, is_heat_pump):
    pump = {"cop": 3.0, "rated_kw": 0.5, "backup_kw": 4.0} if is_heat_pump else {}
    fleet = Fleet.from_frame(tanks(sensor_share=0.25, **pump))
    devices, inputs, litres = driven(fleet, 60), inputs_of(fleet, -10.0), np.r_[50, [30] * 5]
    x = np.array([[20.0], [25], [30], [35], [38], [50], [0], [0]])
    for on, drawn_l in steps:
        x[-1] = drawn_l
        electric_kw = on * devices.power_kw(x, inputs)[0]
        heat_kw = electric_kw + on * is_heat_pump * 2 * 0.5
        left = litres @ x[:6, 0] - drawn_l * (x[5, 0] - 12)
        x = devices.step(x, np.array([on]), inputs)
        assert litres @ x[:6, 0] == pytest.approx(left - (left - 200 * 20) / 90 / 60 + heat_kw / 60 / KWH)
        assert (np.diff(x[:6, 0]) > -1e-9).all()


@pytest.mark.parametrize(("name", "gallons"), [("65gal", 65), ("80gal-cold-room", 80)])
def test_it_follows_a_measured_tanks_day(data, name, gallons):
    """Given the day's draws and power. Only the COP is fitted, by the day's heat balance."""
    day = pd.read_csv(data / f"water/heat-pump-tank-{name}.csv")
    measured_c, power_kw = day.filter(like="TankT").to_numpy()[:, ::-1], day["PowerIn(W)"] / 1000
    drawn_l, inlet_c = 3.785 * day["FlowRate(gal/min)"].fillna(0), day["InletT(C)"].mean()
    volume_l, around_c = 0.9 * 3.785 * gallons, day["AmbientT(C)"].mean()
    lost = volume_l * (measured_c.mean() - around_c) * 24 / 180
    cop = KWH * ((drawn_l * (day["OutletT(C)"] - inlet_c)).sum() + lost) / (power_kw.sum() / 60)
    own = {"volume_l": volume_l, "cop": cop, "inlet_c": inlet_c, "indoor_c": around_c, "time_constant_h": 180}
    fleet = Fleet.from_frame(tanks(sensor_share=1 / 6, **own))
    x, found_c = np.r_[measured_c[0], 0, 0][:, None], []
    for kw, litres in zip(power_kw, drawn_l, strict=True):
        found_c.append(x[:6, 0].copy())
        x[-1] = litres
        devices = with_tanks(driven(fleet, 60), rated_kw=np.array([kw]))
        x = devices.step(x, np.array([True]), inputs_of(fleet, 0.0))
    error_c = np.sqrt(np.mean((np.array(found_c) - measured_c) ** 2, axis=0))
    assert 2 < cop < 4.5 and error_c.max() < 3.2 and error_c[0] < 0.4 * measured_c[:, 0].std()


def test_the_generators_draws_have_their_daily_volume_and_a_morning_peak():
    case = load_case(
        "water-heaters", {"duration_s": 86400, "warmup_s": 0, "market.start": "2026-01-14 00:00"}
    )
    by_hour_l = np.array(
        [sum(case.draws.litres(3600 * hour + 600 * k, 600) for k in range(6)) for hour in range(24)]
    )
    assert by_hour_l.sum() == pytest.approx(case.fleet.device_columns["use_l_per_day"].sum(), rel=0.05)
    assert by_hour_l[7].sum() > 8 * by_hour_l[2].sum()


def test_a_file_of_draws_is_replayed_with_mixed_water_as_its_hot_part(tmp_path):
    rows = [
        f"2026-01-14 07:2{k},{home},{4 * (home == 'a')},{6 * (home == 'b')}"
        for k in range(5)
        for home in "ab"
    ]
    (tmp_path / "d.csv").write_text("\n".join(["time,home,hot_l_per_min,mixed_l_per_min", *rows]))
    tanks(2).to_csv(tmp_path / "f.csv", index=False)
    case = load_case(
        "water-heaters", {"fleet.file": tmp_path / "f.csv", "occupants.draws": tmp_path / "d.csv"}
    )
    drawn_l = sum(case.draws.litres(case.draws_time_s(step), 10) for step in range(360))
    assert drawn_l == pytest.approx([20, 30 * (40 - 12) / (52 - 12)])


@pytest.mark.slow
def test_draws_are_inferred_and_teach_no_parameter():
    """The tanks are mixed ones of the test's own, whose standing loss is 100 h."""
    rng, count = np.random.default_rng(0), 20
    tank_c, on, rows, drawn_l = np.full(count, 52.0), np.zeros(count, dtype=bool), [], 0.0
    for _ in range(2 * 1440):
        on = (tank_c < 49) | (on & (tank_c < 55))
        litres = 12.0 * (rng.random(count) < 1 / 60)
        drawn_l += litres @ (tank_c - 12) / 40
        tank_c = tank_c - litres / 200 * (tank_c - 12) + (on * 4.5 / 200 / KWH - (tank_c - 20) / 100) / 60
        rows.append((tank_c, on))
    temperature_c, modes = np.array(rows).swapaxes(0, 1)
    steering = Aggregator(Fleet.from_frame(tanks(count, time_constant_h=60.0)), 60, estimator="predictor")
    steering.report(temperature_c, modes, ambient_c=5.0)
    assert steering.devices.devices[0].time_constant_h.mean() == pytest.approx(100, rel=0.35)
    assert steering.baseline_forecast_kw(np.full(1440, 5.0)).mean() == pytest.approx(
        4.5 * count * modes.mean(), rel=0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "controller"),
    [("predictor", "priority"), ("belief", "zones"), ("mhse", "priority"), ("mhse", "zones")],
)
def test_tanks_beside_rooms_follow_a_signal_and_resume_from_a_checkpoint(estimator, controller):
    keys = SMALL | {"fleet.mix": {"water-heater": 1, "space-heaters": 1}, "fleet.substations": 4}
    keys |= {"estimator.kind": estimator, "controller.kind": controller, "duration_s": 600, "warmup_s": 900}
    with Simulation("water-heaters", keys) as first, Simulation("water-heaters", keys) as second:
        rows = [first.step() for _ in range(50)]
        second.set_state({key: np.copy(value) for key, value in first.get_state().items()})
        assert [first.step()["power_kw"] for _ in range(10)] == [second.step()["power_kw"] for _ in range(10)]
    rows = pd.DataFrame(rows)
    assert np.sqrt(((rows["power_kw"] - rows["setpoint_kw"]) ** 2).mean()) < 0.07 * rows["setpoint_kw"].mean()


@pytest.mark.slow
@pytest.mark.parametrize("plant", ["model", "gridlabd"])
def test_a_switch_that_only_holds_off_never_starts_a_tank_and_a_cold_one_always_runs(plant):
    keys = SMALL | {"fleet.switch": "off-only", "plant.kind": plant, "warmup_s": 300, "fleet.substations": 1}
    with closing(Simulation.of(load_case("water-heaters", keys), controlled=False)) as simulation:
        simulation.warm_up()
        homes, starts = simulation.homes, 0
        for step in range(90):
            soc, was_on = homes.soc, homes.plant.on.copy()
            simulation.step(Broadcast(1.0, True) if step < 45 else Broadcast(0.0, False))
            starts += (homes.plant.on & ~was_on & (soc > 0)).sum()
            assert homes.plant.on[soc <= 0].all()
        assert starts <= 5 * (plant == "gridlabd")  # of 20, since its upper element has its own thermostat


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["predictor", "belief"])
def test_the_controller_knows_which_loads_it_cannot_start(estimator):
    frame = fleet_frame(40, switch=["off-only", ""] * 20)
    steering = Aggregator(Fleet.from_frame(frame), estimator=estimator, workers=0, feedback="estimate")
    steering.report(frame["setpoint_c"], np.zeros(40))
    assert steering.step(1e3, 5.0).estimated_kw == pytest.approx(frame["rated_kw"][1::2].sum(), rel=0.01)
    with pytest.raises(InputError, match="markov"):
        Aggregator(Fleet.from_frame(frame), estimator="markov")


@pytest.mark.slow
def test_cold_draws_are_counted_beside_those_left_alone(tmp_path):
    tanks(2, volume_l=[50, 400], rated_kw=2.0).to_csv(tmp_path / "f.csv", index=False)
    rows = [f"2026-01-14 07:{minute},8" for minute in range(12, 22)]
    (tmp_path / "d.csv").write_text("\n".join(["time,hot_l_per_min", *rows]))
    keys = {"fleet.file": tmp_path / "f.csv", "occupants.draws": tmp_path / "d.csv", "duration_s": 2400}
    found = run_scenario("water-heaters", SMALL | keys | {"occupants.left_alone": True}).summary["comfort"]
    assert found["cold_draws"] == found["cold_draws_left_alone"] == 0.5
    assert found["furthest_below_c"] > 10 and "minutes_too_cold" not in found


@pytest.mark.parametrize(("name", "watts"), [("65gal", 368), ("80gal-cold-room", 343)])
@pytest.mark.parametrize("sensor", [2, 5])
def test_a_measured_heat_pump_tank_gives_a_row_whichever_sensor_is_read(data, name, watts, sensor):
    roles = {"temperature_c": f"TankT{sensor}(C)", "heat_w": "PowerIn(W)", "power_kw": "PowerIn(W)"}
    found = identify_device(data / f"water/heat-pump-tank-{name}.csv", columns=roles)
    assert found["fleet_row"]["rated_kw"] == pytest.approx(watts / 1000, rel=0.1)
    assert 0.8 < found["loss_w_per_c"] < 4 and "a COP of 3 is assumed" in " ".join(found["warnings"])


def test_a_tanks_log_gives_a_fleet_that_runs(cli, tmp_path, open_page):
    rng, tank_c, on, rows = np.random.default_rng(0), 50.0, False, []
    for _ in range(3 * 1440):
        on = tank_c < 47.5 or (on and tank_c < 52)
        rows.append((tank_c, on * 1, on * 3.0))
        litres = 15.0 * (rng.random() < 12 / 1440)
        tank_c += -litres / 190 * (tank_c - 12) + (on * 3 / 190 / KWH - (tank_c - 20) / 100) / 60
    log = pd.DataFrame(rows, columns=["temperature_c", "on", "power_kw"]).round(2)
    log.assign(time=pd.date_range("2026-01-01", periods=len(log), freq="min")).to_csv(
        tmp_path / "a.csv", index=False
    )
    row = json.loads(cli("identify", "a.csv", "--out", "out", "--json").stdout)["fleet_row"]
    names = ["rated_kw", "volume_l", "time_constant_h", "use_l_per_day", "indoor_c"]
    assert row["kind"] == "water-heater"
    assert [row[name] for name in names] == pytest.approx([3, 190, 100, 180, 20], rel=0.15)
    assert "standing loss" in open_page(tmp_path / "out/report.html", 390).inner_text("body")
    assert (
        run_scenario("water-heaters", SMALL | {"fleet.file": tmp_path / "out/fleet.csv"}).summary["loads"]
        == 1
    )


@pytest.mark.slow
def test_with_sparse_samples_a_start_shows_a_draw_and_is_no_missed_broadcast():
    keys = SMALL | {"fleet.substations": 5, "duration_s": 1800}
    dense = run_scenario("water-heaters", keys).summary
    sparse = run_scenario("water-heaters", keys | {"comms.sample_s": 300, "noise.sensor_step_c": 0.5}).summary
    assert sparse["rmse_kw"] < 1.4 * dense["rmse_kw"] and sparse["health"]["miss_rate"] < 0.05


def test_a_change_of_one_setpoint_leaves_the_other_tanks_baselines_alone():
    keys = {
        "fleet.substations": 1,
        "warmup_s": 900,
        "estimator.kind": "predictor",
        "occupants.left_alone": False,
    }
    with Simulation("water-heaters", keys) as simulation:
        simulation.step()
        aggregator = simulation.aggregator
        before_kw = aggregator.baseline_kw(5.0)
        assert aggregator.baseline_forecast_kw([5.0])[0] == pytest.approx(before_kw)
        aggregator.update_thermostats(setpoint_c={"1": aggregator.fleet.setpoint_c[0] - 0.1})
        assert aggregator.baseline_kw(5.0) == pytest.approx(before_kw, rel=0.01)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda rows: rows,
        lambda rows: pd.concat([rows, rows]),
        lambda rows: rows.assign(time=rows["time"].dt.tz_localize("America/New_York").dt.tz_convert("UTC")),
        lambda rows: rows.assign(home=["North", "north", "", "NORTH"] * 2),
        lambda rows: pd.concat(
            [rows, rows[:1].assign(time=rows["time"][0] - pd.Timedelta("1s"), hot_l_per_min=0)]
        ),
    ],
    ids=["plain", "twice", "in UTC", "spellings", "a stray row"],
)
def test_a_shower_is_read_from_an_untidy_file(tmp_path, spoil):
    times = pd.date_range("2026-01-14 07:00", periods=8, freq="min")
    spoil(pd.DataFrame({"time": times, "home": "north", "hot_l_per_min": 8})).to_csv(
        tmp_path / "d.csv", index=False
    )
    notes = []
    found = read_draws(tmp_path / "d.csv", notes, zone="America/New_York")
    assert "1 home over 1 day, each with 64 L a day" in notes[-1]
    assert found.seconds.max() == 7 * 3600 + 7 * 60


@pytest.mark.parametrize(
    ("wrong", "words"),
    [({"setpoint_c": 125}, "in °C"), ({"rated_kw": 4500}, "in kW"), ({"backup_kw": 4}, "Give its cop")],
)
def test_an_impossible_tank_is_refused(wrong, words):
    row = {"kind": "water-heater", "rated_kw": 4.5, "volume_l": 190, "setpoint_c": 52, "deadband_c": 5}
    with pytest.raises(InputError, match=f"row 1: .*{words}"):
        Fleet.from_frame(pd.DataFrame([row, row | wrong]).assign(load=[1, 2], substation=1))
