"""The negative log-likelihood of catch, lengths and tags under an age-structured model."""

import threading
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gridmove._core import validation
from gridmove._core.types import Floats
from gridmove.data.logbooks.catch import Catch
from gridmove.data.tags.conventional import Tags
from gridmove.data.tags.tracks import Tracks
from gridmove.errors import InputError
from gridmove.likelihood.objective import Objective, Priors, checked_priors
from gridmove.likelihood.observations.audit import Audit
from gridmove.likelihood.outcomes import tag_outcomes
from gridmove.population.ages import tagged
from gridmove.population.ages.compositions import Compositions
from gridmove.population.ages.dynamics import AgeDynamics, Trajectory
from gridmove.population.ages.model import AgeModel
from gridmove.population.ages.observed import CatchLikelihood, Fished, LengthLikelihood, families
from gridmove.population.ages.start import Starts, first_guess
from gridmove.propagation.schedule import NONE
from gridmove.propagation.simd import aligned_zeros
from gridmove.propagation.threads import usable_cores
from gridmove.stats.optimise import Evaluation


@dataclass(frozen=True, eq=False)
class AgeAudit(Audit):
    """The `Audit` of any tags, and the `status` and `reason` of each row of the other tables.

    Attributes
    ----------
    catch, lengths : pandas.DataFrame or None
        One row for each input row, or for each part of one that spans cells or months.
    """

    catch: pd.DataFrame | None = None
    lengths: pd.DataFrame | None = None

    def __str__(self) -> str:
        lines = []
        for name, table in (("catch", self.catch), ("lengths", self.lengths)):
            if table is not None:
                used = table.loc[table["status"] == "used", "row"].nunique()
                lines.append(f"{used:,} of {table['row'].nunique():,} rows of {name} used")
                odd = table[table["reason"] != ""].groupby(["status", "reason"], observed=True)
                counts = odd["row"].nunique()
                lines += [f"  {n:,} {status}: {why}" for (status, why), n in counts.items()]
        return "\n".join([*lines, super().__str__()]).strip()

    __repr__ = __str__


class PopulationEngine:
    """Evaluates the likelihood. Its terms are the months of catch and lengths, then the tags'."""

    memory = 0.0  # each part checks its own as it goes

    def __init__(
        self,
        stock: AgeModel,
        data: tuple[Catch, Compositions | None, Tags | None, Tracks | None],
        likelihood: Any,
        threads: int,
    ) -> None:
        catch, lengths, tags, tracks = data
        self.stock, self.dynamics = stock, AgeDynamics(stock, threads=threads)
        lattice, n = self.dynamics.lattice, len(stock.months)
        self.catch = CatchLikelihood(stock, lattice, catch, likelihood)
        self.lengths = None if lengths is None else LengthLikelihood(stock, lattice, lengths)
        self.names = [
            *stock.names,
            *self.catch.names,
            *(self.lengths.names if self.lengths else ()),
        ]
        self.term_cluster, self.tags = np.arange(n), None
        if tags is not None or tracks is not None:
            self.tags = tagged.TagEngine(stock, tagged.observations(stock, tags, tracks), threads)
            self.names += self.tags.own_names
            self.term_cluster = np.append(self.term_cluster, n + self.tags.term_cluster)
        self.term_row = self.term_track = np.full(len(self.term_cluster), NONE)

    def run(self, theta: Floats) -> tuple[Trajectory, Trajectory, Fished]:
        """Return the spin-up, the model's months, and what their catch is made of."""
        dynamics, watch = self.dynamics, self.tags.watch if self.tags else None
        dynamics.set(theta)
        before = dynamics.run(dynamics.spin_up(), exposed=False)
        path = dynamics.run(dynamics.history(), before.numbers[-1], watch=watch)
        assert path.exposure is not None
        fishing = dynamics.fishing
        return before, path, Fished(fishing.level, fishing.intensity, path.exposure)

    def evaluate(self, theta: Floats, differentiate: bool, ceiling: float) -> Evaluation:
        """Return the terms, and the gradient if asked."""
        p, g = dict(zip(self.names, theta, strict=True)), dict.fromkeys(self.names, 0.0)
        dynamics, (before, path, fished) = self.dynamics, self.run(theta)
        d = Fished(*(aligned_zeros(*part.shape) for part in fished)) if differentiate else None
        terms = self.catch.evaluate(p, fished, d, g)
        if self.lengths:
            terms += self.lengths.evaluate(p, fished, d, g)
        if self.tags:
            own = self.tags.share(p, g if differentiate else None, ceiling - terms.sum())
            terms = np.append(terms, own)
        if d is None:
            return Evaluation(terms, None)
        d_fishing, seed = (d.level, d.intensity), self.tags.seed if self.tags else None
        d_start = dynamics.reverse(path, np.zeros(dynamics.shape), d.exposure, d_fishing, g, seed)
        dynamics.reverse(before, d_start, None, d_fishing, g)
        dynamics.finish(d_fishing, g)
        return Evaluation(terms, np.array(list(g.values())))

    def starts(self, given: dict[str, float]) -> Starts:
        """Return start values that suit those given, with a stock that yields the total catch."""
        from_tags = self.tags.starts if self.tags else {}
        starts = {name: from_tags.get(name, (0.0, 1.0)) for name in self.names}
        starts |= first_guess(self.stock, self.lengths, from_tags)
        for name in self.catch.names:
            starts[name] = (-np.log1p(self.catch.observed.mean()) if "beta" in name[-5:] else -2, 1)
        if self.lengths:
            starts["log_composition_sd"] = (np.log(0.5 / self.lengths.observed.shape[1]), 1.0)
        values = {name: x for name, (x, _) in starts.items()}
        # So far from crowding, the whole stock is in proportion to the ceiling on recruitment.
        sparse = {"recruitment.log_max": 0.0, "M.log_cannibalism_half": 90, "M.log_food_need": -90}
        trial = values | given | sparse
        _, path, fished = self.run(np.array([trial[name] for name in self.names]))
        size = self.catch.observed.sum() / max(self.catch.predict(fished).sum(), 1e-30)
        classes, area = self.stock.classes, self.stock.model.grid.area.sum()
        adults = path.numbers.sum(axis=2).mean(axis=0) * classes.swims * size / area + 1e-30
        values["recruitment.log_max"] = np.log(size)
        values["M.log_cannibalism_half"] = np.log(3 * adults.sum())
        food = values.get("M.log_food_need", 0.0)
        values["M.log_food_need"] = food - np.log(3 * adults @ classes.weight)
        return {name: (values[name], scale) for name, (_, scale) in starts.items()}


