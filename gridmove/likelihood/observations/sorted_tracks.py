"""Tracks placed on a model's grid and in time, each fix with its class."""

import warnings

import numpy as np
import pandas as pd

from gridmove._core.calendar import days
from gridmove._core.types import Floats, Ints
from gridmove.data.tags.tracks import Tracks
from gridmove.errors import GridmoveWarning, InputError
from gridmove.likelihood.grid.plan import distinct_rows
from gridmove.likelihood.grid.windows import grid_sd, near_grid
from gridmove.likelihood.observations.audit import Notes, Verdicts
from gridmove.likelihood.observations.coverage import (
    check_covered,
    fleet_numbers,
    inputs_end,
    land_advice,
)
from gridmove.likelihood.observations.lengths import length_histories, usable_lengths
from gridmove.model.model import Model
from gridmove.propagation.schedule import NONE


class SortedTracks:
    """The fixes that are used, by track and then by time, in days since 1970.

    Attributes
    ----------
    rows, track : numpy.ndarray
        Each fix's position in `Tracks.table`, and the number of its track.
    time, x, y, cell : numpy.ndarray
        When and where it is, in the grid's coordinates. The cell is -1 if a noisy fix has none.
    exact, sd : numpy.ndarray
        Whether it has no error, and that on each axis, with NaN for the parameter `log_track_sd`.
    first, last : numpy.ndarray
        For each track, its first and last fix.
    release, length : numpy.ndarray
        For each track, the number of its release's cell and time, and its release length.
    caught, fleet, start, end : numpy.ndarray
        For each track, whether a recapture counts, by which fleet or -1, and in which interval.
    """

    def __init__(self, model: Model, tracks: Tracks) -> None:
        self.model, self.tracks = model, tracks
        table, grid, self._notes = tracks.table, model.grid, Notes(len(tracks))
        start, end = days(table["start"]), days(table["end"])
        time, track = (start + end) / 2, pd.factorize(table["tag_id"])[0]
        order = np.lexsort((time, track))
        heads = np.flatnonzero(np.diff(track[order], prepend=-1))
        head = order[heads][track]
        is_first = np.arange(len(table)) == head
        is_last = np.arange(len(table)) == order[np.append(heads[1:], len(order)) - 1][track]

        lon, lat = table["lon"].to_numpy(), table["lat"].to_numpy()
        origin = grid.locate(lon[is_first], lat[is_first]).cell[np.argsort(track[is_first])][track]
        self._located = grid.locate(lon, lat, component=grid.component[origin])
        cell = self._located.cell
        sd = grid_sd(grid, table["sd_lon"].to_numpy(), table["sd_lat"].to_numpy(), lat, cell)
        exact = is_first | is_last | (sd == 0).all(axis=0)
        away = cell < 0
        j = np.flatnonzero(away & ~exact & (origin >= 0))
        reach = np.maximum(4 * np.nan_to_num(sd[:, j]).max(axis=0), 2 * grid.step_x)
        away[j] = ~near_grid(grid, lon[j], lat[j], reach, origin[j])
        late = np.maximum(end, time + 1e-6) > inputs_end(model)
        kept = (origin >= 0) & ~away & ~late
        check_covered(model, time, cell, is_first & ~away, "tracks", tracks.name_rows)
        alone = np.bincount(track, kept & (time > time[head]))[track] == 0

        fleet, strange = fleet_numbers(model, table["fleet"], self._notes)
        caught = table["recaptured"].to_numpy() & is_last & (model.mortality is not None)
        self._verdicts = Verdicts(
            ("left out", "its track starts outside the grid or on land", origin < 0),
            ("censored", "after the end of the fields or effort", late),
            ("excluded", "outside the grid, or too far from the sea that the fish is in", away),
            ("left out", "its track has no usable fix later than its first", alone),
            ("used", "first fix", is_first),
            (
                "used",
                "recaptured by a fleet with no effort, so only survival counts",
                caught & strange,
            ),
            ("used", "recaptured", caught),
            ("used", "last fix", is_last),
            ("used", "fix", kept),
        )
        used = self._verdicts.rows("used")
        if not used.any():
            raise InputError(
                f"{tracks.source} has no track with two fixes on the grid's sea cells and in the "
                "time of the fields. Check the signs and order of lon and lat, or widen the grid."
                + land_advice(self._located.on_land)
            )
        if not used.all():
            warnings.warn(
                f"{tracks.name_rows(~used)}: these fixes cannot be used, and audit.tracks says "
                "why. Leaving out a fish's farthest fixes makes it seem slower: widen the grid."
                + land_advice(self._located.on_land[~used]),
                GridmoveWarning,
                stacklevel=4,
            )

        self.rows = rows = order[used[order]]
        self.track: Ints = np.unique(track[rows], return_inverse=True)[1]
        self.time: Floats = time[rows]
        self.x, self.y = grid.to_xy(lon[rows], lat[rows])
        self.cell: Ints = cell[rows]
        self.exact, self.sd = exact[rows], np.where(exact[rows], 0.0, sd[:, rows])
        self.first = np.flatnonzero(is_first[rows])
        self.last = np.append(self.first[1:], len(rows)) - 1
        self.release = distinct_rows(self.time[self.first], self.cell[self.first])[1]
        self._check_exact_fixes()

        ends = rows[self.last]
        self.caught, self.fleet = (caught & ~strange)[ends], fleet[ends]
        instant = start[ends] == end[ends]  # a recapture counts for its day
        day = np.floor(start[ends])
        self.start = np.maximum(np.where(instant, day, start[ends]), self.time[self.last - 1])
        self.end = np.where(instant, day + 1, end[ends])

        release, lengths = np.full(len(table), NONE), table["release_length"].to_numpy()
        release[rows[self.first]] = self.release
        lengths = usable_lengths(
            model, lengths, release, 1 * (release >= 0), self._notes, tracks.source
        )
        self.length: Floats = lengths[rows[self.first]]
        horizon = np.floor(self.time[self.last]) + 1
        self.lengths_met = length_histories(
            model, self.length, self.time[self.first], horizon, np.ones(len(ends), dtype=bool)
        )[1]

    def _check_exact_fixes(self) -> None:
        j = np.flatnonzero(self.exact)
        together = (np.diff(self.track[j]) == 0) & (np.diff(self.time[j]) == 0)
        if (clash := together & (np.diff(self.cell[j]) != 0)).any():
            rows = self.rows[np.union1d(j[:-1][clash], j[1:][clash])]
            raise InputError(
                f"{self.tracks.name_rows(rows)}: exact fixes put one fish in two cells at once. "
                "Correct a time or a position, or give the fixes an sd above 0."
            )

    @property
    def needs_sd(self) -> bool:
        """Whether any fix takes its error from `log_track_sd`."""
        return bool(np.isnan(self.sd).any())

    @property
    def counts(self) -> dict[str, int]:
        """The audit's counts."""
        return {"tracks": len(self.first), "fixes": len(self.rows)}

    def table(self) -> pd.DataFrame:
        """Return the audit's table, with the rows that the reader skipped."""
        table, located = self.tracks.table, self._located
        moved = np.zeros(len(table))
        moved[self.rows] = np.where(located.moved, located.moved_km, 0.0)[self.rows] * self.exact
        columns = {"row": table["row"], "tag_id": table["tag_id"], **self._verdicts.columns()}
        columns |= {"note": self._notes.column(), "cell": located.cell, "moved_km": moved}
        skipped = self.tracks.skipped.assign(status="left out", note="", cell=NONE, moved_km=0.0)
        frames = [pd.DataFrame(columns), *[skipped[list(columns)]] * bool(len(skipped))]
        frames = [
            frame.astype(dict.fromkeys(("status", "reason", "note"), str)) for frame in frames
        ]
        return pd.concat(frames, ignore_index=True)

    def visits(self) -> tuple[Ints, Ints, Ints]:
        """Return the layer, cell and count of the fixes."""
        seen = self.cell >= 0
        return (
            self.model.timeline.holding(self.time[seen]),
            self.cell[seen],
            np.ones(seen.sum(), dtype=np.int64),
        )
