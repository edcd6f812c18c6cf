"""Every released scenario on this tree and on the release: whether the series is the same, time and memory.

The papers' closed-loop set-up must give the same series. The others learn, and keep a band, in newer ways.
"""

import numpy as np
from support.common import arguments, hardware, print_table, require
from support.release import RELEASE, run_on, tree

PROGRAM = """
import hashlib, resource, time, aggregator
name, settings = given
began = time.perf_counter()
summary, *tables = (aggregator.run_demand if name == "demand" else aggregator.run_scenario)(name, settings)
found = {
    "series": hashlib.sha256(b"".join(table.to_numpy().tobytes() for table in tables)).hexdigest(),
    "wall_s": time.perf_counter() - began,
    "step_ms": summary.get("step_ms", {}).get("p50", float("nan")),
    "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
}
"""
LARGE = {"estimator.parameters": "true", "warmup_s": 900, "duration_s": 1000, "compute.workers": 0}


def row(label, name, settings, turns):
    """The two take turns, so that a slow spell falls on both. Any first turn only compiles."""
    runs = [[run_on(commit, PROGRAM, [name, settings]) for commit in (RELEASE, None)] for _ in range(turns)]
    ratios = [
        np.median([now[key] / then[key] for then, now in runs[turns > 1 :]])
        for key in ("step_ms", "wall_s", "peak_mb")
    ]
    return [label, len({run["series"] for pair in runs for run in pair}) == 1, *ratios]


if __name__ == "__main__":
    quick = arguments(__doc__).parse_args().quick
    print(hardware())
    if quick:
        short = {"duration_s": 1000, "warmup_s": 900, "estimator.kind": "predictor"}
        rows = [row("paper-lfc, short", "paper-lfc", short, 1)]
    else:
        names = sorted(path.stem for path in (tree(RELEASE) / "scenarios").glob("*.toml"))
        rows = [row(name, name, {}, 1 if name == "demand" else 4) for name in names]
        for kind, loads in (("predictor", 40_000), ("mhse", 4000), ("belief", 40_000)):
            settings = LARGE | {"estimator.kind": kind, "fleet.substations": loads // 20}
            rows.append(row(f"{kind}, {loads:,} loads", "lfc", settings, 4))
    headers = ["Scenario", "Same series", "Median step", "Whole run", "Peak memory"]
    print_table(f"This tree against {RELEASE}, as ratios", headers, rows)
    changed = sum(not same for name, same, *_ in rows if name.startswith("paper-lfc"))
    require("The number of the papers' set-ups whose result has changed", changed, most=0)
