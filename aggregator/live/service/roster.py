"""Keeping an aggregator's loads the same as those of the fleet file."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from aggregator.devices.customers import reversed_fleet
from aggregator.devices.fleet import Fleet
from aggregator.runtime.aggregator import Aggregator
from aggregator.runtime.membership import TERMS

_SETTINGS = ["kind", "setpoint_c"]


def unchanged(old: Fleet, new: Fleet) -> NDArray[Any]:
    """The names of the loads that are the same in both, whatever their customers have chosen."""
    same = pd.Index(_alike(old, new))
    if new.off is not None:  # a cooler's row may have been switched off with its figures left as they were
        same = same.union(pd.Index(_alike(old, replace(new, heating=new.heating & ~new.off, off=None))))
    return old.load[pd.Index(old.load).isin(same)]


def _alike(old: Fleet, new: Fleet) -> NDArray[Any]:
    before, after = (_rows(each) for each in (old, new))
    both = before.index.intersection(after.index)
    before, after = before.loc[both].align(after.loc[both], axis=1)  # each device has its own columns
    numbers = before.select_dtypes("number").columns
    same = np.isclose(before[numbers], after[numbers], rtol=1e-6, atol=0, equal_nan=True).all(axis=1)
    same &= (before.drop(columns=numbers) == after.drop(columns=numbers)).all(axis=1).to_numpy()
    return np.asarray(both[same], dtype=object)


def follow(aggregator: Aggregator, fleet: Fleet, stay: NDArray[Any]) -> None:
    """A load whose row has changed leaves and joins again. At least one must `stay`."""
    old = aggregator.fleet.load
    aggregator.remove(old[~pd.Index(old).isin(stay)])
    if len(joining := np.flatnonzero(~pd.Index(fleet.load).isin(stay))):
        if aggregator.fleet.schedules:  # the newcomers' schedules must agree with the others'
            aggregator.revise(fleet)
        aggregator.add(fleet.take(joining))


def settings_of(fleet: Fleet) -> pd.DataFrame:
    """The columns that customers also change by message, so that only an edit of the table is news."""
    return fleet.to_frame().set_index("load")[_SETTINGS]


def edits(before: pd.DataFrame, after: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """For each of those columns, the new values by load."""
    both = after.loc[before.index.intersection(after.index)]
    return {name: both[name][both[name] != before[name][both.index]].to_dict() for name in _SETTINGS}


def follow_customers(
    aggregator: Aggregator, fleet: Fleet, before: pd.DataFrame
) -> dict[str, dict[str, Any]] | None:
    """Take over the edits that cost no learning, since the table had the settings `before`.

    Returns the settings that were edited, as `edits` does, or None if nothing was.
    """
    if is_revised := _terms(aggregator.fleet) != _terms(fleet):
        aggregator.revise(fleet)
    edited = edits(before, settings_of(fleet))
    for load in fleet.load[fleet.schedule_index >= 0]:
        edited["setpoint_c"].pop(load, None)
    if any(edited.values()):
        aggregator.update_thermostats(**edited)
    return edited if is_revised or any(edited.values()) else None


def _terms(fleet: Fleet) -> tuple[Any, ...]:
    table = fleet.to_frame().set_index("load").sort_index().filter(TERMS)
    schedules = fleet.schedules and (fleet.schedules.timezone, fleet.schedules.to_frame().to_dict("list"))
    return table.to_dict("list"), schedules


def _rows(fleet: Fleet) -> pd.DataFrame:
    """Each room as if it were cooling, with its figures for both modes."""
    zone = np.array(fleet.zones, dtype=object)[fleet.zone_index]
    frame = reversed_fleet(fleet, fleet.heating & fleet.is_room).to_frame().assign(zone=zone)
    for name in ("rated_kw", "cop"):
        frame[f"other_{name}"] = frame.get(f"other_{name}", frame[name]).fillna(frame[name])
    return frame.drop(columns=["setpoint_c", *TERMS], errors="ignore").set_index("load")
