"""The regional tables of a fit, and the text that assessment programs read."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridmove._core import validation
from gridmove._core.calendar import MONTHS_PER_YEAR, month_of_year, months_of, year_of
from gridmove._core.files import replacing
from gridmove._core.wording import quote_all
from gridmove.errors import GridmoveWarning, InputError
from gridmove.inference.derived.predict import chosen_length, chosen_months
from gridmove.inference.result import Fit
from gridmove.model.model import Model
from gridmove.model.terms.groups import Seasons
from gridmove.model.terms.regions import Regions
from gridmove.population.abundance.biomass import Biomass
from gridmove.population.abundance.density import abundance
from gridmove.population.abundance.tag_fit import chosen_robust
from gridmove.population.assessment.multifan import links, multifan_lines
from gridmove.population.assessment.seasonal import covered, seasonal_abundance, seasonal_fishing
from gridmove.population.assessment.synthesis import index_lines, movement_lines
from gridmove.population.assessment.transfers import Transfers
from gridmove.space.grid import Grid

Destination = str | os.PathLike[str] | None


@dataclass(frozen=True, eq=False, repr=False)
class RegionalTables:
    """What `regional_tables` returns. Regions and seasons are numbered from 1, as they were given.

    Its methods return text for an assessment's files, and also write it to any `path`. Neither
    Stock Synthesis nor MULTIFAN-CL was run on that text.

    Attributes
    ----------
    movement : pandas.DataFrame
        As from `Fit.movement`, for each `length` and `age` that was given.
    fishing_mortality : pandas.DataFrame or None
        By `fleet`, `region`, season's first day (`time`) and any `length`: F per year, averaged
        over area and days, with `se`, `lower`, `upper`, and whether the fleet logged that it
        `fished` there. It is None without mortality, or if catchability differs by behaviour.
    abundance : pandas.DataFrame or None
        By `region` and `time`: the season's mean total, with `log_se`, `lower`, `upper` and the
        share `never_observed`.
    biomass : Biomass or None
        What `abundance` was made from.
    seasons : Seasons
        The parts of the year.
    robust : bool
        Whether the intervals of movement and F allow for fish of one release behaving alike.
    """

    movement: pd.DataFrame
    fishing_mortality: pd.DataFrame | None
    abundance: pd.DataFrame | None
    biomass: Biomass | None
    seasons: Seasons
    robust: bool

    def stock_synthesis_movement(self, path: Destination = None) -> str:
        """Return the movement definitions and parameter lines of a control file, version 3.30.

        In a season of `d` years, a destination weighs ``d * exp(parameter)`` against 1 for staying,
        and the weights are divided by their sum. A parameter is constant up to one age, constant
        from a second, and straight between. With more than two `ages` the closest such line is
        written, with a warning if a fraction is missed by over 0.01. With `lengths` and no ages,
        each length has lines of its own. They are for one growth pattern, and hold movement fixed.
        """
        return _written(movement_lines(self._transfers()), path)

    def multifan_movement(
        self, path: Destination = None, *, neighbours: Sequence[Sequence[str]] | None = None
    ) -> str:
        """Return MULTIFAN-CL's movement coefficients and matrices, as they stand in a .par file.

        Coefficients R move fish by one implicit step, ``inverse(I - R)``, in each season. Those
        that come closest and are not negative are written, with a warning if a fraction is missed
        by over 0.01. The matrices are the fractions themselves. Each length is one age class.

        Parameters
        ----------
        path : path, optional
            A file to write.
        neighbours : list of pairs of str, optional
            The regions that the assessment's incidence matrix joins. By default, every pair.
        """
        return _written(multifan_lines(self._transfers(), neighbours), path)

    def stock_synthesis_index(
        self,
        of: str = "abundance",
        path: Destination = None,
        *,
        fleets: int | Mapping[Any, int] = 1,
    ) -> str:
        """Return the index rows of a data file, version 3.30, dated at each season's middle.

        Parameters
        ----------
        of : {"abundance", "F"}
            Abundance is in tonnes or thousands of fish, with a log-normal error. F has a normal
            error, is that of the length at which it is highest, and has rows only where the fleet
            logged fishing.
        path : path, optional
            A file to write.
        fleets : int or mapping
            The assessment's number for the first series, or for each: by region for abundance, and
            by ``(fleet, region)`` for F.
        """
        fishing = validation.choice(of, "of", ("abundance", "F")) == "F"
        if (table := self.fishing_mortality if fishing else self.abundance) is None:
            remedy = "a fit whose mortality has one F in a cell" if fishing else "biomass="
            raise InputError(f"These tables have no {of}. Give regional_tables {remedy}.")
        series, error = (["fleet", "region"], "se") if fishing else (["region"], "log_se")
        if fishing:
            table = table[table["fished"]]
            table = table.loc[table.groupby([*series, "time"], sort=False)["estimate"].idxmax()]
        if not (known := np.isfinite(table[error]) & (table[error] > 0)).any():
            raise InputError(
                f"No season has an estimate of {of} with a standard error above 0, which an index "
                "needs. Check the months, and that the fit estimates it."
            )
        if not known.all():
            message = f"{(~known).sum():,} rows of {of} have no standard error, and are left out."
            warnings.warn(message, GridmoveWarning, stacklevel=2)
        table, units = table[known], None if fishing or not self.biomass else self.biomass.units
        sizes = np.array([len(own) for own in self.seasons.months])[table["season"] - 1]
        early = bool(units and self.biomass and self.biomass.timing == "start")
        middle = months_of(table["time"]) + (sizes - early) / 2
        month = np.floor(middle).astype(np.int64)
        table = table.assign(year=year_of(month), month=month_of_year(month) + middle - month)
        return _written(index_lines(table, series, units, fleets), path)

    def _transfers(self) -> Transfers:
        table, words = self.movement, self.seasons.words()
        regions = list(table["origin"].unique())
        if len(regions) < 2:
            raise InputError("There is one region, so no fish move. Give two or more.")
        if absent := [x for k, x in enumerate(words, 1) if k not in set(table["season"])]:
            raise InputError(
                f"There is no movement for {quote_all(absent)}, and a program would take it that "
                "no fish move then. Give months= that hold every season."
            )
        shape = (-1, len(words), len(regions), len(regions))
        fractions = table["estimate"].to_numpy().reshape(shape)
        if not np.isfinite(fractions).all():
            raise InputError("All of a region's fish end a season outside all regions. Widen them.")
        firsts = table.iloc[:: fractions[0].size].to_dict("records")
        forms = {"age": "age {:g}", "length": "{:g} cm"}
        classes = [
            ", ".join(form.format(own[key]) for key, form in forms.items() if key in own)
            or "all fish"
            for own in firsts
        ]
        years = np.array([len(own) for own in self.seasons.months]) / MONTHS_PER_YEAR
        ages = np.array([own["age"] for own in firsts]) if "age" in table else None
        return Transfers(fractions, regions, words, years, classes, ages)

    def __repr__(self) -> str:
        names = ("movement", "fishing_mortality", "abundance")
        held = [f"{x} ({len(t):,} rows)" for x in names if (t := getattr(self, x)) is not None]
        return (
            f"<RegionalTables of {quote_all(self.movement['origin'].unique())}: {', '.join(held)}>"
        )


def regional_tables(
    fit: Fit,
    regions: Any,
    seasons: Any = 4,
    months: Any = None,
    *,
    lengths: Sequence[float] | None = None,
    ages: Sequence[int] | None = None,
    biomass: Biomass | None = None,
    start: xr.DataArray | None = None,
    robust: bool | None = None,
) -> RegionalTables:
    """Return movement, fishing mortality and abundance by region and season, for an assessment.

    Parameters
    ----------
    fit : Fit
        With or without a mortality model.
    regions, seasons, months, start
        As in `Fit.movement`. A `Regions` stands for the cells that it has in a model. Fish that end
        a season outside all regions are left out, since an assessment has no such place.
    lengths : list of float, optional
        In cm. By default one, the mean at release, if any rate depends on length.
    ages : list of int, optional
        The assessment's age at each of those lengths, in whole years and rising.
    biomass : Biomass, optional
        From `abundance`, `smooth_biomass` or `petersen`, for the same regions. A fit made with
        `Mortality.from_catch` supplies its own.
    robust : bool, optional
        Whether intervals allow for fish of one release behaving alike. By default they do, if the
        fit has more releases than parameters.

    Returns
    -------
    RegionalTables
        It can be given to `gridmove.report`.

    References
    ----------
    Methot and others, Stock Synthesis User Manual, version 3.30.

    Examples
    --------
    >>> tables = gm.population.regional_tables(fit, regions, months=2006)
    >>> tables.stock_synthesis_movement().count("MoveParm_A")
    8
    """
    if not isinstance(fit, Fit):
        raise InputError(f"Give what gm.fit or gm.load_fit returns, not a {type(fit).__name__}.")
    model = fit.model
    regions, seasons, classes = checked_choices(model, regions, seasons, lengths, ages)
    robust, chosen = chosen_robust(fit, robust), covered(fit, chosen_months(fit, months))
    asked = None if months is None else chosen
    if biomass is not None:
        _check_biomass(biomass, model.grid, regions)
    elif model.mortality and model.mortality.amount == "catch":
        try:
            biomass = abundance(fit, regions, robust=robust)
        except InputError as error:  # movement may be known all the same
            warnings.warn(f"The tables have no abundance. {error}", GridmoveWarning, stacklevel=2)

    def moved(length: float | None) -> pd.DataFrame:
        return fit.movement(regions, seasons, months, length=length, start=start, robust=robust)

    shared, parts = None if model.uses_length else moved(None), []
    for own in classes:
        part = moved(own.get("length")) if shared is None else shared.copy()
        for key in (key for key in own if key not in part):
            part.insert(list(part).index("origin"), key, own[key])
        parts.append(part)

    fishing = None
    if (mortality := model.mortality) is not None:
        uses = [use for use in mortality.uses if use.fleet is not None]
        if any(model.behaviours in use.groups.parts for use in uses):
            warnings.warn(
                "Catchability by behaviour is not supported in the seasonal table of F, which is "
                "left out. fit.fishing_mortality gives each behaviour's.",
                GridmoveWarning,
                stacklevel=2,
            )
        else:
            wanted = classes if model.uses_length else [{}]
            at = [model.checked_length(chosen_length(fit, own.get("length"))) for own in wanted]
            fishing = seasonal_fishing(fit, regions, seasons, chosen, np.unique(at), robust)
    totals = None if biomass is None else seasonal_abundance(biomass, seasons, asked)
    movement = pd.concat(parts, ignore_index=True)
    return RegionalTables(movement, fishing, totals, biomass, seasons, robust)


def checked_choices(
    model: Model, regions: Any, seasons: Any, lengths: Any, ages: Any, neighbours: Any = None
) -> tuple[Any, Seasons, list[dict[str, float]]]:
    """Return the polygons, the seasons, and each class's age and length. No fit is needed."""
    from gridmove.space.regions import region_weights  # shapely is slow to load

    regions = _as_cells(regions, model.grid) if isinstance(regions, Regions) else regions
    links(region_weights(model.grid, regions, disjoint=True)[0], neighbours)
    seasons = seasons if isinstance(seasons, Seasons) else Seasons(seasons)
    given: dict[str, list[Any]] = {}
    if ages is not None:
        given["age"] = [validation.whole(x, "An age", 0) for x in _items(ages)]
        if (np.diff(given["age"]) <= 0).any():
            raise InputError(f"ages is {ages!r}. Give each once, from young to old.")
        if lengths is None and model.uses_length:
            raise InputError("Rates depend on length. Give lengths=, in cm, for those ages.")
    if lengths is not None:
        given["length"] = [validation.number(x, "A length", above=True) for x in _items(lengths)]
    if len(sizes := {len(own) for own in given.values()}) > 1 or 0 in sizes:
        raise InputError(
            f"lengths is {lengths!r} and ages is {ages!r}. Give at least one length, and with "
            "ages, one for each."
        )
    classes = [dict(zip(given, own, strict=True)) for own in zip(*given.values(), strict=True)]
    return regions, seasons, classes or [{}]


