"""Fused feedback in the closed loop, against Methods A and B and against experts on the summed meters.

Seed n runs on odd hour 2n + 1 of the RegD day. The experts were chosen on seeds from 100 and even hours.
"""

import numpy as np
from _common import arguments, data, hardware, print_table
from scipy import stats

from aggregator import run_scenario

PLAIN = [(0.98, 0.01), (0.98, 0.1), (0.9, 0.1), (0.9, 0.5), (0.7, 1.0)]
SUMMED = {
    "controller.fusion.pools": 1,
    "controller.fusion.experts": [{"persistence": kept, "variance": new} for kept, new in PLAIN],
}
ROWS = {
    "Predictor, estimate": {"controller.feedback": "estimate"},
    "Predictor, meter": {"controller.feedback": "meter"},
    "Predictor, fused on the summed meters": SUMMED,
    "Predictor, fused": {},
    "MHSE, fused": {"estimator.kind": "mhse"},
}
CASES = {
    "40": ("lfc", {}),
    "400": ("lfc", {"fleet.substations": 20}),
    "fast": ("paper-lfc-fast", {}),
}


def measure(case: str, keys: dict, seeds: int) -> np.ndarray:
    """Each seed's RMSE in kW and switches per load."""
    name, own = CASES[case]
    found = []
    for seed in range(seeds):
        signal = {
            "signal.file": data("signals/pjm-regd-2020-07-16.csv"),
            "signal.start": f"{(2 * seed + 1) % 24}:00",
        }
        given = {key: str(value) for key, value in signal.items()} if name == "lfc" else {}
        summary = run_scenario(name, {**own, **given, **keys, "seed": seed}).summary
        found.append([summary["rmse_kw"], summary["switches_per_load"]])
    return np.array(found).T


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument(
        "--case", choices=CASES, default="40", help="40 or 400 loads on RegD, or paper-lfc-fast"
    )
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--price", type=float, default=0.0, help="controller.switch_price_kw, for every row")
    parser.add_argument("--no-mhse", action="store_true")
    parser.add_argument("--cvxpy", action="store_true", help="solve the programs in place of closed forms")
    args = parser.parse_args()
    shared = {
        "estimator.kind": "predictor",
        "controller.feedback": "fused",
        "controller.switch_price_kw": args.price,
        "controller.fusion.closed_form": not args.cvxpy,
        "compute.workers": 0,
        **({"duration_s": 100} if args.quick else {}),
    }
    seeds = 2 if args.quick else args.seeds
    wanted = [row for row in ROWS if not (args.no_mhse and row.startswith("MHSE"))]
    found = {row: measure(args.case, shared | ROWS[row], seeds) for row in wanted}
    reference = min((found[row][0] for row in wanted[:2]), key=np.mean)
    rows = []
    for row, (rmse_kw, switches) in found.items():
        ratio = rmse_kw.mean() / reference.mean()
        half = stats.t.ppf(0.975, seeds - 1) * np.std(rmse_kw - ratio * reference, ddof=1) / seeds**0.5
        rows.append(
            [
                row,
                f"{rmse_kw.mean():.1f}",
                f"{ratio:.2f} ± {half / reference.mean():.2f}",
                f"{switches.mean():.1f}",
            ]
        )
    title = f"Case {args.case}, price {args.price:g} kW, seeds 0 to {seeds - 1}; {hardware()}"
    print_table(
        title,
        ["Estimator, feedback", "RMSE (kW)", "Against the better of A and B", "Switches per load"],
        rows,
    )


if __name__ == "__main__":
    main()
