"""Sums, and the other Ops that combine entries along an axis."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from pymc_dmh.model.tape.names import ONE, ZERO, Names, are_numbers, compact, numbers, values_of
from pymc_dmh.model.tape.operations import RUNNING_SUM
from pymc_dmh.model.tape.rules import scalars
from pymc_dmh.model.tape.rules.rule import Rule, Site, Value, names_of
from pymc_dmh.model.tape.rules.scalars import Scalar

Reduced = int | Sequence[int] | None

# Along so short an axis, entrywise additions are faster than sums, and equal rows merge.
_SHORT_AXIS = 6


def _axes(x: Names, axes: Reduced) -> list[int]:
    chosen = range(x.ndim) if axes is None else np.ravel(axes).tolist()
    return sorted(axis % x.ndim for axis in chosen)


def _reduced_first(x: Names, axes: Reduced) -> Names:
    """The array with `axes` joined into one, before the others."""
    chosen = _axes(x, axes)
    others = [axis for axis in range(x.ndim) if axis not in chosen]
    length = math.prod(x.shape[axis] for axis in chosen)
    return x.transpose(chosen + others).reshape(length, *(x.shape[axis] for axis in others))


def summed(site: Site, x: Names, axes: Reduced) -> Names:
    terms = _reduced_first(x, axes)
    length, shape = len(terms), terms.shape[1:]
    count = math.prod(shape)
    if site.draft.is_sketch and length > 1 and count:
        ones = np.broadcast_to(ONE, (1, length))
        return site.draft.product(ones, terms.reshape(length, count)).reshape(shape)
    if length == 1 or 1 < length <= min(count, _SHORT_AXIS):
        return functools.reduce(site.add, terms)
    if length and len(compact(terms)) == 1:
        return site.multiply(numbers(length), terms[0])
    targets = np.repeat(np.arange(count), length)
    return site.draft.sums(terms.reshape(length, count).T.ravel(), targets, count).reshape(shape)


def _by_halves(site: Site, combine: Scalar, x: Names, axes: Reduced, empty: Names | None) -> Names:
    terms = _reduced_first(x, axes)
    if not len(terms):
        if empty is None:
            raise ValueError("An empty array has no extreme.")
        return np.broadcast_to(empty, terms.shape[1:])
    if len(terms) <= _SHORT_AXIS:
        return functools.reduce(functools.partial(combine, site), terms)
    half = len(terms) // 2
    pairs = combine(site, terms[:half], terms[half : 2 * half])
    return _by_halves(site, combine, np.concatenate([pairs, terms[2 * half :]]), 0, empty)


def largest(site: Site, x: Names, axes: Reduced) -> Names:
    return _by_halves(site, scalars.maximum, x, axes, None)


def _smallest(site: Site, x: Names, axes: Reduced) -> Names:
    return scalars.negative(site, largest(site, scalars.negative(site, x), axes))


def product(site: Site, x: Names, axes: Reduced) -> Names:
    return _by_halves(site, Site.multiply, x, axes, ONE)


def _product_without_zeros(site: Site, x: Names, axes: Reduced) -> Names:
    return site.multiply(product(site, site.select(x, x, ONE), axes), _any(site, x, axes))


def _truths(site: Site, x: Names) -> Names:
    return scalars.cast(site, x, np.dtype(site.node.inputs[0].type.dtype), np.dtype(bool))


def _all(site: Site, x: Names, axes: Reduced) -> Names:
    terms = _reduced_first(_truths(site, x), axes)
    if len(terms) <= _SHORT_AXIS:
        return _by_halves(site, scalars.LOGICAL["AND"], terms, 0, ONE)
    return site.equal(summed(site, terms, 0), numbers(len(terms)))


def _any(site: Site, x: Names, axes: Reduced) -> Names:
    return site.less(ZERO, summed(site, _truths(site, x), axes))


def _argmax(site: Site, x: Names, axes: Reduced) -> Names:
    """The first of equal entries, or the first NaN, as in NumPy."""
    terms = _reduced_first(x, axes)
    counts = numbers(np.arange(len(terms)).reshape(-1, *[1] * (terms.ndim - 1)))
    others = site.select(site.equal(terms, terms), numbers(len(terms)), counts)
    return _smallest(
        site, site.select(site.equal(terms, largest(site, terms, 0)), counts, others), 0
    )


def _along_axes(reduce: Callable[[Site, Names, Reduced], Names]) -> Rule:
    return lambda site, x: reduce(site, names_of(x), site.op.axis)


def _cumulative(site: Site, given: Value) -> Names:
    x, axis = names_of(given), site.op.axis
    x = x.ravel() if axis is None else np.moveaxis(x, axis, -1)
    length = x.shape[-1]
    if site.op.mode == "add" and x.size and length > (1 if site.draft.is_sketch else _SHORT_AXIS):
        site.draft.spend(x.size, RUNNING_SUM.compiled_work)
        rows = x.reshape(-1, length)
        x = site.draft.append_once(RUNNING_SUM, [rows], rows.shape).reshape(x.shape)
    else:
        combine, x = site.add if site.op.mode == "add" else site.multiply, x.copy()
        # Each pass doubles the number of entries that each result holds.
        for lag in 2 ** np.arange((length - 1).bit_length()):
            x[..., lag:] = combine(x[..., :-lag].copy(), x[..., lag:].copy())
    return x if axis is None else np.moveaxis(x, -1, axis)


def _kept(site: Site, reduce: Callable[[Site, Names, Reduced], Names], x: Names) -> Names:
    """A reduction along the Op's axis that keeps it, with a length of 1."""
    return np.expand_dims(reduce(site, x, site.op.axis), tuple(_axes(x, site.op.axis)))


