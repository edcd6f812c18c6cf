"""Scenario files: finding, reading, overriding and writing them."""

import os
import tomllib
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, get_args, get_origin

import tomli_w
from pydantic import BaseModel

from aggregator.core import limits
from aggregator.core.errors import InputError, suggest
from aggregator.core.registry import Choice
from aggregator.core.settings import Schema, Section, checked, keys_of
from aggregator.io.tables.decoding import read_text

_VERSION = 1
_OTHER_FILES = (
    "market.prices",
    "market.energy_prices",
    "market.bids",
    "fleet.schedules",
    "occupants.draws",
    "plan.signal_file",
    "plan.weather_file",
)
_PACKAGE = Path(__file__).parents[2]
# Inside an installed package, or beside a checked-out one.
_SHIPPED = _PACKAGE / "_scenarios" if (_PACKAGE / "_scenarios").is_dir() else _PACKAGE.parent / "scenarios"


def shipped() -> dict[str, Path]:
    """The shipped scenarios, by name."""
    return dict(sorted((path.stem, path) for path in _SHIPPED.glob("*.toml")))


def names_a_file(key: str) -> bool:
    return key.rpartition(".")[2] == "file" or key in _OTHER_FILES


def own_or_sample(path: str | Path) -> Path:
    """`sample:NAME` is one of the synthetic files that come with the package."""
    prefix, _, name = str(path).partition(":")
    return _SHIPPED / "samples" / name if prefix == "sample" and name else Path(os.path.expanduser(path))


def locate(name_or_path: str | Path, known: Mapping[str, Path], kind: str) -> Path:
    """A shipped file by its name, or else the path as given."""
    name = str(name_or_path)
    if name in known or (name.lower() in known and not os.path.isfile(name)):
        return known[name.lower()]
    if not os.path.exists(name) and not Path(name).suffix:
        raise InputError(f"{name} is neither a file nor a shipped {kind}. {suggest(name, known)}")
    return Path(name)


def read_toml(path: Path) -> dict[str, Any]:
    if os.path.isfile(path) and path.stat().st_size > limits.SETTINGS_BYTES:
        raise InputError(
            f"{path}: over {limits.SETTINGS_BYTES:,} bytes, too large for settings. Is it a TOML file?"
        )
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Write key = value, with text in straight quotes, "
            "a point for decimals, and / in paths."
        ) from None


def check_version(values: Mapping[str, Any], path: Path) -> None:
    if (version := values.get("version", _VERSION)) != _VERSION:
        raise InputError(
            f"{path}: version is {version!r}, but this release reads {_VERSION}. Upgrade tcl-aggregator."
        )


def load_settings(
    schema: type[Schema], name_or_path: str | Path, overrides: Mapping[str, Any] | None = None
) -> Schema:
    """Read a scenario, apply overrides (dotted keys or nested tables), and check it.

    Every key that names a file is made absolute: from the scenario's folder, or for an override from the
    working folder. An empty text, or None, puts a key back to its default.
    """
    path = locate(name_or_path, shipped(), "scenario")
    if path.suffix.lower() in (".csv", ".xlsx"):
        raise InputError(f"{path}: a table, where a scenario is needed. For a signal: lfc --signal {path}")
    values = _anchored(flatten(read_toml(path)), path.parent)
    if not values:
        raise InputError(f"{path}: is empty. Start from a shipped one: aggregator scenarios lfc > mine.toml")
    check_version(values, path)
    fields = keys_of(schema)
    study = values.get("study", "closed-loop" if "estimator.kind" in values else None)
    if study is not None and "study" in fields and study not in get_args(fields["study"].annotation):
        command = "demand" if study == "demand" else "run"
        raise InputError(
            f"{path.name}: study is {study!r}, which this command does not run. Try aggregator {command}."
        )
    # Twice, since a text may turn out to be an inline table.
    given = flatten({key: typed(value, fields.get(key)) for key, value in flatten(overrides or {}).items()})
    values |= _anchored(given, Path.cwd())
    values = {key: value for key, value in values.items() if value is not None and not _is_empty(value)}
    place = path.name if path in shipped().values() else str(path)
    return checked(schema, _nest(values, place), place, given)


def input_files(name_or_path: str | Path, settings: BaseModel) -> list[Path]:
    """The files that a scenario names, and its own unless that is a resolved copy, which loses nothing."""
    values, path = flatten(settings.model_dump()), locate(name_or_path, shipped(), "scenario")
    named = [Path(value) for key, value in values.items() if names_a_file(key) and value]
    return named if is_resolved(path) else [path, *named]


def is_resolved(path: Path) -> bool:
    """Whether a file is as `to_toml` writes them, with no comment or layout of a user's own."""
    try:
        tables = read_toml(path)
    except InputError:
        return False
    return {"version", "study", "seed"} <= tables.keys() and tomli_w.dumps(tables) == read_text(path)


