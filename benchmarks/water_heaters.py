"""Water heaters, on our plant and on GridLAB-D's, against release 04cac41, which takes each for a room."""

import json
import os
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd
from support.common import arguments, data, print_table, require
from support.release import RELEASE, tree
from support.runs import ESTIMATORS, Settings, regd
from support.timed import timed_run

from aggregator import Broadcast, Simulation
from aggregator.learning.calibration import INTERVAL_90
from aggregator.simulation.case import load_case

ALONE = {"compute.workers": 0, "compute.loop_threads": 1}
HUNDRED = ALONE | {"fleet.substations": 5, "occupants.left_alone": False}
NAMES = ["Belief", "MHSE, fused", "Predictor, fused"]
CASES = {
    "The morning peak": {},
    "5-minute samples, 0.5 °C steps": {"comms.sample_s": 300, "noise.sensor_step_c": 0.5},
    "At night": {"market.start": "2026-01-14 02:00"},
    "Switches that only hold off": {"fleet.switch": "off-only"},
}
# The release, behind a pipe. Each line names a method of its aggregator, and the arguments.
SERVER = """
import json, sys, warnings
import numpy as np, pandas as pd
from aggregator import Aggregator, Fleet
warnings.simplefilter("ignore")
table, options = json.loads(input())
controller = Aggregator(Fleet.from_frame(pd.DataFrame(table)), 10, **options)
for line in sys.stdin:
    method, given = json.loads(line)
    sent = getattr(controller, method)(**{k: np.array(v) if type(v) is list else v for k, v in given.items()})
    print(json.dumps(sent and [sent.soc_threshold, sent.increase]), flush=True)
"""


def by_release(settings: Settings) -> dict[str, float]:
    """Its fused predictor, told R = 65 °C/kW, C = 0.19 kWh/°C and σw = 0.05 °C."""
    case = load_case("water-heaters", settings)
    table = case.fleet.to_frame()[["load", "substation", "rated_kw", "setpoint_c", "deadband_c", "indoor_c"]]
    table = table.assign(kind="heating", cop=1.0, resistance_c_per_kw=65.0, capacitance_kwh_per_c=0.19)
    options = {"estimator": "predictor", "feedback": "fused", "process_noise_c": 0.05, "workers": 0}
    options |= {"measurement_noise_kw": case.meter_noise_kw}
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"PYTHONPATH": str(tree(RELEASE))}
    with (
        subprocess.Popen(
            [sys.executable, "-c", SERVER], cwd=tree(RELEASE), env=environment, **pipes
        ) as server,
        closing(Simulation.of(case, controlled=False)) as simulation,
    ):

        def tell(*message: Any) -> None:
            print(json.dumps(message, default=np.ndarray.tolist), file=server.stdin, flush=True)

        def report() -> None:
            if given := simulation.meters.report(simulation.homes):
                tell("report", given)
                server.stdout.readline()

        tell(table.to_dict("list"), options)
        simulation.warm_up(lambda: simulation.homes.step < 0 and report())
        errors_kw = []
        while not simulation.done:
            report()
            setpoint_kw = simulation.request.setpoint_kw
            measured = {"ambient_c": case.ambient_at(0), "substation_kw": simulation.meters.reading_kw}
            tell("step", {"setpoint_kw": setpoint_kw, **measured})
            simulation.step(Broadcast(*json.loads(server.stdout.readline())))
            errors_kw.append(simulation.homes.power_kw - setpoint_kw)
    return {"rmse_kw": float(np.sqrt(np.mean(np.square(errors_kw))))}


def run(task: tuple[str, Settings]) -> dict[str, float]:
    warnings.simplefilter("ignore", UserWarning)
    name, settings = task
    if name == RELEASE:
        return by_release(settings)
    with Simulation("water-heaters", settings | ESTIMATORS[name]) as simulation:
        rows = pd.DataFrame([simulation.step() for _ in range(simulation.case.scenario.steps)])
        summary = simulation.results().summary
    held = (rows["estimated_kw"] - rows["power_kw"]).abs() <= INTERVAL_90 * rows["uncertainty_kw"]
    figures = {key: summary[key] for key in ("rmse_kw", "baseline_kw")}
    return figures | summary["comfort"] | {"held": held.mean(), "score": summary["score"]["composite"]}


def means(pool: Any, name: str, settings: Settings, options: Any) -> pd.DataFrame:
    repeats = [hour | {"seed": hour["seed"] + options.first_seed} for hour in regd(options.runs)]
    return pd.DataFrame(pool.map(run, [(name, settings | repeat) for repeat in repeats]))


def tracking(pool: Any, options: Any) -> None:
    rows = []
    short = {"duration_s": 900, "warmup_s": 1800} if options.quick else {}
    for label in options.cases:
        for plant in options.plants:
            settings = HUNDRED | CASES[label] | short | {"plant.kind": plant}
            found = {name: means(pool, name, settings, options).mean() for name in [RELEASE, *options.names]}
            then_kw, belief = found.pop(RELEASE)["rmse_kw"], found["Belief"]
            shares = [each["rmse_kw"] / then_kw for each in found.values()]
            rows.append([label, plant, belief["baseline_kw"], then_kw, *shares, belief["held"]])
            print(label, plant, np.round(rows[-1][2:], 3), file=sys.stderr, flush=True)
    headers = [
        "Case",
        "Plant",
        "Baseline (kW)",
        f"{RELEASE} (kW)",
        *options.names,
        "The belief's interval held",
    ]
    print_table("100 tanks: each error as a share of that of the release's fused predictor", headers, rows)
    for row in (row for row in rows if row[0] == "The morning peak"):
        require(f"On {row[1]}, the belief's share", row[4], most=1.0 if options.quick else 0.8)
        if not options.quick:
            require("The share of steps in its interval", row[-1], least=0.8, most=0.95)
            require("MHSE's share", row[5] if len(options.names) > 1 else 0, most=1)


