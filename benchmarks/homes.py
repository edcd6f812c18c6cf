"""Homes that people live in: their baseline from logs, the worth of comfort, a set-back, and the rebound."""

import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from support.common import arguments, data, print_table, require
from support.runs import ESTIMATORS, regd, run_all
from support.samples import IDLE_KW, home_logs

from aggregator import Simulation
from aggregator.core.progress import silent
from aggregator.devices.broadcast import IDLE
from aggregator.simulation.case import load_case
from aggregator.studies.devices import DeviceStudy
from aggregator.studies.left_alone import left_alone

DAY = 288  # rows of a log
HOUR = 360  # steps
ALONE = {"compute.workers": 0}
NAMES = ["Belief", "Predictor, fused", "MHSE, fused"]


def forecast_kw(folder: Path, logs: list[Path], start: str) -> list[np.ndarray]:
    """Each hour's baseline from `start`, as `identify` and `bid` give it, and then with no schedules."""
    study = DeviceStudy()
    found = study.run(study.sources(logs), silent)
    fleet, schedules = found.fleet_table(), found.schedules_table()
    if len(fleet) < len(found.summaries):
        print(f"Only {len(fleet)} of {len(found.summaries)} homes are in the fleet.")
    if fleet.empty:
        return [np.full(24, np.nan)] * 2
    fleet.to_csv(folder / "fleet.csv", index=False)
    schedules.to_csv(folder / "schedules.csv", index=False)
    keys = {
        "fleet.file": folder / "fleet.csv",
        "weather.file": folder / "weather.csv",
        "weather.start": start,
    }
    keys |= {"duration_s": 86400, "step_s": 60}
    scheduled = {"fleet.schedules": folder / "schedules.csv"} if len(schedules) else {}
    return [left_alone(load_case("lfc", keys | more)).baseline_kw for more in (scheduled, {})]


def hourly(rows: pd.Series) -> np.ndarray:
    return rows[-DAY:].to_numpy().reshape(24, -1).mean(axis=1)


def baseline(quick: bool, seeds: range = range(5)) -> None:
    rows = []
    for seed in seeds[: 1 if quick else None]:
        days = 7 if quick else 14 + seed % 5  # so that each weekday is forecast
        count = 9 if quick else 45
        _, logs = home_logs(count, days + 1, seed)
        true_kw = sum(hourly(log["power_kw"]) - IDLE_KW for log in logs)
        with TemporaryDirectory() as name:
            folder, start = Path(name), str(logs[0]["time"].iloc[-DAY])
            paths = [folder / f"{k}.csv" for k in range(len(logs))]
            for path, log in zip(paths, logs, strict=True):
                log[-15 * DAY : -DAY].to_csv(path, index=False)
            logs[0][["time", "ambient_c"]].to_csv(folder / "weather.csv", index=False)
            forecasts_kw = forecast_kw(folder, paths, start)
        errors = [100 * np.abs(each - true_kw).max() / true_kw.max() for each in forecasts_kw]
        rows.append([seed, true_kw.max(), *errors])
    headers = ["Seed", "Peak (kW)", "Learnt", "With no schedules"]
    title = "The next day's baseline from two weeks of logs: the worst hour's error, in % of the peak"
    print_table(title, headers, rows)
    require("The worst hour of any seed", max(row[2] for row in rows), most=20 if quick else 10)


def heat_pump(quick: bool) -> None:
    """One home's hour is a matter of chance, so its day's energy is given too."""
    rows = []
    for week in ("01-19", "02-09", "06-21", "07-05")[: 1 if quick else None]:
        log, meter = (
            pd.read_csv(data(f"thermostats/heat-pump-2016-{week}{end}.csv")) for end in ("", "-meter")
        )
        start = log["timestamp"].iloc[-DAY]
        with TemporaryDirectory() as name:
            folder = Path(name)
            paths = [folder / "home.csv", folder / "home-meter.csv"]
            for path, table in zip(paths, (log, meter), strict=True):
                table[table["timestamp"] < start].to_csv(path, index=False)
            log[["timestamp", "T_out"]].to_csv(folder / "weather.csv", index=False)
            found_kw = forecast_kw(folder, paths, start)[0]
        true_kw = np.maximum(hourly(meter["hvac"]) - meter["hvac"].quantile(0.1), 0) / 1000  # less standby
        rows.append(
            [week, true_kw.sum(), found_kw.sum(), 100 * np.abs(found_kw - true_kw).max() / true_kw.max()]
        )
    headers = ["Week", "Meter (kWh)", "Forecast (kWh)", "Worst hour's error (% of the peak)"]
    print_table("A real heat pump's seventh day, from the six before", headers, rows)


def comfort(quick: bool) -> None:
    keys = {
        "fleet.substations": 1 if quick else 5,
        "signal.band": 0.5,
        "duration_s": 10800,
        "occupants.left_alone": not quick,
    }
    allowances = [1.0] if quick else [0.0, 1.0]
    plan = {c: ("houses", keys | {"fleet.comfort_c": c}, regd(1 if quick else 4)) for c in allowances}
    cells = run_all(plan, quick)
    hours = 0.25 if quick else 3
    rows = [
        [
            c,
            cell.mean(),
            cell.mean("score.precision"),
            cell["score.precision"].min(),
            cell.mean("switches_per_load") / hours,
            cell.mean("comfort.minutes_outside"),
        ]
        for c, cell in cells.items()
    ]
    headers = [
        "Comfort (°C)",
        "Error (kW)",
        "Precision",
        "In the worst run",
        "Switches an hour",
        "Minutes outside",
    ]
    print_table("GridLAB-D's houses, following RegD at half their baseline", headers, rows)
    require("The mean home's minutes outside its range", rows[-1][5], most=5)
    if not quick:
        require("PJM's precision with 1 °C of comfort", rows[-1][2], least=0.87)
        require("The switches in an hour", rows[-1][4], most=10)


