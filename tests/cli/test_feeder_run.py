import json

import pytest


@pytest.mark.grid
def test_a_real_network_runs_and_is_drawn(tmp_path, cli, open_page):
    pandapower = pytest.importorskip("pandapower")
    from pandapower.networks import lv_schutterwald

    pandapower.to_json(lv_schutterwald(), str(tmp_path / "grid.json"))
    settings = ["--set=grid.file=grid.json", "--set=estimator.kind=belief", "--set=duration_s=600"]
    summary = json.loads(cli("run", "lfc", *settings, "--out", "out", "--json").stdout)
    assert (summary["loads"], summary["substations"]) == (1506, 14)
    assert summary["rmse_kw"] < 0.03 * summary["baseline_kw"]
    assert summary["limits"] == 14  # its ratings, whose loading is the tenth figure
    assert open_page(tmp_path / "out/report.html").locator(".figure").count() == 11
