"""All that a fit's likelihood knows of one fish, as weights on the cells."""

import difflib
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from gridmove._core import validation
from gridmove._core.calendar import DAYS_PER_YEAR, days
from gridmove._core.types import Floats, Ints
from gridmove._core.wording import as_text, quote_all
from gridmove.errors import GridmoveWarning, InputError
from gridmove.inference.fit_like import FitLike
from gridmove.likelihood.grid.windows import Windows
from gridmove.likelihood.observations.sorted_tags import SortedTags
from gridmove.likelihood.observations.sorted_tracks import SortedTracks
from gridmove.model.model import Model
from gridmove.model.rates.movement import lattice_of
from gridmove.propagation.lattice import window_places
from gridmove.propagation.schedule import NONE


class Ending(NamedTuple):
    """One way for the record to end: a catch in an interval, or a sighting at `start` = `end`."""

    start: float
    end: float
    log_weight: Floats  # for each cell, or each state
    fleets: Floats | None = None  # for a catch, what each fleet's F is multiplied by


@dataclass(frozen=True)
class Record:
    """A release, the fixes after it, and endings of which one is true. Days are since 1970."""

    kind: str
    cell: int
    released: float
    length: float
    fix_times: Floats
    fix_logs: Floats  # (fixes, cells)
    endings: list[Ending]
    batch: int | None = None  # of `Mortality.reports`, which does not apply to tracks

    @property
    def end(self) -> float:
        """The last moment at which the fish can have been at large."""
        return max(ending.end for ending in self.endings)


def find_record(fit: FitLike, tag_id: object, kind: str | None) -> Record:
    """Return the record of the track or the recaptured tag that has this id."""
    name, sources = as_text(tag_id), {"track": fit.tracks, "tag": fit.tags}
    kinds = list(sources) if kind is None else [validation.choice(kind, "kind", tuple(sources))]
    ids = {k: x.table["tag_id"].to_numpy() for k in kinds if (x := sources[k]) is not None}
    found = [k for k in ids if name and (ids[k] == name).any()]
    if not found:
        known = sorted({x for column in ids.values() for x in column} - {""})
        like = difflib.get_close_matches(name, known) or known[:3]
        remedy = f"Give one such as {quote_all(like)}." if like else "Fit data that have a tag_id."
        raise InputError(f"No {' or '.join(kinds)} of this fit has the tag_id {name!r}. {remedy}")
    if len(found) > 1:
        raise InputError(
            f"Both a track and a tag have the tag_id {name!r}. Give kind='track' or kind='tag'."
        )
    build = _track_record if found[0] == "track" else _tag_record
    return build(fit, name, np.flatnonzero(ids[found[0]] == name))


def _track_record(fit: FitLike, name: str, rows: Ints) -> Record:
    assert fit.tracks is not None
    with warnings.catch_warnings(action="ignore", category=GridmoveWarning):  # the fit gave them
        tracks = SortedTracks(fit.model, fit.tracks)
    fixes = np.flatnonzero(np.isin(tracks.rows, rows))
    if not len(fixes):
        reason = tracks.table()["reason"].iloc[rows[0]]
        raise InputError(f"The fit left out the track {name!r}: {reason}. Correct it and refit.")
    j, later = tracks.track[fixes[0]], fixes[1:]
    where = tracks.x[later], tracks.y[later], tracks.sd[:, later], tracks.cell[later]
    logs, time = _log_windows(fit, *where, "log_track_sd"), tracks.time[fixes]
    ending = Ending(time[-1], time[-1], logs[-1])
    if tracks.caught[j]:
        ending = Ending(tracks.start[j], tracks.end[j], logs[-1], _by(fit.model, tracks.fleet[j]))
    cell = tracks.cell[fixes[0]]
    return Record("track", cell, time[0], tracks.length[j], time[1:-1], logs[:-1], [ending])


