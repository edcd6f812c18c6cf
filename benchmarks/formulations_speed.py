"""`tight` against `literal`, and solver against solver, on the same windows of real RegD hours."""

import numpy as np
from _common import arguments, hardware, print_table
from _runs import SHORT, regd

from aggregator.report._studies import solver_table
from aggregator.studies._run import load_case
from aggregator.studies._solvers import methods_for, record_windows, replay

if __name__ == "__main__":
    quick = arguments(__doc__).parse_args().quick
    print(hardware())
    cases = [load_case("paper-lfc", hour | (SHORT if quick else {})) for hour in regd(1 if quick else 4)]
    every = [window for case in cases for window in record_windows(case, 4 if quick else 10**6)]
    sample = [every[k] for k in np.random.default_rng(0).permutation(len(every))[:200]]

    both = replay(sample, methods_for(cases[0], ["highs"], ["literal", "tight"]))
    print_table(f"HiGHS, a sample of {len(sample)} windows", *solver_table(both))
    literal, tight = (
        both.solves[both.solves["formulation"] == form].set_index("window") for form in ("literal", "tight")
    )
    hard = ~tight["skipped"]
    print(f"\ntight is {literal['ms'].mean() / tight['ms'].mean():.0f} times as fast.")
    print(
        "Its objective exceeds literal's by at most "
        f"{(tight['objective'] / literal['objective'] - 1).max():.1e} of it."
    )
    print(
        f"Where bounds do not settle it: {literal['ms'][hard].mean() / tight['ms'][hard].mean():.0f} times."
    )

    solvers = replay(every, methods_for(cases[0], ["highs", "scip", "cbc", "glpk"], ["tight"]))
    print_table(f"tight, all {len(every)} windows", *solver_table(solvers))
    print(f"\nCut to size: {solvers.solves['reduced'].mean():.2%} of windows.")
    print(
        solvers.solves[~solvers.solves["skipped"]]
        .groupby("solver")["ms"]
        .mean()
        .round(1)
        .to_string(header=False),
        "(ms, when called)",
    )
