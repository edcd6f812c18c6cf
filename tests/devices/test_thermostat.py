from itertools import product

import numpy as np
import pytest
from house import fleet_frame
from hypothesis import given, settings
from hypothesis import strategies as st
from numba import njit
from pyomo.core import ConcreteModel, Constraint, Param, Var
from rooms import duty_cycle

from aggregator import Broadcast, Fleet
from aggregator.devices import DeviceSet
from aggregator.devices.fleet import inputs_of
from aggregator.devices.thermostat import deciding_edge, next_mode, switch
from formulations import thermostat as compiled
from formulations.window.mld import add_lockout, add_thermostat


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "ambient_c"), [("heating", 5.0), ("cooling", 33.0)])
def test_energy_in_equals_energy_lost(kind, ambient_c):
    fleet = Fleet.from_frame(fleet_frame(8, kind=kind, ambient_offset_c=1.5))
    devices, inputs = DeviceSet.of(fleet, 10), inputs_of(fleet, ambient_c)
    temperature, on = fleet.setpoint_c, np.zeros(8, dtype=bool)
    pumped = lost = running = 0
    for _ in range(steps := 17280):
        on = next_mode(fleet.thermostats.soc(temperature), on)
        after = devices.step(np.stack([temperature] * 2), on, inputs)[0]
        pumped += on * fleet.rated_kw * fleet.cop * (1 if kind == "heating" else -1) / 360
        lost += ((temperature + after) / 2 - ambient_c - 1.5) / fleet.resistance_c_per_kw / 360
        temperature, running = after, running + on / steps
    stored = fleet.capacitance_kwh_per_c * (temperature - fleet.setpoint_c)
    assert pumped == pytest.approx(lost + stored, rel=1e-6)
    assert running == pytest.approx(duty_cycle(fleet, ambient_c), abs=0.015)


@given(st.floats(-1, 2), st.booleans(), st.floats(0, 1), st.booleans())
def test_a_broadcast_acts_only_inside_the_dead_band(soc, on, threshold, increase):
    mode = next_mode(np.array(soc), np.array(on), *Broadcast(threshold, increase).bands[0])
    if not 0 < soc < 1:
        assert mode == (soc <= 0)
    else:
        assert mode == (increase if (soc <= threshold if increase else soc >= threshold) else on)


@njit
def compiled_mode(soc, was_on, locked, low, high):
    return compiled.next_mode(soc, was_on, locked, low, high), compiled.deciding_edge(was_on, low, high)


def milp_modes(soc, was_on, locked, low, high):
    """Every mode that the constraints allow, by trying each value of the binaries."""
    model = ConcreteModel()
    model.loads = model.steps = [0]
    model.x = Var([0], [0], initialize=soc)
    model.full, model.empty, model.on = (Var([0], [0]) for _ in range(3))
    model.low, model.high, model.reach, model.was_on = {(0, 0): low}, {(0, 0): high}, [200], [int(was_on)]
    model.keeps = Param(initialize=0)
    model.held_at_start = {(0, mode, 0): int(locked and was_on == mode) for mode in (0, 1)}
    add_lockout(model)
    add_thermostat(model)
    allowed = set()
    for full, empty, on in product((0, 1), repeat=3):
        model.full[0, 0], model.empty[0, 0], model.on[0, 0] = full, empty, on
        model.entered[0, 0, 0], model.entered[0, 0, 1] = int(was_on > on), int(on > was_on)
        if all(row.slack() >= 0 for row in model.component_data_objects(Constraint)):
            allowed.add(bool(on))
    return allowed


EDGES = st.lists(st.integers(0, 10), min_size=2, max_size=2).map(sorted)


@pytest.mark.slow
@settings(max_examples=300)
@given(st.integers(-2, 12), st.booleans(), st.booleans(), EDGES)
def test_the_general_the_compiled_and_the_milps_rule_are_one(place, was_on, locked, edges):
    """On a coarse grid, so that a load is often exactly on an edge, where the MILP must leave a margin."""
    soc, low, high = (each / 10 for each in (place, *edges))
    lockout = np.full((2, 1), 5)
    (general,), _ = switch(
        np.array([soc]), np.array([was_on]), np.array([9 - 8 * locked]), lockout, low, high
    )
    mode, edge = compiled_mode(soc, was_on, locked, low, high)
    assert edge == deciding_edge(was_on, low, high)
    if high > 0 or soc != 0:  # at the empty edge itself, only the general rule lets the load beat a band
        assert mode == general
    if soc not in (low, high):
        assert milp_modes(10 * soc, was_on, locked, 10 * low, 10 * high) == {general}
