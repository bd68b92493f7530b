"""A term in its place in a model: its predictor, and its parameters' names."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from gridmove._core import validation
from gridmove.errors import InputError
from gridmove.model.terms.base import Term
from gridmove.model.terms.groups import Crossed, Grouping, checked_by, grouping_of


@dataclass(frozen=True, eq=False)
class Use:
    """One term in one linear predictor.

    Attributes
    ----------
    predictor : str
        "habitat", "diffusion", "east", "north", "catchability" or "mortality".
    prefix : str
        What its parameters' names start with.
    what : str
        The predictor in words.
    fleet : int or None
        For catchability, the fleet's number.
    """

    term: Term
    predictor: str
    prefix: str
    what: str
    fleet: int | None = None

    @cached_property
    def groups(self) -> Crossed:
        """The groups that have their own parameters."""
        return grouping_of(self.term)

    @property
    def pinned(self) -> bool:
        """Whether its first group is the base, which has no parameter."""
        return isinstance(self.term, Grouping)

    @cached_property
    def names(self) -> list[str]:
        """The names of its parameters, group by group."""
        own = self.term.named(self.prefix)
        return [name + end for end in self.groups.suffixes()[self.pinned :] for name in own]

    def descriptions(self) -> list[str]:
        """Return the meaning of each of `names`."""
        base, *others = words = self.groups.words()
        if self.pinned:
            return [f"Change in {self.what} from {base} to {other}" for other in others]
        own = self.term.describe(self.what)
        return [f"{text}, {group}" if group else text for group in words for text in own]


# From a term's first use to the term that takes its place.
Swap = Callable[[Use], Term]


def checked_terms(given: Any, keyword: str) -> tuple[Term, ...]:
    """Return nothing, a term or a list of terms as a tuple, if each can stand there.

    A list within the list crosses its groupings, as in ``by=``.
    """
    terms = tuple(
        Crossed(validation.listed(checked_by(x))) if isinstance(x, list | tuple) else x
        for x in validation.listed(given)
    )
    for term in terms:
        if not isinstance(term, Term):
            raise InputError(
                f"{keyword} is {validation.kind_of(term)}, which is not supported there. Give a "
                "term, such as gm.Spline(...), or an instance of your own subclass of gm.Term."
            )
        if keyword not in term.stands_in:
            by = " or by= of another term" * isinstance(term, Grouping)
            raise InputError(
                f"{keyword} is a {type(term).__name__}, which is not supported there. It can stand "
                f"in {', '.join(term.stands_in)}{by}."
            )
        labels = term.labels()
        if not (isinstance(labels, list | tuple) and all(isinstance(x, str) for x in labels)):
            raise InputError(
                f"The labels of {type(term).__name__} are {labels!r}. List their texts."
            )
        if isinstance(term.fields, str):
            raise InputError(f"The fields of {type(term).__name__} are one text. Give a list.")
    return terms
