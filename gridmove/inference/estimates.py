"""What every kind of fit says of its parameters."""

import numpy as np
import pandas as pd

from gridmove.stats.uncertainty import Z95


class Estimates:
    """The table of parameters and what follows from it, for a result that has these attributes."""

    estimate: pd.Series
    covariance: pd.DataFrame
    fixed: tuple[str, ...]
    nll: float

    @property
    def parameters(self) -> pd.DataFrame:
        """By name: `estimate`, `se`, and the `lower` and `upper` ends of a 95% interval."""
        return self._table(self.covariance)

    @property
    def aic(self) -> float:
        """Akaike's criterion. It compares only fits of the same kind to the same observations."""
        return 2 * self.nll + 2 * (len(self.estimate) - len(self.fixed))

    @property
    def undetermined(self) -> list[str]:
        """The parameters that the data cannot determine. Their standard errors are NaN."""
        return list(self.estimate.index[np.isnan(np.diag(self.covariance))])

    def _table(self, covariance: pd.DataFrame) -> pd.DataFrame:
        estimate, se = self.estimate, np.sqrt(np.diag(covariance))
        limits = {"lower": estimate - Z95 * se, "upper": estimate + Z95 * se}
        return pd.DataFrame({"estimate": estimate, "se": se, **limits}).rename_axis("parameter")
