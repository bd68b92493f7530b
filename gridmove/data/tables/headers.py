"""Which row of a table is its header, and which column holds what."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

from gridmove._core.wording import closest, plain, quote_all
from gridmove.data.tables.reading import Notes
from gridmove.errors import InputError

HEADER_ROWS = 200  # the header is looked for in this many rows
LON = ("lon", "long", "longitude", "lng", "lonx", "longitud", "decimallongitude", "londd")
LAT = ("lat", "latitude", "laty", "latitud", "decimallatitude", "latdd")
YEAR, MONTH, DAY = ("year", "yr", "yy", "yyyy"), ("month", "mon", "mm", "mo"), ("day", "dd")
QUARTER = ("quarter", "qtr", "qq")
_USUAL = {"lon": LON, "lat": LAT}
_POSITION = re.compile(r"((release|recapture)_)?(lon|lat)")
# Units and formats in a header that change nothing. "(W)" and "(mm)" are not among them.
_HARMLESS = re.compile(
    r"((decimal|dec)?(deg|degs|degrees?|dd)|decimal)?(e|n|east|north)?|wgs84|cm|utc|gmt|[dmyhs]{5,}"
)
_DEGREES = ("deg", "degs", "degree", "degrees", "d")
_POSITION_PARTS = {
    "hemisphere": ("hem", "hemi", "hemisphere", "dir", "direction", "ns", "ew"),
    "minutes": ("min", "mins", "minute", "minutes", "m"),
    "seconds": ("sec", "secs", "second", "seconds", "s"),
}


def joined(firsts: Iterable[str], seconds: Iterable[str]) -> tuple[str, ...]:
    """Return every name made of one word from each list, in both orders."""
    pairs = list(product(firsts, seconds))
    return (*(a + b for a, b in pairs), *(b + a for a, b in pairs))


@dataclass(frozen=True)
class Schema:
    """The columns of a kind of table.

    Attributes
    ----------
    usual : mapping
        Each column's plain name, with the other names that people use for it.
    required : sequence of str
        The columns that a table must have. A column of years will do for a date.
    fallback : mapping
        Names that are taken only if no usual one is there, the first before the second.
    hints : mapping
        For a column that is absent, a pattern for other columns that get a warning.
    """

    usual: Mapping[str, Sequence[str]]
    required: Sequence[str] = ()
    fallback: Mapping[str, Sequence[str]] = field(default_factory=dict)
    hints: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, required: Iterable[str], optional: Mapping[str, Sequence[str]]) -> "Schema":
        """Return a schema in which `required` is a list of names, or a mapping like `optional`."""
        given = required if isinstance(required, Mapping) else {}
        usual = {name: given.get(name, _USUAL.get(name, ())) for name in required}
        return cls({**usual, **optional}, list(usual))

    @cached_property
    def tiers(self) -> dict[str, list[set[str]]]:
        """For each column, sets of plain names from the surest to the least sure."""
        tiers = {}
        for name, usual in self.usual.items():
            sets = [{plain(name)}, set(map(plain, usual))]
            sets += [{plain(other)} for other in self.fallback.get(name, ())]
            if _POSITION.fullmatch(name):
                sets.append({a + b for a, b in product(set().union(*sets), _DEGREES)})
            tiers[name] = sets
        return tiers

    @cached_property
    def _owners(self) -> dict[str, str]:
        return {key: name for name, sets in self.tiers.items() for keys in sets for key in keys}

    def score(self, cells: Iterable[object], columns: Mapping[str, str | None] | None) -> int:
        """Return how many columns a row would name if it were the header."""
        keys = {key_of(cell) for cell in cells if isinstance(cell, str) and len(cell) < 200}
        given = {key_of(text) for pair in (columns or {}).items() for text in pair if text}
        return len(
            {self._owners.get(key, key) for key in keys if key in self._owners or key in given}
        )


def key_of(header: object) -> str:
    """Return a header without its case, spacing and punctuation, or a harmless unit."""
    match = re.fullmatch(r"(.+?)[(\[]([^(\[]*)[)\]]\s*", str(header), re.DOTALL)
    return plain(match[1] if match and _HARMLESS.fullmatch(plain(match[2])) else str(header))


def name_columns(
    header: Sequence[object],
    schema: Schema,
    columns: Mapping[str, str | None] | None,
    source: str,
    notes: Notes,
) -> tuple[list[str], dict[str, str]]:
    """Return the header with known columns under their plain names, and what each was called."""
    texts = [str(cell).strip() or f"unnamed_{i}" for i, cell in enumerate(header, start=1)]
    keys = [key_of(text) for text in texts]
    chosen = _chosen(texts, schema, columns or {}, source)
    found = {name: i for name, i in chosen.items() if i is not None}
    for tier in range(max(map(len, schema.tiers.values()))):
        for name, sets in schema.tiers.items():
            if name in found or name in chosen or tier >= len(sets):
                continue
            places = [
                i for i, key in enumerate(keys) if key in sets[tier] and i not in found.values()
            ]
            if len(places) > 1:
                a, b = places[:2]
                raise InputError(
                    f"Columns {a + 1} and {b + 1} of {source}, {texts[a]!r} and {texts[b]!r}, may "
                    f"both be {name}. Remove one, or pass columns={{{name!r}: {texts[a]!r}}}."
                )
            if places:
                found[name] = places[0]
    found |= _position_parts(keys, found, schema)
    guessed = [
        f"{texts[i]!r} as {name}"
        for name, i in sorted(found.items(), key=lambda item: item[1])
        if name not in chosen and keys[i] != plain(name)
    ]
    if guessed:
        notes.guess(f"Columns of {source} are read by their names: {', '.join(guessed)}.")
    by_place = {i: name for name, i in found.items()}
    names, taken = [], set(schema.usual) | set(found)
    for i, text in enumerate(texts):
        while i not in by_place and text in taken:
            text = f"input_{text}"
        names.append(by_place.get(i, text))
        taken.add(text)
    others = [text for i, text in enumerate(texts) if i not in by_place]
    _check_required(found, texts, others, schema, source)
    for name in schema.usual:
        if name not in found and name not in chosen:
            _hint(name, others, schema, source, notes)
    return names, {name: texts[i] for name, i in found.items()}


def find_column(name: object, headers: Sequence[str]) -> int | None:
    """Return the place of the header that is `name`, exactly or else in any case and spacing."""
    for same in (str.strip, plain, key_of):
        for i, header in enumerate(headers):
            if same(header) == same(str(name)):
                return i
    return None


def _chosen(
    texts: list[str], schema: Schema, columns: Mapping[str, str | None], source: str
) -> dict[str, int | None]:
    chosen: dict[str, int | None] = {}
    for name, header in columns.items():
        if name not in schema.usual and header in schema.usual:  # as DataFrame.rename has it
            name, header = str(header), name
        if name not in schema.usual:
            alike = closest(name, schema.usual)
            remedy = f"Did you mean {alike!r}?" if alike else f"Use {quote_all(schema.usual, 40)}."
            raise InputError(f"columns= has the unknown name {name!r}. {remedy}")
        place = find_column(header, texts) if header else None
        if header and place is None:
            raise InputError(
                f"columns= gives {header!r} for {name}, and {source} has no such column. "
                f"It has {quote_all(texts)}."
            )
        if place is not None and place in chosen.values():
            raise InputError(f"columns= gives {header!r} twice. A column can hold only one thing.")
        chosen[name] = place
    return chosen


def _position_parts(keys: list[str], found: Mapping[str, int], schema: Schema) -> dict[str, int]:
    """Find the columns of minutes, seconds and hemispheres that go with a column of degrees."""
    parts = {}
    for name in filter(_POSITION.fullmatch, found):
        stems = set().union(*schema.tiers[name])
        own = keys[found[name]]
        event = re.sub(r"(longitude|latitude|long|lon|lat).*", "", own)
        for part, endings in _POSITION_PARTS.items():
            # Beside a plain lat, lat_min is a minimum.
            if part != "hemisphere" and not own.endswith(_DEGREES):
                continue
            wanted = {
                k for k in keys for end in endings if k.endswith(end) and k[: -len(end)] in stems
            }
            wanted = {key for key in wanted if key.startswith(event)}
            if part == "hemisphere":
                wanted.add(event + ("ew" if name.endswith("lon") else "ns"))
            for i, key in enumerate(keys):
                if key in wanted and i not in found.values():
                    parts[f"{name}_{part}"] = i
    return parts


def _check_required(
    found: Mapping[str, int], texts: list[str], others: list[str], schema: Schema, source: str
) -> None:
    absent = [n for n in schema.required if not {n, n.replace("date", "year")} & set(found)]
    if absent:
        guesses = [(closest(name, others), name) for name in absent]
        hints = "".join(f" Is {guess!r} meant for {name!r}?" for guess, name in guesses if guess)
        raise InputError(
            f"There is no column {quote_all(absent)} in {source}, which has {quote_all(texts)}."
            f"{hints} Name the columns {', '.join(schema.required)}, or say which they are with "
            f"columns={{{absent[0]!r}: ...}}."
        )


def _hint(name: str, others: list[str], schema: Schema, source: str, notes: Notes) -> None:
    pattern = schema.hints.get(name)
    alike = next((text for text in others if pattern and re.search(pattern, plain(text))), None)
    # Names such as recapture_length differ from ours by a word, and are no slips.
    near = [text for text in others if abs(len(plain(text)) - len(plain(name))) <= 1]
    if alike := alike or closest(name, near, cutoff=0.88):
        notes.doubt(
            f"There is no column {name!r} in {source}, and its column {alike!r} is not read as "
            f"one. If that is what it holds, pass columns={{{name!r}: {alike!r}}}."
        )
