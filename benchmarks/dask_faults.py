"""Steps under a deadline of one second, while a Dask worker or scheduler is stopped or killed.

The processes are real, and on loopback. The signal is synthetic.
"""

import signal
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from support.cluster import Cluster
from support.common import arguments, hardware, print_table, require

from aggregator.simulation.case import load_case
from aggregator.simulation.simulation import Simulation

SETTINGS = {
    "fleet.substations": 10,
    "estimator.parameters": "true",
    "warmup_s": 900,
    "estimator.deadline_s": 1,
}
FAULTS = {
    f"{verb} {victim}": (victim, sent)
    for victim in ("worker", "scheduler")
    for verb, sent in (("Stopped", signal.SIGSTOP), ("Killed", signal.SIGKILL))
}


def under(name: str, steps: int) -> list[object]:
    victim, sent = FAULTS[name]
    with TemporaryDirectory() as folder, closing(Cluster(Path(folder))) as cluster:
        case = load_case("lfc", SETTINGS | {"compute.scheduler": cluster.with_two_workers()})
        with Simulation.of(case) as simulation:
            simulation.warm_up()
            before = [simulation.step()["step_ms"] for _ in range(10)][5:]
            earlier = simulation.aggregator.solves["fallback"]
            (cluster.scheduler if victim == "scheduler" else cluster.workers[0]).send_signal(sent)
            rows = pd.DataFrame([simulation.step() for _ in range(steps)])
            solves = simulation.aggregator.solves
            cluster.close()
    counted = solves["fallback"] - earlier
    require(f"{name}: the count of fallbacks", counted, least=10 * steps if victim == "scheduler" else 5)
    error_kw = np.sqrt(np.mean((rows["power_kw"] - rows["setpoint_kw"]) ** 2))
    require(f"{name}: the error, as a share of the power,", error_kw / rows["power_kw"].mean(), most=0.1)
    step_s = rows["step_ms"] / 1e3
    return [
        name,
        np.median(before) / 1e3,
        np.median(step_s),
        step_s.max(),
        counted,
        ", ".join(solves["reasons"]),
    ]


if __name__ == "__main__":
    quick = arguments(__doc__).parse_args().quick
    print(hardware())
    print_table(
        "MHSE on 200 loads at 10 substations, on two workers",
        ["Fault", "Step before (s)", "Median after (s)", "Worst after (s)", "Fallbacks", "Reason"],
        [under(name, 5 if quick else 100) for name in (["Killed worker"] if quick else FAULTS)],
    )
