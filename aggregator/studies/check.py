"""The rules that every kind must keep, as a check that its author can run."""

import copy
import datetime as dt
import warnings
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError, PluginError, suggest, warn_caller
from aggregator.core.kind import Kind, build, call, name_of
from aggregator.core.registry import check_class, kinds_of
from aggregator.core.streams import stream
from aggregator.devices import Device
from aggregator.devices.broadcast import Broadcast
from aggregator.devices.presets import draw_fleet
from aggregator.devices.room import Room
from aggregator.estimators import LiteralFormulation, Mhse
from aggregator.markets import Delivery
from aggregator.markets.interface import Setup as ProductSetup
from aggregator.runtime.aggregator import Aggregator
from aggregator.simulation.aggregator_options import aggregator_options
from aggregator.simulation.case import Case, build_case, load_case, read_inputs
from aggregator.simulation.recording import COLUMNS
from aggregator.simulation.scenario import load_scenario
from aggregator.simulation.simulation import Simulation
from aggregator.solving.backend import UnsupportedModel
from aggregator.solving.pool import open_pool
from aggregator.studies.device_check import device_fault
from aggregator.studies.run import simulate

# Heaters and fridges, with every fault that a kind has to put up with.
_TRIAL = {
    "duration_s": 600,
    "warmup_s": 300,
    "compute.workers": 0,
    "estimator.kind": "predictor",
    "fleet.mix.space-heaters": 3,
    "fleet.mix.fridges": 1,
    "fleet.loads_per_substation": 8,
    "fleet.min_on_s": 30,
    "fleet.min_off_s": 20,
    "noise.sensor_step_c": 0.05,
    "comms.report_s": 150,
    "comms.report_delay_s": 30,
    "comms.report_loss": 0.1,
    "comms.reading_loss": 0.1,
    "comms.broadcast_loss": 0.05,
    "occupants.setpoint_changes_per_day": 20,
    "occupants.opt_outs_per_day": 20,
}
_PRICED_DAY, _ENERGY_PRICES = dt.datetime(2024, 7, 16), "sample:synthetic-summer-prices.csv"
_RESULTS = [column for column in COLUMNS if not column.endswith("_ms")]


def check_kind(kind: type[Kind] | str, settings: Mapping[str, Any] | None = None) -> None:
    """Check that a kind keeps the rules of its role. It takes seconds.

    The kind must run a small closed loop with faults in it, and give the same result again, in
    a worker process, and from a checkpoint. Each role adds one test of sense. None of this says
    how good the kind is, which is what `compare` is for. An attribute that changes and is not saved
    gives a warning, even if it made no difference to this run. A device runs beside rooms, with loads
    that are drawn from its `typical` ranges.

    Args:
        kind: A class, or a registered name.
        settings: Values for the kind's own keys, in place of their defaults.

    Raises:
        PluginError: The first rule that it breaks, with the likely cure.
    """
    for each in kinds_named(kind) if isinstance(kind, str) else [kind]:
        check_class(each)
        if issubclass(each, Device):
            case = _with_device(each)
        elif issubclass(each, LiteralFormulation):
            case = _with_formulation(each, settings or {})
        else:
            case = _with_choice(each, settings or {})
        if fault := _fault(case, each.role):
            raise PluginError(f"The {each.role} {name_of(each)!r} {fault}.")


def all_kinds() -> list[type[Kind]]:
    roles: list[type[Kind]] = [*(table.role for table in load_scenario("lfc").choices.values())]
    roles += [Device, LiteralFormulation]
    return [kind for role in roles for kind in kinds_of(role).values()]


def kinds_named(name: str) -> list[type[Kind]]:
    """Kinds of different roles may share a name."""
    if found := [kind for kind in all_kinds() if name_of(kind) == name]:
        return found
    raise InputError(f"No kind is registered as {name!r}. {suggest(name, map(name_of, all_kinds()))}")


