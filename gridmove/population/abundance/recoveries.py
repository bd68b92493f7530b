"""Which tag recoveries the Petersen estimator counts, and which it only takes off."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridmove._core.calendar import days, month_end, month_ending, month_holding, month_start
from gridmove._core.types import Floats, Ints
from gridmove.data.logbooks.catch import Catch
from gridmove.data.tags.conventional import Tags
from gridmove.errors import InputError
from gridmove.inference.result import Fit
from gridmove.likelihood.observations.audit import Notes
from gridmove.likelihood.observations.coverage import fleet_numbers, inputs_end
from gridmove.likelihood.observations.lengths import length_histories, usable_lengths
from gridmove.likelihood.observations.sorted_tags import SortedTags
from gridmove.population.abundance.tag_fit import catch_by_fleet


class Recoveries:
    """Tags sorted as for a movement-only fit, and matched with the catch. Effort plays no part.

    With `fitted_deaths` the tags die at the fit's rates. Those hold the fishing of fleets with no
    effort, in M or as F of "other", so their recoveries are not taken off a second time. Returns
    count in the whole months before `until`.

    Attributes
    ----------
    sorted : SortedTags
        The releases, their windows and horizons, and the recaptures' cells.
    months : numpy.ndarray
        From the first release to the last horizon or the end of the catch.
    horizon : numpy.ndarray
        The month after each row's last.
    fleets, catch
        As `catch_by_fleet` returns them.
    month, fleet : numpy.ndarray
        Each row's recovery, as positions in `months` and `fleets`. The fleet is -1 if it is none.
    length, history, programme : numpy.ndarray
        As in `SortedTags`, for the whole model.
    window, early : numpy.ndarray
        The end of each row's mixing window, and whether it was recovered before then.
    taken, counted : numpy.ndarray
        Of rows recovered after mixing at a known place and month: whether it is taken off the tags
        at large, and whether its fleet logged catch there.
    usable : float
        The share of recoveries after mixing that have a known place and month, as in the
        likelihood: early ones and those of fleets with no catch play no part.
    """

    def __init__(
        self,
        fit: Fit,
        tags: Tags,
        catch: Catch,
        by_fleet: bool,
        fitted_deaths: bool = False,
        until: float = np.inf,
    ) -> None:
        if not isinstance(tags, Tags):
            raise InputError(f"tags is a {type(tags).__name__}. Give gm.read_tags(source).")
        model, table, self._notes = fit.model, tags.table, Notes(len(tags))
        moving = replace(model, mortality=None)
        if np.isfinite(until := min(until, inputs_end(moving))):  # only whole months are matched
            until = float(month_start(month_holding(until)))
        self.sorted = own = SortedTags(moving, tags, until)
        self.horizon: Ints = month_holding(own.horizon)
        first = int(month_holding(own.time[own.inside].min()))
        self.months = np.arange(
            first, max(min(self.horizon[own.inside].max(), catch.last_month + 1), first + 1)
        )
        self.fleets, self.catch = catch_by_fleet(fit, catch, self.months, by_fleet)
        fish, lengths = own.count * own.inside, table["release_length"].to_numpy()
        self.length = usable_lengths(model, lengths, own.release, fish, self._notes, tags.source)
        self.history = length_histories(model, self.length, own.time, own.horizon, own.inside)[0]
        self.programme = own.programmes(fit.model, "Remove those tags, or fit them too.")

        self.window = _windows(own)
        self._unmixed = own.rows("used") & (own.start < self.window)
        self.early = own.rows("early") | self._unmixed
        used = own.rows("used") & (own.count > 0) & ~self.early
        start, end = np.where(used, own.start, 0), np.where(used, own.end, 1)
        self._vague = used & ((month_holding(start) != month_ending(end)) | (own.caught_cell < 0))
        self.month: Ints = month_holding(start) - first
        self.taken = used & ~self._vague
        pooled = model.mortality.pooled if model.mortality else {}
        named = table["fleet"].astype(object).map(lambda name: pooled.get(name, name))
        fitted, effortless = fleet_numbers(model, table["fleet"])
        other = fitted == (model.mortality and model.mortality.other)
        self.fleet: Ints = pd.Index(self.fleets, dtype=object).get_indexer(named)
        if by_fleet:  # these are then the fit's fleets
            self.fleet[other] = fitted[other]
        searched = named.isin([pooled.get(name, name) for name in catch.fleets]) | (named == "")
        self._late = self.taken & (self.month >= len(self.months))
        self.taken &= ~self._late
        rows, self.counted = np.flatnonzero(self.taken), self.taken.copy()
        # The last layer is for recoveries that name no fleet.
        fished = np.concatenate([self.catch, self.catch.sum(axis=0, keepdims=True)]) > 0
        self.counted[rows] = fished[self.fleet[rows], self.month[rows], own.caught_cell[rows]]
        self._strange = self.taken & ~searched.to_numpy()
        self.counted &= ~self._strange
        self._unreached = np.zeros(len(table), dtype=bool)
        self.usable = self._usable(used, searched.to_numpy())
        self._placed = self.taken.copy()
        if fitted_deaths:
            self.taken &= ~(effortless | other)

    def _usable(self, used: NDArray[np.bool_], wanted: NDArray[np.bool_]) -> float:
        """Return the likelihood's share of usable records, among those of the `wanted` rows."""
        own, table = self.sorted, self.sorted.tags.table
        start, end = days(table["recapture_start"]), days(table["recapture_end"])
        unmixed = (end > own.time) & (start < np.floor(self.window))
        whole = own.count[wanted & (used | (own.spoilt & ~unmixed))].sum()
        return float(own.count[wanted & used & ~self._vague].sum() / whole) if whole else 1.0

    def of(self, rows: NDArray[np.bool_]) -> Self:
        """Return these recoveries as if only some rows of tags had been released."""
        part = copy.copy(self)
        part.sorted = copy.copy(self.sorted)
        part.sorted.inside = self.sorted.inside & rows
        part.taken, part.counted = self.taken & rows, self.counted & rows
        part._unreached = self._unreached.copy()
        return part

    def count(self, possible: np.ndarray) -> Floats:
        """Return the recoveries by month and cell, without those where none is `possible`."""
        own, rows = self.sorted, np.flatnonzero(self.counted)
        self._unreached[rows] = ~possible[self.month[rows], own.caught_cell[rows]]
        self.counted &= ~self._unreached
        counts, rows = np.zeros(possible.shape), np.flatnonzero(self.counted)
        np.add.at(counts, (self.month[rows], own.caught_cell[rows]), own.count[rows])
        return counts

    def audit(self) -> pd.DataFrame:
        """Return what became of each row of tags."""
        table = self.sorted.table().astype({"status": object, "reason": object, "note": object})
        for status, reason, mask in (
            ("early", "recaptured in the month in which the mixing window ends", self._unmixed),
            ("excluded", "the recapture is not in one known month and cell", self._vague),
            ("censored", "recaptured after the catch table ends", self._late),
            (
                "unmatched",
                "its fleet logged no catch in that cell and month",
                self._placed & ~self.counted,
            ),
            ("unmatched", "its fleet is not in the catch table", self._strange),
            ("unmatched", "no tags at large could be there", self._unreached),
        ):
            table.loc[mask, ["status", "reason"]] = status, reason
        doubtful = self._placed & (self.sorted.chance < 1)
        self._notes.add(doubtful, "the likeliest of its candidates is taken as true")
        lengths = np.asarray(self._notes.column(), dtype=object)
        table["note"] = [
            "; ".join(dict.fromkeys(filter(None, pair)))
            for pair in zip(table["note"], lengths, strict=True)
        ]
        return table


def _windows(own: SortedTags) -> Floats:
    """Return the mixing windows, run on to the month's end if recaptures are dated by month.

    Such a recapture in the window's last month is early, so the tags must not count there either.
    """
    whole = month_end(month_ending(own.window))
    astride = own.count[own.rows("early") & (own.end > own.window)].sum()
    dated = own.count[own.rows("used") & (own.start < whole)].sum()
    return whole if astride > 0.05 * dated else own.window
