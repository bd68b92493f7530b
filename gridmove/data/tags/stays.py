"""Stays of electronic tags in named areas."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gridmove._core.wording import MISSING, quote_all, respelt
from gridmove.data.tables.headers import Schema
from gridmove.data.tables.reading import Options
from gridmove.data.tables.table import TableSource, open_table
from gridmove.data.tags import fillers, fixes
from gridmove.data.tags.columns import SPECIES, SPECIES_HINT, TAG_IDS
from gridmove.errors import InputError

_SCHEMA = Schema(
    {
        "tag_id": (),
        "area": ("stock_area", "region", "zone", "stratum"),
        "start": ("start_date", "date_start", "first_date", "from", "entry_date"),
        "end": ("end_date", "date_end", "last_date", "to", "exit_date"),
        "species": (),
    },
    ("tag_id", "area", "start", "end"),
    {"tag_id": TAG_IDS, "species": SPECIES},
    SPECIES_HINT,
)
_NO_AREA = MISSING | {"character(0)"}  # what R writes for a position in no polygon


@dataclass(frozen=True, eq=False, repr=False)
class Stays:
    """Checked stays, as `read_stays` returns them.

    Attributes
    ----------
    table : pandas.DataFrame
        One row for each input row, in order: its `row`, `tag_id`, `area` ("" if unknown), the
        instants `start` and `end`, and the input's other columns.
    source : str
        The file's name, or "the stays table".
    guesses : tuple of str
        What was assumed in reading.
    """

    table: pd.DataFrame
    source: str
    guesses: tuple[str, ...]

    @property
    def areas(self) -> tuple[str, ...]:
        """The areas' sorted names."""
        return tuple(sorted(set(self.table["area"]) - {""}))

    def __repr__(self) -> str:
        tags = self.table["tag_id"].nunique()
        return f"<Stays from {self.source}: {tags:,} tags in {quote_all(self.areas, 20)}>"


def read_stays(
    source: TableSource,
    *,
    areas: Mapping[str, str | None] | None = None,
    columns: Mapping[str, str | None] | None = None,
    where: Mapping[str, Any] | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Stays:
    """Read the times that electronic tags spent in named areas.

    Parameters
    ----------
    source : path, pandas.DataFrame or xarray.Dataset
        A table with `tag_id`, `area`, `start` and `end`. The end's day or month is included.
    areas : mapping, optional
        New names for some areas, which can merge them. None makes an area unknown.
    columns, where, dayfirst, timezone, encoding, sheet : optional
        As in `read_tags`.

    Returns
    -------
    Stays
        With every row. A stay in an unknown area gives no transition.
    """
    options = Options(columns, where, dayfirst, timezone, None, encoding, sheet)
    table = open_table(source, "stays", _SCHEMA, options).select(where)
    start, end = fillers.dates(table, "start").start, fillers.dates(table, "end").end
    table.refuse_missing("start", np.isnat(start))
    table.refuse_missing("end", np.isnat(end))
    table.refuse(end <= start, "the stay does not end after it starts. Check its dates.")
    area = pd.Series(table.names("area", missing=_NO_AREA).to_numpy(object), dtype=object)
    if not isinstance(areas, Mapping | None):
        raise InputError("Give areas= as a mapping, such as {'W_MED': 'MED', 'E_MED': 'MED'}.")
    typed = respelt(map(str, areas or {}), area.unique())
    areas = {typed.get(old, old): new for old, new in (areas or {}).items()}
    if absent := [name for name in areas if name not in set(area)]:
        raise InputError(
            f"areas= names {quote_all(absent)}, and {table.source} has only "
            f"{quote_all(sorted(set(area) - {''}), 20)}. Check the spelling."
        )
    area = area.replace({old: new or "" for old, new in areas.items()})
    if (unknown := (area == "").to_numpy()).all():
        raise InputError(f"No row of {table.source} has an area. Fill them in.")
    if unknown.any():
        table.notes.guess(f"{table.name_rows(unknown)}: the area is unknown.")
    own = {"row": table.rows, "tag_id": fixes.track_names(table)}
    table.refuse_missing("tag_id", own["tag_id"] == "")
    table.note_unread()
    own |= {"area": np.asarray(area), "start": start, "end": end}
    return Stays(
        table.with_others(own, table.headers.keys() - {"species"}), table.source, table.guesses
    )
