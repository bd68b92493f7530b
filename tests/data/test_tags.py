import csv

import geopandas
import numpy as np
import pandas as pd
import pytest

from gridmove.data.tags.conventional import Tags, read_tags
from gridmove.data.tags.recoveries import ELSEWHERE, ORPHAN, REPEAT
from gridmove.errors import GridmoveWarning, InputError


def one_tag(**columns):
    release = {"release_date": "2020-02", "release_lon": 170.0, "release_lat": 5.0}
    return pd.DataFrame([release | columns])


def test_the_small_case_agrees_with_the_csv_module(cases):
    path = cases / "small" / "tags.csv"
    rows = list(csv.DictReader(path.read_text().splitlines()))
    for source in (path, pd.read_csv(path), pd.read_csv(path).to_xarray()):
        table = read_tags(source).table
        assert table["count"].tolist() == [int(row["count"]) for row in rows]
        assert table["recovered"].tolist() == [row["recaptured"] == "1" for row in rows]
        assert table["fleet"].tolist() == [row["fleet"] for row in rows]
        for name in ("release_lon", "release_lat", "recapture_lon", "recapture_lat"):
            np.testing.assert_array_equal(table[name], [float(row[name] or "nan") for row in rows])
        for event in ("release", "recapture"):
            expected = [np.datetime64(row[f"{event}_date"] or "NaT", "s") for row in rows]
            np.testing.assert_array_equal(table[f"{event}_start"], expected)


def test_only_the_release_is_required():
    tag = read_tags(one_tag()).table.iloc[0]
    assert (tag["count"], tag["recovered"], tag["release_monthly"]) == (1, False, True)
    assert tag["release_end"] == pd.Timestamp("2020-03-01")


@pytest.mark.parametrize(
    "sign",
    [
        {"recaptured": "Yes"},
        {"recaptured": True},
        {"recapture_date": "2020-05"},
        {"recapture_lon": 171, "recapture_lat": 0},
        {"fleet": "PS"},
    ],
)
def test_any_sign_of_a_recapture_counts(sign):
    assert read_tags(one_tag(**sign)).table["recovered"].tolist() == [True]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"count": -1}, "count is '-1'"),
        ({"count": 1.5}, "count is '1.5'"),
        ({"count": None}, "count is missing"),
        ({"recaptured": 2}, "Write 1 for yes"),
        ({"recaptured": 0, "fleet": "PS"}, "recaptured says no"),
        ({"release_date": ""}, "release_date is missing"),
        ({"recapture_date": "3/4/2020"}, "column recapture_date"),
        ({"recapture_lon": 170}, "only one of"),
    ],
)
def test_a_bad_row_is_named(columns, message):
    with pytest.raises(InputError, match=f"the tags table, row 0.*{message}"):
        read_tags(one_tag(**columns))


def test_text_and_other_columns_are_kept_and_stored(tmp_path, through_file):
    one_tag(tag_id="007", length=51.5, row="x").to_csv(tmp_path / "tags.csv", index=False)
    tags = read_tags(tmp_path / "tags.csv")
    kept = tags.table.loc[0, ["row", "tag_id", "length", "input_row"]]
    assert kept.tolist() == [2, "007", "51.5", "x"]
    restored = Tags.from_dataset(through_file(tags.to_dataset()))
    pd.testing.assert_frame_equal(restored.table, tags.table, check_exact=True)
    assert restored.name_rows([0]) == "tags.csv, line 2"


@pytest.mark.parametrize(
    "header",
    [
        "Tag No,rel_date,rel_lon,rel_lat,rec_date,rec_lon,rec_lat,rec_gear",
        "TAG,Release Date,Release Longitude,Release Lat,date_caught,lon_caught,lat_caught,gear",
        "tag_number,date,lon,lat,Date of Recovery,recovery.long,recovery.lat,Fishery",
    ],
)
def test_usual_names_are_recognised(tmp_path, through_file, header):
    rows = (
        "007,2020-02-01,170,5,31-May-2022 19:00:00,171,6,PS\n8,2020-02-01,170,5,No Recovery,NA,NA,"
    )
    (tmp_path / "t.csv").write_text(f"{header}\n{rows}\n")
    tags = read_tags(tmp_path / "t.csv")
    found = tags.table.loc[
        0, ["tag_id", "release_lat", "recapture_lon", "recapture_start", "fleet"]
    ]
    assert found.tolist() == ["007", 5, 171, pd.Timestamp("2022-05-31 19:00"), "PS"]
    assert tags.table["recovered"].tolist() == [True, False]
    assert Tags.from_dataset(through_file(tags.to_dataset())).guesses == tags.guesses != ()


def test_columns_overrides_names_and_where_picks_rows():
    table = pd.concat([one_tag(X=171.0, Species="SKJ"), one_tag(X="junk", Species="YFT")])
    tags = read_tags(table, columns={"release_lon": "x"}, where={"species": "skj"})
    assert tags.table[["release_lon", "input_release_lon"]].to_numpy().tolist() == [[171, 170]]
    with pytest.warns(GridmoveWarning, match="'SKJ', 'YFT', and all are read.*where="):
        read_tags(table)
    for keywords, message in [
        ({"where": {"species": "BET"}}, "species holds 'SKJ', 'YFT'"),
        ({"where": {"kind": "BET"}}, "no such column"),
        ({"where": "SKJ"}, "as a mapping"),
        ({"columns": {"relase_lon": "X"}}, "Did you mean 'release_lon'"),
        ({"columns": {"release_lon": "Z"}}, "no such column"),
        ({"corner": "SW"}, "needs square="),
        ({"timezone": "Atlantis"}, "timezone is"),
        ({"encoding": "klingon"}, "encoding is"),
    ]:
        with pytest.raises(InputError, match=message):
            read_tags(table, **keywords)


