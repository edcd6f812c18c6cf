"""This tree against the latest release: the papers' series, the other scenarios' errors, and large fleets.

The papers' set-ups must give the same series, and the others the same error within chance.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from support.common import arguments, hardware, print_table, require
from support.release import RELEASE, run_on, tree
from support.runs import as_share
from support.timed import timed_run

from aggregator.studies.statistics import improvement

PROGRAM = """
import aggregator
found = []
for name, settings in given:
    summary, series = aggregator.run_scenario(name, settings | {"compute.workers": 0})
    found.append({**summary, "series": series.select_dtypes("number").to_numpy().tolist()})
"""
SEEDS = 8
LARGE = {"estimator.kind": "belief", "warmup_s": 900, "duration_s": 1810}  # three steps read a report


def scenarios(of_the_papers: bool) -> list[str]:
    names = sorted(path.stem for path in (tree(RELEASE) / "scenarios").glob("*.toml"))
    return [name for name in names if name != "demand" and name.startswith("paper-") == of_the_papers]


def on_both(runs: list) -> list:
    """At the same time, since nothing here is timed."""
    tree(RELEASE)
    with ThreadPoolExecutor() as threads:
        return list(threads.map(lambda commit: run_on(commit, PROGRAM, runs), (RELEASE, None)))


def papers(quick: bool) -> None:
    names = ["paper-lfc"] if quick else scenarios(of_the_papers=True)
    short = {"duration_s": 1000, "warmup_s": 900, "estimator.kind": "predictor"} if quick else {}
    then, now = on_both([(name, short) for name in names])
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


def large(quick: bool) -> None:
    """The two take turns, so that a slow spell falls on both. The first turn only compiles."""
    if quick:
        return
    sizes = [20] + [10_000] * 3
    turns = [
        [timed_run("lfc", LARGE | {"fleet.substations": size}, commit) for commit in (RELEASE, None)]
        for size in sizes
    ][1:]
    figures = np.array(
        [
            [[1e3 * run["step_s"].mean(), 1e3 * np.median(run["step_s"]), run["peak_mb"]] for run in turn]
            for turn in turns
        ]
    )
    then, now = np.median(figures, axis=0)
    rows = [[RELEASE, *then], ["Now", *now], ["Ratio", *np.median(figures[:, 1] / figures[:, 0], axis=0)]]
    print_table("The belief at 200,000 loads", ["Code", "Mean step (ms)", "Median (ms)", "Peak (MB)"], rows)


PARTS = {part.__name__: part for part in (papers, others, large)}

if __name__ == "__main__":
    options = arguments(__doc__, PARTS).parse_args()
    print(hardware())
    for part in options.only:
        PARTS[part](options.quick)
