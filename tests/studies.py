"""The reference cases and data sets, as models and tags."""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np

import gridmove as gm

CASES = Path(__file__).parent / "cases"
SMALL = json.loads((CASES / "small" / "expected.json").read_text())
ADMOVE = json.loads((CASES / "admove" / "expected.json").read_text())


def pick(settings, *names):
    return {name: settings[name] for name in names if name in settings}


def build(fields, effort=None, grid=None, **settings):
    """Return the model that an expected.json describes."""
    grid = grid or gm.Grid.from_fields(fields, **pick(settings, "metric", "boundary"))
    mortality = None
    if effort is not None:
        losses = pick(settings, "tag_loss", "shedding", "effort_floor")
        mortality = gm.Mortality(gm.read_effort(effort, grid, square=0), **losses)
    taxis, diffusion = settings.get("taxis_knots"), settings.get("diffusion_knots")
    return gm.Model(
        grid,
        gm.read_fields(fields, grid),
        taxis=taxis and gm.Spline("sst", knots=taxis),
        diffusion=diffusion and gm.Spline("sst", knots=diffusion),
        advection=gm.Currents(*settings["currents"]) if settings.get("currents") else None,
        mortality=mortality,
        **pick(settings, "scheme", "mixing_days", "max_years", "max_speed"),
    )


def small_model(mortality=True, **settings):
    terms = pick(SMALL, "taxis_knots", "diffusion_knots", "currents")
    effort = CASES / "small" / "effort.csv" if mortality else None
    return build(CASES / "small" / "fields.nc", effort, **{**terms, **settings})


@cache
def small_tags():
    return gm.read_tags(CASES / "small" / "tags.csv")


def quietly(function, *args, **keywords):
    """Call without gridmove's warnings, for data whose oddities are tested elsewhere."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gm.GridmoveWarning)
        return function(*args, **keywords)


def study(folder, grid=None, **changes):
    """Return the model, tags and expected values of a folder of data."""
    expected = json.loads((folder / "expected.json").read_text())
    effort = next(folder.glob("effort.csv*"))
    model = quietly(build, folder / "sst.nc", effort, grid, **{**expected["model"], **changes})
    return model, gm.read_tags(folder / "tags.csv"), expected


def differences(function, x, step=1e-5):
    """Return the gradient by central differences."""
    x = np.asarray(x, dtype=float)
    steps = step * np.maximum(np.abs(x), 1.0) * np.eye(len(x))
    return np.array([(function(x + h) - function(x - h)) / (2 * h.sum()) for h in steps])


@cache
def small_fit():
    return quietly(gm.fit, small_model(), small_tags())
