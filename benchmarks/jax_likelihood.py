"""The same likelihood in JAX, with its gradient by automatic differentiation.

It is uniformization on the dense grid, in doubles, with one lane of chains for each core. Each
month is a checkpoint. Reverse mode needs loops of fixed length, so the uniformization rates, the
numbers of terms and the Poisson weights are settled beforehand for the parameters to be timed.
That favours JAX: gridmove works them out, and checks its error, in every evaluation.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from benchmarks.chains import Chains
from gridmove._core.calendar import month_labels
from gridmove.model.terms.splines import spline_basis
from gridmove.propagation.threads import usable_cores

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", usable_cores())

_MONTHLY = ("taxis", "log_diffusion", "intensity")
_checkpoint = partial(jax.checkpoint, prevent_cse=False)  # safe, and quicker, inside a scan


class JaxLikelihood:
    """The value and gradient of an objective's likelihood, for parameters near `params`."""

    def __init__(self, objective, params):
        model, grid = objective.model, objective.model.grid
        if not supports(model):
            raise ValueError(
                "The JAX version needs mortality, the fitted scheme, no currents, and a grid whose "
                "edges reflect and do not wrap."
            )
        self.names, self._nx = objective.names, grid.shape[1]
        self._shedding = model.mortality.shedding
        self._places = {
            group: np.array([i for i, n in enumerate(self.names) if n.startswith(group)], int)
            for group in ("taxis", "log_diffusion", "log_M", "log_q")
        }
        chains, slots = Chains(objective), grid.rows * self._nx + grid.columns
        months = np.unique([leg.month for chain in chains.chains for leg in chain])
        labels = dict(zip(months.tolist(), map(str, month_labels(months)), strict=True))
        rates = {m: -model.generator(params, x).diagonal().min() for m, x in labels.items()}
        legs, self._lengths = chains.pack(jax.device_count(), slots, rates.__getitem__)
        legs["month"] = np.searchsorted(months, legs["month"])
        self._rho = chains.rho
        self._weights = np.array(chains.weights, float)
        self._complements = np.array(chains.complements)

        self._mesh = jax.make_mesh(
            (jax.device_count(),), ("lane",), axis_types=(jax.sharding.AxisType.Auto,)
        )
        self._data = (
            jax.device_put(_maps(model, months, slots), NamedSharding(self._mesh, PartitionSpec())),
            jax.device_put(legs, NamedSharding(self._mesh, PartitionSpec("lane"))),
        )
        by_lane = jax.shard_map(
            self._lane_value_and_gradient,
            mesh=self._mesh,
            in_specs=(PartitionSpec(), PartitionSpec(), PartitionSpec("lane")),
            out_specs=PartitionSpec("lane"),
            check_vma=False,
        )
        self._compiled = jax.jit(by_lane).lower(self._vector(params), *self._data).compile()

    def value_and_gradient(self, params):
        values, gradients = self._compiled(self._vector(params), *self._data)
        return float(np.asarray(values).sum()), np.asarray(gradients).sum(axis=0)

    def _vector(self, params):
        return np.array([params[name] for name in self.names], float)

    def _lane_value_and_gradient(self, theta, maps, legs):
        legs = jax.tree.map(lambda a: a[0], legs)
        value, gradient = jax.value_and_grad(self._lane_value)(theta, maps, legs)
        return value[None], gradient[None]

    def _lane_value(self, theta, maps, legs):
        """Return a lane's part of the result. A term's probes are all in one lane."""

        def skip(theta, maps, state, leg):
            return state, jnp.zeros(leg["slot"].shape)

        # Checkpoints inside the branches too, so that none has to fill the others' residuals.
        branches = [_checkpoint(partial(self._leg, n)) for n in self._lengths] + [skip]

        @_checkpoint
        def month(state, leg):
            now = maps | {name: maps[name][leg["month"]] for name in _MONTHLY}
            return lax.switch(leg["length"], branches, theta, now, state, leg)

        _, reads = lax.scan(month, self._padded(jnp.zeros_like(maps["sea"])), legs)
        nothing = jnp.zeros(len(self._weights))
        here = nothing.at[legs["term"]].add(legs["fleets"].sum(axis=-1)) > 0
        chance = jnp.where(here, self._rho * nothing.at[legs["term"]].add(reads), 0.5)
        logs = jnp.log(jnp.where(self._complements, 1 - chance, chance))
        return -jnp.sum(here * self._weights * logs)

    def _leg(self, n_terms, theta, maps, state, leg):
        moves, fishing, death = self._rates(theta, maps)
        forward, rate, slots = leg["origin"] >= 0, leg["rate"], leg["slot"] + self._nx
        stay = maps["sea"] * (1 - (sum(moves) + fishing.sum(axis=0) + death) / rate)
        # A density gains from each neighbour at that neighbour's rate towards it.
        gains = [self._around(self._padded(moves[side ^ 1]))[side] for side in range(4)]
        gains = [jnp.where(forward, g, m) / rate for g, m in zip(gains, moves, strict=True)]
        source = (leg["source"][:, None] * fishing).sum(axis=0) / rate
        origin = self._padded(jnp.arange(len(stay)) == leg["origin"])
        start = jnp.where(leg["fresh"], origin, state)

        @_checkpoint
        def term(carry, weights):
            v, end, reads = carry
            parts = zip([*gains, stay], self._around(v), strict=True)
            after = self._padded(source + sum(gain * near for gain, near in parts))
            seen = v.at[slots].get(mode="promise_in_bounds")
            return (after, end + weights[0] * v, reads + weights[1] * seen), None

        weights = leg["end_weights"][:n_terms], leg["probe_weights"][:n_terms]
        empty = jnp.zeros_like(start), jnp.zeros(leg["slot"].shape)
        (_, end, reads), _ = lax.scan(term, (start, *empty), weights)
        caught = (leg["fleets"] * fishing[:, leg["slot"]].T).sum(axis=1)
        return end, reads * jnp.where(forward, caught, 1.0)

    def _rates(self, theta, maps):
        """Return the rates to the east, west, north and south, of catch by fleet, and of death."""
        part = {group: theta[places, None] for group, places in self._places.items()}
        habitat = (part["taxis"] * maps["taxis"]).sum(axis=0)
        log_d = part["log_diffusion"]
        diffusion = jnp.exp(log_d[0] + (log_d[1:] * maps["log_diffusion"]).sum(axis=0))
        near, moves = self._around(self._padded(habitat)), []
        for ahead in (0, 2):
            slope, conductance = maps["slope"][ahead : ahead + 2], maps["conductance"]
            rise = slope[0] * (near[ahead] - habitat) - slope[1] * (near[ahead + 1] - habitat)
            peclet = rise / diffusion
            against = _bernoulli(peclet)
            moves.append(conductance[ahead] * diffusion * (against + peclet))  # B(-x) = B(x) + x
            moves.append(conductance[ahead + 1] * diffusion * against)
        fishing = jnp.exp(part["log_q"]) * maps["intensity"]
        return moves, fishing, jnp.exp(part["log_M"][0]) + self._shedding

    def _padded(self, v):
        """Add an empty row at each end. States stay padded, which XLA runs faster than rolls."""
        return jnp.pad(v, self._nx)

    def _around(self, padded):
        """Return the values to the east, west, north and south of each slot, and its own."""
        nx = self._nx
        return [padded[nx + step : len(padded) - nx + step] for step in (1, -1, nx, -nx, 0)]