def _with_choice(kind: type[Kind], settings: Mapping[str, Any]) -> Case:
    choices = load_scenario("lfc").choices
    name = next(name for name, table in choices.items() if issubclass(kind, table.role))
    keys = _TRIAL | {f"{name}.{choices[name].naming}": kind, name: settings}
    if not (market := load_scenario("lfc", keys).market).has_signal:  # begin where it first calls
        product = build(market.chosen, ProductSetup(900, 96, _PRICED_DAY), market.settings_for())
        called = call(product, "called", 900.0 * np.arange(96))
        start = _PRICED_DAY + dt.timedelta(minutes=15 * int(called.argmax()))
        keys |= {"market.start": f"{start:%Y-%m-%d %H:%M}", "market.energy_prices": _ENERGY_PRICES}
    return load_case("lfc", keys)


def _with_formulation(kind: type[LiteralFormulation], settings: Mapping[str, Any]) -> Case:
    """Small windows, for HiGHS unless only SCIP can take them."""
    keys = {"kind": "mhse", "formulation": kind, "formulation_options": settings, "horizon": 3}
    small = {"estimator": keys, "fleet.loads_per_substation": 4, "duration_s": 200}
    case = load_case("lfc", _TRIAL | small)
    try:
        Mhse.check_settings(case.scenario.estimator.settings_for())
    except UnsupportedModel:
        return load_case("lfc", _TRIAL | small | {"estimator.solver": "scip"})
    return case


def _with_device(kind: type[Device]) -> Case:
    """Half of the loads are of this kind, under the belief and the learner."""
    scenario = load_scenario("lfc", _TRIAL | {"estimator.kind": "belief"})
    devices = {} if kind is Room else {name_of(kind).lower(): kind}
    shares = dict.fromkeys(["space-heaters", *devices], 1.0)
    fleet = draw_fleet(shares, [1] * 8 + [2] * 8, stream(scenario.seed, "fleet"), devices=devices)
    return build_case(scenario, replace(read_inputs(scenario), fleet=fleet, devices=devices))


def _fault(case: Case, role: str) -> str | None:
    if role == Device.role:  # a fault in its physics would show in a run as something else
        return _SENSE[role](case) or _shared_fault(case)
    return _shared_fault(case) or _SENSE[role](_calm(case))


