"""What a fit predicts for each conventional tag, and the residuals that follow."""

import numpy as np
import pandas as pd
from scipy.special import expit

from gridmove._core.calendar import datetimes, month_ending, month_holding
from gridmove._core.memory import require_memory
from gridmove._core.types import Floats, Ints
from gridmove.inference.diagnostics.quantiles import Positions, normal_scores, share
from gridmove.inference.forecast.monthly_chain import Step, follow, in_cells
from gridmove.likelihood.grid.plan import totals
from gridmove.likelihood.observations.cohorts import find_cohorts
from gridmove.likelihood.observations.sorted_tags import SortedTags
from gridmove.stats.priors import Estimated


class TagPredictions:
    """One pass over every cohort. "Reports" are the used rows, and chances are for one fish.

    Attributes
    ----------
    rows, cohort : numpy.ndarray
        Each report's row of the tags, and its cohort.
    chance, fish : numpy.ndarray
        The chance, given the fit, that a report is its fish's true one, and so its number of fish.
    early : numpy.ndarray
        Each cohort's chance of a return in the mixing window.
    by_month, by_fleet, by_region : numpy.ndarray
        Each cohort's chance of a later return, by calendar month since release, fleet and region.
    report_months : numpy.ndarray
        (reports, months since release): how its chance is spread over its interval.
    report_regions : numpy.ndarray
        (reports, regions): with no mortality model, where its fish is predicted to be.
    """

    def __init__(self, tags: SortedTags, estimate: pd.Series, regions: Floats) -> None:
        self.tags, self.cohorts, self._regions = tags, find_cohorts(tags), regions
        model, grid, cohorts = tags.model, tags.model.grid, self.cohorts
        self.rows = rows = np.flatnonzero(tags.rows("used"))
        self.cohort, self.table = cohorts.of_row[rows], tags.tags.table.iloc[rows]
        self.dated = self.table["recapture_start"].notna().to_numpy()
        self._start, self._end = tags.start[rows], tags.end[rows]
        n, self._first = len(cohorts.cell), month_holding(cohorts.time)
        depth = int((month_ending(cohorts.horizon) + 1 - self._first).max())
        require_memory(
            8.0 * (n * grid.n_cells + len(rows) * (depth + 8 * sum(grid.shape))),
            f"Residuals of {n:,} cohorts on {grid.n_cells:,} cells",
            "Use a coarser grid, or a larger length_step.",
        )
        x, y = grid.to_xy(self.table["recapture_lon"], self.table["recapture_lat"])
        sd = np.nan_to_num(tags.sd[:, rows], nan=np.exp(estimate.get("log_recapture_sd", 0.0)))
        origin = grid.x[grid.columns[tags.cell[rows]]]
        self.positions = Positions(
            grid, x, y, sd * tags.vague[rows], tags.caught_cell[rows], origin
        )
        self._likelihood, self._before, self._during = np.zeros((3, len(rows)))
        self.report_months = np.zeros((len(rows), depth))
        self.report_regions = np.zeros((len(rows), len(regions)))
        self._of_cohort = np.split(
            np.argsort(self.cohort, kind="stable"), np.cumsum(np.bincount(self.cohort, None, n))
        )

        until, add = cohorts.horizon, self._add_catches
        if (mortality := model.mortality) is None:
            self._start = self._end = (self._start + self._end) / 2
            until, add = cohorts.time.copy(), self._add_sightings
            np.maximum.at(until, self.cohort, self._end)
        else:
            losses = mortality.losses.items()
            lost = [expit(estimate[k]) if isinstance(v, Estimated) else v for k, v in losses]
            kept = tags.usable * (1 - np.array(lost))
            kept = kept if mortality.loss_by == "fleet" else kept[cohorts.programme, None]
            self._reported = np.broadcast_to(kept, (n, len(mortality.fleets)))
            self.early, self.by_month = np.zeros(n), np.zeros((n, depth))
            self.by_fleet = np.zeros(self._reported.shape)
            self.by_region = np.zeros((n, len(regions)))
        p, theta = in_cells(model, cohorts.cell), estimate[model.names].to_numpy()
        for step in follow(model, theta, p, cohorts.time, cohorts.length, until):
            add(step)

        self._fish = np.unique(tags.lead[rows], return_inverse=True)[1]
        weight = tags.chance[rows] * (self._likelihood + 1e-300)
        self.chance = weight / totals(self._fish, weight)[self._fish]
        self.fish = self.chance * tags.count[tags.lead[rows]]

    def _reports(self, step: Step) -> list[tuple[int, Ints]]:
        """Return each place in the step whose cohort has reports in its month, with those."""
        own = [self._of_cohort[cohort] for cohort in step.groups]
        j, place = np.concatenate(own), np.repeat(np.arange(len(own)), list(map(len, own)))
        last = month_ending(self._end[j])
        now = (np.minimum(month_holding(self._start[j]), last) <= step.month) & (step.month <= last)
        return [(k, j[now & (place == k)]) for k in np.unique(place[now])]

    def _record(self, j: Ints, predicted: Floats) -> Floats:
        self.positions.add(j, predicted)
        chance = (predicted * self.positions.windows(j)).sum(axis=1)
        self._likelihood[j] += chance
        return chance

    def _add_sightings(self, step: Step) -> None:
        for k, j in self._reports(step):
            weights = step.weights(np.full(len(j), k), self._end[j], self._end[j], instant=True)
            predicted = weights @ step.terms[k]
            predicted /= np.maximum(predicted.sum(axis=1, keepdims=True), 1e-300)
            self._record(j, predicted)
            self.report_regions[j] = predicted @ self._regions.T

    def _add_catches(self, step: Step) -> None:
        c, everyone = step.groups, slice(None)
        window, age = self.cohorts.window[c], step.month - self._first[c]
        catch = step.catch * self._reported[c, :, None]
        rate = catch.sum(axis=1)
        returns = (step.terms @ rate[..., None])[..., 0]  # a day, after each number of jumps
        self.early[c] += (step.weights(everyone, step.start, window) * returns).sum(axis=1)
        caught = catch * step.cells(step.weights(everyone, window, step.end))[:, None]
        self.by_month[c, age] = caught.sum(axis=(1, 2))
        self.by_fleet[c] += caught.sum(axis=2)
        self.by_region[c] += caught.sum(axis=1) @ self._regions.T
        for k, j in self._reports(step):
            place, start = np.full(len(j), k), self._start[j]
            weights = step.weights(place, start, self._end[j])
            self._during[j] += weights @ returns[k]
            begins = month_holding(start) == step.month
            earlier = step.weights(place, window[place], start) @ returns[k]
            self._before[j] += begins * (self.by_month[c[k], : age[k]].sum() + earlier)
            by = np.vstack([catch[k], rate[k]])[self.tags.fleet[self.rows[j]]]  # -1: any fleet
            self.report_months[j, age[k]] = self._record(j, weights @ step.terms[k] * by) + 1e-300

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
            whole = self.by_month.sum(axis=1)[self.cohort[j]]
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