def supports(model) -> bool:
    return (
        model.mortality is not None
        and model.scheme == "fitted"
        and model.advection is None
        and model.grid.boundary == "reflect"
        and not model.grid.wraps
    )


def _bernoulli(x):
    small = jnp.abs(x) < 1e-4
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, 1 - x / 2 + x * x / 12, safe / jnp.expm1(safe))


def _maps(model, months, slots):
    """Return all that is fixed, on the dense grid."""
    grid = model.grid
    linked = grid.neighbours >= 0
    reached = np.repeat(linked[0::2].astype(int) + linked[1::2], 2, axis=0)
    bases = {g: [np.empty((0, len(months), grid.n_cells))] for g in ("taxis", "log_diffusion")}
    for group, term in model.splines:
        field = model.field(term.field)
        bases[group].append(spline_basis(model.knots(term), field.values[field.index(months)]))
    maps = {
        "sea": np.ones(grid.n_cells),
        "slope": linked / np.maximum(reached, 1),
        "conductance": linked * grid.face / grid.area / grid.distance,
        "intensity": model.mortality.intensity(months).swapaxes(0, 1),
        **{group: np.concatenate(parts).swapaxes(0, 1) for group, parts in bases.items()},
    }
    dense = {name: np.zeros((*a.shape[:-1], grid.sea.size)) for name, a in maps.items()}
    for name, values in maps.items():
        dense[name][..., slots] = values
    return dense
