"""The errors that bad input raises, and the phrases that their messages share."""

import inspect
import shlex
import sys
import warnings
from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. The message names the place, the cause and the cure."""


class PluginError(InputError):
    """A kind, such as an estimator or a device, failed. The message names it and the method."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or else lists them."""
    choices = list(choices)
    if near := get_close_matches(word, choices, n=1):
        return f"Did you mean {near[0]}?"
    return f"Choose from {', '.join(choices[:30])}{', …' if len(choices) > 30 else ''}."


def some_of(names: Sequence[str]) -> str:
    """The first dozen, and how many more there are."""
    return ", ".join(names[:12]) + f" and {len(names) - 12:,} more" * (len(names) > 12)


def counted(count: int, noun: str) -> str:
    """Such as "1 step" or "1,200 steps"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def install_command(extra: str) -> str:
    """Names the extra's packages too, since an installed wheel has no folder to install from."""
    from importlib import metadata

    pip = f"{shlex.quote(sys.executable)} -m pip install"
    listed = [line for each in metadata.distributions(name="tcl-aggregator") for line in each.requires or []]
    packages = sorted({line.partition(";")[0] for line in listed if line[:-1].endswith(extra)})
    first = f"{pip} {shlex.join(packages)}, or pip install" if packages else pip
    return f'{first} ".[{extra}]" in the source folder'


def missing_extra(purpose: str, extra: str) -> InputError:
    return InputError(f"{purpose} needs the {extra} extra. Run {install_command(extra)}.")


def warn_caller(text: str) -> None:
    """A warning that points to the user's own line, however deep in this package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "aggregator":
        frame, level = frame.f_back, level + 1
    warnings.warn(text, stacklevel=level)
