"""A batch of paths, with all that is read from them. Batches are evaluated independently."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmove._core.calendar import DAYS_PER_YEAR
from gridmove._core.types import Floats, Ints
from gridmove.likelihood.grid.plan import Numbering, Plan, ranges
from gridmove.likelihood.kalman.filter import Paths
from gridmove.likelihood.kalman.paths import find_times, step_holding
from gridmove.likelihood.kalman.survival import Lives
from gridmove.model.model import Model
from gridmove.propagation.schedule import NONE

_STEPS_IN_A_BATCH = 12_000


class Terms(NamedTuple):
    """Each is minus `fish` times the log of the sum of its *probes*, which are consecutive."""

    fish: Floats
    cluster: Ints
    row: Ints
    track: Ints
    term: Ints  # of each probe
    log_factor: Floats  # of each probe
    loss: Ints  # of each probe: the place in `Mortality.losses` of its tag loss, or NONE


class Sightings(NamedTuple):
    """Probes that are multiplied by the density of a position."""

    probe: Ints
    node: Ints
    share: Floats  # of the step from that node
    seen: Floats  # (n, 2)
    sd: Floats  # (n, 2), with NaN for the batch's parameter
    cells: Ints  # those that stand for the whole cell around `seen`, and so have a mass


class Fates(NamedTuple):
    """For each probe: survival to a time in a spell, and then a catch unless `row` is NONE."""

    spell: Ints
    row: Ints  # of fishing mortality
    start: Floats  # in years from the spell's start
    years: Floats


class Totals(NamedTuple):
    """Terms in the chance that a cohort's fish is reported at all."""

    life: Ints
    fish: Floats
    cluster: Ints
    parts: Floats  # (n, 2): the weights of reports inside the mixing window and after it
    loss: Ints
    complement: bool


class PathBatch(NamedTuple):
    """Paths and their terms. A batch of tracks has one term for each path."""

    paths: Paths
    fix_sd: Floats  # (fixes, 2), with NaN for the batch's parameter
    sd_place: int  # of the log of that parameter, or NONE
    terms: Terms
    sightings: Sightings
    lives: Lives | None = None
    fates: Fates | None = None
    totals: Totals | None = None


class Layout:
    """Numbers the layers, lengths and rows of fishing mortality that the batches use."""

    def __init__(self, model: Model) -> None:
        self.model, self.movement, self.plan = model, Numbering(2), Plan(model)


def split(steps: Floats) -> list[tuple[int, int]]:
    """Return ranges of paths that make batches. They depend on nothing but the data."""
    batch = (np.cumsum(steps) - steps) // _STEPS_IN_A_BATCH
    return list(pairwise([*np.flatnonzero(np.diff(batch, prepend=-1)).tolist(), len(steps)]))


def sight(
    paths: Paths,
    probe: Ints,
    path: Ints,
    time: Floats,
    seen: Floats,
    sd: Floats,
    whole_cell: NDArray[np.bool_] | None = None,
) -> Sightings:
    """Return the sightings of those probes whose position is known."""
    known = ~np.isnan(seen[:, 0])
    node, share = find_times(paths, path[known], time[known])
    cells = np.flatnonzero([] if whole_cell is None else whole_cell[known])
    return Sightings(probe[known], node, share, seen[known], sd[known], cells)


class Spells:
    """Cuts lives along paths into spells, and intervals within them into probes."""

    def __init__(
        self,
        layout: Layout,
        paths: Paths,
        path: Ints,
        length: Floats,
        window: Floats,
        stop: Floats,
        sheds: bool,
        batch: Ints | None = None,
    ) -> None:
        released = paths.time[paths.first[path]]
        # Each life has two stages, either of which may be empty: its window, and the rest.
        begin = np.column_stack([released, window]).ravel()
        end = np.column_stack([window, stop]).ravel()
        timeline = layout.model.timeline
        stage, step = ranges((timeline.ending(end) - timeline.holding(begin) + 1) * (end > begin))
        life, layers = stage // 2, timeline.holding(begin)[stage] + step
        lengths = layout.model.length_state(length[life], released[life], layers)
        ops = layout.plan.operators(layers, lengths, sheds, NONE if batch is None else batch[life])
        begin = np.maximum(begin[stage], timeline.start(layers))
        end = np.minimum(end[stage], timeline.end(layers))

        first = step_holding(paths, path[life], begin, ending=False)
        j, step = ranges(step_holding(paths, path[life], end, ending=True) - first + 1)
        passing = paths.layer[first[j] + step] != NONE
        j, node = j[passing], (first[j] + step)[passing]
        self._start = np.maximum(paths.time[node], begin[j])
        self._end = np.minimum(paths.time[node + 1], end[j])
        self._keys = life[j] + 1j * self._start  # sorted by life, then by time
        self.lives = Lives(
            np.searchsorted(life[j], np.arange(len(path) + 1)),
            node.astype(np.int32),
            ops[j].astype(np.int32),
            (self._end - self._start) / DAYS_PER_YEAR,
            (stage[j] % 2).astype(np.uint8),
        )

    def cut(
        self, life: Ints, start: Floats, end: Floats
    ) -> tuple[Ints, Floats, Ints, Floats, Floats]:
        """Cut intervals at midnights and then by spell.

        Return each part's interval, the middle of that interval's share of the day, the spell, the
        years from the spell's start, and the part's own years.
        """
        j, day = ranges((np.ceil(end) - np.floor(start)).astype(np.int64))
        midnight = np.floor(start)[j] + day
        low, high = np.maximum(start[j], midnight), np.minimum(end[j], midnight + 1)
        first = np.searchsorted(self._keys, life[j] + 1j * low, side="right") - 1
        part, step = ranges(np.searchsorted(self._keys, life[j] + 1j * high) - first)
        spell = first[part] + step
        begin = np.maximum(low[part], self._start[spell])
        years = (np.minimum(high[part], self._end[spell]) - begin) / DAYS_PER_YEAR
        after = (begin - self._start[spell]) / DAYS_PER_YEAR
        return j[part], (low + high)[part] / 2, spell, after, years


def size_of(part: object) -> int:
    """Return the bytes in the arrays of nested tuples."""
    if isinstance(part, tuple):
        return sum(map(size_of, part))
    return part.nbytes if isinstance(part, np.ndarray) else 0


def stacked(*parts: NDArray, order: Ints) -> NDArray:
    """Return the parts one after another, and then in this order."""
    return np.concatenate(parts)[order]
