from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from aggregator.identification.building.fit import fit_building
from aggregator.identification.building.heat_model import HeatModel
from aggregator.identification.building.radiation import emitted_wm2, sky_wm2
from aggregator.identification.building.record import BuildingRecord, prefiltered
from aggregator.io.formats.building_record import read_record
from aggregator.io.formats.heat_network import read_network
from aggregator.report.building import parameter_rows

INPUTS = {"ambient_c": 2.0, "neighbour_1_c": 19.0, "neighbour_2_c": 23.0, "neighbour_3_c": 17.0}
INPUTS |= {"supply_air_c": 30.0, "supply_flow_kgs": 0.05, "heat_w": 400.0, "solar_wm2": 300.0}
INPUTS |= {"humidity_pct": 70.0, "co2_ppm": 800.0}
ROOM_C = np.array([21.0, 20.0, 22.5, 18.0, 12.0])
TRUE = {"Ri": 0.002, "Ro": 0.008, "Ci": 2e6, "Cw": 2e7}


def room(step_s=600.0, roles=INPUTS, seed=0):
    model = HeatModel(read_network("room").limited_to(["temperature_c", *roles]), step_s)
    z = np.random.default_rng(seed).normal(0, 0.5, len(model.signed)) * bool(seed)
    return model, z, model.forcing({role: np.array([value]) for role, value in INPUTS.items()}, 1)[0]


def test_the_room_obeys_the_papers_equations_written_out():
    model, z, forcing = room(seed=1)
    p = dict(zip(model.network.parameters, model.values(z), strict=True))
    air, *inner, outer = ROOM_C
    sky = (1 + 0.34 * 0.8**2) * 8.78e-13 * 275.15**5.852 * 70**0.07195
    radiation = sky + 300 - 0.9 * 5.670374e-8 * (outer + 273.15) ** 4
    into_air = sum((wall - air) / p[f"R_wall_{i}"] for i, wall in enumerate(inner, 1))
    into_air += (outer - air) / p["R_outer_in"] + (2 - air) / p["R_window"] + 0.05 * 1005 * (30 - air)
    into_air += 400 + 300 * p["window_aperture"]
    into_air += 2 * p["gain_per_ambient"] + 800 * p["gain_per_co2"] + p["gain_constant"]
    into_outer = (air - outer) / p["R_outer_in"] + (2 - outer + p["sol_air"] * radiation) / p["R_outer_out"]
    walls = [
        (air - 2 * wall + beyond) / p["wall_time"] for wall, beyond in zip(inner, (19, 23, 17), strict=True)
    ]
    expected = [into_air / p["C_room"], *walls, into_outer / p["C_outer"]]
    np.testing.assert_allclose(model.slope(ROOM_C, z, forcing), expected, rtol=1e-10)


def test_the_sky_is_a_little_colder_than_the_air():
    assert 0.8 < sky_wm2(np.array(10.0), np.array(70.0)) / emitted_wm2(np.array(10.0)) < 1.0


