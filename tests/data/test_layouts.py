"""Files as their publishers lay them out. Those that are not from shared_data are made up."""

import csv
import datetime as dt
from itertools import product

import numpy as np
import openpyxl
import pandas as pd
import pytest

from gridmove.data.logbooks.catch import Catch, read_catch
from gridmove.data.logbooks.effort import Effort, read_effort
from gridmove.data.tables.table import read_table
from gridmove.data.tags.conventional import read_tags
from gridmove.data.tags.tracks import Tracks, read_tracks
from gridmove.errors import GridmoveWarning, InputError
from gridmove.space.grid import Grid

pytestmark = pytest.mark.filterwarnings("error::gridmove.errors.GridmoveWarning")
IATTC = """Year,Month,SetType,LatC1,LonC1,NumSets,BET,SKJ,YFT
2020,1,OBJ,0.5,-100.5,2,1,30.5,4
2020,1,OBJ,1.5,-101.5,1,0,10,0
2020,2,NOA,-0.5,-100.5,4,0,7,9
"""


@pytest.fixture(scope="module")
def pacific():
    return Grid.from_bounds((100, 290), (-60, 60), 2.5, land=None, metric="flat")


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (tmp_path / "t.csv").write_text(text)
        return tmp_path / "t.csv"

    return saved


def totals(book):
    sums = book.values(range(len(book.fleets)), book.months).sum(axis=(1, 2))
    return dict(zip(book.fleets, sums.round(9).tolist(), strict=True))


def test_iattc_effort_and_catch(saved, pacific, through_file):
    effort = read_effort(path := saved(IATTC), pacific)
    cell = pacific.locate(-101, 1).cell
    assert effort.values([1], [600, 601], [cell]).ravel().tolist() == [3, 0]
    assert totals(effort) == {"NOA": 4, "OBJ": 3} and "IATTC" in " ".join(effort.guesses)
    assert Effort.from_dataset(through_file(effort.to_dataset()), pacific).guesses == effort.guesses
    catch = read_catch(path, pacific, species="skipjack")
    assert (totals(catch), catch.units) == ({"NOA": 7, "OBJ": 40.5}, "t")
    assert totals(read_catch(path, pacific, species=["BET", "yft"], fleet="PS")) == {"PS": 14}
    for keywords, message in [
        ({}, "species="),
        ({"species": "ALB"}, "no column for the species 'ALB'"),
        ({"species": "SKJ", "units": "kg"}, "is in 't'"),
    ]:
        with pytest.raises(InputError, match=message):
            read_catch(path, pacific, **keywords)


def test_wcpfc_as_downloaded_agrees_with_a_plain_loop(shared_data, pacific):
    path = shared_data / "as-downloaded" / "wcpfc-purse-seine-2010q1.csv"
    with pytest.warns(GridmoveWarning, match="withheld"):
        effort, catch = read_effort(path, pacific), read_catch(path, pacific, species="SKJ")
        days = read_effort(path, pacific, columns={"effort": "DAYS"}, fleet="PS")
    rows = list(csv.DictReader(path.read_text().splitlines()))
    assert totals(days) == {"PS": pytest.approx(sum(float(row["DAYS"]) for row in rows))}
    for book, prefix in ((effort, "SETS_"), (catch, "SKJ_C_")):
        assert {"UNA", "LOG", "DFAD", "AFAD"} <= set(book.fleets) and book.audit.empty
        expected = np.zeros((len(book.fleets), 3, *pacific.shape))
        for row in rows:
            lat = int(row["LAT1"][:-1]) * (1 if row["LAT1"][-1] == "N" else -1)
            lon = int(row["LON1"][:-1]) * (1 if row["LON1"][-1] == "E" else -1) % 360
            amounts = np.array([float(row[prefix + name]) for name in book.fleets])
            for x, y in product((0.25, 0.75), repeat=2):  # each quarter lies in one cell
                place = int(row["mm"]) - 1, int((lat + y + 60) / 2.5), int((lon + x - 100) / 2.5)
                expected[(slice(None), *place)] += amounts / 4
        found = book.values(range(len(book.fleets)), [480, 481, 482])
        np.testing.assert_allclose(pacific.to_map(found), expected, rtol=1e-13)
        assert book.counts["used"] == len(rows)


