"""MHSE's time and memory against loads per substation, horizon, workers and duration, on RegD."""

from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from support.common import arguments, hardware, print_table, require
from support.measure import measure
from support.runs import regd

from aggregator.simulation.case import load_case
from aggregator.simulation.simulation import Simulation

OURS = {"estimator.weights": "tuned"}


def sized(label, settings):
    found = measure("paper-lfc", OURS | settings | {"compute.workers": 0})
    ms, solves, substations = found["window_ms"], found["solves"], settings["fleet.substations"]
    served = 10_000 / (found["step_ms"].mean() / substations)
    shares = [100 * solves[key] / solves["total"] for key in ("skipped", "reduced")]
    return [
        label,
        ms.mean(),
        np.quantile(ms, 0.99),
        *shares,
        solves["fallback"],
        found["peak_mb"],
        int(round(served, -1)),
    ]


def workers(settings):
    """The same run on one worker and on two, by turns of ten steps, so that a slow spell falls on both."""
    with ExitStack() as stack:
        simulations = [
            stack.enter_context(
                Simulation.of(load_case("paper-lfc", OURS | settings | {"compute.workers": n}))
            )
            for n in (1, 2)
        ]
        rows = [[], []]
        for simulation in simulations:
            simulation.warm_up()
        for _ in range(simulations[0].case.scenario.steps // 10):
            for simulation, own in zip(simulations, rows, strict=True):
                own += [simulation.step() for _ in range(10)]
    step_ms, power_kw = (
        np.array([[row[name] for row in own] for own in rows]) for name in ("step_ms", "power_kw")
    )
    require("The most that a second worker changes the power, in kW", np.ptp(power_kw, axis=0).max(), most=0)
    one, two = step_ms[:, 4:].mean(axis=1)  # the first steps build the models
    return one, two, one / two


def saturated():
    """A signal that stays at -1 fills the fleet, and crowds every load at the edge of its band."""
    cases = {
        "mhse": {},
        "mhse, 4 free loads": {"estimator.free_loads": 4},
        "belief": {"estimator.kind": "belief"},
    }
    with TemporaryDirectory() as folder:
        (path := Path(folder, "full.csv")).write_text("time,signal\n0,-1\n3000,-1\n")
        settings = {"signal.file": str(path), "duration_s": 3000, "compute.workers": 0}
        settings |= {"controller.min_band": 0}  # the default keeps the fleet off that edge
        found = {name: measure("lfc", settings | own) for name, own in cases.items()}
    rows = [
        [
            name,
            run["step_ms"].mean(),
            np.quantile(run["step_ms"], 0.99),
            run["solves"]["fallback"],
            run["rmse_kw"],
        ]
        for name, run in found.items()
    ]
    print_table("A full fleet", ["Estimator", "Mean step (ms)", "p99 (ms)", "Fallbacks", "RMSE (kW)"], rows)


if __name__ == "__main__":
    quick = arguments(__doc__).parse_args().quick
    print(hardware())
    base = regd(1)[0] | {"warmup_s": 900, "duration_s": 100 if quick else 1800, "fleet.substations": 4}
    headers = [
        "Mean (ms)",
        "p99 (ms)",
        "By bounds (%)",
        "Cut to size (%)",
        "Fallbacks",
        "Peak (MB)",
        "Substations a core",
    ]
    sizes, horizons = ((10,), (5,)) if quick else ((10, 20, 40, 80, 160), (5, 10, 15, 20, 30))
    print_table(
        "Loads, at horizon 10",
        ["Loads", *headers],
        [sized(n, base | {"fleet.loads_per_substation": n}) for n in sizes],
    )
    print_table(
        "Horizon, at 20 loads",
        ["Horizon", *headers],
        [sized(n, base | {"estimator.horizon": n}) for n in horizons],
    )

    # σv grows with the substation, which hides single loads and makes the MILP easy. So also hold it fixed.
    fine = base | {"fleet.substations": 1, "duration_s": 100 if quick else 900, "estimator.time_limit_s": 0.5}
    rows = [
        sized(n, fine | {"fleet.loads_per_substation": n, "noise.measurement": 0.4 / n})
        for n in sizes[2:] or sizes
    ]
    print_table("Loads, with the σv of a 20-load substation and 0.5 s a solve", ["Loads", *headers], rows)

    cases = {
        "20 substations": {"fleet.substations": 20},
        "100 substations": {"fleet.substations": 100, "duration_s": 900},
        "20 substations, horizon 20": {"fleet.substations": 20, "estimator.horizon": 20, "duration_s": 900},
    }
    rows = [[name, *workers(base | own)] for name, own in ({"4 substations": {}} if quick else cases).items()]
    print_table("Mean time of a whole step (ms)", ["Case", "One worker", "Two workers", "Ratio"], rows)

    if not quick:
        saturated()
        day = measure(
            "lfc",
            regd(1)[0]
            | {"signal.start": "00:00", "duration_s": 86400, "signal.band": 0.3, "compute.workers": 0},
        )
        quarters = [[np.median(part) for part in np.split(day[key], 4)] for key in ("step_ms", "resident_mb")]
        print_table(
            "A day of lfc, by quarter",
            ["Median", "0–6 h", "6–12 h", "12–18 h", "18–24 h"],
            [["Step (ms)", *quarters[0]], ["Memory (MB)", *quarters[1]]],
        )
