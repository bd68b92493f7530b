"""A term that a user writes, outside the package."""

import gc
from dataclasses import dataclass, replace

import numpy as np
import pytest

import gridmove as gm
from tests.studies import quietly, small_model, small_tags

BASE = small_model()


@dataclass(frozen=True)
class Seamount(gm.Term):
    """A bump around a point, which is stronger in one half of the year."""

    lon: float
    lat: float
    radius: float = 5.0

    def labels(self):
        return ["seamount", "seamount_winter"]

    def basis(self, at):
        east = (at.lon - self.lon + 180) % 360 - 180
        bump = np.exp(-(east**2 + (at.lat - self.lat) ** 2) / (2 * self.radius**2))
        return [bump, bump * np.cos(at.month * np.pi / 6)]


def with_term(term, fields=BASE.fields):
    mortality = gm.Mortality(BASE.mortality.effort, catchability={"OBJ": term})
    return gm.Model(BASE.grid, fields, taxis=term, diffusion=term, mortality=mortality)


@pytest.mark.parametrize("engine", ["grid", "kalman"])
def test_fits_predicts_plots_and_saves_on_both_engines(engine, tmp_path):
    term = Seamount(180, 12)
    fit = quietly(gm.fit, with_term(term), small_tags(), engine=engine, threads=1)
    plain = gm.Model(BASE.grid, mortality=gm.Mortality(BASE.mortality.effort))
    assert fit.converged and fit.nll < quietly(gm.fit, plain, small_tags(), engine=engine).nll
    p, grid = fit.estimate, BASE.grid
    bump = np.exp(-((grid.lon % 360 - 180) ** 2 + (grid.lat - 12) ** 2) / 50)
    june = fit.predict("2020-06").isel(time=0)
    for name, prefix, link in (
        ("habitat", "taxis", np.array),
        ("diffusion", "log_diffusion", np.log),
    ):
        effect = (p[f"{prefix}.seamount"] - p[f"{prefix}.seamount_winter"]) * bump
        found = link(june[name].to_numpy()[grid.sea])
        assert found == pytest.approx(effect + p.get(prefix, 0.0), abs=1e-9)
    assert "Habitat" in gm.plot.habitat(fit).get_title()
    assert "OBJ" in gm.plot.mortality_map(fit, "OBJ").get_title()
    fit.save(tmp_path / "fit.nc")
    assert gm.load_fit(tmp_path / "fit.nc").model.taxis == (term,)
    if engine == "grid":
        gm.report(fit, tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text()
        assert "Change in log catchability with seamount_winter" in page


def test_gives_the_likelihood_of_the_same_built_in_term():
    @dataclass(frozen=True)
    class Warmth(gm.Term):
        fields = ("sst",)

        def labels(self):
            return ["sst[1]"]

        def basis(self, at):
            return [(at.field("sst") - 22) / 6]

    theta = [30.0, 4.0, 0.4, 0.5, -3.0, -3.0, 0.3]
    own, built_in = (
        quietly(gm.Objective, with_term(term), small_tags()).value_and_gradient(theta)
        for term in (Warmth(), gm.Spline("sst", [22, 28]))
    )
    assert own[0] == pytest.approx(built_in[0], rel=1e-12)
    assert own[1] == pytest.approx(built_in[1], rel=1e-8)


def test_loads_where_its_class_is_gone_or_has_changed(tmp_path):
    def define(power):
        @dataclass(frozen=True)
        class Local(gm.Term):
            def labels(self):
                return ["local"]

            def basis(self, at):
                return [(at.lat / 10) ** power * (at.year - 2020)]

        return Local

    fit = quietly(gm.fit, with_term(define(1)()), small_tags(), threads=1)
    fit.save(path := tmp_path / "fit.nc")
    nll, expected = fit.nll, fit.predict("2020-08")["diffusion"].to_numpy()
    del fit
    gc.collect()
    loaded = gm.load_fit(path)
    assert loaded.model.taxis[0].kind.endswith("Local")
    np.testing.assert_array_equal(loaded.predict("2020-08")["diffusion"], expected)
    again = quietly(gm.Objective, loaded.model, loaded.tags)
    assert again.value(loaded.estimate) == pytest.approx(nll, rel=1e-12)
    with pytest.raises(gm.InputError, match="loaded as a table of its values from 2019-10-01"):
        replace(loaded.model, mortality=None).generator(loaded.estimate, "2030-01")
    loaded.save(path)

    changed = define(2)
    with pytest.warns(gm.GridmoveWarning, match="no longer gives"):
        assert not isinstance(gm.load_fit(path).model.taxis[0], changed)


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        (lambda at: [at.lat[:5]], "wrong shape"),
        (lambda at: [at.lat, at.lon], "wrong shape"),
        (lambda at: [np.where(at.lat > 20, np.nan, 1)], "not finite for 'own' at lon"),
        (lambda at: [at.log_effort], "Only a term of catchability"),
    ],
)
def test_a_bad_basis_is_named(basis, message):
    own = type("Own", (gm.Term,), {"labels": lambda _: ["own"], "basis": staticmethod(basis)})
    with pytest.raises(gm.InputError, match=message):
        quietly(gm.Objective, gm.Model(BASE.grid, diffusion=own()), small_tags())
