"""Which code is a plug-in's own, and a digest that changes with it.

The digest covers its source files, and the pickle in which a worker would get it. So a value that a script or
a notebook has set counts too.
"""

import ast
import hashlib
import io
import os
import pickle
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
from pydantic import BaseModel

from aggregator.core.kind import is_built_in

_OURS = {"aggregator", "formulations"}
_SET_BY_LIBRARIES = ("__", "_abc", "registered_as")  # on a class, whoever wrote it


def code_digest(kind: type) -> str:
    """The same in every process. It is empty for a built-in kind."""
    if is_built_in(kind):
        return ""
    send_by_value(kind)
    pickled = io.BytesIO()
    pickler = _RepeatablePickler(pickled)
    pickler.dump(kind)
    for module in pickler.modules:  # of each, only the values that some code names
        pickler.dump([item for item in vars(module).items() if item[0] in pickler.names])
    modules = [*_modules_of(kind), *pickler.modules]
    sources = sorted(map(Path.read_bytes, {file for module in modules for file in source_files(module)}))
    return hashlib.sha256(b"\0".join([*sources, pickled.getvalue()])).hexdigest()


def source_files(module: ModuleType) -> set[Path]:
    """Its own file or package, and those beside it that it imports. Of installed packages, only its own."""
    if not (file := _file_of(module)):
        return set()
    depth = module.__name__.count(".") + (file.stem == "__init__")
    folder = file.parents[min(depth, len(file.parents) - 1)]
    found: set[Path] = set()
    new = {file, *_files_named(module.__name__.partition(".")[0], folder)}
    while new := new - found:
        found |= new
        names = {name for each in new if is_users_file(each) for name in imported_by(each)} - _OURS
        new = {each for name in names for each in _files_named(name, folder)}
    return found


def imported_by(file: Path) -> set[str]:
    """The top-level modules that a file imports, inside functions too."""
    names = set()
    with suppress(SyntaxError, ValueError):  # Python says so itself, if the file ever runs
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                names.add(node.module)
    return {name.partition(".")[0] for name in names}


def is_users_file(file: Path) -> bool:
    return "-packages" not in str(file) and not file.is_relative_to(Path(os.__file__).parent)


@cache
def send_by_value(kind: type) -> None:
    """Make pickles carry the plug-in's modules themselves, unless they are installed."""
    own = {str(file) for module in _modules_of(kind) for file in source_files(module) if is_users_file(file)}
    for name, module in list(sys.modules.items()):
        if getattr(module, "__dict__", {}).get("__file__") in own and module.__name__ == name:
            cloudpickle.register_pickle_by_value(module)


def _modules_of(kind: type) -> list[ModuleType]:
    return [sys.modules[base.__module__] for base in kind.__mro__ if base.__module__ in sys.modules]


def _file_of(module: ModuleType) -> Path | None:
    """None for our own modules and Python's, and for a notebook."""
    file = Path(vars(module).get("__file__") or "")
    is_known = module.__name__.partition(".")[0] in _OURS | sys.stdlib_module_names
    return file if file.suffix == ".py" and file.is_file() and not is_known else None


def _files_named(name: str, folder: Path) -> list[Path]:
    return [*folder.glob(f"{name}.py"), *folder.glob(f"{name}/**/*.py")]


class _RepeatablePickler(cloudpickle.Pickler):
    """Leaves out what differs between processes: paths, orders of sets, identities. None is unpickled.

    Attributes:
        modules: The user's own that it has met. They are not pickled.
        names: Those that the pickled code uses.
    """

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.modules: list[ModuleType] = []
        self.names: set[str] = set()

    def persistent_id(self, value: Any) -> Any:
        if type(value) is str:
            return value.encode(errors="replace")
        if isinstance(value, CodeType):
            self.names |= {name for name in value.co_names if not name.startswith("__")}
            return value.co_code, value.co_consts, value.co_names
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, ModuleType):
            self._meet(value)
            return 0
        if type(value) is dict and "__package__" in value:  # where a function came from
            return 0
        if type(value) is dict and "_cloudpickle_submodules" in value:  # which depends on earlier imports
            return [item for item in value.items() if item[0] != "_cloudpickle_submodules"]
        return None

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, type | FunctionType):
            return str, (), self._parts_of(value)
        reduced = super().reducer_override(value)
        if reduced is NotImplemented:  # it goes by name
            self._meet(sys.modules.get(value.__module__))
        elif isinstance(value, type):
            hidden = (*_SET_BY_LIBRARIES, *["model_"] * issubclass(value, BaseModel))
            members = vars(value).items()
            own = [each for each in members if hasattr(each[1], "__code__") or not each[0].startswith(hidden)]
            return str, (), (value.__bases__, own)
        return reduced

    def _parts_of(self, value: Any) -> Any:
        if callable(value) and hasattr(value, "__wrapped__"):  # as by Numba, or by a cache
            return value.__wrapped__
        try:
            reduce = self.dispatch_table.get(type(value))
            return reduce(value) if reduce else value.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        except Exception:  # a lock, a file or a connection, which holds no code and no setting
            return None

    def _meet(self, module: ModuleType | None) -> None:
        if module and module not in self.modules and (file := _file_of(module)) and is_users_file(file):
            self.modules.append(module)
