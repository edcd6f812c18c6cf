"""What is wrong now. An alarm stands while its cause lasts, clears, and can return."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from aggregator.core.state import Stateful

_MOST_SUBJECTS = 1000
_MOST_CLEARED = 100
_NAMED = 3  # subjects in a message

Alarm = dict[str, Any]  # its `cause`, `subjects`, `message` and `since`, and once it has cleared, `until`


def named(names: Sequence[str] | np.ndarray) -> str:
    """For a message: the first few names, and how many more there are."""
    first = ", ".join(repr(str(name)[:40]) for name in names[:_NAMED])
    return first if len(names) <= _NAMED else f"{first} and {len(names) - _NAMED:,} more"


class Alarms(Stateful):
    """There is at most one alarm for each cause.

    Attributes:
        cleared: The latest alarms that have cleared, oldest first, with all the subjects that they had.
        warnings: The message with which each cause was first raised.
    """

    saved = {
        "said": "warnings",
        "warned": "_warned",
        "standing": "_standing",
        "ever": "_ever",
        "cleared": "cleared",
    }

    def __init__(self, on_raise: Callable[[str], None]) -> None:
        self._on_raise = on_raise
        self._standing: dict[str, Alarm] = {}
        self._ever: dict[str, list[str]] = {}  # all the subjects that each standing alarm has had
        self._warned: list[str] = []
        self.cleared: list[Alarm] = []
        self.warnings: list[str] = []

    def __contains__(self, cause: str) -> bool:
        return cause in self._standing

    @property
    def any_standing(self) -> bool:
        return bool(self._standing)

    @property
    def standing(self) -> list[Alarm]:
        """Oldest first."""
        return [alarm | {"subjects": list(alarm["subjects"])} for alarm in self._standing.values()]

    def hold(self, cause: str, subjects: Sequence[str] | np.ndarray, message: str, time_s: float) -> None:
        """Raise an alarm, or bring a standing one up to date."""
        before = self._standing.get(cause)
        names = list(map(str, subjects[:_MOST_SUBJECTS]))
        self._ever[cause] = list(dict.fromkeys([*self._ever.get(cause, ()), *names]))[:_MOST_SUBJECTS]
        self._standing[cause] = {
            "cause": cause,
            "subjects": names,
            "message": message,
            "since": before["since"] if before else time_s,
        }
        if cause not in self._warned:
            self._warned.append(cause)
            self.warnings.append(message)
        if not before:
            self._on_raise(message)

    def clear(self, cause: str, time_s: float) -> Alarm | None:
        """Returns the alarm, if it stood."""
        if alarm := self._standing.pop(cause, None):
            ended = alarm | {"subjects": self._ever.pop(cause), "until": time_s}
            self.cleared = [*self.cleared, ended][-_MOST_CLEARED:]
        return alarm

    def get_state(self) -> dict[str, Any]:
        return {
            "said": np.array(self.warnings, dtype=str),
            "warned": np.array(self._warned, dtype=str),
            "alarms": np.array(json.dumps([self._standing, self._ever, self.cleared])),
        }

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        self.warnings = arrays["said"].tolist()
        self._warned = arrays["warned"].tolist()
        self._standing, self._ever, self.cleared = json.loads(arrays["alarms"].item())
