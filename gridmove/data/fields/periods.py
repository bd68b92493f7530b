"""The time that each step of a field is the mean of. Errors speak of the field as "it"."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gridmove._core import calendar
from gridmove._core.calendar import MONTH_DAYS, month_of_year, month_start
from gridmove._core.types import Floats, Ints
from gridmove.data.dates.parser import month_label
from gridmove.data.fields.time_axis import TimeAxis
from gridmove.errors import InputError
from gridmove.space.raster.variables import Doubt

Stamp = Literal["start", "within", "end"]

_SHARE_BEFORE = {"start": 0.0, "within": 0.5, "end": 1.0}  # of a period, before its date
_SECOND = 1 / 86400


class TimeSteps(NamedTuple):
    """The steps of a field over all its files, with the attributes of `TimeAxis` for each.

    Attributes
    ----------
    instant : numpy.ndarray
        A number that two steps share if they are for the same time.
    distinct : numpy.ndarray
        One step for each instant, in order of time.
    spacing : float
        The usual days between steps.
    lost_bounds : TimeAxis or None
        The earliest axis, if it names bounds that its file lacks.
    """

    month: Ints
    day: Floats
    length: Floats
    lasts: Floats
    exact: NDArray[np.bool_]
    instant: Ints
    distinct: Ints
    spacing: float
    lost_bounds: TimeAxis | None

    @classmethod
    def of(cls, parts: Sequence[TimeAxis]) -> Self:
        """Join the axes of several files."""
        month, day, length, lasts, exact = (
            np.concatenate([np.broadcast_to(getattr(part, name), part.day.shape) for part in parts])
            for name in ("month", "day", "length", "lasts", "exact")
        )
        instant = month * 32 * 1440 + np.round(day * 1440).astype(np.int64)
        distinct = np.unique(instant, return_index=True)[1]
        gaps = np.diff((month + day / length)[distinct]) * MONTH_DAYS
        gap = float(np.median(gaps)) if gaps.size else np.inf
        if gaps.size and gap > 0.03:  # measured in shares of a month, so rounded to hours or days
            gap = round(gap) if gap > 0.9 else max(round(gap * 24), 1) / 24
        first = min(parts, key=lambda part: part.month.min())
        lost = first if first.lost_bounds else None
        return cls(month, day, length, lasts, exact, instant, distinct, gap, lost)


def in_months(steps: TimeSteps, stamp: Stamp | None, guesses: list[str]) -> tuple[Ints, int]:
    """Return the first month of each step of a month or more, and how many months they last."""
    place = steps.month + steps.day / steps.length
    apart = np.round(np.diff(place[steps.distinct])).astype(np.int64)
    stated = np.unique(np.round(steps.lasts / MONTH_DAYS).clip(1))
    if stamp is None and steps.lost_bounds and (steps.day == 0).all():
        stamp = _without_bounds(steps, steps.lost_bounds, guesses)
    if not np.isnan(stated).any() and len(stated) > 1:
        raise InputError(
            f"some of its layers last {stated[0]:g} months and some {stated[1]:g}. Give one kind."
        )
    if stated[0] > 1 and not (apart % int(stated[0])).any():  # running means overlap
        length = int(stated[0])
        first = np.round(place - length / 2).astype(np.int64)
    elif np.isnan(stated[0]) and apart.size and np.gcd.reduce(apart) == apart.min() in (3, 6):
        length = int(apart.min())
        first = _first_months(steps, length, stamp, guesses)
    else:
        return steps.month + _shifts(steps, stamp, guesses), 1
    months = calendar.season_label(month_of_year(first.min() + np.arange(length)))
    guesses.append(f"each of its layers holds for {length} months, and the first for {months}.")
    return first, length


def _without_bounds(steps: TimeSteps, axis: TimeAxis, guesses: list[str]) -> Stamp:
    """Judge dates on the first of a month, whose bounds were dropped from the file."""
    first, count = steps.month.min(), len(steps.distinct)
    # Models that date a mean by its end write their first a month after the start of the run.
    whole_years = month_of_year(first) == 2 and month_of_year(first + count) == 2
    ends = whole_years or axis.epoch == first - 1 or axis.lost_bounds == "time_bound"
    stamp, other = ("end", "start") if ends else ("start", "end")
    guesses.append(
        Doubt(
            f"its time bounds {axis.lost_bounds!r} are named but absent, so each date is taken to "
            f"be the {stamp} of its layer, and the first to be for {month_label(first - ends)}. "
            f"Keep the bounds in the file, or pass stamp={stamp!r} or stamp={other!r}."
        )
    )
    return "end" if ends else "start"


def _first_months(steps: TimeSteps, length: int, stamp: Stamp | None, guesses: list[str]) -> Ints:
    """Return the first month of each quarter or half year, from a date somewhere in it."""
    share = steps.day / steps.length
    turn = steps.month + (share > 0.75)  # the first of a month that the date is at or after
    firsts = {
        "start": turn,
        "within": np.floor(steps.month + share - length / 2 + 0.5).astype(np.int64),
        "end": steps.month + (share >= 0.25) - length,
    }
    if stamp is not None:
        return firsts[stamp]
    late, early = bool((share > 0.85).all()), bool((share < 0.1).all())
    for guess in ["end"] * late + ["start"] * early + ["within"] * (not late or length > 3):
        if (calendar.period_first(firsts[guess], length) == firsts[guess]).all():
            return firsts[guess]
    first = calendar.period_first(steps.month, length)
    first = firsts["end"] if late else firsts["start"] if early else first
    guesses.append(
        Doubt(
            f"its layers are {length} months apart and have no bounds. The first is taken to "
            f"start in {month_label(first.min())}. Say where its dates lie in their periods with "
            "stamp='start', stamp='within' for the middle, or stamp='end'."
        )
    )
    return first


def _shifts(steps: TimeSteps, stamp: Stamp | None, guesses: list[str]) -> Ints:
    """Return how many months after its date's own each monthly mean is: -1, 0 or 1."""
    day, length, exact = steps.day, steps.length, steps.exact
    if stamp in ("start", "end"):
        nearest = (day > 0.75 * length).astype(np.int64)
        edge = ~exact & ((day > 0.75 * length) | (day < 0.25 * length))
        return np.where(edge, nearest - (stamp == "end"), 0)
    left = (length - day)[~exact]
    if stamp is None and (left <= 3).any():
        late = left[left <= 3]
        last_day = np.isin(late, (1, 0.5)) | (late < 0.001)
        same_day = len(left) > 2 and np.ptp(day[~exact]) == 0
        # A start in another time zone or calendar falls just before the month that it means.
        if not (last_day.all() or same_day) or (left > 25).any():
            raise InputError(
                "its monthly layers are stamped just before the turn of a month. Pass "
                "stamp='start' if each is for the month that follows, or stamp='end' if it is for "
                "the month that ends."
            )
        guesses.append(
            "its layers are stamped at the end of a month, and are taken to be for that month. "
            "If they are for the next, pass stamp='start'."
        )
    return np.zeros(len(day), dtype=np.int64)


