import pytest

from aggregator.io.tables.units import unit_in


@pytest.mark.parametrize(
    ("quantity", "units"),
    [
        ("temperature", {"Temp (°F)": "F", "tmpf": "F", "temp_f_avg": "F", "T (oC)": "C", "Air degF": "F"}),
        ("temperature", {"Temp of air": None, "Outdoor": None, "T_out [K]": "K", "T (ºF)": "F"}),
        ("power", {"LoadMW": "MW", "load_kW_avg": "kW", "Energy (kWh)": "kWh", "LoadkW": None, "Low": None}),
        ("time", {"timeMs": "ms", "Time (d)": "d", "Time [µs]": "us", "Hour": "h", "Time of day": None}),
    ],
)
def test_a_header_names_its_unit(quantity, units):
    assert {header: unit_in(header, quantity) for header in units} == units