def market(pool: Any, options: Any) -> None:
    rows = []
    for plant in options.plants:
        found = means(pool, "Belief", ALONE | {"plant.kind": plant}, options)
        cold = (300 * found[key].sum() for key in ("cold_draws", "cold_draws_left_alone"))
        rows.append([plant, found["score"].mean(), found["score"].min(), *cold])
    headers = ["Plant", "PJM's score", "The worst", "Cold draws", "Left alone"]
    print_table("300 tanks at 30% of their morning baseline", headers, rows)
    require("The worst mean score", min(row[1] for row in rows), least=0.75)
    require("The most cold draws beyond those left alone", max(row[3] - row[4] for row in rows), most=0.5)


def baseline(pool: Any, options: Any) -> None:
    """A week of reports with no control, and then a day's forecast against the mean of the next four."""
    day = 1440
    keys = ALONE | {
        "step_s": 60,
        "warmup_s": 7 * 86400,
        "duration_s": 4 * 86400,
        "market.start": "2026-01-14 00:00",
    }
    keys |= {"estimator.kind": "predictor", "occupants.left_alone": False, "seed": options.first_seed}
    rows = []
    for label, draws in {"Synthetic": {}, "GMLC's": {"occupants.draws": data("water/draws.csv")}}.items():
        with Simulation("water-heaters", keys | draws) as simulation:
            simulation.request  # noqa: B018, which brings the last report
            found_kw = simulation.aggregator.baseline_forecast_kw(np.full(day, 5.0))
            true_kw = [simulation.step(Broadcast(0.0, True))["power_kw"] for _ in range(4 * day)]
        found_kw, true_kw = (
            np.reshape(each, (-1, 6, day // 6)).mean(axis=(0, 2)) for each in (found_kw, true_kw)
        )
        rows += [[label, "True (kW)", *true_kw], [label, "Error (%)", *100 * (found_kw / true_kw - 1)]]
    print_table("The baseline of 300 tanks", ["Draws", "", *(f"From {4 * k}:00" for k in range(6))], rows)
    require("The worst block's error, in %,", np.abs([row[2:] for row in rows[1::2]]).max(), most=20)


def forced(task: tuple[Settings, bool, int]) -> list[float]:
    """What `flexibility` offers for so many steps, and what forcing the fleet then gives."""
    warnings.simplefilter("ignore", UserWarning)
    settings, increase, steps = task
    with Simulation("water-heaters", settings) as simulation:
        simulation.request  # noqa: B018
        aggregator = simulation.aggregator
        room, baseline_kw = (
            aggregator.flexibility(5.0, 10.0 * steps * (steps > 1)),
            aggregator.baseline_kw(5.0),
        )
        sent = Broadcast(1.0 * increase, increase)
        power_kw = np.mean([simulation.step(sent)["power_kw"] for _ in range(steps)])
    return [room.up_kw, power_kw - baseline_kw] if increase else [room.down_kw, baseline_kw - power_kw]


def flexibility(pool: Any, options: Any) -> None:
    rows = []
    keys = ALONE | {"estimator.kind": "predictor", "occupants.left_alone": False}
    for steps, label in ((1, "A moment"), (90, "15 minutes"), (360, "An hour")):
        for increase in (True, False):
            tasks = [(keys | {"seed": options.first_seed + k}, increase, steps) for k in range(options.runs)]
            offered_kw, given_kw = np.mean(list(pool.map(forced, tasks)), axis=0)
            rows.append([label, "Up" if increase else "Down", offered_kw, given_kw, offered_kw / given_kw])
    print_table(
        "The flexibility of 300 tanks at 07:00", ["For", "Way", "Offered (kW)", "Given (kW)", "Ratio"], rows
    )
    require("The ratio's furthest from 1", max(abs(row[-1] - 1) for row in rows), most=0.25)


def large(pool: Any, options: Any) -> None:
    keys = {"fleet.substations": 500, "warmup_s": 900, "duration_s": 1810, "occupants.left_alone": False}
    found = timed_run("water-heaters", keys)
    row = [found["step_s"].mean() / 10, found["step_s"].max() / 10, found["peak_mb"]]
    print_table("10,000 tanks under the belief", ["Mean share of a step", "The worst", "Peak (MB)"], [row])


PARTS = {each.__name__: each for each in (tracking, market, baseline, flexibility, large)}

if __name__ == "__main__":
    parser = arguments(__doc__, PARTS)
    parser.add_argument("--runs", type=int, default=4)
    parser.add_argument("--first-seed", type=int, default=0, help="100 for tuning")
    parser.add_argument("--plants", nargs="+", default=["model", "gridlabd"])
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--names", nargs="+", choices=NAMES, default=NAMES, help="the belief first")
    options = parser.parse_args()
    if options.quick:
        vars(options).update(
            only=["tracking"], runs=1, plants=["model"], cases=list(CASES)[:1], names=NAMES[:1]
        )
    warnings.simplefilter("ignore", UserWarning)
    tree(RELEASE)
    with ProcessPoolExecutor() as pool:
        for part in options.only:
            PARTS[part](pool, options)
