"""What every term provides."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from gridmove._core.types import Floats, Ints
from gridmove.data.fields.field import Field
from gridmove.errors import InputError
from gridmove.model.terms.covariates import Covariates
from gridmove.space.grid import Grid

# From a field to its values where fish were seen.
Sample = Callable[[Field], Floats]
SCALAR = ("taxis", "diffusion", "catchability", "natural")


class Term:
    """A part of a linear predictor: parameters times a fixed basis over cells and times.

    A term can stand in `taxis`, `diffusion` and `advection` of a `Model`, and in `catchability`
    and `natural` of a `Mortality`. To write your own, subclass this as a frozen dataclass, and
    define `labels` and `basis`. You may also define `describe` for the report, `scales` for the
    optimiser, `penalty` for a term whose strength is to be estimated, and `settings` if it is no
    dataclass.

    A saved fit holds the term's maps for the time that the fields and effort cover, or from 1940
    to 2059 if nothing limits that. Where the class is defined and still gives those maps,
    `load_fit` returns the term as that class.

    Attributes
    ----------
    fields : tuple of str
        The fields that `basis` reads.
    by : Seasons, LengthClasses, Regions, Behaviours or a list of them, optional
        If a subclass has this, each group gets parameters of its own.

    Examples
    --------
    >>> import dataclasses, gridmove as gm
    >>> @dataclasses.dataclass(frozen=True)
    ... class Poleward(gm.Term):
    ...     def labels(self):
    ...         return ["poleward"]
    ...     def basis(self, at):
    ...         return [abs(at.lat)]
    >>> grid = gm.Grid.from_bounds(lon=(160, 180), lat=(-10, 10), land=None)
    >>> gm.Model(grid, diffusion=Poleward()).names
    ['log_diffusion', 'log_diffusion.poleward']
    """

    stands_in: ClassVar[tuple[str, ...]] = (*SCALAR, "advection")

    @property
    def fields(self) -> Sequence[str]:
        """The fields that `basis` reads."""
        return ()

    def labels(self) -> list[str]:
        """Return a label for each parameter. Its name is the predictor's, a dot, and the label."""
        raise InputError(f"The term {type(self).__name__} has no labels method. Define one.")

    def basis(self, at: Covariates) -> Sequence[ArrayLike] | Floats:
        """Return what a unit of each parameter adds to the predictor.

        Parameters
        ----------
        at : Covariates
            Has `lon`, `lat`, `month`, `year`, `field(name)` and, in catchability, `log_effort`.

        Returns
        -------
        list of array_like
            One for each label, which broadcasts to (times, cells).
        """
        raise InputError(f"The term {type(self).__name__} has no basis method. Define one.")

    def scales(self, at: Covariates) -> ArrayLike:
        """Return the change in each parameter that changes the predictor by about 1."""
        values = checked_basis(self, at)
        spread, size = values.std(axis=(1, 2)), np.abs(values).max(axis=(1, 2))
        return 1 / np.where(spread > 1e-9 * size, spread, np.where(size > 0, size, 1.0))

    def penalty(self) -> Floats | None:
        """Return a precision matrix for the parameters, whose strength is estimated, or None."""
        return None

    def describe(self, what: str) -> list[str]:
        """Return each parameter's meaning, where `what` is such as "log diffusion"."""
        return [f"Change in {what} with {label}" for label in self.labels()]

    def settings(self) -> dict[str, Any] | None:
        """Return the keywords that make it again, or None to use the fields of its dataclass."""
        return None

    def changes(self, at: Covariates) -> Ints:
        """Return a number for each time, equal where the basis is, so that times share work."""
        if checked_basis(self, at.select(slice(2))).shape[1] == 1:
            return np.zeros(len(at.days), dtype=np.int64)
        return np.unique(at.days, return_inverse=True)[1]

    def on_grid(self, grid: Grid) -> Self:
        """Return the term made ready for a model's grid."""
        return self

    def placed(self, fields: Callable[[str], Field], sample: Sample) -> Self:
        """Return the term with all settled that depends on where fish were seen."""
        return self

    def named(self, prefix: str) -> list[str]:
        """Return the names of one group's parameters."""
        return [f"{prefix}.{label}" if label else prefix for label in self.labels()]


def checked_basis(term: Term, at: Covariates) -> Floats:
    """Return a term's basis as (parameters, times or 1, cells or 1)."""
    given, shape = term.basis(at), (len(at.days), at.grid.n_cells)
    try:
        parts = np.broadcast_arrays(*(np.atleast_2d(np.asarray(x, float)) for x in given))
        fits = len(parts) == len(term.labels()) and parts[0].ndim == 2
        fits = fits and all(n in (1, m) for n, m in zip(parts[0].shape, shape, strict=True))
    except (TypeError, ValueError):
        fits = False
    if not fits:
        raise InputError(
            f"The basis of {type(term).__name__} has the wrong shape. Return a list of "
            f"{len(term.labels())}, one for each label, of arrays that broadcast to (times, "
            f"cells), here {shape}."
        )
    values = np.array(parts)
    if len(bad := np.argwhere(~np.isfinite(values))):
        label, cell = term.labels()[bad[0, 0]], bad[0, 2]
        raise InputError(
            f"The basis of {type(term).__name__} is not finite for {label!r} at lon "
            f"{at.lon[cell]:g}, lat {at.lat[cell]:g}. Give a number in every sea cell."
        )
    return values


def joint_numbers(*keys: Ints) -> tuple[Ints, Ints]:
    """Return a number for each distinct combination of the keys, and the place of each's first."""
    _, first, number = np.unique(np.stack(keys), axis=1, return_index=True, return_inverse=True)
    return number.reshape(-1), first
