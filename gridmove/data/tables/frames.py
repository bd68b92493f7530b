"""Any source of a table, as a `Sheet` of its data rows."""

import io
import os
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from gridmove._core import netcdf
from gridmove._core.signals import uninterrupted
from gridmove._core.wording import as_text, name_rows, plain
from gridmove.data.tables import units
from gridmove.data.tables.datasets import dataset_rows
from gridmove.data.tables.delimited import Scorer, Sheet, is_footnote, read_delimited
from gridmove.data.tables.dittos import fill_dittos
from gridmove.data.tables.headers import HEADER_ROWS
from gridmove.data.tables.reading import Guesses, Options, check_size
from gridmove.data.tables.unpacking import PARQUET, SAVE, ZIP, as_utf8, read_bytes
from gridmove.data.tables.workbook import read_workbook
from gridmove.errors import InputError

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame | xr.Dataset
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


def open_sheet(
    source: TableSource, what: str, options: Options, score: Scorer, notes: Guesses
) -> tuple[Sheet, str]:
    """Return a source's rows of data, and its name for messages. Content tells a file's kind."""
    name = f"the {what} table"
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, name, score, notes), name
    if isinstance(source, xr.Dataset):
        return _from_dataset(source, what, name, score, notes), name
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Cannot read {what} from a {type(source).__name__}. Pass a path, a pandas DataFrame "
            "or an xarray Dataset."
        )
    path = Path(source).expanduser()
    name = path.name
    if path.suffix.lower() in netcdf.SUFFIXES:
        with uninterrupted(), netcdf.open_netcdf(path, decode_times=True) as dataset:
            return _from_dataset(dataset, what, name, score, notes), name
    content = read_bytes(path, options.sheet, notes)
    if content.startswith(PARQUET):
        return _from_frame(_read_parquet(content, name), name, score, notes), name
    if content.startswith(_OLD_WORKBOOK):
        raise InputError(f"{name} is an old xls workbook, or has a password. {SAVE}")
    if content.startswith(ZIP):
        sheet = read_workbook(content, name, what, options.sheet, score, notes)
    else:
        content = as_utf8(content, name, options.encoding, notes)
        sheet = read_delimited(content, name, score, notes)
    sheet = _only_data(_units_apart(sheet, name, notes), name, notes)
    if sheet.dittos:
        sheet = sheet._replace(frame=fill_dittos(sheet.frame, sheet.rows, sheet.unit, name, notes))
    return sheet, name


def geometry_degrees(
    source: Any, crs: Any, name: str, notes: Guesses
) -> tuple[np.ndarray, np.ndarray]:
    """Return the longitudes and latitudes of a column of points, or of squares' centres."""
    import geopandas  # slow to load

    shapes = geopandas.GeoSeries(source)
    if shapes.crs is None and crs is not None:
        shapes = shapes.set_crs(crs)
    if shapes.crs is None:
        notes.guess(f"The geometry of {name} has no CRS, and is taken to be in degrees.")
    elif not shapes.crs.equals("EPSG:4326", ignore_axis_order=True):
        shapes = shapes.to_crs("EPSG:4326")
    west, south, east, north = shapes.bounds.to_numpy().T
    box = (east - west) * (north - south)
    area = geopandas.GeoSeries(np.asarray(shapes)).area.to_numpy()
    square = (box > 0) & np.isclose(area, box, rtol=1e-6)
    if not (square | np.isnan(west) | ((east == west) & (north == south))).all():
        raise InputError(f"The geometry of {name} is not all points or squares. Give points.")
    notes.guess(f"Positions in {name} are those of its geometry.")
    return (west + east) / 2, (south + north) / 2


