"""From a file to a fitted device or building, for use from Python."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from aggregator.identification.building.fit import fit_building
from aggregator.identification.building.record import CUTOFF_HZ
from aggregator.identification.device.checks import checked
from aggregator.identification.device.fit import fit_device
from aggregator.identification.tank import check_kind, fit_tank, is_tank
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
    kind: str | None = None,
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
        kind: "room" or "water-heater". By default, a log that is hotter than any room is a tank's.

    Returns:
        What `aggregator identify --json` prints. Read its `warnings`.

    Keys:
        theta, theta_std: θ1, θ2 of the input that runs most, and θ3, after the first 70% of the usable steps.
        step_s: The step for which `theta` is given.
        theta_latest: The same at the end of the log. A warning says if the device has changed.
        gains_c: θ2 of every input.
        time_constant_h, time_constant_std_h: The product of resistance and capacitance.
        setpoint_c, deadband_c: From the median temperatures at which the main input switches.
        modes: "heating", "cooling" or both, with the main input's first.
        habit, schedule: Whether the set-point is "constant", "weekly", "irregular" or "unknown" in the latest
            mode, and the `days`, `time` and `setpoint_c` of each entry of a weekly one.
        min_on_s, min_off_s: The lockout, if the log shows it.
        forecast_rmse_c, persistence_rmse_c: The error `horizon_s` ahead over the last 30%, with `theta` fixed
            and the inputs as recorded, and the error of assuming no change.
        rmse300_c: The one-step error of the running estimate, over the last 300 steps.
        reliable: Whether the fit passes the tests for joining a fleet.
        run_time, model_run_time: The share of time that it ran, in the log and under the model's thermostat.
        rows_used, block_steps, notes, warnings: What was read, how it was filtered, and what to doubt.

    Keys of a water heater, which has no θ and no forecast:
        kind, rise_c_per_h: "water-heater", and how quickly running heats the whole tank.
        time_constant_h, loss_w_per_c: Its standing loss. The second needs a rating.

    Further keys from the command:
        load, series, count: The device's name, its series in the file, and its copies in the fleet.
        measured_kw, metered_kwh, model_kwh: With a meter, the rating, and the energy by meter and by model.
        fleet_row, left_out: Its row in the fleet table, or why it has none.
        error: Why a device could not be fitted. It then has only `file`, `load` and `left_out` besides.
    """
    check_kind(kind)
    log = read_log(path, columns, date_order, timezone, series=series)
    if is_tank(log, kind):
        return fit_tank(log).summary()
    return checked(fit_device(log, method)).summary(step_s)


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

    Keys:
        parameters, parameter_std, parameter_units: The network's parameters at the end of the record.
        undetermined: Those of which only the ratios mean anything, because the record has no heat input.
        time_constants_h: The network's time constants, the longest first.
        offline_parameters, offline_simulation_rmse_c: The fixed fit, and its error when it runs freely over
            the part that it saw.
        heat_loss_w_per_k, heat_loss_std_w_per_k: The steady conduction to `ambient_c`, with all rooms and
            neighbours equally warm. Supply air and gains are not in it.
        forecast_rmse_c, persistence_rmse_c: The error `horizon_s` ahead, from earlier readings and the
            recorded inputs, and the error of assuming no change.
        drift_per_day, outliers: The drift chosen, and the readings too far off to teach the parameters.
        step_s, rows_used, notes, warnings: What was read, and what to doubt.
    """
    graph = read_network(network)
    record = read_record(path, graph, columns, date_order, timezone, series)
    return fit_building(record, graph, method, prefilter_hz).summary()
