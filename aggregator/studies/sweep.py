"""Which of a comparison's keys choose a method, and which the conditions under which methods are paired."""

from collections.abc import Mapping, Sequence
from typing import Any

from aggregator.core.errors import InputError, suggest

Settings = Sequence[Mapping[str, Any]]  # of each combination
_OF_THE_AGGREGATOR = ("estimator", "controller", "forecast")  # tables


def method_keys(settings: Settings, given: Sequence[str] | None) -> list[str]:
    """By default, the aggregator's own choices by name, or else its numbers, or else every key."""
    keys = list(settings[0])
    if given is not None:
        given = [given] if isinstance(given, str) else list(given)
        if unknown := [key for key in given if key not in keys]:
            raise InputError(f"methods names {unknown[0]}, which is not varied. {suggest(unknown[0], keys)}")
        return given or keys
    own = [key for key in keys if _is_the_aggregators(key) and _varies(settings, key)]
    return [key for key in own if not _is_number(settings, key)] or own or keys


def baselines_of(settings: Settings, methods: Sequence[str]) -> list[int]:
    """For each combination, the place of the first one with the same conditions."""
    firsts: dict[str, int] = {}
    return [firsts.setdefault(repr(without(each, methods)), place) for place, each in enumerate(settings)]


def swept_key(settings: Settings) -> str | None:
    """The number against which to draw the error: the first that is not the aggregator's own, if any is."""
    keys = [key for key in settings[0] if _is_number(settings, key) and _varies(settings, key)]
    return min(keys, key=_is_the_aggregators, default=None)


def curves_along(settings: Settings, key: str) -> list[tuple[dict[str, Any], list[int]]]:
    """The combinations that differ in this key alone: their other keys, and their places in its order."""
    curves: dict[str, tuple[dict[str, Any], list[int]]] = {}
    for place, each in enumerate(settings):
        rest = without(each, [key])
        curves.setdefault(repr(rest), (rest, []))[1].append(place)
    return [(rest, sorted(places, key=lambda k: settings[k][key])) for rest, places in curves.values()]


def without(settings: Mapping[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key not in keys}


def _is_the_aggregators(key: str) -> bool:
    return key.partition(".")[0] in _OF_THE_AGGREGATOR


def _varies(settings: Settings, key: str) -> bool:
    return len({repr(each[key]) for each in settings}) > 1


def _is_number(settings: Settings, key: str) -> bool:
    return all(type(each[key]) in (int, float) for each in settings)
