"""The compiler's short cuts give what Python does."""

import gc

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gridmove.propagation.compiled import kernel


def indexing(cube, whole, flags, i, j, out):
    plane, line = cube[i], cube[i, j]
    out[0, 0], out[0, -1] = plane[j, -1] + line[i], cube[-1, j, i] / 4 - len(line) * plane.shape[0]
    out[1][0] = whole[i] // 3 + whole[j] % 3 + (whole[i] & 6) + cube[:, 1][i, j]
    out[1, 1] = whole[i]
    flags[j] = not flags[i] and line[j] <= whole[0]
    for value in line[1:]:
        out[2, i] += value * plane.size


compiled = kernel(indexing)


@given(st.integers(-3, 2), st.integers(-3, 2), st.integers(0, 100))
def test_indices_views_and_arithmetic_match_python(i, j, seed):
    random, results = np.random.default_rng(seed), []
    cube, whole = random.normal(size=(3, 4, 5)), random.integers(-9, 9, 3)
    for function in (indexing, compiled):
        flags, out = whole > 0, np.zeros((3, 4))
        function(cube, whole, flags, i, j, out)
        results.append(np.append(out, flags))
    np.testing.assert_array_equal(*results)
    assert gc.get_freeze_count() == 0
