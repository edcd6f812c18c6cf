import numpy as np
import pytest
from house import fleet_frame
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp

from aggregator import Fleet
from aggregator.devices.broadcast import IDLE
from aggregator.markets.synthetic import synthetic_signal
from aggregator.simulation.accuracy import clusters_by_rating, estimation_errors
from aggregator.simulation.aggregator_options import aggregator_options
from aggregator.simulation.case import load_case
from aggregator.simulation.homes import Homes
from aggregator.simulation.meters import Meters
from aggregator.simulation.signals import forcing, high_pass
from aggregator.simulation.simulation import Simulation

FAULTS = {
    "fleet.min_on_s": 180,
    "fleet.min_off_s": 120,
    "fleet.air_share": 0.3,
    "fleet.mix": {"space-heaters": 1, "fridges": 1},
    "noise.correlation": 0.95,
    "noise.bias": 0.02,
    "noise.tail_dof": 3,
    "noise.sensor_step_c": 0.1,
    "comms.report_delay_s": 120,
    "comms.report_loss": 0.3,
    "comms.reading_loss": 0.3,
    "comms.reading_late": 0.2,
    "comms.broadcast_loss": 0.2,
    "comms.broadcast_late": 0.2,
    "comms.silent_substations": 1,
    "occupants.setpoint_changes_per_day": 50,
    "occupants.opt_outs_per_day": 50,
    "estimator.known_noise": False,
}


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.lists(st.booleans(), min_size=len(FAULTS), max_size=len(FAULTS)),
    st.sampled_from(["predictor", "mhse", "belief", "markov", "exact"]),
    st.integers(0, 1000),
)
def test_under_any_faults_no_broadcast_breaks_a_lockout_or_a_dead_band(chosen, kind, seed):
    faults = {key: value for (key, value), use in zip(FAULTS.items(), chosen, strict=True) if use}
    small = {
        "fleet.loads_per_substation": 6,
        "duration_s": 500,
        "warmup_s": 150,
        "comms.report_s": 150,
        "signal.band": 2,
    }
    case = load_case("lfc", small | faults | {"estimator.kind": kind, "seed": seed, "compute.workers": 0})
    least = np.array([faults.get("fleet.min_off_s", 0), faults.get("fleet.min_on_s", 0)]) / 10
    with Simulation.of(case) as simulation:
        simulation.warm_up()
        plant, switched_at = simulation.homes.plant, np.full(12, -np.inf)
        for k in range(case.scenario.steps):
            was_on, soc = plant.on, simulation.homes.soc
            row = simulation.step()
            switched = plant.on != was_on
            assert (k - switched_at >= least[was_on.astype(int)])[switched].all()
            assert not (switched & np.where(plant.on, soc >= 1, soc <= 0)).any()
            assert np.isfinite(
                [value for name, value in row.items() if name not in ("uncertainty_kw", "solve_ms")]
            ).all()
            assert np.isfinite(row["uncertainty_kw"]) == (kind in ("belief", "markov"))
            switched_at[switched] = k
        assert (
            simulation.aggregator.solves["fallback"] == simulation.aggregator.solves["convex_fallback"] == 0
        )


def test_the_seed_alone_fixes_the_fleet_and_the_noise():
    def start(**changes):
        with Simulation.of(
            load_case("lfc", {"warmup_s": 900, "compute.workers": 0, **changes})
        ) as simulation:
            simulation.warm_up()
            return [
                *simulation.homes.plant.temperature_c,
                *simulation.meters.reading_kw,
                *simulation.case.signal[:9],
            ]

    assert start() == start(
        estimator={"kind": "exact", "parameters": "true"}, duration_s=600, comms={"broadcast_loss": 0.5}
    )
    assert start() != start(seed=1)


def test_the_controller_is_told_only_class_averages():
    case = load_case("field")
    options = aggregator_options(case)
    assert np.ptp(options["fleet"].capacitance_kwh_per_c) == 0 < np.ptp(case.fleet.capacitance_kwh_per_c)
    assert not {"process_noise_c", "measurement_noise_kw", "sensor_step_c"} & {
        *options,
        *options["estimator_settings"],
    }


