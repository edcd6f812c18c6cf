"""Learning in the loop, on synthetic heaters: what it does for a forecast, and what batching saves."""

import time

import numpy as np
from support.common import arguments, hardware, print_table, require

from aggregator.identification.device.filters import METHODS
from aggregator.identification.device.model import roll, to_rates
from aggregator.learning.burger import BurgerLearner

REPORT, STEP_H, AMBIENT_C = 90, 1 / 360, 5.0
AVERAGE = np.array([np.exp(-STEP_H / 14), 35.0, 0.0])
CASES = {
    "Noise 0.001 °C": (1e-3, 0.0, False),
    "Noise 0.005 °C": (5e-3, 0.0, False),
    "Noise 0.001 °C, readings in 0.1 °C": (1e-3, 0.1, False),
    "Noise 0.001 °C, two-node houses": (1e-3, 0.0, True),
    "Noise 0.005 °C, both faults": (5e-3, 0.1, True),
}


def heaters(loads, reports, noise_c, two_nodes=False):
    """Table I's heaters under their thermostats and stray broadcasts: temperatures, modes, set-points, θ."""
    rng = np.random.default_rng(1)
    ranges = np.array([(5, 9), (2, 3), (1.5, 2.5), (5, 9), (19, 23), (0.25, 1), (-0.5, 0.5)])
    rated, cop, resistance, capacitance, setpoint_c, band_c, start = rng.uniform(*ranges.T, (loads, 7)).T
    air_c, on = np.empty((reports * REPORT + 1, loads)), np.empty((reports * REPORT, loads))
    air_c[0], mass_c, mode = setpoint_c + band_c * start, setpoint_c.copy(), rng.random(loads) < 0.45
    air_share, coupling = (0.3, 3.0) if two_nodes else (1.0, 0.0)
    for k in range(len(on)):
        error_c = air_c[k] - setpoint_c
        on[k] = mode = np.where(np.abs(error_c) > band_c / 2, error_c < 0, mode ^ (rng.random(loads) < 0.004))
        from_mass_kw = coupling * (mass_c - air_c[k])
        heat_kw = (AMBIENT_C - air_c[k]) / resistance + rated * cop * mode + from_mass_kw
        air_c[k + 1] = air_c[k] + STEP_H * heat_kw / (air_share * capacitance) + rng.normal(0, noise_c, loads)
        mass_c -= STEP_H * from_mass_kw / (0.7 * capacitance)
    theta = np.column_stack([1 - STEP_H / resistance / capacitance, resistance * rated * cop, 0 * cop])
    return air_c, on, setpoint_c, theta


def learnt(method, read_c, on, setpoint_c, noise_c, sensor_step_c):
    learner = BurgerLearner(
        method, np.tile(AVERAGE, (len(setpoint_c), 1)), setpoint_c, 10.0, np.zeros(len(setpoint_c), dtype=int)
    )
    ambient_c, noise_c = np.full(on[:REPORT].shape, AMBIENT_C), np.full(len(setpoint_c), noise_c)
    for k in range(0, len(on), REPORT):
        learner.update(read_c[k : k + REPORT + 1], ambient_c, on[k : k + REPORT], noise_c, sensor_step_c)
    return learner.theta


def forecasts(loads):
    rows = []
    for name, (noise_c, step_c, two_nodes) in CASES.items():
        air_c, on, setpoint_c, true = heaters(loads, 9, noise_c, two_nodes)
        read_c = np.round(air_c / step_c) * step_c if step_c else air_c
        models = [learnt(method, read_c, on[:-REPORT], setpoint_c, noise_c, step_c) for method in METHODS]
        rows.append([name])
        for theta in (np.tile(AVERAGE, (loads, 1)), *models, true):
            weather_c = np.full(REPORT, AMBIENT_C)
            forecast_c = roll(to_rates(theta), air_c[-REPORT - 1], weather_c, on[-REPORT:, :, None])
            rows[-1].append(f"{np.sqrt(np.mean((forecast_c - air_c[-1]) ** 2)):.3f}")
    title = f"Error of a 15-minute forecast after two hours of reports, {loads} heaters (°C)"
    print_table(title, ["Plant", "Class averages", *METHODS, "True one-node θ"], rows)
    averages, *learnt_c, _ = map(float, rows[0][1:])
    require(
        "At low noise, the worst filter's share of the class averages' error",
        max(learnt_c) / averages,
        most=0.5,
    )


def speed(batch, singles):
    air_c, on, setpoint_c, _ = heaters(batch, 1, 1e-3)

    def seconds(method, loads):
        start = time.perf_counter()
        learnt(method, air_c[:, loads], on[:, loads], setpoint_c[loads], 1e-3, 0.0)
        return time.perf_counter() - start

    rows = []
    for method in METHODS:
        together = min(seconds(method, slice(None)) for _ in range(3)) / batch
        alone = np.median([seconds(method, slice(load, load + 1)) for load in range(singles)])
        rows.append([method, alone * 1e6, together * 1e6, f"1/{alone / together:.0f}"])
    print_table(
        "Cost of one report, per device",
        ["Filter", "Alone (µs)", f"In a batch of {batch:,} (µs)", "Ratio"],
        rows,
    )


if __name__ == "__main__":
    quick = arguments(__doc__).parse_args().quick
    print(hardware())
    forecasts(20 if quick else 1000)
    speed(200 if quick else 10_000, 3 if quick else 100)
