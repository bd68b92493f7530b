"""Where rules that were corrected after format version 1 would give a saved fit other estimates."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gridmove.data.logbooks.effort import Effort, read_effort
from gridmove.data.tags.conventional import Tags
from gridmove.errors import GridmoveWarning, InputError
from gridmove.likelihood.grid.plan import totals
from gridmove.likelihood.observations.audit import Audit
from gridmove.likelihood.observations.sorted_tags import SortedTags
from gridmove.model.model import Model


def version_1_audit(
    audit: Audit,
    model: Model,
    tags: Tags | None,
    settings: dict[str, Any],
    undetermined: Sequence[str] = (),
) -> Audit:
    """Return a fit's audit with the share of usable records that it used, and what is outdated."""
    counts, mortality, found = audit.counts, model.mortality, []
    usable = 1 - counts["excluded"] / max(counts["recovered"], 1)
    with warnings.catch_warnings(action="ignore", category=GridmoveWarning):
        if mortality and tags is not None and not mortality.conditional:
            now = SortedTags(model, tags).usable
            if abs(now - usable) > 1e-12:
                found.append(
                    f"It took {usable:.2%} of reports as usable, and the corrected rule takes "
                    f"{now:.2%}, since early returns and fleets with no effort no longer count. "
                    f"Its catchability and F are about {now / usable:.3g} times what a new fit "
                    "would give."
                )
        if mortality and _squares_were_points(mortality.effort):
            found.append(
                "Its effort is on squares that were each put whole into one cell. Unless they "
                "are points (square=0), they are now shared between cells by area."
            )
    if settings.get("engine") == "kalman":
        found.append(
            "Its Kalman fit had one start. Several are now tried, and may reach a better optimum."
        )
    if undetermined:
        found.append(
            f"It left {', '.join(undetermined)} undetermined. If that is at a bound, a new fit "
            "looks inwards for a better optimum, and widens the intervals that lean on it."
        )
    opening = ["This fit was saved by an earlier release, and its estimates are kept as they were."]
    return replace(audit, usable=usable, outdated=tuple(opening * bool(found) + found))


def _squares_were_points(effort: Effort) -> bool:
    """Read the effort's positions again, and tell whether they now go to other cells."""
    table, grid = effort.table, effort.grid
    places = table[table["effort"] > 0].drop_duplicates(["fleet", "lon", "lat", "cell"])
    # Squares larger than a cell were shared already.
    places = places.drop_duplicates(["fleet", "lon", "lat"], keep=False).query("cell >= 0")
    if places.empty:
        return False
    try:
        rows = places[["fleet", "lon", "lat"]].assign(date="2000-01", effort=1.0)
        again = read_effort(rows, grid).table.query("cell >= 0")
    except InputError:  # they lie on a lattice, and may be corners or centres
        return True
    before = np.bincount(places["cell"], minlength=grid.n_cells)
    return not np.allclose(before, totals(again["cell"], again["effort"], grid.n_cells), atol=1e-6)
