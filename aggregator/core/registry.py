"""The kinds of each role by name, and the table of settings that chooses one."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Self, TypeVar

from pydantic import ConfigDict, PrivateAttr, ValidationError, model_validator
from pydantic.fields import FieldInfo

from aggregator.core.errors import PluginError
from aggregator.core.kind import K, Kind, is_built_in, name_of
from aggregator.core.plugins import load_entry_points
from aggregator.core.settings import Section

Class = TypeVar("Class", bound=type[Kind])
_KINDS: dict[tuple[str, str], type[Kind]] = {}  # by role and name
# Names that no plug-in could ever have. Any built-in kind that is added must yield its name to a user's
# kind, which may be older. So this list never grows for a role that has been released.
_RESERVED = {
    "estimator": ("predictor", "exact", "mhse", "belief", "markov"),
    "controller": ("priority", "zones"),
    "formulation": ("literal", "tight"),
    "plant": ("model", "gridlabd"),
    "product": ("pjm", "afrr", "fcr"),
    "device": ("room", "heating", "cooling", "off", "space-heaters", "air-conditioners", "houses", "fridges"),
}


def register(name: str) -> Callable[[Class], Class]:
    """A class decorator that gives a kind of any role, such as an estimator or a device, its name.

    Args:
        name: What scenarios, checkpoints and `Aggregator` call it: lower-case letters, digits, `-` and `_`.
            It must be new for its role. Running the same class's definition again replaces it. If a later
            release has a kind of the same name, yours still wins.

    Raises:
        PluginError: The name is taken or ill-formed, or the class has none of the roles.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[a-z][a-z0-9_-]*", name):
        raise PluginError(
            f'register takes a name of lower-case letters, digits, - and _, as in @register("mine"), '
            f"but got {name!r}."
        )

    def add(kind: Class) -> Class:
        check_class(kind)
        other = _KINDS.get((kind.role, name), kind)
        is_same = (other.__module__, other.__qualname__) == (kind.__module__, kind.__qualname__)
        is_reserved = name in _RESERVED.get(kind.role, ())
        if not is_built_in(kind) and (is_reserved or not (is_same or is_built_in(other))):
            owner = "this package" if is_same else f"{other.__module__}.{other.__qualname__}"
            raise PluginError(
                f"The {kind.role} name {name!r} is taken by {owner}. Register {kind.__name__} under another."
            )
        kind.registered_as = name  # type: ignore[attr-defined]
        if is_built_in(other) or not is_built_in(kind):
            _KINDS[kind.role, name] = kind
        return kind

    return add


def check_class(kind: Any) -> None:
    if not (isinstance(kind, type) and issubclass(kind, Kind) and hasattr(kind, "role")):
        raise PluginError(
            f"{kind!r:.80} must be a subclass of Estimator, LiteralFormulation, Controller, Device, Plant, "
            "Grid or Product."
        )
    if not isinstance(kind.saved, Mapping) or isinstance(kind.scratch, str):
        raise PluginError(
            f'{kind.__name__}.saved must be a dict, as in {{"key": "attribute"}}, and its scratch a tuple.'
        )
    for base in kind.__bases__:
        if issubclass(base, Kind) and base.Settings not in getattr(kind.Settings, "__mro__", ()):
            raise PluginError(f"{kind.__name__}.Settings must be a subclass of {base.__name__}.Settings.")
    if required := [key for key, field in kind.Settings.model_fields.items() if field.is_required()]:
        raise PluginError(f"{kind.__name__}.Settings.{required[0]} has no default. Give it one.")
    kind.check_definition()


def kinds_of(role: type[K]) -> dict[str, type[K]]:
    load_entry_points()
    return {name: kind for (_, name), kind in _KINDS.items() if issubclass(kind, role)}


def find(role: type[K], given: Any, among: Mapping[str, type[K]]) -> type[K]:
    """A kind from its name or its class. Raises a ValueError that completes "… is `given`, but"."""
    if isinstance(given, type) and issubclass(given, role):
        check_class(given)
        return given
    if isinstance(given, str) and given.strip().lower() in among:
        return among[given.strip().lower()]
    raise not_among(role, among)


def not_among(role: type[Kind], names: Iterable[str]) -> ValueError:
    *most, last = map(repr, names)
    return ValueError(
        f"must be {', '.join(most)}{' or ' * bool(most)}{last}. For a plug-in's {role.role}, add "
        "--plugin FILE, or in Python import its module first"
    )


