"""Releases and recoveries from two tables, joined on the tag number."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridmove._core.wording import count_of, quote_all
from gridmove.data.tables.table import Table
from gridmove.errors import InputError

ORPHAN = "no release has this tag number"
REPEAT = "the tag is already recovered in another row"
ELSEWHERE = "its release is not among the rows read"


def join(
    releases: pd.DataFrame, recoveries: pd.DataFrame, tables: tuple[Table, Table], unread: NDArray
) -> tuple[pd.DataFrame, NDArray[np.object_]]:
    """Return a row for each recovery and for the rest of each release, in the releases' order.

    Also return why each recovery is left out, or "". `unread` holds the tag numbers of releases
    that were left out.
    """
    left, right = tables
    codes = pd.factorize(pd.concat([releases["tag_id"], recoveries["tag_id"]]))[0]
    tag, found = codes[: len(releases)], codes[len(releases) :]
    times_released = np.bincount(tag, minlength=codes.max() + 1)
    known = (times_released[found] > 0) & (recoveries["tag_id"] != "").to_numpy()
    elsewhere = recoveries["tag_id"].isin(unread[unread != ""]).to_numpy()
    reason = np.where(known, "", np.where(elsewhere, ELSEWHERE, ORPHAN)).astype(object)
    if (known & elsewhere).any():
        _settle_shared(known & elsewhere, reason, tables)
        known = reason == ""
    if len(recoveries) and (reason == ORPHAN).all():
        raise InputError(
            f"No tag number in {right.source}, such as {recoveries['tag_id'].iloc[0]!r}, is in "
            f"{left.source}, which has {releases['tag_id'].iloc[-1]!r}. Write them alike, with "
            "any leading zeros, or name their column with columns={'tag_id': ...}."
        )

    match = np.full(len(recoveries), -1)
    last = np.zeros(len(times_released), dtype=np.intp)
    last[tag] = np.arange(len(tag))
    fish, wanted = releases["count"].to_numpy().copy(), recoveries["count"].to_numpy()
    simple = known & (times_released[found] == 1) & (np.bincount(found)[found] == 1)
    simple &= wanted <= fish[last[found]]
    match[simple] = last[found[simple]]
    fish[match[simple]] -= wanted[simple]
    if (known & ~simple).any():
        _match_repeats(releases, recoveries, tag, found, known & ~simple, match, fish)
    reason[known & (match < 0)] = REPEAT
    _report(releases, recoveries, tables, times_released[tag] > 1, reason)

    used = np.flatnonzero(match >= 0)
    untouched = np.bincount(match[used], minlength=len(releases)) == 0
    rest = np.flatnonzero((fish > 0) | untouched)
    release, recovery = np.r_[match[used], rest], np.r_[used, np.full(len(rest), -1)]
    order = np.argsort(release, kind="stable")
    joined = releases.take(release[order]).reset_index(drop=True)
    joined["count"] = np.r_[wanted[used], fish[rest]][order]
    second = recoveries.drop(columns=["tag_id", "count"]).reindex(recovery[order])
    second = second.reset_index(drop=True).fillna({"fleet": "", "row": -1})
    second = second.astype({"row": np.int64}).assign(recovered=recovery[order] >= 0)
    for name in second.columns:
        label = name
        while label in joined:
            label = f"recovery_{label}"
        joined[label] = second[name]
    return joined, reason


def _settle_shared(shared: NDArray, reason: NDArray, tables: tuple[Table, Table]) -> None:
    """Settle recoveries whose number belongs both to a release that is read and to one not."""
    left, right = tables
    where = left.options.where or {}
    if where and all(right.find(header) for header in where):
        reason[shared & ~right.matches(where)] = ELSEWHERE
    else:
        left.notes.doubt(
            f"{right.name_rows(shared)}: the tag number also belongs to a release that is not "
            "read. The recovery is given to the one that is."
        )


def _match_repeats(
    releases: pd.DataFrame,
    recoveries: pd.DataFrame,
    tag: NDArray,
    found: NDArray,
    todo: NDArray,
    match: NDArray,
    fish: NDArray,
) -> None:
    """Give each recovery, earliest first, to the last release before it that has a fish left."""
    released = releases["release_start"].to_numpy()
    caught = recoveries["recapture_end"].to_numpy()
    instant = caught == recoveries["recapture_start"].to_numpy()
    caught = caught + instant.astype("m8[s]")
    wanted, weighted = (
        recoveries["count"].to_numpy(),
        recoveries["candidate_weight"].notna().to_numpy(),
    )
    options: dict[int, list[int]] = {}
    rows = np.flatnonzero(np.isin(tag, found[todo]))
    for row in rows[np.argsort(-released[rows].astype(np.int64), kind="stable")]:
        options.setdefault(tag[row], []).append(row)
    candidate_of: dict[int, int] = {}
    rows = np.flatnonzero(todo)
    for row in rows[np.argsort(caught[rows], kind="stable")]:
        if weighted[row] and found[row] in candidate_of:  # another candidate for the same fish
            match[row] = candidate_of[found[row]]
            continue
        earlier = [i for i in options[found[row]] if not released[i] >= caught[row]]
        # One that comes before every release is kept, for the fit's audit to judge.
        free = (i for i in earlier or options[found[row]] if fish[i] >= wanted[row])
        if (place := next(free, None)) is not None:
            match[row] = place
            fish[place] -= wanted[row]
            if weighted[row]:
                candidate_of[found[row]] = place


def _report(
    releases: pd.DataFrame,
    recoveries: pd.DataFrame,
    tables: tuple[Table, Table],
    repeated: NDArray,
    reason: NDArray,
) -> None:
    left, right = tables
    if (repeated := repeated & (releases["tag_id"] != "").to_numpy()).any():
        left.notes.doubt(
            f"{left.name_rows(repeated)}: tag numbers repeat "
            f"({quote_all(releases['tag_id'][repeated].unique(), 5)}). Each row is a release, and "
            "a recovery goes to the last one before it."
        )
    for why, kind in ((ORPHAN, "orphan"), (REPEAT, "repeat"), (ELSEWHERE, "row")):
        if (rows := reason == why).any():
            tell = left.notes.guess if why == ELSEWHERE else left.notes.doubt
            numbers = quote_all(recoveries["tag_id"][rows].unique(), 5)
            tell(
                f"{right.name_rows(rows)}: {why} ({numbers}). "
                f"{count_of(rows.sum(), kind)} left out: see Tags.skipped."
            )
