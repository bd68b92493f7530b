"""All that the last release offered is still offered. Additions pass; any other change fails."""

import json
import re
from pathlib import Path

import pytest

from gridmove import cli
from tests.api import surface
from tests.studies import quietly

RELEASED = json.loads((Path(__file__).parent / "api" / "released.json").read_text())
# Defaults that changed because the old ones gave wrong results. Each old value keeps its meaning.
CORRECTED = {
    "gridmove.population.assign_origin": ["ratio=None"],
    "gridmove.population.baranov": ["robust=None"],
    "gridmove.population.petersen": [
        f"{name}=None" for name in ("family", "time", "space", "space_time", "robust")
    ],
    "gridmove.population.smooth_biomass": ["robust=None"],
    "gridmove.population.validate_origin": ["ratio=None"],
}


def breaks(old, new):
    """Return why some call that suited the old arguments would fail or change with the new."""

    def positional(words):
        return words[: next((i for i, w in enumerate(words) if w.startswith("*")), len(words))]

    def name(word):
        return word.partition("=")[0]

    now = {name(word): word for word in new}
    faults = []
    for word in old:
        if word.startswith("*"):
            stars = word.count("*")
            if word != "*" and not any(re.match(rf"\*{{{stars}}}\w", other) for other in new):
                faults.append(f"{word} is gone")
        elif name(word) not in now:
            faults.append(f"{name(word)} is gone")
        elif "=" in word and now[name(word)] != word:
            faults.append(f"{word} became {now[name(word)]}")
    order = [name(word) for word in positional(old)]
    if [name(word) for word in positional(new)][: len(order)] != order:
        faults.append(f"the order is no longer {order}")
    added = now.keys() - {name(word) for word in old}
    return faults + [f"{n} is new and required" for n in added if not re.search("[=*]", now[n])]


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        ("a b=1 * c=2", False),
        ("a=0 b=1 d=3 c=2 * e=4 **more", False),
        ("a b=1", True),
        ("a b=1 * see=2", True),
        ("a b=2 * c=2", True),
        ("a b * c=2", True),
        ("a d=0 b=1 * c=2", True),
        ("a * b=1 c=2", True),
        ("a b=1 * c=2 d", True),
    ],
)
def test_only_additions_count_as_compatible(new, broken):
    assert bool(breaks(["a", "b=1", "*", "c=2"], new.split())) == broken


def test_names_keep_their_arguments_and_defaults():
    faults = []
    for path, old in RELEASED["names"].items():
        thing, (module, _, name) = surface.find(path), path.rpartition(".")
        if module in surface.EXPORTING and name not in surface.find(module).__all__:
            faults.append(f"{path} is not in __all__")
        if old is not None:
            corrected = {word.partition("=")[0]: word for word in CORRECTED.get(path, ())}
            old = [corrected.get(word.partition("=")[0], word) for word in old]
            faults += [f"{path}: {fault}" for fault in breaks(old, surface.arguments(thing))]
    assert not faults, "\n".join(faults)


def class_faults(label, old, kind):
    new = surface.describe_class(kind)
    faults = [f"{label} is no {base}" for base in old["bases"] if base not in new["bases"]]
    if new["order"][: len(old["order"])] != old["order"]:
        faults.append(f"{label} no longer unpacks as {old['order']}")
    for name, arguments in old["members"].items():
        where = f"{label}.{name}"
        if name not in new["members"]:
            faults.append(f"{where} is gone")
        elif (arguments is None) != (new["members"][name] is None):
            faults.append(f"{where} changed between a method and an attribute")
        elif arguments is not None:
            faults += [f"{where}: {fault}" for fault in breaks(arguments, new["members"][name])]
    return faults


@pytest.mark.parametrize("label", RELEASED["classes"])
def test_classes_and_returned_types_keep_their_members(label):
    old = RELEASED["classes"][label]
    kinds = [surface.find(old["route"][0])]
    for step in old["route"][1:]:
        kinds = [k for each in kinds for k in surface.returned(each, step.strip("()") or None)]
    if len(old["route"]) > 1:  # an annotation may now name only a base class or a protocol
        kinds += surface.classes().get(label.split()[-1], ())
    assert kinds, f"{old['route']} no longer leads to a class"
    faults = min((class_faults(label, old, kind) for kind in kinds), key=len)
    assert not faults, "\n".join(faults)


def test_parameters_keep_their_names_and_order():
    found = {line: quietly(surface.parameter_names, line) for line in RELEASED["parameters"]}
    assert found == RELEASED["parameters"]


def test_the_command_line_keeps_its_flags_and_asks_for_no_more():
    old, new = RELEASED["command line"], surface.command_line()
    assert {flag: new.get(flag) for flag in old} == old
    commands = {flag.split()[0] for flag in old}
    assert not [f for f in new.keys() - old.keys() if f.split()[0] in commands and new[f][0]]


@pytest.mark.parametrize("table", RELEASED["toml"])
def test_toml_tables_keep_their_keys(table, tmp_path, capsys):
    """The first unknown key is refused before any data are read, so it must be the one added."""
    places = {"Spline": "model.taxis", "Currents": "model.advection", "Normal": "fit.priors.a"}
    places |= {"Mortality": "model.mortality", "Beta": "fit.priors.a"}
    for place, parts in {
        "diffusion": "Seasons Anisotropy LengthClasses",
        "recapture_sd": "Estimated",
        "mortality.growth": "GrowthCessation VonBertalanffy",
        "mortality.natural": "Lorenzen Gislason",
        "mortality.selectivity": "Logistic Dome",
        "mortality.weights": "EffortWeights",
        "mortality.catchability": "Power EffortSpline Trend",
    }.items():
        places |= dict.fromkeys(parts.split(), f"model.{place}")
    place = places.get(table, table.split()[0])
    lines = ['grid = {source = "ocean.nc"}'] * (place != "grid") + [f"[{place}]"]
    lines += [f'type = "{table}"'] * (table in places)
    lines += [f'{key} = "x"' for key in [*RELEASED["toml"][table], "added"]]
    (tmp_path / "model.toml").write_text("\n".join(lines))
    assert cli.main(["check", str(tmp_path / "model.toml")]) == 1
    assert f"There is no key 'added' for [{place}]" in capsys.readouterr().err
