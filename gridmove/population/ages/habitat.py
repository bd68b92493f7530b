"""The thermal, spawning, feeding and movement indices of one month, with their adjoint."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from gridmove._core import validation
from gridmove._core.calendar import month_of_year
from gridmove._core.types import Floats, Ints
from gridmove.errors import InputError
from gridmove.model.model import Model
from gridmove.model.rates.faces import exp_in_place
from gridmove.population.ages.life import Classes
from gridmove.propagation.compiled import kernel
from gridmove.propagation.lattice import Lattice, spread

Values = dict[str, float]  # parameters by name, or the gradient by them
_SWITCH_HOURS = 0.25  # the change in day length that moves the switch by one logit


@dataclass(frozen=True)
class Habitat:
    """The fields that the habitat indices are made from, and what the indices act on.

    Parameters
    ----------
    temperature : str or list of str
        The field of each depth layer, from the surface down.
    oxygen, forage : str or list of str, optional
        One field for each layer. Several layers need `forage`.
    plankton : str, optional
        The larvae's food, such as primary production.
    spawning_oxygen : str, optional
        The oxygen that limits spawning, such as that below the mixed layer.
    spawning_peak : float, optional
        The month, from 1 to 12, in which spawning peaks north of the equator. With it, mature fish
        seek spawning habitat in that season, and half a year later in the south.
    taxis : bool
        Whether fish swim up the gradient of the movement index.
    mortality : bool
        Whether natural mortality is higher in poor habitat.
    cannibalism : bool
        Whether adults raise the mortality of juveniles.
    food_limit : bool
        Whether adult mortality follows forage per tonne of adults, and not the feeding index.

    Notes
    -----
    With ``bell(x, m, s) = exp(-(x - m)² / 2s²)``, and 1 for a factor whose field is not given:

    - The thermal index is ``bell(T, optimum, width)``. From `thermal.optimum_young` to
      `thermal.optimum_old` the optimum is linear in length, and the width likewise in weight.
    - The spawning index is ``bell(T, optimum_young, width_young) * P² / (half² + P²) *
      bell(log forage, log_forage_best, forage_width) * logistic((oxygen - oxygen_threshold) /
      oxygen_width)``, at the surface, where P is the plankton.
    - The feeding index is tanh of the sum over layers of ``weight * forage * access``, where
      ``access = thermal * logistic((oxygen - threshold) / width)``. With no forage it is `access`.
    - The movement index is ``feeding + maturity * switch * (spawning - feeding)``, where ``switch
      = logistic(4 * (hours of daylight - day_length))``.

    Natural mortality is ``m (1 - I + epsilon)``. For larvae, I is the spawning index. For juveniles
    it is the thermal index, with cannibalism times ``h / (h + adult density)``. For adults it is
    the feeding index, or with a food limit ``R^v / (1 + R^v)``, where R is all forage over the need
    of all adults.

    References
    ----------
    Lehodey, Senina and Murtugudde (2008), A spatial ecosystem and populations dynamics model
    (SEAPODYM): modeling of tuna and tuna-like populations.
    """

    temperature: str | Sequence[str]
    _: KW_ONLY
    oxygen: str | Sequence[str] | None = None
    forage: str | Sequence[str] | None = None
    plankton: str | None = None
    spawning_peak: float | None = None
    taxis: bool = True
    mortality: bool = True
    cannibalism: bool = False
    food_limit: bool = False
    spawning_oxygen: str | None = None

    def __post_init__(self) -> None:
        layers = len(validation.listed(self.temperature))
        for name in ("temperature", "oxygen", "forage"):
            given = validation.listed(getattr(self, name))
            if not all(isinstance(x, str) for x in given) or not layers:
                raise InputError(f"{name} is {getattr(self, name)!r}. Give fields by name.")
            if len(given) != layers and (given or (name == "forage" and layers > 1)):
                raise InputError(
                    f"temperature has {layers} layers and {name} has {len(given)}. Give one field "
                    "for each layer."
                )
            self.__dict__[name] = given
        for name in ("plankton", "spawning_oxygen"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name} is {getattr(self, name)!r}. Give one field's name.")
        if self.spawning_peak is not None:
            validation.settle(self, "spawning_peak", low=1, high=13)
        for name in ("taxis", "mortality", "cannibalism", "food_limit"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} is {getattr(self, name)!r}. Give True or False.")
        if (self.cannibalism or self.food_limit) and not self.mortality:
            raise InputError("cannibalism and food_limit act on mortality. Set mortality=True.")
        if self.food_limit and not self.forage:
            raise InputError("food_limit=True needs forage. Give its field, or leave it out.")
        if self.spawning_peak is not None and not self.taxis:
            raise InputError("spawning_peak acts on taxis. Set taxis=True, or leave it out.")

    @property
    def field_names(self) -> list[str]:
        """The fields that it uses."""
        parts = (self.temperature, self.oxygen, self.forage, self.plankton, self.spawning_oxygen)
        return list(dict.fromkeys(name for part in parts for name in validation.listed(part)))

    @property
    def names(self) -> list[str]:
        """The names of the indices' parameters."""
        names = [f"thermal.{x}_{age}" for x in ("optimum", "log_width") for age in ("young", "old")]
        names += ["oxygen.threshold", "oxygen.log_width"] * bool(self.oxygen)
        names += [f"feeding.log_weight[{n}]" for n in range(len(validation.listed(self.forage)))]
        names += ["spawning.log_plankton_half"] * bool(self.plankton)
        names += ["spawning.log_forage_best", "spawning.log_forage_width"] * bool(self.forage)
        names += ["spawning.oxygen_threshold", "spawning.log_oxygen_width"] * bool(
            self.spawning_oxygen
        )
        return names + ["spawning.day_length"] * (self.spawning_peak is not None)


