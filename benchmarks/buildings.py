"""Building identification on three measured records, beside their sources' own fits."""

from dataclasses import replace

import numpy as np
from support.common import arguments, data, hardware, print_table, require

from aggregator.identification.building.fit import fit_building
from aggregator.io.formats.building_record import read_record
from aggregator.io.formats.heat_network import read_network

METHODS = ("offline", "ekf", "ukf")
TWIN = {"temperature_c": "living_c", "heat_w": "heater_w", "solar_wm2": "solar_south_wm2"}
NEIGHBOURS = {"neighbour_1_c": "corridor_c", "neighbour_2_c": "kitchen_c", "neighbour_3_c": "bedroom_c"}


def fits(name, network, columns, steps=None):
    network = read_network(network)
    record = read_record(data(f"buildings/{name}.csv"), network, columns)
    readings, inputs = (
        {role: v[:steps] for role, v in each.items()} for each in (record.readings, record.inputs)
    )
    return [
        fit_building(replace(record, readings=readings, inputs=inputs), network, method) for method in METHODS
    ]


def errors(fit):
    return [fit.score.forecast_rmse_c, fit.score.persistence_rmse_c]


def armadillo():
    rows = [["Source", 51.1, 1.984, 17.593, 1.637, 14.65, None, None]]
    for label, sun in (("", {}), (", with sun", {"solar_wm2": "I_sol"})):
        for fit in fits("armadillo-box", "2r2c", {"heat_w": "P_hea", **sun}):
            found = fit.summary()
            values = np.array([found["parameters"][name] for name in ("Ri", "Ro", "Ci", "Cw")])
            rows.append(
                [
                    fit.method + label,
                    found["heat_loss_w_per_k"],
                    *values * [1e3, 1e3, 1e-6, 1e-6],
                    *errors(fit),
                ]
            )
    headers = [
        "Fit",
        "Heat loss (W/K)",
        "Ri (K/kW)",
        "Ro (K/kW)",
        "Ci (MJ/K)",
        "Cw (MJ/K)",
        "Forecast (°C)",
        "No change (°C)",
    ]
    print_table("Armadillo box, 2r2c", headers, rows)
    require("The offline fit's heat loss over the source's", rows[1][1] / rows[0][1], least=0.9, most=1.1)


def hourly():
    rows = [["Source, one node", 0.6366, 448.1, None, None]]
    for network in ("1r1c", "2r2c"):
        for fit in fits("hourly-heated-building", network, {"heat_w": "Ph:kW"}):
            found = fit.summary()
            capacitance = sum(value for name, value in found["parameters"].items() if name.startswith("C"))
            rows.append(
                [
                    f"{network}, {fit.method}",
                    1e3 / found["heat_loss_w_per_k"],
                    capacitance / 3.6e6,
                    *errors(fit),
                ]
            )
    print_table("Hourly building", ["Fit", "R (K/kW)", "C (kWh/K)", "Forecast (°C)", "No change (°C)"], rows)


def twin_house(quick):
    cases = [
        ("room", "room", TWIN | NEIGHBOURS),
        ("room, no neighbours", "room", TWIN),
        ("2r2c", "2r2c", TWIN),
    ]
    rows = []
    for label, network, columns in cases[: 1 if quick else None]:
        for fit in fits("twin-house-living-room", network, columns, 200 if quick else None):
            walls_c = fit.estimates.temperature_c[:, ~fit.model.sensors.any(0)]
            rows.append([label, fit.method, *errors(fit), f"{walls_c.min():.1f} to {walls_c.max():.1f}"])
    room_c = fit.record.measured_c
    title = f"Twin house, whose room ranged from {room_c.min():.1f} to {room_c.max():.1f} °C"
    print_table(title, ["Network", "Fit", "Forecast (°C)", "No change (°C)", "Walls (°C)"], rows)


if __name__ == "__main__":
    quick = arguments(__doc__).parse_args().quick
    print(hardware())
    armadillo()
    if not quick:
        hourly()
    twin_house(quick)
