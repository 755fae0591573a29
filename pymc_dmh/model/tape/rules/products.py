"""Products of matrices: by BLAS, entry by entry if they are small, or as sums if one is sparse."""

import math

import numpy as np
from scipy import sparse

from pymc_dmh.base import prices
from pymc_dmh.model.graphs.ops import is_dense
from pymc_dmh.model.tape.instructions import Operand, Result, Routine
from pymc_dmh.model.tape.merging import Cells, equal_rows
from pymc_dmh.model.tape.names import Names, Uncovered, are_numbers, compact, numbers, values_of
from pymc_dmh.model.tape.rules.reductions import summed
from pymc_dmh.model.tape.rules.rule import Site, Value, data_of, names_of

# A product of this many multiplications takes less time entry by entry than a call does.
_TINY = 32
# Merging must leave at most this share of a design's rows.
_WORTH_MERGING = 0.6


def in_fortran_order(matrices: Names) -> tuple[Names, bool]:
    """A row for each matrix, in an order that spares a gather, and whether that transposes it."""
    count, height, width = matrices.shape
    distinct = matrices[:1] if len(compact(matrices)) == 1 else matrices
    if min(height, width) == 1 or are_numbers(distinct):
        # BLAS is far faster along long columns, and data are only laid out once.
        by_rows = width > height
    else:
        corner = distinct[0, -2:, -2:]
        by_rows = abs(int(corner[1, 1]) - int(corner[1, 0])) == 1
    flat = (distinct if by_rows else distinct.mT).reshape(len(distinct), -1)
    return np.broadcast_to(flat, (count, height * width)), by_rows


def times(site: Site, a: Names, b: Names) -> Names:
    """a @ b, for matrices or stacks of them."""
    (height, inner), width = a.shape[-2:], b.shape[-1]
    if inner != b.shape[-2]:
        raise ValueError(f"Matrices of the shapes {a.shape} and {b.shape} have no product.")
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    if math.prod(b.shape[:-2]) == 1 < math.prod(batch):
        whole = times(site, a.reshape(math.prod(batch) * height, inner), b.reshape(inner, width))
        return whole.reshape(*batch, height, width)
    if math.prod(a.shape[:-2]) == 1 < math.prod(batch):
        return times(site, b.mT, a.mT).mT
    is_sketch = site.draft.is_sketch
    if is_sketch and inner > 1 and math.prod(batch) == 1 and height * width:
        whole = site.draft.product(a.reshape(height, inner), b.reshape(inner, width))
        return whole.reshape(*batch, height, width)
    if is_sketch or inner <= 1 or height * inner * width <= _TINY or 0 in batch:
        return summed(site, site.multiply(a[..., None], b[..., None, :, :]), -2)
    if math.prod(batch) == 1:
        a, b = a.reshape(height, inner), b.reshape(inner, width)
        if are_numbers(a) or are_numbers(b):
            found = _data_times(site, a, b) if are_numbers(a) else _data_times(site, b.T, a.T).T
            return found.reshape(*batch, height, width)
    site.draft.allow(math.prod(batch) * inner * max(height, width))
    a, b = (np.broadcast_to(m, batch + m.shape[-2:]).reshape(-1, *m.shape[-2:]) for m in (a, b))
    return _by_blas(site, a, b).reshape(*batch, height, width)


def _data_times(site: Site, design: Names, b: Names) -> Names:
    """Equal rows of the design are multiplied once, and equal rows of `b` too."""
    work = site.draft.compiled_work + design.size * b.shape[1] * prices.VECTOR_PRODUCT
    if (inner := _equal_rows_of(b)) is not None:
        count = inner.cells.size
        adding = sparse.csr_array((np.ones(count), (inner.cells, np.arange(count))))
        design, b = numbers(adding @ values_of(design).T).T, b[inner.leaders]
    if (outer := _equal_rows_of(design)) is not None:
        design = design[outer.leaders]
    product = _by_blas(site, design[None], b[None])[0]
    site.draft.compiled_work = work
    return product if outer is None else product[outer.cells]


