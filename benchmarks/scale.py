"""Time and memory from 400 loads to a million, beside the release at commit f5bb26c.

The signal is synthetic. All parts together take about 20 minutes and 8 GB.
"""

import pickle
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from support.common import arguments, hardware, print_table, require
from support.release import FIRST_RELEASE, run_on
from support.timed import timed_run

from aggregator import Broadcast
from aggregator.core.threads import in_blocks
from aggregator.simulation.case import load_case
from aggregator.simulation.simulation import Simulation

# Two whole report periods, and so three steps that read a report.
BASE = {"estimator.parameters": "identified", "warmup_s": 900, "duration_s": 1810}
GENTLE = {"signal.band": 0.2}  # for long runs, in which a wide band fills the fleet and slows MHSE
HEADERS = ["Mean step (ms)", "Median (ms)", "Worst (ms)", "Peak (MB)", "RMSE (kW)", "Fallbacks"]
TALL = """
import time, numpy as np, pandas as pd
from aggregator import Aggregator, Fleet
loads, steps = given
columns = dict(kind="heating", rated_kw=7.0, cop=2.5, resistance_c_per_kw=2.0, capacitance_kwh_per_c=7.0)
frame = pd.DataFrame({"load": range(loads), "substation": np.arange(loads) // 20, **columns})
fleet = Fleet.from_frame(frame.assign(setpoint_c=21.0, deadband_c=0.6))
rng, decay = np.random.default_rng(0), np.exp(-0.5 / 3600 / 14)
air_c, on = rng.uniform(20.7, 21.3, loads), rng.random(loads) < 0.45
samples_c, modes = np.full((steps, loads), np.nan, np.float32), np.zeros((steps, loads), bool)
for k in range(steps):
    on = (air_c <= 20.7) | (on & (air_c < 21.3))
    air_c, modes[k] = decay * air_c + (1 - decay) * (5 + 35 * on) + rng.normal(0, 1e-3, loads), on
    samples_c[k] = air_c if (steps - 1 - k) % 600 == 0 else np.nan
one = Aggregator(fleet, 0.5, estimator="belief", process_noise_c=1e-3)
before, began = peak_mb(), time.perf_counter()
one.report(samples_c, modes, ambient_c=5.0)
took_s, more = time.perf_counter() - began, peak_mb() - before
one.step(3 * loads, 5.0)
found = [took_s, more, float(np.abs(one.loads()["temperature_c"] - air_c).max())]
"""