@pytest.mark.parametrize("names", ["lat5,lon5", "lat_short,lon_short"])
def test_wcpfc_five_degree_squares_lie_north_east_of_their_corner(saved, pacific, names):
    path = saved(f"yy,mm,{names},hhooks,bet_c,bet_n\n2020,1,05S,175W,8,2,40\n")
    values = read_effort(path, pacific).values([0], [600]).ravel()
    assert values[values > 0].tolist() == [2, 2, 2, 2]
    assert set(pacific.lon[values > 0] % 360) == {186.25, 188.75}
    assert set(pacific.lat[values > 0]) == {-3.75, -1.25}
    assert totals(read_catch(path, pacific, species="BET", units="fish")) == {"all": 40}
    with pytest.raises(InputError, match="Choose with units="):
        read_catch(path, pacific, species="BET")


@pytest.mark.parametrize(
    ("header", "stated", "units"),
    [
        ("catch", None, "t"),
        ("catch", "fish", "fish"),
        ("Catch (kg)", None, "kg"),
        ("catch_mt", "t", "t"),
        ("CatchNumber", None, "fish"),
        ("weight_kg", None, "kg"),
    ],
)
def test_catch_knows_its_units(saved, pacific, through_file, header, stated, units):
    path = saved(f"date,lon,lat,fleet,{header}\n2020-01,170,5,PS,3\n")
    catch = Catch.from_dataset(
        through_file(read_catch(path, pacific, units=stated).to_dataset()), pacific
    )
    assert (catch.units, totals(catch), catch.months.tolist()) == (units, {"PS": 3}, [600])
    assert any("tonnes" in guess for guess in catch.guesses) == (header == "catch" and not stated)


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("catch_kg", "3", "units is 't'.*is in 'kg'"),
        ("catch,units", "3,kg", "units is 't'.*is in 'kg'"),
        ("catch (1000 t)", "3", "not in t, kg or fish"),
        ("catch_lbs", "3", "not in t, kg or fish"),
        ("catch", "-3", "negative"),
        ("effort", "3", "no column 'catch'"),
    ],
)
def test_catch_in_other_units_is_refused(saved, pacific, header, cells, message):
    path = saved(f"date,lon,lat,fleet,{header}\n2020-01,170,5,PS,{cells}\n")
    with pytest.raises(InputError, match=message):
        read_catch(path, pacific, units="t")


def test_catch_with_a_row_for_each_species(saved, pacific):
    path = saved("date,lon,lat,fleet,species,catch\n2020-01,170,5,PS,SKJ,3\n2020-01,170,5,PS,YFT,4")
    assert totals(read_catch(path, pacific, species="Yellowfin tuna")) == {"PS": 4}
    with pytest.raises(InputError, match="Pass species="):
        read_catch(path, pacific)


