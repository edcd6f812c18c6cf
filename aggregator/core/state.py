"""What an object needs in order to resume, as named plain arrays."""

import json
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from aggregator.core.arrays import Ints
from aggregator.core.errors import warn_caller

Origins = Mapping[str, Ints]  # by axis: the old place of each new one, or −1
_FORMS: dict[str, type] = {kind.__name__: kind for kind in (list, tuple, deque, dict)}
_BITS: dict[str, Any] = {kind.__name__: kind for kind in np.random.BitGenerator.__subclasses__()}
S = TypeVar("S", bound="Stateful")


class Stateful:
    """An object whose state goes into checkpoints.

    Attributes:
        saved: What a checkpoint keeps, as a dict such as `{"key": "attribute"}`. A subclass gives only
            the keys that it adds. Stored files depend on the keys, so an attribute may be renamed but its
            key may not.
            Values may be arrays, numbers, text, NumPy generators or None, any list, tuple, deque or dict of
            those, or other such objects.
        axes: What the first axes of a key's array run over, for when loads join or leave: "load",
            "substation", "zone", "state" for the hidden states, "reading" for a substation's value that holds
            only while its loads stay the same, or "" for anything else. With None, the key starts afresh.
    """

    saved: ClassVar[Mapping[str, str]] = {}
    axes: ClassVar[Mapping[str, tuple[str, ...] | None]] = {}
    # Keys that a plug-in's older files lack, which keep their first values.
    newer: ClassVar[tuple[str, ...]] = ()

    def get_state(self) -> dict[str, Any]:
        """The state, as an array for each key."""
        arrays: dict[str, Any] = {}
        for key, name in saved_by(type(self)).items():
            value = getattr(self, name)
            arrays |= nested(key, value.get_state()) if isinstance(value, Stateful) else _stored(key, value)
        return arrays

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        """Take back what `get_state` gave, into an object that was built with the same settings."""
        for key, name in saved_by(type(self)).items():
            value = getattr(self, name, None)
            if key in self.newer and key not in arrays and not within(key, arrays):
                continue
            if isinstance(value, Stateful):
                value.set_state(within(key, arrays))
            elif value is not None or key in arrays or f"{key}#" in arrays:
                setattr(self, name, _restored(key, arrays, value))

    def inherit(self, old: Self, origins: Origins) -> None:
        """Take over the state of `old`, which had another fleet. What is new keeps its first values.

        Args:
            old: An object of the same class, with the same settings.
            origins: For each name in `axes`, the old position of each new load, substation or zone, or −1.
        """
        for base in type(self).__mro__:
            declared, is_ours = vars(base).get("axes", {}), base.__module__.startswith("aggregator.")
            for key, name in vars(base).get("saved", {}).items():
                value, axes = getattr(old, name), declared.get(key, ())
                if axes is None:
                    continue
                if isinstance(value, Stateful):
                    getattr(self, name).inherit(value, origins)
                elif axes and value is not None:
                    if set(axes) - {"", *origins}:
                        raise ValueError(f'axes has {axes!r} for {key}, but needs a tuple such as ("load",)')
                    sources = [origins[axis] if axis else None for axis in axes]
                    setattr(self, name, _moved(value, getattr(self, name), sources))
                elif key in declared or _is_whole(value) or is_ours:
                    setattr(self, name, value)
                else:
                    warn_caller(
                        f"{base.__name__}'s {key} starts afresh, since the fleet has changed. To keep it, "
                        "say in the class's `axes` what it runs over."
                    )


class ByKind(Stateful, Generic[S]):
    """An object for each kind of device in a fleet, whose "load" axis runs over that kind's loads alone."""

    def __init__(self, parts: Iterable[tuple[str, Ints, S]]) -> None:
        """Each part is a kind's name, the positions of its loads in the fleet, and its object."""
        self._parts = {name: (loads, part) for name, loads, part in parts}

    def __iter__(self) -> Iterator[S]:
        return (part for _, part in self._parts.values())

    def get_state(self) -> dict[str, Any]:
        arrays: dict[str, Any] = {}
        for name, (_, part) in self._parts.items():
            arrays |= nested(name, part.get_state())
        return arrays

    def set_state(self, arrays: Mapping[str, Any]) -> None:
        for name, (_, part) in self._parts.items():
            part.set_state(within(name, arrays))

    def inherit(self, old: Self, origins: Origins) -> None:
        for name in self._parts.keys() & old._parts.keys():
            loads, part = self._parts[name]
            old_loads, old_part = old._parts[name]
            source = origins["load"][loads]
            own = np.where(source < 0, -1, np.searchsorted(old_loads, source))
            part.inherit(old_part, {**origins, "load": own})


