"""Houses and sensors that are not the controller's twin, against the plain baseline.

That is release f5bb26c's predictor with Method B, at whichever of its settings is best in each case. It has
no baseline of its own, so it is given the set-points of the belief's run.
"""

import importlib
import re
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from support.common import arguments, data, hardware, print_table, require
from support.release import FIRST_RELEASE, tree
from support.runs import ESTIMATORS, Settings, regd

from aggregator.devices.broadcast import IDLE, Broadcast
from aggregator.devices.classes import class_averages
from aggregator.learning.calibration import INTERVAL_90
from aggregator.simulation.case import load_case
from aggregator.simulation.simulation import Simulation
from aggregator.studies.run import simulate

HOUR = 360  # steps
ALONE = {"compute.workers": 0}
HEATERS = {
    "fleet.substations": 20,
    "signal.band": 0.3,
    "noise.process_c": 1e-3,
    "estimator.known_noise": False,
}
SPARSE = {"comms.sample_s": 300, "noise.sensor_c": 0.03, "noise.sensor_step_c": 1 / 18}
EXACT = {"comms.sample_s": 10, "noise.sensor_c": 0, "noise.sensor_step_c": 0}
LONG = HEATERS | {"duration_s": 8100}
OUTAGE = LONG | {"comms.outage_from_s": 900, "comms.outage_for_s": 3600}
SMALL = {"duration_s": 900, "warmup_s": 3600, "fleet.substations": 5}
NAMES = ["Belief", "Predictor, B", "Predictor, fused", "MHSE, fused"]
PLAIN = [{"learning": how, "learn_noise": noise} for how in ("off", "single") for noise in (False, True)]


def cases() -> dict[str, dict[str, tuple[str, Settings]]]:
    homes = {"other_load.file": data("homes/refit-whole-house.csv"), "noise.measurement": 0}
    day = {"weather.file": data("weather/chicago-ohare.epw"), "weather.start": "07-19 00:00"}
    return {
        "sensors": {
            "0.03 °C of sensor noise": ("lfc", HEATERS | {"noise.sensor_c": 0.03}),
            "5-minute samples, 0.1 °F steps": ("lfc", HEATERS | SPARSE),
            "5-minute samples, 0.5 °C steps": ("lfc", HEATERS | SPARSE | {"noise.sensor_step_c": 0.5}),
            "5-minute samples, raw meters": ("lfc", HEATERS | SPARSE | homes),
        },
        "outages": {
            "The same hour with no outage": ("lfc", LONG),
            "After an outage, told": ("lfc", OUTAGE),
            "After an outage, not told": ("lfc", OUTAGE | {"comms.outage_told": False}),
        },
        "gridlabd": {
            "GridLAB-D, steady": ("houses", EXACT),
            "GridLAB-D, warming": ("houses", EXACT | {"weather.warming_c_per_h": 1.5}),
        },
        "day": {"A summer day": ("houses", day | {"duration_s": 86_390, "signal.start": "00:00"})},
    }


@cache
def released_package() -> Path:
    """The release under other names, so that one process can hold its controller and today's plant."""
    folder = tree(FIRST_RELEASE)
    for name in ("aggregator", "formulations"):
        (folder / name).rename(folder / f"released_{name}")
    for file in folder.glob("released_*/**/*.py"):
        names = r'(from |import |import_module\(f")(aggregator|formulations)\b'
        file.write_text(re.sub(names, r"\1released_\2", file.read_text()))
    return folder


def today(task: tuple[str, Settings]) -> pd.DataFrame:
    return simulate(load_case(*task)).rows


def plain(task: tuple[str, Settings, Settings, np.ndarray, Path]) -> np.ndarray:
    """The error at each step."""
    scenario, settings, options, setpoints_kw, folder = task
    sys.path.append(str(folder))
    warnings.simplefilter("ignore")  # it complains of reports that teach it nothing
    release, case = importlib.import_module("released_aggregator"), load_case(scenario, settings)
    fleet = release.Fleet.from_frame(class_averages(case.fleet).to_frame())
    old = release.Aggregator(fleet, estimator="predictor", feedback="meter", workers=0, **options)
    errors = []
    with Simulation.of(case, controlled=False) as simulation, old:
        homes, meters = simulation.homes, simulation.meters

        def pass_on_any_report() -> None:
            if homes.step not in case.scenario.outage and (report := meters.report(homes)):
                old.report(**{key: value for key, value in report.items() if key != "row_steps"})

        simulation.warm_up(pass_on_any_report)
        for k, setpoint_kw in enumerate(setpoints_kw):
            sent = IDLE
            if k not in case.scenario.outage:
                chosen = old.step(setpoint_kw, case.ambient_at(k), meters.reading_kw)
                sent = Broadcast(chosen.soc_threshold, chosen.increase)
            errors.append(simulation.step(sent)["power_kw"] - setpoint_kw)
            pass_on_any_report()
    return np.array(errors)


def rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def error_of(rows: pd.DataFrame) -> np.ndarray:
    return (rows["power_kw"] - rows["setpoint_kw"]).to_numpy()


def coverage(rows: pd.DataFrame) -> float:
    miss_kw = (rows["power_kw"] - rows["estimated_kw"]).abs()
    return float((miss_kw <= INTERVAL_90 * rows["uncertainty_kw"] + 1e-6).mean())


