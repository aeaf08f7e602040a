"""Operations on enclosures. Each adds what it leaves out, and its own rounding, to the error.

A vector has its entries on the axis before the boxes, or before the terms.
"""

from collections.abc import Callable, Sequence

import numpy as np

from optdes.common.arrays import EPS, TINY, Array
from optdes.enclosures import intervals
from optdes.enclosures.enclosure import HUGE, Enclosure, plus, times
from optdes.enclosures.functions import Function

_NODE = 3**0.5 / 2  # Chebyshev's three nodes are 0 and ± this
_LEBESGUE = 2  # errors in the three values grow by at most 5/3 between the nodes
_ROUGH_BOUND = 1 + 1e-6  # a third derivative's bound is itself computed in floats


def negative(a: Enclosure) -> Enclosure:
    parts = times(a.linear, -1.0), times(a.quadratic, -1.0), a.slack, a.noise
    return Enclosure(a.basis, -a.centre, *parts, (-a.high, -a.low))


def add(a: Enclosure, b: Enclosure) -> Enclosure:
    return Enclosure.settled(
        a.basis,
        a.centre + b.centre,
        plus(a.linear, b.linear),
        plus(a.quadratic, b.quadratic),
        plus(a.slack, b.slack),
        a.noise + b.noise + 4 * EPS * (a.size + b.size),
        intervals.add(a.span, b.span),
    )


def subtract(a: Enclosure, b: Enclosure) -> Enclosure:
    return add(a, negative(b))


def multiply(a: Enclosure, b: Enclosure) -> Enclosure:
    basis, centre, pairs = a.basis, a.centre * b.centre, None
    if a.linear is not None and b.linear is not None and len(basis.first):
        one, other = a.linear, b.linear
        pairs = one[..., basis.first, :] * other[..., basis.second, :]
        pairs += one[..., basis.second, :] * other[..., basis.first, :]
        pairs[..., basis.squares, :] /= 4  # t² is half of its term, plus a half
        centre = centre + pairs[..., basis.squares, :].sum(axis=-2)
    # With p the quadratic and e the error, ab = p_a p_b + e_a b + p_a e_b.
    of_b, of_a = intervals.magnitude(*b.span), np.abs(a.centre) + a.radius
    return Enclosure.settled(
        basis,
        centre,
        plus(times(a.linear, b.centre), times(b.linear, a.centre)),
        plus(pairs, times(a.quadratic, b.centre), times(b.quadratic, a.centre)),
        plus(
            _higher_terms(a, b),
            _higher_terms(b, a),
            times(a.slack, np.minimum(of_b, HUGE)),
            times(b.slack, of_a),
        ),
        a.noise * of_b + b.noise * of_a + basis.rounding * a.size * b.size + TINY,
        intervals.multiply(a.span, b.span),
    )


def _higher_terms(a: Enclosure, b: Enclosure) -> Array | None:
    """a's part in the terms of ab that are left out, shared among their coordinates by degree."""
    if not len(a.basis.first):
        return times(a.linear_sizes, b.linear_radius / 2)
    return plus(
        times(a.linear_sizes, b.quadratic_radius / 3),
        times(a.quadratic_sizes, 2 * b.linear_radius / 3 + b.quadratic_radius / 2),
    )


def square(a: Enclosure) -> Enclosure:
    return squared_norm(stack([a]))


def apply(function: Function, a: Enclosure) -> Enclosure:
    """By the quadratic through Chebyshev's nodes on a's range, which errs by f''' h³ / 24."""
    basis, span = a.basis, function.range(*a.span)
    variation = a.variation
    if variation is None:
        return Enclosure.between(basis, span, None)
    middle, half = intervals.middle_and_radius(*a.span)
    half, misplaced = half + TINY, 4 * EPS * (np.abs(middle) + half) + TINY
    nodes = middle + np.multiply.outer([-_NODE, 0, _NODE], half)
    (left, mid, right), doubts = intervals.middle_and_radius(
        *function.range(nodes - misplaced, nodes + misplaced)
    )
    slope, bend = (right - left) / (2 * _NODE), (right + left - 2 * mid) / (2 * _NODE**2)
    third = function.third(middle - half - misplaced, middle + half + misplaced)
    missed = np.fmin((third + TINY) * half**3 * (_ROUGH_BOUND / 24), np.inf)

    # On the range scaled to [-1, 1], the quadratic is mid + slope s + bend s².
    terms = times(a.linear, 1 / half), times(a.quadratic, 1 / half), times(a.slack, 1 / half)
    noise, unit = (a.noise + 4 * EPS * a.size) / half, np.ones_like(half)
    s = Enclosure(basis, (a.centre - middle) / half, *terms, noise, (-unit, unit))
    s2 = square(s)
    size = np.abs(left) + np.abs(mid) + np.abs(right)
    noise = np.abs(slope) * s.noise + np.abs(bend) * s2.noise + _LEBESGUE * doubts.max(axis=0)
    noise += basis.rounding * (size * (1 + s.size + s2.size) + missed) + TINY
    total = variation.sum(axis=-2)
    slack = plus(times(s.slack, np.abs(slope)), times(s2.slack, np.abs(bend)))
    slack = plus(slack, times(variation, np.minimum(missed, HUGE) / np.where(total > 0, total, 1)))
    noise += np.where((total > 0) & (missed < HUGE), 0.0, missed)
    assert slack is not None
    return Enclosure.settled(
        basis,
        mid + slope * s.centre + bend * s2.centre,
        plus(times(s.linear, slope), times(s2.linear, bend)),
        plus(times(s.quadratic, slope), times(s2.quadratic, bend)),
        np.where(np.isfinite(slack), slack, variation),
        np.where(np.isfinite(slack).all(axis=-2), noise, np.inf),
        span,
    )


