"""Users' code: loading it, telling when it has changed, and sending it to another process."""

import ast
import contextlib
import hashlib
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
from aggregator.core.fingerprint import is_users, is_users_file, marks_of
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
    for name in sorted({each.partition(".")[0] for each in _imports("", path)} - {"", path.stem}):
        places = (path.with_name(f"{name}.py"), path.parent / name / "__init__.py")
        if not (beside := next(filter(Path.is_file, places), None)):
            continue
        if (
            (other := Path(_origin(name) or beside)).is_file()
            and other.resolve() != beside
            and is_users_file(other)
        ):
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


def code_digest(kind: type[Kind]) -> str:
    """Changes with a plug-in's files, and with what it runs in this process, which may be older or newer."""
    if is_built_in(kind):
        return ""
    own = [base for base in kind.__mro__ if is_users(base.__module__, kind)]
    files = {file for base in own for file in _own_files(base.__module__).values()}
    return hashlib.sha256(b"\0".join([*sorted(map(Path.read_bytes, files)), *marks_of(kind)])).hexdigest()


def _own_files(module: str) -> dict[str, Path]:
    """By module name. Of installed packages, only the module's own counts."""
    file = Path(getattr(sys.modules.get(module), "__file__", None) or "")
    if file.suffix != ".py" or not file.is_file() or module == "abc":  # which claims any class made by type()
        return {}
    root = file.parents[min(module.count(".") + (file.stem == "__init__"), len(file.parents) - 1)]
    found, waiting = {module: file}, [module]
    while waiting:
        name = waiting.pop()
        for other in _imports(name, found[name]) - found.keys():
            top, place = other.partition(".")[0], root.joinpath(*other.split("."))
            if top in ("aggregator", "formulations") or (_is_installed(file) and top != module.split(".")[0]):
                continue
            if path := next(filter(Path.is_file, (place / "__init__.py", place.with_suffix(".py"))), None):
                found[other] = path
                waiting.append(other)
    return found


def _imports(module: str, file: Path) -> set[str]:
    """Every name that a file's import statements could load, those inside functions included."""
    package, names = module if file.stem == "__init__" else module.rpartition(".")[0], set()
    with contextlib.suppress(
        SyntaxError, ValueError, ImportError
    ):  # Python says so itself, if the line ever runs
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                names |= {base, *(f"{base}.{alias.name}" for alias in node.names)}
    return names


def _is_installed(file: Path) -> bool:
    return "-packages" in str(file)


@cache
def _send_by_value(kind: type[Kind]) -> None:
    for name, file in _own_files(kind.__module__).items():
        if getattr(sys.modules.get(name), "__file__", None) == str(file) and not _is_installed(file):
            cloudpickle.register_pickle_by_value(sys.modules[name])


class _Packer(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type) and issubclass(value, Kind) and not is_built_in(value):
            _send_by_value(value)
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