def measure(pool: Any, scenario: str, repeats: list[Settings], names: list[str], scored: slice) -> Any:
    """Each estimator's rows by repeat, and the errors and settings of the best plain baseline."""
    runs = pool.map(today, [(scenario, each | ESTIMATORS[name]) for name in names for each in repeats])
    rows = {name: [next(runs) for _ in repeats] for name in names}
    wanted = [each["setpoint_kw"].to_numpy() for each in rows["Belief"]]
    pairs, folder = list(zip(repeats, wanted, strict=True)), released_package()
    runs = pool.map(plain, [(scenario, each, options, kw, folder) for options in PLAIN for each, kw in pairs])
    tried = [([next(runs)[scored] for _ in repeats], options) for options in PLAIN]
    best = min(tried, key=lambda each: np.mean(list(map(rms, each[0]))))
    return {name: [each.iloc[scored] for each in own] for name, own in rows.items()}, *best


def last_hours(pool: Any, group: dict[str, tuple[str, Settings]], repeats: list[Settings]) -> Any:
    for label, (scenario, settings) in group.items():
        own = [ALONE | settings | each for each in repeats]
        rows, errors, best = measure(pool, scenario, own, NAMES, slice(-HOUR, None))
        found = [np.mean([rms(error_of(each)) for each in rows[name]]) for name in NAMES]
        plain_kw, held = np.mean(list(map(rms, errors))), np.mean(list(map(coverage, rows["Belief"])))
        figures = (f"{each:.1f}" for each in (plain_kw, *found))
        yield [label, *figures, f"{found[0] / plain_kw:.2f}", f"{held:.0%}", *best.values()]


def whole_day(pool: Any, scenario: str, settings: Settings) -> None:
    rows, (errors,), best = measure(pool, scenario, [settings], NAMES, slice(None))
    (belief,), runs = rows["Belief"], [errors, *(error_of(own[0]) for own in rows.values())]
    spans = {f"{k // HOUR:02}:00": slice(k, k + HOUR) for k in range(0, len(errors), HOUR)}
    table = [
        [
            label,
            f"{belief['baseline_kw'].iloc[span].mean():.0f}",
            *(f"{rms(each[span]):.1f}" for each in runs),
            f"{coverage(belief.iloc[span]):.0%}",
        ]
        for label, span in (spans | {"Day": slice(None)}).items()
    ]
    print_table(f"A day, in kW; plain with {best}", ["Hour", "Baseline", "Plain", *NAMES, "Held"], table)


def out_of_reach(repeat: Settings) -> Any:
    with TemporaryDirectory() as folder:
        (file := Path(folder, "full.csv")).write_text("time,signal\n0,-1\n9000,-1\n")
        held = {"signal.file": file, "signal.start": None, "signal.max_gap_s": 1e5, "signal.band": 1.5}
        for name in ("Belief", "Predictor, fused", "MHSE, fused"):
            settings = ALONE | HEATERS | repeat | ESTIMATORS[name]
            usual, full = (simulate(load_case("lfc", settings | more)) for more in ({}, held))
            slower = full.rows["step_ms"].mean() / usual.rows["step_ms"].mean()
            yield [
                name,
                *(f"{run.summary['switches_per_load']:.1f}" for run in (usual, full)),
                f"{slower:.2f}",
            ]


def defaults(settings: Settings) -> None:
    began = time.perf_counter()
    run = simulate(load_case("houses", EXACT | settings | {"estimator.kind": "mhse"}))
    wall_s, slowest_s = time.perf_counter() - began, run.rows["step_ms"].max() / 1e3
    print(
        f"\nEvery default: {run.summary['rmse_kw']:.1f} kW in {wall_s:.0f} s; slowest step {slowest_s:.1f} s"
    )


def headline(repeats: list[Settings]) -> None:
    """The README's figure, at its full size, since fewer houses or a shorter warm-up would hide it."""
    scenario, settings = cases()["gridlabd"]["GridLAB-D, steady"]
    belief_kw, fused_kw = (
        np.mean(
            [rms(error_of(today((scenario, ALONE | settings | each | ESTIMATORS[name])))) for each in repeats]
        )
        for name in ("Belief", "Predictor, fused")
    )
    most = 0.9 if len(repeats) > 1 else 0.95  # one hour says less than the mean of several
    require(
        "On GridLAB-D, the belief's share of the fused predictor's error", belief_kw / fused_kw, most=most
    )


if __name__ == "__main__":
    parser = arguments(__doc__, ("sensors", "outages", "gridlabd", "headline", "day", "saturation"))
    parser.add_argument("--runs", type=int, default=3, help="hours in each cell (default 3)")
    options, every = parser.parse_args(), cases()
    repeats = [regd(1)[0] | SMALL] if options.quick else regd(options.runs)
    print(hardware())
    with ProcessPoolExecutor() as pool:
        for name in ["sensors", "headline"] if options.quick else options.only:
            if name == "saturation":
                headers = ["Estimator", "Switches, usual", "Switches, out of reach", "Step time over usual"]
                print_table("An hour out of reach", headers, out_of_reach(repeats[0]))
                continue
            if name == "headline":
                headline(regd(1 if options.quick else options.runs))
                continue
            if name == "day":
                ((scenario, settings),) = every[name].values()
                whole_day(pool, scenario, ALONE | repeats[0] | settings)
                continue
            group = dict(list(every[name].items())[: 1 if options.quick else None])
            headers = ["Case", "Plain", *NAMES, "Belief over plain", "Held", *PLAIN[0]]
            rows = list(last_hours(pool, group, repeats))
            print_table(f"RMSE in kW, {len(repeats)} hours", headers, rows)
            worst = max(float(row[headers.index("Belief over plain")]) for row in rows)
            require("The belief's largest share of the plain baseline's error", worst, most=0.75)
            if name == "gridlabd":
                defaults(repeats[0])
