"""Many substations' windows in one set of arrays, which is cheap to build and to send to a worker."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from aggregator._arrays import Ints
from aggregator.solving._backend import Method
from aggregator.solving._outcome import Outcome
from aggregator.solving._solve import backend, pose, solve_window
from formulations._window import FAR, Window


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

    def parts(self, workers: int) -> Iterator[tuple[int, Self]]:
        """Large parts first, to save messages; small ones last, so that the workers finish together."""
        begin = 0
        while begin < len(self):
            end = begin + min(-(-(len(self) - begin) // (2 * workers - 1)), 64)
            yield begin, self.part(begin, end)
            begin = end


def solve_batch(task: tuple[Batch, Method, float]) -> list[Outcome]:
    """Solve each window before a deadline, given as `time.monotonic()`, which a machine's processes share."""
    batch, method, until = task
    return [solve_window(batch.window(k), method, until - time.monotonic()) for k in range(len(batch))]


def warm_up(task: tuple[Method, int]) -> None:
    """Load the compiled kernels and the solver before any deadline applies."""
    method, horizon = task
    window = _toy_window(horizon)
    solve_window(window, method)
    if milp := pose(window, method._replace(settle=False)).milp:
        backend(method).solve(milp, 1.0)


def _toy_window(horizon: int) -> Window:
    """One load that is off, and a meter that says that it is on."""
    one, row = np.ones(1), np.ones((1, horizon))
    physics: dict[str, Any] = {"decay": one, "gain": one, "drift": 0 * row, "low": -row, "high": 50 * row}
    state: dict[str, Any] = {
        "start": np.array([[-FAR, FAR]]),
        "anchor": row,
        "was_on": one < 0,
        "guess": row < 0,
    }
    lockout: dict[str, Any] = {
        "hold": np.zeros(1, dtype=np.int64),
        "lockout": np.zeros((1, 2), dtype=np.int64),
    }
    meter: dict[str, Any] = {"rated": one, "reading": row[0], "past_noise": 0 * one, "past_error": 0.0}
    return Window(
        **physics, **state, **lockout, **meter, horizon=horizon, m1=1e8, m2=1.0, m3=1.0, m5=1.0, m6=1.0
    )
