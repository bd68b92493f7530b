"""Describes the public API of whichever gridmove is imported.

To pin a release, run this file by its path with that release first on PYTHONPATH:

    python tests/api/surface.py RELEASE_FOLDER > tests/api/released.json
"""

import argparse
import dis
import importlib
import inspect
import json
import pkgutil
import re
import sys
from functools import cache, cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

import gridmove as gm
from gridmove import cli

EXPORTING = ("gridmove", "gridmove.forecast", "gridmove.plot", "gridmove.population")
DOCUMENTED = (
    "gridmove.demo.TRUTH",
    "gridmove.demo.simulate_study",
    "gridmove.space.land.land_polygons",
)
PROTOCOLS = ("__call__", "__contains__", "__getitem__", "__iter__", "__len__")

# Between them, these make every form of parameter name.
MODELS = """
Model(grid)
Model(grid, fields, taxis=[Spline("sst", 3), Spline("o2", 2, by=Seasons(2))])
Model(grid, fields, taxis=Spline("sst", [22, 26], by=classes), mortality=sized())
Model(grid, fields, diffusion=[Spline("sst", 3), Seasons(3), Anisotropy(), classes], mortality=sized())
Model(grid, fields, diffusion=Spline("sst", 2, by=Seasons(2)))
Model(grid, fields, advection=Currents("uo", "vo"), recapture_sd=Estimated(0.5))
Model(grid, fields, advection=Currents("uo", "vo", by=Seasons(2)))
Model(grid, mortality=Mortality(effort, tag_loss=Estimated(0.1), shedding=Estimated(0.1)))
Model(grid, mortality=Mortality(effort, tag_loss={"line": Estimated(0.1), "net": 0.2}))
Model(grid, mortality=Mortality(effort, pool={"all": ["line", "net"]}))
Model(grid, fields, mortality=Mortality(effort, catchability=[Seasons(2), Trend(), Power(), Spline("sst", 2)]))
Model(grid, mortality=Mortality(effort, catchability={"net": EffortSpline()}))
Model(grid, mortality=sized(natural=classes, selectivity=classes))
Model(grid, mortality=sized(natural=Lorenzen(), selectivity={"line": Logistic(), "net": Dome()}))
Model(grid, mortality=sized(natural=Gislason(80, 1)))
Objective(Model(grid), tracks=tracks)
AgeModel(Model(grid, mortality=sized(selectivity=Logistic())), life)
AgeModel(Model(grid, fields, mortality=sized()), life, Habitat("sst"), mortality_by="length")
AgeModel(Model(grid, fields, mortality=sized()), life, Habitat("sst", oxygen="o2", forage="o2", plankton="o2", spawning_peak=5, cannibalism=True, food_limit=True))
SurplusProduction((Model(grid, mortality=Mortality(effort)), rates))
SurplusProduction((Model(grid, mortality=Mortality(effort)), rates), catchability="estimate")
"""  # noqa: E501


@cache
def _inputs():
    grid = gm.Grid.from_bounds(lon=(0, 15), lat=(0, 10), step=5, land=None)
    month, cell = np.divmod(np.arange(24 * grid.n_cells), grid.n_cells)
    dates = pd.period_range("2020-01", periods=24, freq="M").astype(str)
    rows = pd.DataFrame({"date": dates[month], "lon": grid.lon[cell], "lat": grid.lat[cell]})
    ocean = rows.assign(sst=22.0 + cell, o2=3 + cell / 4, uo=0.1, vo=0.05)
    logbook = pd.concat([rows.assign(fleet=name, effort=1.0 + cell) for name in ("line", "net")])
    effort = gm.read_effort(logbook, grid)
    fixes = {"id": "a", "date": ["2020-02-13", "2020-03-14", "2020-04-15"], "lon": 7.0, "lat": 3.0}
    return {
        "grid": grid,
        "fields": gm.read_fields(ocean, grid),
        "effort": effort,
        "tracks": gm.read_tracks(pd.DataFrame(fixes)),
        "classes": gm.LengthClasses([0, 40, 90]),
        "sized": lambda **more: gm.Mortality(effort, growth=gm.VonBertalanffy(80, 1), **more),
        "life": gm.population.LifeHistory([1, 2, 3, 6], weight=(1e-5, 3.1), maturity=7),
        "rates": {"log_diffusion": 2.0, "log_M": 0.0, "log_q[line]": -3.0, "log_q[net]": -3.0},
    }


def parameter_names(expression):
    return list(eval(expression, vars(gm) | vars(gm.population) | _inputs()).names)


def find(path):
    """Return what a dotted name stands for, as an attribute or else as a module."""
    thing = gm
    for name in path.split(".")[1:]:
        if not hasattr(thing, name) and hasattr(thing, "__path__"):
            importlib.import_module(f"{thing.__name__}.{name}")
        thing = getattr(thing, name)
    return thing


def arguments(function):
    """Return each argument as it would be written, with ``*`` before those that need a keyword."""
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    words = [re.sub(r" at 0x\w+", "", str(p)) for p in bare]
    named = [p.kind is p.KEYWORD_ONLY for p in bare]
    if any(named):
        words.insert(named.index(True), "*")
    return [word for word in words if word not in ("self", "cls")]


