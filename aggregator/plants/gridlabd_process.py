"""One GridLAB-D simulator, in its own process, which is stepped by the second."""

import datetime as dt
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.errors import InputError
from aggregator.plants.interface import Setup

BTU_PER_KWH = 3412.14


class Process:
    """It stops when nothing refers to it."""

    def __init__(
        self,
        setup: Setup,
        kind: str,
        objects: list[dict[str, Any]],
        before: Iterable[str] = (),
        looks_ahead: bool = False,
    ) -> None:
        """Only numbers and our own words may go into the `objects` of this `kind`, never a user's names."""
        import gridlabd

        self._kind = kind
        self._names = [f"{kind}{k:07}" for k in range(len(objects))]  # GridLAB-D lists them sorted
        clock = int(setup.clock_s)
        start = f"2001-07-02 {clock // 3600:02}:{clock // 60 % 60:02}:{clock % 60:02}"
        recorder: dict[str, Any] = {
            "parent": self._names[0],
            "property": "air_temperature" if kind == "house" else "temperature",
        }
        lines = [
            "#set double_format=%+.12lg",
            f"#set randomseed={setup.seed % (2**31 - 1) + 1}",
            f"clock {{ timezone EST+5EDT; starttime '{start}'; stoptime '2036-01-01 00:00:00'; }}",
            "module tape; module climate; module residential;",
            *before,
            *(_object(kind, {"name": name, **keys}) for name, keys in zip(self._names, objects, strict=True)),
            # Without this, a step would take each object to its next event, which may be a day away.
            _object("recorder", recorder | {"interval": 1, "file": f'"{os.devnull}"'}),
        ]
        self.simulator: Any = gridlabd.GridLabD()
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "loads.glm")).write_text("\n".join([*lines, ""]))
            self._succeed(self.simulator.load(str(path)))
            if looks_ahead:
                self._now = dt.datetime.fromisoformat(start)
                self.stop_in(60)
            self._succeed(self.simulator.setup_after_load())
        self.simulator.set_time_step(1)
        self._now = dt.datetime.fromisoformat(self.simulator.get_clock())

    def set(self, place: int, name: str, value: float | str) -> None:
        self.simulator.set_property(self._names[place], name, value)

    def tick(self, seconds: int) -> None:
        self._now += dt.timedelta(seconds=seconds)
        if seconds:
            self._succeed(self.simulator.step_to(self._now.isoformat())[0])

    def stop_in(self, seconds: int) -> None:
        """Move the end of the simulation, which is as far as some objects look ahead."""
        self.simulator.global_setvar("stoptime", f"{self._now + dt.timedelta(seconds=seconds):%F %T} EDT")

    def read(self, name: str, dtype: Any = float) -> Floats:
        found = self.simulator.get_properties_by_class(self._kind, name)
        return np.array([found[each] for each in self._names], dtype=dtype)

    def _succeed(self, code: int) -> None:
        if code:
            said = [message.get("message", "") for message in self.simulator.get_messages()]
            raise InputError(
                f"GridLAB-D stopped: {' '.join(said[-2:]) or code}. Check the fleet and the weather."
            )


def by_step(log: list[float], width: int, steps: int) -> list[list[list[float]]]:
    """The entries of a flat `log`, which each begin with their step."""
    entries = np.reshape(log, (-1, width))
    return [
        part.tolist()
        for part in np.split(entries, np.searchsorted(entries[:, 0], np.arange(1, steps)))[:steps]
    ]


def fahrenheit(celsius: float) -> float:
    return float(1.8 * celsius + 32)


def _object(kind: str, keys: dict[str, Any]) -> str:
    return f"object {kind} {{ {' '.join(f'{key} {value};' for key, value in keys.items())} }}"
