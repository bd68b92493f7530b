from functools import cache

import numpy as np
import pytest
from matplotlib.figure import Figure

import gridmove as gm
from gridmove.plot.biomass import biomass, biomass_map
from gridmove.plot.report.sections import Caution, Picture, section
from gridmove.population.abundance.smoother import smooth_biomass
from tests.population.fisheries import fishery
from tests.population.test_petersen import one_cell, tags_of
from tests.population.test_smoother import HELD
from tests.studies import quietly


@cache
def smoothed():
    fit, table = fishery()
    catch = gm.read_catch(table, fit.model.grid, units="t")
    return quietly(smooth_biomass, fit, catch, fixed=HELD, draws=200)


def drawn(ax, gid):
    return next(artist for artist in ax.get_children() if artist.get_gid() == gid)


def test_the_plots_show_the_result():
    result = smoothed()
    ax = biomass(result, ax=Figure().subplots())
    np.testing.assert_allclose(drawn(ax, "estimate").get_ydata(), result.totals["estimate"])
    ax = biomass_map(result, "2020-02", ax=Figure().subplots())
    np.testing.assert_allclose(drawn(ax, "cells").get_array(), result.maps["biomass"][1])
    assert list(drawn(ax, "never").get_offsets()[:, 0]) == [11.25] * 4


def test_the_section_carries_the_notes_and_draws_months_without_an_estimate():
    result = one_cell(tags_of(1000, (40, "2020-03-10", 1, "A")))
    blocks = section(result).blocks
    assert [block.text for block in blocks if isinstance(block, Caution)] == list(result.notes)
    for picture in (block for block in blocks if isinstance(block, Picture)):
        assert "Petersen" in picture.draw(ax=Figure().subplots()).get_title()
    with pytest.raises(gm.InputError, match="no estimate in '2020-01'"):
        biomass_map(result, "2020-01")


def test_bad_input():
    with pytest.raises(gm.InputError, match="region is 'north'"):
        biomass(smoothed(), "north")
    with pytest.raises(gm.InputError, match="not a Fit"):
        biomass_map(fishery()[0])
