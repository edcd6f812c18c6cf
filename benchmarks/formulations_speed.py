"""`tight` against `literal`, and solver against solver, on the same problems from real RegD hours."""

from dataclasses import replace

import numpy as np
from support.common import arguments, hardware, print_table, require
from support.runs import SHORT, TRUE, regd

from aggregator.report.solvers import solver_table
from aggregator.simulation.case import load_case
from aggregator.studies.problems import Dispatches, Updates, Windows
from aggregator.studies.solvers import replay


def recorded(kind, scenario, settings, quick):
    """The first hour's case, and every problem of four hours in a seeded random order."""
    hours = regd(1 if quick else 4)
    cases = [load_case(scenario, settings | hour | (SHORT if quick else {})) for hour in hours]
    every = [problem for case in cases for problem in kind(case).record(10**6)]
    return cases[0], [every[k] for k in np.random.default_rng(0).permutation(len(every))]


def tried(title, kind, problems, contenders):
    trial = replay(kind, problems, contenders)
    print_table(title, *solver_table(trial))
    require("The share of answers that agree", trial.solves["agree"].mean(), least=1)
    return trial


def against_literal(weights, count, quick):
    case, every = recorded(Windows, "paper-lfc", {"estimator.weights": weights}, quick)
    kind, (screened,) = Windows(case), Windows(case, screen=True).contenders(["highs"], ["tight"])
    contenders = [
        *kind.contenders(["highs"], ["literal", "tight"]),
        replace(screened, formulation="screened"),
    ]
    trial = tried(f"HiGHS, {weights} weights", kind, every[: 2 if quick else count], contenders)
    literal, *others = (own.set_index("window") for _, own in trial.solves.groupby("formulation", sort=False))
    for own in others:
        ratio, excess = literal["ms"].mean() / own["ms"].mean(), own["objective"] - literal["objective"]
        print(
            f"{own['formulation'].iloc[0]}: {ratio:.0f} times as fast, and at most {excess.max():.1e} worse."
        )


def forms(quick):
    against_literal("paper", 150, quick)
    if not quick:
        against_literal("tuned", 100, quick)


def windows(quick):
    case, every = recorded(Windows, "paper-lfc", {"estimator.weights": "tuned"}, quick)
    kind, screening = Windows(case), Windows(case, screen=True)
    tried("Windows", kind, every[: 5 if quick else 200], kind.contenders(kind.solvers, ["tight"]))
    tight = replay(screening, every, screening.contenders(["highs"], ["tight"])).solves
    cut = [every[k] for k in tight["window"][tight["reduced"]]]
    print(
        f"Of {len(every)} windows, bounds settle {tight['skipped'].sum()}, and {len(cut)} meet a cap on size."
    )
    if cut:  # did the cap lose the optimum?
        tried("Those that meet a cap", kind, cut, kind.contenders(["highs"], ["literal", "tight"]))


def dispatches(quick):
    case, every = recorded(Dispatches, "zones", TRUE | ({"fleet.substations": 4} if quick else {}), quick)
    kind = Dispatches(case)
    tried("Dispatches", kind, every[: 3 if quick else 100], kind.contenders(kind.solvers, kind.formulations))


def fusion(quick):
    case, every = recorded(Updates, "lfc", TRUE | {"estimator.kind": "predictor"}, quick)
    kind = Updates(case)
    tried(
        "Fused feedback", kind, every[: 5 if quick else 200], kind.contenders(kind.solvers, kind.formulations)
    )


if __name__ == "__main__":
    parts = {each.__name__: each for each in (forms, windows, dispatches, fusion)}
    options = arguments(__doc__, parts).parse_args()
    print(hardware())
    for name in options.only:
        parts[name](options.quick)
