import pandas as pd
import pytest

from aggregator.core.errors import InputError
from aggregator.devices.fleet import Fleet
from aggregator.io.formats.feeder import GridFile, read_feeder
from aggregator.io.formats.fleet import load_fleet

CLEAN = """load,substation,kind,rated_kw,cop,resistance_c_per_kw,capacitance_kwh_per_c,setpoint_c,deadband_c
007,01,heating,4.5,2.5,2,10,20,1
NA,Süd,cooling,0.125,2,90,0.6,-18,2
"""


@pytest.fixture
def fleet(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "fleet.csv").write_text(text, encoding=encoding)
        return load_fleet(tmp_path / "fleet.csv", **options)

    return read


def test_headers_may_give_their_units_in_brackets(fleet):
    header = CLEAN.replace("resistance_c_per_kw", "Resistance (°C/kW)").replace("rated_kw", "Rated (kW)")
    assert fleet(header).to_frame().equals(fleet(CLEAN).to_frame())


def test_an_untidy_file_gives_the_fleet_of_the_frame(fleet):
    rows = [
        ["007", "01", "heating", 4.5, 2.5, 2, 10, 20, 1],
        ["NA", "Süd", "cooling", 0.125, 2, 90, 0.6, -18, 2],
    ]
    header, body = CLEAN.split("\n", 1)
    expected = Fleet.from_frame(pd.DataFrame(rows, columns=header.split(","))).to_frame()
    pd.testing.assert_frame_equal(fleet(CLEAN).to_frame(), expected)
    untidy = f"Our fleet\n\n{header.replace('_', ' ').title()},Min off\n" + body.replace("\n", ",5\n")
    untidy = untidy.replace(",", " ; ").replace(".", ",").replace("heating", "Heating")
    notes = []
    pd.testing.assert_frame_equal(fleet(untidy, "cp1252", notes=notes).to_frame(), expected)
    assert "not used: 'Min off'" in notes[-1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-18,2", "-18,-2", "fleet.csv, line 3: deadband_c is -2"),
        ("4.5", "4.5 hp", "line 2: rated_kw is '4.5 hp'"),
        ("4.5", "4.5 W", r"contradicts rated_kw \(W\)"),
        ("cop,", "efficiency,", "no column cop"),
        ("01,heating", "süd,heating", "line 3: substation 'Süd' is spelt 'süd'"),
        ("deadband_c\n", "deadband_c\n,,,W,,,,°C,°C\n", r"contradicts rated_kw \(W\)"),
        ("deadband_c\n", "deadband_c\n,,,kW,,K/kW,kWh/°C,°F,°F\n", r"contradicts deadband_c \(°F\)"),
        ("substation", "bus", "set grid.file"),
    ],
)
def test_faults(fleet, old, new, message):
    with pytest.raises(InputError, match=message):
        fleet(CLEAN.replace(old, new))


def test_buses_decide_the_substations(fleet, tmp_path):
    (tmp_path / "g.csv").write_text("from,to,substation\ngrid,01,A\ngrid,b,B\nb,Süd,\n", encoding="utf-8")
    feeder = read_feeder(GridFile(file=str(tmp_path / "g.csv")))
    notes = []
    fleet(CLEAN, feeder=feeder, notes=notes)
    assert "2 of its substations, such as '01', are not in g.csv" in notes[0]
    by_bus = CLEAN.replace("substation", "bus")
    assert list(fleet(by_bus, feeder=feeder).substation) == ["A", "B"]
    with pytest.raises(InputError, match=r"fleet.csv: load '007' at bus '1' is on no bus of g.csv"):
        fleet(by_bus.replace(",01,", ",1,"), feeder=feeder)