def stack(entries: Sequence[Enclosure]) -> Enclosure:
    """The vector of these entries."""
    shape = np.broadcast_shapes(*(x.shape for a in entries for x in (a.centre, a.noise, a.low)))

    def numbers(parts: list[Array]) -> Array:
        if len(parts) == 1:
            return parts[0][..., None, :]
        joined = np.empty((*shape[:-1], len(parts), shape[-1]))
        for j, part in enumerate(parts):
            joined[..., j, :] = part
        return joined

    def terms(parts: list[Array | None]) -> Array | None:
        given = [part for part in parts if part is not None]
        if not given:
            return None
        if len(parts) == 1:
            return given[0][..., None, :, :]
        joined = np.empty((*shape[:-1], len(parts), given[0].shape[-2], shape[-1]))
        for j, part in enumerate(parts):
            joined[..., j, :, :] = 0.0 if part is None else part
        return joined

    return Enclosure(
        entries[0].basis,
        numbers([a.centre for a in entries]),
        terms([a.linear for a in entries]),
        terms([a.quadratic for a in entries]),
        terms([a.slack for a in entries]),
        numbers([a.noise for a in entries]),
        (numbers([a.low for a in entries]), numbers([a.high for a in entries])),
    )


def rearranged(a: Enclosure, move: Callable[[Array, int], Array]) -> Enclosure:
    """With `move` applied to each array and the number of its last axes that are to be left."""
    terms = [None if x is None else move(x, 2) for x in (a.linear, a.quadratic, a.slack)]
    centre, noise, low, high = (move(x, 1) for x in (a.centre, a.noise, a.low, a.high))
    return Enclosure(a.basis, centre, terms[0], terms[1], terms[2], noise, (low, high))


def of_boxes(a: Enclosure, chosen: Array) -> Enclosure:
    """On the chosen boxes alone; a part that is the same on every box is repeated."""
    return rearranged(a, lambda x, _: x.take(chosen, axis=-1, mode="clip"))


def transform(matrix: Array, a: Enclosure, doubt: Array | float = 0.0) -> Enclosure:
    """The matrix times the vector `a`, if each entry of the matrix may be off by its `doubt`."""
    sizes, rounding = np.abs(matrix), a.basis.rounding + 2 * matrix.shape[-1] * EPS

    def terms(factor: Array, parts: Array | None) -> Array | None:
        if parts is None:
            return None
        product = factor @ parts.reshape(*parts.shape[:-2], -1)
        return product.reshape(*product.shape[:-1], *parts.shape[-2:])

    uncertain = rounding * sizes + doubt
    middle, half = intervals.middle_and_radius(*a.span)
    value, reach = matrix @ middle, sizes @ half + uncertain @ (np.abs(middle) + half) + TINY
    return Enclosure.settled(
        a.basis,
        matrix @ a.centre,
        terms(matrix, a.linear),
        terms(matrix, a.quadratic),
        terms(sizes, a.slack),
        sizes @ a.noise + uncertain @ a.size + TINY,
        intervals.outward(value - reach, value + reach, floor=0.0),
    )


def entry(a: Enclosure, index: int = 0) -> Enclosure:
    return rearranged(a, lambda x, kept: x.take(index, axis=-1 - kept))


def total(a: Enclosure) -> Enclosure:
    """The sum of a vector's entries."""
    count = a.centre.shape[-2]
    if count == 1:
        return entry(a)
    summed = entry(transform(np.ones((1, count)), a))
    return summed.within((np.where(a.low.min(axis=-2) >= 0, 0.0, -np.inf), np.array(np.inf)))


def squared_norm(a: Enclosure) -> Enclosure:
    """The sum of the squares of a vector's entries, without the squares themselves."""
    basis, centre, pairs = a.basis, (a.centre**2).sum(axis=-2), None
    rounding = basis.rounding + 2 * a.centre.shape[-2] * EPS

    def weighted(parts: Array | None, weights: Array | float) -> Array | None:
        if parts is None or isinstance(weights, float):
            return None  # a float is the radius of terms that are absent
        return np.einsum("...rkn,...rn->...kn", parts, weights)

    if a.linear is not None and len(basis.first):
        products = np.einsum("...rin,...rjn->...ijn", a.linear, a.linear)
        pairs = 2 * products[..., basis.first, basis.second, :]
        pairs[..., basis.squares, :] /= 4
        centre = centre + pairs[..., basis.squares, :].sum(axis=-2)
    if len(basis.first):
        higher = plus(
            weighted(a.linear_sizes, 2 * a.quadratic_radius / 3),
            weighted(a.quadratic_sizes, 4 * a.linear_radius / 3 + a.quadratic_radius),
        )
    else:
        higher = weighted(a.linear_sizes, a.linear_radius)
    most, least = intervals.magnitude(*a.span), intervals.least_magnitude(*a.span)
    both = most + np.abs(a.centre) + a.radius
    return Enclosure.settled(
        basis,
        centre,
        weighted(a.linear, 2 * a.centre),
        plus(pairs, weighted(a.quadratic, 2 * a.centre)),
        plus(higher, weighted(a.slack, np.minimum(both, HUGE))),
        (a.noise * both + rounding * a.size**2).sum(axis=-2) + TINY,
        intervals.outward((least**2).sum(axis=-2), (most**2).sum(axis=-2), rounding),
    )