def test_iccat_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the codes"])
    page = book.create_sheet("SKJ")
    header = "strTags1 SpeciesCode ReGearCode ReYear ReDate ReLatY ReLonX ReLen ReLenCM "
    header += "RcFleetCode RcGearCode RcYear RcDate RcLatY RcLonX RcLenCM"
    release = ["SKJ", "BB", 2017, dt.datetime(2017, 3, 4), 14.5, -18.25, 480, 48]
    for row in [
        *(["Conventional tagging"], [], ["Version", 1], [None, None, "Release"], header.split()),
        [7, *release, "SEN", "PS", 2017, dt.datetime(2017, 6, 1), 10, -20, 52],
        ["A2", *release],
        ["A3", *release, None, "UNCL", 2018],
        ["A4", "SKJ", "BB", "Unk"],
        ["A5", *release, "SEN", "PS", 2017, dt.datetime(2017, 6, 1)],
    ]:
        page.append(row)
    page["A6"].number_format, page["M10"].number_format = "000", "mmm-yy"
    book.save(path := tmp_path / "tags.xlsx")
    with pytest.warns(GridmoveWarning, match="row 9: the release has no month"):
        tags = read_tags(path)
    table = tags.table
    assert table["row"].tolist() == [6, 7, 8, 10] and tags.skipped["tag_id"].tolist() == ["A4"]
    assert table["tag_id"].tolist() == ["007", "A2", "A3", "A5"]
    assert table["fleet"].tolist() == ["PS", "", "", "PS"]
    assert table["recovered"].tolist() == [True, False, True, True]
    days = (table["recapture_end"] - table["recapture_start"]).dt.days
    assert days.fillna(0).tolist() == [1, 0, 365, 30]
    first = table.loc[0, ["release_lon", "release_lat", "release_length", "recapture_lon"]]
    assert first.tolist() == [-18.25, 14.5, 48, -20]
    with pytest.raises(InputError, match="row 9: release_date is missing"):
        read_tags(path, skip_incomplete=False)
    book.copy_worksheet(page)
    book.save(path)
    with pytest.raises(InputError, match="Pass sheet="):
        read_tags(path)


def test_gpe3_as_downloaded(shared_data, saved):
    path = shared_data / "as-downloaded" / "wildlife-computers-gpe3.csv"
    lines = path.read_text().splitlines()
    rows = list(csv.reader(lines[6:]))
    table = read_tracks(path).table
    assert table["start"].tolist() == [dt.datetime.strptime(r[2], "%d-%b-%Y %X") for r in rows]
    assert table[["lat", "lon"]].to_numpy().tolist() == [[float(r[3]), float(r[4])] for r in rows]
    assert set(table["tag_id"]) == {"15P1019"} and table["row"][0] == 7
    tracks = read_tracks(saved("\n".join([*lines[:9], *lines[8:]]).replace("\n15P1019", "\n")))
    assert set(tracks.table["tag_id"]) == {"104659"} and tracks.skipped["row"].tolist() == [10]
    assert tracks.table["start"].equals(table["start"])


def test_movebank(saved, through_file):
    tracks = read_tracks(
        saved(
            "event-id,visible,timestamp,location-long,location-lat,tag-local-identifier,"
            "individual-local-identifier\n"
            "1,true,2020-01-03 06:00:00.000,-30,10,T1,007\n"
            "2,false,2020-01-02 06:00:00.000,80,-40,T1,007\n"
            "3,true,2020-01-01 06:00:00.000,-31,11,T1,007\n"
            "4,true,2020-01-04 06:00:00.000,,,T1,007\n"
            "5,true,2019-01-04 06:00:00.000,0,50,T1,\n"
        )
    )
    assert tracks.table[["tag_id", "lon"]].to_numpy().tolist() == [["007", -31], ["007", -30]]
    assert tracks.skipped["reason"].tolist() == ["visible is false", "no position", "no animal"]
    assert Tracks.from_dataset(through_file(tracks.to_dataset())).guesses == tracks.guesses != ()


def test_a_track_may_give_date_and_time_apart(saved):
    path = saved("ptt,date,time,lon,lat\n1,13/01/2020,19:30,5,6\n")
    start = read_tracks(path, timezone="Pacific/Noumea").table["start"]
    assert start[0] == pd.Timestamp("2020-01-13 08:30")


@pytest.mark.filterwarnings("ignore::gridmove.errors.GridmoveWarning")
def test_real_serial_numbers_mixed_with_text(shared_data):
    path = shared_data / "atlantic-bluefin" / "area-stays.csv"
    cells = pd.read_csv(path, dtype=str)["Start_Date"]
    serial = cells.str.isdigit()
    expected = pd.to_datetime(cells.mask(serial), format="%m/%d/%Y")
    expected[serial] = pd.to_datetime(cells[serial].astype(int), unit="D", origin="1899-12-30")
    found = read_table(path, "stays", ["start_date"], {}).dates("start_date").start
    assert serial.any() and (found == expected).all()
