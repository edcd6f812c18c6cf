"""The fleet in the loop of two areas: a trip, the local response, delay, and the environment's cost."""

import time
import warnings

import gymnasium
import numpy as np
from support.common import hardware, print_table, require
from support.runs import ESTIMATORS, run_all, save, seeds, subplots, with_figures

from aggregator import Broadcast, Simulation

NAMES = ["MHSE, fused", "Predictor, fused", "Belief"]
NO_DROOP = {"frequency.droop_mw_per_hz": 0}
RANDOM = {"frequency.trip_mw": 0, "frequency.random_mw": 10}


def share(cell, name: str) -> float:
    return cell.mean(f"frequency.{name}") / cell.mean(f"frequency.no_fleet.{name}")


def trip(options) -> None:
    names = NAMES[-1:] if options.quick else NAMES
    cases = {"With": {}, "Without": NO_DROOP}
    plan = {
        (name, label): ("trip", ESTIMATORS[name] | own, seeds(options.runs))
        for name in names
        for label, own in cases.items()
    }
    rows = []
    for key, cell in run_all(plan, options.quick).items():
        worst = (
            np.max(cell[f"frequency.{name}"] / cell["frequency.dip_hz"])
            for name in ("second_dip_hz", "overshoot_hz")
        )
        rows.append([*key, *(share(cell, name) for name in ("ace_rms_mw", "dip_hz", "mileage_mw")), *worst])
    headers = [
        "Estimator",
        "Local response",
        "ACE",
        "Dip",
        "Generators' mileage",
        "Worst second dip",
        "Worst overshoot",
    ]
    print_table(
        "A trip of 50 MW: shares of the figure with no fleet, and then of the first dip", headers, rows
    )
    require("The largest share of the ACE", max(row[2] for row in rows), most=0.65)
    require("That of the dip", max(row[3] for row in rows[::2]), most=0.8)
    require("That of a second dip or an overshoot", np.max([row[5:] for row in rows[::2]]), most=0.25)


def local(options) -> None:
    cases = {
        "At rest": {"frequency.agc": False, "duration_s": 80},
        "Regulating": {"frequency.random_mw": 10, "frequency.trip_at_s": 300, "duration_s": 320},
    }
    plan = {
        (label, name): ("trip", ESTIMATORS[name] | own, seeds(options.runs))
        for label, own in cases.items()
        for name in NAMES
    }
    found = {key: cell["frequency.local_mw_per_hz"] for key, cell in run_all(plan, False).items()}
    rows = [[*key, each.mean(), each.min(), each.max()] for key, each in found.items()]
    print_table(
        "The MW/Hz that answer the trip, where 150 are promised",
        ["Fleet", "Estimator", "Mean", "Least", "Most"],
        rows,
    )
    require("The furthest mean at rest", max(abs(row[2] / 150 - 1) for row in rows[:3]), most=0.2)


def delay(options) -> None:
    delays_s = [0, 4, 8, 12, 16, 24, 32]
    plan = {
        (name, told, delay_s): (
            "trip",
            ESTIMATORS[name]
            | RANDOM
            | NO_DROOP
            | {"comms.broadcast_delay_s": delay_s, "comms.delay_told": told, "fleet.substations": 10},
            seeds(max(options.runs // 2, 1)),
        )
        for name in NAMES
        for told in (True, False)
        for delay_s in delays_s
    }
    cells = run_all(plan, False)
    figure, axes = subplots(1, 2, 9, 3.4, sharey=True)
    rows = []
    for told, panel in zip((True, False), axes, strict=True):
        for name in NAMES:
            rows.append(
                [
                    name,
                    "Yes" if told else "No",
                    *(share(cells[name, told, each], "ace_rms_mw") for each in delays_s),
                ]
            )
            panel.plot(delays_s, rows[-1][2:], marker="o", label=name)
        panel.axhline(1, color="black", linestyle="--", linewidth=1, label="No fleet")
        panel.set(
            title=f"The aggregator is {'told' if told else 'not told'}", xlabel="Delay of broadcasts (s)"
        )
    axes[0].set(ylabel="ACE over that with no fleet", ylim=(0, None))
    axes[0].legend()
    save(figure, options.figures, "delay")
    print_table(
        "ACE under random load, over that with no fleet",
        ["Estimator", "Told", *(f"{each} s" for each in delays_s)],
        rows,
    )


def environment(options) -> None:
    """The two take the same steps in turn."""
    warnings.simplefilter("ignore", UserWarning)
    rows = []
    for name in NAMES:
        keys = ESTIMATORS[name] | {"compute.workers": 0, "compute.loop_threads": 1}
        spent_s, idle = np.zeros(2), 0.0
        with (
            gymnasium.make("aggregator.gym:TclRegulation-v0", overrides=keys) as env,
            Simulation("lfc", keys) as alone,
        ):
            env.reset(seed=0)
            alone.request  # noqa: B018, which runs the warm-up
            while not alone.done:
                began = time.perf_counter()
                idle += env.step(np.zeros(1, np.float32))[1]
                between = time.perf_counter()
                alone.step(Broadcast(0.0, True))
                spent_s += between - began, time.perf_counter() - between
            rows.append([name, spent_s[0] / spent_s[1], env.unwrapped.baseline_return(0), idle])
    print_table(
        "The environment on lfc, seed 0",
        ["Estimator", "Time over Simulation's", "Our return", "Doing nothing"],
        rows,
    )


PARTS = {part.__name__: part for part in (trip, local, delay, environment)}

if __name__ == "__main__":
    options = with_figures(__doc__, 6, PARTS)
    if options.quick:
        vars(options).update(only=["trip"], runs=1)
    print(hardware())
    for part in options.only:
        PARTS[part](options)