def _from_frame(frame: pd.DataFrame, name: str, score: Scorer, notes: Guesses) -> Sheet:
    check_size(name, *frame.shape)
    frame = _flatten(frame)
    rows = np.arange(len(frame), dtype=np.int64)
    if score(frame.columns) == 0 and len(frame):  # as pandas reads a sheet with a title
        points = [score(row) for row in frame.head(HEADER_ROWS).to_numpy(dtype=object)]
        if max(points) >= 3:
            first = int(np.argmax(points))
            notes.guess(f"The header of {name} is in row {first}. What is above it is not read.")
            frame = frame.set_axis(frame.iloc[first].fillna("").map(str).tolist(), axis=1)
            frame, rows = frame.iloc[first + 1 :], rows[first + 1 :]
    sheet = Sheet(frame, rows, "row")
    if frame.shape[1] and frame.iloc[:, 0].isna().any():
        empty = frame.isna().all(axis=1).to_numpy()
        sheet = _without(sheet, empty, name, "empty rows are not read", notes)
    return _units_apart(sheet._replace(frame=sheet.frame.reset_index(drop=True)), name, notes)


def _from_dataset(
    dataset: xr.Dataset, what: str, name: str, score: Scorer, notes: Guesses
) -> Sheet:
    with uninterrupted():  # it may be read from its file only now
        frame, stated = dataset_rows(dataset, name, what == "tracks", notes)
    return _from_frame(frame, name, score, notes)._replace(units=stated)


def _units_apart(sheet: Sheet, name: str, notes: Guesses) -> Sheet:
    """Take a first row of units out of the data."""
    frame = sheet.frame
    if len(frame) < 2:
        return sheet
    top = [as_text(None if cell is pd.NaT else cell) for cell in frame.iloc[0]]
    if not units.is_units_row(top):
        return sheet
    stated = dict(zip(frame.columns, map(units.stated, top), strict=True))
    first = np.arange(len(frame)) == 0
    return _without(sheet, first, name, "these are the units", notes)._replace(units=stated)


def _only_data(sheet: Sheet, name: str, notes: Guesses) -> Sheet:
    """Leave out the header where it comes again, and remarks at the foot."""
    frame = sheet.frame
    if frame.empty:
        return sheet
    again = np.ones(len(frame), dtype=bool)
    for i, header in enumerate(frame.columns):
        if header and again.any():
            again &= (frame.iloc[:, i] == header).to_numpy(bool, na_value=False)
    foot = np.zeros(len(frame), dtype=bool)
    for i in range(len(frame) - 1, max(len(frame) - 50, 0), -1):
        cells = [text for cell in frame.iloc[i] if (text := as_text(cell))]
        total = 0 < len(cells) < frame.shape[1] and plain(cells[0]) in ("total", "totals", "sum")
        if not (total or is_footnote(cells)):
            break
        foot[i] = True
    why = "repeated headers, totals and remarks are not read"
    return _without(sheet, again | foot, name, why, notes)


def _without(sheet: Sheet, drop: np.ndarray, name: str, why: str, notes: Guesses) -> Sheet:
    if not drop.any():
        return sheet
    notes.guess(f"{name_rows(name, sheet.unit, sheet.rows[drop])}: {why}.")
    return sheet._replace(frame=sheet.frame[~drop].reset_index(drop=True), rows=sheet.rows[~drop])


def _read_parquet(content: bytes, name: str) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
        about = file.metadata
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        check_size(name, about.num_rows, about.num_columns, size)
        if b"geo" in (about.metadata or {}):
            import geopandas

            return geopandas.read_parquet(io.BytesIO(content))
        # Long tag numbers would lose digits as floats.
        return pd.read_parquet(io.BytesIO(content), dtype_backend="numpy_nullable")
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"Cannot read {name} as Parquet ({error}). Check the file.") from None


def _flatten(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a plain DataFrame with a named index, such as tag_id or date, as columns."""
    frame = pd.DataFrame(frame)
    named = [level for level in frame.index.names if level is not None and level not in frame]
    return (frame.reset_index(named) if named else frame).reset_index(drop=True)
