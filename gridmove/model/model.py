"""The model: a grid, its fields, and how fish move and die on it."""

import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from gridmove._core import validation
from gridmove._core.types import Floats
from gridmove.data.dates.arguments import read_moment, read_periods
from gridmove.data.fields.field import Field
from gridmove.errors import GridmoveWarning, InputError
from gridmove.model import behaviours
from gridmove.model.rates.generator import build_generator
from gridmove.model.structure import Structure, static_field
from gridmove.model.terms.base import Sample, Term
from gridmove.model.terms.regions import Regions
from gridmove.model.terms.splines import Spline
from gridmove.model.terms.uses import Swap, Use


@dataclass(frozen=True, eq=False)
class Model(Structure):
    """How fish move and die on a grid. It holds no tags and no parameter values.

    Fish follow a continuous-time Markov chain on the sea cells. Where its generator is Q, the
    chances p of its states become ``p exp(tQ)`` after a time t.

    Parameters
    ----------
    grid : Grid
        The sea cells.
    fields : Fields, optional
        From `read_fields`, on the same grid.
    taxis : Term or list of Term, optional
        Their sum is the habitat preference h. Fish drift up its gradient. Such as `Spline` or
        `Surface`.
    diffusion : Term or list of Term, optional
        Their sum is added to `log_diffusion`. Such as `Spline`, `Surface`, `Anisotropy`, or the
        groupings `Seasons`, `LengthClasses`, `Regions` and `Behaviours`.
    advection : Term or list of Term, optional
        Their sum is added to the drift. `Currents`, `Drift`, or any other term, which then has
        parameters for both ``drift.east`` and ``drift.north``.
    mortality : Mortality, optional
        Without it, the model is of movement only.
    scheme : {"fitted", "central", "upwind"}
        How drift and diffusion become rates between cells. "fitted" is the Scharfetter-Gummel
        scheme, whose rates are never negative.
    mixing_days : float
        Tags recaptured within this many days of release leave their cohort.
    max_years : float
        Recaptures later than this count as never reported.
    max_speed : float, optional
        Recaptures that need more than this speed, in km a day, are excluded.
    recapture_sd : float or Estimated
        The error of a recapture's position on each axis, in degrees or on a projected grid in km,
        where the tags give none.
    schooling : Schooling, optional
        Lets fish of one release come back in lumps.

    References
    ----------
    Mildenberger and Nielsen (2022), Spatiotemporal tagging model for skipjack in the EPO.

    Thorson and others (2021), Estimating fine-scale movement rates and habitat preferences using
    multiple data sources.

    Examples
    --------
    >>> gm.Model(grid, fields, taxis=gm.Spline("sst", 3), mortality=gm.Mortality(effort)).names
    ['taxis.sst[1]', 'taxis.sst[2]', 'log_diffusion', 'log_M', 'log_q[DEL]', 'log_q[OBJ]']
    """

    def generator(
        self, params: validation.Params, month: object, length: float | None = None
    ) -> sparse.csr_array:
        """Return the generator of the Markov chain in one month.

        Parameters
        ----------
        params : mapping or array_like
            By name, or in the order of `names`.
        month : str or date
            Such as ``"2020-03"``. Where inputs change within that month, give a day.
        length : float, optional
            The fish's length in cm, if any rate depends on it.

        Returns
        -------
        scipy.sparse.csr_array
            Rates per year from each row's state to each column's. Rows sum to 0. The states are
            the grid's cells, once for each behaviour, then `absorbing_states`.

        Raises
        ------
        ParameterError
            If a rate would be negative.
        """
        theta = validation.as_vector(params, self.names)
        layer = self._layer_of(month)
        return build_generator(self.placed(params), theta, layer, self.checked_length(length))

    def _layer_of(self, when: object) -> int:
        start, end = read_periods(when, "month")
        layer = int(self.timeline.holding(read_moment(when, "month")))
        if self.timeline.holding(start[0]) < self.timeline.ending(end[0]):
            raise InputError(f"The model's inputs change within {when}. Give a day in it.")
        return layer

    def reordered(self, theta: Floats) -> Floats:
        """Return parameters of the same likelihood, with behaviours from fastest to slowest."""
        return behaviours.reordered(self, theta)

    def place_knots(self, sample: Sample) -> Self:
        """Return the model with each count of knots made values, at quantiles of a sample."""
        for regions in (x for x in self.groupings if isinstance(x, Regions)):
            seen = sample(static_field("region", regions.of_states(self.grid, 1)))
            if empty := [name for k, name in enumerate(regions.words()) if k not in seen]:
                warnings.warn(
                    f"No used fish was released or seen in the region {', '.join(map(repr, empty))}"
                    ". Its parameters rest only on fish that may have passed through, and may be "
                    "undetermined. Join it to a neighbour.",
                    GridmoveWarning,
                    stacklevel=4,
                )
        return self.with_terms(lambda use: use.term.placed(self.field, sample))

    @property
    def placed_knots(self) -> dict[str, list[float]]:
        """Each spline's knots, by its first parameter. A fit's estimates carry these along."""
        return {x.names(prefix)[0]: list(x.knot_values) for prefix, x in self.all_splines}

    def placed(self, params: object = None) -> Self:
        """Return the model with each count of knots made values.

        They are those of the fit whose `estimate` is `params`, or else quantiles of the field.
        """
        known = getattr(params, "attrs", {}).get("knots", {})

        def place(use: Use) -> Term:
            term, knots = use.term, known.get(use.names[0], ()) if use.names else ()
            if isinstance(term, Spline) and term.knots == len(knots):
                return replace(term, knots=knots)
            return term.placed(self.field, everywhere)

        def everywhere(field: Field) -> Floats:
            warnings.warn(
                "No tags have placed this model's knots, so they are put at quantiles of the whole "
                "field. For a fit's parameters use fit.model, or give the knots' values.",
                GridmoveWarning,
                stacklevel=2,
            )
            return np.ravel(field.compact)

        return self.with_terms(place)

    def with_terms(self, swap: Swap) -> Self:
        """Return the model with each term replaced by what `swap` gives for it."""
        changes = self.swapped(swap)
        return replace(self, **changes) if changes else self
