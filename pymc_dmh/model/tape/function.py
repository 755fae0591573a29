"""A graph of a flat vector as a tape, for the data as they were when it was lowered."""

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_dmh.base import prices
from pymc_dmh.kernel.addresses import address_of, call_checked
from pymc_dmh.kernel.tape.codes import Code
from pymc_dmh.kernel.tape.machine import run_tape
from pymc_dmh.model.graphs.data import DataWatch
from pymc_dmh.model.graphs.flat import FlatGraph
from pymc_dmh.model.graphs.ops import without_dims
from pymc_dmh.model.tape.draft import Draft
from pymc_dmh.model.tape.encoding import encoded
from pymc_dmh.model.tape.lowering import Lowering
from pymc_dmh.model.tape.names import Names, Uncovered
from pymc_dmh.model.tape.operations import FLOAT32, LOAD
from pymc_dmh.model.tape.rules.rule import Value, fits_floats, names_of, value_from


class Tape:
    """Raises `Uncovered` for a graph that it cannot run. `str` lists its instructions."""

    needs_python, survives_fork = False, True

    def __init__(self, graph: FlatGraph) -> None:
        draft, self._size = Draft(graph.size), graph.size
        value, *outputs = without_dims([graph.value, *graph.slopes, *graph.parts])
        # The storage of each other step's variable, and the array from which the tape loads it.
        self._loads: list[tuple[list[np.ndarray], np.ndarray]] = []
        # The storage of each likelihood's table, and the cell in which the tape looks for it.
        self._tables: list[tuple[list[np.ndarray], np.ndarray]] = []
        with np.errstate(all="ignore"):
            lowering = Lowering(draft, self._inputs(draft, graph, [value, *outputs]))
            lowering.check_bounds, count = graph.check_bounds, len(graph.slopes)
            first, *parts = (names_of(lowering.value_of(v)) for v in (value, *outputs[count:]))
            lowering.in_slopes = True
            parts[:0] = (names_of(lowering.value_of(v)) for v in outputs[:count])
        self.shapes = [part.shape for part in parts]
        self.program = encoded(draft, first, np.concatenate([part.ravel() for part in parts]))
        indexed = sum(line.size for line in self.program.lines if line.code == Code.GATHER)
        self.work = self.program.work
        self.compiled_work = draft.compiled_work + prices.PYTENSOR_GATHER * indexed
        self.calls_blas = any(line.code in (Code.ROUTINE, Code.SCAN) for line in self.program.lines)
        self.pointer = address_of(run_tape), self.program.table
        self._watch = DataWatch(lowering.folded)
        self._watch.changed(thorough=True)
        if not self.bind(data_changed=False):
            raise Uncovered("an integer in it is too large for a float")

    def _inputs(
        self, draft: Draft, graph: FlatGraph, outputs: list[Variable]
    ) -> dict[Variable, Value]:
        given: dict[Variable, Value] = {}
        for variable in ancestors(outputs):
            if variable in graph.inputs:
                place, shape = graph.inputs[variable]
                names: Names = draft.x[place].reshape(shape)
                is_single = variable.type.dtype == "float32"
                given[variable] = value_from(
                    draft.apply(FLOAT32, names) if is_single else names, variable
                )
            elif variable in graph.others:
                storage = graph.others[variable].container.storage
                self._loads.append((storage, room := np.zeros(np.shape(storage[0]))))
                names = draft.append(LOAD, [], (1, room.size), room) if room.size else draft.x[:0]
                given[variable] = value_from(names.reshape(room.shape), variable)
            elif hasattr(variable.tag, "derived"):
                given[variable] = cell = np.zeros(2, dtype=np.int64)
                self._tables.append((variable.container.storage, cell))  # type: ignore[attr-defined]
        return given

    def bind(self, data_changed: bool) -> bool:
        """Take up the other variables and the likelihoods' tables. False if it is out of date."""
        for (value,), room in self._loads:
            if value.shape != room.shape or not fits_floats(value):
                return False
            room[...] = value
        for (table,), cell in self._tables:
            cell[:] = table.ctypes.data, table.size
        return not (data_changed and self._watch.changed(thorough=True))

    def __call__(self, x: np.ndarray, out: np.ndarray) -> float:
        return call_checked(self.pointer, self._size, x, out)

    def __str__(self) -> str:
        return str(self.program)
