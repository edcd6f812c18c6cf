"""From a scenario to the fleet, weather and signal that it describes."""

import datetime as dt
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.calendar import MONDAY_NOON, Calendar
from aggregator.core.durations import DAY_S
from aggregator.core.errors import InputError
from aggregator.core.fingerprint import code_digest
from aggregator.core.kind import build, call
from aggregator.core.registry import kinds_of
from aggregator.core.streams import stream
from aggregator.devices import Device, DeviceSet
from aggregator.devices.classes import is_appliance, is_house
from aggregator.devices.customers import usual_inputs
from aggregator.devices.feeder import Feeder
from aggregator.devices.fleet import Fleet
from aggregator.devices.presets import PRESETS, draw_fleet
from aggregator.devices.schedules import Schedules
from aggregator.devices.serving import check_serves
from aggregator.devices.transformers import Limits
from aggregator.devices.uncertainty import departed
from aggregator.estimators.interface import check_estimator_serves
from aggregator.io.formats.draws import DrawsFile, read_draws
from aggregator.io.formats.feeder import read_feeder
from aggregator.io.formats.fleet import load_fleet
from aggregator.io.formats.other_load import HomesPower, read_other_load
from aggregator.io.formats.schedules import read_schedules
from aggregator.io.formats.signal import read_signal
from aggregator.io.formats.weather import read_sunshine, read_weather
from aggregator.io.tables.decoding import read_bytes
from aggregator.io.times.sampling import Sampled
from aggregator.io.times.wall_clock import find_zone
from aggregator.markets.interface import Product, Setup
from aggregator.markets.synthetic import synthetic_signal
from aggregator.planning.market import Market, read_market
from aggregator.runtime.clock import Clock
from aggregator.simulation.draws import Draws, generated, replayed
from aggregator.simulation.overloads import limits_of
from aggregator.simulation.scenario import Scenario, load_scenario
from aggregator.simulation.signals import high_pass

NOON_S = 43200.0  # when a run begins, if its inputs have no time
_USUAL_SWING_HZ = 0.04  # which gives a synthetic frequency about the spread of the continent's
_LEAST_SAMPLE_H = 6
_WHOLE_LOAD = 5.0  # thermostatic loads are a fifth of a substation's (Vrettos et al., Section VI)


@dataclass(frozen=True)
class Inputs:
    """What a scenario's files hold. It is the same for every seed, and needs no file to travel with it."""

    fleet: Fleet | None
    feeder: Feeder | None
    weather: Sampled | None
    sunshine: Sampled | None
    signal: Sampled | None
    other_load: HomesPower | None
    notes: list[str]
    digest: str
    market: Market
    uncertainty: dict[str, Floats]  # the fleet table's columns of it
    devices: Mapping[str, type[Device]]  # those that the fleet has, or that its presets name
    schedules: Schedules | None = None
    draws: DrawsFile | None = None
    sample: Sampled | None = None  # of the signal, for a plan
    forecast: Sampled | None = None  # of the weather, for a plan


@dataclass(frozen=True)
class Case:
    scenario: Scenario
    inputs: Inputs
    fleet: Fleet  # the true one
    table: Fleet  # as the scenario gives it, before any departure
    ambient_c: Floats  # the warm-up's steps, then the run's
    product: Product
    signal: Floats  # the scenario's own, as the product asks it. The grid may send another.
    signal_label: str
    whole_load_kw: Floats  # by substation
    meter_noise_kw: Floats
    limits: Limits  # on the readings
    other_kw: Floats  # the mean of what else is in each reading

    def ambient_at(self, step: int) -> float:
        return float(self.ambient_c[self.scenario.lead_steps + step])

    def period_of(self, step: Any) -> Any:
        """The market's period in which a step, or each of several, begins."""
        return self.inputs.market.period_at(step * self.scenario.step_s)

    @property
    def calendar(self) -> Calendar:
        """The market's or the weather's, or failing those the signal's."""
        start, signal = self.inputs.market.start, self.inputs.signal
        return signal.start if signal and start.kind == "elapsed" else start

    @cached_property
    def clock(self) -> Clock:
        """It is not set if the inputs have no time, and no schedule needs one."""
        clock, schedules = Clock(), self.fleet.schedules
        if self.calendar.kind != "elapsed" or schedules:
            start = (
                MONDAY_NOON if self.calendar.kind == "elapsed" else self.calendar.at([0])[0].to_pydatetime()
            )
            if schedules and schedules.timezone and not start.tzinfo:
                start = start.replace(tzinfo=ZoneInfo(schedules.timezone))
            clock.set("start", start, 0.0)
        return clock

    def draws_time_s(self, step: int) -> float:
        """From the midnight before the warm-up. A run whose inputs have no time begins at noon."""
        lead_steps, step_s = self.scenario.lead_steps, self.scenario.step_s
        start_s = NOON_S if self.calendar.kind == "elapsed" else self.calendar.clock_s
        return (start_s - lead_steps * step_s) % DAY_S + (lead_steps + step) * step_s

    @cached_property
    def draws(self) -> Draws | None:
        if not self.fleet.is_tank.any():
            return None
        homes = self.fleet, self.scenario.seed, self.draws_time_s(self.scenario.steps)
        return replayed(self.inputs.draws, *homes) if self.inputs.draws else generated(*homes)

    def time_at(self, step: int) -> dt.datetime | None:
        return self.clock.at(step * self.scenario.step_s)

    @cached_property
    def devices(self) -> DeviceSet:
        """Those of the true fleet, as its table describes them."""
        return DeviceSet.of(self.fleet, self.scenario.step_s)


