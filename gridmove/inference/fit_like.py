"""What helpers may read of a fit of tags. They take this, since `Fit` itself imports them."""

from typing import Any

from gridmove.data.tags.conventional import Tags
from gridmove.data.tags.tracks import Tracks
from gridmove.inference.any_fit import AnyFit
from gridmove.likelihood.objective import Objective
from gridmove.likelihood.observations.audit import Audit
from gridmove.likelihood.observations.study import Observations
from gridmove.likelihood.outcomes import tag_outcomes
from gridmove.model.model import Model


class FitLike(AnyFit):
    """The estimates, with the model and data that gave them. `Fit` describes the attributes."""

    model: Model
    tags: Tags | None
    tracks: Tracks | None
    audit: Audit
    settings: dict[str, Any]

    def problem(self, threads: int | None = None) -> Objective:
        """Return the likelihood that was minimised, newly prepared."""
        return Objective(self.model, self.tags, self.tracks, **self.settings, threads=threads)

    def outcomes(self) -> dict[str, Any]:
        """Return what the likelihood gives the chances of. AIC compares fits that agree in all."""
        return tag_outcomes(Observations(self.model, self.tags, self.tracks), self.settings)
