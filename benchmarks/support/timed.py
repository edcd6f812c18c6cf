"""A run in a fresh process, on any commit, timed at the two calls that make a step."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from support.release import run_on, tree

_PROGRAM = """
import os, time, aggregator, psutil
from aggregator import Aggregator

spent, children = [0.0], [0]
*given, pipes = given
if pipes:  # for reading and writing, so that neither end waits for the other to open it
    mine, other = (os.open(pipe, os.O_RDWR) for pipe in pipes)
    os.read(mine, 1)

def timed(method, ends_step):
    def call(*arguments, **keywords):
        began = time.perf_counter()
        result = method(*arguments, **keywords)
        if ends_step:
            spent[-1] += time.perf_counter() - began
            spent.append(0.0)
            children.append(sum(each.memory_info().rss for each in psutil.Process().children(recursive=True)))
            if pipes:
                os.write(other, b".")
                os.read(mine, 1)
        else:  # of the reports before the first step, only the last belongs to it
            spent[-1] = time.perf_counter() - began
        return result
    return call

Aggregator.report, Aggregator._step = timed(Aggregator.report, False), timed(Aggregator._step, True)
try:
    summary, series = aggregator.run_scenario(*given)
finally:
    if pipes:
        os.write(other, b"." * 10_000)
found = {
    "step_s": spent[:-1],
    "peak_mb": peak_mb() + max(children) / 1e6,
    "error_kw": (series["power_kw"] - series["setpoint_kw"]).tolist(),
    "fallbacks": summary["solves"]["fallback"],
}
"""


def timed_run(
    name: str, settings: dict[str, Any], commit: str | None = None, pipes: Any = None
) -> dict[str, Any]:
    """`step_s` and `error_kw` by step, `rmse_kw`, `fallbacks`, and `peak_mb` of plant and children too."""
    found = run_on(commit, _PROGRAM, [name, settings, pipes])
    found |= {key: np.array(found[key]) for key in ("step_s", "error_kw")}
    return found | {"rmse_kw": float(np.sqrt(np.mean(found["error_kw"] ** 2)))}


def timed_by_turns(name: str, settings: dict[str, Any], commit: str) -> list[dict[str, Any]]:
    """That commit's run and this tree's, by turns of a step, so that a slow spell falls on both."""
    tree(commit)
    with TemporaryDirectory() as folder, ThreadPoolExecutor() as threads:
        pipes = [Path(folder, side) for side in ("then", "now")]
        for pipe in pipes:
            os.mkfifo(pipe)
        with pipes[0].open("r+b", buffering=0) as first, pipes[1].open("r+b", buffering=0):
            first.write(b".")
            sides = ((commit, pipes), (None, pipes[::-1]))
            return list(threads.map(lambda side: timed_run(name, settings, *side), sides))
