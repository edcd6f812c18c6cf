"""Bids made on PJM's RegD of 16 July 2020, and delivered on that of 17 July, in Chicago's typical year.

The fleets are synthetic, and the prices are PJM's of July 2022. All parts take about half an hour.
"""

import copy
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from support.common import arguments, data, hardware, print_table, require

from aggregator import bid
from aggregator.io.formats.bids import Bids
from aggregator.simulation.case import Case, load_case
from aggregator.simulation.settlement import run_score
from aggregator.simulation.simulation import Simulation
from aggregator.studies.left_alone import left_alone
from aggregator.studies.run import simulate

FLEET = {"fleet.substations": 20, "estimator.kind": "belief"}


def settings_for(start: str, hours: int, day: int, **more: Any) -> dict[str, Any]:
    return {
        "weather.file": data("weather/chicago-ohare.epw"),
        "weather.start": start,
        "duration_s": 3600 * hours,
        "signal.file": data(f"signals/pjm-regd-2020-07-{day}.csv"),
        **more,
    }


def on_the_17th(name: str, start: str, hours: int, bids: Bids, **more: Any) -> Case:
    """The signal is that of the same time of day, and repeats each day."""
    day = load_case(name, settings_for(start, 24, 17, **more)).signal
    case = load_case(name, settings_for(start, hours, 17, **more) | {"signal.file": None})
    inputs = replace(case.inputs, market=replace(case.inputs.market, bids=bids))
    return replace(case, inputs=inputs, signal=np.resize(np.roll(day, -360 * int(start[6:8])), 360 * hours))


def bid_and_deliver(
    name: str, start: str, hours: int, **more: Any
) -> tuple[pd.DataFrame, pd.DataFrame, float]:
    began = time.perf_counter()
    offered = pd.DataFrame(bid(name, settings_for(start, hours, 16, **more))["hours"])
    took_s, bids = time.perf_counter() - began, Bids(*offered[["baseline_kw", "capacity_kw"]].to_numpy().T)
    return (
        offered,
        pd.DataFrame(simulate(on_the_17th(name, start, hours, bids, **more)).summary["hours"]),
        took_s,
    )


def figures(offered: pd.DataFrame, delivered: pd.DataFrame) -> list[Any]:
    afternoon, bid_for = (
        offered[offered["start"].str.contains("[ T]1[2-7]:00:00")],
        delivered[offered["capacity_kw"] > 0],
    )
    return [
        f"{len(bid_for)} of {len(offered)}",
        afternoon["capacity_kw"].sum() / afternoon["baseline_kw"].sum() if len(afternoon) else np.nan,
        bid_for["score"].min(),
        bid_for["saturated_share"].mean(),
        bid_for["switches_per_load"].mean(),
        bid_for["switches_per_load"].max(),
    ]


HEADERS = [
    "Hours bid",
    "Afternoon's bid ÷ baseline",
    "Worst score",
    "Saturated",
    "Switches an hour",
    "Their most",
]


def day(quick: bool) -> None:
    prices = {"market.prices": data("markets/pjm-regulation-2022-07.xlsx"), "market.mileage_ratio": 3}
    start, hours, fleet = (
        ("07-19 13:00", 1, {"warmup_s": 900}) if quick else ("07-19 00:00", 24, {"fleet.substations": 20})
    )
    more = prices | fleet | {"estimator.kind": "belief"}
    offered, delivered, took_s = bid_and_deliver("air-conditioners", start, hours, **more)
    row = figures(offered, delivered)
    print_table(
        "Air conditioners on a hot day",
        [*HEADERS, "Expected (USD)", "Earned (USD)", "Time to bid (s)"],
        [[*row, offered["earnings"].sum(), delivered["earnings"].sum(), took_s]],
    )
    require("The afternoon's bids over its baseline", row[1], least=0.5)
    require("The worst hour's score", row[2], least=0.75)
    if not quick:  # one hour says nothing of a share
        require("The share of steps that saturated", row[3], most=0.05)


def houses(quick: bool) -> None:
    if not quick:
        offered, delivered, took_s = bid_and_deliver("houses", "07-19 12:00", 6)
        print_table(
            "GridLAB-D's houses that afternoon",
            [*HEADERS, "Time to bid (s)"],
            [[*figures(offered, delivered), took_s]],
        )


def cold(quick: bool) -> None:
    if quick:
        return
    offered, delivered, _ = bid_and_deliver("lfc", start := "01-07 00:00", 12, **FLEET)
    case = load_case("lfc", settings_for(start, 12, 16, **FLEET))
    spare_kw = case.fleet.rated_kw.sum() - offered["baseline_kw"]
    print_table(
        f"Heaters at {case.ambient_c.mean():.0f} °C",
        [*HEADERS, "Mean baseline (kW)", "Mean power unused (kW)", "Mean bid (kW)"],
        [
            [
                *figures(offered, delivered),
                offered["baseline_kw"].mean(),
                spare_kw.mean(),
                offered["capacity_kw"].mean(),
            ]
        ],
    )
    require(
        "The largest bid over the power that is unused", (offered["capacity_kw"] / spare_kw).max(), most=1
    )


