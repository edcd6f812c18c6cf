import numpy as np
import pandas as pd
import pytest

from aggregator import InputError
from aggregator.core.calendar import Calendar
from aggregator.planning.market import MarketKeys, blocks_of, read_market

FALL_BACK = pd.date_range("2022-11-06 03:00", periods=6, freq="h", tz="UTC")  # 23:00 to 03:00 in New York


@pytest.fixture
def read(tmp_path):
    def read(table, key="prices", hours=3, weather=Calendar(), sep=",", **keys):  # noqa: B008
        pd.DataFrame(table).to_csv(tmp_path / "file.csv", index=False, sep=sep, decimal=".,"[sep == ";"])
        market = MarketKeys.model_validate({key: str(tmp_path / "file.csv"), **keys})
        read.notes = []
        return read_market(market, 3600.0 * hours, weather, read.notes)

    return read


def miner(times=FALL_BACK, **columns):
    stamps = {
        f"datetime_beginning_{name}": times.tz_convert(zone).strftime("%m/%d/%Y %I:%M:%S %p")
        for name, zone in (("utc", "UTC"), ("ept", "America/New_York"))
    }
    usual = {"locale": "PJM_RTO", "service": "REG", "reg_ccp": 10.5 + np.arange(len(times)), "reg_pcp": 1.0}
    return pd.DataFrame(stamps | usual | columns)


def test_pjms_own_files(data):
    files = {
        name: str(data / f"markets/pjm-{kind}-2022-07.xlsx")
        for name, kind in (("prices", "regulation"), ("energy_prices", "energy"))
    }
    market = read_market(
        MarketKeys.model_validate(files | {"start": "2022-07-01 00:00"}), 7200, Calendar(), []
    )
    assert {name: each.tolist() for name, each in market.tariff.prices.items()} == {
        "capability": [20.96, 10.41],
        "performance": [1.26, 1.33],
    }
    assert market.tariff.energy_price.tolist() == [50.745045, 47.902322]


@pytest.mark.parametrize("sep", [",", ";"])
@pytest.mark.parametrize("dropped", [[], ["datetime_beginning_utc"]])
@pytest.mark.parametrize("order", [1, -1])
def test_the_hour_that_comes_twice_has_its_two_prices(read, dropped, order, sep):
    market = read(miner().drop(columns=dropped)[::order], hours=4, start="2022-11-06 00:00", sep=sep)
    assert market.tariff.prices["capability"].tolist() == [11.5, 12.5, 13.5, 14.5]
    assert market.start.labels([3600, 7200]) == ["2022-11-06T01:00:00-04:00", "2022-11-06T01:00:00-05:00"]


def test_the_hour_that_is_skipped_is_not_missed(read):
    table = miner(pd.date_range("2022-03-13 05:00", periods=4, freq="h", tz="UTC")).iloc[:, 1:]
    assert read(table, hours=4).tariff.prices["capability"].tolist() == [10.5, 11.5, 12.5, 13.5]


@pytest.mark.parametrize("table", [miner().drop(index=1), miner(reg_pcp=[1, None, 1, 1, 1, 1]), miner()[::2]])
def test_a_missing_hour_is_refused_only_if_it_is_needed(read, table):
    with pytest.raises(InputError, match=r"no price for .* the first at 2022-11-06 00:00"):
        read(table)
    assert read(table, hours=1, start="2022-11-06 01:00").tariff.prices["capability"].tolist() == [12.5]


def test_other_services_are_passed_over_and_other_places_must_be_chosen(read):
    reserves = miner(service="SR", locale="MAD", reg_ccp=99.0)
    assert read(pd.concat([reserves, miner()]).sort_index()).tariff.prices["capability"][0] == 10.5
    with pytest.raises(InputError, match="its service is 'SR', but this product needs REG"):
        read(reserves)
    places = pd.concat([miner(locale="WEST", reg_ccp=7.0), miner()]).sort_index()
    with pytest.raises(InputError, match=r"several places.*'PJM_RTO', 'WEST'.*market\.area"):
        read(places)
    assert read(places, area="west").tariff.prices["capability"][0] == 7


def test_a_second_price_for_an_hour_is_refused_unless_it_is_marked_as_old(read):
    table = pd.concat([miner(row_is_current=True), miner(reg_ccp=5.0, row_is_current=False)[:1]])
    assert read(table[::-1]).tariff.prices["capability"][0] == 10.5
    with pytest.raises(InputError, match="line 8: an earlier row has the same time and another price"):
        read(table.drop(columns="row_is_current"))


def test_shorter_rows_are_averaged_and_units_and_hour_endings_are_heeded(read):
    times = pd.date_range("2024-01-20", periods=12, freq="15min")
    table = {"time": times, "Price (ct/kWh)": np.arange(12.0)}
    assert read(table, "energy_prices").tariff.energy_price.tolist() == [15, 55, 95]
    table = {"date": "2024-01-20", "Hour Ending": ["01:00", "02:00", "03:00"], "LMP": [1.5, 2.5, 3.5]}
    assert read(table, "energy_prices", 1, start="2024-01-20 01:00").tariff.energy_price.tolist() == [2.5]


