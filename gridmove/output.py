"""The folder of results that `gridmove fit` and `gridmove demo` write."""

import csv
import os
import re
import tempfile
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import fields
from functools import partial
from html import escape
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from gridmove._core.files import replacing
from gridmove._core.signals import uninterrupted
from gridmove.errors import GridmoveWarning, InputError, ParameterError
from gridmove.inference.result import Fit
from gridmove.likelihood.observations.audit import Audit

Writer: TypeAlias = Callable[[Path], object]

# A spreadsheet takes these as the start of a formula. An apostrophe is doubled to be reversible.
_FORMULA = re.compile(r"['\t\r\n]|\s*[-=+@＝＋－＠]")
_AUDITS = {
    "audit.csv" if part.name == "table" else f"audit-{part.name}.csv": part.name
    for part in fields(Audit)
    if "DataFrame" in str(part.type)
}
_SKIPPED = "audit-skipped.csv"
_REGIONAL = {
    "regions-movement.csv": "movement",
    "regions-fishing-mortality.csv": "fishing_mortality",
    "regions-abundance.csv": "abundance",
}
_ABUNDANCE = {"abundance-totals.csv": "totals", "abundance-by-length.csv": "by_length"}
_MAPS = "abundance-maps.nc"
_TEXTS = ("ss3-movement.txt", "mfcl-movement.txt", "ss3-index-F.txt", "ss3-index-abundance.txt")
_RESULTS: tuple[str, ...] = (
    "fit.nc",
    "parameters.csv",
    "summary.txt",
    "report.html",
    _SKIPPED,
    *_AUDITS,
)
_RESULTS += (*_REGIONAL, *_ABUNDANCE, _MAPS, *_TEXTS)


def prepare(folder: Path, inputs: Iterable[Path] = ()) -> None:
    """Create a folder, and refuse it now if the results could not or should not go there."""
    results = {(folder / name).resolve() for name in _RESULTS}
    for path in inputs:
        if path.resolve() in results:
            raise InputError(f"The results would replace the input {path}. Give another --out.")
    for path in results:
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder. Give another --out.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"Cannot write to the folder {folder} ({error.strerror}). Give another --out."
        ) from None


def derive(fit: Fit, assessment: Mapping[str, Any] | None) -> tuple[list[Any], dict[str, Writer]]:
    """Return any abundance and regional tables of a fit, and their files.

    What cannot be made is a warning, since it is no reason to lose a long fit.
    """
    of_catch = fit.model.mortality is not None and fit.model.mortality.amount == "catch"
    if not (of_catch or assessment):
        return [], {}
    from gridmove.population import abundance, regional_tables  # only here, as it is slow to load

    choices, writers = dict(assessment or {}), dict[str, Writer]()
    neighbours, biomass, tables = choices.pop("neighbours", None), None, None
    if of_catch:
        with _optional("The abundance"):
            biomass = abundance(fit, choices.get("regions"), robust=choices.get("robust"))
            writers[_MAPS] = biomass.maps.to_netcdf
    if assessment:
        with _optional("The regional tables"):
            tables = regional_tables(fit, **choices, biomass=biomass)
    for result, names in ((biomass, _ABUNDANCE), (tables, _REGIONAL)):
        for name, part in names.items():
            if (table := getattr(result, part, None)) is not None:
                writers[name] = partial(write_csv, table)
    if tables is not None:
        makers = (
            tables.stock_synthesis_movement,
            partial(tables.multifan_movement, neighbours=neighbours),
            tables.fishing_mortality is not None and partial(tables.stock_synthesis_index, "F"),
            tables.abundance is not None and tables.stock_synthesis_index,
        )
        for name, make in zip(_TEXTS, makers, strict=True):
            if callable(make):
                with _optional(name):
                    writers[name] = partial(Path.write_text, data=make(), encoding="utf-8")
    return [result for result in (biomass, tables) if result is not None], writers


