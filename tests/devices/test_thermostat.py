import numpy as np
import pytest
from house import fleet_frame
from hypothesis import given
from hypothesis import strategies as st

from aggregator import Broadcast, Fleet
from aggregator.devices.thermal import duty_cycle, next_temperature, theta_of
from aggregator.devices.thermostat import next_mode, soc_of, span_c


@pytest.mark.parametrize(("kind", "ambient_c"), [("heating", 5.0), ("cooling", 33.0)])
def test_energy_in_equals_energy_lost(kind, ambient_c):
    fleet = Fleet.from_frame(fleet_frame(8, kind=kind, ambient_offset_c=1.5))
    theta, temperature, on = theta_of(fleet, 10), fleet.setpoint_c, np.zeros(8, dtype=bool)
    pumped = lost = running = 0
    for _ in range(steps := 17280):
        on = next_mode(soc_of(temperature, fleet.setpoint_c, span_c(fleet)), on)
        after = next_temperature(theta, temperature, on, ambient_c)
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
