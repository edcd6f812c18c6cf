"""What an object needs in order to resume, as named plain arrays."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np


class Stateful:
    """Saves the attributes named in `_saved`: arrays, numbers, other `Stateful`s, or None.

    The names are part of the checkpoint format. Settings are not state: `_restore` is called on an
    object that was built with the same ones.
    """

    _saved: ClassVar[tuple[str, ...]] = ()

    def _state(self) -> dict[str, Any]:
        arrays: dict[str, Any] = {}
        for name in self._saved:
            value, key = getattr(self, name), name.lstrip("_")
            if isinstance(value, Stateful):
                arrays |= nested(key, value._state())
            elif value is not None:
                arrays[key] = np.asarray(value)
        return arrays

    def _restore(self, arrays: Mapping[str, Any]) -> None:
        for name in self._saved:
            value, key = getattr(self, name), name.lstrip("_")
            if isinstance(value, Stateful):
                value._restore(within(key, arrays))
            elif value is not None or key in arrays:
                saved = np.array(arrays[key])
                setattr(self, name, saved if saved.ndim else saved.item())


def nested(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{prefix}.{key}": value for key, value in arrays.items()}


def within(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {key.removeprefix(f"{prefix}."): arrays[key] for key in arrays if key.startswith(f"{prefix}.")}
