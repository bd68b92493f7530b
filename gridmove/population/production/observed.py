"""Catch matched to effort, by fleet, step and place."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridmove._core.types import Floats, Ints
from gridmove._core.wording import quote_all
from gridmove.data.logbooks.catch import Catch
from gridmove.errors import GridmoveWarning, InputError
from gridmove.population.production.model import SurplusProduction


class Observed(NamedTuple):
    """The catches that are fitted. `usual` is each fleet's mean catch, at which its CV holds."""

    fleet: Ints
    step: Ints
    place: Ints
    catch: Floats
    usual: Floats


def observe(model: SurplusProduction, catch: Catch) -> tuple[Observed, pd.DataFrame]:
    """Return the catches, and the rows of the table that are left out, with the reasons."""
    if not isinstance(catch, Catch):
        raise InputError(f"catch is a {type(catch).__name__}. Give gm.read_catch(source, grid).")
    if not catch.grid.same_as(model.grid):
        raise InputError(f"{catch.source} was read for another grid. Pass the model's grid.")
    table, fleets, exposure = catch.table, model.fleets, model._setting.exposure
    names = table["fleet"].astype(object).replace(model._pooled)
    fleet, place = pd.Index(fleets).get_indexer(names), model._places.of_rows(table)
    month, amount = table["month"].to_numpy() - model._months[0], table["catch"].to_numpy()
    within = (month >= 0) & (month < len(model._months))
    if (strange := (fleet < 0) & (place >= 0) & within & (amount > 0)).any():
        raise InputError(
            f"{catch.source} has catch by {quote_all(names[strange].unique())}, and the fleets "
            f"with effort are {quote_all(fleets)}. Spell them alike, or add their effort."
        )
    stated = ~np.isnan(amount)
    placed = within & (place >= 0) & (fleet >= 0)
    step = np.where(placed, month // model.step, 0)

    # A month of fishing with no row at all is a gap in the table, and not a catch of 0.
    unlogged = np.zeros((len(fleets), len(model._months)), dtype=bool)
    unlogged[model._rows["fleet"], model._rows["month"] - model._months[0]] = True
    unlogged[fleet[placed], month[placed]] = False
    known, gaps = exposure > 0, np.nonzero(unlogged)
    known[gaps[0], gaps[1] // model.step] = False
    known[fleet[placed & ~stated], step[placed & ~stated], place[placed & ~stated]] = False

    causes = {
        "outside the model's months": ~within,
        "outside the grid or mesh": place < 0,
        "no effort by this fleet in this step and place": ~placed
        | (exposure[fleet, step, place] == 0),
        "the fleet's catch in this step is incomplete": ~known[fleet, step, place],
    }
    reason = np.select(list(causes.values()), list(causes), "")
    used, total = reason == "", np.zeros(exposure.shape)
    np.add.at(total, (fleet[used], step[used], place[used]), amount[used])
    if idle := [name for name, own in zip(fleets, total, strict=True) if not own.any()]:
        raise InputError(
            f"{catch.source} has no catch by {quote_all(idle)} that matches effort in the model's "
            "months. Add it, or pass effort= without those fleets."
        )
    if lost := np.nansum(amount[~used & within]):
        warnings.warn(
            f"{lost:,.4g} {catch.units} of the catch in {catch.source} "
            f"({lost / np.nansum(amount[within]):.2%}) is off the model's area, has no effort, or "
            "is in a step with a gap. It is not fitted. The result's audit lists the rows.",
            GridmoveWarning,
            stacklevel=3,
        )
    audit = table.loc[~used, ["row", "month", "lon", "lat", "fleet", "catch"]]
    usual = total.sum(axis=(1, 2)) / known.sum(axis=(1, 2))
    fleet, step, place = np.nonzero(known)
    return Observed(fleet, step, place, total[known], usual), audit.assign(reason=reason[~used])
