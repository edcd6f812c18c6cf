"""Every reader on one file, for property tests and the fuzzer. Each is sound, or raises our own error."""

import contextlib
import json
from functools import partial

import numpy as np

from aggregator.core.errors import InputError
from aggregator.io.formats.feeder import GridFile, read_feeder
from aggregator.io.formats.fleet import load_fleet
from aggregator.io.formats.heat_network import network_path, read_network
from aggregator.io.formats.results import json_text
from aggregator.io.formats.settings_file import load_settings, shipped, to_toml
from aggregator.io.formats.signal import SignalFile, read_signal
from aggregator.io.formats.weather import WeatherFile, read_weather
from aggregator.live.gateway.settings import GatewayKeys
from aggregator.live.service.settings import ServiceKeys
from aggregator.live.settings import read_settings
from aggregator.simulation.demand_scenario import DemandScenario
from aggregator.simulation.scenario import Scenario
from aggregator.studies.inspection import READERS, Inspection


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
SAMPLES += [
    "time,device,temperature_c,ambient_c,on,heat_kw\n"
    + "".join(f"2024-01-15 00:{k}0,{name},2{k},5,{k % 2},1\n" for k in range(4) for name in "ab"),
    "entity_id,state,last_changed\n"
    + "".join(
        f"{name},{k},2024-01-15T0{k}:00Z\n" for name in ("temp_in", "outdoor_temp", "on") for k in range(4)
    ),
    "lat,lon\n1,2\n\nYear,DOY,MST,tmpf\n2018,1,0,M\n2018,1,30,37\n2018,1,100,38s\n\nday,x\n1,2\nA remark, "
    "here\n",
    '{"t":0,"indoor_temp":20,"heating_time":5,"a":{"b":null}}\n{"t":60,"indoor_temp":21,"heating_time":50}\n',
    "Date,HE,zone,LMP,reg_ccp,reg_pcp\n1/20/2024,1,A,$1.50,1,2\n1/20/2024,2,A,$2,1,2\n",
    "DATE_FROM;PRODUCT;PRICE [EUR/MW]\n2024-01-20;POS_00_04;1,5\n2024-01-20;NEG_00_04;2\n",
    "MTU (CET/CEST),Area,Price (EUR/MWh)\n"
    + "".join(f"26/10/2025 02:{k}5:00 (CEST) - 26/10/2025 02:{k + 1}5:00,A,{k}\n" for k in range(3)),
    "Date,DeliveryHour,Interval,Name,LMP\n" + "".join(f"11/3/2024,25,{k},A,{k}\n" for k in range(1, 5)),
    "GMTEnd,Start,Type,aFRR price EUR\n"
    + "".join(
        f"2024-01-20 0{k + 1}:00,2024-01-20 0{k}:00,{way},($1)\n" for k in range(3) for way in ("up", "down")
    ),
    "start,baseline_kw,capacity_kw,power_kw,file\n01-15 08:00,5,1,1,a\n01-15 09:00,5,1,2,b\n",
]
SETTINGS = [path.read_text() for path in (*shipped().values(), network_path("room"), network_path("1r1c"))]
SETTINGS += [
    'version = 1\nfleet = "f.csv"\nstate = "s"\n[aggregator]\nestimator = "belief"\n[mqtt]\nurl = "mqtt://127.0.0.1:1"\n'
]


def signal(path, **keys):
    values = read_signal(SignalFile(file=str(path), **keys), 10, 2).values
    assert values.shape == (2,) and (np.abs(values) <= 1).all()


def weather(path, **keys):
    values = read_weather(WeatherFile(file=str(path), **keys), 10, 2, 1).values
    assert values.shape == (3,) and (np.abs(values) <= 90).all()


def fleet(path, **_):
    assert (load_fleet(path).rated_kw > 0).all()


def network(path, **_):
    feeder = read_feeder(GridFile(file=str(path)))
    assert np.isfinite([*feeder.rating_kw.values(), *feeder.other_load_kw.values()]).all()
    assert len(feeder.substations_of(feeder.load_buses, feeder.load_buses)) == len(feeder.load_buses)


def inspected(kind, path, timezone=None, **_):
    for entry in json.loads(json_text(Inspection(path, timezone=timezone).run(kind))):
        assert 0 <= entry["rows_left_out"] <= entry["rows"]


OTHERS = [kind for kind in READERS if kind not in ("signal", "weather", "fleet", "network", "meter")]
WAYS = [signal, weather, fleet, network, *(partial(inspected, kind) for kind in (None, *OTHERS))]


def read_every_way(path, start, timezone, ways=WAYS):
    for read in ways:
        with contextlib.suppress(InputError):
            read(path, start=start, timezone=timezone)


def read_as_settings(path):
    for schema in (Scenario, DemandScenario):
        with contextlib.suppress(InputError):
            assert to_toml(load_settings(schema, path))
    for schema in (ServiceKeys, GatewayKeys):
        with contextlib.suppress(InputError):
            assert read_settings(schema, path).mqtt
    with contextlib.suppress(InputError):
        assert read_network(path).measured
