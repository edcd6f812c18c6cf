"""Prices in the layouts that markets publish. All values are synthetic, and pandas gives the right times."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aggregator import InputError
from aggregator.core.calendar import Calendar
from aggregator.planning.market import MarketKeys, read_market
from aggregator.studies.inspection import Inspection

BERLIN, CHICAGO, NEW_YORK = "Europe/Berlin", "America/Chicago", "America/New_York"
US = "%m/%d/%Y %H:%M:%S"
HOUR, QUARTER = pd.Timedelta("1h"), pd.Timedelta("15min")
CHANGES = {BERLIN: ("2025-03-29", "2025-10-25"), CHICAGO: ("2024-03-09", "2024-11-02")}
CHANGES[NEW_YORK] = CHANGES[CHICAGO]


def begins(day, zone, step=HOUR, days=3):
    last = pd.Timestamp(day) + pd.Timedelta(days=days)
    return pd.date_range(day, last, freq=step, tz=zone, inclusive="left")


def price(times):
    """10 in the first hour, and 1 more in each."""
    return 10.0 + (times - times[0]) // HOUR


def wall(times):
    return times.tz_localize(None)


def in_places(frame, column, value, places=("NORTH", "SOUTH", "WEST")):
    """SOUTH has the prices as they are."""
    parts = [frame.assign(**{column: name, value: frame[value] + 100 * (name != "SOUTH")}) for name in places]
    return pd.concat(parts).sort_index(kind="stable")


def entsoe(day, zone=BERLIN):
    times = begins(day, zone, QUARTER)

    def written(each):
        near = (each - HOUR).dst() != (each + HOUR).dst()
        return f"{each:%d/%m/%Y %H:%M:%S}" + f" ({each:%Z})" * near

    return pd.DataFrame(
        {
            "MTU (CET/CEST)": [f"{written(each)} - {written(each + QUARTER)}" for each in times],
            "Area": "BZN|XX",
            "Day-ahead Price (EUR/MWh)": price(times),
            "Intraday Period (CET/CEST)": "",
            "Intraday Price (EUR/MWh)": "",
        }
    )


def old_entsoe(day, zone=BERLIN):
    """It has an empty row for the hour that the clocks skip."""
    times = begins(day, zone)
    prices = pd.Series(price(times), wall(times))
    skipped = pd.date_range(day, periods=72, freq=HOUR).difference(prices.index)
    prices = pd.concat([prices, pd.Series(np.nan, skipped)]).sort_index(kind="stable")
    spans = [f"{each:%d.%m.%Y %H:%M} - {each + HOUR:%d.%m.%Y %H:%M}" for each in prices.index]
    return pd.DataFrame({"MTU (CET/CEST)": spans, "Day-ahead Price": prices.values, "Currency": "EUR"})


def spp(day, zone):
    times = begins(day, zone)
    ends = {"Interval": wall(times + HOUR), "GMTIntervalEnd": wall((times + HOUR).tz_convert("UTC"))}
    frame = pd.DataFrame({**ends, "Settlement Location": "", "LMP": price(times), "MEC": 1.5})
    return in_places(frame, "Settlement Location", "LMP")


def nyiso(day, zone):
    times, name = begins(day, zone, QUARTER), "LBMP ($/MWHr)"
    frame = pd.DataFrame({"Time Stamp": wall(times + QUARTER), "Name": "", name: price(times)})
    return in_places(frame.assign(**{"Marginal Cost Losses ($/MWHr)": 0.5}), "Name", name)


def nyiso_with_zones(day, zone):
    times = begins(day, zone)
    frame = pd.DataFrame({"Time Stamp": wall(times), "Time Zone": times.strftime("%Z"), "LBMP": price(times)})
    return frame.sample(frac=1, random_state=0)


def ercot(day, zone):
    times = begins(day, zone)
    frame = pd.DataFrame(
        {
            "DeliveryDate": times.strftime("%m/%d/%Y"),
            "HourEnding": [f"{hour + 1:02}:00" for hour in times.hour],
            "SettlementPointPrice": price(times),
            "DSTFlag": np.where(wall(times).duplicated(), "Y", "N"),
        }
    )
    return in_places(frame, "SettlementPoint", "SettlementPointPrice")


def ercot_quarters(day, zone):
    times = begins(day, zone, QUARTER)
    frame = pd.DataFrame(
        {
            "DeliveryDate": times.strftime("%m/%d/%Y"),
            "DeliveryHour": times.hour + 1,
            "DeliveryInterval": times.minute // 15 + 1,
            "SettlementPointType": "HU",
            "SettlementPointPrice": price(times),
        }
    )
    frame = frame.sort_values(list(frame.columns[:3]), kind="stable", ignore_index=True)
    return in_places(frame, "SettlementPointName", "SettlementPointPrice")


def numbered(name, step):
    def layout(day, zone):
        times = begins(day, zone, step)
        counts = (times - times.normalize()) // step + 1
        return pd.DataFrame({"Date": times.strftime("%Y-%m-%d"), name: counts, "Price": price(times)})

    return layout


def gridstatus(day, zone):
    times = begins(day, zone, QUARTER)
    spans = {"Time": times, "Interval Start": times, "Interval End": times + QUARTER}
    frame = pd.DataFrame({name: each.astype(str) for name, each in spans.items()})
    parts = {"LMP": price(times), "Energy": 30.5, "Congestion": 1.5, "Loss": 0.5}
    frame = frame.assign(Market="REAL_TIME_15_MIN", Location="", **{"Location Type": "Zone"}, **parts)
    return in_places(frame, "Location", "LMP")


def winter_time_all_year(day, zone):
    times = begins(day, zone)
    return pd.DataFrame({"Start (EST)": wall(times.tz_convert("Etc/GMT+5")), "Price": price(times)})


LAYOUTS = {
    "ENTSO-E": (entsoe, BERLIN),
    "ENTSO-E before 2025": (old_entsoe, BERLIN),
    "SPP": (spp, CHICAGO),
    "NYISO": (nyiso, NEW_YORK),
    "NYISO with zones, shuffled": (nyiso_with_zones, NEW_YORK),
    "ERCOT": (ercot, CHICAGO),
    "ERCOT by quarters": (ercot_quarters, CHICAGO),
    "25 hours": (numbered("Hour Ending", HOUR), CHICAGO),
    "25 plain hours": (numbered("Hour", HOUR), BERLIN),
    "100 periods": (numbered("Period", QUARTER), BERLIN),
    "gridstatus": (gridstatus, CHICAGO),
    "EST all year": (winter_time_all_year, NEW_YORK),
}


@pytest.fixture
def save(tmp_path):
    def save_(frame, name="prices.csv"):
        pd.DataFrame(frame).to_csv(tmp_path / name, index=False, date_format=US)
        return str(tmp_path / name)

    return save_


def read(hours, notes=None, **keys):
    return read_market(
        MarketKeys.model_validate({"block_h": 1} | keys),
        3600.0 * hours,
        Calendar(),
        [] if notes is None else notes,
    )


def inspected(cli, *options, status=0):
    return json.loads(cli("inspect", "prices.csv", "--json", *options, status=status).stdout)


@pytest.mark.parametrize("season", [0, 1])
@pytest.mark.parametrize("name", LAYOUTS)
def test_every_hour_has_its_price_across_a_change_of_the_clocks(save, name, season):
    layout, zone = LAYOUTS[name]
    times, notes = begins(day := CHANGES[zone][season], zone), []
    keys = {"energy_prices": save(layout(day, zone)), "timezone": zone, "area": "south"}
    market = read(len(times), notes, **keys)
    assert market.start.utc_s == times[0].timestamp()
    assert market.tariff.energy_price.tolist() == price(times).tolist()
    assert not [note for note in notes if "disagrees" in note or "repeated" in note]
    with pytest.raises(InputError, match="no price for 1 hour"):
        read(len(times) + 1, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAYOUTS)
@settings(max_examples=4)
@given(
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
    dialect=st.sampled_from([(";", ","), ("\t", "."), (",", ".")]),
    case=st.sampled_from([str.upper, str.lower, str.title]),
    dates=st.sampled_from(["%Y-%m-%dT%H:%M", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d %b %Y %H:%M"]),
)
def test_any_saving_gives_the_same_prices(tmp_path_factory, name, encoding, dialect, case, dates):
    (layout, zone), path = LAYOUTS[name], tmp_path_factory.getbasetemp() / "twin.csv"
    times = begins(day := CHANGES[zone][1], zone)
    saving = {"encoding": encoding, "sep": dialect[0], "decimal": dialect[1], "date_format": dates}
    layout(day, zone).rename(columns=case).to_csv(path, index=False, **saving)
    market = read(73, energy_prices=str(path), timezone=zone, area="SOUTH")
    assert (market.start.utc_s, market.tariff.energy_price.tolist()) == (
        times[0].timestamp(),
        price(times).tolist(),
    )
    assert Inspection(path, keys={"market.timezone": zone}, series="SOUTH").run()[0]["kind"] == "prices"


def test_a_run_pays_for_the_hour_that_two_columns_end(cli, save):
    hours = pd.date_range("2022-02-14", periods=48, freq=HOUR)
    save({"start": hours, "capability price": 10, "performance price": 1}, "flat.csv")
    save(spp("2022-02-14", CHICAGO))
    keys = (
        "prices=flat.csv energy_prices=prices.csv area=SOUTH timezone=America/Chicago start=2022-02-14T01:00"
    )
    options = [word for each in keys.split() for word in ("--set", f"market.{each}")]
    quick = ["--set", "estimator.kind=predictor", "--set", "warmup_s=600", "--set", "duration_s=600"]
    (hour,) = json.loads(cli("run", "lfc", *quick, *options, "--json").stdout)["hours"]
    assert 1e3 * hour["energy_cost"] / hour["shifted_kwh"] == pytest.approx(11)


def test_inspect_shows_the_first_rows_in_utc_and_local_time(cli, save):
    save(entsoe("2025-01-14"))
    helsinki = ("--set", "market.timezone=Europe/Helsinki")
    first = {"utc": "2025-01-13 23:00:00", "local": "2025-01-14 01:00:00", "values": {"energy": 10}}
    assert inspected(cli, *helsinki)["first_rows"][0] == first
    assert re.search(
        "2025-01-13 23:00:00 +2025-01-14 01:00:00 +10", cli("inspect", "prices.csv", *helsinki).stdout
    )
    bare = inspected(cli)
    assert (bare["start"], bare["utc_offset_h"], bare["rows"], bare["gaps"]) == (
        "2025-01-14 00:00:00",
        1,
        288,
        [],
    )


def test_one_day_of_entsoe_has_its_day_first(save):
    assert read(24, energy_prices=save(entsoe("2025-02-01")[:96]), timezone=BERLIN).start.labels([0]) == [
        "2025-02-01T00:00:00+01:00"
    ]


def energinet():
    times = begins("2024-11-05", BERLIN, days=2)[::-1]
    frame = pd.DataFrame(
        {"HourUTC": wall(times.tz_convert("UTC")), "HourDK": wall(times), "PriceArea": "DK2"}
    )
    for direction, euros in (("Down", 30), ("Up", 20)):
        frame[f"aFRR_{direction}Purchased"] = 45.5
        frame[f"aFRR_{direction}CapPriceDKK"] = 7.5 * euros
        frame[f"aFRR_{direction}CapPriceEUR"] = euros
    return frame


@pytest.mark.parametrize(
    ("keys", "paid", "currency"),
    [
        ({}, 50, "EUR"),
        ({"area": "DK2"}, 50, "EUR"),
        ({"area": "aFRR_UpCapPriceEUR"}, 50, "EUR"),
        ({"currency": "dkk"}, 375, "DKK"),
        ({"price_column": "aFRR_UpCapPriceDKK"}, 150, "DKK"),
    ],
)
def test_a_reserve_is_paid_up_and_down_in_one_currency(save, keys, paid, currency):
    market = read(48, notes := [], product="afrr", prices=save(energinet()), **keys)
    assert (set(market.tariff.prices["capacity"]), market.currency) == ({paid}, currency)
    assert ("is for one direction" if paid == 150 else f"plus aFRR_UpCapPrice{currency}") in " ".join(notes)


def test_a_currency_is_never_changed_in_silence(save):
    energy = save({"start": energinet()["HourDK"], "price": "£5.50"}, "energy.csv")
    market = read(1, notes := [], product="afrr", prices=save(energinet()), energy_prices=energy)
    assert (
        market.currency == "EUR"
        and "energy.csv: its prices are in GBP, but sums are shown as EUR" in notes[-1]
    )
    assert read(1, energy_prices=energy).currency == "GBP"


TIMES = begins("2024-07-19", CHICAGO, days=1)
SPANS = {"Interval Start": TIMES.astype(str), "Interval End": (TIMES + HOUR).astype(str)}
RESERVES = {
    "CAISO": {"Region": "AS_CAISO", "Market": "DAM", "Regulation Down": 3, "Regulation Up": 4, "Spinning": 9}
    | {"Regulation Mileage Down": 0.5, "Regulation Mileage Up": 1.5},
    "NYISO": {"Zone": "WEST", "10 Min Spin Reserves": 9, "Regulation Capacity": 7, "Regulation Movement": 2},
    "PJM": {"Ancillary Service": "RTO-Regulation", "Service Type": "Regulation", "Market Clearing Price": 9}
    | {"Regulation Capability Clearing Price": 7, "Regulation Performance Clearing Price": 2},
    "PJM since 2025": {"capability_clearing_price": 7, "mileage_ratio": 9, "mileage_clearing_price": 2},
}


@pytest.mark.parametrize("market", RESERVES)
def test_the_reserves_that_gridstatus_writes(save, market):
    path = save(SPANS | RESERVES[market])
    assert {name: set(each) for name, each in read(24, prices=path).tariff.prices.items()} == {
        "capability": {7},
        "performance": {2},
    }


def test_directions_in_rows_add_up_and_other_services_do_not(save):
    kinds = {"REGUP": 4, "RRS": 50, "REGDN": 3}
    frame = pd.concat(pd.DataFrame(SPANS | {"AS Type": kind, "MCPC": kinds[kind]}) for kind in kinds)
    with pytest.raises(InputError, match=r"performance price.*market.price_column.*none"):
        read(24, prices=save(frame))
    prices = read(24, prices=save(frame), price_column="MCPC, none").tariff.prices
    assert (set(prices["capability"]), set(prices["performance"])) == ({7}, {0})


def test_second_tenders_are_left_out(cli, save):
    first = {"DATE_FROM": "2025-05-20", "PRODUCT_TYPE": "FCR", "TENDER_NUMBER": 1}
    first |= {
        "PRODUCTNAME": ["NEGPOS_00_04", "NEGPOS_04_08"],
        "BELGIUM_SETTLEMENTCAPACITY_PRICE_[EUR/MW]": 40,
    }
    first |= {"GERMANY_SETTLEMENTCAPACITY_PRICE_[EUR/MW]": 8}
    second = first | {"TENDER_NUMBER": 2, "BELGIUM_SETTLEMENTCAPACITY_PRICE_[EUR/MW]": 400}
    path, notes = save(pd.concat(map(pd.DataFrame, (first, second)))), []
    assert (
        read(8, notes, product="fcr", prices=path, area="Belgium").tariff.prices["capacity"].tolist()
        == [10] * 8
    )
    assert "left out 2 rows whose tender_number" in notes[1] and "one direction" not in " ".join(notes)
    assert inspected(cli)["notes"][0].startswith(
        "Read as prices of fcr, in EUR, on the clock of Europe/Berlin"
    )


@pytest.mark.parametrize(
    "cells",
    [
        ["$1,234.50", "-$5.00"],
        ["$1,234.50", "($5.00)"],
        ["$ 1234.50", "$-5.00"],
        ["1.234,50 €", "-5,00 €"],
        ["EUR 1234.5", "EUR -5"],
        ["1234,5 kr.", "-5 kr."],
    ],
)
def test_signs_of_currency_in_cells(save, cells):
    assert read(2, energy_prices=save({"start": TIMES[:2], "price": cells})).tariff.energy_price.tolist() == [
        1234.5,
        -5,
    ]


PLAIN = pd.DataFrame({"time": wall(TIMES), "price": price(TIMES)})


@pytest.mark.parametrize(("label", "names"), [("Wo", "ab"), ("State", "ab"), ("k", [7, 9]), ("status", "ab")])
def test_a_place_is_known_by_telling_apart_rows_of_one_time(save, label, names):
    path = save(pd.concat(PLAIN.assign(**{label: names[k]}, price=PLAIN["price"] + k / 2) for k in (0, 1)))
    with pytest.raises(InputError, match=f"several places: {label} is '{names[0]}', '{names[1]}'"):
        read(1, energy_prices=path)
    assert read(1, energy_prices=path, area=str(names[1])).tariff.energy_price[0] == 10.5


def test_a_number_names_a_place_and_not_an_hour_or_a_row(save):
    hours = pd.DataFrame({"Date": TIMES.strftime("%F"), "Hr_End": TIMES.hour + 1, "price": price(TIMES)})
    frame = in_places(hours, "Reserve Zone", "price", ["SOUTH", "2", "3", "SPP"]).replace("SOUTH", "1")
    path = save(frame.assign(row=range(len(frame))))
    assert read(24, energy_prices=path, area="1").tariff.energy_price.tolist() == price(TIMES).tolist()


def test_a_place_in_a_header_beats_a_likelier_name_and_another_place_is_reported(save):
    path = save({"start": PLAIN["time"], "PJM Total LMP": 3.5, "ComEd LMP": 10.25})
    assert read(1, energy_prices=path, area="ComEd").tariff.energy_price[0] == 10.25
    read(1, notes := [], energy_prices=path, area="PECO")
    assert "those of 'PJM Total LMP', whose name is not that of market.area" in notes[-1]
    zones = [
        entsoe("2025-01-14").assign(Area=f"BZN|{zone}", Sequence=f"Sequence Sequence {k}")
        for zone, k in (("DE-LU", 1), ("DE-LU", 2), ("AT", 1))
    ]
    assert read(1, energy_prices=save(pd.concat(zones)), area="DE-LU+Sequence 1").tariff.energy_price[0] == 10


@pytest.mark.parametrize(
    ("header", "choice", "per_mwh"),
    [
        ("price (Eurocent/kWh)", None, 20),
        ("PriceCentsPerKWh", None, 20),
        ("price [GBp/kWh]", None, 20),
        ("price [GBP/kWh]", None, 2000),
        ("price_ct", None, 20),
        ("Central price", None, 2),
        ("value", "value:p/kWh", 20),
        ("price [EUR / MW / ISP]", None, 8),
    ],
)
def test_units_of_a_price(save, header, choice, per_mwh):
    path = save({"start": wall(begins("2024-07-19", CHICAGO, QUARTER)), header: 2})
    assert read(1, energy_prices=path, price_column=choice).tariff.energy_price[0] == per_mwh


def test_a_clock_that_was_assumed_is_reported_and_standard_time_is_kept(save):
    for keys, reported in (({}, True), ({"timezone": CHICAGO}, False)):
        read(1, notes := [], energy_prices=save(PLAIN), **keys)
        assert any("read on the clock of" in note for note in notes) == reported
    miso = save(PLAIN.rename(columns={"time": "MKTHOUR_EST", "price": "LMP"}).assign(CON_LMP=0.5))
    assert read(1, energy_prices=miso, timezone=CHICAGO).start.utc_s == TIMES[0].timestamp()


def test_a_workbook_with_a_sheet_for_each_month(tmp_path):
    times = begins("2024-01-21", CHICAGO, days=22)
    with pd.ExcelWriter(path := tmp_path / "year.xlsx") as book:
        for month, rows in pd.DataFrame({"start": wall(times), "price": price(times)}).groupby(times.month):
            rows.to_excel(book, sheet_name=f"Month {month}", index=False)
    assert read(len(times), energy_prices=str(path)).tariff.energy_price.tolist() == price(times).tolist()


def test_two_columns_of_time_are_checked_against_each_other(save):
    frame = PLAIN.assign(start_utc=wall(TIMES.tz_convert("UTC")))
    for zone, change, words in (
        (CHICAGO, 0, None),
        (BERLIN, 0, "in 24 rows, first on line 2"),
        (CHICAGO, 30, "in 1 row, first on line 7"),
    ):
        frame.loc[5, "time"] += pd.Timedelta(minutes=change)
        market = read(24, notes := [], energy_prices=save(frame), timezone=zone)
        assert market.start.utc_s == TIMES[0].timestamp()
        doubts = [note for note in notes if "time disagrees with start_utc" in note]
        assert [words in note for note in doubts] == [True] * bool(words)


def test_stated_ends_give_rows_their_own_lengths(save):
    edges = TIMES[0] + pd.to_timedelta([0, 5, 10, 15, 60, 65, 70], "min")
    frame = {"Interval Start": edges[:-1], "Interval End": edges[1:], "LMP": [4, 4, 4, 8, 1, 1]}
    assert read(1, energy_prices=save(pd.DataFrame(frame).astype(str))).tariff.energy_price.tolist() == [7]


AUCTIONS = in_places(in_places(PLAIN, "Auction", "price", ["SOUTH", "B"]), "Area", "price", ["SOUTH", "C"])
HOURS_APART = {"Fecha": TIMES.strftime("%Y%m%d"), "Hora": TIMES.hour, "price": price(TIMES)}
# Each file, and what a user fills in where the message can only name a key.
ADVICE = {
    "a place": (in_places(PLAIN, "Hub", "price", ["SOUTH", "B"]), None),
    "two names for a place": (AUCTIONS.replace({"Auction": {"SOUTH": "A"}}), None),
    "a price": (PLAIN.rename(columns={"price": "MW"}).assign(GROUP=1.5), "market.price_column=MW"),
    "two prices": (PLAIN.assign(a_price=0.5).rename(columns={"price": "b_price"}), "market.price_column=2"),
    "a date": (HOURS_APART, "market.time_column=Fecha+Hora"),
    "an hour": (
        HOURS_APART | {"Fecha": TIMES.strftime("%F"), "Hora": TIMES.hour + 1},
        "market.time_column=1+2",
    ),
    "an end": (PLAIN.assign(time=wall(TIMES + HOUR)), None),
    "a sum": ({"start": wall(TIMES), "pos_price": 4, "neg_price": price(TIMES) - 4}, None),
}


@pytest.mark.parametrize("case", ADVICE)
def test_following_each_message_gives_the_right_prices(save, case):
    frame, filled_in = ADVICE[case]
    path, keys = Path(save(frame)), {"market.product": "afrr"} if case == "a sum" else {}
    for attempt in range(3):
        (found,) = Inspection(path, timezone=CHICAGO, keys=keys).run("prices")
        rows = [(row["utc"], *row["values"].values()) for row in found["first_rows"]]
        if "error" not in found and rows[:2] == [("2024-07-19 05:00:00", 10), ("2024-07-19 06:00:00", 11)]:
            assert attempt and (found["rows"], found["end"]) == (24, "2024-07-19 23:00:00")
            return
        message = found.get("error") or " ".join(found["notes"])
        name, _, value = (filled_in or re.search(r"market\.\w+=[\w+]+", message)[0]).partition("=")
        assert name in message
        keys[name] = value
    pytest.fail(f"The advice ended in: {message}")


def test_each_file_has_keys_of_its_own(save):
    files = {"prices": save(energinet()), "energy_prices": save(ercot("2024-11-05", BERLIN), "energy.csv")}
    keys = files | {
        "product": "afrr",
        "area": "DK2",
        "price_column": "aFRR_UpCapPriceEUR+aFRR_DownCapPriceEUR",
    }
    with pytest.raises(InputError, match=r"energy.csv: holds prices for several.*market\.energy_area"):
        read(2, **keys)
    market = read(2, energy_area="SOUTH", **keys)
    assert (market.tariff.prices["capacity"].tolist(), market.tariff.energy_price.tolist()) == (
        [50, 50],
        [10, 11],
    )


def test_a_products_own_key_wins_over_a_later_one_of_the_market(cli, tmp_path):
    source = (Path(__file__).parents[2] / "examples/tolerance.py").read_text()
    (tmp_path / "own.py").write_text(source + OWN_CURRENCY)
    keys = ["market.product=paid_in", "market.currency=shells", "duration_s=60", "estimator.kind=predictor"]
    cli("run", "lfc", "--plugin", "own.py", *(f"--set={key}" for key in keys), "--out", "out")
    assert 'currency = "shells"' in (tmp_path / "out/scenario.toml").read_text()


OWN_CURRENCY = """

@register("paid_in")
class PaidIn(Tolerance):
    class Settings(Tolerance.Settings):
        currency: str = "beads"

    def __init__(self, setup, settings):
        super().__init__(setup, settings)
        assert settings.currency == "shells"
"""
