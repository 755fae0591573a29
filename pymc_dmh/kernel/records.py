"""Passes a record of arrays to compiled code as a table of addresses, by its fields' types."""

import functools
from collections.abc import Iterator
from itertools import count
from typing import Annotated, Any, get_args, get_type_hints

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic

from pymc_dmh.kernel.addresses import built_array, table_of

Vector = Annotated[np.ndarray, types.float64[::1]]
Indices = Annotated[np.ndarray, types.uint32[::1]]
# A Python function of x and `out` or, in a table, a `Pointer` to one that is compiled.
Callee = Annotated[Any, types.Tuple([types.int64, types.int64[::1]])]


@functools.cache
def _numba_type(hint: Any) -> types.Type:
    if not hasattr(hint, "_fields"):
        return get_args(hint)[1]
    fields = get_type_hints(hint, include_extras=True).values()
    return types.BaseTuple.from_types(list(map(_numba_type, fields)), hint)


def _entries(value: Any, kind: Any) -> Iterator[int]:
    if hasattr(kind, "types"):
        for member, own in zip(value, kind, strict=True):
            yield from _entries(member, own)
    elif not isinstance(kind, types.Array):
        yield value
    elif numba.from_dtype(value.dtype) == kind.dtype:
        yield from table_of([], [value])
    else:
        raise TypeError(f"An array of {value.dtype} cannot be passed as one of {kind.dtype}.")


def table_of_record(record: tuple[Any, ...]) -> np.ndarray:
    """The caller must keep the record's arrays alive."""
    return np.fromiter(_entries(record, _numba_type(type(record))), np.int64)


def record_reader(record: type) -> Any:
    """A function by which compiled code undoes `table_of_record`."""
    whole = _numba_type(record)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table, places = (
            context.make_array(signature.args[0])(context, builder, arguments[0]),
            count(),
        )

        def read(kind: Any) -> Any:
            if hasattr(kind, "types"):
                return context.make_tuple(builder, kind, list(map(read, kind)))
            if isinstance(kind, types.Array):
                return built_array(context, builder, kind, read(types.int64), [read(types.int64)])
            return builder.load(cgutils.gep(builder, table.data, next(places)))

        return read(whole)

    def record_in(typing_context: Any, table: Any) -> Any:
        return whole(table), generate

    return intrinsic(record_in)
