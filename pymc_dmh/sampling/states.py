"""Takes one chain's state out of its steps, and puts another's in.

A third-party step often declares no `sampling_state`. Then its attributes are its state, or all
chains would share its tuning and its random numbers.
"""

import io
import pickle
import types
from collections.abc import Mapping
from typing import Any

import cloudpickle
import numpy as np
from pymc import Model
from pymc.step_methods.compound import CompoundStep, CompoundStepState, flatten_steps
from pymc.step_methods.state import DataClassState, dataclass_state
from pymc.util import RandomGeneratorState, get_state_from_generator
from pytensor.compile import Function
from pytensor.graph.basic import Variable

from pymc_dmh.private import declares_state
from pymc_dmh.step import Step

# These belong to no chain, and would be slow to copy.
_COMMON = (Model, Variable, Function, type, types.FunctionType, types.ModuleType)


@dataclass_state
class AttributeState(DataClassState):
    declared: Any
    # The numbers, arrays and generators among the attributes, which is all that a checkpoint holds.
    plain: dict[str, Any]
    pickled: bytes | None


class States:
    def __init__(self, step: Step) -> None:
        self._step = step
        # What a pickle of attributes refers to by its place here.
        self._common: list[Any] = list(flatten_steps(step))
        for method in filter(_hides_state, flatten_steps(step)):
            for value in vars(method).values():
                try:
                    self._pickled(value, collects=True)
                except Exception:
                    self._common.append(value)

    def get(self, step: Step | None = None) -> Any:
        step = step or self._step
        if isinstance(step, CompoundStep):
            return CompoundStepState([self.get(method) for method in step.methods])
        if not _hides_state(step):
            return step.sampling_state
        return AttributeState(
            declared=step.sampling_state,
            plain=_plain(vars(step)),
            pickled=self._pickled(vars(step)),
        )

    def set(self, state: DataClassState) -> None:
        for method, own in zip(flatten_steps(self._step), flatten_states(state), strict=True):
            if not isinstance(own, AttributeState):
                method.sampling_state = own
            elif own.pickled is not None:
                method.__dict__ = _Unpickler(own.pickled, self._common).load()
            else:
                method.sampling_state = own.declared
                _set_plain(method, own.plain)

    def completed(
        self, stored: DataClassState, first: DataClassState, is_tuned: bool
    ) -> DataClassState:
        """A state from a checkpoint, with what it lacks taken from the chain's `first`."""
        hiding = list(filter(_hides_state, flatten_steps(self._step)))
        if not hiding:
            return stored
        self.set(first)
        self.set(stored)
        for method in hiding:
            if is_tuned and getattr(method, "tune", True):
                method.stop_tuning()
        return self.get()

    def _pickled(self, value: object, collects: bool = False) -> bytes:
        _Pickler(file := io.BytesIO(), self._common, collects).dump(value)
        return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, common: list[Any], collects: bool) -> None:
        super().__init__(file)
        self._common, self._collects = common, collects
        self._places = {id(part): place for place, part in enumerate(common)}

    def persistent_id(self, part: object) -> int | None:
        if self._collects and isinstance(part, _COMMON) and id(part) not in self._places:
            self._places[id(part)] = len(self._common)
            self._common.append(part)
        return self._places.get(id(part))


class _Unpickler(pickle.Unpickler):
    def __init__(self, pickled: bytes, common: list[Any]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._common = common

    def persistent_load(self, place: int) -> Any:
        return self._common[place]


def flatten_states(state: DataClassState) -> list[Any]:
    if isinstance(state, CompoundStepState):
        return [part for method in state.methods for part in flatten_states(method)]
    return [state]


def _hides_state(step: Step) -> bool:
    """Whether it has a class of a third party's that adds nothing to the state it inherits."""
    for kind in type(step).__mro__:
        if kind.__module__.startswith("pymc_dmh."):
            return False
        if kind.__module__.startswith("pymc."):
            return kind is not type(step)
        if declares_state(kind):
            return False
    return False


def _plain(attributes: Mapping[str, Any]) -> dict[str, Any]:
    found = {}
    for name, value in attributes.items():
        if isinstance(value, np.random.Generator):
            found[name] = get_state_from_generator(value)
        elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            found[name] = value.copy()
        elif isinstance(value, bool | int | float):
            found[name] = value
    return found


def _set_plain(step: Any, plain: dict[str, Any]) -> None:
    for name, value in plain.items():
        if isinstance(value, RandomGeneratorState):
            # In place, since other attributes may hold the same generator.
            generator = vars(step).setdefault(name, np.random.default_rng())
            generator.bit_generator.state = value.bit_generator_state
        else:
            vars(step)[name] = value