def in_hindsight(start: str, hours: int) -> np.ndarray:
    """Hour by hour, the most that the true plant delivers within the budgets on the signal that came."""
    bids = Bids(np.zeros(hours), np.zeros(hours))
    case = on_the_17th("air-conditioners", start, hours, bids, **FLEET)
    alone, best_kw = left_alone(case), np.zeros(hours)
    bids.baseline_kw[:] = alone.baseline_kw
    with Simulation.of(case) as simulation:

        def passes(hour: int, state: Any, capacity_kw: float) -> bool:
            simulation.set_state(copy.deepcopy(state))
            bids.capacity_kw[hour] = capacity_kw
            rows = pd.DataFrame([simulation.step() for _ in range(360)], range(360 * hour, 360 * hour + 360))
            within = rows["saturated"].mean() <= 0.05 and simulation.tally.hourly[hour, 0] <= 10 * len(
                case.fleet
            )
            return within and (not capacity_kw or run_score(case, rows)["composite"] >= 0.75)

        simulation.warm_up()
        for hour in range(hours):
            state, after, low_kw, high_kw = (
                copy.deepcopy(simulation.get_state()),
                None,
                0.0,
                alone.headroom_kw[hour],
            )
            for halving in range(5):
                if passes(hour, state, tried_kw := (low_kw + high_kw) / 2 if halving else high_kw):
                    low_kw, after = tried_kw, copy.deepcopy(simulation.get_state())
                else:
                    high_kw = tried_kw
                if low_kw == high_kw:
                    break
            simulation.set_state(after) if after else passes(hour, state, 0.0)
            best_kw[hour] = (low_kw + high_kw) / 2 if after else 0.0
    return best_kw


def kept_kw(delivered: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """By day: the mean bid, less the hours that broke their budgets, and the share of steps saturated."""
    kept = (delivered["score"].astype(float) >= 0.75) & (delivered["switches_per_load"] <= 10)
    day, bid_for = delivered.index // 24, delivered["capacity_kw"] > 0
    saturated = delivered["saturated_share"].where(bid_for).groupby(day).mean()
    return (delivered["capacity_kw"] * kept).groupby(day).mean().to_numpy(), saturated.to_numpy()


def scaled(start: str, offered: pd.DataFrame, factor: float) -> np.ndarray:
    """By day, what bids so much larger deliver, or 0 if that day saturates too often."""
    capacity_kw = np.minimum(factor * offered["capacity_kw"], offered["headroom_kw"]).to_numpy()
    case = on_the_17th(
        "air-conditioners", start, 168, Bids(offered["baseline_kw"].to_numpy(), capacity_kw), **FLEET
    )
    found_kw, saturated = kept_kw(pd.DataFrame(simulate(case).summary["hours"]))
    return found_kw * (saturated <= 0.05)


def week(quick: bool) -> None:
    if quick:
        return
    with ProcessPoolExecutor(2, get_context("spawn")) as other:
        found = other.submit(in_hindsight, start := "07-14 00:00", 168)
        offered, delivered, _ = bid_and_deliver("air-conditioners", start, 168, **FLEET)
        larger = [other.submit(scaled, start, offered, factor) for factor in (1.1, 1.25, 1.5)]
        hourly_kw, larger_kw = found.result().reshape(7, 24).mean(axis=1), [each.result() for each in larger]
    own_kw = kept_kw(delivered)[0]
    best_kw = np.max([own_kw, hourly_kw, *larger_kw], axis=0)
    warmest_c = load_case("air-conditioners", settings_for(start, 168, 16) | {"signal.file": None}).ambient_c[
        720:
    ]
    by_day = offered[["baseline_kw", "capacity_kw"]].to_numpy().reshape(7, 24, 2).mean(axis=1)
    print_table(
        "A week, day by day, in kW",
        [
            "Warmest (°C)",
            "Baseline",
            "Bid",
            "Within the budgets",
            "Hindsight, by the hour",
            "Best in hindsight",
        ],
        np.c_[warmest_c.reshape(7, -1).max(axis=1), by_day, own_kw, hourly_kw, best_kw].tolist(),
    )
    print(f"Hours that scored under 0.75: {(delivered['score'].astype(float) < 0.75).sum()}")
    print_table("The whole week", HEADERS, [figures(offered, delivered)])
    require("The bids within the budgets over the best in hindsight", own_kw.sum() / best_kw.sum(), least=0.8)


PARTS = {part.__name__: part for part in (day, houses, cold, week)}

if __name__ == "__main__":
    options = arguments(__doc__, PARTS).parse_args()
    print(hardware())
    for name in options.only:
        PARTS[name](options.quick)
