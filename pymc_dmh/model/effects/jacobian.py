"""Sparse Jacobians of a graph's variables in the latents, carried forward node by node.

A Jacobian has a row for each entry of its variable. What no rule covers counts as constant, which
can only make the curvature rougher.
"""

import math
import sys
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from pymc_dmh.model.graphs import moved_inputs, operation
from pymc_dmh.model.interpreter import perform

Jacobian: TypeAlias = sparse.csr_array
Known = Mapping[Any, Any]

_MOVING = ("same", "Cast", "rearrange", "gather", "join", "set", "repeat")
# A total of more entries, as in z − z.mean(), would make a dense block of all of them.
_MAX_TOTALLED = 64
_FEW_TOTALS = 10
# A running sum may have this many entries, and this many more for each row.
_MAX_ENTRIES, _MAX_ENTRIES_A_ROW = 2**20, 20
# A running sum that has cancelled to this share of its terms is 0.
_CANCELLED = 1e-9


def is_linear(node: Any, varying: list[bool]) -> bool:
    """Whether a node is linear in the inputs that are `varying`."""
    kind = _kind(node)
    if kind in ("Add", "Sub", "Neg", "sum", "cumsum"):
        return True
    if kind in ("Mul", "dot"):
        return sum(varying) == 1
    if kind == "TrueDiv":
        return not varying[1]
    if kind == "Switch":
        return not varying[0]
    is_moved = [variable in moved_inputs(node) for variable in node.inputs]
    return kind in (*_MOVING, "increment") and np.all(np.less_equal(varying, is_moved)).item()


def _kind(node: Any) -> str | None:
    is_sparse_dot = type(node.op).__name__ in ("StructuredDot", "Dot") and len(node.inputs) == 2
    kind = operation(node.outputs[0])
    return kind or ("dot" if is_sparse_dot and {v.ndim for v in node.inputs} == {2} else None)


def carried(node: Any, values: Known, jacobians: Known) -> Jacobian | None:
    """That of the node's first output, from those of its inputs."""
    kind, shape = _kind(node), np.shape(values[node.outputs[0]])
    if kind in _MOVING:
        return _moved(node, values, jacobians)
    if kind == "cumsum":
        return _running_sum(jacobians[node.inputs[0]], shape, node.op.axis or 0)
    total = None
    for k, variable in enumerate(node.inputs):
        if variable in jacobians:
            part = _through(node, kind, k, values, jacobians[variable])
            total = part if total is None else total if part is None else total + part
    return total


def _through(node: Any, kind: str | None, k: int, values: Known, own: Jacobian) -> Jacobian | None:
    inputs, result = [values[v] for v in node.inputs], values[node.outputs[0]]
    if kind == "dot":
        (rows, _), (_, columns) = inputs[0].shape, inputs[1].shape
        if k == 0:
            return _kron(sparse.eye_array(rows), sparse.csr_array(inputs[1].T)) @ own
        return _kron(sparse.csr_array(inputs[0]), sparse.eye_array(columns)) @ own
    if kind == "sum":
        if result.size <= _FEW_TOTALS and inputs[0].size > _MAX_TOTALLED * result.size:
            return None
        axes = range(inputs[0].ndim) if node.op.axis is None else node.op.axis
        targets = np.expand_dims(_places(result), tuple(axes))
        return _scattered(own, np.broadcast_to(targets, inputs[0].shape), result.size)
    if kind == "increment":
        if k == 0:
            return own
        targets = _indexed(node, _places(result), inputs)
        return _scattered(_broadcast(own, inputs[1], targets.shape), targets, result.size)
    if not hasattr(node.op, "scalar_op") or node.inputs[k].dtype[0] != "f":
        return None
    spread = _broadcast(own, inputs[k], result.shape)
    if kind == "Add" or (kind, k) == ("Sub", 0):
        return spread
    slopes = np.broadcast_to(_slopes(node, kind, k, inputs), result.shape).ravel()
    data = spread.data * np.repeat(
        np.nan_to_num(slopes, posinf=0, neginf=0), np.diff(spread.indptr)
    )
    return Jacobian((data, spread.indices, spread.indptr), shape=spread.shape)


def _slopes(node: Any, kind: str | None, k: int, inputs: list[Any]) -> Any:
    """Of an elementwise node in its input `k`."""
    if kind in ("Sub", "Neg"):
        return -1.0
    if kind == "Mul":
        return math.prod(inputs[:k] + inputs[k + 1 :], start=np.float64(1))
    if (kind, k) == ("TrueDiv", 0):
        return np.float64(1) / inputs[1]
    step = np.finfo(inputs[k].dtype).eps ** (1 / 3) * np.maximum(np.abs(inputs[k]), 1e-3)
    up, down = (
        _performed(node, [*inputs[:k], np.asarray(inputs[k] + s), *inputs[k + 1 :]])
        for s in (step, -step)
    )
    return (up - down) / (2 * step)