def _is_whole(value: Any) -> bool:
    """Whether a value cannot have an entry for each load."""
    return value is None or np.isscalar(value) or isinstance(value, np.random.Generator)


def _moved(value: Any, first: Any, sources: list[Ints | None]) -> Any:
    """Reorder `value` along each axis. A load that joins takes its entry from `first`, the new object's own.

    Some records store one shared column until loads differ. There, a load that joins starts from a copy.
    """
    value, first, new = np.asarray(value), np.asarray(first), np.zeros((), dtype=bool)
    for axis, source in enumerate(sources):
        if source is not None and not value.shape[axis] == first.shape[axis] == 1:
            value = value.take(np.maximum(source, 0), axis)
        if source is not None and first.shape[axis] == len(source):
            new = new | (source < 0).reshape(-1, *[1] * (value.ndim - axis - 1))
    return np.where(new, first, value) if new.any() else value


def _stored(key: str, value: Any) -> dict[str, Any]:
    """What an array cannot say of a value is noted under `key#`, and its parts go under `key#0` and on."""
    arrays: dict[str, Any] = {}
    note: dict[str, Any] = {"form": type(value).__name__}
    if isinstance(value, np.random.Generator):
        arrays[key] = np.asarray(json.dumps(value.bit_generator.state, default=np.ndarray.tolist))
    elif type(value) in _FORMS.values():
        parts = [*value, *value.values()] if isinstance(value, dict) else list(value)
        note |= {"count": len(parts), "maxlen": getattr(value, "maxlen", None)}
        if len(set(map(type, parts))) < 2 and all(map(np.isscalar, parts[:1])):
            arrays[key] = np.asarray(parts)
        else:
            for k, part in enumerate(parts):
                arrays |= _stored(f"{key}#{k}", part)
    elif isinstance(value, tuple | list | deque):  # a subclass, which would come back as something else
        return {key: np.empty((), dtype=object)}
    elif value is not None:
        return {key: np.asarray(value)}
    return arrays | {f"{key}#": np.asarray(json.dumps(note))}


def _restored(key: str, arrays: Mapping[str, Any], first: Any = None) -> Any:
    """`first` is the attribute's value in a new object, which says what a file with no note holds."""
    note = json.loads(arrays[f"{key}#"].item()) if f"{key}#" in arrays else {}
    form = note.get("form", type(first).__name__ if isinstance(first, list | np.random.Generator) else "")
    if form == "NoneType":
        return None
    if form == "Generator":
        state = json.loads(arrays[key].item())
        bits = _BITS[state["bit_generator"]]
        rng = first if isinstance(first, np.random.Generator) else np.random.Generator(bits())
        rng.bit_generator.state = state
        return rng
    if not form:
        return array if (array := np.array(arrays[key])).ndim else array.tolist()
    if key in arrays:
        parts = arrays[key].tolist()
    else:
        parts = [_restored(f"{key}#{k}", arrays) for k in range(note["count"])]
    if form == "dict":
        return dict(zip(parts[: len(parts) // 2], parts[len(parts) // 2 :], strict=True))
    return deque(parts, note["maxlen"]) if form == "deque" else _FORMS[form](parts)


def saved_by(kind: type) -> dict[str, str]:
    """`saved` of a class and of all its bases."""
    return {key: name for base in kind.__mro__[::-1] for key, name in vars(base).get("saved", {}).items()}


def nested(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {f"{prefix}.{key}": value for key, value in arrays.items()}


def within(prefix: str, arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {key.removeprefix(f"{prefix}."): arrays[key] for key in arrays if key.startswith(f"{prefix}.")}


def same_groups(old: Ints, new: Ints, source: Ints) -> Ints:
    """Origins for groups, given each member's group and origin. Only one with all its members has any."""
    was, first = np.where(source < 0, -1, old[source]), np.unique(new, return_index=True)[1]
    strangers = np.bincount(new, was != was[first][new])
    return np.where((strangers == 0) & (np.bincount(new) == np.bincount(old)[was[first]]), was[first], -1)
