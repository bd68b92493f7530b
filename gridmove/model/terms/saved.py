"""A user's term as a table of its basis, which is how a file holds it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gridmove._core.calendar import datetimes
from gridmove._core.types import Floats, Ints
from gridmove.errors import InputError
from gridmove.model.terms.base import Term, checked_basis
from gridmove.model.terms.covariates import Covariates
from gridmove.model.terms.groups import checked_by
from gridmove.space.grid import Grid

_WHAT = "\0"  # stands for the predictor's name in a description


@dataclass(frozen=True, eq=False)
class SavedTerm(Term):
    """Gives what a term of the user's gave on one grid, in the period that was saved.

    Attributes
    ----------
    kind : str
        The name of the term's class.
    keywords : dict or None
        What makes it again where that class is defined, if a file can hold them.
    edges, row, values : numpy.ndarray
        The bounds of the layers of time in days, each layer's row of `values`, and the distinct
        bases as (parameters, rows, cells or 1).
    """

    kind: str
    keywords: dict[str, Any] | None
    own_labels: list[str]
    meanings: list[str] = field(repr=False)
    own_fields: list[str] = field(repr=False)
    by: Any = field(repr=False)
    sizes: Floats = field(repr=False)
    precision: Floats | None = field(repr=False)
    centres: Floats = field(repr=False)
    edges: Floats = field(repr=False)
    row: Ints = field(repr=False)
    values: Floats = field(repr=False)

    @classmethod
    def of(cls, term: Term, keywords: dict[str, Any] | None, at: Covariates, edges: Floats) -> Self:
        """Tabulate a term at the middles, `at`, of layers with these edges."""
        values = checked_basis(term, at)
        if values.shape[1] == 1 and len(at.days) > 1:
            edges = np.array([-np.inf, np.inf])
        values, row = np.unique(values, axis=1, return_inverse=True)
        return cls(
            type(term).__qualname__,
            keywords,
            term.labels(),
            term.describe(_WHAT),
            list(term.fields),
            checked_by(getattr(term, "by", None)),
            np.asarray(term.scales(at), dtype=float),
            term.penalty(),
            np.array([at.lon, at.lat]),
            edges,
            row.reshape(-1),
            values,
        )

    @property
    def fields(self) -> Sequence[str]:
        """The fields that the term read."""
        return self.own_fields

    def on_grid(self, grid: Grid) -> Self:
        """Refuse any grid but its own."""
        same = self.centres.shape[1] == grid.n_cells
        if not (same and np.allclose(self.centres, [grid.lon, grid.lat])):
            raise InputError(f"{self._limit('on its own grid')} to use another.")
        return self

    def averaged(self, grid: Grid, mean: sparse.csr_array) -> Self:
        """Return the term with its basis as the `mean` over a grid's larger cells."""
        values = self.values if self.values.shape[2] == 1 else [x @ mean.T for x in self.values]
        return replace(self, centres=np.array([grid.lon, grid.lat]), values=np.array(values))

    def labels(self) -> list[str]:
        """Return the term's labels."""
        return self.own_labels

    def basis(self, at: Covariates) -> Floats:
        """Return the saved basis."""
        rows = self.changes(at)
        return self.values if len(self.row) == 1 else self.values[:, rows]

    def changes(self, at: Covariates) -> Ints:
        """Return the row that holds at each time."""
        layer = np.searchsorted(self.edges, at.days, side="right") - 1
        if ((layer < 0) | (layer >= len(self.row))).any():
            first, last = datetimes(self.edges[[0, -1]]).astype("M8[D]")
            raise InputError(f"{self._limit(f'from {first} to {last}')} to go beyond.")
        return self.row[layer]

    def scales(self, at: Covariates) -> ArrayLike:
        """Return the term's scales."""
        return self.sizes

    def penalty(self) -> Floats | None:
        """Return the term's penalty."""
        return self.precision

    def describe(self, what: str) -> list[str]:
        """Return the term's own descriptions."""
        return [text.replace(_WHAT, what) for text in self.meanings]

    def _limit(self, where: str) -> str:
        return (
            f"The term {self.kind} was loaded as a table of its values {where}. Define its class "
            "before loading the fit, or make the model anew,"
        )
