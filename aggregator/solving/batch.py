"""Many substations' windows in one set of arrays, which is cheap to build and to send to a worker."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np

from aggregator.core.arrays import Ints
from aggregator.solving.backend import Method
from aggregator.solving.outcome import Outcome
from aggregator.solving.windows import solve_window
from formulations.window.problem import FAR, Window

_USUAL_S = 5e-4  # for a window with no time yet
_PART_S = 0.01


@dataclass(frozen=True)
class Batch:
    """Fields of `Window`, with the loads in order of substation and every array a whole horizon long."""

    by_load: dict[str, Any]
    by_substation: dict[str, Any]
    shared: dict[str, Any]
    bounds: Ints
    steps: Ints  # each window covers this many of the latest steps

    def __len__(self) -> int:
        return len(self.steps)

    def part(self, begin: int, end: int) -> Self:
        loads = slice(self.bounds[begin], self.bounds[end])
        return replace(
            self,
            by_load={name: array[loads] for name, array in self.by_load.items()},
            by_substation={name: array[begin:end] for name, array in self.by_substation.items()},
            bounds=self.bounds[begin : end + 1] - self.bounds[begin],
            steps=self.steps[begin:end],
        )

    def window(self, k: int) -> Window:
        fields = {name: array[self.bounds[k] : self.bounds[k + 1]] for name, array in self.by_load.items()}
        fields |= {name: array[k] for name, array in self.by_substation.items()}
        for name in ("drift", "low", "high", "anchor", "guess", "reading"):
            fields[name] = np.ascontiguousarray(fields[name][..., -self.steps[k] :])
        return Window(**fields, **self.shared)

    def parts(self, workers: int, last_s: Sequence[float]) -> list[tuple[int, Self]]:
        """Parts of equal work, going by the last step's times, each with its first window's place.

        A message costs as much as an easy window, so a worker gets several parts only of much work.
        """
        work_s = (
            np.nan_to_num(last_s, nan=_USUAL_S) if len(last_s) == len(self) else np.full(len(self), _USUAL_S)
        )
        rounds = int(np.clip(work_s.sum() / workers / _PART_S, 1, 16))
        work_s = np.clip(work_s, 1e-6, 3 * np.median(work_s))  # a hard window is seldom as hard again
        part = (np.cumsum(work_s) - work_s / 2) * (workers * rounds / work_s.sum())
        cuts = [0, *np.flatnonzero(np.diff(part.astype(int))) + 1, len(self)]
        if len(self) <= workers * rounds:
            cuts = list(range(len(self) + 1))
        return [(begin, self.part(begin, end)) for begin, end in pairwise(cuts)]


def solve_batch(task: tuple[Batch, Method, float]) -> list[Outcome]:
    """Solve each window before a deadline, given as `time.monotonic()`, which a machine's processes share."""
    batch, method, until = task
    return [solve_window(batch.window(k), method, until - time.monotonic()) for k in range(len(batch))]


def warm_up(task: tuple[Method, int]) -> None:
    """Load the compiled kernels and the solver before any deadline applies."""
    method, horizon = task
    window = toy_window(horizon)
    for settle in (method.settle, False):
        solve_window(window, method._replace(settle=settle, extend=None))  # which may need the real loads


def toy_window(horizon: int, loads: int = 1) -> Window:
    """Loads that are off, and a meter that says that one is on."""
    one = np.ones(loads)
    row = np.ones((loads, horizon))
    physics: dict[str, Any] = {"decay": one, "gain": one, "drift": 0 * row, "low": -row, "high": 50 * row}
    state: dict[str, Any] = {
        "start": np.outer(one, [-FAR, FAR]),
        "anchor": row,
        "was_on": one < 0,
        "guess": row < 0,
    }
    lockout: dict[str, Any] = {
        "hold": np.zeros(loads, dtype=np.int64),
        "lockout": np.zeros((loads, 2), dtype=np.int64),
    }
    meter: dict[str, Any] = {"rated": one, "reading": row[0], "past_noise": 0 * one, "past_error": 0.0}
    return Window(
        **physics, **state, **lockout, **meter, horizon=horizon, m1=1e8, m2=1.0, m3=1.0, m5=1.0, m6=1.0
    )
