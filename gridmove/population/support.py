"""The options of a tag model that the models of a whole population do not take."""

from collections.abc import Iterable

from gridmove.data.fields.field import Field
from gridmove.errors import InputError
from gridmove.model.model import Model


def refuse_unsupported(model: Model, what: str, fields: Iterable[Field] = ()) -> None:
    """Refuse hidden behaviours, and inputs or further `fields` that change within a month."""
    if model.n_behaviours > 1:
        raise InputError(f"{what} does not support Behaviours. Use a model without them.")
    if not model.timeline.monthly or any(len(field.breaks) for field in fields):
        raise InputError(
            f"{what} steps by whole months, and these inputs change within a month. Read the "
            "fields and the effort with time_step='month'."
        )