class AgeObjective(Objective):
    """The negative log-likelihood of an `AgeModel`, with the methods of `Objective`.

    Parameters
    ----------
    stock : AgeModel
        The population.
    catch : Catch
        From `read_catch`. Between a fleet's first and last month in it, a cell with effort and no
        row has a catch of 0.
    lengths : Compositions, optional
        From `read_compositions`.
    tags : Tags, optional
        From `read_tags`, with `release_length`. A tagged fish has the movement, natural mortality
        and selectivity of the age class that it has grown into.
    tracks : Tracks, optional
        From `read_tracks`, likewise.
    likelihood : {"poisson", "zinb"} or a mapping of them by fleet
        The distribution of catch: Poisson, or zero-inflated negative binomial.
    priors, threads
        As in `Objective`.

    Attributes
    ----------
    names : list of str
        The stock's parameters, then those of the observations.
    start : numpy.ndarray
        Start values from the data, in the order of `names`.
    """

    def __init__(
        self,
        stock: AgeModel,
        catch: Catch,
        lengths: Compositions | None = None,
        tags: Tags | None = None,
        tracks: Tracks | None = None,
        *,
        likelihood: Any = "poisson",
        priors: Priors | None = None,
        threads: int | None = None,
    ) -> None:
        for name, given, kind, maker in (
            ("stock", stock, AgeModel, "gm.population.AgeModel"),
            ("catch", catch, Catch, "gm.read_catch"),
            ("lengths", lengths, Compositions | None, "gm.population.read_compositions"),
        ):
            if not isinstance(given, kind):
                raise InputError(f"{name} is a {type(given).__name__}. Give {maker}(...).")
        self._threads = None if threads is None else validation.whole(threads, "threads", 1)
        self.stock, self.model, self.catch, self.lengths = stock, stock.model, catch, lengths
        self.tags, self.tracks, chosen = tags, tracks, families(stock, likelihood)
        self.engine = self.population = PopulationEngine(
            stock, (catch, lengths, tags, tracks), chosen, self._threads or usable_cores()
        )
        self.names, self._lock = self.population.names, threading.Lock()
        self.term_cluster = self.engine.term_cluster
        self.priors = checked_priors(priors, self.names)
        self.settings = {"likelihood": chosen, "priors": self.priors}
        self.start, self.scales = self.starts_with({})

    def predicted(self, theta: Floats) -> tuple[Floats, Floats | None]:
        """Return the expected catches, and the expected proportions of any samples of length.

        Parameters
        ----------
        theta : numpy.ndarray
            In the order of `names`.
        """
        engine = self.population
        with self._lock:
            fished = engine.run(theta)[2]
            lengths = engine.lengths.predict(fished) if engine.lengths else None
            return engine.catch.predict(fished), lengths

    def outcomes(self) -> dict[str, Any]:
        """Return each thing that decides the likelihood's outcomes, under the words for it."""
        catch, lengths, tags = self.population.catch, self.population.lengths, self.population.tags
        places = catch.fleet, self.stock.months[catch.month], catch.cell, catch.observed
        return {
            "the catches that they use": np.array(places).tobytes(),
            "the lengths that they use": lengths and lengths.observed.tobytes(),
            "the tags that they use": tags and tag_outcomes(tags.data, {}),
            "their priors": dict(self.priors),
        }

    def starts_with(self, given: dict[str, float]) -> tuple[Floats, Floats]:
        """Return start values and scales for all the parameters.

        Parameters
        ----------
        given : dict
            Values that the others should suit, by name.
        """
        with self._lock:
            values, scales = np.array(list(self.population.starts(given).values())).T
        return values, scales

    def __reduce__(self) -> tuple:
        data = self.stock, self.catch, self.lengths, self.tags, self.tracks
        return _rebuild, (data, {**self.settings, "threads": self._threads})

    @cached_property
    def audit(self) -> AgeAudit:
        """What became of each input row, and why."""
        engine, effort = self.population, self.stock.fishery.effort.audit
        own = engine.tags.data.audit() if engine.tags else Audit({}, Audit.no_tags(), effort)
        audit = AgeAudit(own.counts, own.table, own.effort, own.tracks, catch=engine.catch.audit)
        return replace(audit, lengths=engine.lengths.audit) if engine.lengths else audit


def _rebuild(data: tuple, settings: dict[str, Any]) -> AgeObjective:
    return AgeObjective(*data, **settings)