def read_inputs(scenario: Scenario, for_bids: bool = False) -> Inputs:
    """`for_bids`, nothing will be delivered, and the scenario's signal serves as a sample."""
    notes = _without_effect(scenario)
    step_s = scenario.step_s
    steps = scenario.steps
    keys = scenario.fleet
    homes = scenario.occupants
    zone = keys.timezone or scenario.weather.timezone
    clock = zone or scenario.market.timezone or scenario.market.chosen.timezone
    uncertainty: dict[str, Floats] = {}
    feeder = read_feeder(scenario.grid) if scenario.grid.file else None
    schedules = read_schedules(keys.schedules, zone, notes) if keys.schedules else None
    draws = read_draws(homes.draws, notes, homes.date_order, clock) if homes.draws else None
    fleet = load_fleet(keys.file, feeder, notes, uncertainty, schedules) if keys.file else None
    outdoors = (scenario.weather, step_s, steps, scenario.lead_steps)
    weather = read_weather(*outdoors) if scenario.weather.file else None
    full_at_hz = scenario.market.chosen.full_at_hz
    is_delivered = scenario.signal.file and not for_bids
    signal = read_signal(scenario.signal, step_s, steps, 0, full_at_hz) if is_delivered else None
    sample = _read_sample(scenario, for_bids, notes) if scenario.plans or for_bids else None
    forecast = _read_forecast(scenario, weather) if scenario.plan.weather_file else None
    sunshine = read_sunshine(*outdoors) if scenario.plant.chosen.feels_sun else None
    other = read_other_load(scenario.other_load, step_s) if scenario.other_load.file else None
    for source in (feeder, weather, signal, other, sample, forecast):
        notes += source.notes if source else []
    start = weather.start if weather else Calendar()
    if keys.timezone and not start.zone:  # for a product with no clock of its own, such as an event
        start = replace(start, zone=find_zone(keys.timezone))
    with_yesterday = scenario.plan.prices == "yesterday"
    market = read_market(scenario.market, scenario.duration_s, start, notes, with_yesterday)
    if not (scenario.plan.is_perfect or scenario.plans or for_bids):
        notes.append(
            "The forecasts in [plan] have no effect, since this run makes no plan. Set plan.rolling."
        )
    digest = hashlib.sha256()
    tables = (scenario.grid.file, keys.file, keys.schedules, homes.draws, scenario.other_load.file)
    for file in filter(None, (*tables, *scenario.kinds_files, *scenario.market.files)):
        digest.update(read_bytes(file))
    for series in filter(None, (weather, sunshine, signal, sample, forecast)):
        digest.update(series.values.tobytes())
    devices = (
        fleet.device_kinds if fleet else {k: v for k, v in kinds_of(Device).items() if k in keys.presets}
    )
    return Inputs(
        fleet,
        feeder,
        weather,
        sunshine,
        signal,
        other,
        notes,
        digest.hexdigest(),
        market,
        uncertainty,
        devices,
        schedules,
        draws,
        sample,
        forecast,
    )


def _without_effect(scenario: Scenario) -> list[str]:
    notes = [
        f"{name}.start has no effect without {name}.file."
        for name, table in (("signal", scenario.signal), ("weather", scenario.weather))
        if table.start and not table.file
    ]
    if scenario.weather.file and scenario.weather.warming_c_per_h:
        notes.append("weather.warming_c_per_h has no effect with weather.file.")
    return notes