def test_german_blocks_are_paid_by_the_hour_in_both_directions(read):
    blocks = {"DATE_FROM": "2024-10-27", "DATE_TO": "2024-10-27"}  # the first block has five hours
    fcr = {
        "PRODUCTNAME": ["NEGPOS_00_04", "NEGPOS_04_08"],
        "FRANCE_SETTLEMENTCAPACITY_PRICE_[EUR/MW]": [5.0, 8.0],
        "GERMANY_SETTLEMENTCAPACITY_PRICE_[EUR/MW]": [50.0, 80.0],
    }
    assert read(blocks | fcr, hours=6, product="fcr").tariff.prices["capacity"].tolist() == [10] * 5 + [20]
    assert read(blocks | fcr, hours=1, product="fcr", area="France").tariff.prices["capacity"].tolist() == [1]
    afrr = {"TYPE_OF_RESERVES": "aFRR", "PRODUCT": ["POS_00_04", "NEG_00_04", "POS_04_08"]}
    afrr |= {
        f"{area}_AVERAGE_CAPACITY_PRICE_[(EUR/MW)/h]": [k, 2.5, 9]
        for k, area in enumerate(("TOTAL", "GERMANY"))
    }
    assert read(blocks | afrr, hours=5, product="afrr").tariff.prices["capacity"].tolist() == [3.5] * 5
    with pytest.raises(InputError, match="no price for"):
        read(blocks | afrr, hours=6, product="afrr")


def test_prices_begin_where_the_weather_does(read):
    typical = Calendar("year", pd.Timestamp("2001-11-06 02:00").timestamp())
    assert read(miner(), hours=1, weather=typical).tariff.prices["capability"].tolist() == [14.5]
    with pytest.raises(InputError, match=r"where the weather begins\. Set market\.start"):
        read(miner(), weather=typical.later(86400))


def bids(starts, **columns):
    return {"start": starts, "baseline_kw": 100.0, "capacity_kw": 10.0 * np.arange(len(starts)), **columns}


@pytest.mark.parametrize(
    ("starts", "expected"),
    [
        ([0, 3600, 7200], [0, 10]),
        (["07-19 12:00:00", "07-19 13:00:00", "07-19 14:00:00"], [10, 20]),
        (["2022-07-19T16:00:00+00:00", "2022-07-19T17:00:00+00:00", "2022-07-19T18:00:00+00:00"], [10, 20]),
        (["2022-07-18 12:00", "2022-07-18 13:00", "2022-07-18 14:00"], [10, 20]),
        (["12:00", "13:00", "14:00"], [10, 20]),
    ],
)
def test_bids_are_matched_by_time_where_they_have_one(read, starts, expected):
    assert read(bids(starts), "bids", 2, start="2022-07-19 13:00").bids.capacity_kw.tolist() == expected
    assert any("stand in" in note for note in read.notes) == ("07-18" in str(starts))


def test_a_blocks_bid_lasts_for_the_block(read):
    assert read(bids([0, 14400]), "bids", 8, product="fcr").bids.capacity_kw.tolist() == [0] * 4 + [10] * 4


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (bids([0, 3600]), "no bid for hour 3 .* duration_s to 7200"),
        (bids([0, 7200, 10800]), "no bid for hour 2"),
        (bids([0, 1, 2]), "whole number of hours"),
        (bids([0, 3600, 3600, 7200]), "line 4: the start is empty, or repeats"),
        (bids([0, 3600, 7200], capacity_kw=[1, -1, 1]), "line 3: capacity_kw must be"),
        (bids([0, 3600, 7200], format_version=3), "later release"),
        (bids(["09:00", "10:00", "11:00"]), "no bid starts at 13:00"),
        ({"start": [0, 3600], "kw": 5}, "need the columns"),
    ],
)
def test_bad_bids_are_refused_with_the_cause(read, table, words):
    with pytest.raises(InputError, match=words):
        read(table, "bids", start="2022-07-19 13:00")


def hourly(header, row, count=24):
    rows = [row.format(h=h, end=h + 1, v=10 * (h + 1)).split(",") for h in range(count)]
    return pd.DataFrame(rows, columns=header.split(","))


@pytest.mark.parametrize(
    ("header", "row", "first"),
    [
        ("Date (GMT+2),price", "2024-07-19 {h:02}:00,{v}", 30),
        ("time (UTC+01:00),price", "2024-07-19 {h:02}:00,{v}", 20),
        ("time (UTC+1),price", "2024-07-19T{h:02}:00+01:00,{v}", 20),
        ("date,time (UTC),price", "2024-07-19,{h:02}:00,{v}", 10),
        ("date (UTC),time (UTC),price", "2024-07-19,{h:02}:00,{v}", 10),
        ("End time,price", "2024-07-19 {h:02}:00,{v}", 40),
        ("Date,Hour,price", "2024-07-19,{end},{v}", 30),
        ("Date,Hour,price", "2024-07-19,{h},{v}", 30),
        ("Date,HE,price", "2024-07-19,{end},{v}", 30),
        ("time,price per kWh (EUR)", "2024-07-19 {h:02}:00,{v}", 30_000),
        ("time,price,unit", "2024-07-19 {h:02}:00,{v},EUR/kWh", 30_000),
        ("time,Preis in ct/kWh netto", "2024-07-19 {h:02}:00,{v}", 300),
        ("time,price (pence/kWh)", "2024-07-19 {h:02}:00,{v}", 300),
    ],
)
def test_what_a_header_says_of_zones_ends_and_units_is_heeded(read, header, row, first):
    market = read(hourly(header, row), "energy_prices", product="fcr", start="2024-07-19 02:00")  # 00:00 UTC
    assert market.tariff.energy_price[0] == first


