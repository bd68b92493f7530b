"""The sections of a report on movement and on mortality."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gridmove import plot
from gridmove.inference.result import Fit
from gridmove.model.density import EVERY_FLEET
from gridmove.model.lengths import LengthClasses
from gridmove.model.terms.catchability import Trend
from gridmove.model.terms.drift import Anisotropy, Currents
from gridmove.model.terms.groups import Behaviours, Crossed, Seasons
from gridmove.model.terms.splines import Spline
from gridmove.model.terms.uses import Use
from gridmove.plot.curves import diffusion_terms, preference_terms
from gridmove.plot.mortality import drawn_lengths
from gridmove.plot.report.sections import Block, Picture, Section

MOST_MAPS = 6  # of fleets, and of fields
_DOUBT = "Its standard error. Differences under about twice this may be chance."


def movement_section(fit: Fit, robust: bool) -> Section:
    """Return the curves and maps of movement."""
    model, terms = fit.model, diffusion_terms(fit)
    blocks: list[Block] = [
        "Diffusion is movement with no direction: the higher it is, the faster a release spreads."
        + " Here it is the same everywhere, and its value is in the first table."
        * (not model.diffusion)
        + " Preference gives movement a direction: fish swim up its slope, faster where it is "
        "steeper. Only its differences matter." * bool(model.taxis)
    ]
    reading = (
        "The band is a 95% interval, and dots are the curve's knots. Ticks along the bottom mark "
        "where fish were seen: away from them, the curve is an extrapolation."
    )
    for name in preference_terms(fit):
        caption = f"Preference for {name}, measured from the first knot. {reading}"
        blocks.append(Picture(partial(plot.preference, fit, name, robust=robust), caption))
    if model.taxis:
        caption = "Mean preference. Fish swim from dark cells towards light ones."
        blocks += _maps(fit, partial(plot.habitat, fit, robust=robust), caption, "habitat")
    for name in terms:
        caption = f"Diffusion against {name}, with 95% intervals."
        blocks.append(Picture(partial(plot.diffusion, fit, name, robust=robust), caption))
    if any(_varies_in_space(use) for use in model.uses if use.predictor == "diffusion"):
        blocks += _maps(
            fit, partial(plot.diffusion_map, fit, robust=robust), "Mean diffusion.", "diffusion"
        )
    if model.taxis or model.advection:
        caption = "Mean directed movement. Drift that reverses with the seasons cancels out."
        se = _is_drawn_by_data(fit, "habitat", "east")
        caption += " Arrows shorter than about twice the standard error may be chance." * se
        draw = partial(plot.drift, fit, se=se, robust=robust)
        blocks += _each_behaviour(fit, draw, caption, "habitat", "east")
    return Section("Movement", [*blocks, _spread(fit)])


def _varies_in_space(use: Use) -> bool:
    even = Seasons | LengthClasses | Behaviours | Anisotropy | Trend | Crossed
    return not isinstance(use.term, even) or any(not isinstance(x, even) for x in use.groups.parts)


def _is_drawn_by_data(fit: Fit, *predictors: str) -> bool:
    """Tell whether a map has a term whose uncertainty no curve shows, such as a `Surface`."""
    uses = [use for use in fit.model.uses if use.predictor in predictors]
    return any(_varies_in_space(x) and not isinstance(x.term, Spline | Currents) for x in uses)


def _maps(fit: Fit, draw: Callable[..., object], caption: str, *predictors: str) -> list[Block]:
    """Return the maps of an estimate, and if need be of its standard error."""
    maps = _each_behaviour(fit, draw, caption, *predictors)
    if not _is_drawn_by_data(fit, *predictors):
        return maps
    errors = _each_behaviour(fit, partial(draw, se=True), _DOUBT, *predictors)
    return [picture for pair in zip(maps, errors, strict=True) for picture in pair]


def _each_behaviour(
    fit: Fit, draw: Callable[..., object], caption: str, *predictors: str
) -> list[Block]:
    """Return a map, or one for each behaviour if these predictors differ by behaviour."""
    model = fit.model
    parts = [x for use in model.uses if use.predictor in predictors for x in use.groups.parts]
    if model.behaviours not in parts:
        return [Picture(draw, caption)]
    return [
        Picture(partial(draw, behaviour=k), f"Behaviour {k}. {caption}")
        for k in range(model.n_behaviours)
    ]


def _spread(fit: Fit) -> Picture:
    """Follow the largest release, or else the first track, for as long as the inputs allow."""
    if fit.tags is not None:
        table = fit.tags.table[(fit.audit.table["status"] != "left out").to_numpy()]
        keys = ["release_lon", "release_lat", "release_start", "release_end"]
        lon, lat, start, end = table.groupby(keys)["count"].sum().idxmax()
        date, which = start + (end - start) / 2, "the largest release"
    else:
        assert fit.tracks is not None and fit.audit.tracks is not None
        used = (fit.audit.tracks["status"] == "used").to_numpy()[: len(fit.tracks)]
        first = fit.tracks.table[used].sort_values("start").iloc[0]
        (lon, lat, date), which = first[["lon", "lat", "start"]], "the first track's start"
    grid, day = fit.model.grid, np.datetime64(date, "D")
    cell = grid.locate([lon], [lat]).cell[0]
    days = min([90, *(int(end) - int(day.astype(int)) - 1 for *_, end in fit.model.time_spans)])
    return Picture(
        partial(plot.release, fit, grid.lon[cell], grid.lat[cell], str(day), days),
        f"Where the model puts fish from {which}, by movement alone. The lines hold 50% and 95% "
        "of them.",
    )


def mortality_section(fit: Fit, robust: bool) -> Section:
    """Return the curves and maps of mortality."""
    assert fit.model.mortality is not None
    mortality, draw = fit.model.mortality, partial(plot.fishing_mortality, fit, robust=robust)
    blocks: list[Block] = [
        "Rates are instantaneous: at 1 per year, 37% of fish survive a year. Natural mortality M "
        "takes in every loss that the model has no other place for, such as unrecorded "
        "fishing. Fishing mortality F is a mean over the whole grid, so it is higher on the "
        "fishing grounds. Both depend on the tag loss that is listed under Details.",
        Picture(draw, "F of each fleet in each month, with 95% intervals."),
    ]
    by = "fleet" if drawn_lengths(fit, natural=False) is None else "length"
    blocks.append(Picture(partial(draw, "length"), f"Mean F by {by}, with 95% intervals."))
    natural = [use for use in mortality.uses if use.fleet is None]
    draw = partial(plot.natural_mortality, fit, robust=robust)
    if drawn_lengths(fit, natural=True) is not None:
        blocks.append(Picture(draw, "M by length, with its 95% interval."))
    if natural:
        blocks.append(
            Picture(partial(draw, "time"), "Mean M in each month, with its 95% interval.")
        )
    if any(map(_varies_in_space, natural)):
        blocks += _maps(
            fit, partial(plot.mortality_map, fit, robust=robust), "Mean M.", "mortality"
        )
    varying = {use.fleet for use in mortality.uses if _varies_in_space(use)}
    fleets = [x for j, x in enumerate(mortality.fishing.fleets) if varying & {j, EVERY_FLEET}]
    for fleet in fleets[:MOST_MAPS]:
        draw = partial(plot.mortality_map, fit, fleet, robust=robust)
        blocks += _maps(fit, draw, f"Mean F of {fleet}.", "catchability", "density")
    if mortality.catch_units:
        blocks.append(
            "F is the catch over the density of fish, which the tags estimate. For its maps and "
            "totals, add gm.population.abundance(fit) to this report."
        )
    return Section("Mortality", blocks)
