"""Remembers on disk which compiled code a graph led to, so that it need not be rewritten again.

PyTensor caches its Numba code by the rewritten graph, and the rewriting is most of a warm build.
"""

import contextlib
import hashlib
import io
import json
import os
import pickle
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort

from pymc_dmh.base.jit import digest_of

_DIGEST = digest_of("base/jit.py", "kernel/addresses.py", "model/*.py", "model/glm/op.py")
_FLAGS = ("floatX", "mode", "linker", "optimizer", "optimizer_including", "optimizer_excluding")


class Recipe(NamedTuple):
    """All that it takes to load a graph's code from Numba's cache, and to call it."""

    key: str
    fastmath: Any
    # For each argument after the first, its place among the shared variables of the graph.
    order: list[int]
    # The part of a call's work that does not depend on the data.
    work: float


class Signature(NamedTuple):
    """A graph before any rewriting: a digest of all that its code depends on, and its data."""

    digest: str
    shared: list[Any]

    @property
    def _path(self) -> Path:
        return Path(pytensor.config.base_compiledir, "pymc_dmh", f"{self.digest}.json")

    def recall(self) -> Recipe | None:
        with contextlib.suppress(OSError, ValueError, TypeError):
            return Recipe(*json.loads(self._path.read_text("utf-8")))
        return None

    def remember(self, recipe: Recipe) -> None:
        with contextlib.suppress(OSError):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile("w", dir=self._path.parent, delete=False) as file:
                json.dump(recipe, file)
            os.replace(file.name, self._path)


def signature_of(x: Any, outputs: list[Any], check_bounds: bool) -> Signature | None:
    """None for a graph with loops, or with inputs that are not plain arrays."""
    config, digest = pytensor.config, hashlib.sha256()
    versions = (module.__version__ for module in (pm, pytensor, numba, np))
    flags = (str(getattr(config, flag)) for flag in (*_FLAGS, "numba__fastmath"))
    digest.update(repr([_DIGEST, check_bounds, *versions, *flags]).encode())
    numbers: dict[Any, int] = {}
    shared: list[Any] = []
    ops: dict[int, bytes] = {}

    def number(variable: Any) -> int:
        if variable not in numbers:
            numbers[variable] = len(numbers)
            # Some rewrites go by tags, such as that a matrix is triangular.
            tags = sorted(item for item in vars(variable.tag).items() if isinstance(item[1], bool))
            digest.update(repr([variable.type, variable.owner is None, tags]).encode())
            if isinstance(variable, Constant):
                digest.update(_pickled(variable.data))
            elif variable.owner is None and variable is not x:
                shared.append(variable)
        return numbers[variable]

    number(x)
    for node in toposort(outputs):
        if isinstance(getattr(node.op, "core_op", node.op), HasInnerGraph):
            return None
        if id(node.op) not in ops:
            ops[id(node.op)] = _pickled(node.op)
        digest.update(ops[id(node.op)])
        digest.update(repr([*map(number, node.inputs), *map(number, node.outputs)]).encode())
    digest.update(repr([*map(number, outputs)]).encode())
    is_plain = all(type(variable.type) is pt.TensorType for variable in shared)
    return Signature(digest.hexdigest(), shared) if is_plain and config.numba__cache else None


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        # PyTensor's frozen mapping keeps its hash, but only once it was asked for it.
        is_frozen = type(obj).__name__ == "frozendict"
        return (dict, (list(obj.items()),)) if is_frozen else NotImplemented


def _pickled(value: Any) -> bytes:
    pickler = _Pickler(file := io.BytesIO(), protocol=4)
    # With no memo, the bytes do not depend on which equal parts are the same object.
    pickler.fast = True
    pickler.dump(value)
    return file.getvalue()
