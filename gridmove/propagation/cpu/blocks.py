"""The stencil's work on one block of WIDTH slots, which all its loops share."""

from typing import Any

from numpy.typing import NDArray

from gridmove.propagation.compiled import inline
from gridmove.propagation.lattice import EAST, NORTH, SOUTH, WEST
from gridmove.propagation.simd import WIDTH, east_of, fma, load, mul, splat, store, west_of


@inline
def moved(coefficients: NDArray, series: NDArray, old: int, i: int, pitch: int, row: Any) -> Any:
    """Return a block times P without switches, given it and the blocks to its west and east."""
    west, here, east = row
    value = mul(load(coefficients, 5 * i + 4 * WIDTH), here)
    value = fma(load(coefficients, 5 * i + NORTH * WIDTH), load(series, old + i + pitch), value)
    value = fma(load(coefficients, 5 * i + SOUTH * WIDTH), load(series, old + i - pitch), value)
    value = fma(load(coefficients, 5 * i + EAST * WIDTH), east_of(here, east), value)
    return fma(load(coefficients, 5 * i + WEST * WIDTH), west_of(west, here), value)


@inline
def finish(series: NDArray, i: int, here: Any, value: Any, step: Any, flags: Any) -> None:
    """Store a block of the next term, given that of the last and `value`, which is it times P.

    `step` has where three terms in a row start; the factors of `value` and of the term before last;
    a source and its weight; and a total with the weights of the last term and the next. `flags` say
    whether to use the source and the total.
    """
    (older, _, new), factors, source, gain, total, shares = step
    rest = mul(splat(factors[1]), load(series, older + i))
    if flags[0]:
        rest = fma(splat(gain), load(source, i), rest)
    value = fma(splat(factors[0]), value, rest)
    store(series, new + i, value)
    if flags[1]:
        before = fma(splat(shares[0]), here, load(total, i))
        store(total, i, fma(splat(shares[1]), value, before))


@inline
def add_block_sums(
    series: NDArray, terms: Any, i: int, pitch: int, size: int, shift: int, sums: NDArray
) -> Any:
    """Add a block's densities times the values around them. Return those with values `shift` away.

    `terms` has where the first densities and the first values start, and the number of pairs.
    Densities go up the rows of `series`, and values down.
    """
    east, west = load(sums, 5 * i), load(sums, 5 * i + WIDTH)
    north, south = load(sums, 5 * i + 2 * WIDTH), load(sums, 5 * i + 3 * WIDTH)
    centre, across = load(sums, 5 * i + 4 * WIDTH), splat(0.0)
    at, j, left = terms[0] + i, terms[1] + i, terms[2]
    while left:
        density = load(series, at)
        east = fma(density, load(series, j + 1), east)
        west = fma(density, load(series, j - 1), west)
        north = fma(density, load(series, j + pitch), north)
        south = fma(density, load(series, j - pitch), south)
        centre = fma(density, load(series, j), centre)
        across = fma(density, load(series, j + shift), across)
        at, j, left = at + size, j - size, left - 1
    store(sums, 5 * i, east)
    store(sums, 5 * i + WIDTH, west)
    store(sums, 5 * i + 2 * WIDTH, north)
    store(sums, 5 * i + 3 * WIDTH, south)
    store(sums, 5 * i + 4 * WIDTH, centre)
    return across