class NamesKinds(Section):
    """Settings that name kinds. Those kinds go with them to a worker, and are registered there."""

    def named_kinds(self) -> list[type[Kind]]:
        raise NotImplementedError

    def __getstate__(self) -> dict[Any, Any]:
        return super().__getstate__() | {"kinds": self.named_kinds()}

    def __setstate__(self, state: dict[Any, Any]) -> None:
        _KINDS.update({(kind.role, name_of(kind)): kind for kind in state["kinds"]})
        super().__setstate__(state)


class Choice(NamesKinds):
    """A table that names a kind. Beside its own fields, it takes the keys of every kind of that role.

    Only the chosen kind's keys have an effect, so that one scenario serves to compare several kinds.
    """

    model_config = ConfigDict(extra="allow")
    role: ClassVar[type[Kind]]
    naming: ClassVar[str] = "kind"  # the field that holds the name
    added_later: ClassVar[frozenset[str]] = frozenset()  # fields that yield to an older plug-in's own keys
    _chosen: Any = PrivateAttr()

    @property
    def chosen(self) -> Any:
        """The kind's class."""
        return self._chosen

    def settings_for(self, kind: type[Kind] | None = None) -> Any:
        """The `Settings` of the chosen kind, or of another."""
        return _settings_of(kind or self.chosen, self.model_extra or {})

    def named_kinds(self) -> list[type[Kind]]:
        """Those that the chosen kind's own keys name."""
        return self.settings_for().named_kinds() if issubclass(self.chosen.Settings, NamesKinds) else []

    @classmethod
    def known_fields(cls) -> dict[str, FieldInfo]:
        return _fields_of(kinds_of(cls.role).values()) | super().known_fields()

    @model_validator(mode="wrap")
    @classmethod
    def _with_the_kinds_keys(cls, values: Any, validate: Callable[[Any], Self]) -> Self:
        if not isinstance(values, Mapping):
            return validate(values)
        given, kinds = values.get(cls.naming, cls.model_fields[cls.naming].default), kinds_of(cls.role)
        try:
            kind = find(cls.role, given, kinds)
            yielded = kind.Settings.model_fields.keys() & cls.added_later
            if taken := kind.Settings.model_fields.keys() & cls.model_fields.keys() - yielded:
                raise ValueError(f"must not have a key {min(taken)}, as this table has its own. Rename it")
        except ValueError as error:
            fault: Any = {
                "type": "value_error",
                "loc": (cls.naming,),
                "input": given,
                "ctx": {"error": error},
            }
            raise ValidationError.from_exception_data(cls.__name__, [fault]) from None
        theirs = {key: value for key, value in values.items() if key in yielded}
        ours = {key: value for key, value in values.items() if key not in yielded}
        table = validate(ours | {cls.naming: name_of(kind)})
        table._chosen = kind  # noqa: SLF001  (this class's own)
        extra = _filled(kind, kinds.values(), (table.model_extra or {}) | theirs)
        object.__setattr__(table, "__pydantic_extra__", extra)
        return table


def _fields_of(kinds: Iterable[type[Kind]]) -> dict[str, FieldInfo]:
    return {key: field for kind in kinds for key, field in kind.Settings.model_fields.items()}


def _settings_of(kind: type[Kind], values: Mapping[str, Any]) -> Section:
    return kind.Settings.model_validate({k: v for k, v in values.items() if k in kind.Settings.model_fields})


def _check_reads_back(kind: type[Kind], settings: Section, stored: Mapping[str, Any]) -> None:
    """Keys are stored, and read again by workers and checkpoints, so reading must not change them."""
    try:
        again = _settings_of(kind, stored)
        changed = [key for key, value in settings if getattr(again, key) != value]
    except ValidationError as error:
        changed = [str(fault["loc"][0]) for fault in error.errors() if fault["loc"]] or list(stored)
    if changed := changed + [key for key, field in kind.Settings.model_fields.items() if field.alias]:
        raise ValueError(
            f"{kind.__name__}.Settings.{changed[0]} does not read back as it is stored. Give it no alias, no "
            "infinite default and no validator that converts it: convert in __init__"
        )


def _filled(chosen: type[Kind], others: Iterable[type[Kind]], given: Mapping[str, Any]) -> dict[str, Any]:
    """The keys checked, each by the first kind that has it.

    An unused plug-in's defaults are left out, so that the resolved scenario opens without that plug-in.
    """
    settings = _settings_of(chosen, given)
    filled = settings.model_dump(mode="json")
    if not is_built_in(chosen):
        _check_reads_back(chosen, settings, filled)
    for kind in others:
        left = {key: value for key, value in given.items() if key not in filled}
        include = None if is_built_in(kind) else set(left)
        filled = _settings_of(kind, left).model_dump(mode="json", include=include) | filled
    Section.model_validate({key: value for key, value in given.items() if key not in filled})  # refuses any
    return filled
