import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from gridmove._core.wording import name_rows
from gridmove.data.tables import reading
from gridmove.data.tables.headers import Schema
from gridmove.data.tables.reading import Options
from gridmove.data.tables.table import open_table, read_table
from gridmove.errors import GridmoveWarning, InputError


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "t.csv").write_bytes(content)
        return read_table(tmp_path / "t.csv", "test", ("lon", "lat"), {"fleet": ("gear",), "n": ()})

    return read


@pytest.mark.parametrize(
    "content",
    [
        b"lon,lat\n1.5,-2\n",
        b"\xef\xbb\xbflon,lat\r\n1.5,-2",
        b"lon,lat\r1.5,-2\r",
        b' LAT ,Lon\n" -2 ",+15e-1\n,\n\n',
        gzip.compress(b"lon,lat\n1.5,-2\n", mtime=0),
        b"lon;lat\n1,5;-2\n",
        b"sep=;\nlon;lat\n1,5;-2\n",
        b'lon,lat\n"1,5",-2\n',
        b'lon, lat\n1.5, "-2"\n',
        b'"lon" "lat"\n1.5  -2\n',
        b"lon,lat\r\r\n1.5,-2,,\r\r\n\x1a",
        b'Cruise "7, lon and lat\n# by hand\n\nLongitude (deg E),LATITUDE\n1.5,-2\n',
        b"# lon,lat\n# checked\n1.5,-2\n",
        b"lon,lat\ndegrees_east,degrees_north\n1.5,-2\nlon,lat\n\nSource: a logbook\n",
        b"lon,lat,n\n1.5,-2,4\nTotal,,4\n",
        "lon\tlat\n1.5\t−2\u00a0\n".encode("utf-16"),
        "lon\tlat\n1.5\t-2\n".encode("utf-16-be"),
        "lon,lat\n1°30'E,2°S\n".encode("cp1252"),
        b"lon,lat\n00130E,0200S\n",
        b"lon,lat\n-,-\n1.5,-2\n",
        b"lon,lat\n1-30,2.0-\n",
        b"```\nlon,lat\n[deg],\n1.5,(2)\n```\n",
        b"lon,lat\nE1 30.0,-2:00:00\n",
        b"lon_deg,lon_min,EW,lat_deg,lat_min,NS\n1,30,E,2,0,S\n",
    ],
)
def test_ways_of_saving_give_the_same_numbers(read, content):
    assert np.ravel(read(content).positions("lon", "lat")).tolist() == [1.5, -2]


def test_rows_are_named_by_their_line_in_the_file(read):
    table = read(b'\nlon,lat,note\n1,2,"two\nlines"\n\n,,\n3,x,\n')
    assert table.rows.tolist() == [3, 7]
    with pytest.raises(InputError, match=r"t\.csv, line 7: lat is 'x'"):
        table.numbers("lat")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"lon,lat\n", "no rows"),
        (b"lon,lat\n1,2\n3", "line 3 has 1"),
        (b"lon,lat\n1,5,2,5\n", "line 2 has 4"),
        (b'lon,lat\n"1,2\n3,4\n', "line 2: not valid CSV"),
        (b"lon,lat,n\n1,2,\xe9\n1,2,\xc3\xa9\n", "line 2: the text is not utf-8.*encoding="),
        (b"lon,lat,a,b\n1,2,3,\n1,2,3\n", "line 3 has 3"),
        (b'lon,lat,a\n1,2,"x\n3,4,y\n', "line 2: not valid CSV"),
        (b"\xd0\xcf\x11\xe0 and so on", "old xls workbook"),
        ("lon,lat,n\n1,2,тунец\n".encode("cp1251"), "line 2.*encoding="),
        (b"PAR1 and so on", "as Parquet"),
        (b"PK\x03\x04 and so on", "Cannot read"),
        (b"\x89PNG\0\0\0\rIHDR and more of the same", "not text"),
        (b"long,longitude,lat\n1,2,3\n", "may both be lon.*columns="),
        (b"lon,lat\n5S,140E\n", "other axis.*columns="),
        (b"lon,lat\n-5W,1\n", "not a finite number"),
        (b"lon,lat\n5 61,1\n", "not a finite number"),
        (b"lon (W),lat\n5,1\n", "no column 'lon'"),
        (gzip.compress(b"lon,lat\n1,2\n", mtime=0)[:-6], "Cannot read"),
        (b"lon,lat,LAT\n1,2,3\n", "Columns 2 and 3"),
        (b"lonn,lat\n1,2\n", "Is 'lonn' meant for 'lon'"),
        (b"lon,lat\n1_0,2\n", "not a finite number"),
        (b"lon,lat\n1,\n", "only one of"),
        (b"lon,lat\n10,140\n", "not swapped"),
        (b"lon,lat\n-999,10\n", "outside -360 to 360"),
    ],
)
def test_what_cannot_be_read_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content).positions("lon", "lat")


