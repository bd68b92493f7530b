"""The former home of `stats.gmrf.matern`, until its last callers have changed."""

from gridmove.stats.gmrf.matern import Matern, laplacian

__all__ = ["Matern", "laplacian"]