def _shared_fault(case: Case) -> str | None:
    rows = _rows(case)
    if not _same(_rows(case), rows):
        return (
            "gives another result when a run is repeated. Seed random numbers from setup.seed, and keep "
            "state on self, not in the class or the module"
        )
    with warnings.catch_warnings(record=True, action="always") as doubts:
        resumed = _resumed(case)
    unsaved = " ".join(str(doubt.message) for doubt in doubts if "`saved`" in str(doubt.message))
    if not _same(resumed, rows[len(rows) // 2 + 1 :]):
        cure = unsaved.rstrip(".") or "Add all its state to `saved`"
        return f"does not resume exactly from a checkpoint. {cure}"
    if unsaved:  # it made no difference in this short run, but may in another
        warn_caller(unsaved)
    with closing(open_pool(1)) as pool:
        ((_, found),) = pool.run(_rows, [case])
    if isinstance(found, Exception):
        return f"fails in a worker process: {str(found).rstrip('.')}"
    return None if _same(found, rows) else "gives another result in a worker process. Keep its state on self"


def _rows(case: Case) -> Floats:
    return np.asarray(simulate(case).rows[_RESULTS], dtype=float)


def _same(one: Floats, other: Floats) -> bool:
    """Sums in another process may round differently."""
    return np.allclose(one, other, rtol=1e-9, atol=1e-9, equal_nan=True)


def _resumed(case: Case) -> Floats:
    """The second half of a run, from the state that the first half left."""
    with Simulation.of(case) as first, Simulation.of(case) as second:
        while first.homes.step <= case.scenario.steps // 2:
            first.step()
        second.set_state(copy.deepcopy(first.get_state()))
        while not second.done:
            second.step()
    return np.asarray(second.recording.frame()[_RESULTS], dtype=float)


def _calm(case: Case) -> Case:
    """The same case with no faults."""
    usual = load_scenario("lfc")
    tables = {name: getattr(usual, name) for name in ("comms", "occupants", "noise")}
    return replace(case, scenario=case.scenario.model_copy(update=tables))


def _first_step(case: Case, soc: Floats, setpoint_kw: float) -> tuple[Broadcast, Floats]:
    """The broadcast and the estimated SOC, after a report of these SOCs with every second load on."""
    fleet = case.fleet
    on = np.arange(len(case.fleet)) % 2
    with Aggregator(**aggregator_options(case)) as aggregator:
        aggregator.report(fleet.thermostats.temperature_c(soc), on)
        sent = aggregator.step(setpoint_kw, case.ambient_at(0), fleet.sum_by_substation(fleet.rated_kw * on))
        return sent, aggregator.loads()["soc"].to_numpy()


def _estimator_fault(case: Case) -> str | None:
    for reported in (0.2, 0.8):
        found = _first_step(case, np.full(len(case.fleet), reported), 0.0)[1].mean()
        if abs(found - reported) > 0.2:
            return (
                f"estimates a mean SOC of {found:.2f} just after a report of {reported}. Take in each report"
            )
    return None


def _formulation_fault(case: Case) -> str | None:
    solves = simulate(case).summary["solves"]
    if 2 * solves["fallback"] > solves["total"]:
        return (
            f"has no solution in {solves['fallback']} of {solves['total']} windows "
            f"({', '.join(solves['reasons'])}). Check that its constraints can hold"
        )
    return None


def _controller_fault(case: Case) -> str | None:
    soc = np.linspace(0.1, 0.9, len(case.fleet))
    least, most = (_first_step(case, soc, setpoint_kw)[0] for setpoint_kw in (0.0, case.fleet.rated_kw.sum()))
    at_none, at_all = (sent.bands.mean() for sent in (least, most))  # 0.5 leaves the loads alone
    if at_all < at_none:
        return "asks for less power at a higher set-point. Check its sign"
    if at_all < 0.25 or at_none > 0.75:  # a wrong sign can also hold it at one end, whatever is asked
        return "switches most loads away from a set-point of no power, or of full power. Check its sign"
    return None


def _plant_fault(case: Case) -> str | None:
    found = []
    for sent in (Broadcast(0.0, False), Broadcast(1.0, True)):
        with Simulation.of(case, controlled=False, metered=False) as simulation:
            steps = [(simulation.step(sent)["power_kw"], simulation.homes.soc.mean()) for _ in range(18)]
            found.append(np.mean(steps, axis=0))  # a fast house may have turned round by the last step
    if found[1][0] <= found[0][0]:
        return (
            "draws no more when told to switch on than when told to switch off. Call self.switch(conditions)"
        )
    return None if found[1][1] > found[0][1] else "gains no charge by running. Check the sign of its heat"


def _product_fault(case: Case) -> str | None:
    size = np.full(len(case.signal), 1000.0)
    asked = case.signal if case.signal.any() else np.ones(len(size))
    perfect, opposite = (
        call(case.product, "score", Delivery(asked, sign * asked, size))["composite"] for sign in (1, -1)
    )
    return None if perfect > opposite else "scores a perfect response no higher than its opposite"


def _grid_fault(case: Case) -> str | None:
    with Simulation.of(case, controlled=False, metered=False) as simulation:
        signals = [simulation.step()["signal"] for _ in range(case.scenario.steps)]
    if (typical := np.median(np.abs(signals))) > 1:
        return (
            f"sends a signal of about ±{typical:.3g}, but 1 is the whole capacity. Send a share, not a power"
        )
    return None


_SENSE: dict[str, Callable[[Case], str | None]] = {
    "estimator": _estimator_fault,
    "formulation": _formulation_fault,
    "controller": _controller_fault,
    "device": device_fault,
    "plant": _plant_fault,
    "grid": _grid_fault,
    "product": _product_fault,
}
