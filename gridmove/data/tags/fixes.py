"""What a track's table says about each fix: whose it is, its error, and whether it is wanted."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridmove._core.types import Floats
from gridmove._core.wording import cells_of, matching, plain, quote_all
from gridmove.data.dates.parser import Dates, Precision, to_utc
from gridmove.data.tables import units
from gridmove.data.tables.headers import key_of, not_read_as
from gridmove.data.tables.table import Table
from gridmove.data.tags import fillers
from gridmove.data.tags.columns import ANIMALS
from gridmove.space.distance import KM_PER_DEGREE

_DEPLOYMENTS = ("deployment id", "deploy id", "deployment", "track id")
_OUTLIER = re.compile(
    r"(is)?(outliers?|bad|excluded?|rejected|invalid|removed?)(flag)?|.*markedoutlier"
)
_WANTED = re.compile(r"(is)?(keep|valid|good|included?|use|accepted)(flag)?")
_QUALITY = re.compile(r".*(outlier|suspect|spike).*|qc.*|.*qc|(quality)?flag")
_BAD = {"outlier", "bad", "spike", "invalid", "rejected", "suspect"}
_ERROR = re.compile(
    r"(lon(g|gitude)?|x)(err|error|var|se|sd)(km|m|deg)?|(err|error|var)(lon|long|x)"
)
_CLASSES = ("lc", "argos:lc", "location class", "loc class", "location quality", "quality")


def track_names(table: Table) -> NDArray[np.object_]:
    """Return the name of each row's track, or "". A track is one animal's, whatever its tags."""
    name = table.identifiers("tag_id", required=not table.layout).to_numpy(object, copy=True)
    if table.layout in ("GPE3", "Wildlife Computers"):
        name = _from_transmitters(table, name)
    for headers in (ANIMALS, _DEPLOYMENTS):
        if column := next((c for c in map(table.find, headers) if c in table.others), None):
            return _by_animal(table, name, column, own_names=headers is ANIMALS)
    return name


def _from_transmitters(table: Table, name: NDArray[np.object_]) -> NDArray[np.object_]:
    """Return each row's DeployID, or else its transmitter's, or the Ptt, or the file's name."""
    if (blank := name == "").any():
        ptt = table.text(table.find("Ptt") or "")
        pairs = pd.DataFrame({"name": name, "ptt": ptt})[~blank].drop_duplicates()
        known = pairs.drop_duplicates("ptt", keep=False).set_index("ptt")["name"].to_dict()
        name[blank] = [known.get(code) or code or Path(table.source).stem for code in ptt[blank]]
        table.notes.guess(
            f"{table.name_rows(blank)}: DeployID is blank, so the track is "
            f"{quote_all(pd.unique(name[blank]), 5)}."
        )
    return name


def _by_animal(table: Table, tag: NDArray, column: str, own_names: bool) -> NDArray[np.object_]:
    animal = table.identifiers(column).to_numpy(object)
    blank = animal == ""
    pairs = pd.DataFrame({"tag": tag, "animal": animal})[~blank].drop_duplicates()
    reused = pairs["tag"][pairs["tag"].duplicated()].unique()
    doubled = own_names and pairs["animal"].duplicated().any()
    undeployed = table.layout == "Movebank" and not blank.all()
    if not (len(reused) or doubled):
        return np.where(blank & undeployed, "", tag)
    header = table.headers["tag_id"]
    if "tag_id" in (table.options.columns or {}):
        if len(reused):
            table.notes.doubt(
                f"In {table.source}, {header} {reused[0]!r} has more than one {column}, and is "
                f"one track. For a track by animal, pass columns={{'tag_id': {column!r}}}."
            )
        return tag
    table.notes.guess(
        f"In {table.source}, {header!r} and {column!r} do not go one to one, so {column!r} tells "
        "the animals apart."
    )
    shared = np.isin(tag, reused)
    if not own_names:  # deployments may be counted afresh for each tag
        return np.where(shared, np.where(blank, "", tag + "/" + animal), tag)
    only = pairs.drop_duplicates("tag").set_index("tag")["animal"].to_dict()
    name = animal.copy()
    fill = blank & ~shared & (not undeployed)
    name[fill] = [only.get(each, each) for each in tag[fill]]
    return name


def unwanted(table: Table) -> dict[str, NDArray[np.bool_]]:
    """Return the rows that the table itself marks as bad, by reason."""
    marks = {"visible is false": table.flags("visible")[1]}
    for name in table.others:
        key = key_of(name)
        if "visible" in table and key.endswith("markedoutlier"):
            continue  # Movebank's visible sums these up, with any overrides
        if (_OUTLIER.fullmatch(key) or _WANTED.fullmatch(key)) and table.is_flag(name):
            yes, no = table.flags(name)
            marks[f"{name} marks an outlier"] = yes if _OUTLIER.fullmatch(key) else no
        elif name not in table.used and _may_mark_outliers(table, name):
            table.notes.doubt(
                f"The column {name!r} of {table.source} may mark outliers, and all fixes are read. "
                f"Keep only the good ones with where={{{name!r}: ...}}."
            )
    if classes := table.first_of(*_CLASSES):
        marks["Argos class Z"] = np.isin(table.text(classes), ("Z", "z"))
    return marks


def _may_mark_outliers(table: Table, name: str) -> bool:
    if _QUALITY.fullmatch(key_of(name)):
        return len(table.kinds(name)) > 1
    judges = re.search("status|state|quality|filter|check|class|type", key_of(name))
    return bool(judges and _BAD & set(map(plain, cells_of(table.frame[name]).texts.to_pylist())))


