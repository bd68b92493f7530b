"""How carrying capacity is shared among places and steps: a given map, or a sum of terms."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp

from gridmove._core import validation
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats, Ints
from gridmove.errors import InputError
from gridmove.model.model import Model
from gridmove.model.terms.base import Term, checked_basis
from gridmove.model.terms.groups import Behaviours
from gridmove.model.terms.uses import Use
from gridmove.population.production.places import GridPlaces
from gridmove.population.support import refuse_unsupported
from gridmove.stats.problem import Penalty


@dataclass(frozen=True, eq=False)
class Capacity:
    """The shares of K. They add up to 1 over the places, on average over the steps."""

    base: Floats  # (places,), the log of the shares where all parameters are 0
    basis: Floats  # (parameters, steps, places)
    names: list[str] = field(default_factory=list)
    scales: Floats = field(default_factory=lambda: np.empty(0))
    penalties: list[Penalty] = field(default_factory=list)  # their places count from its first name

    @classmethod
    def given(cls, density: Any, places: GridPlaces, steps: int) -> Self:
        """Take the relative capacity per unit of area in each sea cell, or None if it is even."""
        n = places.grid.n_cells
        density = np.ones(n) if density is None else np.asarray(density)
        numbers = density.shape == (n,) and density.dtype.kind in "fiu"
        if not (numbers and np.isfinite(density).all() and density.min() > 0):
            raise InputError(
                f"Give capacity as a number above 0 for each of the {n} sea cells, or as terms "
                "such as gm.Surface()."
            )
        base = np.log(places.from_cells(density) * places.area)
        return cls(base, np.empty((0, steps, len(base))))

    @classmethod
    def of_terms(cls, holder: Model, places: GridPlaces, months: Ints, step: int) -> Self:
        """Take the terms of a model from `holder_of`, averaged over each step's months."""
        size = 8.0 * len(holder.names) * len(months) * holder.grid.n_cells
        require_memory(2 * size, "The terms of capacity", "Use fewer terms, cells or months.")
        bases, scales = zip(*(_by_month(holder, use, months) for use in holder.uses), strict=True)
        firsts = np.arange(0, len(months), step)
        basis = np.add.reduceat(np.concatenate(bases), firsts, axis=1)
        basis /= np.diff([*firsts, len(months)])[:, None]
        return cls(
            np.log(places.area),
            places.from_cells(basis),
            [_renamed(name) for name in holder.names[1:]],
            np.concatenate(scales),
            [Penalty(_renamed(x.name), x.places - 1, x.matrix) for x in holder.penalties],
        )

    def log_shares(self, values: Floats) -> Floats:
        """Return the log of each place's share in each step: (steps, places)."""
        logs = self.base + np.tensordot(values, self.basis, 1)
        return logs - logsumexp(logs) + np.log(len(logs))

    def adjoint(self, values: Floats, by_log_share: Floats) -> Floats:
        """Return the gradient by the parameters, given that by `log_shares`."""
        shares = np.exp(self.log_shares(values)) / len(by_log_share)
        return np.tensordot(self.basis, by_log_share - by_log_share.sum() * shares, 2)


def holder_of(capacity: Any, tags: Model) -> Model | None:
    """Return a model whose terms of diffusion are those of capacity, if it is given as terms.

    That model names, places, penalises and saves them, as it would any others.
    """
    parts = [y for x in validation.listed(capacity) for y in validation.listed(x)]
    if not any(isinstance(part, Term) for part in parts):
        return None
    for part in parts:
        if not isinstance(part, Term) or not {"diffusion", "natural"} <= set(part.stands_in):
            raise InputError(
                f"capacity has {validation.kind_of(part)}, which is not supported there. Give "
                "terms such as gm.Surface, gm.Spline, gm.Regions and gm.Seasons, or one map."
            )
    holder = Model(tags.grid, tags.fields, diffusion=capacity)
    if holder.uses_length or any(isinstance(x, Behaviours) for x in holder.groupings):
        raise InputError("capacity cannot depend on LengthClasses or Behaviours. Leave them out.")
    refuse_unsupported(holder, "The surplus production model")
    return holder.place_knots(lambda field: np.ravel(field.compact))


def _by_month(holder: Model, use: Use, months: Ints) -> tuple[Floats, Floats]:
    """Return a term's basis as (parameters, months, cells), and its parameters' scales."""
    at, groups = holder.covariates(use, months), use.groups
    own = checked_basis(use.term, at)
    of_months = groups.group(months, np.full(len(months), np.nan))
    group = of_months[:, None] + groups.of_states(holder.grid, 1)
    parts = [own * (group == k) for k in range(use.pinned, groups.count)]
    return np.concatenate(parts), np.tile(
        np.broadcast_to(use.term.scales(at), len(own)), len(parts)
    )


def _renamed(name: str) -> str:
    return "log_K" + name.removeprefix("log_diffusion")
