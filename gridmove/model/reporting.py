"""The chance that a tag comes back: its fish survives tagging, and whoever catches it reports."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, logit

from gridmove._core import validation
from gridmove._core.types import Floats, Ints
from gridmove._core.wording import quote_all
from gridmove.data.dates.arguments import read_periods
from gridmove.errors import InputError
from gridmove.model.terms.regions import Regions
from gridmove.space.grid import Grid
from gridmove.stats.priors import Estimated

Share = float | Estimated
_KINDS = ("fleet", "programme", "period")


def checked_share(value: object, name: str, high: float) -> Share:
    """Return a number from 0 up to `high`, or an `Estimated` that starts there."""
    if isinstance(value, Estimated):
        validation.number(value.start, f"The start of {name}", high=high)
        return value
    return validation.number(value, name, high=high)


def plain_mapping(given: Any) -> Any:
    """Return nested mappings as dicts whose keys are text."""
    if not isinstance(given, Mapping):
        return given
    return {str(key): plain_mapping(item) for key, item in given.items()}


class Reporting:
    """Reporting rates and deaths from tagging, as `Mortality` was given them.

    A *batch* is the fish that share their rates: those of one programme and, if deaths from tagging
    go by another column, one value of that.

    Attributes
    ----------
    shares : dict
        Each reporting rate and then each share of deaths, by its name as a parameter.
    breaks : numpy.ndarray
        The days on which a period starts.
    """

    def __init__(
        self, rates: Any, by: Any, deaths: Any, deaths_by: str, fleets: Sequence[str], grid: Grid
    ) -> None:
        self._by, self._fleets, self._deaths_by = validation.listed(by), list(fleets), deaths_by
        kinds = ["region" if isinstance(x, Regions) else x for x in self._by]
        known_kinds = all(isinstance(x, Regions) or x in _KINDS for x in self._by)
        if not known_kinds or len(set(kinds)) < len(kinds):
            raise InputError(
                f"reporting_by is {by!r}. Give a list from 'fleet', 'programme', 'period' and one "
                "gm.Regions(...), with none twice."
            )
        self._kinds = kinds
        regions = next((x for x in self._by if isinstance(x, Regions)), None)
        self._region = regions.of_states(grid, 1) if regions else np.zeros(grid.n_cells, np.int64)
        self._wanted = {"fleet": self._fleets, "region": regions.words() if regions else [""]}
        leaves = list(self._leaves(1.0 if rates is None else rates, {}))
        keys = {
            kind: list(dict.fromkeys(p[kind] for p, _ in leaves if kind in p)) for kind in _KINDS
        }
        self._programmes = keys["programme"]
        starts = {key: float(read_periods(key, "A period")[0][0]) for key in keys["period"]}
        self.breaks: Floats = np.unique(list(starts.values()))

        sizes = len(fleets), len(self._programmes), len(self.breaks), len(self._wanted["region"])
        self._leaf = np.full(np.maximum(sizes, 1), -1)
        # Earlier periods first, so that each later one takes over from its start.
        order = sorted(
            range(len(leaves)), key=lambda j: starts.get(leaves[j][0].get("period", ""), 0)
        )
        for j in order:
            path, known = leaves[j][0], self._wanted | {"programme": self._programmes}
            fleet, programme, region = (
                known[kind].index(path[kind]) if kind in path else slice(None)
                for kind in ("fleet", "programme", "region")
            )
            own = self._leaf[fleet, programme, :, region]
            later = self.breaks >= starts[path["period"]] if "period" in path else True
            at = np.reshape(later, (-1, 1) if isinstance(region, slice) else -1)
            own[...] = np.where(at | (own < 0), j, own)
        if len(lacking := np.argwhere(self._leaf < 0)):
            fleet, programme = lacking[0, :2]
            raise InputError(
                f"reporting has no rate for the programme {self._programmes[programme]!r} with the "
                f"fleet {fleets[fleet]!r}. Name the same programmes throughout."
            )
        self.shares: dict[str, Share] = {_name(path): share for path, share in leaves}
        self._n_rates = len(self.shares)

        self._death_keys = list(deaths) if isinstance(deaths, Mapping) else []
        named = {f"[{key}]": deaths[key] for key in self._death_keys} or {"": deaths}
        for key, share in named.items():
            checked = checked_share(share, f"tagging_deaths{key}", 1)
            self.shares[f"logit_tagging_deaths{key}"] = checked

    def _leaves(self, given: Any, path: dict[str, str]) -> Iterator[tuple[dict[str, str], Share]]:
        name = "reporting" + "".join(f"[{key!r}]" for key in path.values())
        if not isinstance(given, Mapping):
            whole = not isinstance(given, Estimated | bool) and given == 1
            share = 1.0 if whole else checked_share(given, name, 1)
            if share == 0:
                raise InputError(
                    f"{name} is 0, so a return would be impossible. Give a small rate."
                )
            yield path, share
            return
        if len(path) == len(self._kinds):
            raise InputError(f"{name} is a mapping. Add what its keys are to reporting_by.")
        kind = self._kinds[len(path)]
        if not given or set(given) != set(self._wanted.get(kind, given)):
            wanted = f": {quote_all(self._wanted[kind])}" if kind in self._wanted else ""
            raise InputError(
                f"{name} names {quote_all(given)}. Give a rate for each {kind}{wanted}."
            )
        for key, item in given.items():
            yield from self._leaves(item, path | {kind: key})

    @property
    def names(self) -> list[str]:
        """The names of its parameters."""
        return [name for name, share in self.shares.items() if isinstance(share, Estimated)]

    def batches(self, table: pd.DataFrame, counted: Any, name_rows: Any) -> Ints:
        """Return the batch of each row of tags, and refuse a counted row that has none."""
        batch = np.zeros(len(table), dtype=np.int64)
        for setting, column, keys in (
            ("reporting", "programme", self._programmes),
            ("tagging_deaths", self._deaths_by, self._death_keys),
        ):
            if not keys:
                continue
            if column not in table:
                raise InputError(f"{setting} goes by {column}, and the tags have no such column.")
            values = table[column].astype(object).where(table[column].notna(), "").astype(str)
            number = pd.Index(keys, dtype=object).get_indexer(values)
            if (unknown := counted & (number < 0)).any():
                raise InputError(
                    f"{name_rows(unknown)}: {column} is {values[unknown].iloc[0]!r}, and {setting} "
                    f"has only {quote_all(keys)}. Give each {column} its share."
                )
            batch = batch * len(keys) + np.maximum(number, 0)
        return batch

    def places(self, batch: Ints, days: Floats) -> tuple[Ints, Ints]:
        """Return the places in `logs` of the rates and survivals that `chances` gives."""
        programme, died = np.divmod(batch, max(len(self._death_keys), 1))
        period = np.maximum(np.searchsorted(self.breaks, days, side="right") - 1, 0)
        return self._leaf[:, programme, period][..., self._region], self._n_rates + died

    def logs(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the log of each rate and of each survival, given the values of `names`.

        With them come their slopes by their own parameters.
        """
        shares = self.shares.values()
        logits = logit([getattr(share, "start", share) for share in shares])
        logits[[isinstance(share, Estimated) for share in shares]] = values
        sign = np.where(np.arange(len(logits)) < self._n_rates, 1.0, -1.0)
        return log_expit(sign * logits), sign * expit(-sign * logits)

    def chances(
        self, params: Mapping[str, float], batch: Ints, days: Floats
    ) -> tuple[Floats, Floats]:
        """Return, for pairs of batch and time, the reporting rates and the survival of tagging.

        The rates are (fleets, pairs, cells).
        """
        chance = np.exp(self.logs(np.array([params[name] for name in self.names]))[0])
        rate, survival = self.places(batch, days)
        return chance[rate], chance[survival]


def _name(path: dict[str, str]) -> str:
    return "logit_reporting" + "".join(f".{kind}[{key}]" for kind, key in path.items())
