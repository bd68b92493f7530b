"""From a table or two of conventional tags to checked rows."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridmove._core import calendar
from gridmove._core.types import Floats
from gridmove._core.wording import cells_of, count_of
from gridmove.data.dates.parser import Precision
from gridmove.data.logbooks import squares
from gridmove.data.tables import numerals, positions
from gridmove.data.tables.headers import LON, key_of, not_read_as
from gridmove.data.tables.table import Table
from gridmove.data.tags import columns as tag_columns
from gridmove.data.tags import fillers
from gridmove.data.tags.columns import SPECIES_CODES
from gridmove.data.tags.recoveries import join
from gridmove.errors import InputError
from gridmove.space.distance import great_circle_km

_ORDER = [
    *("row", "tag_id", "release_start", "release_end", "release_monthly", "release_lon"),
    *("release_lat", "count", "recovered", "recapture_start", "recapture_end", "recapture_lon"),
    *("recapture_lat", "fleet", "release_length", "programme", "recapture_sd", "candidate_weight"),
]
_CODES = set(SPECIES_CODES.values())
_MAX_COUNT = 10**12  # far above any release, and sums of such counts still fit in int64
_INCOMPLETE = "the release has no month or no position"
_RELEASE_DATES = (Precision.MONTH, Precision.DAY, Precision.INSTANT, Precision.QUARTER)
# Unread columns that could change the result, and how.
_MATTERS = {
    r"(n|no|num|number)(of)?(fish|tags)?(recaptured|recovered|recaptures|recoveries|returned)": (
        "may count recaptures. Give those a row of their own, with a count"
    ),
    r".*(outlier|exclude|invalid|reject|cancel).*|(is)?(valid|keep|use|good)": (
        "may mark bad rows, and all rows are read. Pick the good ones with where="
    ),
    r".*quad(rant|id)?": "may give the signs of positions, which are read as they stand",
}


def none_skipped() -> pd.DataFrame:
    """Return an empty list of skipped rows."""
    return _skipped("", np.empty(0, dtype=np.int64), np.empty(0, dtype=str), "")


class TagOptions(NamedTuple):
    """What dates and positions stand for. `read_tags` describes these keywords."""

    monthly: bool | None
    square: float
    corner: str | None
    skip_incomplete: bool | None

    def positions(
        self,
        table: Table,
        event: str,
        no_event: NDArray[np.bool_] | None = None,
        others: Callable[[], tuple[Floats, Floats]] | None = None,
    ) -> tuple[Floats, Floats]:
        """Return the positions of the release or the recapture.

        0,0 is missing in rows that show `no_event`, and in all if it is far from the `others`.
        """
        names = f"{event}_lon", f"{event}_lat"
        x, y = fillers.without_nines(table, *positions.read_pair(table, *names, False), *names)
        centres = squares.to_centres(x, y, self.square, self.corner, table.options.projected)
        lon, lat = positions.to_degrees(table, *centres, *names)
        if not (zero := (x == 0) & (y == 0)).any():
            return lon, lat
        filler = zero & (no_event if no_event is not None else False)
        sole = event == "release" and zero.all()  # as in a simulation
        if not sole and fillers.stranded(zero, lon, lat, others):
            filler = zero
        fillers.record(table, filler, f"the {event} position 0,0", *names)
        fillers.doubt_zeros(table, zero & ~filler, x, y, f"the {event}")
        return np.where(filler, np.nan, lon), np.where(filler, np.nan, lat)


def _read(table: Table) -> list[str]:
    return [name for name in table.headers if name != "species"]


def _skipped(source: str, rows: NDArray, tag_id: NDArray, reason: NDArray | str) -> pd.DataFrame:
    return pd.DataFrame({"source": source, "row": rows, "tag_id": tag_id, "reason": reason})


def _leave_out(table: Table, keep: NDArray[np.bool_]) -> tuple[Table, pd.DataFrame]:
    if keep.all():
        return table, none_skipped()
    if not keep.any():
        raise InputError(f"No row of {table.source} has a release date and position.")
    table.notes.doubt(
        f"{table.name_rows(~keep)}: {_INCOMPLETE}. "
        f"{count_of((~keep).sum(), 'row')} left out: see Tags.skipped."
    )
    lost = table.take(~keep)
    return table.take(keep), _skipped(table.source, lost.rows, lost.text("tag_id"), _INCOMPLETE)


def _releases(table: Table, how: TagOptions) -> tuple[Table, dict[str, Any], pd.DataFrame]:
    """Return the rows that have a release, their columns, and a list of the other rows."""
    skip = bool(table.layout) if how.skip_incomplete is None else how.skip_incomplete
    release = fillers.dates(table, "release_date", long=True, monthly=bool(how.monthly))
    dated = np.isin(release.precision, _RELEASE_DATES)
    keep, usable = dated, table
    if skip:  # the other cells of such a row may be anything
        keep = dated & (table.text("release_lon") != "") & (table.text("release_lat") != "")
        usable = table if keep.all() else table.take(keep)
    if not skip and not dated.all():
        _refuse_release(table, ~dated, "release_date", how)
        usable = table.take(keep)
    if not keep.any():
        _leave_out(table, keep)

    def caught() -> tuple[Floats, Floats]:
        x, y = positions.read_pair(usable, "recapture_lon", "recapture_lat", False)
        return positions.from_crs(table.options.crs, x, y)

    lon, lat = how.positions(usable, "release", others=caught)
    placed = ~np.isnan(lon)
    if not skip and not placed.all():
        _refuse_release(usable, ~placed, "release_lon", how)
    keep[keep] = placed
    table, skipped = _leave_out(table, keep)
    table = _with_count(table)
    own = {
        "row": table.rows,
        "tag_id": table.identifiers("tag_id"),
        "release_start": release.start[keep],
        "release_end": release.end[keep],
        "release_monthly": np.isin(release.precision[keep], (Precision.MONTH, Precision.QUARTER)),
        "release_lon": lon[placed],
        "release_lat": lat[placed],
        "count": _counts(table),
        "release_length": fillers.lengths(table),
        "programme": table.names("programme"),
    }
    _doubt_double_tags(table, own)
    return table, own, skipped


def _refuse_release(table: Table, bad: NDArray[np.bool_], name: str, how: TagOptions) -> None:
    """Refuse releases that lack something. Unless told not to, leave out those with fillers."""
    remedy = "or pass skip_incomplete=True to leave such rows out."
    if name == "release_date":
        vague = bad & (fillers.dates(table, name, long=True).precision != Precision.MISSING)
        table.refuse(vague, f"{name} needs at least its quarter. Fill that in, {remedy}")
    if name in table.kept and name in table and how.skip_incomplete is None:
        bad = bad & (table.text(name) == "")
    table.refuse(bad, f"{name} is missing. Fill it in, {remedy}")


def _with_count(table: Table) -> Table:
    """Settle a column such as `fish` or `number`, which may or may not count the fish."""
    if "count" in table or "count" in (table.options.columns or {}):
        return table
    for name in table.others:
        if not key_of(name) or not re.fullmatch(tag_columns.UNSURE_COUNTS, key_of(name)):
            continue
        codes, texts = cells_of(table.frame[name])[:2]
        values = numerals.plain_numbers(texts)[codes]
        if not np.isfinite(values).any() or (values == 1).all():
            continue
        # Numbers of fish repeat and do not run on, and no fish carries over three tags.
        whole = np.isfinite(values).all() and (values % 1 == 0).all() and values.min() >= 0
        repeats = whole and values.max() > 3 and len(np.unique(values)) <= len(values) / 2
        if repeats and (np.diff(values) == 1).mean() < 0.3:
            table.notes.doubt(
                f"The column {name!r} of {table.source} is read as the count of fish in each row. "
                "If it is not, pass columns={'count': None}."
            )
            return table.adopt(name, "count")
        table.notes.doubt(not_read_as("count", name, table.source))
    return table


def _doubt_double_tags(table: Table, own: dict[str, Any]) -> None:
    column = next((c for c in map(table.find, tag_columns.ANIMALS) if c in table.others), None)
    if column:
        fish = pd.DataFrame({"animal": table.text(column), "time": own["release_start"]})
        again = fish.duplicated() & ~fish.assign(tag=own["tag_id"]).duplicated()
        if (again := again.to_numpy() & (fish["animal"] != "").to_numpy()).any():
            table.notes.doubt(
                f"{table.name_rows(again)}: {column} repeats at one release with another tag, and "
                "each row is read as a fish. Keep one row for each animal."
            )


def _holds_species(table: Table, name: str) -> bool:
    if table.frame[name].dtype.kind in "biuf" or "species" in (table.options.columns or {}):
        return False
    some = cells_of(table.frame[name].iloc[:: len(table) // 500 + 1]).texts.to_pylist()
    return len({SPECIES_CODES.get(text, text) for text in map(str.lower, some)} & _CODES) > 1


def _note_unread(table: Table) -> None:
    """List the columns that are not read, and warn of those that could change the result."""
    for name in table.note_unread():
        if "species" not in table and "release_lon" in table and _holds_species(table, name):
            table.notes.doubt(not_read_as("species", name, table.source))
        for pattern, why in _MATTERS.items():
            if re.fullmatch(pattern, key_of(name)) and set(table.kinds(name)) - {"0"}:
                table.notes.doubt(f"The column {name!r} of {table.source} {why}.")


def _recaptures(
    table: Table, how: TagOptions, releases: dict[str, Any], alone: bool = False
) -> dict[str, Any]:
    recapture = fillers.dates(table, "recapture_date", long=True, monthly=bool(how.monthly))
    last = fillers.dates(table, "recapture_date_end", long=True, monthly=bool(how.monthly))
    yes, no = table.flags("recaptured")
    fleet, header = table.names("fleet"), key_of(table.headers.get("fleet", "fleet"))
    named, undated = (fleet != "").to_numpy(bool), np.isnat(recapture.start)
    numbered = fleet.isin([str(number) for number in fillers.NUMBERS]).to_numpy(bool)
    released = releases["release_lon"], releases["release_lat"]
    no_event = undated & ~yes & (numbered | ~named)
    lon, lat = how.positions(table, "recapture", no_event, lambda: released)
    if table.kept & {"recapture_lon", "recapture_date"}:
        numbered = numbered & no_event & np.isnan(lon)
        fillers.record(table, numbered, "the number in fleet", "fleet")
        fleet, named = fleet.mask(numbered, ""), named & ~numbered
    ranged = ~np.isnat(last.start)
    table.refuse(
        ranged & ~((last.end > recapture.start) | (last.start >= recapture.start)),
        "recapture_date_end is {}, and recapture_date is later or missing. Correct one of them.",
        show="recapture_date_end",
    )
    sd, weight = table.measures("recapture_sd"), table.numbers("candidate_weight")
    table.refuse(sd < 0, "recapture_sd is {}. Give degrees, 0 or more.", show="recapture_sd")
    table.refuse(weight < 0, "candidate_weight is {}. Give 0 or more.", show="candidate_weight")

    described = ~undated | ~np.isnan(lon)
    # Beside a bare `lon`, as in a table of effort, `fleet` says no more than `gear` does.
    bare = header == "fleet" and key_of(table.headers.get("release_lon", "")) in LON
    vague = (bare or header in tag_columns.GEAR) and "fleet" not in (table.options.columns or {})
    if vague and not alone and (named & ~(yes | described)).any():
        raise InputError(
            f"{table.name_rows(named & ~(yes | described))}: {table.headers['fleet']!r} is filled "
            "with no other sign of a recapture, so it may be the gear of the release. If it is, "
            "pass columns={'fleet': None}. If it caught the fish again, pass "
            f"columns={{'fleet': {table.headers['fleet']!r}}}."
        )
    if header == "rcgearcode" and (unclassified := (fleet == "UNCL").to_numpy(bool)).any():
        table.notes.guess(f"In fleet of {table.source}, 'UNCL' means missing.")
        fleet, named = fleet.mask(unclassified, ""), named & ~unclassified
    table.refuse(
        no & (described | named),
        "recaptured says no, but a recapture's date, position or fleet is filled. Set recaptured "
        "to 1 or empty those cells. The fleet is the one that caught the fish again.",
    )
    return {
        "recovered": ~no if alone else yes | described | named,
        "recapture_start": recapture.start,
        "recapture_end": np.where(ranged, last.end, recapture.end),
        "recapture_lon": lon,
        "recapture_lat": lat,
        "fleet": fleet,
        "recapture_sd": sd,
        "candidate_weight": weight,
    }


def from_one(table: Table, how: TagOptions) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the rows of a table that has both releases and recaptures, and those left out."""
    table, own, skipped = _releases(table, how)
    own |= _recaptures(table, how, own)
    _note_unread(table)
    return table.with_others({name: own[name] for name in _ORDER}, _read(table)), skipped


