"""Fish of one release that share their fate."""

from dataclasses import dataclass

CATCHES, RETURNS = "log_schooling.catches", "log_schooling.returns"


@dataclass(frozen=True)
class Schooling:
    """Fish of one release stay together, and come back in lumps. It changes no rate.

    How many of a release return is beta-binomial: its return rate has a squared coefficient of
    variation of about ``exp(log_schooling.returns)``. Which cell, month and fleet they return in is
    Dirichlet-multinomial: two of its tags come back in one lump with a chance of about
    ``exp(log_schooling.catches)``, while that is small. Both at minus infinity give the plain
    model. Without a mortality model there is only the second.

    References
    ----------
    Mosimann (1962), On the compound multinomial distribution, the multivariate beta-distribution,
    and correlations among proportions.

    Examples
    --------
    >>> gm.Model(grid, mortality=gm.Mortality(effort), schooling=gm.Schooling()).names[-2:]
    ['log_schooling.catches', 'log_schooling.returns']
    """

    def names(self, returns: bool) -> list[str]:
        """Return the names of its parameters, given whether the number returned is modelled."""
        return [CATCHES, RETURNS] if returns else [CATCHES]
