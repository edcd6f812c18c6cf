import numpy as np
import pytest

from aggregator.io.formats.feeder import GridFile, read_feeder
from aggregator.report.feeder import add_feeder
from aggregator.report.page import Page

MARKUP = "<b>N</b>%{x}"


def page_of(folder, text, substations, controlled_kw, uncontrolled_kw):
    (folder / "g.csv").write_text(text)
    page = Page("Feeder", "")
    add_feeder(
        page, read_feeder(GridFile(file=str(folder / "g.csv"))), substations, controlled_kw, uncontrolled_kw
    )
    (folder / "page.html").write_text(page.html(), encoding="utf-8")
    return folder / "page.html"


@pytest.mark.parametrize(("width", "places"), [(1200, "x,y"), (380, "a,b")])
def test_peaks_include_other_load_and_names_stay_text(tmp_path, open_page, width, places):
    text = f"from,to,switch,substation,rating_kw,other_load_kw,{places}\n"
    text += f"g,s,,South,,,0,0\ng,n,,{MARKUP},50,20,9,9\nn,n1,,,,,9,5\ns,s1,,,,,,\nn1,s1,open,,,,,\n"
    page = open_page(page_of(tmp_path, text, ["South", MARKUP], [7, 40], [5, 25]), width)
    assert page.locator("td").all_inner_texts() == [
        *(MARKUP, "50", "20", "45", "60", "90", "120"),
        *("South", "–", "0", "5", "7", "–", "–"),
    ]
    assert f"rating at 1 transformer: {MARKUP}. Without control, that is so at 0" in page.inner_text("body")
    labels = [label.strip() for label in page.locator("svg text").all_text_contents()]
    assert labels.count(MARKUP) == 2  # on the map and beside its bars
    assert {"Open switch", "Rating", "With control", "Without control"} <= set(labels)


@pytest.mark.slow
def test_a_large_network_is_thinned(tmp_path):
    rows = (f"{s}-{b // 2},{s}-{b},{'' if b > 1 else s}\n" for s in range(600) for b in range(1, 51))
    path = page_of(
        tmp_path, "from,to,substation\n" + "".join(rows), list(map(str, range(600))), *np.ones((2, 600))
    )
    assert "The 400 most loaded of 600 substations are shown" in path.read_text(encoding="utf-8")
    assert path.stat().st_size < len(Page("", "").html()) + 1_000_000
