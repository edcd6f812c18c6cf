"""Which estimators and plants can serve which devices. A plug-in knows only rooms, unless it says more."""

from typing import Any

from aggregator.core.errors import InputError
from aggregator.core.kind import is_built_in, name_of
from aggregator.devices.fleet import Fleet
from aggregator.devices.room import Room


def uses_devices(kind: Any) -> bool:
    """A subclass of a built-in kind does not inherit this, since it may use a room's parameters itself."""
    return is_built_in(kind) or bool(kind.uses_devices)


def check_serves(kind: Any, fleet: Fleet, instead: str) -> None:
    for group in () if uses_devices(kind) else fleet.groups:
        if group.kind is not Room:
            raise InputError(
                f"The {kind.role} {name_of(kind)!r} knows only rooms, but the fleet has the device "
                f"{group.name!r}. Choose the {instead}. Or, if {kind.__name__} needs no parameter of a room, "
                "put uses_devices = True in its class."
            )
