"""A fit as one HTML file, for a reader who has not seen the code."""

import os
from collections.abc import Callable
from functools import partial
from importlib.metadata import version

import numpy as np

from gridmove import plot
from gridmove._core.files import replacing
from gridmove.data.dates.parser import month_label
from gridmove.errors import InputError
from gridmove.inference.any_fit import AnyFit
from gridmove.inference.derived.predict import chosen_months
from gridmove.inference.result import Fit
from gridmove.model.lengths import LengthClasses
from gridmove.model.terms.catchability import Trend
from gridmove.model.terms.drift import Anisotropy, Currents
from gridmove.model.terms.groups import Behaviours, Seasons
from gridmove.model.terms.uses import Use
from gridmove.plot.canvas import require_fit
from gridmove.plot.curves import diffusion_terms, preference_terms
from gridmove.plot.report import meanings
from gridmove.plot.report.checks import check_names, checks_section, residuals_section
from gridmove.plot.report.page import page, rounded
from gridmove.plot.report.sections import (
    Block,
    Caution,
    Folded,
    Picture,
    ReportTable,
    Section,
    section,
)

_MOST_MAPS = 6  # of fleets, and of fields


def report(
    fit: AnyFit, path: str | os.PathLike[str], *more: object, title: str | None = None
) -> None:
    """Write a fit's estimates, checks, maps and residuals as one self-contained HTML file.

    Parameters
    ----------
    fit : Fit, AgeFit or ProductionFit
        The last two get the section that they would have among `more`.
    path : path
        The file. It is written all at once or not at all.
    *more
        Further results, which get a section each, such as that of `cross_check`.
    title : str, optional
        The page's heading.
    """
    if not isinstance(fit, AnyFit):
        require_fit(fit)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}. Give a name such as 'report.html'.")
    if not isinstance(fit, Fit):
        with replacing(path) as draft:
            sections = [section(result) for result in (fit, *more)]
            text = page(str(title or sections[0].title), sections)
            draft.write_text(text, encoding="utf-8", errors="replace")
        return
    if title is None:
        title = f"Fish movement{' and mortality' * bool(fit.model.mortality)} from tags"
    with replacing(path) as draft:
        further, verdicts = [section(result) for result in more], fit.checks
        robust = _robust_is_wider(fit)
        fitted, misfits = residuals_section(fit)
        failed = check_names(verdicts.index[~verdicts["passed"]])
        sections = [
            _in_short(fit, failed, misfits, robust),
            checks_section(verdicts),
            _data(fit),
            _movement(fit, robust),
            *([_mortality(fit, robust)] if fit.model.mortality else []),
            fitted,
            *further,
            _details(fit),
        ]
        draft.write_text(page(str(title), sections), encoding="utf-8", errors="replace")


def _widening(fit: Fit) -> float:
    """Return the median ratio of robust to plain standard errors."""
    return float((fit.robust_parameters["se"] / fit.parameters["se"]).median())


def _robust_is_wider(fit: Fit) -> bool:
    return meanings.has_robust(fit) and _widening(fit) > 1


def _in_short(fit: Fit, failed: list[str], misfits: list[str], robust: bool) -> Section:
    model, counts, months = fit.model, fit.audit.counts, chosen_months(fit, None)
    data = []
    if fit.tags is not None:
        data.append(f"{counts['used']:,} recaptures of {counts['released']:,} tagged fish")
    if fit.tracks is not None:
        data.append(f"{counts['fixes']:,} positions along {counts['tracks']:,} tracks")
    moves = ["spread at random (diffusion)"]
    if fields := " and ".join(preference_terms(fit)):
        moves.append(f"swim towards the {fields} that they prefer (taxis)")
    elif model.taxis:
        moves.append("swim towards the places that they prefer (taxis)")
    kinds = {isinstance(term, Currents) for term in model.terms("advection")}
    moves += ["drift with the current"] * (True in kinds) + ["drift (advection)"] * (False in kinds)
    deaths = " They die of natural causes, or are caught where the fleets fish."
    blocks: list[Block] = [
        f"A model was fitted to {', and to '.join(data)}, from {month_label(months[0])} to "
        f"{month_label(months[-1])}. In it, fish {', and '.join(moves)}."
        + deaths
        * bool(model.mortality)
    ]
    if not fit.converged:
        blocks.append(Caution(f"The fit did not converge. Do not use its estimates. {fit.message}"))
    if fit.undetermined:
        blocks.append(Caution(fit.undetermined_message()))
    if doubt := fit.details.starts_message():
        blocks.append(Caution(doubt))
    if failed:
        blocks.append(Caution(f"Checks that failed: {'; '.join(failed)}. Remedies follow."))
    else:
        blocks.append("The fit converged, and passed every check.")
    if misfits:
        blocks.append(Caution(f"The model does not match the data well. {' '.join(misfits)}"))
    caption = "The plain interval takes every fish as independent."
    if meanings.has_robust(fit):
        caption += " The robust one allows for fish of one release behaving alike."
        if (ratio := _widening(fit)) > 1.5:
            text = f"Robust intervals are typically {ratio:.1f} times as wide as plain ones"
            blocks.append(Caution(f"{text}, so quote the robust ones."))
    else:
        caption += " There is no robust one, which needs more releases than estimated parameters."
    caption += f" The pictures show {'robust' if robust else 'plain'} intervals."
    blocks.append(ReportTable(meanings.main_estimates(fit), caption))
    return Section("In short", [*blocks, *meanings.preferences(fit, robust)])


