"""A band for each zone against one threshold for all, on paired seeds and PJM's RegD.

`schutterwald` needs the grid extra, and `fleets` the gridlabd extra.
"""

import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from support.common import hardware, print_table, require
from support.runs import ESTIMATORS, TRUE, Settings, regd, run_all, save, subplots, with_figures

from aggregator import Broadcast
from aggregator.controllers import Limits, Situation, Zones
from aggregator.devices.fleet import inputs_of
from aggregator.simulation.case import load_case
from aggregator.simulation.simulation import Simulation

ONE, ZONES = {"controller.kind": "priority"}, {"controller.kind": "zones"}
FREE = TRUE | {"limits.times_baseline": None}
TIGHT = TRUE | {"limits.times_baseline": 1.05, "limits.every": 2, "signal.band": 0.3}
TIGHT |= {"fleet.min_on_s": 180, "fleet.min_off_s": 180}
PAIRED = ["Case", "Hours", "One threshold", "Zones", "RMSE ratio", "More switches", "Bands changed"]


def paired(cases: dict[str, tuple[str, Settings, int]], quick: bool) -> Any:
    plan = {
        (label, k): (name, own | kind, regd(2 if quick else hours))
        for label, (name, own, hours) in cases.items()
        for k, kind in enumerate((ONE, ZONES))
    }
    cells = run_all(plan, quick)
    rows = [
        [
            *(label, len(one["rmse_kw"]), one, zones, zones.ratio(one)),
            f"{zones.mean('switches_per_load') / one.mean('switches_per_load') - 1:.1%}",
            f"{zones.mean('band_changes_per_step'):.1f}",
        ]
        for label in cases
        for one, zones in [(cells[label, 0], cells[label, 1])]
    ]
    print_table("RMSE in kW (switches per load)", PAIRED, rows)
    return cells


def overloads(title: str, cells: dict[str, Any]) -> None:
    rows = [
        [label, cell, f"{cell.mean('overload_kwh'):.2f}", f"{cell['worst_overload_kw'].max():.1f}"]
        for label, cell in cells.items()
    ]
    print_table(title, ["Controller", "RMSE (switches)", "Above limits (kWh an hour)", "Worst (kW)"], rows)


def tracking(options: Any) -> None:
    cases = {"Belief": ("zones", FREE, 12), "Belief, with limits": ("zones", TRUE, 12)}
    cells = paired(cases, options.quick)
    one, zones = (cells["Belief, with limits", k] for k in (0, 1))
    overloads("Limits", dict(zip(PAIRED[2:4], (one, zones), strict=True)))
    hours = regd(len(one["rmse_kw"]))
    exact = run_all({0: ("zones", TRUE | ESTIMATORS["Exact states"], hours)}, options.quick)[0]
    columns = (one["rmse_kw"], zones["rmse_kw"], exact["rmse_kw"], zones["saturated_steps"].astype(int))
    rows = sorted([hour["signal.start"], *row] for hour, *row in zip(hours, *columns, strict=True))
    print_table("With limits", ["Hour", *PAIRED[2:4], "Zones, exact states", "Steps out of reach"], rows)
    require(
        "With no limits, zones' share of one threshold's error",
        cells["Belief", 1].over(cells["Belief", 0]),
        most=0.8,
    )
    require("With limits, their share of its energy above them", zones.over(one, "overload_kwh"), most=0.5)


def estimators(options: Any) -> None:
    names = ("Predictor, fused", "MHSE, fused")
    paired({name: ("zones", FREE | ESTIMATORS[name], 4) for name in names}, options.quick)


def fleets(options: Any) -> None:
    lossy = FREE | {"comms.broadcast_loss": 0.05, "comms.broadcast_late": 0.2}
    cases = {"5% of messages lost, 20% late": ("zones", lossy, 4), "field": ("field", {}, 6)}
    paired(cases | {"houses": ("houses", {}, 4)}, options.quick)


def ahead(options: Any) -> None:
    kinds = {
        "Left alone": ONE | {"controller.switch_price_kw": 1e6},
        "One threshold": ONE,
        "Zones, no look-ahead": {"controller.look_ahead_s": 0},
        "Zones": {},
    }
    plan = {label: ("zones", TIGHT | own, regd(6)) for label, own in kinds.items()}
    overloads("Every second substation at 1.05 of baseline, with lockout", run_all(plan, options.quick))


def curves(options: Any) -> None:
    sweeps = {
        "fleet.loads_per_zone": (1, 2, 5, 10, 20, 100, 400),
        "controller.message_price_kw": (0, 3, 6, 12),
        "controller.wear": (0.4, 1.2, 4, 8),
    }
    plan = {(key, each): ("zones", FREE | {key: each}, regd(3)) for key in sweeps for each in sweeps[key]}
    cells = run_all(plan | {"one": ("zones", FREE | ONE, regd(3))}, options.quick)
    rows = [[*key, cell, f"{cell.mean('band_changes_per_step'):.1f}"] for key in plan if (cell := cells[key])]
    print_table(f"One threshold: {cells['one']}", ["Key", "Value", "RMSE (switches)", "Bands changed"], rows)
    figure, axes = subplots(1, 3, 9.5, 3, sharey=True)
    across = (
        (None, "Loads in a zone"),
        ("band_changes_per_step", "Bands changed in a step"),
        ("switches_per_load", "Switches per load in an hour"),
    )
    for axis, (key, values), (name, label) in zip(axes, sweeps.items(), across, strict=True):
        own = [cells[key, each] for each in values]
        axis.plot([cell.mean(name) for cell in own] if name else values, [cell.mean() for cell in own], "o-")
        axis.axhline(cells["one"].mean(), color="#555555", linestyle="--", label="One threshold")
        axis.set(xlabel=label, xscale="linear" if name else "log", ylim=(0, 1.2 * cells["one"].mean()))
    axes[0].set(ylabel="Tracking RMSE (kW), simulated")
    axes[2].legend(loc="lower right", frameon=False)
    save(figure, options.figures, "zones")