def doubt_unread(table: Table, date: Dates) -> None:
    """List the columns that are not read, and warn of any that hold clock times or errors."""
    for name in table.note_unread():
        texts = cells_of(table.frame[name].head(1000)).texts
        clocks = matching(texts, r"^\d\d?:\d\d(:\d\d)?$").mean() > 0.5
        if clocks and (date.precision == Precision.DAY).all() and "sun" not in key_of(name):
            table.notes.doubt(not_read_as("clock", name, table.source))
        elif _ERROR.fullmatch(key_of(name)) and not {"sd", "sd_lon"} & set(table.headers):
            table.notes.doubt(
                f"The column {name!r} of {table.source} may give the fixes' errors, and is not "
                "read. Give standard deviations in degrees, as sd_lon and sd_lat."
            )


def errors(table: Table, lat: Floats) -> tuple[Floats, Floats]:
    """Return each fix's standard deviations in degrees of longitude and of latitude, or NaN."""
    shrink = np.maximum(np.cos(np.radians(lat)), 1e-3)
    found = []
    for name, ellipse in zip(("sd_lon", "sd_lat"), _ellipses(table), strict=True):
        sd = ellipse / shrink if name == "sd_lon" else ellipse
        for column in ("sd", name):
            if column in table:
                values = table.measures(column)
                table.refuse(values < 0, f"{column} is {{}}. Give degrees, 0 or more.", show=column)
                codes, stated = table.units_of(column)
                linear = np.array([plain(unit) in units.METRES for unit in stated])[codes]
                values = np.where(linear & (name == "sd_lon"), values / shrink, values)
                sd = np.where(np.isnan(values), sd, values)
        found.append(sd)
    return found[0], found[1]


def _ellipses(table: Table) -> tuple[Floats, Floats]:
    """Return the errors east and north, in degrees of latitude, that error ellipses give.

    An Argos ellipse's semi-axes are √2 standard deviations (McClintock et al. 2015).
    """
    if not {"semi_major", "error_radius"} & set(table.headers):
        return np.full(len(table), np.nan), np.full(len(table), np.nan)
    names = ("semi_major", "semi_minor", "error_radius", "orientation")
    major, minor, radius, angle = map(table.measures, names)
    for name, values in zip(names[:3], (major, minor, radius), strict=True):
        table.refuse(values < 0, f"{name} is {{}}. Give metres, 0 or more.", show=name)
    whole = (major > 0) & ~np.isnan(minor)
    east = np.where(np.isnan(angle), 0.5, np.sin(np.radians(angle)) ** 2)  # clockwise from north
    circle = np.where(radius > 0, radius, np.where(major > 0, major, np.nan))
    x, y = (
        np.where(whole, np.sqrt(major**2 * share + minor**2 * (1 - share)), circle)
        for share in (east, 1 - east)
    )
    if not np.isnan(x).all():
        table.notes.guess(
            f"The error ellipses of {table.source} give sd_lon and sd_lat. Their semi-axes are "
            "taken as √2 standard deviations, as Argos gives them."
        )
    metres = np.sqrt(2) * 1000 * KM_PER_DEGREE
    return x / metres, y / metres


def with_midnights(table: Table, date: Dates, track: NDArray[np.intp]) -> Dates:
    """Read bare dates among a track's clock times as the midnights that R writes so."""
    bare, timed = date.precision == Precision.DAY, date.precision == Precision.INSTANT
    if not (bare.any() and timed.any()):
        return date
    n_bare, n_timed = np.bincount(track, bare), np.bincount(track, timed)
    midnight = np.zeros(len(track), dtype=bool)
    if "date" in table and not {"clock", "hour"} & set(table.headers):
        codes, texts = cells_of(table.frame["date"])[:2]
        written = matching(texts, r"(^|[ T])0?0:00(:00)?([^:\d]|$)")[codes] & timed
        midnight = bare & ((np.bincount(track, written) == 0) & (2 * n_timed >= n_bare))[track]
    start = date.start.copy()
    if table.options.timezone:
        start[midnight] = to_utc(start[midnight], table.options.timezone)
        midnight &= ~np.isnat(start)
    if midnight.any():
        table.notes.guess(
            f"{table.name_rows(midnight)}: a date with no clock time, among others that have one, "
            "is read as midnight."
        )
    day = track * 10**6 + date.start.astype("M8[D]").astype(np.int64)
    if (unsure := bare & ~midnight & np.isin(day, day[timed])).any():
        table.notes.doubt(
            f"{table.name_rows(unsure)}: the fix has no clock time, and others that day have one. "
            "It is put at noon. If it is midnight, write 00:00."
        )
    start = np.where(midnight, start, date.start)
    precision = np.where(midnight, Precision.INSTANT, date.precision).astype(np.int8)
    return Dates(start, np.where(midnight, start, date.end), precision)


def stranded_zeros(
    table: Table, zero: NDArray[np.bool_], lon: Floats, lat: Floats, track: NDArray[np.intp]
) -> NDArray[np.bool_]:
    """Return the fixes at 0,0 that are far from all others of their track."""
    if not zero.any():
        return zero
    far = fillers.distance(lon, lat, lon[zero][0], lat[zero][0])
    near = np.bincount(track, ~zero & (far <= fillers.NEAR)) > 0
    return zero & ~near[track] & (~zero & (far > fillers.NEAR)).any()