def bounded_exp(x: float) -> float:
    """Return exp(x), within limits that keep products finite."""
    return float(np.exp(min(max(x, -100.0), 100.0)))


def on_slots(lattice: Lattice, values: Floats) -> Floats:
    """Lay a field out for the kernels, with a real value in the empty slots."""
    return spread(lattice, values - values.flat[0], ghosts=True) + values.flat[0]


def field_slots(model: Model, lattice: Lattice, name: str, months: Ints) -> Floats:
    """Return a field as (months, slots)."""
    field = model.field(name)
    return on_slots(lattice, field.values[field.index(months)])


def day_length(lat: Floats, months: Ints, peak: float) -> Floats:
    """Return hours of daylight as (months, cells), in a year whose longest day is in `peak`."""
    declination = np.radians(23.44) * np.cos(2 * np.pi * (month_of_year(months) - peak) / 12)
    cosine = -np.tan(np.radians(lat)) * np.tan(declination)[:, None]
    return 24 / np.pi * np.arccos(np.clip(cosine, -1, 1))


@kernel
def exponentiate(values: Floats) -> None:
    """Replace a flat array by its exponential. Values are first cut to within ±200."""
    exp_in_place(values)


def _bell(z: Floats) -> Floats:
    values = z * z
    values *= -0.5
    exponentiate(values.reshape(-1))
    return values


class Found(NamedTuple):
    """One month's indices, as (classes, slots). `spawning` is the same for all classes."""

    thermal: Floats  # at the surface
    spawning: Floats
    feeding: Floats
    movement: Floats