def set_back(quick: bool) -> None:
    """All set-points rise by 3 °C a quarter past each odd hour, and return an hour later."""
    rows = []
    with TemporaryDirectory() as name:
        path = Path(name, "schedules.csv")
        entries = (f"all,{hour}:15,{23 + 3 * (hour % 2)}" for hour in range(24))
        path.write_text("\n".join(["schedule,time,setpoint_c", *entries]))
        keys = ALONE | {
            "fleet.schedules": path,
            "fleet.timezone": "UTC",
            "fleet.preset": "houses",
            "fleet.air_share": 0.25,
        }
        keys |= {"duration_s": 7200, "warmup_s": 7200, "signal.baseline": "own", "weather.ambient_c": 32.0}
        for name in NAMES[: 1 if quick else None]:
            found = [
                _through_a_set_back(keys | ESTIMATORS[name] | repeat) for repeat in regd(1 if quick else 4)
            ]
            rows.append([name, *np.max(found, axis=0)])
    headers = [
        "Estimator",
        "Worst minute of the set-back",
        "RMS error in the recovery",
        "Its worst minute",
        "Offered, beyond what was drawn",
    ]
    print_table("The estimate through a set-back; the worst run, in % of the former baseline", headers, rows)
    require("The estimate's worst minute of the set-back", max(row[1] for row in rows), most=10)
    require("The belief's RMS error in the recovery", rows[0][2], most=15)
    require("The power offered that does not exist", max(row[4] for row in rows), most=2)


def _through_a_set_back(keys: dict) -> np.ndarray:
    with Simulation("air-conditioners", keys) as simulation:
        offered_kw = []
        while not simulation.done:
            simulation.step()
            offered_kw.append(simulation.aggregator.flexibility(32.0).down_kw)
            if len(offered_kw) == 1:
                former_kw = simulation.aggregator.baseline_kw(32.0)
        series = simulation.results().timeseries
    error_kw = (series["estimated_kw"] - series["power_kw"]).to_numpy()[HOUR // 4 :]
    by_minute_kw = np.abs(error_kw.reshape(-1, 6).mean(axis=1))
    pause = slice(HOUR // 4, HOUR // 3)  # in which no home has yet warmed to its new range
    phantom_kw = (np.array(offered_kw) - series["power_kw"].to_numpy())[pause].max()
    recovery_kw = np.sqrt(np.mean(error_kw[HOUR:] ** 2))
    return (
        100
        * np.array([by_minute_kw[:60].max(), recovery_kw, by_minute_kw[60:].max(), max(phantom_kw, 0)])
        / former_kw
    )


def rebound(quick: bool, seeds: range = range(3)) -> None:
    """An hour of shedding with 1 °C of comfort, and then an hour with no bid."""
    plants = {"One node": {"fleet.air_share": 1.0}, "Hidden mass": {"fleet.air_share": 0.25}, "GridLAB-D": {}}
    rows = []
    for plant in ["Hidden mass"] if quick else plants:
        own = plants[plant]
        keys = ALONE | {"fleet.substations": 5, "fleet.comfort_c": 1.0, "duration_s": 9000} | own
        keys |= {"plant.kind": "model"} if own else {}
        found = [_after_control(keys | {"seed": seed}) for seed in seeds[: 1 if quick else None]]
        rows.append([plant, *np.max(found, axis=0)])
    headers = ["Plant", "Handed back", "Its worst half hour", "Let go at once"]
    print_table(
        "Mean power in the half hour after shedding, over that left alone; the worst run", headers, rows
    )
    require("The rebound", max(row[1] for row in rows), most=1.25)


def _after_control(keys: dict) -> list[float]:
    with TemporaryDirectory() as name:
        with Simulation("houses", keys | {"occupants.left_alone": False}) as simulation:
            while not simulation.done:
                simulation.step(IDLE)
            alone_kw = simulation.results().timeseries["power_kw"].to_numpy()
        shed_kw = alone_kw.mean() / 2
        Path(name, "bids.csv").write_text(
            f"start,baseline_kw,capacity_kw\n0,{shed_kw},1\n3600,{2 * shed_kw},0\n7200,{2 * shed_kw},0\n"
        )
        ratios = []
        for gently in (True, False):
            with Simulation("houses", keys | {"market.bids": Path(name, "bids.csv")}) as simulation:
                for step in range(len(alone_kw)):
                    simulation.step(None if gently or step < HOUR else IDLE)
                power_kw = simulation.results().timeseries["power_kw"].to_numpy()
            ratios.append(
                np.divide(*(each[HOUR:].reshape(-1, HOUR // 2).mean(axis=1) for each in (power_kw, alone_kw)))
            )
    return [ratios[0][0], ratios[0].max(), ratios[1][0]]


PARTS = {each.__name__: each for each in (baseline, heat_pump, comfort, set_back, rebound)}

if __name__ == "__main__":
    options = arguments(__doc__, PARTS).parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for part in options.only:
        PARTS[part](options.quick)