def _equal_rows_of(matrix: Names) -> Cells | None:
    # One column of distinct entries settles it, and spares a look at the rest.
    if len(matrix) < matrix.shape[1] or not equal_rows([matrix[:, -1].copy()], _WORTH_MERGING):
        return None
    return equal_rows(list(np.ascontiguousarray(matrix.T)), _WORTH_MERGING)


def _by_blas(site: Site, a: Names, b: Names) -> Names:
    (count, height, inner), width = a.shape, b.shape[-1]
    if height < width:
        return _by_blas(site, b.mT, a.mT).mT
    (left, a_by_rows), (right, b_by_rows) = in_fortran_order(a), in_fortran_order(b)
    a_shape = (inner, height) if a_by_rows else (height, inner)
    first, work = (1.0, Operand(0), a_shape[0], Operand(1)), height * inner * width
    if width == 1:
        arguments = ("NT"[a_by_rows], *a_shape, *first, 1, 0.0, Result(0), 1)
        routine = Routine("dgemv", arguments, prices.BLAS_CALL + prices.VECTOR_PRODUCT * work)
    else:
        sizes, b_rows = (height, width, inner), width if b_by_rows else inner
        given = ("NT"[a_by_rows], "NT"[b_by_rows], *sizes, *first, b_rows, 0.0, Result(0), height)
        routine = Routine(
            "dgemm",
            given,
            prices.BLAS_CALL + prices.MATRIX_PRODUCT * work + prices.VECTOR_PRODUCT * a[0].size,
        )
    return site.draft.call(routine, [left, right], height * width).reshape(count, width, height).mT


def _sparse_times(site: Site, matrix: sparse.spmatrix, b: Names) -> Names:
    entries, width = sparse.coo_array(matrix), b.shape[1]
    if matrix.shape[1] != len(b):
        raise ValueError(f"Matrices of the shapes {matrix.shape} and {b.shape} have no product.")
    site.draft.allow(entries.nnz * width)
    targets = entries.row + matrix.shape[0] * np.arange(width)[:, None]
    weights = np.tile(entries.data.astype(np.float64), width)
    sums = site.draft.sums(
        b[entries.col].T.ravel(), targets.ravel(), width * matrix.shape[0], weights
    )
    return sums.reshape(width, -1).T


def dot(site: Site, a: Value, b: Value) -> Names:
    if not is_dense(site.node.outputs[0]):
        raise Uncovered("the tape holds no sparse results")
    left, right = (m if sparse.issparse(m) else names_of(m) for m in (a, b))
    # As NumPy does with vectors.
    axes = [-2] * (left.ndim == 1) + [-1] * (right.ndim == 1)
    left, right = (
        left[None] if left.ndim == 1 else left,
        right[:, None] if right.ndim == 1 else right,
    )
    if sparse.issparse(left):
        product = _sparse_times(site, left, right)
    elif sparse.issparse(right):
        product = _sparse_times(site, right.T, left.T).T
    else:
        product = times(site, left, right)
    return product.squeeze(tuple(axes))


def convolve(site: Site, x: Value, kernel: Value, is_full: Value) -> Names:
    shorter, longer = sorted(map(names_of, (x, kernel)), key=lambda names: names.shape[-1])
    width, length = shorter.shape[-1], longer.shape[-1]
    padding = (width - 1) * bool(np.all(data_of(is_full)))
    batch = np.broadcast_shapes(shorter.shape[:-1], longer.shape[:-1])
    site.draft.allow(math.prod(batch) * width * (length + padding))
    places = np.arange(width - 1 - padding, length + padding) - np.arange(width)[:, None]
    is_inside = (places >= 0) & (places < length)
    # Only the products inside, since 0 times an infinite entry would be NaN.
    lags, targets = np.nonzero(is_inside)
    terms = site.multiply(shorter[..., lags], longer[..., places[is_inside]])
    count, rows = places.shape[1], math.prod(terms.shape[:-1])
    targets = (targets + count * np.arange(rows)[:, None]).ravel()
    return site.draft.sums(terms.ravel(), targets, rows * count).reshape(*terms.shape[:-1], count)
