"""A fit as one HTML file, for a reader who has not seen the code."""

import os
from functools import partial
from importlib.metadata import version

from gridmove import plot
from gridmove._core.files import replacing
from gridmove.data.dates.parser import month_label
from gridmove.errors import InputError
from gridmove.inference.any_fit import AnyFit
from gridmove.inference.derived.predict import chosen_months
from gridmove.inference.diagnostics.misfit import remedies
from gridmove.inference.diagnostics.shared_pass import one_pass
from gridmove.inference.result import Fit
from gridmove.inference.season_names import with_months
from gridmove.inference.summary import behaviour_lines, schooling_lines
from gridmove.model.terms.drift import Currents
from gridmove.plot.canvas import require_fit
from gridmove.plot.curves import preference_terms
from gridmove.plot.report import meanings
from gridmove.plot.report.checks import check_names, checks_section, residuals_section
from gridmove.plot.report.page import page, rounded
from gridmove.plot.report.rates import MOST_MAPS, mortality_section, movement_section
from gridmove.plot.report.sections import (
    Block,
    Caution,
    Folded,
    Picture,
    ReportTable,
    Section,
    section,
)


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

    Notes
    -----
    It calls a residual a misfit if its Kolmogorov-Smirnov distance is over 0.05, and returns
    overdispersed if their mean squared Pearson residual is over 2 in groups that expect 5 or more.
    Both need p under 0.001. It advises the robust intervals if they are typically over 1.5 times as
    wide, and claims a preference only if a Wald test of the whole spline has p under 0.05. A
    picture that the fit cannot give is replaced by the reason.

    Examples
    --------
    >>> gm.report(fit, "report.html", title="Skipjack, base case")  # doctest: +SKIP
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
        further, robust = [section(result) for result in more], _robust_is_wider(fit)
        with one_pass(fit):
            verdicts, (fitted, misfits) = fit.checks, residuals_section(fit)
        failed = check_names(verdicts.index[~verdicts["passed"]])
        sections = [
            _in_short(fit, failed, misfits, robust),
            checks_section(verdicts),
            _data(fit),
            movement_section(fit, robust),
            *([mortality_section(fit, robust)] if fit.model.mortality else []),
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
        blocks.append(Caution(with_months(model, fit.undetermined_message())))
    if doubt := fit.details.starts_message():
        blocks.append(Caution(doubt))
    if outdated := fit.audit.outdated:
        blocks.append(Caution(" ".join(outdated)))
    if failed:
        blocks.append(Caution(f"Checks that failed: {'; '.join(failed)}. Remedies follow."))
    else:
        blocks.append("The fit converged, and passed every check.")
    if not fit.checks.loc["dispersion", "passed"] or any("variance" in x for x in misfits):
        misfits = [*misfits, remedies(fit)]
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
    groups = [
        " ".join(map(str.strip, x)) for x in (behaviour_lines(fit), schooling_lines(fit)) if x
    ]
    return Section("In short", [*blocks, *groups, *meanings.preferences(fit, robust)])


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
    fleets = model.mortality.fishing.fleets if model.mortality else ()
    amount = model.mortality.amount.capitalize() if model.mortality else ""
    caption = amount + " of {}, in the input's units. White cells were not fished."
    pictures += [
        Picture(partial(plot.effort, fit, fleet), caption.format(fleet))
        for fleet in fleets[:MOST_MAPS]
    ]
    currents = [term for term in model.terms("advection") if isinstance(term, Currents)]
    fields = [x for x in model.field_names if not any(x in c.fields for c in currents)]
    pictures += [
        Picture(partial(plot.field, fit, name), f"The field {name}, on the model's cells.")
        for name in fields[:MOST_MAPS]
    ]
    if currents:
        pictures.append(Picture(partial(plot.currents, fit), "The ocean's mean current."))
    if hidden := [*fleets[MOST_MAPS:], *fields[MOST_MAPS:]]:
        pictures.append(f"Not mapped, to keep this page short: {', '.join(hidden)}.")
    return Section("The data", tables + pictures)


def _is_wide(fit: Fit) -> bool:
    rows, columns = fit.model.grid.shape
    return columns > 1.8 * rows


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
