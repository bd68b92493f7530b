"""Which layer of a field each step in its files goes to. Errors speak of the field as "it"."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmove._core import calendar
from gridmove._core.calendar import MONTHS_PER_YEAR, month_of_year, month_start
from gridmove._core.types import Floats, Ints
from gridmove.data.dates.parser import month_label
from gridmove.data.fields import periods
from gridmove.data.fields.periods import Stamp
from gridmove.data.fields.time_axis import TimeAxis
from gridmove.errors import InputError

Kind = Literal["monthly", "climatology", "static"]
TimeStep = Literal["month", "week", "day", "source"]

# A series may lack this share of its time. One that lacks more is likely to be a mistake.
MOST_EMPTY = 0.2
_FIRST_YEAR = 1700  # climatologies are dated in year 0, 1 or the like
_MONTHLY_DAYS = 25  # steps closer than this are parts of a month


class Timing(NamedTuple):
    """The keywords of `read_fields` on time, for one variable. `months` are the first and last."""

    kind: Kind | None = None
    stamp: Stamp | None = None
    time_step: TimeStep = "month"
    months: tuple[int, int] | None = None


class LayerPlan(NamedTuple):
    """What becomes of the steps of a field, numbered over all its files in turn.

    Attributes
    ----------
    step, layer, weight : numpy.ndarray
        Each time that a step is averaged into a layer: both their numbers, and its weight.
    instant : numpy.ndarray
        For each step, a number that two share if they are for the same time.
    edges : numpy.ndarray or None
        The days that bound the layers of a series. A layer with no step is a gap.
    """

    kind: Kind
    step: Ints
    layer: Ints
    weight: Floats
    instant: Ints
    edges: Floats | None = None

    @property
    def n_layers(self) -> int:
        """The number of layers."""
        return int(self.layer.max()) + 1 if self.edges is None else len(self.edges) - 1

    def label(self, layer: int) -> str:
        """Name a layer for a message, as in `` in 2020-03``."""
        if self.edges is not None:
            return f" in {period_label(*self.edges[layer : layer + 2])}"
        return f" in month {layer + 1}" if self.kind == "climatology" else ""


def day_label(day: float) -> str:
    """Return a day from 1970 as text, such as ``2020-03-14``."""
    return str(calendar.datetimes(day).astype("M8[D]"))


def period_label(start: float, end: float) -> str:
    """Name the time from one day until another, in months if it is whole months."""
    first, last = day_label(start), day_label(end - 1)
    if calendar.Timeline([start, end]).monthly:
        first, last = first[:-3], last[:-3]
    return first if first == last else f"{first} to {last}"


def plan_layers(parts: Sequence[TimeAxis | None], timing: Timing, guesses: list[str]) -> LayerPlan:
    """Return the layers of a field from the time axis of each of its files."""
    timed = [part for part in parts if part is not None]
    sizes = [1 if part is None else len(part.month) for part in parts]
    if timing.kind == "static" or not timed:
        return _static(timed if len(timed) == len(parts) else [], sum(sizes), timing, guesses)
    if len(timed) < len(parts):
        raise InputError("only some of its files have dates. Give each file an axis of time.")
    marked = [part.marked for part in timed]
    if timing.kind is None and any(marked) != all(marked):
        raise InputError("only some of its files are a climatology. Give files of one kind.")
    axis = periods.TimeSteps.of(timed)
    early = calendar.year_of(axis.month.min()) < _FIRST_YEAR
    cyclic = timing.kind == "climatology" or (timing.kind is None and (marked[0] or early))
    wanted = None if marked[0] or early else timing.months
    if axis.spacing < _MONTHLY_DAYS and timing.time_step != "month":
        if cyclic:
            raise InputError(
                f"time_step={timing.time_step!r} is not supported for a climatology, which has a "
                "layer for each month. Give time_step as a mapping that names only the series, or "
                "repeat the climatology for the years of the study."
            )
        return _by_days(axis, timing, guesses)
    instant, length = axis.instant, 1
    if axis.spacing < _MONTHLY_DAYS:
        month = axis.month - ((axis.day == 0) & ~axis.exact) * (timing.stamp == "end")
        kept = _whole_months(month, axis, _within(month, 1, wanted), guesses)
    else:
        month, length = periods.in_months(axis, timing.stamp, guesses)
        instant, kept = month, _within(month, length, wanted)
        if timing.time_step in ("week", "day"):
            guesses.append(f"it has no finer steps, so time_step={timing.time_step!r} leaves them.")
    step, first = np.flatnonzero(kept), int(month[kept].min())
    span = int(month[kept].max()) + length - first
    if not cyclic:
        edges = month_start(first + np.arange(0, span + 1, length))
        layer = (month[step] - first) // length
        return _checked(LayerPlan("monthly", step, layer, np.ones(len(step)), instant, edges))
    if timing.kind is None and not marked[0]:
        if span != MONTHS_PER_YEAR:
            raise InputError(
                f"its dates start in year {calendar.year_of(first)}. Give real dates, or pass "
                "kind='climatology' to average each calendar month over its years, or "
                "kind='static' for one mean."
            )
        guesses.append(f"its 12 months in year {calendar.year_of(first)} are a climatology.")
    elif timing.kind is None:
        if not axis.exact.all():
            guesses.append("its axis of time is marked as a climatology, so years are ignored.")
        instant = month_of_year(instant) if instant is month else instant
    if span > MONTHS_PER_YEAR and not marked[0]:
        guesses.append("each calendar month is averaged over its years.")
    layer = month_of_year(month[step, None] + np.arange(length)).ravel() - 1
    if (absent := np.setdiff1d(np.arange(MONTHS_PER_YEAR), layer)).size:
        raise InputError(
            f"it has no layer for month {absent[0] + 1}. A climatology needs each month from 1 to "
            "12. For one mean over the whole year, pass kind='static'."
        )
    return LayerPlan("climatology", step.repeat(length), layer, np.ones(len(layer)), instant)


def _static(timed: list[TimeAxis], size: int, timing: Timing, guesses: list[str]) -> LayerPlan:
    step = np.arange(size)
    if timed and timing.months is not None and not timed[0].marked:
        step = step[_within(np.concatenate([part.month for part in timed]), 1, timing.months)]
    if timing.kind == "static" and len(step) > 1:
        guesses.append(f"its {len(step):,} layers are averaged into one.")
    instant = np.arange(size) * (timing.kind == "static")
    return LayerPlan("static", step, 0 * step, np.ones(len(step)), instant)


def _within(month: Ints, length: int, wanted: tuple[int, int] | None) -> NDArray[np.bool_]:
    """Return which steps, of `length` months from these, overlap the months wanted."""
    if wanted is None:
        return np.ones(len(month), dtype=bool)
    within = (month + length > wanted[0]) & (month <= wanted[1])
    if not within.any():
        raise InputError(
            f"it runs from {month_label(month.min())} to {month_label(month.max() + length - 1)}, "
            "and has nothing within dates=. Give dates in that time, or other files."
        )
    return within


def _by_days(axis: periods.TimeSteps, timing: Timing, guesses: list[str]) -> LayerPlan:
    """Plan weeks, or the steps' own days."""
    start, end = periods.in_days(axis, timing.stamp, guesses)
    low, high = start.min(), end.max()
    if timing.months is not None:
        _within(axis.month, 1, timing.months)
        low = max(low, month_start(timing.months[0]))
        high = min(high, calendar.month_end(timing.months[1]))
    cuts = np.r_[start, end]
    if timing.time_step == "week":
        cuts = np.arange(float(calendar.week_start(low)), high + 7, 7)
        guesses.append("its layers are averaged by week, from Monday to Sunday.")
    edges = np.unique(cuts.clip(low, high))
    start, end = start.clip(low, high), end.clip(low, high)
    first = np.searchsorted(edges, start, side="right") - 1
    count = np.where(end > start, np.searchsorted(edges, end) - first, 0)
    step = np.arange(len(start)).repeat(count)
    layer = first[step] + np.arange(len(step)) - (count.cumsum() - count)[step]
    weight = np.minimum(end[step], edges[layer + 1]) - np.maximum(start[step], edges[layer])
    once = np.unique(np.c_[layer, start[step]], axis=0, return_index=True)[1]
    share = np.bincount(layer[once], weight[once], len(edges) - 1) / np.diff(edges)
    if (short := np.flatnonzero((share >= 0.5) & (share < 1))).size:
        guesses.append(
            f"it lacks some days in {short.size:,} of its weeks, first in that of "
            f"{day_label(edges[short[0]])}, so the rest are averaged."
        )
    kept = share[layer] >= 0.5
    return _checked(
        LayerPlan("monthly", step[kept], layer[kept], weight[kept], axis.instant, edges)
    )