def in_days(steps: TimeSteps, stamp: Stamp | None, guesses: list[str]) -> tuple[Floats, Floats]:
    """Return the first day of each step of under a month, and the day after its last."""
    month, day, length, lasts = (each[steps.distinct] for each in steps[:4])
    exact = steps.exact[steps.distinct]
    real = calendar.month_end(month) - month_start(month)
    if (real != length).any():
        guesses.append("its calendar lacks or adds some days, which go with the day before.")
    time, spacing = month_start(month) + np.minimum(day, real - _SECOND), steps.spacing
    follows = np.diff(month + day / length) * MONTH_DAYS < 1.5 * spacing
    if spacing <= 1:
        start = np.floor(time - _SECOND * (stamp == "end") * ~exact)
        end = np.maximum(start + 1, np.r_[np.where(follows, start[1:], -np.inf), -np.inf])
        if spacing < 1:
            guesses.append(f"its layers, {24 * spacing:.3g} hours apart, are averaged by day.")
    elif exact.all() and (lasts < 1.5 * spacing).all():
        start, end = np.floor(time - lasts / 2 + 0.5), np.floor(time + lasts / 2 + 0.5)
        end = np.maximum(end, start + 1)
        # Bounds may name a layer's last day, or at the end of a year run into the next layer.
        end[:-1] = np.where(start[1:] - end[:-1] <= 1, start[1:], end[:-1])
    else:
        stamp = "within" if exact.all() else stamp or _stamp_of(time, spacing, guesses)
        before = _SHARE_BEFORE[stamp]
        start, end = time - before * spacing, time + (1 - before) * spacing
        between = time[1:] - before * np.diff(time)
        start[1:][follows] = end[:-1][follows] = between[follows]
        start, end = (np.ceil(x - _SECOND) if before else np.floor(x) for x in (start, end))
    which = np.searchsorted(steps.instant[steps.distinct], steps.instant)
    return start[which], end[which]


def _stamp_of(time: Floats, spacing: float, guesses: list[str]) -> Stamp:
    """Guess where dates lie in layers of several days. Pentads and 8-day means start each year."""
    new_year = month_start(calendar.month_number(calendar.year_of(calendar.month_holding(time))))
    place = np.floor(time - new_year) % spacing
    centred = spacing in (5, 8) and np.mean(place == spacing // 2) > 0.9
    guesses.append(
        f"its layers are {spacing:g} days apart and have no bounds, so each date is taken to be "
        f"the {'middle' if centred else 'first day'} of its layer. If not, pass stamp="
        f"{'start' if centred else 'within'!r} or stamp='end'."
    )
    return "within" if centred else "start"