def test_a_column_that_seems_meant_for_another_is_pointed_out(read):
    with pytest.warns(GridmoveWarning, match="'fleets' is not read"):
        assert read(b"lon,lat,fleets\n1,2,PS\n").text("fleet").tolist() == [""]
    table = read(b"lon,lat,Gear\n1,2,PS\n")
    assert table.text("fleet").tolist() == ["PS"] and "'Gear' as fleet" in table.guesses[0]


def test_every_guess_is_recorded_and_a_clean_file_has_none(read):
    assert read(b"lon,lat\n1,2\n").guesses == ()
    table = read("Marées\nlong;lat;fleet\n1,5;2;caña\n3;4;NA\n".encode("cp1252"))
    assert table.text("fleet").tolist() == ["caña", ""]
    table.positions("lon", "lat")
    for word in ("cp1252", "semicolons", "line 2", "'long' as lon", "'NA'", "decimal commas"):
        assert sum(word in guess for guess in table.guesses) == 1


def test_empty_cells_may_be_left_off_the_end_of_lines(read):
    table = read(b"lon,lat,fleet\n1,2\n3,4,PS\n5,6\n")
    assert table.text("fleet").tolist() == ["", "PS", ""] and "lines 2 and 4" in table.guesses[0]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b'lon,lat,n\n1.5,2,"1,234"\n1,2,"1,234,567.5"\n', [1234, 1234567.5]),
        (b'lon,lat,n\n1.5,2,"1,234"\n1,2,5\n', [1234, 5]),
        (b"lon;lat;n\n1,5;2;1.234\n1;2;5\n", [1234, 5]),
        (b"lon;lat;n\n1,5;2;1,234\n1;2;1 234,5\n", [1.234, 1234.5]),
        (b"lon;lat;n\n1.125;2;1.234\n", [1.234]),
        (b"lon,lat,n\n1,2,1.234\n", [1.234]),
    ],
)
def test_thousands_marks_are_told_from_decimal_marks(read, content, expected):
    assert read(content).numbers("n").tolist() == expected


@pytest.mark.parametrize("cell", ["1.234", "1,234"])
def test_a_mark_that_cannot_be_told_is_asked_about(tmp_path, cell):
    (path := tmp_path / "t.csv").write_text(f"lon;n\n1;{cell}\n")
    schema = Schema.of(["lon", "n"], {})
    with pytest.raises(InputError, match=r"line 2.*decimal="):
        open_table(path, "test", schema, Options()).numbers("n")
    for mark in ".,":
        table = open_table(path, "test", schema, Options(decimal=mark))
        assert table.numbers("n")[0] == (1.234 if mark in cell else 1234)


