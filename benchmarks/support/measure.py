"""Time and memory of one run, in a fresh process so that no other run's memory counts."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import psutil

from aggregator.estimators import Mhse
from aggregator.simulation.case import load_case
from aggregator.simulation.simulation import Simulation
from support.release import peak_mb


def measure(name: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Arrays by step (`step_ms`, `window_ms`, `resident_mb`), `peak_mb`, and the solves.

    Memory includes the plant.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_measure, name, settings).result()


def _measure(name: str, settings: dict[str, Any]) -> dict[str, Any]:
    case, me, began = load_case(name, settings), psutil.Process(), time.perf_counter()
    steps = case.scenario.steps
    step_ms, resident_mb, error_kw = np.zeros((3, steps))
    solved = issubclass(case.scenario.estimator.chosen, Mhse)
    window_ms = np.full((steps, len(case.fleet.substations) * solved), np.nan, dtype=np.float32)
    with Simulation.of(case) as simulation:
        simulation.warm_up()
        for k in range(steps):
            row = simulation.step()
            step_ms[k] = row["step_ms"]
            resident_mb[k] = me.memory_info().rss / 1e6
            error_kw[k] = row["power_kw"] - row["setpoint_kw"]
            if solve_s := simulation.aggregator.estimator.solve_s:
                window_ms[k] = 1e3 * np.array(solve_s)
        workers_mb = sum(child.memory_info().rss for child in me.children()) / 1e6
    return {
        "step_ms": step_ms,
        "window_ms": window_ms[~np.isnan(window_ms)],
        "resident_mb": resident_mb,
        "peak_mb": peak_mb() + workers_mb,
        "rmse_kw": float(np.sqrt(np.mean(error_kw**2))),
        "wall_s": time.perf_counter() - began,
        "solves": simulation.aggregator.solves,
    }
