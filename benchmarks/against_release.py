"""This tree against the latest release: the papers' series, the other scenarios' errors, and large fleets.

The papers' set-ups must give the same series, and the others the same error within chance.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from other_houses import HOUR, cases, rms
from support.common import arguments, hardware, print_table, require
from support.release import RELEASE, result_on, tree
from support.runs import ESTIMATORS, as_share, regd
from support.timed import timed_by_turns

from aggregator.studies.statistics import improvement

PROGRAM = """
import aggregator
found = []
for name, settings in given:
    summary, series = aggregator.run_scenario(name, settings | {"compute.workers": 0})
    found.append({**summary, "series": series.select_dtypes("number").to_numpy().tolist()})
"""
SEEDS = 8
HOURS = 3
LEARNING = ("Predictor, fused", "MHSE, fused", "Belief")
HOUSES = (
    "0.03 °C of sensor noise",
    "5-minute samples, 0.1 °F steps",
    "5-minute samples, 0.5 °C steps",
    "5-minute samples, raw meters",
    "After an outage, not told",
    "GridLAB-D, steady",
    "GridLAB-D, warming",
    "A summer day",
)
LARGE = {"estimator.kind": "belief", "warmup_s": 900, "duration_s": 1810}  # three steps read a report


def scenarios(of_the_papers: bool) -> list[str]:
    names = sorted(path.stem for path in (tree(RELEASE) / "scenarios").glob("*.toml"))
    return [name for name in names if name != "demand" and name.startswith("paper-") == of_the_papers]


def on_both(runs: list) -> list:
    """At the same time, since nothing here is timed."""
    tree(RELEASE)
    with ThreadPoolExecutor() as threads:
        return list(threads.map(lambda commit: result_on(commit, PROGRAM, runs), (RELEASE, None)))


def papers(quick: bool) -> None:
    names = ["paper-lfc"] if quick else scenarios(of_the_papers=True)
    short = {"duration_s": 1000, "warmup_s": 900, "estimator.kind": "predictor"} if quick else {}
    then, now = on_both([(name, short | {"estimator.weights": "paper"}) for name in names])
    apart = [
        np.abs(np.subtract(old["series"], new["series"])).max() for old, new in zip(then, now, strict=True)
    ]
    rows = [[name, f"{most:.1e}"] for name, most in zip(names, apart, strict=True)]
    print_table(f"The papers' time series, against {RELEASE}", ["Scenario", "Largest difference"], rows)
    require("The largest difference of all", np.max(apart), most=1e-6)


def others(quick: bool) -> None:
    rows = []
    for name in [] if quick else scenarios(of_the_papers=False):
        then, now = on_both([(name, {"seed": seed, "duration_s": 3600}) for seed in range(SEEDS)])
        rows.append([name])
        for key in ("rmse_kw", "switches_per_load"):
            gain_pct = improvement(*(np.array([run[key] for run in runs]) for runs in (then, now)))
            rows[-1].append(as_share(gain_pct))
            require(f"{name}: the most that {key} may have improved, in %,", gain_pct["high"], least=-0.5)
    title = f"An hour on {SEEDS} paired seeds, as a share of {RELEASE}'s, with 95% intervals"
    print_table(title, ["Scenario", "Tracking error", "Switches"], rows)


def other_houses(quick: bool) -> None:
    """The cases of `other_houses.py`, whose sensors and houses are what the learner is for."""
    if quick:
        return
    rows = []
    every = {label: case for group in cases().values() for label, case in group.items()}
    for label in HOUSES:
        scenario, settings = every[label]
        hours = [regd(1)[0]] if "day" in label else regd(HOURS)
        runs = [(scenario, hour | settings | ESTIMATORS[name]) for name in LEARNING for hour in hours]
        then, now = (
            np.reshape([_error_kw(run["series"], whole="day" in label) for run in found], (len(LEARNING), -1))
            for found in on_both(runs)
        )
        rows.append([label, *(as_share(improvement(*pair)) for pair in zip(then, now, strict=True))])
        rows[-1].append(now.mean() / then.mean())
        print(
            f"{label}: {then.mean(axis=1).round(1)} kW then, and {now.mean(axis=1).round(1)} now", flush=True
        )
    print_table(
        f"Tracking error as a share of {RELEASE}'s, on paired seeds", ["Case", *LEARNING, "All"], rows
    )
    require("The largest share of a row", max(row[-1] for row in rows), most=1.05)


def _error_kw(series: list, whole: bool) -> float:
    _, _, setpoint_kw, power_kw, *_ = np.transpose(series if whole else series[-HOUR:])
    return rms(power_kw - setpoint_kw)


def large(quick: bool) -> None:
    if quick:
        return
    timed_by_turns("lfc", LARGE | {"fleet.substations": 20}, RELEASE)  # which only compiles
    then, now = (
        np.array(
            [
                1e3 * run["step_s"].mean(),
                1e3 * np.median(run["step_s"]),
                1e3 * run["step_s"].max(),
                run["peak_mb"],
            ]
        )
        for run in timed_by_turns("lfc", LARGE | {"fleet.substations": 10_000}, RELEASE)
    )
    rows = [[RELEASE, *then], ["Now", *now], ["Ratio", *(now / then)]]
    print_table(
        "The belief at 200,000 loads",
        ["Code", "Mean step (ms)", "Median (ms)", "Worst (ms)", "Peak (MB)"],
        rows,
    )
    require("The mean step, over the release's,", now[0] / then[0], most=1.25)


PARTS = {part.__name__: part for part in (papers, others, other_houses, large)}

if __name__ == "__main__":
    options = arguments(__doc__, PARTS).parse_args()
    print(hardware())
    for part in options.only:
        PARTS[part](options.quick)
