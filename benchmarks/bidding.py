"""Plans on the RegD of 16 July 2020, delivered on that of 17 July, in Chicago's typical year.

The fleets are synthetic, and the prices are PJM's of July 2022. The planner was tuned on 17 July's weather
and prices, and on the first signal played backwards with a lean. All parts take about an hour.
"""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog
from support.common import arguments, data, hardware, print_table, require
from support.release import RELEASE, result_on

from aggregator import Simulation, bid, compare_solvers
from aggregator.simulation.case import load_case
from aggregator.simulation.planning import Planning
from aggregator.studies.run import simulate

Keys = dict[str, Any]
PRECISION = {"market.mileage_ratio": 3, "market.precision_only": True, "market.block_h": 0.5}
ROLLING = {"plan.rolling": True}
COMFORT = {"fleet.comfort_c": 1}
UNPRICED = {"market.prices": None, "market.energy_prices": None}
SMALL = {"fleet.substations": 5, "step_s": 20, "warmup_s": 1800, "market.minimum_kw": 0}
HEADERS = [
    "Net (USD)",
    "Blocks bid",
    "Scored 0.75",
    "Bid ÷ baseline",
    "Saturated",
    "Switches an hour",
    "Their most",
]


def settings(start: str, hours: int) -> Keys:
    return {
        "fleet.substations": 20,
        "estimator.kind": "belief",
        "compute.loop_threads": 1,
        "weather.file": data("weather/chicago-ohare.epw"),
        "weather.start": start,
        "duration_s": 3600 * hours,
        "plan.signal_file": data("signals/pjm-regd-2020-07-16.csv"),
        "market.prices": data("markets/pjm-regulation-2022-07.xlsx"),
        "market.energy_prices": data("markets/pjm-energy-2022-07.xlsx"),
    }


def delivered(name: str, keys: Keys, bids: list[dict] | None = None) -> dict[str, Any]:
    """The signal is that of the same time of day, and repeats each day."""
    warnings.simplefilter("ignore", UserWarning)
    with TemporaryDirectory() as folder:
        if bids:
            pd.DataFrame(bids).to_csv(path := Path(folder, "bids.csv"), index=False)
            keys = keys | {"market.bids": path}
        case = load_case(name, keys)
    if case.scenario.market.has_signal:
        day = {"signal.file": data("signals/pjm-regd-2020-07-17.csv"), "duration_s": 86400}
        signal = load_case("lfc", day | {"step_s": case.scenario.step_s}).signal
        first = case.scenario.steps_in(case.calendar.clock_s % 86400)
        case = replace(case, signal=np.resize(np.roll(signal, -first), case.scenario.steps))
    return simulate(case).summary


def bid_and_delivered(name: str, keys: Keys) -> dict[str, Any]:
    return delivered(name, keys, bid(name, keys)["blocks"])


def releases_bids(name: str, keys: Keys) -> dict[str, Any]:
    """They are settled by today's rules, like the others."""
    unknown = ("plan.signal_file", "market.block_h", "market.minimum_kw")
    theirs = {key: keys[key] for key in keys if key not in unknown} | {
        "signal.file": keys["plan.signal_file"]
    }
    hours = result_on(RELEASE, "from aggregator import bid\nfound = bid(*given)['hours']", [name, theirs])
    return delivered(name, keys, hours)


def figures(summary: dict[str, Any]) -> list[Any]:
    blocks, hours = pd.DataFrame(summary["blocks"]), pd.DataFrame(summary["hours"])
    offered = blocks[blocks["capacity_kw"] > 0]
    return [
        summary["net_earnings"],
        f"{len(offered)} of {len(blocks)}",
        (offered["score"] >= 0.75).mean(),
        blocks["capacity_kw"].sum() / blocks["baseline_kw"].sum(),
        offered["saturated_share"].mean(),
        hours["switches_per_load"].mean(),
        hours["switches_per_load"].max(),
    ]


def table(pool: Any, title: str, cases: dict[str, tuple]) -> dict[str, list[Any]]:
    """Each case is a function and its arguments."""
    running = {label: pool.submit(*case) for label, case in cases.items()}
    rows = {label: figures(each.result()) for label, each in running.items()}
    print_table(title, ["", *HEADERS], [[label, *row] for label, row in rows.items()])
    return rows


def day(pool: Any, quick: bool) -> None:
    keys = (settings("07-19 12:00", 4) | SMALL if quick else settings("07-19 00:00", 24)) | PRECISION
    name = "air-conditioners"
    cases = {
        "Rolling": (delivered, name, keys | ROLLING),
        "Rolling, with 1 °C": (delivered, name, keys | ROLLING | COMFORT),
        "Bid once": (bid_and_delivered, name, keys),
    }
    if not quick:
        cases["Bid once, with 1 °C"] = bid_and_delivered, name, keys | COMFORT
        cases[RELEASE] = releases_bids, name, keys
    rows = table(pool, "Air conditioners on a hot day", cases)
    base = rows["Bid once" if quick else RELEASE][0]
    for label, least in (("Rolling", 1.2), ("Rolling, with 1 °C", 1.45)):
        require(f"{label}: the earnings' ratio", rows[label][0] / base, least=1.0 if quick else least)
        require("The share of blocks that pass", rows[label][2], least=0.85 if quick else 0.95)
        require("The switches in an hour", rows[label][5], most=10)


