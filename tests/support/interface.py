"""The public interface as plain data. It uses public names alone, so it runs on any release."""

import importlib
import inspect
import re

PACKAGES = [
    "aggregator",
    *(f"aggregator.{role}" for role in ("estimators", "controllers", "plants", "markets")),
    "formulations",
]


def _parameters(function):
    return [
        [
            name,
            each.kind.name,
            None if each.default is each.empty else re.sub(" at 0x.*", "", repr(each.default)),
        ]
        for name, each in inspect.signature(function).parameters.items()
    ]


def python_names():
    """Each public name and member, with its parameters if it can be called."""
    found = {}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            found[path] = None if is_error else _parameters(value)
            for member in dir(value) if inspect.isclass(value) and not is_error else ():
                if not member.startswith("_"):
                    each = getattr(value, member)
                    is_method = callable(each) and not inspect.isclass(each)
                    found[f"{path}.{member}"] = _parameters(each) if is_method else None
    return found


def flags_in(help_text):
    pairs = re.findall(r"^  (?:-h, )?(--[\w-]+)(?: / (--[\w-]+))?", help_text, re.M)
    return sorted({flag for pair in pairs for flag in pair if flag})
