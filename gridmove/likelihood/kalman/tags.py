"""Conventional tags as batches. Fish of one release position and time share a mean path."""

import numpy as np

from gridmove._core.types import Ints
from gridmove.likelihood.grid.plan import distinct_rows, totals
from gridmove.likelihood.kalman.batch import (
    Fates,
    Layout,
    PathBatch,
    Spells,
    Terms,
    Totals,
    sight,
    split,
    stacked,
)
from gridmove.likelihood.kalman.paths import into_cells, lay_releases
from gridmove.likelihood.kalman.schools import PathUrns
from gridmove.likelihood.observations.sorted_tags import SortedTags
from gridmove.likelihood.scores.schooling import SchoolingScore
from gridmove.likelihood.scores.urns import Ties
from gridmove.model.lengths import LengthClasses
from gridmove.model.rates.losses import ALL_FLEETS
from gridmove.propagation.schedule import NONE


class TagBatches:
    """Groups rows into paths, cohorts and terms, by their positions and not by their cells.

    Attributes
    ----------
    steps : float
        The days that all cohorts are followed for.
    """

    def __init__(self, layout: Layout, tags: SortedTags) -> None:
        self.layout, self.tags, model = layout, tags, layout.model
        grid, table, mortality = model.grid, tags.tags.table, model.mortality
        self._origin = into_cells(
            grid, *grid.to_xy(table["release_lon"], table["release_lat"]), tags.cell
        )
        x, y = grid.to_xy(table["recapture_lon"], table["recapture_lat"])
        self._seen = into_cells(grid, x, y, np.where(tags.vague, NONE, tags.caught_cell))
        self._seen[~tags.vague & (tags.caught_cell == NONE)] = np.nan
        self._sd = np.where(tags.vague, tags.sd, 0.0).T

        used = tags.rows("used")
        self._whole = mortality is not None and not mortality.conditional
        counted = tags.inside & ~tags.rows("early") & (tags.count > 0) & (used | self._whole)
        rows = np.flatnonzero(counted)
        by_length = any(isinstance(by, LengthClasses) for by in model.movement_groups)
        keys = [tags.time, *self._origin.T, tags.history * by_length]
        first, path = distinct_rows(*(key[rows] for key in keys))
        self._path_row = rows[first]
        keys = [tags.release, tags.window, tags.history, tags.programme, tags.batch]
        first, life = distinct_rows(path, *(key[rows] for key in keys))
        self._life_row, self._life_path = rows[first], path[first]
        self._at_large = totals(life, tags.count[rows])
        self._unreported = totals(life, (tags.count * ~used)[rows])
        life_of = np.full(len(table), NONE)
        life_of[rows] = life

        # Rows that tell the same story share a term. So do the candidates of one fish.
        rows, story = tags.stories()
        lead = tags.lead[rows]
        first, term = distinct_rows(life_of[lead], story, *np.nan_to_num(self._seen[lead]).T)
        self._lead, self._count = lead[first], totals(term, tags.count[rows])
        kept = np.flatnonzero(lead == self._lead[term])
        kept = kept[np.argsort(term[kept], kind="stable")]
        self._rows, self._term, self._life = rows[kept], term[kept], life_of[lead[kept]]

        self._start, self._end = tags.start[self._rows], tags.end[self._rows]
        self._term_of_row = np.full(len(table), NONE)
        self._term_of_row[rows] = term
        self._urns = PathUrns(tags, life_of, self._life_row) if model.schooling else None
        if self._urns:
            self._add_ties(self._urns.urns.ties, life_of)

        own, self._middle = self._life_row, (self._start + self._end) / 2
        if mortality is None:
            self._stop, ends = tags.time[own], self._middle
        else:
            to_horizon = (self._unreported > 0) | (mortality.conditional or bool(self._urns))
            self._stop = np.where(to_horizon, tags.horizon[own], tags.window[own])
            ends = self._end
        np.maximum.at(self._stop, self._life, ends)
        self._days = totals(self._life_path, self._stop - tags.time[own] + 2)
        self.steps = float(self._days.sum())

    def _add_ties(self, ties: Ties, life_of: Ints) -> None:
        """Add a term of no fish for each bin whose chance schooling needs."""
        n, lead = len(self._lead), np.append(self._lead, ties.row)
        order = np.argsort(life_of[lead], kind="stable")
        self._lead, self._count = lead[order], np.append(self._count, 0 * ties.size)[order]
        number = np.argsort(order)
        self._tie_term, self._term_of_row = number[n:], number[self._term_of_row]
        term = np.append(number[self._term], self._tie_term)
        order = np.argsort(term, kind="stable")
        self._term, self._life = term[order], life_of[self._lead[term[order]]]
        self._rows = stacked(self._rows, ties.row, order=order)
        self._start = stacked(self._start, ties.start, order=order)
        self._end = stacked(self._end, ties.end, order=order)

    def build(self) -> tuple[list[PathBatch], SchoolingScore | None]:
        """Return the batches, and with schooling the score of their values."""
        parts = split(self._days)
        batches = [self._batch(*part) for part in parts]
        if self._urns is None:
            return batches, None
        first = np.searchsorted(self._life_path, [a for a, _ in parts]).tolist()
        returns = np.array([self._at_large - self._unreported, self._unreported]) * self._whole
        return batches, self._urns.score(batches, first, self._term_of_row, self._tie_term, returns)

    def _batch(self, first_path: int, end_path: int) -> PathBatch:
        tags, model, plan = self.tags, self.layout.model, self.layout.plan
        lives = slice(*np.searchsorted(self._life_path, [first_path, end_path]))
        found = slice(*np.searchsorted(self._life, [lives.start, lives.stop]))
        path, own = self._life_path[lives] - first_path, self._life_row[lives]
        stop, heads = np.full(end_path - first_path, -np.inf), self._path_row[first_path:end_path]
        np.maximum.at(stop, path, self._stop[lives])
        releases = self._origin[heads], tags.length[heads], tags.time[heads]
        paths = lay_releases(model, self.layout.movement, *releases, stop)

        rows, life = self._rows[found], self._life[found] - lives.start
        terms, term = np.unique(self._term[found], return_inverse=True)
        time, factor, loss = self._middle[found], 1.0, np.full(len(rows), NONE)
        mortal: dict = {}
        if model.mortality is not None:
            course = tags.length[own], tags.window[own], self._stop[lives]
            spells = Spells(self.layout, paths, path, *course, True, tags.batch[own])
            j, time, spell, after, years = spells.cut(life, self._start[found], self._end[found])
            rows, life, term, factor = rows[j], life[j], term[j], tags.usable
            fleet = np.where(tags.fleet[rows] == ALL_FLEETS, plan.all_reported, tags.fleet[rows])
            loss = self._losses(rows, fleet)
            fates = Fates(spell, plan.rows(spells.lives.op[spell], fleet), after, years)
            mortal = {"lives": spells.lives, "fates": fates, "totals": self._totals(lives)}
        lead, names = self._lead[terms], model.names
        with np.errstate(divide="ignore"):
            log_factor = np.log(factor * tags.chance[rows])
        no_track = np.full(len(terms), NONE)
        count, grid = self._count[terms], model.grid
        seen, cell = self._seen[rows], tags.caught_cell[rows]
        binned = (count[term] == 0) & (cell != NONE)
        seen[binned] = np.column_stack([grid.x[grid.columns], grid.y[grid.rows]])[cell[binned]]
        labels = tags.release[lead], np.where(count > 0, lead, NONE), no_track
        return PathBatch(
            paths,
            np.empty((0, 2)),
            names.index("log_recapture_sd") if "log_recapture_sd" in names else NONE,
            Terms(count, *labels, term, log_factor, loss),
            sight(paths, np.arange(len(rows)), path[life], time, seen, self._sd[rows], binned),
            **mortal,
        )

    def _losses(self, rows: Ints, fleet: Ints) -> Ints:
        """Return the tag loss of each catch, or NONE where its row has allowed for that already."""
        assert self.layout.model.mortality is not None
        if self.layout.model.mortality.loss_by == "fleet":
            return np.maximum(fleet, NONE)
        return self.tags.programme[rows]

    def _totals(self, lives: slice) -> Totals:
        """Return the terms of unreported tags, and of what each cohort takes as given."""
        own, given = self._life_row[lives], -self._at_large[lives]
        if self._whole:
            mixing = self.tags.window[own] > self.tags.time[own]
            count, parts = np.append(self._unreported[lives], given * mixing), [[1, 1], [1, 0]]
        else:
            count, parts = given, [[0, 1]]
        wanted = count != 0
        wanted[: len(own)] |= bool(self._urns)  # schooling needs every chance of a return
        kind, life = np.divmod(np.flatnonzero(wanted), len(own))
        return Totals(
            life,
            count[wanted],
            self.tags.release[own[life]],
            self.tags.usable * np.array(parts, dtype=float)[kind],
            self._losses(own[life], np.full(len(life), NONE)),
            self._whole,
        )
