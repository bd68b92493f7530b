"""Which row of a table is its header, and which column holds what."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import product

from gridmove._core.wording import closest, plain, quote_all, unaccented
from gridmove.data.tables import units
from gridmove.data.tables.reading import Guesses, Options
from gridmove.errors import InputError

HEADER_ROWS = 200  # the header is looked for in this many rows
LON = ("lon", "long", "longitude", "lng", "lonx", "longitud", "decimallongitude", "londd")
LAT = ("lat", "latitude", "laty", "latitud", "decimallatitude", "latdd")
YEAR = ("year", "yr", "yy", "yyyy", "ano", "annee")
MONTH, DAY = ("month", "mon", "mm", "mo", "mes", "mois"), ("day", "dd", "dia", "jour")
QUARTER = ("quarter", "qtr", "qq", "trimester", "trimestre")
DATE = ("date", "datetime", "dt", "fecha")
DAY_OF_YEAR = ("day of year", "doy", "yday", "jday", "julian day")
HOUR, MINUTE, SECOND = (
    ("hour", "hours", "hr", "hrs", "hh"),
    ("minute", "minutes", "min", "mins"),
    ("second", "seconds", "sec", "secs"),
)
CLOCK = ("time of day", "hora", "heure", "hms", "hhmm", "hhmmss")
X, Y = (
    ("x", "easting", "eastings", "utm x", "utm e"),
    ("y", "northing", "northings", "utm y", "utm n"),
)
_USUAL = {"lon": LON, "lat": LAT}
_POSITION = re.compile(r"((release|recapture)_)?(lon|lat)")
# Units and formats in a header that change nothing. "(W)" and "(mm)" are not among them.
_HARMLESS = re.compile(
    r"((decimal|dec)?(deg|degs|degrees?|dd)|decimal)?(e|n|east|north)?|wgs84|cm|utc|gmt|[dmyhs]{5,}"
)
# A column with one of these words describes another, and is not a form of it.
_ABOUT = re.compile(r"^(var|sd|se|std|err|min|max)|(var|sd|err|error|min|max|lower|upper|units?)$")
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
class TableLayout:
    """How a publisher lays out a table.

    Attributes
    ----------
    name : str
        Whose it is.
    signs : str
        Patterns, with spaces between them. Each must match one header's `key_of`, or none if it
        starts with "!".
    columns : mapping
        For some of the reader's columns, the headers that hold it, the best first. They come
        before any usual name. With no header the column is not read.
    required : sequence of str, optional
        In place of the schema's.
    """

    name: str
    signs: str
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    required: Sequence[str] | None = None

    def fits(self, keys: Sequence[str]) -> bool:
        """Tell whether a header has all the signs."""
        return all(
            any(re.fullmatch(sign.lstrip("!"), key) for key in keys) != sign.startswith("!")
            for sign in self.signs.split()
        )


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
    layouts : sequence of TableLayout
        The first that fits is used.
    """

    usual: Mapping[str, Sequence[str]]
    required: Sequence[str] = ()
    fallback: Mapping[str, Sequence[str]] = field(default_factory=dict)
    hints: Mapping[str, str] = field(default_factory=dict)
    layouts: Sequence[TableLayout] = ()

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


@lru_cache(maxsize=4096)
def key_of(header: str) -> str:
    """Return a header without its case, accents, spacing and punctuation, or a harmless unit."""
    name, unit = units.split_header(header) if header.rstrip()[-1:] in ")]" else (header, "")
    return plain(unaccented(name if _HARMLESS.fullmatch(plain(unit)) else header))


def name_columns(
    header: Sequence[object], schema: Schema, options: Options, source: str, notes: Guesses
) -> tuple[list[str], dict[str, str], str]:
    """Return the header with known columns under their plain names.

    Also return what each of those was called, and the name of the layout, or "".
    """
    texts = [str(cell).strip() or f"unnamed_{i}" for i, cell in enumerate(header, start=1)]
    keys = [key_of(text) for text in texts]
    chosen = _chosen(texts, schema, options.columns or {}, source)
    known = keys + [name for name, place in chosen.items() if place is not None]
    layout = next((each for each in schema.layouts if each.fits(known)), TableLayout("", ""))
    settled = dict(chosen)
    for name, headers in layout.columns.items():
        if name in schema.usual and name not in chosen:
            free = (keys.index(key) for key in map(key_of, headers) if key in keys)
            place = next((i for i in free if i not in settled.values()), None)
            if place is not None or not headers:
                settled[name] = place
    found = _by_name(texts, schema, settled, options.projected, source)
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
    required = schema.required if layout.required is None else layout.required
    _check_required(found, texts, others, required, source)
    for name in schema.usual:
        if name not in found and name not in settled:
            _hint(name, others, schema, source, notes)
    return names, {name: texts[i] for name, i in found.items()}, layout.name