@given(st.integers(0, 179), st.integers(0, 59), st.integers(0, 59), st.sampled_from("EW"))
def test_degrees_minutes_and_seconds_agree_with_arithmetic(d, m, s, side):
    forms = [f"{d}°{m}'{s}\"{side}", f"{side} {d} {m} {s}", f"{'-' * (side == 'W')}{d}:{m}:{s}"]
    forms += [f"{d}º {m + s / 60:.10f}′ {side.lower()}", f"{d:03}{m + s / 60:013.10f}{side}"]
    table = read_table(pd.DataFrame({"lon": forms, "lat": 0}), "test", ("lon", "lat"), {})
    expected = (d + m / 60 + s / 3600) * (1 if side == "E" else -1)
    np.testing.assert_allclose(table.positions("lon", "lat")[0], expected, atol=1e-9)


def test_an_archive_gives_its_one_table_or_asks(tmp_path):
    def archive(*names):
        with zipfile.ZipFile(tmp_path / "t.zip", "w") as file:
            for number, name in enumerate(names):
                file.writestr(name, f"lon\n{number}\n")
        return tmp_path / "t.zip"

    path = archive("README.txt", "__MACOSX/._a.csv", "data/a.csv")
    assert read_table(path, "test", ["lon"], {}).numbers("lon").tolist() == [2]
    with pytest.raises(InputError, match=r"'a.csv', 'b.csv'.*sheet="):
        read_table(path := archive("a.csv", "b.csv"), "test", ["lon"], {})
    table = open_table(path, "test", Schema.of(["lon"], {}), Options(sheet="b.csv"))
    assert table.numbers("lon").tolist() == [1]


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz", "t.zip", "t.parquet", "t.xlsx", None])
def test_a_table_beyond_the_limit_is_refused(tmp_path, monkeypatch, name):
    source = frame = pd.DataFrame({"lon": range(30), "lat": 1})
    if name:
        write = {"t.parquet": frame.to_parquet, "t.xlsx": frame.to_excel}.get(name, frame.to_csv)
        write(source := tmp_path / name, index=False)
    monkeypatch.setattr(reading, "MOST_ROWS", 30)
    assert len(read_table(source, "test", ["lon"], {})) == 30
    monkeypatch.setattr(reading, "MOST_ROWS", 29)
    with pytest.raises(InputError, match="over 29 rows, the limit"):
        read_table(source, "test", ["lon"], {})


def test_a_huge_file_is_refused_before_it_is_unpacked(read, monkeypatch):
    packed = gzip.compress(b"1,2\n" * 8_000_000, 1) * 100  # 800 million rows
    with pytest.raises(InputError, match="over 50,000,000 rows"):
        read(packed)
    monkeypatch.setattr(reading, "MOST_BYTES", 10)
    with pytest.raises(InputError, match="the limit for a table"):
        read(b"lon,lat\n1,2\n")


def test_frames_datasets_and_netcdf_files_are_tables(tmp_path):
    frame = pd.DataFrame({"lon": [1.0, 2.0], "fleet": [7, np.nan]}, index=[9, 4])
    frame.to_xarray().to_netcdf(tmp_path / "t.nc")
    for source in (frame, frame.set_index("lon"), frame.to_xarray(), tmp_path / "t.nc"):
        table = read_table(source, "test", ("lon",), {"fleet": ()})
        assert table.numbers("lon").tolist() == [1, 2]
        assert table.text("fleet").tolist() == ["7", ""]
        assert table.rows.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([1, 2], "from a list"),
        ("absent.csv", "Cannot read absent.csv"),
        ("absent.nc", "no such file"),
        (xr.Dataset({"lon": ("a", [1, 2]), "n": ("b", [1, 2])}), "no table"),
    ],
)
def test_what_is_no_table_is_refused(source, message):
    with pytest.raises(InputError, match=message):
        read_table(source, "test", ("lon",), {})


def test_a_long_list_of_rows_is_cut_short():
    assert name_rows("f", "line", [9, 4]) == "f, lines 4 and 9"
    assert name_rows("f", "row", range(100)) == "f, rows 0, 1, 2, 3, 4 and 95 more"
