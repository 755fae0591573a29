"""The Ops that only move entries. Most write no instruction: NumPy moves the names."""

import numpy as np

from pymc_dmh.model.tape.names import ZERO, Names
from pymc_dmh.model.tape.rules import indexing
from pymc_dmh.model.tape.rules.rule import Rule, Site, Value, data_of, names_of, shape_of


def _by_its_own_code(site: Site, x: Value, *others: Value) -> list[Names]:
    cells: list[list[Value]] = [[None] for _ in site.node.outputs]
    site.op.perform(site.node, [names_of(x), *map(data_of, others)], cells)
    return [cell[0] for cell in cells]


def _same(site: Site, x: Value) -> Names:
    return names_of(x)


def _shape(site: Site, x: Value) -> Names:
    shape = shape_of(x)
    return names_of(shape[site.op.i] if hasattr(site.op, "i") else np.array(shape, dtype=int))


def _specify_shape(site: Site, x: Value, *lengths: Value) -> Names:
    pairs = zip(map(data_of, lengths), shape_of(x), strict=True)
    if any(wanted is not None and wanted != length for wanted, length in pairs):
        raise ValueError(f"An array of shape {shape_of(x)} was declared to have {lengths}.")
    return names_of(x)


def _alloc(site: Site, x: Value, *lengths: Value) -> Names:
    shape = tuple(int(data_of(length)) for length in lengths)
    declared = site.node.inputs[0].type.shape
    for kind, own, wanted in zip(declared[::-1], shape_of(x)[::-1], shape[::-1], strict=False):
        if own != wanted and kind != 1:
            raise ValueError(f"An array of shape {shape_of(x)} does not broadcast to {shape}.")
    return np.broadcast_to(names_of(x), shape)


def _join(site: Site, *inputs: Value) -> Names:
    # PyTensor 2's Join takes its axis first.
    axis, *parts = (site.op.axis, *inputs) if hasattr(site.op, "axis") else inputs
    return np.concatenate(list(map(names_of, parts)), axis=int(data_of(axis)))


def _fill_diagonal(site: Site, x: Value, value: Value) -> Names:
    np.fill_diagonal(filled := names_of(x).copy(), names_of(value))
    return filled


RULES: dict[str, Rule] = {
    **dict.fromkeys(
        ["DimShuffle", "Reshape", "JoinDims", "SplitDims", "Split", "ExtractDiag", "Repeat"],
        _by_its_own_code,
    ),
    **dict.fromkeys(
        ["ViewOp", "TypeCastingOp", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar"], _same
    ),
    **dict.fromkeys(["Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"], indexing.read),
    **dict.fromkeys(
        ["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], indexing.write
    ),
    "Shape": _shape,
    "Shape_i": _shape,
    "SpecifyShape": _specify_shape,
    "Alloc": _alloc,
    "AllocEmpty": lambda site, *lengths: np.broadcast_to(ZERO, [*map(data_of, lengths)]),
    "Join": _join,
    "MakeVector": lambda site, *entries: np.array([names_of(entry) for entry in entries]),
    "FillDiagonal": _fill_diagonal,
}
