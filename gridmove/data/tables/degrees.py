"""A table's column of longitudes or latitudes, as signed degrees."""

import re
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gridmove.data.tables import numerals

if TYPE_CHECKING:
    from gridmove.data.tables.table import Table


def read_axis(table: "Table", name: str, letters: str, swapped: str) -> NDArray[np.float64]:
    """Read degrees whose hemispheres are `letters`. `swapped` is the advice if they are not."""
    values = table.numeric(name)
    if name in table and (quick := numerals.quick_degrees(table.frame[name])):
        values, commas = quick
        if commas:
            table.notes.guess(f"Numbers in {table.source} have decimal commas.")
    if values is None:
        codes, texts = table.cells(name)[:2]
        values = table.plain_numbers(texts)
        if (odd := np.isinf(values)).any():
            tidy = numerals.tidy(texts.filter(odd).to_pylist())
            values[odd], found = zip(*map(numerals.read_degrees, tidy), strict=True)
            odd[odd] = [letter not in letters for letter in found]
            table.refuse(odd[codes], f"{name} is {{}}, of the other axis. {swapped}", show=name)
            if (ledger := numerals.matching(texts, r"^\(|-$")).any():
                first = texts.filter(ledger)[0].as_py()
                table.notes.guess(f"In {name} of {table.source}, {first!r} is negative.")
            if packed := [t for t in tidy if re.fullmatch(r"\D*\d{4,5}([.,]\d+)?\D*", t)]:
                table.notes.guess(f"In {name} of {table.source}, {packed[0]!r} ends in minutes.")
        values = values[codes]
    advice = "not a finite number of degrees. Write it as -12.5, 12.5S or 12°30'S."
    table.refuse(np.isinf(values), f"{name} is {{}}, which is {advice}", show=name)
    return _with_parts(table, name, letters, values)


def _with_parts(table: "Table", name: str, letters: str, values: NDArray) -> NDArray[np.float64]:
    """Add the minutes, seconds and hemisphere that have columns of their own."""
    for part, size in ((f"{name}_minutes", 60), (f"{name}_seconds", 3600)):
        if part in table:
            extra = np.nan_to_num(table.numbers(part))
            bad = (extra < 0) | (extra >= 60) | ((extra > 0) & (size == 60) & (values % 1 > 0))
            table.refuse(bad, f"{part} is {{}}. Give 0 to 59.9, beside whole degrees.", show=part)
            values = values + np.copysign(extra / size, values)
    if (part := f"{name}_hemisphere") in table:
        side = np.array([text[:1].upper() for text in table.text(part)])
        bad = ~np.isnan(values) & ~np.isin(side, list(letters))
        bad |= (values < 0) & (side == letters[0])
        table.refuse(bad, f"{part} is {{}}. Give {' or '.join(letters)}, and no sign.", show=part)
        values = np.where(side == letters[1], -np.abs(values), values)
    return values
