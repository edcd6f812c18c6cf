"""An uncontrolled fleet: the plant of a demand study, and the runs that identify its models."""

import math
from collections.abc import Iterable, Iterator
from itertools import islice, repeat

import numpy as np

from aggregator.core.arrays import Bools, Floats
from aggregator.core.errors import InputError
from aggregator.demand.markov import MarkovModel, batch_of, identify_markov
from aggregator.devices.device_set import DeviceSet
from aggregator.devices.fleet import Fleet, inputs_of
from aggregator.devices.inputs import Inputs
from aggregator.devices.presets import draw_fleet
from aggregator.devices.thermostat import next_mode
from aggregator.io.formats.demand_record import DemandRecord
from aggregator.io.formats.weather import read_weather
from aggregator.simulation.demand_scenario import DemandScenario

_LONGEST_STEP_S = 4.0  # thermostats are looked at this often, however slow the meter


def free_run(
    fleet: Fleet, ambient_c: Iterable[float], step_s: float, rng: np.random.Generator
) -> Iterator[tuple[Floats, Bools]]:
    """Each step's SOC and mode (eqs. 24 and 25), from a start at random points of the cycles."""
    devices = DeviceSet.of(fleet, step_s)
    thermostats = fleet.thermostats
    on = None
    for outdoor_c in ambient_c:
        inputs = Inputs(np.full(len(fleet), outdoor_c), thermostats)
        if on is None:
            x, duty = devices.steady_state(inputs)
            x[0] = thermostats.temperature_c(rng.random(len(fleet)))
            on = rng.random(len(fleet)) < duty
        soc = thermostats.soc(x[0])
        on = next_mode(soc, on)
        yield soc, on
        x = devices.step(x, on, inputs)


def simulate_demand(scenario: DemandScenario) -> DemandRecord:
    """The true demand, and a meter's noisy readings of it."""
    loads, meter = (np.random.default_rng([scenario.seed, stream]) for stream in range(2))
    steps = int(scenario.duration_s / scenario.step_s + 1e-9)
    weather = scenario.weather
    noise = scenario.noise
    phase = 2 * np.pi * scenario.step_s * np.arange(steps) / weather.period_s
    ambient_c: Floats = weather.ambient_c + weather.swing_c * np.sin(phase)
    notes = []
    if weather.file:
        sampled = read_weather(weather, scenario.step_s, steps)
        ambient_c = sampled.values
        notes = sampled.notes
    fleet = draw_fleet(scenario.fleet.preset, [0] * scenario.fleet.loads, loads)
    parts = math.ceil(scenario.step_s / _LONGEST_STEP_S)
    finer_c = (value for value in ambient_c for _ in range(parts))
    history = islice(free_run(fleet, finer_c, scenario.step_s / parts, loads), 0, None, parts)
    true_kw = np.array([fleet.rated_kw @ on for _, on in history])
    if not true_kw.any():
        raise InputError(
            f"No load ever runs at {ambient_c.min():.3g} to {ambient_c.max():.3g} °C. "
            "Change fleet.preset or weather.ambient_c."
        )
    noise_kw = noise.measurement * float(true_kw.mean())
    error_kw = meter.normal(0, noise_kw, steps)
    error_kw[meter.random(steps) < noise.outliers] *= noise.outlier_size
    error_kw[meter.random(steps) < noise.missing] = np.nan
    if np.isnan(error_kw).all():
        raise InputError("Every reading is lost. Lower noise.missing, or raise duration_s.")
    label = f"{len(fleet):,} synthetic {scenario.fleet.preset}"
    return DemandRecord(scenario.step_s, true_kw + error_kw, ambient_c, true_kw, noise_kw, label, notes)


def identify_models(
    scenario: DemandScenario, ambient_c: Floats, step_s: float, bins: int, groups: int = 1
) -> MarkovModel:
    """A model of one average load at each temperature, from a fleet that is not the plant's.

    The loads fall into `groups` of equal size, by how fast they cycle.
    """
    rng = np.random.default_rng([scenario.seed, 2])
    size = scenario.models
    fleet = draw_fleet(scenario.fleet.preset, [0] * size.loads, rng)
    _, duty = DeviceSet.of(fleet, step_s).steady_state(inputs_of(fleet, float(np.mean(ambient_c))))
    speed = duty * (1 - duty) * fleet.rated_kw * fleet.cop / (fleet.capacitance_kwh_per_c * fleet.deadband_c)
    group = speed.argsort(kind="stable").argsort() * groups // size.loads
    parts = math.ceil(step_s / _LONGEST_STEP_S)
    models = []
    for value in ambient_c:
        # The same random start for each, so that the models differ by their temperature alone.
        start = np.random.default_rng([scenario.seed, 3])
        history = free_run(fleet, repeat(value, size.steps), step_s / parts, start)
        models.append(identify_markov(history, fleet.rated_kw, bins, group))
    return batch_of(models).over(parts).resized(1 / size.loads)
