"""`tight` against `literal`, and solver against solver, on the same windows of real RegD hours."""

import numpy as np
from support.common import arguments, hardware, print_table
from support.runs import SHORT, regd

from aggregator.report.solvers import solver_table
from aggregator.studies.run import load_case
from aggregator.studies.solvers import methods_for, record_windows, replay


def windows_of(settings, quick):
    cases = [
        load_case("paper-lfc", settings | hour | (SHORT if quick else {})) for hour in regd(1 if quick else 4)
    ]
    return cases[0], [window for case in cases for window in record_windows(case, 4 if quick else 10**6)]


def against_literal(weights, count, quick):
    case, every = windows_of({"estimator.weights": weights}, quick)
    sample = [every[k] for k in np.random.default_rng(0).permutation(len(every))[:count]]
    both = replay(sample, methods_for(case, ["highs"], ["literal", "tight"]))
    print_table(f"HiGHS, {weights} weights, a sample of {len(sample)} windows", *solver_table(both))
    literal, tight = (
        both.solves[both.solves["formulation"] == form].set_index("window") for form in ("literal", "tight")
    )
    print(f"\ntight is {literal['ms'].mean() / tight['ms'].mean():.0f} times as fast.")
    print(
        f"Its objective exceeds literal's by at most {(tight['objective'] - literal['objective']).max():.1e}."
    )


def caps(case, every):
    """Where a cap on size bound, did it lose the optimum?"""
    tight = replay(every, methods_for(case, ["highs"], ["tight"])).solves
    cut = [every[k] for k in tight["window"][tight["reduced"]]]
    print(f"\nCut to size: {len(cut)} of {len(every)} windows.")
    if cut:
        print_table(
            "Those windows", *solver_table(replay(cut, methods_for(case, ["highs"], ["literal", "tight"])))
        )


if __name__ == "__main__":
    quick = arguments(__doc__).parse_args().quick
    print(hardware())
    against_literal("paper", 150, quick)
    against_literal("tuned", 100, quick)
    case, every = windows_of({}, quick)
    solvers = ["highs", "scip", "cbc", "glpk"]
    print_table(
        f"tight, all {len(every)} windows",
        *solver_table(replay(every, methods_for(case, solvers, ["tight"]))),
    )
    some = every[:: len(every) // 100 + 1]
    print_table(
        "tight, with --always-solve",
        *solver_table(replay(some, methods_for(case, solvers, ["tight"], False))),
    )
    caps(case, every)
