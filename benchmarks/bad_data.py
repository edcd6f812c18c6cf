"""Instruments that lie, against the same readings missing, and false alarms when all are sound.

100 heaters with 5-minute samples follow RegD. Each fault lasts for an hour, from between two reports. All
faults of a seed share the run up to then. The part `sound` takes hours, and the others 15 minutes.
"""

from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from live import running
from other_houses import ALONE, HEATERS, HOUR, SPARSE, error_of, rms
from support.common import ROOT, arguments, data, print_table, require
from support.release import result_on
from support.runs import ESTIMATORS, Settings, regd

from aggregator import Simulation

BASE = HEATERS | SPARSE | ALONE | {"fleet.substations": 5, "compute.loop_threads": 1}
NAMES = ("Belief", "MHSE, fused")
ONSET, PERIOD = 130, 90  # steps
STEPS = ONSET + 2 * HOUR
ONE = {"substations": 1}
# Each fault's keys, and whether its meters are raw.
FAULTS: dict[str, tuple[Settings, bool]] = {
    "Frozen": ({"meters": "frozen"}, False),
    "In watts": ({"scale": 1000}, False),
    "The wrong sign": ({"scale": -1}, False),
    "10% too high": ({"scale": 1.1}, False),
    "30 s late": ({"late_s": 30}, False),
    "One meter 30% too high": (ONE | {"scale": 1.3}, False),
    "A fifth of the loads misplaced": ({"misplaced": 0.2}, False),
    "80 kW of solar at raw meters": ({"solar_kw": 80}, True),
}
CLOCKS = {
    "60 s slow": {"faults.clock_slow_s": 60},
    "30 s fast": {"faults.clock_slow_s": -30},
    "Each its own, up to 60 s": {"faults.clock_spread_s": 60},
}
BEFORE = "efa73d0"  # the last commit that believed every reading


def through_faults(task: tuple[Settings, list[Settings], int]) -> list[dict[str, Any]]:
    """The errors and the alarms of a run with each of these faults."""
    settings, faults, steps = task
    found, state = [], None
    for fault in faults:
        keys = {f"faults.{key}": value for key, value in fault.items()}
        timing = {"faults.from_s": 10 * ONSET, "faults.for_s": 10 * HOUR, "duration_s": 10 * steps}
        with Simulation("lfc", settings | keys | timing) as simulation:
            if state is None:
                for _ in range(ONSET - 10):
                    simulation.step()
                state = {key: np.copy(value) for key, value in simulation.get_state().items()}
            simulation.set_state(
                state | {key: value for key, value in simulation.get_state().items() if ".faults." in key}
            )
            rows = pd.DataFrame([simulation.step() for _ in range(steps - simulation.homes.step)])
            health = simulation.aggregator.health
        errors = error_of(rows)[10:]
        alarms = [*health["cleared_alarms"], *health["alarms"]]
        found.append(
            {
                "during": rms(errors[:HOUR]),
                "after": rms(errors[HOUR + 2 * PERIOD :]) if steps == STEPS else np.nan,
                "raised": min((alarm["since"] / 10 - ONSET for alarm in alarms), default=np.inf),
                "cleared": max(
                    (alarm.get("until", np.inf) / 10 - ONSET - HOUR for alarm in alarms), default=0
                ),
            }
        )
    return found


def meters(pool: Any, options: Any) -> None:
    homes = {"other_load.file": data("homes/refit-whole-house.csv"), "noise.measurement": 0}
    faults = {name: FAULTS[name] for name in (["Frozen"] if options.quick else FAULTS)}
    names = NAMES[: 1 if options.quick else None]
    steps = ONSET + 2 * PERIOD if options.quick else STEPS
    repeats = [
        hour | {"seed": options.first_seed + hour["seed"]}
        for hour in regd(1 if options.quick else options.runs)
    ]
    plans: dict[bool, list[Settings]] = {}
    for fault, raw in faults.values():
        for each in ({}, _missing(fault), fault):
            plans[raw] = plans.get(raw, []) + [each] * (each not in plans.get(raw, []))
    cases = [(name, raw) for name in names for raw in plans]
    tasks = [
        (BASE | ESTIMATORS[name] | (homes if raw else {}) | hour, plans[raw], steps)
        for name, raw in cases
        for hour in repeats
    ]
    runs = pool.map(through_faults, tasks)
    found = {case: [next(runs) for _ in repeats] for case in cases}
    for name in names:
        rows = []
        for label, (fault, raw) in faults.items():
            sound, missing, own = (
                pd.DataFrame([run[plans[raw].index(each)] for run in found[name, raw]])
                for each in ({}, _missing(fault), fault)
            )
            during = own["during"].mean()
            rows.append(
                [
                    label,
                    during,
                    during / missing["during"].mean(),
                    own["after"].mean() / sound["after"].mean(),
                    own["raised"].max() / 6,
                    own["cleared"].max() / 6,
                ]
            )
        headers = [
            "Fault",
            "Error (kW)",
            "Over missing",
            "Afterwards, over sound",
            "Alarm (min)",
            "Cleared (min)",
        ]
        print_table(f"{name}, {len(repeats)} seeds. The times are the longest", headers, rows)
        require(
            f"{name}: the worst error over that with readings missing", max(row[2] for row in rows), most=1.3
        )
        require("The longest wait for an alarm, in minutes,", max(row[4] for row in rows), most=15)
        if not options.quick:
            require("The worst error afterwards", max(row[3] for row in rows), most=1.3)
            require("The longest wait for it to clear", max(row[5] for row in rows), most=30)


