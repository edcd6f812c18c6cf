"""Time and memory from 400 loads to a million, and a projection for MHSE on a cluster.

The signal is synthetic.
"""

import pickle
from contextlib import closing

import numpy as np
from support.common import arguments, hardware, print_table, require
from support.measure import measure

from aggregator import Broadcast
from aggregator.simulation.loop import Loop
from aggregator.studies.run import load_case

# 100 steps hold two reports, so p99 is the time of a step that reads one.
BASE = {"estimator.parameters": "true", "warmup_s": 900, "duration_s": 1000, "compute.workers": 0}
GENTLE = {"signal.band": 0.2}  # for long runs, in which a wide band fills the fleet and slows MHSE


def row(kind, loads, **more):
    found = measure("lfc", BASE | {"estimator.kind": kind, "fleet.substations": loads // 20, **more})
    ms = found["step_ms"]
    # Independent errors grow with the root of the fleet's size, and a shared one with its baseline.
    most_kw = 3 * loads**0.5 + 0.03 * loads
    require(f"The RMSE of {kind} at {loads:,} loads, in kW", found["rmse_kw"], most=most_kw)
    label = (
        kind + ", identified" * ("estimator.parameters" in more) + ", 2 workers" * ("compute.workers" in more)
    )
    return [
        label,
        loads,
        ms.mean(),
        np.median(ms),
        np.quantile(ms, 0.99),
        found["peak_mb"],
        found["solves"]["fallback"],
    ]


def bytes_per_load(loads):
    """What a Dask worker and the aggregator exchange for each load, in a mean step."""
    with closing(
        Loop(load_case("lfc", BASE | {"fleet.substations": loads // 20, "estimator.kind": "predictor"}))
    ) as loop:
        estimator, reports = loop.aggregator.estimator, []
        usual = estimator.report
        estimator.report = lambda *message: (reports.append(message), usual(*message))
        loop.warm_up()
        loop.step()
        each_step = (loop.meters.reading_kw, loop.aggregator.estimate, Broadcast(0.0, True), np.zeros(loads))
    return (len(pickle.dumps(each_step)) + len(pickle.dumps((reports[-1], estimator.model))) / 90) / loads


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument(
        "--million", action="store_true", help="also a million loads, which takes about 15 GB"
    )
    options = parser.parse_args()
    print(hardware())
    sizes = {
        "predictor": (400, 4000, 40_000),
        "mhse": (400, 4000, 40_000),
        "belief": (400, 4000, 40_000, 100_000),
    }
    if options.quick:
        sizes = {"belief": (40,)}
    rows = [row(kind, loads) for kind in sizes for loads in sizes[kind]]
    if not options.quick:
        rows.append(row("belief", 100_000, **{"estimator.parameters": "identified"}))
    if options.million:
        rows.append(row("belief", 1_000_000))
    rows.append(mhse := row("mhse", 40 if options.quick else 2000, **{"compute.workers": 2}))
    print_table(
        "A whole step",
        ["Estimator", "Loads", "Mean (ms)", "Median (ms)", "p99 (ms)", "Peak (MB)", "Fallbacks"],
        rows,
    )

    if not options.quick:
        for kind in sizes:
            short, long = (row(kind, 400, duration_s=seconds, **GENTLE)[5] for seconds in (1800, 18000))
            print(f"{kind}: ten times the duration takes {long / short:.3f} times the memory.")
    core_s = 2 * mhse[2] / 1e3 / mhse[1] * 1e6
    print(
        f"\nProjection for MHSE at a million loads: {core_s:.0f} core-seconds a step, "
        f"so {core_s / 4:.0f} cores to finish "
        f"in half the 8 s deadline, and {bytes_per_load(mhse[1]) / 10:.1f} MB/s of messages."
    )
