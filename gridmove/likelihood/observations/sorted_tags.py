"""Conventional tags placed on a model's grid and in time, each row with its class."""

import warnings
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridmove._core.calendar import DAYS_PER_YEAR, days, month_end, month_ending, month_holding
from gridmove._core.types import Floats, Ints
from gridmove._core.wording import quote_all
from gridmove.data.tags.conventional import Tags
from gridmove.errors import GridmoveWarning, InputError
from gridmove.likelihood.grid.plan import distinct_rows
from gridmove.likelihood.grid.windows import grid_sd, near_grid
from gridmove.likelihood.observations.audit import (
    BEFORE_RELEASE,
    CLASSES,
    NO_EFFORT,
    Notes,
    Verdicts,
)
from gridmove.likelihood.observations.candidates import Candidates
from gridmove.likelihood.observations.coverage import (
    check_covered,
    day_label,
    fleet_numbers,
    inputs_end,
    land_advice,
)
from gridmove.likelihood.observations.lengths import length_histories, usable_lengths
from gridmove.model.model import Model
from gridmove.propagation.schedule import NONE
from gridmove.space.distance import great_circle_km
from gridmove.stats.priors import Estimated

_HALF_A_MONTH = 16  # days


class SortedTags:
    """Every attribute has a value for each row of the tags. Times are in days since 1970.

    Returns count before `until`, which by default is the end of `Mortality.returns_until`.

    Attributes
    ----------
    count : numpy.ndarray
        Fish. Of several candidate recaptures, one row has the count and the others 0.
    inside : numpy.ndarray
        Whether the row was released on the grid, and before `until`.
    cell, time, release : numpy.ndarray
        Its release's cell and time, and the number of that pair.
    window, horizon : numpy.ndarray
        The end of its mixing window, and the time from which a return is censored.
    length, history, programme : numpy.ndarray
        Its release length, the number of its length history, and the place of its programme in
        `Mortality.losses`. Each is 0 where the model has no use for it.
    batch : numpy.ndarray
        Its batch in `Mortality.reports`, or 0.
    caught_cell, fleet, start, end : numpy.ndarray
        Its recapture. The cell and fleet are -1 if missing. The interval is cut and filled in.
        A return by the fleet "other" has no cell, since its position is summed over.
    vague, sd : numpy.ndarray
        Whether its position has an error, and that on each axis in the grid's coordinates, with
        NaN for the parameter `log_recapture_sd`.
    lead, chance : numpy.ndarray
        The row that has its fish's count, and its weight among that fish's candidates.
    """

    def __init__(self, model: Model, tags: Tags, until: float | None = None) -> None:
        self.model, self.tags = model, tags
        table, grid, self._notes = tags.table, model.grid, Notes(len(tags))
        self.count: Ints = table["count"].to_numpy()
        self._release = grid.locate(table["release_lon"], table["release_lat"])
        self.cell: Ints = self._release.cell
        self.time: Floats = (days(table["release_start"]) + days(table["release_end"])) / 2
        self.inside = (self.cell >= 0) & (self.count > 0)
        if not self.inside.any():
            raise InputError(
                f"No release in {tags.source} is on the grid's sea cells, which span longitude "
                f"{grid.lon.min():g} to {grid.lon.max():g} and latitude {grid.lat.min():g} to "
                f"{grid.lat.max():g}. Check the signs and order of lon and lat."
                + land_advice(self._release.on_land)
            )
        if until is None:
            until = model.mortality.returns_end if model.mortality else np.inf
        self._too_late = self.time >= until
        self.inside &= ~self._too_late
        if not self.inside.any():
            raise InputError(
                f"returns_until ends on {day_label(until - 1)}, before any release in "
                f"{tags.source}. Give the last date whose returns are all in that table."
            )
        self.release = np.full(len(table), NONE)
        self.release[self.inside] = distinct_rows(self.time[self.inside], self.cell[self.inside])[1]
        check_covered(model, self.time, self.cell, self.inside, "releases", tags.name_rows)
        limit = month_end(month_holding(self.time + model.max_years * DAYS_PER_YEAR))
        self.horizon: Floats = np.minimum(limit, min(inputs_end(model), until))
        window = self.time
        if model.mixing_days > 0:
            window = np.ceil(self.time + model.mixing_days)
            monthly = table["release_monthly"].to_numpy()
            window = np.where(monthly, month_end(month_ending(window)), window)
        self.window: Floats = np.minimum(window, self.horizon)
        self.programme = self.programmes(model, "Give each programme its share.")
        self.batch = np.zeros(len(table), dtype=np.int64)
        if model.mortality and (reports := model.mortality.reports):
            self.batch = reports.batches(table, self.inside, tags.name_rows)

        self._verdicts = self._classify()
        candidates = Candidates(tags, self._verdicts, self._notes)
        self.lead, self.chance = candidates.lead, candidates.chance
        self.count = self.count * (self.lead == np.arange(len(table)))
        lengths, fish = table["release_length"].to_numpy(), self.count * self.inside
        self.length = usable_lengths(model, lengths, self.release, fish, self._notes, tags.source)
        self.history, self.lengths_met = length_histories(
            model, self.length, self.time, self.horizon, self.inside
        )

    def programmes(self, model: Model, remedy: str) -> Ints:
        """Return the place of each row's programme in a model's `tag_loss`."""
        mortality, names = model.mortality, self.tags.table["programme"]
        if mortality is None or mortality.loss_by != "programme":
            return np.zeros(len(names), dtype=np.int64)
        known = pd.Index(list(mortality.tag_loss), dtype=object)  # type: ignore[arg-type]
        number = known.get_indexer(names)
        if (unknown := self.inside & (number < 0)).any():
            raise InputError(
                f"{self.tags.name_rows(unknown)}: programme is {names[unknown].iloc[0]!r}, and "
                f"tag_loss has only {quote_all(known)}. {remedy}"
            )
        return number

    def _classify(self) -> Verdicts:
        model, table, grid = self.model, self.tags.table, self.model.grid
        start, end = days(table["recapture_start"]), days(table["recapture_end"])
        instant = start == end
        start = np.where(instant, np.floor(start), start)
        end = np.where(instant, start + 1, end)
        horizon, undated = self.horizon, np.isnan(start)
        self.start: Floats = np.where(undated, self.window, np.maximum(start, self.time))
        self.end: Floats = np.where(undated, horizon, np.minimum(end, horizon))

        lon, lat = table["recapture_lon"].to_numpy(), table["recapture_lat"].to_numpy()
        too_fast = np.zeros(len(table), dtype=bool)
        if model.max_speed is not None:
            km = great_circle_km(table["release_lon"], table["release_lat"], lon, lat)
            too_fast = (km > model.max_speed * (end - self.time)) & (end > self.time)
        self.fleet, strange = fleet_numbers(model, table["fleet"], self._notes)
        other = self.fleet == (model.mortality and model.mortality.other)
        lon, lat = np.where(other, np.nan, [lon, lat])
        anywhere = grid.locate(lon, lat)
        self._caught = grid.locate(lon, lat, component=grid.component[self.cell])
        self.caught_cell: Ints = self._caught.cell
        own, usual = table["recapture_sd"].to_numpy(), model.recapture_sd
        self.sd = grid_sd(grid, own, own, lat, self.caught_cell)
        typical = usual.start if isinstance(usual, Estimated) else usual
        reach = 4 * np.where(np.isnan(own), typical, self.sd.max(axis=0))
        if not isinstance(usual, Estimated):
            self.sd[:, np.isnan(own)] = usual
        # An error can put a report on land or just off the grid.
        self.vague = (reach > 0) & ~np.isnan(lon)
        self.vague[self.vague] = (self.caught_cell[self.vague] >= 0) | near_grid(
            grid, lon[self.vague], lat[self.vague], reach[self.vague], self.cell[self.vague]
        )

        movement_only, exact = model.mortality is None, ~self.vague
        cut_off = (anywhere.cell >= 0) & (self.caught_cell < 0) & exact
        mixing = (start < self.window) & (model.mixing_days > 0)
        # These would not have been used however well they were recorded.
        opens = days(table["release_start"])
        self._unwanted = strange | (mixing & (end > opens))
        # A release dated by quarter may well have come before the quarter's middle.
        early_start = mixing & (self.time - opens > _HALF_A_MONTH)
        verdicts = Verdicts(
            ("left out", "the count is 0", self.count == 0),
            ("left out", "released outside the grid", self._release.outside),
            ("left out", "released on land, too far from a sea cell", self.cell < 0),
            ("left out", "released after returns_until", self._too_late),
            ("not recovered", "never reported", ~table["recovered"].to_numpy()),
            ("excluded", BEFORE_RELEASE, end <= np.where(early_start, opens, self.time)),
            ("excluded", "faster than max_speed", too_fast),
            ("early", "recaptured in the mixing window", mixing),
            ("censored", "recaptured at or after the horizon", start >= horizon),
            ("excluded", "recaptured outside the grid", anywhere.outside & exact),
            ("excluded", "recaptured where no path by sea leads from the release", cut_off),
            ("excluded", "recaptured on land, too far from a sea cell", anywhere.on_land & exact),
            ("excluded", NO_EFFORT, strange),
            ("excluded", "the recapture has no date", undated & movement_only),
            ("excluded", "the recapture has no position", np.isnan(lon) & movement_only),
            ("early", "no date, and the mixing window fills the time", self.start >= horizon),
            ("used", "recaptured by a fleet with no effort, so its position is not used", other),
            ("used", "recaptured", np.ones(len(table), dtype=bool)),
        )
        if (lost := cut_off & verdicts.rows("excluded")).any():
            warnings.warn(
                f"{self.tags.name_rows(lost)}: recaptures are excluded, since no path by sea leads "
                "there from the release. If a strait is closed by mistake, use a finer grid or "
                "other land.",
                GridmoveWarning,
                stacklevel=5,
            )
        if (lost := strange & verdicts.rows("excluded")).any() and model.mortality:
            n = self.count[lost].sum()
            warnings.warn(
                f"{self.tags.name_rows(lost)}: recaptures are excluded, since their fleet is none "
                f"of the effort's ({quote_all(model.mortality.fleets)}). Check its spelling. "
                f"Fleets with no effort ({quote_all(sorted(set(table['fleet'][lost])))}) returned "
                f"{n:,} tag{'s' * int(n != 1)}, and M includes their fishing. To estimate it "
                "apart, give Mortality(other_fleets='estimate').",
                GridmoveWarning,
                stacklevel=5,
            )
        return verdicts

    def rows(self, status: str) -> NDArray[np.bool_]:
        """Return which rows are in a class."""
        return self._verdicts.rows(status)

    @cached_property
    def counts(self) -> dict[str, int]:
        """The audit's counts."""
        classes = {name: int(self.count[self.rows(name)].sum()) for name in CLASSES}
        cohorts = self.release[self.inside] * (self.history.max() + 1) + self.history[self.inside]
        return {
            "released": int(self.count[self.inside].sum()),
            "cohorts": len(np.unique(cohorts)),
            "recovered": sum(classes.values()),
            **classes,
        }

    @property
    def usable(self) -> float:
        """The share of reports that are fit for use, of those that the model could have used."""
        used, spoilt = self.counts["used"], int(self.count[self.spoilt].sum())
        return used / (used + spoilt) if used else 1.0

    @property
    def spoilt(self) -> NDArray[np.bool_]:
        """The excluded rows, less those of a fleet with no effort or in the mixing window."""
        return self.rows("excluded") & ~self._unwanted

    def table(self) -> pd.DataFrame:
        """Return the audit's table."""
        table, caught = self.tags.table, self._caught
        return pd.DataFrame(
            {
                "row": table["row"],
                "tag_id": table["tag_id"],
                "count": self.count,
                **self._verdicts.columns(),
                "note": self._notes.column(),
                "release_cell": self.cell,
                "recapture_cell": caught.cell,
                "release_moved_km": np.where(self._release.moved, self._release.moved_km, 0.0),
                "recapture_moved_km": np.where(caught.moved & ~self.vague, caught.moved_km, 0.0),
            }
        )

    def stories(self) -> tuple[Ints, Ints]:
        """Return the used rows, and a number that is the same for rows of one likelihood term.

        Those are rows that say the same, or the candidates of one fish.
        """
        used = np.flatnonzero(self.rows("used"))
        lead = self.lead[used]
        single = np.isnan(self.tags.table["candidate_weight"].to_numpy()[used]) & ~self.vague[used]
        story = [self.release, self.window, self.history, self.programme, self.start, self.end]
        story += [self.caught_cell, self.fleet, self.batch]
        return used, distinct_rows(*(x[lead] for x in story), np.where(single, NONE, lead))[1]

    def alike(self, rows: Ints) -> Ints:
        """Return all used rows that share a term with any of these."""
        used, number = self.stories()
        return used[np.isin(number, number[np.isin(used, rows)])]

    def visits(self) -> tuple[Ints, Ints, Ints]:
        """Return the layer, cell and count of the used tags' releases and known recaptures."""
        used = self.rows("used")
        dated = self.tags.table["recapture_start"].notna().to_numpy()
        seen = used & (self.caught_cell >= 0) & dated
        time = np.concatenate([self.time[used], (self.start + self.end)[seen] / 2])
        return (
            self.model.timeline.holding(time),
            np.concatenate([self.cell[used], self.caught_cell[seen]]),
            np.concatenate([self.count[used], self.count[seen]]),
        )
