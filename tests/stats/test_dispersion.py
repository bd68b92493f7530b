"""The dispersion of scores, against data that are known to be copies of each other."""

import numpy as np
import pytest

from gridmove.stats.dispersion import score_dispersion


@pytest.mark.parametrize("copies", [1, 6])
def test_copies_within_a_cluster_are_counted_as_one(copies):
    random = np.random.default_rng(0)
    design = np.repeat(random.normal(size=(2000, 5)), copies, axis=0)
    errors = np.repeat(random.normal(size=2000), copies)
    cluster, precision = np.arange(len(errors)) // copies, np.diag([0.0, 1, 10, 100, 1000])
    found = score_dispersion(design * errors[:, None], cluster, design.T @ design, precision)
    assert found == pytest.approx(copies, rel=0.15)
