"""Every estimator and feedback on PJM's RegD and RegA signals, at 40 and 400 loads, with true parameters."""

from support.common import arguments, print_table
from support.runs import ESTIMATORS, TRUE, rega, regd, run_all

if __name__ == "__main__":
    quick = arguments(__doc__).parse_args().quick
    # RegA stays at one end for many minutes, which would drain the fleet at band 0.5.
    cases = {
        "RegD, 40 loads": (2, 0.5, regd(2 if quick else 24)),
        "RegD, 400 loads": (20, 0.5, regd(2 if quick else 12)),
        "RegA, 40 loads": (2, 0.25, rega(2 if quick else 16)),
        "RegA, 400 loads": (20, 0.25, rega(2 if quick else 6)),
    }
    plan = {
        (case, name): ("lfc", TRUE | own | {"fleet.substations": size, "signal.band": band}, repeats)
        for case, (size, band, repeats) in cases.items()
        for name, own in ESTIMATORS.items()
    }
    cells = run_all(plan, quick)
    headers = [
        "Estimator, feedback",
        *(f"{case} ({len(repeats)} h)" for case, (*_, repeats) in cases.items()),
    ]
    print_table(
        "RMSE in kW (switches per load)",
        headers,
        [[name, *(cells[case, name] for case in cases)] for name in ESTIMATORS],
    )
    better = {
        case: min((cells[case, f"Predictor, {method}"] for method in "AB"), key=lambda cell: cell.mean())
        for case in cases
    }
    print_table(
        "RMSE as a share of the predictor's with the better of Methods A and B, with 95% intervals",
        headers,
        [[name, *(cells[case, name].ratio(better[case]) for case in cases)] for name in list(ESTIMATORS)[3:]],
    )
    belief = [(cells[case, "Belief"], cells[case, "Exact states"]) for case in cases]
    print_table(
        "Belief",
        ["", *cases],
        [
            [
                "Switches, over exact",
                *(own.mean("switches_per_load") / exact.mean("switches_per_load") for own, exact in belief),
            ],
            ["Coverage of the 90% band", *(own.mean("band_coverage") for own, _ in belief)],
        ],
    )
