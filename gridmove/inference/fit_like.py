"""What helpers may read of a fit of tags. They take this, since `Fit` itself imports them."""

from abc import ABC, abstractmethod
from typing import Any

import pandas as pd

from gridmove.data.tags.conventional import Tags
from gridmove.data.tags.tracks import Tracks
from gridmove.inference.estimates import Estimates
from gridmove.likelihood.observations.audit import Audit
from gridmove.model.model import Model


class FitLike(Estimates, ABC):
    """The estimates, with the model and data that gave them. `Fit` describes the attributes."""

    model: Model
    tags: Tags | None
    tracks: Tracks | None
    audit: Audit
    settings: dict[str, Any]

    @property
    @abstractmethod
    def checks(self) -> pd.DataFrame:
        """By check: whether it `passed`, a `message`, and if it did not, a `remedy`."""
