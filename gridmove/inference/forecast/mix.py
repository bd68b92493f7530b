"""The shares of the behaviours among the fish that a forecast starts with."""

from typing import Any

import numpy as np

from gridmove._core import validation
from gridmove._core.types import Floats
from gridmove.errors import InputError
from gridmove.model.model import Model

_WORDS = {"release": "as at release", "steady": "steady under switching"}


class StartMix:
    """The `mix` argument of `forecast.release`, checked against a model."""

    def __init__(self, model: Model, mix: Any) -> None:
        self.model, self.count = model, model.n_behaviours
        self.kind, self._given = "given", np.ones(1)
        if isinstance(mix, str):
            self.kind = validation.choice(mix, "mix, if not a list of shares,", tuple(_WORDS))
            return
        try:
            self._given = shares = np.array(mix, dtype=float)
        except (TypeError, ValueError):
            shares = np.empty(0)
        if shares.shape != (self.count,) or not (
            shares.min() >= 0 and abs(shares.sum() - 1) < 1e-6
        ):
            raise InputError(
                f"mix is {mix!r}. Give a share for each of the model's behaviours, of which there "
                f"are {self.count}, adding up to 1. Or give 'release' or 'steady'."
            )

    def shares(self, theta: Floats) -> Floats:
        """Return each behaviour's share."""
        if self.kind == "given":
            return self._given / self._given.sum()
        rates = self.model.switching(theta)
        if self.kind == "release" or not rates.any():  # without switching, every mix is steady
            return np.exp(self.model.log_shares(theta))
        return steady_shares(rates)

    def spread(self, theta: Floats, fish: Floats) -> Floats:
        """Return fish by cell as fish by state."""
        return np.concatenate([share * fish for share in self.shares(theta)], axis=-1)

    def describe(self, theta: Floats) -> dict[str, str]:
        """Return the mix in words as `start_mix`, or nothing if there is only one behaviour."""
        shares = ", ".join(f"{share:.3g}" for share in self.shares(theta))
        words = _WORDS.get(self.kind, "as given")
        return {"start_mix": f"{words}: {shares}"} if self.count > 1 else {}


def steady_shares(rates: Floats) -> Floats:
    """Return the shares that switching settles to.

    The elimination of Grassmann, Taksar and Heyman subtracts nothing, so any rates are safe.
    """
    rates, shares = np.array(rates), np.ones(len(rates))
    for k in range(len(rates) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k])
    for k in range(1, len(rates)):
        shares[k] = shares[:k] @ rates[:k, k]
    return shares / shares.sum()
