"""The baseline: SciPy's `expm_multiply` for each release with recaptures, month by month."""

import numpy as np
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

from gridmove._core.calendar import (
    DAYS_PER_YEAR,
    month_ending,
    month_holding,
    month_labels,
    month_start,
)


class SciPyLoop:
    """Moves each release to its last recapture, with no catch integral and no gradient.

    The matrices are built, transposed and scaled beforehand. They hold the cells alone, since
    SciPy is several times slower with the absorbing states in.
    """

    def __init__(self, objective, params):
        model, tags = objective.model, objective.observations.tags
        used, n = tags.rows("used"), model.grid.n_cells
        last = {}
        for cell, time, end in zip(tags.cell[used], tags.time[used], tags.end[used], strict=True):
            last[time, cell] = max(last.get((time, cell), 0), end)
        generators, whole, self.paths = {}, {}, []
        for (time, cell), end in sorted(last.items()):
            steps = []
            for month in range(month_holding(time), month_ending(end) + 1):
                if month not in generators:
                    generators[month] = model.generator(params, str(month_labels(month)))[
                        :n, :n
                    ].T.tocsr()
                days = min(month_start(month + 1), end) - max(month_start(month), time)
                if (month, days) not in whole:
                    whole[month, days] = generators[month] * (days / DAYS_PER_YEAR)
                steps.append(whole[month, days])
            self.paths.append((np.eye(1, n, cell)[0], steps))

    def __call__(self):
        return self._run(expm_multiply)

    def dense(self):
        """Do the same with one dense exponential for each distinct matrix."""
        done = {}

        def multiply(matrix, p):
            if id(matrix) not in done:
                done[id(matrix)] = expm(matrix.toarray())
            return done[id(matrix)] @ p

        return self._run(multiply)

    def _run(self, multiply):
        ends = []
        for p, steps in self.paths:
            for matrix in steps:
                p = multiply(matrix, p)
            ends.append(p)
        return np.array(ends)
