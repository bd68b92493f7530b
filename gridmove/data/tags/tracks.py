"""Electronic tags: the fixes along each fish's track."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from gridmove._core import store
from gridmove._core.wording import name_rows, quote_all
from gridmove.data.tables.headers import DAY, LAT, LON, MONTH, YEAR, Schema, joined, key_of
from gridmove.data.tables.reading import Options
from gridmove.data.tables.table import Table, TableSource, open_table
from gridmove.data.tags.columns import SPECIES, TAG_IDS
from gridmove.errors import InputError

_SCHEMA = Schema(
    {
        "tag_id": (),
        "date": ("timestamp", "datetime", "date utc", "datetime utc", "utc", "gmt", "fix date"),
        "lon": (*LON, "location-long", "Most Likely Longitude"),
        "lat": (*LAT, "location-lat", "Most Likely Latitude"),
        "year": YEAR,
        "month": MONTH,
        "day": DAY,
        "clock": ("time of day",),
        "sd": (),
        "sd_lon": joined(("sd", "se"), LON),
        "sd_lat": joined(("sd", "se"), LAT),
        "release_length": ("rel_length", "rel_len", "length at release"),
        "recaptured": ("recovered",),
        "fleet": ("recapture_fleet", "rec_fleet", "recapture_gear", "rec_gear"),
        "visible": (),
        "species": (),
    },
    ("tag_id", "date", "lon", "lat"),
    {
        "tag_id": (
            *("individual-local-identifier", "DeployID", "track id", "animal id", "individual"),
            *(*TAG_IDS, "tag-local-identifier", "Ptt"),
        ),
        "date": ("time", "time utc"),
        "lon": ("x",),
        "lat": ("y",),
        "clock": ("time", "time utc"),
        "species": (*SPECIES, "individual-taxon-canonical-name"),
    },
)
_LAYOUTS = {"locationlong": "Movebank", "mostlikelylongitude": "GPE3"}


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
) -> Tracks:
    """Read the fixes of electronic tags.

    Parameters
    ----------
    source : path, pandas.DataFrame or xarray.Dataset
        A table with `tag_id`, `date`, `lon` and `lat` in any order of rows, or an export of
        Movebank or of Wildlife Computers' GPE3. It may have `sd`, or `sd_lon` and `sd_lat`
        (degrees), `release_length` (cm), `recaptured`, `fleet` and `visible`.
        Other columns are kept.
    columns, where, dayfirst, timezone, decimal, encoding, sheet : optional
        As in `read_tags`.

    Returns
    -------
    Tracks
        The fixes, sorted. `Tracks.skipped` lists the other rows.

    Raises
    ------
    InputError
        If a column is absent, or a cell cannot be read or is ambiguous. The message names the rows.
    """
    options = Options(columns, where, dayfirst, timezone, decimal, encoding, sheet)
    table = open_table(source, "tracks", _SCHEMA, options).select(where)
    if layout := _LAYOUTS.get(key_of(table.headers["lon"])):
        table.notes.guess(f"{table.source} has {layout}'s layout.")
    tag_id = _gpe3_names(table) if layout == "GPE3" else table.text("tag_id", required=not layout)
    track = pd.factorize(tag_id, sort=True)[0]
    date = table.dates("date")
    lon, lat = table.positions("lon", "lat")
    yes, no = table.flags("recaptured")
    said = _per_track(table, track, "recaptured", np.select([yes, no], [1.0, 0.0], np.nan))
    fleet = table.text("fleet")
    fleet = _per_track(table, track, "fleet", np.where(fleet == "", np.array(None), fleet))
    table.refuse(
        (said == 0) & pd.notna(fleet),
        "recaptured says no, but the track has a fleet. Set recaptured to 1 or empty the fleet, "
        "which is the one that caught the fish again.",
    )
    length = table.numbers("release_length")
    table.refuse(length <= 0, "release_length is {}. Give cm above 0.", show="release_length")
    own = {
        "row": table.rows,
        "tag_id": tag_id,
        "start": date.start,
        "end": date.end,
        "lon": lon,
        "lat": lat,
        "sd_lon": _error(table, "sd_lon"),
        "sd_lat": _error(table, "sd_lat"),
        "release_length": _per_track(table, track, "release_length", length),
        "recaptured": (said == 1) | pd.notna(fleet),
        "fleet": np.where(pd.isna(fleet), "", fleet),
    }
    reason = np.select(
        [table.flags("visible")[1], np.isnan(lon), np.isnat(date.start), tag_id == ""],
        ["visible is false", "no position", "no date", "no animal"],
        "",
    ).astype(object)
    if layout:
        reason[_repeats(table, pd.DataFrame(own)[reason == ""], layout)] = (
            "repeats another fix's time"
        )
    for why in pd.unique(reason[reason != ""]):
        table.notes.guess(f"{table.name_rows(reason == why)}: skipped ({why}).")
    kept = np.flatnonzero(reason == "")
    if not kept.size:
        raise InputError(f"No row of {table.source} is a visible fix with a date and a position.")
    middle = date.start + (date.end - date.start) // 2
    order = kept[np.lexsort((middle[kept], track[kept]))]
    rows = table.with_others(own, table.headers.keys() - {"species"})
    skipped = rows.loc[reason != "", ["row", "tag_id"]].assign(reason=reason[reason != ""])
    return Tracks(
        rows.take(order).reset_index(drop=True),
        skipped.reset_index(drop=True),
        table.source,
        table.unit,
        table.guesses,
    )


def _gpe3_names(table: Table) -> NDArray[np.object_]:
    """Return each row's DeployID, or else its transmitter's, or the Ptt, or the file's name."""
    name, ptt = table.text("tag_id"), table.text(table.find("Ptt") or "")
    if (blank := name == "").any():
        pairs = pd.DataFrame({"name": name, "ptt": ptt})[~blank].drop_duplicates()
        known = pairs.drop_duplicates("ptt", keep=False).set_index("ptt")["name"].to_dict()
        name[blank] = [known.get(code) or code or Path(table.source).stem for code in ptt[blank]]
        table.notes.guess(
            f"{table.name_rows(blank)}: DeployID is blank, so the track is "
            f"{quote_all(pd.unique(name[blank]), 5)}."
        )
    return name


def _repeats(table: Table, fixes: pd.DataFrame, layout: str) -> NDArray[np.intp]:
    """Return the rows that would count a fix twice. GPE3 has a row for each observation."""
    if layout != "GPE3":
        return fixes.index[fixes.duplicated(["tag_id", "start", "lon", "lat"])].to_numpy()
    # A position that the user gave comes before one that was estimated.
    estimated = table.text(table.find("Observation Type") or "")[fixes.index] != "User"
    fixes = fixes.take(np.argsort(estimated, kind="stable"))
    return fixes.index[fixes.duplicated(["tag_id", "start"])].to_numpy()


def _error(table: Table, name: str) -> NDArray[np.float64]:
    own, both = table.numbers(name), table.numbers("sd")
    for column, values in ((name, own), ("sd", both)):
        table.refuse(values < 0, f"{column} is {{}}. Give degrees, 0 or more.", show=column)
    return np.where(np.isnan(own), both, own)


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
