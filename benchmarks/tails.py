"""What the bounds and the Huber loss of fused feedback are worth, with sound meters and with heavy tails.

The tails are in the meters' noise and in the process noise alike.
"""

from support.common import arguments, print_table, require
from support.runs import ESTIMATORS, TRUE, regd, run_all

VARIANTS = {  # whether each is the closed form
    "Kalman": True,
    "Bounds and Huber (the default)": False,
}
TAILS = {"noise.tail_dof": 2.5, "noise.measurement": 0.05}
FEW = {"fleet.substations": 8, "fleet.loads_per_substation": 3, "noise.measurement": 0.1}
CASES = {
    "Sound, σv = 0.02": {},
    "Sound, σv = 0.002": {"noise.measurement": 0.002},
    "Sound, σv = 0.05": {"noise.measurement": 0.05},
    "Sound, σv = 0.1, 3 loads at each of 8 meters": FEW,
    "The same, with bounds alone": FEW | {"controller.fusion.loss": "squared"},
    "Sound, σv = 0.02, with MHSE": ESTIMATORS["MHSE, fused"],
    "Heavy tails, σv = 0.02": TAILS | {"noise.measurement": 0.02},
    "Heavy tails, σv = 0.05": TAILS,
    "Heavy tails, σv = 0.05, with MHSE": TAILS | ESTIMATORS["MHSE, fused"],
}

if __name__ == "__main__":
    quick = arguments(__doc__).parse_args().quick
    hours = regd(4 if quick else 24)
    cases = ["Sound, σv = 0.02", "Heavy tails, σv = 0.05"] if quick else list(CASES)
    plain, robust = VARIANTS
    shared = TRUE | ESTIMATORS["Predictor, fused"]
    plan = {
        (case, name): ("lfc", shared | CASES[case] | {"controller.fusion.closed_form": VARIANTS[name]}, hours)
        for case in cases
        for name in VARIANTS
    }
    cells = run_all(plan, quick)
    print_table(
        f"RMSE in kW (switches per load) under the Kalman filter, and shares of it, {len(hours)} runs",
        ["Meters", plain, robust],
        [[case, cells[case, plain], cells[case, robust].ratio(cells[case, plain])] for case in cases],
    )
    for case in cases:
        share = cells[case, robust].over(cells[case, plain])
        require(f"{case}: the default's share of the error", share, most=1 if "tails" in case else 1.05)
