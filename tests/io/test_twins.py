"""However a file of any kind is saved, `inspect` finds its kind, and it reads as its clean twin."""

import io

import numpy as np
import pandas as pd
import pytest
from house import fleet_frame
from hypothesis import given, settings
from hypothesis import strategies as st
from logs import history, room

from aggregator.studies.inspection import Inspection

LOG = room(60).assign(time=pd.date_range("2024-01-20 22:00", periods=60, freq="5min"))
TIMES, HOURS, WAVE = (
    LOG["time"],
    pd.date_range("2024-01-20", periods=60, freq="h"),
    np.round(np.sin(np.arange(60)), 2),
)
FILES = {
    "signal": {"time": TIMES, "signal": WAVE},
    "frequency": {"time": TIMES, "frequency_hz": 50.0001 + WAVE / 10},
    "weather": LOG[["time", "ambient_c"]],
    "weather, long": history(sensor_outdoor_temperature=LOG[["time", "ambient_c"]], sensor_küche=LOG).assign(
        state=lambda frame: frame["state"].astype(float), last_changed=[*TIMES, *TIMES]
    ),
    "log": LOG.assign(on=np.where(LOG["on"], "heating", "idle")),
    "log, long": pd.concat([LOG.assign(device="hall"), LOG.assign(device="küche", on=1 - LOG["on"])]),
    "building": LOG.assign(heat_w=2500.5 * LOG["on"]).drop(columns="on"),
    "demand": {"time": TIMES, "power_kw": 50 + 9 * WAVE, "ambient_c": LOG["ambient_c"]},
    "other_load": {"time": TIMES, "house_1_w": 500.5 + WAVE, "house_2_w": 300.5 - WAVE},
    "prices": {"time": HOURS, "service": "REG", "reg_ccp": 20 + WAVE, "reg_pcp": 2 - WAVE},
    "bids": {"start": HOURS, "baseline_kw": 100 + WAVE, "capacity_kw": 50 - WAVE},
    "fleet": fleet_frame(6).round(2),
    "devices": {"file": ["a.csv", "küche.csv"], "rated_kw": [2.5, 3.25], "substation": "Süd"},
    "network": {"from": ["g", "a"], "to": ["a", "b"], "substation": ["Süd", ""], "rating_kw": [50.5, None]},
}
DATES = [
    "%Y-%m-%dT%H:%M:%S",
    "%d.%m.%Y %H:%M",
    "%m/%d/%Y %I:%M %p",
    "%d %b %Y %H:%M",
    "%Y%m%d:%H%M",
    "%Y/%m/%d %H:%M",
]


CLEAN = {}  # the reading of each kind's clean file


def seen(path):
    """What matters of the reading, whatever the names' letter case."""
    entries = Inspection(path).run()
    assert not any("error" in entry for entry in entries)
    return [
        [entry[key] for key in ("kind", "series", "rows", "rows_left_out", "start", "end", "step_s", "gaps")]
        + [{**column, "name": column["name"].lower()} for column in entry["columns"]]
        for entry in entries
    ]


@pytest.mark.slow
@pytest.mark.parametrize("kind", FILES)
@settings(max_examples=10)
@given(
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "cp1252", "xlsx"]),
    dialect=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("|", ".")]),
    case=st.sampled_from([str.upper, str.title, str.lower]),
    dates=st.sampled_from(DATES),
)
def test_any_saving_reads_as_the_clean_file(tmp_path_factory, kind, encoding, dialect, case, dates):
    folder, frame = (
        tmp_path_factory.mktemp("twins"),
        pd.DataFrame(FILES[kind]).map(lambda cell: round(cell, 4) if isinstance(cell, float) else cell),
    )
    for name in ("a.csv", "küche.csv"):
        (folder / name).touch()
    frame.to_csv(folder / "clean.csv", index=False)
    frame = frame.rename(columns=case)
    if encoding == "xlsx":
        frame.to_excel(saved := io.BytesIO(), index=False)
        (folder / "twin").write_bytes(saved.getvalue())
    else:
        frame.to_csv(
            folder / "twin",
            index=False,
            encoding=encoding,
            sep=dialect[0],
            decimal=dialect[1],
            date_format=dates,
        )
    if kind not in CLEAN:
        CLEAN[kind] = seen(folder / "clean.csv")
    clean = CLEAN[kind]
    assert clean[0][0] == kind.partition(",")[0] and clean[0][2:4] == [min(len(frame), 60), 0]
    assert seen(folder / "twin") == clean
