"""The Kalman filter version of the model. See docs/kalman.md."""

from gridmove.likelihood.kalman.covariates import INTERPOLATIONS
from gridmove.likelihood.kalman.engine import KalmanEngine

__all__ = ["INTERPOLATIONS", "KalmanEngine"]