def _read_sample(scenario: Scenario, for_bids: bool, notes: list[str]) -> Sampled | None:
    """An hour of it at the least, and a day or the run's length if the file has that."""
    keys, own = scenario.signal, scenario.plan.signal_file
    if not scenario.market.has_signal or not (own or (for_bids and keys.file)):
        if keys.file and scenario.market.has_signal:
            notes.append(
                "The plan's sample of the signal is synthetic. Give another day of yours in plan.signal_file."
            )
        return None
    if own == keys.file and not for_bids:
        notes.append(
            "plan.signal_file is the signal that is delivered, which flatters the plan. Give another day."
        )
    keys = keys.model_copy(update={"file": own, "start": None}) if own else keys
    fewest, most = min(scenario.steps, scenario.steps_in(3600)), max(scenario.steps, scenario.steps_in(DAY_S))
    sample = read_signal(keys, scenario.step_s, fewest, most, scenario.market.chosen.full_at_hz)
    if (hours := len(sample.values) * scenario.step_s / 3600) < _LEAST_SAMPLE_H:
        notes.append(
            f"The sample of the signal lasts only {hours:.3g} h from its start, so other hours may ask for "
            "more than these bids allow for. Give a day of it."
        )
    return sample


def _read_forecast(scenario: Scenario, weather: Sampled | None) -> Sampled:
    start = scenario.weather.start or (
        weather.start.labels([0])[0] if weather and weather.start.kind != "elapsed" else None
    )
    keys = scenario.weather.model_copy(update={"file": scenario.plan.weather_file, "start": start})
    return read_weather(keys, scenario.step_s, scenario.steps)


def plugin_code(scenario: Scenario, inputs: Inputs) -> list[str]:
    """Changes with the code of any plug-in that the scenario uses."""
    kinds = [kind for table in scenario.choices.values() for kind in (table.chosen, *table.named_kinds())]
    kinds += inputs.devices.values()
    return [digest for kind in kinds if (digest := code_digest(kind))]


def load_case(name_or_path: str | Path, overrides: Mapping[str, Any] | None = None) -> Case:
    scenario = load_scenario(name_or_path, overrides)
    return build_case(scenario, read_inputs(scenario))


def build_case(scenario: Scenario, inputs: Inputs) -> Case:
    fleet = table = _fleet(scenario, inputs)
    check_estimator_serves(scenario.estimator.chosen, fleet)
    check_serves(scenario.plant.chosen, fleet, "plant model")
    if scenario.estimator.parameters == "file":
        fleet = departed(table, inputs.uncertainty, stream(scenario.seed, "departure"))
    if inputs.weather:
        ambient_c = inputs.weather.values
    else:
        if scenario.weather.ambient_c is None:
            scenario = scenario.with_keys("weather", ambient_c=_usual_ambient_c(fleet))
        hours = np.maximum(np.arange(-scenario.lead_steps, scenario.steps), 0) * scenario.step_s / 3600
        ambient_c = scenario.weather.warming_c_per_h * hours + (scenario.weather.ambient_c or 0.0)
    mean_kw = _mean_kw(fleet, scenario.step_s, ambient_c[scenario.lead_steps :])
    meters = _meter_sizes(scenario, inputs.feeder, fleet, mean_kw)
    homes_kw = inputs.other_load.power_kw.mean(axis=0) if inputs.other_load else np.zeros(1)
    other_kw = fleet.sum_by_substation(np.resize(homes_kw, len(fleet)))
    limits = limits_of(scenario.limits, inputs.feeder, fleet.substations, mean_kw, other_kw)
    product, signal, label = requested(scenario, inputs.market.start, inputs.signal, scenario.steps)
    return Case(scenario, inputs, fleet, table, ambient_c, product, signal, label, *meters, limits, other_kw)


def requested(
    scenario: Scenario, start: Calendar, read: Sampled | None, steps: int
) -> tuple[Product, Floats, str]:
    """The product, what it asks in these steps, and what to call that signal."""
    market = scenario.market
    begins = None if start.kind == "elapsed" else start.at([0])[0].to_pydatetime()
    product = build(market.chosen, Setup(scenario.step_s, steps, begins), market.settings_for())
    signal, label = _signal(scenario, read, steps) if market.has_signal else (np.zeros(steps), "none")
    return product, call(product, "request", signal.copy()), label


def _mean_kw(fleet: Fleet, step_s: float, ambient_c: Floats) -> Floats:
    """Each substation's baseline, over the run's weather."""
    typical_c = np.quantile(ambient_c, np.linspace(0.05, 0.95, 10))
    devices = DeviceSet.of(fleet, step_s)
    by_load_kw = np.mean(
        [devices.baseline_kw(usual_inputs(fleet, each)) for each in typical_c.tolist()], axis=0
    )
    mean_kw = fleet.sum_by_substation(by_load_kw)
    if not mean_kw.sum() > 0:
        raise InputError(
            f"At {typical_c.mean():.1f} °C no load in this fleet needs to run, so there is nothing to "
            "regulate. Change weather.ambient_c, or with a file weather.start and weather.unit."
        )
    return mean_kw


