"""Electronic tags: the fixes along each fish's track."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from gridmove._core import store
from gridmove._core.wording import name_rows
from gridmove.data.tables import headers, positions
from gridmove.data.tables.headers import LAT, LON, Schema, TableLayout, joined
from gridmove.data.tables.reading import Options
from gridmove.data.tables.table import Table, TableSource, open_table
from gridmove.data.tags import fillers, fixes
from gridmove.data.tags.columns import LENGTH, SPECIES, SPECIES_HINT, TAG_IDS
from gridmove.errors import InputError

_SCHEMA = Schema(
    {
        "tag_id": (),
        "date": ("timestamp", "datetime", "date utc", "datetime utc", "utc", "gmt", "fix date"),
        "lon": (*LON, "location-long", "Most Likely Longitude"),
        "lat": (*LAT, "location-lat", "Most Likely Latitude"),
        "year": headers.YEAR,
        "month": headers.MONTH,
        "day": headers.DAY,
        "day_of_year": headers.DAY_OF_YEAR,
        "clock": headers.CLOCK,
        "hour": headers.HOUR,
        "minute": headers.MINUTE,
        "second": headers.SECOND,
        "sd": (),
        "sd_lon": joined(("sd", "se"), LON),
        "sd_lat": joined(("sd", "se"), LAT),
        "semi_major": ("Error Semi-major axis", "argos:semi-major", "semi-major axis", "smaj"),
        "semi_minor": ("Error Semi-minor axis", "argos:semi-minor", "semi-minor axis", "smin"),
        "orientation": (
            "Error Ellipse orientation",
            "argos:orientation",
            "ellipse orientation",
            "eor",
        ),
        "error_radius": ("argos:error-radius",),
        "release_length": (*joined(("rel", "release"), LENGTH), "length at release"),
        "recaptured": ("recovered",),
        "fleet": ("recapture_fleet", "rec_fleet", "recapture_gear", "rec_gear"),
        "visible": (),
        "species": (),
    },
    ("tag_id", "date", "lon", "lat"),
    {
        "tag_id": (
            *("individual-local-identifier", "DeployID", "track id", "animal id", "individual"),
            *("individual id", *TAG_IDS, "tag-local-identifier", "Ptt", "trajectory", "animal"),
        ),
        "date": ("time", "time utc", "fecha"),
        "lon": headers.X,
        "lat": headers.Y,
        "clock": ("time", "time utc", "time gmt", "utc time", "gmt time"),
        "species": (*SPECIES, "individual-taxon-canonical-name"),
    },
    SPECIES_HINT,
    (
        TableLayout("Movebank", "locationlong"),
        TableLayout("GPE3", "mostlikelylongitude"),
        TableLayout("Wildlife Computers", "deployid ptt errorsemimajoraxis"),
    ),
)
_KEPT = {"species", "semi_major", "semi_minor", "orientation", "error_radius"}


@dataclass(frozen=True, eq=False, repr=False)
class Tracks:
    """Checked tracks, as `read_tracks` returns them.

    Attributes
    ----------
    table : pandas.DataFrame
        One row for each fix, by track and then by time: `row`, `tag_id`, `start`, `end`, `lon`,
        `lat`, `sd_lon`, `sd_lat` (degrees), `release_length` (cm), `recaptured`, `fleet`, and the
        input's other columns.
    skipped : pandas.DataFrame
        The `row`, `tag_id` and `reason` of each input row that is no fix.
    source, row_unit, guesses
        As in `Tags`.
    """

    table: pd.DataFrame
    skipped: pd.DataFrame
    source: str
    row_unit: str = "row"
    guesses: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        tracks = self.table["tag_id"].nunique()
        return f"<Tracks from {self.source}: {tracks:,} tracks, {len(self):,} fixes>"

    def name_rows(self, positions: ArrayLike) -> str:
        """Name rows of `table`, given by position or by mask, as in ``a.csv, lines 4 and 9``."""
        index = np.asarray(positions)
        rows = self.table["row"].to_numpy()[index if index.dtype == bool else index.astype(np.intp)]
        return name_rows(self.source, self.row_unit, rows)

    def to_dataset(self) -> xr.Dataset:
        """Return a Dataset that NetCDF can hold and `from_dataset` can restore."""
        settings = {"source": self.source, "row_unit": self.row_unit, "guesses": self.guesses}
        return xr.Dataset(
            store.pack_frame(self.table, "tracks")
            | store.pack_frame(self.skipped, "tracks_skipped")
            | store.pack_json(settings, "tracks_settings")
        )

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        """Restore the tracks that `to_dataset` stored."""
        settings = store.unpack_json(dataset, "tracks_settings")
        return cls(
            store.unpack_frame(dataset, "tracks"),
            store.unpack_frame(dataset, "tracks_skipped"),
            settings["source"],
            settings["row_unit"],
            tuple(settings["guesses"]),
        )


def read_tracks(
    source: TableSource,
    *,
    columns: Mapping[str, str | None] | None = None,
    where: Mapping[str, Any] | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    crs: Any = None,
) -> Tracks:
    """Read the fixes of electronic tags.

    Parameters
    ----------
    source : path, pandas.DataFrame or xarray.Dataset
        A table with `tag_id`, `date`, `lon` and `lat` in any order of rows, a CF trajectory file,
        or an export of Movebank or of Wildlife Computers. It may have `sd`, or `sd_lon` and
        `sd_lat` (degrees), or error ellipses, and `release_length` (cm), `recaptured`, `fleet`,
        `animal_id`, and `visible` or `outlier`. Other columns are kept.
    columns, where, dayfirst, timezone, decimal, encoding, sheet, crs : optional
        As in `read_tags`.

    Returns
    -------
    Tracks
        The fixes, sorted. `Tracks.skipped` lists the other rows.

    Raises
    ------
    InputError
        If a column is absent, or a cell cannot be read or is ambiguous. The message names the rows.

    Notes
    -----
    An error ellipse's semi-axes are taken as √2 standard deviations, as Argos gives them.

    Examples
    --------
    >>> days = ["2020-02-11", "2020-02-12", "2020-02-13"]
    >>> rows = {"id": "A", "date": days, "lon": [170.2, 150.0, 170.9], "lat": 2.1}
    >>> gm.read_tracks(pd.DataFrame(rows | {"outlier": [0, 1, 0]})).table["lon"].tolist()
    [170.2, 170.9]
    """
    options = Options(columns, where, dayfirst, timezone, decimal, encoding, sheet, crs)
    table = open_table(source, "tracks", _SCHEMA, options).select(where)
    if table.layout:
        table.notes.guess(f"{table.source} has the layout of {table.layout}.")
    tag_id = fixes.track_names(table)
    track = pd.factorize(tag_id, sort=True)[0]
    date = fixes.with_midnights(table, fillers.dates(table, "date"), track)
    x, y = fillers.without_nines(table, *positions.read_pair(table, "lon", "lat", False))
    lon, lat = positions.to_degrees(table, x, y, "lon", "lat")
    zero = (x == 0) & (y == 0)
    yes, no = table.flags("recaptured")
    said = _per_track(table, track, "recaptured", np.select([yes, no], [1.0, 0.0], np.nan))
    fleet = table.names("fleet").to_numpy(object)
    fleet = _per_track(table, track, "fleet", np.where(fleet == "", np.array(None), fleet))
    table.refuse(
        (said == 0) & pd.notna(fleet),
        "recaptured says no, but the track has a fleet. Set recaptured to 1 or empty the fleet, "
        "which is the one that caught the fish again.",
    )
    length, (sd_lon, sd_lat) = fillers.lengths(table), fixes.errors(table, lat)
    own = {
        "row": table.rows,
        "tag_id": tag_id,
        "start": date.start,
        "end": date.end,
        "lon": lon,
        "lat": lat,
        "sd_lon": sd_lon,
        "sd_lat": sd_lat,
        "release_length": _per_track(table, track, "release_length", length),
        "recaptured": (said == 1) | pd.notna(fleet),
        "fleet": np.where(pd.isna(fleet), "", fleet),
    }
    causes = fixes.unwanted(table) | {
        "no position": np.isnan(lon),
        "no date": np.isnat(date.start),
        "no animal": tag_id == "",
        "the position 0,0 is a filler": fixes.stranded_zeros(table, zero, lon, lat, track),
    }
    reason = np.array(["", *causes], dtype=object)[
        np.select(list(causes.values()), range(1, len(causes) + 1))
    ]
    if table.layout:
        reason[_repeats(table, pd.DataFrame(own)[reason == ""])] = "repeats another fix's time"
    for why in pd.unique(reason[reason != ""]):
        table.notes.guess(f"{table.name_rows(reason == why)}: skipped ({why}).")
    kept = np.flatnonzero(reason == "")
    if not kept.size:
        raise InputError(f"No row of {table.source} is a visible fix with a date and a position.")
    middle = date.start + (date.end - date.start) // 2
    order = kept[np.lexsort((middle[kept], track[kept]))]
    zero[order[np.diff(track[order], prepend=-1) > 0]] = False  # simulations start there
    fillers.doubt_zeros(table, zero & (reason == ""), x, y, "the fix")
    fixes.doubt_unread(table, date)
    rows = table.with_others(own, table.headers.keys() - _KEPT)
    skipped = rows.loc[reason != "", ["row", "tag_id"]].assign(reason=reason[reason != ""])
    return Tracks(
        rows.take(order).reset_index(drop=True),
        skipped.reset_index(drop=True),
        table.source,
        table.unit,
        table.guesses,
    )


def _repeats(table: Table, rows: pd.DataFrame) -> NDArray[np.intp]:
    """Return the rows that would count a fix twice. GPE3 has a row for each observation."""
    if table.layout != "GPE3":
        return rows.index[rows.duplicated(["tag_id", "start", "lon", "lat"])].to_numpy()
    # A position that the user gave comes before one that was estimated.
    estimated = table.text(table.find("Observation Type") or "")[rows.index] != "User"
    rows = rows.take(np.argsort(estimated, kind="stable"))
    return rows.index[rows.duplicated(["tag_id", "start"])].to_numpy()


def _per_track(table: Table, track: NDArray[np.intp], name: str, values: NDArray) -> NDArray:
    """Repeat on every row of a track the one value that its rows give."""
    filled = pd.notna(values)
    first = pd.Series(values, dtype=values.dtype).groupby(track).transform("first").to_numpy()
    table.refuse(
        filled & (values != first),
        f"{name} is {{}}, and differs from an earlier row of the same track. It describes the "
        "whole track: give one value, on one row or on all.",
        show=name,
    )
    return first
