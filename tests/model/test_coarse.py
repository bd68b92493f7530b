"""A model on cells joined four by four."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gridmove as gm
from gridmove.model.coarse import coarsened
from tests.inference.every_option import rich_model
from tests.studies import quietly


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(2, 9), st.integers(2, 9), st.booleans())
def test_cells_are_joined_just_where_fish_could_pass(seed, ny, nx, wraps):
    random, nx = np.random.default_rng(seed), nx * (1 + wraps)
    sea = random.random((ny, nx)) < 0.7
    sea[0, 0] = True
    x_edges, y_edges = np.linspace(0, 360 if wraps else nx, nx + 1), np.arange(ny + 1)
    faces = np.ones((ny, nx + 1), bool), random.random((ny + 1, nx)) < 0.7
    fine = gm.Grid(x_edges, y_edges, sea, *faces, "sphere", "reflect", 100.0)
    coarse = coarsened(gm.Model(fine)).grid
    parent = coarse.locate(fine.lon, fine.lat).cell

    def links(grid, number):
        side, cell = np.nonzero(grid.neighbours >= 0)
        pairs = zip(number[cell], number[grid.neighbours[side, cell]], strict=True)
        return {(a, b) for a, b in pairs if a != b}

    assert set(parent) == set(range(coarse.n_cells)) and coarse.wraps == wraps
    assert links(fine, parent) == links(coarse, np.arange(coarse.n_cells))


def test_every_option_keeps_its_parameters_and_all_the_effort():
    model = rich_model()
    coarse = quietly(coarsened, model)
    assert coarse.names == model.names and coarse.grid.step_x == 2 * model.grid.step_x
    fine, joined = (x.mortality.effort for x in (model, coarse))
    totals = [x.values([0], x.months).sum(axis=2) for x in (fine, joined)]
    np.testing.assert_allclose(*totals)


def test_a_surface_keeps_its_patterns():
    grid = gm.Grid.from_bounds(lon=(0, 12), lat=(0, 8), step=1, land=None)
    model = gm.Model(grid, diffusion=gm.Surface(5))
    fine, coarse = (x.diffusion[0].basis(None)[:, 0] for x in (model, coarsened(model)))
    assert coarse == pytest.approx(fine.reshape(5, 4, 2, 6, 2).mean(axis=(2, 4)).reshape(5, -1))
