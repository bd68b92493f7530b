"""A model's tags and tracks together, as every engine takes them."""

import warnings

import numpy as np

from gridmove._core.types import Floats, Ints
from gridmove.data.fields.collection import Field
from gridmove.data.tables.swaps import swap_doubt
from gridmove.data.tags.conventional import Tags
from gridmove.data.tags.tracks import Tracks
from gridmove.errors import GridmoveWarning, InputError
from gridmove.likelihood.observations.audit import CLASSES, Audit
from gridmove.likelihood.observations.lengths import check_classes
from gridmove.likelihood.observations.sorted_tags import SortedTags
from gridmove.likelihood.observations.sorted_tracks import SortedTracks
from gridmove.model.model import Model
from gridmove.propagation.schedule import NONE


class Observations:
    """The data, sorted and checked against a model.

    Attributes
    ----------
    model : Model
        With its knots placed.
    names : list of str
        The model's parameters, then `log_track_sd` if any fix needs it.
    track_cluster : numpy.ndarray
        Each track's release, numbered on from those of the tags. Releases are taken as independent.
    """

    def __init__(self, model: Model, tags: Tags | None, tracks: Tracks | None) -> None:
        if not isinstance(model, Model):
            raise InputError(f"Give a gm.Model first, not a {type(model).__name__}.")
        for name, given, kind in (("tags", tags, Tags), ("tracks", tracks, Tracks)):
            if given is not None and not isinstance(given, kind):
                raise InputError(
                    f"{name} is a {type(given).__name__}. Give gm.read_{name}(source)."
                )
        if tags is None and tracks is None:
            raise InputError("There are no data. Give tags=gm.read_tags(...), tracks=, or both.")
        for given, prefix in ((tags, "release_"), (tracks, "")):
            if given is not None:
                _notice_swap(model, given, prefix)
        self.model = model
        self.tags = None if tags is None else SortedTags(model, tags)
        self.tracks = None if tracks is None else SortedTracks(model, tracks)
        if tags is not None and self.tags and not self.tracks and not self.tags.counts["used"]:
            raise InputError(
                f"{tags.source} has no usable recapture, so nothing can be estimated. Check the "
                f"recapture columns, mixing_days, max_years and max_speed.\n{self.audit()}"
            )
        if self.tracks and model.mortality and model.mortality.conditional:
            raise InputError(
                "Tracks are not supported with Mortality(conditional=True). Fit them without it, "
                "or with no mortality model."
            )
        self._parts = [part for part in (self.tags, self.tracks) if part]
        check_classes(model, np.concatenate([part.lengths_met for part in self._parts]))
        self.model = model.place_knots(self._sample)
        self.names = model.names + ["log_track_sd"] * bool(self.tracks and self.tracks.needs_sd)
        after = self.tags.release.max() + 1 if self.tags else 0
        self.track_cluster = after + (self.tracks.release if self.tracks else np.empty(0, np.int64))

    def audit(self) -> Audit:
        """Return what became of each input row."""
        counts = dict.fromkeys(("released", "cohorts", "recovered", *CLASSES), 0)
        for part in (self.tags, self.tracks):
            counts |= part.counts if part else {}
        return Audit(
            counts,
            self.tags.table() if self.tags else Audit.no_tags(),
            self.model.mortality.effort.audit if self.model.mortality else None,
            self.tracks.table() if self.tracks else None,
            self.tags.usable if self.tags else None,
        )

    def visits(self) -> tuple[Ints, Ints, Ints]:
        """Return the layers and cells in which fish were seen, and how many."""
        layers, cells, count = zip(*(part.visits() for part in self._parts), strict=True)
        return np.concatenate(layers), np.concatenate(cells), np.concatenate(count)

    def name(self, rows: Ints, tracks: Ints) -> str:
        """Name rows of the tags and numbers of tracks, either of which may be NONE."""
        if self.tags and (rows != NONE).any():
            return self.tags.tags.name_rows(self.tags.alike(rows))
        if self.tracks and (tracks != NONE).any():
            ends = self.tracks.rows[self.tracks.last[tracks[tracks != NONE]]]
            return f"The tracks that end at {self.tracks.tracks.name_rows(np.unique(ends))}"
        return "Tags that were never reported"

    def _sample(self, field: Field) -> Floats:
        layers, cells, count = self.visits()
        # A row of many fish counts as that many rows, up to a size that no study reaches.
        count = np.ceil(count * min(1.0, 1e7 / count.sum())).astype(np.int64)
        rows = field.index_at(self.model.timeline.middle(layers))
        return np.repeat(field.values[rows, cells], count)


def _notice_swap(model: Model, data: Tags | Tracks, prefix: str) -> None:
    lon, lat = (data.table[prefix + name].to_numpy() for name in ("lon", "lat"))
    text, some_fit = swap_doubt(model.grid, lon, lat, data.source)
    if text:
        text += " If they are swapped, name the right ones with the reader's columns=."
        if not some_fit:
            raise InputError(text)
        warnings.warn(text, GridmoveWarning, stacklevel=4)