def from_two(
    whole: Table, table: Table, other: Table, how: TagOptions
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the joined rows, and the releases and recoveries that are left out."""
    table, own, incomplete = _releases(table, how)
    releases = table.with_others(own, _read(table))
    releases = releases.rename(columns={n: f"input_{n}" for n in _ORDER if n not in own})
    if (no := other.flags("recaptured")[1]).any():
        other.notes.guess(f"{other.name_rows(no)}: recaptured says no, so they are no recoveries.")
        other = other.take(~no)
    found = {"row": other.rows, "tag_id": other.identifiers("tag_id"), "count": _counts(other)}
    recoveries = other.with_others(found | _recaptures(other, how, own, alone=True), _read(other))
    _note_unread(table)
    _note_unread(other)
    unread = whole.take(~np.isin(whole.rows, table.rows)).text("tag_id")
    rows, reason = join(releases, recoveries, (table, other), unread)
    lost = reason != ""
    skipped = _skipped(other.source, other.rows[lost], other.text("tag_id")[lost], reason[lost])
    skipped = pd.concat([incomplete, skipped], ignore_index=True)
    return rows[[*_ORDER, *rows.columns.difference(_ORDER, sort=False)]], skipped


def doubt_swap(table: Table, rows: pd.DataFrame) -> None:
    """Notice that one of the two positions has its longitude and latitude swapped."""
    names = ["release_lon", "release_lat", "recapture_lon", "recapture_lat"]
    seen = np.flatnonzero(rows["recapture_lon"].notna())
    x, y, u, v = rows[names].take(seen[:: max(len(seen) // 5000, 1)]).to_numpy().T
    if len(x) >= 5 and np.abs(np.r_[x, u]).max() <= 90:
        given, swapped = (np.median(great_circle_km(x, y, a, b)) for a, b in ((u, v), (v, u)))
        if given > max(3 * swapped, 1500):
            table.notes.doubt(
                f"Half the recaptures of {table.source} are over {given:,.0f} km from their "
                f"release, and would be within {swapped:,.0f} km with longitude and latitude "
                "swapped. If one pair of columns is swapped, name them with columns=."
            )


def doubt_first_days(table: Table, rows: pd.DataFrame) -> None:
    """Notice months that a program has turned into their first days."""
    first = rows["release_start"].to_numpy()[:1]
    if not _first_days(first):
        return
    days = pd.unique(rows["recapture_start"].dropna().to_numpy())
    if len(days) >= 6 and not rows["release_monthly"].any():
        days = np.r_[days, pd.unique(rows["release_start"].to_numpy())]
        if _first_days(days):
            table.notes.doubt(
                f"Every date in {table.source} is the first of a month, and is read as that day. "
                "If they stand for months, pass monthly=True, and if not, monthly=False."
            )


def _first_days(times: NDArray[np.datetime64]) -> bool:
    return bool((times == calendar.month_dates(calendar.months_of(times))).all())


def _counts(table: Table) -> NDArray[np.int64]:
    if "count" not in table:
        return np.ones(len(table), dtype=np.int64)
    count = table.numbers("count", required=True)
    table.refuse(
        (count < 0) | (count > _MAX_COUNT) | (count != np.floor(count)),
        "count is {}. Give the number of fish in the row, as a whole number from 0 to 10^12.",
        show="count",
    )
    return count.astype(np.int64)
