"""What a fit predicts for each conventional tag, and the residuals that follow."""

import numpy as np
import pandas as pd

from gridmove._core.calendar import datetimes
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats, Ints
from gridmove.inference.diagnostics.quantiles import Positions, normal_scores, share
from gridmove.inference.diagnostics.return_chances import ReturnChances
from gridmove.inference.forecast.layer_chain import Stage, by_cell
from gridmove.likelihood.grid.plan import distinct_rows, totals
from gridmove.likelihood.observations.sorted_tags import SortedTags


class TagPredictions:
    """One pass over every cohort. "Reports" are the used rows, and chances are for one fish.

    Attributes
    ----------
    chances : ReturnChances
        Those of the cohorts.
    rows, cohort : numpy.ndarray
        Each report's row of the tags, and its cohort.
    chance, fish : numpy.ndarray
        The chance, given the fit, that a report is its fish's true one, and so its number of fish.
    report_months : numpy.ndarray
        (reports, months since release): how its chance is spread over its interval.
    report_regions : numpy.ndarray
        (reports, regions): with no mortality model, where its fish is predicted to be.
    """

    def __init__(
        self,
        tags: SortedTags,
        estimate: pd.Series,
        regions: Floats,
        usable: float | None = None,
        since: float = np.inf,
    ) -> None:
        model, grid = tags.model, tags.model.grid
        self.chances = ReturnChances(tags, estimate[model.names].to_numpy(), usable, regions, since)
        self.tags, self.cohorts, self._regions = tags, self.chances.cohorts, regions
        self.rows = rows = np.flatnonzero(tags.rows("used"))
        self.cohort, self.table = self.cohorts.of_row[rows], tags.tags.table.iloc[rows]
        self.dated = self.table["recapture_start"].notna().to_numpy()
        self._start, self._end = tags.start[rows], tags.end[rows]
        depth = self.chances.by_month.shape[1]
        require_memory(
            8.0 * len(rows) * (depth + len(regions) + 8 * sum(grid.shape)),
            f"Residuals of {len(rows):,} recaptures on {grid.n_cells:,} cells",
            "Use a coarser grid, or fewer regions.",
        )
        x, y = grid.to_xy(self.table["recapture_lon"], self.table["recapture_lat"])
        x = np.where(tags.vague[rows] | (tags.caught_cell[rows] >= 0), x, np.nan)
        sd = np.nan_to_num(tags.sd[:, rows], nan=np.exp(estimate.get("log_recapture_sd", 0.0)))
        origin = grid.x[grid.columns[tags.cell[rows]]]
        self.positions = Positions(
            grid, x, y, sd * tags.vague[rows], tags.caught_cell[rows], origin
        )
        self._likelihood, self._before, self._during = np.zeros((3, len(rows)))
        self.report_months = np.zeros((len(rows), depth))
        self.report_regions = np.zeros((len(rows), len(regions)))

        until, add = None, self._add_catches
        if model.mortality is None:
            self._start = self._end = (self._start + self._end) / 2
            until, add = self.cohorts.time.copy(), self._add_sightings
            np.maximum.at(until, self.cohort, self._end)
        self._last = model.timeline.ending(self._end)
        self._first = np.minimum(model.timeline.holding(self._start), self._last)
        # Reports that differ only in position have one prediction.
        self._story = distinct_rows(self.cohort, self._start, self._end, tags.fleet[rows])[1]
        for stage in self.chances.stages(until):
            add(stage, *self._reports(stage))

        self._fish = np.unique(tags.lead[rows], return_inverse=True)[1]
        weight = tags.chance[rows] * (self._likelihood + 1e-300)
        self.chance = weight / totals(self._fish, weight)[self._fish]
        self.fish = self.chance * tags.count[tags.lead[rows]]

    def _reports(self, stage: Stage) -> tuple[Ints, Ints, Ints, Ints]:
        """Return the reports in a stage and their stories, then each story's report and group."""
        place = np.full(len(self.cohorts.cell), -1)
        place[stage.groups] = np.arange(len(stage.groups))
        j = np.flatnonzero((self._first <= stage.layer) & (stage.layer <= self._last))
        j = j[place[self.cohort[j]] >= 0]
        _, first, story = np.unique(self._story[j], return_index=True, return_inverse=True)
        return j, story, j[first], place[self.cohort[j[first]]]

    def _record(self, j: Ints, predicted: Floats, story: Ints) -> Floats:
        self.positions.add(j, predicted, story)
        chance = self.positions.chances(j, predicted, story)
        self._likelihood[j] += chance
        return chance

    def _add_sightings(self, stage: Stage, j: Ints, story: Ints, lead: Ints, place: Ints) -> None:
        if len(j):
            predicted = by_cell(self.tags.model, stage.read(place, np.nan, self._end[lead]))
            predicted /= np.maximum(predicted.sum(axis=1, keepdims=True), 1e-300)
            self._record(j, predicted, story)
            self.report_regions[j] = (predicted @ self._regions.T)[story]

    def _add_catches(self, stage: Stage, j: Ints, story: Ints, lead: Ints, place: Ints) -> None:
        cohort, start, end = self.cohort[lead], self._start[lead], self._end[lead]
        so_far = self.chances.by_fleet[cohort].sum(axis=1)
        since = np.append(start, self.cohorts.window[cohort])
        maps, catch = self.chances.add(stage, (np.tile(place, 2), since, np.append(end, start)))
        if not len(j):
            return
        during, earlier = np.split(maps, 2)
        rate, fleet = catch[place].sum(axis=1), self.tags.fleet[self.rows[lead]]
        self._during[j] += np.einsum("rs,rs->r", during, rate)[story]
        before = so_far + np.einsum("rs,rs->r", earlier, rate)
        self._before[j] += (before * (self._first[lead] == stage.layer))[story]
        rate[fleet >= 0] = catch[place, fleet][fleet >= 0]
        chance = self._record(j, by_cell(self.tags.model, during * rate), story)
        self.report_months[j, self.chances.age(stage)[place[story]]] += chance + 1e-300

    def residuals(self, random: np.random.Generator) -> pd.DataFrame:
        """Return a row for each recaptured fish."""
        tags, order = self.tags, np.argsort(self._fish, kind="stable")
        first = np.flatnonzero(np.diff(self._fish[order], prepend=-1))
        last = np.append(first[1:], len(order))[: len(first)] - 1
        fish = np.repeat(np.arange(len(first)), tags.count[tags.lead[self.rows[order[first]]]])
        uniform = random.random((4, len(fish)))
        # Each fish's chances add up to 1, so its candidates lie between two whole numbers.
        drawn = np.searchsorted(np.cumsum(self.chance[order]), fish + uniform[0], side="right")
        j = order[np.clip(drawn, first[fish], last[fish])]
        rows, table, dated = self.rows[j], self.table.iloc[j], self.dated[j]
        z_time, fleets = np.full(len(j), np.nan), [""]
        if tags.model.mortality is not None:
            whole = self.chances.by_month.sum(axis=1)[self.cohort[j]]
            quantile = share(self._before[j] + uniform[1] * self._during[j], whole)
            z_time[dated] = normal_scores(quantile[dated])
            fleets = [*tags.model.mortality.fleets, ""]
        z_lon, z_lat = self.positions.residuals(j, uniform[2:])
        time = np.where(dated, (self._start + self._end)[j] / 2, np.nan)
        return pd.DataFrame(
            {
                "row": table["row"].to_numpy(),
                "tag_id": table["tag_id"].to_numpy(),
                "cohort": self.cohort[j],
                "date": datetimes(time),
                "days_at_liberty": time - tags.time[rows],
                "lon": table["recapture_lon"].to_numpy(),
                "lat": table["recapture_lat"].to_numpy(),
                "fleet": np.array(fleets)[np.minimum(tags.fleet[rows], len(fleets) - 1)],
                "z_time": z_time,
                "z_lon": z_lon,
                "z_lat": z_lat,
            }
        )
