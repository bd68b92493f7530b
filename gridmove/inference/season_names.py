"""The months of a season, beside each parameter's name that has only its number."""

import re

import numpy as np

from gridmove.model.structure import Structure
from gridmove.model.terms.groups import Seasons


def season_months(model: Structure) -> dict[str, str]:
    """Return the months of each seasonal parameter, by its name."""
    found: dict[str, str] = {}
    for use in model.uses:
        parts = use.groups.parts
        if seasons := [j for j, part in enumerate(parts) if isinstance(part, Seasons)]:
            groups = list(np.ndindex(*(part.count for part in parts)))[use.pinned :]
            months = [", ".join(parts[j].words()[group[j]] for j in seasons) for group in groups]
            each = np.repeat(months, len(use.names) // max(len(groups), 1)).tolist()
            found |= zip(use.names, each, strict=True)
    return found


def with_months(model: Structure, text: str) -> str:
    """Return text in which a name such as ``log_M.season[1]`` is followed by ``(Jul to Dec)``."""
    if not (months := season_months(model)):
        return text
    names = "|".join(map(re.escape, sorted(months, key=len, reverse=True)))
    return re.sub(names, lambda found: f"{found[0]} ({months[found[0]]})", text)