def _data(fit: Fit) -> Section:
    model, audit = fit.model, fit.audit
    tables: list[Block] = []
    pictures: list[Block] = []
    if fit.tags is not None:
        tables.append(
            ReportTable(meanings.fates(audit.table, "Fish"), "Every tagged fish in the input.")
        )
        caption = "Circles are releases, sized by their fish. Each arrow ends at a recapture."
        pictures.append(Picture(partial(plot.tags, fit), caption, wide=_is_wide(fit)))
        if fit.tags.table.dropna(subset="candidate_weight")["tag_id"].duplicated().any():
            caption = "Some tags could have come from any of several catches."
            pictures.append(Picture(partial(plot.candidates, fit), caption))
    if audit.tracks is not None:
        tables.append(
            ReportTable(meanings.fates(audit.tracks, "Fixes"), "Every position of the tracks.")
        )
        pictures.append(Picture(partial(plot.tracks, fit), "The tracks of electronic tags."))
    tables += meanings.changes(fit)
    fleets = model.mortality.fleets if model.mortality else ()
    caption = "Effort of {}, in the input's units. White cells were not fished."
    pictures += [
        Picture(partial(plot.effort, fit, fleet), caption.format(fleet))
        for fleet in fleets[:_MOST_MAPS]
    ]
    currents = [term for term in model.terms("advection") if isinstance(term, Currents)]
    fields = [x for x in model.field_names if not any(x in c.fields for c in currents)]
    pictures += [
        Picture(partial(plot.field, fit, name), f"The field {name}, on the model's cells.")
        for name in fields[:_MOST_MAPS]
    ]
    if currents:
        pictures.append(Picture(partial(plot.currents, fit), "The ocean's mean current."))
    if hidden := [*fleets[_MOST_MAPS:], *fields[_MOST_MAPS:]]:
        pictures.append(f"Not mapped, to keep this page short: {', '.join(hidden)}.")
    return Section("The data", tables + pictures)


def _is_wide(fit: Fit) -> bool:
    rows, columns = fit.model.grid.shape
    return columns > 1.8 * rows


def _movement(fit: Fit, robust: bool) -> Section:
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
        blocks += _maps(fit, partial(plot.habitat, fit), caption, "habitat")
    for name in terms:
        caption = f"Diffusion against {name}, with 95% intervals."
        blocks.append(Picture(partial(plot.diffusion, fit, name, robust=robust), caption))
    if any(_varies_in_space(use) for use in model.uses if use.predictor == "diffusion"):
        blocks += _maps(fit, partial(plot.diffusion_map, fit), "Mean diffusion.", "diffusion")
    if model.taxis or model.advection:
        caption = "Mean directed movement. Drift that reverses with the seasons cancels out."
        blocks += _maps(fit, partial(plot.drift, fit), caption, "habitat", "east")
    return Section("Movement", [*blocks, _spread(fit)])


def _varies_in_space(use: Use) -> bool:
    even = Seasons | LengthClasses | Behaviours | Anisotropy | Trend
    return not isinstance(use.term, even) or any(not isinstance(x, even) for x in use.groups.parts)


def _maps(fit: Fit, draw: Callable[..., object], caption: str, *predictors: str) -> list[Block]:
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


def _mortality(fit: Fit, robust: bool) -> Section:
    assert fit.model.mortality is not None
    mortality, draw = fit.model.mortality, partial(plot.fishing_mortality, fit, robust=robust)
    blocks: list[Block] = [
        "Rates are instantaneous: at 1 per year, 37% of fish survive a year. Natural mortality M "
        "takes in every loss that the model has no other place for, such as unrecorded "
        "fishing. Fishing mortality F is a mean over the whole grid, so it is higher on the "
        "fishing grounds. Both depend on the tag loss that is listed under Details.",
        Picture(draw, "F of each fleet in each month, with 95% intervals."),
    ]
    by = "length" if any(mortality.selectivity.values()) else "fleet"  # type: ignore[union-attr]
    blocks.append(Picture(partial(draw, "length"), f"Mean F by {by}, with 95% intervals."))
    if mortality.natural_curve is not None:
        draw = partial(plot.natural_mortality, fit, robust=robust)
        blocks.append(Picture(draw, "M by length, with its 95% interval."))
    mapped = dict.fromkeys(use.fleet for use in mortality.uses if _varies_in_space(use))
    for j in list(mapped)[:_MOST_MAPS]:
        fleet = None if j is None else mortality.fleets[j]
        caption, predictor = f"Mean F of {fleet}.", "catchability"
        if fleet is None:
            caption, predictor = "Mean M.", "mortality"
        blocks += _maps(fit, partial(plot.mortality_map, fit, fleet), caption, predictor)
    return Section("Mortality", blocks)


def _details(fit: Fit) -> Section:
    blocks: list[Block] = [
        ReportTable(
            meanings.parameter_table(fit), "The parameters, on the scales that were fitted."
        ),
        ReportTable(meanings.settings_table(fit), "What the fit assumed."),
    ]
    if len(fit.smooths):
        caption = "Penalised terms. AIC counts their effective degrees of freedom (edf)."
        blocks.insert(1, ReportTable(fit.smooths.reset_index(), caption))
    parts = fit.model.fields, fit.tracks
    if guesses := [guess for part in parts for guess in getattr(part, "guesses", ())]:
        blocks.append(Folded("How the inputs were read", guesses))
    blocks.append(
        f"Negative log-likelihood {fit.nll:,.3f} and AIC {fit.aic:,.3f}, after "
        f"{rounded(fit.evaluations)} evaluations. Made with gridmove {version('gridmove')}. "
        "Coastlines are from Natural Earth."
    )
    return Section("Details", blocks)
