import numpy as np
import pytest
from house import fleet_frame

from aggregator import Fleet, InputError
from aggregator.devices.classes import class_averages
from aggregator.devices.presets import PRESETS, draw_fleet


def test_substations_keep_their_first_order_and_the_frame_comes_back():
    frame = fleet_frame(6, 3)
    fleet = Fleet.from_frame(frame)
    assert fleet.substations == ["feeder 3", "feeder 2", "feeder 1"]
    assert fleet.to_frame()[frame.columns].to_dict() == frame.to_dict()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("deadband_c", -0.5, "row 2: deadband_c is -0.5, but must be above 0"),
        ("rated_kw", np.nan, "row 2: rated_kw is empty"),
        ("cop", "high", "row 2: cop is high"),
        ("kind", "boiling", "must be heating, cooling, off or water-heater"),
        ("load", "house 0", "appears twice"),
        ("substation", None, "substation is empty"),
    ],
)
def test_a_bad_cell_is_named(column, value, message):
    frame = fleet_frame(4).astype({column: object})
    frame.loc[2, column] = value
    with pytest.raises(InputError, match=message):
        Fleet.from_frame(frame)


def test_a_missing_column_is_named():
    with pytest.raises(InputError, match="no column cop"):
        Fleet.from_frame(fleet_frame().drop(columns="cop"))


def test_heaters_span_the_papers_table():
    fleet = draw_fleet("space-heaters", [1] * 4000, np.random.default_rng(0))
    for name, ends in {
        "rated_kw": (5, 9),
        "cop": (2, 3),
        "setpoint_c": (19, 23),
        "deadband_c": (0.25, 1),
    }.items():
        assert (getattr(fleet, name).min(), getattr(fleet, name).max()) == pytest.approx(ends, abs=0.01)


def test_class_averages_hide_each_load_but_keep_the_classes_apart():
    fleet = draw_fleet(
        dict.fromkeys(sorted(PRESETS.keys() - {"houses"}), 1.0), [1] * 300, np.random.default_rng(0)
    )
    averages = class_averages(fleet)
    assert np.unique(averages.capacitance_kwh_per_c) == pytest.approx([0.09, 7, 10], rel=0.05)
    assert (averages.rated_kw == fleet.rated_kw).all()
