"""Classes of loads, whose members are taken to be alike until reports tell them apart."""

from zlib import crc32

import numpy as np

from aggregator.core.arrays import Bools, Floats, Ints
from aggregator.devices.fleet import Fleet, column_of, with_columns
from aggregator.devices.room import Room

_APPLIANCE_C_PER_KW = 20.0  # houses have about 2, and fridges about 90
_ROOM_CLASSES = 4
_MISJUDGED = ("resistance_c_per_kw", "capacitance_kwh_per_c")  # of a room's columns


def is_appliance(fleet: Fleet) -> Bools:
    """The rooms that are really fridges or the like, which lose far less heat than a building."""
    return fleet.is_room & (fleet.resistance_c_per_kw > _APPLIANCE_C_PER_KW)


def is_house(fleet: Fleet) -> Bools:
    return fleet.is_room & ~is_appliance(fleet)


def classes_of(fleet: Fleet) -> Ints:
    """A class is the loads of one kind, with appliances apart from houses. Its number fits any fleet."""
    classes = 2 * fleet.heating + is_appliance(fleet)
    for group in fleet.groups:
        if group.kind is not Room:
            classes[group.loads] = _ROOM_CLASSES + crc32(group.name.encode())
    return classes


def class_averages(fleet: Fleet, error: float = 0.0) -> Fleet:
    """What is known before identification: each load's nameplate and thermostat, and its class's physics.

    The averages are too high by the share `error`. In a room that applies to R and C, which misjudges the
    duty and the rates in both modes.
    """
    classes = np.unique(classes_of(fleet), return_inverse=True)[1]
    sizes = np.bincount(classes)
    averaged: dict[str, Floats] = {}
    for group in fleet.groups:
        for name in (name for name, column in group.kind.columns.items() if column.uncertainty):
            values = column_of(fleet, name)
            factor = 1 + error * (group.kind is not Room or name in _MISJUDGED)
            means = np.bincount(classes, values) / sizes * factor
            averaged.setdefault(name, values.copy())[group.loads] = means[classes[group.loads]]
    return with_columns(fleet, averaged)
