"""Table I of Ledva et al., with our two further rows, over many seeds."""

import numpy as np
from scipy import stats
from support.common import arguments, hardware, print_table, require

from aggregator.studies.demand import run_demand

# The paper's Table I, in kW. Its MMKF-W underflowed.
PAPER_KW = {"MMKF": 104.5, "MMKF-S": 104.5, "MMKF-M": 63.4, "MMKF-E": 61.1}
PAPER_KW |= {"DFS-S": 104.5, "DFS-M": 61.9, "DFS-W": 61.4, "DFS-E": 60.9}


def ratio(errors: np.ndarray, reference: np.ndarray) -> str:
    """The mean of the seeds' ratios, and half the width of its 95% interval."""
    ratios = errors / reference
    return f"{ratios.mean():.3f} ± {stats.t.ppf(0.975, len(ratios) - 1) * stats.sem(ratios):.3f}"


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--cvxpy", action="store_true", help="solve the programs in place of closed forms")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args = parser.parse_args()
    keys = {"convex.closed_form": not args.cvxpy, **dict(pair.split("=", 1) for pair in args.set)}
    keys |= {"step_s": 30, "models.loads": 500} if args.quick else {}
    runs = [
        run_demand("demand", {**keys, "seed": seed})[0] for seed in range(2 if args.quick else args.seeds)
    ]
    rms_kw = {name: np.array([run["rms_kw"][name] for run in runs]) for name in runs[0]["rms_kw"]}
    print_table(
        f"RMS error on seeds 0 to {len(runs) - 1}; {sum(run['fallbacks'] for run in runs)} failed solves; "
        + hardware(),
        ["Algorithm", "Paper (kW)", "Ours (kW)", "Paper / MMKF", "Ours / MMKF", "Worst seed", "Ours / EWMA"],
        [
            [
                name,
                str(PAPER_KW.get(name, "")),
                f"{errors.mean():.1f}",
                f"{PAPER_KW[name] / PAPER_KW['MMKF']:.2f}" if name in PAPER_KW else "",
                ratio(errors, rms_kw["MMKF"]),
                f"{(errors / rms_kw['MMKF']).max():.2f}",
                ratio(errors, rms_kw["EWMA"]),
            ]
            for name, errors in rms_kw.items()
        ],
    )
    print(f"\nDFS-T beats EWMA on {(rms_kw['DFS-T'] < rms_kw['EWMA']).sum()} of {len(runs)} seeds.")
    if not args.set:
        require("DFS-E's share of MMKF's error", (rms_kw["DFS-E"] / rms_kw["MMKF"]).mean(), most=0.9)


if __name__ == "__main__":
    main()