def _meter_sizes(
    scenario: Scenario, feeder: Feeder | None, fleet: Fleet, mean_kw: Floats
) -> tuple[Floats, Floats]:
    """Each substation's whole load, and its meter's noise."""
    other_kw, noise_kw = (
        np.array([given.get(name, np.nan) for name in fleet.substations])
        for given in ((feeder.other_load_kw, feeder.meter_noise_kw) if feeder else ({}, {}))
    )
    whole_kw = np.where(np.nan_to_num(other_kw), mean_kw + other_kw, _WHOLE_LOAD * mean_kw)
    return whole_kw, np.where(np.isnan(noise_kw), scenario.noise.measurement * whole_kw, noise_kw)


def _fleet(scenario: Scenario, inputs: Inputs) -> Fleet:
    keys = scenario.fleet
    fleet = inputs.fleet
    feeder = inputs.feeder
    if fleet is None:
        numbers = np.arange(1, keys.substations + 1)
        substation: list[Any] = np.repeat(numbers, keys.loads_per_substation).tolist()
        if feeder:
            if not feeder.load_buses:
                raise InputError(
                    f"{feeder.name}: has no loads. Add some, or set fleet.file to a fleet with a bus column."
                )
            loads = [str(k + 1) for k in range(len(feeder.load_buses))]
            substation = feeder.substations_of(loads, feeder.load_buses)
        indoor_c = scenario.weather.indoor_c if keys.mix or inputs.weather else np.nan
        mix = dict(sorted(keys.mix.items()))
        rng = stream(scenario.seed, "fleet")
        fleet = draw_fleet(mix or keys.preset, substation, rng, indoor_c, inputs.devices)
        if schedules := inputs.schedules:
            names = np.where(is_house(fleet), np.resize(schedules.names.to_numpy(), len(fleet)), "")
            fleet = replace(fleet, schedule=names, schedules=schedules)
    if keys.switch != "both" and fleet.switch is None:
        fleet = replace(fleet, switch=np.full(len(fleet), keys.switch, dtype=object))
    if keys.comfort_c and fleet.comfort_below_c is None and fleet.comfort_above_c is None:
        allowance_c = np.resize(np.array(keys.comfort_c, dtype=float), len(fleet))
        fleet = replace(fleet, comfort_below_c=allowance_c, comfort_above_c=allowance_c)
    return replace(
        fleet,
        min_on_s=np.maximum(fleet.min_on_s, keys.min_on_s),
        min_off_s=np.maximum(fleet.min_off_s, keys.min_off_s),
        zone=_zones(fleet, keys.loads_per_zone) if keys.loads_per_zone else fleet.zone,
    )


def _zones(fleet: Fleet, size: int) -> Any:
    """Pieces of one substation, or runs of whole ones if none is larger than `size`."""
    index = fleet.substation_index
    sizes = np.bincount(fleet.substation_index)
    before = (np.cumsum(sizes) - sizes)[index]
    rank = np.argsort(np.argsort(index, kind="stable")) - before
    number = before // size if size >= sizes.max() else index * len(fleet) + rank // size
    return (np.unique(number, return_inverse=True)[1] + 1).astype(str).astype(object)


def _usual_ambient_c(fleet: Fleet) -> float:
    rated_kw = fleet.rated_kw * (fleet.is_room | np.isnan(fleet.indoor_c))
    power_kw = {
        "space-heaters": rated_kw @ fleet.heating,
        "air-conditioners": rated_kw @ (~fleet.heating & ~is_appliance(fleet)),
        "fridges": rated_kw @ (~fleet.heating & is_appliance(fleet)),
    }
    return PRESETS[max(power_kw, key=power_kw.__getitem__)].ambient_c


def _signal(scenario: Scenario, read: Sampled | None, steps: int) -> tuple[Floats, str]:
    keys = scenario.signal
    if scenario.study == "open-loop":
        return np.zeros(steps), "synthetic open-loop forcing"
    if read:
        values = read.values
        label = read.label
    else:
        values = synthetic_signal(scenario.seed, scenario.step_s, steps, keys.synthetic)
        label = f"synthetic, seed {scenario.seed}"
        if full_at_hz := scenario.market.chosen.full_at_hz:
            values = np.clip(values * _USUAL_SWING_HZ / full_at_hz, -1, 1)
    if keys.high_pass_hz:
        values = high_pass(values, keys.high_pass_hz, scenario.step_s)
        label += f", above {keys.high_pass_hz:.3g} Hz"
    return (-values, f"{label}, inverted") if keys.invert else (values, label)
