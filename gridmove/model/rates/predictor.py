"""Linear predictors on a lattice: sums of terms in each layer and state, with the adjoint.

A *layer* here is a layer of time together with a length. Each term's basis is held once for each
of its distinct values in time, so memory grows with what changes and not with the layers.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from gridmove._core.types import Floats, Ints
from gridmove.model.structure import Structure
from gridmove.model.terms.base import checked_basis, joint_numbers
from gridmove.model.terms.covariates import Covariates
from gridmove.model.terms.splines import Spline, find_pieces, spline_pieces
from gridmove.model.terms.uses import Use
from gridmove.propagation.compiled import kernel
from gridmove.propagation.lattice import Lattice, spread


def layer_keys(model: Structure, uses: Iterable[Use], times: Ints, lengths: Floats) -> list[Ints]:
    """Return numbers that are all equal for layers in which these terms are."""
    distinct, which = np.unique(times, return_inverse=True)
    months, keys = model.timeline.month(times), [np.zeros(len(times), dtype=np.int64)]
    for use in uses:
        keys.append(use.term.changes(model.covariates(use, distinct))[which])
        keys.append(use.groups.group(months, lengths))
    return keys


def find_layers(model: Structure, times: Ints, lengths: Floats) -> tuple[Ints, Ints]:
    """Return the layer of movement of each time and length, and the place of each's first."""
    return joint_numbers(*layer_keys(model, model.movement_uses, times, lengths))


def group_places(model: Structure, use: Use) -> Ints:
    """Return each group's parameters, as (groups, parameters). A base group's are one past all."""
    places = np.append(np.full(int(use.pinned), len(model.names)), model.places(use.names))
    return places.reshape(use.groups.count, -1)


def is_plain_spline(use: Use) -> bool:
    """Return whether a term is one cubic in each piece of one field."""
    return type(use.term) is Spline and use.term.times is None


class Predictor:
    """The sum of some terms, for any parameters, in the layers of these times and lengths.

    Call `set`, and then `add` and `adjoint` for any slices of the layers, from any threads.
    """

    def __init__(
        self, model: Structure, uses: Sequence[Use], lattice: Lattice, times: Ints, lengths: Floats
    ) -> None:
        self._size = len(model.names)
        self._blocks = [_block(model, use, lattice, times, lengths) for use in uses]

    def __bool__(self) -> bool:
        return bool(self._blocks)

    def set(self, theta: Floats) -> None:
        """Take the parameters."""
        padded = np.append(theta[: self._size], 0.0)
        for block in self._blocks:
            block.set(padded[block.places])

    def add(self, layers: slice, out: Floats) -> None:
        """Add its values to `out`, of shape (layers, slots)."""
        for block in self._blocks:
            block.add(layers, out)

    def adjoint(self, layers: slice, d_out: Floats) -> Floats:
        """Return the gradient by the parameters, given that by its values in these layers."""
        gradient = np.zeros(self._size + 1)
        for block in self._blocks:
            np.add.at(gradient, block.places, block.adjoint(layers, d_out))
        return gradient[:-1]


class _Block:
    """One term whose basis is held as it is.

    Attributes
    ----------
    places : numpy.ndarray
        Its parameters, as (groups of layers, groups of states, parameters).
    """

    def __init__(
        self, use: Use, at: Covariates, lattice: Lattice, places: Ints, where: tuple[Ints, ...]
    ) -> None:
        self.places, (self._row, self._group, states) = places, where
        self._zone = spread(lattice, states, ghosts=True).astype(np.int32)
        self._prepare(use, at, lattice)

    def _prepare(self, use: Use, at: Covariates, lattice: Lattice) -> None:
        basis = checked_basis(use.term, at).swapaxes(0, 1)
        basis = np.broadcast_to(basis, (len(at.days), basis.shape[1], at.grid.n_cells))
        self._basis = spread(lattice, basis, ghosts=True)

    def set(self, values: Floats) -> None:
        self._values = values

    def add(self, layers: slice, out: Floats) -> None:
        _add_basis(
            self._basis, self._row[layers], self._group[layers], self._zone, self._values, out
        )

    def adjoint(self, layers: slice, d_out: Floats) -> Floats:
        d_values = np.zeros(self.places.shape)
        _add_basis_adjoint(
            self._basis, self._row[layers], self._group[layers], self._zone, d_out, d_values
        )
        return d_values


class _StaticBlock(_Block):
    """A term that holds at all times: one map for each group of layers, however many its parts."""

    def set(self, values: Floats) -> None:
        groups = np.arange(len(values))
        self._maps = np.zeros((len(groups), len(self._zone)))
        _add_basis(self._basis, 0 * groups, groups, self._zone, values, self._maps)

    def add(self, layers: slice, out: Floats) -> None:
        out += self._maps[0] if len(self._maps) == 1 else self._maps[self._group[layers]]

    def adjoint(self, layers: slice, d_out: Floats) -> Floats:
        own, d_values = self._group[layers], np.zeros(self.places.shape)
        groups = np.unique(own)
        d_maps = np.array([d_out[own == group].sum(axis=0) for group in groups])
        _add_basis_adjoint(self._basis, 0 * groups, groups, self._zone, d_maps, d_values)
        return d_values