def _softmax(site: Site, x: Value) -> Names:
    weights = scalars.exp(site, site.subtract(names_of(x), _kept(site, largest, names_of(x))))
    return site.divide(weights, _kept(site, summed, weights))


def _log_softmax(site: Site, x: Value) -> Names:
    shifted = site.subtract(names_of(x), _kept(site, largest, names_of(x)))
    total = _kept(site, summed, scalars.exp(site, shifted))
    return site.subtract(shifted, scalars.log(site, total))


def _softmax_slopes(site: Site, slopes: Value, softmax: Value) -> Names:
    weighted = site.multiply(names_of(slopes), names_of(softmax))
    return site.subtract(weighted, site.multiply(_kept(site, summed, weighted), names_of(softmax)))


def count_below(site: Site, edges: Names, x: Names, inclusive: bool) -> Names:
    """How many of the sorted `edges` are below each entry of `x`."""
    compare = scalars.at_most if inclusive else Site.less
    if not are_numbers(edges) or edges.size <= 4 * _SHORT_AXIS:
        return summed(site, compare(site, edges, x[..., None]), -1)
    # A binary search. No number is above the NaN that pads the edges.
    bits = edges.size.bit_length()
    padded = numbers(np.append(values_of(edges), np.full(2**bits - edges.size, np.nan)))
    count = np.broadcast_to(ZERO, x.shape)
    for step in 2 ** np.arange(bits)[::-1]:
        edge = site.draft.take(padded, site.add(count, numbers(step - 1)))
        count = site.add(count, site.multiply(compare(site, edge, x), numbers(step)))
    return count


def _search_sorted(site: Site, edges: Value, x: Value, sorter: Value = None) -> Names:
    ordered = (
        names_of(edges) if sorter is None else site.draft.take(names_of(edges), names_of(sorter))
    )
    count = count_below(site, ordered, names_of(x), site.op.side == "right")
    # NumPy sorts NaN last.
    return site.select(site.equal(names_of(x), names_of(x)), count, numbers(ordered.size))


RULES: dict[str, Rule] = {
    "Sum": _along_axes(summed),
    "Prod": _along_axes(product),
    "ProdWithoutZeros": _along_axes(_product_without_zeros),
    "Max": _along_axes(largest),
    "Min": _along_axes(_smallest),
    "All": _along_axes(_all),
    "Any": _along_axes(_any),
    "Argmax": _along_axes(_argmax),
    "CumOp": _cumulative,
    "SearchsortedOp": _search_sorted,
    # From PyTensor 3 on these have inner graphs.
    "Softmax": _softmax,
    "LogSoftmax": _log_softmax,
    "SoftmaxGrad": _softmax_slopes,
}
