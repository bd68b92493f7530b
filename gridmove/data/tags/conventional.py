"""Conventional tags: releases, and recaptures where there were any."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from gridmove._core import store
from gridmove._core.wording import name_rows
from gridmove.data.logbooks import squares
from gridmove.data.tables.reading import Options, check_choice
from gridmove.data.tables.table import TableSource, open_table
from gridmove.data.tags import columns as tag_columns
from gridmove.data.tags import rows as tag_rows
from gridmove.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Tags:
    """Checked conventional tags, as `read_tags` returns them.

    Attributes
    ----------
    table : pandas.DataFrame
        One row for each input row, in order. `row` is the line in the file, or the 0-based
        position in a DataFrame. Then come `tag_id`, `release_start`, `release_end`,
        `release_monthly`, `release_lon`, `release_lat`, `count`, `recovered`, `recapture_start`,
        `recapture_end`, `recapture_lon`, `recapture_lat`, `fleet`, and the input's other columns.
        With two tables, `recovery_row` is the row of the recovery, or -1.
        Positions are in degrees. What is missing is NaN, NaT or "".
    source : str
        The file's name, or "the tags table".
    row_unit : str
        What `row` counts: "line" or "row".
    guesses : tuple of str
        What was assumed in reading.
    skipped : pandas.DataFrame
        The `source`, `row`, `tag_id` and `reason` of each row that is left out of `table`:
        incomplete releases, and recoveries that join no release.
    """

    table: pd.DataFrame
    source: str
    row_unit: str = "row"
    guesses: tuple[str, ...] = ()
    skipped: pd.DataFrame = field(default_factory=tag_rows.none_skipped)

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        count = self.table["count"]
        return (
            f"<Tags from {self.source}: {count.sum():,} released, "
            f"{count[self.table['recovered']].sum():,} recovered>"
        )

    def name_rows(self, positions: ArrayLike) -> str:
        """Name rows of `table`, given by position or by mask, as in ``tags.csv, lines 4 and 9``."""
        index = np.asarray(positions)
        rows = self.table["row"].to_numpy()[index if index.dtype == bool else index.astype(np.intp)]
        return name_rows(self.source, self.row_unit, rows)

    def to_dataset(self) -> xr.Dataset:
        """Return a Dataset that NetCDF can hold and `from_dataset` can restore."""
        settings = {"source": self.source, "row_unit": self.row_unit, "guesses": self.guesses}
        return xr.Dataset(
            store.pack_frame(self.table, "tags")
            | (store.pack_frame(self.skipped, "tags_skipped") if len(self.skipped) else {})
            | store.pack_json(settings, "tags_settings")
        )

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        """Restore the tags that `to_dataset` stored."""
        settings = store.unpack_json(dataset, "tags_settings")
        some = "tags_skipped_columns" in dataset
        return cls(
            store.unpack_frame(dataset, "tags"),
            settings["source"],
            settings["row_unit"],
            tuple(settings.get("guesses", ())),
            store.unpack_frame(dataset, "tags_skipped") if some else tag_rows.none_skipped(),
        )


def read_tags(
    source: TableSource,
    recoveries: TableSource | None = None,
    *,
    columns: Mapping[str, str | None] | None = None,
    where: Mapping[str, Any] | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    recovery_sheet: str | None = None,
    monthly: bool | None = None,
    square: float | None = None,
    corner: str | None = None,
    skip_incomplete: bool | None = None,
    crs: Any = None,
) -> Tags:
    """Read releases and recaptures of conventional tags.

    Parameters
    ----------
    source : path, pandas.DataFrame or xarray.Dataset
        A table with `release_date`, `release_lon` and `release_lat`, in degrees east and north.
        It may have `tag_id`, `count` (fish in the row; 1 without the column), `recaptured`,
        `recapture_date`, `recapture_lon`, `recapture_lat` and `fleet`. A tag is recovered if
        `recaptured` says so or any of the last four is filled. Usual names such as `rel_lon` are
        recognised, and other columns are kept. A file is CSV or TSV (perhaps in gzip or zip), xlsx
        or Parquet.
    recoveries : path, pandas.DataFrame or xarray.Dataset, optional
        The recaptures as a second table, joined to `source` on `tag_id`.
    columns : mapping, optional
        The table's own header for any column, as in ``{"release_lon": "X"}``, or None to leave
        that column unread. `recovery_tag_id` is the tag number in `recoveries`.
    where : mapping, optional
        Read only the rows with a value, or one of a list, as in ``{"species": "SKJ"}``.
    dayfirst : bool, optional
        Whether ``03/04/2020`` is 3 April. It is needed only if the dates do not tell.
    timezone : str, optional
        The zone of clock times that name none, such as ``"Pacific/Noumea"``. UTC by default.
    decimal : {".", ","}, optional
        The decimal mark. It is needed only if the numbers do not tell, as with ``1,234``.
    encoding : str, optional
        The code page of a text file that is not UTF-8, UTF-16 or cp1252.
    sheet, recovery_sheet : str, optional
        The sheet of a workbook, or the file in a zip archive.
    monthly : bool, optional
        Each date stands for its whole month, as when a program has turned months into first days.
    square, corner : optional
        Positions are this corner ("SW", "SE", "NW" or "NE") of squares with this side in degrees,
        and are moved to the centres.
    skip_incomplete : bool, optional
        Leave out rows with no release date or position, and list them in `Tags.skipped`. By
        default they are an error, but are skipped in ICCAT's and IOTC's layouts, and where a
        filler such as 0,0 stands for the date or position.
    crs : optional
        The projection of the positions, as an EPSG code, a PROJ string or WKT. They may then be
        called `release_x` and `release_y`. They and `square` are in its own units, usually metres,
        unless a header such as `release_x_km` says otherwise.

    Returns
    -------
    Tags
        The rows in order. Which of them count is settled by the fit, and shown in its audit.

    Raises
    ------
    InputError
        If a column is absent, or a cell cannot be read or is ambiguous. The message names the rows.

    Notes
    -----
    The header is the row, among the first 200, that names the most known columns. A line with too
    few cells is an error, unless the file leaves off all empty cells at the ends of lines. Another
    column whose name is taken is kept with ``input_`` before it.

    If no date shows the order of day and month, that of an earlier date column is used, with a
    warning. A year of two digits is the latest that is not in the future. Clock times that all
    fall at midnight are days. Columns such as `lat_deg`, `lat_min` and `NS` are put together.

    With more recoveries of a tag than fish released, the earliest count.

    Examples
    --------
    >>> rows = {"rel_date": "2020-02-11", "rel_lon": -95.2, "rel_lat": 2.1, "n_fish": [1, 40]}
    >>> gm.read_tags(pd.DataFrame(rows | {"rec_date": ["2020-06-02", None]}))
    <Tags from the tags table: 41 released, 1 recovered>
    """
    options = Options(columns, where, dayfirst, timezone, decimal, encoding, sheet, crs)
    squares.check_squares(square, corner, options.projected)
    check_choice("monthly", monthly, (True, False))
    if corner not in (None, "centre") and square is None:
        raise InputError("corner= needs square=, the side of the squares in degrees.")
    how = tag_rows.TagOptions(monthly, square or 0.0, corner, skip_incomplete)
    if recoveries is None:
        whole = open_table(source, "tags", tag_columns.TAGS, options)
    else:
        first, second = _split(options, recovery_sheet)
        whole = open_table(source, "releases", tag_columns.RELEASES, first)
    table = whole.select(where)
    if table.layout:
        table.notes.guess(f"{table.source} has {table.layout}'s layout.")
    if recoveries is None:
        rows, skipped = tag_rows.from_one(table, how)
    else:
        schema = tag_columns.recoveries(table.headers["tag_id"])
        other = open_table(recoveries, "recoveries", schema, second, table.notes)
        rows, skipped = tag_rows.from_two(whole, table, other, how)
    tag_rows.doubt_swap(table, rows)
    if monthly is None:
        tag_rows.doubt_first_days(table, rows)
    return Tags(rows, table.source, table.unit, table.guesses, skipped)


def _split(options: Options, recovery_sheet: str | None) -> tuple[Options, Options]:
    """Return the options for the releases and for the recoveries."""
    first, second = {}, {}
    for name, header in (options.columns or {}).items():
        if name == "recovery_tag_id":
            second["tag_id"] = header
        elif name in tag_columns.RECAPTURED or header in tag_columns.RECAPTURED:
            second[name] = header
        else:
            first[name] = header
    return replace(options, columns=first), replace(options, columns=second, sheet=recovery_sheet)