def settings_for(kind: str, loads: int, **more: Any) -> dict[str, Any]:
    return BASE | {"estimator.kind": kind, "fleet.substations": loads // 20, **more}


def measured(kind: str, loads: int, commit: str | None = None, **more: Any) -> list[Any]:
    found = timed_run("lfc", settings_for(kind, loads, **more), commit)
    # Independent errors grow with the root of the fleet's size, and a shared one with its baseline.
    most_kw = 3 * loads**0.5 + 0.05 * loads
    require(f"The RMSE of {kind} at {loads:,} loads, in kW", found["rmse_kw"], most=most_kw)
    ms = 1e3 * found["step_s"]
    return [ms.mean(), np.median(ms), ms.max(), found["peak_mb"], found["rmse_kw"], found["fallbacks"]]


def release(quick: bool) -> None:
    loads, more = (400, {"duration_s": 200}) if quick else (200_000, {})
    old, new = (measured("belief", loads, commit, **more) for commit in (FIRST_RELEASE, None))
    ratios = [*np.divide(old[:5], new[:5]), ""]
    rows = [[FIRST_RELEASE, *old], ["Now", *new], [f"{FIRST_RELEASE} over now", *ratios]]
    print_table(f"The belief with learning, at {loads:,} loads", ["Code", *HEADERS], rows)
    if not quick:  # twenty steps of a small fleet say too little
        require("The error, as a share of the release's,", new[4] / old[4], most=1)


def sizes(quick: bool) -> None:
    usual = (400, 4000, 40_000)
    cases = {"predictor": usual, "mhse": usual, "belief": (1000, 10_000, 100_000, 1_000_000)}
    found = {
        (kind, loads): measured(kind, loads, **({"duration_s": 200} if quick else {}))
        for kind in (["belief"] if quick else cases)
        for loads in cases[kind][: 1 if quick else None]
    }
    print_table("A whole step", ["Estimator", "Loads", *HEADERS], [[*case, *found[case]] for case in found])
    for (kind, loads), row in found.items():
        if less := found.get((kind, loads // 10)):
            time_, memory = row[0] / less[0], row[3] / less[3]
            print(f"{kind}, {loads:,} loads over a tenth: {time_:.1f} in time and {memory:.1f} in memory.")
    if not quick:
        core_s = 2 * found["mhse", 40_000][0] / 1e3 / 40_000 * 1e6
        print(
            f"Projection for MHSE at a million loads: {core_s:.0f} core-seconds a step, so {core_s / 4:.0f} "
            f"cores to finish in half the 8 s deadline, and {bytes_per_load(2000) / 10:.1f} MB/s of messages."
        )


def duration(quick: bool) -> None:
    for kind in [] if quick else ["predictor", "mhse", "belief"]:
        short, long = (measured(kind, 400, duration_s=seconds, **GENTLE)[3] for seconds in (1800, 18000))
        print(f"{kind}: ten times the duration takes {long / short:.3f} times the memory.")


def threads(quick: bool) -> None:
    """The same run on one thread and on two, by turns of a step, so that a slow spell falls on both."""
    loads, steps = (400, 5) if quick else (200_000, 181)
    rows, (spent_s, copy_s, sums_s) = [[], []], np.zeros((3, 2, steps))
    source, target = np.ones((2, 250 * loads))
    with ExitStack() as stack:
        cases = (
            load_case("lfc", settings_for("belief", loads) | {"compute.loop_threads": n}) for n in (1, 2)
        )
        simulations = [stack.enter_context(Simulation.of(case)) for case in cases]
        for simulation, own, spent in zip(simulations, rows, spent_s, strict=True):
            simulation.warm_up()
            for name in ("estimate", "advance"):
                _clock(simulation.aggregator.estimator, name, spent, own)
        for k in range(steps):
            for n, simulation in enumerate(simulations):
                rows[n].append(simulation.step())
                copy_s[n, k] = _shared_s(
                    lambda part: np.copyto(target[part], source[part]), len(source), n + 1
                )
                sums_s[n, k] = _shared_s(
                    lambda part: [np.exp(source[:30_000]) for _ in range(5)], len(source), n + 1
                )
        size = {key: array.nbytes for key, array in simulations[0].aggregator.estimator.get_state().items()}
    step_ms, power_kw = (
        np.array([[row[name] for row in own] for own in rows]) for name in ("step_ms", "power_kw")
    )
    require("The most that a second thread changes the power, in kW", np.ptp(power_kw, axis=0).max(), most=0)
    # A step reads the particles twice and writes them once, and reads their past modes twice.
    moved = (
        3 * (size["particles.offset_c"] + size["particles.relay"])
        + 2 * size["particles.modes"]
        + size["covariance"]
    )
    table = np.c_[
        step_ms.mean(axis=1),
        1e3 * spent_s.mean(axis=1),
        1e3 * sums_s.mean(axis=1),
        moved / 1e9 / spent_s.mean(axis=1),
        2 * source.nbytes / 1e9 / copy_s.mean(axis=1),
    ]
    print_table(
        f"Threads at {loads:,} loads. The belief moves {moved / loads:,.0f} bytes for each load in a step",
        [
            "Threads",
            "Step (ms)",
            "Belief (ms)",
            "Plain arithmetic (ms)",
            "Belief (GB/s)",
            "Plain copy (GB/s)",
        ],
        [[1, *table[0]], [2, *table[1]], ["Gain", *(table[0] / table[1]) ** [1, 1, 1, -1, -1]]],
    )


def _shared_s(work: Callable[[slice], object], count: int, threads: int) -> float:
    began = time.perf_counter()
    in_blocks(work, count, 10**6, threads)
    return time.perf_counter() - began


def _clock(estimator: Any, name: str, spent_s: Any, done: list[Any]) -> None:
    method = getattr(estimator, name)

    def timed(*given: Any) -> Any:
        began = time.perf_counter()
        result = method(*given)
        spent_s[len(done)] += time.perf_counter() - began
        return result

    setattr(estimator, name, timed)


def tall(quick: bool) -> None:
    shape = (40, 601) if quick else (10_000, 7200)
    found = {commit: run_on(commit, TALL, shape) for commit in ([None] if quick else [FIRST_RELEASE, None])}
    require("The worst error of temperature after it, in °C,", found[None][2], most=0.05)
    print_table(
        f"One report of {shape[1]:,} steps of {shape[0]:,} loads, with a sample every five minutes",
        ["Code", "Time (s)", "Memory that it takes (MB)"],
        [[commit or "Now", *row[:2]] for commit, row in found.items()],
    )


def bytes_per_load(loads: int) -> float:
    """What a Dask worker and the aggregator exchange for each load, in a mean step."""
    with Simulation.of(load_case("lfc", settings_for("predictor", loads))) as simulation:
        estimator, reports = simulation.aggregator.estimator, []
        usual = estimator.report
        estimator.report = lambda *message: (reports.append(message), usual(*message))
        simulation.warm_up()
        simulation.step()
        each_step = (
            simulation.meters.reading_kw,
            simulation.aggregator.estimate,
            Broadcast(0.0, True),
            np.zeros(loads),
        )
    return (len(pickle.dumps(each_step)) + len(pickle.dumps((reports[-1], estimator.model))) / 90) / loads


PARTS = {part.__name__: part for part in (release, sizes, threads, tall, duration)}

if __name__ == "__main__":
    options = arguments(__doc__, PARTS).parse_args()
    print(hardware())
    for name in options.only:
        PARTS[name](options.quick)
