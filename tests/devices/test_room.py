"""The room's closed forms and compiled loops, against the general code that needs only its step."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from house import Houses, fleet_frame

from aggregator import Aggregator, Broadcast, Fleet
from aggregator.core import registry
from aggregator.devices import Device, DeviceSet
from aggregator.devices.fleet import inputs_of
from aggregator.devices.interface import device_of
from aggregator.devices.noise import Noise
from aggregator.devices.room import Room, first_order, with_mass
from aggregator.filters import unscented
from aggregator.filters.kalman import Gaussian
from aggregator.learning.observations import LoadContext, Observations
from aggregator.learning.room_filters import TWO_NODES, RoomFilters

FRAME = fleet_frame(12, 2, min_on_s=30, min_off_s=20)


@pytest.fixture
def twins(monkeypatch):
    """The same loads as a device that is not the room, and so has no compiled loop."""
    monkeypatch.setattr(registry, "_KINDS", dict(registry._KINDS))
    registry.register("twin")(type("Twin", (Room,), {}))
    return lambda frame: Fleet.from_frame(frame.assign(kind="twin"))


@pytest.mark.parametrize(("kind", "ambient_c"), [("heating", 5.0), ("cooling", 33.0)])
def test_its_closed_forms_are_what_stepping_finds(kind, ambient_c):
    fleet = Fleet.from_frame(fleet_frame(6, kind=kind, ambient_offset_c=1.5))
    inputs = inputs_of(fleet, ambient_c)
    (room,) = DeviceSet.of(fleet, 10).devices
    x, _ = room.steady_state(fleet.setpoint_c, inputs)
    own, general = room.envelope(x, inputs), Device.envelope(room, x, inputs)
    assert own.size_kwh == pytest.approx(fleet.capacitance_kwh_per_c * fleet.deadband_c / fleet.cop, rel=1e-3)
    assert own.size_kwh == pytest.approx(general.size_kwh, rel=1e-3)
    assert own.leak_kw == pytest.approx(general.leak_kw)

    house = device_of(Room, 10, with_mass(fleet.columns_of(fleet.groups[0]), 10, 0.3, 3.0))
    for device in (room, house):
        found_x, found_duty = Device.steady_state(device, fleet.setpoint_c, inputs)
        assert found_x == pytest.approx(x, abs=1e-3)
        assert device.steady_state(fleet.setpoint_c, inputs)[1] == pytest.approx(found_duty, abs=1e-4)
        assert found_duty == pytest.approx(own.duty, abs=1e-4)


def test_compiled_particles_move_as_general_ones_do(twins):
    """Their random numbers are the same, so only rounding may tell them apart."""
    found = []
    for fleet in (Fleet.from_frame(FRAME), twins(FRAME)):
        steering = Aggregator(
            fleet, estimator="belief", learning="off", learn_noise=False, process_noise_c=0.01
        )
        houses = Houses(FRAME)
        steering.report(houses.temperature, houses.on)
        for k in range(60):
            sent = steering.step_open_loop(Broadcast(0.5 + 0.3 * np.sin(k / 5), k % 20 < 10), 5.0)
        found.append((steering.loads()[["temperature_c", "on"]].to_numpy(), sent.uncertainty_kw))
    assert found[0][0] == pytest.approx(found[1][0], abs=0.01)
    assert found[0][1] == pytest.approx(found[1][1], rel=0.02)
    assert found[0][1] > 1


def test_the_compiled_filter_is_the_unscented_transform_of_the_rooms_step():
    fleet = Fleet.from_frame(fleet_frame(1, 1))
    filters = RoomFilters(
        replace(TWO_NODES, walk=0, drift_walk=0, speed_spread=0.5, rate_spread=0.3),
        np.array([[0.002, 0.05, 0.001]]),
        fleet.thermostats,
        10,
        1,
    )
    filters.covariance[0, 0] = 0.01
    lower = np.tril_indices(7)
    covariance = np.zeros((7, 7))
    covariance[lower] = covariance.T[lower] = filters.covariance[0]

    def after(steps, points):
        air_c, gain, leak, drift, mass_c, coupling, mass_rate = points.T
        loss = leak + coupling
        parameters = first_order(np.ones(15), 1 - loss, gain / loss, drift) | {"lift_c": gain / loss}
        room = device_of(Room, 10, parameters | {"mass_share": coupling / loss, "mass_rate": mass_rate})
        for _ in range(steps):
            air_c, mass_c = room.step((air_c, mass_c), True, inputs_of(fleet, 5.0), Noise())
        return np.column_stack([air_c, gain, leak, drift, mass_c, coupling, mass_rate])

    # The last row is a stretch of its own, since the relay's bounds are due before it.
    expected = Gaussian(filters.mean[0].copy(), covariance)
    for steps in (15, 1):
        expected, _ = unscented.transform(expected, partial(after, steps), unscented.Scaling(alpha=7**-0.5))

    one = np.ones(1, dtype=np.int64)
    rows = Observations(
        np.full((16, 1), np.nan), np.ones((16, 1)), np.full((16, 1), 5.0), np.zeros((16, 1, 2))
    )
    no_relay = {
        "relay_from": 99 * one,
        "lockout": np.zeros((2, 1), dtype=np.int64),
        "zone": 0 * one,
        "held": one,
    }
    thermostat = {"setpoint_c": fleet.setpoint_c, "span_c": fleet.deadband_c, "responsive": one > 0}
    rest = {"was_on": np.ones(1), "gap": 0 * one, "first": 0 * one, "end": 16 * one}
    context = LoadContext(
        **no_relay, **thermostat, **rest, sensor_step_c=0.0, miss_rate=0.0, row_steps=1, start=0
    )
    filters.run(rows, context, 0 * one, np.zeros(1), np.zeros(1))
    assert filters.mean[0] == pytest.approx(expected.mean, rel=1e-9)
    assert filters.covariance[0] == pytest.approx(expected.covariance[lower], rel=1e-6, abs=1e-16)


@pytest.mark.parametrize("learning", ["adaptive", "single"])
def test_only_the_chosen_learner_runs_and_health_describes_it(learning, monkeypatch):
    ran = set()
    real = RoomFilters.run
    monkeypatch.setattr(RoomFilters, "run", lambda own, *rest: ran.add(own.name) or real(own, *rest))
    frame = fleet_frame(12, 2)
    houses = Houses(frame, process_c=0.002)
    for _ in range(270):
        houses.obey(0.0, True)
    told = Fleet.from_frame(frame.assign(resistance_c_per_kw=1.3 * frame["resistance_c_per_kw"]))
    steering = Aggregator(told, estimator="predictor", learning=learning)
    steering.report(*houses.history(270), ambient_c=5.0)
    health = steering.health
    assert ran == ({"given"} if learning == "single" else set(health["loads_by_model"]))
    assert (health["filter"], health["learner"], health["loads_by_model"]["one node"]) == (
        "unscented",
        learning,
        len(frame),
    )
    assert steering.baseline_kw(5.0) == pytest.approx(houses.baseline, rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("learning", ["off", "adaptive"])
def test_the_compiled_filter_finds_what_the_general_one_does(twins, learning):
    frame = fleet_frame(12, 2)
    houses = Houses(frame, process_c=0.002)
    for _ in range(360):
        houses.obey(0.0, True)
    temperature_c, on = houses.history(360)
    read_c = temperature_c + np.random.default_rng(0).normal(0, 0.05, temperature_c.shape)
    read_c[np.arange(360) % 6 != 5] = np.nan
    told = (
        frame if learning == "off" else frame.assign(resistance_c_per_kw=1.3 * frame["resistance_c_per_kw"])
    )
    found_c, baselines_kw = [], []
    for fleet in (Fleet.from_frame(told), twins(told)):
        noise = {"process_noise_c": 0.002, "sensor_noise_c": 0.05, "learn_noise": False}
        steering = Aggregator(fleet, estimator="predictor", learning=learning, **noise)
        steering.report(read_c, on, ambient_c=5.0)
        steering.step_open_loop(Broadcast(0.0, True), 5.0)
        found_c.append(steering.loads()["temperature_c"].to_numpy())
        baselines_kw.append(steering.baseline_kw(5.0))
    assert np.abs(found_c[0] - found_c[1]).mean() < (0.002 if learning == "off" else 0.01)
    assert np.abs(np.subtract(found_c, houses.temperature)).mean(axis=1).max() < 0.02
    assert baselines_kw == pytest.approx([houses.baseline] * 2, rel=0.06)
