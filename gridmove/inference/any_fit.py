"""What every kind of fit offers: parameters, checks, a summary, a file, and a way to fit again."""

import os
from abc import ABC, abstractmethod
from typing import Any

import pandas as pd

from gridmove.inference.estimates import Estimates
from gridmove.inference.verdicts import failed_lines
from gridmove.stats.problem import Problem


class AnyFit(Estimates, ABC):
    """The base of `Fit`, `AgeFit` and `ProductionFit`. `profile` and `compare` take any of them."""

    @property
    @abstractmethod
    def checks(self) -> pd.DataFrame:
        """By check: whether it `passed`, a `message`, and if it did not, a `remedy`."""

    @abstractmethod
    def summary(self) -> str:
        """Return the estimates and the checks that failed, as text."""

    @abstractmethod
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, its model and its data to one NetCDF file, all at once or not at all."""

    @abstractmethod
    def problem(self, threads: int | None = None) -> Problem:
        """Return the likelihood that was minimised, newly prepared."""

    @abstractmethod
    def outcomes(self) -> dict[str, Any]:
        """Return what the likelihood gives the chances of. AIC compares fits that agree in all."""

    def _summary(self, head: str, *more: str) -> str:
        """Return a heading, the estimates, any more paragraphs, and the checks that failed."""
        notes = dict.fromkeys(self.fixed, "fixed")
        notes |= dict.fromkeys(self.undetermined, "undetermined")
        table = self.parameters.assign(note=[notes.get(name, "") for name in self.estimate.index])
        paragraphs = [
            f"{head}\n{self.message} nll {self.nll:.3f}, AIC {self.aic:.3f}",
            "\n".join([table.to_string(float_format="{:.4g}".format), *self.remarks()]),
            *more,
            "\n".join(failed_lines(self.checks)),
        ]
        return "\n\n".join(paragraphs)
