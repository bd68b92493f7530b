"""What people call the columns of conventional tags."""

from dataclasses import replace
from itertools import product

from gridmove.data.tables import headers
from gridmove.data.tables.headers import Schema, TableLayout, joined


def _words(text: str) -> tuple[str, ...]:
    return tuple(word.strip() for word in text.split(","))


# "re" and "rc" are ICCAT's.
_RELEASE = _words(
    "release, released, rel, re, tag, tagged, tagging, mark, marked, deploy, deployment, "
    "of release, at release, of tagging, at tagging, marcado, de marcado, marcaje, de marcaje, "
    "liberacion, de liberacion, marquage, de marquage"
)
_RECAPTURE = _words(
    "recapture, recaptured, recap, rec, rc, recovery, recovered, recov, caught, of recapture, "
    "at recapture, of recovery, at recovery, recaptura, de recaptura, recuperacion, "
    "de recuperacion, de recapture"
)
_PLACE_AND_TIME = {
    "date": headers.DATE,
    "lon": (*headers.LON, *headers.X),
    "lat": (*headers.LAT, *headers.Y),
    "year": headers.YEAR,
    "quarter": headers.QUARTER,
    "month": headers.MONTH,
    "day": headers.DAY,
    "day_of_year": headers.DAY_OF_YEAR,
    "clock": ("time", *headers.CLOCK),
    "hour": headers.HOUR,
    "minute": headers.MINUTE,
}
GEAR = _words("gear, gearcode, fishery, settype, geartype, arte, engin")
LENGTH = _words(
    "length, len, length cm, len cm, fl, fl cm, fork length, length fl, len fl, sfl, cfl, talla, "
    "longueur"
)
TAG_IDS = _words(
    "tag no, tag number, tag num, tag nr, tag code, tag, strTags1, tag1, tag no 1, marca, "
    "fish id, specimen id, id"
)
ANIMALS = _words(
    "individual-local-identifier, animal id, individual id, individual, animal, fish id, "
    "specimen id, shark id, turtle id, organism id, animal name, fish name, individual name, "
    "animal no, fish no"
)
SPECIES = _words(
    "species code, sp, spp, sp code, sp id, species name, species id, especie, espece, "
    "scientific name, common name, fao code, taxon, spec, sp name"
)
SPECIES_CODES = {"skipjack": "skj", "yellowfin": "yft", "bigeye": "bet", "albacore": "alb"}
SPECIES_CODES |= {"swordfish": "swo", "bluefin": "bft"}
SPECIES_HINT = {"species": "^(?!rec|rc).*(species|especie|espece|taxon)"}
_NUMBER = _words("n, no, num, nb, nr, number, count, total, numero, nombre, cantidad, anzahl")
_FISH = _words(
    "fish, of fish, released, releases, of releases, tagged, fish released, of fish released, "
    "fish tagged, of fish tagged, tags released, of tags released, individuals, of individuals, "
    "release, marked, fish marked, of fish marked, tagged fish, of tagged fish, marques, "
    "marcados, peces, de peces, poissons, de poissons"
)
_COUNTS = _words(
    "n, n tags, n rel, freq, frequency, fish count, release count, tags released, fish released, "
    "fish tagged, quantity, qty, cantidad, anzahl, effectif, multiplicity, batch size"
)
# These may also number the fish, or count the tags on one.
UNSURE_COUNTS = (
    r"(n|no|num|nb|nr|number|count|total|numero|of|per|in|fish|tags|tag(?=count)|released?|releases"
    r"|tagged|marked|individuals|animals|marcas|(?<=.)(batch|row|group|event))+"
)


def _event(event: str, words: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    return {f"{event}_{part}": joined(words, names) for part, names in _PLACE_AND_TIME.items()}


def _bare(event: str) -> dict[str, tuple[str, ...]]:
    return {f"{event}_{part}": names for part, names in _PLACE_AND_TIME.items()}


_SHARED = {"tag_id": (), "species": ()}
_SPECIES = (
    *SPECIES,
    *joined(("rel", "release", "tag", "re"), ("species", "species code", "sp", "sp id", "sp code")),
)
_SHARED_FALLBACK = {"tag_id": (*TAG_IDS, "rel tag id", "rel tag1"), "species": _SPECIES}
_RELEASED = _event("release", _RELEASE) | {
    "count": (*_COUNTS, *map("".join, product(_NUMBER, _FISH))),
    # ICCAT's ReLen is in whatever unit was reported, and its ReLenCM in cm.
    "release_length": tuple(name for name in joined(_RELEASE, LENGTH) if name != "relen"),
    "programme": ("program", "programa"),
}
RECAPTURED = _event("recapture", _RECAPTURE) | {
    "recaptured": ("recovered", "is recaptured", "is recovered", "recapturado"),
    "fleet": (*joined(_RECAPTURE, ("fleet",)), "flota"),
    "recapture_date_end": (),
    "recapture_sd": joined(_RECAPTURE, ("sd",)),
    "candidate_weight": (),
}
_FLEETS = joined(_RECAPTURE, GEAR)
_REQUIRED = ("release_date", "release_lon", "release_lat")
_RELEASE_HINTS = SPECIES_HINT | {
    "release_length": "^(?!rc|.*(caught|rec|type|code|method))"
    "(.*length|len$|fl(mm|cm)?$|(rel(ease)?)?(size|tl)(mm|cm)?$)"
}
_RECAPTURE_HINTS = {
    f"recapture_{part}": rf"^((rec|rc|ret|catch|caught|end).*)?{part}|{part}.*(rec|ret|caught|2$)"
    for part in ("date", "lon", "lat")
}
# In these, releases that have no date or position are left out unasked.
_LAYOUTS = (
    TableLayout("ICCAT", "relonx"),
    TableLayout("ICCAT", "rcstagecode", {"tag_id": ["specimenid"], "release_length": ["len"]}),
    TableLayout("IOTC", "rellengthfl", {"release_length": ["rel_length_fl"]}),
)

TAGS = Schema(
    _SHARED | _RELEASED | RECAPTURED,
    _REQUIRED,
    _SHARED_FALLBACK | _bare("release") | {"fleet": (*_FLEETS, *GEAR)},
    _RELEASE_HINTS
    | _RECAPTURE_HINTS
    | {
        "recaptured": "^(recapture|recovery|caught|returned)$",
        "recapture_sd": "^(rec|rc).*(accuracy|precision|uncertainty)",
    },
    _LAYOUTS,
)
RELEASES = Schema(
    _SHARED | _RELEASED,
    ("tag_id", *_REQUIRED),
    _SHARED_FALLBACK | _bare("release") | {"release_length": LENGTH},
    _RELEASE_HINTS,
    _LAYOUTS,
)
_RECOVERIES = Schema(
    _SHARED
    | RECAPTURED
    | {"count": ("n", *map("".join, product(_NUMBER, (*_FISH[:2], "recovered", "recaptured"))))},
    ("tag_id",),
    _SHARED_FALLBACK
    | {
        name: (*joined(("catch", "capture", "return"), names), *names)
        for name, names in _bare("recapture").items()
    }
    | {"fleet": (*_FLEETS, *GEAR)},
    {f"recapture_{part}": f"^(?!rel|tag).*{part}" for part in ("date", "lon", "lat")},
)


def recoveries(tag_header: str) -> Schema:
    """Return the columns of recoveries, whose tag number may have the releases' header."""
    return replace(_RECOVERIES, usual={**_RECOVERIES.usual, "tag_id": (tag_header,)})