def _own(kind):
    return [base for base in kind.__mro__ if base.__module__.startswith("gridmove")]


def members(kind):
    """Return a class's public names, with those that only its instances have."""
    names = set()
    for base in _own(kind):
        names |= {*vars(base), *inspect.get_annotations(base)}
        for method in filter(inspect.isfunction, vars(base).values()):
            if method.__name__ in ("__init__", "__post_init__"):
                names |= set(_assigned(method))
    return sorted(name for name in names if not name.startswith("_") or name in PROTOCOLS)


def _assigned(method):
    steps = pairwise(dis.get_instructions(method))
    return [b.argval for a, b in steps if b.opname == "STORE_ATTR" and "self" in a.argrepr]


@cache
def classes():
    """Return the package's classes, as a set for each name."""
    found = {}
    for module in pkgutil.walk_packages(gm.__path__, "gridmove."):
        for kind in vars(importlib.import_module(module.name)).values():
            if inspect.isclass(kind) and kind.__module__ == module.name:
                found.setdefault(kind.__name__, set()).add(kind)
    return found


def returned(owner, name=None):
    """Return the package's classes that a function returns, or that a class's member gives."""
    thing = owner if name is None else inspect.getattr_static(owner, name, None)
    if isinstance(thing, property | cached_property | classmethod | staticmethod):
        thing = next(getattr(thing, a) for a in ("fget", "func", "__func__") if hasattr(thing, a))
    if inspect.isfunction(thing):
        annotation = thing.__annotations__.get("return", "")
    else:
        notes = [inspect.get_annotations(base) for base in _own(owner)] if name else []
        annotation = next((each[name] for each in notes if name in each), "")
    text = repr(annotation)
    return [
        kind
        for module, word in re.findall(r"((?:\w+\.)*)(\w+)", text)
        for kind in classes().get(word, ())
        if module in ("", kind.__module__ + ".")
    ]


def describe_class(kind):
    def described(name):
        member = getattr(kind, name, None)
        return arguments(member) if inspect.isroutine(member) and not _cached(member) else None

    return {
        "bases": [b.__name__ for b in kind.__mro__ if b.__module__ == "builtins"],
        "order": list(getattr(kind, "_fields", ())),
        "members": {name: described(name) for name in members(kind)},
    }


def _cached(member):
    return isinstance(member, cached_property)


def command_line():
    """Return whether each command's each argument is required, and its default."""
    parser = cli._parser()
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{name} {flag}".strip(): [action.required, repr(action.default), action.nargs]
        for name, each in {"": parser, **commands.choices}.items()
        for action in each._actions
        for flag in action.option_strings or [action.dest]
    }


def _toml_keys():
    from gridmove import config

    tables = {"grid": gm.Grid.from_bounds, "grid with source": gm.Grid.from_fields}
    tables |= {**config._READERS, "model": gm.Model, "fit": gm.fit}
    tables |= {name: part for name, part in config.PARTS.items() if name != "Model"}
    return {name: list(config._keys(function)) for name, function in tables.items()}


def _pin(release):
    pages = [release / "README.md", *release.glob("docs/*.md"), *release.glob("notebooks/*.ipynb")]
    manual = "\n".join(page.read_text() for page in pages)
    paths = [f"{module}.{name}" for module in EXPORTING for name in find(module).__all__]
    things = {path: find(path) for path in [*paths, *DOCUMENTED]}
    names = {
        path: arguments(thing) if callable(thing) and not _is_error(thing) else None
        for path, thing in things.items()
    }
    # Each class, and the way to it from an exported name, which holds if it is moved or renamed
    routes = {thing: [path] for path, thing in things.items() if inspect.isclass(thing)}
    for path, thing in things.items():
        for kind in returned(thing):
            routes.setdefault(kind, [path, "()"])
    kinds, queue = {}, list(routes)
    for kind in queue:
        told = [
            name
            for name in members(kind)
            if re.search(rf"\.{name}\b", manual)
            or re.search(rf"^\s*(\w+, )*{name}(, \w+)*( :|$)", kind.__doc__ or "", re.MULTILINE)
        ]
        label = (
            kind.__name__ if kind.__name__ not in kinds else f"{routes[kind][0]} {kind.__name__}"
        )
        kinds[label] = {"route": routes[kind], **describe_class(kind), "documented": told}
        for name in told:
            for other in returned(kind, name):
                if other not in routes:
                    routes[other] = [*routes[kind], name]
                    queue.append(other)
    return {
        "names": names,
        "classes": kinds,
        "parameters": {line: parameter_names(line) for line in MODELS.strip().splitlines()},
        "command line": command_line(),
        "toml": _toml_keys(),
    }


def _is_error(thing):
    return inspect.isclass(thing) and issubclass(thing, Exception)


if __name__ == "__main__":
    text = json.dumps(_pin(Path(sys.argv[1])), indent=1)
    print(re.sub(r"\[\n[^{}]*?\n *\]", lambda found: json.dumps(json.loads(found[0])), text))
