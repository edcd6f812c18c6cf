"""What an object needs in order to resume, as named plain arrays."""

import json
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np


class Stateful:
    """An object whose state goes into checkpoints.

    Attributes:
        saved: The attribute that holds each key of the checkpoint. A subclass lists only the keys that it
            adds. Stored files depend on the keys, so an attribute may be renamed but its key may not.
            Values may be arrays, numbers, lists of them, NumPy generators, other `Stateful`s, or None.
    """

    saved: ClassVar[Mapping[str, str]] = {}

    def get_state(self) -> dict[str, Any]:
        """The state, as an array for each key."""
        arrays: dict[str, Any] = {}
        for key, name in saved_by(type(self)).items():
            value = getattr(self, name)
            if isinstance(value, Stateful):
                arrays |= nested(key, value.get_state())
            elif isinstance(value, np.random.Generator):
                arrays[key] = np.asarray(json.dumps(value.bit_generator.state, default=np.ndarray.tolist))
            elif value is not None:
                arrays[key] = np.asarray(value)
        return arrays

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        """Take back what `get_state` gave, into an object that was built with the same settings."""
        for key, name in saved_by(type(self)).items():
            value = getattr(self, name, None)
            if isinstance(value, Stateful):
                value.set_state(within(key, arrays))
            elif isinstance(value, np.random.Generator):
                value.bit_generator.state = json.loads(arrays[key].item())
            elif value is not None or key in arrays:
                array = np.array(arrays[key])
                setattr(self, name, array if array.ndim and not isinstance(value, list) else array.tolist())


def saved_by(kind: type) -> dict[str, str]:
    """`saved` of a class and of all its bases."""
    return {key: name for base in kind.__mro__[::-1] for key, name in vars(base).get("saved", {}).items()}


def nested(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{prefix}.{key}": value for key, value in arrays.items()}


def within(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {key.removeprefix(f"{prefix}."): arrays[key] for key in arrays if key.startswith(f"{prefix}.")}