def _whole_months(
    month: Ints, axis: periods.TimeSteps, wanted: NDArray[np.bool_], guesses: list[str]
) -> NDArray[np.bool_]:
    """Return which of the steps wanted are in months that they cover at least half of."""
    distinct = axis.distinct[wanted[axis.distinct]]
    present, where, counts = np.unique(month[distinct], return_index=True, return_counts=True)
    step = axis.spacing
    expected = np.floor(axis.length[distinct][where] / step + 1e-6)
    thin = counts < expected / 2
    inner = thin & (present > present[0]) & (present < present[-1])
    if inner.sum() > MOST_EMPTY * (inner | ~thin).sum() or thin.all():
        i = int((inner if inner.any() else thin).argmax())
        raise InputError(
            f"it has {counts[i]} layers in {month_label(present[i])}, of the {expected[i]:.0f} "
            "that would cover that month. Give at least half of every month."
        )
    guesses.append(f"its layers, {step:.3g} day{'s' * (step != 1)} apart, are averaged by month.")
    if thin.any():
        names = " and ".join(map(month_label, present[thin]))
        guesses.append(f"it covers under half of {names}, which is left out.")
    if (short := present[~thin & (counts < expected)]).size:
        more = f" and {short.size - 5:,} more months" * (short.size > 5)
        names = ", ".join(map(month_label, short[:5]))
        guesses.append(f"it lacks some layers in {names}{more}, so the rest are averaged.")
    return np.isin(month, present[~thin])


def _checked(plan: LayerPlan) -> LayerPlan:
    """Return the plan of a series, unless too much of it is absent."""
    assert plan.edges is not None
    absent, days = np.setdiff1d(np.arange(plan.n_layers), plan.layer), np.diff(plan.edges)
    if days[absent].sum() > MOST_EMPTY * days.sum():
        more = f" and {absent.size - 1:,} more periods" * (absent.size > 1)
        raise InputError(
            f"it has no layer for {period_label(*plan.edges[absent[0] :][:2])}{more}. Give every "
            f"month from {period_label(*plan.edges[[0, -1]])}, or choose a part without gaps with "
            "dates=(first, last)."
        )
    return plan
