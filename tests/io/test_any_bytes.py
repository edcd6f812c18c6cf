"""Whatever a file holds, a reader gives a sound result or our own error."""

import contextlib
import io
import json
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aggregator.core.errors import InputError
from aggregator.io.formats.feeder import GridFile, read_feeder
from aggregator.io.formats.fleet import load_fleet
from aggregator.io.formats.signal import SignalFile, read_signal
from aggregator.io.formats.weather import WeatherFile, read_weather

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def frame(*rows):
    return {
        "_object": {
            "columns": list(rows[0]),
            "index": [0, 1][: len(rows)],
            "data": [[*r.values()] for r in rows],
        }
    }


SAMPLES = [
    "time,signal\n0,0.5\n10,-0.25\n20,1\n30,0\n",
    ",8/1/2017,8/2/2017\n23:59:40,0.1,0.2\n23:59:50,0.3,0.4\n0:00:00,0.5,0.6\n",
    "Date;Time;temp_c\n29.10.2023;02:30;0,5\n29.10.2023;02:00;0,7\n29.10.2023;02:30;1\n",
    "t,temp\n2024-01-31T09:00:00+01:00,1\n2024-01-31T09:00:10+01:00,0\n2024-01-31T09:00:20+01:00,1\n",
    "load,substation,kind,rated_kw,cop,resistance_c_per_kw,capacitance_kwh_per_c,setpoint_c,deadband_c\n"
    "a,S,heating,4,2.5,2,10,20,1\nb,S,cooling,4,2.5,2,10,20,1\n",
    "from,to,kind,switch,substation,rating_kw,loads,x,y\n,g,source,,,,,0,0\ng,a,,,S,50,,0,1\na,b,,open,,,2,1,1\n",
    "LOCATION,a,,,b,0,0,0,0,0\n"
    + "DATA PERIODS\n" * 7
    + "".join(f"1999,1,1,{hour},0,?,5" + ",0" * 28 + "\n" for hour in (1, 2, 3)),
    json.dumps(
        {
            "bus": frame({"name": "a", "geo": None}, {"name": "b", "geo": {"coordinates": [1, 2]}}),
            "ext_grid": frame({"bus": 0}),
            "trafo": frame({"hv_bus": 0, "lv_bus": 1, "sn_mva": 0.4}),
            "load": frame({"bus": 1, "p_mw": 0.1}),
        }
    ),
]
PIECES = [
    *',;\t"\n\r :/-.#0',
    "",
    "\x00",
    "é",
    "²",
    "٣",
    "nan",
    "1e308",
    "-1e308",
    "1e18",
    "1e-320",
    "9" * 30,
]
PIECES += [
    "45322.50069",
    "1700000000",
    "20240131",
    "24:00",
    "9999:59",
    "PM",
    "Z",
    "0000-00-00",
    "2200-12-31",
    "1/2/03",
]
PIECES += ["Total", "null", "[]", "true", "time", "date", "hour", "s,kW\n"]
STARTS = [None, None, "0", "09:00", "23:59:50", "01-31 09:00", "2024-01-31T08:00Z", "1/2/2024", "9999:00"]


@st.composite
def damaged(draw, texts=SAMPLES):
    text = draw(st.sampled_from(texts))
    for _ in range(draw(st.integers(0, 4))):
        at = draw(st.integers(0, len(text)))
        text = text[:at] + draw(st.sampled_from(PIECES)) + text[at + draw(st.integers(0, 10)) :]
    return text


@st.composite
def workbooks(draw):
    """A workbook whose cells, or whose XML, are damaged."""
    book, saved, packed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for line in draw(damaged(SAMPLES[:6])).replace("\x00", "").split("\n"):
        book.active.append(line.split(","))
    book.save(saved)
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(packed, "w") as target:
        for name in source.namelist():
            xml = source.read(name).decode()
            target.writestr(name, draw(damaged([xml])) if "sheet1" in name and draw(st.booleans()) else xml)
    return packed.getvalue()


CELLS = st.sampled_from([piece for piece in PIECES if len(piece) > 1] + ["", "0", "1"])
GRIDS = st.lists(st.lists(CELLS, min_size=1, max_size=3).map(",".join), max_size=6).map("\n".join)
TEXTS = st.builds(
    str.encode, damaged() | GRIDS, st.sampled_from(["utf-8", "utf-16", "cp1252"]), st.just("replace")
)


def read_every_way(path, start, timezone):
    series = {"file": str(path), "start": start, "timezone": timezone}
    with contextlib.suppress(InputError):
        values = read_signal(SignalFile(**series), 10, 2).values
        assert values.shape == (2,) and (np.abs(values) <= 1).all()
    with contextlib.suppress(InputError):
        values = read_weather(WeatherFile(**series), 10, 2, 1).values
        assert values.shape == (3,) and (np.abs(values) <= 90).all()
    with contextlib.suppress(InputError):
        assert (load_fleet(path).rated_kw > 0).all()
    with contextlib.suppress(InputError):
        feeder = read_feeder(GridFile(file=str(path)))
        assert np.isfinite([*feeder.rating_kw.values(), *feeder.other_load_kw.values()]).all()
        assert len(feeder.substations_of(feeder.load_buses, feeder.load_buses)) == len(feeder.load_buses)


@settings(max_examples=400)
@given(TEXTS | st.binary(max_size=200), st.sampled_from(STARTS), st.sampled_from([None, "Europe/Berlin"]))
def test_any_bytes(tmp_path_factory, content, start, timezone):
    path = tmp_path_factory.getbasetemp() / "any"
    path.write_bytes(content)
    read_every_way(path, start, timezone)


@given(workbooks())
def test_any_workbook(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.xlsx"
    path.write_bytes(content)
    read_every_way(path, None, None)