class Indices:
    """Computes the indices. `adjoint` belongs to the last call of `forward`."""

    def __init__(
        self, habitat: Habitat, model: Model, classes: Classes, lattice: Lattice, months: Ints
    ) -> None:
        self.habitat, self._maturity = habitat, classes.maturity[:, None]
        self._size = classes.length / classes.length[-1]
        self._bulk = classes.weight / classes.weight[-1]
        self._temperature, self._oxygen, self.forage, plankton = (
            [field_slots(model, lattice, name, months) for name in validation.listed(part)]
            for part in (habitat.temperature, habitat.oxygen, habitat.forage, habitat.plankton)
        )
        self.forage = [np.maximum(x, 0) for x in self.forage]  # an empty slot may round below 0
        self._log_plankton, self._log_forage = (
            np.log(np.maximum(x[0], 1e-100)) if x else None for x in (plankton, self.forage)
        )
        self._daylight = self._spawning_oxygen = None
        if habitat.spawning_oxygen is not None:
            self._spawning_oxygen = field_slots(model, lattice, habitat.spawning_oxygen, months)
        if habitat.spawning_peak is not None:
            hours = day_length(model.grid.lat, months, habitat.spawning_peak)
            self._daylight = on_slots(lattice, hours)

    def set(self, p: Values) -> None:
        """Take the parameters."""
        self._p, young = p, p["thermal.optimum_young"]
        self._optimum = (young + (p["thermal.optimum_old"] - young) * self._size)[:, None]
        self._ends = [bounded_exp(p[f"thermal.log_width_{age}"]) for age in ("young", "old")]
        self._width = (self._ends[0] * (1 - self._bulk) + self._ends[1] * self._bulk)[:, None]

    def forward(self, t: int) -> Found:
        """Return the indices in the t-th month."""
        p = self._p
        self._z = [(x[t] - self._optimum) * (1 / self._width) for x in self._temperature]
        self._parts = [_bell(z) for z in self._z]
        thermal = self._parts[0]
        self._oxygen_z = [
            (x[t] - p["oxygen.threshold"]) / bounded_exp(p["oxygen.log_width"])
            for x in self._oxygen
        ]
        for n, z in enumerate(self._oxygen_z):
            self._parts[n] = self._parts[n] * expit(z)
        for n, x in enumerate(self.forage):
            self._parts[n] = self._parts[n] * (bounded_exp(p[f"feeding.log_weight[{n}]"]) * x[t])
        feeding = np.tanh(sum(self._parts)) if self.forage else self._parts[0]

        self._larval_z = (self._temperature[0][t] - p["thermal.optimum_young"]) / self._ends[0]
        spawning = _bell(self._larval_z)
        if self._log_plankton is not None:
            self._fed = expit(2 * (self._log_plankton[t] - p["spawning.log_plankton_half"]))
            spawning *= self._fed
        if self._log_forage is not None:
            self._forage_width = bounded_exp(p["spawning.log_forage_width"])
            gap = self._log_forage[t] - p["spawning.log_forage_best"]
            self._forage_z = gap / self._forage_width
            spawning *= _bell(self._forage_z)
        if self._spawning_oxygen is not None:
            self._oxygen_width = bounded_exp(p["spawning.log_oxygen_width"])
            gap = self._spawning_oxygen[t] - p["spawning.oxygen_threshold"]
            self._spawning_z = gap / self._oxygen_width
            spawning *= expit(self._spawning_z)

        movement = feeding
        if self._daylight is not None:
            self._switch = expit((self._daylight[t] - p["spawning.day_length"]) / _SWITCH_HOURS)
            movement = feeding + self._maturity * self._switch * (spawning - feeding)
        self._found = Found(thermal, spawning, feeding, movement)
        return self._found

    def adjoint(self, d: Found, g: Values) -> None:
        """Add the gradient by the parameters to `g`, given that by the indices."""
        found, d_feeding, d_spawning = self._found, d.feeding + d.movement, d.spawning
        if self._daylight is not None:
            turned = d.movement * (self._maturity * self._switch)
            d_feeding -= turned
            d_spawning = d_spawning + turned.sum(axis=0)
            d_logit = (turned * (found.spawning - found.feeding)).sum(axis=0) @ (1 - self._switch)
            g["spawning.day_length"] -= d_logit / _SWITCH_HOURS

        d_log = d_spawning * found.spawning
        g["thermal.optimum_young"] += d_log @ self._larval_z / self._ends[0]
        g["thermal.log_width_young"] += d_log @ self._larval_z**2
        if self._log_plankton is not None:
            g["spawning.log_plankton_half"] -= 2 * d_log @ (1 - self._fed)
        if self._log_forage is not None:
            g["spawning.log_forage_best"] += d_log @ self._forage_z / self._forage_width
            g["spawning.log_forage_width"] += d_log @ self._forage_z**2
        if self._spawning_oxygen is not None:
            d_z = d_log * expit(-self._spawning_z)
            g["spawning.oxygen_threshold"] -= d_z.sum() / self._oxygen_width
            g["spawning.log_oxygen_width"] -= d_z @ self._spawning_z

        if self.forage:
            d_feeding *= 1 - found.feeding**2
        for n, (z, part) in enumerate(zip(self._z, self._parts, strict=True)):
            d_log = d_feeding * part
            if self.forage:
                g[f"feeding.log_weight[{n}]"] += d_log.sum()
            if self._oxygen:
                d_z = d_log.sum(axis=0) * expit(-self._oxygen_z[n])
                g["oxygen.threshold"] -= d_z.sum() / bounded_exp(self._p["oxygen.log_width"])
                g["oxygen.log_width"] -= d_z @ self._oxygen_z[n]
            if n == 0:
                d_log += d.thermal * found.thermal
            d_log *= z
            d_optimum = d_log.sum(axis=1) / self._width[:, 0]
            d_width = np.vecdot(d_log, z) / self._width[:, 0]
            g["thermal.optimum_young"] += d_optimum @ (1 - self._size)
            g["thermal.optimum_old"] += d_optimum @ self._size
            g["thermal.log_width_young"] += d_width @ (1 - self._bulk) * self._ends[0]
            g["thermal.log_width_old"] += d_width @ self._bulk * self._ends[1]
