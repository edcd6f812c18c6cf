"""What a user's class runs, read from memory, in a form that is the same in every process."""

import contextlib
import os
import pickle
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from pydantic import BaseModel

_OURS = ("aggregator", "formulations")


def is_users_file(file: Path) -> bool:
    return "-packages" not in str(file) and not file.is_relative_to(Path(os.__file__).parent)


def is_users(module: str | None, kind: type) -> bool:
    """Whether a module is the user's own, or part of the package that `kind` comes from."""
    top = (module or "").partition(".")[0]
    if top in _OURS or top in sys.stdlib_module_names:
        return top == "abc"  # which claims any kind that was made by type()
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    return top == kind.__module__.partition(".")[0] or not file or is_users_file(Path(file))


def marks_of(kind: type) -> Iterator[bytes]:
    """Its code, and the values that the code reaches through its bases, closures and globals."""
    seen: dict[int, Any] = {}  # holds each value, so that no id is used twice

    def walk(value: Any, names: tuple[str, ...] = ()) -> Iterator[bytes]:
        if isinstance(value, str | bytes | int | float | complex | None):
            yield repr(value).encode()
        elif isinstance(value, ModuleType):
            for name in names if is_users(value.__name__, kind) else ():
                yield from walk(vars(value).get(name))
        elif isinstance(value, set | frozenset):
            yield from sorted(b"".join(walk(each)) for each in value)
        elif isinstance(value, tuple) or id(value) not in seen:
            seen[id(value)] = value
            for part in _parts(value, kind):
                yield from walk(part, _names(value.__code__) if isinstance(value, FunctionType) else ())

    return walk(kind)


def _parts(value: Any, kind: type) -> list[Any]:
    if isinstance(value, list | tuple | dict):
        return list(value.items() if isinstance(value, dict) else value)
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if inner := [getattr(value, name) for name in ("__func__", "fget", "py_func") if hasattr(value, name)]:
        return inner
    if isinstance(value, FunctionType):
        if not is_users(value.__module__, kind):
            return [value.__qualname__, getattr(value, "__wrapped__", None)]
        reached = [value.__globals__.get(name) for name in _names(value.__code__)]
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # an empty cell
                reached.append(cell.cell_contents)
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *reached]
    if isinstance(value, type):
        if value is not kind and not is_users(value.__module__, kind):
            return [value.__qualname__]
        hidden = ("__", "_abc", "registered_as", *["model_"] * issubclass(value, BaseModel))
        members = vars(value).items()
        own = [
            each for each in members if isinstance(each[1], FunctionType) or not each[0].startswith(hidden)
        ]
        return [value.__bases__, *own]
    if is_users(type(value).__module__, kind):
        return [type(value), getattr(value, "__dict__", None)]
    try:
        return [pickle.dumps(value)]
    except Exception:  # a lock or a file, which holds no code and no setting
        return [type(value)]


def _names(code: CodeType) -> tuple[str, ...]:
    inner = (name for each in code.co_consts if isinstance(each, CodeType) for name in _names(each))
    return (*(name for name in code.co_names if not name.startswith("__")), *inner)