def _items(given: Any) -> Any:
    return given if np.iterable(given) and not isinstance(given, str) else [given]


def _as_cells(regions: Regions, grid: Grid) -> Any:
    """Return the cells that a model puts in each region, those that lie in no polygon too."""
    import geopandas  # slow to load
    import shapely

    x, y, number = grid.x_edges, grid.y_edges, regions.of_states(grid, 1)
    cells = shapely.box(x[grid.columns], y[grid.rows], x[grid.columns + 1], y[grid.rows + 1])
    shapes = [shapely.union_all(cells[number == k]) for k in range(regions.count)]
    return geopandas.GeoSeries(shapes, pd.Index(regions.words(), name="name"), grid.crs)


def _check_biomass(biomass: Biomass, grid: Grid, regions: Any) -> None:
    from gridmove.space.regions import region_weights

    if not isinstance(biomass, Biomass):
        raise InputError(
            f"biomass is {validation.kind_of(biomass)}. Give what abundance, smooth_biomass or "
            "petersen returns."
        )
    names, own = region_weights(grid, regions)[0], list(biomass.draws["region"].to_numpy())
    if own != names:
        raise InputError(
            f"biomass has the regions {quote_all(own)}, and not {quote_all(names)}. Estimate it "
            "with the same regions=."
        )


def _written(text: str, path: Destination) -> str:
    if path is not None:
        with replacing(path) as draft:
            draft.write_text(text, encoding="utf-8")
    return text
