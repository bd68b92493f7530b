"""From a table or two of conventional tags to checked rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridmove._core.wording import count_of
from gridmove.data.dates.parser import Precision
from gridmove.data.logbooks import squares
from gridmove.data.tables.headers import LON, key_of
from gridmove.data.tables.table import Table
from gridmove.data.tags import columns as tag_columns
from gridmove.data.tags.recoveries import join
from gridmove.errors import InputError
from gridmove.space.distance import great_circle_km

_ORDER = [
    *("row", "tag_id", "release_start", "release_end", "release_monthly", "release_lon"),
    *("release_lat", "count", "recovered", "recapture_start", "recapture_end", "recapture_lon"),
    *("recapture_lat", "fleet", "release_length", "programme", "recapture_sd", "candidate_weight"),
]
_MAX_COUNT = 10**12  # far above any release, and sums of such counts still fit in int64


def none_skipped() -> pd.DataFrame:
    """Return an empty list of skipped rows."""
    return _skipped("", np.empty(0, dtype=np.int64), np.empty(0, dtype=str), "")


class How(NamedTuple):
    """What dates and positions stand for. `read_tags` describes these keywords."""

    monthly: bool | None
    square: float
    corner: str | None

    def positions(
        self, table: Table, event: str, required: bool = False
    ) -> tuple[NDArray, NDArray]:
        """Return the positions of the release or the recapture."""
        lon, lat = table.positions(f"{event}_lon", f"{event}_lat", required)
        return squares.to_centres(lon, lat, self.square, self.corner)


def _read(table: Table) -> list[str]:
    return [name for name in table.headers if name != "species"]


def _skipped(source: str, rows: NDArray, tag_id: NDArray, reason: NDArray | str) -> pd.DataFrame:
    return pd.DataFrame({"source": source, "row": rows, "tag_id": tag_id, "reason": reason})


def complete(table: Table) -> tuple[Table, pd.DataFrame]:
    """Return the rows whose release has a date and a position, and a list of the rest."""
    precision = table.dates("release_date", long=True).precision
    keep = (precision != Precision.MISSING) & (precision <= Precision.INSTANT)
    keep &= (table.text("release_lon") != "") & (table.text("release_lat") != "")
    if not keep.any():
        raise InputError(f"No row of {table.source} has a release date and position.")
    if not keep.all():
        table.notes.doubt(
            f"{table.name_rows(~keep)}: the release has no month or no position. "
            f"{count_of((~keep).sum(), 'row')} left out: see Tags.skipped."
        )
    why = "the release has no month or no position"
    return table.take(keep), _skipped(
        table.source, table.rows[~keep], table.text("tag_id")[~keep], why
    )


def _releases(table: Table, how: How) -> dict[str, Any]:
    release = table.dates("release_date", required=True, monthly=bool(how.monthly))
    lon, lat = how.positions(table, "release", required=True)
    length = table.numbers("release_length")
    table.refuse(length <= 0, "release_length is {}. Give cm above 0.", show="release_length")
    return {
        "row": table.rows,
        "tag_id": table.strings("tag_id"),
        "release_start": release.start,
        "release_end": release.end,
        "release_monthly": release.precision == Precision.MONTH,
        "release_lon": lon,
        "release_lat": lat,
        "count": _counts(table),
        "release_length": length,
        "programme": table.strings("programme"),
    }


def _recaptures(table: Table, how: How, alone: bool = False) -> dict[str, Any]:
    recapture = table.dates("recapture_date", long=True, monthly=bool(how.monthly))
    lon, lat = how.positions(table, "recapture")
    last = table.dates("recapture_date_end", long=True, monthly=bool(how.monthly))
    ranged = ~np.isnat(last.start)
    table.refuse(
        ranged & ~((last.end > recapture.start) | (last.start >= recapture.start)),
        "recapture_date_end is {}, and recapture_date is later or missing. Correct one of them.",
        show="recapture_date_end",
    )
    sd, weight = table.numbers("recapture_sd"), table.numbers("candidate_weight")
    table.refuse(sd < 0, "recapture_sd is {}. Give degrees, 0 or more.", show="recapture_sd")
    table.refuse(weight < 0, "candidate_weight is {}. Give 0 or more.", show="candidate_weight")

    yes, no = table.flags("recaptured")
    described = ~np.isnat(recapture.start) | ~np.isnan(lon)
    fleet, header = table.strings("fleet"), key_of(table.headers.get("fleet", "fleet"))
    named = (fleet != "").to_numpy(bool)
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


def from_one(table: Table, how: How) -> pd.DataFrame:
    """Return the rows of a table that has both releases and recaptures."""
    own = _releases(table, how) | _recaptures(table, how)
    return table.with_others({name: own[name] for name in _ORDER}, _read(table))


def from_two(
    whole: Table, table: Table, other: Table, how: How
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the joined rows, and the recoveries that are left out."""
    own = _releases(table, how)
    releases = table.with_others(own, _read(table))
    releases = releases.rename(columns={n: f"input_{n}" for n in _ORDER if n not in own})
    if (no := other.flags("recaptured")[1]).any():
        other.notes.guess(f"{other.name_rows(no)}: recaptured says no, so they are no recoveries.")
        other = other.take(~no)
    own = {"row": other.rows, "tag_id": other.strings("tag_id"), "count": _counts(other)}
    recoveries = other.with_others(own | _recaptures(other, how, alone=True), _read(other))
    unread = whole.take(~np.isin(whole.rows, table.rows)).text("tag_id")
    rows, reason = join(releases, recoveries, (table, other), unread)
    lost = reason != ""
    skipped = _skipped(other.source, other.rows[lost], other.text("tag_id")[lost], reason[lost])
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
    if (first != first.astype("M8[M]")).any():
        return
    days = pd.unique(rows["recapture_start"].dropna().to_numpy())
    if len(days) >= 6 and not rows["release_monthly"].any():
        days = np.r_[days, pd.unique(rows["release_start"].to_numpy())]
        if (days == days.astype("M8[M]")).all():
            table.notes.doubt(
                f"Every date in {table.source} is the first of a month, and is read as that day. "
                "If they stand for months, pass monthly=True, and if not, monthly=False."
            )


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
