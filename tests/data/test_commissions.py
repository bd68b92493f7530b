"""The tuna commissions' files, against what their notes say. The samples here are made up."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
import pytest

import gridmove as gm

pytestmark = pytest.mark.filterwarnings("ignore::gridmove.errors.GridmoveWarning")
WORLD = gm.Grid.from_bounds((-180, 180), (-60, 60), 5, land=None)
# Each sample, its species, and (fleet, centre, effort, tonnes, months) by the publisher's rules.
SAMPLES = {
    # Lat and Lon are the corner nearest to 0,0. Quadrants run clockwise from the north-east.
    "iccat-task2": (
        """StrataID,FleetID,GearCode,YearC,TimePeriodID,SquareTypeCode,QuadID,Lat,Lon,Eff1,Eff1Type,CatchUnit,YFT
1,012JP00,LL,2010,14,5x5,4,10,30,1000,NO.HOOKS,kg,2500
2,012JP00,LL,2010,14,5x5,4,10,30,1000,NO.HOOKS,nr,60
3,021ES00,PS,2010,2,1x1,3,0,0,10.5,FISH.HOUR,kg,9000
4,021ES00,BB,2010,3,1x1,2,4,8,3,D.FISH,kg,500
""",
        [
            ("BB", 8.5, -4.5, 3, 0.5, 1),
            ("LL", -32.5, 12.5, 1000, 2.5, 3),
            ("PS", -0.5, -0.5, 10.5, 9, 1),
        ],
    ),
    "iccat-squares": (
        """SpeciesCode,YearC,FlagName,GearGrp,Trimester,QuadID,Lat5,Lon5,yLat5ctoid,xLon5ctoid,Catch_t
YFT,2010,Japan,LL,2,4,10,30,12.5,-32.5,7.25
YFT,2010,Ghana,PS,4,2,0,5,-2.5,7.1,40
BET,2010,Ghana,PS,4,2,0,5,-2.5,7.1,11
""",
        [("LL", -32.5, 12.5, None, 7.25, 3), ("PS", 7.5, -2.5, None, 40, 3)],
    ),
    # A grid code is the size (5 is 1 degree, 6 is 5), the quadrant, the latitude and the longitude.
    "iotc": (
        """Fleet,Gear,Year,MonthStart,MonthEnd,iGrid,Grid,Effort,EffortUnits,YFT-NO,YFT-MT
JPN,LL,2010,1,3,6205060,6205060,1000,HOOKS,30,1.5
EUESP,PS,2010,2,2,5102051,5102051,12.5,FHOURS,,80
""",
        [("LL", 62.5, -7.5, 1000, 1.5, 3), ("PS", 51.5, 2.5, 12.5, 80, 1)],
    ),
    "grid-codes": (
        "Year,Month,Gear,Grid,Effort,YFT_mt\n2010,1,LL,7210060,10,2\n2010,1,PS,5400010,4,3\n",
        [("LL", 65, -15, 10, 2, 1), ("PS", -10.5, 0.5, 4, 3, 1)],
    ),
    # Positions are south-west corners, and a blank flag is withheld.
    "wcpfc-flags": (
        """YY,flag_code,LAT5,LON5,HHOOKS,YFT_C,YFT_N
