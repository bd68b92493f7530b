"""Checks of the settings of mortality that name fleets or dates."""

from collections.abc import Mapping, Sequence
from typing import Any

from gridmove._core.calendar import datetimes, month_ending, month_labels
from gridmove._core.wording import quote_all
from gridmove.data.dates.arguments import read_periods
from gridmove.errors import InputError
from gridmove.model.reporting import Share, checked_share


def by_fleet(given: Any, name: str, fleets: Sequence[str]) -> dict[str, Any]:
    """Return a setting for each fleet, given one for all or a mapping for some."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(fleets, given)
    if unknown := [fleet for fleet in given if fleet not in fleets]:
        raise InputError(f"{name} names {unknown[0]!r}, which is none of {quote_all(fleets)}.")
    return {fleet: given.get(fleet) for fleet in fleets}


def checked_pool(pool: Any, known: set[str]) -> dict[str, tuple[str, ...]] | None:
    """Return each new fleet with the known ones that it takes over."""
    if pool is None:
        return None
    lists = isinstance(pool, Mapping) and all(isinstance(x, list | tuple) for x in pool.values())
    members = [old for olds in pool.values() for old in olds] if lists else []
    if not members or len(set(members)) < len(members) or not set(members) <= known:
        raise InputError(
            f"pool is {pool!r}. Give each new fleet a list from {quote_all(sorted(known))}, "
            "with none twice, as in {'purse-seine': ['OBJ', 'NOA']}."
        )
    return {str(new): tuple(olds) for new, olds in pool.items()}


def checked_loss(given: Any, by: str, fleets: Sequence[str]) -> Share | dict[str, Share]:
    """Return the share of tags lost, or the share for each fleet or programme."""
    if not isinstance(given, Mapping):
        return checked_share(given, "tag_loss", 1)
    losses = {str(k): checked_share(v, f"tag_loss[{k!r}]", 1) for k, v in given.items()}
    if by != "fleet":
        return losses
    if set(losses) != set(fleets):
        raise InputError(
            f"tag_loss names {quote_all(losses)}, and the fleets are {quote_all(fleets)}. Give a "
            "share for each fleet, or if those are tagging programmes, set tag_loss_by='programme'."
        )
    return {fleet: losses[fleet] for fleet in fleets}


def last_period(given: Any) -> str:
    """Return the last day or month of what `returns_until` names, as text."""
    start, end = read_periods(given, "returns_until")
    if len(start) != 1:
        raise InputError(f"returns_until is {given!r}. Give one date, such as '2017-06'.")
    if end[0] - start[0] <= 1:  # a time counts for its day
        return str(datetimes(start[0]).astype("M8[D]"))
    return str(month_labels(month_ending(end[0])))