def test_meter_faults_have_the_stated_statistics():
    noise = {"correlation": 0.8, "tail_dof": 5, "bias": 0.02}
    case = load_case(
        "lfc",
        {
            "fleet.substations": 600,
            "fleet.loads_per_substation": 2,
            "noise": noise,
            "comms.reading_loss": 0.3,
        },
    )
    homes, meters, errors = Homes(case), Meters(case), []
    for _ in range(600):
        homes.advance(IDLE)
        meters.measure(homes)
        errors.append((meters.reading_kw - homes.substation_kw) / case.meter_noise_kw)
    assert np.isnan(errors).mean() == pytest.approx(0.3, abs=0.01)
    bias = np.nanmean(errors, axis=0)
    errors = np.array(errors) - bias
    assert (bias.std(), np.nanstd(errors)) == pytest.approx((1, 1), abs=0.15)
    assert np.nanmean(errors[1:] * errors[:-1]) == pytest.approx(0.8, abs=0.04)
    assert stats.kurtosis((errors[1:] - 0.8 * errors[:-1]).ravel(), nan_policy="omit") > 2
    duty = (case.fleet.setpoint_c - 5) / case.fleet.resistance_c_per_kw / case.fleet.cop
    assert case.meter_noise_kw.sum() == pytest.approx(0.02 * 5 * duty.sum(), rel=1e-3)


def test_a_two_node_house_follows_its_differential_equations():
    case = load_case("lfc", {"fleet.air_share": 0.3, "noise.process_c": 0})
    homes, fleet = Homes(case), case.fleet
    plant = homes.plant
    state = [plant.temperature_c[0], fleet.setpoint_c[0]]
    for _ in range(200):
        homes.advance(IDLE)

        def rates(_, y, heat=fleet.cop[0] * fleet.rated_kw[0] * plant.on[0]):
            to_mass, c = 3 * (y[0] - y[1]), fleet.capacitance_kwh_per_c[0]
            return [
                (heat - to_mass - (y[0] - 5) / fleet.resistance_c_per_kw[0]) / (0.3 * c),
                to_mass / (0.7 * c),
            ]

        state = solve_ivp(rates, (0, 1 / 360), state, rtol=1e-9).y[:, -1]
    assert plant.temperature_c[0] == pytest.approx(state[0], abs=1e-6)


def test_estimation_errors_match_a_case_worked_by_hand():
    fleet = Fleet.from_frame(fleet_frame(4, rated_kw=[5, 9, 6, 8], deadband_c=[1, 0.5, 0.5, 1.5]))
    cluster = clusters_by_rating(fleet, 2)
    assert cluster.tolist() == [0, 1, 0, 1]
    errors = estimation_errors(fleet, cluster, np.array([0.3, 0.2, -0.3, -0.2]), np.array([1.0, 0, -1, -1]))
    assert errors == pytest.approx((0.15 / 1.5 + 0.2 / 2, 0 + 1, 5 - 6 - 8))


def test_forcing_follows_equation_16():
    sent = forcing(0, 4000, 0.1, 0.025)
    increase, moves = (
        np.array([each.increase for each in sent]),
        np.diff([each.soc_threshold for each in sent]),
    )
    assert (increase[1:] != increase[:-1]).mean() == pytest.approx(0.1, abs=0.015)
    assert (moves * np.where(increase[1:], 1, -1) >= 0).all()
    assert np.abs(moves).max() == pytest.approx(0.025, abs=1e-3)


def test_the_synthetic_signal_is_one_signal_at_any_step_and_length():
    assert synthetic_signal(3, 10, 100, "lively") == pytest.approx(
        synthetic_signal(3, 2, 900, "lively")[:500:5]
    )
    assert synthetic_signal(3, 10, 100_000, "slow").std() == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize(("hertz", "gain"), [(0.0005, 0.0), (0.02, 0.5**0.5), (0.045, 1.0)])
def test_the_high_pass_is_three_decibels_down_at_its_cut_off(hertz, gain):
    wave = np.sin(2 * np.pi * hertz * 10 * np.arange(4000))
    assert high_pass(wave, 0.02, 10)[1000:].std() / wave[1000:].std() == pytest.approx(gain, abs=0.01)