2018,JP,05S,170W,120.5,4.5,150
2018,  ,00N,140E,0,0,0
2018,NA,10N,175E,30,1,25
""",
        [("JP", -167.5, -2.5, 120.5, 4.5, 12), ("NA", 177.5, 12.5, 30, 1, 12)],
    ),
}


def total(book, months=None):
    return book.values(range(len(book.fleets)), book.months if months is None else months).sum()


def by_fleet(book):
    rows = book.table[book.table["fleet"].isin(book.fleets)].groupby("fleet")
    sums = {"lon": "first", "lat": "first", book.amount: "sum", "month": "nunique"}
    return [tuple(row) for row in rows.agg(sums).round(9).itertuples()]


def resaved(text, how, folder):
    frame = pd.read_csv(io.StringIO(text), keep_default_na=False, na_values=[""])
    path = folder / ("t.xlsx" if how == "xlsx" else "t.csv")
    if how == "xlsx":
        frame.to_excel(path, index=False)
    elif how == "semicolons":
        frame.rename(columns=str.upper).to_csv(path, sep=";", decimal=",", encoding="utf-16")
    else:
        path.write_text(text)
    return path


@pytest.mark.parametrize("how", ["plain", "semicolons", "xlsx"])
@pytest.mark.parametrize("name", SAMPLES)
def test_each_layout_is_read_unasked(tmp_path, name, how):
    text, right = SAMPLES[name]
    path = resaved(text, how, tmp_path)
    catch = gm.read_catch(path, WORLD, species="yellowfin", units="t")
    assert by_fleet(catch) == [(f, x, y, t, n) for f, x, y, _, t, n in right]
    if right[0][3]:
        assert by_fleet(gm.read_effort(path, WORLD)) == [(*r[:4], r[5]) for r in right]


def test_a_column_called_grid_does_not_replace_positions():
    rows = {"date": ["2020-01"], "grid": 6205060, "p": 1.2, "q": 3.4, "fleet": "A", "effort": 1}
    effort = gm.read_effort(pd.DataFrame(rows), WORLD, columns={"lon": "p", "lat": "q"})
    assert by_fleet(effort) == [("A", 1.2, 3.4, 1, 1)]


def plain_rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_iccat_repeats_effort_for_each_unit_of_catch(shared_data):
    path = shared_data / "as-downloaded" / "iccat-task2-two-units.csv"
    assert by_fleet(gm.read_effort(path, WORLD)) == [("TRAP", 12.5, 37.5, 34, 2)]
    for asked, units, right in ((None, "kg", 29_700), ("t", "t", 29.7), ("fish", "fish", 245)):
        catch = gm.read_catch(path, WORLD, units=asked)
        assert (catch.units, total(catch)) == (units, pytest.approx(right))


def test_iattc_weights_that_were_not_reported_are_missing(shared_data):
    path = shared_data / "as-downloaded" / "iattc-longline-korea.csv"
    rows = plain_rows(path)
    assert total(gm.read_effort(path, WORLD)) == sum(float(row["Hooks"]) for row in rows)
    fish = gm.read_catch(path, WORLD, species="BET", units="fish")
    assert total(fish, fish.months[fish.months < 17 * 12]) == 11_600
    with pytest.warns(gm.GridmoveWarning, match="only in another unit"):
        weight = gm.read_catch(path, WORLD, species="BET", units="t")
    lacking = [i for i, r in enumerate(rows, 2) if float(r["BETn"]) and not float(r["BETmt"])]
    assert weight.audit["row"].tolist() == lacking and weight.audit["catch"].isna().all()
    assert total(weight) == pytest.approx(sum(float(row["BETmt"]) for row in rows))
    chosen = gm.read_catch(path, WORLD, columns={"catch": "BETmt"})
    assert chosen.audit["row"].tolist() == lacking


def test_wcpfc_blank_flags_are_withheld(shared_data):
    path = shared_data / "as-downloaded" / "wcpfc-longline-by-flag-2018.csv"
    rows = pd.read_csv(path)
    shown = rows[rows["flag_code"].str.strip() != ""].groupby("flag_code")
    books = gm.read_effort(path, WORLD), gm.read_catch(path, WORLD, species="ALB", units="t")
    unweighed = ((rows["ALB_C"] == 0) & (rows["ALB_N"] > 0)).sum()
    for book, column, more in zip(books, ("HHOOKS", "ALB_C"), (0, unweighed), strict=True):
        right = {flag: x for flag, x in shown[column].sum().items() if x}
        assert {row[0]: row[3] for row in by_fleet(book)} == pytest.approx(right)
        assert book.counts["missing"] == (rows["flag_code"].str.strip() == "").sum() + more


def test_wcpfc_negative_sets_are_missing(shared_data):
    path = shared_data / "as-downloaded" / "wcpfc-negative-sets.csv"
    with pytest.warns(gm.GridmoveWarning, match="negative|missing"):
        effort = gm.read_effort(path, WORLD)
    sets = pd.read_csv(path).filter(like="SETS_").to_numpy()
    assert len(effort.audit) == (sets < 0).sum() and effort.counts["missing"] == 12
    assert total(effort) == pytest.approx(sets[sets > 0].sum())


def test_atlantic_yellowfin_account_for_every_row(shared_data):
    folder = shared_data / "atlantic-yellowfin"
    with warnings.catch_warnings(record=True):
        tags = gm.read_tags(folder / "releases.csv", folder / "recoveries.csv")
    rows, lost = tags.table, tags.skipped["source"].value_counts()
    assert rows["count"].sum() + lost["releases.csv"] == 18_454
    assert rows["recovered"].sum() + lost["recoveries.csv"] == 3_989
    assert rows["recapture_start"].max() == np.datetime64("2017-07-08")
    assert rows["release_length"].min() > 0 and rows["release_length"].isna().any()
    assert 1 / 3 < (rows["fleet"][rows["recovered"]] == "BB").mean() < 1 / 2
    sums = pd.read_csv(folder / "effort.csv")[["effort", "YFT"]].sum()
    assert total(gm.read_effort(folder / "effort.csv", WORLD)) == pytest.approx(sums["effort"])
    catch = gm.read_catch(folder / "effort.csv", WORLD, species="YFT")
    assert total(catch) == pytest.approx(sums["YFT"])