def _missing(fault: Settings) -> Settings:
    return {"meters": "missing"} | {key: fault[key] for key in fault.keys() & ONE.keys()}


def live_error(settings: Settings) -> float:
    with running("lfc", settings) as (_, emulator):
        emulator.run()
    return emulator.summary()["rmse_kw"]


def clocks(pool: Any, options: Any) -> None:
    """Through a real broker and service, with the clocks wrong from the start of the warm-up."""
    faults = {"True": {}, **CLOCKS}
    repeats = regd(min(options.runs, 2))
    always = BASE | {"faults.from_s": -7200}
    tasks = [
        always | ESTIMATORS[name] | fault | hour
        for name in NAMES
        for fault in faults.values()
        for hour in repeats
    ]
    errors_kw = np.reshape(list(pool.map(live_error, tasks)), (len(NAMES), len(faults), -1)).mean(axis=2)
    ratios = errors_kw / errors_kw[:, :1]
    rows = [[label, *errors_kw[:, k], *ratios[:, k]] for k, label in enumerate(faults)]
    headers = ["The loads' clocks", *NAMES, *(f"{name}, over true" for name in NAMES)]
    print_table(f"Error in kW through the service, {len(repeats)} hours", headers, rows)
    require("The worst ratio", ratios.max(), most=1.5)


def coarse_hours(settings: Settings) -> list[float]:
    """Two hours at the baseline, and then three of the signal."""
    with Simulation("lfc", settings | {"duration_s": 50 * HOUR, "warmup_s": 900}) as simulation:
        simulation.case.signal[: 2 * HOUR] = 0
        hours, miss_rates = [], []
        for _ in range(5):
            hours.append(rms(error_of(pd.DataFrame([simulation.step() for _ in range(HOUR)]))))
            miss_rates.append(simulation.aggregator.health["miss_rate"])
    return [*hours[2:], max(miss_rates)]


def coarse(pool: Any, options: Any) -> None:
    sensors = {"fleet.substations": 20, "noise.sensor_c": 0, "noise.sensor_step_c": 0.5}
    found = list(pool.map(coarse_hours, [BASE | sensors | ESTIMATORS[name] | regd(1)[0] for name in NAMES]))
    headers = ["Estimator", "First hour (kW)", "Second", "Third", "Largest miss_rate"]
    print_table(
        "400 heaters with 0.5 °C steps",
        headers,
        [[name, *row] for name, row in zip(NAMES, found, strict=True)],
    )
    require("The worst hour", np.max(np.array(found)[:, :3]), most=25)
    require("The largest miss_rate", np.max(np.array(found)[:, 3]), most=0.05)


SOUND_DAY = """
import aggregator
summary = aggregator.run_scenario(*given).summary
health = summary["health"]
alarms = health.get("cleared_alarms", []) + health.get("alarms", [])
found = [summary["rmse_kw"], health.get("withheld_readings"), [alarm["cause"] for alarm in alarms]]
"""


def sound_day(task: tuple[str, Settings]) -> list[Any]:
    """A run in which no reading was withheld is the run that it was before, and is not repeated."""
    error_kw, withheld, causes = result_on(None, SOUND_DAY, task)
    before_kw = result_on(BEFORE, SOUND_DAY, task)[0] if withheld else error_kw
    row = [task[0], task[1]["estimator.kind"], error_kw, error_kw / before_kw, withheld, causes]
    print(*row, flush=True)  # since all of them take hours
    return row


def sound(pool: Any, options: Any) -> None:
    names = sorted(path.stem for path in (ROOT / "scenarios").glob("*.toml") if path.stem != "demand")
    day = ALONE | {"duration_s": 86_400, "compute.loop_threads": 1}
    tasks = [(name, day | {"estimator.kind": kind}) for kind in ("belief", "mhse") for name in names]
    rows = list(pool.map(sound_day, tasks))
    headers = ["Scenario", "Estimator", "Error (kW)", "Over that before", "Readings withheld", "Alarms"]
    print_table("24 sound hours", headers, [[*row[:5], ", ".join(row[5])] for row in rows])
    # An overload is no false alarm: the limits of `zones` are indeed exceeded at times.
    require(
        "The most false alarms", max(sum(cause != "overload" for cause in row[5]) for row in rows), most=1
    )
    require("The worst error over that before", max(row[3] for row in rows), most=1.03)


PARTS = {part.__name__: part for part in (meters, clocks, coarse, sound)}

if __name__ == "__main__":
    parser = arguments(__doc__, PARTS)
    parser.add_argument("--runs", type=int, default=4, help="seeds for each fault (default 4)")
    parser.add_argument("--first-seed", type=int, default=0, help="the checks were tuned on seeds from 100")
    chosen = parser.parse_args()
    with ProcessPoolExecutor() as workers:
        for part in ["meters"] if chosen.quick else chosen.only:
            PARTS[part](workers, chosen)
