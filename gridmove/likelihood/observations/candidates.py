"""Tags with several candidate recaptures, each on a row of its own with a weight."""

import numpy as np
import pandas as pd

from gridmove.data.tags.conventional import Tags
from gridmove.errors import InputError
from gridmove.likelihood.observations.audit import CLASSES, Notes, Verdicts

_ROUNDING = 0.02  # weights such as 0.33, 0.33 and 0.33 are meant to add up to 1
_RELEASE = ["release_start", "release_end", "release_lon", "release_lat", "count"]


class Candidates:
    """Gives each fish the class that holds most of its weight, and sets its other rows aside.

    Attributes
    ----------
    lead : numpy.ndarray
        For each row, the row that stands for its fish.
    chance : numpy.ndarray
        Its weight, or 1.
    """

    def __init__(self, tags: Tags, verdicts: Verdicts, notes: Notes) -> None:
        table = tags.table
        self.lead, self.chance = np.arange(len(table)), np.ones(len(table))
        rows = np.flatnonzero(table["candidate_weight"].notna())
        if not len(rows):
            return
        own = table.iloc[rows]
        fish, weight = pd.factorize(own["tag_id"])[0], own["candidate_weight"].to_numpy()
        total = np.bincount(fish, weight)[fish]
        releases = own.groupby(fish)[[*_RELEASE, "release_length", "programme"]].nunique(
            dropna=False
        )
        faults = {
            "a candidate recapture has no tag_id. Give the candidates of one fish the same "
            "tag_id": own["tag_id"] == "",
            "candidate_weight is filled, but there is no recapture. Leave it empty": ~own[
                "recovered"
            ],
            "the candidates of one tag_id differ in their release or count. Repeat the release "
            "on each row, and give other fish another tag_id": (releases > 1)
            .any(axis=1)
            .to_numpy()[fish],
            "the candidate weights of one tag_id do not add up to 1. Make them the chances that "
            "each candidate is the true one": np.abs(total - 1) > _ROUNDING + 1e-9,
        }
        for fault, mask in faults.items():
            if mask.any():
                raise InputError(f"{tags.name_rows(rows[np.asarray(mask)])}: {fault}.")
        notes.add(rows[np.abs(total - 1) > 1e-9], "candidate weights scaled to add up to 1")
        self.chance[rows] = weight = weight / total

        # On a tie, a fish is used.
        classes = np.array([verdicts.rows(name)[rows] for name in ("left out", *CLASSES)[::-1]])
        winner = np.argmax([np.bincount(fish, weight * mask).round(12) for mask in classes], axis=0)
        kept = classes[winner[fish], np.arange(len(rows))] & (weight > 0)
        verdicts.overrule(rows[~kept], "set aside", "a candidate outside its tag's likeliest class")
        order = np.lexsort((-weight, ~kept, fish))
        self.lead[rows] = rows[order[np.unique(fish[order], return_index=True)[1]]][fish]
