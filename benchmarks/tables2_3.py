"""Vrettos et al.'s Tables II (tracking) and III (switching), which come from the same runs.

The signals are synthetic.
"""

from support.common import arguments, print_table, require
from support.runs import ESTIMATORS, run_all, seeds

SIGNALS = {"Standard": "paper-lfc", "Fast": "paper-lfc-fast"}
# The paper's RMSE in kW: the reference, the predictor, MHSE.
TABLE_II = {
    ("Standard", 2, "A"): (2.21, 11.84, 10.26),
    ("Standard", 2, "B"): (2.21, 16.40, 14.56),
    ("Standard", 20, "A"): (2.13, 31.66, 28.55),
    ("Standard", 20, "B"): (2.13, 36.67, 35.09),
    ("Fast", 2, "A"): (2.29, 23.29, 18.13),
    ("Fast", 2, "B"): (2.29, 18.26, 15.67),
    ("Fast", 20, "A"): (2.18, 75.75, 55.18),
    ("Fast", 20, "B"): (2.18, 44.08, 40.18),
}
# Its switches per load, with the method that was better on each signal.
TABLE_III = {
    ("Standard", 2, "A"): (3.82, 3.93, 4.63),
    ("Standard", 20, "A"): (2.56, 2.57, 2.63),
    ("Fast", 2, "B"): (10.40, 23.23, 17.68),
    ("Fast", 20, "B"): (9.57, 10.69, 9.43),
}

if __name__ == "__main__":
    quick = arguments(__doc__).parse_args().quick
    repeats = {2: seeds(4 if quick else 40), 20: seeds(10)}
    if quick:
        TABLE_II, TABLE_III = (
            {key: each[key] for key in [("Fast", 2, "B")]} for each in (TABLE_II, TABLE_III)
        )
    plan = {}
    for signal, size, method in TABLE_II:
        mhse = ESTIMATORS[f"MHSE, {method}"]
        variants = [
            ESTIMATORS["Exact states"],
            ESTIMATORS[f"Predictor, {method}"],
            mhse | {"estimator.weights": "paper"},
            mhse | {"estimator.weights": "tuned"},
            ESTIMATORS["Belief"] | {"estimator.learn_noise": False},
        ]
        for k, variant in enumerate(variants):
            plan[signal, size, method, k] = (
                SIGNALS[signal],
                {"fleet.substations": size, **variant},
                repeats[size],
            )
    cells = run_all(plan, quick)

    def row(case, paper, key, digits):
        ours = [f"{cells[*case, k].mean(key):.{digits}f}" for k in range(5)]
        return [
            *case,
            *(f"{mine} ({theirs:.{digits}f})" for mine, theirs in zip(ours, paper, strict=False)),
            *ours[3:],
        ]

    which = ["Signal", "Substations", "Method"]
    columns = [*which, "Exact", "Predictor", "MHSE, paper's weights", "MHSE, default", "Belief"]
    print(
        f"{len(repeats[2])} seeds at 2 substations, {len(repeats[20])} at 20. "
        "The paper's figures are in brackets."
    )
    print_table(
        "Table II: RMSE (kW)", columns, [row(case, paper, "rmse_kw", 1) for case, paper in TABLE_II.items()]
    )
    print_table(
        "Improvement (%), with 95% intervals",
        [*which, "Paper", "Paper's weights", "Default weights", "Belief over default MHSE"],
        [
            [
                *case,
                f"{100 * (1 - mhse / predictor):.1f}",
                *(cells[*case, k].gain(cells[*case, 1]) for k in (2, 3)),
                cells[*case, 4].gain(cells[*case, 3]),
            ]
            for case, (_, predictor, mhse) in TABLE_II.items()
        ],
    )
    print_table(
        "Table III: switches per load",
        columns,
        [row(case, paper, "switches_per_load", 2) for case, paper in TABLE_III.items()],
    )
    exact, predictor, mhse = (cells["Fast", 2, "B", k] for k in range(3))
    for name, cell, paper in zip(
        ("exact states", "the predictor"), (exact, predictor), TABLE_II["Fast", 2, "B"], strict=False
    ):
        require(
            f"On the fast signal, the error of {name} over the paper's",
            cell.mean() / paper,
            least=0.7,
            most=1.2,
        )
    require("MHSE's share of the predictor's error", mhse.over(predictor), most=0.97)
