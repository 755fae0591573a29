"""Factors and solves, by LAPACK. Each rule takes stacks of matrices, and gives NaN if it fails."""

import math
from collections.abc import Callable

import numpy as np

from pymc_dmh.base import prices
from pymc_dmh.model.tape import operations
from pymc_dmh.model.tape.instructions import Operand, Result, Routine, RoutineArgument
from pymc_dmh.model.tape.names import (
    MINUS_ONE,
    ONE,
    TWO,
    UNREAD,
    ZERO,
    Names,
    Uncovered,
    compact,
    numbers,
)
from pymc_dmh.model.tape.rules import products, scalars
from pymc_dmh.model.tape.rules.products import times
from pymc_dmh.model.tape.rules.reductions import product, summed
from pymc_dmh.model.tape.rules.rule import Rule, Site, Value, names_of

# Of a stack of square matrices and one of right sides.
Solver = Callable[[Site, Names, Names], Names]


def _square(value: Value) -> Names:
    matrices = names_of(value)
    if matrices.shape[-1] != matrices.shape[-2] or not matrices.size:
        raise ValueError(f"A matrix of shape {matrices.shape} is empty or not square.")
    return matrices


def _by_columns(matrices: Names) -> Names:
    return matrices.mT.reshape(-1, math.prod(matrices.shape[-2:]))


def _in_place(
    site: Site,
    name: str,
    arguments: tuple[RoutineArgument, ...],
    flops: float,
    start: Names,
    room: int,
    *others: Names,
) -> Names:
    """Call a routine on a copy of `start`, with `room` more entries, and `info` as its last."""
    width = start.shape[1] + room + 1
    copied = np.hstack([start, np.zeros((len(start), room + 1), dtype=np.int64)])
    work = 2 * prices.BLAS_CALL + prices.MATRIX_PRODUCT * flops + width
    routine = Routine(name, (*arguments, Result(width - 1)), work, in_place=True)
    return site.draft.call(routine, [copied, *others], width)


def _lower_factor(site: Site, matrices: Names) -> Names:
    """The Cholesky factor from the lower triangle, which LAPACK sees as the upper one."""
    n = matrices.shape[-1]
    # So the other triangle need not be computed.
    rows = np.tril(matrices).reshape(-1, n * n)
    found = _in_place(site, "dpotrf", ("U", n, Result(0), n), n**3 / 2, rows, 0)
    return np.tril(found[:, :-1].reshape(matrices.shape))


def _cholesky(site: Site, a: Value) -> Names:
    if site.op.lower:
        return _lower_factor(site, _square(a))
    return _lower_factor(site, _square(a).mT).mT


def _is_positive_definite(site: Site, a: Value) -> Names:
    corner = _lower_factor(site, _square(a).mT)[..., -1, -1]
    return site.equal(corner, corner)


def _solved(site: Site, solver: Solver, a: Names, b: Names, core_axes: int = 2) -> Names:
    """Solve a stack of systems. If they share a matrix, their right sides go into one call."""
    sides, n = b[..., None] if core_axes == 1 else b, a.shape[-1]
    if sides.shape[-2] != n:
        raise ValueError(f"Matrices of shape {a.shape} do not fit right sides of shape {b.shape}.")
    batch = np.broadcast_shapes(a.shape[:-2], sides.shape[:-2])
    sides = np.broadcast_to(sides, batch + sides.shape[-2:])
    site.draft.allow(sides.size)
    if not sides.size:
        found = sides
    elif math.prod(compact(a).shape[:-2]) == 1:
        joined = np.moveaxis(sides, -2, 0)
        found = solver(site, a[(0,) * (a.ndim - 2)][None], joined.reshape(1, n, -1))
        found = np.moveaxis(found.reshape(joined.shape), 0, -2)
    else:
        site.draft.allow(math.prod(batch) * n * n)
        stacked = np.broadcast_to(a, (*batch, n, n)).reshape(-1, n, n)
        found = solver(site, stacked, sides.reshape(len(stacked), n, -1)).reshape(sides.shape)
    return found[..., 0] if core_axes == 1 else found


def _triangular_solver(lower: bool, unit_diagonal: bool = False) -> Solver:
    def solve(site: Site, a: Names, b: Names) -> Names:
        _, n, count = b.shape
        is_read = np.tri(n, dtype=bool) if lower else np.tri(n, dtype=bool).T
        stored, by_rows = products.in_fortran_order(np.where(is_read, a, UNREAD))
        flags = "UL"[lower != by_rows], "NT"[by_rows], "NU"[unit_diagonal]
        arguments = (*flags, n, count, Operand(1), n, Result(0), n)
        found = _in_place(site, "dtrtrs", arguments, n * n * count, _by_columns(b), 0, stored)
        return found[:, :-1].reshape(-1, count, n).mT

    return solve


def _general_solver(site: Site, a: Names, b: Names) -> Names:
    _, n, count = b.shape
    start = np.hstack([_by_columns(b), _by_columns(a)])
    arguments = (n, count, Result(n * count), n, Result(start.shape[1]), Result(0), n)
    found = _in_place(site, "dgesv", arguments, n * n * (n + 2 * count), start, n)
    return found[:, : n * count].reshape(-1, count, n).mT


def _through_factor(site: Site, lower: Names, b: Value) -> Names:
    half = _solved(site, _triangular_solver(True), lower, names_of(b), site.op.b_ndim)
    return _solved(site, _triangular_solver(False), lower.mT, half, site.op.b_ndim)


def _solve_triangular(site: Site, a: Value, b: Value) -> Names:
    solver = _triangular_solver(site.op.lower, site.op.unit_diagonal)
    return _solved(site, solver, _square(a), names_of(b), site.op.b_ndim)


