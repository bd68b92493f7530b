import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gridmove as gm
from gridmove.inference.outdated import version_1_audit
from gridmove.likelihood.observations.sorted_tags import SortedTags
from tests.inference.every_option import rich_model
from tests.studies import CASES, quietly, small_fit

FORMATS = Path(__file__).parent / "formats"


def test_a_loaded_fit_can_do_all_that_the_original_could(tmp_path):
    fit = small_fit()
    fit.save(tmp_path / "fit.nc")
    gm.load_fit(tmp_path / "fit.nc").save(tmp_path / "fit.nc")
    loaded = gm.load_fit(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.parameters, fit.parameters, check_exact=True)
    pd.testing.assert_frame_equal(loaded.audit.table, fit.audit.table)
    xr.testing.assert_identical(loaded.predict(), fit.predict())
    assert loaded.summary() == fit.summary()
    assert quietly(gm.Objective, loaded.model, loaded.tags).value(loaded.estimate) == fit.nll


def test_a_fit_with_no_fields_on_a_projected_coast_comes_back(tmp_path):
    grid = gm.Grid.from_bounds(lon=(-100, -75), lat=(0, 15), step=250, crs="EPSG:32616")
    rows = {"release_date": "2020-01-01", "release_lon": -92, "release_lat": 5}
    rows |= {"recapture_date": "2020-03-01", "recapture_lon": [-90, -95, -88], "recapture_lat": 8}
    fit = gm.fit(gm.Model(grid), gm.read_tags(pd.DataFrame(rows)))
    fit.save(tmp_path / "fit.nc")
    loaded = gm.load_fit(tmp_path / "fit.nc")
    assert gm.Objective(loaded.model, loaded.tags).value(loaded.estimate) == fit.nll
    xr.testing.assert_identical(loaded.predict("2020-02"), fit.predict("2020-02"))


def old_rule(fit, monkeypatch):
    """Return the likelihood at a fit's estimates, with the share of usable records that it used."""
    monkeypatch.setattr(SortedTags, "usable", fit.audit.usable)
    objective = quietly(gm.Objective, fit.model, fit.tags, fit.tracks, **fit.settings)
    return objective.value(fit.estimate)


def test_format_1_opens_unchanged_and_says_what_is_outdated(tmp_path, monkeypatch):
    with pytest.warns(gm.GridmoveWarning, match="took 96.67% .* takes 98.08%"):
        fit = gm.load_fit(FORMATS / "fit-1.nc")
    with xr.open_dataset(FORMATS / "fit-1.nc") as saved:
        assert list(fit.estimate) == list(saved["estimate"].to_numpy())
    assert fit.audit.counts["used"] == 51
    assert fit.predict()["F_se"].notnull().any()
    assert "- outdated: This fit was saved by an earlier release" in fit.summary()
    fit.save(tmp_path / "again.nc")
    with pytest.warns(gm.GridmoveWarning, match="earlier release"):
        assert gm.load_fit(tmp_path / "again.nc").audit.outdated == fit.audit.outdated
    assert old_rule(fit, monkeypatch) == pytest.approx(fit.nll, rel=1e-9)


def test_format_1_opens_with_tracks_lengths_and_priors(monkeypatch):
    fit = quietly(gm.load_fit, FORMATS / "fit-1-tracks.nc")
    assert old_rule(fit, monkeypatch) == pytest.approx(fit.nll, rel=1e-9)
    assert fit.settings["priors"] and fit.model.uses_length and len(fit.audit.tracks)


@pytest.mark.parametrize(("side", "outdated"), [(1.0, True), (2.5, False), (5.0, False)])
def test_squares_that_format_1_took_as_points_are_outdated(side, outdated):
    grid = gm.Grid.from_bounds(lon=(0, 20), lat=(0, 20), step=2.5, land=None)
    lon, lat = (x.ravel() for x in np.mgrid[side / 2 : 20 : side, side / 2 : 20 : side])
    table = pd.DataFrame({"date": "2020-01", "lon": lon, "lat": lat, "fleet": "A", "effort": 1.0})
    effort = gm.read_effort(table, grid, square=side if side > 2.5 else 0)  # as that release did
    model = gm.Model(grid, mortality=gm.Mortality(effort))
    audit = version_1_audit(small_fit().audit, model, None, {"engine": "grid"})
    assert ("shared between cells" in " ".join(audit.outdated)) == outdated == bool(audit.outdated)


def test_format_2_opens():
    fit = gm.load_fit(FORMATS / "fit-2.nc")
    objective = quietly(gm.Objective, fit.model, fit.tags, **fit.settings)
    assert objective.value(fit.estimate) == pytest.approx(fit.nll, rel=1e-9)
    assert fit.model.schooling and fit.model.mortality.returns_until and not fit.audit.outdated


def test_format_2_opens_with_every_kind_of_term():
    fit = quietly(gm.load_fit, FORMATS / "fit-2-terms.nc")
    objective = quietly(gm.Objective, fit.model, fit.tags, **fit.settings)
    assert objective.value(fit.estimate) == pytest.approx(fit.nll, rel=1e-8)
    assert fit.model.names == rich_model().names and not fit.model.timeline.monthly
    assert len(fit.smooths) == 2 and fit.model.mortality.other is not None


def test_format_1_says_that_intervals_may_lean_on_what_it_left_undetermined():
    audit = version_1_audit(
        small_fit().audit, gm.Model(small_fit().model.grid), None, {}, ["log_M"]
    )
    assert "It left log_M undetermined" in audit.outdated[1]


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path, write = tmp_path / "fit.nc", xr.Dataset.to_netcdf
    path.write_text("old")

    def fail(dataset, *args, **keywords):
        if keywords.get("group") == "tags":
            raise OSError("disk full")
        write(dataset, *args, **keywords)

    monkeypatch.setattr(xr.Dataset, "to_netcdf", fail)
    with pytest.raises(OSError, match="disk full"):
        small_fit().save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_other_files_are_refused(tmp_path):
    with pytest.raises(gm.InputError, match="not a gridmove fit"):
        gm.load_fit(CASES / "small" / "fields.nc")
    (tmp_path / "cut.nc").write_bytes((FORMATS / "fit-1.nc").read_bytes()[:20_000])
    with pytest.raises(gm.InputError, match="whole"):
        gm.load_fit(tmp_path / "cut.nc")
    with netCDF4.Dataset(shutil.copy(FORMATS / "fit-1.nc", tmp_path), "a") as newer:
        newer.format_version = 99
    with pytest.raises(gm.InputError, match="Upgrade"):
        gm.load_fit(tmp_path / "fit-1.nc")