@contextmanager
def _optional(what: str) -> Iterator[None]:
    try:
        yield
    except (InputError, ParameterError, MemoryError) as error:
        warnings.warn(f"{what} could not be made. {error}", GridmoveWarning, stacklevel=3)


def write_results(
    fit: Fit,
    folder: Path,
    notes: str = "",
    others: Mapping[str, Writer] | None = None,
    title: str | None = None,
    more: Sequence[object] = (),
) -> list[str]:
    """Write a fit's files, all of them or none, and return their names.

    Parameters
    ----------
    fit : Fit
        The result.
    folder : pathlib.Path
        It must exist. Files in it that are not results are left alone.
    notes : str
        Text to follow the fit's summary.
    others : mapping, optional
        More files for the same set: for each name, a function that writes to a path.
    title : str, optional
        The report's.
    more : sequence
        Further results for the report.
    """
    summary = "\n\n".join(filter(None, (fit.summary(), notes))) + "\n"
    parameters = fit.parameters.join(fit.robust_parameters.iloc[:, 1:].add_prefix("robust_"))
    writers: dict[str, Writer] = {
        "fit.nc": fit.save,
        "parameters.csv": partial(write_csv, parameters.reset_index()),
        "summary.txt": lambda path: path.write_text(summary, encoding="utf-8"),
        "report.html": partial(_write_report, fit, title, more=more),
    }
    for name, part in _AUDITS.items():
        if (table := getattr(fit.audit, part)) is not None:
            writers[name] = partial(write_csv, table)
    inputs = [part for part in (fit.tags, fit.tracks) if part is not None and len(part.skipped)]
    if skipped := [pd.DataFrame({"source": part.source, **part.skipped}) for part in inputs]:
        writers[_SKIPPED] = partial(write_csv, pd.concat(skipped))
    writers |= others or {}
    with ExitStack() as drafts:
        for name, write in writers.items():
            draft = drafts.enter_context(replacing(folder / name))
            with uninterrupted() if name.endswith(".nc") else nullcontext():
                write(draft)
            with draft.open("rb+") as written:  # so that only renames are left for the end
                os.fsync(written.fileno())
        with uninterrupted():
            drafts.close()
            for name in _RESULTS - writers.keys():  # an earlier model's
                (folder / name).unlink(missing_ok=True)
    return list(writers)


def _write_report(fit: Fit, title: str | None, path: Path, more: Sequence[object]) -> None:
    from gridmove.plot.report.document import (
        report,  # only here, since matplotlib is slow to import
    )

    try:
        report(fit, path, *more, title=title)
    except (InputError, ParameterError, MemoryError) as error:  # no reason to lose a long fit
        text = f"The report could not be made. {error}"
        warnings.warn(text, GridmoveWarning, stacklevel=2)
        path.write_text(f'<!doctype html><meta charset="utf-8"><p>{escape(text)}', encoding="utf-8")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table whose text no spreadsheet takes for a formula. Numbers stay numbers.

    Text is quoted. The encoding is UTF-8, with a byte-order mark if any text is not ASCII.
    """
    table, plain = table.rename(columns=_as_text), True
    for name, column in table.items():
        if column.dtype.kind not in "biufmM":
            codes, values = pd.factorize(column)
            texts = pd.Series([*map(_as_text, values), None], dtype=object)
            table[name] = pd.Series(texts.to_numpy()[codes], table.index, dtype=object)
            plain = plain and all(str(text).isascii() for text in texts)
    # Excel reads UTF-8 only after a byte-order mark, which other programs may not expect.
    encoding = "utf-8" if plain else "utf-8-sig"
    table.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC, encoding=encoding)


def list_guesses(data: Mapping[str, Any]) -> str:
    """Return what each reader assumed, as text. It is empty if none assumed anything."""
    lines = [
        textwrap.fill(guess, 100, initial_indent=f"  {name}: ", subsequent_indent="    ")
        for name, part in data.items()
        for guess in getattr(part, "guesses", ())
    ]
    return "\n".join(["How the inputs were read:", *lines]) if lines else ""


def _as_text(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value
