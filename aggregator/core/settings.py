"""Checked settings, with messages that name the key and the cure."""

from collections.abc import Collection, Mapping
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError, field_validator
from pydantic.fields import FieldInfo

from aggregator.core.errors import InputError, suggest

Schema = TypeVar("Schema", bound="Section")


class Section(BaseModel):
    """A table of settings. Unknown keys, NaN and infinity are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @field_validator("*", mode="before")
    @classmethod
    def _as_meant(cls, value: Any, info: Any) -> Any:
        """A word may have any letter case, and pydantic would take `true` for 1."""
        kind = cls.model_fields[info.field_name].annotation
        if isinstance(value, bool) and {kind, *get_args(kind)} & {int, float}:
            raise ValueError("must be a number, not true or false")
        if isinstance(value, str | bool) and get_origin(kind) is Literal:  # `true` needs no quotes
            return word if (word := str(value).strip().lower()) in get_args(kind) else value
        return value

    @classmethod
    def known_fields(cls) -> dict[str, FieldInfo]:
        """Every key that the table may hold."""
        return dict(cls.model_fields)

    def needed_keys(self) -> Mapping[str, object]:
        """For each dotted key or table that only some runs need, whether these settings do.

        A generated file leaves out those that are not needed, unless they were set.
        """
        return {}

    def overruled_keys(self) -> list[str]:
        """The dotted keys whose place a file or another key has taken, which a generated file never has."""
        return []


def keys_of(schema: type[Section], prefix: str = "") -> dict[str, Any]:
    """Every dotted key of a schema, with its pydantic field."""
    keys: dict[str, Any] = {}
    for name, field in schema.known_fields().items():
        kind = field.annotation
        if isinstance(kind, type) and issubclass(kind, Section):
            keys |= keys_of(kind, f"{prefix}{name}.")
        else:
            keys[prefix + name] = field
    return keys


def checked(
    schema: type[Schema], values: Mapping[str, Any], place: str, overridden: Collection[str] = ()
) -> Schema:
    """Validate `values`, and put the first fault into words."""
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        fault = error.errors()[0]
        if ".".join(map(str, fault["loc"])) in overridden:
            place += ", as overridden"
        raise InputError(f"{place}: {in_words(schema, fault)}") from None


def unknown_key(key: str, known: Collection[str]) -> str:
    namesakes = [other for other in known if other.endswith("." + key.rpartition(".")[2])]
    return f"unknown key {key}. {suggest(namesakes[0] if len(namesakes) == 1 else key, known)}"


def in_words(schema: type[Section], fault: Any) -> str:
    key, value = ".".join(map(str, fault["loc"])), fault["input"]
    if fault["type"] == "extra_forbidden":
        while isinstance(value, dict) and value:
            name, value = next(iter(value.items()))
            key += f".{name}"
        return unknown_key(key, keys_of(schema))
    if fault["type"] == "missing":
        return f"{key} is missing. Add it."
    if fault["type"] == "model_type":
        return f"{key} is {value!r:.60}, but must be a table of keys, such as [{key}]."
    reason = fault["msg"].removeprefix("Value error, ").rstrip(".")
    for theirs, ours in (
        ("Input should", "must"),
        ("valid number, unable to parse string as a number", "plain number, in the unit that ends the key"),
        ("greater than or equal to", "at least"),
        ("less than or equal to", "at most"),
        ("greater than", "above"),
        ("less than", "below"),
    ):
        reason = reason.replace(theirs, ours)
    if reason.startswith("must"):
        return f"{key} is {value!r:.60}, but {reason}."
    return f"{key}: {reason}." if key else f"{reason}."