def week(pool: Any, quick: bool) -> None:
    keys = settings("07-20 00:00", 168) | PRECISION | ROLLING | {"step_s": 10}
    cases = {"Rolling": keys, "Rolling, with 1 °C": keys | COMFORT}
    table(
        pool, "20 to 26 July", {label: (delivered, "air-conditioners", own) for label, own in cases.items()}
    )


def forecasts(pool: Any, quick: bool) -> None:
    keys = settings("07-19 00:00", 24) | PRECISION | ROLLING | COMFORT
    wrong = {"3 °C too cool, on yesterday's prices": {"plan.weather_error_c": -3, "plan.prices": "yesterday"}}
    wrong["3 °C too warm"] = {"plan.weather_error_c": 3}
    table(
        pool,
        "Wrong forecasts, with 1 °C",
        {label: (delivered, "air-conditioners", keys | own) for label, own in wrong.items()},
    )


def afternoons() -> dict[str, Keys]:
    small = {"fleet.substations": 5, "market.minimum_kw": 0, "occupants.left_alone": False}
    return {
        f"{day} July": settings(f"07-{day} 12:00", 6) | COMFORT | UNPRICED | small for day in range(19, 26)
    }


def houses_once(pool: Any, quick: bool) -> None:
    days = afternoons()
    days["19 July, if half the steps may saturate"] = days["19 July"] | {"bid.max_saturation": 0.5}
    cases = {label: (bid_and_delivered, "houses", keys) for label, keys in days.items()}
    table(pool, "100 of GridLAB-D's houses from 12:00 to 18:00, with 1 °C, bid once", cases)


def houses(pool: Any, quick: bool) -> None:
    cases = {label: (delivered, "houses", keys | ROLLING) for label, keys in afternoons().items()}
    rows = table(pool, "100 of GridLAB-D's houses from 12:00 to 18:00, with 1 °C, on a rolling plan", cases)
    require("The share of hours that pass", np.mean([row[2] for row in rows.values()]), least=0.95)
    require("The mean bid over the baseline", np.mean([row[3] for row in rows.values()]), least=0.4)
    require("The same on 19 July, which is the month's hottest", rows["19 July"][3], least=0.4)


def tanks(pool: Any, quick: bool) -> None:
    keys = settings("07-19 00:00", 24) | PRECISION | {"fleet.substations": 15, "market.start": None}
    keys |= {"warmup_s": 86400, "step_s": 20, "market.minimum_kw": 0}
    cases = {
        "Rolling": (delivered, "water-heaters", keys | ROLLING),
        "Bid once": (bid_and_delivered, "water-heaters", keys),
    }
    table(pool, "300 tanks, after a day of reports", cases)


def event(pool: Any, quick: bool) -> None:
    keys = COMFORT | {"market.product": "event"}
    starts = {"07-19 13:00": 9} if quick else {"07-19 00:00": 24, "07-19 09:00": 15}
    more = SMALL | {"step_s": 60} if quick else {}
    running = [
        pool.submit(delivered, "air-conditioners", settings(*each) | keys | more) for each in starts.items()
    ]
    rows = [
        [
            start,
            *(found[key] for key in ("least_shed_share", "peak_ratio", "net_earnings")),
            found["comfort"]["minutes_outside"],
            found["comfort"]["minutes_outside_left_alone"],
        ]
        for start, found in zip(starts, (each.result() for each in running), strict=True)
    ]
    headers = ["From", "Least shed", "Peak over left alone", "Net (USD)", "Minutes outside", "Left alone"]
    print_table("An event from 17:00 to 19:00, with 1 °C", headers, rows)
    require("The least share shed", rows[0][1], least=0.55 if quick else 0.75)
    require("The peak's ratio", rows[0][2], most=1.05)
    require("The minutes outside the range", max(row[4] - row[5] for row in rows), most=0)


