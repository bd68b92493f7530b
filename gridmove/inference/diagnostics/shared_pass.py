"""One pass over a fit's cohorts for both its checks and its residuals, where both are wanted."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from gridmove._core.types import Floats
from gridmove.inference.diagnostics.return_chances import ReturnChances, grid_model
from gridmove.inference.diagnostics.returns import find_regions
from gridmove.inference.diagnostics.tag_residuals import TagPredictions
from gridmove.inference.fit_like import FitLike
from gridmove.likelihood.observations.sorted_tags import SortedTags

_waiting: dict[FitLike, TagPredictions | None] = {}


@contextmanager
def one_pass(fit: FitLike) -> Iterator[None]:
    """Have this fit's checks leave their pass for its residuals, if they run in this block."""
    if fit in _waiting:
        yield
        return
    _waiting[fit] = None
    try:
        yield
    finally:
        _waiting.pop(fit, None)


def chances_for_checks(fit: FitLike, tags: SortedTags, since: float) -> ReturnChances:
    """Return the cohorts' chances of a return, with `since` as in `ReturnChances`."""
    if fit in _waiting:
        with suppress(MemoryError):  # the checks alone need less
            blocks = find_regions(tags.model.grid, None)[1]
            found = TagPredictions(tags, fit.estimate, blocks, fit.audit.usable, since)
            if fit in _waiting:  # another thread's block may have ended
                _waiting[fit] = found
            return found.chances
    return ReturnChances(tags, grid_model(fit)[1], fit.audit.usable, since=since).run()


def predictions(fit: FitLike, tags: SortedTags, regions: Floats, default: bool) -> TagPredictions:
    """Return what the fit predicts for each tag. `default` says that `regions` are the blocks."""
    found = _waiting.get(fit) if default else None
    return found or TagPredictions(tags, fit.estimate, regions, fit.audit.usable)
