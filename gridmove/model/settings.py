"""A model's settings as plain values that JSON can hold, and back."""

from dataclasses import fields
from typing import Any

from gridmove.data.fields.collection import Fields
from gridmove.data.logbooks.effort import Effort
from gridmove.errors import InputError
from gridmove.model.growth import GrowthCessation, VonBertalanffy
from gridmove.model.lengths import Dome, Gislason, LengthClasses, Logistic, Lorenzen
from gridmove.model.model import Model
from gridmove.model.mortality import Mortality
from gridmove.model.schooling import Schooling
from gridmove.model.terms.catchability import EffortSpline, EffortWeights, Power, Trend
from gridmove.model.terms.splines import Anisotropy, Currents, Seasons, Spline
from gridmove.space.grid import Grid
from gridmove.stats.priors import Beta, Estimated, Normal

# Only these can be built from a file. Their names and fields are part of the saved format.
PARTS: dict[str, type] = {
    part.__name__: part
    for parts in (
        (Model, Spline, Currents, Seasons, Anisotropy, Mortality, Estimated, Normal, Beta),
        (GrowthCessation, VonBertalanffy, LengthClasses, Lorenzen, Gislason, Logistic, Dome),
        (EffortWeights, Power, EffortSpline, Trend, Schooling),
    )
    for part in parts
}
_DATA = (Grid, Fields, Effort)


def to_settings(value: Any) -> Any:
    """Return a model or one of its parts as dicts and lists. Data become only their type's name."""
    if isinstance(value, _DATA):
        return {"type": type(value).__name__}
    if type(value) in PARTS.values():
        settings = {field.name: to_settings(getattr(value, field.name)) for field in fields(value)}
        return {"type": type(value).__name__, **settings}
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
    if kind in data:
        return data[kind]
    if kind not in PARTS:
        raise InputError(f"The model has a part, {kind!r}, that is unknown. Upgrade gridmove.")
    return PARTS[kind](**{k: from_settings(v, data) for k, v in value.items() if k != "type"})
