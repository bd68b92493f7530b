"""What a likelihood of tags gives the chances of. Only likelihoods that agree can be compared."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridmove.likelihood.observations.study import Observations


def tag_outcomes(data: Observations, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return each thing that decides the outcomes, under the words for it.

    Schooling and behaviours are not among them: they give other chances to the same outcomes.
    """
    grid, mortality = data.model.grid, data.model.mortality

    def rows(part: Any, kept: Any, *names: str) -> bytes:
        table = np.column_stack([getattr(part, name)[kept] for name in names]).astype(float)
        return table[np.lexsort(table.T)].tobytes()  # whatever the order of the file

    facts: dict[str, Any] = {
        "their engine": settings.get("engine", "grid"),
        "their priors": dict(settings.get("priors") or {}),
        "their cells": (grid.x_edges.round(6).tolist(), grid.y_edges.round(6).tolist(), grid.crs),
        "their land": grid.sea.tobytes(),
        "their kind of likelihood": None if mortality is None else bool(mortality.conditional),
        "their fleets": mortality and mortality.fleets,
        "the recaptures that they use": data.tags
        and rows(data.tags, data.tags.rows("used"), "count", "start", "end", "caught_cell"),
        "the fixes that they use": data.tracks and rows(data.tracks, slice(None), "time", "x", "y"),
    }
    released = ("count", "time", "cell", "window", "horizon")
    facts["their releases, mixing window or horizon"] = (
        mortality and data.tags and rows(data.tags, data.tags.inside, *released)
    )
    return facts
