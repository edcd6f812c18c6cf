"""Whatever a file holds, a reader gives a sound result or our own error."""

import io
import zipfile

import openpyxl
import pytest
from any_reader import SAMPLES, SETTINGS, read_as_settings, read_every_way
from hypothesis import given, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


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


@pytest.mark.slow
@settings(max_examples=250)
@given(TEXTS | st.binary(max_size=200), st.sampled_from(STARTS), st.sampled_from([None, "Europe/Berlin"]))
def test_any_bytes(tmp_path_factory, content, start, timezone):
    path = tmp_path_factory.getbasetemp() / "any"
    path.write_bytes(content)
    read_every_way(path, start, timezone)


@pytest.mark.slow
@given(workbooks())
def test_any_workbook(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.xlsx"
    path.write_bytes(content)
    read_every_way(path, None, None)


@settings(max_examples=200)
@given(damaged(SETTINGS))
def test_any_settings(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.toml"
    path.write_text(text, encoding="utf-8")
    read_as_settings(path)
