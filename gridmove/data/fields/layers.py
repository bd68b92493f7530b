"""Which layer of a field each step in its files goes to. Errors speak of the field as "it"."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridmove.data.dates.parser import month_label
from gridmove.data.fields.time_axis import Stamps
from gridmove.errors import InputError

Kind = Literal["monthly", "climatology", "static"]
Stamp = Literal["start", "within", "end"]

_FIRST_MONTH = 12 * (1700 - 1970)  # climatologies are stamped in year 0, 1 or the like
_MONTHLY_DAYS = 25  # steps closer than this are parts of a month


class Layers(NamedTuple):
    """What becomes of each step of a field, over all its files in turn.

    Attributes
    ----------
    position : numpy.ndarray
        The layer that each step is averaged into, or -1 if it is left out.
    instant : numpy.ndarray
        A number that two steps share if they are for the same time.
    """

    kind: Kind
    position: NDArray[np.int64]
    instant: NDArray[np.int64]
    first_month: int | None = None
    guesses: tuple[str, ...] = ()

    @property
    def n_layers(self) -> int:
        """The number of layers."""
        return int(self.position.max()) + 1

    def label(self, layer: int) -> str:
        """Name a layer for a message, as in `` in 2020-03``."""
        if self.first_month is not None:
            return f" in {month_label(self.first_month + layer)}"
        return f" in month {layer + 1}" if self.kind == "climatology" else ""


def plan_layers(parts: Sequence[Stamps | None], kind: Kind | None, stamp: Stamp | None) -> Layers:
    """Return the layers of a field from the stamps in each of its files."""
    timed = [part for part in parts if part is not None]
    sizes = [1 if part is None else len(part.month) for part in parts]
    zeros = np.zeros(sum(sizes), dtype=np.int64)
    if kind == "static":
        mean = (f"its {len(zeros):,} layers are averaged into one.",) * (len(zeros) > 1)
        return Layers("static", zeros, np.arange(len(zeros)), guesses=mean)
    if not timed:
        return Layers("static", zeros, zeros)
    if len(timed) < len(parts):
        raise InputError("only some of its files have dates. Give each file an axis of time.")
    month, day, length = (np.concatenate([part[i] for part in timed]) for i in (1, 2, 3))
    exact = np.repeat([part.exact for part in timed], sizes)
    instant = month * 32 * 1440 + np.round(day * 1440).astype(np.int64)
    first = np.unique(instant, return_index=True)[1]
    gaps = np.diff((month + day / length)[first]) * 30.4
    guesses: list[str] = []
    if gaps.size and np.median(gaps) < _MONTHLY_DAYS:
        if stamp == "end":
            month = month - ((day == 0) & ~exact)
        kept = _whole_months(month, first, length, float(np.median(gaps)), guesses)
    else:
        month = month + _shifts(day, length, exact, stamp, guesses)
        instant, kept = month, np.ones(len(month), dtype=bool)
    span = int(np.ptp(month[kept])) + 1
    marked = [part.marked for part in timed]
    if kind is None and any(marked) != all(marked):
        raise InputError("only some of its files are a climatology. Give files of one kind.")
    if kind is None and not marked[0] and month.min() < _FIRST_MONTH:
        if span != 12:
            raise InputError(
                f"its dates start in year {month.min() // 12 + 1970}. Give real dates, or pass "
                "kind='climatology' to average each calendar month over its years, or "
                "kind='static' for one mean."
            )
        guesses.append(f"its 12 months in year {month.min() // 12 + 1970} are a climatology.")
        kind = "climatology"
    elif kind is None and marked[0]:
        if not exact.all():
            guesses.append("its axis of time is marked as a climatology, so years are ignored.")
        kind, instant = "climatology", instant % 12 if instant is month else instant
    if kind == "climatology":
        _check_year(month[kept] % 12)
        if span > 12 and not marked[0]:
            guesses.append("each calendar month is averaged over its years.")
        return Layers(kind, np.where(kept, month % 12, -1), instant, None, tuple(guesses))
    _check_series(month[kept])
    start = int(month[kept].min())
    return Layers("monthly", np.where(kept, month - start, -1), instant, start, tuple(guesses))


def _shifts(
    day: NDArray, length: NDArray, exact: NDArray, stamp: Stamp | None, guesses: list[str]
) -> NDArray[np.int64]:
    """Return how many months after its stamp's own each monthly mean is: -1, 0 or 1."""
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


def _whole_months(
    month: NDArray, first: NDArray, length: NDArray, step: float, guesses: list[str]
) -> NDArray[np.bool_]:
    """Return which steps, `step` days apart, are in months that they cover at least half of."""
    present, where, counts = np.unique(month[first], return_index=True, return_counts=True)
    # The step was measured in shares of a month, so it is rounded back to whole hours or days.
    step = round(step) if step > 0.9 else max(round(step * 24), 1) / 24 if step > 0.03 else step
    expected = np.floor(length[first][where] / step + 1e-6)
    thin = counts < expected / 2
    inner = thin & (present > present[0]) & (present < present[-1])
    if inner.any() or thin.all():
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


def _check_year(months: NDArray[np.int64]) -> None:
    if (absent := np.setdiff1d(np.arange(12), months)).size:
        raise InputError(
            f"it has no layer for month {absent[0] + 1}. A climatology needs each month from 1 to "
            "12. For one mean over the whole year, pass kind='static'."
        )


def _check_series(months: NDArray[np.int64]) -> None:
    present = np.unique(months)
    absent = np.setdiff1d(np.arange(present[0], present[-1]), present)
    if absent.size:
        more = f" and {absent.size - 1:,} more months" if absent.size > 1 else ""
        raise InputError(
            f"it has no layer for {month_label(absent[0])}{more}. Give every month from "
            f"{month_label(present[0])} to {month_label(present[-1])}, or a shorter series."
        )
