"""From a file to a fitted device or building, for use from Python."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aggregator.identification.building.fit import fit_building
from aggregator.identification.building.record import CUTOFF_HZ
from aggregator.identification.device.checks import checked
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
    series: str | None = None,
) -> dict[str, Any]:
    """Learn one device's thermal model from its thermostat's log.

    Args:
        path: The log, as CSV or .xlsx.
        method: The filter: "single", "joint", "dual" or "triple".
        columns: The column of each role, by name or by position from 1, with any unit after a colon.
        step_s: The step in seconds for which θ is given. The default is the log's own.
        date_order: "dmy" or "mdy", for a date such as 01/02/2024.
        timezone: The zone of the file's clock, such as "Europe/Zurich".
        series: In a file that holds several, the name of the one to read.

    Returns:
        What `aggregator identify --json` prints. Read its `warnings`.
    """
    return checked(fit_device(read_log(path, columns, date_order, timezone, series=series), method)).summary(
        step_s
    )


def identify_building(
    path: str | Path,
    *,
    network: str | Path = "2r2c",
    method: str = "ukf",
    columns: Mapping[str, str | int] | None = None,
    prefilter_hz: float = CUTOFF_HZ,
    date_order: str | None = None,
    timezone: str | None = None,
    series: str | None = None,
) -> dict[str, Any]:
    """Learn a building's heat network from its record.

    Args:
        path: The record, as CSV or .xlsx.
        network: "1r1c", "2r2c", "room", or a TOML file.
        method: "ukf" or "ekf", which adapt the parameters, or "offline", which keeps them fixed.
        columns: The column of each role, by name or by position from 1, with any unit after a colon.
        prefilter_hz: The cut-off of the low-pass prefilter, or 0 for none.
        date_order: "dmy" or "mdy", for a date such as 01/02/2024.
        timezone: The zone of the file's clock, such as "Europe/Zurich".
        series: In a file that holds several, the name of the one to read.

    Returns:
        What `aggregator building --json` prints. Read its `warnings`.
    """
    graph = read_network(network)
    record = read_record(path, graph, columns, date_order, timezone, series)
    return fit_building(record, graph, method, prefilter_hz).summary()
