"""What each part of fused feedback is worth, with the predictor on RegD and true parameters."""

from support.common import arguments, print_table, require
from support.runs import ESTIMATORS, TRUE, regd, run_all

SUMMED = [(0.98, 0.01), (0.98, 0.1), (0.9, 0.1), (0.9, 0.5), (0.7, 1.0)]
VARIANTS = {
    "Five experts on the summed meters, blind to switching": {
        "pools": 1,
        "experts": [{"persistence": kept, "variance": new} for kept, new in SUMMED],
        "caution": 0,
    },
    "Experts for each substation, which watch the switching": {"caution": 0},
    "Those, with caution (the default)": {},
}

if __name__ == "__main__":
    quick = arguments(__doc__).parse_args().quick
    hours, sizes = regd(4 if quick else 24), (2, 20)
    shared = TRUE | ESTIMATORS["Predictor, fused"]
    plan = {
        (name, size): ("lfc", shared | {"fleet.substations": size, "controller": {"fusion": own}}, hours)
        for name, own in VARIANTS.items()
        for size in sizes
    }
    cells, first = run_all(plan, quick), next(iter(VARIANTS))
    print_table(
        f"RMSE in kW (switches per load), and its share of the first row's, {len(hours)} runs",
        ["Feedback", "40 loads", "Share", "400 loads", "Share"],
        [
            [
                name,
                *(
                    part
                    for size in sizes
                    for part in (cells[name, size], cells[name, size].ratio(cells[first, size]))
                ),
            ]
            for name in VARIANTS
        ],
    )
    default = list(VARIANTS)[-1]
    require(
        "At 40 loads, the default's share of the first row's switches",
        cells[default, 2].over(cells[first, 2], "switches_per_load"),
        most=1,
    )
    require("Its share of the error", cells[default, 2].over(cells[first, 2]), most=1)