def _tag_record(fit: FitLike, name: str, rows: Ints) -> Record:
    model, (tags, rows) = fit.model, _usable_rows(fit, name, rows)
    table, cells = tags.tags.table.iloc[rows], tags.caught_cell[rows]
    logs = np.where((cells[:, None] == np.arange(model.grid.n_cells)), 0.0, -np.inf)
    logs[cells == NONE] = 0.0
    if (vague := tags.vague[rows]).any():
        x, y = model.grid.to_xy(table["recapture_lon"][vague], table["recapture_lat"][vague])
        logs[vague] = _log_windows(
            fit, x, y, tags.sd[:, rows[vague]], cells[vague], "log_recapture_sd"
        )
    logs += np.log(tags.chance[rows])[:, None]
    endings = []
    for row, log_weight in zip(rows, logs, strict=True):
        start, end = tags.start[row], tags.end[row]
        if model.mortality is None:
            endings.append(Ending((start + end) / 2, (start + end) / 2, log_weight))
            continue
        shares = model.mortality.losses.items()
        lost = np.array([expit(fit.estimate[n]) if n in model.names else x for n, x in shares])
        reported = 1 - (lost if model.mortality.loss_by == "fleet" else lost[tags.programme[row]])
        fleets = tags.usable * reported * _by(model, tags.fleet[row])
        endings.append(Ending(start, end, log_weight, fleets))
    row, none = rows[0], np.empty((0, model.grid.n_cells))
    release = tags.cell[row], tags.time[row], tags.length[row]
    return Record("tag", *release, none[:, 0], none, endings, int(tags.batch[row]))


def _usable_rows(fit: FitLike, name: str, rows: Ints) -> tuple[SortedTags, Ints]:
    """Return the sorted tags, and the rows of one fish's recaptures."""
    assert fit.tags is not None

    def sort(model: Model) -> SortedTags:
        assert fit.tags is not None
        with warnings.catch_warnings(action="ignore", category=GridmoveWarning):
            return SortedTags(model, fit.tags)

    tags, table = sort(fit.model), fit.tags.table
    if not len(rows := rows[table["recovered"].to_numpy()[rows]]):
        raise InputError(f"The tag {name!r} was never recaptured. Choose one that was.")
    if len(np.unique(tags.lead[rows])) > 1:
        raise InputError(
            f"{fit.tags.name_rows(rows)}: several recaptures have the tag_id {name!r}. Give each "
            "fish its own tag_id, or candidates of one fish a candidate_weight."
        )
    lead = tags.lead[rows[0]]
    status, reason = tags.table().loc[lead, ["status", "reason"]]
    if status == "early":
        tags = sort(replace(fit.model, mixing_days=0))
    elif status == "censored":
        longest = np.nanmax(days(table["recapture_end"])[rows]) + 1 - tags.time[lead]
        tags = sort(replace(fit.model, max_years=min(longest / DAYS_PER_YEAR, 1000)))
    if not len(used := rows[tags.rows("used")[rows]]):
        raise InputError(
            f"The tag {name!r} cannot be followed: {tags.table().loc[lead, 'reason']}. Correct "
            "its row, or widen the grid, the fields or the effort."
        )
    if status != "used":
        message = f"The tag {name!r} was {reason}, so its recapture did not inform the fit."
        warnings.warn(message, GridmoveWarning, stacklevel=5)
    return tags, used


def _by(model: Model, fleet: int) -> Floats:
    """Return 1 for each fleet that may have made a catch."""
    assert model.mortality is not None
    return 1.0 * ((np.arange(len(model.mortality.fleets)) == fleet) | (fleet < 0))


def _log_windows(fit: FitLike, x: Floats, y: Floats, sd: Floats, cell: Ints, name: str) -> Floats:
    lattice = lattice_of(fit.model.grid)
    windows = Windows(fit.model.grid, lattice)
    windows.add(x, y, sd, cell, 0)
    logs = windows.forward(np.array([fit.estimate.get(name, 0.0)]), 1)
    row, column = window_places(lattice)
    return logs[:, row] + logs[:, column]