def test_a_gear_that_may_be_the_releases_is_asked_about():
    with pytest.raises(InputError, match="gear of the release"):
        read_tags(one_tag(gear="PL"))
    assert not read_tags(one_tag(gear="PL"), columns={"fleet": None}).table["recovered"][0]


def test_recapture_columns_that_are_not_read_get_a_warning():
    with pytest.warns(GridmoveWarning, match="'date2' is not read"):
        read_tags(one_tag(date2="2020-05"))


def test_months_that_became_first_days_are_noticed():
    table = pd.concat(one_tag(recapture_date=f"2020-0{month}-01") for month in range(3, 9))
    table["release_date"] = pd.Timestamp("2020-02-01")
    with pytest.warns(GridmoveWarning, match="monthly=True"):
        read_tags(table)
    tag = read_tags(table, monthly=True).table.iloc[0]
    assert tag["release_monthly"] and tag["recapture_end"] == pd.Timestamp("2020-04-01")


def test_a_swapped_pair_of_columns_is_noticed():
    tag = one_tag(release_lon=-30, recapture_lon=6, recapture_lat=-31)
    with pytest.warns(GridmoveWarning, match="longitude and latitude swapped"):
        read_tags(pd.concat([tag] * 5))


def test_geometry_is_brought_to_degrees():
    points = geopandas.points_from_xy([170], [5], crs=4326).to_crs(3832)
    tag = read_tags(geopandas.GeoDataFrame({"date": ["2020-02"]}, geometry=points)).table.iloc[0]
    assert (tag["release_lon"], tag["release_lat"]) == pytest.approx((170, 5))


def test_two_tables_are_joined_with_repeats_and_orphans_reported(through_file):
    releases = pd.DataFrame(
        {
            "tag": ["007", "A", "A", "batch", "Y", "B"],
            "date": ["2020-01", "2020-01", "2021-01", "2020-01", "2020-01", "2020-01"],
            "n": [1, 1, 1, 5, 1, 1],
            "species": ["SKJ"] * 4 + ["YFT", "SKJ"],
        }
    ).assign(lon=170, lat=5)
    dates = ["2020-09", "2020-03", "2020-04", "2021-05", "2020-06", "2020-07", "2020-08"]
    recoveries = pd.DataFrame({"Tag No": ["007", "007", "7", "A", "batch", "batch", "Y"]})
    recoveries = recoveries.assign(date=dates, lon=171, lat=6, gear="PS")
    with pytest.warns(GridmoveWarning) as caught:
        tags = read_tags(releases, recoveries, where={"species": "SKJ"})
    assert len(caught) == 3 and caught[0].filename == __file__
    assert tags.table[["tag_id", "row", "recovery_row", "count", "fleet"]].to_numpy().tolist() == [
        ["007", 0, 1, 1, "PS"],
        ["A", 1, -1, 1, ""],
        ["A", 2, 3, 1, "PS"],
        ["batch", 3, 4, 1, "PS"],
        ["batch", 3, 5, 1, "PS"],
        ["batch", 3, -1, 3, ""],
        ["B", 5, -1, 1, ""],
    ]
    assert tags.table["recovered"].equals(tags.table["recovery_row"] >= 0)
    assert tags.skipped.set_index("row")["reason"].to_dict() == {0: REPEAT, 2: ORPHAN, 6: ELSEWHERE}
    restored = Tags.from_dataset(through_file(tags.to_dataset()))
    pd.testing.assert_frame_equal(restored.skipped, tags.skipped)
    pd.testing.assert_frame_equal(restored.table, tags.table)
    with pytest.raises(InputError, match="leading zeros"):
        read_tags(releases[:1], recoveries[2:3])
    assert not read_tags(releases[:1], recoveries[:0]).table["recovered"].any()


def test_candidates_in_a_second_table_stay_one_fish():
    sets = pd.DataFrame({"tag": "A", "lon": [171, 172], "lat": 5, "candidate_weight": [0.7, 0.3]})
    table = read_tags(one_tag(tag_id="A"), sets).table
    assert table[["row", "count", "recapture_lon"]].to_numpy().tolist() == [
        [0, 1, 171],
        [0, 1, 172],
    ]


def test_the_real_skipjack_tags_have_their_published_totals(shared_data):
    tags = read_tags(shared_data / "ssap-skipjack" / "tags.csv")
    assert "145,919 released, 6,691 recovered" in repr(tags)


def test_a_table_of_effort_is_not_read_as_recovered_tags():
    effort = pd.DataFrame({"date": ["2020-01"], "lon": 1, "lat": 2, "fleet": "OBJ", "effort": 3})
    with pytest.raises(InputError, match="'fleet' is filled with no other sign of a recapture"):
        read_tags(effort)
