"""Frequency control with fleets of thermostatic loads.

The names in `__all__` are the public interface. Modules that start with an underscore are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from aggregator._version import __version__ as __version__

if TYPE_CHECKING:  # so that editors and type checkers know the names
    from aggregator._errors import InputError as InputError
    from aggregator.control._aggregator import Aggregator as Aggregator
    from aggregator.io._fleet import read_fleet as read_fleet
    from aggregator.loads._fleet import Fleet as Fleet
    from aggregator.loads._thermostat import Broadcast as Broadcast
    from aggregator.studies._compare import compare as compare
    from aggregator.studies._demand import run_demand as run_demand
    from aggregator.studies._identify import identify_building as identify_building
    from aggregator.studies._identify import identify_device as identify_device
    from aggregator.studies._run import run_scenario as run_scenario

# Loaded on first use, so that `aggregator --help` and the workers import only what they need.
_HOMES = {
    "Aggregator": "control._aggregator",
    "Broadcast": "loads._thermostat",
    "Fleet": "loads._fleet",
    "InputError": "_errors",
    "compare": "studies._compare",
    "identify_building": "studies._identify",
    "identify_device": "studies._identify",
    "read_fleet": "io._fleet",
    "run_demand": "studies._demand",
    "run_scenario": "studies._run",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'aggregator' has no attribute {name!r}")
    return getattr(import_module(f"aggregator.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
