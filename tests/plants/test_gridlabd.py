import importlib.util
from contextlib import closing

import numpy as np
import pytest

from aggregator import Broadcast, InputError, run_scenario
from aggregator.simulation.case import load_case
from aggregator.simulation.homes import Homes

pytestmark = pytest.mark.slow
SMALL = {"fleet.substations": 1, "fleet.loads_per_substation": 10, "warmup_s": 10, "compute.workers": 0}


@pytest.fixture
def installed(absent):
    if not importlib.util.find_spec("gridlabd"):
        absent("The gridlabd extra is not installed.")


def modes(broadcasts, **keys):
    with closing(Homes(load_case("houses", SMALL | keys))) as homes:
        rows = []
        for sent in broadcasts:
            homes.advance(sent)
            rows.append(
                (homes.plant.on.copy(), homes.soc, homes.plant.running_kw / homes.plant.fleet.rated_kw)
            )
    return map(np.array, zip(*rows, strict=True))


def test_its_thermostats_cycle_and_heat_makes_them_work_harder(installed):
    (on, soc, power), (hot_on, _, hot_power) = (
        modes([Broadcast(0.0, True)] * 360, **{"weather.ambient_c": each}) for each in (29, 36)
    )
    assert soc.min() > -0.2 and soc.max() < 1.2
    assert np.diff(on, axis=0).sum(axis=0).min() >= 2
    assert hot_on.mean() > 1.2 * on.mean()
    assert 1.3 > hot_power[hot_on].mean() > 1.05 * power[on].mean() > 0.9


def test_a_broadcast_switches_houses_but_never_within_their_lockout(installed):
    on, _, _ = modes([Broadcast(0.5, k % 2 == 0) for k in range(120)])
    waits = np.concatenate([np.diff(np.flatnonzero(np.diff(house))) for house in on.T])
    assert len(waits) > 20 and waits.min() in (12, 13)


def test_the_belief_follows_the_signal_on_its_houses(installed):
    keys = SMALL | {"fleet.substations": 3, "fleet.loads_per_substation": 20, "warmup_s": 3600}
    summary, series = run_scenario("houses", keys | {"duration_s": 1800})
    assert summary["rmse_kw"] < 0.6 * series["setpoint_kw"].std()
    assert summary["health"]["loads_by_model"]["given"] < 6


def test_without_the_extra_the_message_gives_the_command(monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *more: name != "gridlabd" and find(name, *more)
    )
    with pytest.raises(InputError, match=r"pip install .*\[gridlabd\]"):
        run_scenario("houses", SMALL)


def test_each_zone_of_houses_follows_its_own_band(installed):
    sent = Broadcast.by_zone([[0.85, 1], [0, 0.15]])
    _, soc, _ = modes([sent] * 120, **{"fleet.loads_per_zone": 5})
    assert soc[60:, :5].mean() > 0.6 > 0.4 > soc[60:, 5:].mean()


def test_a_key_that_its_houses_would_ignore_is_refused():
    with pytest.raises(InputError, match="no effect on GridLAB-D"):
        run_scenario("houses", SMALL | {"plant.power_factor": 1.1})
