"""Real tracks, on temperature as it was downloaded."""

import numpy as np

import gridmove as gm
from gridmove.inference.diagnostics.cross_check import cross_check
from tests.studies import quietly


def test_the_bluefin_tracks_fit_with_both_engines(shared_data):
    grid = gm.Grid.from_bounds((-100, -10), (10, 50), 5)
    fields = quietly(gm.read_fields, shared_data / "as-downloaded/coads-sst-climatology.nc", grid)
    tracks = gm.read_tracks(shared_data / "atlantic-bluefin/tracks.csv")
    model = gm.Model(grid, fields, taxis=gm.Spline("SST", 3))
    # The positions are already smoothed, so they say nothing of their own error.
    check = cross_check(model, tracks=tracks, fixed={"log_track_sd": np.log(0.1)}, threads=1)
    for fit in (check.grid, check.kalman):
        assert fit.converged and not fit.undetermined
        assert (fit.audit.counts["tracks"], fit.audit.counts["fixes"]) == (31, 4482)
        assert fit.parameters.loc["taxis.SST[1]", "lower"] > 0  # they leave the cold in autumn
    assert check.cohorts["stranded"].sum() < 5  # most releases lie in cells of land
    assert not check.agree and "too coarse for the tracks" in " ".join(check.findings)
