"""Users' code: loading it, and sending it to another process."""

import importlib.util
import io
import os
import pickle
import sys
import warnings
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from aggregator.core.errors import InputError, PluginError
from aggregator.core.fingerprint import imported_by, is_users_file, send_by_value
from aggregator.core.kind import Kind, described, is_built_in

GROUP = "tcl_aggregator.plugins"


def load_file(path: Path) -> None:
    """Run a Python file as a module. It may import other files from its own folder."""
    if path.suffix != ".py" or not os.path.isfile(path):
        raise InputError(f"--plugin {path}: no such Python file. Name a file that ends in .py.")
    path, name = path.resolve(), path.stem.replace(".", "_")
    if str(path.parent) not in sys.path[1:]:
        sys.path.append(str(path.parent))  # last, so that nothing in it hides a library
    while _origin(name) not in (None, str(path)):
        name += "_plugin"
    if name in sys.modules:
        return
    _refuse_namesakes(path)
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    try:
        # Not imported, since cached bytecode can outlive an edit that was made within a second.
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        del sys.modules[name]
        raise PluginError(f"--plugin {path.name}: loading it raised {described(error)}") from error


def _refuse_namesakes(path: Path) -> None:
    """Python has one module of each name, so this file would get another plug-in's helper for its own."""
    for name in sorted(imported_by(path) - {path.stem}):
        places = (path.with_name(f"{name}.py"), path.parent / name / "__init__.py")
        if not (beside := next(filter(Path.is_file, places), None)):
            continue
        other = Path(_origin(name) or beside)
        if other.is_file() and other.resolve() != beside and is_users_file(other):
            raise PluginError(
                f"--plugin {path.name}: it imports {name}, but would get {other}, and not the one beside it. "
                "Rename one of the two."
            )


def _origin(name: str) -> str | None:
    """The file of the module that has this name, or would get it."""
    if name in sys.modules:
        return str(getattr(sys.modules[name], "__file__", ""))
    spec = importlib.util.find_spec(name)
    return str(spec.origin) if spec else None


@cache
def load_entry_points() -> None:
    """All of them, whichever kinds are asked for, so that no name in a file ever causes an import."""
    for point in entry_points(group=GROUP):
        try:
            point.load()
        except Exception as error:  # one broken package must not stop every command
            warnings.warn(
                f"The plug-in {point.name} ({point.value}) was left out: it raised {described(error)}",
                stacklevel=2,
            )


class _Packer(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type) and issubclass(value, Kind) and not is_built_in(value):
            send_by_value(value)
        return super().reducer_override(value)


def pack(value: Any) -> bytes:
    """A pickle that carries the code of any plug-in in it, unless that is an installed package's."""
    buffer = io.BytesIO()
    try:
        _Packer(buffer, pickle.HIGHEST_PROTOCOL).dump(value)
    except (TypeError, AttributeError, pickle.PicklingError) as error:
        raise PluginError(
            f"A plug-in cannot be sent to a worker: {error}. Make that object in __init__, not at the top "
            "of the file, or set compute.workers to 0."
        ) from error
    return buffer.getvalue()