def _by_name(
    texts: list[str],
    schema: Schema,
    settled: Mapping[str, int | None],
    projected: bool,
    source: str,
) -> dict[str, int]:
    """Return the place of each column: as it is `settled`, or else by its surest name."""
    found = {name: i for name, i in settled.items() if i is not None}
    keys, split = [key_of(text) for text in texts], [units.split_header(text) for text in texts]
    present = {*keys, *(key_of(name) for name, _ in split)}

    def claim(name: str, wanted: set[str]) -> None:
        if present.isdisjoint(wanted):
            return
        free = [i for i in range(len(texts)) if i not in found.values()]
        places = [i for i in free if keys[i] in wanted] or [
            i for i in free if split[i][1] and key_of(split[i][0]) in wanted
            if _may_be_in(name, split[i][1], projected)
        ]  # fmt: skip
        if len(places) > 1:
            a, b = places[:2]
            raise InputError(
                f"Columns {a + 1} and {b + 1} of {source}, {texts[a]!r} and {texts[b]!r}, may "
                f"both be {name}. Remove one, or pass columns={{{name!r}: {texts[a]!r}}}."
            )
        if places:
            found[name] = places[0]

    for name in filter(_POSITION.fullmatch, schema.tiers if projected else ()):
        if name not in settled:  # with crs=, x and y come before any degrees beside them
            axis = "|".join(map(plain, X if name.endswith("lon") else Y))
            own = set().union(*schema.tiers[name])
            claim(name, {key for key in own if re.search(f"^({axis})|(?<!lon|lat)({axis})$", key)})
    for tier in range(max(map(len, schema.tiers.values()))):
        for name, sets in schema.tiers.items():
            if name not in found and name not in settled and tier < len(sets):
                claim(name, sets[tier])
    for clock in [name for name in found if name.endswith("_clock") and name not in settled]:
        event = clock.removesuffix("clock")  # with no date beside it, release_time is the date
        if not {f"{event}date", f"{event}year"} & {*found, *settled}:
            found[f"{event}date"] = found.pop(clock)
    # With no column of hours, "min" and "sec" are something else.
    return {n: i for n, i in found.items() if re.sub("(minute|second)$", "hour", n) in found}


def _may_be_in(name: str, unit: str, projected: bool) -> bool:
    if _POSITION.fullmatch(name):
        return plain(unit) in (units.METRES if projected else units.DEGREES)
    if measure := units.measure_of(name):
        return plain(unit) in measure[1]
    return name == "effort" or (name.endswith("date") and " since " in unit)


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
    found: Mapping[str, int], texts: list[str], others: list[str], names: Sequence[str], source: str
) -> None:
    if not (absent := [n for n in names if not {n, n.replace("date", "year")} & set(found)]):
        return
    meant = {name: alike for name in absent if (alike := _meant_for(name, others))}
    hints = "".join(f" Is {alike!r} meant for {name!r}?" for name, alike in meant.items())
    example = meant if len(meant) == len(absent) else f"{{{absent[0]!r}: ...}}"
    raise InputError(
        f"There is no column {quote_all(absent)} in {source}, which has {quote_all(texts)}."
        f"{hints} Name the columns {', '.join(names)}, or say which they are with "
        f"columns={example}."
    )


def _meant_for(name: str, others: list[str]) -> str | None:
    """Return the header that is a slip for `name`, or that has it among its words."""
    others = [text for text in others if not _ABOUT.search(plain(text))]
    own = set(name.split("_"))
    holding = (text for text in others if own <= set(re.split(r"[\W_]+", text.lower())))
    return _slip(name, others, 0.8) or next(holding, None)


def _slip(name: str, others: list[str], cutoff: float) -> str | None:
    # Names such as recapture_length differ from ours by a word, and are no slips.
    near = [text for text in others if abs(len(plain(text)) - len(plain(name))) <= 1]
    return closest(name, near, cutoff)


def _hint(name: str, others: list[str], schema: Schema, source: str, notes: Guesses) -> None:
    pattern = schema.hints.get(name)
    others = [text for text in others if not _ABOUT.search(plain(text))]
    alike = next((text for text in others if pattern and re.search(pattern, key_of(text))), None)
    if alike := alike or _slip(name, others, 0.88):
        notes.doubt(not_read_as(name, alike, source))


def not_read_as(name: str, header: str, source: str) -> str:
    """Return the warning that a column may be one that the reader lacks."""
    return (
        f"There is no column {name!r} in {source}, and its column {header!r} is not read as one. "
        f"If that is what it holds, pass columns={{{name!r}: {header!r}}}, and if not, "
        f"columns={{{name!r}: None}}."
    )
