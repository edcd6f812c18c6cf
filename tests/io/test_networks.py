from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aggregator.core.errors import InputError
from aggregator.identification.building.fit import fit_building
from aggregator.identification.building.heat_model import HeatModel
from aggregator.identification.building.record import BuildingRecord
from aggregator.io.formats.heat_network import read_network

FLAT = """
[parameters]
R = { start = 0.01 }
C = { start = 1e6 }
g = { start = 0, spread = 50, signed = true }
[neighbours]
outside = "ambient_c"
[rooms]
hall = { capacitance = "C", temperature = "temperature_c", heat = "heat_w" }
den = { capacitance = "0.5 * C", temperature = "den_c" }
[walls.party]
capacitance = 4e6
sides = { hall = "R / 2", den = "R / 2" }
[[links]]
between = ["hall", "outside"]
resistance = "R"
[[windows]]
between = ["outside", "den"]
resistance = "4 * R"
[[gains]]
node = "den"
coefficient = "g"
"""


def test_the_example_is_a_network():
    network = read_network(Path(__file__).parents[2] / "examples/two_rooms.toml")
    assert network.states == ["hall", "den", "facade"]


def read(folder, text, encoding="utf-8"):
    (folder / "flat.toml").write_text(text, encoding=encoding)
    return read_network(folder / "flat.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_rooms_share_parameters(tmp_path, encoding):
    network = read(tmp_path, FLAT, encoding)
    assert network.measured == {"hall": "temperature_c", "den": "den_c"}
    assert network.graph.nodes["den"]["capacitance"].value({"C": 8.0}) == 4.0
    assert network.heat_loss_w_per_k({"R": 0.01}) == pytest.approx(100 + 25)


def test_two_rooms_are_fitted_together(tmp_path):
    hours = np.arange(300) / 2
    ambient_c, heat_w = 5 + 4 * np.sin(hours / 3.8), 4000.0 * (hours % 11 < 5)
    resistance, capacitance, gain_w = 0.006, 2.5e6, 80.0
    hall, den, wall, read_c = 18.0, 15.0, 16.5, []
    for k in range(300):
        read_c.append((hall, den))
        for _ in range(180):  # Euler steps of 10 s
            from_hall, from_den = 2 * (hall - wall) / resistance, 2 * (den - wall) / resistance
            hall += 10 * ((ambient_c[k] - hall) / resistance + heat_w[k] - from_hall) / capacitance
            den += 20 * ((ambient_c[k] - den) / resistance / 4 + gain_w - from_den) / capacitance
            wall += 10 * (from_hall + from_den) / 4e6
    read_c = np.random.default_rng(0).normal(read_c, 0.02)
    read_c[100:140, 1] = np.nan
    readings = {"temperature_c": read_c[:, 0], "den_c": read_c[:, 1]}
    inputs = {"ambient_c": ambient_c, "heat_w": heat_w}
    record = BuildingRecord(name="synthetic", step_s=1800.0, readings=readings, inputs=inputs)
    found = fit_building(record, read(tmp_path, FLAT)).summary()["parameters"]
    assert found == pytest.approx({"R": resistance, "C": capacitance, "g": gain_w}, rel=0.05)


def test_what_a_file_lacks_drops_out():
    network = read_network("room").limited_to(["temperature_c", "ambient_c", "supply_air_c"])
    assert set(network.graph) == {"outside", "room", "wall_1", "wall_2", "wall_3", "outer_wall"}
    assert not {"sol_air", "window_aperture", "gain_per_co2"} & set(network.parameters)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"hall", "outside"', '"hall", "outsde"', "links.0.*Did you mean outside"),
        ('"4 * R"', '"R + 4"', r"windows.0 holds 'R \+ 4'"),
        ('"4 * R"', "-1", "positive number"),
        ('"4 * R"', '"g"', "signed"),
        ('coefficient = "g"', "coefficient = 5", "parameters.g is never used"),
        ("start = 0.01", "start = 0", "parameters.R.start"),
        ("spread = 50, ", "", "needs a spread"),
        ('"den_c"', '"den"', "ending in _c"),
        ('"den_c"', '"ambient_c"', "its own role"),
        ("[walls.party]", "[walls.den]", "name of another"),
        ('hall = "R / 2", den = "R / 2"', 'outside = "R"', "'party' has no path"),
        ("sides =", "sids =", "walls.party.sid"),
        ("[parameters]", "version = 2\n[parameters]", "version"),
    ],
)
def test_a_fault_is_named(tmp_path, old, new, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, FLAT.replace(old, new))


@given(st.integers(0, len(FLAT)), st.integers(0, 12), st.text('RCg*/0-e9."= \n', max_size=4))
def test_any_edit_gives_a_model_or_our_own_error(tmp_path_factory, at, cut, typed):
    with suppress(InputError):
        network = read(tmp_path_factory.mktemp("networks"), FLAT[:at] + typed + FLAT[at + cut :])
        assert HeatModel(network, 60.0).sensors.any()
