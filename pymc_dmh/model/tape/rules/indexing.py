"""Reading and writing by index. One that depends on a variable is checked as the tape runs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.tensor.subtensor import indices_from_subtensor

from pymc_dmh.model.graphs.ops import is_real
from pymc_dmh.model.tape.names import MINUS_ONE, ZERO, Names, Uncovered, broadcast, compact, numbers
from pymc_dmh.model.tape.operations import SCATTER
from pymc_dmh.model.tape.rules import scalars
from pymc_dmh.model.tape.rules.rule import Computed, Site, Value, data_of, names_of, shape_of

Index = tuple[Value, ...]


def _index(site: Site, inputs: Sequence[Value]) -> Index:
    """The index as NumPy takes it, except that an entry may be `Computed`."""
    # PyTensor 2 has a list here, and PyTensor 3 a tuple.
    pattern: Any = getattr(site.op, "idx_list", None) or ()
    index = indices_from_subtensor(inputs, pattern)
    for entry in index:
        for bound in (entry.start, entry.stop, entry.step) if isinstance(entry, slice) else ():
            data_of(bound)
    for variable, value in zip(site.node.inputs[::-1], inputs[::-1], strict=False):
        # A mask sets the size of the result.
        if getattr(variable.type, "dtype", None) == "bool":
            data_of(value)
    return index


def _is_fixed(index: Index) -> bool:
    return not any(isinstance(entry, Computed) for entry in index)


def _places(site: Site, shape: tuple[int, ...], index: Index) -> Names:
    """The place in the flattened array of each entry that a varying index picks."""
    varying = {k: entry.names for k, entry in enumerate(index) if isinstance(entry, Computed)}
    # With 0 for each such entry, NumPy says what the rest of the index adds.
    at_zero = [np.zeros_like(varying[k]) if k in varying else e for k, e in enumerate(index)]
    places = numbers(np.arange(math.prod(shape)).reshape(shape)[tuple(at_zero)])
    for k, names in varying.items():
        axis = sum(map(_axes_taken, index[:k]))
        length = numbers(shape[axis])
        counted = site.select(site.less(names, ZERO), site.add(names, length), names)
        offsets = site.multiply(counted, numbers(math.prod(shape[axis + 1 :])))
        # Beyond its own axis it could still be inside the array. NaN is outside any.
        inside = site.multiply(site.less(MINUS_ONE, counted), site.less(counted, length))
        offsets = site.select(inside, offsets, numbers(np.nan))
        # NumPy also says how the entries of this index are spread over the result.
        along = offsets.reshape(-1, *[1] * (len(shape) - axis - 1))
        spread = np.broadcast_to(along, (*shape[:axis], names.size, *shape[axis + 1 :]))
        own = np.arange(names.size).reshape(names.shape)
        places = site.add(places, spread[(*at_zero[:k], own, *at_zero[k + 1 :])])
    return places


def _axes_taken(entry: Value) -> int:
    if isinstance(entry, np.ndarray) and entry.dtype == bool:
        return entry.ndim
    return entry is not None


def read(site: Site, x: Value, *inputs: Value) -> Names:
    index = _index(site, inputs)
    if _is_fixed(index):
        return names_of(x)[index]
    return site.draft.take(names_of(x).ravel(), _places(site, shape_of(x), index))


def write(site: Site, x: Value, y: Value, *inputs: Value) -> Names:
    index, result, sets = _index(site, inputs), names_of(x).copy(), site.op.set_instead_of_inc
    if not is_real(site.node.outputs[0]):
        given, wanted = (np.dtype(v.type.dtype) for v in site.node.inputs[1::-1])
        y = Computed(scalars.cast(site, names_of(y), given, wanted))
    is_once = type(site.op).__name__ == "IncSubtensor" or getattr(
        site.op, "ignore_duplicates", False
    )
    if not _is_fixed(index):
        return _scattered(site, result, names_of(y), _places(site, result.shape, index), is_once)
    if sets or is_once:
        # A copy, since an instruction keeps its operands.
        result[index] = names_of(y) if sets else site.add(np.array(result[index]), names_of(y))
        return result
    targets = np.arange(result.size).reshape(result.shape)[index]
    terms = np.broadcast_to(names_of(y), targets.shape).ravel()
    sums = site.draft.sums(terms, targets.ravel(), result.size)
    return site.add(result, sums.reshape(result.shape))


def _scattered(site: Site, x: Names, y: Names, places: Names, is_once: bool) -> Names:
    def added(terms: Names) -> Names:
        operands = [part.reshape(1, -1) for part in broadcast(places, terms)]
        site.draft.spend(places.size, SCATTER.compiled_work)
        return site.draft.append_once(SCATTER, operands, (1, x.size)).reshape(x.shape)

    if not places.size:
        return x
    may_repeat = type(site.op).__name__ != "IncSubtensor"
    if not site.op.set_instead_of_inc and not (is_once and may_repeat):
        return site.add(x, added(y))
    if not site.op.set_instead_of_inc or (may_repeat and compact(y).size > 1):
        raise Uncovered("the tape cannot set entries by an array of indices that varies")
    return site.select(added(numbers(1)), compact(y).reshape(()) if may_repeat else added(y), x)
