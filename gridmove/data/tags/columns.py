"""What people call the columns of conventional tags."""

from dataclasses import replace

from gridmove.data.tables.headers import DAY, LAT, LON, MONTH, QUARTER, YEAR, Schema, joined

# "re" and "rc" are ICCAT's.
_RELEASE: tuple[str, ...] = (
    "release",
    "released",
    "rel",
    "re",
    "tag",
    "tagged",
    "tagging",
    "mark",
    "marked",
)
_RELEASE += ("deploy", "deployment", "of release", "at release", "of tagging", "at tagging")
_RECAPTURE: tuple[str, ...] = (
    "recapture",
    "recaptured",
    "recap",
    "rec",
    "rc",
    "recovery",
    "recovered",
    "recov",
)
_RECAPTURE += ("caught", "of recapture", "at recapture", "of recovery", "at recovery")
_PLACE_AND_TIME = {
    "date": ("date", "datetime", "dt"),
    "lon": (*LON, "x"),
    "lat": (*LAT, "y"),
    "year": YEAR,
    "quarter": QUARTER,
    "month": MONTH,
    "day": DAY,
}
GEAR = ("gear", "gearcode", "fishery", "settype")
_LENGTH = ("length", "len", "length cm", "len cm", "fl", "fl cm", "fork length")
TAG_IDS: tuple[str, ...] = (
    "tag no",
    "tag number",
    "tag num",
    "tag nr",
    "tag code",
    "tag",
    "strTags1",
    "tag1",
)
TAG_IDS += ("tag no 1", "fish id", "specimen id", "id")
SPECIES = ("species code", "sp", "spp", "sp code", "sp id", "species name", "species id")


def _event(event: str, words: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    return {f"{event}_{part}": joined(words, names) for part, names in _PLACE_AND_TIME.items()}


def _bare(event: str) -> dict[str, tuple[str, ...]]:
    return {f"{event}_{part}": names for part, names in _PLACE_AND_TIME.items()}


_SHARED = {"tag_id": (), "species": ()}
_SHARED_FALLBACK = {"tag_id": TAG_IDS, "species": SPECIES}
_RELEASED = _event("release", _RELEASE) | {
    "count": (
        "n",
        "n_tags",
        "n_fish",
        "n_released",
        "n_rel",
        "number released",
        "freq",
        "frequency",
    ),
    # ICCAT's ReLen is in whatever unit was reported, and its ReLenCM in cm.
    "release_length": tuple(name for name in joined(_RELEASE, _LENGTH) if name != "relen"),
    "programme": ("program",),
}
RECAPTURED = _event("recapture", _RECAPTURE) | {
    "recaptured": ("recovered", "is recaptured", "is recovered"),
    "fleet": joined(_RECAPTURE, ("fleet",)),
    "recapture_date_end": (),
    "recapture_sd": (),
    "candidate_weight": (),
}
_FLEETS = joined(_RECAPTURE, GEAR)
_REQUIRED = ("release_date", "release_lon", "release_lat")
_COUNT_HINT = {"count": "^(number|num|released|releases|ntagged|nfish.+)$"}
_RECAPTURE_HINTS = {
    f"recapture_{part}": rf"^((rec|rc|ret|catch|caught|end).*)?{part}|{part}.*(rec|ret|caught|2$)"
    for part in ("date", "lon", "lat")
}

TAGS = Schema(
    _SHARED | _RELEASED | RECAPTURED,
    _REQUIRED,
    _SHARED_FALLBACK
    | {
        name: _bare("release")[name]
        for name in (*_REQUIRED, "release_year", "release_month", "release_day")
    }
    | {"fleet": (*_FLEETS, *GEAR)},
    _COUNT_HINT | _RECAPTURE_HINTS | {"recaptured": "^(recapture|recovery|caught|returned)$"},
)
RELEASES = Schema(
    _SHARED | _RELEASED,
    ("tag_id", *_REQUIRED),
    _SHARED_FALLBACK | _bare("release") | {"release_length": _LENGTH},
    _COUNT_HINT,
)
_RECOVERIES = Schema(
    _SHARED | RECAPTURED | {"count": ("n", "n_recovered", "n_recaptured")},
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
