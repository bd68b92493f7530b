"""The record of what became of every input row."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

CLASSES = ("early", "censored", "excluded", "used")
BEFORE_RELEASE = "recaptured before release"
NO_EFFORT = "recaptured by a fleet with no effort"


@dataclass(frozen=True, eq=False)
class Audit:
    """What became of the input.

    Attributes
    ----------
    counts : dict
        Fish `released` on the grid, their `cohorts`, and those `recovered`, which are `early`,
        `censored`, `excluded` or `used`. With tracks, also the `tracks` and `fixes` used.
        The Kalman engine adds its `mean_paths`, the `stranded_paths` that ran onto land or off the
        grid, the `stranded_tracks` among those, the `stranded_recaptures` made after that, and with
        networks their `network_error_percent`.
    table : pandas.DataFrame
        A row for each row of tags: its `row` in the file, `tag_id`, `count`, `status`, `reason`,
        a `note` of anything changed, its cells, and how far each position was moved, in km.
    effort : pandas.DataFrame or None
        The rows of effort that were moved or left out.
    tracks : pandas.DataFrame or None
        Like `table`, for each fix.
    usable : float or None
        The share of reports that were fit for use, by which the chance of a return was scaled.
    outdated : tuple of str
        For a fit saved by an earlier release, the corrected rules that would now give other
        estimates.
    """

    counts: dict[str, int]
    table: pd.DataFrame
    effort: pd.DataFrame | None = None
    tracks: pd.DataFrame | None = None
    usable: float | None = None
    outdated: tuple[str, ...] = ()

    @staticmethod
    def no_tags() -> pd.DataFrame:
        """Return the table of a study with no conventional tags."""
        types = {"row": int, "tag_id": str, "count": int, "status": str, "reason": str, "note": str}
        for end in ("release", "recapture"):
            types |= {f"{end}_cell": int, f"{end}_moved_km": float}
        return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in types.items()})

    def __str__(self) -> str:
        table, counts, lines = self.table, self.counts, []
        if len(table):
            lines.append(
                f"{counts['released']:,} fish released in {counts['cohorts']:,} cohorts, "
                f"{counts['recovered']:,} recovered: "
                + ", ".join(f"{counts[name]:,} {name}" for name in reversed(CLASSES))
            )
            lines += _details(table, ["excluded", "left out"])
            if n := table.loc[table["reason"] == NO_EFFORT, "count"].sum():
                lines.append(
                    f"  Fleets with no effort returned {n:,} tag{'s' * int(n != 1)}, and M "
                    "includes their fishing. Mortality(other_fleets='estimate') takes it out."
                )
        for end in ("release", "recapture"):
            moved = table[table[f"{end}_moved_km"] > 0]
            if len(moved):
                lines.append(
                    f"  {moved['count'].sum():,} {end}s moved to the nearest sea cell, by up to "
                    f"{moved[f'{end}_moved_km'].max():.0f} km"
                )
        if self.tracks is not None:
            lines.append(f"{counts['tracks']:,} tracks with {counts['fixes']:,} fixes used")
            lines += _details(self.tracks.assign(count=1), ["excluded", "left out", "censored"])
        return "\n".join(lines)

    __repr__ = __str__


def _details(table: pd.DataFrame, statuses: list[str]) -> list[str]:
    odd = table[table["status"].isin(statuses)].groupby(["status", "reason"], observed=True)
    noted = table[table["note"] != ""].groupby("note", observed=True)
    lines = [f"  {n.sum():,} {status}: {reason}" for (status, reason), n in odd["count"]]
    return lines + [f"  {n.sum():,} noted: {note}" for note, n in noted["count"]]


class Verdicts:
    """Each row's status and reason: those of the first rule whose mask holds for it."""

    def __init__(self, *rules: tuple[str, str, NDArray[np.bool_]]) -> None:
        self._rules = [rule[:2] for rule in rules]
        self._rule = np.zeros(len(rules[0][2]), dtype=np.int8)
        for number in reversed(range(len(rules))):
            self._rule[rules[number][2]] = number

    def overrule(self, rows: NDArray, status: str, reason: str) -> None:
        """Give some rows another verdict."""
        self._rule[rows] = len(self._rules)
        self._rules.append((status, reason))

    def rows(self, status: str) -> NDArray[np.bool_]:
        """Return which rows have a status."""
        return np.array([name == status for name, _ in self._rules])[self._rule]

    def columns(self) -> dict[str, pd.Categorical]:
        """Return the audit's columns."""
        status, reason = zip(*self._rules, strict=True)
        return {
            n: pd.Categorical(x)[self._rule] for n, x in (("status", status), ("reason", reason))
        }


class Notes:
    """What was changed or assumed for each row."""

    def __init__(self, n_rows: int) -> None:
        self._texts: list[str] = []
        self._bits = np.zeros(n_rows, dtype=np.int16)

    def add(self, rows: NDArray, text: str) -> None:
        """Note something of some rows."""
        self._bits[rows] |= 1 << len(self._texts)
        self._texts.append(text)

    def column(self) -> pd.Categorical:
        """Return each row's notes as one text."""
        codes, kinds = pd.factorize(self._bits)
        texts = ["; ".join(t for j, t in enumerate(self._texts) if kind >> j & 1) for kind in kinds]
        return pd.Categorical.from_codes(codes, texts)
