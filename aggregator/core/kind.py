"""What the roles share, and how a kind is called so that its faults name it."""

import copy
import pickle
import traceback
import warnings
from abc import ABC
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, ClassVar, TypeVar
from zlib import crc32

import numpy as np

from aggregator.core.arrays import Floats
from aggregator.core.errors import PluginError
from aggregator.core.settings import Section
from aggregator.core.state import Stateful, saved_by

K = TypeVar("K", bound="Kind")


class WrongResult(Exception):
    """What a method gave, and what it should have given."""


class Kind(Stateful, ABC):
    """An estimator, a formulation, a controller, a device, a plant, a grid or a product.

    Attributes:
        Settings: The kind's own keys, as a pydantic model in which every field has a default. Derive it
            from the base class's `Settings`.
        settings: Their values.
        scratch: Attributes that change during a run, but that no checkpoint needs.
    """

    role: ClassVar[str]
    Settings: ClassVar[type[Section]] = Section
    scratch: ClassVar[tuple[str, ...]] = ()

    def __init__(self, settings: Any) -> None:
        self.settings = settings

    @classmethod
    def check_settings(cls, settings: Any) -> None:
        """Raise if these settings cannot run on this machine. A study asks before it starts any run."""

    @classmethod
    def check_definition(cls) -> None:
        """Raise if the class's attributes are ill-formed. A role may extend this, and a kind need not."""

    def check_result(self, method: str, result: Any) -> Any:
        """A method's result in its usual form. Each role extends this, and a kind has no need to."""
        if method == "get_state":
            _check_state(self, result)
        return result

    def close(self) -> None:
        """Release any processes or files."""


def name_of(kind: type[Kind]) -> str:
    """The registered name, which a subclass does not inherit, or else the class's own."""
    return str(vars(kind).get("registered_as", kind.__name__))


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("aggregator.")


def build(kind: type[K], *arguments: Any) -> K:
    with blamed(kind, "__init__"):
        made = kind(*own_copy(kind, *arguments))
        if not hasattr(made, "settings"):
            raise WrongResult("never called super().__init__, which must get the same arguments")
        made.check_result("__init__", None)
    vars(made)["_at_start"] = _unsaved(made)
    return made


def call(kind: Kind, method: str, *arguments: Any) -> Any:
    """A method's result, checked."""
    arguments = own_copy(type(kind), *arguments)
    with blamed(type(kind), method):
        return kind.check_result(method, getattr(kind, method)(*arguments))


def own_copy(kind: type[Kind], *arguments: Any) -> tuple[Any, ...]:
    """So that a plug-in that writes into what it was given changes nothing outside itself."""
    return arguments if is_built_in(kind) else _copied(arguments)


def _copied(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.copy(order="K")
    if type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    if type(value) is dict:
        return {key: _copied(part) for key, part in value.items()}
    if is_dataclass(value) and not isinstance(value, type):
        value = copy.copy(value)
        vars(value).update({name: _copied(part) for name, part in vars(value).items()})
    return value


@contextmanager
def blamed(kind: type[Kind], method: str) -> Iterator[None]:
    who = f"The {kind.role} {name_of(kind)!r}"
    try:
        yield
    except WrongResult as fault:
        raise PluginError(f"{who}, in {method}, {fault}.") from None
    except (Exception, SystemExit) as error:
        if is_built_in(kind) or isinstance(error, MemoryError | PluginError):
            raise  # already in our own words
        raise PluginError(f"{who}, in {method}, raised {described(error)}") from error


def described(error: BaseException) -> str:
    """An error's type and message, and the last line of a user's own code that led to it."""
    not_users = (str(Path(__file__).parents[1]), "<frozen", str(Path(traceback.__file__).parent))
    stack = traceback.extract_tb(error.__traceback__)
    frames = [frame for frame in stack if not frame.filename.startswith(not_users)]
    own = [frame for frame in frames if "-packages" not in frame.filename] or frames[:1]
    place = f" at {Path(own[-1].filename).name}, line {own[-1].lineno}" if own else ""
    return f"{type(error).__name__}{place}: {str(error).rstrip('.')}."


def finite(name: str, value: Any, count: int, low: float = -np.inf, high: float = np.inf) -> Floats:
    """Part of a result, which must be `count` finite numbers."""
    array = np.array(value, dtype=float)  # a copy, since the kind may go on to change its own
    if array.shape != (count,):
        raise WrongResult(f"gave {name} the shape {array.shape}, but it must be ({count},)")
    if (bad := ~(np.isfinite(array) & (array >= low) & (array <= high))).any():
        wanted = f"from {low:g} to {high:g}" if low > -np.inf else "finite"
        raise WrongResult(f"put {array[bad][0]:g} in {name}, but each value must be {wanted}")
    return array


def of_type(result: Any, wanted: type) -> None:
    if not isinstance(result, wanted):
        raise WrongResult(f"returned {type(result).__name__}, but must return {wanted.__name__}")


def _check_state(kind: Kind, arrays: Any) -> None:
    of_type(arrays, Mapping)
    for key, value in arrays.items():
        if np.asarray(value).dtype.hasobject:
            raise WrongResult(f"gave {key} as Python objects, but a checkpoint holds only plain data")
    at_start = vars(kind).get("_at_start", {})
    if changed := [name for name, mark in _unsaved(kind).items() if mark != at_start.get(name)]:
        warnings.warn(
            f"The {kind.role} {name_of(type(kind))!r} changed {', '.join(changed)}, which the checkpoint "
            f'leaves out. Add each to `saved`, as in saved = {{"{changed[0]}": "{changed[0]}"}}, '
            "or list it in `scratch` if no later step needs it.",
            stacklevel=2,
        )


def _unsaved(kind: Kind) -> dict[str, int]:
    """A mark of each attribute that a plug-in neither saves nor disowns."""
    own = type(kind)
    if is_built_in(own) or own.get_state is not Stateful.get_state:
        return {}
    scratch = (name for base in own.__mro__ for name in vars(base).get("scratch", ()))
    marks = {}
    for name in sorted(vars(kind).keys() - {"_at_start", *saved_by(own).values(), *scratch}):
        with suppress(Exception):  # what cannot be pickled, such as an open file, is not state to compare
            marks[name] = crc32(pickle.dumps(_declared(getattr(kind, name))))
    return marks


def _declared(value: Any) -> Any:
    """A dataclass's fields, without the values that it has cached since."""
    return [_declared(getattr(value, each.name)) for each in fields(value)] if is_dataclass(value) else value