def test_a_price_of_another_kind_or_place_is_never_taken_in_silence(read):
    table = hourly("time,DENMARK_PRICE,GERMANY_PRICE", "2024-07-19 {h:02}:00,1,2")
    for area, price in (("DE", 2), ("dk", 1), ("Denmark", 1), (None, 2)):
        assert read(table, product="fcr", area=area).tariff.prices["capacity"][0] == price
    for header, words in (
        ("time,energy_price,lmp", "no column average_capacity_price"),
        ("time,pos_price,neg_price", "sum"),
    ):
        with pytest.raises(InputError, match=words):
            read(table.set_axis(header.split(","), axis=1), product="afrr")
    read(hourly("time,zone,load_mw", "2024-07-19 {h:02}:00,PECO,{v}"), "energy_prices", area="COMED")
    assert "those of 'PECO'" in read.notes[-2] and "load_mw was taken" in read.notes[-1]


def test_bids_keep_their_dates_and_their_moments(read):
    days = [
        hourly("date,start,baseline_kw,capacity_kw", f"2024-07-{day},{{h:02}}:00,100,{day}")
        for day in (18, 19)
    ]
    assert read(pd.concat(days), "bids", start="2024-07-19 00:00").bids.capacity_kw.tolist() == [19] * 3
    in_utc = hourly("start,baseline_kw,capacity_kw", "2024-07-18T{h:02}:00Z,100,{h}")
    assert read(in_utc, "bids", start="2024-07-19 00:00").bids.capacity_kw.tolist() == [4, 5, 6]  # New York's
    with pytest.raises(InputError, match="contradicts"):
        read(pd.concat([pd.DataFrame([["", "MW", "MW"]], columns=in_utc.columns), in_utc]), "bids")


@pytest.mark.parametrize("header", ["time", "Interval ending"])
def test_a_file_may_go_from_hours_to_quarters(read, header):
    begins = pd.date_range("2025-09-30 20:00", periods=4, freq="h").append(
        pd.date_range("2025-10-01", periods=9, freq="15min")
    )
    table = {
        header: begins[:-1] if header == "time" else begins[1:],
        "price": [1, 2, 3, 4, *[4, 6] * 2, *[5, 7] * 2],
    }
    assert read(table, "energy_prices", 6).tariff.energy_price.tolist() == [1, 2, 3, 4, 5, 6]


def test_currency_in_cells_and_a_column_for_each_country(read):
    times = pd.date_range("2024-01-20", periods=3, freq="h")
    table = {
        "Datum von": times,
        "Frankreich [€/MWh]": "9,50 €",
        "Deutschland/Luxemburg [€/MWh]": ["1,5 €", "2 €", "-3 €"],
    }
    assert read(table, "energy_prices", sep=";").tariff.energy_price.tolist() == [1.5, 2, -3]
    assert read(table, "energy_prices", sep=";", area="Frankreich").tariff.energy_price.tolist() == [9.5] * 3
    read({"time": times, "FRANCE_PRICE": 1.0}, "energy_prices", area="DE")
    assert "not that of market.area" in " ".join(read.notes)


@pytest.mark.parametrize(("day", "first_h"), [("2026-03-29", 3), ("2026-10-25", 5)])
@pytest.mark.parametrize("with_offsets", [False, True])
def test_blocks_follow_berlins_clock_when_it_changes(read, day, first_h, with_offsets):
    starts = pd.to_datetime([f"{day} {hour}:00" for hour in (0, 4, 8)])
    starts = starts.tz_localize("Europe/Berlin") if with_offsets else starts
    market = read(bids(starts), "bids", first_h + 8, product="fcr", start=f"{day} 00:00")
    assert market.bids.capacity_kw.tolist() == [0] * first_h + [10] * 4 + [20] * 4
    assert np.bincount(blocks_of(market.start, market.starts_s, 4))[1:].tolist() == [first_h, 4, 4]


@pytest.mark.parametrize(("minutes", "expected"), [(30, [0, 10, 20, 30]), (60, [0, 0, 10, 10])])
def test_a_row_lasts_an_hour_unless_rows_are_closer(read, minutes, expected):
    starts = pd.date_range("2026-01-15 06:00", periods=4, freq=f"{minutes}min")
    assert read(bids(starts), "bids", 2, start="2026-01-15 06:00").bids.capacity_kw.tolist() == expected