def timed(substations: int, steps: int, settings: Settings) -> list[object]:
    case = load_case("zones", TRUE | regd(1)[0] | {"fleet.substations": substations} | settings)
    found = []
    with Simulation.of(case) as simulation:
        simulation.warm_up()
        controller = simulation.aggregator.controller
        decide = controller.decide

        def clocked(situation: Any) -> Any:
            began, sent = time.perf_counter(), decide(situation)
            found.append([1e3 * (time.perf_counter() - began), controller.outcome.gap])
            return sent

        controller.decide = clocked
        step_ms = [simulation.step()["step_ms"] for _ in range(steps)]
        solves, (dispatch_ms, gap) = simulation.aggregator.solves, np.transpose(found)
    sizes = len(case.fleet), len(case.fleet.zones), len(case.limits)
    times = dispatch_ms.mean(), np.mean(step_ms), max(step_ms)
    return [
        *sizes,
        *times,
        f"{np.median(gap):.3%}",
        f"{gap.max():.2%}",
        steps - solves["skipped"],
        solves["fallback"],
    ]


def speed(options: Any) -> None:
    rows = [timed(20, 360, {}), timed(5000, 100, {}), timed(500, 100, {"fleet.loads_per_zone": 1})]
    headers = ["Loads", "Zones", "Limits", "Dispatch (ms)", "Whole step (ms)", "Slowest (ms)"]
    print_table("Mean times", [*headers, "Median gap", "Largest gap", "Solver calls", "Fallbacks"], rows)


class Heedless(Zones):
    def decide(self, situation: Situation) -> Broadcast:
        return super().decide(replace(situation, limits=Limits.of({}, situation.fleet.substations)))


def flows(task: tuple[Path, Settings]) -> dict[str, Any]:
    """One run, with a power flow at every third step. The controller knows nothing of that."""
    import pandapower

    path, settings = task
    net, case = pandapower.from_json(str(path)), load_case("zones", settings | {"grid.file": path})
    assert case.inputs.feeder and case.inputs.feeder.load_buses == list(map(str, net.load["bus"]))
    other_mw, errors_kw, loading, losses_kw = net.load["p_mw"].copy(), [], [], []
    with Simulation.of(case) as simulation:
        simulation.warm_up()
        for k in range(case.scenario.steps):
            row, plant = simulation.step(), simulation.homes.plant
            errors_kw.append(row["power_kw"] - row["setpoint_kw"])
            if k % 3 == 0:
                net.load["p_mw"] = other_mw + plant.running_kw * plant.on / 1e3
                pandapower.runpp(net, init="results" if k else "auto", trafo_loading="power")
                loading.append(net.res_trafo["loading_percent"].to_numpy(copy=True))
                losses_kw.append(1e3 * (net.res_line["pl_mw"].sum() + net.res_trafo["pl_mw"].sum()))
    # Some transformers cannot carry even their heaters' mean power, so they are counted apart.
    room = case.limits.less(
        case.fleet.sum_by_substation(case.devices.baseline_kw(inputs_of(case.fleet, case.ambient_at(0))))
    )
    able = {name: kw > 0 for (name,), kw in zip(room.groups, room.kw, strict=True)}
    fit = np.array([able[case.inputs.feeder.feeding(str(bus))[0]] for bus in net.trafo["lv_bus"]])
    percent, above_kwh = np.array(loading), simulation.tally.overloads.energy_kwh
    return {
        "RMSE (kW)": np.sqrt(np.mean(np.square(errors_kw))),
        "Switches per load": simulation.tally.switches / len(case.fleet),
        "Transformers that can carry their baseline": fit.sum(),
        "Their energy above limits (kWh)": above_kwh[room.kw > 0].sum(),
        "Their highest loading (%)": percent[:, fit].max(),
        "Their time above the rating (%)": 100 * np.mean(percent[:, fit] > 100),
        "The others' energy above limits (kWh)": above_kwh[room.kw <= 0].sum(),
        "The others' highest loading (%)": percent[:, ~fit].max(),
        "Losses in lines and transformers (kW)": np.mean(losses_kw),
    }


def schutterwald(options: Any) -> None:
    import pandapower
    import pandapower.networks

    # A mild day, so that the transformers can carry a heater in every home, and a margin for losses.
    mild = FREE | {"weather.ambient_c": 15, "grid.power_factor": 0.9, "compute.workers": 0}
    kinds = {
        "One threshold": ONE,
        "Zones, not told the ratings": {"controller.kind": Heedless},
        "Zones": ZONES,
    }
    with TemporaryDirectory() as folder, ProcessPoolExecutor() as pool:
        pandapower.to_json(pandapower.networks.lv_schutterwald(), str(path := Path(folder, "net.json")))
        runs = [pool.map(flows, [(path, mild | hour | kind) for hour in regd(4)]) for kind in kinds.values()]
        means = pd.concat([pd.DataFrame(run).mean() for run in runs], axis=1)
    print_table("Schutterwald, means of 4 hours", ["", *kinds], means.itertuples())


if __name__ == "__main__":
    parts = {
        each.__name__: each for each in (tracking, estimators, fleets, ahead, curves, speed, schutterwald)
    }
    options = with_figures(__doc__, parts=parts)
    print(hardware())
    for name in ["tracking"] if options.quick else options.only:
        parts[name](options)