def _cholesky_solve(site: Site, factor: Value, b: Value) -> Names:
    return _through_factor(site, _square(factor) if site.op.lower else _square(factor).mT, b)


def _solve(site: Site, given: Value, b: Value) -> Names:
    a, kind = _square(given), site.op.assume_a
    if kind in ("pos", "sym", "her"):
        a = a if site.op.lower else a.mT
        if kind == "pos":
            return _through_factor(site, _lower_factor(site, a), b)
        a = np.where(np.tri(a.shape[-1], dtype=bool), a, a.mT)
    elif kind != "gen":
        raise Uncovered(f"the tape has no instruction for {site.op}")
    return _solved(site, _general_solver, a, names_of(b), site.op.b_ndim)


def _inverse(site: Site, a: Value) -> Names:
    return _solved(site, _general_solver, _square(a), numbers(np.eye(_square(a).shape[-1])))


def _sign_and_log_determinant(site: Site, given: Value) -> list[Names]:
    """Read both off the diagonal of an LU factor, and the pairs that its pivots reverse."""
    a = _square(given)
    n, shape = a.shape[-1], a.shape[:-2]
    # A singular matrix is no failure here, so `info` has a place of its own.
    arguments = (n, n, Result(0), n, Result(n * n), Result(n * n + n))
    found = _in_place(site, "dgetrf", arguments, n**3, _by_columns(a), n + 1)
    diagonal, pivots = found[:, : n * n : n + 1], found[:, n * n : n * n + n]
    counts = np.broadcast_to(numbers(np.arange(n)), pivots.shape)
    order = _in_place(site, "dlaswp", (1, Result(0), n, 1, n, Operand(1), 1), n, counts, 0, pivots)
    earlier, later = np.triu_indices(n, 1)
    swaps = summed(site, site.less(order[:, later], order[:, earlier]), -1)
    parity = site.select(site.draft.apply(operations.REMAINDER, swaps, TWO), MINUS_ONE, ONE)
    sign = site.multiply(parity, product(site, scalars.sign(site, diagonal), -1))
    logarithm = summed(site, scalars.log(site, scalars.absolute(site, diagonal)), -1)
    return [sign.reshape(shape), logarithm.reshape(shape)]


def _determinant(site: Site, given: Value) -> Names:
    sign, logarithm = _sign_and_log_determinant(site, given)
    return site.multiply(sign, scalars.exp(site, logarithm))


def _eigh(site: Site, given: Value, *others: Value) -> list[Names]:
    """Call the routine that PyTensor does, since another could flip the sign of a vector."""
    a, op = _square(given), site.op
    if any(other is not None for other in others):
        raise Uncovered("the tape has no instruction for generalised eigenvalues")
    n, triangle = a.shape[-1], getattr(op, "UPLO", None) or "UL"[op.lower]
    # These routines may never return from a matrix that is not finite.
    zero_or_nan = site.draft.apply(operations.MULTIPLY, summed(site, a, (-2, -1)), ZERO)[..., None]
    start = _by_columns(site.select(zero_or_nan[..., None], ZERO, a))
    values, vectors, spare = n * n, n * n + n, 2 * n * n + n
    first: tuple[RoutineArgument, ...]
    if getattr(op, "driver", "evd") == "evd":
        sizes, vectors = (1 + 6 * n + 2 * n * n, 3 + 5 * n), 0
        name, first = "dsyevd", ("V", triangle, n, Result(0), n, Result(values))
    else:
        sizes, spare = (33 * n, 10 * n), spare + n + 1
        options = "V", "A", triangle, n, Result(0), n, 0.0, 0.0, 1, n, 0.0, Result(spare - 1)
        name, first = (
            "dsyevr",
            (*options, Result(values), Result(vectors), n, Result(spare - 1 - n)),
        )
    arguments = (*first, Result(spare), sizes[0], Result(spare + sizes[0]), sizes[1])
    found = _in_place(site, name, arguments, 50 * n**3, start, spare + sum(sizes) - n * n)
    eigenvalues = site.add(found[:, values : values + n].reshape(a.shape[:-1]), zero_or_nan)
    eigenvectors = found[:, vectors : vectors + n * n].reshape(a.shape).mT
    return [eigenvalues, site.add(eigenvectors, zero_or_nan[..., None])][: len(site.node.outputs)]


def _eigh_slopes(site: Site, *inputs: Value) -> Names:
    """PyTensor 2's Op for the gradient of `eigh`."""
    _, values, vectors, of_values, of_vectors = map(names_of, inputs)
    gaps = site.subtract(values[..., None, :], values[..., None])
    mixed = site.divide(times(site, vectors.mT, of_vectors), gaps)
    inner = np.where(np.eye(values.shape[-1], dtype=bool), of_values[..., None], mixed)
    whole = times(site, times(site, vectors, inner), vectors.mT)
    lower = site.add(np.tril(whole), np.tril(whole.mT, -1))
    return lower if site.op.UPLO == "L" else lower.mT


RULES: dict[str, Rule] = {
    **dict.fromkeys(["Dot", "StructuredDot"], products.dot),
    "Convolve1d": products.convolve,
    "Cholesky": _cholesky,
    "PosDefMatrix": _is_positive_definite,
    "SolveTriangular": _solve_triangular,
    "CholeskySolve": _cholesky_solve,
    "Solve": _solve,
    "MatrixInverse": _inverse,
    "Det": _determinant,
    "SLogDet": _sign_and_log_determinant,
    "LogDeterminant": _sign_and_log_determinant,
    # PyMC 5's own.
    "LogDet": lambda site, a: _sign_and_log_determinant(site, a)[1],
    "Eigh": _eigh,
    "Eigvalsh": _eigh,
    "EighGrad": _eigh_slopes,
}
BATCHED = frozenset(RULES.values())