@pytest.mark.parametrize("step_s", [60.0, 3600.0])
def test_a_step_matches_an_ode_solver(step_s):
    model, z, forcing = room(step_s, seed=2)
    exact = solve_ivp(lambda _, t: model.slope(t, z, forcing), (0, step_s), ROOM_C, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(model.step(ROOM_C, z, forcing), exact.y[:, -1], atol=1e-3)


@pytest.mark.parametrize("seed", [0, 3, 4])  # at 0 the inner walls are alike, so eigenvalues repeat
@pytest.mark.parametrize("step_s", [60.0, 3600.0])
def test_jacobians_match_finite_differences(step_s, seed):
    model, z, forcing = room(step_s, seed=seed)
    state = np.r_[ROOM_C, z]
    nudged = state + 1e-5 * np.stack([np.eye(len(state)), -np.eye(len(state))])
    above, below = model.step(nudged[..., :5], nudged[..., 5:], forcing)
    next_c, by_temperature, by_z = model.jacobians(ROOM_C, z, forcing)
    np.testing.assert_allclose(next_c, model.step(ROOM_C, z, forcing))
    np.testing.assert_allclose(np.hstack([by_temperature, by_z]), (above - below).T / 2e-5, atol=1e-6)


def test_jacobians_of_a_batch_are_those_of_each_member():
    model, z, forcing = room(seed=3)
    members = [(ROOM_C, z), (ROOM_C[::-1], -z)]
    together = model.jacobians(*map(np.array, zip(*members, strict=True)), forcing)
    for at, member in enumerate(members):
        for found, alone in zip(together, model.jacobians(*member, forcing), strict=True):
            np.testing.assert_allclose(found[at], alone, atol=1e-9)


def test_an_isolated_network_conserves_energy():
    model, z, forcing = room(3600.0, roles=[], seed=5)
    z[model.signed] = 0  # no disturbance
    capacitance, now_c = model.capacitance_j_per_k(z), ROOM_C
    for _ in range(2000):
        now_c = model.step(now_c, z, forcing)
    np.testing.assert_allclose(now_c, capacitance @ ROOM_C / capacitance.sum(), rtol=1e-9)


def test_heat_loss_is_the_series_and_parallel_sum():
    network = read_network("room")
    p = {name: parameter.start for name, parameter in network.parameters.items()}
    expected = 1 / p["R_window"] + 1 / (p["R_outer_in"] + p["R_outer_out"])
    assert network.heat_loss_w_per_k(p) == pytest.approx(expected, rel=0.01)


def house(steps=700, step_s=1800.0, size=1.0, draughty_from=np.inf):
    """A synthetic two-node house, advanced by the matrix exponential."""
    rng = np.random.default_rng(0)
    hours = np.arange(steps) * step_s / 3600
    ambient_c = 5 + 5 * np.sin(2 * np.pi * hours / 24) + 3 * np.sin(hours / 17)
    heat_w = 3500.0 * (rng.random(steps) < 0.5)[(hours // 4).astype(int)]
    moves, inner = [], 1 / TRUE["Ri"]
    for outer in (1 / TRUE["Ro"], 1.5 / TRUE["Ro"]):
        system = np.zeros((4, 4))
        system[0] = np.array([-inner, inner, 0, 1]) / TRUE["Ci"]
        system[1] = np.array([inner, -inner - outer, outer, 0]) / TRUE["Cw"]
        moves.append(expm(system * step_s)[:2])
    state, read_c = np.array([20.0, 17.0]), []
    for k in range(steps):
        read_c.append(state[0] + rng.normal(0, 0.03))
        state = moves[k >= draughty_from] @ [*state, ambient_c[k], heat_w[k]]
    inputs = {"ambient_c": ambient_c, "heat_w": size * heat_w}
    return BuildingRecord(
        name="synthetic", step_s=step_s, readings={"temperature_c": np.array(read_c)}, inputs=inputs
    )


@pytest.mark.slow
@pytest.mark.parametrize(("method", "size"), [("offline", 1), ("ukf", 0.05), ("ekf", 300)])
def test_a_house_of_any_size_is_recovered_across_a_gap(method, size):
    record = house(size=size)
    record.inputs["heat_w"][200:230] = record.readings["temperature_c"][200:240] = np.nan
    fit = fit_building(record, read_network("2r2c"), method)
    found = fit.summary()
    scaled = {name: value * size ** (1 if name[0] == "C" else -1) for name, value in TRUE.items()}
    assert found["parameters"] == pytest.approx(scaled, rel=0.1)
    assert found["heat_loss_w_per_k"] == pytest.approx(100 * size, rel=0.03)
    assert not found["warnings"]
    assert method == "offline" or np.linalg.eigvalsh(fit.estimates.last.covariance).min() > 0


@pytest.mark.slow
def test_the_filters_follow_a_change_that_the_offline_fit_cannot():
    record = house(750, 3600.0, draughty_from=530)
    fixed, *adaptive = (
        fit_building(record, read_network("2r2c"), m).summary() for m in ("offline", "ekf", "ukf")
    )
    for found in adaptive:
        assert found["heat_loss_w_per_k"] == pytest.approx(1 / (0.002 + 0.008 / 1.5), rel=0.1)
        assert found["forecast_rmse_c"] < 0.7 * fixed["forecast_rmse_c"]


@pytest.mark.slow
def test_the_prefilter_is_causal_and_keeps_the_building():
    record = house(3000, 120.0)
    smooth, delay = prefiltered(record, 0.001)
    later = replace(record, readings={"temperature_c": record.measured_c[:, 0] + (np.arange(3000) >= 900)})
    assert (prefiltered(later, 0.001)[0].measured_c[:900] == smooth.measured_c[:900]).all()
    assert np.diff(smooth.measured_c, 2, axis=0).std() < 0.25 * np.diff(record.measured_c, 2, axis=0).std()
    assert delay == round(np.sqrt(2) / (2 * np.pi * 0.001) / 120)
    found = fit_building(house(1500, 240.0), read_network("2r2c"), "ekf").summary()
    assert found["parameters"] == pytest.approx(TRUE, rel=0.1)
    assert 0.03 < found["forecast_rmse_c"] < 0.06  # no forecast of the raw readings beats their noise


def test_no_prefilter_above_the_nyquist_limit():
    record = house(50)
    same, delay = prefiltered(record, 0.001)
    assert (same.measured_c == record.measured_c).all()
    assert (delay, "Nyquist" in same.notes[-1]) == (0, True)


@pytest.mark.parametrize(("kept", "words"), [("ambient_c", "no heat input"), ("heat_w", "no outdoor")])
def test_a_missing_input_leaves_the_heat_loss_unknown(kept, words):
    record = house(200)
    found = fit_building(replace(record, inputs={kept: record.inputs[kept]}), read_network("2r2c")).summary()
    assert np.isnan(found["heat_loss_w_per_k"])
    assert words in " ".join(found["warnings"])
    assert bool(found["undetermined"]) == (kept == "ambient_c")
    for name, _, shown, *_ in parameter_rows(found):
        assert (shown == "cannot be told") == (name in found["undetermined"])


def test_one_node_has_the_time_constant_r_times_c():
    found = fit_building(house(200), read_network("1r1c")).summary()
    resistance, capacitance = (
        next(found["parameters"][name] for name, own in found["parameter_units"].items() if own == unit)
        for unit in ("K/W", "J/K")
    )
    assert found["time_constants_h"] == pytest.approx([resistance * capacitance / 3600])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["offline", "ekf", "ukf"])
@pytest.mark.parametrize("sun", [{}, {"solar_wm2": "I_sol"}])
def test_the_armadillo_box_loses_what_its_source_found(data, method, sun):
    network = read_network("2r2c")
    record = read_record(data / "buildings/armadillo-box.csv", network, {"heat_w": "P_hea", **sun})
    assert fit_building(record, network, method).summary()["heat_loss_w_per_k"] == pytest.approx(
        51.1, rel=0.1
    )


def test_the_hourly_buildings_offline_fit_is_its_sources(data):
    network = read_network("1r1c")
    record = read_record(data / "buildings/hourly-heated-building.csv", network, {"heat_w": "Ph:kW"})
    found = fit_building(record, network, "offline").summary()["parameters"]
    assert found == pytest.approx({"R": 0.6366e-3, "C": 448.1 * 3.6e6}, rel=0.1)


@pytest.mark.slow
def test_adapting_helps_in_the_twin_houses_first_two_weeks(data, tmp_path):
    network = read_network("room")
    names = ["living_c", "corridor_c", "kitchen_c", "bedroom_c", "heater_w", "solar_south_wm2"]
    roles = ["temperature_c", "neighbour_1_c", "neighbour_2_c", "neighbour_3_c", "heat_w", "solar_wm2"]
    lines = (data / "buildings/twin-house-living-room.csv").read_bytes().splitlines(keepends=True)
    (tmp_path / "twin.csv").write_bytes(b"".join(lines[: 14 * 144]))
    record = read_record(tmp_path / "twin.csv", network, dict(zip(roles, names, strict=True)))
    fixed, adaptive = (fit_building(record, network, method) for method in ("offline", "ukf"))
    assert adaptive.score.ratio < fixed.score.ratio < 1
    assert 10 < adaptive.estimates.temperature_c.min() < adaptive.estimates.temperature_c.max() < 35
    assert np.linalg.eigvalsh(adaptive.estimates.last.covariance).min() > 0