def parse_overrides(pairs: Iterable[str], option: str = "--set") -> dict[str, str]:
    """`key=value` texts as a mapping. Values stay text until their key's type is known."""
    overrides = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not equals or not key.strip():
            raise InputError(f"{option} {pair}: write it as key=value, for example {option} seed=1.")
        overrides[key.strip()] = value.strip()
    return overrides


def to_toml(settings: Section, *variants: Section, needed: Collection[str] = ()) -> str:
    """A file that repeats the run, even after a default has changed."""
    return tomli_w.dumps(_with_sample_names(acting_values(settings, *variants, needed=needed)))


def _with_sample_names(value: Any, key: str = "") -> Any:
    """Files that come with the package are written as `sample:NAME`, which any install can find."""
    if isinstance(value, dict):
        return {name: _with_sample_names(item, f"{key}.{name}".lstrip(".")) for name, item in value.items()}
    is_sample = names_a_file(key) and isinstance(value, str) and Path(value).parent == _SHIPPED / "samples"
    return f"sample:{Path(value).name}" if is_sample else value


def acting_values(settings: Section, *variants: Section, needed: Collection[str] = ()) -> dict[str, Any]:
    """The tables and keys that were set, or that play a part in these settings or in any `variants`.

    `needed` names the tables that the command at hand uses, though a plain run would not. Any
    `overruled_keys` of the settings go even if they were set, since they would contradict the run.
    """
    spare = (
        _spare_keys(each, _idle_keys(each) - set(needed)).union(each.overruled_keys())
        for each in (settings, *variants)
    )
    return _without(with_values(settings.model_dump(mode="json")), set.intersection(*spare))


def _idle_keys(table: Section) -> set[str]:
    """The dotted keys and the tables that play no part, such as those of a kind that was not chosen."""
    idle = {key for key, is_needed in table.needed_keys().items() if not is_needed}
    for name, value in table:
        if isinstance(value, Section):
            idle |= {f"{name}.{key}" for key in _idle_keys(value)}
    if isinstance(table, Choice):
        own = table.settings_for()
        idle |= _idle_keys(own) | (set(table.model_extra or ()) - set(dict(own)))
    return idle


def _spare_keys(table: Section, idle: Collection[str], prefix: str = "", is_set: bool = True) -> set[str]:
    """The dotted keys that nobody set, and that are `idle` or in a table that is."""
    spare = set()
    for name, value in table:
        key = prefix + name
        was_given = is_set and name in table.model_fields_set
        if isinstance(value, Section):
            spare |= _spare_keys(value, idle, f"{key}.", was_given)
        elif not was_given and any(f"{key}.".startswith(f"{each}.") for each in idle):
            spare.add(key)
    return spare


def _without(table: Mapping[str, Any], keys: Collection[str], prefix: str = "") -> dict[str, Any]:
    """Tables that are left empty go too."""
    kept = {
        name: _without(value, keys, f"{prefix}{name}.") if isinstance(value, dict) else value
        for name, value in table.items()
        if prefix + name not in keys
    }
    return {name: value for name, value in kept.items() if value != {}}


def with_values(value: Any) -> Any:
    """TOML has no null."""
    if isinstance(value, dict):
        return {key: with_values(item) for key, item in value.items() if item is not None}
    return [*map(with_values, value)] if isinstance(value, list) else value


def flatten(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tables.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def _nest(flat: Mapping[str, Any], place: str) -> dict[str, Any]:
    tables: dict[str, Any] = {}
    for key, value in flat.items():
        *parents, name = key.split(".")
        table: Any = tables
        for parent in parents:
            table = table.setdefault(parent, {}) if isinstance(table, dict) else table
        if not isinstance(table, dict) or isinstance(table.get(name), dict):
            inner = [other for other in flat if other.startswith(f"{key}.")]
            cure = f"Name a key inside it, such as {inner[0]}." if inner else "Remove one of them."
            raise InputError(f"{place}: {key} is used both as a table and as a value. {cure}")
        table[name] = value
    return tables


def _is_empty(value: Any) -> bool:
    return isinstance(value, str) and not value


def _anchored(flat: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    return {
        key: os.path.abspath(folder / own_or_sample(value))
        if names_a_file(key) and isinstance(value, str | Path) and value
        else value
        for key, value in flat.items()
    }


def typed(value: Any, field: Any = None) -> Any:
    """Read command-line text as a TOML value, unless its key takes text, such as `09:00` or `true`."""
    if not isinstance(value, str):
        return value
    try:
        parsed = tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return value
    kinds = (field.annotation, *get_args(field.annotation)) if field else ()
    takes_text = str in kinds and float not in kinds
    holds_several = takes_text and get_origin(kinds[0]) in (dict, list, tuple)
    fits = isinstance(parsed, str | dict | list if holds_several else str)
    return value if takes_text and not fits else parsed