class _SplineBlock(_Block):
    """A spline as each cell's piece and its place there, whatever the number of knots."""

    def _prepare(self, use: Use, at: Covariates, lattice: Lattice) -> None:
        assert isinstance(use.term, Spline)
        knots = use.term.knot_values
        # Empty slots take a real value, so that nothing overflows there.
        values = np.broadcast_to(at.field(use.term.field), (len(at.days), at.grid.n_cells))
        values = spread(lattice, values - knots[0], ghosts=True) + knots[0]
        self._piece, self._offset = find_pieces(knots, values)
        self._pieces = spline_pieces(knots)

    def set(self, values: Floats) -> None:
        self._cubics = np.ascontiguousarray(np.einsum("gzp,pkc->gzkc", values, self._pieces))

    def add(self, layers: slice, out: Floats) -> None:
        where = self._row[layers], self._group[layers], self._zone
        _add_spline(self._piece, self._offset, *where, self._cubics, out)

    def adjoint(self, layers: slice, d_out: Floats) -> Floats:
        where = self._row[layers], self._group[layers], self._zone
        d_cubics = np.zeros(self._cubics.shape)
        _add_spline_adjoint(self._piece, self._offset, *where, d_out, d_cubics)
        return np.einsum("gzkc,pkc->gzp", d_cubics, self._pieces)


def _block(model: Structure, use: Use, lattice: Lattice, times: Ints, lengths: Floats) -> _Block:
    at = model.covariates(use, times)
    row, first = joint_numbers(use.term.changes(at))
    of_layers = use.groups.group(model.timeline.month(times), lengths)
    groups, group = np.unique(of_layers, return_inverse=True)
    zones, zone = np.unique(
        use.groups.of_states(model.grid, lattice.behaviours), return_inverse=True
    )
    places = group_places(model, use)[groups[:, None] + zones]
    kind = _StaticBlock if len(first) == 1 else _SplineBlock if is_plain_spline(use) else _Block
    return kind(use, at.select(first), lattice, places, (row, group, zone))


@kernel
def _add_basis(
    basis: NDArray, row: NDArray, group: NDArray, zone: NDArray, values: NDArray, out: NDArray
) -> None:
    for m in range(len(out)):
        total, own = out[m], values[group[m]]
        for p in range(own.shape[1]):
            part, first = basis[row[m], p], own[0, p]
            if len(own) == 1:
                for i in range(len(total)):
                    total[i] += first * part[i]
            else:
                for i in range(len(total)):
                    total[i] += own[zone[i], p] * part[i]


@kernel
def _add_basis_adjoint(
    basis: NDArray, row: NDArray, group: NDArray, zone: NDArray, d_out: NDArray, d_values: NDArray
) -> None:
    for m in range(len(d_out)):
        d_total, own = d_out[m], d_values[group[m]]
        for p in range(own.shape[1]):
            # Neighbours mostly share a zone, so its sum stays in a register.
            part, z, total = basis[row[m], p], zone[0], 0.0
            for i in range(len(d_total)):
                if zone[i] != z:
                    own[z, p] += total
                    z, total = zone[i], 0.0
                total += d_total[i] * part[i]
            own[z, p] += total


@kernel
def _add_spline(
    piece: NDArray,
    offset: NDArray,
    row: NDArray,
    group: NDArray,
    zone: NDArray,
    cubics: NDArray,
    out: NDArray,
) -> None:
    for m in range(len(out)):
        own, pieces, offsets, total = cubics[group[m]], piece[row[m]], offset[row[m]], out[m]
        for i in range(len(total)):
            z, j, t = np.uint32(zone[i]), pieces[i], offsets[i]
            total[i] += ((own[z, j, 3] * t + own[z, j, 2]) * t + own[z, j, 1]) * t + own[z, j, 0]


@kernel
def _add_spline_adjoint(
    piece: NDArray,
    offset: NDArray,
    row: NDArray,
    group: NDArray,
    zone: NDArray,
    d_out: NDArray,
    d_cubics: NDArray,
) -> None:
    for m in range(len(d_out)):
        own, pieces, offsets, d_total = d_cubics[group[m]], piece[row[m]], offset[row[m]], d_out[m]
        # Neighbours mostly share a piece, so its four sums stay in registers.
        z, j, s0, s1, s2, s3 = zone[0], pieces[0], 0.0, 0.0, 0.0, 0.0
        for i in range(len(d_total) + 1):
            if i == len(d_total) or pieces[i] != j or zone[i] != z:
                own[z, j, 0] += s0
                own[z, j, 1] += s1
                own[z, j, 2] += s2
                own[z, j, 3] += s3
                if i == len(d_total):
                    break
                z, j, s0, s1, s2, s3 = zone[i], pieces[i], 0.0, 0.0, 0.0, 0.0
            g, t = d_total[i], offsets[i]
            s0, s1, s2, s3 = s0 + g, s1 + g * t, s2 + g * t * t, s3 + g * t * t * t
