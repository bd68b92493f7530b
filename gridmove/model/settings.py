"""A model's settings as plain values that JSON can hold, and back."""

import base64
import contextlib
import json
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from gridmove._core.calendar import month_number, month_start
from gridmove.data.fields.collection import Fields
from gridmove.data.logbooks.effort import Effort
from gridmove.errors import GridmoveWarning, InputError
from gridmove.model.growth import GrowthCessation, VonBertalanffy
from gridmove.model.lengths import Dome, Gislason, LengthClasses, Logistic, Lorenzen
from gridmove.model.model import Model
from gridmove.model.mortality import Mortality
from gridmove.model.schooling import Schooling
from gridmove.model.terms.base import Term, checked_basis
from gridmove.model.terms.catch_rate import CatchPerEffort
from gridmove.model.terms.catchability import EffortSpline, Power, Trend
from gridmove.model.terms.drift import Anisotropy, Currents, Drift
from gridmove.model.terms.groups import Behaviours, Crossed, Seasons
from gridmove.model.terms.regions import Regions
from gridmove.model.terms.saved import SavedTerm
from gridmove.model.terms.splines import Spline
from gridmove.model.terms.surface import Surface
from gridmove.model.terms.uses import Use
from gridmove.model.weights import EffortWeights
from gridmove.space.grid import Grid
from gridmove.stats.priors import Beta, Estimated, Normal

# Only these can be built from a file. Their names and fields are part of the saved format.
PARTS: dict[str, type] = {
    part.__name__: part
    for parts in (
        (Model, Spline, Currents, Seasons, Anisotropy, Mortality, Estimated, Normal, Beta),
        (GrowthCessation, VonBertalanffy, LengthClasses, Lorenzen, Gislason, Logistic, Dome),
        (EffortWeights, Power, EffortSpline, Trend, Schooling, Behaviours, Regions, Drift, Surface),
        (CatchPerEffort,),
    )
    for part in parts
}
_STORED = {**PARTS, "SavedTerm": SavedTerm}
_DATA = (Grid, Fields, Effort)
_ANY_STUDY = (1940, 2060)  # the years for which a user's term is saved, where no input ends


def to_settings(value: Any) -> Any:
    """Return a model or one of its parts as dicts and lists. Data become only their type's name."""
    if isinstance(value, _DATA):
        return {"type": type(value).__name__}
    if isinstance(model := value, Model):
        value = model.with_terms(lambda use: _tabulated(model, use))
    if isinstance(value, Crossed):
        return to_settings(value.parts)
    if type(value) in _STORED.values():
        keywords = _keywords(value)
        return {"type": type(value).__name__} | {k: to_settings(x) for k, x in keywords.items()}
    if isinstance(value, np.ndarray):
        plain = value.astype(value.dtype.newbyteorder("<"))
        content = base64.b64encode(zlib.compress(plain.tobytes(), 1)).decode()
        return {"type": "array", "dtype": plain.dtype.str, "shape": value.shape, "zlib": content}
    if isinstance(value, dict):
        return {"type": "dict", "items": [[key, to_settings(item)] for key, item in value.items()]}
    return [to_settings(item) for item in value] if isinstance(value, list | tuple) else value


def from_settings(value: Any, data: dict[str, Any]) -> Any:
    """Rebuild what `to_settings` gave, with the data that go by each type's name."""
    if isinstance(value, list):
        return [from_settings(item, data) for item in value]
    if not isinstance(value, dict):
        return value
    kind = value["type"]
    if kind == "dict":
        return {key: from_settings(item, data) for key, item in value["items"]}
    if kind == "array":
        content = zlib.decompress(base64.b64decode(value["zlib"]))
        return np.frombuffer(content, value["dtype"]).reshape(value["shape"]).copy()
    if kind in data:
        return data[kind]
    if kind not in _STORED:
        raise InputError(f"The model has a part, {kind!r}, that is unknown. Upgrade gridmove.")
    make = getattr(_STORED[kind], "restore", _STORED[kind])
    with warnings.catch_warnings():  # it gave them when it was first made
        warnings.simplefilter("ignore", GridmoveWarning)
        part = make(**{k: from_settings(v, data) for k, v in value.items() if k != "type"})
    return part.with_terms(lambda use: _revived(part, use)) if isinstance(part, Model) else part


def _keywords(part: Any) -> dict[str, Any]:
    own = part.settings() if isinstance(part, Term) else None
    if own is None and is_dataclass(part):
        return {field.name: getattr(part, field.name) for field in fields(part) if field.init}
    return own or {}


def _tabulated(model: Model, use: Use) -> Term:
    """Return a term of the user's as the table that a file holds."""
    term = use.term
    if any(type(part) not in PARTS.values() for part in use.groups.parts):
        raise InputError(
            f"{type(term).__name__} has groups of your own class, which cannot be saved. Subclass "
            "gm.Term, with a parameter for each group."
        )
    if type(term) in (*_STORED.values(), Crossed):
        return term
    spans = [span for _, *span in model.time_spans]
    spans = spans or [month_start(month_number(_ANY_STUDY)).tolist()]
    layers = model.timeline.between(max(x[0] for x in spans), min(x[1] for x in spans))
    keywords: dict[str, Any] | None = _keywords(term)
    try:
        json.dumps(to_settings(keywords))
    except TypeError:
        keywords = None
    edges = model.timeline.start(np.append(layers, layers[-1] + 1))
    return SavedTerm.of(term, keywords, model.covariates(use, layers), edges)


def _revived(model: Model, use: Use) -> Term:
    """Return a saved term as its own class, if that is defined and still gives the same."""
    if not isinstance(saved := use.term, SavedTerm) or saved.keywords is None:
        return saved
    at = model.covariates(use, model.timeline.holding(saved.edges[:-1].clip(min=_first(model))))
    kinds = [kind for kind in _subclasses(Term) if kind.__qualname__ == saved.kind]
    for kind in reversed(kinds):
        with contextlib.suppress(Exception):  # the user's class may have changed in any way
            term = kind(**saved.keywords)
            same = Use(term, use.predictor, use.prefix, use.what).names == use.names
            if same and np.allclose(checked_basis(term, at), saved.basis(at), rtol=1e-12, atol=0):
                return term
    if kinds:
        warnings.warn(
            f"The class {saved.kind} no longer gives the values that were saved, so the saved "
            "ones are used. Fit again to use the class as it is now.",
            GridmoveWarning,
            stacklevel=2,
        )
    return saved


def _first(model: Model) -> float:
    """Return a time at which all inputs hold, and that no saved table starts before."""
    earliest = float(month_start(month_number(_ANY_STUDY[0])))
    return max((start for _, start, _ in model.time_spans), default=earliest)


def _subclasses(kind: type[Term]) -> Iterator[type[Term]]:
    for subclass in kind.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)