def _performed(node: Any, inputs: list[Any]) -> np.ndarray:
    return np.asarray(perform(node, *inputs)[0], dtype=np.float64)


def _places(like: Any) -> np.ndarray:
    return np.arange(np.size(like)).reshape(np.shape(like))


def _kron(left: Any, right: Any) -> Any:
    if left.shape == (1, 1) or right.shape == (1, 1):
        return (
            right * left.toarray().item() if left.shape == (1, 1) else left * right.toarray().item()
        )
    return sparse.kron(left, right, format="csr")


def _broadcast(own: Jacobian, value: Any, shape: tuple[int, ...]) -> Jacobian:
    return own if np.shape(value) == shape else own[np.broadcast_to(_places(value), shape).ravel()]


def _scattered(own: Jacobian, targets: np.ndarray, count: int) -> Jacobian:
    """With each row added to that of its target."""
    pointers = np.arange(targets.size + 1)
    adding = sparse.csc_array(
        (np.ones(targets.size), targets.ravel(), pointers), (count, targets.size)
    )
    return adding.tocsr() @ own


def _indexed(node: Any, places: np.ndarray, inputs: list[Any]) -> np.ndarray:
    """The places that an Op adds to."""
    name = type(node.op).__name__.replace("Inc", "")
    kind = getattr(sys.modules[type(node.op).__module__], name)
    reading = kind(node.op.idx_list) if "idx_list" in kind.__props__ else kind()
    return _performed(
        reading.make_node(node.inputs[0], *node.inputs[2:]), [places, *inputs[2:]]
    ).astype(int)


def _moved(node: Any, values: Known, jacobians: Known) -> Jacobian | None:
    """The Op itself says where each entry goes, if it is given their numbers."""
    moving = list(dict.fromkeys(v for v in moved_inputs(node) if v in jacobians))
    if not moving:
        return None
    if _kind(node) in ("same", "Cast") or type(node.op).__name__ in ("Reshape", "SpecifyShape"):
        return jacobians[moving[0]]
    inputs, count = {v: np.full(np.shape(values[v]), -1.0) for v in moved_inputs(node)}, 0
    for variable in moving:
        inputs[variable] = count + _places(values[variable]).astype(np.float64)
        count += inputs[variable].size
    rows = _performed(node, [inputs.get(v, values[v]) for v in node.inputs]).astype(int).ravel()
    parts = [jacobians[variable] for variable in moving]
    if rows.size and rows.min() < 0:
        parts.append(Jacobian((1, parts[0].shape[1])))
    whole = parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")
    return whole if np.array_equal(rows, np.arange(whole.shape[0])) else whole[rows]


def _running_sum(own: Jacobian, shape: tuple[int, ...], axis: int) -> Jacobian:
    """A column that is a difference of levels cancels after a step or two, and so stays sparse."""
    entries, length, stride = own.tocoo(), shape[axis], math.prod(shape[axis:][1:])
    is_kept = entries.data != 0
    rows, columns = (part[is_kept].astype(np.int64) for part in entries.coords)
    if not rows.size:
        return own
    times = rows // stride % length
    lines = columns * own.shape[0] + rows - times * stride
    order = np.lexsort((times, lines))
    rows, columns, times, lines, data = (
        part[order] for part in (rows, columns, times, lines, entries.data[is_kept])
    )
    is_first = np.append(True, lines[1:] != lines[:-1])
    firsts, line = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    sizes = np.maximum.reduceat(np.abs(data), firsts)[line]
    sums = np.cumsum(data / sizes)
    sums -= np.append(0.0, sums)[firsts][line]
    # Each sum stands until the next entry of its line.
    runs = np.where(np.append(is_first[1:], True), length, np.append(times[1:], 0)) - times
    runs[np.abs(sums) < _CANCELLED] = 0
    if runs.sum() > _MAX_ENTRIES + _MAX_ENTRIES_A_ROW * own.shape[0]:
        runs[np.bincount(columns, runs)[columns] > _MAX_ENTRIES_A_ROW] = 0
    later = np.arange(runs.sum()) - np.repeat(np.cumsum(runs) - runs, runs)
    places = np.repeat(rows, runs) + stride * later, np.repeat(columns, runs)
    return Jacobian((np.repeat(sums * sizes, runs), places), shape=own.shape)
