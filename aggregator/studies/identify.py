"""From a file to a fitted device or building, for use from Python."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aggregator.identification.building.fit import fit_building
from aggregator.identification.building.record import CUTOFF_HZ
from aggregator.identification.device.fit import fit_device
from aggregator.io.formats.building_record import read_record
from aggregator.io.formats.heat_network import read_network
from aggregator.io.formats.thermostat_log import read_log


def identify_device(
    path: str | Path,
    *,
    method: str = "single",
    columns: Mapping[str, str | int] | None = None,
    step_s: float | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
) -> dict[str, Any]:
    """Fit a thermostat log, and return what `aggregator identify --json` prints. Read its `warnings`."""
    return fit_device(read_log(path, columns, date_order, timezone), method).summary(step_s)


def identify_building(
    path: str | Path,
    *,
    network: str | Path = "2r2c",
    method: str = "ukf",
    columns: Mapping[str, str | int] | None = None,
    prefilter_hz: float = CUTOFF_HZ,
    date_order: str | None = None,
    timezone: str | None = None,
) -> dict[str, Any]:
    """Fit a building's record, and return what `aggregator building --json` prints. Read its `warnings`."""
    graph = read_network(network)
    record = read_record(path, graph, columns, date_order, timezone)
    return fit_building(record, graph, method, prefilter_hz).summary()
