"""Numbering the hidden behaviours from fastest to slowest."""

import numpy as np

from gridmove._core.types import Floats
from gridmove.model.structure import Structure
from gridmove.model.terms.uses import Use


def reordered(model: Structure, theta: Floats) -> Floats:
    """Return parameters of the same likelihood, with behaviours in falling order of D."""
    own, new = model.behaviours, theta.copy()
    if own is None or own not in model.diffusion_terms:
        return new
    speeds = np.append(0.0, theta[model.places(model.diffusion_names(own))])
    order = np.argsort(-speeds, kind="stable")

    def rebase(names: list[str]) -> float:
        """Reorder differences from the first behaviour, and return the new first's old one."""
        values = np.append(0.0, theta[model.places(names)])[order]
        new[model.places(names)] = values[1:] - values[0]
        return float(values[0])

    for use in model.uses:
        if use.term == own:
            new[model.places(_levels(model, use))] += rebase(use.names)
        elif own in use.groups.parts:
            places = model.places(use.names).reshape(*(x.count for x in use.groups.parts), -1)
            new[places] = theta[places.take(order, use.groups.parts.index(own))]
    rebase(own.start_names)
    logs = own.matrix(theta[model.places(own.switch_names)])[np.ix_(order, order)]
    new[model.places(own.switch_names)] = [logs[pair] for pair in own.pairs]
    return new


def _levels(model: Structure, use: Use) -> list[str]:
    """Return the parameters that together raise a term's predictor everywhere."""
    if use.predictor == "diffusion":
        return ["log_diffusion"]
    assert model.mortality is not None
    form, names = model.mortality.curves[0 if use.fleet is None else 1 + use.fleet]
    return names[: getattr(form, "count", 1)]