def exact_costs(keys: Keys, planned_kw: np.ndarray) -> tuple[float, float, float]:
    """Of the true loads: left alone, each with its own LP, and as near to the plan as their limits allow."""
    case = load_case("air-conditioners", keys)
    fleet, price = case.fleet, case.inputs.market.tariff.energy_price / 2e3
    loads, count = len(fleet), len(price)
    ambient_c = case.ambient_c[case.scenario.lead_steps :].reshape(count, -1).mean(axis=1)
    kept = np.exp(-0.5 / (fleet.resistance_c_per_kw * fleet.capacitance_kwh_per_c))
    c_per_kw = (1 - kept) * fleet.resistance_c_per_kw * fleet.cop
    alone_c, alone_kw = np.zeros((2, count, loads))
    for t in range(count):
        idle_c = kept * (alone_c[t - 1] if t else fleet.setpoint_c) + (1 - kept) * ambient_c[t]
        alone_kw[t] = np.clip((idle_c - fleet.setpoint_c) / c_per_kw, 0, fleet.rated_kw)
        alone_c[t] = idle_c - c_per_kw * alone_kw[t]
    # The variables are each load's power and temperature beyond those left alone, and the plan's misses.
    half_c = fleet.deadband_c / 2 + keys.get("fleet.comfort_c", 0)
    lowest_c, highest_c = (
        pick(fleet.setpoint_c + side * half_c - alone_c, 0)
        for pick, side in ((np.minimum, -1), (np.maximum, 1))
    )
    highest_c[-1] = 0
    size = count * loads
    steps = sparse.eye(size) - sparse.kron(sparse.eye(count, k=-1), sparse.diags(kept))
    physics = sparse.hstack(
        [sparse.diags(np.tile(c_per_kw, count)), steps, sparse.csr_array((size, 2 * count))]
    )
    sums = sparse.hstack(
        [
            sparse.kron(sparse.eye(count), np.ones((1, loads))),
            sparse.csr_array((count, size)),
            sparse.eye(count),
            -sparse.eye(count),
        ]
    )
    lower = np.concatenate([-alone_kw.ravel(), lowest_c.ravel(), np.zeros(2 * count)])
    upper = np.concatenate(
        [(fleet.rated_kw - alone_kw).ravel(), highest_c.ravel(), np.full(2 * count, np.inf)]
    )
    bill = np.concatenate([np.repeat(price, loads), np.zeros(size + 2 * count)])
    misses = np.concatenate([np.zeros(2 * size), np.ones(2 * count)])
    wanted = np.concatenate([np.zeros(size), planned_kw])
    exact, split = (
        linprog(
            cost, A_eq=sparse.vstack([physics, sums]), b_eq=wanted, bounds=np.column_stack([lower, upper])
        ).x
        for cost in (bill, misses)
    )
    return price @ alone_kw.sum(axis=1), -bill @ exact, -bill @ split


def shifting(keys: Keys) -> list[float]:
    blocks = bid("air-conditioners", keys)["blocks"]
    planned_kw = np.array([block["baseline_kw"] - block["left_alone_kw"] for block in blocks])
    bill, exact, split = exact_costs(keys, planned_kw)
    saved = [delivered("air-conditioners", keys, bids)["net_earnings"] for bids in (blocks, None)]
    return [bill, exact, *np.divide([split, *saved], exact)]


def energy(pool: Any, quick: bool) -> None:
    keys = settings("07-19 00:00", 24) | {"market.product": "energy", "fleet.substations": 5, "step_s": 30}
    cases = {"The dead-band": keys, "1 °C": keys | COMFORT}
    rows = [[label, *found] for label, found in zip(cases, pool.map(shifting, cases.values()), strict=True)]
    headers = ["Range", "Bill (USD)", "Exact saving (USD)", "The plan, split", "In closed loop", "Rolling"]
    print_table(
        "100 air conditioners with prices alone, as shares of the saving of each load's own LP", headers, rows
    )
    require("The least share that the split plan keeps", min(row[3] for row in rows), least=0.85)


def speed(pool: Any, quick: bool) -> None:
    keys = settings("07-19 00:00", 24) | PRECISION | COMFORT
    rows = []
    for loads in (400, 100_000):
        large = {"fleet.substations": loads // 20, "warmup_s": 900, "occupants.left_alone": False} | UNPRICED
        with Simulation("air-conditioners", keys | large) as simulation:
            simulation.warm_up()
            simulation.deliver_reports()
            case, seconds = load_case("air-conditioners", keys | ROLLING), []
            for rolls in (False, True):
                began = time.perf_counter()
                Planning(case, rolls).plan(0, simulation.aggregator)
                seconds.append(time.perf_counter() - began)
        rows.append([loads, *seconds])
    print_table(
        "The time for a day's plan (s). The first also compiles the model",
        ["Loads", "Bid once", "Rolling"],
        rows,
    )
    require("The seconds for 100,000 loads", max(rows[-1][1:]), most=10)
    trial = compare_solvers("air-conditioners", overrides=keys, problem="plan", count=3).table
    rows = [[each[key] for key in ("solver", "optimal", "agree", "mean_ms")] for each in trial]
    print_table("Three plans", ["Solver", "Optimal", "Agree", "Mean (ms)"], rows)
    require("The least agreement", min(row[2] for row in rows), least=1)


PARTS = {
    part.__name__: part for part in (day, event, energy, forecasts, tanks, speed, week, houses_once, houses)
}

if __name__ == "__main__":
    options = arguments(__doc__, PARTS).parse_args()
    print(hardware())
    with ProcessPoolExecutor() as pool:
        for part in ("day", "event") if options.quick else options.only:
            PARTS[part](pool, options.quick)
