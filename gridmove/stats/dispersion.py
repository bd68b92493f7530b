"""How much more the scores of a penalised term vary than the likelihood allows."""

import numpy as np

from gridmove._core.types import Floats, Ints


def score_dispersion(
    slopes: Floats, cluster: Ints, information: Floats, precision: Floats
) -> float:
    """Return the noise in the fitted terms' roughness, over that from independent data: 1 or more.

    Tags that come back in lumps look like a rough map to a likelihood that takes them as
    independent. Dividing the likelihood by this factor lets the strengths see through that.

    `slopes` and `cluster` are as in `sandwich`. `information` is the data's Hessian, and
    `precision` the penalties'.
    """
    distinct, number = np.unique(cluster, return_inverse=True)
    n, covariance = len(distinct), np.linalg.inv(information + precision)
    scores = np.zeros((n, len(information)))
    np.add.at(scores, number, slopes[: len(cluster)])
    scores -= scores.mean(axis=0)
    # Estimating the parameters has made the scores smaller than the errors behind them.
    left = max(n - np.vdot(covariance, information), n / 4)
    weights = covariance @ precision @ covariance
    return max(
        1.0, float(np.vdot(weights, scores.T @ scores) * n / left / np.vdot(weights, information))
    )
