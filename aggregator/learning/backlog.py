"""A report that is still being learnt. A large one is learnt a task at a time, over the next steps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from aggregator.core.arrays import Ints
from aggregator.learning.rows import Rows


class Task(NamedTuple):
    work: int  # in steps × loads, which stands for its time, so that no result depends on the machine
    run: Callable[[], None]


@dataclass
class Backlog:
    rows: Rows
    learnt_to: Ints  # the step up to which each load has been learnt
    arrived: int  # the step
    done: int = 0  # tasks

    def work_off(self, tasks: list[Task], most: float) -> bool:
        """Run the next tasks: at least one, and up to this much work. Returns whether that was all."""
        for task in tasks[self.done :]:
            task.run()
            self.done += 1
            most -= task.work
            if self.done < len(tasks) and tasks[self.done].work > most:
                return False
        return True

    def arrays(self) -> dict[str, Any]:
        """For a checkpoint."""
        arrays = self.rows.arrays() | {"since": self.learnt_to, "arrived": self.arrived, "done": self.done}
        return {name: np.asarray(value) for name, value in arrays.items()}

    @classmethod
    def of(cls, arrays: Mapping[str, Any], threads: int) -> Self:
        rows = Rows.of(arrays, threads)
        return cls(rows, np.array(arrays["since"]), int(arrays["arrived"]), int(arrays["done"]))
