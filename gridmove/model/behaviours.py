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

    for use in model.uses:
        if own in (parts := use.groups.parts):
            places = model.places(use.names)
            values = np.append([0.0] * use.pinned, theta[places])
            values = values.reshape(*(x.count for x in parts), -1).take(order, parts.index(own))
            base = values.flat[0] if use.pinned else 0.0
            new[places] = values.ravel()[use.pinned :] - base
            if use.pinned:
                new[model.places(levels(model, use))] += base
    logits = model.log_shares(theta)[order]
    new[model.places(own.start_names)] = logits[1:] - logits[0]
    logs = own.matrix(theta[model.places(own.switch_names)])[np.ix_(order, order)]
    new[model.places(own.switch_names)] = [logs[pair] for pair in own.pairs]
    return new


def levels(model: Structure, use: Use) -> list[str]:
    """Return the parameters that together raise a term's predictor everywhere."""
    if use.predictor == "diffusion":
        return ["log_diffusion"]
    if use.predictor == "density":
        return [use.prefix]
    if use.predictor not in ("catchability", "mortality"):
        return []
    assert model.mortality is not None
    form, names = model.mortality.curves[0 if use.fleet is None else 1 + use.fleet]
    return names[: getattr(form, "count", 1)]
